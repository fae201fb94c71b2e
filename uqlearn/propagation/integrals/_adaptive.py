"""Adaptive importance sampling of a mean, or of a density and its constant."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError

from uqlearn._support.causes import Concern
from uqlearn._support.checks import as_generator, check_count
from uqlearn._support.numerics import log_sum_exp
from uqlearn._support.parameters import parameters
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray, RandomStateLike
from uqlearn.core import (
    Approximation,
    Estimate,
    Evaluator,
    Problem,
    around,
    as_shown,
    critical_value,
    warn_unreliable,
)
from uqlearn.models import Runs
from uqlearn.propagation._base import (
    MIN_BUDGET,
    OutputEstimator,
    outputs_at,
    require_budget,
    untrained,
)
from uqlearn.propagation.integrals._density import DensityEvaluator, UnnormalizedDensity
from uqlearn.propagation.integrals._families import choose_family
from uqlearn.propagation.integrals._integrands import Density, Integrand, Outputs
from uqlearn.sampling import (
    FIRST_ROUND,
    SETTLED_LEVELS,
    ClimbingKernels,
    GradientProjection,
    Level,
    Mean,
    Proposal,
    Reservoir,
    Schedule,
    TermSums,
    WeightedBatch,
    WeightedSample,
    WhitenedMixture,
    adapt,
    first_proposal,
    until_settled,
    weighted_batches,
)

# A density's tails are found a little further at each level, so it learns for longer than a mean.
_DENSITY_LEVELS, _DENSITY_LEVELS_TO_TARGET = 8, 4
# A density keeps this many times more effective points at each level, so as not to lose a small mode.
_DENSITY_CAUTION = 1.3
# The groups into which AMIS deals its recycled points, and the fewest groups that give a running interval.
_RECYCLED_GROUPS, _FIRST_RECORD = 32, 8
# Beyond this logarithm a constant is not a floating-point number.
_LARGEST_LOG = 700
# Learning drifts to such normal scores, with this share of the weight, when the integral does not converge.
_REMOTE_SCORE, _REMOTE_SHARE = 20, 0.01
# The share of the budget that finite differences may take, for "gapis" and the gradient projection.
_SLOPE_SHARE = 0.15
# The most kernels of "gapis", and their steps; the fewest and the most gradients of a level.
_CLIMBERS, _CLIMBS, _LEAST_SLOPES, _MOST_SLOPES = 16, 5, 3, 200
_STEP = 1e-6
_REMEDY = "Raise the budget, keep the default method and family, or start from inputs nearer the target."


@parameters(kw_only=True)
class AdaptiveImportanceSampling(OutputEstimator):
    """Estimate a mean that rare runs decide, or the constant of a density, by learning where to sample.

    Fitted on a `Problem`, it estimates the outputs' mean; where ordinary runs carry that mean, `Moments`
    is better. Fitted on an `UnnormalizedDensity`, it estimates the integral, with its logarithm in
    ``diagnostics["log_value"]``, and gives a weighted sample. No method can promise to find a narrow mode
    that none of its points came near.

    Parameters
    ----------
    budget : int, optional
        The most model calls to spend: 8000 by default, 200,000 on a swapped problem.
    batch_size : int, optional
        The most points sent to the model at once.
    method : {"cross-entropy", "amis", "pmc", "m-pmc", "dm-pmc", "n-pmc", "apis", "gapis"}
        "cross-entropy" fits `family` at each level. "amis" weighs all points against the mixture of all the
        proposals, and keeps them in the estimate, which is then slightly biased. The others are population
        Monte Carlo: plain, with a fitted mixture, with deterministic-mixture weights, and with clipped
        weights (nonlinear). In "apis" each kernel follows its own points, and in "gapis" the target's
        gradient.
    family, projection : str or object
        As for `CrossEntropy`; the "gradient" projection is not for a density. By default a defensive normal
        mixture, in a learned subspace for a model of many inputs.
    target_relative_error : float, optional
        Stop once the coefficient of variation is below this.
    confidence : float
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    samples_, weights_ : ndarray
        After `estimate`: up to 10,000 points in physical units, and weights that sum to 1. They follow the
        density, or the distribution of the inputs times the absolute output.
    proposal_ : Proposal
        The final sampling distribution, in standard normal space.
    history_ : list of dict
        The running value and its interval, by `n_calls`. Levels of learning have a NaN interval, their
        `effective_sample_size`, and the `power` of the integrand that they aim at.

    Examples
    --------
    >>> density = UnnormalizedDensity(lambda X: -((X[:, 0] - 3) ** 2) / 2, 1)
    >>> sampler = AdaptiveImportanceSampling(random_state=0).fit(density)
    >>> round(sampler.estimate().value, 1), round(sampler.expectation(lambda X: X[:, 0]).value, 1)
    (2.5, 3.0)

    References
    ----------
    M. El Masri, PhD thesis (2022), sections 1.3 and 1.4, reviews these methods.
    """

    method: str = "cross-entropy"
    family: Any = "auto"
    projection: Any = "auto"

    def sample(self, n: int, random_state: RandomStateLike = None) -> FloatArray:
        """Draw an (n, d) array from `samples_`, with replacement; by default the estimator seeds it."""
        self._finished()
        rng = self._resampler if random_state is None else as_generator(random_state)
        return np.asarray(rng.choice(self.samples_, check_count("n", n), p=self.weights_))

    def expectation(self, func: Callable[..., Any]) -> Estimate:
        """Return the self-normalised mean over `samples_` of a cheap function, called like a model."""
        result = self._finished()
        values = outputs_at(Evaluator(Problem(func, self.problem_.inputs), len(self.samples_)), self.samples_)
        value = self.weights_ @ values
        std_error = np.sqrt(self.weights_**2 @ (values - value) ** 2)
        warn_unreliable(result.warnings)
        return Estimate(
            value=as_shown(value),
            std_error=as_shown(std_error),
            interval=around(value, critical_value(self.confidence) * std_error),
            confidence=self.confidence,
            n_calls=result.n_calls,
            method=f"{result.method}, self-normalised",
            warnings=result.warnings,
        )

    def _finished(self) -> Estimate:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError("This AdaptiveImportanceSampling is not fitted: call fit(problem) first.")
        result: Estimate = self.estimate() if self._result is None else self._result
        if not len(self.samples_):
            raise ValueError("There is no sample: the integrand was zero at every point. " + _REMEDY)
        return result

    def _without_crashes(self, runs: Runs) -> FloatArray:
        """A run that is left out adds what a typical one does."""
        return np.where(
            runs.crashed[:, np.newaxis], np.median(self._finished_outputs(), axis=0), runs.outputs
        )

    def _make_evaluator(self, problem: Any) -> Evaluator:
        if not isinstance(problem, Problem | UnnormalizedDensity):
            raise TypeError(
                "AdaptiveImportanceSampling.fit takes a Problem or an UnnormalizedDensity, "
                f"got {type(problem).__name__}."
            )
        if isinstance(problem, Problem):
            return super()._make_evaluator(problem)
        return self._connect(problem._problem, self._budget(self._default_budget), DensityEvaluator)

    def _check_params(self) -> None:
        self._for_density = isinstance(self.problem_, UnnormalizedDensity)
        options = self.method, self.family, self.projection
        evaluator, climbing = self._evaluator, None
        require_budget(evaluator, MIN_BUDGET, "learning a proposal", "Raise it, or use Moments.")
        self._slope_calls = int(_SLOPE_SHARE * evaluator.budget)
        if self.method == "gapis":
            cost = _CLIMBS * (2 * evaluator.dim + 1)
            require_budget(evaluator, 2 * cost / _SLOPE_SHARE, "method='gapis'", "Raise it, or use 'apis'.")
            climbing = ClimbingKernels(min(self._slope_calls // cost, _CLIMBERS), self._log_size, _CLIMBS)
        self._family, self._projection = choose_family(
            *options, evaluator.dim, self._rng, for_density=self._for_density, climbing=climbing
        )
        if isinstance(self._projection, GradientProjection):
            needed = _LEAST_SLOPES * evaluator.gradient_cost / _SLOPE_SHARE
            require_budget(
                evaluator, needed, "projection='gradient'", "Raise it, or give Model(gradient=...)."
            )

    def _log_size(self, U: FloatArray) -> FloatArray:
        return self._integrand.log_size(self._evaluate(U) - self._integrand.origin)

    def _observe_slopes(self, projection: GradientProjection, level: Level) -> None:
        """Take the gradient of the integrand's logarithm at points drawn from a level's target."""
        evaluator, integrand, sample = self._evaluator, self._integrand, level.target.sample
        cost = evaluator.gradient_cost
        count = (
            min(max(self._slope_calls // 2 // cost, _LEAST_SLOPES), self._slope_calls // cost)
            if cost
            else _MOST_SLOPES
        )
        if not count:
            return
        rows, counts = np.unique(
            self._rng.choice(len(sample.U), min(count, _MOST_SLOPES), p=sample.weights), return_counts=True
        )
        self._slope_calls -= cost * len(rows)
        values = level.drawn.values[rows]
        gradients = evaluator.output_gradients(sample.U[rows], values * self._unit) / np.reshape(
            self._unit, (-1, 1)
        )
        values = values - integrand.origin
        with np.errstate(invalid="ignore"):
            moved = [integrand.log_size(values + _STEP * each) for each in np.moveaxis(gradients, 2, 0)]
            slopes = (np.array(moved) - integrand.log_size(values)).T / _STEP
        projection.observe_slopes(
            np.where(np.isfinite(slopes), slopes, 0) * np.sqrt(counts / counts.sum())[:, np.newaxis]
        )

    def _evaluate(self, U: FloatArray) -> FloatArray:
        evaluator = self._evaluator
        return (
            evaluator.log_ratio(U)
            if isinstance(evaluator, DensityEvaluator)
            else self._outputs_at_standard(U)
        )

    def _learn(self) -> None:
        dim, family = self._evaluator.dim, self._family
        schedule = Schedule.of(self._evaluator.budget, dim)
        kept = schedule.effective_size
        self._integrand: Integrand = Density(_DENSITY_CAUTION * kept) if self._for_density else Outputs(kept)
        fit_final = getattr(family, "fit_final", None)
        recycle = self.method == "amis" or fit_final is not None
        # Recycled points give their own error, which needs them independent.
        quasi = self.method != "amis"
        unsettled = SETTLED_LEVELS
        if self._for_density:
            unsettled = _DENSITY_LEVELS if self.target_relative_error is None else _DENSITY_LEVELS_TO_TARGET
        parts = self._evaluate, self._integrand, family, first_proposal(dim), schedule.sizes, self._rng
        for level in until_settled(adapt(*parts, recycle=recycle, quasi=quasi), unsettled):
            self._record_level(level)
            if isinstance(self._projection, GradientProjection):
                self._observe_slopes(self._projection, level)
        with single_threaded():
            self.proposal_ = (fit_final or family.fit)(level.target.sample, self._rng)
        self._sum, self._kept = TermSums(), Reservoir(dim, self._rng)
        # The logarithms of the weighted sums of the integrand's size and of its square.
        self._log_sums = np.full(2, -np.inf)
        self._resampler = as_generator(self._rng)
        if self.method == "amis":
            self._recycle(level.drawn)

    def _record_level(self, level: Level) -> None:
        mean = self._integrand.terms(level.drawn.values, level.drawn.log_weights).mean(axis=0)
        value, _, interval = self._figures(Mean(mean, mean * math.nan, 1))
        self._record(
            value, interval, effective_sample_size=level.target.sample.effective_size, **level.target.record
        )

    def _recycle(self, pool: WeightedSample) -> None:
        """Count the points of learning, dealt at random into groups."""
        order = self._rng.permutation(len(pool.U))
        sizes = np.array([len(group) for group in np.array_split(order, _RECYCLED_GROUPS)])
        self._count(WeightedBatch(pool.U[order], pool.log_weights[order], sizes), pool.values[order])

    def _count(self, batch: WeightedBatch, values: FloatArray) -> None:
        self._sum.add(batch, self._integrand.terms(values, batch.log_ratios))
        log_terms = batch.log_ratios + np.outer([1, 2], self._integrand.log_size(values))
        self._kept.add(batch.U, log_terms[0])
        self._log_sums = np.logaddexp(self._log_sums, log_sum_exp(log_terms.T))

    def _estimate(self) -> Estimate:
        evaluator = self._evaluator
        while evaluator.remaining:
            size = self._round_size(max(self._sum.n_points, FIRST_ROUND))
            for batch in weighted_batches(self.proposal_, size, evaluator.dim, self._rng):
                self._run_batch(batch)
            value, std_error, _ = self._figures(self._sum.average()[0])
            if self._precise_enough(value, std_error) and not self._sum.judge(_REMEDY)[1]:
                break
        self.samples_, self.weights_ = self.problem_.inputs.from_standard(self._kept.U), self._kept.weights
        return self._summarise()

    def _run_batch(self, batch: WeightedBatch) -> None:
        earlier = self._sum.n_groups
        self._count(batch, self._evaluate(batch.U))
        for n_groups in range(max(earlier + 1, _FIRST_RECORD), self._sum.n_groups + 1):
            average, n_points = self._sum.average(n_groups)
            value, _, interval = self._figures(average)
            n_calls = self._evaluator.n_calls - self._sum.n_points + n_points
            self._record(value, interval, n_calls=n_calls)

    def _log_figures(self, average: Mean) -> tuple[float, float]:
        """Return the logarithm of a density's constant, and the half-width of its interval."""
        mean, reach = (
            float(average.value[0]),
            critical_value(self.confidence, average.dof) * average.std_error[0],
        )
        return (self._integrand.log_unit + math.log(mean), float(reach / mean)) if mean else (-math.inf, 0.0)

    def _figures(self, average: Mean) -> tuple[Any, Any, tuple[Any, Any]]:
        """Return the value, its standard error and its interval, from the average of the terms."""
        critical = critical_value(self.confidence, average.dof)
        if not self._for_density:
            value = self._integrand.origin + average.value
            return as_shown(value), as_shown(average.std_error), around(value, critical * average.std_error)
        log_value, reach = self._log_figures(average)
        with np.errstate(over="ignore"):
            value, low, high = np.exp(log_value + np.array([0, -reach, reach])).tolist()
        return value, value * reach / critical, (low, high)

    def _summarise(self) -> Estimate:
        average, _ = self._sum.average()
        value, std_error, interval = self._figures(average)
        diagnostics, warnings = self._sum.judge(_REMEDY)
        if self._for_density:
            log_value, reach = self._log_figures(average)
            diagnostics.update(log_value=log_value, log_interval=(log_value - reach, log_value + reach))
            if _LARGEST_LOG < abs(log_value) < math.inf:
                warnings.append(
                    Concern(
                        "overflow",
                        f"The constant is exp({log_value:.6g}), beyond floating point: read "
                        "diagnostics['log_value'], or subtract that from log_density.",
                    )
                )
        elif self.weights_ @ (np.abs(self._kept.U).max(axis=1) > _REMOTE_SCORE) > _REMOTE_SHARE:
            warnings.append(
                Concern(
                    "heavy_tail",
                    f"The mean comes from inputs over {_REMOTE_SCORE} standard deviations out, so it is "
                    "probably infinite.",
                    "Truncate the inputs, or ask for a Quantile.",
                )
            )
        return self._report(
            value=value, std_error=std_error, interval=interval, warnings=warnings, diagnostics=diagnostics
        )

    def _add_surrogate_error(self, result: Estimate, approximation: Approximation) -> Estimate:
        """An error measured on ordinary runs says nothing of a mean that far rarer ones decide."""
        first, second = self._log_sums
        share = math.exp(2 * first - second) / self._sum.n_points if first > -np.inf else 1.0
        widened = super()._add_surrogate_error(result, approximation)
        return replace(widened, warnings=(*widened.warnings, *untrained(approximation, share)))


def learn_density(
    log_size: Callable[[FloatArray], FloatArray], dim: int, budget: int, rng: np.random.Generator
) -> Proposal:
    """Return a proposal for exp(log_size(U)) times the standard normal density, from part of the budget."""
    schedule, family = Schedule.of(budget, dim), WhitenedMixture(dim)
    target = Density(_DENSITY_CAUTION * schedule.effective_size)
    parts = lambda U: log_size(U)[:, np.newaxis], target, family, first_proposal(dim), schedule.sizes, rng
    *_, last = until_settled(adapt(*parts, recycle=True, quasi=True), _DENSITY_LEVELS_TO_TARGET)
    with single_threaded():
        return family.fit_final(last.target.sample, rng)
