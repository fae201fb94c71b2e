"""The running sums of an importance sample, its interval, and the reasons to distrust it."""

import math
from typing import Any

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import critical_value
from uqlearn.sampling._pareto import tail_index
from uqlearn.sampling._replicates import SCRAMBLINGS

# Enough log weights for a histogram, and for the tail of ten million.
_KEPT_WEIGHTS = 10_000
# Below this effective number of failures, the sample variance is itself too uncertain.
_LEAST_EFFECTIVE_SIZE = 25
# One point that carries more of the estimate than this may well have heavier, unseen neighbours.
_LARGEST_SHARE = 0.15
# A heavy tail matters only once its largest weight is a visible part of the estimate.
_HEAVY_TAIL = 0.7
_VISIBLE_SHARE = 0.04
# Scramblings that happen to agree still leave each sum uncertain by a fraction of a weight: this, squared.
_GRANULARITY = 1 / 8


class WeightSums:
    """Sums weights by independent groups of points, in memory that does not grow with their number."""

    def __init__(self) -> None:
        self.n_points = self.n_failures = self._n_groups = 0
        self.log_weights: FloatArray = np.empty(0)
        self._largest: FloatArray = np.empty(0)
        self._total = self._squares = self._entropy = self._correction = 0.0
        # The sums of products of the groups' sizes and totals.
        self._products = np.zeros((2, 2))

    def add(self, log_weights: FloatArray, sizes: IntArray | None = None, correction: float = 0.0) -> None:
        """Count points, with a log weight of −inf where safe.

        They are independent, or come in consecutive groups of these `sizes` that are. `correction` is a
        control variate's term, of mean 0, in the sum of the weights.
        """
        weights, failing = np.exp(log_weights), log_weights[log_weights > -np.inf]
        sizes = np.ones(len(weights), dtype=int) if sizes is None else sizes
        groups = np.array(
            [sizes, np.add.reduceat(weights + correction / len(weights), np.cumsum(sizes) - sizes)]
        )
        self._correction += correction
        self._products += groups @ groups.T
        self._n_groups += len(sizes)
        self.n_points += len(weights)
        self.n_failures += len(failing)
        self._total += float(weights.sum())
        self._squares += float(weights @ weights)
        self._entropy += float(np.exp(failing) @ failing)
        self.log_weights = np.append(self.log_weights, failing[: _KEPT_WEIGHTS - len(self.log_weights)])
        self._largest = np.sort(np.append(self._largest, failing))[-_KEPT_WEIGHTS:]

    @property
    def value(self) -> float:
        """The mean weight. It stays positive, since a control variate may take half of it away at most."""
        return max(self._total + self._correction, self._total / 2) / self.n_points if self._total else 0.0

    @property
    def effective_size(self) -> float:
        return self._total**2 / self._squares if self._squares else 0.0

    @property
    def std_error(self) -> float:
        if self._n_groups < 2 or not self.n_failures:
            return self.value
        contrast = np.array([-self.value, 1])
        spread = contrast @ self._products @ contrast * self._n_groups / (self._n_groups - 1)
        floor = _GRANULARITY * min(self._n_groups, SCRAMBLINGS) * (self._total / self.n_failures) ** 2
        return math.sqrt(max(spread, floor)) / self.n_points

    def interval(self, confidence: float) -> tuple[float, float]:
        """Return Student's interval on the log scale, since sums of weights are skewed upwards."""
        if not self.value:
            return 0.0, 1.0
        dof = max(min(self.n_points**2 / self._products[0, 0], self.effective_size) - 1, 1)
        factor = math.exp(min(critical_value(confidence, dof) * self.std_error / self.value, 700))
        return min(self.value / factor, 1.0), min(self.value * factor, 1.0)

    def diagnostics(self) -> dict[str, Any]:
        if not self._total:
            return {"n_failures": self.n_failures, "effective_sample_size": 0.0}
        divergence = self._entropy / self._total - math.log(self._total / self.n_points)
        return {
            "n_failures": self.n_failures,
            "effective_sample_size": self.effective_size,
            "largest_weight_share": math.exp(self._largest[-1]) / self._total,
            "tail_index": tail_index(self._largest, self.n_failures),
            "points_needed": math.exp(divergence),
        }

    def concern(self) -> str | None:
        """Say what is wrong with the weights of a sample that has failures, if anything is."""
        if self.effective_size < _LEAST_EFFECTIVE_SIZE:
            return (
                f"The {self.n_failures:,} failing points have an effective sample size of only "
                f"{self.effective_size:.3g}, so the estimate may be far off, most likely too low."
            )
        figures = self.diagnostics()
        share, index = figures["largest_weight_share"], figures["tail_index"]
        if share > _LARGEST_SHARE:
            return (
                f"The largest weight carries {share:.0%} of the estimate: the proposal misses some failures."
            )
        if index > _HEAVY_TAIL and share > _VISIBLE_SHARE:
            return f"The weights have a heavy tail (index {index:.2f}), so the interval may be too narrow."
        return None

    def judge(self, remedy: str) -> tuple[dict[str, Any], list[str]]:
        """Return the figures that describe the terms of any weighted sum, and a warning if they need one."""
        figures = {name: value for name, value in self.diagnostics().items() if name != "n_failures"}
        if not self.value:
            return figures, [
                Concern(
                    "few_failures", "No point of the final sample reached the region that matters.", remedy
                )
            ]
        if self.concern() is None:
            return figures, []
        return figures, [
            Concern(
                "uneven_weights",
                "The weights are too uneven for the interval to hold: the largest is "
                f"{figures['largest_weight_share']:.0%} of their sum, and {self.n_points:,} points are "
                f"worth {self.effective_size:.0f}.",
                remedy,
            )
        ]
