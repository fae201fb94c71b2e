"""The likelihood of block maxima: a generalised extreme-value distribution, with a trend and a floor."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, special

from uqlearn._support.typing import BoolArray, FloatArray

#: Below this shape the likelihood has no maximum, and from the upper one the maxima have no mean.
SHAPES = (-0.95, 1.0)
#: The places of the parameters. A block is active with probability exp(−IDLE²).
LOCATION, LOG_SCALE, SHAPE, SLOPE, STRETCH, IDLE = range(6)
_BOUNDS = np.array([(-50, 50), (-12, 6), SHAPES, (-np.inf, np.inf), (-6, 6), (-np.inf, np.inf)])
_FIRST_STEP = 0.1


@dataclass(frozen=True)
class Maxima:
    """Maxima x of about unit spread. Their level is wanted at the time `when`.

    The location moves in a straight line along any `times`, and so does the log scale if it `stretches`.
    A block shows the `floor`, if there is one, when it was not active or its maximum did not reach that
    high. So a dry year may be the low end of the same weather, or weather of another kind.
    """

    x: FloatArray
    floor: float | None = None
    times: FloatArray | None = None
    when: float = 0.0
    stretches: bool = False

    @cached_property
    def free(self) -> list[int]:
        return (
            [LOCATION, LOG_SCALE, SHAPE]
            + [SLOPE] * (self.times is not None)
            + [STRETCH] * self.stretches
            + [IDLE] * (self.floor is not None)
        )

    @cached_property
    def above(self) -> BoolArray:
        return self.x > (-np.inf if self.floor is None else self.floor)

    def deviance(self, parameters: FloatArray) -> float:
        """Return minus twice the log likelihood."""
        location, log_scale, shape, slope, stretch, idle = parameters
        if self.times is not None:
            location, log_scale = location + slope * self.times, log_scale + stretch * self.times
        z = (self.x - location) / np.exp(log_scale)
        # Only a floor below the lower end of the distribution is possible outside it.
        least = float(np.min(shape * (z if shape < 0 or self.floor is None else z[self.above])))
        if least <= -1:
            return 1e12 * (1 - least)
        reduced = np.log1p(np.maximum(shape * z, 1e-15 - 1)) / shape if abs(shape) > 1e-9 else z
        rates = np.exp(np.minimum(-reduced, 20))
        costs = log_scale + (1 + shape) * reduced + rates + idle**2
        if self.floor is not None:
            at_floor = 1 + math.exp(-(idle**2)) * np.expm1(-rates)
            costs = np.where(self.above, costs, -np.log(np.maximum(at_floor, 1e-300)))
        return float(2 * costs.sum())

    def level(self, parameters: FloatArray, tail: float) -> float:
        """Return what a block exceeds with this probability, which may lie below the floor."""
        location, scale = self.placed(parameters, self.when)
        return float(location + scale * _reach(parameters, tail))

    @staticmethod
    def placed(parameters: FloatArray, time: Any) -> tuple[Any, Any]:
        """Return the location and the scale at some times."""
        log_scale = np.minimum(parameters[LOG_SCALE] + parameters[STRETCH] * time, 300)
        return parameters[LOCATION] + parameters[SLOPE] * time, np.exp(log_scale)

    def steadied(self) -> FloatArray:
        """Return the maxima as they would have been at the time `when`."""
        if self.times is None:
            return self.x
        (location, scale), (then, scale_then) = (
            self.placed(self.best, time) for time in (self.times, self.when)
        )
        moved = then + (self.x - location) * scale_then / scale
        return np.asarray(np.where(self.above, moved, min(moved.min(), self.x.min())))

    @property
    def least_deviance(self) -> float:
        return self.deviance(self.best)

    @cached_property
    def best(self) -> FloatArray:
        x, idle = self.x[self.above], math.sqrt(-math.log(self.above.mean()))
        slope = 0.0 if self.times is None else np.polyfit(self.times[self.above], x, 1)[0]
        x = x - (0 if self.times is None else slope * self.times[self.above])
        location, log_scale = np.median(x) - 0.3 * x.std(), math.log(max(0.75 * x.std(), 1e-5))
        starts = (np.array([location, log_scale, shape, slope, 0, idle]) for shape in (0.0, -0.2, 0.3))
        return min((_descend(self.deviance, start, self.free, 1e-7) for start in starts), key=self.deviance)

    def end(self, tail: float, allowed: float, side: int) -> float:
        """Step outwards along the level's profile, and find where the deviance has risen by `allowed`."""
        start, ceiling = self.best, self.least_deviance + allowed
        # Given the level, the others fix the scale. Where the level is near the location, they fix that.
        fixed = LOCATION if abs(_reach(start, tail)) < 1 else LOG_SCALE
        others = [k for k in self.free if k != fixed]

        def surplus(level: float) -> float:
            nonlocal start

            def deviance(parameters: FloatArray) -> float:
                if fixed == LOCATION:
                    parameters[LOCATION] += level - self.level(parameters, tail)
                    return self.deviance(parameters)
                rise = level - parameters[LOCATION] - parameters[SLOPE] * self.when
                if not rise * (reach := _reach(parameters, tail)) > 0:
                    return 1e15
                parameters[LOG_SCALE] = math.log(rise / reach) - parameters[STRETCH] * self.when
                return self.deviance(parameters)

            found = _descend(deviance, start, others, 1e-4)
            excess = deviance(found) - ceiling
            start = found if excess < 0 else start
            return excess

        inner = self.level(start, tail)
        step = (
            side
            * self.placed(start, self.when)[1]
            * max(abs(_reach(start, tail)), 1)
            / math.sqrt(len(self.x))
        )
        for _ in range(60):
            if surplus(inner + step) > 0:
                return float(optimize.brentq(surplus, inner, inner + step, xtol=1e-3 * abs(step)))
            inner, step = inner + step, 1.6 * step
            if self.floor is not None and side < 0 and inner < self.floor:
                break
        return side * math.inf


def _reach(parameters: FloatArray, tail: float) -> float:
    """Return how many scales the level lies above the location."""
    if_active = min(tail * math.exp(min(parameters[IDLE] ** 2, 700)), 1 - 1e-12)
    return float(special.boxcox(-1 / math.log1p(-if_active), parameters[SHAPE]))


def _descend(
    cost: Callable[[FloatArray], float], start: FloatArray, free: list[int], tolerance: float
) -> FloatArray:
    def placed(values: FloatArray) -> FloatArray:
        parameters = start.copy()
        parameters[free] = values
        return parameters

    low, high = _BOUNDS[free].T
    first = np.clip(start[free], low, high)
    steps = np.where(first + _FIRST_STEP < high, _FIRST_STEP, -_FIRST_STEP)
    options = {"initial_simplex": np.vstack([first, first + np.diag(steps)]), "maxfev": 3000}
    found = optimize.minimize(
        lambda values: cost(placed(values)),
        first,
        method="Nelder-Mead",
        bounds=_BOUNDS[free],
        tol=tolerance,
        options=options,
    )
    return placed(found.x)
