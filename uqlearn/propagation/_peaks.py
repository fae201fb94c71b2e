"""Extrapolating a tail: a generalised Pareto law fitted to the peaks over a threshold."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from uqlearn._typing import FloatArray
from uqlearn.core._intervals import critical_value
from uqlearn.propagation._order_statistics import Tail, empirical_tail

# Fewer peaks than this cannot fix both a shape and a scale.
MIN_PEAKS = 20
# How many times rarer than one in the sample a level may be before the fitted shape is mere conjecture.
_MAX_REACH = 200
# The search grid of log(1 + largest excess × shape / scale): from a sharp end to a very heavy tail.
_GROWTHS = np.linspace(-12, 25, 3000)
_REPORTED = ("threshold", "n_peaks", "tail_shape", "tail_scale")


def default_peaks(n: int, tail: float) -> int:
    """Return a count that grows more slowly than n, so that the bias falls along with the variance."""
    return max(MIN_PEAKS, min(int(2 * math.sqrt(n)), n // 5), math.ceil(2 * n * tail))


def peaks_tail(ascending: FloatArray, tail: float, confidence: float, n_peaks: int | None = None) -> Tail:
    """Return the maximum-likelihood quantile and shortfall, with profile-likelihood intervals."""
    n = len(ascending)
    count = min(n_peaks or default_peaks(n, tail), n - 1)
    threshold = float(ascending[-count - 1])
    excesses = ascending[ascending > threshold] - threshold
    empirical = empirical_tail(ascending, tail, confidence)
    if len(np.unique(excesses)) < max(MIN_PEAKS, count / 2) or len(excesses) <= n * tail:
        concern = (
            f"The {count} largest outputs have too many ties, or start beyond the level, so no tail was "
            "fitted and this is the sample quantile. Use method='importance' or 'empirical'."
        )
        return replace(empirical, concerns=(concern,), diagnostics=dict.fromkeys(_REPORTED, math.nan))
    shape, scale, rate, deviance = _plausible_laws(excesses, n, critical_value(confidence))
    best = deviance.argmin()
    excess = scale * special.boxcox(np.maximum(rate / tail, 1), shape)
    with np.errstate(divide="ignore"):
        shortfall = threshold + (excess + scale) / np.maximum(1 - shape, 0)
    value, low, high = _estimate_and_range(threshold + excess, best)
    concerns = []
    if n * tail * _MAX_REACH < 1:
        concerns.append(
            f"The level is {1 / (n * tail):,.0f} times rarer than one in the {n:,} runs, too far to "
            "extrapolate. Use method='importance'."
        )
    elif high < empirical.quantile[1] or low > empirical.quantile[2]:
        concerns.append("The fitted tail contradicts the sample. Lower n_peaks, or use method='importance'.")
    figures = (threshold, len(excesses), float(shape[best]), float(scale[best]))
    return Tail(
        (value, low, high),
        _estimate_and_range(shortfall, best),
        tuple(concerns),
        dict(zip(_REPORTED, figures, strict=True)),
    )


def _estimate_and_range(values: FloatArray, best: np.intp) -> tuple[float, float, float]:
    return float(values[best]), float(values.min()), float(values.max())


def _plausible_laws(excesses: FloatArray, n: int, z: float) -> tuple[FloatArray, ...]:
    """Return the shape, scale, rate of peaks and deviance of each law on a grid that the data allow.

    For a given ratio of shape to scale the best shape has a closed form (Grimshaw 1993), so the grid runs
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
