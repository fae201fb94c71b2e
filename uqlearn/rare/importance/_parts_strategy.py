"""The default `CrossEntropy` where discrete inputs have rare values, such as parts that may be out."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray
from uqlearn.rare.importance._strategies import DefaultStrategy, is_hopeless, level_probability
from uqlearn.sampling import (
    SETTLED_LEVELS,
    ControlVariate,
    DefensiveMixture,
    Level,
    Parts,
    Proposal,
    Schedule,
    Screening,
    StateFamily,
    SubspaceProposal,
    choose_recipe,
    driving_directions,
    first_proposal,
    stress_directions,
    systematic_rows,
    until_settled,
)

# The usual state's levels are scheduled as if they had the free axes' share of the budget, or this at least.
_LEAST_USUAL_SHARE = 0.15
# The shares of the calls then left that the screening may take, and after it the levels over all the states.
_SCREENING_SHARE, _LEVELS_SHARE = 0.55, 0.4
# The usual state's failures that are offered as directions of stress.
_WAYS = 30
# The levels on a sum of effects.
_IMAGINED = Schedule([2000] * 12, 200)


class PartsStrategy(DefaultStrategy):
    """Learn how the usual state fails, screen the others along those ways, and adapt a mixture over all."""

    def _levels(self, schedule: Schedule, pool: object = None) -> Iterator[Level]:
        evaluator, parts = self.evaluator, Parts.of(self.evaluator.problem.inputs)
        learned, basis, ways, usual = self._usual_state(parts)
        calls = int(_SCREENING_SHARE * evaluator.remaining)
        directions = stress_directions(ways, calls, self.rng)
        screening = Screening(parts, evaluator.margin, directions, usual, self.rng)
        screening.run(calls)
        self.left, self._family = screening.left, StateFamily(screening, learned, basis)
        self.hidden = screening.hidden
        self.first = self._family.fit(None, self.rng)
        if effects := screening.effects():
            # Where it takes many parts together to fail, the climb to there need cost no run.
            for level in self._adapt(
                partial(effects.drawn, rng=self.rng), self._family, self.first, _IMAGINED
            ):
                if level.target.reached:
                    self.first = self._family.fit(level.target.sample, self.rng)
                    break
        schedule = self._schedule(evaluator.remaining, 0)
        size, room = min(schedule.sizes[-1], evaluator.remaining // 2), _LEVELS_SHARE * evaluator.remaining
        schedule = replace(
            schedule, sizes=[size] * min(max(int(room // size), 1), self.max_levels or evaluator.budget)
        )
        levels = self._adapt(evaluator.margin, self._family, self.first, schedule)
        # The first level often has its failures already, and none yet of the states that it should add.
        for level in until_settled(levels, SETTLED_LEVELS + 1):
            yield level
            self.reached |= level.target.reached
            if is_hopeless(level):
                return

    def _usual_state(self, parts: Parts) -> tuple[Proposal | None, FloatArray, FloatArray, float]:
        """Return its proposal, directions and some failures on the free axes, and its probability."""
        evaluator, rng, dim = self.evaluator, self.rng, len(parts.free)
        if not dim:
            return None, np.empty((0, 0)), np.empty((0, 0)), 0.0

        def margin(Z: FloatArray) -> FloatArray:
            return evaluator.margin(parts.points(np.zeros((len(Z), len(parts)), dtype=bool), Z, rng))

        family = choose_recipe("auto", self.options.projection, dim, rng).family
        assert isinstance(family, DefensiveMixture)
        share = max(dim / (dim + len(parts)), _LEAST_USUAL_SHARE)
        schedule = self._schedule(int(share * evaluator.budget), dim)
        for level in until_settled(self._adapt(margin, family, first_proposal(dim), schedule)):
            if is_hopeless(level) or level.target.record["stalled"]:
                break
        sample = level.target.sample
        with single_threaded():
            learned = family.fit_final(sample, rng)
            basis = driving_directions(sample, learned)
        ways = sample.U[systematic_rows(sample.weights, _WAYS, rng.random())]
        if isinstance(learned, SubspaceProposal):
            ways = ways @ basis.T @ basis
        return learned, basis, np.vstack([basis[:1], ways]), level_probability(level)

    def conclude(self, level: Level) -> tuple[Proposal, ControlVariate | None]:
        with single_threaded():
            return self._family.fit_failures(level.target.sample, level.drawn, self.rng), None
