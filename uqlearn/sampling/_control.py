"""A control variate for the estimate: the weighted failure indicator, as a regression predicts it.

The estimate subtracts the prediction from each weight and adds back its mean, taken over many more points
that cost no model call. It stays unbiased however wrong the prediction is, since that is frozen before the
points are drawn; where it is right, most of the sampling error cancels.
"""

from dataclasses import dataclass

import numpy as np

from uqlearn._support.typing import FloatArray
from uqlearn.sampling._conditional import ConditionalProbability
from uqlearn.sampling._loop import draw
from uqlearn.sampling.proposals._gaussian import log_importance
from uqlearn.sampling.proposals._protocols import Proposal
from uqlearn.sampling.proposals._subspace import Subspace


@dataclass(frozen=True, eq=False)
class ControlVariate:
    """Predicts weight × indicator from the coordinates of `subspace`, in which `inner` is the proposal."""

    subspace: Subspace | None
    inner: Proposal
    chances: ConditionalProbability

    def at(self, U: FloatArray) -> FloatArray:
        """Return the prediction at whole points."""
        return self._predict(U if self.subspace is None else self.subspace.reduce(U))

    def mean(self, n: int, rng: np.random.Generator) -> float:
        """Estimate the prediction's mean under the proposal, from one scrambled sequence."""
        return float(self._predict(draw(self.inner, n, rng, quasi=True)).mean())

    def _predict(self, points: FloatArray) -> FloatArray:
        chances = self.chances(points)
        likely = chances > 1e-3
        log_weights = log_importance(self.inner, points[likely])
        # A polynomial that strays where the weights are huge must not cost more than one heavy failure.
        chances[likely] *= np.exp(np.minimum(log_weights, self.chances.largest_log_weight))
        return np.where(likely, chances, 0.0)
