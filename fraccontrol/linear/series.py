"""A function split by delay: F(s) = exp(scale) * sum_k values[k] exp(-s delays[k]), sampled at several s."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


def delay_key(delay: float) -> float:
    """Equal for delays that differ only by rounding, such as 0.1 + 0.2 and 0.3."""
    return delay and float(f"{delay:.11e}")


class Series(NamedTuple):
    """The real logarithm `scale`, one per point, keeps high degrees from overflowing."""

    delays: np.ndarray
    values: np.ndarray
    scale: np.ndarray

    def times(self, other: "Series") -> "Series":
        values = (self.values[:, None] * other.values).reshape(-1, self.scale.size)
        return merged(np.add.outer(self.delays, other.delays).ravel(), values, self.scale + other.scale)

    def trimmed(self) -> "Series":
        """Without the delays whose coefficient vanishes at every point."""
        keep = self.values.any(axis=1)
        return Series(self.delays[keep], self.values[keep], self.scale) if keep.any() else self


def merged(delays: np.ndarray, values: np.ndarray, scale: np.ndarray) -> Series:
    """The series with equal delays added up, in ascending order."""
    order = np.argsort(delays, kind="stable")
    delays = delays[order]
    starts = np.flatnonzero(np.concatenate(([True], np.diff(delays) > 1e-12 * np.abs(delays[1:]))))
    return Series(delays[starts], np.add.reduceat(values[order], starts, axis=0), scale)


def total(parts: Sequence[Series]) -> Series:
    """The sum of several series."""
    if len(parts) == 1:
        return parts[0]
    scale = np.max([part.scale for part in parts], axis=0)
    values = np.concatenate([part.values * np.exp(part.scale - scale) for part in parts])
    return merged(np.concatenate([part.delays for part in parts]), values, scale)


def scaled_exp(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(logs - scale) and the scale that brings each column's largest entry to 1."""
    scale = np.maximum(logs.real.max(axis=0), -1e300)
    return np.exp(logs - scale), scale
