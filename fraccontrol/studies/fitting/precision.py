"""How well the data determine the estimates, from the residuals and their slopes at the optimum."""

import numpy as np

from .noise import Likelihood

CONFIDENCE = 0.95
_NEGLIGIBLE = 1e-6  # a direction this much weaker than the strongest is the error of the differences
_ENTANGLED = 0.99  # the correlation past which two numbers are reported together
_NEIGHBOURS = 11  # residuals that give the local size of the noise
_WIDE = 0.5  # of its range: an interval that leaves a number open


class Precision:
    """The covariance and the intervals of `point`, in the coordinates of the box.

    The covariance is a sandwich with each residual corrected for its leverage, so the noise need not be even. Degrees
    of freedom are Bell and McCaffrey's, for the local size of the noise. A prior as wide as the bounds keeps what the
    data leave open finite.
    """

    def __init__(self, likelihood: Likelihood, levels: np.ndarray, residuals: np.ndarray, slopes: np.ndarray) -> None:
        from scipy.special import stdtrit

        self.slopes, self._flat = _without_noise(slopes)
        left, strengths, right = np.linalg.svd(self.slopes, full_matrices=False)
        self.influence = (right.T * (strengths / (strengths**2 + 1))) @ left.T  # from residuals to estimates
        leverage = np.minimum(left**2 @ (strengths**2 / (strengths**2 + 1)), 1 - 1e-6)
        variances = residuals**2 / (1 - leverage)
        self.serial: list[float] = []  # the correlation of neighbouring residuals, or 0 where chance explains it
        self.spare: list[float] = []  # the points of each series that the estimates do not use up
        thinning = 1.0
        for noise, part, level in zip(likelihood.noises, likelihood.parts, levels, strict=True):
            exact = noise.at_floor(level)
            self.serial.append(0.0 if exact else _serial_correlation(residuals[part]))
            self.spare.append(noise.count - leverage[part].sum())
            factor = min((1 + self.serial[-1]) / (1 - self.serial[-1]), noise.count)
            variances[part] = 1.0 if exact else variances[part] * factor
            thinning = max(thinning, factor)
        self.inflation = thinning
        prior = (right.T / (strengths**2 + 1) ** 2) @ right
        self.covariance = (self.influence * variances) @ self.influence.T + prior
        self.deviations = np.sqrt(np.diag(self.covariance))
        self.correlation = self.covariance / np.outer(self.deviations, self.deviations)
        local = np.concatenate([_smoothed(variances[part]) for part in likelihood.parts])
        freedom = _freedom(self.influence * np.sqrt(local), left * (strengths > 1), leverage)
        self.reach = stdtrit(freedom, (1 + CONFIDENCE) / 2)
        self.typical_reach = float(np.median(self.reach)) if len(self.reach) else 0.0
        # Along a direction that changes nothing, the curve of equal fit may bend anywhere within the bounds.
        self.margins = np.where(np.diag(self._flat), 1.0, self.reach * self.deviations)

    def open(self) -> np.ndarray:
        """Which numbers the data hardly narrow down."""
        return self.margins > _WIDE

    def entangled(self) -> list[list[int]]:
        """Groups of numbers that can make up for each other."""
        from scipy.sparse.csgraph import connected_components

        linked = (np.abs(self.correlation) > _ENTANGLED) | self._flat
        count, labels = connected_components(linked, directed=False)
        return [group for label in range(count) if len(group := np.flatnonzero(labels == label).tolist()) > 1]


def _directions(slopes: np.ndarray) -> tuple[np.ndarray, ...]:
    """The singular value decomposition with columns of equal length, and their lengths."""
    lengths = np.linalg.norm(slopes, axis=0)
    return *np.linalg.svd(slopes / np.where(lengths > 0, lengths, 1), full_matrices=False), lengths


def _without_noise(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes without their negligible directions, and which pairs of numbers share one of those."""
    left, strengths, right, lengths = _directions(slopes)
    flat = strengths <= _NEGLIGIBLE
    return (left * np.where(flat, 0.0, strengths)) @ right * lengths, np.abs(right[flat].T @ right[flat]) > 1e-4


def _serial_correlation(residuals: np.ndarray) -> float:
    products = residuals[1:] * residuals[:-1]
    if products.sum() <= 2 * np.sqrt((products**2).sum()):  # a test that allows for uneven noise
        return 0.0
    return min(float(products.sum() / (residuals**2).sum()), 0.99)


def _smoothed(values: np.ndarray) -> np.ndarray:
    window = np.hanning(_NEIGHBOURS + 2)[1:-1]
    sums, counts = (np.convolve(each, window)[_NEIGHBOURS // 2 :][: len(values)] for each in (values, 0 * values + 1))
    return sums / counts


def _freedom(influence: np.ndarray, basis: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """Satterthwaite's degrees of freedom for each estimated variance, without forming the hat matrix."""
    found = []
    for row in influence:
        shares = row**2 / (1 - leverage)
        shares /= shares.max() or 1.0
        inner = (basis.T * shares) @ basis
        own = (basis**2).sum(axis=1)
        square = (shares**2 * (1 - 2 * own)).sum() + (inner**2).sum()
        found.append((shares * (1 - own)).sum() ** 2 / square if square > 0 else 1.0)
    return np.clip(found, 1.0, None)


def totals_are_likelier(residuals: np.ndarray, slopes: np.ndarray, lengths: np.ndarray) -> bool:
    """Whether a cumulative column's errors lie on its totals, and do not add up from those of its increments.

    The two are compared by the restricted likelihood of the model linearised at the fit to the increments.
    """
    left, strengths, *_ = _directions(slopes)
    columns = np.column_stack([left[:, strengths > _NEGLIGIBLE], residuals])
    count, spare = len(residuals), len(residuals) - columns.shape[1] + 1
    if spare < 5:
        return False
    totals = np.vstack([np.zeros(columns.shape[1]), np.cumsum(columns * np.sqrt(lengths)[:, None], axis=0)])

    def deviance(table: np.ndarray, log_determinant: float) -> float:
        pivots = np.log(np.maximum(np.diag(np.linalg.qr(table, mode="r")) ** 2, 1e-300))
        return spare * pivots[-1] + pivots[:-1].sum() + log_determinant

    # Uneven noise leaves fewer points that count, so the evidence is discounted by its kurtosis.
    discount = max(1.0, count * (residuals**4).sum() / (3 * (residuals**2).sum() ** 2))
    advantage = deviance(columns, np.log(lengths).sum()) - deviance(totals - totals.mean(axis=0), np.log(count + 1))
    return bool(advantage > 10 * discount)
