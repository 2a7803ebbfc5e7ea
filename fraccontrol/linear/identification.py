"""A first-order-plus-delay model fitted to a step response."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, warn
from . import checks
from .response import solve_step, transient_time
from .stability import has_stable_roots, why_improper
from .transfer import TransferFunction, as_transfer, delay, is_system, s


@dataclass(frozen=True)
class FirstOrderFit:
    """gain exp(-delay s)/(time_constant s + 1). `error` is the root mean square misfit over the response's range."""

    gain: float
    time_constant: float
    delay: float
    error: float = 0.0

    def transfer_function(self) -> TransferFunction:
        """The fitted model."""
        return self.gain * delay(self.delay) / (self.time_constant * s + 1)

    def _repr_latex_(self) -> str:
        return rf"$${self.transfer_function()._typeset(latex=True)} \qquad \text{{misfit }} {100 * self.error:.2f}\%$$"


def fit_first_order(
    source: Any, outputs: Any = None, *, step: float | None = None, initial: float | None = None
) -> FirstOrderFit:
    """Fit a gain, a time constant and a delay by least squares.

    Give a stable system, a step response (TimeResponseData), or times and `outputs`. For data, the input moves by
    `step` (default: the response's own input, else 1) at the first time, and `initial` is the output before it
    (default: fitted). A system keeps its exact gain. A warning says when the model describes the response badly.
    """
    if outputs is None and is_system(source):
        if step is not None or initial is not None:
            raise InputError("step and initial describe measured data: leave them out for a system")
        return _of_system(as_transfer(source, "source"))
    if outputs is None:
        if not (hasattr(source, "time") and hasattr(source, "outputs")):
            raise InputError("give a system, a step response, or times and outputs", "source")
        if step is None and getattr(source, "inputs", None) is not None:
            moved = np.unique(np.asarray(source.inputs, float))
            if moved.size != 1:
                raise InputError("its input is not constant: give a step response, or the step's size", "source")
            step = moved[0]
        source, outputs = source.time, np.squeeze(source.outputs)
    times, outputs = checks.ascending(source, "times"), checks.vector(outputs, "outputs")
    if times.size != outputs.size or np.unique(times).size < 5:
        raise InputError(f"got {outputs.size} values for {times.size} times: give one per time, 5 or more", "outputs")
    step = 1.0 if step is None else checks.real(step, "step")
    if not step or not np.ptp(outputs):
        raise InputError("the input or the output never moves, so there is nothing to fit: make a larger step")
    start = None if initial is None else checks.real(initial, "initial") / step
    return _fitted(times - times[0], outputs / step, start, None)


def _of_system(system: TransferFunction) -> FirstOrderFit:
    gain = system.dcgain()
    if not 0 < abs(gain) < np.inf or why_improper(system) or not has_stable_roots(system, origin_allowed=True):
        raise InputError(
            "its step response does not settle at a new level, so no first-order model fits: "
            "use the rule 'ziegler-nichols-ultimate', flat_phase or tune",
            "system",
        )
    above, below = system._numerator.terms, system._denominator.terms
    if [(t.power, t.blocks) for t in above] == [(0, ())] and [t[1:] for t in below] == [(1, 0, ()), (0, 0, ())]:
        return FirstOrderFit(gain, below[0].coefficient / below[1].coefficient, above[0].delay)
    times = np.linspace(0, transient_time(system), 1001)
    return _fitted(times, solve_step(system, times, stable=True).values, 0.0, gain)


def _fitted(times: np.ndarray, outputs: np.ndarray, initial: float | None, gain: float | None) -> FirstOrderFit:
    from scipy.optimize import least_squares

    span, extent = times[-1], float(np.ptp(outputs))
    elapsed, target = times / span, (outputs - (outputs[0] if initial is None else initial)) / extent

    def solve(point: Any) -> tuple[float, np.ndarray]:
        """The best gain and the residuals for a log time constant and a delay: gain and offset enter linearly."""
        shape, data = -np.expm1(-np.maximum(elapsed - point[1], 0) / np.exp(point[0])), target
        if initial is None:
            shape, data = shape - shape.mean(), data - data.mean()
        best = shape @ data / (shape @ shape or 1.0) if gain is None else gain / extent
        return float(best), best * shape - data

    # The misfit has a corner wherever the delay passes a sample, so start from several places.
    seeds = [(lag, dead) for lag in np.linspace(-7, 2, 13) for dead in 0.95 * np.linspace(0, 1, 25) ** 2]
    seeds.sort(key=lambda seed: float(np.sum(solve(seed)[1] ** 2)))
    options = {"bounds": ([-14, 0], [7, 1]), "xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    starts = [(lag, max(dead, 1e-3)) for lag, dead in seeds[:4]]
    best = min((least_squares(lambda p: solve(p)[1], start, **options) for start in starts), key=lambda fit: fit.cost)
    size, residuals = solve(best.x)
    dead_time = float(best.x[1] * span) if best.x[1] > 1e-7 else 0.0
    fit = FirstOrderFit(
        size * extent, float(np.exp(best.x[0]) * span), dead_time, float(np.sqrt(np.mean(residuals**2)))
    )
    if fit.error > 0.05:
        warn(f"a first-order model misses this response by {fit.error:.0%} of its range: check any gains taken from it")
    elif gain is None and fit.delay + fit.time_constant > span:
        warn("the record ends within one time constant, so the gain is a guess: record for longer")
    return fit
