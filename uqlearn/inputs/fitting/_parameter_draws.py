"""How uncertain a fitted distribution is: by the bootstrap, or by its Bayesian posterior."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from uqlearn._support.checks import check_fraction
from uqlearn._support.numerics import effective_sample_size
from uqlearn._support.typing import FloatArray
from uqlearn.exceptions import ReliabilityWarning
from uqlearn.inputs.fitting._families import Family
from uqlearn.inputs.fitting._goodness import Candidate
from uqlearn.inputs.marginals._tabulated import Support, Tabulated

# Rounds, and points in each, that move the posterior's proposal into place.
_MAX_ROUNDS, _ROUND_SIZE = 30, 400
# Simulated samples whose estimates give the first proposal.
_PILOT_FITS = 30
# The share of a round's points that its weights must be worth; they are tempered until they are.
_EFFECTIVE_SHARE = 0.25
# Entries of the draws-by-values matrix that are held at once.
_CHUNK = 2**20
# Draws that are mixed into a predictive distribution; its cost grows in step.
_MAX_MIXED = 1000


class ParameterDraws:
    """Plausible values of a fitted distribution's parameters.

    Attributes
    ----------
    samples : dict of ndarray
        The draws of each parameter, by scipy's name for it.
    """

    def __init__(self, family: Family, draws: FloatArray) -> None:
        self._family, self._draws = family, draws
        self.samples = dict(zip(family.ranges, draws.T, strict=True))

    def __repr__(self) -> str:
        spans = ", ".join(f"{name} {low:.4g} to {high:.4g}" for name, (low, high) in self.intervals().items())
        return f"<{len(self._draws)} draws of the {self._family.name} distribution; 95% intervals: {spans}>"

    def intervals(self, confidence: float = 0.95) -> dict[str, tuple[float, float]]:
        """Return the central interval of each parameter."""
        return {name: _central(draws, confidence) for name, draws in self.samples.items()}

    def interval_of(self, statistic: Callable[[Any], Any], confidence: float = 0.95) -> tuple[float, float]:
        """Return the central interval of a statistic, such as ``lambda fitted: fitted.ppf(0.05)``.

        It is called once, on a scipy distribution whose parameters are the arrays of draws; or, if the
        distribution is cut off at bounds, on each draw in turn.
        """
        if self._family.cut is not None:
            return _central(np.array([statistic(each) for each in self.distributions()]), confidence)
        return _central(statistic(self._family.scipy(**self._family.keywords(self._draws.T))), confidence)

    def distributions(self) -> list[Any]:
        """Return the distribution of each draw."""
        whole = [span is None for span in self._family.ranges.values()]
        rows = (
            [int(value) if is_whole else float(value) for value, is_whole in zip(draw, whole, strict=True)]
            for draw in self._draws
        )
        return [self._family.freeze(row) for row in rows]

    def predictive(self) -> Any:
        """Return the distribution of the next value, averaged over the draws, whose spread it carries."""
        family, draws = self._family, self._draws[:_MAX_MIXED].T[:, :, np.newaxis]
        tails = special.ndtr(np.linspace(-8, 0, 400))
        if family.discrete:
            values = np.arange(family.ends.low, family.call("isf", 1e-15, draws).max() + 1)
            total: Any = sum(family.call("pmf", values, draw) for draw in draws[:, :, 0].T)
            return stats.rv_discrete(values=(values, total / total.sum()))
        lower, upper = (family.call(quantile, tails, draws) for quantile in ("ppf", "isf"))
        grids = [lower.min(axis=0), np.median(lower, axis=0), np.median(upper, axis=0), upper.max(axis=0)]
        edges = np.unique(np.concatenate(grids))
        edges = edges[(edges > family.ends.low) & (edges < family.ends.high)]
        edges = np.concatenate([[family.ends.low], edges, [family.ends.high]])
        below, above = (family.call(side, edges, draws).mean(axis=0) for side in ("cdf", "sf"))
        return Tabulated.of_tails(f"predictive {family.name} distribution", edges, below, above, family.ends)


def _central(draws: FloatArray, confidence: float) -> tuple[float, float]:
    tail = (1 - check_fraction("confidence", confidence)) / 2
    low, high = np.quantile(draws, [tail, 1 - tail])
    return float(low), float(high)


def _refits(fit: Candidate, n: int, rng: np.random.Generator) -> FloatArray:
    """Return the estimates from n simulated samples, left unrounded so that no two are alike."""
    unrounded = replace(fit, step=0.0)
    return np.array([unrounded.simulated(rng).parameters for _ in range(n)])


def bootstrap(fit: Candidate, n_draws: int, rng: np.random.Generator) -> ParameterDraws:
    """Refit resamples of the data."""
    fit = fit.in_order()
    if fit.family.support is None:
        # No resample reaches past the extremes seen, so the error of fitted ends is simulated instead.
        draws = 2 * fit.parameters - _refits(fit, n_draws, rng)
    else:
        draws = np.array(
            [fit.resampled(rng.choice(len(fit.x), len(fit.x))).parameters for _ in range(n_draws)]
        )
    return ParameterDraws(fit.family, draws[np.isfinite(draws).all(axis=1)])


class _Posterior:
    """The posterior density, with each parameter mapped onto the whole line."""

    def __init__(self, fit: Candidate, prior: Mapping[str, Any]) -> None:
        self.fit, self.prior, self.names = fit, prior, list(fit.family.ranges)
        self.free = {k: span for k, span in enumerate(fit.family.ranges.values()) if span}
        allowed = [self.names[k] for k in self.free]
        if not isinstance(prior, Mapping) or not all(
            name in allowed and hasattr(distribution, "logpdf") for name, distribution in prior.items()
        ):
            raise ValueError(
                f"prior must be a dict of scipy distributions for some of {allowed}, got {prior!r}."
            )

    def to_line(self, parameters: FloatArray) -> FloatArray:
        return np.column_stack(
            [np.clip(span.to_line(parameters[:, k]), *_limits(span)) for k, span in self.free.items()]
        )

    def from_line(self, points: FloatArray) -> FloatArray:
        parameters = np.tile(self.fit.parameters, (len(points), 1))
        for (k, span), coordinate in zip(self.free.items(), points.T, strict=True):
            parameters[:, k] = span.from_line(coordinate)
        return parameters

    def logpdf(self, points: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            parameters = self.from_line(points)
            chunks = np.array_split(parameters, 1 + len(points) * len(self.fit.x) // _CHUNK)
            likelihood = self.fit.family.log_likelihood
            total = np.concatenate(
                [likelihood(self.fit.inside, part.T[:, :, np.newaxis], self.fit.censoring) for part in chunks]
            )
            for k, span in self.free.items():
                total += self._log_prior(self.names[k], span, parameters[:, k]) - span.log_slope(
                    parameters[:, k]
                )
        return np.where(np.isfinite(total), total, -np.inf)

    def _log_prior(self, name: str, span: Support, values: FloatArray) -> Any:
        if name in self.prior:
            return self.prior[name].logpdf(values)
        # Flat for a location or a probability, and flat in the log of anything else.
        return -np.log(values) if span.low >= 0 and span.high > 1 else 0


def _limits(span: Support) -> tuple[float, float]:
    """Keep an estimate that sits on the end of a two-sided range at a finite distance."""
    return (-12, 12) if all(span.bounded) else (-np.inf, np.inf)


def _temper(log_weights: FloatArray) -> float:
    """Return the largest power of the weights that leaves enough of them in play."""
    target = _EFFECTIVE_SHARE * len(log_weights)
    if effective_sample_size(log_weights) >= target:
        return 1.0
    return float(
        np.exp(
            optimize.brentq(lambda power: effective_sample_size(np.exp(power) * log_weights) - target, -60, 0)
        )
    )


def posterior(
    fit: Candidate, prior: Mapping[str, Any], n_draws: int, rng: np.random.Generator
) -> ParameterDraws:
    """Sample by importance, from a Student proposal that starts at the spread of the estimator."""
    target = _Posterior(fit := fit.in_order(), prior)
    for k, name in enumerate(target.names):
        if name in prior and not np.isfinite(prior[name].logpdf(fit.parameters[k])):
            raise ValueError(f"The prior of {name!r} excludes the estimate {fit.parameters[k]:g}. Widen it.")
    points = target.to_line(_refits(fit, _PILOT_FITS, rng))
    points = points[np.isfinite(points).all(axis=1)]
    weights = np.ones(len(points))

    def propose(n: int) -> tuple[FloatArray, FloatArray]:
        factor = np.linalg.cholesky(np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0)))
        student = stats.multivariate_t(np.zeros(len(factor)), df=4)
        steps = student.rvs(n, random_state=rng).reshape(n, -1)
        drawn = np.average(points, axis=0, weights=weights) + steps @ factor.T
        log_weights = target.logpdf(drawn) - student.logpdf(steps)
        possible = np.isfinite(log_weights)
        return drawn[possible], log_weights[possible]

    for _ in range(_MAX_ROUNDS):
        points, log_weights = propose(_ROUND_SIZE)
        power = _temper(log_weights)
        weights = special.softmax(power * log_weights)
        if power == 1:
            break
    points, log_weights = propose(max(2 * n_draws, _ROUND_SIZE))
    if effective_sample_size(log_weights) < 0.1 * n_draws:
        warnings.warn(
            f"The posterior's {n_draws} draws are worth only {effective_sample_size(log_weights):.0f}. Give "
            "an informative prior that agrees with the data, or choose a simpler family.",
            ReliabilityWarning,
            stacklevel=3,
        )
    return ParameterDraws(
        fit.family, target.from_line(rng.choice(points, n_draws, p=special.softmax(log_weights)))
    )
