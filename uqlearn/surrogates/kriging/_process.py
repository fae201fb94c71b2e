"""A Gaussian process with a linear trend, conditioned on points: exactly, or through inducing points."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from uqlearn._support.numerics import row_blocks
from uqlearn._support.typing import FloatArray
from uqlearn.surrogates._base import spread_rows
from uqlearn.surrogates.chaos._least_squares import stacked_triangle
from uqlearn.surrogates.kriging._kernels import correlation

EPSILON = float(np.finfo(float).eps)
# Inducing points are picked among this many times as many points.
_INDUCING_CHOICE = 2


def least_nugget(n: int) -> float:
    """Return the nugget below which a correlation matrix's eigenvalues are round-off."""
    return EPSILON * (n + 10)


def cholesky(matrix: FloatArray, noise: FloatArray | float, nugget: float) -> tuple[FloatArray, float]:
    """Return the factor of a matrix plus noise, and the share of the diagonal that had to be added to it."""
    diagonal = matrix.diagonal().copy()
    while True:
        np.fill_diagonal(matrix, diagonal * (1 + nugget) + noise)
        factor, failed = lapack.dpotrf(matrix.T, lower=True)
        if not failed or nugget > 1:
            return factor, nugget
        nugget *= 10


def factorise(matrix: FloatArray, noise: FloatArray | float) -> tuple[FloatArray, float]:
    """Return the Cholesky factor of a correlation matrix plus noise, and the nugget that it needed."""
    factor, nugget = cholesky(matrix, noise, least_nugget(len(matrix)))
    if nugget > 1:
        raise ValueError("The correlation matrix is not finite. Check length_scale and noise.")
    return factor, nugget


def solve_lower(factor: FloatArray, right: FloatArray, *, transposed: bool = False) -> FloatArray:
    return np.asarray(lapack.dtrtrs(factor, right, lower=True, trans=int(transposed))[0])


def whiten_rows(factor: FloatArray, rows: FloatArray) -> FloatArray:
    """Return L⁻¹·row for each row of a C-ordered array, which is overwritten."""
    return np.asarray(blas.dtrsm(1.0, factor, rows.T, lower=True, overwrite_b=True).T)


class TrendFit:
    """Generalised least squares of y on the (n, p) trend F, given the covariance's Cholesky factor."""

    def __init__(self, factor: FloatArray, F: FloatArray, y: FloatArray) -> None:
        self.factor = factor
        whitened = solve_lower(factor, np.column_stack([F, y]))
        self.Q, self.R = linalg.qr(whitened[:, :-1], mode="economic", check_finite=False)
        self.projection = whitened[:, -1] @ self.Q
        self.residual = whitened[:, -1] - self.Q @ self.projection
        self.squares = max(float(self.residual @ self.residual), EPSILON**2)
        self.freedom = max(len(y) - F.shape[1], 1)

    def log_determinant(self) -> float:
        return 2 * float(np.log(self.factor.diagonal()).sum() + np.log(np.abs(self.R.diagonal())).sum())

    def weights(self) -> FloatArray:
        return solve_lower(self.factor, self.residual, transposed=True)


@dataclass(frozen=True)
class Conditioned:
    """A process of unit variance given the data, at points Z divided by their lengths.

    With k the correlations of a new point with `points`, f its trend and v = L⁻¹k, the mean is
    k·weights + f·trend_coef and the variance is 1 − |v|² + |(v, f)·spread|².
    """

    kernel: str
    points: FloatArray
    factor: FloatArray
    weights: FloatArray
    trend_coef: FloatArray
    spread: FloatArray
    nugget: float
    likeliest_variance: float
    loo_residuals: FloatArray
    loo_variances: FloatArray

    def predict(self, Z: FloatArray, F: FloatArray, return_variance: bool) -> list[FloatArray]:
        k = correlation(self.kernel, Z, self.points)
        mean = k @ self.weights + F @ self.trend_coef
        if not return_variance:
            return [mean]
        known, unknown = self._parts(k, F)
        variance = 1 - np.einsum("ij,ij->i", known, known) + np.einsum("ij,ij->i", unknown, unknown)
        return [mean, np.maximum(variance, 0) + self.nugget]

    def covariance(self, Z: FloatArray, F: FloatArray) -> FloatArray:
        known, unknown = self._parts(correlation(self.kernel, Z, self.points), F)
        matrix = correlation(self.kernel, Z, Z)
        matrix -= known @ known.T
        matrix += unknown @ unknown.T
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0) + self.nugget)
        return (matrix + matrix.T) / 2

    def _parts(self, k: FloatArray, F: FloatArray) -> tuple[FloatArray, FloatArray]:
        known = whiten_rows(self.factor, k)
        return known, known @ self.spread[: len(self.points)] + F @ self.spread[len(self.points) :]


