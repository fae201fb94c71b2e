"""Marginals from the quantities that engineers know."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from uqlearn._support.checks import check_choice, check_finite, check_positive
from uqlearn.inputs.marginals._categorical import Categorical
from uqlearn.inputs.marginals._distribution import Truncated, check_interval
from uqlearn.inputs.marginals._maximum_entropy import maximum_entropy

_GUMBEL_STD = math.pi / math.sqrt(6)


def _excess(mean: float, low: float) -> float:
    if mean <= low:
        raise ValueError(f"mean={mean:g} must exceed the lowest possible value, {low:g}.")
    return mean - low


def _lognormal(mean: float, std: float, low: float = 0) -> Any:
    excess = _excess(mean, low)
    log_variance = math.log1p((std / excess) ** 2)
    return stats.lognorm(math.sqrt(log_variance), loc=low, scale=excess * math.exp(-log_variance / 2))


def _gamma(mean: float, std: float, low: float = 0) -> Any:
    excess = _excess(mean, low)
    return stats.gamma((excess / std) ** 2, loc=low, scale=std**2 / excess)


def _power_of_exponential(mean: float, std: float, low: float, limit: float) -> tuple[float, float]:
    """Return the t between 0 and `limit`, and the scale, that give low + scale·E**t these moments."""
    excess = _excess(mean, low)
    target = math.log1p((std / excess) ** 2)
    power = optimize.brentq(
        lambda t: special.gammaln(1 + 2 * t) - 2 * special.gammaln(1 + t) - target, 0, limit, xtol=1e-15
    )
    return power, excess / special.gamma(1 + power)


def _weibull(mean: float, std: float, low: float = 0) -> Any:
    power, scale = _power_of_exponential(mean, std, low, limit=100)
    return stats.weibull_min(1 / power, loc=low, scale=scale)


def _frechet(mean: float, std: float, low: float = 0) -> Any:
    power, scale = _power_of_exponential(mean, std, low, limit=-0.5 + 1e-12)
    return stats.invweibull(-1 / power, loc=low, scale=scale)


def _beta(mean: float, std: float, low: float = 0, high: float = 1) -> Any:
    if not low < mean < high:
        raise ValueError(f"mean={mean:g} must lie between low={low:g} and high={high:g}.")
    largest = math.sqrt((mean - low) * (high - mean))
    if std >= largest:
        raise ValueError(f"std={std:g} must be below {largest:g} for this mean and these bounds.")
    total, share = (largest / std) ** 2 - 1, (mean - low) / (high - low)
    return stats.beta(share * total, (1 - share) * total, loc=low, scale=high - low)


def _triangular(low: float, high: float, mode: float | None = None) -> Any:
    if mode is not None and not low <= mode <= high:
        raise ValueError(f"mode={mode:g} must lie between low={low:g} and high={high:g}.")
    return stats.triang(0.5 if mode is None else (mode - low) / (high - low), loc=low, scale=high - low)


def _exponential(mean: float, low: float = 0) -> Any:
    return stats.expon(low, _excess(mean, low))


def _exponential_of_scale(scale: float, low: float = 0) -> Any:
    return stats.expon(low, scale)


def _gumbel(distribution: Any, side: int) -> list[Callable[..., Any]]:
    return [
        lambda mean, std: distribution(mean - side * np.euler_gamma * std / _GUMBEL_STD, std / _GUMBEL_STD),
        lambda mode, scale: distribution(mode, scale),
    ]


def _symmetric(distribution: Any, unit_std: float) -> list[Callable[..., Any]]:
    return [
        lambda mean, std: distribution(mean, std / unit_std),
        lambda mode, scale: distribution(mode, scale),
    ]


# The ways to give each family: the first whose parameters match the keywords is used.
_FAMILIES: dict[str, list[Callable[..., Any]]] = {
    "normal": _symmetric(stats.norm, 1),
    "lognormal": [_lognormal],
    "uniform": [
        lambda low, high: stats.uniform(low, high - low),
        lambda mean, std: stats.uniform(mean - std * 3**0.5, std * 12**0.5),
    ],
    "loguniform": [lambda low, high: stats.loguniform(check_positive("low", low), high)],
    "triangular": [_triangular, lambda mean, std: _triangular(mean - std * 6**0.5, mean + std * 6**0.5)],
    "gumbel": _gumbel(stats.gumbel_r, 1),
    "gumbel_min": _gumbel(stats.gumbel_l, -1),
    "weibull": [_weibull],
    "frechet": [_frechet],
    "gamma": [_gamma],
    "exponential": [
        _exponential,
        lambda mean, std: stats.expon(mean - std, std),
        _exponential_of_scale,
    ],
    "beta": [_beta],
    "logistic": _symmetric(stats.logistic, math.pi / 3**0.5),
    "laplace": _symmetric(stats.laplace, 2**0.5),
    "maximum_entropy": [maximum_entropy],
}


def marginal(
    family: str,
    *,
    mean: float | None = None,
    std: float | None = None,
    cov: float | None = None,
    skewness: float | None = None,
    kurtosis: float | None = None,
    mode: float | None = None,
    scale: float | None = None,
    low: float | None = None,
    high: float | None = None,
    truncate: tuple[float | None, float | None] | None = None,
    values: Any = None,
) -> Any:
    """Build a distribution from its moments, mode or bounds, in the input's own units.

    When you know a distribution's native parameters, give `Inputs` the scipy distribution instead.

    Parameters
    ----------
    family : str
        "normal", "lognormal", "uniform", "loguniform", "triangular", "gumbel" (of maxima), "gumbel_min",
        "weibull", "frechet", "gamma", "exponential", "beta", "logistic" or "laplace";
        "maximum_entropy", the distribution that assumes nothing beyond the bounds and moments given; or
        "categorical".
    mean, std, cov : float
        The mean, with the standard deviation or the coefficient of variation std / abs(mean).
    skewness, kurtosis : float
        For "maximum_entropy" only. A normal distribution has 0 and 3.
    mode, scale : float
        The most likely value, and the scale of a Gumbel, logistic or Laplace distribution.
    low, high : float
        The distribution's own support.
    truncate : (float or None, float or None)
        Cuts the distribution afterwards, so the other keywords describe the uncut distribution.
    values : dict or list
        For "categorical" only: each label's probability, or equally likely labels. They are all text or all
        numbers, and the model receives them.

    Returns
    -------
    distribution
        A frozen scipy distribution or, where scipy has none, an object with the same methods.

    Examples
    --------
    >>> round(float(marginal("lognormal", mean=500, cov=0.54).std()))
    270
    """
    check_choice("family", family, [*_FAMILIES, "categorical"])
    keywords = {"mean": mean, "std": std, "cov": cov, "mode": mode, "scale": scale, "low": low, "high": high}
    keywords |= {"skewness": skewness, "kurtosis": kurtosis}
    try:
        if family == "categorical" or values is not None:
            if family != "categorical" or any(each is not None for each in (*keywords.values(), truncate)):
                raise ValueError("values belongs to 'categorical', which takes no other keyword.")
            return Categorical(values)
        given = _check_keywords({key: value for key, value in keywords.items() if value is not None})
        distribution = _build(family, given)
        return (
            distribution
            if truncate is None
            else Truncated(distribution, *check_interval("truncate", truncate))
        )
    except ValueError as error:
        raise ValueError(f"marginal({family!r}): {error}") from None


def _check_keywords(keywords: dict[str, float]) -> dict[str, float]:
    given = {
        key: (check_positive if key in ("std", "cov", "scale") else check_finite)(key, value)
        for key, value in keywords.items()
    }
    if "cov" in given:
        if "std" in given or not given.get("mean"):
            raise ValueError("cov needs a non-zero mean and replaces std; give one of cov and std.")
        given["std"] = given.pop("cov") * abs(given["mean"])
    if given.get("low", -math.inf) >= given.get("high", math.inf):
        raise ValueError(f"low={given['low']:g} must be below high={given['high']:g}.")
    return given


def _build(family: str, given: dict[str, float]) -> Any:
    accepted = []
    for build in _FAMILIES[family]:
        parameters = inspect.signature(build).parameters
        required = [key for key, parameter in parameters.items() if parameter.default is parameter.empty]
        if set(required) <= set(given) <= set(parameters):
            return build(**given)
        accepted.append(", ".join(key if key in required else f"optionally {key}" for key in parameters))
    raise ValueError(
        f"give {'; or '.join(accepted)}. Got {', '.join(given) or 'nothing'}. "
        "To cut a distribution at bounds, use truncate=(low, high)."
    )
