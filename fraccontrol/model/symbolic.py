"""Expression trees to CasADi symbols."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Any, Protocol

import casadi as ca

from ..errors import InputError
from .syntax import FUNCTIONS, Node

SX = Any  # casadi.SX, which ships no usable type information

_OPERATORS: dict[str, Callable[[SX, SX], SX]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_STIRLING_SHIFT = 12


class Scope(Protocol):
    """What gives names their meaning."""

    def value(self, name: str) -> SX: ...

    def delayed(self, name: str, delay: Node) -> SX: ...

    def switches_at_zero_of(self, quantity: SX) -> None: ...


def gamma_function(x: SX) -> SX:
    """Γ(x) to about 1e-14, differentiable. CasADi has none."""
    positive = ca.if_else(x > 0, x, 1 - x)
    z = positive + _STIRLING_SHIFT
    tail = reduce(lambda total, term: term + total / (z * z), reversed(_STIRLING)) / z
    rising = reduce(operator.mul, (positive + k for k in range(_STIRLING_SHIFT)))
    value = ca.exp((z - 0.5) * ca.log(z) - z + tail) * math.sqrt(2 * math.pi) / rising
    at_pole = ca.floor(x) == x
    return ca.if_else(x > 0, value, ca.if_else(at_pole, math.nan, math.pi / (ca.sin(math.pi * x) * value)))


_SMOOTH = {name: getattr(ca, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")} | {
    "gammafn": gamma_function
}


def evaluate(node: Node, scope: Scope) -> SX:
    """The symbolic value of a tree."""
    if node.kind == "number":
        return ca.SX(node.value)
    if node.kind == "name":
        return scope.value(node.value)
    if node.kind == "call" and node.value not in FUNCTIONS:
        return scope.delayed(node.value, node)
    parts = [evaluate(part, scope) for part in node.parts]
    if node.kind == "negate":
        return -parts[0]
    if node.kind == "power":
        return parts[0] ** parts[1]
    if node.kind == "compare":
        for left, right in pairwise(parts):
            scope.switches_at_zero_of(left - right)
        tests = (_OPERATORS[sign](*pair) for sign, pair in zip(node.value, pairwise(parts), strict=True))
        return reduce(operator.mul, tests)
    if node.kind == "call":
        return _call(node.value, parts, scope)
    total = parts[0]
    for sign, part in zip(node.value, parts[1:], strict=True):
        total = _OPERATORS[sign](total, part)
    return total


def _call(name: str, parts: list[SX], scope: Scope) -> SX:
    if name in _SMOOTH:
        return _SMOOTH[name](parts[0])
    if name == "where":
        return ca.if_else(*parts)
    if name == "abs":
        scope.switches_at_zero_of(parts[0])
        return ca.fabs(parts[0])
    for left, right in pairwise(parts):
        scope.switches_at_zero_of(left - right)
    return reduce(ca.fmin if name == "min" else ca.fmax, parts)


def delay_of(call: Node) -> Node:
    """The d of `x(t - d)`."""
    time, zero, argument = Node("name", "t"), Node("number", 0.0), call.parts[0]
    signs, parts = (("+", *argument.value), argument.parts) if argument.kind == "sum" else (("+",), (argument,))
    pieces = list(zip(signs, parts, strict=True))
    if len(call.parts) > 1 or ("+", time) not in pieces:
        raise InputError(f"write a delay as {call.value}(t - d) with a constant d, or a product as {call.value}*(...).")
    pieces.remove(("+", time))
    return Node("sum", tuple("+" if sign == "-" else "-" for sign, _ in pieces), (zero, *(part for _, part in pieces)))


def column(values: Any) -> SX:
    """Stack symbols, or none, as one dense column."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *values))
