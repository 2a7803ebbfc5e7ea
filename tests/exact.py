"""Exact solutions of random linear plants, by Laplace inversion. They share no code with the engine."""

import math
from dataclasses import dataclass

import numpy as np

import fraccontrol as fc

KERNELS = ("power", "exponential", "mittag-leffler")
MODEL = fc.Model(
    equations={
        "x": "a11*x + a12*y + d11*x(t - tau) + d12*y(t - tau) + c1",
        "y": "a21*x + a22*y + d21*x(t - tau) + d22*y(t - tau) + c2",
    },
    parameters=dict.fromkeys(["a11", "a12", "a21", "a22", "d11", "d12", "d21", "d22", "c1", "c2", "tau"], 0.0),
    initial={"x": 0.0, "y": 0.0},
    compartments=[],
)


def weights(kernel, order):
    """(a, b, q) of x = x0 + a F + b J^q F."""
    scale = 1 - order + order / math.gamma(order)
    return {
        "power": (0, 1, order),
        "exponential": (1 - order, order, 1),
        "mittag-leffler": ((1 - order) / scale, order / scale, order),
    }[kernel]


def invert(transform, t, reach):
    """The inverse Laplace transform on two rays that pass to the right of every singularity within `reach`."""
    shift, top = 2 / t, reach + 4 / t
    nodes, widths = np.polynomial.legendre.leggauss(24)
    slant = np.exp(0.8j * np.pi)
    upright = shift + 1j * np.linspace(0, top, 2 + int(top * t / 2))
    corners = np.concatenate([upright, upright[-1] + slant * np.linspace(0, 60 / t, 31)[1:]])
    half = np.diff(corners)[:, None] / 2
    s = (corners[:-1, None] + half * (nodes + 1)).ravel()
    return ((half * widths).ravel() * np.exp(s * t) @ transform(s)).imag / np.pi


@dataclass
class LinearPlant:
    """D x = A x + B x(t - delay) + c, with a constant history."""

    kernel: str
    orders: np.ndarray
    A: np.ndarray
    B: np.ndarray
    c: np.ndarray
    start: np.ndarray
    delay: float
    times: np.ndarray

    @classmethod
    def random(cls, seed):
        rng = np.random.default_rng(seed)
        orders = np.where(rng.random(2) < 0.15, 1.0, rng.uniform(0.25, 1, 2))
        orders[1] = orders[rng.integers(2)]
        decay, turn = 10 ** rng.uniform(-1, 1, 2), rng.uniform(-1, 1) * 10 ** rng.uniform(-1, 0.5)
        A = np.array([[-decay[0], turn], [-turn, -decay[1]]])
        B = rng.uniform(-1, 1, (2, 2)) * rng.choice([0, 0.3, 1])
        horizon = 10 ** rng.uniform(0, 1.3)
        delay = horizon * rng.uniform(0.08, 0.7) if rng.random() < 0.85 else horizon / 8
        times = np.append(np.sort(rng.uniform(0.002, 1, 6)), 1) * horizon
        return cls(KERNELS[seed % 3], orders, A, B, rng.normal(size=2), rng.normal(size=2), delay, times)

    def scenario(self, rtol):
        values = {f"{k}{i + 1}{j + 1}": M[i, j] for k, M in (("a", self.A), ("d", self.B)) for i, j in np.ndindex(2, 2)}
        values |= {"c1": self.c[0], "c2": self.c[1], "tau": self.delay}
        model = MODEL.replace(parameters=values, initial=dict(zip("xy", self.start, strict=True)))
        plant = fc.Plant(model, kernel=self.kernel, order=dict(zip("xy", self.orders, strict=True)))
        return fc.Scenario(plant=plant, simulation={"times": self.times, "rtol": rtol})

    def solution(self):
        """By (state, time). The change from the start is a sum of echoes, one for each multiple of the delay."""
        a, b, q = np.array([weights(self.kernel, order) for order in self.orders]).T
        push = (self.A + self.B) @ self.start + self.c

        def echo(s, count):
            gain = (a + b * s[:, None] ** -q)[:, :, None] * np.eye(2)
            response = np.linalg.solve(np.eye(2) - gain @ self.A, gain)
            return (np.linalg.matrix_power(response @ self.B, count) @ response @ push) / s[:, None]

        # A has a negative definite symmetric part, so poles lie to the left, and off the real axis only this far out.
        reach = min(3 * np.abs(self.A).max() ** (1 / max(q.min(), 0.5)) + 3, 400)
        found = np.tile(self.start, (len(self.times), 1))
        for row, t in zip(found, self.times, strict=True):
            for count in range(math.ceil(t / self.delay - 1e-9) if self.B.any() else 1):
                row += invert(lambda s, count=count: echo(s, count), t - count * self.delay, reach)
        return found.T

    def true_error(self, result):
        """The error as rtol defines it: relative to the largest size of each state."""
        exact = self.solution()
        sizes = np.maximum(np.abs(exact).max(axis=1), np.abs(self.start))
        sizes = np.maximum(sizes, [result.metrics["peak"][name] for name in "xy"])
        return float(np.max(np.abs([result["x"], result["y"]] - exact) / sizes[:, None]))
