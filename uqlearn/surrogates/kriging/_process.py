"""A Gaussian process with a linear trend, conditioned on points: exactly, or through inducing points."""

from dataclasses import dataclass
from functools import cached_property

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


def whiten_rows(factor: FloatArray, rows: FloatArray, inverted: bool = False) -> FloatArray:
    """Return L⁻¹·row for each row of a C-ordered array, which is overwritten."""
    return np.asarray(
        (blas.dtrmm if inverted else blas.dtrsm)(1.0, factor, rows.T, lower=True, overwrite_b=True).T
    )


class TrendFit:
    """Generalised least squares of y on the (n, p) trend F, given the covariance's Cholesky factor.

    If y has columns, they share the covariance, and `squares` is their sum.
    """

    def __init__(self, factor: FloatArray, F: FloatArray, y: FloatArray) -> None:
        self.factor = factor
        whitened = solve_lower(factor, np.column_stack([F, y]))
        self.Q, self.R = linalg.qr(whitened[:, : F.shape[1]], mode="economic", check_finite=False)
        outputs = whitened[:, F.shape[1] :].reshape(y.shape)
        self.projection = (outputs.T @ self.Q).T
        self.residual = outputs - self.Q @ self.projection
        self.squares = max(float(np.vdot(self.residual, self.residual)), EPSILON**2)
        self.freedom = max(len(y) - F.shape[1], 1)

    def log_determinant(self) -> float:
        return 2 * float(np.log(self.factor.diagonal()).sum() + np.log(np.abs(self.R.diagonal())).sum())

    def weights(self) -> FloatArray:
        return solve_lower(self.factor, self.residual, transposed=True)

    def whitened(self, columns: FloatArray) -> FloatArray:
        """Return what `residual` would be for each of these columns of outputs."""
        whitened = solve_lower(self.factor, columns)
        return np.asarray(whitened - self.Q @ (self.Q.T @ whitened))


@dataclass(frozen=True)
class Conditioned:
    """A process of unit variance given the data, at points Z divided by their lengths.

    With k the correlations of a new point with `points`, f its trend and v = L⁻¹k, the mean is
    k·weights + f·trend_coef and the variance is 1 − |v|² + |(v, f)·spread|². Random trends add the products
    of their `features` to k and to that 1. A `factor` that is `inverted` is quicker, and less exact.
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
    features: FloatArray | None = None
    inverted: bool = False


class Prediction:
    """What a process says of new points Z, given their trend F and the features of any random trends."""

    def __init__(
        self, process: Conditioned, Z: FloatArray, F: FloatArray, features: FloatArray | None = None
    ) -> None:
        self._process, self._Z, self._F, self._features = process, Z, F, features
        self._k = correlation(process.kernel, Z, process.points)
        self.mean: FloatArray = self._k @ process.weights + F @ process.trend_coef
        if features is not None and process.features is not None:
            self.mean += features @ (process.weights.T @ process.features).T

    def variance(self) -> FloatArray:
        known, unknown, prior = self._parts
        return np.asarray(
            np.maximum(prior - _squares(known) + _squares(unknown), 0) + self._process.nugget * prior
        )

    def covariance(self) -> FloatArray:
        known, unknown, _ = self._parts
        added = unknown if self._features is None else np.hstack([unknown, self._features])
        matrix = correlation(self._process.kernel, self._Z, self._Z)
        matrix -= known @ known.T
        matrix += added @ added.T
        np.fill_diagonal(matrix, self.variance())
        return (matrix + matrix.T) / 2

    def leaning(self) -> FloatArray:
        """Return K⁻¹k, the runs' weights in a column for each point. Ask last, of an inverted factor."""
        factor, known = self._process.factor, self._parts[0].T
        return np.asarray(blas.dtrmm(1.0, factor, known, lower=True, trans_a=True, overwrite_b=True))

    def local(self, misfits: FloatArray) -> FloatArray:
        """Return the mean misfit of the runs that each point leans on: a model is seldom stationary."""
        leaning = self.leaning()
        leaning *= leaning
        leaning += 1e-100
        return np.asarray(misfits @ leaning / leaning.sum(axis=0))

    @cached_property
    def _parts(self) -> tuple[FloatArray, FloatArray, FloatArray | float]:
        """What the runs tell of each point, whitened; what the unknown trend adds; and the prior variance."""
        process, k, features = self._process, self._k, self._features
        if features is not None and process.features is not None:
            k += features @ process.features.T
        known, n = whiten_rows(process.factor, k, process.inverted), len(process.points)
        unknown = known @ process.spread[:n] + self._F @ process.spread[n:]
        return known, unknown, 1.0 if features is None else 1 + _squares(features)


def _squares(rows: FloatArray) -> FloatArray:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))


def condition(kernel: str, Z: FloatArray, F: FloatArray, y: FloatArray, noise: FloatArray) -> Conditioned:
    """Condition on every point."""
    factor, nugget = factorise(correlation(kernel, Z, Z), noise)
    return conditioned(kernel, Z, TrendFit(factor, F, y), nugget)


def conditioned(
    kernel: str, Z: FloatArray, fit: TrendFit, nugget: float, *, invert: bool = False
) -> Conditioned:
    """Return the process behind a fit. Leave-one-out is in closed form (Dubrule 1983)."""
    weights, inverse = fit.weights(), lapack.dtrtri(fit.R)[0]
    root = lapack.dtrtri(fit.factor, lower=True)[0]
    precision = np.maximum(_squares(root.T - (root.T @ fit.Q) @ fit.Q.T), EPSILON)
    coef, spread = inverse @ fit.projection, np.vstack([-fit.Q, inverse])
    errors = fit.squares / fit.freedom, (weights.T / precision).T, 1 / precision
    factor = root if invert else fit.factor
    return Conditioned(kernel, Z, factor, weights, coef, spread, nugget, *errors, inverted=invert)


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
        unexplained = np.maximum(1 - _squares(known), 0)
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
        free = np.maximum(1 - _squares(whitened), EPSILON)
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
