"""One probabilistic constraint on a surrogate, as a smooth function of the design.

P(margin ≥ 0) ≤ limit says that the margin's quantile at that tail is not above 0. The quantile goes on
changing with the design where the probability is all but 0 or 1, so an optimiser can follow it from afar.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import ProbabilityEstimate, Problem
from uqlearn.inputs import Inputs
from uqlearn.learning import POOL_POINTS, Fit, Pool, Predictor, Survey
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

    predictor: Predictor
    U: FloatArray
    weights: FloatArray
    limit: float
    doubt: float = 0.0

    @classmethod
    def draw(cls, predictor: Predictor, proposal: Proposal, limit: float, rng: np.random.Generator) -> Self:
        U = draw(proposal, POINTS, rng, quasi=True)
        return cls(replace(predictor, shift=0.0), U, np.exp(log_importance(proposal, U)), limit)

    def first(self, n: int) -> Self:
        return replace(self, U=self.U[:n], weights=self.weights[:n])

    def margins(self, inputs: Inputs) -> FloatArray:
        assert self.predictor.space is not None
        points = Points(self.predictor.space, inputs.from_standard(self.U))
        if self.doubt:
            margins, stds = self.predictor.margin(points)
        margins = margins + self.doubt * stds if self.doubt else self.predictor.mean(points)
        return np.clip(np.nan_to_num(margins, nan=np.inf), -1e150, 1e150)

    def quantile(self, inputs: Inputs) -> float:
        return tail_quantile(self.margins(inputs), self.weights, self.limit)

    def unit(self, inputs: Inputs) -> float:
        """Return about the change of the quantile that moves the reliability index by 1."""
        margins, beta = self.margins(inputs), -special.ndtri(self.limit)
        nearer = tail_quantile(margins, self.weights, float(special.ndtr(1 - beta)))
        return abs(tail_quantile(margins, self.weights, self.limit) - nearer) or self.predictor.main.spread


@dataclass(frozen=True, eq=False)
class Constraint:
    """One constraint's surrogates, and its latest survey: None until it has been aimed at a design."""

    name: str
    limit: float
    event: dict[str, Any]
    fit: Fit
    survey: Any

    def tail(self, rng: np.random.Generator) -> Tail:
        dim = self.fit.evidence.problem.inputs.standard_dim
        proposal = first_proposal(dim) if self.survey is None else self.survey.pool.proposal
        return Tail.draw(self.fit.predictor, proposal, self.limit, rng)

    def aimed(self, problem: Problem, drawn: BoolArray, rng: np.random.Generator) -> Self:
        """Turn to a design: to its boundary or, if that is far from the limit, to its quantile.

        A classifier learns nothing away from its boundary, and keeps to that.
        """
        for _ in range(_AIMING_STEPS):
            tail = self.tail(rng)
            margins = tail.margins(problem.inputs)
            stays = self.fit.classifies or self._is_near(float(np.mean(tail.weights * (margins >= 0))))
            shift = 0.0 if stays else tail_quantile(margins, tail.weights, self.limit)
            self = self._surveyed(problem, shift, drawn, rng)
            if self.fit.classifies or self._is_near(self.survey.pool.probability) or not np.ptp(margins):
                break
        return self

    def fine_pool(self, rng: np.random.Generator) -> Pool:
        return Pool.draw(self.survey.predictor, self.survey.pool.proposal, 8 * POOL_POINTS, rng, apart=True)

    def estimate(
        self, problem: Problem, pool: Pool, in_doubt: bool, confidence: float, rng: np.random.Generator
    ) -> ProbabilityEstimate:
        """Return the probability at a design near the one aimed at, through the points of its `fine_pool`."""
        if self.survey.predictor.shift:
            self = self._surveyed(problem, 0.0, self.survey.drawn, rng)
            pool = self.fine_pool(rng)
        predictor, verdict = replace(self.survey.predictor, problem=problem), self.survey.verdict
        estimate: ProbabilityEstimate = verdict.estimate(
            confidence, replace(pool, margin=predictor.mean(predictor.points(pool.U)))
        )
        if in_doubt or (estimate.reliable and estimate.value):
            return estimate
        # It is surely below the limit, and was not measured.
        return replace(
            estimate, interval=(0.0, self.limit), std_error=np.nan, warnings=tuple(verdict.unvaried)
        )

    def _surveyed(self, problem: Problem, shift: float, drawn: BoolArray, rng: np.random.Generator) -> Self:
        predictor = replace(self.fit.predictor, problem=problem, shift=shift)
        survey = Survey.of(self.fit, predictor, drawn, self.survey, True, rng)
        return replace(self, fit=survey.fit, survey=survey)

    def _is_near(self, probability: float) -> bool:
        return 1 / _NEAR_LIMIT < probability / self.limit < _NEAR_LIMIT
