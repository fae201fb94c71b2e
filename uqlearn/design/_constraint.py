"""One probabilistic constraint on a surrogate, as a smooth function of the design.

P(margin ≥ 0) ≤ limit says that the margin's quantile at that tail is not above 0. The quantile goes on
changing with the design where the probability is all but 0 or 1, so an optimiser can follow it from afar.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from uqlearn._support.typing import FloatArray
from uqlearn.core import ProbabilityEstimate, Problem
from uqlearn.inputs import Inputs
from uqlearn.pipeline import Belief, LearningLoop
from uqlearn.sampling import Proposal, draw, first_proposal, log_importance
from uqlearn.surrogates import Points

# The quantile is a mean over tail probabilities whose logs have this deviation. Less is rougher; more is
# biased, by its square over that of the reliability index.
_SMOOTHING = 0.15
# A boundary serves for a constraint's quantile if its probability is within this factor of the limit.
_NEAR_LIMIT = 3.0
_AIMING_STEPS = 8
POINTS = 2048


def tail_quantile(margins: FloatArray, weights: FloatArray, tail: float) -> float:
    """Return the margin beyond which a weighted sample has this probability, smoothed over its neighbours."""
    order = np.argsort(-margins)
    passed = special.ndtr(np.log(np.cumsum(weights[order]) / (len(order) * tail) + 1e-300) / _SMOOTHING)
    passed[-1] = 1
    return float(np.diff(passed, prepend=0) @ margins[order])


@dataclass(frozen=True, eq=False)
class Tail:
    """A constraint seen through fixed standard points, so that it is the same function at every call.

    The surrogate is moved by `doubt` of its deviations towards failure; below 0 that is optimism.
    """

    belief: Belief
    U: FloatArray
    weights: FloatArray
    limit: float
    doubt: float = 0.0

    @classmethod
    def draw(cls, belief: Belief, proposal: Proposal, limit: float, rng: np.random.Generator) -> Self:
        U = draw(proposal, POINTS, rng, quasi=True)
        return cls(replace(belief, shift=0.0), U, np.exp(log_importance(proposal, U)), limit)

    def first(self, n: int) -> Self:
        return replace(self, U=self.U[:n], weights=self.weights[:n])

    def margins(self, inputs: Inputs) -> FloatArray:
        assert self.belief.space is not None
        points = Points(self.belief.space, inputs.from_standard(self.U))
        if self.doubt:
            margins, stds = self.belief.margin(points)
        margins = margins + self.doubt * stds if self.doubt else self.belief.margin_alone(points)
        return np.clip(np.nan_to_num(margins, nan=np.inf), -1e150, 1e150)

    def quantile(self, inputs: Inputs) -> float:
        return tail_quantile(self.margins(inputs), self.weights, self.limit)

    def unit(self, inputs: Inputs) -> float:
        """Return about the change of the quantile that moves the reliability index by 1."""
        margins, beta = self.margins(inputs), -special.ndtri(self.limit)
        nearer = tail_quantile(margins, self.weights, float(special.ndtr(1 - beta)))
        return abs(tail_quantile(margins, self.weights, self.limit) - nearer) or self.belief.main.spread


@dataclass(eq=False)
class Constraint:
    """The loop that learns one constraint, and the design for which each of its runs was drawn."""

    name: str
    limit: float
    event: dict[str, Any]
    loop: LearningLoop
    #: A row for each run, NaN unless it was drawn from this constraint's boundary.
    drawn_at: FloatArray

    def tail(self, rng: np.random.Generator | None = None) -> Tail:
        loop = self.loop
        proposal = first_proposal(loop.evaluator.dim) if loop.pool is None else loop.pool.proposal
        return Tail.draw(loop.belief, proposal, self.limit, rng or loop.rng)

    def aim(self, problem: Problem) -> None:
        """Turn the loop to a design: to its boundary or, if that is far from the limit, to its quantile."""
        for _ in range(_AIMING_STEPS):
            tail = self.tail()
            margins = tail.margins(problem.inputs)
            at_threshold = self._is_near(float(np.mean(tail.weights * (margins >= 0))))
            self.loop.move(problem, 0.0 if at_threshold else tail_quantile(margins, tail.weights, self.limit))
            assert self.loop.pool is not None
            if self._is_near(self.loop.pool.probability) or not np.ptp(margins):
                return

    def _is_near(self, probability: float) -> bool:
        return 1 / _NEAR_LIMIT < probability / self.limit < _NEAR_LIMIT

    def bounded(self, estimate: ProbabilityEstimate) -> ProbabilityEstimate:
        """Return what can be said of a probability that is surely below the limit, and was not measured."""
        warnings = tuple(self.loop.unvaried())
        return replace(estimate, interval=(0.0, self.limit), std_error=np.nan, warnings=warnings)
