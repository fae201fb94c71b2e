"""The runs of the true model that a surrogate learns from."""

from typing import Any

import numpy as np

from uqlearn._checks import check_points
from uqlearn._typing import BoolArray, FloatArray
from uqlearn.core._evaluator import Evaluator
from uqlearn.models._runs import Runs


class Observations:
    """Every run so far. U is kept beside X, since recovering it would lose the far tails."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self.U: FloatArray = np.empty((0, evaluator.dim))
        self.runs = Runs(np.empty((0, evaluator.problem.inputs.dim)), np.empty((0, 1)))

    def __len__(self) -> int:
        return len(self.U)

    @property
    def finished(self) -> BoolArray:
        return ~self.runs.crashed

    @property
    def margin(self) -> FloatArray:
        return self.evaluator.margin_of(self.runs)

    def run(self, U: FloatArray) -> Runs:
        """Run the true model and keep the result. An error carries every run that has finished."""
        try:
            runs = self.evaluator.run_standard(U)
        except BaseException as error:
            if part := self.evaluator.interrupted:
                self._append(self.evaluator.problem.inputs.to_standard(part.X), part)
            vars(error).update(X=self.runs.X[self.finished], y=self.runs.y[self.finished])
            raise
        self._append(U, runs)
        return runs

    def adopt(self, runs: Any) -> None:
        """Take runs that the user already has."""
        problem = self.evaluator.problem
        if not isinstance(runs, tuple | list) or len(runs) != 2:
            raise TypeError(f"runs must be a pair (X, y), got {type(runs).__name__}.")
        X, y = check_points("X of runs", runs[0], problem.inputs.names), np.asarray(runs[1], dtype=float)
        if y.ndim not in (1, 2) or len(y) != len(X) or not len(X):
            raise ValueError(f"runs has {len(X)} points and outputs of shape {y.shape}: give a row for each.")
        if not np.isfinite(X).all():
            raise ValueError("X of runs holds NaN or infinity. Leave those rows out.")
        given = Runs.of_outputs(X, y.reshape(len(X), -1))
        if given.errors and problem.on_error == "raise":
            raise ValueError(
                f"{len(given.errors)} outputs in runs are NaN or infinite. Leave those rows out, or say what "
                "a crash counts as with Problem(on_error='failure' or 'safe')."
            )
        if problem.has_threshold:
            self.evaluator.margin_of(given)
        self._append(problem.inputs.to_standard(X), given)

    def _append(self, U: FloatArray, runs: Runs) -> None:
        self.runs = Runs.join([self.runs, runs])
        self.U = np.concatenate([self.U, U])
