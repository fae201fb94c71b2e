"""Least squares on orthonormal polynomials, with the error measure by which sets of terms are compared."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from uqlearn._support.typing import FloatArray, IntArray

# A column is redundant when less than this share of its length lies outside the span of the others.
RANK_TOLERANCE = 1e-7
# Columns factorised at a time. LAPACK's plain QR does not block matrices as small as ours, and is slower.
_PANEL = 32


def independent_rows(values: FloatArray) -> IntArray:
    """Return the rows that are not combinations of earlier ones."""
    lengths = np.linalg.norm(values, axis=1)
    if len(values) <= values.shape[1]:
        triangle = linalg.qr(values.T, mode="raw", check_finite=False)[1]
        if np.all(np.abs(np.diag(triangle)) > RANK_TOLERANCE * lengths):
            return np.arange(len(values))
    kept: list[int] = []
    span = np.empty((min(values.shape), values.shape[1]))
    for row, rest in enumerate(values):
        for _ in range(2):
            rest = rest - (span[: len(kept)] @ rest) @ span[: len(kept)]
        length = np.linalg.norm(rest)
        if length > RANK_TOLERANCE * lengths[row] and len(kept) < len(span):
            span[len(kept)] = rest / length
            kept.append(row)
    return np.array(kept, dtype=int)


def stacked_triangle(triangle: FloatArray, blocks: Iterable[FloatArray]) -> FloatArray:
    """Return the R of the QR factorisation of a triangle stacked on blocks of rows, one block at a time."""
    triangle = np.array(triangle, order="F")
    for block in blocks:
        triangle = lapack.dtpqrt(0, min(len(triangle), _PANEL), triangle, block, overwrite_a=True)[0]
    return triangle


def corrected_error(residual: FloatArray, leverage: FloatArray, trace: float, n_terms: int) -> float:
    """Return the leave-one-out error with the correction of Chapelle, Vapnik and Bengio (2002).

    `trace` is that of the inverse Gram matrix. It is large when a polynomial is small at the points but
    not under the distribution, so it guards against wild extrapolation.
    """
    n = len(residual)
    if n_terms >= n:
        return np.inf
    left_out = residual / np.maximum(1 - leverage, 1e-12)
    return float(left_out @ left_out) / (n - n_terms) * (1 + trace)


class LeastSquares:
    """The fit of y by the independent rows of a (terms, n) matrix."""

    def __init__(self, values: FloatArray, y: FloatArray) -> None:
        size = len(values)
        self._reflectors, self._factors, _ = lapack.dgeqrt(min(size, _PANEL), values.T)
        self.Q, self.R = self._columns(0, size), np.triu(self._reflectors[:size])
        self.projection = y @ self.Q
        residual = y - self.Q @ self.projection
        self.residual: FloatArray = residual - self.Q @ (residual @ self.Q)
        self.leverage: FloatArray = np.einsum("ij,ij->i", self.Q, self.Q)

    def complement(self) -> FloatArray:
        """Return orthonormal columns that span what the terms do not."""
        return self._columns(len(self.R), len(self.Q))

    def _columns(self, start: int, stop: int) -> FloatArray:
        identity = np.eye(len(self._reflectors), stop - start, -start, order="F")
        return np.asarray(lapack.dgemqrt(self._reflectors, self._factors, identity, overwrite_c=True)[0])

    @cached_property
    def inverse(self) -> FloatArray:
        return np.asarray(lapack.dtrtri(self.R)[0])

    @cached_property
    def trace(self) -> float:
        return float(np.sum(self.inverse**2))

    @property
    def error(self) -> float:
        return corrected_error(self.residual, self.leverage, self.trace, len(self.R))
