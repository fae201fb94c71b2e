"""A process of its own for each of some dozens of outputs, as one candidate."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin

from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.surrogates._on_points import PointsEstimator
from uqlearn.surrogates._points import Points
from uqlearn.surrogates._training_record import note_runs
from uqlearn.surrogates.kriging._warped_kriging import WarpedKriging


@parameters()
class SeparateKriging(MultiOutputMixin, RegressorMixin, PointsEstimator):
    """A `WarpedKriging` for each output, with that output's safe range among the `limits`."""

    inputs: Any = None
    _: KW_ONLY
    limits: Any = None
    warm_start: bool = False

    _has_local_std = True

    def fit(self, X: Any, y: Any, gradients: Any = None, sample_weight: Any = None) -> Self:
        """Learn from runs in physical units. `gradients` are (n, m, d)."""
        points, Y = self._training_points(X, y, y_numeric=True, multi_output=True)
        note_runs(self, self._as_given(points), Y)
        warm, fits = self._starts_warm("estimators_"), list[WarpedKriging]()
        for k, column in enumerate(np.reshape(Y, (len(Y), -1)).T):
            model = WarpedKriging(threshold=None if self.limits is None else self.limits[k])
            model = model.start_from(self.estimators_[k]) if warm else model
            slopes = None if gradients is None else gradients[:, k, self._order]
            fits.append(model.fit(points, column, slopes, sample_weight))
        self.estimators_: list[WarpedKriging] = fits
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the (n, m) predictions and, if asked, the standard deviations that the fits expect."""
        points = self._as_points(X)
        results = np.stack([each.predict(points, return_std) for each in self.estimators_], axis=-1)
        return tuple(results) if return_std else results

    def correlation_of(self, points: Points, columns: IntArray) -> FloatArray:
        """Return how the errors go together at some hundreds of points, each in an output of its own."""
        matrix = np.eye(len(points))
        for column in np.unique(columns):
            rows = np.flatnonzero(columns == column)
            matrix[np.ix_(rows, rows)] = self.estimators_[column].error_correlation(points[rows])
        return matrix

    def _towards_threshold(self, mean: FloatArray, std: FloatArray) -> FloatArray:
        if self.limits is None:
            return std
        parts = zip(self.estimators_, mean.T, std.T, strict=True)
        return np.column_stack([each._towards_threshold(*pair) for each, *pair in parts])
