"""The learning loop across questions: where it is aimed, and which runs were drawn for which aim."""

import math
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from uqlearn._support.checks import draw_seed
from uqlearn._support.typing import BoolArray
from uqlearn.core import Estimate, Evaluator, ProbabilityEstimate, Problem, critical_value, quietly
from uqlearn.models import Runs, read_runs
from uqlearn.pipeline._loop import SETTLED, LearningLoop
from uqlearn.pipeline._observations import MIN_RUNS
from uqlearn.pipeline._pipeline import SurrogatePipeline, pipeline_on
from uqlearn.pipeline.questions._gradient import probability_gradient
from uqlearn.pipeline.questions._input_doubt import range_over_refits
from uqlearn.pipeline.questions._overall import swapped_overall
from uqlearn.pipeline.questions._quantile import QuantileSearch
from uqlearn.propagation import QuantileEstimate
from uqlearn.sensitivity import uncovered
from uqlearn.surrogates import SurrogateCheck

E = TypeVar("E", bound=Estimate)

# The least that a new boundary takes to be measured, and what a first design takes for each input.
_RUNS_TO_MEASURE, _RUNS_PER_INPUT = 20, 5
# Runs over all the inputs come in up to so many batches, so that they can stop once there are enough.
_OVERALL_BATCHES = 3


class TooFewRuns(ValueError):
    """A question cannot be answered at all from the runs in hand and its budget."""


