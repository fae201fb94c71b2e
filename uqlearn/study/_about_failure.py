"""A study's questions about failure."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from uqlearn._support.causes import verdict_of
from uqlearn._support.checks import (
    as_real,
    check_choice,
)
from uqlearn.core import (
    ProbabilityEstimate,
)
from uqlearn.learning import (
    Boundary,
    TooFewRuns,
)
from uqlearn.lifetime import Lifetime, LifetimeEstimate, Times
from uqlearn.stochastic import (
    ChanceCurve,
    ProbabilityCurve,
    is_noisy,
)
from uqlearn.study import _questions as ask
from uqlearn.study._answers import ExceedanceEstimate
from uqlearn.study._bounds import ProbabilityBounds, ask_bounds
from uqlearn.study._gradient import probability_gradient
from uqlearn.study._input_range import range_over_refits
from uqlearn.study._inquiry import Inquiry


class AboutFailure(Inquiry):
    def probability(
        self,
        *,
        budget: int | None = None,
        above: Any = None,
        below: Any = None,
        system: Any = None,
        output: str | int | None = None,
        inputs: Any = None,
        limit_state: Any = None,
    ) -> ProbabilityEstimate:
        """Return the probability of failure, by the problem's thresholds or by these, for this `output`.

        `budget` is 150 if the study holds no runs, and 30 once it does. Where the inputs were fitted to data,
        the result's `input_interval` is the range over the distributions that fit about as well.
        """
        problem = ask.with_event(
            self.problem, self._under(inputs, limit_state), above, below, system, output, limit_state
        )

        def work(budget: int) -> ProbabilityEstimate:
            try:
                learned, sampler, result = self._probability(problem, budget)
            except TooFewRuns as refusal:
                return self._unanswered(ProbabilityEstimate, refusal, interval=(0, 1))
            if learned.is_noisy:
                return result
            verdict = learned.state.assessment
            factor = verdict.measurement.factor
            if learned.corrected and verdict.pool.probability:
                factor = result.value / verdict.pool.probability
            ranges = range_over_refits(verdict.predictor, factor, self.confidence)
            if len(modes := sampler.failure_modes_.share) > 1:
                ranges["failure_modes"] = modes.to_dict()
            return replace(result, diagnostics={**result.diagnostics, **ranges})

        return self._ask(lambda: f"How likely is {ask.event_in_words(problem)}", problem.inputs, budget, work)

    def exceedance(
        self,
        thresholds: Any,
        *,
        budget: int | None = None,
        side: str | None = None,
        output: str | int | None = None,
        inputs: Any = None,
        limit_state: Any = None,
    ) -> ExceedanceEstimate:
        """Return the probability of crossing each threshold, which share the `budget` among them.

        `side` is "above" or "below"; by default "below" if that is the problem's, and otherwise "above".
        """
        levels, under = np.atleast_1d(as_real("thresholds", thresholds)), self._under(inputs, limit_state)
        if levels.ndim != 1 or not len(levels) or not np.isfinite(levels).all():
            raise ValueError(f"thresholds must be a list of finite numbers, got {thresholds!r:.200}.")
        falls = self.problem.above is None and self.problem.has_threshold
        side = check_choice("side", side, (None, "above", "below")) or ("below" if falls else "above")
        limits = [(level, None) if side == "above" else (None, level) for level in levels.tolist()]
        problems = [
            ask.with_event(self.problem, under, high, low, None, output, limit_state) for high, low in limits
        ]

        def work(budget: int) -> ExceedanceEstimate:
            end, results = self.n_calls + budget, {}
            # The rarest comes first: the runs that it takes to reach it also teach the others.
            order = np.argsort(-levels if side == "above" else levels, kind="stable").tolist()
            for done, place in enumerate(order):
                share = math.ceil((end - self.n_calls) / (len(order) - done))
                share = max(share, (end - self.n_calls) // 2) if not len(self._loop.state.log) else share
                try:
                    results[place] = self._probability(problems[place], share)[2]
                except TooFewRuns as refusal:
                    results[place] = self._unanswered(ProbabilityEstimate, refusal, interval=(0, 1))
            return ExceedanceEstimate.of(levels, [results[place] for place in range(len(levels))])

        subject = ask.outputs_in_words(problems[0].judged)
        return self._ask(lambda: f"How likely is {subject} to lie {side} each threshold", under, budget, work)

    def probability_curve(
        self,
        name: str,
        levels: Any,
        *,
        budget: int | None = None,
        above: Any = None,
        below: Any = None,
        system: Any = None,
        output: str | int | None = None,
        inputs: Any = None,
        limit_state: Any = None,
    ) -> ProbabilityCurve:
        """Return the probability of failure given each of these `levels` of one input: a fragility curve.

        The input may be a constant or random. Runs are made between the levels, and somewhat past them.
        """
        under = self._under(inputs, limit_state)
        problem = ask.with_event(self.problem, under, above, below, system, output, limit_state)
        target = ChanceCurve.of(problem, name, levels)

        def work(budget: int) -> ProbabilityCurve:
            try:
                state = self._loop.run(target, self._evaluator(target.problem, budget), watcher=self._watcher)
            except TooFewRuns as refusal:
                unknown = np.full(len(target.levels), np.nan)
                figures = {"value": unknown, "std_error": unknown, "interval": (0 * unknown, unknown)}
                on_grid = {
                    "grid": target.grid,
                    "draws": np.full((2, len(target.grid)), np.nan),
                    "errors": 0 * target.grid,
                }
                return self._unanswered(
                    ProbabilityCurve, refusal, name=name, levels=target.levels, **figures, **on_grid
                )
            return target.estimate(state, self.confidence)

        return self._ask(
            lambda: f"How likely is {ask.event_in_words(problem)} at each {name}", under, budget, work
        )

    def lifetime(
        self,
        times: Any,
        *,
        survived: float | None = None,
        budget: int | None = None,
        above: Any = None,
        below: Any = None,
        system: Any = None,
        output: str | int | None = None,
        inputs: Any = None,
        limit_state: Any = None,
    ) -> LifetimeEstimate:
        """Return the probability of having failed by each of the `times`, given survival up to `survived`.

        Each judged series has one entry for each time, and has failed from its first that crosses the
        threshold. Several series are joined by the problem's `system`.
        """
        under, life = self._under(inputs, limit_state), Times.of(times, survived)
        problem = ask.with_event(self.problem, under, above, below, system, output, limit_state)
        if is_noisy(problem, self._surrogates, self._loop.state.log):
            raise ValueError(
                "lifetime needs a model that is not noisy. Put its random loads in the limit state."
            )
        question = Lifetime(Boundary(problem, self._surrogates, self._tolerance), life, self._evaluator)

        def work(budget: int) -> LifetimeEstimate:
            result = question.estimate(self._loop, budget, self.confidence, self._watcher)
            checks = [verdict.check for verdict in question.verdicts.values()]
            self._basis = min(reversed(checks), key=lambda check: check.passed, default=None), False
            return result

        given = "" if survived is None else f", given survival to {life.survived:g}"
        return self._ask(
            lambda: f"How likely is {ask.event_in_words(problem)} by each time{given}", under, budget, work
        )

    def probability_gradient(
        self,
        *,
        budget: int = 0,
        above: Any = None,
        below: Any = None,
        system: Any = None,
        output: str | int | None = None,
        inputs: Any = None,
        limit_state: Any = None,
    ) -> Any:
        """Return a frame by input, whose `mean` and `std` hold ∂p/∂mean and ∂p/∂std.

        Each has its ``*_low`` and ``*_high``, and ``attrs`` has "reliable", "warnings" and "causes". A
        lognormal, gamma, Weibull, Fréchet or beta input keeps its family and bounds, and any other is shifted
        and stretched. A constant or discrete input has NaN. With too few runs to fit a surrogate, it raises.
        """
        import pandas as pd

        problem = ask.with_event(
            self.problem, self._under(inputs, limit_state), above, below, system, output, limit_state
        )

        def work(budget: int) -> Any:
            known = is_noisy(problem, self._surrogates, self._loop.state.log)
            if known or (found := self._probability(problem, budget))[0].is_noisy:
                raise ValueError(
                    "The model is noisy, so it has no boundary to take derivatives on. Ask for "
                    "probability(inputs=..., budget=0) under the inputs that you would compare."
                )
            learned, _, result = found
            columns = probability_gradient(learned.state.assessment, result, learned.state.rng("gradient"))
            frame = pd.DataFrame(columns, pd.Index(problem.inputs.names, name="input"))
            frame.attrs = {"probability": result.value, **verdict_of(result.warnings)}
            return frame

        def question() -> str:
            return f"How does the probability of {ask.event_in_words(problem)} change with each input"

        return self._ask(question, problem.inputs, budget, work)

    def probability_bounds(
        self, inputs: Any, parameters: Any, *, budget: int = 100, **event: Any
    ) -> ProbabilityBounds:
        """Return the least and the greatest probability of failure, when the inputs' parameters are in doubt.

        `inputs` is a function of the parameters, by name, that returns distributions for some or all of the
        inputs. `parameters` gives each its (low, high) range. One that the function does not take is the
        constant value of the input of that name. Given distributions in place of all the pairs, the ends are
        those of the probability's central interval over them. `event` takes `above`, `below`, `system`,
        `output` and `limit_state`, as `probability` does.
        """
        return ask_bounds(self, inputs, parameters, budget, event)
