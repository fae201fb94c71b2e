"""One input's distribution, and its map to and from a standard normal score."""

import pickle
import warnings
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy import special, stats

from uqlearn._support.checks import check_finite
from uqlearn._support.labels import Labels
from uqlearn._support.numerics import is_lopsided
from uqlearn._support.pickling import dumps
from uqlearn._support.typing import FloatArray
from uqlearn.exceptions import TailAccuracyWarning
from uqlearn.inputs.marginals._adapters import Chaospy, NewStyle, from_chaospy
from uqlearn.inputs.marginals._categorical import Categorical
from uqlearn.inputs.marginals._distribution import scipy_parameters
from uqlearn.inputs.marginals._inverse import TabulatedInverse
from uqlearn.inputs.marginals._scores import (
    MAX_SCORE,
    Steps,
    closed_form,
    closed_score,
    nearer_tail_score,
    tabulate,
)

# Beyond this score a quantile is verified, because many distributions compute isf(q) as ppf(1 - q).
_VERIFIED_SCORE = 6.0
# A far quantile may be off by this share of its distance from the median.
_QUANTILE_TOLERANCE = 1e-10
# chaospy ends its unbounded distributions at about this score.
_CHAOSPY_SCORE = 6.3


class Variable:
    """A marginal of any supported kind. Immutable, and safe to copy, pickle and send to a worker.

    Attributes
    ----------
    given : object
        The marginal as the user gave it.
    frozen : object or None
        The same distribution with the methods of a frozen scipy distribution; None for a constant.
    constant : float or None
        The value of a constant.
    discrete : bool
    normal : (float, float) or None
        The mean and standard deviation, when the distribution is normal.
    """

    def __init__(self, name: str, given: Any) -> None:
        self.name, self.given = name, given
        self.constant: float | None = None
        self.frozen: Any = None
        try:
            if isinstance(given, Real | np.bool_) or (isinstance(given, np.ndarray) and given.ndim == 0):
                self.constant = check_finite("a constant", float(given))
            else:
                self.frozen = _as_frozen(given)
        except (TypeError, ValueError) as error:
            raise type(error)(f"Input {name!r}: {error}") from None
        self.discrete = hasattr(self.frozen, "logpmf") and not isinstance(
            getattr(self.frozen, "dist", None), stats.rv_continuous
        )
        is_normal = isinstance(getattr(self.frozen, "dist", None), type(stats.norm))
        self.normal: tuple[float, float] | None = None
        if is_normal:
            loc, scale = scipy_parameters(self.frozen).values()
            self.normal = float(loc), float(scale)
        self._closed_form, self._closed_score = closed_form(self.frozen), closed_score(self.frozen)

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_law, (self.name, dumps(self.given))

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @cached_property
    def mean(self) -> float:
        return float(self.frozen.mean()) if self.constant is None else self.constant

    @cached_property
    def std(self) -> float:
        return float(self.frozen.std()) if self.constant is None else 0.0

    @cached_property
    def steps(self) -> Steps | None:
        """The table of a discrete distribution, unless it has too many values."""
        return tabulate(self.frozen) if self.discrete else None

    @cached_property
    def _inverse(self) -> TabulatedInverse | None:
        return TabulatedInverse.of(self.frozen)

    @cached_property
    def _median(self) -> float:
        return float(self.frozen.ppf(0.5))

    @cached_property
    def _support(self) -> tuple[float, float]:
        low, high = self.frozen.support()
        return float(low), float(high)

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self._support).all())

    @property
    def labels(self) -> Labels | None:
        """The labels of a categorical input."""
        return self.frozen.labels if isinstance(self.frozen, Categorical) else None

    @cached_property
    def spans_decades(self) -> bool:
        """Whether it is continuous, and so skewed that most of its values crowd at one end of its range."""
        continuous = self.constant is None and not self.discrete
        return continuous and bool(is_lopsided(*self.from_score(special.ndtri([0.1, 0.5, 0.9]))))

    def logpdf(self, x: FloatArray) -> FloatArray:
        """Return the log density, or the log mass of a discrete distribution."""
        if self.steps:
            return self.steps.logpmf(x)
        return np.asarray(self.frozen.logpmf(x) if self.discrete else self.frozen.logpdf(x))

    def from_score(self, z: FloatArray) -> FloatArray:
        """Return the values whose normal scores are z, each computed from its nearer tail."""
        if self.normal:
            return self.normal[0] + self.normal[1] * z
        if self._closed_form:
            return self._closed_form(z)
        if self.steps:
            return self.steps.from_score(z)
        if self._inverse:
            return np.clip(self._inverse.from_score(z), *self._support)
        tail = special.ndtr(-np.minimum(np.abs(z), MAX_SCORE))
        x = np.empty(z.shape)
        with np.errstate(all="ignore"):
            for side, quantile in ((-1, self.frozen.ppf), (1, self.frozen.isf)):
                here = z > 0 if side > 0 else ~(z > 0)
                if here.any():
                    x[here] = quantile(tail[here])
                far = side * z > _VERIFIED_SCORE
                if far.any():
                    x[far] = self._verify(x[far], tail[far], side)
        # Rounding can put a quantile just past a bound, where the model may not be defined.
        return np.clip(x, *self._support, out=x)

    def to_score(self, x: FloatArray) -> FloatArray:
        """Return the normal scores of x; a discrete value maps to the middle of its step."""
        if self.normal:
            return (x - self.normal[0]) / self.normal[1]
        if self._closed_score:
            return self._closed_score(x)
        if self.steps:
            return self.steps.to_score(x)
        if self._inverse:
            return self._inverse.to_score(x)
        with np.errstate(all="ignore"):
            below, above = self.frozen.cdf(x), self.frozen.sf(x)
        if self.discrete:
            half_step = np.exp(self.logpdf(x)) / 2
            below, above = below - half_step, above + half_step
        return nearer_tail_score(below, above)

    def _verify(self, x: FloatArray, tail: FloatArray, side: int) -> FloatArray:
        """Mend far quantiles that the distribution got wrong, from its tail probability."""
        if isinstance(self.frozen, Chaospy):
            if np.any(tail < special.ndtr(-_CHAOSPY_SCORE)):
                self._warn()
            return x
        beyond = self.frozen.sf if side > 0 else self.frozen.cdf
        slack = side * (_QUANTILE_TOLERANCE * np.abs(x - self._median) + 4 * np.spacing(np.abs(x)))
        wrong = np.flatnonzero(~((beyond(x - slack) >= tail) & (beyond(x + slack) <= tail)))
        if wrong.size:
            found = self._bisect(beyond, tail[wrong], side)
            # Where the tail probability is as inexact as 1 - cdf, the distribution's own quantile may be the
            # better.
            exact = beyond(found) > 0 if self.discrete else np.abs(beyond(found) / tail[wrong] - 1) < 1e-2
            x[wrong] = np.where(exact | ~np.isfinite(x[wrong]), found, x[wrong])
            bound = self._support[side > 0]
            if not np.all(exact | (np.abs(x[wrong] - bound) < 1e-6 * np.abs(x[wrong] - self._median))):
                self._warn()
        return x

    def _bisect(self, beyond: Any, tail: FloatArray, side: int) -> FloatArray:
        centre, start = self.from_score(np.array([0.0, side * _VERIFIED_SCORE]))
        inner, outer = np.full(tail.shape, centre), np.full(tail.shape, start)
        for _ in range(1000):
            short = beyond(outer) > tail
            if not short.any():
                break
            inner[short] = outer[short]
            outer[short] += outer[short] - centre + side * self.discrete
        for _ in range(55):
            middle = (inner + outer) / 2
            short = beyond(middle) > tail
            inner, outer = np.where(short, middle, inner), np.where(short, outer, middle)
        return np.round(outer) if self.discrete else outer

    def _warn(self) -> None:
        warnings.warn(
            f"Input {self.name!r} is needed further in a tail than its distribution can compute, so its "
            "values there may be clipped. Use a scipy distribution with an exact survival function.",
            TailAccuracyWarning,
            stacklevel=2,
        )


