"""Runs away from a fixed design, which show whether the design has met all that the model does."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from uqlearn._support.numerics import normalise
from uqlearn._support.typing import FloatArray
from uqlearn.core import Function
from uqlearn.inputs import Inputs, normal_design

#: Runs that meet, nineteen times in twenty, a region that holds 2% of the probability at the edge.
LEAST_SPOTS = 48
# Half of the runs are spread this much wider, in standard space. More finds rarer hinges, with smaller
# weights.
_WIDTH = 1.7


@dataclass(frozen=True, eq=False)
class SpotCheck:
    """Physical points, their (n, m) outputs, and weights that sum to 1."""

    X: FloatArray
    outputs: FloatArray
    weights: FloatArray

    @classmethod
    def run(cls, model: Function, inputs: Inputs, count: int) -> Self:
        """The points are the same at every call, which keeps a method deterministic."""
        dim = inputs.standard_dim
        # With many inputs, a width that grows as fast would leave the wide points no weight at all.
        width = min(_WIDTH, 1 + 2 / np.sqrt(dim))
        U = normal_design("sobol", count, dim, np.random.default_rng(0))
        U[count // 2 :] *= width
        log_wide = np.sum(U**2, axis=1) * (1 - width**-2) / 2 - dim * np.log(width)
        X = inputs.from_standard(U)
        return cls(X, model(X), normalise(-np.logaddexp(0, log_wide)))

    def squared_error(self, predicted: FloatArray) -> FloatArray:
        """Return the mean squared error of (n, m) predictions, under the inputs' distribution."""
        return np.asarray(self.weights @ (self.outputs - predicted) ** 2)
