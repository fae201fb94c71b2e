"""What the regressors of a warped output share: thresholds, collapsed runs, gradients and warm starts."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin

from uqlearn._support.checks import as_real
from uqlearn._support.numerics import row_blocks
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray
from uqlearn.surrogates._base import spread_rows
from uqlearn.surrogates._on_points import PointsEstimator
from uqlearn.surrogates._points import Points
from uqlearn.surrogates._training_record import note_runs
from uqlearn.surrogates._warp import Warp, spread_of

# A run has collapsed if it lies this many times further from the median than all but the farthest runs,
# which may be up to this share of them. Lower would also set aside the end of an honest heavy tail.
_COLLAPSE_JUMP, _COLLAPSE_SHARE = 8.0, 0.25
# So has one that is this many times deeper in failure than any run is in safety.
_COLLAPSE_DEPTH = 1.5
# A gradient enters as extra runs this far from its own, in standard deviations: nearer loses digits, and
# further feels the curvature. Their number is capped, since a fit's time grows as its cube.
_TAYLOR_STEP, _TAYLOR_ROWS = 3e-3, 360


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """The runs that a regressor is fitted on. `slopes` are the gradients in the scores, where known."""

    points: Points
    y: FloatArray
    thresholds: FloatArray
    weights: FloatArray
    slopes: FloatArray | None = None

    @property
    def remoteness(self) -> FloatArray:
        """Each run's distance from the nearest threshold, about 1 for the farthest; 0 with no threshold."""
        if not len(self.thresholds):
            return np.zeros(len(self.y))
        distances = np.abs(self.y[:, np.newaxis] - self.thresholds).min(axis=1)
        return np.asarray(np.minimum(distances / (np.quantile(distances, 0.9) or 1.0), 2))

    def at_most(self, count: int) -> Self:
        """Keep the runs nearest to a threshold, and as many of the others."""
        if len(self.y) <= count:
            return self
        order = np.random.default_rng(0).permutation(len(self.y))
        order = order[np.argsort(self.remoteness[order], kind="stable")]
        near, others = order[: count // 2], order[count // 2 :]
        rows = np.sort(np.concatenate([near, others[spread_rows(len(others), count - len(near))]]))
        return type(self)(self.points[rows], self.y[rows], self.thresholds, self.weights[rows], self.slopes)


class WarpedSurrogate(RegressorMixin, PointsEstimator, ABC):
    """A regressor of one output, on a scale of its choosing. A subclass predicts on the scale of `warp_`."""

    threshold: Any
    warp_: Warp
    _has_local_std = False

    def fit(self, X: Any, y: Any, gradients: Any = None, sample_weight: Any = None) -> Self:
        """Learn from runs in physical units. `gradients`, shaped like X, are NaN in rows that have none.

        A run's `sample_weight` is the number of copies that it counts for, and need not be whole.
        """
        merge = gradients is None and self._may_merge()
        X, y, weights = self._weighted_points(X, y, sample_weight, merge=merge, y_numeric=True)
        y, rows, shape = np.asarray(y, dtype=float), weights.rows, (len(y), X.inputs.dim)
        if gradients is not None and np.shape(gradients) != shape:
            raise ValueError(f"gradients must be shaped like X, {shape}; got {np.shape(gradients)}.")
        gradients = None if gradients is None else as_real("gradients", gradients)[rows][:, self._order]
        counted = weights.place >= 0
        note_runs(self, self._as_given(X)[weights.place[counted]], y[counted])
        with single_threaded():
            self._fit_censored(X, y[rows], weights.counts, gradients)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the predictions and, if asked, the standard deviations that the fit itself expects."""
        X = self._as_points(X)
        results = np.empty((1 + bool(return_std), len(X)))
        for rows in row_blocks(len(X), self._row_width()):
            results[:, rows] = self._predict(X[rows], return_std)
        mean = self.warp_.inverse(results[0])
        return (mean, results[1] * self.warp_.stretch(mean)) if return_std else mean

    def _towards_threshold(self, mean: FloatArray, std: FloatArray) -> FloatArray:
        """Rescale deviations so that the nearest threshold is as many of them away as on the warped scale.

        Under a logarithm, an output a million times too large is otherwise never far from it.
        """
        if not len(self._thresholds):
            return std
        nearest = self._thresholds[np.abs(mean[:, np.newaxis] - self._thresholds).argmin(axis=1)]
        rise, tangent = self.warp_(mean) - self.warp_(nearest), self.warp_.stretch(mean)
        secant = np.divide(mean - nearest, rise, out=tangent.copy(), where=np.abs(rise) > 1e-6)
        return np.asarray(std * (secant / tangent))

    @abstractmethod
    def _fit(self, training: TrainingSet, warm: bool) -> None:
        """Learn from the runs, and set `warp_`."""

    @abstractmethod
    def _predict(self, points: Points, return_std: bool) -> list[FloatArray]:
        """Return the warped means of one block, followed by their standard deviations if asked."""

    def _may_merge(self) -> bool:
        """Whether copies of a run may be joined into one weight."""
        return True

    def _row_width(self) -> int:
        """Return how many numbers the prediction of one point holds at a time."""
        return 16

    def _fit_censored(
        self, points: Points, y: FloatArray, weights: FloatArray, gradients: FloatArray | None
    ) -> None:
        """Fit without the collapsed runs. Of those, only the side counts: they return if it is mistaken."""
        limits = _limits(self.threshold)
        thresholds, capped = limits[np.isfinite(limits)], without_collapse(y, limits)
        kept, self._thresholds = capped == y, thresholds
        if gradients is not None:
            gradients = np.where(kept[:, np.newaxis], gradients, np.nan)

        def fit(warm: bool) -> None:
            known = None if gradients is None else gradients[kept]
            training = TrainingSet(points[kept], capped[kept], thresholds, weights[kept])
            self._fit(_with_gradients(training, known), warm)

        fit(self._starts_warm("warp_"))
        if not kept.all():
            sides = [np.searchsorted(np.sort(thresholds), each) for each in (y, self.predict(points))]
            if np.any(mistaken := ~kept & (sides[0] != sides[1])):
                kept |= mistaken
                fit(True)


def _limits(threshold: Any) -> FloatArray:
    """Return no threshold, one, or the two ends of the safe range, infinite where it is open."""
    try:
        if np.shape(threshold) == (2,):
            ends = zip(threshold, (-np.inf, np.inf), strict=True)
            limits = np.array([open_end if end is None else end for end, open_end in ends], dtype=float)
            if limits[0] < limits[1]:
                return limits
        elif threshold is None or np.isfinite(float(threshold)):
            return np.array([] if threshold is None else [float(threshold)])
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"threshold must be a number, or a safe range (low, high), None if open; got {threshold!r}."
    )


def without_collapse(y: FloatArray, limits: Any = ()) -> FloatArray:
    """Return the outputs with the collapsed ones drawn in, each on its own side of the thresholds.

    They lie beyond a wide gap or, if `limits` are the ends of the safe range, deep in failure.
    """
    limits, centre = np.asarray(limits, dtype=float), np.median(y)
    finite = limits[np.isfinite(limits)]
    distances = np.sort(np.abs(np.append(y, finite) - centre))
    tail = distances[int((1 - _COLLAPSE_SHARE) * len(distances)) :]
    # Runs crowd at a threshold, and the gap between them and ordinary outputs is no collapse.
    least = np.abs(finite - centre).max(initial=0)
    gaps = np.flatnonzero((tail[1:] > _COLLAPSE_JUMP * tail[:-1]) & (tail[:-1] > least))
    edge = tail[gaps[-1]] if len(gaps) else np.inf
    y = np.where(np.abs(y - centre) > edge, centre + np.copysign(edge, y - centre), y)
    if len(limits) < 2 or not len(finite):
        return y
    depths = np.maximum(limits[0] - y, y - limits[1])
    deepest = max(-_COLLAPSE_DEPTH * depths.min(), _COLLAPSE_JUMP * np.quantile(depths, 1 - _COLLAPSE_SHARE))
    return np.clip(y, limits[0] - deepest, limits[1] + deepest) if deepest > 0 else y


def _with_gradients(training: TrainingSet, gradients: FloatArray | None) -> TrainingSet:
    """Add the runs that first-order Taylor steps imply, along the directions in which the gradients vary."""
    known = np.flatnonzero([] if gradients is None else np.isfinite(gradients).all(axis=1))
    if gradients is None or not len(known):
        return training
    points, y, gradients = training.points[known], training.y[known], gradients[known]
    inputs = points.inputs
    origin = inputs.from_scores(points.scores)

    def stepped(rows: Any, direction: FloatArray) -> tuple[Points, FloatArray]:
        shift = inputs.from_scores(points.scores[rows] + _TAYLOR_STEP * direction) - origin[rows]
        return Points(inputs, points.X[rows] + shift), shift * gradients[rows]

    slopes = stepped(slice(None), np.ones(inputs.standard_dim))[1][:, inputs.random_columns] / _TAYLOR_STEP
    directions = np.linalg.svd(slopes / spread_of(y), full_matrices=False).Vh
    # The leading direction at every run comes first, and within a direction the latest runs.
    places = np.arange(min(max(_TAYLOR_ROWS - len(training.y), 0), len(directions) * len(known)))
    rows = len(known) - 1 - places % len(known)
    extra, changes = stepped(rows, directions[places // len(known)])
    moved = (points.X[rows] != extra.X).any(axis=1)
    outputs = np.append(training.y, (y[rows] + changes.sum(axis=1))[moved])
    comparable = slopes if slopes.shape[1] == points.features.shape[1] else None
    weights = np.append(training.weights, training.weights[known][rows][moved])
    return TrainingSet(
        training.points.joined(extra[moved]), outputs, training.thresholds, weights, comparable
    )
