"""Level rules: targets that approach a failure region step by step. Failure is ``values >= 0``."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from uqlearn._typing import FloatArray
from uqlearn.sampling._loop import Aim
from uqlearn.sampling._weights import WeightedSample, effective_sample_size

# Widths tried for the smoothed indicator, in normal scores, from the sharpest.
_WIDTHS = np.geomspace(0.03, 30, 28)
# The share of the weight in the failure region from which a pooled level counts as the last kind.
_REACHED_SHARE = 0.9
# One value holding more of the weight than this is a plateau, which smoothing would never leave.
_PLATEAU_SHARE = 0.5


@dataclass(frozen=True)
class PooledLevels:
    """The sharpest level that leaves the pool a given effective size.

    Margins are replaced by their normal scores under the inputs' law, so the output's scale, skew, steps and
    infinite values make no difference.
    """

    effective_size: float
    smooth: bool = True

    def aim(self, drawn: WeightedSample) -> Aim:
        values, failed = drawn.values, drawn.values >= 0
        sample = drawn._restricted(failed)
        if effective_sample_size(sample.log_weights) < self.effective_size:
            sample = self._smoothed(drawn) if self.smooth else self._cut(drawn)
        median = _weighted_median(values, sample.weights)
        tied = values == median
        plateau = bool(median < 0 and tied.sum() > 2 and sample.weights[tied].sum() > _PLATEAU_SHARE)
        stalled = plateau and median == values.max()
        if plateau:
            sample = drawn._restricted(tied if stalled else values > median)
        enough = sample.effective_size >= self.effective_size / 2
        reached = bool(enough and sample.weights[failed].sum() >= _REACHED_SHARE)
        return Aim(sample, reached, {"threshold": min(median, 0.0), "stalled": stalled})

    def _smoothed(self, drawn: WeightedSample) -> WeightedSample:
        scores, failed = normal_scores(drawn), drawn.values >= 0
        gaps = scores - (scores[failed].min() if failed.any() else scores.max())
        for width in _WIDTHS:
            sample = drawn._tilted(special.log_ndtr(gaps / width))
            if sample.effective_size >= self.effective_size:
                break
        return sample

    def _cut(self, drawn: WeightedSample) -> WeightedSample:
        order = np.argsort(-drawn.values)
        log_weights = drawn.log_weights[order]
        log_sizes = 2 * np.logaddexp.accumulate(log_weights) - np.logaddexp.accumulate(2 * log_weights)
        last = np.argmax(log_sizes >= min(math.log(self.effective_size), log_sizes.max()))
        return drawn._restricted(drawn.values >= min(drawn.values[order[last]], 0))


def normal_scores(drawn: WeightedSample) -> FloatArray:
    """Return −Φ⁻¹ of the estimated probability of exceeding each value; ties count half."""
    _, groups = np.unique(-drawn.values, return_inverse=True)
    masses = np.bincount(groups, drawn.weights)
    return np.asarray(-special.ndtri(np.clip(np.cumsum(masses) - masses / 2, 1e-300, 1 - 1e-12))[groups])


def _weighted_median(values: FloatArray, weights: FloatArray) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
