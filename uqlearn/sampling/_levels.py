"""Level rules: targets that approach a failure region step by step. Failure is ``values >= 0``."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from uqlearn._support.numerics import effective_sample_size
from uqlearn._support.typing import FloatArray
from uqlearn.sampling._loop import IntermediateTarget
from uqlearn.sampling._weights import WeightedSample

# Fractions of the last σ among which the next is sought.
_SIGMA_RATIOS = np.geomspace(1e-4, 1, 28)
# Widths tried for the smoothed indicator, in normal scores, from the sharpest.
_WIDTHS = np.geomspace(0.03, 30, 28)
# The share of the weight in the failure region from which a pooled level counts as the last kind.
_REACHED_SHARE = 0.9
# One value holding more of the weight than this is a plateau, which smoothing would never leave.
_PLATEAU_SHARE = 0.5


@dataclass(frozen=True)
class QuantileLevels:
    """Aim at the highest fraction of each level (CE, de Boer et al. 2005)."""

    elite_fraction: float

    def aim(self, drawn: WeightedSample) -> IntermediateTarget:
        values = drawn.values
        threshold = min(float(np.quantile(values, 1 - self.elite_fraction, method="lower")), 0.0)
        tied = threshold < 0 and np.mean(values == threshold) > self.elite_fraction
        stalled = bool(tied and threshold == values.max())
        # Keeping a whole step of a stepped output would fit the same proposal again.
        elite = values > threshold if tied and not stalled else values >= threshold
        return IntermediateTarget(
            drawn._restricted(elite), threshold == 0, {"threshold": threshold, "stalled": stalled}
        )


class SmoothLevels:
    """Aim at Φ(margin/σ), with σ as low as the weights' variation allows (Papaioannou's iCE)."""

    def __init__(self, target_cov: float) -> None:
        self.target_cov = target_cov
        self.sigma = math.inf

    def aim(self, drawn: WeightedSample) -> IntermediateTarget:
        values = drawn.values
        smoothed = special.log_ndtr(values / self.sigma) if self.sigma < math.inf else np.zeros(len(values))
        reached = _variation(np.where(values >= 0, -smoothed, -np.inf)) < self.target_cov
        stalled = bool(values.max() < 0 and np.all(values[values > -np.inf] == values.max()))
        if not stalled:
            self.sigma = self._next_sigma(drawn)
            drawn = drawn._tilted(special.log_ndtr(values / self.sigma))
        threshold = min(_weighted_median(values, drawn.weights), 0.0)
        return IntermediateTarget(
            drawn, reached, {"threshold": threshold, "stalled": stalled, "sigma": self.sigma}
        )

    def _next_sigma(self, drawn: WeightedSample) -> float:
        """Return the least σ that meets the target, or the one that comes nearest."""
        sizes = np.abs(drawn.values[np.isfinite(drawn.values)])
        largest = min(self.sigma, 10 * float(sizes.mean()) if sizes.any() else 1.0)

        def excess(ratio: float) -> float:
            smoothed = special.log_ndtr(drawn.values / (ratio * largest))
            return _variation(drawn.log_weights + smoothed) - self.target_cov

        excesses = np.array([excess(ratio) for ratio in _SIGMA_RATIOS])
        best = int(np.argmin(np.maximum(excesses, 0)))
        if best and excesses[best] < 0:
            return largest * float(optimize.brentq(excess, *_SIGMA_RATIOS[best - 1 : best + 1], rtol=1e-3))
        return largest * float(_SIGMA_RATIOS[best])


def _variation(log_weights: FloatArray) -> float:
    """Return the weights' coefficient of variation."""
    size = effective_sample_size(log_weights)
    return math.sqrt(max(len(log_weights) / size - 1, 0)) if size else math.inf


@dataclass(frozen=True)
class PooledLevels:
    """The sharpest level that leaves the pool a given effective size.

    Margins are replaced by their normal scores under the inputs' distribution, so the output's scale, skew,
    steps and infinite values make no difference.
    """

    effective_size: float
    smooth: bool = True

    def aim(self, drawn: WeightedSample) -> IntermediateTarget:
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
        return IntermediateTarget(sample, reached, {"threshold": min(median, 0.0), "stalled": stalled})

    def _smoothed(self, drawn: WeightedSample) -> WeightedSample:
        scores, failed = normal_scores(drawn.values, drawn.weights), drawn.values >= 0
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


def normal_scores(values: FloatArray, weights: FloatArray) -> FloatArray:
    """Return −Φ⁻¹ of the estimated probability of exceeding each value; ties count half."""
    _, groups = np.unique(-values, return_inverse=True)
    masses = np.bincount(groups, weights)
    return np.asarray(-special.ndtri(np.clip(np.cumsum(masses) - masses / 2, 1e-300, 1 - 1e-12))[groups])


def _weighted_median(values: FloatArray, weights: FloatArray) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
