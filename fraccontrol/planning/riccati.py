"""The design of an LQR: its weights, its finite model and its gain."""

import math
from collections.abc import Mapping

import casadi as ca
import numpy as np

from ..engine.loop import Loop
from ..errors import InputError, SolverError
from ..model.symbolic import SX, column
from ..plant.equilibria import equilibrium
from ..plant.task import Task
from ..policies.base import Design
from .finite import FiniteModel, Linearisation
from .lqr import LQR
from .regulator import Regulator

_LARGEST = 1500  # states of the finite model
_POOR_FIT = 0.05


def _operating_point(settings: LQR, loop: Loop) -> dict[str, float]:
    states = loop.plant.states
    point = dict(zip(states, loop.numbers.value(column(loop.initial[name] for name in states)), strict=True))
    if isinstance(settings.at, dict):
        return point | settings.at
    return point if settings.at == "initial" else point | equilibrium(loop, settings.at)


def design_regulator(settings: LQR, task: Task) -> Design:
    loop, inputs, end = Loop(task), settings._moved(task), task.simulation.end
    loop.check()
    point = _operating_point(settings, loop)
    linear = Linearisation(loop, point)
    cost = _cost(settings, linear, point, inputs)
    states = _needed(linear, [cost, *map(loop.signal, settings.integral)])
    symbols = [loop.signal(name) for name in (*states, *inputs)]
    slopes = linear.derivative(linear.undelayed(column(loop.slopes[name] for name in states)), symbols)
    weights = linear.derivative(ca.gradient(cost, column(symbols)), symbols) / 2
    errors = linear.derivative(linear.undelayed(column(map(loop.signal, settings.integral))), symbols)
    if not all(np.isfinite(each).all() for each in (slopes, weights, errors)):
        raise InputError("the model has no derivatives at this point. Choose another.", "at")
    if not slopes[:, len(states) :].any():
        reason = "at this point no input acts on a state that has weight, as when nobody is infected."
        raise InputError(f'{reason} Linearise at "endemic", "initial" or a table of states.', "at")
    sizes = np.array([_size(linear, point, name) for name in (*states, *inputs)])
    band = 1 / end, _top_frequency(slopes, weights, len(states), loop)
    finite = FiniteModel(linear, states, inputs, settings.lag, band, settings.modes, settings.pade)
    gain, poles, discount = _gain(settings, finite, weights, errors, sizes, end)
    at_target = Linearisation(loop, point | {name: x for name, x in settings.setpoint.items() if name in point})
    targets = {name: at_target.value(loop.signal(name)).item() for name in (*states, *settings.integral)}
    unwinding = max(2 * settings.period, 1 / np.median(np.abs(poles)))
    weighted = [name for name in settings.setpoint if name in settings.weights]
    regulator = Regulator(
        inputs=inputs,
        states=tuple(states),
        integrals=tuple(settings.integral),
        targets=targets | settings.setpoint,
        tracked=tuple(dict.fromkeys([*(weighted or settings.setpoint), *settings.integral])),
        filters=tuple(finite.filters),
        gain=gain,
        unwinding=-np.linalg.pinv(gain[:, len(finite.a) :]) / unwinding,
        **{key: getattr(settings, key) for key in ("period", "lag", "noise", "seed")},
    )
    labels = {name: place for place, name in enumerate(states)}
    labels |= {f"{name}.integral": len(finite.a) + place for place, name in enumerate(settings.integral)}
    gains = {
        name: {label: float(row[place]) for label, place in labels.items()}
        for name, row in zip(inputs, gain, strict=True)
    }
    model = {"states": gain.shape[1], "band": list(band), "memory_error": finite.error, "discount": discount}
    details = {"gains": gains, "slowest_pole": float(poles.real.max()), "approximation": model}
    warnings = [f"The finite model's memory is up to {finite.error:.0%} off. Raise modes."]
    return Design(regulator, details, warnings * (finite.error > _POOR_FIT))


def _cost(settings: LQR, linear: Linearisation, point: Mapping[str, float], inputs: tuple[str, ...]) -> SX:
    """An expression whose curvature at the point gives the weights."""
    loop = linear.loop
    if not settings.weights:
        running = linear.undelayed(loop.running)
        symbols = [loop.signal(name) for name in (*point, *inputs)]
        curvature = np.nan_to_num(linear.derivative(ca.gradient(running, column(symbols)), symbols))
        sizes = np.sqrt(np.abs(np.diag(curvature)))
        if sizes[: len(point)].any() and sizes[len(point) :].all():
            sizes[sizes == 0] = 1e-100
            unit = curvature / np.outer(sizes, sizes)
            on_inputs = np.linalg.eigvalsh(unit[len(point) :, len(point) :])
            if np.linalg.eigvalsh(unit).min() > -1e-9 and on_inputs.min() > 1e-9:
                return running
    # Bryson's rule fills in what is not given.
    given = [name for name in settings.weights if name not in inputs]
    usual = [*inputs, *(() if given else settings.setpoint or loop.plant.model.infected or point)]
    cost = ca.SX(0)
    for name, weight in ({name: _size(linear, point, name) ** -2 for name in usual} | settings.weights).items():
        signal = linear.undelayed(loop.signal(name))
        cost += weight * (signal - linear.value(signal).item()) ** 2
    return cost


