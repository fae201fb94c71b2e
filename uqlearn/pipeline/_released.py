"""Opening the pipelines, swapped problems and surrogates that version 0.1 pickled.

Their modules are gone, and `uqlearn._moved` sends those names here. This keeps what their predictions need,
and a fitted pipeline takes its runs into the present learning loop.
"""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone

from uqlearn._support.typing import FloatArray
from uqlearn.pipeline._loop import LearningLoop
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


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Return a pipeline's or a swap's attributes, with a learning loop made from the runs of an old one."""
    if (old := state.pop("_learner", None)) is None:
        return state
    options = {"targeted": old.targeted, "active": state["active"], "cv": state["cv"]}
    old.evaluator.batch_size = old.batch_size
    loop = LearningLoop(old.evaluator, state["surrogate"], old.rng, **options)
    loop.resume(old.observations.runs, old.history)
    # Runs that corrected the old surrogate now train the new one; a further correction starts afresh.
    return state | {"_loop": loop} | ({"_correction": None} if "_correction" in state else {})
