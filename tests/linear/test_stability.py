"""The count of roots against Matignon's criterion, Lambert's function and known thresholds."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import lambertw

import fraccontrol as fc
from fraccontrol import delay, feedback, s
from fraccontrol.linear.roots import count_roots

seeds = st.integers(0, 10**6).map(np.random.default_rng)


def roots_of(expression, shift=0.0):
    return count_roots(expression._numerator, shift)


@settings(derandomize=True, deadline=None, max_examples=120)
@given(seeds)
def test_commensurate_orders_follow_matignon(rng):
    order, unit = rng.uniform(0.1, 1.0), 10 ** rng.uniform(-5, 5)
    coefficients = rng.normal(1, 1, rng.integers(2, 9))
    expected = np.sum(np.abs(np.angle(np.roots(coefficients[::-1]))) < order * np.pi / 2)
    assert roots_of(sum(c * (s / unit) ** (k * order) for k, c in enumerate(coefficients))).right == expected


@settings(derandomize=True, deadline=None, max_examples=120)
@given(seeds)
def test_delayed_first_order_follows_lambert(rng):
    a, b, lag, shift = (
        rng.normal(),
        rng.normal() * 10 ** rng.uniform(-1, 1.5),
        rng.uniform(0.01, 5),
        rng.choice([0, 0.2]),
    )
    roots = lambertw(-b * lag * np.exp(a * lag), np.arange(-200, 201)) / lag - a
    assert roots_of(s + a + b * delay(lag), shift).right == np.sum(roots.real > shift)


@pytest.mark.parametrize(
    ("denominator", "stable"),
    [
        (s + 1 + 0.99 * s * delay(1), True),
        (s + 1 + s * delay(1), False),
        (s + 1 + 1.01 * s * delay(1), False),
        (s + 1 + 1e-3 * s**1.01 * delay(1), False),
        ((s + 1) * (1 + 0.8 * delay(1)) ** 3, True),
        ((s + 1) * (1 + 0.8 * delay(1)) * (1 + 1.1 * delay(1.5)), False),
        (1 + 0.4 * delay(1) + 0.5 * delay(math.pi), True),
        (1 + 0.6 * delay(1) + 0.5 * delay(math.pi), False),
        ((s**2 + 1e-6 * s + 1) * (s + 1), True),
        ((s**2 - 1e-4 * s + 1) ** 2, False),
        (s**1.99 + 1, True),
        (s**2.01 + 1, False),
        (s**0.5, False),
        (s**0.01 + 1, True),
        (s + 1 - delay(1), False),
        ((s + 1) ** 30, True),
        ((1e-6 * s + 1) * (s + 1) + (0.95 * s + 0.5) * delay(10), True),
        ((1e-6 * s + 1) * (s + 1) + (1.05 * s + 0.5) * delay(10), False),
    ],
)
def test_known_cases(denominator, stable):
    assert fc.is_stable(1 / denominator) is stable


def test_a_narrow_resonance_far_above_the_crossover():
    verdicts = {
        fc.is_stable(feedback(0.1 / s * delay(lag) * 1e4 / (s**2 + 0.01 * s + 1e4)))
        for lag in (2 * math.pi * 15.5 / 100, 2 * math.pi * 16 / 100)
    }
    assert verdicts == {True, False}  # the resonance's loop points at -1 for one delay, and away for the other


@pytest.mark.parametrize(
    ("expression", "count"),
    [
        (s**2 + 1, (0, True, False)),
        ((s**2 + 4) ** 2 * (s - 1), (1, True, False)),
        (s + delay(math.pi / 2), (0, True, False)),
        (s * (s - 2) * (s - 3), (2, False, True)),
        (s - 2 + 2 * delay(1), (1, False, True)),
        (s - 1 + delay(1), (0, False, True)),
    ],
)
def test_roots_on_the_axis(expression, count):
    assert roots_of(expression) == count


@pytest.mark.parametrize(
    ("system", "place"),
    [
        (feedback((s - 2) / (s + 1) / (s - 2)), "s = 2 is"),
        (feedback((1 + 1 / s) * s / (s + 3)), "s = 0 is"),
        ((s**2 + 9) / (s + 1) / (s**2 + 9), "s = 0 ± 3j"),
    ],
)
def test_hidden_cancellations_are_named(system, place):
    with pytest.warns(fc.FraccontrolWarning, match=place):
        assert not fc.is_stable(system)


def test_an_improper_system_is_not_stable():
    with pytest.warns(fc.FraccontrolWarning, match="improper"):
        assert not fc.is_stable(s + 1)
