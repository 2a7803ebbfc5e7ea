import math

import numpy as np
import pytest

import fraccontrol as fc


def problem(equations, initial, running, horizon, inputs=None, terminal=0, **tables):
    model = {"equations": equations, "initial": initial, "inputs": {"u": inputs or {}}}
    objective = {"running": running, "terminal": terminal}
    return fc.Scenario(model=model, simulation={"horizon": horizon}, objective=objective, **tables)


def test_the_ordinary_regulator_approaches_its_riccati_cost(scalar):
    root = math.sqrt(2)
    exact = math.sinh(root) / (root * math.cosh(root) + math.sinh(root)) / 2
    losses = [scalar.run(fc.Optimal(period=period)).metrics["cost"] - exact for period in (0.1, 0.05)]
    assert losses[0] / losses[1] == pytest.approx(4, rel=0.02)


def test_the_fractional_regulator(scalar, capfd):
    result = scalar.replace({"plant.order": 0.9}).run(fc.Optimal(period=0.01))
    assert result.metrics["cost"] == pytest.approx(0.17952853, abs=2e-6)
    assert not capfd.readouterr().out


def test_state_and_input_delays():
    scenario = problem({"y": "y(t - 1)*u(t - 2)"}, {"y": 1}, "y^2 + u^2", 3)
    assert scenario.run(fc.Optimal(period=0.02)).metrics["cost"] == pytest.approx(2 + math.tanh(1), abs=3e-5)


def test_bryson_denham_and_its_shadow_price():
    """The cost is 4/(9 l) under x <= l, so at l = 1/9 it is 4 and a unit of l is worth 36."""
    limits = {"x": {"max": 1 / 9}}
    scenario = problem(
        {"x": "v", "v": "u"}, {"x": 0, "v": 1}, "u^2/2", 1, terminal="1e6*(x^2 + (v + 1)^2)", constraints=limits
    )
    result = scenario.run(fc.Optimal(period=0.02))
    assert result.metrics["cost"] == pytest.approx(4, rel=1e-3)
    assert result.metrics["peak"]["x"] <= 1 / 9
    assert result.details["shadow_prices"] == {"x": {"max": pytest.approx(36, rel=5e-3)}}


def test_bang_bang():
    scenario = problem({"y": "u*y"}, {"y": 1}, "-(1 - u)*y", 3, {"min": 0, "max": 1})
    result = scenario.run(fc.Optimal(period=0.25))
    assert result.metrics["cost"] == pytest.approx(-(math.e**2), rel=1e-6)
    np.testing.assert_allclose(result.details["plan"]["inputs"]["u"], [1] * 8 + [0] * 4, atol=1e-5)


@pytest.mark.parametrize("size", [1e-6, 1e8])
def test_it_scales_itself(scalar, size):
    unit, scaled = (scalar.replace({"model.initial.y": y}).run(fc.Optimal()).metrics["cost"] for y in (1, size))
    assert scaled / size**2 == pytest.approx(unit, rel=1e-7)


def test_a_cost_that_reaches_zero(scalar):
    result = scalar.replace({"model.parameters.a": 0, "objective.running": "(y - 1 - t)^2"}).run(fc.Optimal())
    np.testing.assert_allclose(result["u"], 1, atol=1e-6)


def test_a_plant_that_blows_up_without_control():
    # With an endless horizon the cost is 2 (1/3 + (2^1.5 - 1)/3).
    result = problem({"y": "y^2 + u"}, {"y": 1}, "y^2 + u^2", 5).run(fc.Optimal(period=0.1))
    assert result.metrics["cost"] == pytest.approx(2**2.5 / 3, rel=5e-3)


