"""One way to fit and query any regressor or classifier."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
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
from uqlearn.surrogates._weights import require_weights
from uqlearn.surrogates.chaos._features import StandardNormalTransformer
from uqlearn.tables import check_points

# A probability of exactly 0 or 1, as trees give, counts as this far from it.
_SUREST = 1e-12


@dataclass(frozen=True, eq=False)
class Examples:
    """Finished runs. `y` is (n,) or (n, m); `gradients` are (n, d) or (n, m, d), NaN where unknown.

    Where `y` holds labels, `values` may hold the outputs behind them. Without `weights`, runs count alike.
    """

    points: Points
    y: Any
    gradients: FloatArray | None = None
    values: FloatArray | None = None
    weights: FloatArray | None = None

    @classmethod
    def of(cls, inputs: Inputs, X: FloatArray, outputs: FloatArray) -> Self:
        """Take the runs that finished, from physical points and (n, m) outputs."""
        finished = np.isfinite(outputs).all(axis=1)
        return cls(Points(inputs, X[finished]), _squeezed(outputs[finished]))

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Any) -> Self:
        extras = (
            None if each is None else each[rows] for each in (self.gradients, self.values, self.weights)
        )
        return type(self)(self.points[rows], self.y[rows], *extras)

    def output(self, column: int | None) -> Self:
        """Keep one output, without gradients, or with None all of them."""
        return self if column is None else replace(self, y=self.y[:, column], gradients=None)

    def joined(self, other: "Examples") -> Self:
        """Add more runs. Only their points and outputs are kept."""
        points = Points(self.points.inputs, np.vstack([self.points.X, other.points.X]))
        return type(self)(points, np.concatenate([self.y, other.y]))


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
        if hasattr(self.estimator, "_takes_points") and self.estimator.inputs is points.inputs:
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
        model: Any = clone(self.estimator)
        extras: dict[str, Any] = {}
        if examples.weights is not None:
            require_weights(model)
            extras["sample_weight"] = examples.weights
        if y.ndim > 1 and not get_tags(_final_step(model)).target_tags.multi_output:
            X = X.X if isinstance(X, Points) else X
            return Fitted(self, MultiOutputRegressor(model).fit(X, y, **extras), len(y))
        if hasattr(model, "start_from") and isinstance(last, type(model)):
            model = model.start_from(last)
        if self.takes("gradients") and self.sees == "physical" and not self.through:
            extras["gradients"] = examples.gradients
        if self.takes("values"):
            extras["values"] = examples.values
        model.fit(X, y, **{key: given for key, given in extras.items() if given is not None})
        return Fitted(self, model, len(y))

    def takes(self, argument: str) -> bool:
        """Whether the estimator's `fit` can learn from "gradients", or from the "values" behind labels."""
        return _offers(self.estimator, "fit", argument)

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
        # Some give a deviation that is the same everywhere, or that would take folds of their own.
        told = getattr(last, "_has_local_std", not isinstance(last, DummyRegressor))
        return told and _offers(last, self._method, "return_std")

    @property
    def has_covariance(self) -> bool:
        offers = _offers(_final_step(self.model), self._method, "return_cov")
        return self.has_std and (offers or hasattr(self.model, "correlation_of"))

    def predict(self, points: Points, return_std: bool = False) -> Any:
        """Return the outputs, or a classifier's score; with their deviations, all 1 if it knows none."""
        if return_std and self.has_std:
            mean, std = map(_squeezed, self._ask(points, return_std=True))
            rescale = getattr(self.model, "_towards_threshold", None)
            return mean, np.maximum(rescale(mean, std) if rescale else std, 1e-300)
        plain = self._method == "predict" and is_classifier(self.candidate.estimator)
        mean = self._score(self._seen(points)) if plain else _squeezed(self._ask(points))
        return (mean, np.ones(mean.shape)) if return_std else mean

    def correlation(self, points: Points, column: Any = 0) -> FloatArray:
        """Return how the errors go together at some points, in one output or in one for each point.

        It must have a covariance. Errors in different outputs are independent, unless the model knows better.
        """
        columns = np.broadcast_to(column, len(points))
        if hasattr(self.model, "correlation_of"):
            return np.asarray(self.model.correlation_of(self._seen(points), columns))
        if hasattr(self.model, "error_correlation"):
            return np.asarray(self.model.error_correlation(self.model._as_points(self._seen(points))))
        with np.errstate(over="ignore", invalid="ignore"):
            covariance = np.atleast_3d(self._ask(points, return_cov=True)[1])[
                np.arange(len(points)), :, columns
            ]
        if not np.isfinite(covariance).all():
            # The squares of the output's units are out of range.
            return np.eye(len(points))
        covariance = covariance * np.equal.outer(columns, columns)
        stds = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        matrix = np.clip(covariance / stds / stds[:, np.newaxis], -1, 1)
        np.fill_diagonal(matrix, 1)
        return np.asarray(matrix)

    @property
    def _method(self) -> str:
        return "predict_latent" if hasattr(self.model, "predict_latent") else "predict"

    def _seen(self, points: Points) -> Any:
        X = self.candidate.view(points)
        return X.X if isinstance(X, Points) and not hasattr(self.model, "_takes_points") else X

    def _ask(self, points: Points, **options: bool) -> Any:
        model = getattr(self.model, "best_estimator_", self.model) if options else self.model
        # With metadata routing on, a Pipeline would refuse to pass the keyword along.
        with config_context(enable_metadata_routing=False):
            return getattr(model, self._method)(self._seen(points), **options)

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


def _offers(estimator: Any, method: str, argument: str) -> bool:
    return _has_argument(getattr(type(estimator), method, None), argument)


@lru_cache(maxsize=256)
def _has_argument(function: Any, argument: str) -> bool:
    return callable(function) and argument in signature_of(function).parameters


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
