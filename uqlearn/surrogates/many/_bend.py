"""A quadratic of each output's own, which no process that is shared by all could learn."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from uqlearn._support.typing import FloatArray
from uqlearn.surrogates.many._shapes import components

# Rounds of fitting the process and the quadratics in turn.
_ROUNDS = 2
# The three terms are nearly alike where an output follows the level, so their coefficients are held back.
_RIDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Bend:
    """t = p + a·p² + b·p·L + c·L², with p an output's predicted value and L the level of them all.

    A load at each instant over one capacity is such a case: each instant bends along a direction of its own
    among the inputs, and yet takes three coefficients.
    """

    axis: FloatArray
    coef: FloatArray
    #: The runs' least and greatest p. Beyond those the terms stay as they are, since a parabola turns back.
    reach: FloatArray

    @classmethod
    def of(cls, T: FloatArray, left_out: FloatArray) -> tuple[Self, FloatArray]:
        """Return it, and the p of the runs T. The matrix `left_out` turns outputs into held-out errors."""
        axis, straight, errors = components(T, np.inf)[0], T, left_out @ T
        for _ in range(_ROUNDS):
            P = straight - left_out @ straight
            level = (P @ axis)[:, np.newaxis]
            terms = np.array(np.broadcast_arrays(P * P, P * level, level * level))
            missed = left_out @ terms
            gram = np.einsum("anm,bnm->mab", missed, missed) * (1 + _RIDGE * np.eye(3)) + 1e-300 * np.eye(3)
            coef = np.linalg.solve(gram, np.einsum("anm,nm->ma", missed, errors)[..., np.newaxis])[..., 0].T
            straight = T - np.einsum("anm,am->nm", terms, coef)
        return cls(axis, coef, np.array([straight.min(axis=0), straight.max(axis=0)])), straight

    def __call__(self, P: FloatArray) -> FloatArray:
        held = np.clip(P, *self.reach)
        level, (a, b, c) = (held @ self.axis)[:, np.newaxis], self.coef
        return np.asarray(P + held * (a * held + b * level) + c * level**2)
