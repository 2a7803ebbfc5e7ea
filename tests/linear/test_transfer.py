"""The algebra of transfer functions."""

import math
import operator
import pickle

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fraccontrol as fc
from fraccontrol import delay, feedback, s

POINTS = np.array([0.3 + 0.7j, 2j, 1.5, 0.1 - 4j])
OPERATORS = [operator.add, operator.sub, operator.mul, operator.truediv]
numbers = st.integers(1, 40).map(lambda k: k / 10)
pairs = st.builds(
    lambda c, p, d: ((c + s**p * delay(d)) / (s + c), (c + POINTS**p * np.exp(-d * POINTS)) / (POINTS + c)),
    numbers,
    numbers,
    numbers,
)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(pairs, pairs, st.sampled_from(OPERATORS))
def test_algebra_agrees_with_complex_arithmetic(first, second, combine):
    assert combine(first[0], second[0])(POINTS) == pytest.approx(combine(first[1], second[1]), rel=1e-10, abs=1e-12)
    closed = first[1] / (1 - first[1] * second[1])
    assert feedback(first[0], second[0], sign=1)(POINTS) == pytest.approx(closed, rel=1e-10)


@pytest.mark.parametrize("combine", OPERATORS)
@pytest.mark.parametrize("other", [2, np.float64(2.5), control.tf([1, 2], [1, 3, 1]), control.ss(-2, 1, 3, 0.5)])
def test_operands_on_either_side(combine, other):
    ours = delay(0.2) / (s**0.5 + 1)
    values = other(POINTS) if callable(other) else other
    assert combine(ours, other)(POINTS) == pytest.approx(combine(ours(POINTS), values))
    if combine is operator.truediv and isinstance(other, control.TransferFunction):
        other = fc.TransferFunction(other)  # its own division raises, and never defers to ours
    assert combine(other, ours)(POINTS) == pytest.approx(combine(values, ours(POINTS)))


def test_powers():
    assert ((2 * s) ** 0.5 * (s + 1) ** -2 * delay(1) ** 0.5)(POINTS) == pytest.approx(
        (2 * POINTS) ** 0.5 / (POINTS + 1) ** 2 * np.exp(-POINTS / 2)
    )
    assert (1 / (s + 1) ** 60)(1e6j) == 0  # underflows rather than turning NaN


@pytest.mark.parametrize(
    ("system", "gain"),
    [((1 - delay(2)) / s, 2), (-1 / s**0.3, -math.inf), (s**0.1, 0), (s / (2 * s), 0.5), (0 * s, 0), (s - s + 3, 3)],
)
def test_dcgain_is_a_limit(system, gain):
    assert system.dcgain() == pytest.approx(gain)
    assert system(0).real == pytest.approx(gain)


def test_a_loop_closed_by_hand_has_no_spurious_root():
    plant, controller = 1 / (s - 1), 3 + 1 / s
    assert fc.is_stable(plant * controller / (1 + plant * controller))
    assert fc.is_stable(plant / (1 + plant * controller))


def test_text_and_latex():
    system = (2 - s**0.5) / (s * (1e-7 * s + 1)) * delay(0.5)
    assert str(system) == "(-s^0.5 + 2) / (s (1e-07 s + 1)) * exp(-0.5 s)"
    assert system._repr_latex_() == r"$$\frac{-s^{0.5} + 2}{s \left(1 \times 10^{-7}\,s + 1\right)}\,e^{-0.5\,s}$$"
    assert str(feedback(delay(1) / s)) == "exp(-s) / (s + exp(-s))"


def test_pickles():
    system = feedback(delay(1) * control.ss(-2, 1, 3, 0) / s**0.5)
    assert pickle.loads(pickle.dumps(system))(POINTS) == pytest.approx(system(POINTS))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: delay(-1), "at least 0"),
        (lambda: (s + 1) ** 0.5, "single positive term"),
        (lambda: s / (s - s), "denominator is zero"),
        (lambda: s * math.nan, "finite real"),
        (lambda: s * 1j, "finite real"),
        (lambda: s ^ 2, r"s\*\*"),
        (lambda: s * control.tf(1, [1, 1], 0.1), "discrete"),
        (lambda: s * control.ss(-np.eye(2), np.eye(2), np.eye(2), 0), "2 inputs"),
        (lambda: feedback("1/s"), "expression in fc.s"),
        (lambda: feedback(s, sign=0), "-1 for negative"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(fc.InputError, match=message):
        call()
