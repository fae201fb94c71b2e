"""The study: a thin front on the learning loop, which keeps the runs and the answers."""

import copy
import json
import math
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from uqlearn._support.causes import Concern, verdict_of
from uqlearn._support.checks import (
    as_generator,
    as_real,
    check_choice,
    check_count,
    check_fraction,
    check_positive,
    draw_seed,
)
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import RandomStateLike
from uqlearn.core import (
    Estimate,
    Evaluator,
    ProbabilityEstimate,
    Problem,
    as_json,
    check_progress,
    labelled_text,
    quietly,
    skipped_failures,
    warn_unreliable,
    watching,
)
from uqlearn.inputs import Inputs, describe, value_of
from uqlearn.learning import (
    Boundary,
    Loop,
    QuantileBoundary,
    State,
    Surrogates,
    Target,
    TooFewRuns,
    Watcher,
    WholeRange,
    tolerance_of,
)
from uqlearn.lifetime import Lifetime, LifetimeEstimate, Times
from uqlearn.models import runs_as_frame
from uqlearn.pipeline import Learned, learn_probability
from uqlearn.propagation import (
    RUNS_IN_REGION,
    Moments,
    MomentsEstimate,
    Quantile,
    QuantileEstimate,
    check_levels,
)
from uqlearn.rare import CrossEntropy
from uqlearn.sensitivity import ShapleyEffects, SobolIndices, check_options, keep_runs, uncovered
from uqlearn.stochastic import (
    Chance,
    ChanceCurve,
    NoisyRange,
    Overall,
    ProbabilityCurve,
    is_noisy,
    tell_of_noise,
)
from uqlearn.study import _questions as ask
from uqlearn.study._answers import Answer, ExceedanceEstimate
from uqlearn.study._bounds import ProbabilityBounds, ask_bounds
from uqlearn.study._emulation import Emulation
from uqlearn.study._gradient import probability_gradient
from uqlearn.study._input_range import range_over_refits
from uqlearn.study._report import render, versions
from uqlearn.surrogates import Emulator, SurrogateCheck

T = TypeVar("T")

# Calls of the surrogate for its moments and bands, and the outputs that those may hold in all: 130 MB.
_MOMENT_CALLS, _MOMENT_VALUES = 2**16, 2**24
_FIRST_BUDGET, _LATER_BUDGET = 150, 30


