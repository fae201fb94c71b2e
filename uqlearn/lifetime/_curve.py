"""The surrogate's probability of failing by each time, from one weighted sample.

Every instant has a likeliest way to fail. On a surrogate they can all be found, and drawn about in the shares
that make each time as precise as the others.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special, stats

from uqlearn._support.numerics import row_blocks
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import Gate
from uqlearn.inputs import MAX_SCORE
from uqlearn.learning import POOL_POINTS, Predictor, subsample
from uqlearn.lifetime._times import ByTime, by_time
from uqlearn.models import output_names
from uqlearn.sampling import (
    SCRAMBLINGS,
    GaussianMixtureProposal,
    MixedProposal,
    Proposal,
    draw,
    log_importance,
)

#: A time whose probability is below this is only bounded.
LEAST_PROBABILITY = 1e-12
# The design points sought at most, and the steps towards each. Neighbours stand in for the others.
_MOST_POINTS, _STEPS = 256, 12
# Differences this wide in U step over a surrogate's ripples. No move is longer than the second.
_DIFFERENCE, _LONGEST_MOVE = 0.05, 2.0
# The share of the draws that is left to the pool's proposal, which assumes nothing of the instants.
_DEFENSIVE = 0.2
# Sampling stops once every time has this relative standard error, or after so many batches.
_PRECISION, _MOST_BATCHES = 0.004, 2 * SCRAMBLINGS

Tilt = Callable[[FloatArray], FloatArray]


@dataclass(frozen=True, eq=False)
class Sample:
    """Independent estimates, a row each, of the probability of first failing at each time."""

    steps: FloatArray
    n_survived: int

    @property
    def curves(self) -> FloatArray:
        """Failure by each time, given survival so far."""
        lost = self.steps[:, : self.n_survived].sum(axis=1).mean()
        later = self.steps * (np.arange(self.steps.shape[1]) >= self.n_survived)
        return np.asarray(np.cumsum(later, axis=1) / max(1 - lost, LEAST_PROBABILITY))

    @property
    def value(self) -> FloatArray:
        return np.asarray(self.curves.mean(axis=0))

    @property
    def relative_error(self) -> FloatArray:
        return np.asarray(stats.sem(self.curves / np.maximum(self.value, 1e-300)))


@dataclass(frozen=True, eq=False)
class Curve:
    """A predictor whose problem's system is `ByTime`, and the names of its judged outputs."""

    predictor: Predictor
    units: FloatArray
    names: Sequence[str]

    @cached_property
    def centres(self) -> tuple[FloatArray, IntArray]:
        """The design point of each way to fail, by Hasofer and Lind's iteration, and its step in time."""
        steps = self._ways(np.zeros((1, self._dim)))[1]
        ways = np.unique(np.linspace(0, len(steps) - 1, _MOST_POINTS).round().astype(int))
        U, moving = np.zeros((len(ways), self._dim)), np.arange(len(ways))
        offsets = _DIFFERENCE * np.vstack([np.zeros(self._dim), np.eye(self._dim)])
        for _ in range(_STEPS):
            values = np.empty((len(moving), len(offsets)))
            for rows in row_blocks(len(moving), len(offsets) * (len(steps) + self._dim)):
                probes = (U[moving[rows], np.newaxis] + offsets).reshape(-1, self._dim)
                own = np.repeat(ways[moving[rows]], len(offsets))
                values[rows] = self._ways(probes)[0][np.arange(len(own)), own].reshape(-1, len(offsets))
            slopes = (values[:, 1:] - values[:, :1]) / _DIFFERENCE
            depths = np.maximum(np.einsum("nd,nd->n", slopes, U[moving]) - values[:, 0], 0)
            moves = slopes * (depths / (np.sum(slopes**2, axis=1) + 1e-300))[:, np.newaxis] - U[moving]
            moves = np.where(slopes.any(axis=1, keepdims=True), moves, 0)
            lengths = np.linalg.norm(moves, axis=1)
            U[moving] += moves * (_LONGEST_MOVE / np.maximum(lengths, _LONGEST_MOVE))[:, np.newaxis]
            if not len(
                moving := moving[(lengths > _DIFFERENCE) & (np.linalg.norm(U[moving], axis=1) < MAX_SCORE)]
            ):
                break
        return U, steps[ways]

    def proposal(self, other: Proposal, n_survived: int) -> Proposal:
        """The shares minimise the sum of the times' relative variances, as design points foretell them."""
        U, steps = self.centres
        chances = special.ndtr(-np.linalg.norm(U, axis=1))
        totals = np.cumsum(np.bincount(steps, chances * (steps >= n_survived), self._table.shape[1]))
        needs = np.cumsum(np.where(totals > LEAST_PROBABILITY, 1 / (totals + 1e-100) ** 2, 0)[::-1])[::-1]
        shares = chances * np.sqrt(np.where(steps >= n_survived, needs[steps], 1))
        if not (kept := shares > shares.sum() * _PRECISION**2).any():
            return other
        shifts = GaussianMixtureProposal(U[kept], weights=shares[kept])
        return MixedProposal((shifts, other), np.array([1 - _DEFENSIVE, _DEFENSIVE]))

    def first_failures(
        self, proposal: Proposal, rng: np.random.Generator, tilt: Tilt | None = None, most: int = 0
    ) -> FloatArray:
        """Draw one batch. If each value of the `tilt` costs a run, it is taken at `most` failures."""
        U = draw(proposal, 4 * POOL_POINTS, rng, quasi=True)
        failed = np.vstack([self._by_time(U[rows]) >= 0 for rows in row_blocks(len(U), self._table.size)])
        rows = np.flatnonzero(failed[:, -1])
        steps, logs = failed[rows].argmax(axis=1), log_importance(proposal, U[rows]) - np.log(len(U))
        if most and len(rows) > most:
            # Each failure counts for its share of the probability by its own time.
            by_then = np.log(np.cumsum(np.bincount(steps, np.exp(logs))) + 1e-300)[steps]
            some, sizes = subsample(logs - by_then, most, rng)
            rows, steps, logs = rows[some], steps[some], sizes + by_then[some]
        if tilt is not None and len(rows):
            logs = logs + tilt(self.predictor.problem.inputs.from_standard(U[rows]))
        return np.bincount(steps, np.exp(logs), failed.shape[1]).astype(float)

    def sample(
        self, proposal: Proposal, n_survived: int, rng: np.random.Generator, tilt: Tilt | None, weighings: int
    ) -> Sample:
        """`weighings` limits the values of the tilt in all, unless it is 0."""
        batches: list[FloatArray] = []
        while len(batches) < (SCRAMBLINGS if weighings else _MOST_BATCHES):
            batches += [
                self.first_failures(proposal, rng, tilt, weighings // SCRAMBLINGS) for _ in range(SCRAMBLINGS)
            ]
            sample = Sample(np.array(batches), n_survived)
            if np.all(sample.relative_error[sample.value > LEAST_PROBABILITY] < _PRECISION):
                break
        return sample

    @property
    def _dim(self) -> int:
        return self.predictor.problem.inputs.standard_dim

    @cached_property
    def _parts(self) -> tuple[Gate, IntArray]:
        system = self.predictor.problem.system
        assert isinstance(system, ByTime)
        return system.parts(output_names(len(self.units), self.names))

    @property
    def _table(self) -> IntArray:
        return self._parts[1]

    def _margins(self, U: FloatArray) -> FloatArray:
        outputs = self.predictor.main.outputs(self.predictor.points(U))
        return np.asarray(self.predictor.problem.event.margins(outputs) / self.units)

    def _by_time(self, U: FloatArray) -> FloatArray:
        """A run that crashes does so at the first time."""
        margins, crashes = by_time(*self._parts, self._margins(U)), self.predictor.crashes
        if crashes is not None:
            margins[crashes.mean(self.predictor.points(U)) >= 0] = self.predictor.crash_side
        return margins

    def _ways(self, U: FloatArray) -> tuple[FloatArray, IntArray]:
        """Return the margins and steps of the ways to fail: a series system's entries, or else the times."""
        (joint, table), margins = self._parts, self._margins(U)
        if len(table) > 1 and joint != Gate(1, tuple(range(len(table)))):
            return by_time(joint, table, margins), np.arange(table.shape[1])
        columns, first = np.unique(table, return_index=True)
        return margins[:, columns], first % table.shape[1]
