"""One way to fit and query any regressor or classifier."""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import special
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.dummy import DummyRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import get_tags

from uqlearn._support.checks import as_real
from uqlearn._support.labels import as_frame
from uqlearn._support.signatures import signature_of
from uqlearn._support.threads import off_the_cluster, single_threaded
from uqlearn._support.typing import FloatArray
from uqlearn.core import Function
from uqlearn.inputs import Inputs
from uqlearn.surrogates._points import Points, indicator_table
from uqlearn.surrogates._warped import WarpedSurrogate
from uqlearn.surrogates.chaos._chaos import PolynomialChaos
from uqlearn.surrogates.chaos._features import StandardNormalTransformer
from uqlearn.surrogates.kriging._kriging import Kriging
from uqlearn.surrogates.kriging._warped_kriging import WarpedKriging
from uqlearn.tables import check_points

# A probability of exactly 0 or 1, as trees give, counts as this far from it.
_SUREST = 1e-12


@dataclass(frozen=True, eq=False)
class Examples:
    """Finished runs. `y` is (n,) or (n, m); `gradients` are those of one output, NaN where unknown."""

    points: Points
    y: Any
    gradients: FloatArray | None = None

    @classmethod
    def of(cls, inputs: Inputs, X: FloatArray, outputs: FloatArray) -> Self:
        """Take the runs that finished, from physical points and (n, m) outputs."""
        finished = np.isfinite(outputs).all(axis=1)
        return cls(Points(inputs, X[finished]), _squeezed(outputs[finished]))

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Any) -> Self:
        gradients = None if self.gradients is None else self.gradients[rows]
        return type(self)(self.points[rows], self.y[rows], gradients)


@dataclass(frozen=True, eq=False)
class Candidate:
    """An unfitted regressor or classifier. It `sees` "physical" arrays, a "frame", or "standard" points.

    With "indicators", it sees physical arrays that have a column for each label of a category.

    While it lags behind the leader, it is refitted each time the runs have grown by the factor `patience`.
    `through` gives the points further columns, before it sees them.
    """

    estimator: Any
    name: str
    sees: str = "physical"
    patience: float = 1.3
    through: Callable[[Points], Points] | None = None

    def view(self, points: Points) -> Any:
        points = self.through(points) if self.through else points
        if isinstance(self.estimator, WarpedSurrogate) and self.estimator.inputs is points.inputs:
            return points
        if self.sees == "frame":
            return as_frame(points.X, points.inputs.names)
        if self.sees == "indicators":
            return indicator_table(points.X, points.inputs.names)
        return points.indicated(points.U) if self.sees == "standard" else points.X

    def fit(self, examples: Examples, start: "Fitted | None" = None) -> "Fitted":
        """Fit a copy, going on from an earlier fit where the estimator can."""
        X, y, last = self.view(examples.points), examples.y, None if start is None else start.model
        if not np.ptp(y.astype(float), axis=0).any():
            # Classifiers, and some regressors, refuse a target that never varies.
            return Fitted(self, DummyRegressor().fit(examples.points.X, y), len(y))
        if isinstance(X, Points) and y.ndim == 1:
            model = copy.copy(last) if isinstance(last, WarpedSurrogate) else clone(self.estimator)
            model.threshold, model.warm_start = self.estimator.threshold, True
            model.fit(
                X, y, None if self.through else examples.gradients
            ).warm_start = self.estimator.warm_start
            return Fitted(self, model, len(y))
        model = clone(self.estimator)
        if type(last) is Kriging and last.length_scale_.ndim == 1 and model.optimize and not last.logged_:
            model.set_params(kernel=last.kernel_, length_scale=last.length_scale_)
        if y.ndim > 1 and not get_tags(_final_step(model)).target_tags.multi_output:
            model = MultiOutputRegressor(model)
        return Fitted(self, model.fit(X.X if isinstance(X, Points) else X, y), len(y))

    def rehearsed(self, points: Points) -> Self:
        """Fit made-up outputs, so that a bad argument costs no run, and learn whether it wants names."""
        examples = made_up(points)
        if is_classifier(self.estimator):
            examples = replace(examples, y=examples.y > np.median(examples.y))
        try:
            with fitting(quiet=True):
                self.fit(examples).predict(points, return_std=True)
        except (ValueError, TypeError, IndexError, KeyError, AttributeError):
            if self.sees != "physical":
                raise
            # If names do not help either, the error shows both attempts.
            return replace(self, sees="frame").rehearsed(points)
        return self


