"""Choices of the few directions in which a proposal is fitted."""

import numpy as np

from uqlearn._typing import FloatArray
from uqlearn.sampling._ridge import RidgeRegression
from uqlearn.sampling._weights import WeightedSample

# Up to this many inputs, a mixture can be fitted in the whole space.
WHOLE_SPACE_DIM = 8
# The regression takes the highest points: at least this many, and this many for each input.
_REGRESSION_POINTS = 2000
_POINTS_PER_INPUT = 8
# What the directions leave of the mean counts if its square is this many times what noise would give.
_MEAN_SIGNIFICANCE = 2.5


class RidgeProjection:
    """The directions along which a polynomial explains the values, and any shift of the mean that is left."""

    keeps_mean = False

    def __init__(self) -> None:
        self._directions: FloatArray | None = None

    def basis(self, sample: WeightedSample) -> FloatArray:
        dim = sample.U.shape[1]
        directions = np.empty((dim, 0)) if self._directions is None else self._directions
        rows = np.argsort(-sample.values, kind="stable")[: max(_REGRESSION_POINTS, _POINTS_PER_INPUT * dim)]
        values = _bounded(sample.values[rows])
        if np.ptp(values) > 0:
            directions = self._directions = RidgeRegression(sample.U[rows], values).search(directions).basis
        mean = sample.mean()
        left = mean - directions @ (directions.T @ mean)
        noise = (dim - directions.shape[1] + 2) / sample.effective_size
        if left @ left > _MEAN_SIGNIFICANCE * noise or not directions.size:
            return np.linalg.qr(np.column_stack([directions, left])).Q
        return directions


def _bounded(values: FloatArray) -> FloatArray:
    """Return values of order 1, with a crash's infinite margin at the nearer end of the others' range."""
    finite = np.append(values[np.isfinite(values)], 0.0)
    size = np.abs(finite).max() or 1.0
    return np.asarray(np.nan_to_num(values / size, posinf=finite.max() / size, neginf=finite.min() / size))
