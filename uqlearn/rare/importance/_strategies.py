"""The two ways in which `CrossEntropy` learns its proposal: the default, and the published variants."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, cast

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn._support.checks import check_fraction, check_positive
from uqlearn._support.numerics import effective_sample_size
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import FIRST_REPEATS, Evaluator, Noise
from uqlearn.sampling import (
    LEAST_LEVEL,
    UNREACHED_WEIGHT,
    Combinations,
    ControlVariate,
    DefensiveMixture,
    Family,
    GradientProjection,
    Level,
    Pool,
    PooledLevels,
    Proposal,
    QuantileLevels,
    Recipe,
    Reservoir,
    Schedule,
    SmoothLevels,
    SubspaceProposal,
    Target,
    WeightedSample,
    WeightSums,
    adapt,
    first_proposal,
    log_importance,
    refuse_with_default,
    standard_normal,
    unreached_share,
    until_settled,
)

# A level this improbable is chasing a failure that does not exist.
_LEAST_LOG_PROBABILITY = math.log(1e-60)
# Nothing beats the inputs' own distribution by much for an event this likely.
_COMMON = 0.5
# Five levels reach about 1e-5 or less, and so many points fit anything that a published family can. With a
# target error the budget is only a cap, so the levels stop growing sooner.
_PUBLISHED_LEVELS, _LARGEST_LEVEL, _THRIFTY_LEVEL = 5, 10_000, 2000
# The probability there is flagged beyond so many standard errors: fewer would flag sound results too.
_UNREACHED_ERRORS = 1.5
# A level takes gradients at this many points at most, and at least this many by finite differences.
_MOST_GRADIENTS, _LEAST_GRADIENTS = 1000, 3
# A level is nearly blind if it costs more than this, and than blind sampling's cost to this power. A proposal
# that fits costs about as much at every level.
_LEAST_COST, _NEARLY_BLIND = 20, 0.55
# Markov moves may take over after so many fitted levels, if these calls are left and the regression of the
# outputs leaves more than this share. Sooner saves calls, and gives up on proposals that were about to fit.
_LEVELS_TO_JUDGE, _LEAST_FOR_MOVES, _NEARLY_EXACT = 3, 1500, 0.08
# They take over sooner once this share of the budget is gone, if a level costs this share of blind sampling.
_DEAR, _WHOLLY_BLIND = 0.4, 0.7
# A region is a thin needle or slab along a direction in which its variance is below this.
_NARROW_VARIANCE = 0.1


def level_probability(level: Level) -> float:
    """Return the estimate from a level's own points."""
    drawn = level.drawn
    return float(np.exp(drawn.log_weights[drawn.values >= 0]).sum() / len(drawn.U))


def is_hopeless(level: Level) -> bool:
    """Whether a level is so improbable that it is chasing a failure which does not exist."""
    return bool(level.target.sample.log_weights.max() < _LEAST_LOG_PROBABILITY)


def is_nearly_blind(cost: float, chance: float) -> bool:
    """Whether so many points for each that counts are too many, where blind sampling takes 1 / `chance`."""
    return bool(cost > max(max(chance, 1e-300) ** -_NEARLY_BLIND, _LEAST_COST))


def _cost_of_level(last: Level, level: Level) -> tuple[float, float]:
    """Return the new points that are worth one beyond the median of their target, and its probability there.

    They came after the proposal was fitted, so they test it. Blind sampling costs one over the probability.
    """
    drawn, new = level.drawn, slice(len(last.drawn.U), None)
    beyond = drawn.values >= last.target.record["threshold"]
    log_weights = np.where(beyond[new], log_importance(level.proposal, drawn.U[new]), -np.inf)
    chance = float(np.exp(drawn.log_weights[beyond]).sum() / len(drawn.U))
    return len(log_weights) / max(effective_sample_size(log_weights), 1), max(chance, 1e-300)


