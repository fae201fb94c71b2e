"""A surrogate of the measured outputs, or of their principal components where they are many."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.core import Evaluator, Problem
from uqlearn.models import Runs
from uqlearn.pipeline import LearningLoop, Regression, fold_fits
from uqlearn.surrogates import Points

# Up to so many outputs get a surrogate each. More are reduced, to at most so many components.
_FEW_OUTPUTS, _MOST_COMPONENTS = 12, 20
# What the components may leave out, in units of what the measurements can tell.
_LEFT_OUT = 0.02
# The components are found anew, if they have been outgrown, once the runs have grown by this factor.
_REGROWTH = 1.4


@dataclass(frozen=True, eq=False)
class Components:
    centre: FloatArray
    scale: FloatArray
    axes: FloatArray
    n_runs: int

    @classmethod
    def of(cls, outputs: FloatArray, precision: FloatArray) -> Self:
        """Keep as many as the later runs need, which lie nearer to the posterior."""
        later = outputs[len(outputs) // 2 :]
        scaled = (later - later.mean(axis=0)) / precision
        _, sizes, axes = np.linalg.svd(scaled, full_matrices=False)
        left = np.sqrt(np.cumsum(sizes[::-1] ** 2)[::-1] / len(later))
        count = int(np.clip(np.sum(left > _LEFT_OUT), 1, _MOST_COMPONENTS))
        return cls(later.mean(axis=0), precision, axes[:count], len(outputs))

    def reduce(self, outputs: FloatArray) -> FloatArray:
        return np.asarray((outputs - self.centre) / self.scale @ self.axes.T)

    def restore(self, means: FloatArray) -> FloatArray:
        return np.asarray(self.centre + means @ self.axes * self.scale)

    def left_out(self, outputs: FloatArray) -> FloatArray:
        """Return each output's mean square that the components miss."""
        return np.asarray(np.mean((outputs - self.restore(self.reduce(outputs))) ** 2, axis=0))


class Emulator:
    """Feeds runs to a learning loop, and predicts the outputs with the variance of their errors."""

    def __init__(self, problem: Problem, surrogate: Any, budget: int, rng: np.random.Generator) -> None:
        self.problem, self.surrogate, self.budget, self.rng = problem, surrogate, budget, rng
        self.components: Components | None = None
        self.runs = Runs(np.empty((0, problem.inputs.dim)), np.empty((0, 1)))
        self.drawn: BoolArray = np.empty(0, dtype=bool)
        self.loop = self._new_loop()

    def extend(self, budget: int) -> None:
        self.budget = self.loop.evaluator.budget = budget

    def take(self, runs: Runs, drawn: BoolArray, precision: FloatArray) -> None:
        """Learn from runs. The `drawn` ones are from the posterior as it then stood."""
        self.runs, self.drawn = Runs.join([self.runs, runs]), np.append(self.drawn, drawn)
        outputs = self.runs.outputs[~self.runs.crashed]
        latest = runs.outputs[~runs.crashed & drawn] if np.any(~runs.crashed & drawn) else outputs
        if outputs.shape[1] > _FEW_OUTPUTS and self._outgrown(latest, len(outputs), precision):
            self.components, self.loop = Components.of(outputs, precision), self._new_loop()
            runs, drawn = self.runs, self.drawn
        self._floor = 0.0 if self.components is None else self.components.left_out(latest)
        if self.components is not None:
            runs = Runs(runs.X, self.components.reduce(runs.outputs), runs.errors)
        self.loop.take(runs, drawn)
        main = self.loop.belief.main
        assert isinstance(main, Regression)
        self._main = replace(main, calibration=self.loop.training.calibration())

    def predict(self, points: Points) -> tuple[FloatArray, FloatArray]:
        means, stds = zip(*(fit.predict(points, return_std=True) for fit in self._main.fits), strict=True)
        return self._restored(np.column_stack(means), np.column_stack(stds))

    def log_finishing(self, points: Points) -> Any:
        """Return the log of the chance that the model does not crash."""
        crashes = self.loop.belief.crashes
        return 0.0 if crashes is None else special.log_ndtr(-np.divide(*crashes.margin(points)))

    def held_out(self) -> tuple[IntArray, FloatArray, FloatArray]:
        """Return the rows of some runs, with what the folds that left each out predict of it."""
        unseen = self.loop.training.cross_fitted()
        return np.flatnonzero(~self.runs.crashed)[unseen.rows], *self._restored(unseen.mean, unseen.std)

    def by_fold(self, points: Points) -> list[FloatArray]:
        means = (fold.outputs(points) for fold in fold_fits(self._main, self.loop.training))
        return [self._restored(each, each)[0] for each in means]

    def _restored(self, means: FloatArray, stds: FloatArray) -> tuple[FloatArray, FloatArray]:
        variances, parts = np.minimum(np.abs(stds * self._main.calibration), 1e100) ** 2, self.components
        if parts is None:
            return means, variances
        return parts.restore(means), variances @ (parts.axes * parts.scale) ** 2 + self._floor

    def _outgrown(self, latest: FloatArray, n_runs: int, precision: FloatArray) -> bool:
        if (parts := self.components) is None:
            return True
        missed = np.sqrt(np.sum(parts.left_out(latest) / precision**2))
        return n_runs >= _REGROWTH * parts.n_runs and bool(missed > 2 * _LEFT_OUT)

    def _new_loop(self) -> LearningLoop:
        evaluator = Evaluator(self.problem, self.budget)
        return LearningLoop(evaluator, self.surrogate, self.rng, targeted=False, active=True, cv=5)
