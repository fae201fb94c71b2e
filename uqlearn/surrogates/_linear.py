"""Penalised linear surrogates: lasso, ridge and elastic net, on the inputs or on their polynomials."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNetCV, RidgeCV, enet_path
from sklearn.utils.validation import check_X_y

from uqlearn._checks import as_generator, check_count, check_positive
from uqlearn._threads import single_threaded
from uqlearn._typing import BoolArray, FloatArray, IntArray, RandomStateLike
from uqlearn.surrogates._base import Surrogate, by_output, centre_and_scale, varying
from uqlearn.surrogates._check import folds
from uqlearn.surrogates._terms import Truncation, as_multi_indices

# Penalties tried, from the one that keeps no term down to a share of it. With more points than terms the
# path goes on almost to least squares, so that an exact model is recovered.
_N_PENALTIES = 30
_DEEP_PATH, _SHALLOW_PATH = 1e-7, 1e-3
_RIDGE_PENALTIES = np.logspace(-10, 4, 43)
# Terms let in on each half-sample are √(this · terms): then about one false term is chosen 90% of the time.
_STABILITY_FACTOR = 0.8


@contextmanager
def _quiet_path() -> Iterator[None]:
    """The smallest penalties of a path need not converge: cross-validation judges them as they are."""
    with warnings.catch_warnings(), single_threaded():
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


@dataclass(frozen=True)
class _Solution:
    """A fit of standardised data; `ridge` is what the penalty adds to the Gram matrix's diagonal."""

    coef: FloatArray
    alpha: float
    l1_ratio: float
    ridge: float
    held_out_error: float


class _LinearOutput:
    """One output's coefficients on the standardised terms that it uses, and the spread of its errors."""

    def __init__(self, features: FloatArray, solution: _Solution, offset: float, unit: float) -> None:
        self.used, self.offset = np.flatnonzero(solution.coef), offset
        self.coef, self.base = unit * solution.coef[self.used], 1 + 1 / len(features)
        left, singular, self.directions = linalg.svd(features[:, self.used], full_matrices=False)
        self.ridge = max(solution.ridge, 1e-10 * len(features))
        self.gram = singular**2 + self.ridge
        leverage = left**2 @ (singular**2 / self.gram) + 1 / len(features)
        # A held-out point's variance is 1/(1 − leverage) times the noise's, and the error has both in it.
        self.std = unit * math.sqrt(solution.held_out_error / np.mean(1 / np.maximum(1 - leverage, 1e-12)))

    def predict(self, features: FloatArray, return_std: bool) -> list[FloatArray]:
        if len(self.used) < features.shape[1]:
            features = features[:, self.used]
        mean = self.offset + features @ self.coef
        if not return_std:
            return [mean]
        along = (features @ self.directions.T) ** 2
        variance = self.base + along @ (1 / self.gram)
        if len(self.gram) < len(self.used):
            variance += np.maximum(np.sum(features**2, axis=1) - along.sum(axis=1), 0) / self.ridge
        return [mean, self.std * np.sqrt(variance)]


