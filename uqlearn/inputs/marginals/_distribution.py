"""A base for marginals that scipy lacks, and the truncation of any marginal."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate

from uqlearn._support.checks import as_generator
from uqlearn._support.typing import RandomStateLike


class Distribution(ABC):
    """A continuous distribution with the methods of a frozen scipy distribution."""

    @abstractmethod
    def logpdf(self, x: ArrayLike) -> Any:
        """Return the log density."""

    @abstractmethod
    def cdf(self, x: ArrayLike) -> Any:
        """Return the probability below x."""

    @abstractmethod
    def sf(self, x: ArrayLike) -> Any:
        """Return the probability above x."""

    @abstractmethod
    def ppf(self, q: ArrayLike) -> Any:
        """Return the value with probability q below it."""

    @abstractmethod
    def isf(self, q: ArrayLike) -> Any:
        """Return the value with probability q above it."""

    @abstractmethod
    def support(self) -> tuple[float, float]:
        """Return the lowest and highest possible values."""

    def pdf(self, x: ArrayLike) -> Any:
        """Return the density."""
        return np.exp(self.logpdf(x))

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: RandomStateLike = None) -> Any:
        """Draw random values."""
        return self.ppf(as_generator(random_state).random(size))

    def median(self) -> float:
        """Return the median."""
        return float(self.ppf(0.5))

    def interval(self, confidence: float) -> tuple[float, float]:
        """Return the central interval that holds the given probability."""
        tail = (1 - confidence) / 2
        return float(self.ppf(tail)), float(self.isf(tail))

    def mean(self) -> float:
        """Return the mean."""
        return self.median() + self._moment_about(self.median(), 1)

    def var(self) -> float:
        """Return the variance."""
        return self._moment_about(self.mean(), 2)

    def std(self) -> float:
        """Return the standard deviation."""
        return float(np.sqrt(self.var()))

    def _moment_about(self, centre: float, order: int) -> float:
        def both_tails(q: Any) -> Any:
            return (self.ppf(q) - centre) ** order + (self.isf(q) - centre) ** order

        spread = float(self.isf(0.25) - self.ppf(0.25))
        return float(integrate.tanhsinh(both_tails, 0, 0.5, atol=1e-12 * spread**order).integral)


class Truncated(Distribution):
    """A continuous distribution restricted to [low, high], exact even where both cuts lie far in one tail."""

    def __init__(self, base: Any, low: float, high: float) -> None:
        self.base = base
        self.low = max(low, float(base.support()[0]))
        self.high = min(high, float(base.support()[1]))
        self._mass = float(self._mass_between(self.low, self.high))
        if not self._mass > 0:
            raise ValueError(
                f"truncate=({low:g}, {high:g}) leaves no probability. Give increasing bounds that overlap "
                f"the distribution, whose median is {float(base.median()):g}."
            )

    def __repr__(self) -> str:
        return f"Truncated({describe(self.base)}, {self.low:g}, {self.high:g})"

    def _mass_between(self, a: ArrayLike, b: ArrayLike) -> Any:
        below_a = self.base.cdf(a)
        return np.where(below_a < 0.5, self.base.cdf(b) - below_a, self.base.sf(a) - self.base.sf(b))

    def _quantile(self, below: Any, above: Any) -> Any:
        below = self.base.cdf(self.low) + below * self._mass
        above = self.base.sf(self.high) + above * self._mass
        x = np.empty(below.shape)
        lower = below < above
        x[lower] = self.base.ppf(below[lower])
        x[~lower] = self.base.isf(above[~lower])
        return np.clip(x, self.low, self.high)[()]

    def logpdf(self, x: ArrayLike) -> Any:
        x = np.asarray(x, dtype=float)
        outside = (x < self.low) | (x > self.high)
        return np.where(outside, -np.inf, self.base.logpdf(x) - np.log(self._mass))[()]

    def cdf(self, x: ArrayLike) -> Any:
        return self._mass_between(self.low, np.clip(np.asarray(x), self.low, self.high)) / self._mass

    def sf(self, x: ArrayLike) -> Any:
        return self._mass_between(np.clip(np.asarray(x), self.low, self.high), self.high) / self._mass

    def ppf(self, q: ArrayLike) -> Any:
        q = np.asarray(q, dtype=float)
        return self._quantile(q, 1 - q)

    def isf(self, q: ArrayLike) -> Any:
        q = np.asarray(q, dtype=float)
        return self._quantile(1 - q, q)

    def support(self) -> tuple[float, float]:
        return self.low, self.high


def check_interval(name: str, interval: Any) -> tuple[float, float]:
    """Return (low, high), with an infinity in place of None."""
    try:
        low, high = interval
        return -np.inf if low is None else float(low), np.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be (low, high), None for an open side; got {interval!r}.") from None


def scipy_parameters(frozen: Any) -> dict[str, float]:
    """Return the shapes, loc and (if continuous) scale of a frozen scipy distribution, in that order."""
    shapes = frozen.dist.shapes.replace(",", " ").split() if frozen.dist.numargs else []
    placing = {"loc": 0.0, "scale": 1.0} if hasattr(frozen.dist, "pdf") else {"loc": 0.0}
    names = [*shapes, *placing]
    given = placing | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    return {name: given[name] for name in names}


def _number(value: Any) -> str:
    return f"{float(value):.6g}" if np.ndim(value) == 0 else str(value)


def describe(distribution: Any) -> str:
    """Return a short text for a marginal; a frozen scipy distribution has no useful repr."""
    if hasattr(distribution, "xk"):
        return f"rv_discrete(<{len(distribution.xk)} values>)"
    if not hasattr(distribution, "kwds"):
        return repr(distribution)
    arguments = [_number(value) for value in distribution.args]
    arguments += [f"{key}={_number(value)}" for key, value in distribution.kwds.items()]
    return f"{distribution.dist.name}({', '.join(arguments)})"
