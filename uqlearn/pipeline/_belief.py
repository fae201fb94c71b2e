"""What the surrogates say of failure: a margin and the size of its error, at any point."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import Problem
from uqlearn.inputs import Inputs
from uqlearn.surrogates import Blend, Points, WarpedKriging


@dataclass(frozen=True, eq=False)
class Sides:
    """A classifier, whose score is on the right side of 0 with probability Φ(|score|/std)."""

    fit: Blend
    std: float
    spread: float

    def margin(self, points: Points) -> tuple[FloatArray, FloatArray]:
        return self.fit.predict(points), np.full(len(points), self.std)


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

    def margin(self, points: Points) -> tuple[FloatArray, FloatArray]:
        means, stds = zip(*(fit.predict(points, return_std=True) for fit in self.fits), strict=True)
        return self.as_margin(np.column_stack(means), np.column_stack(stds))

    def as_margin(self, outputs: FloatArray, stds: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Turn (n, m) outputs into the system's margin, with the deviation of the output that decides it."""
        margin, deciding = self.decide(outputs)
        return margin, (stds * self.calibration / self.units)[np.arange(len(stds)), deciding]

    def decide(self, outputs: FloatArray) -> tuple[FloatArray, IntArray]:
        """Return the system's margin, and which output sets it."""
        event = self.problem.event
        margins = event.margins(outputs) / self.units
        return event.combine(margins) - self.cut, event.deciding(margins)

    def scaled(self, factor: float) -> Self:
        return replace(self, calibration=factor * self.calibration)

    def error_correlation(self, points: Points) -> FloatArray | None:
        """Return how the margin's errors at some points go together, if a surrogate knows."""
        models = [fit.guide.model for fit in self.fits]
        if not any(isinstance(model, WarpedKriging) for model in models):
            return None
        deciding, matrix = self.decide(self.outputs(points))[1], np.eye(len(points))
        for column, model in enumerate(models):
            rows = np.flatnonzero(deciding == column)
            if len(rows) and isinstance(model, WarpedKriging):
                through = self.fits[column].guide.candidate.through
                matrix[np.ix_(rows, rows)] = model.error_correlation(
                    through(points[rows]) if through else points[rows]
                )
        return matrix


@dataclass(frozen=True, eq=False)
class Belief:
    """A regression of the outputs or a classifier of failure; and of crashes, if they need their own.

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
    main: Regression | Sides
    crashes: Sides | None = None
    space: Inputs | None = None
    shift: float = 0.0
    tilt: Callable[[FloatArray], FloatArray] | None = None
    #: Tells `Model` to pass a category as its code.
    takes_codes = True

    def points(self, U: FloatArray) -> Points:
        inputs = self.problem.inputs
        return Points(self.space, inputs.from_standard(U)) if self.space else Points.of_standard(inputs, U)

    def margin_alone(self, points: Points) -> FloatArray:
        """Return the predicted margin, which is quicker without its deviation."""
        if self.crashes is None and isinstance(self.main, Regression):
            return self.main.decide(self.main.outputs(points))[0] - self.shift
        return self.margin(points)[0]

    def margin(self, points: Points) -> tuple[FloatArray, FloatArray]:
        """Return the predicted margin, which fails from 0 up, and the deviation of its error."""
        margin, std = self.main.margin(points)
        if self.crashes is None:
            return margin - self.shift, std
        side = 1 if self.problem.on_error == "failure" else -1
        # On a like scale, a sampler that climbs the margin finds the crashes and the failures together.
        score, score_std = np.multiply(self.crashes.margin(points), self.main.spread / self.crashes.spread)
        decides = score > side * margin
        return np.where(decides, side * score, margin) - self.shift, np.where(decides, score_std, std)

    def __call__(self, X: FloatArray) -> Any:
        """Stand in for the model: its outputs, or a classifier's score, and NaN where it would crash."""
        points, main = Points(self.space or self.problem.inputs, X), self.main
        outputs = main.outputs(points) if isinstance(main, Regression) else main.fit.predict(points)[:, None]
        if self.crashes is not None:
            outputs[self.crashes.fit.predict(points) >= 0] = np.nan
        return outputs[:, 0] if outputs.shape[1] == 1 else outputs
