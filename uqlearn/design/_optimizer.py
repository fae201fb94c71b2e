"""The cheapest design whose failure probabilities are within their limits."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from uqlearn._support.causes import Concern, as_concern, without_advice_to_run
from uqlearn._support.checks import check_choice, check_count, check_finite, check_fraction
from uqlearn._support.parameters import parameters
from uqlearn._support.reports import write_report
from uqlearn.core import (
    Estimate,
    Estimator,
    Evaluator,
    ProbabilityEstimate,
    check_progress,
    critical_value,
    quietly,
    warn_unreliable,
    watching,
)
from uqlearn.design._on_surrogate import BestDesign, limits_of
from uqlearn.design._outcome import Outcome
from uqlearn.design._problem import DesignProblem
from uqlearn.design._result import DesignEstimate, front_frame
from uqlearn.design._search import Solution
from uqlearn.design._sora import Sora
from uqlearn.learning import MIN_RUNS, Loop, State, Surrogates, tolerance_of

_BUDGETS = {"surrogate": 300, "form": 5000}
# A probability may pass its limit by this factor, which is what a search leaves, and count as met.
_SLACK = 1.05


@parameters()
class DesignOptimizer(Estimator):
    """Find the cheapest design whose failure probabilities are within their limits.

    One surrogate serves all the designs. Each batch is run on the failure boundaries of the best design so
    far, and the last ones measure its probabilities. The design returned has the upper end of each interval
    at or below its limit.

    Parameters
    ----------
    probability : float, list, dict or None
        The limit: one for all the constraints, or one for each, in order or by the outputs' names. With None
        there is none, and failure counts only by the problem's `failure_cost`.
    spread : float
        So many standard deviations of a random cost are added to its mean.
    method : {"surrogate", "form"}
        "form" is SORA, a first-order baseline on the true model. It is a local search from the middle of the
        bounds, and has no interval. It takes continuous variables, and a cost of those alone.
    surrogate : "auto", regressor or list
        As for `SurrogatePipeline`.
    budget : int, optional
        The most runs of the model: 300 by default, and 5000 for "form".
    batch_size : int, optional
        The most runs asked for at once after the first design; by default a twelfth of the budget.
    target_relative_error : float, optional
        Stop once the probabilities' relative errors are below this; 0.15% by default.
    confidence : float
    progress : "auto" or bool
        "auto" shows the runs and the cost so far, in a terminal or notebook.
    asynchronous : bool
        Start a run whenever a worker is free.
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    X_, y_ : ndarray
        The runs of the search, in physical units. They are set even if `fit` raises.
    n_reused_ : int
        The runs that the model's store already held.
    history_ : list of dict
        A row per step: `n_calls`, the `design`, its cost as `value`, and for each constraint its `excess`,
        which is about the reliability index that it lacks.
    front_ : data frame
        What `front` last returned.

    Examples
    --------
    >>> from scipy import stats
    >>> problem = DesignProblem(
    ...     lambda load, area: load / area,
    ...     {"load": stats.norm(100, 10)},
    ...     bounds={"area": (1, 5)},
    ...     cost=lambda area: area,
    ...     above=50,
    ... )
    >>> result = DesignOptimizer(probability=1e-3, budget=40, random_state=0).fit(problem).estimate()
    >>> round(result.design["area"], 2), result.reliable
    (2.62, True)

    References
    ----------
    Moustapha and Sudret (2019), Surrogate-assisted reliability-based design optimization: a survey and a
    unified modular framework; Du and Chen (2004), Sequential optimization and reliability assessment method
    for efficient probabilistic design.
    """

    probability: Any = 1e-3
    _: KW_ONLY
    spread: float = 0.0
    method: str = "surrogate"
    surrogate: Any = "auto"
    progress: bool | str = "auto"
    asynchronous: bool = False

    #: Where the search on the surrogate last ended.
    _state = cast("State | None", None)

    def front(self, limits: Any, *, budget: int = 0) -> Any:
        """Return the best design and its cost for each of some limits on the probability, as a frame.

        It goes on from the runs in hand, and shares up to `budget` new ones among the limits. The columns are
        the design variables; `cost`, with the `low` and `high` ends of its interval; the largest
        `probability`; `feasible`; and `reliable`. ``attrs`` has the verdict. The estimate stays as it was.
        """
        levels = [_checked("limits", each) for each in np.ravel(np.array(limits, dtype=object))]
        if not levels or self.method == "form":
            raise ValueError("front takes a list of limits, such as [1e-2, 1e-3], and the default method.")
        budget = check_count("budget", budget, minimum=0)
        with quietly():
            own = self.estimate()
        if not self.problem_._overall.has_threshold:
            raise ValueError("front needs to know what failure is: give the DesignProblem above= or below=.")
        evaluator, results = self._evaluator, dict[float, DesignEstimate]()
        end, nearest = evaluator.n_calls + budget, min(own.limits, default=1)
        try:
            with watching(self.progress, evaluator.n_calls, budget, "cost") as show, quietly():
                for limit in sorted(set(levels), key=lambda limit: abs(math.log(limit / nearest))):
                    share = (end - evaluator.n_calls) // (len(set(levels)) - len(results))
                    evaluator.budget = evaluator.n_calls + share
                    results[limit] = self._concluded(self._run(limit, show))
        finally:
            evaluator.budget = self._learned_to = evaluator.n_calls
        self.front_ = front_frame({limit: results[limit] for limit in levels})
        self.front_.attrs["new_runs"] = evaluator.n_calls - (end - budget)
        warn_unreliable(self.front_.attrs["warnings"])
        return self.front_

    def report(self, path: str | os.PathLike[str], *, title: str = "Design under uncertainty") -> Path:
        """Write the design, its checks and figures, any front, and the runs as one HTML file."""
        with quietly():
            self.estimate()
        return write_report(self, path, title)

    @property
    def _refinable(self) -> bool:  # type: ignore[override]
        return self.method != "form"

    def _make_evaluator(self, problem: Any) -> Evaluator:
        if not isinstance(problem, DesignProblem):
            raise TypeError(f"DesignOptimizer.fit takes a DesignProblem, got {type(problem).__name__}.")
        default = _BUDGETS[check_choice("method", self.method, _BUDGETS)]
        return self._connect(problem._overall, self._budget(default, minimum=MIN_RUNS))

    @property
    def _is_random(self) -> bool:
        return self.method != "form"

    def _check_params(self) -> None:
        check_progress(self.progress)
        given, problem, cost = self.probability, self.problem_, self.problem_._cost
        self._surrogates, self._state = Surrogates(self.surrogate), None
        if cost.outputs:
            self._surrogates.check_regresses()
        for limit in (
            given.values() if isinstance(given, Mapping) else np.ravel(np.array(given, dtype=object))
        ):
            if given is not None:
                _checked("probability", limit)
        if check_finite("spread", self.spread) < 0 or (self.spread and not cost.is_random):
            raise ValueError(
                f"spread={self.spread!r} must not be negative, and needs a cost that names an output."
            )
        if given is None and not (cost.outputs or problem.failure_cost):
            raise ValueError(
                "With probability=None nothing depends on the model. Give a limit, or give the problem a "
                "failure_cost or a cost that names an output."
            )
        if self.method == "form" and (problem.choices or problem.failure_cost or cost.is_random):
            raise ValueError(
                "method='form' takes no choices, failure_cost or random cost: use the default method."
            )
        # Outputs that are judged by position may have names, which only a run shows.
        if (names := problem._known_names()) is not None:
            by_name = problem._overall.judged or problem.system is not None
            limits_of(given if by_name or not isinstance(given, Mapping) else None, names)
            if by_name:
                problem._losses(names)
        self._search: Loop | Sora = (
            Sora(problem, self._evaluator)
            if self.method == "form"
            else Loop(problem._overall, self._rng, self.batch_size, asynchronous=self.asynchronous)
        )

    def _learn(self) -> None:
        search, evaluator = self._search, self._evaluator
        with watching(self.progress, evaluator.n_calls, evaluator.remaining, "cost") as show, quietly():
            if isinstance(search, Loop):
                first = len(search.state.history)
                try:
                    self._state = self._run(self.probability, show)
                finally:
                    self.history_ += search.state.history[first:]
            else:
                try:
                    search.start(partial(limits_of, self.probability))
                    for found in search.cycles():
                        show(self._note(found))
                finally:
                    if search.has_runs:
                        self.X_, self.y_ = search.runs.X, search.runs.y
        self._learned_to = evaluator.budget

    def _run(self, limits: Any, watcher: Any) -> State:
        """Spend what the evaluator has left on the best design within these limits."""
        loop, problem, tolerance = self._search, self.problem_, tolerance_of(self.target_relative_error)
        assert isinstance(loop, Loop)
        options = (
            self.confidence,
            self._surrogates,
            tolerance * (self._result is not None or not self._refining),
        )
        start = loop.state.fit or (self._state.fit if self._state else None)
        target = BestDesign(problem._overall, problem, limits, *options, spread=self.spread, start=start)
        try:
            return loop.run(target, self._evaluator, watcher=watcher)
        finally:
            self.X_, self.y_, self.n_reused_ = loop.state.X, loop.state.y, loop.n_reused

    def _note(self, found: Solution, interval: Any = (math.nan, math.nan)) -> dict[str, Any]:
        design = self.problem_._space.design(found.z)
        self._record(found.cost, interval, design=design, excess=found.excess.tolist())
        return self.history_[-1]

    def _estimate(self) -> Estimate:
        search = self._search
        if isinstance(search, Sora):
            return self._first_order(search)
        if self._refining or self._evaluator.budget > self._learned_to:
            self._learn()
        assert self._state is not None
        result: Estimate = self._concluded(self._state)
        self._note(replace(self._state.assessment.found, cost=result.value), result.interval)
        return result

    def _concluded(self, state: State) -> Any:
        with quietly():
            outcome: Outcome = state.assessment
        constraints, (low, high) = outcome.search.constraints, outcome.interval
        notes: dict[str, float] = {"reused_runs": state.log.n_reused} if state.log.n_reused else {}
        if outcome.moments:
            notes |= {"cost_mean": outcome.moments.mean, "cost_std": outcome.moments.std}
        if self.problem_.failure_cost:
            notes["expected_loss"] = sum(
                each.loss * outcome.probabilities[each.name].value for each in constraints
            )
        return self._design(
            replace(outcome.found, cost=outcome.value),
            outcome.probabilities,
            [each.limit for each in constraints],
            outcome.hopeless,
            outcome.concerns,
            active=outcome.active,
            interval=outcome.interval,
            std_error=(high - low) / (2 * critical_value(self.confidence)),
            diagnostics=notes,
        )

    def _first_order(self, search: Sora) -> Estimate:
        search_calls = self._evaluator.n_calls
        stopped = Concern(
            "not_converged", "SORA did not converge.", "Raise the budget, or use the default method."
        )
        return self._design(
            search.found,
            {name: search.probability(k) for k, name in enumerate(search.events)},
            search.limits,
            search.converged,
            concerns=[] if search.converged else [stopped],
            method="FORM design (SORA)",
            active=tuple(search.active),
            interval=(math.nan, math.nan),
            std_error=math.nan,
            diagnostics={"search_calls": search_calls},
        )

    def _design(
        self,
        found: Solution,
        probabilities: dict[str, ProbabilityEstimate],
        limits: Sequence[float],
        hopeless: bool,
        concerns: Sequence[str] = (),
        **fields: Any,
    ) -> Estimate:
        over, doubts = [], []
        for (name, each), limit in zip(probabilities.items(), limits, strict=True):
            if not each.value <= _SLACK * limit:
                over.append(name)
            # More runs would not bring such a constraint within its limit.
            texts = without_advice_to_run(each.warnings) if hopeless and name in over else each.warnings
            doubts += [as_concern(text).after(f"For {name!r}:") for text in texts]
        finding = f"No feasible design was found within the bounds: the nearest exceeds the limit on {over}."
        if over and hopeless:
            concerns = [Concern("infeasible", finding, "Widen the bounds, or loosen the limits.")]
        elif over and not concerns:
            finding = (
                f"The best design exceeds the limit on {over}, but the surrogate is too poor to show whether "
                "another one meets it."
            )
            concerns = [Concern("surrogate_check", finding, "Raise the budget, or narrow the bounds.")]
        return self._report(
            DesignEstimate,
            value=found.cost,
            design=self.problem_._space.design(found.z),
            probabilities=tuple(probabilities.values()),
            constraints=tuple(probabilities),
            limits=tuple(limits),
            feasible=not over,
            warnings=[*concerns, *doubts],
            **fields,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "X_" in state and not isinstance(self._search, Loop | Sora):
            # Version 0.2 had a search of its own. Its runs go on in the loop.
            self._search = Loop(self.problem_._overall, self._rng, self.batch_size, logged=False)
            self._search.give((self.X_, self.y_))
            self._surrogates = Surrogates(self.surrogate)
            self._evaluator.budget = self._learned_to = self._evaluator.n_calls
            with quietly():
                self._state = self._run(self.probability, None)

    def _skipped(self, result: Estimate) -> list[str]:
        """Crashes matter only near the design, where its outcome has looked."""
        return []

    def _unvaried(self, result: Estimate) -> list[str]:
        return []


def _checked(name: str, limit: Any) -> float:
    if check_fraction(name, limit) >= 0.5:
        raise ValueError(f"{name} is a limit on failure, and must be under 0.5; got {limit}.")
    return float(limit)
