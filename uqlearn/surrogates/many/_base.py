"""What the regressors of many outputs share: the choice of a root, the components, and the way back."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin

from uqlearn._support.numerics import centre_and_scale, row_blocks, varying
from uqlearn._support.parameters import parameters
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray
from uqlearn.surrogates._on_points import PointsEstimator
from uqlearn.surrogates._points import Points
from uqlearn.surrogates._training_record import note_runs
from uqlearn.surrogates._warped import without_collapse
from uqlearn.surrogates.many._shapes import ORDERS, Root, components

# The outputs on which each root is tried. More choose it more steadily, and take longer.
_PROBES = 12
# A root must cut the error to this share of the identity's, since it forbids a change of sign.
_ROOT_GAIN = 0.9
# The components may miss this share of what the fit of a typical output misses.
_TRUNCATION = 0.1


@parameters()
class ManyOutputRegressor(MultiOutputMixin, RegressorMixin, PointsEstimator, ABC):
    """A subclass fits columns: standardised roots of the outputs, or their principal components.

    `limits` holds a safe range for each output, infinite where it is open.
    """

    inputs: Any = None
    _: KW_ONLY
    limits: Any = None
    warm_start: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn from runs in physical units, whose outputs are the rows of y."""
        points, y, weights = self._weighted_points(
            X, y, sample_weight, merge=False, y_numeric=True, multi_output=True
        )
        Y, self._weights = np.asarray(y, dtype=float).reshape(len(y), -1)[weights.rows], weights.relative
        note_runs(self, self._as_given(points), Y)
        self._limits = np.tile([-np.inf, np.inf], (Y.shape[1], 1))
        if self.limits is not None:
            self._limits[:] = self.limits
            Y = np.column_stack([without_collapse(*pair) for pair in zip(Y.T, self._limits, strict=True)])
        self._varies, self._n_runs = varying(Y), len(Y)
        with single_threaded():
            self._fit(points, Y, self._starts_warm("root_"))
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the (n, m) predictions and, if asked, the standard deviations that the fit expects."""
        points, width = self._as_points(X), len(self._limits)
        results = [np.empty((len(points), width)) for _ in range(1 + bool(return_std))]
        for rows in row_blocks(len(points), max(width, self._n_runs)):
            with single_threaded():
                roots, variances = self._predict(points[rows], return_std)
            results[0][rows] = mean = self.root_.inverse(roots)
            if return_std:
                results[1][rows] = np.sqrt(variances + self._lost) * self.root_.stretch(mean) * self._varies
        return tuple(results) if return_std else results[0]

    def _towards_threshold(self, mean: FloatArray, std: FloatArray) -> FloatArray:
        """Put the nearest threshold as many deviations away as it is on the root's scale."""
        if self.limits is None or not self.root_.signs.any():
            return std
        low, high = self._limits.T
        nearest = np.array(np.broadcast_to(high, mean.shape))
        np.copyto(nearest, low, where=mean - low < high - mean)
        np.copyto(nearest, mean, where=np.isinf(nearest))
        rise, tangent = np.abs(self.root_(mean) - self.root_(nearest)), self.root_.stretch(mean) + 1e-300
        secant = np.divide(np.abs(mean - nearest), rise, out=tangent.copy(), where=rise > 1e-6)
        return np.asarray(std / tangent * secant)

    @abstractmethod
    def _fit(self, points: Points, Y: FloatArray, warm: bool) -> None:
        """Call `_rooted` and `_columns`, and learn what that returns."""

    @abstractmethod
    def _left_out(self, points: Points, columns: FloatArray) -> FloatArray:
        """Return the leave-one-out errors of a quick fit to each column."""

    @abstractmethod
    def _predict(self, points: Points, return_std: bool) -> tuple[FloatArray, Any]:
        """Return the outputs' roots for one block and, if asked, their variances."""

    def _rooted(self, points: Points, Y: FloatArray) -> tuple[FloatArray, float]:
        """Choose the root that errs least in the outputs' units. Return the roots, and a squared error."""
        places = np.flatnonzero(self._varies | ~self._varies.any())
        places = places[np.unique((2 * np.arange(_PROBES) + 1) * len(places) // (2 * _PROBES))]
        probes, limits = Y[:, places], self._limits[places]
        roots = [Root.of(order, probes, limits) for order in ORDERS]
        roots = roots if roots[-1].signs.any() else roots[:1]
        errors = np.hsplit(self._left_out(points, np.hstack([root(probes) for root in roots])), len(roots))
        weights = 1 / (1 + np.nan_to_num(self._distances(Y)[:, places], posinf=0) ** 2)
        counted = np.sqrt(self._weights)[:, np.newaxis]
        weights *= counted / centre_and_scale(probes)[1]
        losses = [
            np.linalg.norm(weights * (root.inverse(root(probes) - error) - probes), axis=0).mean()
            * (_ROOT_GAIN if root.order == 1 else 1)
            for root, error in zip(roots, errors, strict=True)
        ]
        best = int(np.argmin(losses))
        self.root_ = Root.of(roots[best].order, Y, self._limits)
        return self.root_(Y), float(np.median(np.mean((counted * errors[best]) ** 2, axis=0)))

    def _columns(self, T: FloatArray, missed: float, *, reduce: bool = True) -> FloatArray:
        """Return the columns to fit: the components that matter beside what a fit will miss, or else T."""
        self.components_ = components(T, _TRUNCATION * missed) if reduce else None
        columns = T if self.components_ is None else T @ self.components_.T
        self._lost = np.mean((T - self._restored(columns)) ** 2, axis=0)
        return columns

    def _restored(self, columns: FloatArray) -> FloatArray:
        return columns if self.components_ is None else columns @ self.components_

    def _distances(self, Y: FloatArray) -> FloatArray:
        """Return each output's distance from its nearest threshold, in its deviations."""
        low, high = self._limits.T
        return np.asarray(np.minimum(np.abs(Y - low), np.abs(Y - high)) / centre_and_scale(Y)[1])
