"""The few directions along which a model varies."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
from scipy import linalg
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin, clone
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from uqlearn._support.checks import as_real, check_choice
from uqlearn._support.numerics import centre_and_scale, varying
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.core import central_slope
from uqlearn.surrogates._base import spread_rows
from uqlearn.surrogates.kriging._kriging import Kriging
from uqlearn.surrogates.reduction._spectrum import count_components, oriented
from uqlearn.tables import check_points

# Columns whose spreads are within this ratio are taken to share a unit.
_SAME_UNIT = 2.0
# A surrogate's gradient is taken at this many points, with this step in standard deviations.
_GRADIENT_POINTS, _STEP = 300, 1e-2
# Kriging has a length per axis, so it sharpens each time that the axes are turned to the directions found.
_MAX_TURNS = 6
# Turning stops once a turn leaves more than this share of the leave-one-out error.
_TURN_PROGRESS = 0.8


@parameters()
class ActiveSubspace(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Project the inputs on the directions in which the output's gradient mostly lies.

    Put it before a regressor when many inputs act through a few combinations. When they act one by one,
    `LassoSurrogate` or `PolynomialChaos` finds them directly.

    Parameters
    ----------
    n_components : int or float
        How many directions to keep, or the share of the mean squared gradient that they must hold.
    gradient : callable, optional
        Maps (n, d) points to their (n, d) gradients. They can also be passed to `fit`.
    surrogate : scikit-learn regressor, optional
        With no gradients, a smooth regressor supplies them. By default, `Kriging` on axes that are turned
        towards the directions found.
    standardize : "auto" or bool
        Whether to measure each input in its own standard deviations. "auto" does so unless they are alike.

    Attributes
    ----------
    components_ : ndarray of shape (k, d)
        Orthonormal directions. The transform is ``(X - mean_) / scale_ @ components_.T``.
    eigenvalues_ : ndarray of shape (d,)
        The mean squared slope along every direction. Look for a gap.
    activity_scores_ : ndarray of shape (d,)
        Each input's part in the directions kept.
    mean_, scale_ : ndarray of shape (d,)
    n_components_ : int

    References
    ----------
    Constantine, Dow and Wang (2014), Active subspace methods in theory and practice.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(40, 3))
    >>> ActiveSubspace().fit(X, np.tanh(X @ [0.3, 0.4, 0.0])).components_.round(2) + 0
    array([[0.6, 0.8, 0. ]])
    """

    n_components: float = 0.99
    _: KW_ONLY
    gradient: Any = None
    surrogate: Any = None
    standardize: bool | str = "auto"

    def fit(self, X: Any, y: Any = None, gradients: Any = None) -> Self:
        """Learn from `gradients` of shape (n, d) or (n, m, d) in physical units, or else from y."""
        check_choice("standardize", self.standardize, ("auto", True, False))
        from_values = gradients is None and self.gradient is None
        if from_values:
            X, y = validate_data(self, X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        else:
            X = validate_data(self, X, dtype=np.float64)
        count_components(self.n_components, np.ones(X.shape[1]))
        self.mean_, spread = centre_and_scale(X)
        spreads = spread[varying(X)]
        alike = not spreads.size or spreads.max() <= _SAME_UNIT * spreads.min()
        standardize = not alike if self.standardize == "auto" else self.standardize
        self.scale_ = spread if standardize else np.ones(X.shape[1])
        if from_values:
            slopes = (
                self._estimate((X - self.mean_) / spread, np.asarray(y, dtype=float).reshape(len(X), -1))
                / spread
            )
        else:
            slopes = self._check_gradients(self.gradient(X.copy()) if gradients is None else gradients, X)
        self.eigenvalues_, directions = _spectrum(slopes * self.scale_)
        self.n_components_ = self._n_features_out = count = count_components(
            self.n_components, self.eigenvalues_
        )
        self.components_ = oriented(directions[:count])
        self.activity_scores_ = self.eigenvalues_[:count] @ self.components_**2
        return self

    def transform(self, X: Any) -> FloatArray:
        """Return the active variables of each point."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        return np.asarray((X - self.mean_) @ (self.components_ / self.scale_).T)

    def inverse_transform(self, X: Any) -> FloatArray:
        """Return the points with these active variables that are nearest to the mean."""
        check_is_fitted(self)
        return np.asarray(self.mean_ + check_array(X, dtype=np.float64) @ self.components_ * self.scale_)

    def _check_gradients(self, gradients: Any, X: FloatArray) -> FloatArray:
        if hasattr(gradients, "columns") and hasattr(self, "feature_names_in_"):
            gradients = check_points("gradients", gradients, list(self.feature_names_in_))
        slopes = as_real("gradients", gradients)
        if slopes.ndim not in (2, 3) or (len(slopes), slopes.shape[-1]) != X.shape:
            raise ValueError(
                f"gradients must have the shape of X, {X.shape}, or (n, m, d); got {slopes.shape}."
            )
        if not np.isfinite(slopes).all():
            raise ValueError("gradients holds NaN or infinity. Leave those runs out of X and gradients.")
        return slopes.reshape(len(X), -1, X.shape[1])

    def _estimate(self, Z: FloatArray, Y: FloatArray) -> FloatArray:
        if self.surrogate is None:
            return np.stack([_kriged_slopes(Z, y) for y in Y.T], axis=1)
        return np.stack([_slopes(clone(self.surrogate).fit(Z, y), Z) for y in Y.T], axis=1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = self.gradient is None
        return tags


def _spectrum(slopes: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the falling eigenvalues and, as rows, the eigenvectors of (n, m, d) slopes' mean square."""
    if slopes.shape[1] > 1:
        # Each output counts the same, whatever its unit.
        sizes = np.sqrt(np.mean(np.sum(slopes**2, axis=2), axis=0))
        slopes = slopes / np.where(sizes > 0, sizes, 1)[:, None]
    rows = slopes.reshape(-1, slopes.shape[2])
    eigenvalues, vectors = linalg.eigh(rows.T @ rows / len(slopes))
    return np.maximum(eigenvalues[::-1], 0), vectors.T[::-1]


def _slopes(regressor: Any, Z: FloatArray) -> FloatArray:
    points = Z[spread_rows(len(Z), _GRADIENT_POINTS)]
    return np.column_stack(
        [central_slope(regressor.predict, points, axis, _STEP) for axis in np.eye(Z.shape[1])]
    )


def _kriged_slopes(Z: FloatArray, y: FloatArray) -> FloatArray:
    axes: FloatArray = np.eye(Z.shape[1])
    slopes, best = np.empty(0), np.inf
    for _ in range(_MAX_TURNS):
        kriging = Kriging().fit(Z @ axes.T, y)
        error = float(np.mean(kriging.loo_residuals_**2))
        if error < best:
            slopes = _slopes(kriging, Z @ axes.T) @ axes
            axes = _spectrum(slopes[:, None])[1]
        if not error < _TURN_PROGRESS * best:
            break
        best = error
    return slopes
