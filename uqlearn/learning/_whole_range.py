"""The target of means and indices: a surrogate that is good over all of the inputs' distribution."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from uqlearn._support.causes import OUTPUT, Concern
from uqlearn.core import MIN_Q2, Problem
from uqlearn.learning._cheap_problem import cheap_problem, with_error
from uqlearn.learning._log import Batch, Draw
from uqlearn.learning._state import State, Target, even_design
from uqlearn.learning.fits._evidence import MIN_RUNS, advice_to_run
from uqlearn.learning.fits._fit import Fit
from uqlearn.learning.fits._surrogates import Surrogates
from uqlearn.surrogates import Points, error_over_inputs, over_inputs

# The runs come in up to so many batches, so that they can stop once there are enough.
_BATCHES = 3


@dataclass(frozen=True, eq=False)
class WholeRange(Target):
    """It stops once the error is within `tolerance` of the outputs' deviations. 0 makes one design."""

    problem: Problem
    surrogates: Surrogates = field(default_factory=Surrogates)
    outputs: tuple[str, ...] = ()
    tolerance: float = 0.0
    #: The runs that it takes to reach the region that a question is about.
    least_runs: int = 0

    def batch_size(self, state: State) -> int:
        return max(math.ceil(state.budget / _BATCHES), MIN_RUNS) if self.tolerance else state.remaining

    def first_design(self, state: State, rng: np.random.Generator) -> Any:
        batch = self.propose(state, min(max(self.batch_size(state), 2 * MIN_RUNS), state.remaining), rng)
        self.checked(state, batch.X, rng)
        return batch

    def is_ready(self, state: State) -> bool:
        return bool(self.tolerance) and super().is_ready(state)

    def learn(self, state: State, rng: np.random.Generator) -> Fit:
        # A few large batches leave too few forecasts to choose by.
        undrawn = np.zeros(len(state.log), dtype=bool)
        return self.surrogates.fit(
            self.evidence(state), None, state.fit or state.earlier, undrawn, False, rng
        )

    def propose(self, state: State, n: int, rng: np.random.Generator) -> Batch:
        inputs = self.problem.inputs
        return Batch.of(
            inputs.from_standard(special.ndtri(even_design(n, inputs.standard_dim, rng))), Draw(self.key)
        )

    def assess(self, state: State, rng: np.random.Generator) -> Problem:
        """Return the cheap problem, with the larger of the held-out error and the folds' disagreement."""
        fit, evidence, unseen = state.fit, state.fit.evidence, state.fit.held_out
        drawn, points = (
            self._drawn(state)[evidence.finished][unseen.rows],
            Points.typical(self.problem.inputs),
        )
        is_measured, runs = drawn.sum() >= MIN_RUNS, evidence.points[evidence.finished][unseen.rows]
        folds = [fold.outputs for fold in fit.fold_regressions]
        errors, spread = (
            evidence.outputs[unseen.rows] - unseen.mean,
            over_inputs(fit.regression.outputs, folds, self.problem.inputs),
        )
        rmse, q2 = error_over_inputs(errors, runs.U, drawn & is_measured, *spread)
        concerns = evidence.unvaried()
        if not is_measured:
            # By chance, so many runs leave up to this share beyond them on one side.
            most = max((1 - MIN_Q2) / 2, -math.expm1(-MIN_RUNS / len(evidence)))
            concerns += evidence.beyond(points, np.ones(len(points)), most)
        if not (worst := np.nanmin(np.append(q2, 0 if np.isnan(q2).all() else np.inf))) >= MIN_Q2:
            # The share that is missed falls about as fast as the runs grow.
            advice = advice_to_run(len(evidence) * (2 * (1 - worst) / (1 - MIN_Q2) - 1))
            if worst < 1 / 2 and is_measured and len(evidence) > evidence.runs_to_start:
                advice = "The model is too rough or too heavy-tailed for it: sample the model itself."
            several = len(q2) > 1 and not np.isnan(q2).all()
            concerns.insert(
                0,
                Concern(
                    "surrogate_check",
                    f"The surrogate may miss {1 - worst:.0%} of the variance{f' of {OUTPUT}' * several}.",
                    advice,
                    about=q2 < MIN_Q2 if several else None,
                    names=evidence.runs.names,
                ),
            )
        reason = (
            concerns[0]
            if concerns
            else f"Under the inputs' distribution, its held-out Q² is at least {MIN_Q2}."
        )
        check = replace(
            fit.check, passed=not concerns, reason=str(reason), q2=q2.squeeze()[()], rmse=rmse.squeeze()[()]
        )
        return with_error(cheap_problem(fit, check), concerns=tuple(concerns))

    def is_settled(self, state: State) -> bool:
        if self._drawn(state).sum() < MIN_RUNS or len(state.fit.evidence) < self.least_runs:
            return False
        if not self.is_answered(state):
            return False
        return bool(np.all(1 - state.assessment.approximation.q2 < self.tolerance**2))

    def is_answered(self, state: State) -> bool:
        return not state.assessment.approximation.concerns

    def suspects_noise(self, state: State) -> bool:
        return not self.is_answered(state)

    def summary(self, state: State) -> dict[str, Any]:
        return {"surrogate": state.fit.name, **super().summary(state)}

    def _drawn(self, state: State) -> Any:
        return state.log.drawn_for(self.key)[state.fit.evidence.rows]
