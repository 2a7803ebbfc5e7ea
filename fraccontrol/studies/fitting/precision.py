"""How well the data determine the estimates, from the residuals and their slopes at the optimum."""

import numpy as np

from .noise import Likelihood

CONFIDENCE = 0.95
_NEGLIGIBLE = 1e-6  # a direction this much weaker than the strongest is the error of the differences
_ENTANGLED = 0.99  # the correlation past which two numbers are reported together
_WIDE = 0.5  # of its range: an interval that leaves a number open


class Precision:
    """The covariance and the intervals of `point`, in the coordinates of the box.

    The covariance is a sandwich with each residual corrected for its leverage, so the noise need not be even. Degrees
    of freedom are Bell and McCaffrey's. A prior as wide as the bounds keeps what the data leave open finite.
    """

    def __init__(self, likelihood: Likelihood, levels: np.ndarray, residuals: np.ndarray, slopes: np.ndarray) -> None:
        from scipy.special import stdtrit

        self.slopes = slopes = _without_noise(slopes)
        left, strengths, right = np.linalg.svd(slopes, full_matrices=False)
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
        self.reach = stdtrit(_freedom(self.influence, left * (strengths > 1), leverage), (1 + CONFIDENCE) / 2)
        self.margins = self.reach * self.deviations

    def open(self) -> np.ndarray:
        """Which numbers the data hardly narrow down."""
        return self.margins > _WIDE

    def entangled(self) -> list[list[int]]:
        """Groups of numbers that can make up for each other."""
        from scipy.sparse.csgraph import connected_components

        lengths = np.linalg.norm(self.slopes, axis=0)
        _, strengths, right = np.linalg.svd(self.slopes / np.where(lengths > 0, lengths, 1), full_matrices=False)
        flat = right[strengths < 10 * _NEGLIGIBLE]
        linked = (np.abs(self.correlation) > _ENTANGLED) | (np.abs(flat.T @ flat) > 1e-3)
        count, labels = connected_components(linked, directed=False)
        return [group for label in range(count) if len(group := np.flatnonzero(labels == label).tolist()) > 1]


def _without_noise(slopes: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(slopes, axis=0)
    left, strengths, right = np.linalg.svd(slopes / np.where(lengths > 0, lengths, 1), full_matrices=False)
    return (left * np.where(strengths > _NEGLIGIBLE, strengths, 0.0)) @ right * lengths


def _serial_correlation(residuals: np.ndarray) -> float:
    products = residuals[1:] * residuals[:-1]
    if products.sum() <= 2 * np.sqrt((products**2).sum()):  # a test that allows for uneven noise
        return 0.0
    return min(float(products.sum() / (residuals**2).sum()), 0.99)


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
    norms = np.linalg.norm(slopes, axis=0)
    left, strengths, _ = np.linalg.svd(slopes / np.where(norms > 0, norms, 1), full_matrices=False)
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
    return bool(advantage > 6 * discount)
