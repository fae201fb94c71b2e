"""The distribution of runs that come with none."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from uqlearn._support.labels import codes_of, labels_by_column
from uqlearn._support.typing import FloatArray
from uqlearn.inputs._inputs import Inputs
from uqlearn.inputs.marginals._categorical import Categorical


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
    """Return independent inputs, each with the distribution of its column."""
    marginals: list[Any] = [
        Empirical(x) if column in random_columns else float(x[0]) for column, x in enumerate(X.T)
    ]
    for column, labels in labels_by_column(names).items():
        shares = np.equal.outer(X[:, column], codes_of(labels)).mean(axis=0)
        if column in random_columns:
            marginals[column] = Categorical(dict(zip(labels, shares, strict=True)))
    return Inputs(dict(zip(names, marginals, strict=True)))
