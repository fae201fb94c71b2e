"""The error of a splitting estimate, read from the family tree of its points, and its tail curve."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import critical_value
from uqlearn.rare.splitting._levels import Level

# Points on a tail curve: enough for a smooth figure.
CURVE_POINTS = 200
# Levels to trace back: more take in longer correlations, and leave fewer families to measure them on.
_LAG = 2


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
    def of_levels(cls, levels: Sequence[Level]) -> Self:
        """Judge a run of subset simulation by its family tree.

        After many levels few of the first points have descendants, and they understate the variance. So it
        is also summed level by level, tracing each only a little way back (Olsson and Douc 2019), and the
        larger figure is kept.
        """
        last, n_calls = levels[-1], sum(level.n_calls for level in levels)
        failures = np.flatnonzero(last.margins >= 0)
        if not len(failures):
            return cls(0.0, 0.0, 0.0, n_calls)
        winners = [*(level.seeds for level in levels[1:]), failures]

        def shares(first: int, end: int) -> tuple[FloatArray, FloatArray]:
            """Return each chain's share of level `first`, and of the winners of level `end`."""
            points = winners[end]
            for level in levels[end:first:-1]:
                points = level.seeds[level.chains[points]]
            chains = levels[first].chains
            sizes = np.bincount(chains)
            return sizes / len(chains), np.bincount(chains[points], minlength=len(sizes)) / len(points)

        def variance(first: int, end: int) -> float:
            return float(np.sum(np.subtract(*shares(first, end)) ** 2))

        top = len(levels) - 1
        lagged = variance(0, min(_LAG, top)) + sum(
            variance(end - _LAG, end) - variance(end - _LAG, end - 1) for end in range(_LAG + 1, top + 1)
        )
        recent = shares(max(top - _LAG, 0), top)[1]
        value = last.probability * len(failures) / len(last.margins)
        return cls(value, max(variance(0, top), lagged), float(1 / (recent @ recent)), n_calls)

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
        return self.value * math.exp(shift - reach), min(self.value * math.exp(shift + reach), 1.0)


def ancestors(levels: Sequence[Level]) -> IntArray:
    """Return, for each point of the last level, the chain of the level before from which it descends."""
    return levels[-2].chains[levels[-1].seeds[levels[-1].chains]]


def family_shares(founders: IntArray, weights: FloatArray, n_founders: int) -> FloatArray:
    """Return the share of the total weight that descends from each founder."""
    totals = np.bincount(founders, weights, minlength=n_founders)
    return np.asarray(totals / (totals.sum() or 1))


def exceedance(values: FloatArray, weights: FloatArray, thresholds: FloatArray) -> FloatArray:
    """Return the total weight of the values at or above each threshold."""
    order = np.argsort(values)
    totals = np.append(np.cumsum(weights[order][::-1])[::-1], 0.0)
    return np.asarray(totals[np.searchsorted(values[order], thresholds)])
