"""The search for a sparse set of terms: grow it among its neighbours, prune it, and repeat."""

import itertools
import math
from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from uqlearn._support.typing import FloatArray
from uqlearn.surrogates.chaos._basis import Basis, Polynomials
from uqlearn.surrogates.chaos._least_squares import LeastSquares, independent_rows
from uqlearn.surrogates.chaos._stepwise import backward, forward
from uqlearn.surrogates.chaos._terms import CONSTANT, Term, Truncation, neighbours, parents_of, total_degree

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
# What a term pays for each missing parent, in units of log(2d). Smooth models seldom skip a lower term.
_ORPHAN_COST = 4.0
# How many of a sample's outermost values tell how long its tail is.
_OUTERMOST = 6


def _just_beyond(T: FloatArray) -> FloatArray:
    """Return where each row's next extremes might fall: further out, the longer its tails look."""
    ordered = np.sort(T, axis=1)
    ends = ordered[:, [0, -1]]
    outermost = np.stack([ordered[:, :_OUTERMOST], ordered[:, -_OUTERMOST:]], axis=1)
    # A uniform distribution has no tail, so the room that it would give these values is allowed for,
    # generously.
    even = 2 * (_OUTERMOST - 1) * np.ptp(T, axis=1, keepdims=True) / T.shape[1]
    return np.asarray(ends + [-1, 1] * np.maximum(1.5 * np.ptp(outermost, axis=2) - even, 0))


def _allows(basis: Basis, limits: list[int], truncation: Truncation, term: Term) -> bool:
    degrees = [degree for column, degree in term if degree <= limits[column]]
    return len(degrees) == len(term) and truncation.allows(degrees) and basis.admits(term)


