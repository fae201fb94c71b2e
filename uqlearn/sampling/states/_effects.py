"""The margin as a sum of effects: one for each unusual value, and a cubic in each free axis."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from uqlearn._support.typing import FloatArray
from uqlearn.sampling.states._parts import Parts

# The effects add up if their sum leaves less than this share of the margins' deviation.
_LEFT = 0.15
_RUNS_PER_TERM = 2


@dataclass(frozen=True, eq=False)
class Effects:
    """`error` is the deviation of what the sum leaves."""

    parts: Parts
    coefficients: FloatArray
    error: float

    @classmethod
    def fit(cls, parts: Parts, U: FloatArray, margins: FloatArray) -> Self | None:
        """Return the sum if it stands in for the model, as it does where capacities add up."""
        design = _terms(parts, U)
        if len(U) < _RUNS_PER_TERM * design.shape[1] or not np.isfinite(margins).all() or not np.ptp(margins):
            return None
        values = margins / np.abs(margins).max()
        coefficients = np.linalg.lstsq(design, values)[0]
        error = float(np.std(values - design @ coefficients))
        return cls(parts, coefficients, error) if error < _LEFT * values.std() else None

    def __call__(self, U: FloatArray) -> FloatArray:
        """Return the margins, in units of its own."""
        return np.asarray(_terms(self.parts, U) @ self.coefficients)

    def drawn(self, U: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self(U) + self.error * rng.standard_normal(len(U))


def _terms(parts: Parts, U: FloatArray) -> FloatArray:
    Z = U[:, parts.free]
    return np.column_stack([np.ones(len(U)), parts.states(U), Z, Z**2, Z**3])
