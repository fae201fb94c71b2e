"""Damped Newton steps within bounds, for likelihoods whose parameters are logarithms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from uqlearn._support.typing import BoolArray, FloatArray

# The largest change of a log parameter in one step.
_MAX_STEP = 2.0
# A gain of log likelihood that is not worth a step.
TOLERANCE = 0.05
_MAX_RETRIES = 5


class Evaluation(Protocol):
    @property
    def position(self) -> FloatArray: ...

    @property
    def loss(self) -> float: ...


E = TypeVar("E", bound=Evaluation)


@dataclass(frozen=True)
class _Quadratic:
    """The loss near a position, in the parameters that are free to move between their bounds."""

    gradient: FloatArray
    curvature: FloatArray
    free: BoolArray
    low: FloatArray
    high: FloatArray

    def step(self, damping: float) -> FloatArray:
        """Return a Newton step, damping further the parameters that would run away alone."""
        diagonal = damping + 1e-10 * self.curvature.diagonal()
        step = np.linalg.solve(self.curvature + np.diag(diagonal), -self.gradient)
        if np.abs(step).max() > _MAX_STEP:
            diagonal += np.abs(self.gradient) / _MAX_STEP * (np.abs(step) > _MAX_STEP)
            step = np.linalg.solve(self.curvature + np.diag(diagonal), -self.gradient)
        return step * (_MAX_STEP / max(float(np.abs(step).max()), _MAX_STEP))

    def gain(self, step: FloatArray) -> float:
        return -float(self.gradient @ step + step @ self.curvature @ step / 2)

    def move(self, start: FloatArray, step: FloatArray) -> FloatArray:
        position = start.copy()
        position[self.free] = np.clip(position[self.free] + step, self.low, self.high)
        return position


def minimise(
    evaluate: Callable[[FloatArray], E],
    derivatives: Callable[[E], tuple[FloatArray, FloatArray]],
    start: FloatArray,
    *,
    bounds: tuple[FloatArray, FloatArray],
    movable: BoolArray,
    steps: int,
    least_gain: float,
) -> E:
    """Descend until a step gains too little. `derivatives` gives the gradient and a positive curvature."""
    (low, high), current, damping = bounds, evaluate(start), 1.0
    for _ in range(steps if movable.any() else 0):
        gradient, curvature = derivatives(current)
        free = movable & np.where(gradient > 0, current.position > low, current.position < high)
        if not free.any():
            break
        model = _Quadratic(gradient[free], curvature[np.ix_(free, free)], free, low[free], high[free])
        trial, damping = _step(evaluate, current, model, damping)
        gain = current.loss - trial.loss
        if gain > 0:
            current = trial
        if not gain > least_gain:
            break
    return current


def _step(
    evaluate: Callable[[FloatArray], E], start: E, model: _Quadratic, damping: float
) -> tuple[E, float]:
    """Damp the step until it gains, and return where it lands and the damping to use next."""
    for _ in range(_MAX_RETRIES):
        step = model.step(damping)
        trial = evaluate(model.move(start.position, step))
        gain, expected = start.loss - trial.loss, model.gain(step)
        if gain > 0 or abs(expected) < TOLERANCE:
            break
        damping = max(8 * damping, np.abs(model.gradient).max() / 2)
    if gain > 1.3 * expected > 0:
        # Along the ridge where all lengths grow together, the information overstates the curvature.
        trial = min(trial, evaluate(model.move(start.position, 2.5 * step)), key=lambda at: at.loss)
    return trial, damping * (0.25 if gain > 0.6 * expected else 1 if gain > 0.25 * expected else 3)