def test_shadow_prices_are_the_slopes_of_the_cost(sir):
    scenario, settings = sir.replace({"constraints.u.total": 26.55}), fc.Optimal(period=5, rate_limit={"u": 0.03})
    base = scenario.run(settings)
    plan, prices = base.details["plan"]["inputs"]["u"], base.details["shadow_prices"]
    assert np.abs(np.diff(plan, prepend=0)).max() == pytest.approx(0.15, abs=1e-6)
    assert not base.metrics["limits_broken"]

    def slope(cost, value, step):
        return (cost(value - step).metrics["cost"] - cost(value + step).metrics["cost"]) / (2 * step)

    found = [
        slope(lambda x: scenario.replace({"constraints.I.max": x}).run(settings), 0.1, 2e-5),
        slope(lambda x: scenario.replace({"constraints.u.total": x}).run(settings), 26.55, 0.005),
        slope(lambda x: scenario.run(settings.replace({"rate_limit.u": x})), 0.03, 3e-4),
    ]
    np.testing.assert_allclose([prices["I"]["max"], prices["u"]["total"], prices["u"]["rate_limit"]], found, rtol=0.05)


def test_limits_hold_between_decisions(sir):
    result = sir.replace({"simulation.every": 0.01}).run(fc.Optimal(period=20))
    assert 0.1 * (1 - 1e-4) < result["I"].max() <= 0.1


def test_a_supply_holds_before_the_first_jump(scalar):
    changes = {"plant.kernel": "mittag-leffler", "plant.order": 0.7, "model.outputs.drawn": "-u*y"}
    result = scalar.replace(changes | {"constraints.drawn.max": 0.1}).run(fc.Optimal(period=0.25))
    assert result["drawn"][0] == pytest.approx(0.1, rel=1e-4)
    assert result.metrics["peak"]["drawn"] <= 0.1


def test_an_infeasible_limit_is_named_with_its_shortfall(sir):
    weak = sir.replace({"model.inputs.u.max": 0.2})
    best = weak.run(fc.Schedule(times=[0], inputs={"u": [0.2]})).metrics["peak"]["I"]
    with pytest.raises(fc.SolverError, match=rf"constraints\.I\.max = 0\.1 cannot be met.* reaches {best:.4f}"[:-1]):
        weak.run(fc.Optimal(period=10))


def test_a_failed_solve_is_no_plan(sir):
    with pytest.raises(fc.SolverError, match=r"no optimal plan.*maximum iterations"):
        sir.run(fc.Optimal(period=5, max_iterations=2))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"inputs": ["v"]}, "unknown input 'v'"),
        ({"inputs": []}, "no input to move"),
        ({"inputs": ["u", "u"]}, "repeats"),
        ({"rate_limit": {"w": 1}}, "unknown input 'w'"),
        ({"period": 0}, "above 0"),
        ({"period": 1e-4}, "Lengthen the period"),
    ],
)
def test_bad_settings(scalar, settings, words):
    with pytest.raises(fc.InputError, match=words):
        scalar.run(fc.Optimal(**settings))


def test_no_cost_is_refused(scalar):
    with pytest.raises(fc.InputError, match="no cost"):
        scalar.replace(objective={}).run(fc.Optimal())


def test_indonesia(indonesia):
    result = indonesia.run("indonesia-optimal")
    assert result.metrics["cost"] == pytest.approx(218.2, rel=1e-3)
    assert result.metrics["peak"]["H"] <= 200_000
    assert result.metrics["peak"]["doses"] <= 2e6
    assert result.details["shadow_prices"].keys() >= {"H", "doses"}


def test_a_stock_goes_to_first_doses_and_then_to_second():
    metrics = fc.load_scenario("indonesia-stock").run("optimal").metrics
    first, second, third = metrics["doses_by_input"].values()
    assert 300e6 * (1 - 1e-4) < metrics["total"]["doses"] <= 300e6
    assert first > second > 1e7 > 1e4 > third


def test_a_foreseen_variant_is_kept_under_the_cap():
    result = fc.load_scenario("indonesia-variant").run("optimal")
    assert not result.metrics["limits_broken"]
    assert result["H"][80:].max() == pytest.approx(200_000, rel=1e-3)


def test_an_epidemic_far_shorter_than_the_horizon(sir):
    result = sir.replace({"simulation.horizon": 3650}).run(fc.Optimal(period=365))
    assert result.metrics["peak"]["I"] == pytest.approx(0.1, rel=1e-4)
