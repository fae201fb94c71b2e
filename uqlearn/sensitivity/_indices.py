"""Indices with their intervals, and the jackknife that gives most of them one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.core import critical_value

# More blocks steady an interval; fewer leave each a longer, more even piece of a Sobol sequence.
MIN_BLOCKS = 16
# An output that moves by less than this share of its size has moved by rounding only.
_ROUNDING = 8 * np.finfo(float).eps


@dataclass(frozen=True)
class Indices:
    """Estimates, a row per output, and how far their intervals reach below and above them."""

    value: FloatArray
    below: FloatArray
    above: FloatArray

    @classmethod
    def symmetric(cls, value: FloatArray, half_width: Any = 0.0) -> Self:
        margin = np.where(np.isnan(value), np.nan, half_width)
        return cls(value, margin, margin)

    def __getitem__(self, where: Any) -> "Indices":
        return Indices(self.value[where], self.below[where], self.above[where])

    @property
    def interval(self) -> FloatArray:
        return np.stack([self.value - self.below, self.value + self.above], axis=-1)

    def ranks(self) -> IntArray:
        """Return the best and the worst rank by size, from 1, that the intervals in each row allow."""
        low, high = np.moveaxis(self.interval, -1, 0)
        least = np.nan_to_num(np.maximum(np.maximum(low, -high), 0))
        most = np.nan_to_num(np.maximum(high, -low), nan=np.inf)
        ahead = [np.searchsorted(np.sort(-lows), -highs) for lows, highs in zip(least, most, strict=True)]
        behind = [np.searchsorted(np.sort(highs), lows) for lows, highs in zip(least, most, strict=True)]
        return np.stack([1 + np.array(ahead), least.shape[1] - np.array(behind)], axis=-1)

    def plus(self, below: Any, above: Any) -> "Indices":
        """Make room for a bias, which adds to the margins."""
        return Indices(self.value, self.below + below, self.above + above)

    def combined(self, below: Any, above: Any) -> "Indices":
        """Make room for an independent random error, which adds in squares."""
        return Indices(self.value, np.hypot(self.below, below), np.hypot(self.above, above))

    def within(self, low: float, high: float) -> "Indices":
        """Cut the intervals to the possible range. An estimate outside it is kept, and reaches back to it."""
        room_below, room_above = self.value - low, high - self.value
        below = np.where(room_below < 0, self.below, np.clip(self.below, -room_above, room_below))
        above = np.where(room_above < 0, self.above, np.clip(self.above, -room_below, room_above))
        return Indices(self.value, below, above)

    def placed(self, where: BoolArray) -> "Indices":
        """Spread the columns over the true entries of `where`; the others are exactly 0."""
        undefined = np.isnan(self.value).all(axis=-1) & bool(self.value.size)
        parts = np.zeros((3, len(self.value), *where.shape))
        parts[:, undefined] = np.nan
        parts[:, :, where] = self.value, self.below, self.above
        return Indices(*parts)


def block_size(n: int) -> int:
    """Return the power of two that cuts n points of a Sobol sequence into balanced blocks."""
    return 1 << max((n // MIN_BLOCKS).bit_length() - 1, 0)


def whole_blocks(n: int) -> int:
    """Return the most points, up to n, that fill their blocks."""
    return n - n % block_size(n)


def half_width(left_out: Sequence[FloatArray], confidence: float) -> FloatArray:
    """Return the jackknife half-width of a statistic, from its values with each block left out in turn."""
    n = len(left_out)
    spread = np.asarray(np.std(left_out, axis=0) * np.sqrt(n - 1) * critical_value(confidence, n - 1))
    # A statistic that one block alone defines has no bound.
    return np.where(np.isnan(spread), np.inf, spread)


def jackknife_sums(
    statistic: Callable[[FloatArray], FloatArray], sums: FloatArray, confidence: float
) -> Indices:
    """Estimate a function of sums, given those sums block by block."""
    total = sums.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        left_out = [statistic(total - block) for block in sums]
        return Indices.symmetric(statistic(total), half_width(left_out, confidence))


def jackknife_rows(statistic: Callable[[IntArray], FloatArray], n: int, confidence: float) -> Indices:
    """Estimate a function of n exchangeable rows, which it is given by number."""
    rows = np.arange(n)
    with np.errstate(divide="ignore", invalid="ignore"):
        left_out = [
            statistic(np.delete(rows, block)) for block in np.array_split(rows, min(n, 2 * MIN_BLOCKS))
        ]
        return Indices.symmetric(statistic(rows), half_width(left_out, confidence))


def varies(outputs: FloatArray) -> BoolArray:
    """Tell which columns of an (n, m) array are not constant, whatever their units. NaN is ignored."""
    low, high = np.fmin.reduce(outputs), np.fmax.reduce(outputs)
    return np.asarray(high - low > _ROUNDING * np.maximum(np.abs(low), np.abs(high)))


def centred(outputs: FloatArray) -> FloatArray:
    """Return (n, m) outputs less their mean; one that is constant becomes exactly 0."""
    return np.asarray((outputs - outputs.mean(axis=0)) * varies(outputs))
