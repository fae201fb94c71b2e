"""Estimators of each family's parameters, quick enough to be repeated by every test and bootstrap."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from uqlearn._support.typing import FloatArray
from uqlearn.inputs.marginals._distribution import scipy_parameters
from uqlearn.inputs.marginals._marginal import marginal
from uqlearn.inputs.marginals._tabulated import Support

Estimator = Callable[[FloatArray], Sequence[float]]

# Past these ends a Student distribution has no mean or is normal, and a negative binomial distribution is
# Poisson's.
STUDENT_DF, DISPERSION = Support(1, 200), Support(1e-3, 1e5)


def standardised(fit: Estimator, x: FloatArray) -> Sequence[float]:
    """Fit shapes, loc and scale in units where scipy's solvers are at ease."""
    centre, spread = np.median(x), stats.iqr(x) or x.std()
    *shapes, loc, scale = fit((x - centre) / spread)
    return *shapes, centre + spread * loc, spread * scale


def gumbel(x: FloatArray) -> Sequence[float]:
    excess = x - x.min()
    mean = excess.mean()

    def gap(scale: float) -> float:
        weights = np.exp(-excess / (scale * mean))
        return float(1 - weights @ excess / weights.sum() / mean - scale)

    scale = mean * optimize.brentq(gap, 1e-6, 1.01)
    return x.min() - scale * np.log(np.exp(-excess / scale).mean()), scale


def gumbel_min(x: FloatArray) -> Sequence[float]:
    loc, scale = gumbel(-x)
    return -loc, scale


def gumbel_of_log(fit: Estimator, x: FloatArray) -> Sequence[float]:
    loc, scale = fit(np.log(x))
    return 1 / scale, np.exp(loc)


def lognormal(x: FloatArray) -> Sequence[float]:
    return np.log(x).std(), np.exp(np.log(x).mean())


def gamma(x: FloatArray) -> Sequence[float]:
    shape, _, scale = stats.gamma.fit(x, floc=0)
    return shape, scale


def beta(x: FloatArray) -> Sequence[float]:
    a, b, _, _ = stats.beta.fit(x, floc=0, fscale=1)
    return a, b


def uniform(x: FloatArray) -> Sequence[float]:
    # The likelihood peaks at the extremes seen, which would make anything beyond them impossible.
    spacing = np.ptp(x) / (len(x) - 1)
    return x.min() - spacing, float(np.ptp(x) + 2 * spacing)


def student(x: FloatArray) -> Sequence[float]:
    def cost(parameters: FloatArray) -> tuple[float, list[float]]:
        df, loc, scale = 1 / parameters[0], parameters[1], np.exp(parameters[2])
        t = (x - loc) / scale
        logs, pull = np.log1p(t**2 / df).mean(), (df + 1) * t / (df + t**2)
        value = (df + 1) / 2 * logs + special.betaln(0.5, df / 2) + np.log(df) / 2 + parameters[2]
        stretch = 1 - (pull * t).mean()
        by_df = (logs + stretch / df + special.digamma(df / 2) - special.digamma((df + 1) / 2)) / 2
        return value, [-by_df * df**2, -pull.mean() / scale, stretch]

    bounds = [(1 / STUDENT_DF.high, 1 / STUDENT_DF.low), (None, None), (-5, 10)]
    best = optimize.minimize(cost, [0.2, 0, -0.4], jac=True, bounds=bounds).x
    return 1 / best[0], best[1], np.exp(best[2])


def student_moments(x: FloatArray) -> Sequence[float]:
    df = min(4 + 6 / max(stats.kurtosis((x - x.mean()) / x.std()), 1e-9), STUDENT_DF.high)
    return df, x.mean(), x.std(ddof=1) * np.sqrt(1 - 2 / df)


def sample_mean(x: FloatArray) -> Sequence[float]:
    return (x.mean(),)


def negative_binomial(x: FloatArray) -> Sequence[float]:
    values, counts = np.unique(x, return_counts=True)
    mean = x.mean()

    def slope(log_size: float) -> float:
        size = np.exp(log_size)
        rise = counts @ (special.digamma(values + size) - special.digamma(size)) / len(x)
        return float(rise - np.log1p(mean / size))

    low, high = np.log([DISPERSION.low, DISPERSION.high])
    size = np.exp(high if slope(high) >= 0 else low if slope(low) <= 0 else optimize.brentq(slope, low, high))
    return size, size / (size + mean)


def negative_binomial_moments(x: FloatArray) -> Sequence[float]:
    size = x.mean() ** 2 / max(x.var(ddof=1) - x.mean(), x.mean() ** 2 / DISPERSION.high)
    return size, size / (size + x.mean())


def binomial(x: FloatArray) -> Sequence[float]:
    values, counts = np.unique(x, return_counts=True)
    trials = np.unique(x.max() + np.round(np.geomspace(1, 20 * x.max() + 1, 100)) - 1)[:, np.newaxis]
    best = trials[np.argmax(stats.binom.logpmf(values, trials, x.mean() / trials) @ counts), 0]
    return best, x.mean() / best


def binomial_moments(x: FloatArray) -> Sequence[float]:
    trials = max(x.max(), np.round(x.mean() / max(1 - x.var(ddof=1) / x.mean(), 0.05)))
    return trials, x.mean() / trials


def match_moments(family: str, parameters: list[str], x: FloatArray) -> Sequence[float]:
    matched = scipy_parameters(marginal(family, mean=x.mean(), std=x.std(ddof=1)))
    return [matched[parameter] for parameter in parameters]


def scipy_fit(family: Any, x: FloatArray, **options: Any) -> Sequence[float]:
    """Return scipy's own fit, or NaN where it gives up."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return tuple(family.fit(x, **options))
    except (ValueError, RuntimeError, ArithmeticError):
        return [np.nan] * (family.numargs + 2)


def from_zero(family: Any, to_one: bool, method: str, x: FloatArray) -> Sequence[float]:
    """Fit a family that starts at 0, and perhaps ends at 1."""
    if to_one:
        return scipy_fit(family, x, floc=0, fscale=1, method=method)[:-2]
    *shapes, _, scale = scipy_fit(family, x / x.mean(), floc=0, method=method)
    return *shapes, scale * x.mean()


def scipy_moments(family: Any, x: FloatArray) -> Sequence[float]:
    """Match the skewness and kurtosis by the shapes, and then the mean and the variance exactly."""
    if family.numargs > 2:
        return scipy_fit(family, x, method="MM")
    wanted = np.array([stats.skew(x), stats.kurtosis(x)])[: family.numargs]

    def gap(shapes: FloatArray) -> float:
        misses = np.array(family.stats(*shapes, moments="sk"))[: family.numargs] - wanted
        return float(np.nan_to_num(misses @ misses, nan=1e300))

    starts = [scipy_fit(family, x)[:-2], *([shape] * family.numargs for shape in (0.05, 2.0, 10.0))]
    shapes = np.array(min(starts, key=lambda start: gap(np.array(start))))
    if family.numargs:
        shapes = optimize.minimize(
            gap, shapes, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12}
        ).x
    mean, variance = family.stats(*shapes, moments="mv")
    scale = x.std(ddof=1) / np.sqrt(variance) if gap(shapes) < 1e-4 else np.nan
    return *shapes, x.mean() - scale * mean, scale


def von_mises(scale: float, radians: FloatArray) -> Sequence[float]:
    """The angles have been moved to one turn about their mean direction, which stays on that turn."""
    kappa, direction, _ = stats.vonmises.fit(radians, fscale=1)
    return kappa, scale * (direction + 2 * np.pi * np.round((radians.mean() - direction) / (2 * np.pi)))
