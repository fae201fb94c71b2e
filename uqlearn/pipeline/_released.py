"""Opening the pipelines, swapped problems and surrogates that earlier versions pickled.

Their modules are gone, and `uqlearn._moved` sends those names here. This keeps what their predictions need,
and a fitted pipeline takes its runs into the present learning loop.
"""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone

from uqlearn._support.typing import FloatArray
from uqlearn.core import Evaluator, needs_threshold
from uqlearn.learning import Boundary, Loop, RunLog, Surrogates, WholeRange
from uqlearn.surrogates import Candidate as _Candidate
from uqlearn.surrogates import Fitted, Points


class LogOutput(RegressorMixin, BaseEstimator):
    """A regressor of the logarithm of a positive output."""

    def __init__(self, regressor: Any) -> None:
        self.regressor = regressor

    def fit(self, X: FloatArray, y: FloatArray) -> Self:
        self.regressor_ = clone(self.regressor).fit(X, np.log(y))
        return self

    def predict(self, X: FloatArray, return_std: bool = False) -> Any:
        if not return_std:
            return np.exp(np.minimum(self.regressor_.predict(X), 200))
        return (mean := self.predict(X)), mean * self.regressor_.predict(X, return_std=True)[1]


def _with_squares(features: FloatArray) -> FloatArray:
    return np.hstack([features, features**2])


class _Record:
    """Stored attributes, and no behaviour."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)


class RegressionFit(_Record):
    def __call__(self, points: Points) -> FloatArray:
        return np.array(self.model.predict(points.U if self.candidate.standard else points.X), dtype=float)


class ClassificationFit(_Record):
    def __call__(self, points: Points) -> FloatArray:
        candidate = _Candidate(
            self.candidate.estimator, "", "standard" if self.candidate.standard else "physical"
        )
        return np.asarray(Fitted(candidate, self.model, 0).predict(points))


class Emulator(_Record):
    """The model of a swapped problem."""

    def __call__(self, X: FloatArray) -> FloatArray:
        points = Points(self.problem.inputs, X)
        outputs: FloatArray = self.fit(points)
        if self.crashes is not None:
            outputs[self.crashes(points) >= 0] = np.nan
        return outputs


Candidate = Correction = Learner = Pool = Trainer = _EvenMixture = _Record
BoundaryPool = LearningLoop = Measurement = Observations = Training = Verdict = _Record


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Return a pipeline's or a swap's attributes, with a learning loop made from the runs of an old one."""
    state = {"acquisition": None, "stop": None, "asynchronous": False} | state
    old = state.pop("_learner", None) or state.get("_loop")
    if not isinstance(old, _Record):
        return state
    seen, evaluator = old.observations, old.observations.evaluator
    problem, runs = evaluator.problem, getattr(seen, "whole", seen.runs)
    log = replace(RunLog.empty(problem.inputs.dim).extended(runs, source="reused"), n_calls=evaluator.n_calls)
    loop, surrogates = (
        Loop(problem, old.rng, old.batch_size, logged=False),
        Surrogates(state["surrogate"], state["cv"]),
    )
    loop.state = loop.state.with_log(log)
    targeted = problem.has_threshold and ("estimator_" not in state or needs_threshold(state["estimator_"]))
    target = Boundary(problem, surrogates) if targeted else WholeRange(problem, surrogates)
    fitted = loop.run(target, Evaluator(problem, 0)) if old.history else loop.state
    return state | {"_loop": loop, "_surrogates": surrogates, "_state": fitted, "_learned": None}
