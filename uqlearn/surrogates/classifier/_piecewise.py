"""A regression on each side of the output's widest gap or largest plateau, and a classifier between them."""

from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin

from uqlearn._support.parameters import parameters
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.surrogates._on_points import PointsEstimator
from uqlearn.surrogates.classifier._classifier import KrigingClassifier
from uqlearn.surrogates.kriging._warped_kriging import WarpedKriging

# A side with fewer runs than this is given their mean.
_LEAST_RUNS = 5


@parameters()
class PiecewiseKriging(RegressorMixin, PointsEstimator):
    """A candidate for an output that jumps or saturates. On any other, its rivals forecast better."""

    inputs: Any = None
    warm_start: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        points, y, weights = self._weighted_points(X, y, sample_weight, merge=False, y_numeric=True)
        y, counts = y[weights.rows], weights.counts
        upper, last = _upper_side(y), self._parts if self._starts_warm("_parts") else [None] * 3
        parts = [KrigingClassifier(points.inputs), WarpedKriging(points.inputs), WarpedKriging(points.inputs)]
        classifier, *sides = (
            new.start_from(old) if type(old) is type(new) else new
            for new, old in zip(parts, last, strict=True)
        )
        self._parts: list[Any] = [classifier.fit(points, upper, y, counts)]
        for side, rows in zip(sides, (~upper, upper), strict=True):
            if rows.sum() >= _LEAST_RUNS and np.ptp(y[rows]):
                self._parts.append(side.fit(points[rows], y[rows], sample_weight=counts[rows]))
            else:
                self._parts.append(float(np.average(y[rows], weights=counts[rows])))
        return self

    def predict(self, X: Any) -> FloatArray:
        points, (classifier, *sides) = self._as_points(X), self._parts
        upper, predicted = classifier.predict(points), np.empty(len(points))
        for side, rows in zip(sides, (~upper, upper), strict=True):
            predicted[rows] = side if isinstance(side, float) else side.predict(points[rows])
        return predicted


def _upper_side(y: FloatArray) -> BoolArray:
    """Part the runs at a plateau that holds one end of the outputs, or else at their widest gap."""
    values, counts = np.unique(y, return_counts=True)
    if max(counts[0], counts[-1]) >= _LEAST_RUNS:
        return np.asarray(y > values[0] if counts[0] >= counts[-1] else y == values[-1])
    # The gaps of a smooth output grow in its tails, as one over the share of the runs beyond.
    below = np.cumsum(counts)[:-1]
    return np.asarray(y > values[np.argmax(np.diff(values) * np.sqrt(below * (len(y) - below)))])
