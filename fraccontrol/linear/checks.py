"""Checks of the numbers and arrays that users pass to the linear tools."""

import math
import numbers
from typing import Any

import numpy as np

from ..errors import InputError, quoted


def real(value: Any, key: str, above: float = -math.inf, least: float = -math.inf, below: float = math.inf) -> float:
    """A finite real number, greater than `above`, at least `least` and less than `below`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    number = float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan
    if above < number < below and number >= least:
        return number
    limits = (("above", above), ("at least", least), ("below", below))
    wanted = " and".join(f" {word} {limit:g}" for word, limit in limits if math.isfinite(limit))
    raise InputError(f"got {quoted(value)}: give a finite real number{wanted}", key)


def whole(value: Any, key: str, least: int, most: int) -> int:
    """An integer within closed limits."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    raise InputError(f"got {quoted(value)}: give a whole number from {least} to {most}", key)


def vector(values: Any, key: str) -> np.ndarray:
    """A non-empty one-dimensional array of finite real numbers."""
    try:
        array = np.atleast_1d(np.asarray(values))
    except ValueError:
        array = np.empty(0)
    if array.dtype.kind not in "iufb" or array.ndim != 1 or not array.size or not np.isfinite(array).all():
        raise InputError(f"got {quoted(values)}: give a flat list of finite real numbers", key)
    return array.astype(float)


def ascending(values: Any, key: str) -> np.ndarray:
    """A vector that never decreases."""
    array = vector(values, key)
    if (falls := np.flatnonzero(np.diff(array) < 0)).size:
        raise InputError(f"{array[falls[0] + 1]:g} follows {array[falls[0]]:g}: sort the values", key)
    return array


def interval(values: Any, key: str) -> tuple[float, float]:
    """A pair with 0 < low < high."""
    pair = vector(values, key)
    if pair.size != 2 or not 0 < pair[0] < pair[1]:
        raise InputError(f"got {quoted(values)}: give (low, high) with 0 < low < high", key)
    return float(pair[0]), float(pair[1])
