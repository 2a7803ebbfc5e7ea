"""Moving-horizon estimation: the recent past that best explains the measurements.

With memory and delay the state is a whole history, so what is estimated are its causes: a push on each equation and a
factor on each chosen parameter, period by period. The history that follows from them obeys the model.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import linalg

from .mesh import POINTS
from .predictor import Predictor
from .window import Window

_PERIODS = 6  # how far back the past is revised
_EXACT = 1e-4  # of a signal's size: how far a measurement without noise is trusted
_FIRST_DOUBT = 6.0  # how much less is known at the start than one period's drift or error
_INITIAL_DOUBT = 0.1  # of a state's initial value
_TURNS = 12


class Estimator:
    """Revises a predictor's levers and states up to the latest measurement."""

    def __init__(
        self,
        predictor: Predictor,
        measure: Sequence[str],
        noise: Mapping[str, float],
        offsets: Sequence[str],
        drift: float,
        model_error: float,
    ) -> None:
        self.predictor, self.points, self.measure = predictor, predictor.points, measure
        self.noise = np.array([noise.get(name, 0.0) for name in measure])
        self.drift, self.model_error = drift, model_error
        self._own = slice(len(self.points.inputs), None)
        self._lasts = np.array([True] * len(self.points.parameters) + [name in offsets for name in self.points.states])
        self._steps: list[int] = []  # each measurement was taken at the end of one
        self._seen: list[list[float]] = []

    def see_start(self, time: float, measured: Mapping[str, float]) -> None:
        """Move the initial state, and the history with it, to where the measured states were at a time up to 0."""
        expected = dict(zip(self.points.states, self.points.before_start(time), strict=True))
        for name, noise in zip(self.measure, self.noise, strict=True):
            if name in expected:
                doubt = (_INITIAL_DOUBT * max(abs(expected[name]), abs(measured[name]))) ** 2
                trust = doubt / (doubt + noise**2) if noise else 1.0
                self.points.set_number(f"shift.{name}", trust * (measured[name] - expected[name]))
        self.predictor.restart()

    def see(self, time: float, measured: Mapping[str, float]) -> int | None:
        """Take in a measurement. Gives the step up to which the states are then current, or None on failure."""
        predictor, last = self.predictor, int(self.predictor.mesh.step_at(time))
        self._steps.append(last - 1)
        self._seen.append([measured[name] for name in self.measure])
        stop = predictor.period_of[last - 1] + 1
        first = max(0, stop - _PERIODS)
        unknown_of = np.full(predictor.levers.shape, -1)
        unknown_of[first:stop, self._own] = np.arange((stop - first) * len(self._lasts)).reshape(stop - first, -1)
        window = Window(predictor, predictor.first_step[first], last, unknown_of)
        if not (window.move(window.unknowns()) and self._fit(window, first, stop)):
            return None
        predictor.levers[stop:, self._own] = predictor.levers[stop - 1, self._own] * self._lasts
        return last

    def _spreads(self, window: Window, first: int, stop: int, seen: np.ndarray) -> np.ndarray:
        """How far each unknown is expected to be from what the period before suggests."""
        predictor, states = self.predictor, self.points.states
        heads = predictor.first_step[first:stop] - window.first
        sizes = np.abs(predictor.states[window.first : window.last]).max(axis=(0, 2))
        for name, values in zip(self.measure, np.abs(seen.T), strict=True):
            if name in states:
                sizes[states.index(name)] = max(sizes[states.index(name)], values.max())
        sizes = np.maximum(sizes, 1e-12 * (sizes.max() or 1))
        flows = np.maximum.reduceat(window.flows(), heads) + 0.1 * sizes / predictor.mesh.edges[predictor.first_step[1]]
        pushes = flows * np.where(self._lasts[-len(states) :], self.drift, self.model_error)
        spreads = np.hstack([np.full((stop - first, len(self.points.parameters)), self.drift), pushes])
        if not first:
            spreads[0] *= _FIRST_DOUBT
        return spreads.ravel()

    def _fit(self, window: Window, first: int, stop: int) -> bool:
        """Gauss-Newton steps, in unknowns that are each 1 when as large as expected."""
        recent = np.searchsorted(self._steps, window.first)
        steps, seen = np.array(self._steps[recent:]), np.array(self._seen[recent:])
        signals = np.tile([self.points.signal(name) for name in self.measure], len(steps))
        at_end = np.tile(np.eye(POINTS)[-1], (seen.size, 1))
        expected = window.samples(signals, np.repeat(steps, len(self.measure)), at_end)
        sizes = np.maximum(np.abs(seen), np.abs(expected @ window.signals).reshape(seen.shape)).max(axis=0)
        errors = np.tile(np.hypot(self.noise, _EXACT * np.where(sizes > 0, sizes, 1)), len(steps))
        # unknowns = carried + spread @ shocks, where what lasts adds up from period to period
        periods, lasts = stop - first, np.diag(self._lasts.astype(float))
        spread = np.eye(window.size) + np.kron(np.tri(periods, k=-1), lasts)
        spread *= self._spreads(window, first, stop, seen)
        carried = np.tile(self.predictor.levers[first - 1, self._own] * self._lasts * (first > 0), periods)
        shocks = linalg.solve_triangular(spread, window.unknowns() - carried, lower=True)
        best = np.inf, window.unknowns()
        for _ in range(_TURNS):
            misfit = (seen.ravel() - expected @ window.signals) / errors
            if not np.isfinite(misfit).all():
                break
            score = misfit @ misfit + shocks @ shocks
            best = min(best, (score, window.unknowns()), key=lambda pair: pair[0])
            slope = window.jacobian(expected) / errors[:, None] @ spread
            step = np.linalg.solve(slope.T @ slope + np.eye(window.size), slope.T @ misfit - shocks)
            if step @ (slope.T @ misfit - shocks) < 1e-3 * (1 + score):
                break
            factors = (spread @ step).reshape(periods, -1)[:, : len(self.points.parameters)]
            step /= max(1, 2 * np.abs(factors).max(initial=0))
            share = next((s for s in (1, 0.3, 0.1) if window.move(carried + spread @ (shocks + s * step))), None)
            if share is None:
                break
            shocks = shocks + share * step
        return window.move(best[1]) and best[0] < np.inf
