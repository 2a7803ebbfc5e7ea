import numpy as np
import pytest

import fraccontrol as fc
from fraccontrol import s

POINTS = np.array([0.01j, 0.3j, 1 + 4j])


def test_delays_of_states_inputs_and_outputs(scenario):
    plant = {"kernel": "exponential", "order": 0.8, "fractal": 0.9, "delay": 0.5}
    model = scenario(
        {"x": "2*u(t - 1) - x^2"}, {"x": 1}, plant=plant, inputs={"u": {"nominal": 2}}, outputs={"y": "u*x(t - 3)"}
    )
    linear, weight = fc.linearize(model, time=10), 0.9 * 10**-0.1
    assert linear.point == pytest.approx({"x": 2, "u": 2})
    assert linear.weight == pytest.approx(weight)
    assert "t = 10" in linear.notes[0]
    to_x = 2 * fc.delay(1) / (1 / (weight * (0.2 + 0.8 / s)) + 4 * fc.delay(0.5))
    assert linear.transfer("u", "x")(POINTS) == pytest.approx(to_x(POINTS))
    assert linear.transfer("u", "y")(POINTS) == pytest.approx((2 + 2 * fc.delay(3) * to_x)(POINTS))
    assert linear.delays.tolist() == [0, 0.5, 1, 3]
    assert (linear.A.ravel(), linear.B.ravel()) == (pytest.approx([0, -4, 0, 0]), pytest.approx([0, 0, 2, 0]))
    assert linear.C[:, linear.signals.index("y"), 0] == pytest.approx([0, 0, 0, 2])


def test_one_loop_with_the_other_closed(scenario):
    model = scenario({"x": "u + 0.5*v - x", "y": "x + v - 2*y"}, {"x": 0, "y": 0}, inputs={"u": {}, "v": {}})
    first = {"measure": "x", "input": "u", "kp": 2, "ki": 0.5, "integral_order": 1.3, "period": 0.4, "lag": 0.1}
    second = {"measure": "y", "input": "v", "kp": 1, "kd": 0.3, "derivative_order": 0.6}
    plant, closed = fc.linearize(model), fc.linearize(model, fc.PID(loops={"a": first, "b": second}))
    (xu, xv), (yu, yv) = ([plant.transfer(each, name)(POINTS) for each in "uv"] for name in "xy")
    other = (1 + 0.3 * s**0.6 / (1 + 0.1 * s**0.6))(POINTS)
    seen = (xu - xv * other * yu / (1 + other * yv)) * np.exp(-0.3 * POINTS)
    assert closed.loop("a")(POINTS) == pytest.approx((2 + 0.5 / POINTS**1.3) * seen)
    retuned = closed.replace({"controller.loops.a.kp": 3, "controller.loops.a.integral_order": 0.5})
    assert retuned.loop("u")(POINTS) == pytest.approx((3 + 0.5 / POINTS**0.5) * seen)
    assert closed.transfer("u", "u")(POINTS) == pytest.approx(1 / (1 + closed.loop("a")(POINTS)))
    with pytest.raises(fc.InputError, match="several loops"):
        closed.loop()


def test_a_conserved_total_leaves_no_hidden_root(sirs):
    linear = fc.linearize(sirs, fc.PID(measure="I", input="v", setpoint=50, kp=-1e-4, ki=-1e-6))
    assert fc.is_stable(fc.feedback(linear.loop()))
    assert fc.linearize(sirs).transfer("v", "I").dcgain() == pytest.approx(-400 / 0.25)


def test_a_point_of_a_run_reads_the_delayed_states(scenario):
    model = scenario({"x": "u - x*x(t - 1)"}, {"x": 2}, inputs={"u": {}}, history={"x": "2 + t"})
    result = model.run()
    assert fc.linearize(model, at=3).A.ravel() == pytest.approx([-result["x"][2], -result["x"][3]], rel=1e-5)
    assert fc.linearize(model, at=0.25).A[0, 0, 0] == pytest.approx(-1.25)
    assert fc.linearize(model, at={"x": 5}).A.ravel() == pytest.approx([-5, -5])


@pytest.mark.parametrize(
    ("at", "words"), [("endemc", "Choose from"), (21, "out of range"), ({"Z": 1}, "unknown state")]
)
def test_bad_points_are_refused(sirs, at, words):
    with pytest.raises(fc.InputError, match=words):
        fc.linearize(sirs, at=at)
