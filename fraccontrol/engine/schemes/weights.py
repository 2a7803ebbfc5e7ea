"""Weights of the multistep schemes: the kernel integrated against the polynomial through the latest nodes."""

import math

import numpy as np
from numpy.polynomial import Polynomial
from numpy.polynomial.legendre import leggauss

# Lagrange's basis on the nodes 0, -1 and -2, in steps from the start of the step that is being integrated.
_BASES = {
    2: (Polynomial([1, 1]), Polynomial([0, -1])),
    3: (Polynomial([1, 1.5, 0.5]), Polynomial([0, -2, -1]), Polynomial([0, 0.5, 0.5])),
}
_NEAR = 64  # steps, past which the kernel is so flat over one that four Gauss points give every digit
_RULES = {points: leggauss(points) for points in (4, 14)}


def step_weights(nodes: int, order: float, count: int) -> np.ndarray:
    """Entry (i, d) weighs the node i places before a step in J^order of that step, d steps after its end, at step 1.

    The papers' closed forms are differences of large powers, which lose most digits by d = 100,000. These lose none.
    """
    bases, found = _BASES[nodes], np.empty((nodes, count))
    moments = np.array([math.factorial(power) / math.gamma(order + power + 1) for power in range(nodes)])
    found[:, 0] = [basis.coef @ moments for basis in bases]
    for start, stop, points in ((1, min(_NEAR, count), 14), (_NEAR, count, 4)):
        places, widths = (_RULES[points][0] + 1) / 2, _RULES[points][1] / (2 * math.gamma(order))
        kernel = (np.arange(start, stop) + 1 - places[:, None]) ** (order - 1)
        found[:, start:stop] = np.array([widths * basis(places) for basis in bases]) @ kernel
    return found


def node_weights(by_step: np.ndarray) -> np.ndarray:
    """Entry d weighs a node in the state d + 1 steps later, over all the steps that read it."""
    total = by_step[0].copy()
    for back in range(1, len(by_step)):
        total[back:] += by_step[back, :-back]
    return total
