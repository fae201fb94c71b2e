"""Fitting one output with orthonormal polynomials: which terms, their coefficients, and their error."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from uqlearn._support.numerics import centre_and_scale, row_blocks
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.surrogates._base import spread_rows
from uqlearn.surrogates._weights import relative
from uqlearn.surrogates.chaos._adaptive import MAX_TERMS, AdaptiveSearch
from uqlearn.surrogates.chaos._basis import Basis, Polynomials
from uqlearn.surrogates.chaos._least_squares import (
    LeastSquares,
    corrected_error,
    independent_rows,
    stacked_triangle,
)
from uqlearn.surrogates.chaos._stepwise import least_angle
from uqlearn.surrogates.chaos._terms import CONSTANT, Term, Truncation, graded
from uqlearn.surrogates.selection._folds import replicate_groups

# Errors below this share of the output's size are round-off.
ROUND_OFF = 1e-13
# Terms are searched for on at most this many points; all points then set their coefficients.
_MAX_SEARCH_ROWS = 3000
# A degree is not tried when its matrix has more numbers than this.
_MAX_TRIED_SIZE = 20_000_000
# Polynomials in the inputs themselves are easier to read, so scores must beat them by this much in log error.
_SCORE_HANDICAP = 0.5
# The highest degree that a search reaches when none is given.
SEARCH_DEGREE = 30


@dataclass(frozen=True)
class Expansion:
    """Coefficients, with the R of the QR factorisation of the terms at the training points."""

    polynomials: Polynomials
    coef: FloatArray
    triangle: FloatArray | None = None

    def predict(self, X: FloatArray, return_std: bool) -> list[FloatArray]:
        """Return the mean and, if asked, the error's standard deviation up to a common factor."""
        values = self.polynomials(X)
        if not return_std:
            return [self.coef @ values]
        whitened = self._whitener @ values
        return [self.coef @ values, np.sqrt(1 + np.einsum("ij,ij->j", whitened, whitened))]

    @cached_property
    def _whitener(self) -> FloatArray:
        if self.triangle is None:
            return np.zeros((1, len(self.coef)))
        return np.asarray(linalg.solve_triangular(self.triangle, np.eye(len(self.coef))).T)


def regress(polynomials: Polynomials, X: FloatArray, y: FloatArray, weights: FloatArray) -> Expansion:
    """Fit independent terms, the constant first, without holding their whole matrix."""
    size, (centre, scale) = len(polynomials), centre_and_scale(y)
    blocks = (
        (np.vstack([polynomials(X[rows]), (y[rows] - centre) / scale]) * np.sqrt(weights[rows])).T
        for rows in row_blocks(len(y), size)
    )
    triangle = stacked_triangle(np.zeros((size + 1, size + 1)), blocks)
    coef = scale * linalg.solve_triangular(triangle[:size, :size], triangle[:size, size])
    coef[0] += centre
    return Expansion(polynomials, coef, triangle[:size, :size])


