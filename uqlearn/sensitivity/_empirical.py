"""The law of runs that come with none."""

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from uqlearn._typing import BoolArray, FloatArray
from uqlearn.inputs import Inputs

# The chance that independent columns are taken for dependent ones.
_FALSE_ALARM = 1e-4
# A rank correlation below this moves an index by less than most intervals, however significant it is.
_NEGLIGIBLE_CORRELATION = 0.05


class Empirical:
    """A marginal that gives equal weight to each of some values."""

    def __init__(self, values: FloatArray) -> None:
        self.values = np.sort(values)

    def ppf(self, q: FloatArray) -> FloatArray:
        n = len(self.values)
        return np.asarray(self.values[np.clip(np.asarray(q) * n, 0, n - 1).astype(int)])

    def isf(self, q: FloatArray) -> FloatArray:
        return self.ppf(1 - q)

    def cdf(self, x: FloatArray) -> FloatArray:
        return np.searchsorted(self.values, x, side="right") / len(self.values)

    def sf(self, x: FloatArray) -> FloatArray:
        return 1 - self.cdf(x)

    def support(self) -> tuple[float, float]:
        return self.values[0], self.values[-1]

    def mean(self) -> float:
        return float(self.values.mean())

    def std(self) -> float:
        return float(self.values.std())


def empirical_inputs(X: FloatArray, names: Sequence[str], random_columns: Sequence[int]) -> Inputs:
    """Return independent inputs, each with the law of its column."""
    marginals = [Empirical(x) if column in random_columns else float(x[0]) for column, x in enumerate(X.T)]
    return Inputs(dict(zip(names, marginals, strict=True)))


def dependent_pairs(X: FloatArray) -> BoolArray:
    """Tell which pairs of columns depend on each other, in rank or in distance from the middle."""
    n, dim = X.shape
    ranks = stats.rankdata(X, axis=0) - (n + 1) / 2
    features = np.hstack([ranks, np.abs(ranks) - np.abs(ranks).mean(axis=0)])
    features /= np.maximum(np.linalg.norm(features, axis=0), 1e-6)
    strongest = np.abs(features.T @ features).reshape(2, dim, 2, dim).max(axis=(0, 2))
    n_tests = max(2 * dim * (dim - 1), 1)
    t = -special.stdtrit(n - 2, _FALSE_ALARM / n_tests / 2)
    return np.asarray(
        (strongest > max(t / np.sqrt(n - 2 + t**2), _NEGLIGIBLE_CORRELATION)) & ~np.eye(dim, dtype=bool)
    )
