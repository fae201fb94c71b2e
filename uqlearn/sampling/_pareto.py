"""Generalised Pareto fits to a tail: for weights, for many columns at once, and with a likelihood region."""

import math

import numpy as np

from uqlearn._support.numerics import normalise
from uqlearn._support.typing import FloatArray

# A generalised Pareto distribution cannot be told from fewer weights than this.
_LEAST_TAIL = 5
# With fewer distinct extremes than this, the shape of a tail is mostly noise.
_MIN_EXTREMES = 25
# A tail of this generalised Pareto shape, or more, has no variance.
NO_VARIANCE = 0.5
# From this fitted shape on, the mean converges too slowly for any allowance to repair its interval.
TOO_HEAVY = 0.6
# The search grid of log(1 + largest excess × shape / scale): from a sharp end to a very heavy tail.
_GROWTHS = np.linspace(-12, 25, 3000)


def tail_index(log_weights: FloatArray, n_weights: int | None = None) -> float:
    """Return the generalised Pareto shape of the largest weights, NaN if they are too few.

    Above 1/2 the weights' variance looks infinite, and above 0.7 their mean converges too slowly to be of
    use (Vehtari et al. 2024). The fit is Zhang and Stephens's. Where `log_weights` holds only the
    largest of the positive weights, `n_weights` says how many there were.
    """
    positive = np.sort(log_weights[log_weights > -np.inf])
    count = n_weights or len(positive)
    size = int(min(count / 5, 3 * math.sqrt(count), len(positive) - 1))
    if size < _LEAST_TAIL:
        return math.nan
    largest = np.exp(positive[-size - 1 :] - positive[-1])
    excess = largest[1:] - largest[0]
    quartile = excess[int(size / 4 + 0.5) - 1]
    if quartile <= 1e-12 * largest[0]:
        return 0.0
    n_grid = 30 + int(math.sqrt(size))
    rates = 1 / excess[-1] + (1 - np.sqrt(n_grid / (np.arange(n_grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, np.newaxis] * excess).mean(axis=1)
    rate = normalise(size * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float(np.log1p(-rate * excess).mean())


def tails_by_moments(ascending: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Fit the excesses over the first row by probability-weighted moments (Hosking and Wallis 1987)."""
    excesses = ascending[1:] - ascending[0]
    fitted = np.count_nonzero(np.diff(ascending, axis=0), axis=0) >= _MIN_EXTREMES
    shape, scale = np.full(len(fitted), -np.inf), np.zeros(len(fitted))
    if fitted.any():
        excesses = excesses[:, fitted]
        count = np.count_nonzero(excesses, axis=0)
        survival = np.arange(len(excesses))[::-1, np.newaxis] / (count - 1)
        mean, weighted = excesses.sum(axis=0) / count, (survival * excesses).sum(axis=0) / count
        shape[fitted] = 2 - mean / np.maximum(mean - 2 * weighted, 1e-6 * mean)
        at_threshold = mean * (1 - shape[fitted])
        # The most extreme value seen may fall well short of where the fitted distribution puts it.
        expected = at_threshold * count ** np.minimum(shape[fitted], TOO_HEAVY)
        scale[fitted] = np.maximum(at_threshold + shape[fitted] * excesses[-1], expected)
    return shape, scale


def plausible_tails(excesses: FloatArray, n: int, z: float) -> tuple[FloatArray, ...]:
    """Return the shape, scale, rate of peaks and deviance of each distribution on a grid that the data allow.

    For a given ratio of shape to scale the best shape has a closed form (Grimshaw's), so the grid runs
    along that ridge of the likelihood and a few standard errors to each side of it.
    """
    count = len(excesses)
    ratios = np.expm1(_GROWTHS) / excesses[-1]
    ridge = np.array([np.log1p(ratio * excesses).mean() for ratio in ratios])
    # Below a shape of −1 the likelihood has no maximum.
    ratios, ridge = ratios[ridge >= -1], ridge[ridge >= -1]
    along = 2 * count * (np.log(ridge / ratios) + ridge)
    along -= along.min()
    ratios, ridge, along = (
        values[along <= z**2, np.newaxis, np.newaxis] for values in (ratios, ridge, along)
    )
    log_stretch = np.linspace(-1.2, 1.2, 25)[:, np.newaxis] * z / math.sqrt(count)
    rate_error = np.linspace(-z, z, 11)
    deviance = along + 2 * count * (log_stretch + np.expm1(-log_stretch)) + rate_error**2
    shape = ridge * np.exp(log_stretch)
    rate = count / n * np.exp(rate_error * math.sqrt(1 / count - 1 / n))
    grids = np.broadcast_arrays(shape, shape / ratios, rate, deviance)
    return tuple(grid[deviance <= z**2] for grid in grids)
