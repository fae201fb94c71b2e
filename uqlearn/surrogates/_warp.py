"""A monotone map of the output, between the identity and a logarithm of either sign."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from uqlearn._support.typing import FloatArray

# Bounds on the logs of `gap` and `width`. Past the upper one, the warp cannot be told from the identity.
LOG_BOUNDS = -30.0, 10.0
# Gaps and widths to start from, as logs.
_STARTS = (-9.0, -6.0, -4.0, -2.5, -1.5, -0.5, 0.5, 1.5, 3.0)
# With fewer distinct outputs than this share, stretching the map at a tie would gain likelihood without end.
_DISTINCT = 0.8
# The log likelihood that a warp must gain: about what its two parameters would gain by chance.
_EVIDENCE = 2.0


@dataclass(frozen=True)
class Warp:
    """t = asinh((x + gap)/width) with x = (y − anchor)/unit, or t = x if the width is infinite.

    The anchor is an end of the outputs' range, so that the steepest point stays outside it; or, with no
    gap, their median, which draws in both tails.
    """

    anchor: float = 0.0
    unit: float = 1.0
    log_gap: float = -math.inf
    log_width: float = math.inf

    @property
    def identity(self) -> bool:
        return self.log_width == math.inf

    @property
    def position(self) -> FloatArray:
        return np.array([self.log_gap, self.log_width])

    def at(self, position: FloatArray) -> Self:
        return replace(self, log_gap=float(position[0]), log_width=float(position[1]))

    def mirrored(self) -> Self:
        """Return the warp of −y whose values are −t."""
        return replace(self, anchor=-self.anchor, unit=-self.unit)

    def __call__(self, y: Any) -> FloatArray:
        x = (y - self.anchor) / self.unit
        if not self.identity:
            x = np.arcsinh((x + math.exp(self.log_gap)) / math.exp(self.log_width))
        return np.asarray(math.copysign(1, self.unit) * x)

    def inverse(self, t: FloatArray) -> FloatArray:
        x = math.copysign(1, self.unit) * t
        if not self.identity:
            # A polynomial can be huge far from its runs, and squares of the result must still be finite.
            x = math.exp(self.log_width) * np.sinh(np.clip(x, -100, 100)) - math.exp(self.log_gap)
        return np.asarray(self.anchor + self.unit * x)

    def stretch(self, y: FloatArray) -> FloatArray:
        """Return dy/dt."""
        if self.identity:
            return np.full(np.shape(y), abs(self.unit))
        x = (y - self.anchor) / self.unit + math.exp(self.log_gap)
        return np.asarray(abs(self.unit) * np.hypot(x, math.exp(self.log_width)))

    def scale(self, y: FloatArray, unit: float) -> float:
        """Return the factor that gives the map from y/unit to t a Jacobian of 1 on these outputs."""
        return math.exp(np.log(self.stretch(y) / unit).sum() / len(y))

    def normalised(self, y: FloatArray, unit: float) -> FloatArray:
        """Return centred outputs with a Jacobian of 1, whose likelihoods compare (Box and Cox 1964)."""
        t = self(y)
        return np.asarray((t - t.sum() / len(t)) * self.scale(y, unit))

    def derivatives(self, y: FloatArray, unit: float) -> FloatArray:
        """Return those of `normalised` in the two parameters, as columns."""
        gap, width = math.exp(self.log_gap), math.exp(self.log_width)
        x = (y - self.anchor) / self.unit + gap
        radius = np.hypot(x, width)
        of_map = math.copysign(1, self.unit) * np.column_stack([gap / radius, -x / radius])
        of_log_scale = np.array([np.mean(gap * x / radius**2), np.mean((width / radius) ** 2)])
        direct = (of_map - of_map.mean(axis=0)) * self.scale(y, unit)
        return np.asarray(direct + np.outer(self.normalised(y, unit), of_log_scale))


def spread_of(y: FloatArray) -> float:
    """Return a typical distance between outputs, which a few wild ones do not set."""
    distances = np.abs(y - np.median(y))
    return float(np.quantile(distances, 0.9) or distances.max() or 1.0)


def likeliest_warp(
    y: FloatArray, squares: Callable[[FloatArray], FloatArray], reach: FloatArray, last: Warp | None
) -> Warp:
    """Choose a start among the last warp and a grid. `squares` gives each column's residual sum of squares.

    The warp must stay regular as far as the outputs `reach`, which are the thresholds.
    """
    unit = spread_of(y)
    warps = [Warp(float(np.median(y)), unit)]
    if len(np.unique(y)) > max(_DISTINCT * len(y), 4):
        warps += _curved(y, np.append(y, reach), unit, last)
    sums = squares(np.column_stack([warp.normalised(y, unit) for warp in warps]))
    losses = len(y) / 2 * np.log(sums + 1e-300) + _EVIDENCE * (np.arange(len(warps)) > 0)
    return warps[int(np.argmin(losses))]


def _curved(y: FloatArray, span: FloatArray, unit: float, last: Warp | None) -> Iterator[Warp]:
    for anchor, signed in ((float(span.min()), unit), (float(span.max()), -unit)):
        for log in _STARTS:
            yield Warp(anchor, signed, log, log - 1)
        if last and last.log_gap > -math.inf and last.unit * signed > 0:
            gap = (anchor - last.anchor + last.unit * math.exp(last.log_gap)) / signed
            log_width = last.log_width + math.log(last.unit / signed)
            yield Warp(anchor, signed, math.log(gap) if gap > 0 else log_width - 2, log_width)
    for log in _STARTS[3:]:
        yield Warp(float(np.median(y)), unit, log_width=log)
    if last and last.log_gap == -math.inf and not last.identity:
        yield last
