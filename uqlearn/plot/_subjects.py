"""Checking what a figure is asked to draw, and reading it without running the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline

from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import Estimate, Problem, evaluator_of, last_result
from uqlearn.models import Layout
from uqlearn.rare import MarkovProblem


def fitted(figure: str, given: Any, kinds: Any, takes: str) -> Any:
    """Return the object to draw, which is the last step of a `Pipeline`, or say what the figure takes."""
    subject = given[-1] if isinstance(given, Pipeline) else given
    name = type(subject).__name__
    if not isinstance(subject, kinds):
        hint = " Pass the estimator, not its result." if isinstance(subject, Estimate) else ""
        raise TypeError(f"plot.{figure} takes {takes}; got {name}.{hint}")
    if hasattr(subject, "__sklearn_is_fitted__") and not subject.__sklearn_is_fitted__():
        raise NotFittedError(f"plot.{figure} takes {takes}; this {name} is not fitted: call fit first.")
    return subject


def result_of(figure: str, estimator: Any) -> Any:
    """Return the estimate that has been made already, since asking for it could spend calls."""
    if last_result(estimator) is None:
        raise NotFittedError(
            f"plot.{figure} spends no model call, and this {type(estimator).__name__} has not made its "
            "estimate yet: call estimate() first."
        )
    return last_result(estimator)


def output_position(output: int | str, names: Sequence[str]) -> int:
    """Return the position of an output that is given by its name or its position."""
    return Layout(names, {}).position(output)


def input_columns(names: Any, known: Sequence[str], *, count: int | None = None) -> list[int]:
    """Return the columns of the inputs with these names."""
    wanted = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    if not wanted or count not in (None, len(wanted)) or any(name not in known for name in wanted):
        raise ValueError(f"names must be {count or 'some'} of the inputs {_listed(known)}; got {names!r}.")
    return [list(known).index(name) for name in wanted]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:8])) + (f", ... {names[-1]!r}" if len(names) > 8 else "")


@dataclass(frozen=True)
class Scale:
    """The axis along which a problem fails: its output or, for a band or a system, the margin."""

    threshold: float
    sign: float
    name: str

    @classmethod
    def of(cls, problem: Problem | MarkovProblem) -> Self:
        if not isinstance(problem, Problem):
            return cls(*problem.one_sided(), "last score")
        side = problem.event.one_sided()
        return (
            cls(0.0, 1.0, "margin")
            if side is None
            else cls(*side, (*problem.judged, *problem.model.output_names, "output")[0])
        )

    @property
    def relation(self) -> str:
        return "≥" if self.sign > 0 else "≤"

    def of_margins(self, margins: FloatArray) -> FloatArray:
        return self.threshold + self.sign * margins


def kept_runs(estimator: Any) -> tuple[FloatArray, FloatArray, IntArray]:
    """Return the points and margins of the runs on record, and how many calls came before each."""
    evaluator = evaluator_of(estimator)
    runs = evaluator.kept()
    return runs.X, evaluator.margin_of(runs), evaluator.kept_calls()
