"""Weighted samples, and how much their weights can be trusted."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import optimize

from uqlearn._typing import FloatArray

# Added to a fitted variance, as in the published methods, so that it cannot vanish.
LEAST_VARIANCE = 1e-6
# A generalised Pareto law cannot be told from fewer weights than this.
_LEAST_TAIL = 5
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


def normalise(log_weights: FloatArray) -> FloatArray:
    """Return weights that sum to 1; equal ones if none is positive."""
    largest = log_weights.max()
    weights = np.exp(log_weights - largest) if largest > -np.inf else np.ones(len(log_weights))
    return np.asarray(weights / weights.sum())


def log_sum_exp(terms: FloatArray) -> FloatArray:
    """Add up along the first axis, in logs. It is several times quicker than scipy's on small arrays."""
    largest = np.maximum(terms.max(axis=0), -np.finfo(float).max)
    with np.errstate(divide="ignore"):
        return np.asarray(largest + np.log(np.exp(terms - largest).sum(axis=0)))


def effective_sample_size(log_weights: FloatArray) -> float:
    """Return how many equally weighted points the weighted sample is worth."""
    if not np.any(log_weights > -np.inf):
        return 0.0
    weights = normalise(log_weights)
    return float(1 / (weights @ weights))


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


def tail_index(log_weights: FloatArray, n_weights: int | None = None) -> float:
    """Return the shape of a generalised Pareto law fitted to the largest weights, NaN if they are too few.

    Above 1/2 the weights' variance looks infinite, and above 0.7 their mean converges too slowly to be of
    use (Vehtari et al. 2024). The fit is Zhang and Stephens's (2009). Where `log_weights` holds only the
    largest of the positive weights, `n_weights` says how many there were.
    """
    positive = np.sort(log_weights[log_weights > -np.inf])
    count = n_weights or len(positive)
    size = int(min(count / 5, 3 * math.sqrt(count), len(positive) - 1))
    if size < _LEAST_TAIL:
        return math.nan
    largest = np.exp(positive[-size - 1 :] - positive[-1])
    excess = largest[1:] - largest[0]
    quartile = excess[int(size / 4 + 0.5) - 1]
    if quartile <= 1e-12 * largest[0]:
        return 0.0
    n_grid = 30 + int(math.sqrt(size))
    rates = 1 / excess[-1] + (1 - np.sqrt(n_grid / (np.arange(n_grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, np.newaxis] * excess).mean(axis=1)
    rate = normalise(size * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float(np.log1p(-rate * excess).mean())
