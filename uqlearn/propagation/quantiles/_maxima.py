"""Extrapolating a tail: a generalised extreme-value distribution fitted to the maxima of blocks."""

import math
from dataclasses import replace

import numpy as np
from scipy import integrate, optimize, special

from uqlearn._support.causes import Concern
from uqlearn._support.typing import FloatArray
from uqlearn.core import critical_value
from uqlearn.propagation.quantiles._order_statistics import Tail, empirical_tail
from uqlearn.propagation.quantiles._peaks import MAX_REACH

MIN_BLOCKS = 10
# Below this shape the likelihood has no maximum, and from the upper one the maxima have no mean.
_SHAPES = (-0.95, 1.0)
_REPORTED = ("n_blocks", "location", "tail_scale", "tail_shape")


def block_maxima(values: FloatArray, size: int) -> FloatArray:
    """Return the largest of each whole block of consecutive rows."""
    return np.asarray(values[: len(values) // size * size].reshape(-1, size, *values.shape[1:]).max(axis=1))


def maxima_tail(maxima: FloatArray, rate: float, confidence: float) -> Tail:
    """Return the level that a block's maximum stays below with probability exp(−rate).

    The interval is the range of that level over the parameters whose deviance is small.
    """
    n, ascending = len(maxima), np.sort(maxima)
    empirical = empirical_tail(ascending, -math.expm1(-rate), confidence)
    if len(np.unique(maxima)) < max(MIN_BLOCKS, n / 4):
        concern = Concern(
            "tail_fit", f"The {n} maxima have too many ties for a fit, so this is their sample quantile."
        )
        return replace(empirical, concerns=(concern,), diagnostics=dict.fromkeys(_REPORTED, math.nan))
    centre, unit = float(np.median(maxima)), float(maxima.std())
    x = (maxima - centre) / unit

    def level(parameters: FloatArray, rate: float = rate) -> float:
        return float(parameters[0] + math.exp(parameters[1]) * special.boxcox(1 / rate, parameters[2]))

    bounds = [(None, None), (-12, 6), _SHAPES]
    starts = ([-0.3, -0.3, shape] for shape in (0.0, -0.2, 0.3))
    fits = [
        optimize.minimize(_deviance, start, (x,), "Nelder-Mead", bounds=bounds, tol=1e-7) for start in starts
    ]
    best = min(fits, key=lambda fit: fit.fun)
    ceiling = best.fun + critical_value(confidence, n - 3) ** 2
    low, high = (_end(x, best.x, rate, ceiling, side) for side in (-1, 1))
    value, low, high = (centre + unit * each for each in (level(best.x), low, high))
    beyond = integrate.quad(
        lambda t: level(best.x, rate * math.exp(-t)) * math.exp(-t), 0, 300, points=[5, 30]
    )
    concerns = []
    if n * rate * MAX_REACH < 1:
        concerns.append(
            Concern(
                "beyond_runs",
                f"The level is {1 / (n * rate):,.0f} times rarer than one in the {n} blocks, too far to "
                "extrapolate.",
            )
        )
    elif high < empirical.quantile[1] or low > empirical.quantile[2]:
        concerns.append(
            Concern(
                "tail_fit",
                "The fitted tail contradicts the sample.",
                "Take longer blocks, or use method='peaks'.",
            )
        )
    figures = n, centre + unit * best.x[0], unit * math.exp(best.x[1]), float(best.x[2])
    shortfall = centre + unit * beyond[0], math.nan, math.nan
    return Tail((value, low, high), shortfall, tuple(concerns), dict(zip(_REPORTED, figures, strict=True)))


def _deviance(parameters: FloatArray, x: FloatArray) -> float:
    """Return minus twice the log likelihood of a location, a log scale and a shape."""
    location, log_scale, shape = parameters
    z = (x - location) / math.exp(log_scale)
    if np.any(shape * z <= -1):
        return 1e12 * (1 - float(np.min(shape * z)))
    reduced = np.log1p(shape * z) / shape if abs(shape) > 1e-9 else z
    return float(2 * np.sum(log_scale + (1 + shape) * reduced + np.exp(np.minimum(-reduced, 20))))


def _end(x: FloatArray, best: FloatArray, rate: float, ceiling: float, side: int) -> float:
    """Step outwards along the profile of the deviance until it passes the ceiling, and find where it does."""
    # Given the level, the location and the shape fix the scale. Near a rate of 1 the level is the location.
    by_scale = abs(math.log(rate)) < 1
    start = best[[1 if by_scale else 0, 2]]

    def surplus(level: float) -> float:
        nonlocal start

        def deviance(free: FloatArray) -> float:
            reach = special.boxcox(1 / rate, free[1])
            if by_scale:
                return _deviance(np.array([level - math.exp(free[0]) * reach, *free]), x)
            scale = (level - free[0]) / reach
            return _deviance(np.array([free[0], math.log(scale), free[1]]), x) if scale > 0 else 1e15

        found = optimize.minimize(
            deviance, start, method="Nelder-Mead", bounds=[(-50, 50), _SHAPES], tol=1e-5
        )
        start = found.x if found.fun < ceiling else start
        return float(found.fun - ceiling)

    inner = best[0] + math.exp(best[1]) * special.boxcox(1 / rate, best[2])
    step = side * 0.3 * math.exp(best[1]) / math.sqrt(len(x))
    for _ in range(60):
        if surplus(inner + step) > 0:
            return float(optimize.brentq(surplus, inner, inner + step, xtol=1e-3 * abs(step)))
        inner, step = inner + step, 1.6 * step
    return side * math.inf
