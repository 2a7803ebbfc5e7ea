import numpy as np
import pytest

import fraccontrol as fc


def test_a_gain_and_the_delay_against_hayes(decay):
    kp, delay = np.linspace(-1.03, 0.93, 50), np.linspace(0, 12, 45)
    analysis = fc.analyze(decay, fc.StatePID(target={"x": 0}, kp=-0.1))
    found = analysis.stability_map({"controller.kp": kp, "plant.delay": delay})
    with np.errstate(invalid="ignore"):
        limit = np.where(kp < -0.7, np.inf, np.arccos(kp / 0.7) / np.sqrt(0.49 - kp**2))
    assert np.array_equal(found.values, delay < limit[:, None])


def test_two_gains_against_the_transfer_function(decay):
    kp, ki = np.linspace(-1, 3, 9), np.linspace(0, 3, 7)
    pid = fc.PID(measure="x", input="u", setpoint=1, kd=0.1, lag=0.8, integral_order=0.7, derivative_order=1.2)
    found = fc.analyze(decay.replace({"plant.order": 0.9}), pid).stability_map(
        {"controller.kp": kp, "controller.ki": ki}
    )
    s = fc.s
    for (row, place), stable in np.ndenumerate(found.values):
        law = kp[row] + (ki[place] / s**0.7 if place else 0) + 0.1 * s**1.2 / (1 + 0.1 * s**1.2)
        assert stable == fc.is_stable(fc.feedback(law * fc.delay(0.8) / (s**0.9 + 0.7)))


def test_maps_follow_an_equilibrium_that_moves_and_vanishes(sirs):
    beta, v = np.linspace(0.105, 0.8, 16), np.linspace(0, 0.2, 14)
    analysis, axes = fc.analyze(sirs), {"model.parameters.beta": beta, "model.inputs.v.nominal": v}
    R0 = beta[:, None] / 0.2 * 0.05 / (0.05 + v)
    assert analysis.R0_map(axes).values == pytest.approx(R0)
    assert np.array_equal(analysis.stability_map(axes, "disease-free").values, R0 < 1)
    assert np.array_equal(analysis.stability_map(axes).values, np.where(R0 > 1, 1, np.nan), equal_nan=True)


def test_the_bifurcation_diagram_has_both_branches(treatment):
    beta = np.linspace(0.0021, 0.015, 30)
    found = fc.analyze(treatment).bifurcation({"model.parameters.beta": beta})
    assert found.backward
    assert pytest.approx(beta * 100 / 1.2) == found.R0
    for value in beta:
        roots = np.roots([0.2 * value, 0.02 + 1.2 * value - 10 * value, 0.12 - 10 * value])
        exact = sorted(roots[(roots.imag == 0) & (roots.real > 0)].real, reverse=True)
        healthy, *endemic = (point for point in found.points if point["value"] == value)
        assert healthy["stable"] == (value < 0.012)
        assert [point["state"]["I"] for point in endemic] == pytest.approx(exact)
        assert len(endemic) < 2 or endemic[1]["stable"] is False


@pytest.mark.parametrize(
    ("axes", "words"),
    [
        ({"plant.delay": [0, 1]}, "Give 2"),
        ({"plant.delay": [0, 1], "model.parameters.bta": [1, 2]}, "beta"),
        ({"plant.delay": [-1, 1], "plant.order": [0.5, 1]}, "out of range"),
        ({"plant.delay": [0, 2, 1], "plant.order": [0.5, 1]}, "not in order"),
        ({"plant.delay": [0, 1], "simulation.horizon": [5, 6]}, "not a number in the equations"),
        ({"plant.delay": [0, 1], "plant.fractal": [0.8, 1]}, "Give analyze a time"),
        ({"plant.delay": [0, 1], "controller.kp": [0, 1]}, "kp"),
    ],
)
def test_bad_axes_are_refused(sirs, axes, words):
    with pytest.raises(fc.InputError, match=words):
        fc.analyze(sirs).stability_map(axes)
