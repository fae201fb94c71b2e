"""The search for a sparse set of terms: grow it among its neighbours, prune it, and repeat."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.linalg import blas

from uqlearn._typing import FloatArray
from uqlearn.surrogates._basis import Basis, Polynomials
from uqlearn.surrogates._least_squares import LeastSquares, corrected_error, independent_rows
from uqlearn.surrogates._terms import CONSTANT, Term, Truncation

# More terms than this cost more time than they are likely to repay.
MAX_TERMS = 600
# The share of the points that terms may use up: past it, almost any set fits.
_MAX_SHARE = 0.8
# Terms added in a round, at least and as a share of those held. Long strides cross plateaus; short are cheap.
_MIN_STRIDE, _STRIDE_SHARE = 8, 0.35
# Rounds without progress before the search ends, and the fall in log error that counts as progress.
_PATIENCE, _PROGRESS = 3, 0.05
_MAX_ROUNDS = 60
# Products with a further input that are tried in a round, and candidates that get an exact score.
_MAX_PRODUCTS, _MAX_CANDIDATES = 400, 1200
# Every input is always offered up to this degree, so that a purely even or odd effect is seen.
_OFFERED_DEGREE = 4
# A candidate must keep this share of its squared length outside the span of the terms held.
_MIN_NOVELTY = 1e-11
PEN = [0.0, 1.5]


@lru_cache(maxsize=4096)
def _neighbours(term: Term) -> tuple[Term, ...]:
    """Return the terms one or two degrees away in one input, or one up in two of them."""
    found = []
    for slot, (column, degree) in enumerate(term):
        before, after = term[:slot], term[slot + 1 :]
        found += [(*before, (column, degree + step), *after) for step in (-2, -1, 1, 2) if degree + step > 0]
        if degree <= 2:
            found.append(before + after)
        for other, (second, its_degree) in enumerate(after):
            raised = (*after[:other], (second, its_degree + 1), *after[other + 1 :])
            found.append((*before, (column, degree + 1), *raised))
    return tuple(found)


class AdaptiveSearch:
    """Choose terms for one standardised output at the standardised points T.

    The measure is the corrected leave-one-out error, raised for the freedom that choosing terms gives:
    without that, the best of many useless terms always seems to help. Errors below `floor` are round-off.
    """

    def __init__(
        self, basis: Basis, T: FloatArray, y: FloatArray, truncation: Truncation, floor: float
    ) -> None:
        self.basis, self.T, self.y, self.truncation, self.floor = basis, T, y, truncation, floor
        self.limits = np.minimum(basis.max_degrees, truncation.degree).tolist()
        self.max_terms = min(MAX_TERMS, max(int(_MAX_SHARE * len(y)), 1))
        self.penalty = PEN[0] + PEN[1] * math.log(4 * basis.dim)
        self._allowed: dict[Term, bool] = {}
        self.univariate = self._of_degrees(range(1, _OFFERED_DEGREE + 1))
        self.linear, self.factors = self._of_degrees([1]), self._of_degrees([1, 2])
        self.factor_values = self._values(self.factors)

    def run(self) -> tuple[list[Term], float]:
        """Return the best terms found, the constant first, and their score: lower is better."""
        terms, fit = min(self._starts(), key=lambda start: self._score(start[1]))
        explored, failures = terms, 0
        for _ in range(_MAX_ROUNDS):
            if failures == _PATIENCE or fit.error <= self.floor:
                break
            stride = int(max(_MIN_STRIDE, _STRIDE_SHARE * len(terms)) * 2**failures)
            explored = terms + self._grow(terms, fit, explored, stride)
            trial, trial_fit = self._prune(explored, len(explored) - len(terms) + _MIN_STRIDE)
            gain = self._score(fit) - self._score(trial_fit)
            failures = 0 if gain > _PROGRESS else failures + 1
            if gain > 0:
                terms, fit = trial, trial_fit
        if fit.error <= self.floor:
            terms, fit = self._prune(terms, len(terms))
        return terms, self._score(fit)

    def _starts(self) -> Iterator[tuple[list[Term], LeastSquares]]:
        """Offer whole low degrees too: where many terms matter equally, no single one stands out."""
        yield [CONSTANT], LeastSquares(self._values([CONSTANT]), self.y)
        sets = [self.linear, self.factors]
        if math.comb(self.basis.dim + 2, 2) <= min(len(self.y) - 2, MAX_TERMS):
            sets.append(list(filter(self._allows, Truncation(2).terms(self.basis.max_degrees, 1)[1:])))
        for terms in ([CONSTANT, *others] for others in sets):
            if 1 < len(terms) < len(self.y):
                terms = [terms[row] for row in independent_rows(self._values(terms))]
                yield self._prune(terms, len(terms))

    def _of_degrees(self, degrees: range | list[int]) -> list[Term]:
        return [((i, degree),) for degree in degrees for i, top in enumerate(self.limits) if degree <= top]

    def _values(self, terms: list[Term]) -> FloatArray:
        return Polynomials(self.basis, terms).at_variables(self.T)

    def _allows(self, term: Term) -> bool:
        if term not in self._allowed:
            within = all(degree <= self.limits[column] for column, degree in term)
            self._allowed[term] = within and self.truncation.allows([degree for _, degree in term])
        return self._allowed[term]

    def _score(self, fit: LeastSquares) -> float:
        return self._penalised(fit.error, len(fit.R))

    def _penalised(self, error: float, n_terms: int) -> float:
        n = len(self.y)
        return math.log(max(error, self.floor)) + self.penalty * math.log(n / max(n - n_terms, 0.5))

    def _candidates(self, terms: list[Term], explored: list[Term], residual: FloatArray) -> list[Term]:
        parents = list(dict.fromkeys(terms[1:] + explored[1:] + self.linear))
        offered = dict.fromkeys(self.univariate + parents + self._products(parents, residual))
        offered.update(dict.fromkeys(near for term in parents for near in _neighbours(term)))
        held = set(terms)
        return sorted((term for term in offered if term not in held and self._allows(term)), key=len)

    def _products(self, parents: list[Term], residual: FloatArray) -> list[Term]:
        """Return the products of a parent and a further input that best match the residual."""
        if not parents:
            return []
        values = self._values(parents)
        match = ((values * residual) @ self.factor_values.T) ** 2
        match /= values**2 @ (self.factor_values**2).T + 1e-300
        involved = np.zeros((len(parents), self.basis.dim), dtype=bool)
        for row, term in enumerate(parents):
            for column, _ in term:
                involved[row, column] = True
        match[involved[:, [factor[0][0] for factor in self.factors]]] = 0
        count = min(_MAX_PRODUCTS + len(parents), np.count_nonzero(match))
        best = np.sort(np.argpartition(-match.ravel(), max(count - 1, 0))[:count])
        rows, columns = np.divmod(best, match.shape[1])
        return [tuple(sorted(parents[i] + self.factors[j])) for i, j in zip(rows, columns, strict=True)]

    def _grow(self, terms: list[Term], fit: LeastSquares, explored: list[Term], stride: int) -> list[Term]:
        """Return up to `stride` new terms, each the best given those before it."""
        candidates = self._candidates(terms, explored, fit.residual)
        stride = min(stride, self.max_terms - len(terms), len(candidates))
        if stride <= 0:
            return []
        values = self._values(candidates)
        lengths = np.einsum("ij,ij->i", values, values) + 1e-300
        shortlist = np.arange(len(values))
        if len(values) > _MAX_CANDIDATES:
            shortlist = np.sort(np.argsort(-((values @ fit.residual) ** 2) / lengths)[:_MAX_CANDIDATES])
            values, lengths = values[shortlist], lengths[shortlist]
        values -= (values @ fit.Q) @ fit.Q.T
        chosen = self._forward(values, _MIN_NOVELTY * lengths, fit, stride)
        return [candidates[shortlist[row]] for row in chosen]

    def _forward(self, values: FloatArray, least: FloatArray, fit: LeastSquares, stride: int) -> list[int]:
        """Select greedily among rows that are orthogonal to the terms held, updating the QR as it goes."""
        residual, trace = fit.residual.copy(), 1 + fit.trace
        lengths, match = np.einsum("ij,ij->i", values, values), values @ residual
        directions = np.empty((stride, len(residual)))
        chosen: list[int] = []
        for step in range(stride):
            squares = float(residual @ residual)
            usable = lengths > least
            if not usable.any() or squares < 1e-4 * self.floor:
                break
            inverse = 1 / np.maximum(lengths, least)
            after = np.maximum(squares - match**2 * inverse, 1e-12 * squares) * (trace + inverse)
            # Exact ties, as on a grid, go to the simplest term rather than to round-off.
            after[~usable] = np.inf
            best = int(np.argmax(after <= after.min() * (1 + 1e-9)))
            direction = values[best] - (directions[:step] @ values[best]) @ directions[:step]
            directions[step] = direction = direction / np.linalg.norm(direction)
            overlap, explained = values @ direction, direction @ residual
            residual -= explained * direction
            match -= explained * overlap
            lengths -= overlap**2
            lengths[best] = 0
            trace += inverse[best]
            chosen.append(best)
        return chosen

    def _prune(self, terms: list[Term], depth: int) -> tuple[list[Term], LeastSquares]:
        """Drop the least useful term up to `depth` times, and return the best set met on the way."""
        values = self._values(terms)
        fit = LeastSquares(values, self.y)
        dropped, scores = [], [self._score(fit)]
        for row, error in _backward(fit, min(depth, len(terms) - 1)):
            dropped.append(row)
            scores.append(self._penalised(error, len(terms) - len(dropped)))
        kept = np.delete(np.arange(len(terms)), dropped[: int(np.argmin(scores))])
        return [terms[row] for row in kept], fit if len(kept) == len(terms) else LeastSquares(
            values[kept], self.y
        )


def _backward(fit: LeastSquares, steps: int) -> Iterator[tuple[int, float]]:
    """Yield the term whose removal hurts least and the error left, by rank-one updates. The first stays."""
    dual = np.asfortranarray(fit.Q @ fit.inverse.T)
    covariance = np.asfortranarray(fit.inverse @ fit.inverse.T)
    coef, residual, leverage = fit.inverse @ fit.projection, fit.residual.copy(), fit.leverage.copy()
    removable = np.arange(len(coef)) > 0
    for step in range(steps):
        variances = np.maximum(covariance.diagonal(), 1e-100)
        traces = covariance.trace() - np.einsum("ij,ij->j", covariance, covariance) / variances
        after = (residual @ residual + coef**2 / variances) * (1 + np.abs(traces))
        worst = int(np.argmin(np.where(removable, after, np.inf)))
        direction, column = dual[:, worst].copy(), covariance[:, worst].copy()
        variance = float(direction @ direction)
        if not abs(column[worst] - variance) < 0.1 * variance:
            return  # The updates have lost their digits.
        residual += direction * (coef[worst] / variance)
        leverage -= direction**2 / variance
        coef -= column * (coef[worst] / variance)
        dual = blas.dger(-1 / variance, direction, column, a=dual, overwrite_a=True)
        covariance = blas.dger(-1 / variance, column, column, a=covariance, overwrite_a=True)
        removable[worst] = False
        yield worst, corrected_error(residual, leverage, abs(traces[worst]), len(coef) - step - 1)
