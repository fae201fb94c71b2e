"""One fitted surrogate with its cross-validation, and the choice among several."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special
from sklearn.dummy import DummyRegressor
from sklearn.pipeline import Pipeline

from uqlearn._typing import FloatArray, IntArray
from uqlearn.core._evaluator import Evaluator
from uqlearn.models._runs import Runs
from uqlearn.pipeline._candidates import Candidate, LogOutput
from uqlearn.surrogates import PolynomialChaos
from uqlearn.surrogates._check import NEAR_BAND, distance_to_threshold, root_mean_square

Splits = Sequence[tuple[IntArray, IntArray]]

# Errors below this share of the output's spread are round-off, and say nothing of calibration.
_ROUND_OFF = 1e-9
# A probability of exactly 0 or 1, as trees give, counts as this far from it.
_SUREST = 1e-12
# A challenger must cut the loss to this share; smaller gains are mostly the luck of the folds.
_CLEAR_WIN = 0.8


class Fit(ABC):
    """A candidate on one set of runs. It gives a margin, failure being margin >= 0, with a raw deviation."""

    def __init__(self, candidate: Candidate, U: FloatArray, X: FloatArray, target: Any) -> None:
        self.candidate, self.target = candidate, target
        self.features = U if candidate.standard else X
        self.model: Any = None
        self.fold_models: list[Any] = []
        self.held_out = np.full(target.shape, np.nan)
        self.held_out_std = np.ones(target.shape)

    @abstractmethod
    def _predict(self, model: Any, features: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return one model's prediction and its deviation."""

    @abstractmethod
    def _loss(self, rows: IntArray) -> float:
        """Return the summed held-out loss of these rows."""

    def train(self) -> None:
        self.model = self.candidate.fit(self.features, self.target)

    def cross_validate(self, splits: Splits, rival: Sequence[float] = ()) -> list[float]:
        """Predict every fold from the others, and return the loss summed fold by fold.

        The list ends early if this fit has no hope of beating a rival with those sums.
        """
        sums: list[float] = []
        for fold, (train, test) in enumerate(splits):
            model = self.candidate.fit(self.features[train], self.target[train])
            self.fold_models.append(model)
            self.held_out[test], self.held_out_std[test] = self._predict(model, self.features[test])
            loss = sum(sums[-1:]) + self._loss(test)
            luck = 1 + 8 / math.sqrt((fold + 1) * len(test))
            if not loss < (_CLEAR_WIN * min(rival[-1], luck * rival[fold]) if rival else np.inf):
                break
            sums.append(loss)
        return sums


