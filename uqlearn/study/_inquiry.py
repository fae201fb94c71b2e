"""What every question of a study goes through: its inputs, its budget, the loop, and the kept answer."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar, cast

from uqlearn._support.causes import Concern
from uqlearn._support.checks import (
    check_count,
    draw_seed,
)
from uqlearn.core import (
    Evaluator,
    ProbabilityEstimate,
    Problem,
    quietly,
    skipped_failures,
    warn_unreliable,
    watching,
)
from uqlearn.inputs import Inputs, value_of
from uqlearn.learning import (
    Boundary,
    Loop,
    State,
    Surrogates,
    Target,
    TooFewRuns,
    Watcher,
)
from uqlearn.pipeline import Learned, learn_probability
from uqlearn.rare import CrossEntropy
from uqlearn.stochastic import (
    is_noisy,
    tell_of_noise,
)
from uqlearn.study import _questions as ask
from uqlearn.study._answers import Answer
from uqlearn.surrogates import SurrogateCheck

T = TypeVar("T")

_FIRST_BUDGET, _LATER_BUDGET = 150, 30


class Inquiry:
    problem: Problem
    confidence: float
    progress: bool | str
    answers: list[Answer]
    _loop: Loop
    _surrogates: Surrogates
    _tolerance: float
    #: The inputs of the questions so far, by their values.
    _inputs: dict[Any, Inputs]
    #: The question in hand: who watches it, and the check and the correction behind its answer.
    _watcher: Watcher | None = None
    _basis: tuple[SurrogateCheck | None, bool] = None, False

    @property
    def n_calls(self) -> int:
        return self._loop.state.n_calls

    @property
    def n_reused(self) -> int:
        return self._loop.n_reused

    def _under(self, given: Any, limit_state: Any = None) -> Inputs:
        """Return the same `Inputs` for the same distribution, so that the surrogates fitted for it go on."""
        inputs = ask.other_inputs(self.problem, given, limit_state)
        known = inputs if given is None else self._inputs.setdefault(value_of(inputs), inputs)
        return known if known.report is inputs.report else inputs

    def _options(self) -> dict[str, Any]:
        return {"confidence": self.confidence, "random_state": draw_seed(self._loop.state.rng("options"))}

    def _evaluator(self, problem: Problem, budget: int, outputs: tuple[str, ...] = ()) -> Evaluator:
        """Return one that goes on with the study's counts, and refuses an output that the runs lack."""
        evaluator, runs = Evaluator(problem, self.n_calls + budget), self._loop.state.log.runs
        evaluator.n_calls, evaluator.n_crashed, evaluator.chosen = (
            self.n_calls,
            len(runs.errors),
            outputs or problem.judged,
        )
        if problem.stated is None:
            evaluator.select(runs)
        return evaluator

    def _probability(
        self, problem: Problem, budget: int
    ) -> tuple[Learned, CrossEntropy, ProbabilityEstimate]:
        """Return what was learned, the estimator that has sampled its failures, and the result."""
        target, evaluator = (
            Boundary(problem, self._surrogates, self._tolerance),
            self._evaluator(problem, budget),
        )
        learned = learn_probability(self._loop, target, evaluator, self.confidence, watcher=self._watcher)
        sampler, self._basis = (
            CrossEntropy(**self._options()),
            (learned.state.assessment.check, bool(learned.corrected)),
        )
        result = cast(ProbabilityEstimate, learned.estimate(sampler, sized=True))
        result = replace(
            result, n_calls=self.n_calls, warnings=(*result.warnings, *skipped_failures(evaluator))
        )
        names = learned.state.fit.fit.evidence.runs.names
        return learned, sampler, result.named(names) if names else result

    def _learn(
        self, target: Target, if_noisy: Target, budget: int, outputs: tuple[str, ...] = ()
    ) -> tuple[State, bool]:
        """Run the first target until the model proves noisy, and then the second. Tell which answered."""
        loop, evaluator = self._loop, self._evaluator(target.problem, budget, outputs)
        if not is_noisy(target.problem, self._surrogates, loop.state.log):
            state = loop.run(
                target, evaluator, lambda s: s.log.shows_noise or target.is_settled(s), watcher=self._watcher
            )
            if not state.log.shows_noise:
                return state, False
        tell_of_noise(target.problem, loop.state.log)
        return loop.run(if_noisy, evaluator, watcher=self._watcher), True

    def _unanswered(self, kind: Callable[..., T], refusal: TooFewRuns, **fields: Any) -> T:
        fields = {"value": math.nan, "std_error": math.inf, "interval": (-math.inf, math.inf)} | fields
        return kind(
            method="Study",
            confidence=self.confidence,
            n_calls=self.n_calls,
            warnings=(Concern("too_few_runs", str(refusal)),),
            **fields,
        )

    def _ask(
        self, question: Callable[[], str], inputs: Inputs, budget: int | None, work: Callable[[int], T]
    ) -> T:
        """Do the work and keep its answer. The question is worded last, when the outputs have names."""
        loop, default = self._loop, _LATER_BUDGET if len(self._loop.state.log) else _FIRST_BUDGET
        budget, before = (
            check_count("budget", default if budget is None else budget, minimum=0),
            copy.copy(loop),
        )
        try:
            with watching(self.progress, self.n_calls, budget) as self._watcher, quietly():
                self._basis = None, False
                result = work(budget)
        except BaseException:
            # With a store, the question can be asked again from its log. With none, the runs stay in hand.
            self._loop = loop if loop.record is None else before
            raise
        finally:
            self._watcher = None
        words = f"{question()}{ask.changes_in_words(self.problem.inputs, inputs)}?"
        new_runs, reused = self.n_calls - before.state.n_calls, self.n_reused - before.n_reused
        self.answers.append(Answer(words, result, new_runs, *self._basis, reused))
        warn_unreliable(self.answers[-1].warnings)
        return result
