"""Fitting the proposal to the posterior, level by level, with scouts to find where its ridges go."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from uqlearn._support.numerics import effective_sample_size, log_sum_exp
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray
from uqlearn.calibration.sampler._curved import BentMixture
from uqlearn.calibration.sampler._modes import Climber
from uqlearn.sampling import IntermediateTarget, WeightedSample, adapt, log_importance, standard_logpdf

# Learning takes at most so many levels, unless those would have under so many points for each coordinate.
_LEVELS, _POINTS_PER_AXIS = 18, 40
# It ends once so many levels in a row have had this effective share, and the scouts find nothing new.
_SETTLED_LEVELS, _EFFICIENT = 2, 0.45
# So many scouts go out after every so many levels. They stay within this share of their ridge's length.
_SCOUTS, _SCOUTING_GAP, _TETHER = 16, 3, 0.1
# A scout is past the proposal if it would have this many times the mean weight. Until it is reached, it
# counts in the fits for up to this share of the mass.
_PAST, _SCOUT_MASS = 30.0, 0.02
# One that is still past it in the end, at this share of the highest density, flags the result.
_HIGH = 0.1


class Learner:
    """The target and the family of the adaptive loop.

    Weights cannot show a ridge that bends away from the proposal, since no point falls on it. So scouts are
    sent ahead, and climb onto it.
    """

    def __init__(self, proposal: BentMixture, climber: Climber | None) -> None:
        self.proposal, self.climber, self.unreached = proposal, climber, False
        self._splits, self._scouts, self._heights = 0, np.empty((0, len(proposal.flat))), np.empty(0)

    def learn(
        self,
        evaluate: Callable[[FloatArray], FloatArray],
        n: int,
        reach: FloatArray,
        rng: np.random.Generator,
    ) -> tuple[WeightedSample, int]:
        """Spend up to n points. Return the weighted ones, and how many were spent."""
        size, left, settled = max(n // _LEVELS, min(_POINTS_PER_AXIS * len(reach), n // 3)), n, 0
        levels = adapt(
            evaluate, self, self, self.proposal, [size] * (n // size), rng, recycle=True, quasi=True
        )
        for count, level in enumerate(levels):
            left, sample = left - size, level.target.sample
            log_weights = sample.values[-size:] + log_importance(level.proposal, sample.U[-size:])
            settled = (settled + 1) * (effective_sample_size(log_weights) > _EFFICIENT * size)
            is_due = settled >= _SETTLED_LEVELS or left < 2 * size or not (settled or count % _SCOUTING_GAP)
            if self.climber and is_due:
                self.climber.left = allowed = min(left, size)
                starts, lengths = self.proposal.outposts(_SCOUTS, rng)
                ends = self.climber.climb(np.clip(starts, -reach, reach), stiffness=(_TETHER * lengths) ** -2)
                self._scouts = np.vstack([self._scouts, ends.U])
                self._heights = np.append(self._heights, ends.heights)
                left -= allowed - self.climber.left
            settled *= not np.any(self._past(sample)[1] > _HIGH / 10)
            if settled >= _SETTLED_LEVELS or left < size:
                break
            self._splits = (count > 0 and not settled) * (1 + len(self.proposal.masses) // 3)
        self._splits = 0
        with single_threaded():
            self.fit(sample, rng)
        self.unreached = bool(np.any(self._past(sample)[1] > _HIGH))
        return sample, n - left

    def aim(self, drawn: WeightedSample) -> IntermediateTarget:
        return IntermediateTarget(replace(drawn, log_weights=drawn.log_weights + drawn.values))

    def fit(self, sample: WeightedSample, rng: np.random.Generator) -> BentMixture:
        scouts, shares = self._past(sample)
        log_weights = np.append(
            sample.log_weights, np.log(_SCOUT_MASS * shares) + log_sum_exp(sample.log_weights)
        )
        self.proposal = self.proposal.refitted(np.vstack([sample.U, scouts]), log_weights, self._splits)
        return self.proposal

    def _past(self, sample: WeightedSample) -> tuple[FloatArray, FloatArray]:
        """Return the scouts that the proposal does not reach, and their densities over the highest."""
        highest = max(np.max(sample.values + standard_logpdf(sample.U)), self._heights.max(initial=-np.inf))
        if not len(self._scouts) or highest == -np.inf:
            return self._scouts[:0], self._heights[:0]
        log_evidence = log_sum_exp(sample.log_weights) - np.log(len(sample.U))
        past = self._heights - self.proposal.logpdf(self._scouts) > log_evidence + np.log(_PAST)
        past &= self._heights > highest + 3 * np.log(_HIGH)
        return self._scouts[past], np.exp(self._heights[past] - highest)