class Campaign:
    """Answers questions about one model. Each aims the loop anew, and starts from all the runs so far."""

    def __init__(self, problem: Problem, surrogate: Any, rng: np.random.Generator, **options: Any) -> None:
        """`options` are the pipeline's `batch_size`, `confidence` and `target_relative_error`."""
        evaluator = Evaluator(problem, 0, options.pop("batch_size"))
        self.loop = LearningLoop(evaluator, surrogate, rng, targeted=problem.has_threshold, active=True, cv=5)
        self.n_given, self._problem, self._options = 0, problem, options
        self._aim: tuple[Any, ...] | None = None
        self._drawn: dict[tuple[Any, ...], set[bytes]] = {}
        self._pipeline: SurrogatePipeline | None = None
        #: The check behind the last answer, and whether its probability was corrected on the model.
        self.check: SurrogateCheck | None = None
        self.corrected = False

    @property
    def runs(self) -> Runs:
        return self.loop.observations.everything

    @property
    def n_calls(self) -> int:
        return len(self.runs.X) - self.n_given

    def add(self, table: Any) -> int:
        """Take in runs that were paid for elsewhere, and return how many of them are new."""
        problem, known = self._problem, {row.tobytes() for row in self.runs.X}
        runs = read_runs(table, problem.inputs.names, self.runs.names or problem.model.output_names)
        new = runs.take(np.flatnonzero([row.tobytes() not in known for row in runs.X]))
        if len(new.X):
            self.loop.aim(problem, 0, targeted=False)
            self.forget_aim()
            self.loop.observations.adopt(new)
            self.n_given += len(new.X)
        return len(new.X)

    def forget_aim(self) -> None:
        self._aim = self._pipeline = None

    def aim(self, problem: Problem, budget: int, outputs: tuple[str, ...] = ()) -> bool:
        """Point the loop at a problem, and tell whether it is fitted there or has yet to `start`."""
        loop, event = self.loop, problem.event if problem.has_threshold else None
        where = event and (event.above.tobytes(), event.below.tobytes(), event.system, event.names)
        aim = (problem.inputs, where, outputs, problem.on_error)
        loop.evaluator.n_calls = self.n_calls
        if aim == self._aim:
            loop.extend(budget)
            return True
        self.check, self.corrected = None, False
        self.forget_aim()
        loop.aim(problem, budget, outputs=outputs)
        observations, self._next = loop.observations, aim
        if budget + observations.finished.sum() < MIN_RUNS:
            needed = _RUNS_TO_MEASURE + _RUNS_PER_INPUT * problem.inputs.standard_dim
            raise TooFewRuns(
                f"{observations.finished.sum()} runs that suit these inputs, and a budget of {budget}, "
                f"cannot answer this. It needs roughly {needed} new runs."
            )
        observations.drawn = self._drawn_for(aim) & observations.targeted
        # The user's own runs rarely reach the tails, so the first question still makes a design.
        started = observations.finished.sum() >= MIN_RUNS and (self.n_calls > 0 or not budget)
        if started:
            loop.update()
        return bool(started)

    def _drawn_for(self, aim: tuple[Any, ...]) -> BoolArray:
        drawn = self._drawn.get(aim, set())
        return np.array([row.tobytes() in drawn for row in self.loop.observations.runs.X], dtype=bool)

    def _arrive(self, drawn: BoolArray) -> None:
        """Note that the loop has finished at its aim, and which runs can measure the error there."""
        self._aim = self._next
        rows = self.loop.observations.runs.X[drawn]
        self._drawn.setdefault(self._aim, set()).update(row.tobytes() for row in rows)

    def pipeline(self, problem: Problem, budget: int) -> SurrogatePipeline:
        """Return a pipeline that has estimated this problem's probability."""
        started = self.aim(problem, budget)
        if self._pipeline is None or budget:
            with quietly():
                self._pipeline = pipeline_on(self.loop, started=started, **self._options)
                self.corrected = self._pipeline.estimate().diagnostics["corrected"]
            self._arrive(self.loop.observations.drawn)
        self.check = self._pipeline.check_
        return self._pipeline

    def probability(self, problem: Problem, budget: int) -> ProbabilityEstimate:
        with quietly():
            result: ProbabilityEstimate = self.pipeline(problem, budget).estimate()
        return self._with_needs(result)

    def range_over_inputs(self, result: ProbabilityEstimate) -> dict[str, Any]:
        """Return, for the last probability, the diagnostics of its range over refitted inputs."""
        verdict = self.loop.verdict()
        factor = verdict.measurement.factor
        if result.diagnostics["corrected"] and verdict.pool and verdict.pool.probability:
            factor = result.value / verdict.pool.probability
        return range_over_refits(verdict.belief, factor, self._options["confidence"])

    def gradient(self, problem: Problem, budget: int) -> tuple[dict[str, Any], ProbabilityEstimate]:
        result = self.probability(problem, budget)
        return probability_gradient(self.loop, result), result

    def overall(self, problem: Problem, budget: int, outputs: tuple[str, ...]) -> Problem:
        """Return a problem with no threshold whose model is a surrogate for all of the inputs' range."""
        loop, before = self.loop, self.n_calls
        started, limit = self.aim(problem, budget, outputs), before + budget
        first, size = len(loop.observations), max(math.ceil(budget / _OVERALL_BATCHES), MIN_RUNS)
        if not started:
            loop.start(None, min(before + max(size, _RUNS_TO_MEASURE), limit))
        while True:
            typical = self._drawn_for(self._next) | (np.arange(len(loop.observations)) >= first)
            cheap = swapped_overall(loop, typical)
            assert cheap.approximation is not None
            measured = typical.sum() >= MIN_RUNS and not cheap.approximation.concerns
            if self.n_calls >= limit or (
                measured and np.all(1 - cheap.approximation.q2 < self._tolerance**2)
            ):
                break
            loop.refine(min(self.n_calls + size, limit))
        self._arrive(typical)
        concerns = cheap.approximation.concerns
        if not self.n_calls:
            concerns += tuple(uncovered(loop.observations.runs.X, problem.inputs))
        if concerns:
            unexplained = float(np.nan_to_num(1 - cheap.approximation.q2.min(), nan=1))
            concerns += (self._needs(math.sqrt(min(unexplained, 1))),)
        cheap.approximation, self.check = (
            replace(cheap.approximation, concerns=concerns),
            cheap.approximation.check,
        )
        return cheap

    def quantile(
        self, problem: Problem, level: float, budget: int, outputs: tuple[str, ...]
    ) -> QuantileEstimate:
        """`problem` gives the inputs and what a crash means. The threshold is the search's own."""
        search, before = QuantileSearch(problem, level, outputs), self.n_calls
        is_ready = self._aim is not None and self.loop.evaluator.chosen == outputs
        if not (is_ready and search.can_guess_from(self.loop)):
            design = 0 if len(self.runs.X) >= _RUNS_TO_MEASURE else min(budget, max(budget // 3, MIN_RUNS))
            self.overall(search.unjudged, design, outputs)
        guess = search.guess(self.loop.belief, draw_seed(self.loop.rng))
        if not self.aim(search.at(guess), before + budget - self.n_calls):
            self.loop.start(None, before + budget)
        self.forget_aim()
        result = search.run(self.loop, self._tolerance, self._options["confidence"])
        self.check = self.loop.verdict().check
        return self._with_needs(result)

    @property
    def _tolerance(self) -> float:
        target = self._options["target_relative_error"]
        return SETTLED if target is None else float(target * critical_value(0.95))

    def _with_needs(self, result: E) -> E:
        if result.reliable or self.loop.verdict().check.passed:
            return result
        return replace(
            result, warnings=(*result.warnings, self._needs(self.loop.verdict().measurement.half_width))
        )

    def _needs(self, error: float) -> str:
        """Guess the runs that would bring a relative error to a tenth, as if it fell with their number."""
        count = _RUNS_TO_MEASURE * np.clip(math.log1p(min(error, 1e3)) / 0.1, 1, 4)
        count += _RUNS_PER_INPUT * self.loop.evaluator.dim * (not self.n_calls)
        return f"An answer needs roughly {10 * math.ceil(count / 10)} new runs: ask again with that budget."
