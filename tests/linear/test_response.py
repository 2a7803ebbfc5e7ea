"""Time responses against closed forms, the method of steps and python-control."""

import math

import control
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fraccontrol as fc
from fraccontrol import delay, feedback, s
from fraccontrol.linear.response import solve_step


def assert_close(actual, expected, tolerance=1e-6):
    assert np.abs(actual - np.asarray(expected)).max() <= tolerance * np.abs(expected).max()


def echo_sum(time, proportional, integral, order, lag):
    """The step response of feedback((proportional + integral/s^order) delay(lag)), term by term."""
    with mpmath.workdps(60):
        total, order = mpmath.mpf(0), mpmath.mpf(order)
        for k in range(1, int(time / lag) + 1):
            since = mpmath.mpf(time) - k * mpmath.mpf(lag)
            for j in range(k + 1) if proportional else [k]:
                size = math.comb(k, j) * mpmath.mpf(proportional) ** (k - j) * mpmath.mpf(integral) ** j
                total -= (-1) ** k * size * since ** (j * order) / mpmath.gamma(1 + j * order)
        return float(total)


@pytest.mark.parametrize(
    ("proportional", "integral", "order"),
    [(0, 1, 1), (0, 0.7, 0.1), (0, 1, 0.5), (0.6, 0.8, 1), (-0.9, 0.1, 0.7), (0, 5, 1), (1.2, 0.3, 1), (1, 0, 1)],
)
def test_delayed_feedback_at_and_around_its_kinks_and_jumps(proportional, integral, order):
    times = np.sort(np.add.outer([0.5, 1, 1.5, 4, 9], [-1e-3, -1e-9, 0, 1e-9, 1e-5, 0.02, 0.3]).ravel())
    system = feedback((proportional + integral / s**order) * delay(0.5))
    expected = [echo_sum(time, proportional, integral, order, 0.5) for time in times]
    assert_close(fc.step_response(system, times).outputs, expected)
    assert_close(solve_step(system, times, coarse=True).values, expected, 1e-4)


def test_ideal_pid_on_a_delayed_lag():
    def term(k, since):  # the inverse of (0.6 (s + 2)^2/(s (s + 1)))^k/s
        return mpmath.invertlaplace(lambda z: (0.6 * (z + 2) ** 2 / (z * (z + 1))) ** k / z, since)

    times = [0.5001, 0.9999, 1.0001, 1.7, 2.501, 3.2]
    with mpmath.workdps(25):
        expected = [float(-sum((-1) ** k * term(k, t - k / 2) for k in range(1, int(2 * t) + 1))) for t in times]
    system = feedback(2.4 * (1 + 1 / s + s / 4) * delay(0.5) / (s + 1))
    assert_close(fc.step_response(system, times).outputs, expected)


def test_two_unrelated_delays():
    first, second, times = 1.0, math.sqrt(2), np.linspace(0, 9, 46)
    expected = sum(
        math.comb(i + j, i)
        * (-0.3) ** i
        * (-0.4) ** j
        * np.maximum(times - i * first - j * second, 0) ** (i + j + 1)
        / math.factorial(i + j + 1)
        for i in range(10)
        for j in range(7)
    )
    assert_close(fc.step_response(1 / (s + 0.3 * delay(first) + 0.4 * delay(second)), times).outputs, expected)


def test_half_order_lag_over_twelve_decades():
    from scipy.special import erfcx

    times = np.append(0, np.logspace(-6, 6, 49))
    assert_close(fc.step_response(1 / (s**0.5 + 1), times).outputs, 1 - erfcx(np.sqrt(times)))


@pytest.mark.parametrize(
    ("above", "below", "horizon"),
    [
        ([1], [1, 0.002, 1], 3000),
        ([1], [1, 0, 1], 100),
        ([1], [1, 0, 0, 0], 50),
        ([1], [1, -1], 40),
        ([1], [1, -0.2, 100], 30),
        ([2, -1], [1, 1], 5),
        ([1], [1e-7, 1, 1], 5),
        ([1, 2e4], [1, 60, 1e4], 40),
        ([1], np.poly([-1] * 10), 0.5),
        ([1e-8], [1e5, 1], 1e6),
        ([1], [1e-6, 1], 1e-5),
    ],
)
def test_rational_systems(above, below, horizon):
    system, times = control.tf(above, below), np.linspace(0, horizon, 2001)
    result = fc.step_response(system, times)
    assert_close(result.outputs, control.step_response(system, times).outputs)
    assert result.error_estimate <= 1e-6


def test_long_horizon_with_delay():
    times = [0.75, 1.25, 9999.0, 1e7]
    expected = [echo_sum(time, 0, 1, 1, 0.5) for time in times[:2]] + [1, 1]
    assert_close(fc.step_response(feedback(delay(0.5) / s), times).outputs, expected)


@pytest.mark.parametrize(("damping", "horizon"), [(0.5, 1e8), (1e-3, 1e6), (1e-5, 2e4)])
def test_an_oscillation_on_top_of_a_slow_tail(damping, horizon):
    from scipy.special import erfcx

    times, root = np.geomspace(0.01, horizon, 300), complex(-damping, math.sqrt(1 - damping**2))
    expected = 2 - erfcx(np.sqrt(times)) + (np.exp(root * times) / root).imag / root.imag
    assert_close(fc.step_response(1 / (s**2 + 2 * damping * s + 1) + 1 / (s**0.5 + 1), times).outputs, expected)


