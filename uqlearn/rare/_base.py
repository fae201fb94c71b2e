"""What the estimators of a failure probability share."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import special

from uqlearn._checks import draw_seed
from uqlearn._typing import FloatArray
from uqlearn.core._estimate import Estimate, ProbabilityEstimate
from uqlearn.core._estimator import Estimator

# Enough failures for a plot or a sensitivity analysis, in 24 MB at 300 inputs.
MAX_FAILURE_SAMPLES = 10_000


class FailureReservoir:
    """A weighted sample of failure points that never grows past a fixed size.

    It keeps the points of highest priority weight / uniform, and lifts their weights to the priority of the
    best point dropped, so that weighted sums stay unbiased (Duffield, Lund and Thorup 2007).
    """

    def __init__(self, dim: int, rng: np.random.Generator) -> None:
        self._rng = np.random.default_rng(draw_seed(rng))
        self.U: FloatArray = np.empty((0, dim))
        self._log_weights: FloatArray = np.empty(0)
        self._priorities: FloatArray = np.empty(0)
        self._floor = -np.inf

    def add(self, U: FloatArray, log_weights: FloatArray | float = 0.0) -> None:
        """Offer failing points; their weights must be on one scale across calls."""
        log_weights = np.broadcast_to(log_weights, len(U))
        priorities = log_weights + self._rng.standard_exponential(len(U))
        kept = priorities > self._floor
        if not kept.any():
            return
        self.U = np.concatenate([self.U, U[kept]])
        self._log_weights = np.concatenate([self._log_weights, log_weights[kept]])
        self._priorities = np.concatenate([self._priorities, priorities[kept]])
        if len(self.U) > MAX_FAILURE_SAMPLES:
            self._floor = np.sort(self._priorities)[-MAX_FAILURE_SAMPLES - 1]
            kept = self._priorities > self._floor
            self.U, self._log_weights = self.U[kept], self._log_weights[kept]
            self._priorities = self._priorities[kept]

    @property
    def weights(self) -> FloatArray:
        """The weights of the kept points, summing to 1."""
        if not len(self.U):
            return np.empty(0)
        return np.asarray(special.softmax(np.maximum(self._log_weights, self._floor)))


class FailureSampler(Estimator):
    """An estimator of a probability that also keeps points drawn from the failure region.

    A subclass offers them to `self._failures`, and builds its result with `_probability`.
    """

    _needs_threshold = True

    def _start(self, problem: Any) -> None:
        super()._start(problem)
        self._failures = FailureReservoir(self._evaluator.dim, self._rng)

    def _probability(self, *, warnings: Iterable[str] = (), **fields: Any) -> Estimate:
        self.failure_samples_ = self.problem_.inputs.from_standard(self._failures.U)
        self.failure_weights_ = self._failures.weights
        return self._report(ProbabilityEstimate, warnings=warnings, **fields)