class RegressionFit(Fit):
    """A regression of the model's outputs."""

    def __init__(self, candidate: Candidate, U: FloatArray, runs: Runs, evaluator: Evaluator | None) -> None:
        """`evaluator` turns outputs into margins; without it, errors count alike everywhere."""
        super().__init__(candidate, U, runs.X, runs.y)
        self.evaluator = evaluator
        #: An earlier fit whose folds stand in for this one's, between reviews.
        self.last_checked: RegressionFit | None = None
        spread = runs.y.std(axis=0)
        self._spread = np.where(spread > 0, spread, 1.0)
        #: The predicted margin from which failure starts: 0, unless the output has steps.
        self.cut = 0.0
        if evaluator is not None:
            margin = evaluator.margin_of(runs)
            if runs.y.ndim == 1:
                self.cut = _middle_of_step(margin[np.unique(runs.X, axis=0, return_index=True)[1]])
            self.true_margin = margin - self.cut

    @property
    def has_std(self) -> bool:
        return _std_source(self.model) is not None

    def _predict(self, model: Any, features: FloatArray) -> tuple[FloatArray, FloatArray]:
        shape = (len(features), *self.target.shape[1:])
        source = _std_source(model)
        if source is None:
            return np.reshape(model.predict(features), shape), np.broadcast_to(self._spread, shape)
        mean, std = source.predict(features, return_std=True)
        return np.reshape(mean, shape), np.hypot(np.reshape(std, shape), _ROUND_OFF * self._spread)

    def _loss(self, rows: IntArray) -> float:
        if self.evaluator is None:
            return float(np.sum(((self.held_out[rows] - self.target[rows]) / self._spread) ** 2))
        truth, (predicted, _) = (
            self.true_margin[rows],
            self.as_margin(self.held_out[rows], self.held_out_std[rows]),
        )
        band = NEAR_BAND * (self.true_margin.std() or 1.0)
        relevance = 1 / (1 + (distance_to_threshold(truth, predicted) / band) ** 4)
        return self.candidate.handicap * float(relevance @ np.abs(predicted - truth))

    def as_margin(self, mean: FloatArray, std: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Turn predicted outputs into the system's margin, with the deviation of the deciding output."""
        assert self.evaluator is not None
        event, units = self.evaluator.event, self.evaluator.units
        margins = event.margins(mean.reshape(len(mean), -1)) / units
        margin = event.combine(margins)
        deciding = np.argmax(margins == margin[:, np.newaxis], axis=1)
        return margin - self.cut, (std.reshape(len(std), -1) / units)[np.arange(len(std)), deciding]

    def disagreement(self, features: FloatArray) -> FloatArray:
        """Return each output's root-mean-square gap between the folds' predictions and the whole fit's."""
        models = [self.model, *(self.last_checked or self).fold_models]
        whole, *folds = (np.reshape(model.predict(features), (len(features), -1)) for model in models)
        return np.asarray(root_mean_square(np.concatenate([fold - whole for fold in folds])))

    def margin(self, features: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean, std = self._predict(self.model, features)
        if not self.has_std:
            # The folds' disagreement shows where the data are thin; their error is the floor everywhere.
            checked = self.last_checked or self
            others = np.array([self._predict(model, features)[0] for model in checked.fold_models])
            error = root_mean_square(checked.held_out - checked.target) + _ROUND_OFF * checked._spread
            std = checked._spread * np.hypot(1, others.std(axis=0) / error)
        return self.as_margin(mean, std)


def _middle_of_step(margin: FloatArray) -> float:
    """A regression passes a step at half its height, wherever between the two levels the threshold is."""
    failing, safe = margin[margin >= 0], margin[margin < 0]
    if not (len(failing) and len(safe)):
        return 0.0
    tied = np.sum(failing == failing.min()) > 1 and np.sum(safe == safe.max()) > 1
    return float(failing.min() + safe.max()) / 2 if tied else 0.0


class ClassificationFit(Fit):
    """A classification of the runs. Its margin is a score, on the scale of a standard normal."""

    def _predict(self, model: Any, features: FloatArray) -> tuple[FloatArray, FloatArray]:
        if isinstance(model, DummyRegressor):
            score = special.ndtri(np.clip(model.predict(features), _SUREST, 1 - _SUREST))
        elif hasattr(model, "decision_function"):
            score = model.decision_function(features)
        else:
            score = special.ndtri(np.clip(model.predict_proba(features)[:, 1], _SUREST, 1 - _SUREST))
        return score, np.ones(len(features))

    def _loss(self, rows: IntArray) -> float:
        return float(np.sum((self.held_out[rows] >= 0) != self.target[rows]))

    def margin(self, features: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self._predict(self.model, features)

    def calibration(self) -> float:
        """Return the deviation of the score that best explains the held-out labels."""
        signed = np.where(self.target, self.held_out, -self.held_out)
        grid = np.geomspace(0.3, 30, 21)
        # A small chance of any label keeps one wild score from setting the scale.
        likelihood = np.log(0.01 + special.ndtr(signed / grid[:, np.newaxis])).sum(axis=1)
        return float(grid[likelihood.argmax()])


def final_step(model: Any) -> Any:
    """Return the regressor that makes the predictions of a fitted search or pipeline."""
    model = getattr(model, "best_estimator_", model)
    while isinstance(model, Pipeline | LogOutput):
        model = model.regressor_ if isinstance(model, LogOutput) else model[-1]
    return model


def _std_source(model: Any) -> Any:
    """Return what answers `predict(X, return_std=True)` for this model, or None."""
    source, last = getattr(model, "best_estimator_", model), final_step(model)
    # A chaos expansion would run folds of its own for a deviation, inside each of ours.
    if isinstance(last, DummyRegressor | PolynomialChaos):
        return None
    return source if "return_std" in inspect.signature(last.predict).parameters else None


def best_of(fits: Sequence[Fit], splits: Splits) -> Fit:
    """Return the first fit, unless a later one clearly beats it. One that cannot win skips its last folds."""
    best, best_sums = fits[0], list[float]()
    for fit in fits:
        sums = fit.cross_validate(splits, best_sums)
        if len(sums) == len(splits):
            best, best_sums = fit, sums
    if not best_sums:
        raise ValueError(f"The surrogate {best.candidate.name} predicts NaN or infinity. Try another one.")
    return best
