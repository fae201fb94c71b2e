"""Giving new-style scipy and chaospy distributions the methods of a frozen scipy one."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from uqlearn.inputs._distribution import Distribution


class NewStyle:
    """A distribution of scipy's newer kind, under the older method names."""

    def __init__(self, law: Any) -> None:
        self.cdf, self.sf, self.ppf, self.isf = law.cdf, law.ccdf, law.icdf, law.iccdf
        self.mean, self.std, self.support = law.mean, law.standard_deviation, law.support
        self.logpdf = law.logpdf
        if any(cls.__name__ == "DiscreteDistribution" for cls in type(law).__mro__):
            self.logpmf = law.logpmf


class Chaospy(Distribution):
    """A chaospy distribution with no scipy twin. Its tails are only as good as chaospy's."""

    def __init__(self, law: Any) -> None:
        self.law = law

    def _apply(self, method: Callable[..., Any], values: ArrayLike) -> Any:
        values = np.asarray(values, dtype=float)
        if values.size == 0:
            return values
        return np.asarray(method(values.ravel()), dtype=float).reshape(values.shape)

    def logpdf(self, x: ArrayLike) -> Any:
        with np.errstate(divide="ignore"):
            return np.log(self._apply(self.law.pdf, x))

    def cdf(self, x: ArrayLike) -> Any:
        return self._apply(self.law.fwd, x)

    def sf(self, x: ArrayLike) -> Any:
        return 1 - self.cdf(x)

    def ppf(self, q: ArrayLike) -> Any:
        return self._apply(self.law.inv, q)

    def isf(self, q: ArrayLike) -> Any:
        return self.ppf(1 - np.asarray(q))

    def support(self) -> tuple[float, float]:
        return float(self.law.lower[0]), float(self.law.upper[0])


def _truncated_normal(loc: float, scale: float, lower: float, upper: float, mu: float, sigma: float) -> Any:
    return stats.truncnorm((lower - mu) / sigma, (upper - mu) / sigma, loc + scale * mu, scale * sigma)


# By the name of chaospy's standardised class; each takes the shift, the scale and that class's parameters.
_TWINS: dict[str, Callable[..., Any]] = {
    "normal": stats.norm,
    "laplace": stats.laplace,
    "log_weibull": stats.gumbel_r,
    "uniform": lambda loc, scale: stats.uniform(loc - scale, 2 * scale),
    "log_normal": lambda loc, scale, a: stats.lognorm(a, loc, scale),
    "gamma": lambda loc, scale, a: stats.gamma(a, loc, scale),
    "weibull": lambda loc, scale, a: stats.weibull_min(a, loc, scale),
    "triangle": lambda loc, scale, a: stats.triang(a, loc, scale),
    "student_t": lambda loc, scale, a: stats.t(a, loc, scale),
    "beta_": lambda loc, scale, a, b: stats.beta(a, b, loc, scale),
    "logistic": lambda loc, scale, c: stats.genlogistic(c, loc, scale),
    "log_uniform": lambda loc, scale, lo, up: stats.loguniform(np.exp(lo), np.exp(up), loc, scale),
    "trunc_normal": _truncated_normal,
    "binomial": lambda loc, scale, size, prob: stats.binom(int(size), prob),
    "DiscreteUniform": lambda loc, scale, lower, upper: stats.randint(int(lower), int(upper) + 1),
}


def _scipy_twin(law: Any) -> Any:
    loc, scale = 0.0, 1.0
    while True:
        parameters = law.get_parameters(idx=0, cache={}, assert_numerical=False)
        if "dist" not in parameters:
            break
        loc += scale * np.asarray(parameters.get("shift", 0), dtype=float).item()
        scale *= np.asarray(parameters.get("scale", 1), dtype=float).item()
        law = parameters["dist"]
    shape = {
        key: np.asarray(value, dtype=float).item()
        for key, value in parameters.items()
        if key not in ("idx", "cache")
    }
    return _TWINS[type(law).__name__](loc, scale, **shape)


def from_chaospy(law: Any) -> Any:
    """Return scipy's version of a chaospy law where there is one, since chaospy clips its tails."""
    if len(law) != 1:
        raise ValueError("it is a joint chaospy distribution. Give one marginal per input, and a copula.")
    levels = np.array([0.07, 0.31, 0.53, 0.71, 0.93])
    try:
        twin = _scipy_twin(law)
        # The twin is read from chaospy's parameters, so it is only trusted where the quantiles agree.
        if np.allclose(twin.cdf(twin.ppf(levels)), twin.cdf(law.inv(levels)), atol=1e-6):
            return twin
    except (AttributeError, KeyError, TypeError, ValueError):
        pass
    if law.interpret_as_integer:
        raise ValueError(f"the discrete chaospy law {law!r} has no scipy twin. Use scipy.stats.rv_discrete.")
    return Chaospy(law)