class AdaptiveSearch:
    """Choose terms for one standardised output at the standardised points T.

    The measure is the corrected leave-one-out error, raised for the freedom that choosing terms gives:
    without that, the best of many useless terms always seems to help. Errors below `floor` are round-off.
    `y` comes multiplied by the `roots` of the runs' weights.
    """

    def __init__(
        self,
        basis: Basis,
        T: FloatArray,
        y: FloatArray,
        roots: FloatArray,
        truncation: Truncation,
        floor: float,
    ) -> None:
        self.roots = roots
        self.basis, self.T, self.y, self.truncation, self.floor = basis, T, y, truncation, floor
        self.limits = np.minimum(basis.max_degrees, truncation.degree).tolist()
        self.max_terms = min(MAX_TERMS, max(int(_MAX_SHARE * len(y)), 1))
        self.beyond = _just_beyond(T)
        self._allows = cache(partial(_allows, basis, self.limits, truncation))
        self.univariate = self._of_degrees(range(1, _OFFERED_DEGREE + 1))
        self.linear, self.factors = self._of_degrees([1]), self._of_degrees([1, 2])
        self.factor_values = self._values(self.factors) / roots

    def run(self) -> tuple[list[Term], float]:
        """Return the best terms found, the constant first, and their score: lower is better."""
        terms, fit = min(self._starts(), key=lambda start: self._score(*start))
        explored, failures = terms, 0
        for _ in range(_MAX_ROUNDS):
            if failures == _PATIENCE or fit.error <= self.floor:
                break
            stride = int(max(_MIN_STRIDE, _STRIDE_SHARE * len(terms)) * 2**failures)
            explored = terms + self._grow(terms, fit, explored + self._pairs() * (failures > 0), stride)
            trial, trial_fit = self._prune(explored, len(explored) - len(terms) + _MIN_STRIDE)
            gain = self._score(terms, fit) - self._score(trial, trial_fit)
            failures = 0 if gain > _PROGRESS else failures + 1
            if gain > 0:
                terms, fit = trial, trial_fit
        if fit.error <= self.floor:
            terms, fit = self._prune(terms, len(terms))
        return terms, self._score(terms, fit)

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

    def _pairs(self) -> list[Term]:
        """Return all products of two inputs, if few: only they lead to a lone product of three."""
        if math.comb(len(self.linear), 2) > _MAX_CANDIDATES // 2:
            return []
        return [first + second for first, second in itertools.combinations(self.linear, 2)]

    def _values(self, terms: list[Term]) -> FloatArray:
        polynomials = Polynomials(self.basis, terms)
        values = polynomials.at_variables(self.T)
        values *= self.roots
        if self.basis.inputs is None:
            # A sample's distribution has no tails, so it would not mind a polynomial that explodes just
            # outside it.
            values /= polynomials.norms_with(self.beyond, 0.5 / len(self.y))[:, None]
        return values

    def _score(self, terms: list[Term], fit: LeastSquares) -> float:
        return self._penalised(fit.error, len(terms), self._costs(terms, terms).sum())

    def _penalised(self, error: float, n_terms: int, cost: float) -> float:
        n = len(self.y)
        penalty = cost / n_terms * math.log(n / max(n - n_terms, 0.5))
        # Among exact fits, the smallest wins.
        return math.log(max(error, self.floor)) + penalty + 1e-9 * n_terms

    def _costs(self, terms: list[Term], held: list[Term]) -> FloatArray:
        """Return the chi-square that each term must earn: more, the more terms there are like it."""
        present, active = set(held), {column for term in held for column, _ in term}
        gaps = map(present.isdisjoint, itertools.chain.from_iterable(map(parents_of, terms)))
        owners = np.repeat(np.arange(len(terms)), list(map(len, terms)))
        orphaned = np.bincount(owners, np.fromiter(gaps, bool), len(terms))
        degrees = np.fromiter(map(total_degree, terms), int)
        # The best of k useless terms earns about 2·log(k), here counted for each term already held.
        inputs = 2 * math.log(self.basis.dim / max(len(active), 1))
        pairs = 2 * math.log(max(len(active) ** 2 / (2 * len(held)), 1))
        costs = np.where(degrees > 1, pairs, inputs) + _ORPHAN_COST * math.log(2 * self.basis.dim) * orphaned
        return np.asarray(costs * (degrees > 0))

    def _candidates(self, terms: list[Term], explored: list[Term], residual: FloatArray) -> list[Term]:
        parents = list(dict.fromkeys(terms[1:] + explored[1:] + self.linear))
        products = self._products(parents, residual)
        offered = dict.fromkeys(
            itertools.chain(self.univariate, parents, products, *map(neighbours, parents))
        )
        return sorted(filter(self._allows, itertools.filterfalse(set(terms).__contains__, offered)), key=len)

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
        count = min(_MAX_PRODUCTS + len(parents), int(np.count_nonzero(match)))
        best = np.sort(np.argpartition(-match.ravel(), max(count - 1, 0))[:count])
        rows, columns = np.divmod(best, match.shape[1])
        pairs = zip(rows.tolist(), columns.tolist(), strict=True)
        return [tuple(sorted(parents[i] + self.factors[j])) for i, j in pairs]

    def _grow(self, terms: list[Term], fit: LeastSquares, explored: list[Term], stride: int) -> list[Term]:
        """Return up to `stride` new terms, each the best given those before it."""
        candidates = self._candidates(terms, explored, fit.residual)
        stride = min(stride, self.max_terms - len(terms), len(candidates))
        if stride <= 0:
            return []
        values = self._values(candidates)
        if len(values) > _MAX_CANDIDATES:
            match = (values @ fit.residual) ** 2 / (np.einsum("ij,ij->i", values, values) + 1e-300)
            shortlist = np.sort(np.argsort(-match)[:_MAX_CANDIDATES])
            values, candidates = values[shortlist], [candidates[row] for row in shortlist]
        steps = forward(fit, values, self._costs(candidates, terms), self.floor)
        return [candidates[row] for row in itertools.islice(steps, stride)]

    def _prune(self, terms: list[Term], depth: int) -> tuple[list[Term], LeastSquares]:
        """Drop the least useful term up to `depth` times, and return the best set met on the way."""
        values = self._values(terms)
        fit = LeastSquares(values, self.y)
        costs = self._costs(terms, terms)
        cost = costs.sum()
        dropped, scores = [], [self._penalised(fit.error, len(terms), cost)]
        for row, error in itertools.islice(backward(fit, costs), depth):
            dropped.append(row)
            cost -= costs[row]
            scores.append(self._penalised(error, len(terms) - len(dropped), cost))
        kept = np.delete(np.arange(len(terms)), dropped[: int(np.argmin(scores))])
        if len(kept) < len(terms):
            fit = LeastSquares(values[kept], self.y)
        return [terms[row] for row in kept], fit
