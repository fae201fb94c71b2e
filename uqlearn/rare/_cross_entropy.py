"""Adaptive importance sampling by the cross-entropy method."""

from typing import Any

import numpy as np

from uqlearn._checks import check_choice, check_count, check_fraction, check_positive
from uqlearn._threads import single_threaded
from uqlearn._typing import FloatArray, RandomStateLike
from uqlearn.core._intervals import binomial_interval
from uqlearn.models._runs import Runs
from uqlearn.rare._schedules import (
    LEAST_LEVEL,
    PooledSchedule,
    PublishedSchedule,
    Schedule,
    failure_probability,
)
from uqlearn.rare._weighted_sampler import WeightedSampler
from uqlearn.sampling._auto import DefendedMixture
from uqlearn.sampling._levels import QuantileLevels, SmoothLevels
from uqlearn.sampling._loop import Level, Target, adapt
from uqlearn.sampling._projections import GradientProjection, driving_directions
from uqlearn.sampling._reach import has_several_modes, unreached_share
from uqlearn.sampling._recipes import Recipe, choose_recipe, refuse_with_default
from uqlearn.sampling._weights import WeightedSample

_LEAST_BUDGET = 5 * LEAST_LEVEL
# With fewer calls than this for each input, a direction that matters can pass for noise.
_CALLS_PER_INPUT = 4
# A minor mode has few of the points, so its direction can pass for noise with fewer than this.
_CALLS_PER_INPUT_FOR_MODES = 50
# With a target error the budget is only a cap, so a published variant's levels do not grow with it past this.
_THRIFTY_LEVEL = 2000
# Where one point would carry this share of the estimate, points are too rare to be counted on.
_UNREACHED_WEIGHT = 0.03
# A level takes gradients at this many points at most, and at least this many by finite differences.
_MOST_GRADIENTS = 1000
_LEAST_GRADIENTS = 3


