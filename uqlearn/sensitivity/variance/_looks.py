"""The analysers' first design, as a target of the learning loop."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from uqlearn._support.typing import FloatArray
from uqlearn.core import FIRST_REPEATS, Evaluator, Problem
from uqlearn.learning import Loop, State, Surrogates, Target, WholeRange
from uqlearn.models import Runs
from uqlearn.sensitivity.variance._cross_validated import MIN_TRAINING_RUNS, CrossValidatedSurrogate
from uqlearn.sensitivity.variance._pick_freeze import BaseRuns

#: The runs at which "auto" looks at its surrogate; each look costs four fits.
FIRST_LOOKS = (128, 512)
#: A surrogate that leaves less of the variance than this leaves no room for noise worth a repeated run.
NO_ROOM_FOR_NOISE = 1e-3
# Under a limit state, the model's own surrogate is precise at this share of the deviation.
_TOLERANCE = 0.003


def through_limit_state(evaluator: Evaluator, surrogate: Any, most: int, rng: np.random.Generator) -> Problem:
    """Learn the model alone from up to `most` of the evaluator's runs, and return the cheap problem."""
    problem, own = evaluator.problem, Evaluator(evaluator.problem, min(most, evaluator.remaining))
    target = WholeRange(problem, Surrogates(surrogate), tolerance=_TOLERANCE)
    state = Loop(problem, rng).run(target, own)
    evaluator.n_calls, evaluator.n_crashed = (
        evaluator.n_calls + own.n_calls,
        evaluator.n_crashed + own.n_crashed,
    )
    return cast(Problem, state.assessment)


@dataclass(frozen=True, eq=False)
class Looks(Target):
    """More and more of the runs that pick-freeze would make, until a surrogate is as good as exact on them.

    The sequence's points are the same on any processor, so a store replays them with no log.
    """

    problem: Problem
    base: BaseRuns
    train: Callable[[FloatArray, FloatArray], CrossValidatedSurrogate]
    #: The most runs that the analyser's budget allows in all.
    affordable: int

    def best(self, most: int) -> Any:
        """Return the surrogate of up to `most` runs."""
        # The base runs have been through any limit state already.
        problem = copy.copy(self.problem)
        problem.stated = None
        loop, evaluator = (
            Loop(problem, np.random.default_rng(0), logged=False),
            Evaluator(problem, min(most, self.affordable)),
        )
        return loop.run(replace(self, problem=problem), evaluator).fit

    @property
    def wants_gradients(self) -> bool:
        return False

    def batch_size(self, state: State) -> int:
        # While the model may be noisy, the last few calls of the budget are left for finding out.
        noisy = state.fit is None or state.fit.unexplained.max() > NO_ROOM_FOR_NOISE
        spared = FIRST_REPEATS * (noisy and state.budget > MIN_TRAINING_RUNS + FIRST_REPEATS)
        size = next((each for each in FIRST_LOOKS if state.spent < each <= state.budget / 2), state.budget)
        return min(size, self.affordable - spared) - state.spent

    def first_design(self, state: State, rng: np.random.Generator) -> FloatArray:
        return self.propose(state, self.batch_size(state), rng)

    def propose(self, state: State, n: int, rng: np.random.Generator) -> FloatArray:
        return self.base.points(state.spent + n)[state.spent :]

    def run(self, evaluator: Evaluator, X: FloatArray) -> Runs:
        evaluator.n_calls += len(X)
        return Runs(X, self.base.first(evaluator.n_calls)[1][-len(X) :])

    def is_ready(self, state: State) -> bool:
        return len(state.log) > 0

    def learn(self, state: State, rng: np.random.Generator) -> CrossValidatedSurrogate:
        return self.train(state.X, state.log.runs.outputs)

    def is_settled(self, state: State) -> bool:
        is_last = state.spent not in FIRST_LOOKS or 2 * state.spent > state.budget
        return bool(state.fit.precise or is_last)
