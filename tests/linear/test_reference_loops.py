"""Published and independently computed figures, and faults that other toolboxes have shown."""

import math

import control
import numpy as np
import pytest
from pytest import approx  # noqa: PT013

import fraccontrol as fc
from fraccontrol import delay, feedback, s
from fraccontrol.linear.rules import Gains, ultimate_point

FRACTIONAL_LOOP = (20.5 + 3.7343 * s**1.15) / (0.8 * s**2.2 + 0.5 * s**0.9 + 1)
LAG = delay(0.5) / (s + 1)


def printed(text):
    """A figure, to half a unit of its last printed digit."""
    return approx(float(text), abs=0.5 * 10.0 ** -len(text.partition(".")[2]))


def test_fractional_pd_step():
    outputs = fc.step_response(feedback(FRACTIONAL_LOOP), [0.1, 0.5, 1, 2, 5]).outputs
    assert list(outputs) == [printed(y) for y in ("0.3849941", "1.287652", "0.9579273", "0.9823686", "0.9527136")]


def test_fractional_pd_figures():
    info = fc.step_info(feedback(FRACTIONAL_LOOP))
    keys = ("SteadyStateValue", "Overshoot", "RiseTime", "PeakTime", "SettlingTime")
    assert [info[key] for key in keys] == [printed(v) for v in ("0.9534884", "36.292", "0.2137", "0.5562", "2.335")]


def test_fractional_pd_margins():
    gm, pm, sm, wpc, wgc, _ = fc.stability_margins(FRACTIONAL_LOOP)
    assert (wgc, pm, 1 / sm) == (printed("5.213459"), printed("44.17345"), printed("1.3298"))
    assert gm == math.inf
    assert math.isnan(wpc)


def test_flat_phase():
    gains = fc.flat_phase(1.0263 / (s * (0.71 * s + 1)), 2.51, 83.9)
    assert (gains.kp, gains.Td, gains.derivative_order) == tuple(map(printed, ("2.699076", "0.619222", "0.969410")))


def test_ultimate_point():
    assert ultimate_point(LAG) == (printed("3.806883"), printed("1.710551"))


@pytest.mark.parametrize(
    ("rule", "figures"),
    [
        ("ziegler-nichols-step", "2.400000 1.000000 0.250000 1.4781 56.96 3.104"),
        ("ziegler-nichols-ultimate", "2.28413 0.855275 0.213819 1.7028 49.489 2.448"),
        ("simc", "1.000000 1.000000 0.000000 3.1416 61.352 1.5905"),
        ("amigo", "1.100000 0.833333 0.217391 3.5204 60.712 1.404"),
    ],
)
def test_rules(rule, figures):
    gains = fc.tuning_rule(rule, LAG)
    gm, pm, sm, *_ = fc.stability_margins(gains.transfer_function() * LAG)
    assert [gains.kp, gains.Ti, gains.Td, gm, pm, 1 / sm] == [printed(figure) for figure in figures.split()]


def test_critical_delay():
    assert fc.delay_margin(1 / s**0.8) == printed("1.884956")
    assert fc.is_stable(1 / (s**0.8 + delay(1.884955)))
    assert not fc.is_stable(1 / (s**0.8 + delay(1.884957)))


def test_order_one_keeps_the_first_input_sample():
    times = np.linspace(0, 1, 11)
    outputs = fc.forced_response(1 / s**1.0, times, [1.0] + [0.0] * 10).outputs
    assert outputs == approx([0] + [0.05] * 10, abs=1e-8)


@pytest.mark.parametrize("order", [1.0, 1 - 1e-9, 1 + 1e-9])
def test_integral_order_one_is_the_ordinary_pi(order):
    times = np.linspace(0, 10, 101)
    ordinary = control.feedback(control.tf([2, 3], [1, 0]) * control.tf(1, [1, 2, 1]))
    ours = feedback((2 + 3 / s**order) / (s + 1) ** 2)
    assert fc.step_response(ours, times).outputs == approx(control.step_response(ordinary, times).outputs, abs=1e-7)


def test_a_product_keeps_every_delay():
    system = LAG * (delay(0.25) * control.tf(1, [2, 1])) * 3
    omega = np.array([0.1, 1.0, 30.0])
    expected = 3 * np.exp(-0.75j * omega) / ((1j * omega + 1) * (2j * omega + 1))
    assert fc.frequency_response(system, omega).frdata[0, 0] == approx(expected, rel=1e-12)
    assert fc.step_response(system, [0.74, 1.75]).outputs == approx([0, 3 * (1 - math.exp(-0.5)) ** 2], abs=1e-7)


def test_stability_counts_the_delay():
    assert fc.is_stable(feedback(3.81 / (s + 1)))
    assert fc.is_stable(feedback(3.80 * LAG))
    assert not fc.is_stable(feedback(3.81 * LAG))


@pytest.mark.parametrize("order", [1e-9, 1e-3, 0.05, 0.5, 1 - 1e-12, 1, 1 + 1e-12, 1.5, 1.999, 2 - 1e-9])
def test_the_integrator_is_right_at_every_order_an_optimiser_may_try(order):
    times = np.array([0.001, 0.3, 7.0, 50.0])
    integrator = Gains(ki=1, integral_order=order).transfer_function()
    assert fc.step_response(integrator, times).outputs == approx(
        times**order / math.gamma(1 + order), rel=1e-6, abs=1e-7
    )
