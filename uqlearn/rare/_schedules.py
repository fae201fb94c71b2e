"""How `CrossEntropy` shares out its budget between levels, and when it stops learning."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from uqlearn.core._evaluator import Evaluator
from uqlearn.sampling._auto import DefendedMixture, first_proposal
from uqlearn.sampling._control import ControlVariate
from uqlearn.sampling._gaussian import standard_normal
from uqlearn.sampling._levels import PooledLevels
from uqlearn.sampling._loop import Level, Target
from uqlearn.sampling._protocols import Proposal

LEAST_LEVEL = 10
# At this budget a level has four points for each input, within these bounds; other budgets scale it.
_USUAL_BUDGET = 8000
_USUAL_LEVEL = (500, 1000)
_LARGEST_SCALE = 3
# Each level leaves this effective share of its size: less takes longer strides, on noisier fits.
_EFFECTIVE_SHARE = 0.15
_LEAST_EFFECTIVE_SIZE = 20
# The most of the budget that goes on the first level, and on all learning.
_FIRST_SHARE = 0.3
_LEARNING_SHARE = 0.7
# A level this improbable is chasing a failure that does not exist.
_LEAST_LOG_PROBABILITY = math.log(1e-60)
# Nothing beats the inputs' own law by much for an event this likely.
_COMMON = 0.5


def failure_probability(level: Level) -> float:
    """Return the estimate from a level's own points."""
    drawn = level.drawn
    return float(np.exp(drawn.log_weights[drawn.values >= 0]).sum() / len(drawn.U))


class Schedule(ABC):
    """The sizes of the levels, the rule that sets their targets, and the proposal that ends them."""

    #: Whether levels are pooled and drawn by quasi-Monte Carlo, with fresh points for the estimate.
    pooled: ClassVar[bool]
    first: Proposal

    def __init__(self, evaluator: Evaluator, rule: Target, size: int, max_levels: int) -> None:
        self.evaluator, self.rule, self.size, self.max_levels = evaluator, rule, size, max_levels
        self.n_reached = 0

    @abstractmethod
    def sizes(self) -> Iterator[int]:
        """Yield the size of each level that the budget allows."""

    @abstractmethod
    def ends_at(self, level: Level) -> bool:
        """Take note of a level, and say whether learning is over."""

    @abstractmethod
    def conclude(self, level: Level, rng: np.random.Generator) -> tuple[Proposal, ControlVariate | None]:
        """Return the proposal for the estimate and its control variate, if any, given the last level."""


class PublishedSchedule(Schedule):
    """Equal levels until one reaches the failure region; that level is also the start of the estimate."""

    pooled = False

    def __init__(self, evaluator: Evaluator, rule: Target, size: int | None, max_levels: int | None) -> None:
        # Five levels reach about 1e-5 or less, and 10,000 points fit anything that these families can.
        size = size or int(np.clip(evaluator.budget // 5, LEAST_LEVEL, 10_000))
        super().__init__(evaluator, rule, size, max_levels or 10)
        self.first = standard_normal(evaluator.dim)

    def sizes(self) -> Iterator[int]:
        for _ in range(self.max_levels):
            if self.evaluator.remaining >= self.size:
                yield self.size

    def ends_at(self, level: Level) -> bool:
        self.n_reached += level.aim.reached
        return level.aim.reached

    def conclude(self, level: Level, rng: np.random.Generator) -> tuple[Proposal, ControlVariate | None]:
        return level.proposal, None


class PooledSchedule(Schedule):
    """Small pooled levels until two have reached the failure region, leaving most calls to the estimate."""

    pooled = True

    def __init__(
        self,
        evaluator: Evaluator,
        family: DefendedMixture,
        smooth: bool,
        size: int | None,
        max_levels: int | None,
    ) -> None:
        ratio = evaluator.budget / _USUAL_BUDGET
        scale = min(ratio**0.8, math.sqrt(ratio), _LARGEST_SCALE)
        size = size or max(int(scale * np.clip(4 * evaluator.dim, *_USUAL_LEVEL)), LEAST_LEVEL)
        effective_size = max(_EFFECTIVE_SHARE * size, min(_LEAST_EFFECTIVE_SIZE, size / 3))
        super().__init__(evaluator, PooledLevels(effective_size, smooth), size, max_levels or 40)
        self.family, self.first = family, first_proposal(evaluator.dim)

    def sizes(self) -> Iterator[int]:
        evaluator = self.evaluator
        yield min(2 * self.size + min(evaluator.dim, self.size), int(_FIRST_SHARE * evaluator.budget))
        for _ in range(self.max_levels - 1):
            if evaluator.n_calls + self.size <= _LEARNING_SHARE * evaluator.budget:
                yield self.size

    def ends_at(self, level: Level) -> bool:
        common = failure_probability(level) > _COMMON
        self.n_reached += level.aim.reached or common
        hopeless = level.aim.sample.log_weights.max() < _LEAST_LOG_PROBABILITY
        return bool(self.n_reached >= 2 or common or hopeless)

    def conclude(self, level: Level, rng: np.random.Generator) -> tuple[Proposal, ControlVariate | None]:
        if failure_probability(level) > _COMMON:
            return standard_normal(self.evaluator.dim), None
        return self.family.fit_failures(level.aim.sample, level.drawn, rng)
