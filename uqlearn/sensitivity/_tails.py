"""Reining in a chaos expansion whose series diverges beyond the runs.

A polynomial of high degree can match a sine to ten digits wherever there are runs, and hold much of its
variance five standard deviations out, where no fold can see it.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from uqlearn._typing import FloatArray
from uqlearn.inputs import Inputs
from uqlearn.sensitivity._shares import Function
from uqlearn.surrogates import PolynomialChaos

# Terms are believed up to half of an input's highest degree, kept within these bounds.
_BELIEVABLE_DEGREES = (5, 7)
# A series has not converged if the terms above that hold more of the variance than this.
_UNCONVERGED_SHARE = 1e-4
_LAW_POINTS = 4096


@dataclass(frozen=True, eq=False)
class Tamed:
    """A fit that is held constant beyond the range of its runs, in the inputs where it diverges."""

    function: Function
    low: FloatArray
    high: FloatArray

    @classmethod
    def of(cls, regressor: Any, function: Function, X: FloatArray, inputs: Inputs) -> Self | None:
        """Return None unless this is an expansion that diverges in an unbounded input."""
        if not isinstance(regressor, PolynomialChaos):
            return None
        degrees, variances = regressor.multi_indices_[1:], np.atleast_2d(regressor.coef_)[:, 1:] ** 2
        if degrees.shape[1] != inputs.standard_dim or not len(degrees):
            return None
        highest = degrees.max(axis=0)
        upper = variances @ (degrees > np.clip(highest // 2, *_BELIEVABLE_DEGREES))
        unconverged = upper > _UNCONVERGED_SHARE * variances.sum(axis=1, keepdims=True)
        diverging = np.zeros(inputs.dim, dtype=bool)
        diverging[inputs.random_columns] = unconverged.any(axis=0)
        for column in np.flatnonzero(diverging):
            diverging[column] = not np.isfinite(inputs._laws[column].frozen.support()).all()
        if not diverging.any():
            return None
        low, high = np.where(diverging, X.min(axis=0), -np.inf), np.where(diverging, X.max(axis=0), np.inf)
        return cls(function, low, high)

    def __call__(self, X: FloatArray) -> FloatArray:
        return self.function(np.clip(X, self.low, self.high))

    def doubt(self, inputs: Inputs) -> FloatArray:
        """Return each output's share of the variance that comes from beyond the runs, with shape (m, 1)."""
        X = inputs.sample(_LAW_POINTS, "sobol", random_state=0)
        outputs, beyond = self(X), np.any((self.low > X) | (self.high < X), axis=1)
        squares = (outputs - outputs.mean(axis=0)) ** 2
        total = np.where(squares.any(axis=0), squares.sum(axis=0), np.inf)
        return np.asarray(squares[beyond].sum(axis=0) / total + beyond.mean())[:, np.newaxis]
