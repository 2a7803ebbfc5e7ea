"""A linearised plant as a finite state-space model whose extra states are filters of its own states and inputs.

So a controller that measures the plant's states can compute all the others, and needs no observer.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..engine.loop import Loop
from ..model.symbolic import SX, column


@dataclass(frozen=True, eq=False)
class Filter:
    """v' = a v + b source, where the source is a state or an input."""

    source: str
    a: np.ndarray
    b: np.ndarray


def fitted_operator(
    operator: np.ndarray, band: tuple[float, float], modes: int
) -> tuple[float, np.ndarray, np.ndarray, float]:
    """c, w, λ and the worst relative error on the band of D(s) = 1/(a + b s^-q) ≈ c s + Σ w s/(s + λ).

    D(s)/s is the transform of a completely monotone kernel, so weights that are not negative fit it well.
    """
    from scipy.optimize import nnls

    a, b, q = operator
    if q == 1 and not a:
        return 1 / b, np.empty(0), np.empty(0), 0.0
    s = 1j * np.geomspace(*band, 80)
    exact = 1 / (a * s + b * s ** (1 - q))
    # With a local term x is no longer a state; a lag far above the band keeps it one.
    least = abs(exact[-1]) / 300
    rates = np.array([b / a]) if q == 1 else np.geomspace(band[0] / 2, band[1] * 2, modes)
    terms = np.column_stack([np.ones(len(s)), 1 / (s[:, None] + rates)]) / exact[:, None]
    wanted, sizes = 1 - least / exact, np.abs(terms).max(axis=0)
    weights = nnls(np.vstack([terms.real, terms.imag]) / sizes, np.append(wanted.real, wanted.imag))[0] / sizes
    used = weights[1:] > 0
    return least + weights[0], weights[1:][used], rates[used], float(np.abs(terms @ weights - wanted).max())


class Linearisation:
    """Derivatives at a resting point, where every delayed value equals the present one and inputs are nominal."""

    def __init__(self, loop: Loop, point: Mapping[str, float]) -> None:
        self.loop, self._point = loop, point

    def value(self, expression: SX) -> np.ndarray:
        states = column(self.loop.states[name] for name in self._point)
        resting = ca.substitute(self.loop.at_rest(ca.SX(expression)), states, column(self._point.values()))
        return ca.evalf(self.loop.numbers.bind(resting)).full()

    def derivative(self, expression: SX, symbols: Sequence[SX]) -> np.ndarray:
        return self.value(ca.jacobian(expression, column(symbols)))

    def undelayed(self, expression: SX) -> SX:
        for tap in self.loop.taps:
            expression = ca.substitute(expression, tap.symbol, self.loop.signal(tap.source))
        return expression


class FiniteModel:
    """x' = a x + b u in deviations, where x holds `states` and then the states of the `filters`.

    It describes the plant as it is measured, `lag` late, which is the same as having its inputs arrive that late.
    """

    def __init__(
        self,
        linear: Linearisation,
        states: Sequence[str],
        inputs: Sequence[str],
        lag: float,
        band: tuple[float, float],
        modes: int,
        pade: int,
    ) -> None:
        import control

        loop, count = linear.loop, len(states)
        self.states, self.inputs, self.error = states, inputs, 0.0
        slopes = column(loop.slopes[name] for name in states)
        delayed = [(name, 0.0, loop.signal(name)) for name in (*states, *inputs)]
        delayed += [(tap.source, float(loop.numbers.value(tap.delay)[0]), tap.symbol) for tap in loop.taps]
        delay_line = control.ss(control.tf(*control.pade(1.0, pade)))
        self.filters: list[Filter] = []
        direct, read = np.zeros((count, count + len(inputs))), []
        sources = [*states, *inputs]
        for source, delay, symbol in delayed:
            effect, delay = linear.derivative(slopes, [symbol]), delay + lag * (source in inputs)
            if source not in sources or not effect.any():
                continue
            direct[:, [sources.index(source)]] += effect * (delay_line.D[0, 0] if delay else 1)
            if delay:
                self.filters.append(Filter(source, delay_line.A / delay, delay_line.B[:, 0] / delay))
                read.append(effect @ delay_line.C)
        inertia = np.ones(count)
        for place, name in enumerate(states):
            operator = loop.operators[name]
            a, b, q, fractal = loop.numbers.value(column([operator.a, operator.b, operator.q, operator.fractal]))
            mean_weight = loop.task.simulation.end ** (fractal - 1)
            inertia[place], weights, rates, error = fitted_operator(
                np.array([a * mean_weight, b * mean_weight, q]), band, modes
            )
            self.error = max(self.error, error)
            if len(rates):
                direct[place, place] -= weights.sum()
                self.filters.append(Filter(name, -np.diag(rates), rates))
                read.append(np.outer(np.arange(count) == place, weights))
        size = count + sum(len(each.b) for each in self.filters)
        whole, start = np.zeros((size, size + len(inputs))), count
        whole[:count] = np.hstack([direct[:, :count], *read, direct[:, count:]]) / inertia[:, None]
        for each in self.filters:
            own, place = slice(start, start + len(each.b)), sources.index(each.source)
            whole[own, own], whole[own, place if place < count else size + place - count] = each.a, each.b
            start = own.stop
        self.a, self.b = whole[:, :size], whole[:, size:]
