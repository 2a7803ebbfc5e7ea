import matplotlib
import pytest

import fraccontrol as fc

matplotlib.use("Agg")


def _scenario(equations, initial, parameters=None, plant=None, horizon=20, **model):
    table = {"equations": equations, "initial": initial, "parameters": parameters or {}, **model}
    return fc.Scenario(model=table, plant=plant or {}, simulation={"horizon": horizon})


@pytest.fixture(scope="session")
def scenario():
    return _scenario


@pytest.fixture(scope="session")
def decay():
    """D x = -k x + u, whose characteristic equation is solved in closed form."""
    return _scenario({"x": "-k*x + u"}, {"x": 1}, {"k": 0.7}, inputs={"u": {}})


@pytest.fixture(scope="session")
def sirs():
    """A closed population of 1,000."""
    return _scenario(
        {"S": "-new + w*R - v*S", "I": "new - gamma*I", "R": "gamma*I - w*R + v*S"},
        {"S": 990, "I": 10, "R": 0},
        {"beta": 0.5, "gamma": 0.2, "w": 0.05},
        terms={"new": "beta*S*I/(S + I + R)"},
        inputs={"v": {"nominal": 0.0, "min": 0.0, "max": 0.5}},
        infected=["I"],
        new_infections={"I": "new"},
    )


@pytest.fixture(scope="session")
def treatment():
    """Treatment that saturates, which makes the bifurcation backward."""
    return _scenario(
        {"S": "A - beta*S*I - d*S", "I": "beta*S*I - m*I - r*I/(1 + h*I)"},
        {"S": 90, "I": 1},
        {"A": 10, "beta": 0.008, "d": 0.1, "m": 0.2, "r": 1.0, "h": 1.0},
        infected=["I"],
        new_infections={"I": "beta*S*I"},
    )