def _top_frequency(slopes: np.ndarray, weights: np.ndarray, count: int, loop: Loop) -> float:
    """Some way above the fastest rate of the closed loop, judged from the same design without memory or delay."""
    a, b = slopes[:, :count], slopes[:, count:]
    steer = b @ np.linalg.solve(weights[count:, count:], b.T)
    rate = np.abs(np.linalg.eigvals(np.block([[a, -steer], [-weights[:count, :count], -a.T]]))).max()
    order, end = loop.numbers.value(column(loop.orders.values())).min(), loop.task.simulation.end
    return float(np.clip(10 * max(rate, min(rate, 1e6) ** (1 / max(order, 0.2))), 100 / end, 1e6 / end))


def _gain(
    settings: LQR, finite: FiniteModel, weights: np.ndarray, errors: np.ndarray, sizes: np.ndarray, end: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The gain on the finite model's states and the integrals, the closed loop's poles, and the discount rate."""
    count, inner, moved = len(finite.states), len(finite.a), len(finite.inputs)
    size = inner + len(errors)
    if size > _LARGEST:
        raise InputError(f"the finite model has {size:,} states, past the limit of {_LARGEST:,}. Use fewer.", "modes")
    # Both matrices act on (states, filters, integrals, inputs).
    own, integrals = np.r_[:count, size : size + moved], np.arange(inner, size)
    motion, cost = np.zeros((2, size + moved, size + moved))
    motion[:inner, :inner], motion[:inner, size:], motion[np.ix_(integrals, own)] = finite.a, finite.b, errors
    cost[np.ix_(own, own)], cost[integrals, integrals] = weights, list(settings.integral.values())
    named = dict(zip((*finite.states, *finite.inputs), sizes, strict=True))
    filters = [named[each.source] for each in finite.filters for _ in each.b]
    scale = np.concatenate([sizes[:count], filters, np.maximum(np.abs(errors) @ sizes, 1e-100), sizes[count:]])
    motion, cost = motion * scale / scale[:, None], cost * np.outer(scale, scale)
    cost /= cost[size:, size:].max()
    # A conserved total, such as a closed population, is a pole at 0 that no input moves. A discount lets it be.
    for discount in (0.0, 0.01 / end):
        found = _riccati(motion - discount * np.eye(len(motion)), cost, size, settings.period)
        if found is not None and found[1].real.max() < -1e-6 / end:
            return found[0] * scale[size:, None] / scale[:size], found[1] + discount, discount
    raise SolverError(
        "no gain stabilises the linearised plant: something that grows there is beyond the inputs' reach. Move "
        "more inputs, shorten the period or the lag, or linearise `at` another point."
    )


def _riccati(motion: np.ndarray, cost: np.ndarray, size: int, period: float) -> tuple[np.ndarray, np.ndarray] | None:
    """python-control's gain, and the poles in continuous time."""
    import control

    try:
        with np.errstate(all="ignore"):
            if period:
                motion, cost = _sampled(motion, cost, period)
            cost = (cost + cost.T) / 2
            matrices = motion[:size, :size], motion[:size, size:], cost[:size, :size], cost[size:, size:]
            gain, _, poles = (control.dlqr if period else control.lqr)(*matrices, cost[:size, size:], method="scipy")
    except (ValueError, np.linalg.LinAlgError):
        return None
    return gain, np.log(poles.astype(complex) + 1e-30) / period if period else poles


def _sampled(motion: np.ndarray, cost: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """The exact motion and cost over one period with the inputs held: Van Loan's formula on a short span, doubled."""
    from scipy.linalg import expm

    size, doublings = len(motion), max(0, math.ceil(math.log2(np.abs(motion).sum(axis=1).max() * period)))
    both = expm(np.block([[-motion.T, cost], [np.zeros_like(motion), motion]]) * (period / 2**doublings))
    moved = both[size:, size:]
    total = moved.T @ both[:size, size:]
    for _ in range(doublings):
        total, moved = total + moved.T @ total @ moved, moved @ moved
    return moved, total


def _needed(linear: Linearisation, expressions: list[SX]) -> list[str]:
    """The states that these expressions read, directly or through the plant."""
    loop, needed = linear.loop, set()
    names = loop.plant.states
    symbols = column(loop.states[name] for name in names)
    while expressions:
        reads = ca.which_depends(linear.undelayed(column(expressions)), symbols, 1, False)
        new = [name for name, read in zip(names, reads, strict=True) if read and name not in needed]
        needed.update(new)
        expressions = [loop.slopes[name] for name in new]
    if not needed:
        raise InputError("no state has any weight. Give one to a state or an output.", "weights")
    return [name for name in names if name in needed]


def _size(linear: Linearisation, point: Mapping[str, float], name: str) -> float:
    """A signal's typical size: an input's range, or else the larger of its values at the point and at the start."""
    loop = linear.loop
    if name in loop.inputs:
        low, high = loop.numbers.value(column(loop.input_range(name)))
        if 0 < high - low < math.inf:
            return float(high - low)
    values = [linear.value(loop.signal(name)).item(), loop.numbers.value(loop.at_start(loop.signal(name)))[0]]
    return float(np.abs(values).max() or (name in point and 1e-3 * max(map(abs, point.values()))) or 1.0)
