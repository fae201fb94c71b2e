"""A failure probability by the loop: learn the boundary, correct it if need be, and sample the surrogate."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from uqlearn._support.threads import single_threaded
from uqlearn.core import Estimate, Evaluator, ProbabilityEstimate, Problem, critical_value, quietly
from uqlearn.learning import (
    MIN_RUNS,
    Acquisition,
    Boundary,
    Correction,
    Loop,
    State,
    StoppingRule,
    Watcher,
    cheap_boundary,
    with_error,
    would_do_better,
)
from uqlearn.stochastic import Chance, Chances, is_noisy, tell_of_noise

#: The share of the budget held back for the correction, in case it is needed and when it is certain.
RESERVE = {"auto": 0.3, "always": 0.5, "never": 0.0}
# The default estimator takes about 1/error² calls for a quarter of the surrogate's error, within these
# bounds.
_SAMPLING_CALLS = 20_000, 150_000


@dataclass(frozen=True, eq=False)
class Learned:
    """The state at the boundary, and the unbiased estimate if one was made."""

    state: State
    corrected: ProbabilityEstimate | None = None

    @property
    def is_noisy(self) -> bool:
        return isinstance(self.state.assessment, Chances)

    def estimate(self, estimator: Any, *, sized: bool) -> Estimate:
        """Fit the estimator on the surrogate. After a correction it only shows where the failures lie."""
        if self.is_noisy:
            chances: Chances = self.state.assessment
            on_surrogate(
                estimator.set_params(budget=_SAMPLING_CALLS[0]) if sized else estimator,
                chances.cheap_problem(),
                self.state,
            )
            result: Estimate = chances.estimate(getattr(estimator, "confidence", 0.95))
            return replace(result, diagnostics={**result.diagnostics, **_notes(self.state)})
        verdict = self.state.assessment
        cheap = cheap_boundary(verdict, debiased=self.corrected is None)
        if self.corrected is not None:
            extra, missing = self.corrected.diagnostics["misplaced"]
            with_error(
                cheap,
                probability_factors=(max(1 - extra, 0), 1 + missing),
                probability_concerns=self.corrected.warnings,
                misplaced=min(extra + missing, 1),
                # The runs count towards the corrected estimate, and not again towards what is read off here.
                n_calls=0,
                n_given=len(verdict.fit.evidence),
            )
        if sized:
            error = min(verdict.half_width, 1) / (4 * critical_value(0.95))
            estimator.set_params(budget=int(np.clip(1 / (error**2 + 1e-12), *_SAMPLING_CALLS)))
        result = on_surrogate(estimator, cheap, self.state)
        notes = {"check_passed": verdict.check.passed, "corrected": self.corrected is not None}
        if self.corrected is not None:
            result, notes = self.corrected, notes | _notes(self.state)
        return replace(result, diagnostics={**result.diagnostics, **notes})


def on_surrogate(estimator: Any, cheap: Problem, state: State) -> Estimate:
    with quietly(), single_threaded():
        result: Estimate = estimator.fit(cheap).estimate()
    return replace(
        result,
        method=f"SurrogatePipeline: {result.method}",
        diagnostics={**result.diagnostics, **_notes(state)},
    )


def learn_probability(
    loop: Loop,
    target: Boundary,
    evaluator: Evaluator,
    confidence: float,
    correction: str = "auto",
    stop: StoppingRule | None = None,
    acquisition: Acquisition | None = None,
    watcher: Watcher | None = None,
) -> Learned:
    """Spend what the evaluator has left. Under "auto", give up learning only for a better estimator."""

    def by_chances() -> Learned:
        tell_of_noise(target.problem, loop.state.log)
        return Learned(
            loop.run(Chance(target.problem, target.tolerance), evaluator, stop, acquisition, watcher)
        )

    if is_noisy(target.problem, target.surrogates, loop.state.log):
        return by_chances()
    reserve = int(RESERVE[correction] * evaluator.remaining)
    # Fewer correcting runs than this could settle nothing, and are better spent on learning.
    reserve *= correction == "always" or reserve >= 3 * MIN_RUNS
    target = replace(target, reserve=reserve)

    def corrects(state: State) -> bool:
        if correction == "always":
            return True
        return reserve > 0 and would_do_better(state.assessment, state.fit.foreseen(2), state.remaining)

    def is_over(state: State) -> bool:
        return (
            state.log.shows_noise
            or (stop or target.is_settled)(state)
            or (state.remaining == reserve and corrects(state))
        )

    state = loop.run(target, evaluator, is_over, acquisition, watcher)
    if state.log.shows_noise:
        return by_chances()
    finish = Correction(target.problem, state.assessment, confidence)
    was_corrected = state.log.drawn_for(finish.key).any() and not state.assessment.check.passed
    if not (was_corrected or (evaluator.remaining and corrects(state))):
        return Learned(state)
    return Learned(state, loop.run(finish, evaluator).assessment)


def _notes(state: State) -> dict[str, Any]:
    return {
        "surrogate": state.history[-1]["surrogate"],
        **({"reused_runs": n} if (n := state.log.n_reused) else {}),
    }
