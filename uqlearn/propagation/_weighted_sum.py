"""The running sums of an importance sample of signed terms, by independent groups."""

from typing import Any

import numpy as np

from uqlearn._typing import FloatArray
from uqlearn.propagation._control import Average
from uqlearn.propagation._importance import Batch, judge_weights
from uqlearn.rare._tally import Tally as WeightTally

# Nearer to 1 the allowance for unseen terms grows without bound, while the fitted index is mostly noise.
_HEAVIEST_TAIL = 0.8


class WeightedSum:
    """The mean of (n, m) terms, its error from the spread between groups, and each output's weights."""

    def __init__(self) -> None:
        self._sizes: list[int] = []
        self._totals: list[FloatArray] = []
        self._tallies: list[WeightTally] = []

    @property
    def n_points(self) -> int:
        return sum(self._sizes)

    @property
    def n_groups(self) -> int:
        return len(self._sizes)

    def add(self, batch: Batch, terms: FloatArray) -> None:
        self._sizes.extend(batch.sizes.tolist())
        self._totals.extend(batch.sum_by_group(terms))
        self._tallies = self._tallies or [WeightTally() for _ in terms.T]
        with np.errstate(divide="ignore"):
            for tally, column in zip(self._tallies, terms.T, strict=True):
                tally.add(np.log(np.abs(column)), batch.sizes)
        self._unseen = np.array([_beyond_largest(tally) for tally in self._tallies])

    def average(self, n_groups: int | None = None) -> tuple[Average, int]:
        """Return the mean over the first so many groups, and the number of points in them."""
        sizes, totals = np.array(self._sizes[:n_groups]), np.array(self._totals[:n_groups])
        n, count = int(sizes.sum()), len(sizes)
        value = totals.sum(axis=0) / n
        std_error = np.linalg.norm(totals - np.outer(sizes, value), axis=0) * np.sqrt(count / (count - 1)) / n
        return Average(
            value, np.hypot(std_error, self._unseen / n), max(int(n**2 / (sizes @ sizes)) - 1, 1)
        ), n

    def judge(self, remedy: str) -> tuple[dict[str, Any], list[str]]:
        """Judge every output but those that are constant while others vary."""
        varying = [tally for tally in self._tallies if tally.value] or self._tallies[:1]
        verdicts = [judge_weights(tally, remedy) for tally in varying]
        figures, _ = min(verdicts, key=lambda verdict: verdict[0]["effective_sample_size"])
        return figures, [concern for _, concerns in verdicts for concern in concerns][:1]


def _beyond_largest(tally: WeightTally) -> float:
    """Return, as a standard error, what a Pareto tail adds to the sum beyond its largest term.

    A sample that lacks those terms has both too low a mean and too small a spread.
    """
    figures = tally.diagnostics()
    index = min(figures.get("tail_index", 0.0), _HEAVIEST_TAIL)
    if not index > 0:
        return 0.0
    return float(figures["largest_weight_share"] * tally.value * tally.n_points * index / (1 - index) / 2)
