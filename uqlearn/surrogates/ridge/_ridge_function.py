"""A polynomial of a few directions, as a regressor."""

import math
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from uqlearn._support.numerics import standardise
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.surrogates._points import Points
from uqlearn.surrogates._warp import Warp, likeliest_warp, spread_of
from uqlearn.surrogates._warped import TrainingSet, WarpedSurrogate
from uqlearn.surrogates._weights import relative
from uqlearn.surrogates.ridge._ridge_search import RidgeFunctionSearch, radial_terms

# More runs than this add time, and little else to so few parameters.
_ROWS = 4000


@parameters()
class RidgeFunctionRegressor(WarpedSurrogate):
    """A polynomial of a few linear combinations of the inputs' normal scores, which it finds by itself.

    It suits a model of many inputs that varies along few directions, none of them an input's own. It is not
    Tikhonov's ridge regression, which is `RidgeSurrogate`.

    Parameters
    ----------
    inputs : Inputs, optional
        By default each column is standardised.
    threshold : float or (float, float), optional
        A threshold, or the safe range with None for an open end.
        A collapsed run then counts for its side of it.
    warm_start : bool
        Start from the directions of the last fit.

    Attributes
    ----------
    directions_ : ndarray of shape (k, uncertain inputs)
        Orthonormal rows.
    warp_ : callable
        The fitted map of the output, with an `inverse`.

    References
    ----------
    Hokanson and Constantine (2018), Data-driven polynomial ridge approximation using variable projection.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(100, 4))
    >>> ridge = RidgeFunctionRegressor().fit(X, X.sum(axis=1) + X.sum(axis=1) ** 2)
    >>> len(ridge.directions_), round(float(ridge.predict([[1, 1, 0, 0]])[0]), 2)
    (1, 6.0)
    """

    inputs: Any = None
    _: KW_ONLY
    threshold: Any = None
    warm_start: bool = False

    def _fit(self, training: TrainingSet, warm: bool) -> None:
        training = training.at_most(_ROWS)
        Z, y, unit = training.points.features, training.y, spread_of(training.y)
        # Always begin unwarped: a warp that suited too few directions would hide the others for good.
        plain, roots = Warp(float(np.median(y)), unit), np.sqrt(relative(training.weights))
        start = self._unwarped_basis if warm else np.empty((Z.shape[1], 0))
        first = RidgeFunctionSearch(Z, standardise(plain(y)), roots).search(start)

        def squares(columns: FloatArray) -> FloatArray:
            return np.array([np.sum(first.regression.residual(roots * column) ** 2) for column in columns.T])

        fit, self.warp_ = first, likeliest_warp(y, squares, training.thresholds, None)
        if not self.warp_.identity:
            fit = RidgeFunctionSearch(Z, standardise(self.warp_(y)), roots).search(first.basis)
        self._unwarped_basis: FloatArray = first.basis
        self.directions_, self._monomials = fit.basis.T, fit.monomials
        self._coef = fit.regression.coefficients(roots * self.warp_(y))
        self._std = math.sqrt(np.mean(fit.regression.residual(roots * self.warp_(y)) ** 2))

    def _predict(self, points: Points, return_std: bool) -> list[FloatArray]:
        Z = points.features
        radial = radial_terms(np.einsum("nd,nd->n", Z, Z), Z.shape[1])
        mean = self._coef @ self._monomials(self.directions_ @ Z.T, radial)
        return [mean, np.full(len(mean), self._std)][: 1 + return_std]
