"""The error of a splitting estimate, read from the family tree of its points, and its tail curve."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from uqlearn._typing import FloatArray, IntArray
from uqlearn.core._intervals import critical_value

# Points on a tail curve: enough for a smooth figure.
CURVE_POINTS = 200


@dataclass(frozen=True)
class Replicate:
    """One independent run of a splitting method, or the average of several.

    Attributes
    ----------
    value : float
    relative_variance : float
    n_families : float
        How many equally large, independent families the failures are worth.
    n_calls : int
    """

    value: float
    relative_variance: float
    n_families: float
    n_calls: int

    @classmethod
    def of_families(cls, value: float, shares: FloatArray, n_calls: int) -> Self:
        """Judge a run by the share of its value that descends from each of its independent first points.

        This takes in every correlation, within a generation and between them (Chan and Lai 2013).
        """
        if not value:
            return cls(0.0, 0.0, 0.0, n_calls)
        concentration = float(shares @ shares)
        return cls(value, max(concentration - 1 / len(shares), 0.0), 1 / concentration, n_calls)

    @classmethod
    def average(cls, runs: Sequence[Self]) -> Self:
        """Weight runs by their cost; their own variances would favour those that came out low."""
        n_calls = sum(run.n_calls for run in runs)
        parts = np.array([run.value * run.n_calls / n_calls for run in runs])
        if not parts.any():
            return cls(0.0, 0.0, 0.0, n_calls)
        squares = (parts / parts.sum()) ** 2
        variance = squares @ [run.relative_variance for run in runs]
        concentration = squares @ [1 / max(run.n_families, 1) for run in runs]
        return cls(float(parts.sum()), float(variance), float(1 / concentration), n_calls)

    @property
    def std_error(self) -> float:
        return self.value * math.sqrt(self.relative_variance)

    def interval(self, confidence: float) -> tuple[float, float]:
        """Return a lognormal interval: the value is a product, and its median is below its mean."""
        spread = math.sqrt(self.relative_variance)
        reach = critical_value(confidence, max(self.n_families, 2)) * spread
        shift = min(spread**2 / 2, reach)
        return self.value * math.exp(shift - reach), self.value * math.exp(shift + reach)


def family_shares(founders: IntArray, weights: FloatArray, n_founders: int) -> FloatArray:
    """Return the share of the total weight that descends from each founder."""
    totals = np.bincount(founders, weights, minlength=n_founders)
    return np.asarray(totals / (totals.sum() or 1))


def exceedance(values: FloatArray, weights: FloatArray, thresholds: FloatArray) -> FloatArray:
    """Return the total weight of the values at or above each threshold."""
    order = np.argsort(values)
    totals = np.append(np.cumsum(weights[order][::-1])[::-1], 0.0)
    return np.asarray(totals[np.searchsorted(values[order], thresholds)])
