"""Weighted samples, and how much their weights can be trusted."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import optimize, special

from uqlearn._support.numerics import effective_sample_size, normalise
from uqlearn._support.typing import FloatArray

# Added to a fitted variance, as in the published methods, so that it cannot vanish.
LEAST_VARIANCE = 1e-6
# A power that makes weights all but equal, and still leaves a weight of 0 at 0.
_LEAST_POWER = 1e-9


@dataclass(frozen=True, eq=False)
class WeightedSample:
    """Points in standard normal space with their weights: what a family or a projection is fitted to.

    Attributes
    ----------
    U : ndarray of shape (n, d)
    log_weights : ndarray of shape (n,)
        Not normalised; −inf for a point that does not count.
    values : ndarray of shape (n,)
        What the model gave at each point. For a failure probability, the margin: failure is ``values >= 0``.
    weights : ndarray of shape (n,)
        The weights, summing to 1.
    effective_size : float
        How many equally weighted points the sample is worth.

    Examples
    --------
    >>> sample = WeightedSample(np.array([[0.0], [4.0]]), np.log([3.0, 1.0]), np.zeros(2))
    >>> sample.mean().round(6).tolist(), round(sample.effective_size, 6)
    ([1.0], 1.6)
    """

    U: FloatArray
    log_weights: FloatArray
    values: FloatArray

    @cached_property
    def weights(self) -> FloatArray:
        """The weights, scaled to sum to 1."""
        return normalise(self.log_weights)

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights @ self.weights))

    def mean(self) -> FloatArray:
        """Return the weighted mean, of shape (d,)."""
        return self.weights @ self.U

    def covariance(self) -> FloatArray:
        """Return the weighted covariance, of shape (d, d)."""
        counted = self.weights > 0
        scaled = (self.U[counted] - self.mean()) * np.sqrt(self.weights[counted])[:, np.newaxis]
        return np.asarray(scaled.T @ scaled)

    def _tilted(self, log_factors: FloatArray) -> Self:
        return replace(self, log_weights=self.log_weights + log_factors)

    def _restricted(self, kept: np.ndarray) -> Self:
        """Give no weight outside a mask."""
        return self._tilted(np.where(kept, 0.0, -np.inf))

    def _heaviest(self, limit: int, negligible: float = 1e-4) -> Self:
        """Drop the lightest points, which hold a negligible share together, and any beyond the limit."""
        order = np.argsort(-self.weights, kind="stable")
        rows = order[: min(limit, 1 + int(np.searchsorted(np.cumsum(self.weights[order]), 1 - negligible)))]
        return type(self)(self.U[rows], self.log_weights[rows], self.values[rows])


def joined(first: WeightedSample, second: WeightedSample, share: float = 1 / 2) -> WeightedSample:
    """Return two samples as one, in which the second has this share of the weight."""
    log_weights = [special.log_softmax(first.log_weights), special.log_softmax(second.log_weights)]
    log_weights[1] += np.log(share / (1 - share))
    points, values = np.concatenate([first.U, second.U]), np.concatenate([first.values, second.values])
    return WeightedSample(points, np.concatenate(log_weights), values)


def clipped(log_weights: FloatArray, size: int) -> FloatArray:
    """Lower the `size` largest weights to the least of them (Koblents and Míguez 2015)."""
    positive = np.sort(log_weights[log_weights > -np.inf])
    return np.minimum(log_weights, positive[-min(size, len(positive))]) if len(positive) else log_weights


def tempered(log_weights: FloatArray, size: int) -> FloatArray:
    """Raise the weights to the largest power that leaves this effective `size` (El-Laham et al. 2018)."""

    def surplus(power: float) -> float:
        return effective_sample_size(power * log_weights) - size

    if surplus(1) >= 0:
        return log_weights
    power = optimize.brentq(surplus, _LEAST_POWER, 1) if surplus(_LEAST_POWER) > 0 else _LEAST_POWER
    return np.asarray(power * log_weights)
