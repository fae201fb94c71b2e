"""Stationary correlation functions of the distance between points that are divided by their lengths."""

import math

import numpy as np

from uqlearn._support.typing import FloatArray

# From roughest to smoothest.
KERNELS = ("matern12", "matern32", "matern52", "squared_exponential")
# Each Matérn kernel is a polynomial times exp(−s), with s² this multiple of the squared distance.
_STRETCH = {"matern12": 1.0, "matern32": 3.0, "matern52": 5.0, "squared_exponential": 0.5}
# Correlations stop falling at exp(−this): products of smaller ones are subnormal, and very slow.
_MAX_EXPONENT = 80.0


def _exponent(kernel: str, A: FloatArray, B: FloatArray) -> FloatArray:
    """Return s for each pair of rows, with one matrix product and no (n, n, d) array."""
    left = np.column_stack([A, np.einsum("ij,ij->i", A, A), np.ones(len(A))])
    right = np.column_stack([-2 * B, np.ones(len(B)), np.einsum("ij,ij->i", B, B)])
    squares: FloatArray = left @ (_STRETCH[kernel] * right).T
    if A is B:
        np.fill_diagonal(squares, 0)
    if kernel == "squared_exponential":
        return np.clip(squares, 0, _MAX_EXPONENT, out=squares)
    return np.sqrt(np.clip(squares, 0, _MAX_EXPONENT**2, out=squares), out=squares)


def _decay(s: FloatArray, out: FloatArray | None = None) -> FloatArray:
    decay: FloatArray = np.negative(s, out=out)
    return np.exp(decay, out=decay)


def correlation(kernel: str, A: FloatArray, B: FloatArray) -> FloatArray:
    """Return the correlation of each row of A with each row of B."""
    s = _exponent(kernel, A, B)
    if kernel in ("matern12", "squared_exponential"):
        return _decay(s, out=s)
    if kernel == "matern32":
        values = s + 1
    else:
        values = s * (1 / 3)
        values += 1
        values *= s
        values += 1
    values *= _decay(s, out=s)
    return values


def correlation_and_slope(kernel: str, A: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the correlations of A's rows, and G such that ∂/∂log(length k) of them is G·(aᵢₖ − aⱼₖ)²."""
    s = _exponent(kernel, A, A)
    decay = _decay(s)
    if kernel == "squared_exponential":
        s[:] = decay
        return decay, s
    if kernel == "matern12":
        return decay, np.divide(decay, s, out=np.zeros_like(s), where=s > math.sqrt(np.finfo(float).eps))
    if kernel == "matern32":
        s += 1
        s *= decay
        decay *= 3
        return s, decay
    slope = s * decay
    s *= slope
    slope += decay
    s *= 1 / 3
    s += slope
    slope *= 5 / 3
    return s, slope
