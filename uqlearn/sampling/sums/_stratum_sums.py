"""The running average of rays' failure probabilities, and its error."""

import math

import numpy as np

from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.sampling._replicates import SCRAMBLINGS


class StratumSums:
    """Weighted sums by scrambling and stratum.

    The estimate is the sum of the strata's weighted means, each times its entry in `masses`.
    """

    def __init__(self, masses: FloatArray) -> None:
        self.masses = masses
        self._sums, self._weights = np.zeros((2, SCRAMBLINGS, len(masses)))
        self._squares = np.zeros(len(masses))
        self.n_rays = 0
        self.truncated = 0.0

    def add(
        self, groups: IntArray, strata: IntArray, values: FloatArray, weights: FloatArray, truncated: float
    ) -> None:
        """Add rays, each of which left a mass `truncated` unexplored beyond its ends."""
        np.add.at(self._sums, (groups, strata), weights * values)
        np.add.at(self._weights, (groups, strata), weights)
        np.add.at(self._squares, strata, (weights * values) ** 2)
        self.n_rays += len(values)
        self.truncated += (truncated - self.truncated) * len(values) / max(self.n_rays, 1)

    @property
    def counts(self) -> FloatArray:
        """The total weight of each stratum's rays."""
        return np.asarray(self._weights.sum(axis=0))

    def _per_ray(self, totals: FloatArray) -> FloatArray:
        return np.asarray(totals / np.where(self.counts > 0, self.counts, 1))

    @property
    def means(self) -> FloatArray:
        return self._per_ray(self._sums.sum(axis=0))

    @property
    def spreads(self) -> FloatArray:
        """The standard deviation within each stratum, where the rays have equal weights."""
        return np.asarray(np.sqrt(np.maximum(self._per_ray(self._squares) - self.means**2, 0)))

    @property
    def value(self) -> float:
        return max(float(self.masses @ self.means), 0.0)

    @property
    def std_error(self) -> float:
        """The spread between scramblings. Two standard errors also reach all of the truncated mass."""
        residuals = self._per_ray(self._sums - self.means * self._weights) @ self.masses
        variance = residuals @ residuals * SCRAMBLINGS / (SCRAMBLINGS - 1)
        return math.sqrt(variance + (self.truncated / 2) ** 2)

    @property
    def effective_rays(self) -> float:
        """How many equal contributions the estimate is worth."""
        squares = self._per_ray(self._per_ray(self._squares)) @ self.masses**2
        return float(self.value**2 / squares) if squares else 0.0