@dataclass(frozen=True, eq=False)
class Fitted:
    """A candidate's model, fitted on so many runs."""

    candidate: Candidate
    model: Any
    n_runs: int

    @property
    def has_std(self) -> bool:
        """Whether the model knows where it is less sure."""
        last = _final_step(self.model)
        if isinstance(last, WarpedSurrogate):
            return isinstance(last, WarpedKriging)
        # A chaos expansion would run folds of its own for a deviation, inside each of ours.
        own = not isinstance(last, DummyRegressor | PolynomialChaos)
        return own and "return_std" in signature_of(last.predict).parameters

    def predict(self, points: Points, return_std: bool = False) -> Any:
        """Return the outputs, or a classifier's score; with their deviations, all 1 if it knows none."""
        ours = isinstance(self.model, WarpedSurrogate)
        X = self.candidate.view(points)
        X = X.X if isinstance(X, Points) and not ours else X
        if is_classifier(self.candidate.estimator):
            mean = self._score(X)
        elif return_std and self.has_std:
            # With metadata routing on, a Pipeline would refuse to pass the keyword along.
            with config_context(enable_metadata_routing=False):
                pair = getattr(self.model, "best_estimator_", self.model).predict(X, return_std=True)
            mean, std = map(_squeezed, pair)
            return mean, np.maximum(self.model._towards_threshold(mean, std) if ours else std, 1e-300)
        else:
            mean = _squeezed(self.model.predict(X))
        return (mean, np.ones(mean.shape)) if return_std else mean

    def exported(self, points: Points) -> Any:
        """Return the model as an estimator that takes physical points, such as these."""
        if through := self.candidate.through:
            inner = replace(self, candidate=replace(self.candidate, through=None)).exported(through(points))
            first = FunctionTransformer(partial(_extended, through=through, inputs=points.inputs))
            return make_pipeline(first.fit(points.X), inner)
        if self.candidate.sees == "physical":
            return self.model
        if self.candidate.sees == "standard":
            first = StandardNormalTransformer(points.inputs)
        else:
            view = as_frame if self.candidate.sees == "frame" else indicator_table
            first = FunctionTransformer(partial(view, names=points.inputs.names))
        return make_pipeline(first.fit(points.X), self.model)

    def _score(self, X: Any) -> FloatArray:
        if hasattr(self.model, "decision_function"):
            return np.asarray(self.model.decision_function(X))
        constant = isinstance(self.model, DummyRegressor)
        chance = self.model.predict(X) if constant else self.model.predict_proba(X)[:, 1]
        return np.asarray(special.ndtri(np.clip(chance, _SUREST, 1 - _SUREST)))


def _extended(X: Any, through: Callable[[Points], Points], inputs: Inputs) -> FloatArray:
    return through(Points(inputs, check_points("X", X, inputs.names))).X


@contextmanager
def fitting(*, quiet: bool = False) -> Iterator[None]:
    """The held-out errors report on a fit; an optimiser's complaint about each of fifty refits does not."""
    with warnings.catch_warnings(), single_threaded(), off_the_cluster():
        warnings.simplefilter("ignore", Warning if quiet else ConvergenceWarning)
        yield


def made_up(points: Points) -> Examples:
    """Return outputs that are smooth and positive, which any regressor can take."""
    return Examples(points, 2 + np.tanh(points.U[:, 0] / 4))


def as_function(regressor: Any) -> Function:
    return lambda X: as_real("The prediction", regressor.predict(X)).reshape(len(X), -1)


def _squeezed(values: Any) -> FloatArray:
    array = np.asarray(values, dtype=float)
    return array[:, 0] if array.shape[1:] == (1,) else array


def _final_step(model: Any) -> Any:
    """Return the regressor that makes the predictions of a search or pipeline."""
    model = getattr(model, "best_estimator_", model)
    while isinstance(model, Pipeline):
        model = model[-1]
    return model
