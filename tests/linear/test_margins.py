"""Margins against python-control, dense sampling and the stability test."""

import math

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fraccontrol as fc
from fraccontrol import delay, feedback, s
from fraccontrol.linear.margins import find_margins

seeds = st.integers(0, 10**6).map(np.random.default_rng)


@settings(derandomize=True, deadline=None, max_examples=80)
@given(seeds)
def test_rational_loops_agree_with_python_control(rng):
    below = np.polymul(np.poly(-(10 ** rng.uniform(-1, 1, 2))), [1, 10 ** rng.uniform(-2, 0.5), rng.uniform(0.1, 9)])
    loop = control.tf(rng.normal(1, 1, 2) * 10 ** rng.uniform(-1, 1.5), np.append(below, [0] * rng.integers(2)))
    ours, theirs = fc.stability_margins(loop), control.stability_margins(loop)
    for index in (0, 1, 3, 4):
        assert ours[index] == pytest.approx(theirs[index], rel=1e-7, nan_ok=True)
    assert ours.sm == pytest.approx(min(theirs[2], 1, abs(1 + loop.dcgain())), rel=1e-7)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(seeds)
def test_margins_of_delayed_loops_are_where_stability_ends(rng):
    order = rng.uniform(0.5, 1)
    derivative = rng.uniform(0, 0.6) * s**order / (1 + rng.choice([0, 1e-4, 0.05]) * s**order)
    loop = (0.4 + 0.1 / s ** rng.uniform(0.3, 1.2) + derivative) * delay(rng.uniform(0.1, 2)) / (s + 1)
    margins, extra = fc.stability_margins(loop), fc.delay_margin(loop)
    assert [fc.is_stable(feedback(k * margins.gm * loop)) for k in (0.9999, 1.0001)] == [True, False]
    assert [fc.is_stable(feedback(delay(k * extra) * loop)) for k in (0.9999, 1.0001)] == [True, False]
    sampled = np.abs(1 + loop(1j * np.geomspace(0.01, 1000, 20000))).min()
    assert sampled - 1e-3 < margins.sm <= sampled + 1e-9
    assert find_margins(loop, coarse=True)[:3] == pytest.approx(margins[:3], rel=1e-4)


def test_a_margin_reached_only_at_infinite_frequency():
    margins = fc.stability_margins((0.8 * s + 0.1) / (s + 1) * delay(1))
    assert (margins.gm, margins.sm, margins.wpc) == (pytest.approx(1.25), pytest.approx(0.2), math.inf)
    assert fc.stability_margins(2 / (s + 1))[2::3] == (pytest.approx(1), math.inf)


def test_a_resonance_that_barely_crosses():
    damping = 0.2
    peak = 1 / (2 * damping * math.sqrt(1 - damping**2))
    loop = control.tf(1.00001 / peak, [1, 2 * damping, 1])
    assert fc.stability_margins(loop).pm == pytest.approx(control.stability_margins(loop)[1])


def test_a_resonance_many_turns_of_the_delay_out():
    loop = 0.1 / s * delay(1) * 1e8 / (s**2 + 0.15 * s + 1e8)
    sampled = np.abs(1 + loop(1j * np.linspace(9990, 10010, 200001))).min()
    assert fc.stability_margins(loop).sm == pytest.approx(
        min(sampled, fc.stability_margins(0.1 / s * delay(1)).sm), 1e-4
    )


def test_degenerate_loops():
    assert fc.stability_margins(0)[:3] == (math.inf, math.inf, 1)
    assert fc.stability_margins(0.5 * delay(2))[:4] == pytest.approx((2, math.inf, 0.5, math.pi / 2))
    assert fc.stability_margins(1 / s**2)[1:3] == pytest.approx((0, 0), abs=1e-6)
    assert fc.stability_margins(1 / (s**2 + 1) / (s + 1)).gm == math.inf
    assert fc.stability_margins(2 / (s - 1))[::3] == pytest.approx((0.5, 0))


def test_extreme_delays():
    assert fc.stability_margins(1e-12 * delay(1e-9) / s).sm == pytest.approx(1)
    assert fc.stability_margins(delay(1e12) / s) == pytest.approx((1, 0, 0, 1, 1, 1))


def test_delay_margin_edges():
    assert fc.delay_margin(0.5 / (s + 1)) == math.inf
    assert fc.delay_margin(2 * (s + 1) / (s + 3)) == 0
    with pytest.warns(fc.FraccontrolWarning, match="not stable"):
        assert fc.delay_margin(2 * delay(1) / s) == 0
