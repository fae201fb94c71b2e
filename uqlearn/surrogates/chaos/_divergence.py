"""Reining in a chaos expansion whose series diverges beyond the runs.

A polynomial of high degree can match a sine to ten digits wherever there are runs, and hold much of its
variance five standard deviations out, where no fold can see it.
"""

from dataclasses import dataclass

import numpy as np

from uqlearn._support.numerics import working_units
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import Function
from uqlearn.surrogates.chaos._basis import Basis

# Terms are believed up to half of an input's highest degree, kept within these bounds. Lower would clip
# models that are polynomials; higher lets a series that has not settled through.
_BELIEVABLE_DEGREES = (5, 7)
# A series has not converged if the terms above that hold more of the variance than this.
_UNCONVERGED_SHARE = 1e-4


def safe_box(basis: Basis, degrees: IntArray, coef: FloatArray, X: FloatArray) -> FloatArray | None:
    """Return the runs' lowest and highest values in the unbounded inputs where a series diverges, if any."""
    if basis.inputs is None or len(degrees) < 2:
        return None
    variances = (coef[:, 1:] / working_units(coef.T)[:, np.newaxis]) ** 2
    upper = variances @ (degrees[1:] > np.clip(degrees.max(axis=0) // 2, *_BELIEVABLE_DEGREES))
    unconverged = (upper > _UNCONVERGED_SHARE * variances.sum(axis=1, keepdims=True)).any(axis=0)
    diverging = np.isin(
        range(X.shape[1]),
        basis.columns[
            unconverged & ~np.array([variable.bounded for variable in basis.inputs.random_variables])
        ],
    )
    return (
        np.where(diverging, [X.min(axis=0), X.max(axis=0)], [[-np.inf], [np.inf]])
        if diverging.any()
        else None
    )


@dataclass(frozen=True, eq=False)
class ClippedExpansion:
    """A fit that is held constant outside a box."""

    function: Function
    box: FloatArray

    def __call__(self, X: FloatArray) -> FloatArray:
        return self.function(np.clip(X, *self.box))

    def share_beyond(self, X: FloatArray) -> FloatArray:
        """Return each output's share of the variance that comes from outside the box, with shape (m, 1)."""
        outputs, beyond = self(X), np.any((self.box[0] > X) | (self.box[1] < X), axis=1)
        squares = (outputs - outputs.mean(axis=0)) ** 2
        total = np.where(squares.any(axis=0), squares.sum(axis=0), np.inf)
        return np.asarray(squares[beyond].sum(axis=0) / total + beyond.mean())[:, np.newaxis]
