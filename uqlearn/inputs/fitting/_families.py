"""The parametric families that are fitted to measurements."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from uqlearn._support.typing import FloatArray
from uqlearn.inputs.fitting import _estimators
from uqlearn.inputs.fitting._censoring import Censoring
from uqlearn.inputs.fitting._estimators import DISPERSION, STUDENT_DF, Estimator
from uqlearn.inputs.fitting._search import maximise, starts_beyond_the_ends
from uqlearn.inputs.marginals._distribution import Truncated
from uqlearn.inputs.marginals._tabulated import Support

REAL, POSITIVE, FRACTION = Support(), Support(0), Support(0, 1)
# A distribution that is cut off must keep this much probability, or its figures would be round-off.
_LEAST_MASS = 1e-200


@dataclass(frozen=True)
class Family:
    """A scipy family, with the parameters that are fitted and those that the bounds fix."""

    name: str
    scipy: Any
    #: The range of each fitted parameter, by scipy's name; None for a whole number.
    ranges: dict[str, Support | None]
    likelihood: Estimator
    moments: Estimator
    #: Where its values lie before the bounds move them; None where the ends are fitted.
    support: Support | None = REAL
    fixed: dict[str, float] = field(default_factory=dict)
    #: The bounds at which it is cut off, where it would reach past them.
    cut: Support | None = None
    #: The whole turn, for angles.
    period: float | None = None

    @property
    def discrete(self) -> bool:
        return isinstance(self.scipy, stats.rv_discrete)

    def placed(self, bounds: Support) -> "Family":
        """Return a continuous family with its fixed ends moved onto these bounds, where they are finite."""
        if self.discrete:
            return self
        if self.support == FRACTION and all(bounds.bounded):
            return replace(self, fixed={"loc": bounds.low, "scale": bounds.high - bounds.low})
        if self.support == POSITIVE and bounds.bounded[0]:
            return replace(self, fixed={"loc": bounds.low})
        return self

    @property
    def ends(self) -> Support:
        if self.cut is not None:
            whole = replace(self, cut=None).ends
            return Support(max(whole.low, self.cut.low), min(whole.high, self.cut.high))
        if self.support in (POSITIVE, FRACTION):
            low = self.fixed.get("loc", 0)
            return Support(low, low + self.fixed.get("scale", 1) if self.support == FRACTION else np.inf)
        return REAL

    def estimate(
        self, x: FloatArray, method: str, censoring: Censoring | None = None, start: FloatArray | None = None
    ) -> FloatArray:
        """Return the fitted parameters; NaN where this family cannot give these values.

        A search that needs no other begins at `start`.
        """
        estimator = self.likelihood if method == "likelihood" else self.moments
        searches = method == "likelihood" and (self.cut is not None or censoring is not None or self.is_open)
        if x.min() >= self.ends.low and x.max() <= self.ends.high and (self.discrete or np.ptp(x) > 0):
            try:
                with np.errstate(all="ignore"):
                    climb = partial(
                        maximise, partial(self.log_likelihood, x, censoring=censoring), self.ranges, x.std()
                    )
                    if (
                        searches
                        and start is not None
                        and np.isfinite(self.log_likelihood(x, start, censoring))
                    ):
                        return climb([start], rough=True)
                    starts = [
                        np.array(
                            estimator((x - self.fixed.get("loc", 0)) / self.fixed.get("scale", 1)), float
                        )
                    ]
                    if searches and self.is_open and "loc" in self.ranges:
                        starts += starts_beyond_the_ends(self.scipy, x)
                    return climb(starts) if searches else starts[0]
            except (ValueError, RuntimeError, ArithmeticError):
                pass
        return np.full(len(self.ranges), np.nan)

    @property
    def is_open(self) -> bool:
        """Whether it is one of scipy's at large, whose own fit may stop short of the maximum."""
        return self.likelihood is not getattr(FAMILIES.get(self.name), "likelihood", None) and not self.period

    def freeze(self, parameters: Any) -> Any:
        frozen = self.scipy(**self.keywords(parameters))
        return frozen if self.cut is None else Truncated(frozen, self.cut.low, self.cut.high)

    def keywords(self, parameters: Any) -> dict[str, Any]:
        return dict(zip(self.ranges, parameters, strict=True)) | self.fixed

    def call(self, method: str, x: Any, parameters: Any) -> Any:
        """Call a scipy method without freezing the distribution, which would cost more than the call."""

        def whole(method: str, x: Any) -> Any:
            return getattr(self.scipy, method)(x, **self.keywords(parameters))

        with np.errstate(all="ignore"):
            return whole(method, x) if self.cut is None else _cut_off(whole, self.cut, method, x)

    def log_likelihood(self, x: FloatArray, parameters: Any, censoring: Censoring | None = None) -> Any:
        seen = x if censoring is None else x[censoring.seen]
        total = self.call("logpmf" if self.discrete else "logpdf", seen, parameters).sum(axis=-1)
        if censoring is not None:
            with np.errstate(invalid="ignore"):
                total = total + censoring.log_likelihood(partial(self.call, parameters=parameters))
        return np.where(np.isfinite(total), total, -np.inf)


