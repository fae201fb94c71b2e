"""An extreme quantile by importance sampling: the adaptive loop finds its own threshold."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import critical_value
from uqlearn.propagation.quantiles._order_statistics import Tail
from uqlearn.sampling import (
    WHOLE_SPACE_DIM,
    DefensiveMixture,
    IntermediateTarget,
    PooledLevels,
    Proposal,
    RidgeProjection,
    Schedule,
    WeightedBatch,
    WeightedSample,
    WeightSums,
    adapt,
    first_proposal,
    until_settled,
)

# Equal outputs this many times likelier than the tail are a step, and what matters is what lies above it.
_STEP_MASS = 10
_REMEDY = "Raise the budget."


def _upper_quantiles(values: FloatArray, log_weights: FloatArray, tails: list[float]) -> list[float]:
    """Return the value at which each tail probability is reached, from the top."""
    # Importance weights do not sum to 1. The lowest value takes any tail that is more than their sum.
    masses = np.append(np.exp(log_weights) / len(values), 1.0)
    shares = np.minimum(np.divide(tails, masses.sum()), 1)
    # Counting from the top keeps the digits of a tiny tail.
    found = np.quantile(-np.append(values, values.min()), shares, weights=masses, method="inverted_cdf")
    return [-float(value) for value in found]


@dataclass(frozen=True)
class _QuantileTarget:
    """The region above the pool's own estimate of the quantile, approached as a failure region is."""

    tail: float
    rule: PooledLevels

    def aim(self, drawn: WeightedSample) -> IntermediateTarget:
        (quantile,) = _upper_quantiles(drawn.values, drawn.log_weights, [self.tail])
        margins = drawn.values - quantile
        tied = margins == 0
        if tied.sum() > 1 and np.exp(drawn.log_weights[tied]).sum() > _STEP_MASS * self.tail * len(tied):
            margins -= margins[margins > 0].min() if margins.max() > 0 else np.ptp(margins) or 1.0
        return replace(self.rule.aim(replace(drawn, values=margins)), record={"value": quantile})


class ExtremeSampler:
    """Learns a proposal for the upper tail of one output, then reads the quantile from fresh points."""

    proposal: Proposal

    def __init__(self, tail: float) -> None:
        self._tail = tail
        self._parts: list[tuple[FloatArray, FloatArray, IntArray]] = []
        self.n_points = 0

    def learn(
        self, evaluate: Callable[[FloatArray], FloatArray], budget: int, dim: int, rng: np.random.Generator
    ) -> Iterator[float]:
        """Yield the quantile as each level sees it."""
        schedule = Schedule.of(budget, dim)
        family = DefensiveMixture(RidgeProjection() if dim > WHOLE_SPACE_DIM else None)
        target = _QuantileTarget(self._tail, PooledLevels(schedule.effective_size))
        levels = adapt(
            evaluate, target, family, first_proposal(dim), schedule.sizes, rng, recycle=True, quasi=True
        )
        for level in until_settled(levels):
            yield level.target.record["value"]
        with single_threaded():
            self.proposal = family.fit_final(level.target.sample, rng)

    def add(self, batch: WeightedBatch, values: FloatArray) -> None:
        self._parts.append((values, batch.log_ratios, batch.sizes))
        self.n_points += len(values)

    @property
    def group_sizes(self) -> IntArray:
        return np.concatenate([sizes for _, _, sizes in self._parts])

    def summary(self, confidence: float, n_groups: int | None = None) -> Tail:
        """Invert the interval of the probability of exceeding the quantile, from the first so many groups."""
        sizes = self.group_sizes[:n_groups]
        values, log_ratios, _ = (
            np.concatenate(part)[: sizes.sum()] for part in zip(*self._parts, strict=True)
        )
        (quantile,) = _upper_quantiles(values, log_ratios, [self._tail])
        beyond, excess = WeightSums(), WeightSums()
        beyond.add(np.where(values >= quantile, log_ratios, -np.inf), sizes)
        with np.errstate(divide="ignore"):
            excess.add(log_ratios + np.log(np.maximum(values - quantile, 0) / self._tail), sizes)
        critical = critical_value(confidence, max(min(len(sizes), beyond.effective_size) - 1, 1))
        factor = math.exp(critical * beyond.std_error / (beyond.value or 1))
        low, high = _upper_quantiles(values, log_ratios, [self._tail * factor, self._tail / factor])
        diagnostics, concerns = beyond.judge(_REMEDY)
        if not excess.value and beyond.value > _STEP_MASS * self._tail:
            concerns = [
                Concern(
                    "plateau",
                    "No run gave an output beyond this one, which is common. Unless it is the model's "
                    "limit, a rarer and more extreme value may have been missed.",
                    _REMEDY,
                )
            ]
        if concerns:
            high = high if high < values.max() else math.inf
        shortfall, reach = quantile + excess.value, critical * excess.std_error
        unbounded = excess.value and excess.concern() is not None
        return Tail(
            (quantile, low, high),
            (shortfall, shortfall - reach, math.inf if unbounded else shortfall + reach),
            tuple(concerns),
            diagnostics,
        )
