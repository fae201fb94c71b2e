"""What the surrogates say of failure: a margin and the size of its error, at any point."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import LimitState, Problem
from uqlearn.inputs import Inputs
from uqlearn.learning.fits._evidence import narrowed
from uqlearn.models import output_columns
from uqlearn.surrogates import Blend, Points


class Margin(Protocol):
    """A regression or a classifier. Failure is a margin of 0 or more, whose typical size is `spread`."""

    @property
    def spread(self) -> float: ...

    def outputs(self, points: Points) -> FloatArray:
        """Return (n, m) outputs to stand in for the model's. A classifier's only one is its score."""

    def mean(self, points: Points) -> FloatArray:
        """Return the margin, which is quicker without its deviation."""

    def margin(self, points: Points) -> tuple[FloatArray, FloatArray]:
        """Return the margin, and the deviation of its error."""

    def correlation(self, points: Points) -> FloatArray | None:
        """Return how the errors at some hundreds of points go together, if the surrogate knows."""


@dataclass(frozen=True, eq=False)
class Classification:
    """A classifier's score, whose own deviations are multiplied by `std`."""

    fit: Blend
    std: float
    spread: float
    #: Given, it was fitted on the model's own inputs, and is asked about whole points.
    stated: LimitState | None = None

    def outputs(self, points: Points) -> FloatArray:
        return self.mean(points)[:, np.newaxis]

    def mean(self, points: Points) -> FloatArray:
        return np.asarray(self.fit.predict(self._own(points)))

    def margin(self, points: Points) -> tuple[FloatArray, FloatArray]:
        score, std = self.fit.predict(self._own(points), return_std=True)
        return score, self.std * std

    def correlation(self, points: Points) -> FloatArray | None:
        return self.fit.guide.correlation(self._own(points)) if self.fit.guide.has_covariance else None

    def _own(self, points: Points) -> Points:
        return points if self.stated is None else narrowed(points, self.stated)


