"""Equilibria: the states at which every slope is zero, whatever the operator and the delays."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..errors import InputError, SolverError
from ..model.symbolic import SX, column
from .equations import Equations

_STARTS = 48
_PRESENT = 1e-11  # the least share of the population that counts as infection


class Compiled:
    """A CasADi function on flat arrays, without the conversions that cost a plain call most of its time."""

    def __init__(self, arguments: Sequence[SX], results: Sequence[SX]) -> None:
        self.function = ca.Function("compiled", list(arguments), [ca.densify(ca.SX(each)) for each in results])
        self._buffer, self._run = self.function.buffer()
        self._arguments = [np.zeros(each.numel()) for each in arguments]
        flat = [np.zeros(self.function.numel_out(place)) for place in range(len(results))]
        for place, array in enumerate(self._arguments):
            self._buffer.set_arg(place, array.data)
        for place, array in enumerate(flat):
            self._buffer.set_res(place, array.data)
        self._results = [array.reshape(self.function.size_out(k), order="F") for k, array in enumerate(flat)]

    def __call__(self, *values: np.ndarray | float) -> list[np.ndarray]:
        """The results, each as a matrix."""
        for array, value in zip(self._arguments, values, strict=True):
            array[:] = value
        self._run()
        return [each.copy() for each in self._results]


def unread(reads: np.ndarray) -> np.ndarray:
    """The states that no slope reads, or only those of other such states. `reads[i, j]` says that slope i reads j."""
    idle: Any = np.zeros(reads.shape[1], bool)
    while ((more := ~reads[: len(idle)][~idle].any(axis=0) & ~reads[len(idle) :].any(axis=0)) != idle).any():
        idle = more
    return idle


def vanishing_sums(samples: np.ndarray) -> np.ndarray:
    """Rows c of length 1 with samples @ c = 0 to rounding."""
    scale = np.linalg.norm(samples, axis=0)
    scale[scale == 0] = 1
    padded = np.vstack([samples / scale, np.zeros((samples.shape[1],) * 2)])
    _, strengths, rows = np.linalg.svd(padded, full_matrices=False)
    sums = np.where(np.abs(rows) > 1e-11, rows, 0)[strengths < 1e-13] / scale
    return sums / np.linalg.norm(sums, axis=1, keepdims=True)


class RestingPlant:
    """States with nothing delayed and everything that varies in time frozen at `time`.

    By default these are the model's own states at nominal inputs; `slopes` gives those of a closed loop instead.
    `counters` only add up a flow, as cumulative cases do, and need not come to rest.
    """

    def __init__(self, equations: Equations, time: float = 0.0, slopes: Mapping[str, SX] | None = None) -> None:
        model, numbers = equations.plant.model, equations.numbers
        self.names = tuple(slopes or model.states)
        states = column(equations.states[name] for name in self.names)
        rates = (
            column(slopes.values())
            if slopes
            else equations.at_rest(column(map(equations.slopes.get, self.names)), time)
        )
        self._rates, self._states, self._numbers = rates, states, numbers.vector
        self._field = Compiled([states, numbers.vector], [rates, ca.jacobian(rates, states)])
        self._start = Compiled([numbers.vector], [column(equations.initial[name] for name in self.names)])
        self.infected = np.isin(self.names, model.infected)
        self._added = ~np.isin(self.names, model.states)
        self.signed = ~np.isin(self.names, model.states if model.infected else equations.compartments)
        self.use(np.array(list(numbers.values.values())))

    def use(self, values: np.ndarray) -> None:
        """Take other values for the numbers."""
        reshaped = not hasattr(self, "values") or ((values == 0) != (self.values == 0)).any()
        self.values: np.ndarray = values
        self.start = self._start(values)[0].ravel()
        self.size = float(np.abs(self.start).sum()) or 1.0
        if reshaped:
            bound = ca.substitute(self._rates, self._numbers, ca.SX(ca.DM(values)))
            reads = ca.DM(ca.jacobian_sparsity(bound, self._states), 1).full() != 0
            self._idle = unread(reads) & ~self.infected
        if reshaped or len(self.conserved):
            self._find_conserved()

    def field(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and their Jacobian."""
        slopes, jacobian = self._field(state, self.values)
        return slopes.ravel(), jacobian

    def _find_conserved(self) -> None:
        """Rows c with c.f = 0 everywhere, such as a closed population. The initial state fixes each c.x."""
        count, random = len(self.names), np.random.default_rng(0)
        points = self.size * 10 ** random.uniform(-3, 0.3, (3 * count + 8, count))
        points[:, self.signed] *= random.choice([-1, 1], (len(points), int(self.signed.sum())))
        samples = np.array([self.field(point)[0] for point in points])
        samples = samples[np.isfinite(samples).all(axis=1)]
        self.counters = self._idle & self._added

        def sums() -> np.ndarray:
            if len(samples) <= count:
                return np.empty((0, count))
            return vanishing_sums(samples[:, ~self.counters]) @ np.eye(count)[~self.counters]

        def populations(rows: np.ndarray) -> int:
            return int(np.linalg.matrix_rank(rows[:, self.infected], 1e-9)) if rows[:, self.infected].size else 0

        self.conserved: np.ndarray = sums()
        needed = populations(self.conserved)
        for place in np.flatnonzero(self._idle & ~self._added)[::-1]:  # a closed population needs its recovered
            self.counters[place] = True
            fewer = sums() if self.conserved[:, place].any() else self.conserved
            if populations(fewer) == needed:
                self.conserved = fewer
            else:
                self.counters[place] = False

    def moving(self, state: np.ndarray) -> np.ndarray:
        """Which slopes are not zero to rounding."""
        slopes, jacobian = self.field(state)
        flows = np.abs(np.where(np.isfinite(jacobian), jacobian, 0)) @ np.abs(state)
        return ~(np.abs(slopes) <= 1e-9 * flows + 1e-15 * flows.max())

    def table(self, state: np.ndarray) -> dict[str, float]:
        """The state by name, without the counters that keep counting."""
        pairs = zip(self.names, state.tolist(), self.counters & self.moving(state), strict=True)
        return {name: value for name, value, counting in pairs if not counting}

    def settle(self, state: np.ndarray, healthy: bool = False, deflate: bool = False) -> np.ndarray | None:
        """Newton's method. `healthy` holds infection at 0; `deflate` steers clear of that and keeps states positive."""
        state, rows = np.where(self.infected & healthy, 0.0, state), ~self.counters
        free = rows & ~(self.infected & healthy)
        floor, positive = self.size * np.where(self.signed, 1e-3, 1e-12), ~self.signed & deflate
        for _ in range(60 if free.any() else 0):
            slopes, jacobian = self.field(state)
            if deflate:  # the infected equations, divided by the number infected
                jacobian -= np.outer(slopes * self.infected, self.infected) / state[self.infected].sum()
            scale = (np.abs(state) + floor)[free] if deflate else 1.0
            matrix = np.concatenate([jacobian[rows], self.conserved])[:, free] * scale
            residual = np.concatenate([slopes[rows], self.conserved @ (state - self.start)])
            if not np.isfinite(matrix.sum() + residual.sum()):
                return None
            sizes = np.abs(matrix).max(axis=1)
            sizes[sizes == 0] = np.inf
            step = np.zeros(len(state))
            step[free] = -scale * np.linalg.lstsq(matrix / sizes[:, None], residual / sizes, rcond=1e-14)[0]
            limited = np.minimum(np.maximum(state + step, 0.1 * state), 20 * state + 1e-6 * self.size)
            state = np.where(positive, limited, state + step)
            if (np.abs(step) <= 1e-11 * np.abs(state) + 1e-16 * self.size).all():
                break
            if deflate and not 1e-3 * _PRESENT * self.size < state[self.infected].sum() < 1e30 * self.size:
                return None
        state[np.abs(state) < 1e-15 * max(np.abs(state).max(), self.size)] = 0.0
        kept = np.all(np.abs(self.conserved @ (state - self.start)) <= 1e-9 * self.size)
        return state if kept and not self.moving(state)[rows].any() else None

    def _flow(self, state: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Roughly where the ordinary equations lead, by ever longer implicit steps, which keep every conserved sum."""
        state, span, block = state.copy(), 0.0, np.ix_(free, free)
        for _ in range(300):
            slopes, jacobian = self.field(state)
            slopes, jacobian = slopes[free], jacobian[block]
            if not np.isfinite(jacobian.sum() + slopes.sum()) or not self.moving(state)[free & ~self.counters].any():
                break
            rates = np.linalg.eigvals(jacobian)
            fastest, growth = np.abs(rates).max() or 1.0, rates.real.max()
            span = min(3 * span or 0.1 / fastest, 1e12 / fastest, 0.5 / growth if growth > 0 else np.inf)
            step = np.linalg.solve(np.eye(len(slopes)) / span - jacobian, slopes)
            if (state[free] + step < -1e-9 * self.size)[(~self.signed & (state >= 0))[free]].any():
                span /= 12
            else:
                state[free] += step
        return state

    def _uninfected_start(self) -> np.ndarray:
        """The initial state without its infected, whom a closed population returns to the susceptible states."""
        state = np.where(self.infected, 0.0, self.start)
        if len(self.conserved):
            losing = self.field(state + 1e-9 * self.size * self.infected)[1][:, self.infected].sum(axis=1) < 0
            shares = np.sqrt(np.abs(state) / self.size + 1e-12) * losing * ~self.infected
            missing = self.conserved @ (self.start - state)
            state += shares * np.linalg.lstsq(self.conserved * shares, missing, rcond=1e-10)[0]
        return state

    def disease_free(self, seeds: Iterable[np.ndarray] = ()) -> np.ndarray | None:
        """The equilibrium without infection: where the initial state leads once its infected are taken out."""
        start = self._uninfected_start()
        for guess in (self._flow(start, ~self.infected), start, *seeds, 1e3 * start):
            found = self.settle(guess, healthy=True)
            if found is not None and (found[~self.signed] >= 0).all():
                return found
        return None

    def is_isolated(self, state: np.ndarray) -> bool:
        """Whether the equations and the conserved sums alone fix this disease-free state."""
        free = ~self.counters & ~self.infected
        matrix = np.concatenate([self.field(state)[1][~self.counters], self.conserved])[:, free]
        sizes = np.abs(matrix).max(axis=1, initial=0, keepdims=True)
        return not free.any() or not len(vanishing_sums(matrix / np.where(sizes > 0, sizes, 1)))

    def endemic(self, seeds: Iterable[np.ndarray] = (), starts: int = _STARTS, seed: int = 0) -> list[np.ndarray]:
        """The non-negative equilibria with infection that a seeded search finds, the most infected first."""
        healthy = self.settle(self.start, healthy=True) if starts else None
        size = max(self.size, 0.0 if healthy is None else float(np.abs(healthy[~self.signed]).sum()))
        guesses = size * 10 ** np.random.default_rng(seed).uniform(-4, 0, (starts, len(self.names)))
        if healthy is not None:  # the lower branch of a backward bifurcation lies near the disease-free state
            guesses[::2] = np.maximum(guesses[::2] * np.logspace(0, -6, len(guesses[::2]))[:, None], healthy)
        guesses = np.where(self.signed | self.counters, self.start, guesses)
        found: list[np.ndarray] = []
        for guess in (*seeds, *guesses):
            state = self.settle(np.where(self.signed, guess, np.maximum(guess, 1e-14 * size)), deflate=True)
            if state is not None and state[self.infected].sum() > _PRESENT * state[~self.signed].sum():
                self._keep_new(state, found)
        return sorted(found, key=lambda state: -state[self.infected].sum())

    def steady(self, seeds: Iterable[np.ndarray] = (), starts: int = _STARTS, seed: int = 0) -> list[np.ndarray]:
        """The equilibria of a model that names no infected states, beginning with the one that its start leads to."""
        random, shape = np.random.default_rng(seed), (starts, len(self.names))
        guesses = (
            self.size * 10 ** random.uniform(-3, 2, shape) * np.where(self.signed, random.choice([-1, 1], shape), 1)
        )
        found: list[np.ndarray] = []
        reached = [self._flow(self.start, ~self.infected), self.start] if starts else []
        for guess in (*reached, *seeds, *np.where(self.counters, self.start, guesses)):
            state = self.settle(guess)
            if state is not None and (state[~self.signed] >= 0).all():
                self._keep_new(state, found)
        return found

    def _keep_new(self, state: np.ndarray, found: list[np.ndarray]) -> None:
        """Add a state unless it is known, or lies on one line of equilibria with a known one."""
        rows = ~self.counters
        for old in found:
            same = (np.abs(state - old) <= 1e-6 * np.abs(old) + 1e-12 * self.size)[rows].all()
            if same or not any(self.moving(old + share * (state - old))[rows].any() for share in (0.3, 0.618)):
                return
        found.append(state)


def equilibrium(equations: Equations, kind: str) -> dict[str, float]:
    """The "disease-free" or the most infected "endemic" equilibrium, or a refusal that says why there is none."""
    plant = RestingPlant(equations)
    if kind == "endemic" and not plant.infected.any():
        raise InputError(
            "the model names no infected states. List them, or give the target as a table.", "model.infected"
        )
    state = plant.disease_free() if kind == "disease-free" else next(iter(plant.endemic()), None)
    if state is None:
        cause = " (usually because R0 is below 1)" if kind == "endemic" else ""
        raise SolverError(
            f"the model has no {kind} equilibrium at these values{cause}. Choose another target, or give it as a table."
        )
    return plant.table(state)
