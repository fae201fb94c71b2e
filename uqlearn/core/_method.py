"""What estimators, analysers and the swap do before they spend a call."""

import warnings
from abc import ABC
from collections.abc import Iterable
from contextlib import AbstractContextManager

from sklearn.base import BaseEstimator

from uqlearn._support.checks import (
    as_generator,
    check_count,
    check_fraction,
    check_positive,
    draw_seed,
    warn_user,
)
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import RandomStateLike
from uqlearn.core._evaluator import Evaluator
from uqlearn.core._problem import Problem
from uqlearn.exceptions import ReliabilityWarning


@parameters(kw_only=True)
class Method(BaseEstimator, ABC):
    """Anything that is fitted by running a model. A subclass leaves out the arguments that it cannot use."""

    budget: int | None = None
    batch_size: int | None = None
    target_relative_error: float | None = None
    confidence: float = 0.95
    random_state: RandomStateLike = None

    def _reset(self) -> None:
        """Forget any earlier fit, check the shared arguments, and seed."""
        for name in vars(self).keys() - self.get_params(deep=False).keys():
            if name.endswith("_") or name == "_evaluator":
                delattr(self, name)
        check_fraction("confidence", self.confidence)
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)
        if self.target_relative_error is not None:
            check_positive("target_relative_error", self.target_relative_error)
        self._rng = as_generator(self.random_state)
        self._evaluator: Evaluator

    def _check_params(self) -> None:
        """Refuse arguments that are wrong, alone or for this problem."""

    def _budget(self, default: int, minimum: int = 1) -> int:
        return default if self.budget is None else check_count("budget", self.budget, minimum=minimum)

    def _connect(self, problem: Problem, budget: int, kind: type[Evaluator] = Evaluator) -> Evaluator:
        if self._is_random:
            problem.model.warn_if_unseeded(self.random_state)
        evaluator = kind(problem, budget, self.batch_size)
        if problem.seed_name:
            evaluator.seed_runs(draw_seed(self._rng) if self._is_random else 0)
        evaluator.chosen = problem.judged if self._judges else ()
        return evaluator

    @property
    def _judges(self) -> bool:
        """Whether it is about failure, and so has no use for the outputs that no threshold names."""
        return getattr(self, "target", None) == "event"

    @property
    def _is_random(self) -> bool:
        return "random_state" in vars(self)


def evaluator_of(fitted: Method) -> Evaluator:
    """Return the evaluator through which a fit reached the model, with its record of the runs."""
    return fitted._evaluator


def warn_unreliable(messages: Iterable[str]) -> None:
    """Issue one `ReliabilityWarning` for all the messages."""
    if text := " ".join(messages):
        warn_user(text, ReliabilityWarning)


def quietly() -> AbstractContextManager[None]:
    """Hold back the `ReliabilityWarning` of an inner estimator, whose caller reads its result."""
    return warnings.catch_warnings(action="ignore", category=ReliabilityWarning)
