"""The probability on a surrogate, from a fixed sample that is large enough to add little error."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray
from uqlearn.core import ProbabilityEstimate, critical_value, skipped_failures
from uqlearn.pipeline._loop import LearningLoop
from uqlearn.pipeline._measure import Measurement
from uqlearn.sampling import Proposal, draw, log_importance

# Independent scramblings, whose spread gives the sampling error, and the points of each.
_GROUPS, _POINTS = 16, 2048


@dataclass(frozen=True, eq=False)
class FineSample:
    U: FloatArray
    weights: FloatArray

    @classmethod
    def draw(cls, proposal: Proposal, rng: np.random.Generator) -> Self:
        with single_threaded():
            U = np.concatenate([draw(proposal, _POINTS, rng, quasi=True) for _ in range(_GROUPS)])
            return cls(U, np.exp(log_importance(proposal, U)))

    def on_surrogate(self, loop: LearningLoop) -> FloatArray:
        """Return each point's term in the surrogate's probability."""
        belief = loop.belief
        with single_threaded():
            points = belief.points(self.U)
            terms = self.weights * (belief.margin_alone(points) >= 0)
            if belief.tilt is not None and terms.any():
                terms[terms > 0] *= np.exp(belief.tilt(points.X[terms > 0]))
        return np.asarray(terms)


def with_sampling(measurement: Measurement, terms: FloatArray) -> Measurement:
    """Add the sampling error of a fine sample's terms."""
    means = terms.reshape(_GROUPS, -1).mean(axis=1)
    if not means.any():
        return measurement
    error = critical_value(0.95, _GROUPS - 1) * means.std(ddof=1) / means.mean() / math.sqrt(_GROUPS)
    return measurement.widened(error, error)


def measured_probability(
    loop: LearningLoop, on_surrogate: float, measurement: Measurement, confidence: float
) -> ProbabilityEstimate:
    """Correct a probability on the loop's surrogate by a measurement, and give it the loop's verdict."""
    check, (low, high) = loop.verdict().check, measurement.ends(confidence)
    interval = (on_surrogate * low, min(on_surrogate * high, 1.0)) if on_surrogate else (0.0, 1.0)
    warnings = [] if check.passed else [f"The surrogate did not pass its check. {check.reason}"]
    return ProbabilityEstimate(
        method="Importance sampling on a surrogate",
        value=on_surrogate * measurement.factor,
        std_error=(interval[1] - interval[0]) / (2 * critical_value(confidence)),
        interval=interval,
        confidence=confidence,
        n_calls=loop.evaluator.n_calls,
        warnings=(*warnings, *loop.unvaried(), *skipped_failures(loop.evaluator)),
        diagnostics={"surrogate": loop.training.name, "check_passed": check.passed},
    )
