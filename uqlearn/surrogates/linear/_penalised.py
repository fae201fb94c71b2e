"""What the penalised linear surrogates share: their terms, error bars and stability selection."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from scipy import linalg
from sklearn.utils.validation import check_X_y

from uqlearn._support.checks import as_generator, check_count, check_positive
from uqlearn._support.numerics import centre_and_scale, varying
from uqlearn._support.typing import FloatArray, IntArray, RandomStateLike
from uqlearn.surrogates._base import Surrogate, by_output
from uqlearn.surrogates._weights import Weights
from uqlearn.surrogates.chaos._terms import Truncation, as_multi_indices
from uqlearn.surrogates.linear._penalties import Solution, first_chosen, quiet_path


def _centre_and_scale(values: FloatArray, weights: FloatArray | None) -> tuple[FloatArray, FloatArray]:
    centre, scale = centre_and_scale(values)
    uneven = weights is not None and np.ptp(weights)
    return centre + np.average(values - centre, axis=0, weights=weights) if uneven else centre, scale


class _PowerFeatures:
    """Standardised products of the standardised inputs, sorted by degree."""

    def __init__(self, X: FloatArray, degree: Any, weights: FloatArray | None = None) -> None:
        truncation, dim = Truncation.checked(check_count("degree", degree)), X.shape[1]
        self.powers = as_multi_indices(truncation.terms(np.full(dim, truncation.degree), len(X))[1:], dim)
        self.origin, self.unit = centre_and_scale(X)
        self._inverse_unit = varying(X) / self.unit
        # Each term lists a column once for each power of it.
        self._degrees = self.powers.sum(axis=1)
        self._factors = np.zeros((len(self.powers), truncation.degree), dtype=int)
        rows, columns = np.nonzero(self.powers)
        filled = np.arange(truncation.degree) < self._degrees[:, None]
        self._factors[filled] = np.repeat(columns, self.powers[rows, columns])
        self.every = np.arange(len(self.powers))
        self.centre, self.scale = _centre_and_scale(self._products(X, self.every), weights)
        # The square of a two-level input varies by round-off alone.
        self.scale[self.scale < 1e-9] = np.inf

    def __call__(self, X: FloatArray, terms: IntArray) -> FloatArray:
        values = self._products(X, terms)
        values -= self.centre[terms]
        values /= self.scale[terms]
        return values

    def _products(self, X: FloatArray, terms: IntArray) -> FloatArray:
        Z, factors = ((X - self.origin) * self._inverse_unit).T, self._factors[terms]
        values: FloatArray = Z[factors[:, 0]]
        for slot in range(1, factors.shape[1]):
            first = np.searchsorted(self._degrees[terms], slot, side="right")
            values[first:] *= Z[factors[first:, slot]]
        return values.T


class _LinearOutput:
    """One output's coefficients on the standardised terms that it uses, and the spread of its errors."""

    def __init__(
        self, features: FloatArray, solution: Solution, offset: float, unit: float, weights: FloatArray
    ) -> None:
        self.used, self.offset = np.flatnonzero(solution.coef), offset
        self.coef, self.base = unit * solution.coef[self.used], 1 + 1 / len(features)
        left, singular, self.directions = linalg.svd(
            features[:, self.used] * np.sqrt(weights)[:, None], full_matrices=False
        )
        self.ridge = max(solution.ridge, 1e-10 * len(features))
        self.gram = singular**2 + self.ridge
        leverage = left**2 @ (singular**2 / self.gram) + weights / len(features)
        # A held-out point's variance is 1/(1 − leverage) times the noise's, and the error has both in it.
        self.std = unit * math.sqrt(solution.held_out_error / np.mean(1 / np.maximum(1 - leverage, 1e-12)))

    def predict(self, features: FloatArray, return_std: bool) -> list[FloatArray]:
        """Predict from the columns `used` alone."""
        mean = self.offset + features @ self.coef
        if not return_std:
            return [mean]
        along = (features @ self.directions.T) ** 2
        variance = self.base + along @ (1 / self.gram)
        if len(self.gram) < len(self.used):
            variance += np.maximum(np.sum(features**2, axis=1) - along.sum(axis=1), 0) / self.ridge
        return [mean, self.std * np.sqrt(variance)]


class PenalisedSurrogate(Surrogate):
    """A linear model of polynomial terms. A subclass says how it is penalised."""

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
        monomials, Y = _PowerFeatures(X, self.degree), np.asarray(y, dtype=float).reshape(len(y), -1)
        features, l1_ratio = monomials(X, monomials.every), max(self._l1_ratios())
        votes = np.zeros((Y.shape[1], X.shape[1]))
        with quiet_path():
            for _ in range(count):
                half = rng.permutation(len(y))[: len(y) // 2]
                votes += [
                    monomials.powers[first_chosen(features[half], each, l1_ratio)].any(axis=0)
                    for each in Y[half].T
                ]
        return np.asarray((votes[0] if y.ndim == 1 else votes) / count)

    def _l1_ratios(self) -> list[float]:
        return [1.0]

    @abstractmethod
    def _solve(self, features: FloatArray, y: FloatArray, weights: Weights) -> Solution:
        """Fit standardised data, choosing the penalty if none is given."""

    def _fit(self, X: FloatArray, Y: FloatArray, weights: Weights) -> None:
        if self.alpha is not None:
            check_positive("alpha", self.alpha)
        self._monomials = monomials = _PowerFeatures(X, self.degree, weights.relative)
        features, (offsets, units) = monomials(X, monomials.every), _centre_and_scale(Y, weights.relative)
        with quiet_path():
            solutions = [
                self._solve_unless_unrelated(features, y, weights) for y in ((Y - offsets) / units).T
            ]
        self._outputs = [
            _LinearOutput(features, solution, offset, unit, weights.relative)
            for solution, offset, unit in zip(solutions, offsets, units, strict=True)
        ]
        slopes = np.array([solution.coef for solution in solutions]) * units[:, None] / monomials.scale
        coef = slopes * np.exp(-monomials.powers @ np.log(monomials.unit))
        intercepts = offsets - slopes @ monomials.centre - coef[:, : X.shape[1]] @ monomials.origin
        self.powers_ = monomials.powers
        self.coef_, self.intercept_ = self._per_output(coef), self._per_output(intercepts.tolist())
        self.alpha_ = self._per_output([solution.alpha for solution in solutions])
        self.l1_ratio_ = self._per_output([solution.l1_ratio for solution in solutions])

    def _solve_unless_unrelated(self, features: FloatArray, y: FloatArray, weights: Weights) -> Solution:
        if np.abs(weights.relative * y @ features).max() > 1e-12:
            return self._solve(features, y, weights)
        return Solution(np.zeros(features.shape[1]), math.inf, self._l1_ratios()[0], 0.0, float(y.var()))

    def _row_width(self) -> int:
        return max(len(output.used) for output in self._outputs) + int(self.n_features_in_)

    def _predict(self, X: FloatArray, return_std: bool) -> list[FloatArray]:
        return by_output(
            [output.predict(self._monomials(X, output.used), return_std) for output in self._outputs]
        )