class Strategy(ABC):
    """The levels, the proposal that ends them, and the ways in which they are known to fail."""

    #: Whether points are drawn by quasi-Monte Carlo, and whether the last level starts the estimate.
    quasi: ClassVar[bool]
    counts_last_level: ClassVar[bool]
    first: Proposal
    reached = False
    #: Whether the levels stopped because the proposal does not fit, and Markov moves should take over.
    misfit = False
    #: Whether it has to find the failure modes by sampling, which takes many calls for each input.
    seeks_modes = True
    #: The combinations of rare values that were listed, each with the rows that were not examined.
    left: Sequence[tuple[Combinations, IntArray]] = ()
    #: The most probability that may lie in states which were examined in groups, and passed for safe.
    hidden = 0.0

    def __init__(self, options: Any, recipe: Recipe, evaluator: Evaluator, rng: np.random.Generator) -> None:
        """`options` holds the arguments of `CrossEntropy`."""
        self.options, self.recipe, self.evaluator, self.rng = options, recipe, evaluator, rng
        self.size, self.max_levels = (
            value and int(value) for value in (options.level_size, options.max_levels)
        )

    @abstractmethod
    def levels(self) -> Iterator[Level]:
        """Refuse the options that do not apply, then yield levels until learning is over."""

    @abstractmethod
    def conclude(self, level: Level) -> tuple[Proposal, ControlVariate | None]:
        """Return the proposal for the estimate and its control variate, if any, given the last level."""

    @staticmethod
    @abstractmethod
    def unconverged(n_levels: int, *, flagged: bool) -> list[str]:
        """Return the warning for levels that fell short of failure, given that the weights are `flagged`."""

    @staticmethod
    def too_narrow(proposal: Proposal, sums: WeightSums, failures: Reservoir) -> list[str]:
        """Warn if more probability than the interval allows for lies where hardly a point is drawn."""
        return []


class DefaultStrategy(Strategy):
    """Small pooled levels until two have reached the failure region, leaving most calls to the estimate."""

    quasi, counts_last_level = True, False

    def levels(self) -> Iterator[Level]:
        refuse_with_default(elite_fraction=self.options.elite_fraction, target_cov=self.options.target_cov)
        self.first = first_proposal(self.evaluator.dim)
        return self._levels(self._schedule(self.evaluator.budget, self.evaluator.dim))

    def _schedule(self, budget: int, dim: int) -> Schedule:
        return Schedule.of(budget, dim, self.size, self.max_levels, power=0.8)

    def _adapt(
        self,
        evaluate: Callable[[FloatArray], FloatArray],
        family: Family,
        proposal: Proposal,
        schedule: Schedule,
        pool: Pool | None = None,
    ) -> Iterator[Level]:
        rule = PooledLevels(schedule.effective_size, self.options.levels == "smooth")
        return adapt(
            evaluate, rule, family, proposal, schedule.sizes, self.rng, recycle=True, quasi=True, pool=pool
        )

    def _levels(self, schedule: Schedule, pool: Pool | None = None) -> Iterator[Level]:
        levels = self._adapt(self.evaluator.margin, self.recipe.family, self.first, schedule, pool)
        last: Level | None = None
        costs: list[tuple[float, float]] = []
        for level in until_settled(levels):
            yield level
            common = level_probability(level) > _COMMON
            self.reached |= level.target.reached or common
            if common or is_hopeless(level):
                return
            costs += [] if last is None else [_cost_of_level(last, level)]
            last, self.misfit = level, not level.target.record["stalled"] and self._should_move(level, costs)
            if self.misfit and self._is_noisy():
                # Later levels would only select lucky noise, and so would chains.
                self.misfit, self.reached = False, True
                return
            if self.misfit:
                return
        # The estimate would meet no failure either, whereas chains go on climbing.
        is_lost = not (level.target.record["stalled"] or level_probability(level))
        self.misfit = is_lost and self._may_move() and not self._is_noisy()

    def _should_move(self, level: Level, costs: list[tuple[float, float]]) -> bool:
        """Whether the last two levels were nearly blind, and no regression is about to put that right."""
        if self.reached or not self._may_move() or not costs:
            return False
        if getattr(self.recipe.projection, "unexplained", 1) < _NEARLY_EXACT:
            return False
        if len(costs) < _LEVELS_TO_JUDGE:
            # Levels in very many inputs are too dear to wait for, once one has done no better than chance.
            cost, chance = costs[-1]
            return self.evaluator.n_calls > _DEAR * self.evaluator.budget and cost * chance > _WHOLLY_BLIND
        if isinstance(level.proposal, SubspaceProposal):
            along = replace(level.target.sample, U=level.target.sample.U @ level.proposal.subspace.basis)
            # The levels are then costly because they narrow fast, along directions that have been found.
            if np.linalg.eigvalsh(along.covariance())[0] < _NARROW_VARIANCE:
                return False
        return is_nearly_blind(*np.exp(np.log(costs[-2:]).mean(axis=0)))

    def _may_move(self) -> bool:
        return not self.options.max_levels and self.evaluator.remaining >= _LEAST_FOR_MOVES

    def _is_noisy(self) -> bool:
        evaluator = self.evaluator
        if evaluator.problem.seed_name:
            return True
        runs = evaluator.kept()
        return bool(Noise.measure(evaluator, runs.X, runs.outputs, FIRST_REPEATS, FIRST_REPEATS))

    def conclude(self, level: Level) -> tuple[Proposal, ControlVariate | None]:
        if level_probability(level) > _COMMON:
            return standard_normal(self.evaluator.dim), None
        family, sample = cast(DefensiveMixture, self.recipe.family), level.target.sample
        with single_threaded():
            return family.fit_failures(sample, level.drawn, self.rng)

    @staticmethod
    def unconverged(n_levels: int, *, flagged: bool) -> list[str]:
        """The mixture's wide parts often find failure all the same, and the weights then show it."""
        return [
            Concern(
                "not_converged",
                f"The {n_levels} levels did not converge on the failure region.",
                "Raise the budget.",
            )
        ] * flagged


