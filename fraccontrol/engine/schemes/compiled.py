"""The schemes' inner loops. Only compiling imports this, so a cached run needs no Numba."""

import math

import numba

from ..kernel.lanes import OPTIONS, Pointer, call, kernel, offset
from ..layout import CARRY, HISTORY, OP_A, OP_FLOOR, OP_FRACTAL, SAMPLE, SIGNALS, SLOPES
from .arguments import ADVANCE, EVALUATE, HUGE

_KINDS = {"int": numba.int64, "int*": numba.types.CPointer(numba.int64), "real*": numba.types.CPointer(numba.float64)}


@kernel
def _copy(source: Pointer, target: Pointer, count: int) -> None:
    for place in range(count):
        target[place] = source[place]


@kernel
def _look_back(out: Pointer, node: int, side: int, taps: int, lags: Pointer, record: Pointer, history: Pointer) -> None:
    """Delayed values at a node, from the left (side 0) or the right (1). `record` holds both sides of each node."""
    for tap in range(taps):
        then = node - lags[tap]
        before = math.floor(then)
        share, known = then - before, offset(record, 2 * taps * before + tap)
        if then < 0.0 or (then == 0.0 and side == 0):
            out[tap] = history[tap]
        elif share == 0.0:
            out[tap] = known[side * taps]
        else:
            out[tap] = (1.0 - share) * known[taps] + share * known[2 * taps]


def _evaluate(
    model: int,
    part: int,
    count: int,
    frames: Pointer,
    width: int,
    held: Pointer,
    held_count: int,
    constants: Pointer,
    out: Pointer,
    size: int,
) -> int:
    for row in range(count):
        _copy(offset(held, row * held_count), constants, held_count)
        call(model, part, offset(frames, row * width), constants, offset(out, row * size))
    return count


def _advance(
    model: int,
    first: int,
    last: int,
    block: int,
    states: int,
    width: int,
    held_count: int,
    feeds: int,
    carries: int,
    stride: int,
    operator_at: Pointer,
    tap_signal: Pointer,
    event_ends: Pointer,
    constants: Pointer,
    events: Pointer,
    lags: Pointer,
    weights: Pointer,
    frames: Pointer,
    held: Pointer,
    record: Pointer,
    opening: Pointer,
    sources: Pointer,
    sums: Pointer,
    probe: Pointer,
    history: Pointer,
    scratch: Pointer,
) -> int:
    """Visit nodes `first` to `last` - 1, and return the first at which a state is not finite, or else `last`.

    Each node adds its share to the `sums` of the later nodes in its block. The caller adds it to those beyond.
    """
    taps = width - 1 - states
    for node in range(first, last):
        frame = offset(frames, node * width)
        for state in range(states):
            frame[1 + state] = sums[state * stride + node]
            if not abs(frame[1 + state]) < HUGE:
                return node
        if taps:
            call(model, HISTORY, frame, constants, history)
            _look_back(offset(frame, 1 + states), node, 0, taps, lags, record, history)
            call(model, SIGNALS, frame, constants, scratch)
            for tap in range(taps):
                record[2 * node * taps + tap] = scratch[tap_signal[tap]]
        for event in range(event_ends[node - 1] if node else 0, event_ends[node]):
            _copy(offset(events, event * feeds), offset(constants, held_count), feeds)
            call(model, SAMPLE, frame, constants, scratch)
            _copy(scratch, constants, held_count)
        _copy(constants, offset(held, node * (held_count + feeds)), held_count + feeds)
        _copy(frame, probe, width)
        if taps:
            _look_back(offset(probe, 1 + states), node, 1, taps, lags, record, history)
            call(model, SIGNALS, probe, constants, scratch)
            for tap in range(taps):
                record[(2 * node + 1) * taps + tap] = scratch[tap_signal[tap]]
        call(model, SLOPES, probe, constants, scratch)
        if node == 0:
            _copy(scratch, opening, states)
        fractal = weight = 1.0
        for state in range(states):
            operator = offset(constants, operator_at[state])
            if operator[OP_FRACTAL] != fractal:
                fractal = operator[OP_FRACTAL]
                weight = fractal * frame[0] ** (fractal - 1.0)
            source = weight * (scratch[state] - opening[state]) if node else 0.0
            sources[state * stride + node] = source
            ahead, shares = offset(sums, state * stride + node + 1), offset(weights, state * block)
            ahead[0] += operator[OP_A] * min(weight, operator[OP_FLOOR]) * scratch[state]
            for distance in range(min(block - node % block, stride - 1 - node)):
                ahead[distance] += shares[distance] * source
        if carries:
            call(model, CARRY, probe, constants, scratch)
            _copy(scratch, constants, held_count)
    return last


def compile_entry(name: str) -> object:
    function, arguments = {"evaluate": (_evaluate, EVALUATE), "advance": (_advance, ADVANCE)}[name]
    assert tuple(arguments) == function.__code__.co_varnames[: len(arguments)]
    return numba.cfunc(numba.int64(*(_KINDS[kind] for kind in arguments.values())), **OPTIONS)(function)
