"""Kriging of a boundary, from nothing but the side that each run is on."""

from dataclasses import KW_ONLY, replace
from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from uqlearn._support.checks import as_real
from uqlearn._support.numerics import row_blocks
from uqlearn._support.parameters import parameters
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.surrogates._base import spread_rows
from uqlearn.surrogates._on_points import PointsEstimator
from uqlearn.surrogates._points import Points
from uqlearn.surrogates.classifier._hints import Hint
from uqlearn.surrogates.classifier._latent import LatentProcess, Shape
from uqlearn.surrogates.kriging._kriging import check_covariance

# The most runs that it is conditioned on. The time grows as their cube.
_MOST_RUNS = 500
# Each fit learns from the last which inputs matter, so one from nothing is repeated so many times.
_COLD_TURNS = 3


@parameters()
class KrigingClassifier(ClassifierMixin, PointsEstimator):
    """A classifier of two classes whose labels are exact or nearly so, such as pass and fail.

    The second class lies where a latent Gaussian process is 0 or more. Pick it for an output that jumps,
    saturates or crashes at the boundary. Where the output passes smoothly through its threshold,
    `WarpedKriging` is five to ten times closer. Of more than 500 runs, those nearest to the boundary are
    kept.

    Parameters
    ----------
    inputs : Inputs, optional
        By default each column is standardised.
    warm_start : bool
        Start from the lengths and sizes of the last fit.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)

    References
    ----------
    Minka (2001), Expectation propagation for approximate Bayesian inference; Rasmussen and Williams (2006),
    Gaussian processes for machine learning, chapter 3.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(80, 2))
    >>> classifier = KrigingClassifier().fit(X, X[:, 0] + X[:, 1] > 1)
    >>> classifier.predict([[0, 0], [1, 1]]).tolist(), classifier.predict_proba([[1, 1]]).round(2).tolist()
    ([False, True], [[0.0, 1.0]])
    """

    inputs: Any = None
    _: KW_ONLY
    warm_start: bool = False

    def fit(self, X: Any, y: Any, values: Any = None, sample_weight: Any = None) -> Self:
        """Learn from runs in physical units, and their labels.

        `values` are the outputs behind the labels, NaN where there is none. Their order within each class
        may help to shape the boundary, and cannot move it past a run. Where labels conflict, those of
        less `sample_weight` give way.
        """
        points, y, weights = self._weighted_points(X, y, sample_weight, merge=values is None)
        check_classification_targets(y)
        classes, codes = np.unique(y[weights.rows], return_inverse=True)
        if len(classes) != 2:
            found = f"y has {len(classes)} class{'es' * (len(classes) > 1)}"
            raise ValueError(f"Only binary classification is supported. {found}: give runs on two sides.")
        values = np.full(len(y), np.nan) if values is None else as_real("values", values)
        if values.shape != (len(y),):
            raise ValueError(
                f"values must have one number for each of the {len(y)} runs; got {values.shape}."
            )
        dim, signs, values = points.features.shape[1], 2.0 * codes - 1, values[weights.rows]
        last = (
            self._process
            if self._starts_warm("_process") and len(self._process.shape.normals) == dim
            else None
        )
        with single_threaded():
            for _ in range(1 if last else _COLD_TURNS):
                shape = Shape(last.normals() if last else np.eye(dim) / dim)
                hints = tuple(Hint.of(points, codes == side, values, shape.importance) for side in (0, 1))
                rows = _telling_rows(points, signs, last)
                runs = points[rows], signs[rows], weights.relative[rows]
                last = LatentProcess.likeliest(replace(shape, hints=hints), *runs, last)
        assert last is not None
        self.classes_ = classes
        self._process: LatentProcess = last
        return self

    def predict_latent(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """Return the latent mean and, if asked, its standard deviation or its (n, n) covariance."""
        points = self._as_points(X)
        if return_cov:
            check_covariance(len(points), 1, return_std)
            return self._process.moments(points, joint=True)
        results = np.empty((1 + bool(return_std), len(points)))
        for rows in row_blocks(len(points), len(self._process.points)):
            results[:, rows] = (self._process.moments if return_std else self._process.mean)(points[rows])
        return (results[0], np.sqrt(results[1])) if return_std else results[0]

    def decision_function(self, X: Any) -> FloatArray:
        """Return the latent mean in its standard deviations: the normal score of the second class."""
        return np.asarray(np.divide(*self.predict_latent(X, return_std=True)))

    def predict_proba(self, X: Any) -> FloatArray:
        """Return the (n, 2) chances of the two classes."""
        return np.asarray(special.ndtr(np.outer(self.decision_function(X), [-1, 1])))

    def predict(self, X: Any) -> Any:
        """Return the likelier class."""
        second = self.predict_latent(X) >= 0
        return self.classes_[second.astype(int)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _telling_rows(points: Points, signs: FloatArray, last: LatentProcess | None) -> IntArray | slice:
    """Keep both classes and, once there is a boundary, mostly the runs that are nearest to it."""
    if len(signs) <= _MOST_RUNS:
        return slice(None)
    sides = [np.flatnonzero(signs == side) for side in (-1, 1)]
    anywhere = np.concatenate([rows[spread_rows(len(rows), _MOST_RUNS // 8)] for rows in sides])
    depths = np.zeros(len(signs)) if last is None else signs * last.mean(points)
    depths[anywhere] = -np.inf
    order = np.random.default_rng(0).permutation(len(signs))
    return np.sort(order[np.argsort(depths[order], kind="stable")[:_MOST_RUNS]])
