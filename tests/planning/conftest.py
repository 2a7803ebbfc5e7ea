import pytest

import fraccontrol as fc


@pytest.fixture(scope="session")
def scalar():
    """D y = -y + u from y = 1, with a quadratic cost."""
    return fc.Scenario(
        model={
            "equations": {"y": "a*y + u + push"},
            "parameters": {"a": -1.0, "push": 0.0},
            "initial": {"y": 1.0},
            "inputs": {"u": {}},
        },
        simulation={"horizon": 1, "every": 0.1},
        objective={"running": "(y^2 + u^2)/2"},
    )


@pytest.fixture(scope="session")
def sir():
    """An epidemic whose cap binds."""
    return fc.Scenario(
        model={
            "equations": {"S": "-new", "I": "new - gamma*I"},
            "terms": {"new": "beta*(1 - u)*S*I"},
            "parameters": {"beta": 0.35, "gamma": 0.1},
            "initial": {"S": 0.99, "I": 0.01},
            "inputs": {"u": {"min": 0.0, "max": 0.8}},
        },
        simulation={"horizon": 60},
        objective={"running": "I + u^2"},
        constraints={"I": {"max": 0.1}},
    )


@pytest.fixture(scope="session")
def indonesia():
    return fc.load_scenario("indonesia")
