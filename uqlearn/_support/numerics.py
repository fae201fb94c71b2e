"""Small sums over columns and over log weights, which several layers need."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from uqlearn._support.typing import FloatArray

# Numbers in one block of work: few enough to stay in the cache, enough to hide Python's overhead.
_BLOCK_SIZE = 2**17
_MIN_BLOCK_ROWS = 256
# A log-uniform input is this lopsided over a decade and a half. Lower would try logarithms on more inputs.
_LOPSIDED = 4.0
# Outputs beyond this size, or its inverse, have fourth powers near the limits of floating point.
EXTREME = 2.0**160


def row_blocks(n_rows: int, width: int) -> Iterator[slice]:
    """Cut rows into blocks, for work that needs `width` numbers a row."""
    step = max(_MIN_BLOCK_ROWS, _BLOCK_SIZE // max(width, 1))
    return (slice(start, start + step) for start in range(0, n_rows, step))


def centre_and_scale(values: FloatArray) -> tuple[Any, Any]:
    """Return each column's mean and standard deviation. A constant column gets a scale of 1."""
    size = np.abs(values).max(axis=0)
    size = np.where(size > 0, size, 1.0)
    varies = varying(values)
    centre = np.where(varies, values.mean(axis=0), values[0])
    # Dividing first keeps the squares of very large or small units in range.
    return centre, np.where(varies, (values / size).std(axis=0) * size, 1.0)


def varying(values: FloatArray) -> Any:
    """Tell which columns vary by more than round-off."""
    return np.ptp(values, axis=0) > 4 * np.finfo(float).eps * np.abs(values).max(axis=0)


def is_lopsided(low: Any, median: Any, high: Any) -> Any:
    """Tell whether one of the outer deciles is many times further from the median than the other."""
    below, above = median - low, high - median
    return np.maximum(below, above) > _LOPSIDED * np.minimum(below, above)


def spanning_decades(X: FloatArray) -> Any:
    """Tell which columns are positive, and crowd so near to 0 that their logarithms may suit a fit better."""
    low, median, high = np.quantile(X, [0.1, 0.5, 0.9], axis=0)
    return (X.min(axis=0) > 0) & (low < median) & (high > _LOPSIDED * median) & is_lopsided(low, median, high)


def working_units(outputs: FloatArray) -> FloatArray:
    """Return powers of two to divide (n, m) outputs by, so that their powers stay in range; mostly all 1.

    The outputs keep their relative sizes, except that a negligible one is raised until it is in range.
    """
    sizes = np.fmax.reduce(np.abs(outputs), initial=0)
    sizes = np.ldexp(1.0, np.frexp(np.where(sizes > 0, sizes, sizes.max() or 1.0))[1] - 1)
    shared = 1.0 if 1 / EXTREME < sizes.max() < EXTREME else sizes.max()
    return np.asarray(np.minimum(shared, np.minimum(sizes, shared) * min(EXTREME, 1e300 / float(shared))))


def standardise(values: FloatArray) -> FloatArray:
    """Give each column a mean of 0 and, unless it is constant, a variance of 1."""
    centre, scale = centre_and_scale(values)
    return np.asarray((values - centre) / scale)


def root_mean_square(values: FloatArray) -> Any:
    size = np.ldexp(1.0, np.frexp(np.abs(values).max(axis=0, initial=0))[1] - 1)
    return size * np.sqrt(np.mean((values / size) ** 2, axis=0))


def deviation(values: FloatArray) -> Any:
    """Return each column's standard deviation, even where its square would be out of range."""
    return root_mean_square(values - values.mean(axis=0))


def normalise(log_weights: FloatArray) -> FloatArray:
    """Return weights that sum to 1; equal ones if none is positive."""
    largest = log_weights.max()
    weights = np.exp(log_weights - largest) if largest > -np.inf else np.ones(len(log_weights))
    return np.asarray(weights / weights.sum())


def log_sum_exp(terms: FloatArray) -> FloatArray:
    """Add up along the first axis, in logs. It is several times quicker than scipy's on small arrays."""
    largest = np.maximum(terms.max(axis=0), -np.finfo(float).max)
    with np.errstate(divide="ignore"):
        return np.asarray(largest + np.log(np.exp(terms - largest).sum(axis=0)))


def effective_sample_size(log_weights: FloatArray) -> float:
    """Return how many equally weighted points the weighted sample is worth."""
    if not np.any(log_weights > -np.inf):
        return 0.0
    weights = normalise(log_weights)
    return float(1 / (weights @ weights))