class CrossEntropy(WeightedSampler):
    """Estimate a small failure probability by learning where to sample.

    The default needs no gradient and no tuning, from one input to about a thousand. It learns the few
    directions that drive failure from the model's values, fits a defended normal mixture along them, and
    estimates on fresh quasi-random points, so it is unbiased. Naming a `family` or a `projection` runs a
    published variant instead. If the model affords only hundreds of calls, use `SurrogatePipeline`.

    Parameters
    ----------
    budget : int, optional
        The most model calls to spend, 50 or more: 8000 by default, 200,000 on a swapped problem.
    levels : {"smooth", "quantile"}
        Approach the failure region through a smoothed indicator (improved CE) or through quantiles (CE).
    family : {"auto", "gaussian", "diagonal", "mixture", "vmfn", "kernel"} or Family
        With a named projection or a projection object, "auto" means "gaussian" ("diagonal" for screening).
    projection : {"auto", "mean", "eigen", "gradient", "screening", "random"}, None or Projection
        The directions in which the family is fitted; None is all of them. "auto" learns them by regression
        beyond 8 inputs, except for the "diagonal" and "vmfn" families and a family object. "gradient" uses
        ``Model(gradient=...)``, or else counted finite differences.
    level_size : int, optional
        Points a level. By default 500 to 1000 at 8000 calls; for a published variant, a fifth of the budget,
        up to 10,000 (2000 with a target error).
    max_levels : int, optional
        40 by default, 10 for a published variant.
    batch_size : int, optional
        The most points sent to the model at once. By default a whole level, and then up to 16 MB of them.
    target_relative_error : float, optional
        Stop once the coefficient of variation is below this.
    confidence : float
    random_state : int, Generator, RandomState or None

    Other Parameters
    ----------------
    elite_fraction : float, optional
        The share of a quantile level that the next proposal is fitted to, 0.1 by default. This option and
        those below belong to the published variants.
    target_cov : float, optional
        The coefficient of variation of a smooth level's weights: 3 for a diagonal family or a projection that
        keeps the whole mean, otherwise 1.5.
    weight_transform : {"clip", "temper"}, optional
        Flatten the weights that the family is fitted to. The estimate keeps the true ones.
    shrinkage : {"ledoit-wolf", "tyler"}, optional
        Shrink the Gaussian family's covariance.
    defensive : float, optional
        The share of each proposal given to a unit normal law at the weighted mean.

    Attributes
    ----------
    proposal_ : Proposal
        What the estimate draws from, in standard normal space.
    directions_ : ndarray of shape (k, n_inputs)
        Orthonormal rows in standard normal space, along which failures differ most from ordinary inputs,
        strongest first. A large entry marks an input that drives failure.
    history_ : list of dict
        For each level, `n_calls` so far, the `value` that its points give, the `effective_sample_size` of its
        target, that target's median margin or cut as `threshold` (0 once reached), and whether it `stalled`.
    convergence_ : list of dict
        The running estimate: `n_calls`, `value` and `interval`.
    log_weights_ : ndarray
        The log weights of the estimate's first 10,000 failing points.
    failure_samples_, failure_weights_ : ndarray
        Up to 10,000 failing points in physical units, and their weights.

    Examples
    --------
    >>> import uqlearn as uq
    >>> problem = uq.Problem(lambda X: X[:, 7], uq.Inputs.standard_normal(50), above=4)
    >>> sampler = CrossEntropy(random_state=0).fit(problem)
    >>> f"{sampler.estimate().value:.1e}", int(sampler.directions_[0].argmax())
    ('3.2e-05', 7)

    References
    ----------
    M. El Masri, PhD thesis on adaptive importance sampling in high dimension (2022), for the variants.
    """

    _remedy = "Raise the budget, or compare with SubsetSimulation."

    def __init__(
        self,
        *,
        budget: int | None = None,
        levels: str = "smooth",
        family: Any = "auto",
        projection: Any = "auto",
        level_size: int | None = None,
        max_levels: int | None = None,
        elite_fraction: float | None = None,
        target_cov: float | None = None,
        weight_transform: str | None = None,
        shrinkage: str | None = None,
        defensive: float | None = None,
        batch_size: int | None = None,
        target_relative_error: float | None = None,
        confidence: float = 0.95,
        random_state: RandomStateLike = None,
    ) -> None:
        self.budget = budget
        self.levels = levels
        self.family = family
        self.projection = projection
        self.level_size = level_size
        self.max_levels = max_levels
        self.elite_fraction = elite_fraction
        self.target_cov = target_cov
        self.weight_transform = weight_transform
        self.shrinkage = shrinkage
        self.defensive = defensive
        self.batch_size = batch_size
        self.target_relative_error = target_relative_error
        self.confidence = confidence
        self.random_state = random_state

    def _check_params(self) -> None:
        budget = check_count("budget", self._evaluator.budget, minimum=_LEAST_BUDGET)
        check_choice("levels", self.levels, ("smooth", "quantile"))
        if self.max_levels is not None:
            check_count("max_levels", self.max_levels)
        if (
            self.level_size is not None
            and 2 * check_count("level_size", self.level_size, minimum=LEAST_LEVEL) > budget
        ):
            raise ValueError(
                f"level_size={self.level_size} leaves no room for two levels in budget={budget}."
            )
        for option, levels in (("elite_fraction", "quantile"), ("target_cov", "smooth")):
            if getattr(self, option) is not None and self.levels != levels:
                raise ValueError(f"{option} needs levels={levels!r}, got levels={self.levels!r}.")
        if self.projection == "gradient" and self.levels != "smooth":
            raise ValueError(
                "projection='gradient' differentiates the smoothed indicator: use levels='smooth'."
            )

    def _learn(self) -> None:
        options = {name: getattr(self, name) for name in ("shrinkage", "weight_transform", "defensive")}
        recipe = choose_recipe(self.family, self.projection, self._evaluator.dim, self._rng, **options)
        schedule = self._schedule(recipe)
        pooled, self._learning_budget = schedule.pooled, self._evaluator.budget
        runs: list[Runs] = []

        def evaluate(U: FloatArray) -> FloatArray:
            runs[:] = [self._run(U)]
            return self._evaluator.margin_of(runs[0])

        sizes, rule = schedule.sizes(), schedule.rule
        for level in adapt(
            evaluate, rule, recipe.family, schedule.first, sizes, self._rng, recycle=pooled, quasi=pooled
        ):
            self._record(level)
            if schedule.ends_at(level):
                break
            if isinstance(recipe.projection, GradientProjection):
                self._observe_gradients(recipe.projection, level, runs[0])
        with single_threaded():
            self.proposal_, self._control = schedule.conclude(level, self._rng)
            self._set_directions(level.aim.sample)
        self._first, self._reached, self._quasi = schedule.first, bool(schedule.n_reached), pooled
        if not pooled:
            self._count(level.drawn, np.array([schedule.size]), np.zeros(1))

    def _schedule(self, recipe: Recipe) -> Schedule:
        size, max_levels = (value and int(value) for value in (self.level_size, self.max_levels))
        if isinstance(recipe.family, DefendedMixture):
            refuse_with_default(elite_fraction=self.elite_fraction, target_cov=self.target_cov)
            return PooledSchedule(self._evaluator, recipe.family, self.levels == "smooth", size, max_levels)
        if size is None and self.target_relative_error is not None:
            size = min(self._evaluator.budget // 5, _THRIFTY_LEVEL)
        schedule = PublishedSchedule(self._evaluator, self._published_rule(recipe), size, max_levels)
        needed = 2 * schedule.size + _LEAST_GRADIENTS * self._evaluator.gradient_cost
        if self.projection == "gradient" and needed > self._evaluator.budget:
            raise ValueError(
                f"projection='gradient' needs a budget of at least {needed} for finite differences here, got "
                f"{self._evaluator.budget}. Give Model(gradient=...), or use projection='auto'."
            )
        return schedule

    def _published_rule(self, recipe: Recipe) -> Target:
        if self.levels == "quantile":
            given = self.elite_fraction
            return QuantileLevels(0.1 if given is None else check_fraction("elite_fraction", given))
        if self.target_cov is not None:
            return SmoothLevels(check_positive("target_cov", self.target_cov))
        keeps_mean = recipe.projection is not None and getattr(recipe.projection, "keeps_mean", True)
        return SmoothLevels(3.0 if keeps_mean or recipe.name == "diagonal" else 1.5)

    def _record(self, level: Level) -> None:
        if not self.history_:
            self._failed_at_first = bool(np.any(level.drawn.values >= 0))
        self.history_.append(
            {
                "n_calls": self._evaluator.n_calls,
                "value": failure_probability(level),
                "effective_sample_size": level.aim.sample.effective_size,
                **level.aim.record,
            }
        )

    def _observe_gradients(self, projection: GradientProjection, level: Level, runs: Runs) -> None:
        """Differentiate at resampled points; finite differences get about as many calls as a level."""
        evaluator, sample = self._evaluator, level.aim.sample
        size, cost = len(sample.U), evaluator.gradient_cost
        affordable = (
            min(max(size // cost, _LEAST_GRADIENTS), (evaluator.remaining - size) // cost) if cost else size
        )
        if evaluator.remaining < size or affordable < 1:
            return
        counts = self._rng.multinomial(min(affordable, _MOST_GRADIENTS), sample.weights)
        rows = np.flatnonzero(counts * ~runs.crashed)
        if len(rows):
            chosen = WeightedSample(sample.U[rows], np.log(counts[rows]), sample.values[rows])
            gradients = evaluator.margin_gradient(chosen.U, Runs(runs.X[rows], runs.outputs[rows]))
            projection.observe(gradients, chosen, level.aim.record["sigma"])

    def _set_directions(self, sample: WeightedSample) -> None:
        directions, inputs = driving_directions(sample, self.proposal_), self.problem_.inputs
        self.directions_ = np.zeros((len(directions), inputs.dim))
        self.directions_[:, inputs.random_columns] = directions

    def _upper_bound(self) -> float:
        """Bound the probability by the first level too: it stays close to the inputs' own law."""
        n_first = self.history_[0]["n_calls"]
        if self._failed_at_first:
            count = min(int(np.ceil(self.history_[0]["value"] * n_first)), n_first)
            return binomial_interval(count, n_first, self.confidence)[1]
        return min(super()._upper_bound(), self._unseen_mass(self._first, n_first))

    def _warnings(self, upper_bound: float) -> list[str]:
        warnings, last = super()._warnings(upper_bound), self.history_[-1]
        if last["stalled"]:
            warnings.append(
                f"The levels stalled on a plateau of the output, {-last['threshold']:.3g} short of failure. "
                "Return an output that keeps changing on the way to failure, or raise the budget."
            )
        elif not self._reached and (warnings or not self._quasi):
            remedy = (
                "Raise the budget"
                if self._quasi
                else "Use the default family and projection, or raise the budget"
            )
            warnings.append(
                f"The {len(self.history_)} levels did not converge on the failure region. {remedy}."
            )
        if not warnings and not self._quasi and self._is_too_narrow():
            warnings.append(
                "The proposal is too narrow to reach the deeper failures, so the estimate may be too low. "
                "Set defensive=0.2, or use the default family and projection."
            )
        return warnings + self._budget_warnings()

    def _budget_warnings(self) -> list[str]:
        # Calls added to refine the estimate teach the proposal nothing, so they do not count.
        budget, dim, failures = self._learning_budget, self._evaluator.dim, self._failures
        needed = _CALLS_PER_INPUT_FOR_MODES * dim
        if budget < _CALLS_PER_INPUT * dim:
            doubt, needed = "find the directions that matter", 2 * _CALLS_PER_INPUT * dim
        elif budget < needed and has_several_modes(self.proposal_, failures.U, failures.weights):
            doubt = "be sure of all the failure modes, of which there are several,"
        else:
            return []
        return [f"A budget of {budget:,} is too small to {doubt} among {dim} inputs. Raise it to {needed:,}."]

    def _is_too_narrow(self) -> bool:
        """Whether more probability than the interval allows for lies where hardly a point is drawn."""
        tally, failures = self._tally, self._failures
        log_limit = np.log(_UNREACHED_WEIGHT * tally.value * tally.n_points)
        share = unreached_share(self.proposal_, failures.U, failures.weights, log_limit)
        return share > 1.5 * tally.std_error / tally.value

    def _diagnostics(self) -> dict[str, Any]:
        return {
            **super()._diagnostics(),
            "n_levels": len(self.history_),
            "n_stalled_levels": sum(row["stalled"] for row in self.history_),
            "learning_calls": self.history_[-1]["n_calls"],
        }
