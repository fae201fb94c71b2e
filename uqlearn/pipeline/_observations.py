"""The runs of the true model that a surrogate learns from."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.core import Evaluator, Problem
from uqlearn.exceptions import ModelError
from uqlearn.inputs import Inputs
from uqlearn.models import Runs, read_runs
from uqlearn.surrogates import Points

# Cross-validation means nothing on fewer runs.
MIN_RUNS = 10
_MIN_FINISHED = MIN_RUNS // 2


class Observations:
    """Every run so far, and which of them were drawn at random from the present boundary."""

    _shelved: Runs | None = None
    space: Inputs | None = None

    def __init__(self, evaluator: Evaluator, targeted: bool, space: Inputs | None = None) -> None:
        self.evaluator, self.targeted, self.space = evaluator, targeted, space
        self.points = Points(space or self.problem.inputs, np.empty((0, self.problem.inputs.dim)))
        #: The runs with every output, and with those that the evaluator has chosen.
        self.whole = self.runs = Runs(self.points.X, np.empty((0, 1)))
        self.drawn: BoolArray = np.empty(0, dtype=bool)
        self._gradients: dict[int, FloatArray] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Version 0.1 judged every output.
        vars(self).update({"whole": state["runs"]} | state)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def problem(self) -> Problem:
        return self.evaluator.problem

    @property
    def own_points(self) -> Points:
        """The points under the problem's own inputs, whatever the surrogates' coordinates are."""
        return Points(self.problem.inputs, self.points.X) if self.space else self.points

    @property
    def finished(self) -> BoolArray:
        return ~self.runs.crashed

    @property
    def outputs(self) -> FloatArray:
        """The (n, m) outputs of the finished runs."""
        return np.asarray(self.runs.outputs[self.finished])

    @property
    def margin(self) -> FloatArray:
        return self.evaluator.margin_of(self.runs)

    @property
    def gradients(self) -> FloatArray | None:
        """The (n, m, d) derivatives of the finished runs, NaN where they were not asked for."""
        if not self._gradients:
            return None
        gradients = np.full((*self.runs.outputs.shape, self.problem.inputs.dim), np.nan)
        gradients[list(self._gradients)] = list(self._gradients.values())
        return np.asarray(gradients[self.finished])

    def limits(self, column: int) -> tuple[float, float] | None:
        """Return the safe range of one output, if its ends are where accuracy is wanted."""
        if not self.targeted:
            return None
        event = self.evaluator.event
        return float(event.below[column % len(event.below)]), float(event.above[column % len(event.above)])

    def run(self, U: FloatArray, drawn: BoolArray | bool = False, *, gradients: bool = False) -> IntArray:
        """Run the true model, keep the runs and return their rows. An error carries all that finished."""
        points, first = Points.of_standard(self.problem.inputs, U), len(self)
        try:
            runs = self.evaluator.run_whole(points.X)
        except BaseException as error:
            if part := self.evaluator.interrupted:
                self.append(Points(self.problem.inputs, part.X), part)
            vars(error).update(X=self.whole.X[~self.whole.crashed], y=self.whole.y[~self.whole.crashed])
            raise
        points.U = U
        self.append(points, runs, drawn)
        rows = np.flatnonzero(~runs.crashed)
        if gradients and len(rows):
            try:
                self._gradients.update(zip(first + rows, self.evaluator.gradients(runs.X[rows]), strict=True))
            except ModelError as error:
                warnings.warn(f"{error} The surrogate learns from the values alone here.", stacklevel=2)
        return np.arange(first, len(self))

    def retarget(self, evaluator: Evaluator, targeted: bool) -> None:
        """Keep the runs for another problem on the same model. None was drawn from its boundary."""
        inputs, everything = evaluator.problem.inputs, self.everything
        if evaluator.chosen != self.evaluator.chosen:
            self._gradients = {}
        if inputs is not self.problem.inputs:
            possible = _are_possible(everything.X, inputs)
            self.whole, self._shelved = (
                everything.take(np.flatnonzero(rows)) for rows in (possible, ~possible)
            )
            if not np.array_equal(self.whole.X, self.points.X):
                self._gradients = {}
            self.points = Points(inputs, self.whole.X)
        self.evaluator, self.targeted, self.drawn = evaluator, targeted, np.zeros(len(self), dtype=bool)
        self.runs = evaluator.select(self.whole)

    @property
    def everything(self) -> Runs:
        """The runs with every output, those that the present inputs could not give included."""
        return self.whole if self._shelved is None else Runs.join([self.whole, self._shelved])

    def adopt(self, runs: Any) -> None:
        """Take runs that the user already has."""
        problem = self.evaluator.problem
        given = (
            runs
            if isinstance(runs, Runs)
            else read_runs(runs, problem.inputs.names, problem.model.output_names)
        )
        if given.errors and problem.on_error == "raise":
            raise ValueError(
                f"{len(given.errors)} outputs in runs are NaN or infinite. Leave those rows out, or say what "
                "a crash counts as with Problem(on_error='failure', 'safe' or 'skip')."
            )
        if problem.has_threshold:
            self.evaluator.margin_of(given)
        self.append(Points(problem.inputs, given.X), given)

    def append(self, points: Points, runs: Runs, drawn: BoolArray | bool = False) -> None:
        self.whole, self.points = Runs.join([self.whole, runs]), self.points.joined(points)
        self.drawn = np.append(self.drawn, np.broadcast_to(drawn, len(points)))
        self.runs = self.evaluator.select(self.whole)


def is_informative(runs: Runs) -> bool:
    """Tell whether enough runs have finished, and some output differs among them."""
    outputs = runs.outputs[~runs.crashed]
    return len(outputs) >= _MIN_FINISHED and bool(np.ptp(outputs, axis=0).any())


def check_enough_finished(runs: Runs, names: Sequence[str]) -> None:
    if (~runs.crashed).sum() < _MIN_FINISHED:
        raise runs.error(names, "Too few finished to fit on.")


def _are_possible(X: FloatArray, inputs: Inputs) -> BoolArray:
    """Tell which points lie within the inputs' ranges, and have the constants' values."""
    possible = np.ones(len(X), dtype=bool)
    for variable, x in zip(inputs.variables, X.T, strict=True):
        if variable.constant is not None:
            possible &= np.isclose(x, variable.constant, rtol=1e-9, atol=0)
        elif len(x):
            low, high = variable.frozen.support()
            possible &= np.isfinite(variable.logpdf(x)) if variable.discrete else (low <= x) & (x <= high)
    return possible
