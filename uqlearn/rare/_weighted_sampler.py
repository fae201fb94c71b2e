"""The estimate from a fixed proposal, which `ImportanceSampling` and `CrossEntropy` share."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from uqlearn._checks import check_count
from uqlearn._threads import single_threaded
from uqlearn._typing import FloatArray, IntArray
from uqlearn.core._estimate import Estimate
from uqlearn.core._intervals import binomial_interval, critical_value
from uqlearn.models._runs import Runs
from uqlearn.rare._base import FailureSampler
from uqlearn.rare._tally import Tally
from uqlearn.sampling._control import ControlVariate
from uqlearn.sampling._gaussian import standard_logpdf
from uqlearn.sampling._loop import draw
from uqlearn.sampling._protocols import Proposal
from uqlearn.sampling._subspace import count_uniforms
from uqlearn.sampling._weights import WeightedSample

# At least this many scramblings, and under twice as many: more give a truer interval, fewer a smaller error.
_SCRAMBLINGS = 14
# Numbers in a batch at most, 16 MB.
_BATCH_VALUES = 2**21
_LONGEST_SEQUENCE = 2**13
# With a target error, the points of the first round; each later round adds half of those so far.
_FIRST_ROUND = 256
# Points from the inputs' law, never run, that show how much of it a proposal leaves uncovered.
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

    batch_size: int | None
    proposal_: Proposal
    _remedy: ClassVar[str]

    def _start(self, problem: Any) -> None:
        super()._start(problem)
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)
        self._tally = Tally()
        self._quasi = True
        self._control: ControlVariate | None = None
        self.convergence_: list[dict[str, Any]] = []

    def _estimate(self) -> Estimate:
        tally = self._tally
        while self._evaluator.remaining and not self._is_precise():
            size = self._evaluator.remaining
            if self.target_relative_error is not None and not self._refining:
                size = min(size, max(_FIRST_ROUND, tally.n_points // 2))
            ratio = _cheap_ratio(tally.n_points + size)
            for sizes in self._batches(size):
                self._run_batch(sizes, ratio)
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

    def _is_precise(self) -> bool:
        tally = self._tally
        return self._precise_enough(tally.value, tally.std_error) and tally.concern() is None

    def _batches(self, size: int) -> Iterator[IntArray]:
        """Cut a round into sequences whose length is a power of 2, and yield their lengths batch by batch."""
        most = max(_BATCH_VALUES // self._evaluator.dim, 1)
        longest = min(size / _SCRAMBLINGS, _LONGEST_SEQUENCE, most)
        length = 2 ** int(math.log2(max(longest, 1)))
        step = min(most // length, 2 * _SCRAMBLINGS) * length
        for start in range(0, size, step):
            n_whole, left = divmod(min(step, size - start), length)
            yield np.array([length] * n_whole + [left] * (left > 0))

    def _run_batch(self, sizes: IntArray, cheap_ratio: int) -> None:
        corrections = np.zeros(len(sizes))
        with single_threaded():
            U = np.concatenate([draw(self.proposal_, n, self._rng, quasi=self._quasi) for n in sizes])
            log_ratios = standard_logpdf(U) - self.proposal_.logpdf(U)
            if self._control is not None and cheap_ratio > 1:
                means = [self._control.mean(cheap_ratio * n, self._rng) for n in sizes]
                corrections = sizes * means - np.add.reduceat(self._control.at(U), np.cumsum(sizes) - sizes)
        drawn = WeightedSample(U, log_ratios, self._evaluator.margin_of(self._run(U)))
        self._count(drawn, sizes, corrections)

    def _run(self, U: FloatArray) -> Runs:
        step = int(self.batch_size or len(U))
        return Runs.join([self._evaluator.run_standard(U[at : at + step]) for at in range(0, len(U), step)])

    def _count(self, drawn: WeightedSample, sizes: IntArray, corrections: FloatArray) -> None:
        """Add evaluated points to the estimate, group by group, each with its control variate's term."""
        failed = drawn.values >= 0
        self._failures.add(drawn.U[failed], drawn.log_weights[failed])
        scrambled = bool(self._quasi and count_uniforms(self.proposal_))
        learning_calls = self._evaluator.n_calls - len(drawn.U) - self._tally.n_points
        groups = np.split(drawn._restricted(failed).log_weights, np.cumsum(sizes)[:-1])
        for log_weights, correction in zip(groups, corrections, strict=True):
            self._tally.add(log_weights, np.array([len(log_weights)]) if scrambled else None, correction)
            self._note_progress(learning_calls)

    def _note_progress(self, learning_calls: int) -> None:
        """Keep the latest running estimate, and the earlier ones that are a tenth apart in points."""
        tally, rows = self._tally, self.convergence_
        counts = [row["n_calls"] - learning_calls for row in rows[-2:]]
        if len(counts) == 2 and counts[1] < 1.1 * counts[0]:
            rows.pop()
        interval = tally.interval(self.confidence)
        rows.append({"n_calls": learning_calls + tally.n_points, "value": tally.value, "interval": interval})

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
        concern = self._tally.concern()
        if not self._tally.n_failures:
            concern = (
                f"No point of the final sample failed, so trust only the upper bound, {upper_bound:.2g}."
            )
        return [f"{concern} {self._remedy}"] if concern else []

    def _diagnostics(self) -> dict[str, Any]:
        return self._tally.diagnostics()
