"""Whether an explicit scheme is stable along its own run, by the boundary locus of the frozen linear equation."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .multistep import Multistep
from .weights import node_weights, step_weights

_TERMS, _ANGLES = 8192, 256
_MOST_SAMPLES = 200
_HARMLESS = 0.05  # of the limit on the real axis: below it, no decaying mode grows by more than the run's own error


@dataclass(frozen=True)
class Instability:
    """The first sampled time at which a run was out of range, and the longest stable step there: 0 if there is none."""

    time: float
    longest_step: float
    local_gain: float  # the spectral radius of a v dF/dx


@lru_cache(maxsize=64)
def _symbol(nodes: int, order: float) -> np.ndarray:
    """The weights' power series on the upper unit circle, ending at -1. Their second differences sum quickly."""
    second = np.diff(node_weights(step_weights(nodes, order, _TERMS)), 2, prepend=[0, 0])
    stride = _TERMS // (2 * _ANGLES)
    return np.fft.rfft(second)[stride::stride].conj() / (1 - _circle()) ** 2


def _circle() -> np.ndarray:
    return np.exp(1j * np.pi * np.arange(1, _ANGLES + 1) / _ANGLES)


def _reach(locus: np.ndarray, direction: complex) -> float:
    """How far a ray from 0 goes before it meets the locus or its mirror image."""
    turned = np.concatenate([locus, locus[-2::-1].conj()]) * np.conj(direction)
    start, end = turned[:-1], turned[1:]
    meets = (start.imag * end.imag <= 0) & (start.imag != end.imag)
    start, end = start[meets], end[meets]
    distances = (start + (end - start) * start.imag / (start.imag - end.imag)).real
    return float(distances[distances > 0].min(initial=np.inf))


class _Frozen:
    """The linear equation at one time. The test is exact when all states share one operator.

    Otherwise each row is scaled by its own operator's gain, which is exact for modes that alternate in sign.
    """

    def __init__(self, run: Multistep, time: float, jacobian: np.ndarray) -> None:
        system = run.system
        weight = system.fractal * max(time, run.step) ** (system.fractal - 1)
        self.local, self.memory = system.a * np.minimum(weight, system.floor_weight), system.b * weight
        self.orders, self.nodes, self.jacobian = system.q, run.nodes, jacobian
        self.alternating = np.array([_symbol(run.nodes, q)[-1].real for q in system.q])

    def local_gain(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.local[:, None] * self.jacobian)).max())

    def is_stable(self, step: float) -> bool:
        """Whether every mode that decays in the equation does so in the scheme."""
        memory = self.memory * step**self.orders
        gains = self.local + memory * self.alternating
        modes = np.linalg.eigvals(gains[:, None] * self.jacobian)
        modes = modes[np.abs(modes) > _HARMLESS]
        if not len(modes):
            return True
        order = self.orders[0]
        locus = gains[0] / (_circle() * (self.local[0] + memory[0] * _symbol(self.nodes, order)))
        # The equation's own mode has s^q = b w λ/(1 - a v λ).
        turn = np.angle(modes * (1 - self.local[0] / gains[0] * modes).conj())
        decays = np.abs(turn) > order * np.pi / 2 + 1e-3
        return all(abs(mode) <= _reach(locus, mode / abs(mode)) for mode in modes[decays])

    def longest_step(self, unstable: float) -> float:
        low, high = 1e-12 * unstable, unstable
        if self.local_gain() >= 1:
            return 0.0
        for _ in range(14):
            middle = (low * high) ** 0.5
            low, high = (middle, high) if self.is_stable(middle) else (low, middle)
        return low


def first_instability(run: Multistep, sizes: np.ndarray) -> Instability | None:
    """Where the run first leaves its range of stability, among up to 200 times. `sizes` are those of the states."""
    system = run.system
    samples = int(np.clip(2e7 / system.states**3, 4, _MOST_SAMPLES))
    last = max(run.reached - 1, 1)
    spaced = np.concatenate([[0], np.geomspace(1, last, samples // 4), np.linspace(0, last, samples - samples // 4)])
    nodes = np.unique(np.minimum(spaced.astype(int), max(run.reached - 1, 0)))
    for node, jacobian in zip(nodes, system.jacobians(run.frames[nodes], run.held[nodes], sizes), strict=True):
        frozen = _Frozen(run, run.step * node, np.clip(jacobian, -1e150, 1e150))
        if not frozen.is_stable(run.step):
            return Instability(run.step * node, frozen.longest_step(run.step), frozen.local_gain())
    return None
