"""The operators, each as the numbers of one integral equation: x = x0 + a v F + b J^q[w F]."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca

from ..model.symbolic import SX, gamma_function


@dataclass(frozen=True, eq=False)
class Operator:
    """The weights of the local term (`a`) and of the integral (`b`) of order `q`, with the fractal dimension."""

    a: SX
    b: SX
    q: SX
    fractal: SX = 1.0


def _power(order: SX, _: SX | None) -> tuple[SX, SX, SX]:
    return 0.0, 1.0, order


def _exponential(order: SX, normalization: SX | None) -> tuple[SX, SX, SX]:
    scale = 1.0 if normalization is None else normalization
    return (1 - order) / scale, order / scale, 1.0


def _mittag_leffler(order: SX, normalization: SX | None) -> tuple[SX, SX, SX]:
    usual = ca.if_else(order == 1, 1, 1 - order + order / gamma_function(order))
    scale = usual if normalization is None else normalization
    return (1 - order) / scale, order / scale, order


# Kernel name to (a, b, q), given the order and the user's normalization.
KERNELS: dict[str, Callable[[SX, SX | None], tuple[SX, SX, SX]]] = {
    "power": _power,
    "exponential": _exponential,
    "mittag-leffler": _mittag_leffler,
}
ALIASES = {"caputo": "power", "caputo-fabrizio": "exponential", "atangana-baleanu": "mittag-leffler"}
ORDINARY = Operator(0.0, 1.0, 1.0)


def integral(order: SX) -> Operator:
    """The Riemann-Liouville integral of an order in (0, 1]."""
    return Operator(0.0, 1.0, order)
