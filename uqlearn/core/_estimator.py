"""The chores that every estimator shares, around two methods that each one writes."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from uqlearn._support.causes import Concern, without_advice_to_run
from uqlearn._support.checks import check_count
from uqlearn._support.typing import FloatArray
from uqlearn.core._approximation import Approximation
from uqlearn.core._estimate import Estimate, ProbabilityEstimate
from uqlearn.core._evaluator import NEGLIGIBLE_SHARE, Evaluator
from uqlearn.core._given_sample import GivenSample
from uqlearn.core._intervals import critical_value, widen
from uqlearn.core._method import Method, warn_unreliable
from uqlearn.core._problem import Problem, check_problem
from uqlearn.core._regressor_error import UNKNOWN_ERROR, is_regressor, near_threshold, regressor_error


class Estimator(Method):
    """The base of everything that has `fit` and `estimate`.

    A subclass stores its keywords in `__init__`, and writes these hooks:

    - ``_check_params()`` refuses arguments that are wrong, before any call is spent.
    - ``_learn()`` spends the calls that precede the estimate.
    - ``_estimate()`` spends the rest, and returns ``self._report(value=, std_error=, interval=, warnings=)``.
      It is called again once `extra_calls` has raised the budget.

    They reach the model through ``self._evaluator`` only, and draw from ``self._rng`` only.
    ``self._record(value, interval)`` adds a row to `convergence_`, and
    ``self._precise_enough(value, std_error)`` says whether `target_relative_error` is met.

    Attributes
    ----------
    problem_ : Problem
    convergence_ : list of dict
        The running estimate: `n_calls` so far, `value` and `interval`.
    history_ : list of dict
        The same rows or, for a method that works in stages, a row per stage with these keys and its own.
    """

    problem_: Any
    _result: Estimate | None
    _cut_short = False

    _needs_threshold: ClassVar[bool] = False
    #: Whether calling `_estimate` again with a larger budget improves the result.
    _refinable: ClassVar[bool] = True
    #: Whether it holds if the same point can give another output. Chains, roots and slopes do not.
    _allows_noise: ClassVar[bool] = True
    _default_budget: ClassVar[int] = 8000
    #: The default on a swapped problem, where calls are cheap.
    _surrogate_budget: ClassVar[int] = 200_000

    def fit(self, problem: Any, y: None = None) -> Self:
        """Learn what the method needs from the problem. `y` is ignored; `Pipeline` passes it."""
        self._start(problem)
        self._learn()
        self._fitted = True
        return self

    def estimate(self, extra_calls: int = 0) -> Any:
        """Spend what is left of the budget, and return the `Estimate`.

        Asking again returns the same result at no cost. `extra_calls` adds to the budget and refines it.
        """
        name = type(self).__name__
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {name} is not fitted: call fit(problem) before estimate().")
        if self._cut_short:
            raise RuntimeError(
                f"This {name} was stopped in the middle of a batch, so its sample is incomplete: fit it "
                "again. With Model(store=...) and the same random_state, no run is paid for twice."
            )
        if check_count("extra_calls", extra_calls, minimum=0):
            if isinstance(self.problem_, GivenSample):
                raise ValueError(f"This {name} was fitted on a sample, and has no model for extra_calls.")
            if not self._refinable:
                raise ValueError(f"{name} cannot refine its result with extra_calls: fit it again instead.")
            spent = self._evaluator.budget if self._result is None else self._evaluator.n_calls
            self._evaluator.budget = spent + int(extra_calls)
            self._refining = self._result is not None
            self._result = None
        if self._result is None:
            self._cut_short = True
            self._result = self._complete(self._estimate())
            self._cut_short = False
        warn_unreliable(self._result.warnings)
        return self._result

    def __setstate__(self, state: dict[str, Any]) -> None:
        # In version 0.1, only the methods that work in stages had a `convergence_`.
        rows = {"convergence_": state["history_"]} if "history_" in state else {}
        super().__setstate__(rows | state)

    def __sklearn_is_fitted__(self) -> bool:
        return getattr(self, "_fitted", False)

    def _start(self, problem: Any) -> None:
        """Forget any earlier fit and check every argument, before a call is spent."""
        self._fitted = self._refining = self._cut_short = False
        self._result = None
        self._reset()
        self._evaluator, self.problem_ = self._make_evaluator(problem), problem
        self.history_: list[dict[str, Any]] = []
        self.convergence_ = self.history_
        self._check_params()

    def _make_evaluator(self, problem: Any) -> Evaluator:
        check_problem(problem, self, needs_threshold=self._needs_threshold)
        if isinstance(problem, GivenSample):
            evaluator = self._connect(problem, 0)
            evaluator.adopt(problem.runs)
            return evaluator
        default = self._default_budget if problem.approximation is None else self._surrogate_budget
        return self._connect(problem, self._budget(default))

    @property
    def _judges(self) -> bool:
        return self._needs_threshold

    def _learn(self) -> None:
        """Spend the calls that precede the estimate."""

    @abstractmethod
    def _estimate(self) -> Estimate:
        """Spend the remaining calls; called again after `extra_calls` has raised the budget."""

    def _precise_enough(self, value: Any, std_error: Any) -> bool:
        """Whether `target_relative_error` is met. Calls asked for with `extra_calls` are always spent."""
        return self._has_target and bool(np.all(std_error < self.target_relative_error * np.abs(value)))

    def _round_size(self, thrifty: int) -> int:
        """Return the calls of the next round: all that are left or, under a target, so many at most."""
        return min(self._evaluator.remaining, thrifty) if self._has_target else self._evaluator.remaining

    @property
    def _has_target(self) -> bool:
        return self.target_relative_error is not None and not self._refining

    def _row(self, value: Any, interval: Any = (np.nan, np.nan), **more: Any) -> dict[str, Any]:
        return {"n_calls": self._evaluator.n_calls, "value": value, "interval": interval, **more}

    def _record(self, value: Any, interval: Any = (np.nan, np.nan), **more: Any) -> None:
        self.convergence_.append(self._row(value, interval, **more))

    def _report(self, kind: Any = Estimate, *, warnings: Iterable[str] = (), **fields: Any) -> Estimate:
        """Build a result of the given class, filling in what the base class knows."""
        fields.setdefault("method", type(self).__name__)
        result: Estimate = kind(
            confidence=self.confidence, n_calls=self._evaluator.n_calls, warnings=tuple(warnings), **fields
        )
        return result

    def _complete(self, result: Estimate) -> Estimate:
        """Add what holds for any method: the share of crashed runs, and a surrogate's error and cost."""
        evaluator = self._evaluator
        if evaluator.n_crashed:
            result = _noted(result, crashed_share=evaluator.n_crashed / evaluator.n_calls)
        if evaluator.n_crashed and getattr(self.problem_, "on_error", None) == "skip":
            result = replace(result, warnings=(*result.warnings, *self._skipped(result)))
        if not self._allows_noise and self.problem_.seed_name:
            finding = (
                f"The model takes a seed, and {type(self).__name__} assumes that a point has one output."
            )
            noisy = Concern("rough_output", finding, "Use CrossEntropy, MonteCarlo or a Study.")
            result = replace(result, warnings=(*result.warnings, noisy))
        if isinstance(evaluator, Evaluator) and evaluator.output_names:
            result = result.named(evaluator.output_names)
        if isinstance(self.problem_, GivenSample):
            warnings = without_advice_to_run(
                [*result.warnings, *self._doubts_about(self.problem_, result)],
                instead="It takes a longer sample to do better.",
            )
            return replace(_noted(result, n_values=evaluator.n_calls), n_calls=0, warnings=warnings)
        approximation = getattr(self.problem_, "approximation", None)
        if approximation is None:
            result = replace(
                result, warnings=tuple(dict.fromkeys([*result.warnings, *self._unvaried(result)]))
            )
            # An inner estimator on a swapped problem has already done this.
            is_new = is_regressor(self.problem_) and "true_calls" not in result.diagnostics
            return self._on_regressor(result, self.problem_) if is_new else result
        widened = _noted(self._add_surrogate_error(result, approximation), surrogate_calls=result.n_calls)
        if is_regressor(approximation.original):
            widened = self._on_regressor(widened, approximation.original)
        return replace(widened, n_calls=approximation.n_calls, method=f"{result.method} on a surrogate")

    def _doubts_about(self, sample: GivenSample, result: Estimate) -> list[str]:
        """Say why a given sample cannot be taken for independent draws of one distribution."""
        concerns = [*sample.concerns, *self._dependence(sample)]
        if sample.kept is not None and self._could_change(result, share := float(np.mean(~sample.kept))):
            finding = (
                f"{100 * share:.2g}% of the rows have a missing value, which is enough to change this "
                "result if those are the extreme ones."
            )
            concerns.append(
                Concern("skipped_runs", finding, "Drop them yourself if they are missing by chance.")
            )
        return list(concerns)

    def _dependence(self, sample: GivenSample) -> list[Concern]:
        """Say whether the values drift, or are too alike to count as independent."""
        return sample.course(sample.runs.outputs).concerns()

    def _skipped(self, result: Estimate) -> list[str]:
        """Say whether the runs that crashed, and were left out, could change the result."""
        evaluator = self._evaluator
        if isinstance(result, ProbabilityEstimate):
            return skipped_failures(evaluator)
        if not self._could_change(result, evaluator.n_crashed / evaluator.n_calls):
            return []
        remedy = "Mend the model or narrow the inputs."
        return [
            Concern("skipped_runs", f"{_left_out(evaluator)}, which is enough to change this result.", remedy)
        ]

    def _could_change(self, result: Estimate, share: float) -> bool:
        """Whether so large a share of the runs, if as extreme as any seen, would matter to the result."""
        return True

    def _on_regressor(self, result: Estimate, problem: Problem) -> Estimate:
        """Say that the model was a fitted regressor, and add the error that it expects of itself."""
        if (error := regressor_error(problem)) is None:
            result = replace(result, warnings=(*result.warnings, UNKNOWN_ERROR))
        elif isinstance(result, ProbabilityEstimate):
            error = near_threshold(error, problem, result.value, *self._failing_points())
        widened = result if error is None else self._add_surrogate_error(result, error)
        widened = _noted(widened, surrogate_calls=result.n_calls, true_calls=0)
        return replace(widened, method=f"{result.method} on a surrogate")

    def _failing_points(self) -> tuple[FloatArray, FloatArray]:
        """Return physical points that stand for the failure region, and their weights."""
        return getattr(self, "failure_samples_", np.empty(0)), getattr(self, "failure_weights_", np.empty(0))

    def _unvaried(self, result: Estimate) -> list[str]:
        """Name the rare discrete values that no run met, and that could change this result."""
        if not isinstance(self._evaluator, Evaluator):
            return []
        is_probability = isinstance(result, ProbabilityEstimate)
        return self._evaluator.unvaried(NEGLIGIBLE_SHARE * result.value if is_probability else 0.0)

    def _add_surrogate_error(self, result: Estimate, approximation: Approximation) -> Estimate:
        """Widen a probability by the surrogate's factors, and a mean by its root-mean-square error."""
        if isinstance(result, ProbabilityEstimate):
            (low, high), factor = approximation.probability_factors, approximation.probability_correction
            result = replace(
                result,
                value=factor * result.value,
                std_error=factor * result.std_error,
                interval=(factor * result.interval[0], factor * result.interval[1]),
            )
            down, up = result.value * (1 - low), result.value * (high - 1) if result.value else 0.0
            concerns = approximation.probability_concerns
        else:
            down = up = approximation.rmse.reshape(np.shape(result.value)) * critical_value(0.95)
            concerns = approximation.concerns
        down, up = down / critical_value(0.95), up / critical_value(0.95)
        z = critical_value(self.confidence)
        return replace(
            result,
            std_error=np.hypot(result.std_error, (down + up) / 2),
            interval=widen(result.value, result.interval, z * down, z * up),
            warnings=(*result.warnings, *concerns),
        )


def _left_out(evaluator: Evaluator) -> str:
    return f"{evaluator.n_crashed:,} of {evaluator.n_calls:,} runs crashed and were left out"


def skipped_failures(evaluator: Evaluator) -> list[str]:
    """Warn of a probability that has left crashed runs out, if it has."""
    if not evaluator.n_crashed or evaluator.problem.on_error != "skip":
        return []
    remedy = "Say what a crash counts as, with on_error='failure' or 'safe'."
    return [
        Concern(
            "skipped_runs", f"{_left_out(evaluator)}. They may be failures, so this is a lower bound.", remedy
        )
    ]


def _noted(result: Estimate, **figures: Any) -> Estimate:
    return replace(result, diagnostics={**result.diagnostics, **figures})


def last_result(estimator: Estimator) -> Any:
    """Return what `estimate` last gave, or None before that. This spends no call."""
    return getattr(estimator, "_result", None)


def needs_threshold(estimator: Estimator) -> bool:
    return estimator._needs_threshold


def check_arguments(estimator: Estimator, problem: Problem) -> None:
    """Raise what `fit` would raise over the arguments and this problem, without running the model."""
    clone(estimator)._start(problem)
