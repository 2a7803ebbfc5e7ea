"""Equilibria at nominal inputs. They depend on neither the operator nor any delay."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from ..errors import InputError, SolverError
from ..model.symbolic import column
from .equations import Equations

_STARTS = 40
Field = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class RestingPlant:
    """The model's own states, with nothing delayed and everything that varies in time frozen at `time`."""

    def __init__(self, equations: Equations, time: float = 0.0) -> None:
        model = equations.plant.model
        self.names = model.states
        states = column(equations.states[name] for name in self.names)
        slopes = equations.numbers.bind(equations.at_rest(column(equations.slopes[name] for name in self.names), time))
        self._function = ca.Function("rest", [states], [slopes, ca.densify(ca.jacobian(slopes, states))])
        self.start = equations.numbers.value(column(equations.initial[name] for name in self.names))
        self.size = float(np.abs(self.start).sum()) or 1.0
        self.infected = np.isin(self.names, model.infected)
        self.conserved = self._conserved_sums()

    def field(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and their Jacobian."""
        slopes, jacobian = self._function(state)
        return slopes.full().ravel(), jacobian.full()

    def _conserved_sums(self) -> np.ndarray:
        """Rows c with c.f = 0 everywhere, such as a closed population. The initial state fixes each c.x."""
        points = np.random.default_rng(0).uniform(0.1, 1, (2 * len(self.names) + 4, len(self.names))) * self.size
        samples = np.nan_to_num([self.field(point)[0] for point in points], posinf=0, neginf=0)
        scale = np.linalg.norm(samples, axis=0)
        scale[scale == 0] = 1
        _, strengths, rows = np.linalg.svd(samples / scale, full_matrices=False)
        sums = rows[strengths < 1e-12] / scale
        return sums / np.linalg.norm(sums, axis=1, keepdims=True)

    def is_equilibrium(self, state: np.ndarray) -> bool:
        slopes, jacobian = self.field(state)
        flows = np.abs(np.nan_to_num(jacobian, posinf=0, neginf=0)) @ np.abs(state)
        return bool(np.all(np.abs(slopes) <= 1e-9 * flows + 1e-15 * flows.max()))

    def settle(self, state: np.ndarray, free: np.ndarray, deflate: bool = False) -> np.ndarray | None:
        """Newton's method on the `free` states. `deflate` keeps states positive and steers clear of no infection."""
        state = state.astype(float)
        for _ in range(80):
            slopes, jacobian = self.field(state)
            if deflate:  # the infected equations, divided by the number infected
                jacobian = jacobian - np.outer(slopes * self.infected, self.infected) / state[self.infected].sum()
            scale = (np.abs(state) + 1e-12 * self.size)[free] if deflate else np.ones(free.sum())
            matrix = np.vstack([jacobian[free], self.conserved])[:, free] * scale
            residual = np.concatenate([slopes[free], self.conserved @ (state - self.start)])
            if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
                return None
            rows = np.abs(matrix).max(axis=1, initial=0)
            rows[rows == 0] = 1
            step = -scale * np.linalg.lstsq(matrix / rows[:, None], residual / rows, rcond=1e-14)[0]
            state[free] = (
                np.clip(state[free] + step, 0.1 * state[free], 20 * state[free] + 1e-6 * self.size)
                if deflate
                else state[free] + step
            )
            if np.all(np.abs(step) <= 1e-12 * np.abs(state[free]) + 1e-16 * self.size):
                break
        state[np.abs(state) < 1e-15 * np.abs(state).max()] = 0.0
        kept = np.all(np.abs(self.conserved @ (state - self.start)) <= 1e-9 * self.size)
        return state if kept and self.is_equilibrium(state) else None

    def disease_free(self) -> np.ndarray | None:
        """The equilibrium with the infected states at 0, nearest the initial state if there are many."""
        for factor in (1.0, 1e3):
            found = self.settle(np.where(self.infected, 0.0, self.start * factor), ~self.infected)
            if found is not None:
                return found
        return None

    def endemic(self) -> list[np.ndarray]:
        """The non-negative equilibria with infection that a seeded search finds, the most infected first."""
        healthy = self.disease_free()
        size = max(self.size, 0.0 if healthy is None else float(np.abs(healthy).sum()))
        starts = size * 10 ** np.random.default_rng(0).uniform(-4, 0, (_STARTS, len(self.names)))
        if healthy is not None:
            starts[::2] = np.maximum(starts[::2] * np.logspace(0, -4, _STARTS // 2)[:, None], healthy)
        found: list[np.ndarray] = []
        for start in starts:
            state = self.settle(start, np.ones(len(start), bool), deflate=True)
            present = state is not None and state[self.infected].sum() > 1e-11 * np.abs(state).sum()
            if state is not None and present and not any(np.allclose(state, old, 1e-6, 1e-12 * size) for old in found):
                found.append(state)
        return sorted(found, key=lambda state: -state[self.infected].sum())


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
    return dict(zip(plant.names, state.tolist(), strict=True))
