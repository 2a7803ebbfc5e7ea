"""Faults of cumulative counts that would mislead a fit: falls and reporting jumps."""

import re
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ...errors import quoted
from .names import folded
from .report import some

Array = NDArray[np.float64]

_NAME = re.compile(r"(?!.*\b(new|daily|weekly)\b).*(cum|total|confirmed|cases|deaths|recovered|dose|vaccinated)")
_NEIGHBOURS = 7
_TIMES_USUAL = 3.0
_TIMES_NEAREST = 2.0
_DEVIATIONS = 10.0


def looks_cumulative(name: str, values: Array) -> bool:
    """Whether a column has the name of a count, and four in five of its changes are rises."""
    known = values[~np.isnan(values)]
    rises, falls = np.sum(known[1:] > known[:-1]), np.sum(known[1:] < known[:-1])
    return bool(_NAME.match(folded(name[:200])) and rises >= 4 * falls)


def faults(name: str, times: Array, values: Array, spell: Callable[[float], str]) -> list[str]:
    """A warning for the falls of a cumulative column, and one for its jumps, the largest first."""
    times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    with np.errstate(all="ignore"):
        steps = np.diff(values)
        found = {
            "falls": (np.flatnonzero(steps < 0), "A cumulative count falls only when it is corrected or stops"),
            "jumps": (_jumps(steps, np.diff(times)), "That is far above the reports around it, as a backlog would be"),
        }
    messages = []
    for verb, (indices, meaning) in found.items():
        if len(indices):
            largest = indices[np.argsort(-np.abs(steps[indices]), kind="stable")]
            events = [f"by {abs(steps[index]):,.10g} on {spell(times[index + 1])}" for index in largest]
            messages.append(f"{quoted(name)} {verb} {some(events)}. {meaning}. Check it, or set start or end.")
    return messages


def _jumps(steps: Array, durations: Array) -> NDArray[np.intp]:
    """Rises far above those around them. Days with no change are passed over, so weekly reports are not jumps."""
    rising = np.flatnonzero(steps > 0)
    if len(rising) < 4:
        return rising[:0]
    rates = steps[rising] / durations[rising]
    windows = sliding_window_view(np.pad(rates, _NEIGHBOURS, constant_values=np.nan), 2 * _NEIGHBOURS + 1)
    usual = np.nanmedian(np.delete(windows, _NEIGHBOURS, axis=1), axis=1)
    nearest = np.fmax(windows[:, _NEIGHBOURS - 1], windows[:, _NEIGHBOURS + 1])
    nearest[[0, -1]] *= 2  # with one neighbour, fast growth or decline looks like a jump
    jumping = (rates > _TIMES_USUAL * usual) & (rates > _TIMES_NEAREST * nearest)
    if np.all(steps == np.round(steps)):  # small counts scatter widely by chance
        expected = usual * durations[rising]
        jumping &= steps[rising] > expected + _DEVIATIONS * np.sqrt(expected + 4)
    return rising[jumping]
