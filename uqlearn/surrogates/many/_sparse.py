"""A few monomials for each of many outputs, found in milliseconds each."""

import math

import numpy as np
from scipy import linalg, sparse

from uqlearn._support.typing import FloatArray
from uqlearn.surrogates._points import Points
from uqlearn.surrogates.many._base import ManyOutputRegressor
from uqlearn.surrogates.many._shapes import has_few_shapes

#: The factors of a monomial, by their columns, in order.
Monomial = tuple[int, ...]

# A search's time grows as the square of its terms. Over so many columns share the time of those, and the
# roots are tried with few.
_MAX_TERMS, _FULL_COLUMNS, _TRIAL_TERMS = 100, 32, 25
# Higher degrees would fit the runs a little better, and be wild beyond them.
_MAX_DEGREE = 6
# A search ends after so many terms that did not help.
_PATIENCE = 6
# A term must keep this share of its squared length outside the span of those held; less is round-off.
_NOVELTY = 1e-9


class SparsePolynomials(ManyOutputRegressor):
    """A polynomial with terms of its own for each output or, of a curve, for each principal component."""

    _has_local_std = False

    def _fit(self, points: Points, Y: FloatArray, warm: bool) -> None:
        T, missed = self._rooted(points, Y)
        columns, factors = self._columns(T, missed, reduce=has_few_shapes(T)), _factors(points)
        most = int(_MAX_TERMS * min(math.sqrt(_FULL_COLUMNS / columns.shape[1]), 1))
        fits = [_grown(factors, column, self._weights, most) for column in columns.T]
        self._variances = np.mean(self._restored(np.transpose([errors for _, errors in fits])) ** 2, axis=0)
        # Each term is computed from the one without its last factor.
        terms = sorted(
            {term[:end] for coef, _ in fits for term in coef for end in range(len(term) + 1)}, key=len
        )
        place = {term: row for row, term in enumerate(terms)}
        self._steps = [
            np.transpose([(place[term], place[term[:-1]], term[-1]) for term in terms if len(term) == degree])
            for degree in range(1, len(terms[-1]) + 1)
        ]
        entries = [(c, row, place[term]) for row, (coef, _) in enumerate(fits) for term, c in coef.items()]
        values, *places = zip(*entries, strict=True)
        self._coef = sparse.csr_array((values, places), shape=(len(fits), len(terms)))

    def _left_out(self, points: Points, columns: FloatArray) -> FloatArray:
        factors = _factors(points)
        return np.transpose([_grown(factors, column, self._weights, _TRIAL_TERMS)[1] for column in columns.T])

    def _predict(self, points: Points, return_std: bool) -> tuple[FloatArray, FloatArray]:
        factors, values = _factors(points).T.copy(), np.ones((self._coef.shape[1], len(points)))
        for rows, parents, last in self._steps:
            values[rows] = values[parents] * factors[last]
        return self._restored((self._coef @ values).T), self._variances


def _factors(points: Points) -> FloatArray:
    """Return the inputs' values and squares and, unless all are normal or all bounded, their scores."""
    inputs, values = points.inputs, points.values
    is_enough = inputs.all_normal or all(variable.bounded for variable in inputs.random_variables)
    return np.hstack(
        [values, values**2 - 1] if is_enough else [values, points.features, points.features**2 - 1]
    )


def _grown(
    factors: FloatArray, y: FloatArray, weights: FloatArray, most: int
) -> tuple[dict[Monomial, float], FloatArray]:
    """Add in turn the best product of a term and a factor. Return coefficients and leave-one-out errors.

    The best of k useless terms earns a chi-square of about 2·log(k), which each must therefore pay.
    """
    (n, dim), squares, roots = factors.shape, factors**2, np.sqrt(weights)
    y = y * roots
    most = max(min(most, n // 2), 1)
    (values, Q), (match, lengths, least) = np.empty((2, most, n)), np.empty((3, most, dim))
    terms: list[Monomial] = [()]
    values[0], residual, leverage, best = roots, y.copy(), np.zeros(n), (math.inf, 0, y)
    for k in range(most):
        direction = values[k] - (Q[:k] @ values[k]) @ Q[:k]
        direction -= (Q[:k] @ direction) @ Q[:k]
        Q[k] = direction = direction / math.sqrt(direction @ direction)
        residual -= (explained := direction @ residual) * direction
        leverage += direction**2
        errors = residual / np.maximum(1 - leverage, 1e-12)
        score = math.log(errors @ errors / n + 1e-26) + 2 * math.log(dim + 1) * math.log(n / max(n - k, 1))
        best = (score, k, errors) if score < best[0] else best
        if k + 1 == most or k - best[1] >= _PATIENCE:
            break
        overlap = (values[:k] * direction) @ factors
        match[:k] -= explained * overlap
        lengths[:k] -= overlap**2
        whole, known = values[k] ** 2 @ squares, (Q[: k + 1] * values[k]) @ factors
        match[k], lengths[k] = (values[k] * residual) @ factors, whole - np.einsum("ij,ij->j", known, known)
        least[k] = _NOVELTY * whole if len(terms[k]) < _MAX_DEGREE else np.inf
        gains = match[: k + 1] ** 2 / np.where(lengths[: k + 1] > least[: k + 1], lengths[: k + 1], np.inf)
        parent, factor = divmod(int(gains.argmax()), dim)
        if not gains[parent, factor]:
            break
        terms.append(tuple(sorted((*terms[parent], factor))))
        values[k + 1] = values[parent] * factors[:, factor]
    count = best[1] + 1
    coef = linalg.solve_triangular(Q[:count] @ values[:count].T, Q[:count] @ y, check_finite=False)
    return dict(zip(terms, coef.tolist(), strict=False)), best[2] / roots