class PublishedStrategy(Strategy):
    """Equal levels until one reaches the failure region; that level is also the start of the estimate."""

    quasi, counts_last_level = False, True

    def levels(self) -> Iterator[Level]:
        evaluator, projection = self.evaluator, self.recipe.projection
        largest = _LARGEST_LEVEL if self.options.target_relative_error is None else _THRIFTY_LEVEL
        size = self.size or int(np.clip(evaluator.budget // _PUBLISHED_LEVELS, LEAST_LEVEL, largest))
        rule, self.first = self._rule(), standard_normal(evaluator.dim)
        needed = 2 * size + _LEAST_GRADIENTS * evaluator.gradient_cost
        if isinstance(projection, GradientProjection) and needed > evaluator.budget:
            raise ValueError(
                f"projection='gradient' needs a budget of at least {needed} for finite differences here, got "
                f"{evaluator.budget}. Give Model(gradient=...), or use projection='auto'."
            )
        sizes = (size for _ in range(self.max_levels or 2 * _PUBLISHED_LEVELS) if evaluator.remaining >= size)
        for level in adapt(self._evaluate, rule, self.recipe.family, self.first, sizes, self.rng):
            yield level
            self.reached = level.target.reached
            if self.reached:
                return
            if isinstance(projection, GradientProjection):
                self._observe_gradients(projection, level)

    def conclude(self, level: Level) -> tuple[Proposal, ControlVariate | None]:
        return level.proposal, None

    @staticmethod
    def unconverged(n_levels: int, *, flagged: bool) -> list[str]:
        return [
            Concern(
                "not_converged",
                f"The {n_levels} levels did not converge on the failure region.",
                "Use the default family and projection, or raise the budget.",
            )
        ]

    @staticmethod
    def too_narrow(proposal: Proposal, sums: WeightSums, failures: Reservoir) -> list[str]:
        log_limit = np.log(UNREACHED_WEIGHT * sums.value * sums.n_points)
        if (
            unreached_share(proposal, failures.U, failures.weights, log_limit)
            <= _UNREACHED_ERRORS * sums.std_error / sums.value
        ):
            return []
        return [
            Concern(
                "missed_failures",
                "The proposal is too narrow to reach the deeper failures, so the estimate may be too low.",
                "Set defensive=0.2, or use the default family and projection.",
            )
        ]

    def _rule(self) -> Target:
        options, projection = self.options, self.recipe.projection
        if options.levels == "quantile":
            given = options.elite_fraction
            return QuantileLevels(0.1 if given is None else check_fraction("elite_fraction", given))
        if options.target_cov is not None:
            return SmoothLevels(check_positive("target_cov", options.target_cov))
        keeps_mean = projection is not None and getattr(projection, "keeps_mean", True)
        return SmoothLevels(3.0 if keeps_mean or self.recipe.name == "diagonal" else 1.5)

    def _evaluate(self, U: FloatArray) -> FloatArray:
        self._runs = self.evaluator.run_standard(U)
        return self.evaluator.margin_of(self._runs)

    def _observe_gradients(self, projection: GradientProjection, level: Level) -> None:
        """Differentiate at resampled points; finite differences get about as many calls as a level."""
        evaluator, sample = self.evaluator, level.target.sample
        size, cost = len(sample.U), evaluator.gradient_cost
        affordable = (
            min(max(size // cost, _LEAST_GRADIENTS), (evaluator.remaining - size) // cost) if cost else size
        )
        if evaluator.remaining < size or affordable < 1:
            return
        counts = self.rng.multinomial(min(affordable, _MOST_GRADIENTS), sample.weights)
        if len(rows := np.flatnonzero(counts * ~self._runs.crashed)):
            chosen = WeightedSample(sample.U[rows], np.log(counts[rows]), sample.values[rows])
            gradients = evaluator.margin_gradient(chosen.U, self._runs.take(rows))
            projection.observe(gradients, chosen, level.target.record["sigma"])
