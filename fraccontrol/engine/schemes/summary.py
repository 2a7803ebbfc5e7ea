"""A scheme's run as the summary that the engine writes, so that metrics and warnings are read the same way."""

from collections.abc import Sequence

import numpy as np

from .. import layout
from .system import Solution, System

_POINTS = np.array([0, 0.5 - 12**-0.5, 0.5 + 12**-0.5])  # a panel's left edge and its two Gauss points
_NUMBERS_AT_ONCE = 300_000


def _piece(system: System) -> int:
    return max(
        16, _NUMBERS_AT_ONCE // (system.width + len(system.program.index) + system.program.source.operations // 8)
    )


def signals_at(system: System, solution: Solution, times: np.ndarray, kept: Sequence[int]) -> np.ndarray:
    """The signals at places `kept`, by (signal, time)."""
    found, piece = np.empty((len(kept), len(times))), _piece(system)
    for start in range(0, len(times), piece):
        part = slice(start, start + piece)
        found[:, part] = system.evaluate(layout.SIGNALS, *solution.at(times[part])).T[list(kept)]
    return found


def _watch(times: np.ndarray, above: np.ndarray, out: np.ndarray) -> None:
    """Add to a watch the positive part of the broken line through `above`."""
    live = np.flatnonzero((above[:-1] > 0) | (above[1:] > 0))
    if not len(live):
        return
    start, end, left, right = times[live], times[live + 1], above[live], above[live + 1]
    root = start + (end - start) * left / np.where(left != right, left - right, 1)
    start, end = np.where(left > 0, start, root), np.where(right > 0, end, root)
    left, right, span = np.maximum(left, 0), np.maximum(right, 0), end - start
    out[layout.AREA] += span @ (left + right) / 2
    out[layout.MOMENT] += span @ (left * (2 * start + end) + right * (start + 2 * end)) / 6
    out[layout.DURATION] += span.sum()
    out[layout.LAST] = end[-1]


def summarise(system: System, solution: Solution) -> np.ndarray:
    """Totals, extremes and watches over the whole run."""
    program, edges, piece = system.program, solution.edges, _piece(system)
    count, summary = len(program.index), np.zeros(program.sizes["summary_size"])
    head, statistics, watches = np.split(summary, [layout.HEADER, layout.HEADER + layout.STATISTICS * count])
    statistics, watches = statistics.reshape(-1, count), watches.reshape(-1, layout.WATCH_SIZE)
    statistics[[layout.LOW, layout.FINAL]] = signals_at(system, solution, edges[[0, -1]], range(count)).T
    statistics[layout.PEAK] = statistics[layout.LOW]
    watched = list(zip(program.arrays["watch_signal"], program.arrays["watch_sign"], system.levels, strict=True))
    for start in range(0, len(edges) - 1, piece):
        these = edges[start : start + piece + 1]
        spans = np.diff(these)
        times = np.append(these[:-1, None] + spans[:, None] * _POINTS, these[-1])
        values = signals_at(system, solution, times, range(count))
        statistics[layout.TOTAL] += (values[:, 1::3] + values[:, 2::3]) @ spans / 2
        statistics[layout.PEAK] = np.maximum(statistics[layout.PEAK], values.max(axis=1))
        statistics[layout.LOW] = np.minimum(statistics[layout.LOW], values.min(axis=1))
        for out, (signal, sign, level) in zip(watches, watched, strict=True):
            _watch(times, sign * values[signal] - level, out)
    head[layout.STEPS] = len(edges) - 1
    head[layout.TERMINAL_COST] = system.evaluate(layout.TERMINAL, *solution.at(edges[-1:]))[0, 0]
    return summary