@pytest.mark.parametrize(
    ("system", "times", "expected"),
    [
        ((2 * s + 1) / (s + 1), [0], [2]),
        (1 / (s + 1), [0, 0], [0, 0]),
        (delay(0.3), [0, 0.2, 0.1 + 0.2, 0.3 + 1e-9], [0, 0, 1, 1]),
        (delay(2), [1], [0]),
        (delay(2), [2], [1]),
        (3, [0, 1], [3, 3]),
        (0, [0, 1], [0, 0]),
        ((1 - delay(1)) / s, [0.5, 1, 2], [0.5, 1, 1]),
    ],
)
def test_edges(system, times, expected):
    assert fc.step_response(system, times).outputs == pytest.approx(expected, abs=1e-8)


def test_result_is_labelled():
    result = fc.step_response(1 / (s + 1))
    assert isinstance(result, control.TimeResponseData)
    assert list(result.to_pandas().columns) == ["time", "u", "y"]
    assert result.outputs[-1] == pytest.approx(1, abs=0.01)


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.integers(0, 1000))
def test_forced_response_agrees_with_python_control(seed):
    rng = np.random.default_rng(seed)
    system, times = control.tf(rng.normal(size=3), [1, *rng.uniform(0.1, 3, 2)]), np.linspace(2, 22, 401)
    inputs = rng.normal(size=times.size)
    assert_close(fc.forced_response(system, times, inputs).outputs, control.forced_response(system, times, inputs).y[0])


def test_forced_response_on_uneven_times_with_a_jump():
    times = np.sort(np.append(np.random.default_rng(0).uniform(0, 6, 60), [0, 2, 2]))
    after = np.arange(times.size) > np.searchsorted(times, 2)
    inputs = times + after
    expected = np.maximum(times - 0.3, 0) ** 1.5 / math.gamma(2.5) + np.maximum(times - 2.3, 0) ** 0.5 / math.gamma(1.5)
    assert_close(fc.forced_response(delay(0.3) / s**0.5, times, inputs).outputs, expected)
    assert_close(fc.forced_response(2, times, inputs).outputs, 2 * inputs)


def test_an_unmet_tolerance_is_reported():
    with pytest.warns(fc.FraccontrolWarning, match="estimated error"):
        result = fc.step_response((s - 1) / (s**2 - 1), 60)
    assert not result.success


def test_step_info_of_second_order():
    info = fc.step_info(-2 / (s**2 + 0.02 * s + 1))
    damped = math.sqrt(1 - 0.01**2)
    assert info["Overshoot"] == pytest.approx(100 * math.exp(-0.01 * math.pi / damped), rel=1e-7)
    assert info["PeakTime"] == pytest.approx(math.pi / damped, rel=1e-5)
    theirs = control.step_info(control.tf(-2, [1, 0.02, 1]), np.linspace(0, 500, 100001))
    assert info == pytest.approx(theirs, abs=0.01)


def test_step_info_of_a_delayed_lag():
    info = fc.step_info(3 * delay(7) / (2 * s + 1))
    assert (info["RiseTime"], info["SettlingTime"]) == pytest.approx((2 * math.log(9), 7 + 2 * math.log(50)), rel=1e-6)
    assert (info["Overshoot"], info["Peak"], info["PeakTime"]) == (0, pytest.approx(3), math.inf)


def test_step_info_sees_a_slow_hump_and_an_undershoot():
    hump = 1 / (s + 1) + 0.1 * (1 / (50 * s + 1) - 1 / (100 * s + 1))
    assert fc.step_info(hump)["SettlingTime"] == pytest.approx(-100 * math.log((1 - math.sqrt(0.2)) / 2), rel=1e-5)
    assert fc.step_info((1 - s) / (1 + s))["Undershoot"] == pytest.approx(100)


def test_step_info_copes_with_never_settling():
    assert math.isnan(fc.step_info(1 / (s + 1), 2)["SettlingTime"])
    assert math.isnan(fc.step_info(1 / (s + 1), 2)["RiseTime"])
    assert fc.step_info(1 / (s**0.05 + 1))["SteadyStateValue"] == 1
    washout = fc.step_info(s / (s + 1))
    assert math.isnan(washout["Overshoot"])
    assert washout["SettlingTime"] == pytest.approx(math.log(50))
    for system in (1 / s, 1 / (s - 1), 1 / (s**2 + 1)):
        with pytest.warns(fc.FraccontrolWarning, match="no final value"):
            assert all(map(math.isnan, fc.step_info(system).values()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fc.step_response(s**0.5, 1), "improper"),
        (lambda: fc.step_response(1 / delay(1), 1), "before its input"),
        (lambda: fc.step_response(feedback(s * delay(1)), 1), "advanced"),
        (lambda: fc.step_response(1 / s, [1, 0]), "sort"),
        (lambda: fc.step_response(1 / s, [-1, 0]), "at least 0"),
        (lambda: fc.step_response(1 / s, []), "flat list"),
        (lambda: fc.step_response(1 / (s - 1), 1000), "overflows"),
        (lambda: fc.forced_response(1 / s, [0, 1, 2], [1, 2]), "one per time"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(fc.FraccontrolError, match=message):
        call()