@dataclass(frozen=True, eq=False)
class Regression:
    """The fits of the outputs, side by side, with the factors that scale their deviations to their errors.

    Failure starts at a predicted margin of `cut`: 0, unless the output has steps.
    """

    problem: Problem
    fits: tuple[Blend, ...]
    calibration: FloatArray
    units: FloatArray | float = 1.0
    cut: float = 0.0
    spread: float = 1.0

    def outputs(self, points: Points) -> FloatArray:
        return np.column_stack([fit.predict(points) for fit in self.fits])

    def with_stds(self, points: Points) -> tuple[FloatArray, FloatArray]:
        """Return the (n, m) outputs, and the deviations that the fits themselves expect."""
        means, stds = zip(*(fit.predict(points, return_std=True) for fit in self.fits), strict=True)
        return np.column_stack(means), np.column_stack(stds)

    def mean(self, points: Points) -> FloatArray:
        return self.decide(self.outputs(points))[0]

    def margin(self, points: Points) -> tuple[FloatArray, FloatArray]:
        return self.as_margin(*self.with_stds(points))

    def as_margin(self, outputs: FloatArray, stds: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Turn (n, m) outputs into the system's margin, with the deviation of the output that decides it."""
        margin, deciding = self.decide(outputs)
        return margin, (stds * self.calibration / self.units)[np.arange(len(stds)), deciding]

    def decide(self, outputs: FloatArray) -> tuple[FloatArray, IntArray]:
        """Return the system's margin, and which output sets it."""
        event = self.problem.event
        margins = event.margins(outputs) / self.units
        return event.combine(margins) - self.cut, event.deciding(margins)

    def correlation(self, points: Points) -> FloatArray | None:
        if not any(fit.guide.has_covariance for fit in self.fits):
            return None
        deciding, matrix = self.decide(self.outputs(points))[1], np.eye(len(points))
        if len(self.fits) == 1:
            return self.fits[0].guide.correlation(points, deciding)
        for column in np.unique(deciding):
            guide, rows = self.fits[column].guide, np.flatnonzero(deciding == column)
            if guide.has_covariance:
                matrix[np.ix_(rows, rows)] = guide.correlation(points[rows])
        return matrix


@dataclass(frozen=True, eq=False, kw_only=True)
class StatedRegression(Regression):
    """The fits are of the model's outputs, `names`. The limit state turns them into those `chosen`."""

    stated: LimitState
    names: tuple[str, ...]
    chosen: tuple[str, ...]
    #: That of the fits. It is applied before the limit state, so `calibration` is 1.
    own_calibration: FloatArray
    #: The deviations at least, where a value does not depend on the model.
    floor: FloatArray

    def outputs(self, points: Points) -> FloatArray:
        return self.through(super().outputs(narrowed(points, self.stated)), points.X)[0]

    def with_stds(self, points: Points) -> tuple[FloatArray, FloatArray]:
        means, stds = super().with_stds(narrowed(points, self.stated))
        return self.through(means, points.X, stds)

    def through(
        self, means: FloatArray, X: FloatArray, stds: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """Turn predictions of the model's outputs into those of the limit state."""
        values, errors, names = self.stated.predicted(
            means, self.names, X, None if stds is None else stds * self.own_calibration
        )
        columns = output_columns(self.chosen, names, values.shape[1]) if self.chosen else slice(None)
        return values[:, columns], values[:0] if stds is None else np.maximum(errors[:, columns], self.floor)

    def correlation(self, points: Points) -> FloatArray | None:
        guide = next((fit.guide for fit in self.fits if fit.guide.has_covariance), None)
        return None if guide is None else guide.correlation(narrowed(points, self.stated))


@dataclass(frozen=True, eq=False)
class Predictor:
    """A margin, and a classifier of crashes if they need their own, under a problem's inputs.

    Attributes
    ----------
    space : Inputs or None
        The inputs in whose coordinates the surrogates work, if those are not the problem's.
    shift : float
        The margin that is taken for the boundary.
    tilt : callable or None
        Gives physical points the log of their true density over that of the problem's inputs.
    """

    problem: Problem
    main: Margin
    crashes: Classification | None = None
    space: Inputs | None = None
    shift: float = 0.0
    tilt: Callable[[FloatArray], FloatArray] | None = None
    #: Tells `Model` to pass a category as its code.
    takes_codes = True

    @property
    def crash_side(self) -> int:
        return 1 if self.problem.on_error == "failure" else -1

    def points(self, U: FloatArray) -> Points:
        inputs = self.problem.inputs
        return Points(self.space, inputs.from_standard(U)) if self.space else Points.of_standard(inputs, U)

    def mean(self, points: Points) -> FloatArray:
        """Return the predicted margin, which fails from 0 up."""
        return self.main.mean(points) - self.shift if self.crashes is None else self.margin(points)[0]

    def margin(self, points: Points) -> tuple[FloatArray, FloatArray]:
        """Return the predicted margin, and the deviation of its error."""
        margin, std = self.main.margin(points)
        if self.crashes is None:
            return margin - self.shift, std
        # On a like scale, a sampler that climbs the margin finds the crashes and the failures together.
        score, score_std = np.multiply(self.crashes.margin(points), self.main.spread / self.crashes.spread)
        decides = score > self.crash_side * margin
        return np.where(decides, self.crash_side * score, margin) - self.shift, np.where(
            decides, score_std, std
        )

    def __call__(self, X: FloatArray) -> Any:
        """Stand in for the model: its outputs, or a classifier's score, and NaN where it would crash."""
        outputs = self.main.outputs(points := Points(self.space or self.problem.inputs, X))
        if self.crashes is not None:
            outputs[self.crashes.mean(points) >= 0] = np.nan
        return outputs[:, 0] if outputs.shape[1] == 1 else outputs