def _cut_off(whole: Callable[[str, Any], Any], cut: Support, method: str, x: Any) -> Any:
    """Call a method of the distribution between two bounds, taking probabilities from the nearer tail."""
    below, above = whole("cdf", cut.low), whole("sf", cut.high)

    def between(low: Any, high: Any) -> Any:
        return np.where(
            below < 0.5, whole("cdf", high) - whole("cdf", low), whole("sf", low) - whole("sf", high)
        )

    mass = between(cut.low, cut.high)
    if method == "logpdf":
        return whole(method, x) - np.log(np.where(mass > _LEAST_MASS, mass, np.nan))
    if method in ("ppf", "isf"):
        lower, upper = (x, 1 - x) if method == "ppf" else (1 - x, x)
        lower, upper = below + lower * mass, above + upper * mass
        return np.clip(np.where(lower < upper, whole("ppf", lower), whole("isf", upper)), cut.low, cut.high)
    x = np.clip(x, cut.low, cut.high)
    share = (between(cut.low, x) if method.endswith("cdf") else between(x, cut.high)) / mass
    return np.log(share) if method.startswith("log") else share


def _continuous(
    name: str,
    scipy: Any,
    ranges: dict[str, Support | None],
    likelihood: Estimator,
    support: Support | None = REAL,
) -> Family:
    return Family(
        name, scipy, ranges, likelihood, partial(_estimators.match_moments, name, list(ranges)), support
    )


_PLACED: dict[str, Support | None] = {"loc": REAL, "scale": POSITIVE}


def _shaped(shape: str) -> dict[str, Support | None]:
    return {shape: POSITIVE, "scale": POSITIVE}


FAMILIES = {
    family.name: family
    for family in [
        _continuous("normal", stats.norm, _PLACED, stats.norm.fit),
        _continuous("lognormal", stats.lognorm, _shaped("s"), _estimators.lognormal, POSITIVE),
        _continuous("gamma", stats.gamma, _shaped("a"), _estimators.gamma, POSITIVE),
        _continuous(
            "weibull",
            stats.weibull_min,
            _shaped("c"),
            partial(_estimators.gumbel_of_log, _estimators.gumbel_min),
            POSITIVE,
        ),
        _continuous(
            "frechet",
            stats.invweibull,
            _shaped("c"),
            partial(_estimators.gumbel_of_log, _estimators.gumbel),
            POSITIVE,
        ),
        Family(
            "exponential",
            stats.expon,
            {"scale": POSITIVE},
            _estimators.sample_mean,
            _estimators.sample_mean,
            POSITIVE,
        ),
        _continuous("gumbel", stats.gumbel_r, _PLACED, _estimators.gumbel),
        _continuous("gumbel_min", stats.gumbel_l, _PLACED, _estimators.gumbel_min),
        _continuous(
            "logistic", stats.logistic, _PLACED, partial(_estimators.standardised, stats.logistic.fit)
        ),
        _continuous("laplace", stats.laplace, _PLACED, stats.laplace.fit),
        Family(
            "student",
            stats.t,
            {"df": STUDENT_DF} | _PLACED,
            partial(_estimators.standardised, _estimators.student),
            _estimators.student_moments,
        ),
        _continuous("uniform", stats.uniform, _PLACED, _estimators.uniform, None),
        _continuous("beta", stats.beta, {"a": POSITIVE, "b": POSITIVE}, _estimators.beta, FRACTION),
        Family(
            "bernoulli",
            stats.bernoulli,
            {"p": FRACTION},
            _estimators.sample_mean,
            _estimators.sample_mean,
            FRACTION,
        ),
        Family(
            "poisson",
            stats.poisson,
            {"mu": POSITIVE},
            _estimators.sample_mean,
            _estimators.sample_mean,
            POSITIVE,
        ),
        Family(
            "binomial",
            stats.binom,
            {"n": None, "p": FRACTION},
            _estimators.binomial,
            _estimators.binomial_moments,
            POSITIVE,
        ),
        Family(
            "negative_binomial",
            stats.nbinom,
            {"n": DISPERSION, "p": FRACTION},
            _estimators.negative_binomial,
            _estimators.negative_binomial_moments,
            POSITIVE,
        ),
    ]
}


def scipy_families(family: Any, bounds: Support) -> list[Family]:
    """Return a scipy family with every parameter free and, if it can be, with its ends on the bounds."""
    shapes = dict.fromkeys(family.shapes.replace(",", " ").split() if family.numargs else [], REAL)
    by_likelihood = partial(_estimators.standardised, partial(_estimators.scipy_fit, family))
    by_moments = partial(_estimators.standardised, partial(_estimators.scipy_moments, family))
    free = Family(family.name, family, {**shapes, **_PLACED}, by_likelihood, by_moments)
    # A family whose end depends on its shape has a and b infinite, or at their widest.
    if family.a != 0 or not bounds.bounded[0]:
        return [free]
    both = family.b == 1 and bounds.bounded[1]
    ranges = shapes if both else {**shapes, "scale": POSITIVE}
    likelihood, moments = (partial(_estimators.from_zero, family, both, method) for method in ("MLE", "MM"))
    pinned = Family(family.name, family, dict(ranges), likelihood, moments, FRACTION if both else POSITIVE)
    return [pinned, free] if ranges else [free]


def von_mises(x: FloatArray) -> Family:
    """Return the family of angles, in degrees if some are beyond a turn in radians."""
    period = 360.0 if np.abs(x).max() > 2 * np.pi + 0.05 else 2 * np.pi
    scale = period / (2 * np.pi)
    # On the line, the distribution spans one turn about its mean direction.
    fit = partial(_estimators.von_mises, scale)
    return Family(
        "vonmises",
        stats.vonmises_line,
        {"kappa": POSITIVE, "loc": REAL},
        fit,
        fit,
        REAL,
        {"scale": scale},
        period=period,
    )


def unwrapped(x: FloatArray, period: float) -> FloatArray:
    """Move angles by whole turns to within half a turn of their mean direction."""
    low = -period / 2 if np.nanmin(x) < 0 else 0.0
    centre = stats.circmean(x, low + period, low, nan_policy="omit")
    return np.asarray(x - period * np.round((x - centre) / period))
