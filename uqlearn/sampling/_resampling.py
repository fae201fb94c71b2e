"""From weighted points to fewer: equally weighted ones, or a sample of bounded size."""

import numpy as np
from scipy import special

from uqlearn._support.checks import draw_seed
from uqlearn._support.typing import FloatArray, IntArray

# Enough points for a plot or a sensitivity analysis, in 24 MB at 300 inputs.
RESERVOIR_SIZE = 10_000


class Reservoir:
    """A weighted sample that never grows past a fixed size.

    It keeps the points of highest priority weight / uniform, and lifts their weights to the priority of the
    best point dropped, so that weighted sums stay unbiased (Duffield, Lund and Thorup 2007).
    """

    size = RESERVOIR_SIZE

    def __init__(self, dim: int, rng: np.random.Generator, size: int = RESERVOIR_SIZE) -> None:
        self.size = size
        self._rng = np.random.default_rng(draw_seed(rng))
        self.U: FloatArray = np.empty((0, dim))
        self._log_weights: FloatArray = np.empty(0)
        self._priorities: FloatArray = np.empty(0)
        self._floor = -np.inf

    def add(self, U: FloatArray, log_weights: FloatArray | float = 0.0) -> None:
        """Offer points; their weights must be on one scale across calls."""
        log_weights = np.broadcast_to(log_weights, len(U))
        priorities = log_weights + self._rng.standard_exponential(len(U))
        kept = priorities > self._floor
        if not kept.any():
            return
        self.U = np.concatenate([self.U, U[kept]])
        self._log_weights = np.concatenate([self._log_weights, log_weights[kept]])
        self._priorities = np.concatenate([self._priorities, priorities[kept]])
        if len(self.U) > self.size:
            self._floor = np.sort(self._priorities)[-self.size - 1]
            kept = self._priorities > self._floor
            self.U, self._log_weights = self.U[kept], self._log_weights[kept]
            self._priorities = self._priorities[kept]

    @property
    def weights(self) -> FloatArray:
        """The weights of the kept points, summing to 1."""
        if not len(self.U):
            return np.empty(0)
        return np.asarray(special.softmax(np.maximum(self._log_weights, self._floor)))


def systematic_rows(weights: FloatArray, n: int, offset: float) -> IntArray:
    """Return n rows in their order, at even steps of the total weight. A uniform `offset` is unbiased."""
    totals = np.cumsum(weights)
    chosen = np.searchsorted(totals, (offset + np.arange(n)) / n * totals[-1], side="right")
    return np.asarray(np.minimum(chosen, np.flatnonzero(weights)[-1]))
