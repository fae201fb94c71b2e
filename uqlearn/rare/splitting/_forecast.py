"""What a pilot without selection teaches about how a chain's score foretells its last one."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special, stats

from uqlearn._support.numerics import deviation, working_units
from uqlearn._support.typing import FloatArray

# Last scores more skewed than this have a tail in which an exponential potential picks a single particle.
_SKEWED = 1.0
_POWERS = (0.0, 0.25, 0.5, 1.0)


@dataclass(frozen=True)
class Rescaling:
    """A Box-Cox transform of the oriented score, constant below `floor`. A power of 1 changes nothing."""

    power: float = 1.0
    sign: float = 1.0
    floor: float = 1.0
    #: With a power of 1, what scores whose squares would be out of range are divided by.
    unit: float = 1.0

    @classmethod
    def fit(cls, last: FloatArray, threshold: float, sign: float) -> Self:
        """Choose the power that makes a positive, skewed score nearest to normal."""
        raw, unit = sign * last, float(working_units(last[:, np.newaxis])[0])
        floor = float(min(raw.min(), sign * threshold / 2))
        if floor <= 0 or deviation(raw) < 1e-6 * raw.mean() or stats.skew(raw / floor) < _SKEWED:
            return cls(unit=unit)
        return cls(max(_POWERS, key=lambda power: stats.boxcox_llf(power, raw / floor)), sign, floor, unit)

    def __call__(self, scores: FloatArray) -> FloatArray:
        if self.power == 1:
            return scores / self.unit
        return np.asarray(
            self.sign * special.boxcox(np.maximum(self.sign * scores / self.floor, 1), self.power)
        )


def forecast_slopes(scores: FloatArray) -> FloatArray:
    """Regress the last score on each earlier one, and shrink each slope by its noise."""
    centred = scores - scores.mean(axis=1, keepdims=True)
    spreads = centred.std(axis=1)
    varying = spreads > 1e-12 * np.abs(scores).max(axis=1)
    if not varying[-1]:
        return np.ones(len(scores))
    spreads = np.where(varying, spreads, 1.0)
    correlations = np.where(varying, centred @ centred[-1] / (scores.shape[1] * spreads * spreads[-1]), 0.0)
    signal = correlations**2 * scores.shape[1]
    shrinkage = np.maximum(1 - 2 * (1 - correlations**2) / np.maximum(signal, 1e-12), 0)
    return np.asarray(shrinkage * correlations * spreads[-1] / spreads)
