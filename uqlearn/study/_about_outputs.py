"""A study's questions about the outputs, and about what drives them."""

import copy
import math
from dataclasses import replace
from typing import Any, cast

import numpy as np

from uqlearn._support.checks import (
    check_choice,
    check_fraction,
)
from uqlearn._support.threads import single_threaded
from uqlearn.core import (
    Estimate,
    Problem,
)
from uqlearn.learning import (
    QuantileBoundary,
    TooFewRuns,
    WholeRange,
)
from uqlearn.propagation import (
    RUNS_IN_REGION,
    Moments,
    MomentsEstimate,
    Quantile,
    QuantileEstimate,
    check_levels,
)
from uqlearn.sensitivity import ShapleyEffects, SobolIndices, check_options, keep_runs, uncovered
from uqlearn.stochastic import (
    Chance,
    NoisyRange,
    Overall,
    is_noisy,
)
from uqlearn.study import _questions as ask
from uqlearn.study._emulation import Emulation
from uqlearn.study._inquiry import Inquiry
from uqlearn.surrogates import Emulator

# Calls of the surrogate for its moments and bands, and the outputs that those may hold in all: 130 MB.
_MOMENT_CALLS, _MOMENT_VALUES = 2**16, 2**24


class AboutOutputs(Inquiry):
    def quantile(
        self,
        level: Any,
        *,
        budget: int | None = None,
        output: str | int | None = None,
        inputs: Any = None,
        limit_state: Any = None,
    ) -> Any:
        """Return the value that the output stays below with probability `level`, as a `QuantileEstimate`.

        A list of levels, or a curve with `coords`, is read from a surrogate of the whole range, as a
        `QuantilesEstimate` for a list. That suits bands; ask for a far tail of one output by itself.
        """
        if np.ndim(level) or (self.problem.coords and output is None and limit_state is None):
            outputs = ask.some_outputs(output)
            problem = ask.about(self.problem, self._under(inputs, limit_state), limit_state, outputs)
            return self._bands(problem, level, budget, outputs)
        level, under = check_fraction("level", level), self._under(inputs, limit_state)
        outputs = ask.some_outputs(output) if limit_state else ask.one_output(self.problem, output)
        problem = ask.about(self.problem, under, limit_state, outputs)
        if limit_state is None:
            problem = self.problem.changed(outputs, inputs=under)

        def work(budget: int) -> QuantileEstimate:
            try:
                options: dict[str, Any] = {"level": level, "outputs": outputs, "confidence": self.confidence}
                target = QuantileBoundary(
                    problem, self._surrogates.check_regresses(), self._tolerance, **options
                )
                state, noisy = self._learn(target, Chance(problem, self._tolerance, level, outputs), budget)
                if noisy:
                    self._basis = state.assessment.check, False
                    return cast(QuantileEstimate, state.assessment.quantile(level, self.confidence))
                self._basis = state.fit.verdict.check, False
                return cast(QuantileEstimate, state.assessment)
            except TooFewRuns as refusal:
                unknown = {
                    "expected_shortfall": math.nan,
                    "expected_shortfall_interval": (math.nan, math.nan),
                }
                return self._unanswered(QuantileEstimate, refusal, level=level, **unknown)

        question = f"What value does {ask.outputs_in_words(outputs)} stay below with probability {level:.15g}"
        return self._ask(lambda: question, under, budget, work)

    def moments(
        self, *, budget: int | None = None, output: Any = None, inputs: Any = None, limit_state: Any = None
    ) -> MomentsEstimate:
        """Return the means and variances of all the outputs, or of those in `output`."""
        under, outputs = self._under(inputs, limit_state), ask.some_outputs(output)

        def work(budget: int) -> MomentsEstimate:
            try:
                cheap = self._overall(ask.about(self.problem, under, limit_state, outputs), budget, outputs)
            except TooFewRuns as refusal:
                return self._unanswered(MomentsEstimate, refusal, variance=math.nan, covariance=None)
            if isinstance(found := self._loop.state.fit, Overall):
                return found.moments(self.confidence)
            with single_threaded():
                result: MomentsEstimate = (
                    Moments(budget=_cheap_calls(cheap), **self._options()).fit(cheap).estimate()
                )
            return result

        return self._ask(
            lambda: f"What are the mean and variance of {ask.outputs_in_words(outputs)}", under, budget, work
        )

    def sensitivity(
        self,
        *,
        target: str = "output",
        budget: int | None = None,
        above: Any = None,
        below: Any = None,
        system: Any = None,
        output: Any = None,
        inputs: Any = None,
        limit_state: Any = None,
        **options: Any,
    ) -> SobolIndices | ShapleyEffects:
        """Return a fitted `SobolIndices` or, for dependent inputs, `ShapleyEffects`, with these `options`.

        `target` is "output", or "event" for what drives failure. With too few runs to fit a surrogate, it
        raises.
        """
        under, is_event = (
            self._under(inputs, limit_state),
            check_choice("target", target, ("output", "event")) == "event",
        )
        if not is_event and any(option is not None for option in (above, below, system)):
            raise ValueError("above, below and system describe failure, so they need target='event'.")
        kind = ShapleyEffects if under.dependent_blocks and not options.get("groups") else SobolIndices
        analyser: SobolIndices | ShapleyEffects = kind(target=target, **options)
        problem = (
            ask.with_event(self.problem, under, above, below, system, output, limit_state)
            if is_event
            else self.problem
        )
        check_options(analyser)
        outputs = () if is_event else ask.some_outputs(output)

        def work(budget: int) -> SobolIndices | ShapleyEffects:
            analyser.set_params(**self._options())
            if is_event:
                learned, sampler, _ = self._probability(problem, budget)
                analyser.fit(sampler.problem_ if learned.is_noisy else problem, estimator=sampler)
            else:
                cheap = self._overall(ask.about(self.problem, under, limit_state, outputs), budget, outputs)
                with single_threaded():
                    analyser.fit(cheap)
                if not isinstance(fit := self._loop.state.fit, Overall):
                    keep_runs(
                        analyser, fit.evidence.runs.X[fit.evidence.finished], fit.evidence.outputs, under
                    )
            analyser.n_calls_ = self.n_calls
            return analyser

        def question() -> str:
            subject = ask.event_in_words(problem) if is_event else ask.outputs_in_words(outputs)
            return f"Which inputs drive {subject}"

        return self._ask(question, under, budget, work)

    def emulator(
        self, *, q2: float = 0.99, budget: int | None = None, output: Any = None, inputs: Any = None
    ) -> Emulator:
        """Return a fitted regressor of all the outputs, or of those in `output`, to keep and use anywhere.

        Runs go where they most reduce its error over the inputs' distribution, until it explains the share
        `q2` of each output's variance. Its `check_` says what it reached. With too few runs, it raises.
        Under a limit state it stands in for the model alone, over the inputs that the model takes.
        """
        under, outputs = self._under(inputs), ask.some_outputs(output)
        problem, surrogates = (
            ask.about(self.problem, under, None, ()).of_model,
            self._surrogates.check_regresses(),
        )
        if is_noisy(self.problem, surrogates, self._loop.state.log):
            raise ValueError(
                "This model has randomness of its own, which no emulator's Q² can explain. Fit "
                "StochasticKriging on the study's runs instead."
            )
        target = Emulation(problem, surrogates, outputs, check_fraction("q2", q2), self.confidence)
        made = []

        def work(budget: int) -> Any:
            state = self._loop.run(target, self._evaluator(problem, budget, outputs), watcher=self._watcher)
            made.append(target.emulator(state))
            self._basis = made[0].check_, False
            return state.assessment

        self._ask(lambda: f"How well can {ask.outputs_in_words(outputs)} be emulated", under, budget, work)
        return made[0]

    def _bands(self, problem: Problem, level: Any, budget: int | None, outputs: tuple[str, ...]) -> Estimate:
        levels = ", ".join(f"{each:.15g}" for each in check_levels(level))

        def work(budget: int) -> Estimate:
            tail = min(min(each, 1 - each) for each in check_levels(level))
            cheap = self._overall(problem, budget, outputs, math.ceil(RUNS_IN_REGION / tail))
            sampler = Quantile(level, method="empirical", budget=_cheap_calls(cheap), **self._options())
            with single_threaded():
                return cast(Estimate, sampler.fit(cheap).estimate())

        question = f"What value does {ask.outputs_in_words(outputs)} stay below with probability {levels}"
        return self._ask(lambda: question, problem.inputs, budget, work)

    def _overall(
        self, problem: Problem, budget: int, outputs: tuple[str, ...], least_runs: int = 0
    ) -> Problem:
        target = WholeRange(problem, self._surrogates.check_regresses(), outputs, self._tolerance, least_runs)
        state, noisy = self._learn(target, NoisyRange(problem, outputs), budget, outputs)
        cheap = state.assessment.cheap_problem() if noisy else copy.copy(state.assessment)
        if not state.log.n_calls and not state.log.n_reused:
            sweeps = uncovered(state.fit.evidence.of_model.runs.X, problem.of_model.inputs)
            cheap.approximation = replace(
                cheap.approximation, concerns=(*cheap.approximation.concerns, *sweeps)
            )
        self._basis = cheap.approximation.check, False
        return cast(Problem, cheap)


def _cheap_calls(cheap: Problem) -> int:
    width = len(cheap.approximation.rmse) if cheap.approximation else 1
    return int(np.clip(_MOMENT_VALUES // width, _MOMENT_CALLS // 32, _MOMENT_CALLS))
