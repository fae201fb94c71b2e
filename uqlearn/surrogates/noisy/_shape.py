"""The distribution of scaled residuals, whose skew and tails change with the mean."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize

from uqlearn._support.typing import FloatArray

# The prior deviations of the centre, the log scale, the skew and the log lightness of the tails; and of their
# slopes along the mean. Wider follows a changing shape sooner, and makes the tails of few runs noisier.
_PRIOR = np.array([[1.0, 1.0, 0.3, 0.15], [0.15, 0.1, 0.1, 0.05]])


@dataclass(frozen=True, eq=False)
class Shape:
    """The sinh-arcsinh family of Jones and Pewsey (2009). `place` is the mean, in its own deviations."""

    coefficients: FloatArray

    @classmethod
    def fit(cls, residuals: FloatArray, place: FloatArray) -> Self:
        def loss(flat: FloatArray) -> float:
            z, log_slope = cls(flat.reshape(_PRIOR.shape) * _PRIOR)._mapped(residuals, place)
            return float(np.sum(z**2 / 2 - log_slope) + flat @ flat / 2)

        found = optimize.minimize(
            loss, np.zeros(_PRIOR.size), method="L-BFGS-B", bounds=[(-8, 8)] * _PRIOR.size
        )
        return cls(found.x.reshape(_PRIOR.shape) * _PRIOR)

    def to_score(self, residuals: FloatArray, place: FloatArray) -> FloatArray:
        return self._mapped(residuals, place)[0]

    def from_score(self, z: FloatArray, place: FloatArray) -> FloatArray:
        centre, scale, skew, lightness = self._at(place)
        return np.asarray(centre + scale * np.sinh((np.arcsinh(z) + skew) / lightness))

    def _mapped(self, residuals: FloatArray, place: FloatArray) -> tuple[FloatArray, FloatArray]:
        centre, scale, skew, lightness = self._at(place)
        x = np.clip((residuals - centre) / scale, -1e6, 1e6)
        inner = np.clip(lightness * np.arcsinh(x) - skew, -30, 30)
        return np.sinh(inner), np.log(np.cosh(inner) * lightness / scale / np.hypot(1, x))

    def _at(self, place: FloatArray) -> tuple[FloatArray, ...]:
        centre, scale, skew, lightness = (level + slope * place for level, slope in self.coefficients.T)
        return centre, np.exp(scale), skew, np.exp(lightness)
