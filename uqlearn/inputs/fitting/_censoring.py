"""Values that are known only to lie in a range, and units that were watched only from some age on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from uqlearn._support.typing import BoolArray, FloatArray, IntArray

#: Calls a method of a distribution, by scipy's name for it.
Law = Callable[[str, Any], Any]
# A simulated value finds its range among at most so many of the data's, which bounds the time.
_MOST_DONORS = 400


@dataclass(frozen=True, eq=False)
class Censoring:
    """Each true value lies between `low` and `high`, which are equal where it was seen.

    A unit whose value was below its `entry` would not be in the data at all.
    """

    low: FloatArray
    high: FloatArray
    entry: FloatArray

    @classmethod
    def of_sides(cls, x: FloatArray, sides: IntArray | None) -> Self | None:
        if sides is None:
            return None
        return cls(*ends_of(x, sides), np.full(len(x), -np.inf))

    def __getitem__(self, rows: Any) -> "Censoring":
        return Censoring(self.low[rows], self.high[rows], self.entry[rows])

    @cached_property
    def seen(self) -> BoolArray:
        return np.asarray(self.low == self.high)

    @property
    def sides(self) -> IntArray:
        """1 where only a lower limit is known, −1 where only an upper one, and otherwise 0."""
        return np.asarray(np.isinf(self.high).astype(int) - np.isinf(self.low))

    @property
    def points(self) -> FloatArray:
        """A number to stand for each value: itself, its one limit, or the middle of its range."""
        low, high = (
            np.where(self.sides < 0, self.high, self.low),
            np.where(self.sides > 0, self.low, self.high),
        )
        return np.asarray(low + (high - low) / 2)

    @property
    def n_places(self) -> int:
        """The number of separate places where the data show that some values lie (Turnbull's intervals)."""
        ends = np.concatenate([np.where(self.seen, self.low, np.nextafter(self.low, np.inf)), self.high])
        closes = np.argsort(ends, kind="stable") >= len(self.low)
        places = int(np.sum(closes[1:] & ~closes[:-1]))
        # Beside values that were seen, run-outs say nothing of the shape.
        return min(places, len(np.unique(self.points[self.sides == 0]))) if self.seen.any() else places

    @cached_property
    def _ranges(self) -> tuple[FloatArray, FloatArray, IntArray]:
        pairs, counts = np.unique(
            np.column_stack([self.low, self.high])[~self.seen], axis=0, return_counts=True
        )
        return pairs[:, 0], pairs[:, 1], counts

    @cached_property
    def _entries(self) -> tuple[FloatArray, IntArray]:
        return np.unique(self.entry[np.isfinite(self.entry)], return_counts=True)

    def log_likelihood(self, law: Law) -> Any:
        """Return what the ranges and the late entries add to the log density of the values that were seen."""
        (low, high, counts), (entries, n_entered) = self._ranges, self._entries
        above, below, total = np.isinf(high), np.isinf(low), 0.0
        if above.any():
            total += law("logsf", low[above]) @ counts[above]
        if below.any():
            total = total + law("logcdf", high[below]) @ counts[below]
        if (inside := ~(above | below)).any():
            with np.errstate(divide="ignore"):
                total = total + np.log(_between(law, low[inside], high[inside])) @ counts[inside]
        return total - law("logsf", entries) @ n_entered if len(entries) else total

    def alike(self, x: FloatArray, law: Law, rng: np.random.Generator) -> "Censoring":
        """Return what would be known of new values, had they been watched as the data's were."""
        low, high = x.copy(), x.copy()
        if self.seen.any():
            # Entry bears on run-outs alone: a unit is at risk of one only once it has entered.
            most = _limits(self.points, self.sides > 0, self.entry, rng)
            least = -_limits(-self.points, self.sides < 0, np.full(len(x), -np.inf), rng)
            low, high = np.minimum(x, most), np.where(x > most, np.inf, np.maximum(x, least))
            low[(x < least) & (x <= most)] = -np.inf
        donors = self[~self.seen & (self.sides == 0)] if self.seen.any() else self
        if len(donors.low):
            rows = np.flatnonzero(low == high)
            low[rows], high[rows] = donors._lend(x[rows], law, rng, len(x), always=not self.seen.any())
        return Censoring(np.maximum(low, self.entry), high, self.entry)

    def _lend(
        self, x: FloatArray, law: Law, rng: np.random.Generator, n: int, always: bool
    ) -> tuple[FloatArray, FloatArray]:
        """Give each value one of the ranges that hold it, or else leave it as seen.

        A range is recorded as often as it is offered and holds the value, so its count over its probability
        says how often it is offered.
        """
        step = -(-len(self._ranges[0]) // _MOST_DONORS)
        (low, high, counts), some = self._ranges, slice(rng.integers(step), None, step)
        low, high, counts = low[some], high[some], counts[some]
        offered = step * counts / n / np.maximum(_between(law, low, high), 1 / n)
        shares = np.cumsum(offered * ((low < x[:, np.newaxis]) & (x[:, np.newaxis] <= high)), axis=1)
        draws = rng.random(len(x)) * (shares[:, -1] if always else np.maximum(shares[:, -1], 1))
        chosen, found = np.argmax(shares > draws[:, np.newaxis], axis=1), shares[:, -1] > draws
        # A class that stayed empty is not listed, and is the gap between those that are.
        edges = np.unique([-np.inf, *low, *high, np.inf])
        place = np.searchsorted(edges, x).clip(1)
        gap = (edges[place - 1], edges[place]) if always else (x, x)
        return np.where(found, low[chosen], gap[0]), np.where(found, high[chosen], gap[1])


def ends_of(x: FloatArray, sides: IntArray) -> tuple[FloatArray, FloatArray]:
    """Return the range of values that lie above x where `sides` is 1, and below where it is −1."""
    return np.where(sides < 0, -np.inf, x), np.where(sides > 0, np.inf, x)


def _between(law: Law, low: FloatArray, high: FloatArray) -> Any:
    """Return the probability of each range, from its nearer tail."""
    ends, n = np.concatenate([low, high]), len(low)
    below, above = law("cdf", ends), law("sf", ends)
    return np.where(below[..., :n] < 0.5, below[..., n:] - below[..., :n], above[..., :n] - above[..., n:])


def _limits(x: FloatArray, stopped: BoolArray, entry: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Return where the watch on each unit ended or, if its value came first, might have.

    That is a draw from the limits' Kaplan-Meier distribution beyond the value (Davison and Hinkley 1997).
    """
    limits, counts = np.unique(x[stopped], return_counts=True)
    if not len(limits):
        return np.full(len(x), np.inf)
    beyond = np.searchsorted(np.sort(entry), limits, "right") - np.searchsorted(np.sort(x), limits, "right")
    hazard = np.cumsum(np.log((beyond + counts) / np.maximum(beyond, 1e-12)))
    reached = np.append(0, hazard)[np.searchsorted(limits, x)] + rng.exponential(size=len(x))
    return np.where(stopped, x, np.append(limits, np.inf)[np.searchsorted(hazard, reached)])