class _PenalisedSurrogate(Surrogate):
    degree: int
    alpha: float | None

    def stability_selection(
        self, X: Any, y: Any, *, n_resamples: int = 100, random_state: RandomStateLike = 0
    ) -> FloatArray:
        """Return, for each input, the share of half-samples in which it is among the first to be chosen.

        An input counts when any of its terms does. Keep those above about 0.8. The shape is (d,), or (m, d)
        for several outputs. Ridge chooses nothing, so it uses the lasso's path. The surrogate need not be
        fitted, and is left as it is (Meinshausen and Bühlmann 2010).
        """
        X, y = check_X_y(X, y, dtype=np.float64, multi_output=True, y_numeric=True, ensure_min_samples=6)
        rng, count = as_generator(random_state), check_count("n_resamples", n_resamples)
        probe = clone(self)
        features, involved = probe._build_features(X), probe.powers_ > 0
        shares = np.zeros((y.size // len(y), X.shape[1]))
        with _quiet_path():
            for _ in range(count):
                half = rng.permutation(len(y))[: len(y) // 2]
                for share, output in zip(shares, y.reshape(len(y), -1).T, strict=True):
                    share += involved[_first_chosen(features[half], output[half], self._l1_ratios()[0])].any(
                        axis=0
                    )
        return np.asarray((shares[0] if y.ndim == 1 else shares) / count)

    def _l1_ratios(self) -> list[float]:
        return [1.0]

    @abstractmethod
    def _solve(self, features: FloatArray, y: FloatArray) -> _Solution:
        """Fit standardised data, choosing the penalty if none is given."""

    def _build_features(self, X: FloatArray) -> FloatArray:
        degree, dim = Truncation.checked(check_count("degree", self.degree)).degree, X.shape[1]
        self._centre, self._scale = centre_and_scale(X)
        terms = Truncation(degree).terms(np.full(dim, degree), len(X))[1:]
        self.powers_ = as_multi_indices(terms, dim)
        self._products = Powers(self.powers_)
        features = self._products((X - self._centre) / self._scale * varying(X))
        self._feature_centre, self._feature_scale = centre_and_scale(features)
        return np.asarray((features - self._feature_centre) / self._feature_scale)

    def _fit(self, X: FloatArray, Y: FloatArray) -> None:
        if self.alpha is not None:
            check_positive("alpha", self.alpha)
        features, (offsets, units) = self._build_features(X), centre_and_scale(Y)
        nothing = _Solution(np.zeros(features.shape[1]), math.inf, self._l1_ratios()[0], 0.0, 0.0)
        with _quiet_path():
            solutions = [
                self._solve(features, y)
                if np.abs(y @ features).max() > 1e-12
                else replace(nothing, held_out_error=y.var())
                for y in ((Y - offsets) / units).T
            ]
        self._outputs = [
            _LinearOutput(features, *parts) for parts in zip(solutions, offsets, units, strict=True)
        ]
        slopes = np.array([solution.coef for solution in solutions]) * units[:, None] / self._feature_scale
        coef = slopes * np.exp(-self.powers_ @ np.log(self._scale))
        self.coef_ = self._per_output(coef)
        intercepts = offsets - slopes @ self._feature_centre - coef[:, : X.shape[1]] @ self._centre
        self.intercept_ = self._per_output(intercepts.tolist())
        self.alpha_ = self._per_output([solution.alpha for solution in solutions])
        self.l1_ratio_ = self._per_output([solution.l1_ratio for solution in solutions])
        # Terms that no output uses are never computed again.
        self._kept = np.flatnonzero(slopes.any(axis=0))
        self._products = Powers(self.powers_[self._kept])
        for output in self._outputs:
            output.used = np.searchsorted(self._kept, output.used)

    def _row_width(self) -> int:
        return len(self._kept) + int(self.n_features_in_)

    def _predict(self, X: FloatArray, return_std: bool) -> list[FloatArray]:
        features = self._products((X - self._centre) / self._scale)
        features -= self._feature_centre[self._kept]
        features /= self._feature_scale[self._kept]
        return by_output([output.predict(features, return_std) for output in self._outputs])


class Powers:
    """Monomials of the columns of an array, given as a (terms, d) array of exponents."""

    def __init__(self, powers: IntArray) -> None:
        degrees = powers.sum(axis=1)
        # Each term lists a column once for each power; the terms are sorted by degree.
        self._factors = np.zeros((len(powers), degrees.max(initial=1)), dtype=int)
        filled = np.arange(self._factors.shape[1]) < degrees[:, None]
        rows, columns = np.nonzero(powers)
        self._factors[filled] = np.repeat(columns, powers[rows, columns])
        self._starts = np.searchsorted(degrees, np.arange(1, self._factors.shape[1]), side="right")

    def __call__(self, Z: FloatArray) -> FloatArray:
        values: FloatArray = Z.T[self._factors[:, 0]]
        for factors, start in zip(self._factors.T[1:], self._starts, strict=True):
            values[start:] *= Z.T[factors[start:]]
        return values.T


def _first_chosen(features: FloatArray, y: FloatArray, l1_ratio: float) -> BoolArray:
    """Return the terms that enter the path before a quota is full, or the output is explained."""
    features, y = (
        (values - centre) / scale for values in (features, y) for centre, scale in [centre_and_scale(values)]
    )
    largest = np.abs(y @ features).max() / (len(y) * l1_ratio)
    if not largest > 0:
        return np.zeros(features.shape[1], dtype=bool)
    path = enet_path(features, y, l1_ratio=l1_ratio, alphas=largest * np.logspace(-0.01, -2, _N_PENALTIES))[1]
    # With few terms the quota is too small to hold the true ones, so any that is clearly significant counts.
    quota = math.ceil(math.sqrt(_STABILITY_FACTOR * features.shape[1]))
    noise = np.sqrt(
        np.sum((y[:, None] - features @ path) ** 2, axis=0)
        / np.maximum(len(y) - np.count_nonzero(path, axis=0), 1e-9)
    )
    threshold = noise * math.sqrt(2 * math.log(2 * features.shape[1]) / len(y))
    clear = largest * l1_ratio * np.logspace(-0.01, -2, _N_PENALTIES) >= threshold
    allowed = clear | (np.count_nonzero(path, axis=0) <= quota)
    return np.asarray(path[:, np.flatnonzero(allowed).max(initial=0)] != 0)


class ElasticNetSurrogate(_PenalisedSurrogate):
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
    """

    def __init__(
        self, *, degree: int = 1, alpha: float | None = None, l1_ratio: Any = (0.5, 0.9), cv: Any = 5
    ) -> None:
        self.degree = degree
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.cv = cv

    def _l1_ratios(self) -> list[float]:
        ratios = [check_positive("l1_ratio", ratio) for ratio in np.ravel(self.l1_ratio).tolist()]
        if not ratios or max(ratios) > 1:
            raise ValueError(f"l1_ratio must be above 0 and at most 1, got {self.l1_ratio!r}.")
        return ratios

    def _solve(self, features: FloatArray, y: FloatArray) -> _Solution:
        return _solve_net(features, y, self.alpha, self._l1_ratios(), self.cv)


class LassoSurrogate(_PenalisedSurrogate):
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
    """

    def __init__(self, *, degree: int = 1, alpha: float | None = None, cv: Any = 5) -> None:
        self.degree = degree
        self.alpha = alpha
        self.cv = cv

    def _solve(self, features: FloatArray, y: FloatArray) -> _Solution:
        return _solve_net(features, y, self.alpha, [1.0], self.cv)


class RidgeSurrogate(_PenalisedSurrogate):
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
    """

    def __init__(self, *, degree: int = 1, alpha: float | None = None) -> None:
        self.degree = degree
        self.alpha = alpha

    def _solve(self, features: FloatArray, y: FloatArray) -> _Solution:
        alphas = len(y) * _RIDGE_PENALTIES if self.alpha is None else [self.alpha]
        ridge = RidgeCV(alphas=alphas, gcv_mode="svd").fit(features, y)
        return _Solution(
            ridge.coef_, float(ridge.alpha_), 0.0, float(ridge.alpha_), -float(ridge.best_score_)
        )


def _solve_net(
    features: FloatArray, y: FloatArray, alpha: float | None, l1_ratios: list[float], cv: Any
) -> _Solution:
    splits = folds(cv, features, y, np.random.default_rng(0))
    tall = len(splits[0][0]) > features.shape[1]
    largest = np.abs(y @ features).max() / (len(y) * min(l1_ratios))
    alphas = largest * np.geomspace(1, _DEEP_PATH if tall else _SHALLOW_PATH, _N_PENALTIES)
    net = ElasticNetCV(
        l1_ratio=l1_ratios, alphas=alphas if alpha is None else [alpha], cv=splits, tol=1e-9 if tall else 1e-4
    ).fit(features, y)
    error = np.reshape(net.mse_path_, (-1, len(splits))).mean(axis=1).min()
    ridge = len(y) * net.alpha_ * (1 - net.l1_ratio_)
    return _Solution(net.coef_, float(net.alpha_), float(net.l1_ratio_), ridge, float(error))