def _load_law(name: str, given: bytes) -> Variable:
    return Variable(name, pickle.loads(given))


def _as_frozen(given: Any) -> Any:
    if isinstance(given, type):
        raise TypeError(f"{given.__name__} is a class: call it with its parameters.")
    if isinstance(given, Categorical):
        return given
    if isinstance(given, stats.Normal) and np.ndim(given.mean()) == 0:
        frozen = stats.norm(given.mean(), given.standard_deviation())
    elif hasattr(given, "iccdf"):
        frozen = NewStyle(given)
    elif hasattr(given, "fwd") and hasattr(given, "inv"):
        frozen = from_chaospy(given)
    elif isinstance(given, stats.rv_continuous | stats.rv_discrete):
        if given.numargs:
            raise TypeError(f"scipy.stats.{given.name} needs its parameters: call it, with {given.shapes}.")
        frozen = given()
    elif all(hasattr(given, method) for method in ("ppf", "isf", "cdf", "sf", "support")):
        frozen = given
    else:
        raise TypeError(
            f"expected a univariate scipy or chaospy distribution, or a number; got {given!r}. "
            "For a range, use marginal('uniform', low=..., high=...)."
        )
    with np.errstate(all="ignore"):
        median = np.asarray(frozen.ppf(0.5))
    if median.ndim:
        raise ValueError("its parameters are arrays. Give one distribution per input.")
    if not np.isfinite(median):
        raise ValueError(
            "its parameters are not valid. Check for a scale that is not positive, or reversed bounds; "
            "for a fixed value, give the number itself."
        )
    return frozen
