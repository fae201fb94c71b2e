"""The Karhunen-Loève expansion of observed curves or fields."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
from scipy import linalg
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.surrogates.reduction._spectrum import check_weights, count_components, oriented


@parameters()
class KarhunenLoeve(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Describe each curve or field, a row of X, by a few uncorrelated coefficients of unit variance.

    Put it before a regressor when a field is an input, or in `ReducedOutputRegressor` when it is the
    output. When the covariance is known rather than observed, use `RandomField`.

    Parameters
    ----------
    n_components : int or float
        How many modes to keep, or the share of the variance that they must hold.
    weights : array of shape (grid points,), optional
        The length, area or volume that each column stands for, so that a finely meshed region does not count
        for more. With the default of 1 each, the modes are the principal components.

    Attributes
    ----------
    mean_ : ndarray of shape (grid points,)
    components_ : ndarray of shape (k, grid points)
        The modes, orthonormal under the weights.
    eigenvalues_, explained_variance_ratio_ : ndarray of shape (k,)
        The variance of each mode, and its share of the whole.
    n_components_ : int

    Examples
    --------
    >>> t = np.linspace(0, 1, 50)
    >>> curves = np.random.default_rng(0).normal(size=(30, 2)) @ [np.sin(3 * t), t**2]
    >>> KarhunenLoeve().fit_transform(curves).shape
    (30, 2)

    References
    ----------
    Birmele (2022), Incertitudes, section 2.2.4, for principal components.
    """

    n_components: float = 0.9999
    _: KW_ONLY
    weights: Any = None

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the modes of the rows of X."""
        X = validate_data(self, X, dtype=np.float64, ensure_min_samples=2)
        self._weights = check_weights(
            np.ones(X.shape[1]) if self.weights is None else self.weights, X.shape[1]
        )
        self.mean_, root = X.mean(axis=0), np.sqrt(self._weights)
        _, singular, vectors = linalg.svd((X - self.mean_) * root, full_matrices=False, overwrite_a=True)
        variances = singular**2 / (len(X) - 1)
        self.n_components_ = self._n_features_out = count = count_components(self.n_components, variances)
        self.components_, self.eigenvalues_ = oriented(vectors[:count] / root), variances[:count]
        self.explained_variance_ratio_ = self.eigenvalues_ / (variances.sum() or 1.0)
        # A mode with no variance would turn round-off into a coefficient of unit size.
        real = singular[:count] > 1e-13 * singular[0]
        self._stds = np.where(real, np.sqrt(self.eigenvalues_), np.sqrt(variances[0]) or 1.0)
        return self

    def transform(self, X: Any) -> FloatArray:
        """Return the coefficients of each row."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        return np.asarray((X - self.mean_) @ (self.components_ * self._weights).T / self._stds)

    def inverse_transform(self, X: Any) -> FloatArray:
        """Return the curves or fields that have these coefficients."""
        check_is_fitted(self)
        coefficients = check_array(X, dtype=np.float64)
        if coefficients.shape[1] != self.n_components_:
            raise ValueError(f"X must have {self.n_components_} columns, got {coefficients.shape[1]}.")
        return np.asarray(self.mean_ + (coefficients * self._stds) @ self.components_)
