"""Interval arithmetic on a CasADi graph, for bounds that hold over a whole box."""

import math
from collections.abc import Callable

import casadi as ca
import numpy as np

from ..model.symbolic import SX

Interval = tuple[float, float]
_ANY = -math.inf, math.inf


def _hull(*values: float) -> Interval:
    return _ANY if any(map(math.isnan, values)) else (min(values), max(values))


def _times(x: Interval, y: Interval) -> Interval:
    return _hull(*(u * v if u and v else 0.0 for u in x for v in y))


def _inverse(x: Interval) -> Interval:
    return _ANY if x[0] <= 0 <= x[1] else (1 / x[1], 1 / x[0])


def _size(x: Interval) -> Interval:
    return max(x[0], -x[1], 0.0), max(x[1], -x[0])


def _power(x: Interval, y: Interval) -> Interval:
    if y[0] == y[1] and float(y[0]).is_integer():
        base = _size(x) if y[0] % 2 == 0 else x
        raised = _hull(*np.power(base, abs(y[0])))
        return raised if y[0] >= 0 else _inverse(raised)
    return _hull(*np.power.outer(x, y).ravel())


def _sine(x: Interval) -> Interval:
    if not x[1] - x[0] < 2 * math.pi:
        return -1.0, 1.0
    turns = range(math.ceil(x[0] / math.pi - 0.5), math.floor(x[1] / math.pi - 0.5) + 1)
    return _hull(*np.sin(x), *((-1.0) ** turn for turn in turns))


def _truth(surely: bool, possibly: bool) -> Interval:
    return float(surely), float(possibly)


def _nonzero(x: Interval) -> Interval:
    return _truth(x[0] > 0 or x[1] < 0, x != (0, 0))


def _not(x: Interval) -> Interval:
    low, high = _nonzero(x)
    return 1 - high, 1 - low


def _rising(function: Callable) -> Callable[[Interval], Interval]:
    return lambda x: _hull(*function(x))


_TESTS: dict[int, Callable[..., Interval]] = {
    ca.OP_LT: lambda x, y: _truth(x[1] < y[0], x[0] < y[1]),
    ca.OP_LE: lambda x, y: _truth(x[1] <= y[0], x[0] <= y[1]),
    ca.OP_EQ: lambda x, y: _not((x[0] - y[1], x[1] - y[0])),
    ca.OP_NE: lambda x, y: _nonzero((x[0] - y[1], x[1] - y[0])),
    ca.OP_NOT: _not,
    ca.OP_SIGN: _rising(np.sign),
    ca.OP_FLOOR: _rising(np.floor),
}
_RULES: dict[int, Callable[..., Interval]] = _TESTS | {
    ca.OP_ADD: lambda x, y: _hull(x[0] + y[0], x[1] + y[1]),
    ca.OP_SUB: lambda x, y: _hull(x[0] - y[1], x[1] - y[0]),
    ca.OP_MUL: _times,
    ca.OP_DIV: lambda x, y: _times(x, _inverse(y)),
    ca.OP_NEG: lambda x: (-x[1], -x[0]),
    ca.OP_INV: _inverse,
    ca.OP_TWICE: lambda x: (2 * x[0], 2 * x[1]),
    ca.OP_SQ: lambda x: _power(x, (2.0, 2.0)),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_FABS: _size,
    ca.OP_FMIN: lambda x, y: (min(x[0], y[0]), min(x[1], y[1])),
    ca.OP_FMAX: lambda x, y: (max(x[0], y[0]), max(x[1], y[1])),
    ca.OP_SIN: _sine,
    ca.OP_COS: lambda x: _sine((x[0] + math.pi / 2, x[1] + math.pi / 2)),
    ca.OP_AND: lambda x, y: _times(_nonzero(x), _nonzero(y)),
    ca.OP_OR: lambda x, y: _not(_times(_not(x), _not(y))),
    ca.OP_IF_ELSE_ZERO: lambda x, y: _times(_nonzero(x), y),
    ca.OP_EXP: _rising(np.exp),
    ca.OP_LOG: _rising(np.log),
    ca.OP_SQRT: _rising(np.sqrt),
    ca.OP_TANH: _rising(np.tanh),
}


def enclose(expression: SX, variables: SX, box: np.ndarray, given: SX, ranges: np.ndarray) -> tuple[np.ndarray, bool]:
    """Bounds on the size of each entry, with `variables` in `box` and `given` in `ranges`, each a row of (low, high).

    The flag says whether a comparison of the `variables` can go either way, so that the expression may jump.
    """
    function = ca.Function("enclosed", [variables, given], [ca.densify(expression)])
    work: dict[int, tuple[Interval, bool]] = {}
    sizes, jumps = np.zeros(expression.numel()), False
    with np.errstate(all="ignore"):
        for step in range(function.n_instructions()):
            kind, reads, writes = (
                function.instruction_id(step),
                function.instruction_input(step),
                function.instruction_output(step),
            )
            if kind == ca.OP_CONST:
                work[writes[0]] = (function.instruction_constant(step),) * 2, False
            elif kind == ca.OP_INPUT:
                work[writes[0]] = tuple((box, ranges)[reads[0]][reads[1]].tolist()), reads[0] == 0
            elif kind == ca.OP_OUTPUT:
                sizes[writes[1]] = _size(work[reads[0]][0])[1]
            else:
                value = _RULES[kind](*(work[slot][0] for slot in reads)) if kind in _RULES else _ANY
                varies = any(work[slot][1] for slot in reads) and value[0] != value[1]
                jumps |= varies and kind in _TESTS
                work[writes[0]] = value, varies
    return sizes.reshape(expression.shape, order="F"), jumps
