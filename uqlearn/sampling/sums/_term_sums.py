"""The running sums of an importance sample of signed terms, by independent groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from uqlearn._support.causes import by_cause
from uqlearn._support.typing import FloatArray
from uqlearn.core import as_shown, critical_value
from uqlearn.sampling._replicates import WeightedBatch
from uqlearn.sampling.sums._weight_sums import WeightSums

# Nearer to 1 the allowance for unseen terms grows without bound, while the fitted index is mostly noise.
_HEAVIEST_TAIL = 0.8


@dataclass(frozen=True, eq=False)
class Mean:
    """A mean over replicates, for each output."""

    value: FloatArray
    std_error: FloatArray
    dof: float

    @classmethod
    def of(cls, replicates: FloatArray) -> "Mean":
        count = len(replicates)
        return cls(replicates.mean(axis=0), replicates.std(axis=0, ddof=1) / np.sqrt(count), count - 1)

    def interval(self, confidence: float, allowance: Any = (0.0, 0.0)) -> tuple[Any, Any]:
        """Return Student's interval, with further standard errors below and above the value."""
        down, up = critical_value(confidence, self.dof) * np.hypot(
            self.std_error, np.reshape(allowance, (2, -1))
        )
        return as_shown(self.value - down), as_shown(self.value + up)


class TermSums:
    """The mean of (n, m) terms, its error from the spread between groups, and each output's weights."""

    def __init__(self) -> None:
        self._sizes: list[int] = []
        self._totals: list[FloatArray] = []
        self._tallies: list[WeightSums] = []

    @property
    def n_points(self) -> int:
        return sum(self._sizes)

    @property
    def n_groups(self) -> int:
        return len(self._sizes)

    def add(self, batch: WeightedBatch, terms: FloatArray) -> None:
        self._sizes.extend(batch.sizes.tolist())
        self._totals.extend(batch.sum_by_group(terms))
        self._tallies = self._tallies or [WeightSums() for _ in terms.T]
        with np.errstate(divide="ignore"):
            for tally, column in zip(self._tallies, terms.T, strict=True):
                tally.add(np.log(np.abs(column)), batch.sizes)
        self._unseen = np.array([_beyond_largest(tally) for tally in self._tallies])

    def average(self, n_groups: int | None = None) -> tuple[Mean, int]:
        """Return the mean over the first so many groups, and the number of points in them."""
        sizes, totals = np.array(self._sizes[:n_groups]), np.array(self._totals[:n_groups])
        n, count = int(sizes.sum()), len(sizes)
        value = totals.sum(axis=0) / n
        std_error = np.linalg.norm(totals - np.outer(sizes, value), axis=0) * np.sqrt(count / (count - 1)) / n
        return Mean(value, np.hypot(std_error, self._unseen / n), max(int(n**2 / (sizes @ sizes)) - 1, 1)), n

    def judge(self, remedy: str) -> tuple[dict[str, Any], list[str]]:
        """Judge every output but those that are constant while others vary."""
        varying = [k for k, tally in enumerate(self._tallies) if tally.value] or range(len(self._tallies))
        verdicts = {k: self._tallies[k].judge(remedy) for k in varying}
        figures, _ = min(verdicts.values(), key=lambda verdict: verdict[0]["effective_sample_size"])
        return figures, [
            *by_cause([verdicts[k][1] if k in verdicts else [] for k in range(len(self._tallies))])
        ]


def _beyond_largest(tally: WeightSums) -> float:
    """Return, as a standard error, what a Pareto tail adds to the sum beyond its largest term.

    A sample that lacks those terms has both too low a mean and too small a spread. With index k, they add
    k/(1 − k) times the largest, and two standard errors reach that far.
    """
    figures = tally.diagnostics()
    index = min(figures.get("tail_index", 0.0), _HEAVIEST_TAIL)
    if not index > 0:
        return 0.0
    return float(figures["largest_weight_share"] * tally.value * tally.n_points * index / (1 - index) / 2)
