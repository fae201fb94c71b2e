"""The cheapest design whose failure probabilities are within their limits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from uqlearn._support.causes import Concern, as_concern, without_advice_to_run
from uqlearn._support.checks import check_choice, check_fraction
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.core import (
    Estimate,
    Estimator,
    Evaluator,
    ProbabilityEstimate,
    check_progress,
    critical_value,
    quietly,
    watching,
)
from uqlearn.design._on_surrogate import Constraints
from uqlearn.design._problem import DesignProblem
from uqlearn.design._result import DesignEstimate
from uqlearn.design._search import Solution
from uqlearn.design._sora import Sora
from uqlearn.learning import MIN_RUNS, Loop, Surrogates, tolerance_of
from uqlearn.models import output_names

_BUDGETS = {"surrogate": 300, "form": 5000}
# A probability may pass its limit by this factor, which is what a search leaves, and count as met.
_SLACK = 1.05
# The points behind a constraint in a figure.
_DRAWN_POINTS = 512


@parameters()
class DesignOptimizer(Estimator):
    """Find the cheapest design whose failure probabilities are within their limits.

    One surrogate serves all the designs. Each batch is run on the failure boundaries of the best design so
    far, and the last ones measure its probabilities. The design returned has the upper end of each interval
    at or below its limit.

    Parameters
    ----------
    probability : float, list or dict
        The limit: one for all the constraints, or one for each, in order or by the outputs' names.
    method : {"surrogate", "form"}
        "form" is SORA, a first-order baseline on the true model. It is a local search from the middle of the
        bounds, and has no interval.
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
    method: str = "surrogate"
    surrogate: Any = "auto"
    progress: bool | str = "auto"
    asynchronous: bool = False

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
        self._surrogates = Surrogates(self.surrogate)
        given, problem = self.probability, self.problem_
        for limit in (
            given.values() if isinstance(given, Mapping) else np.ravel(np.array(given, dtype=object))
        ):
            if check_fraction("probability", limit) >= 0.5:
                raise ValueError(f"probability is a limit on failure, and must be under 0.5; got {limit}.")
        overall = problem._overall
        if problem.system is not None:
            self._limits(["system"])
        elif len(overall.event.above) > 1 and (overall.judged or not isinstance(given, Mapping)):
            self._limits(overall.judged or output_names(len(overall.event.above)))
        self._search: Loop | Sora = (
            Sora(problem, self._evaluator)
            if self.method == "form"
            else Loop(overall, self._rng, self.batch_size, asynchronous=self.asynchronous)
        )

    def _limits(self, names: Sequence[str]) -> list[float]:
        given = self.probability
        if isinstance(given, Mapping) and set(given) == set(names):
            return [float(given[name]) for name in names]
        if not isinstance(given, Mapping) and np.shape(given) in ((), (len(names),)):
            return list(np.broadcast_to(np.asarray(given, dtype=float), len(names)).tolist())
        raise ValueError(
            f"probability must be one limit, or one for each of the constraints {list(names)}; got {given!r}."
        )

    def _learn(self) -> None:
        search, evaluator = self._search, self._evaluator
        with watching(self.progress, evaluator.n_calls, evaluator.remaining, "cost") as show, quietly():
            try:
                if isinstance(search, Sora):
                    search.start(self._limits)
                    for found in search.cycles():
                        show(self._note(found))
                else:
                    search.run(self._target(), evaluator, watcher=show)
            finally:
                if isinstance(search, Loop):
                    self.X_, self.y_, self.history_[:] = search.state.X, search.state.y, search.state.history
                    self.n_reused_ = search.n_reused
                elif search.has_runs:
                    self.X_, self.y_ = search.runs.X, search.runs.y
        self._learned_to = evaluator.budget

    def _target(self) -> Constraints:
        problem, tolerance = (
            self.problem_,
            0.0 if self._refining else tolerance_of(self.target_relative_error),
        )
        options = self._limits, self.probability, self.confidence, self._surrogates, tolerance
        return Constraints(problem._overall, problem, *options)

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
        with quietly():
            outcome = search.state.assessment
        found, least, reused = outcome.found, outcome.least, search.state.log.n_reused
        self._note(found, (least, found.cost))
        return self._design(
            found,
            outcome.probabilities,
            outcome.hopeless,
            active=outcome.active,
            interval=(least, found.cost),
            std_error=(found.cost - least) / (2 * critical_value(self.confidence)),
            diagnostics={"reused_runs": reused} if reused else {},
        )

    def _first_order(self, search: Sora) -> Estimate:
        search_calls = self._evaluator.n_calls
        stopped = Concern(
            "not_converged", "SORA did not converge.", "Raise the budget, or use the default method."
        )
        return self._design(
            search.found,
            {name: search.probability(k) for k, name in enumerate(search.events)},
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
        hopeless: bool,
        concerns: Sequence[str] = (),
        **fields: Any,
    ) -> Estimate:
        limits, over, doubts = self._limits(list(probabilities)), [], []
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

    def _unvaried(self, result: Estimate) -> list[str]:
        return []


def constraint_slice(fitted: DesignOptimizer, places: Sequence[int], n: int) -> tuple[FloatArray, ...]:
    """Vary some design variables about the last design, on a grid of n values each, at no run.

    Return their values, the cost and, with a row per constraint, the excess. That is empty for SORA.
    """
    search, space = fitted._search, fitted.problem_._space
    Z = np.tile(search.z if isinstance(search, Sora) else search.state.fit.z, (n ** len(places), 1))
    Z[:, places] = np.reshape(np.meshgrid(*[np.linspace(0, 1, n)] * len(places)), (len(places), -1)).T
    values = np.array([list(space.design(z).values()) for z in Z])[:, places]
    costs = np.array([space.cost(z) if space.allows(z) else np.nan for z in Z])
    if isinstance(search, Sora):
        return values, costs, np.empty((0, len(Z)))
    rng, best = np.random.default_rng(0), search.state.fit
    excess = fitted._target().excess(
        [each.tail(rng).first(_DRAWN_POINTS) for each in best.constraints], best.z
    )
    ruled_out = np.full(len(best.constraints), np.nan)
    return values, costs, np.column_stack([excess(z) if space.allows(z) else ruled_out for z in Z])
