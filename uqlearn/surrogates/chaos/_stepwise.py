"""Adding terms to a least-squares fit, or dropping them, one at a time by rank-one updates.

`forward` and `backward` weigh a term's effect on the residual, its effect on the trace of the inverse Gram
matrix, and a cost in units of chi-square.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas

from uqlearn._support.numerics import centre_and_scale, varying
from uqlearn._support.typing import FloatArray
from uqlearn.surrogates.chaos._least_squares import LeastSquares, corrected_error

# A candidate must keep this share of its squared length outside the span of the terms held.
_MIN_NOVELTY = 1e-11


def forward(fit: LeastSquares, values: FloatArray, costs: FloatArray, floor: float) -> Iterator[int]:
    """Yield rows of `values`, each the best given those before it, until the error is below `floor`."""
    least = _MIN_NOVELTY * np.einsum("ij,ij->i", values, values) + 1e-300
    values, residual = _outside_span(fit, values)
    trace, freedom = 1 + fit.trace, len(fit.residual) - len(fit.R)
    lengths, match = np.einsum("ij,ij->i", values, values), values @ residual
    directions = np.empty((min(freedom, len(values)), len(residual)))
    for step in range(len(directions)):
        squares, usable = float(residual @ residual), lengths > least
        if not usable.any() or squares < 1e-4 * floor:
            return
        inverse = 1 / np.where(usable, lengths, np.inf)
        after = np.log(np.maximum(squares - match**2 * inverse, 1e-12 * squares) * (trace + inverse))
        after = np.where(usable, after + costs / (freedom - step), np.inf)
        # Exact ties, as on a grid, go to the earlier row rather than to round-off.
        best = int(np.argmax(after <= after.min() + 1e-9))
        direction = values[best] - (directions[:step] @ values[best]) @ directions[:step]
        directions[step] = direction = direction / np.linalg.norm(direction)
        overlap, explained = values @ direction, direction @ residual
        residual -= explained * direction
        match -= explained * overlap
        lengths -= overlap**2
        lengths[best] = 0
        trace += inverse[best]
        yield best


def _outside_span(fit: LeastSquares, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return what the terms held leave of each row and of y, in fewer coordinates when they are many."""
    n, n_terms = fit.Q.shape
    if n_terms < n / 3:
        return values - (values @ fit.Q) @ fit.Q.T, fit.residual.copy()
    complement = fit.complement()
    return values @ complement, fit.residual @ complement


def least_angle(values: FloatArray, y: FloatArray) -> Iterator[int]:
    """Yield the rows that vary, as least-angle regression takes them (Efron et al. 2004).

    scikit-learn's path leaves this order once a coefficient changes sign, which costs a chaos expansion
    several digits.
    """
    centre, scale = centre_and_scale(values.T)
    usable = varying(values.T)
    rows = (values - centre[:, None]) * (usable / (scale * np.sqrt(len(y))))[:, None]
    match, lengths, slopes = rows @ y, usable.astype(float), np.zeros(len(rows))
    best, level = int(np.argmax(np.abs(match))), float(np.abs(match).max())
    directions = np.empty((min(rows.shape), len(y)))
    for step in range(len(directions) if level else 0):
        yield best
        direction = rows[best]
        for _ in range(2):
            direction = direction - (directions[:step] @ direction) @ directions[:step]
        directions[step] = direction / np.linalg.norm(direction)
        overlap = rows @ directions[step]
        # Along the path, the match of every row taken falls at the same rate.
        slopes += overlap * (np.sign(match[best]) - slopes[best]) / overlap[best]
        lengths -= overlap**2
        lengths[best] = 0
        gaps, rates = np.array([level - match, level + match]), np.array([1 - slopes, 1 + slopes])
        closing = (rates > 0) & (lengths > _MIN_NOVELTY)
        distances = np.divide(gaps, rates, out=np.full(gaps.shape, np.inf), where=closing).min(axis=0)
        best = int(np.argmin(distances))
        if not distances[best] < level:
            return
        match -= distances[best] * slopes
        level -= distances[best]


def backward(fit: LeastSquares, costs: FloatArray) -> Iterator[tuple[int, float]]:
    """Yield the term whose removal hurts least, and the corrected error left. The first term stays."""
    dual = np.asfortranarray(fit.Q @ fit.inverse.T)
    covariance = np.asfortranarray(fit.inverse @ fit.inverse.T)
    coef, residual, leverage = fit.inverse @ fit.projection, fit.residual.copy(), fit.leverage.copy()
    removable = np.arange(len(coef)) > 0
    for left in range(len(coef) - 1, 0, -1):
        variances = np.maximum(covariance.diagonal(), 1e-100)
        traces = np.abs(covariance.trace() - np.einsum("ij,ij->j", covariance, covariance) / variances)
        after = np.log(residual @ residual + coef**2 / variances + 1e-300) + np.log1p(traces)
        worst = int(np.argmin(np.where(removable, after - costs / (len(residual) - left), np.inf)))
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
        yield worst, corrected_error(residual, leverage, traces[worst], left)