@dataclass(frozen=True)
class Selector:
    """A way to choose terms: "adaptive", "least_squares" or "lars", up to a degree or at exactly that one."""

    method: str
    truncation: Truncation
    fixed_degree: bool

    def fit(self, basis: Basis, X: FloatArray, y: FloatArray, weights: FloatArray) -> Expansion:
        return self.fit_best([basis], X, y[:, None], weights)[0]

    def fit_best(
        self, bases: Sequence[Basis], X: FloatArray, Y: FloatArray, weights: FloatArray
    ) -> list[Expansion]:
        """Fit each output, on the one basis that suits them best."""
        choices = []
        for rank, basis in enumerate(bases):
            terms, scores = zip(*(self._select(basis, X, y, weights) for y in Y.T), strict=True)
            choices.append((np.mean(scores) + min(rank, 1) * _SCORE_HANDICAP, basis, terms))
        _, basis, terms = min(choices, key=lambda choice: choice[0])
        return [
            regress(Polynomials(basis, graded(its)), X, y, weights) for its, y in zip(terms, Y.T, strict=True)
        ]

    def _select(
        self, basis: Basis, X: FloatArray, y: FloatArray, weights: FloatArray
    ) -> tuple[list[Term], float]:
        # Repeats are averaged, since leaving out one of them would test nothing.
        _, first, groups = np.unique(replicate_groups(X), return_index=True, return_inverse=True)
        totals = np.bincount(groups, weights)
        X, y = X[first], y[first] + np.bincount(groups, weights * (y - y[first][groups])) / totals
        roots = np.sqrt(relative(totals / np.bincount(groups)))
        if not self.fixed_degree or self.method == "adaptive":
            rows = spread_rows(len(y), _MAX_SEARCH_ROWS)
            X, y, roots = X[rows], y[rows], roots[rows]
        centre, scale = centre_and_scale(y)
        floor = (ROUND_OFF * math.hypot(1, centre / scale)) ** 2
        T, y = basis.variables(X), roots * (y - centre) / scale
        if (len(y) < 3 and self.method == "adaptive") or not y.any():
            return [CONSTANT], 0.0
        if self.method == "adaptive":
            return AdaptiveSearch(basis, T, y, roots, self.truncation, floor).run()
        if self.fixed_degree:
            return self._within(self.truncation, basis, T, y, roots, floor)
        return self._raise_degree(basis, T, y, roots, floor)

    def _raise_degree(
        self, basis: Basis, T: FloatArray, y: FloatArray, roots: FloatArray, floor: float
    ) -> tuple[list[Term], float]:
        """Try degree after degree until three in a row bring nothing."""
        tried: list[tuple[list[Term], float]] = []
        largest = len(y) - 1 if self.method == "least_squares" else _MAX_TRIED_SIZE // max(T.shape)
        for degree in range(self.truncation.degree + 1):
            truncation = replace(self.truncation, degree=degree)
            if degree and truncation.count(basis.max_degrees) > largest:
                break
            tried.append(self._within(truncation, basis, T, y, roots, floor))
            if degree - np.argmin([score for _, score in tried]) == 3:
                break
        return min(tried, key=lambda choice: choice[1])

    def _within(
        self,
        truncation: Truncation,
        basis: Basis,
        T: FloatArray,
        y: FloatArray,
        roots: FloatArray,
        floor: float,
    ) -> tuple[list[Term], float]:
        terms = basis.terms(truncation, len(y))
        values = Polynomials(basis, terms).at_variables(T)
        values *= roots
        rows = np.arange(len(terms)) if self.method == "least_squares" else _least_angle_order(values, y)
        rows = rows[independent_rows(values[rows])]
        fit = LeastSquares(values[rows], y)
        errors = np.maximum(_errors_of_prefixes(fit, y), floor)
        count = len(rows) if self.method == "least_squares" else int(np.argmin(errors)) + 1
        return [terms[row] for row in rows[:count]], math.log(errors[count - 1])


def _least_angle_order(values: FloatArray, y: FloatArray) -> IntArray:
    """Return the constant, then the terms in the order in which least-angle regression takes them."""
    steps = max(min(len(y) - 2, MAX_TERMS), 0)
    if np.ptp(constant := values[0]):
        # Under weights the constant term varies, so centring would not remove it.
        values, y = (
            each - np.multiply.outer(each @ constant / (constant @ constant), constant)
            for each in (values, y)
        )
        values[0] = 0
    return np.array([0, *itertools.islice(least_angle(values, y), steps)])


def _errors_of_prefixes(fit: LeastSquares, y: FloatArray) -> FloatArray:
    """Return the corrected error of the first term, of the first two, and so on."""
    residual, leverage, errors = y.copy(), np.zeros(len(y)), []
    for count, trace in enumerate(np.cumsum(np.sum(fit.inverse**2, axis=0))):
        residual -= fit.projection[count] * fit.Q[:, count]
        leverage += fit.Q[:, count] ** 2
        errors.append(corrected_error(residual, leverage, trace, count + 1))
    return np.array(errors)
