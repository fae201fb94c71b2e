"""What the estimators share that see their points through the inputs' distribution."""

import copy
from typing import Any, Self

import numpy as np
from scipy import stats
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from uqlearn._support.numerics import centre_and_scale, spanning_decades
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.inputs import Inputs, check_inputs
from uqlearn.surrogates._points import Points, coded
from uqlearn.surrogates._weights import Weights
from uqlearn.surrogates.chaos._basis import match_columns


class PointsEstimator(BaseEstimator):
    """An estimator of `Points`, which it makes of an array or a frame.

    With `warm_start`, a fit begins where the last one ended. A fit replaces attributes and alters none, so
    a shallow copy can go on from its original.
    """

    inputs: Any
    warm_start: bool
    _takes_points = True

    def start_from(self, fitted: Self) -> Self:
        """Return an estimator with these arguments, whose next fit begins where that of `fitted` ended."""
        model = copy.copy(fitted)
        model.__dict__.update(self.get_params(deep=False), _resumes=True)
        return model

    def _starts_warm(self, attribute: str) -> bool:
        """Whether to go on from a fit, which has set this attribute if there was one."""
        return bool(self.__dict__.pop("_resumes", False) or self.warm_start) and hasattr(self, attribute)

    def _training_points(self, X: Any, y: Any, **checks: Any) -> tuple[Points, Any]:
        if isinstance(X, Points):
            self._order: IntArray | slice = slice(None)
            self.n_features_in_, self._inputs = X.inputs.dim, X.inputs
            return X, y
        X, y = validate_data(self, coded(X, self.inputs), y, dtype=np.float64, **checks)
        self._inputs = normals_like(X) if self.inputs is None else check_inputs(self.inputs)
        self._order = slice(None) if self.inputs is None else match_columns(self, self._inputs)
        return Points(self._inputs, np.array(X[:, self._order])), y

    def _weighted_points(
        self, X: Any, y: Any, sample_weight: Any, *, merge: bool = True, **checks: Any
    ) -> tuple[Points, Any, Weights]:
        """Return the points to fit, y as it was given, and which of its rows those points are."""
        points, y = self._training_points(X, y, **checks)
        # Copies are told by equal outputs, which may be labels.
        codes: Any = np.unique(y, return_inverse=True)[1].reshape(len(y), -1) if y.dtype.kind != "f" else y
        weights = Weights.of(points.X, codes, sample_weight, merge=merge)
        if np.array_equal(weights.place, np.arange(len(y))):
            return points, y, weights
        if self.inputs is None and not isinstance(X, Points):
            self._inputs = normals_like(points.X[weights.rows])
            return Points(self._inputs, points.X[weights.rows]), y, weights
        return points[weights.rows], y, weights

    def _as_given(self, points: Points) -> FloatArray:
        """Return the physical points with their columns in the order in which they were given."""
        return points.X[:, np.argsort(np.arange(points.inputs.dim)[self._order])]

    def _as_points(self, X: Any) -> Points:
        if isinstance(X, Points):
            return X
        check_is_fitted(self)
        X = validate_data(self, coded(X, self._inputs), dtype=np.float64, reset=False)
        return Points(self._inputs, X[:, self._order])


def normals_like(X: FloatArray) -> Inputs:
    """Return a normal distribution for each column, or a lognormal one if it spans decades."""
    marginals = [stats.norm(*moments) for moments in zip(*centre_and_scale(X), strict=True)]
    for column in np.flatnonzero(spanning_decades(X)):
        logs = np.log(X[:, column])
        marginals[column] = stats.lognorm(logs.std(), scale=np.exp(logs.mean()))
    return Inputs(marginals)
