"""Correlation matrices: checking them, estimating them, and carrying them through marginals."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg, optimize, stats

from uqlearn._support.typing import FloatArray
from uqlearn.inputs.marginals._variable import Variable

# Terms of the Hermite series of a marginal; smooth distributions need about ten, steps need all of them.
_HERMITE_TERMS = 200
# An estimated matrix keeps its eigenvalues above this, so that duplicated columns still have a density.
_SMALLEST_EIGENVALUE = 1e-6


def frame_labels(correlation: Any) -> list[str]:
    """Return the names on a data frame; the default 0, 1, ... are not names."""
    labels = list(getattr(correlation, "columns", []))
    return [] if labels == list(range(len(labels))) else [str(label) for label in labels]


def _label(labels: Sequence[str], index: Any) -> str:
    return repr(labels[index]) if labels else f"input {index + 1}"


def check_correlation(correlation: Any, labels: Sequence[str]) -> FloatArray:
    """Return a symmetric matrix with a unit diagonal, or say which entry is wrong."""
    try:
        matrix = np.array(correlation, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"correlation must be a square matrix of numbers, got {correlation!r}.") from None
    if matrix.ndim == 0:
        matrix = np.where(np.eye(2), 1, matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"correlation must be a square matrix, got shape {matrix.shape}.")
    faults = {
        "the diagonal must be 1, as this is not a covariance": np.diag(np.abs(np.diag(matrix) - 1) > 1e-8),
        "it must lie between -1 and 1": ~(np.abs(matrix) <= 1 + 1e-8),
        "the matrix must be symmetric": np.abs(matrix - matrix.T) > 1e-8,
    }
    for remedy, wrong in faults.items():
        if wrong.any():
            i, j = np.argwhere(wrong)[0]
            pair = f"{_label(labels, i)} with {_label(labels, j)}"
            raise ValueError(f"The correlation of {pair} is {matrix[i, j]:g}: {remedy}.")
    return np.where(np.eye(len(matrix)), 1.0, (matrix + matrix.T) / 2)


def cholesky_factor(
    matrix: FloatArray, labels: Sequence[str], given: FloatArray | None = None, kind: str = ""
) -> FloatArray:
    """Return the lower Cholesky factor, or name the first input that makes the matrix impossible.

    `given` is the matrix of another `kind` that it was converted from.
    """
    factor, failed_order = linalg.lapack.dpotrf(matrix, lower=True)
    if failed_order and given is not None and not linalg.lapack.dpotrf(given, lower=True)[1]:
        raise ValueError(
            f"The {kind.title()} matrix is sound, but this copula cannot have it: converted to correlations "
            f"of normal scores, it is not positive definite from {_label(labels, failed_order - 1)} on. That "
            "input is nearly a function of the others. Compute it inside the model, or fit the copula to the "
            "data."
        )
    if failed_order:
        raise ValueError(
            f"The correlation matrix is not positive definite: the correlations of "
            f"{_label(labels, failed_order - 1)} with the inputs before it cannot all hold, or make it a "
            "function of them. Weaken them, or compute that input inside the model."
        )
    return np.asarray(factor)


def positive_definite(estimate: FloatArray) -> FloatArray:
    """Return a valid correlation matrix near an estimate that was made pair by pair."""
    values, vectors = np.linalg.eigh(estimate)
    if values[0] >= _SMALLEST_EIGENVALUE:
        return estimate
    # A negative eigenvalue measures the noise, below which no direction can be called degenerate.
    matrix = vectors * np.maximum(values, max(_SMALLEST_EIGENVALUE, -values[0])) @ vectors.T
    scale = np.sqrt(np.diag(matrix))
    return np.asarray(matrix / np.outer(scale, scale))


def pairwise(X: FloatArray, kind: str) -> FloatArray:
    """Return the correlation of each pair of columns over the rows that have both; NaN where undefined."""
    if kind != "kendall" and np.isfinite(X).all() and np.ptp(X, axis=0).all():
        return np.atleast_2d(
            np.corrcoef(stats.rankdata(X, axis=0) if kind == "spearman" else X, rowvar=False)
        )
    matrix = np.eye(X.shape[1])
    for i, j in combinations(range(X.shape[1]), 2):
        pair = X[:, [i, j]]
        pair = pair[np.isfinite(pair).all(axis=1)]
        if len(pair) < 3 or not np.ptp(pair, axis=0).all():
            matrix[i, j] = np.nan
        else:
            matrix[i, j] = stats.kendalltau(*pair.T)[0] if kind == "kendall" else pairwise(pair, kind)[0, 1]
        matrix[j, i] = matrix[i, j]
    return matrix


def _hermite_sums(z: FloatArray, weights: FloatArray) -> FloatArray:
    """Return Σ weights·φ(z)·hₖ(z) for each orthonormal Hermite polynomial hₖ."""
    sums, previous, current = np.empty(_HERMITE_TERMS), np.zeros_like(z), stats.norm.pdf(z)
    for degree in range(_HERMITE_TERMS):
        sums[degree] = weights @ current
        previous, current = current, (z * current - np.sqrt(degree) * previous) / np.sqrt(degree + 1)
    return sums


def step_series(thresholds: FloatArray, jumps: FloatArray) -> FloatArray:
    """Return the Hermite coefficients of a centred staircase, which jumps at these normal scores."""
    return np.append(0, _hermite_sums(thresholds, jumps)[:-1] / np.sqrt(np.arange(1, _HERMITE_TERMS)))


def hermite_series(variable: Variable) -> FloatArray:
    """Return the coefficients of the standardised input in the Hermite polynomials of its score."""
    if not 0 < variable.std < np.inf:
        raise ValueError(f"Input {variable.name!r} has no Pearson correlation: use kind='spearman'.")
    if variable.steps is not None:
        return step_series(variable.steps.thresholds, np.diff(variable.steps.values) / variable.std)
    # Wide distributions hold their variance far out; the others are spared tails that they may not be able to
    # compute.
    reach = (
        6.0
        if abs(variable.from_score(np.array([-6.0, 6.0])) - variable.mean).max() < 30 * variable.std
        else 12.0
    )
    z, step = np.linspace(-reach, reach, 4001, retstep=True)
    return np.append(0, _hermite_sums(z, (variable.from_score(z) - variable.mean) / variable.std * step)[1:])


def mehler(terms: FloatArray, normal: float) -> float:
    """Return the Pearson correlation Σ aₖ·bₖ·rᵏ of two functions of normals whose correlation is r."""
    return float(terms @ normal ** np.arange(_HERMITE_TERMS))


def invert_mehler(terms: FloatArray, pearson: float) -> float:
    """Return the normal correlation that comes closest to giving this Pearson correlation."""
    target = np.clip(pearson, mehler(terms, -1.0), mehler(terms, 1.0))
    return float(optimize.brentq(lambda normal: mehler(terms, normal) - target, -1, 1))


def nataf(pearson: FloatArray, variables: Sequence[Variable]) -> FloatArray:
    """Return the correlation of the normal scores that gives these marginals a Pearson correlation."""
    pairs = [
        (i, j)
        for i, j in np.argwhere(np.triu(pearson, 1))
        if not (variables[i].normal and variables[j].normal)
    ]
    series = {index: hermite_series(variables[index]) for index in np.unique(pairs)}
    normal = pearson.copy()
    for i, j in pairs:
        terms = series[i] * series[j]
        low, high = mehler(terms, -1.0), mehler(terms, 1.0)
        if not low < pearson[i, j] < high:
            raise ValueError(
                f"Inputs {variables[i].name!r} and {variables[j].name!r} cannot have a Pearson correlation "
                f"of {pearson[i, j]:g}: their marginals allow {low:.3f} to {high:.3f}. Choose a value in "
                "that range, or give a rank correlation with kind='spearman'."
            )
        normal[i, j] = normal[j, i] = invert_mehler(terms, pearson[i, j])
    return normal
