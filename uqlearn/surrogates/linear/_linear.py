"""Lasso, ridge and elastic-net surrogates, on the inputs or on their polynomials."""

from typing import Any

import numpy as np

from uqlearn._support.checks import check_positive
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.surrogates._weights import Weights
from uqlearn.surrogates.linear._penalised import PenalisedSurrogate
from uqlearn.surrogates.linear._penalties import Solution, solve_net, solve_ridge


@parameters(kw_only=True)
class ElasticNetSurrogate(PenalisedSurrogate):
    """A sparse linear or polynomial model that keeps groups of correlated inputs together.

    Parameters
    ----------
    degree : int
        The total degree of the polynomial terms.
    alpha : float, optional
        The penalty, on standardised terms and outputs. By default it is cross-validated.
    l1_ratio : float or sequence of floats
        The lasso's share of the penalty, above 0 and at most 1. Several are cross-validated.
    cv : int or scikit-learn splitter

    Attributes
    ----------
    coef_ : ndarray of shape (terms,) or (m, terms)
        In physical units. The first d terms are the inputs; the rest are products of the inputs less their
        training means.
    intercept_, alpha_, l1_ratio_ : float or ndarray of shape (m,)
    powers_ : ndarray of shape (terms, d)
        The exponent of each input in each term.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(40, 3))
    >>> ElasticNetSurrogate().fit(X, 2 * X[:, 0] - X[:, 1]).coef_[:2].round(3).tolist()
    [2.0, -1.0]

    References
    ----------
    Birmele (2022), Incertitudes, section 4.2.2.
    """

    degree: int = 1
    alpha: float | None = None
    l1_ratio: Any = (0.5, 0.9)
    cv: Any = 5

    def _l1_ratios(self) -> list[float]:
        ratios = [check_positive("l1_ratio", ratio) for ratio in np.ravel(self.l1_ratio).tolist()]
        if not ratios or max(ratios) > 1:
            raise ValueError(f"l1_ratio must be above 0 and at most 1, got {self.l1_ratio!r}.")
        return ratios

    def _solve(self, features: FloatArray, y: FloatArray, weights: Weights) -> Solution:
        return solve_net(features, y, weights, self.alpha, self._l1_ratios(), self.cv)


@parameters(kw_only=True)
class LassoSurrogate(PenalisedSurrogate):
    """A sparse linear or polynomial model, for many inputs of which few matter.

    Parameters
    ----------
    degree : int
        The total degree of the polynomial terms.
    alpha : float, optional
        The penalty, on standardised terms and outputs. By default it is cross-validated.
    cv : int or scikit-learn splitter

    Attributes
    ----------
    coef_, intercept_, alpha_, powers_
        As in `ElasticNetSurrogate`.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(40, 100))
    >>> lasso = LassoSurrogate().fit(X, 2 * X[:, 0] - X[:, 7])
    >>> np.flatnonzero(np.abs(lasso.coef_) > 0.01).tolist()
    [0, 7]

    References
    ----------
    Efron, Hastie, Johnstone and Tibshirani (2004), Least angle regression; Meinshausen and Bühlmann (2010),
    Stability selection.
    """

    degree: int = 1
    alpha: float | None = None
    cv: Any = 5

    def _solve(self, features: FloatArray, y: FloatArray, weights: Weights) -> Solution:
        return solve_net(features, y, weights, self.alpha, [1.0], self.cv)


@parameters(kw_only=True)
class RidgeSurrogate(PenalisedSurrogate):
    """A shrunken linear or polynomial model, for many inputs that each matter a little.

    Parameters
    ----------
    degree : int
        The total degree of the polynomial terms.
    alpha : float, optional
        The penalty, on standardised terms. By default it is chosen by leave-one-out.

    Attributes
    ----------
    coef_, intercept_, alpha_, powers_
        As in `ElasticNetSurrogate`.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(40, 2))
    >>> RidgeSurrogate(degree=2).fit(X, X[:, 0] * X[:, 1]).predict([[2.0, 3.0]]).round(3).tolist()
    [6.0]

    References
    ----------
    Birmele (2022), Incertitudes, section 4.2.2.
    """

    degree: int = 1
    alpha: float | None = None

    def _solve(self, features: FloatArray, y: FloatArray, weights: Weights) -> Solution:
        return solve_ridge(features, y, weights, self.alpha)