def condition(kernel: str, Z: FloatArray, F: FloatArray, y: FloatArray, noise: FloatArray) -> Conditioned:
    """Condition on every point. Leave-one-out is in closed form (Dubrule 1983)."""
    factor, nugget = factorise(correlation(kernel, Z, Z), noise)
    fit = TrendFit(factor, F, y)
    weights, inverse = fit.weights(), lapack.dtrtri(fit.R)[0]
    root = lapack.dtrtri(factor, lower=True)[0]
    root -= fit.Q @ (fit.Q.T @ root)
    precision = np.maximum(np.einsum("ij,ij->j", root, root), EPSILON)
    spread = np.vstack([-fit.Q, inverse])
    coef, variance = inverse @ fit.projection, fit.squares / fit.freedom
    return Conditioned(
        kernel, Z, factor, weights, coef, spread, nugget, variance, weights / precision, 1 / precision
    )


def condition_sparsely(
    kernel: str, Z: FloatArray, F: FloatArray, y: FloatArray, noise: FloatArray, n_inducing: int
) -> Conditioned:
    """Condition through inducing points, in time linear in n (Snelson and Ghahramani 2006).

    What those points cannot explain at a run counts as that run's own noise.
    """
    points, factor, nugget = _inducing_points(kernel, Z, n_inducing)
    m, size = len(points), len(points) + F.shape[1]

    def features(rows: slice) -> tuple[FloatArray, FloatArray]:
        known = whiten_rows(factor, correlation(kernel, Z[rows], points))
        unexplained = np.maximum(1 - np.einsum("ij,ij->i", known, known), 0)
        std = np.sqrt(unexplained + nugget + noise[rows])
        return np.column_stack([known, F[rows], y[rows]]) / std[:, None], std

    blocks = list(row_blocks(len(y), m // 16))
    prior = np.diag((np.arange(size + 1) < m).astype(float))
    triangle = stacked_triangle(prior, (features(rows)[0] for rows in blocks))
    spread = lapack.dtrtri(triangle[:size, :size])[0]
    coef = linalg.solve_triangular(triangle[:size, :size], triangle[:size, size])
    residuals, variances = np.empty((2, len(y)))
    for rows in blocks:
        values, std = features(rows)
        whitened = blas.dtrmm(1.0, spread, values[:, :size], side=1)
        free = np.maximum(1 - np.einsum("ij,ij->i", whitened, whitened), EPSILON)
        residuals[rows] = (values[:, size] - values[:, :size] @ coef) * std / free
        variances[rows] = std**2 / free
    weights = solve_lower(factor, coef[:m], transposed=True)
    variance = triangle[size, size] ** 2 / max(len(y) - F.shape[1], 1)
    return Conditioned(
        kernel, points, factor, weights, coef[m:], spread, nugget, variance, residuals, variances
    )


def _inducing_points(kernel: str, Z: FloatArray, count: int) -> tuple[FloatArray, FloatArray, float]:
    """Pick in turn the point that those before it explain least, by pivoted Cholesky factorisation."""
    choice = Z[spread_rows(len(Z), _INDUCING_CHOICE * count)]
    matrix = correlation(kernel, choice, choice).T
    _, pivots, rank, _ = lapack.dpstrf(matrix, tol=least_nugget(count) / 10, lower=True, overwrite_a=True)
    points = choice[pivots[: min(rank, count)] - 1]
    return points, *factorise(correlation(kernel, points, points), 0.0)
