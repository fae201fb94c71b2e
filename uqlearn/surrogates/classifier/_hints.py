"""What the outputs on one side of a boundary hint of its shape.

The ranks of those outputs are fitted by a plane with some curvature. The classifier may use that as one more
coordinate. It has few terms, and so cannot carry the labels of the very runs that it was fitted on.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special, stats
from sklearn.linear_model import RidgeCV

from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.surrogates._points import Points

# A side with fewer different outputs than this is flat.
_LEAST_VALUES = 6
# The inputs whose products are terms; and the sizes of those terms, and the penalties, that are tried.
_CURVED_INPUTS, _CURVATURES, _PENALTIES = 8, (0, 0.03, 0.1, 0.3), np.geomspace(1e-2, 1e3, 11)


@dataclass(frozen=True, eq=False)
class Hint:
    """A function of points with a median of 0 over the runs, and a slope of about 1."""

    importance: FloatArray
    coefficients: FloatArray
    centre: float

    @classmethod
    def of(cls, points: Points, side: BoolArray, values: FloatArray, importance: FloatArray) -> Self | None:
        rows = side & np.isfinite(values)
        if len(np.unique(values[rows])) < max(_LEAST_VALUES, rows.sum() / 2):
            return None
        scores = special.ndtri(stats.rankdata(values[rows]) / (rows.sum() + 1))
        planes, products = _terms(points, importance)
        sizes = [np.repeat([1, size], [planes.shape[1], products.shape[1]]) for size in _CURVATURES]
        terms = np.hstack([planes, products])
        fits = [RidgeCV(_PENALTIES).fit(terms[rows] * size, scores) for size in sizes]
        best = int(np.argmax([fit.best_score_ for fit in fits]))
        coefficients = fits[best].coef_ * sizes[best]
        coefficients /= np.linalg.norm(slope_of(terms @ coefficients, points)) or 1.0
        return cls(importance, coefficients, float(np.median(terms @ coefficients)))

    def __call__(self, points: Points) -> FloatArray:
        return np.asarray(np.hstack(_terms(points, self.importance)) @ self.coefficients - self.centre)


def slope_of(values: FloatArray, points: Points) -> FloatArray:
    """Return the gradient of the plane that is nearest to some values."""
    return np.asarray(np.linalg.lstsq(points.features - points.features.mean(axis=0), values)[0])


def _terms(points: Points, importance: FloatArray) -> tuple[FloatArray, FloatArray]:
    Z, chief = points.features, np.argsort(-importance)[:_CURVED_INPUTS]
    scaled, (first, second) = Z[:, chief] * importance[chief] / importance.max(), np.triu_indices(len(chief))
    return np.hstack([Z, (points.values - Z) / 2]), scaled[:, first] * scaled[:, second]
