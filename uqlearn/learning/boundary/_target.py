"""The target of a failure probability: runs at its boundary, until the error there is small."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from uqlearn._support.typing import FloatArray
from uqlearn.core import Problem, critical_value
from uqlearn.learning._log import Batch, Draw, key_of
from uqlearn.learning._state import State, Target
from uqlearn.learning.boundary._placement import wide_design, widened
from uqlearn.learning.boundary._survey import SETTLED, Survey
from uqlearn.learning.boundary._verdict import Verdict, on_a_plateau
from uqlearn.learning.fits._evidence import MIN_RUNS, Evidence
from uqlearn.learning.fits._surrogates import Surrogates

# The first design has two runs for each input, within these shares of the budget, and so many if it can.
_FIRST_SHARES, _FIRST_LEAST = (0.1, 0.3), 16


@dataclass(frozen=True, eq=False)
class Boundary(Target):
    """Unless it is `active`, the first design takes the whole budget.

    `reserve` runs at the end of the budget start a batch of their own, and are left out of the first design.
    """

    problem: Problem
    surrogates: Surrogates = field(default_factory=Surrogates)
    tolerance: float = SETTLED
    active: bool = True
    reserve: int = 0
    #: See `Predictor`.
    tilt: Callable[[FloatArray], FloatArray] | None = None
    #: Stands for the problem in the key, where that is itself the result of a fit.
    label: str = ""

    @cached_property
    def key(self) -> str:
        return key_of("boundary", self.label or self.problem, self.active)

    def evidence(self, state: State) -> Evidence:
        return Evidence.of(state.log, self.problem, self.problem.judged, targeted=True)

    def first_design(self, state: State, rng: np.random.Generator) -> Any:
        inputs, n = self.problem.of_model.inputs, self._room(state)
        if self.active and not state.spent:
            least = min(_FIRST_LEAST, max(MIN_RUNS, n // 2))
            wanted = max(
                least, int(np.clip(2 * inputs.standard_dim, *np.multiply(_FIRST_SHARES, state.budget)))
            )
            # Runs that the user brings rarely reach the tails, so they replace only half of the design.
            n = min(n, max(wanted - len(self.evidence(state)), wanted // 2))
        elif self.active:
            n = min(n, self.batch_size(state))
        # While all the outputs are alike the design grows wider, up to twice as wide.
        stretch = min(1 + len(self.evidence(state)) * bool(state.n_calls > state.first) / (4 * MIN_RUNS), 2)
        return self.checked(state, self._wide_design(n, stretch, rng), rng)

    def is_ready(self, state: State) -> bool:
        return super().is_ready(state) and (self.active or 0 < state.remaining <= self.reserve)

    def learn(self, state: State, rng: np.random.Generator) -> Survey:
        last, drawn, going_on = state.fit, state.log.drawn_for(self.key), self.active and state.remaining > 0
        fit = self.surrogates.fit(
            self.evidence(state), last and last.fit, state.earlier, drawn, going_on, rng
        )
        drawn = drawn[fit.evidence.rows]
        survey = Survey.of(fit, replace(fit.predictor, tilt=self.tilt), drawn, last, going_on, rng)
        searching = going_on and fit.evidence.leads_by_values
        is_lost = not (survey.pool.probability or searching) or on_a_plateau(fit.evidence, drawn)
        if is_lost and (other := survey.fit.conceded()):
            survey = Survey.of(other, replace(other.predictor, tilt=self.tilt), drawn, last, False, rng)
        return survey

    def batch_size(self, state: State) -> int:
        return min(super().batch_size(state) if self.active else state.remaining, self._room(state))

    def propose(self, state: State, n: int, rng: np.random.Generator) -> Batch:
        inputs = self.problem.inputs
        if not self.active:
            return Batch.of(self._wide_design(n, 1.0, rng))
        U, drawn = state.fit.batch(n, state, rng)
        return Batch.of(inputs.from_standard(U), Draw(self.key), drawn)

    def assess(self, state: State, rng: np.random.Generator) -> Verdict:
        verdict: Verdict = state.fit.verdict
        return verdict

    def is_settled(self, state: State) -> bool:
        return bool(state.fit.is_settled(self.tolerance))

    def suspects_noise(self, state: State) -> bool:
        return bool(self.active and state.fit.is_stuck(state.spent / state.budget))

    def is_answered(self, state: State) -> bool:
        return not state.assessment.warnings

    def summary(self, state: State) -> dict[str, Any]:
        return dict(state.fit.row())

    def _wide_design(self, n: int, stretch: float, rng: np.random.Generator) -> FloatArray:
        U = stretch * wide_design(n, self.problem.of_model.inputs.standard_dim, rng)
        return self.problem.inputs.from_standard(widened(U, self.problem, rng))

    def _room(self, state: State) -> int:
        return state.remaining - self.reserve if state.remaining > self.reserve else state.remaining


def tolerance_of(target_relative_error: float | None) -> float:
    """Return the half-width at which learning may stop."""
    return SETTLED if target_relative_error is None else target_relative_error * critical_value(0.95)
