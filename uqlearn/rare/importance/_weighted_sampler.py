"""The estimate from a fixed proposal, which `ImportanceSampling` and `CrossEntropy` share."""

import math
from typing import Any, ClassVar

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import Estimate, binomial_interval, critical_value
from uqlearn.rare._base import FailureSampler
from uqlearn.rare.importance._cheap_draws import cheap_axes, with_cheap_draws
from uqlearn.sampling import (
    FIRST_ROUND,
    MIN_WEIGHTED_REPLICATES,
    ControlVariate,
    Proposal,
    WeightedBatch,
    WeightedSample,
    WeightSums,
    count_uniforms,
    log_importance,
    narrowness,
    standard_logpdf,
    weighted_batches,
)

# Points from the inputs' distribution, never run, that show how much of it a proposal leaves uncovered.
_BOUND_POINTS = 2000
# Points on which a control variate's mean is taken: the usual number, about 0.1 s, and the most.
_CHEAP_POINTS = (2**16, 2**18)


def _cheap_ratio(n_points: int) -> int:
    """Return the power of 2 by which a control variate's own points outnumber the model's."""
    usual, most = _CHEAP_POINTS
    ratio = min(np.clip(usual / n_points, 4, 32), most / n_points)
    return int(2 ** int(math.log2(max(ratio, 1))))


class WeightedSampler(FailureSampler):
    """Spends the remaining budget on `proposal_`, which a subclass sets in `_learn`."""

    proposal_: Proposal
    _remedy: ClassVar[str]
    _tries_rare_values = True
    #: The spans of calls that make up the estimate. Those between them learned or tested the proposal.
    _counted_calls: tuple[tuple[int, int], ...] = ()

    def _start(self, problem: Any) -> None:
        super()._start(problem)
        self._tally = WeightSums()
        self._quasi, self._counted_calls = True, ()
        self._control: ControlVariate | None = None

    def _estimate(self) -> Estimate:
        tally = self._tally
        self._sample()
        self.log_weights_ = tally.log_weights
        std_error, interval = tally.std_error, tally.interval(self.confidence)
        if not tally.value:
            interval = (0.0, self._upper_bound())
            std_error = interval[1] / critical_value(self.confidence)
        return self._probability(
            value=tally.value,
            std_error=std_error,
            interval=interval,
            warnings=self._warnings(interval[1]),
            diagnostics=self._diagnostics(),
        )

    def _sample(self, reserve: int = 0, least: int = MIN_WEIGHTED_REPLICATES) -> None:
        """Spend all but so many calls, in `least` sequences or more, unless the target is met sooner."""
        tally, evaluator = self._tally, self._evaluator
        while evaluator.remaining > reserve and not self._is_precise():
            size = min(self._round_size(max(FIRST_ROUND, tally.n_points // 2)), evaluator.remaining - reserve)
            ratio, options = (
                _cheap_ratio(tally.n_points + size),
                (evaluator.dim, self._rng, least),
            )
            for batch in weighted_batches(self.proposal_, size, *options, quasi=self._quasi):
                self._run_batch(batch, ratio)

    def _is_precise(self) -> bool:
        tally = self._tally
        return self._precise_enough(tally.value, tally.std_error) and tally.concern() is None

    def _run_batch(self, batch: WeightedBatch, cheap_ratio: int) -> None:
        corrections = np.zeros(len(batch.sizes))
        if cheap_axes(self.problem_):
            self._count(
                with_cheap_draws(self._evaluator, self.proposal_, batch.U, self._rng),
                batch.sizes,
                corrections,
            )
            return
        if self._control is not None and cheap_ratio > 1:
            with single_threaded():
                means = [self._control.mean(cheap_ratio * n, self._rng) for n in batch.sizes]
                corrections = batch.sizes * means - batch.sum_by_group(self._control.at(batch.U))
        margins = self._evaluator.margin(batch.U)
        self._count(WeightedSample(batch.U, batch.log_ratios, margins), batch.sizes, corrections)

    def _count(self, drawn: WeightedSample, sizes: IntArray, corrections: FloatArray) -> None:
        """Add evaluated points to the estimate, group by group, each with its control variate's term."""
        failed, end = drawn.values >= 0, self._evaluator.n_calls
        self._counted_calls += ((end - len(drawn.U), end),)
        self._failures.add(drawn.U[failed], drawn.log_weights[failed])
        scrambled = bool(self._quasi and count_uniforms(self.proposal_))
        learning_calls = self._evaluator.n_calls - len(drawn.U) - self._tally.n_points
        groups = np.split(np.where(failed, drawn.log_weights, -np.inf), np.cumsum(sizes)[:-1])
        for log_weights, correction in zip(groups, corrections, strict=True):
            self._tally.add(log_weights, np.array([len(log_weights)]) if scrambled else None, correction)
            self._note_progress(learning_calls)

    def _note_progress(self, learning_calls: int) -> None:
        """Keep the latest running estimate, and the earlier ones that are a tenth apart in points."""
        tally, rows = self._tally, self.convergence_
        counts = [row["n_calls"] - learning_calls for row in rows[-2:]]
        if len(counts) == 2 and counts[1] < 1.1 * counts[0]:
            rows.pop()
        self._record(tally.value, tally.interval(self.confidence), n_calls=learning_calls + tally.n_points)

    def _upper_bound(self) -> float:
        return self._unseen_mass(self.proposal_, self._tally.n_points)

    def _unseen_mass(self, proposal: Proposal, n_points: int) -> float:
        """Return the probability of the likeliest region that so many draws could all have missed."""
        if not n_points:
            return 1.0
        missed = binomial_interval(0, n_points, self.confidence)[1]
        U = self._rng.standard_normal((_BOUND_POINTS, self._evaluator.dim))
        ratios = np.sort(np.exp(np.minimum(proposal.logpdf(U) - standard_logpdf(U), 700)))
        reach = np.concatenate([[0], np.cumsum(ratios + 1e-300)]) / _BOUND_POINTS
        return float(np.interp(missed, reach, np.linspace(0, 1, _BOUND_POINTS + 1)))

    def _warnings(self, upper_bound: float) -> list[str]:
        if not self._tally.n_failures:
            finding = (
                f"No point of the final sample failed, so trust only the upper bound, {upper_bound:.2g}."
            )
            return [Concern("few_failures", finding, self._remedy)]
        uneven = self._tally.concern()
        return [Concern("uneven_weights", uneven, self._remedy)] if uneven else []

    def _diagnostics(self) -> dict[str, Any]:
        return self._tally.diagnostics() | narrowness(self.proposal_, self._evaluator.dim)


def weighted_margins(sampler: WeightedSampler) -> tuple[FloatArray, FloatArray]:
    """Return the margins and log weights of the estimate's failing runs that are on record."""
    evaluator, inputs = sampler._evaluator, sampler.problem_.inputs
    runs, calls = evaluator.kept(), evaluator.kept_calls()
    margins = evaluator.margin_of(runs)
    spans = sampler._counted_calls or [(evaluator.n_calls - sampler._tally.n_points, evaluator.n_calls)]
    counted = (np.searchsorted(np.ravel(spans), calls, side="right") % 2 == 1) & (margins >= 0)
    unit = np.max(evaluator.units) if evaluator.event.one_sided() else 1.0
    return unit * margins[counted], log_importance(sampler.proposal_, inputs.to_standard(runs.X))[counted]
