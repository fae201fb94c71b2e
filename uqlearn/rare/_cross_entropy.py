"""Adaptive importance sampling by the cross-entropy method."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from uqlearn._threads import single_threaded
from uqlearn._typing import RandomStateLike
from uqlearn.rare._weighted_sampler import WeightedSampler
from uqlearn.sampling._auto import DefendedMixture, first_proposal
from uqlearn.sampling._gaussian import standard_normal
from uqlearn.sampling._levels import PooledLevels
from uqlearn.sampling._loop import adapt
from uqlearn.sampling._projections import WHOLE_SPACE_DIM, RidgeProjection


class CrossEntropy(WeightedSampler):
    """Estimate a small failure probability by learning where to sample."""

    _remedy = "Raise the budget, or compare with SubsetSimulation."

    def __init__(
        self,
        *,
        budget: int | None = None,
        levels: str = "smooth",
        family: Any = "auto",
        projection: Any = "auto",
        batch_size: int | None = None,
        target_relative_error: float | None = None,
        confidence: float = 0.95,
        random_state: RandomStateLike = None,
    ) -> None:
        self.budget = budget
        self.levels = levels
        self.family = family
        self.projection = projection
        self.batch_size = batch_size
        self.target_relative_error = target_relative_error
        self.confidence = confidence
        self.random_state = random_state

    def _check_params(self) -> None:
        if self._evaluator.budget < 50:
            raise ValueError(f"budget must be at least 50 for CrossEntropy, got {self.budget!r}.")

    def _sizes(self, size: int) -> Iterator[int]:
        evaluator = self._evaluator
        yield min(int(np.clip(2 * size + evaluator.dim, 2 * size, 3 * size)), int(0.3 * evaluator.budget))
        while evaluator.n_calls + size <= 0.7 * evaluator.budget and len(self.history_) < 40:
            yield size

    def _learn(self) -> None:
        dim, scale = self._evaluator.dim, self._evaluator.budget / 8000
        size = max(int(np.clip(4 * dim, 500, 1000) * min(scale**0.8, math.sqrt(scale), 3)), 10)
        family = DefendedMixture(RidgeProjection() if dim > WHOLE_SPACE_DIM else None)
        rule = PooledLevels(max(0.15 * size, min(20, size / 3)), self.levels == "smooth")
        start, n_reached = first_proposal(dim), 0
        for level in adapt(
            self._margins, rule, family, start, self._sizes(size), self._rng, recycle=True, quasi=True
        ):
            sample = level.aim.sample
            value = float(np.exp(level.drawn.log_weights[level.drawn.values >= 0]).sum() / len(sample.U))
            row = {"n_calls": self._evaluator.n_calls, "value": value}
            self.history_.append({**row, "effective_sample_size": sample.effective_size, **level.aim.record})
            n_reached += level.aim.reached
            if n_reached == 2 or value > 0.5 or level.drawn.log_weights[sample.weights.argmax()] < -100:
                break
        with single_threaded():
            self.proposal_ = standard_normal(dim) if value > 0.5 else family.fit_final(sample, self._rng)
