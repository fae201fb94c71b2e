"""The outputs' mean from a given proposal."""

import math
from typing import Any

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn._support.typing import FloatArray
from uqlearn.core import Evaluator, around, as_shown, critical_value
from uqlearn.sampling import Proposal, TermSums, log_importance, weighted_batches

# Points of the inputs' own distribution that are looked at for parts which the proposal does not reach, and
# the most of them that are run, as a number and as a share of the budget.
_LOOKED_AT, _MOST_PROBES, _PROBING_SHARE = 4096, 32, 0.05
_REMEDY = "Widen the proposal, or use AdaptiveImportanceSampling, which learns one."


class WeightedMean:
    def __init__(self, evaluator: Evaluator, proposal: Proposal, rng: np.random.Generator) -> None:
        self.evaluator, self.proposal, self.rng, self.sums = evaluator, proposal, rng, TermSums()
        self._unreached: FloatArray | float = 0.0

    def probe(self) -> None:
        """Measure what the mean has from points so unlikely under the proposal that none will be drawn."""
        evaluator = self.evaluator
        U = self.rng.standard_normal((_LOOKED_AT, evaluator.dim))
        U = U[log_importance(self.proposal, U) > math.log(evaluator.budget)]
        if count := min(len(U), _MOST_PROBES, int(_PROBING_SHARE * evaluator.budget)):
            self._unreached = len(U) / _LOOKED_AT * np.abs(self._outputs(U[:count])).mean(axis=0)

    def sample(self, n: int) -> None:
        for batch in weighted_batches(self.proposal, n, self.evaluator.dim, self.rng):
            self.sums.add(batch, self._outputs(batch.U) * np.exp(batch.log_ratios)[:, np.newaxis])

    def fields(self, confidence: float) -> dict[str, Any]:
        mean, (diagnostics, warnings) = self.sums.average()[0], self.sums.judge(_REMEDY)
        if np.any(self._unreached > mean.std_error):
            warnings.append(
                Concern(
                    "missed_failures",
                    "The output is not 0 where the proposal draws few points or none.",
                    _REMEDY,
                )
            )
        return {
            "value": as_shown(mean.value),
            "std_error": as_shown(mean.std_error),
            "interval": around(mean.value, critical_value(confidence, mean.dof) * mean.std_error),
            "warnings": warnings,
            "diagnostics": diagnostics,
        }

    def _outputs(self, U: FloatArray) -> FloatArray:
        runs = self.evaluator.run_standard(U)
        if runs.errors:
            remedy = "A weighted mean cannot leave runs out. Use Moments, which can."
            raise runs.error(self.evaluator.problem.inputs.names, remedy)
        return runs.outputs