class Study:
    """Ask one question after another about a model, each from all the runs so far.

    A question may spend `budget` new runs, which go where its answer is in doubt, and it stops early once
    that is precise. With ``budget=0`` it answers from the runs in hand, or is flagged and says how many it
    needs. Each question takes `inputs`: other distributions for all the inputs, or a dict of them for some.
    Each also takes another `limit_state`, whose own inputs may be added to those.

    Parameters
    ----------
    problem : Problem
    runs : table or (X, y), optional
        Runs that you already have. Those in the model's store are used without being given.
    surrogate : "auto", regressor or list
        As in `SurrogatePipeline`.
    batch_size : int, optional
        The most runs asked for at once near a threshold. Larger batches suit many workers, or runs by hand.
    target_relative_error : float, optional
        Stop once the surrogate's share of a probability's relative error is below this. The default, 0.15%,
        is a 95% half-width of 0.3%.
    confidence : float
    progress : "auto" or bool
        Shows the runs done, and the present probability with its interval.
    asynchronous : bool
        Start a run whenever a worker is free. The answers then depend on the order in which runs finish.
    random_state : int, Generator, RandomState or None
        With a store, a study that is started again with the same seed goes on from its runs.

    Attributes
    ----------
    runs : data frame
        Every run so far, with all its outputs.
    n_calls, n_reused : int
        The runs that the study has asked for, and those that the model's store already held.
    answers : list
        For each question: its `question` in words, its `result`, its `new_runs` and the surrogate's `check`.

    Examples
    --------
    >>> import uqlearn as uq
    >>> study = Study(uq.Problem(lambda X: X[:, 0] + X[:, 1], uq.Inputs.standard_normal(2), above=5))
    >>> f"{study.probability(budget=40).value:.1e}", f"{study.probability(above=4.8, budget=10).value:.1e}"
    ('2.0e-04', '3.4e-04')
    """

    def __init__(
        self,
        problem: Problem,
        runs: Any = None,
        *,
        surrogate: Any = "auto",
        batch_size: int | None = None,
        target_relative_error: float | None = None,
        confidence: float = 0.95,
        progress: bool | str = "auto",
        asynchronous: bool = False,
        random_state: RandomStateLike = 0,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"Study takes a Problem(model, inputs, ...), got {type(problem).__name__}.")
        self.problem, self.random_state = problem, random_state
        self.confidence = check_fraction("confidence", confidence)
        self.progress = check_progress(progress)
        self.answers: list[Answer] = []
        problem.model.warn_if_unseeded(random_state)
        size = None if batch_size is None else check_count("batch_size", batch_size)
        self._loop = Loop(problem, as_generator(random_state), size, asynchronous=asynchronous)
        self._surrogates = Surrogates(surrogate)
        if target_relative_error is not None:
            check_positive("target_relative_error", target_relative_error)
        self._tolerance = tolerance_of(target_relative_error)
        #: The inputs of the questions so far, by their values.
        self._inputs = {value_of(problem.inputs): problem.inputs}
        #: The question in hand: who watches it, and the check and the correction behind its answer.
        self._watcher: Watcher | None = None
        self._basis: tuple[SurrogateCheck | None, bool] = None, False
        if runs is not None:
            self.add_runs(runs)

    @property
    def runs(self) -> Any:
        log, own = self._loop.state.log, self.problem.of_model
        frame = runs_as_frame([(own.inputs.names, log.runs)])
        if own.seed_name:
            frame.insert(own.inputs.dim, own.seed_name, [draw and draw.seed for draw in log.draws])
        return frame

    @property
    def n_calls(self) -> int:
        return self._loop.state.n_calls

    @property
    def n_reused(self) -> int:
        return self._loop.n_reused

    def add_runs(self, table: Any, y: Any = None) -> int:
        """Take in runs from a table or its path, or as `X, y`, and return how many are new."""
        is_empty = y is None and hasattr(table, "columns") and not len(table)
        return 0 if is_empty else self._loop.give(table if y is None else (table, y))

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
            learned, _, result = self._probability(problem, budget)
            if learned.is_noisy:
                raise ValueError(
                    "The model is noisy, so it has no boundary to take derivatives on. Ask for "
                    "probability(inputs=..., budget=0) under the inputs that you would compare."
                )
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

    def report(self, path: str | os.PathLike[str], *, title: str = "Uncertainty study") -> Path:
        """Write the inputs, the answers with their checks and figures, and the runs as one HTML file."""
        path, page = Path(path).expanduser(), render(self, title, whole=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(page, encoding="utf-8")
        return path

    def to_dict(self) -> dict[str, Any]:
        """Return the inputs, the answers and the runs as plain values, with None for NaN and infinity."""
        runs, inputs = self.runs, self.problem.inputs
        about = {
            "model": self.problem.model.name,
            "inputs": {name: describe(given) for name, given in inputs.as_given.items()},
            "copula": inputs.copula and repr(inputs.copula),
            "random_state": self.random_state if isinstance(self.random_state, int | np.integer) else None,
            "versions": versions(),
            "n_calls": self.n_calls,
            "answers": [answer.to_dict() for answer in self.answers],
            "runs": runs.astype(object).where(runs.notna(), None).to_dict("list"),
        }
        return dict(as_json(about))

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return `to_dict` as JSON, and write it to `path` if there is one."""
        text = json.dumps(self.to_dict(), indent=1, allow_nan=False)
        if path is not None:
            Path(path).expanduser().write_text(text, encoding="utf-8")
        return text

    def __repr__(self) -> str:
        rows = [("NOT reliable" if each.warnings else "reliable", each.question) for each in self.answers]
        reused = f", {self.n_reused:,} of them reused from the store" * bool(self.n_reused)
        return labelled_text(
            f"Study of {self.problem.model!r}: {len(self._loop.state.log):,} runs{reused}", rows
        )

    def _repr_html_(self) -> str:
        return render(self, "Study", whole=False)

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


def _cheap_calls(cheap: Problem) -> int:
    width = len(cheap.approximation.rmse) if cheap.approximation else 1
    return int(np.clip(_MOMENT_VALUES // width, _MOMENT_CALLS // 32, _MOMENT_CALLS))
