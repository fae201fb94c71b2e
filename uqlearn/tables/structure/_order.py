"""Whether the rows of a sample, in the order of time, drift or follow one another."""

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from uqlearn._support.causes import Concern
from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.tables.structure._bookkeeping import is_clock

# The chance that each test takes independent values for others, over all the columns together.
_FALSE_ALARM = 1e-3
# A rank correlation of neighbours below this narrows an interval by under a tenth.
_SERIAL = 0.1
# The means of so many blocks show a slow wander that noise hides from neighbours.
_BLOCKS = (8, 64)


def time_order(times: FloatArray | None, values: FloatArray) -> IntArray:
    """Return the rows by time. Unless they are so already, those of one time are mixed."""
    if times is None or np.all(np.diff(times) >= 0):
        return np.arange(len(values))
    mixed = content_order(values)
    return np.asarray(mixed[np.argsort(times[mixed], kind="stable")])


def content_order(values: FloatArray) -> IntArray:
    """Return the rows of (n, m) values in an order as good as random, and the same however they came."""
    order = np.argsort(values[:, 0])
    if not np.all(np.diff(values[order, 0]) > 0):
        order = np.lexsort(values.T[::-1])
    return np.asarray(order[np.random.default_rng(0).permutation(len(order))])


class Course:
    """How each column of (n, m) values behaves along the rows. A missing value counts as a middling one.

    Attributes
    ----------
    serial, wanders, drifts, spreads : ndarray of shape (m,)
        Whether neighbours are alike; whether long blocks differ; whether the level, or the scatter, moves
        one way.
    in_time : bool
        Whether the order of the rows can be that of time.
    """

    def __init__(self, values: FloatArray, names: Sequence[str], *, timed: bool) -> None:
        """Unless the rows are known to be `timed`, a sorted column shows that their order is no time."""
        n, self._names = len(values), list(names)
        ranks = stats.rankdata(values, axis=0, nan_policy="omit" if np.isnan(values).any() else "propagate")
        level, scatter = _unit(ranks), _unit(np.abs(ranks - np.nanmean(ranks, axis=0)))
        tested = np.array(level.any(axis=0))
        for k in np.flatnonzero(tested):
            column = values[~np.isnan(values[:, k]), k]
            if np.all(np.diff(column) >= 0) or np.all(np.diff(column) <= 0):
                if is_clock(self._names[k], column) and (not timed or len(tested) > 1):
                    tested[k] = False
                elif not timed:
                    tested[:] = False
        self.in_time = bool(tested.any())
        chance = _FALSE_ALARM / max(tested.sum(), 1)
        self._neighbours = np.sum(level[1:] * level[:-1], axis=0)
        self.serial: BoolArray = tested & (self._neighbours > max(_SERIAL, -special.ndtri(chance) / n**0.5))
        self.wanders: BoolArray = np.zeros_like(tested)
        for count in (count for count in _BLOCKS if n >= 4 * count):
            starts = np.arange(count) * n // count
            between = (n - 1) * (1 / np.diff(starts, append=n)) @ np.add.reduceat(level, starts) ** 2
            self.wanders |= tested & (between > special.chdtri(count - 1, chance))
        time, t = (
            _unit(np.arange(n, dtype=float)[:, np.newaxis])[:, 0],
            -special.stdtrit(max(n - 2, 1), chance),
        )
        least = t / np.sqrt(max(n - 2, 1) + t**2)
        self._slope = time @ level
        self.drifts: BoolArray = tested & (np.abs(self._slope) > least) & (n >= _BLOCKS[0])
        self.spreads: BoolArray = tested & (np.abs(time @ scatter) > least) & (n >= _BLOCKS[0])

    def concerns(self, what: str = "values", only: str | None = None) -> list[Concern]:
        """Say what was found, in any column or in `only` one."""
        found, asked = [], np.array([only in (None, name) for name in self._names])
        # A trend alone makes neighbours alike by its square.
        alike = (
            asked
            & (self.serial | self.wanders)
            & ~(self.drifts & (self._neighbours < self._slope**2 + _SERIAL))
        )
        if alike.any():
            found.append(
                Concern(
                    "dependent_runs",
                    f"Consecutive {what}{self._of(alike)} are alike (rank correlation "
                    f"{self._neighbours[alike].max():.2f}), so they are not independent, and intervals "
                    "and tests claim too much.",
                    "Keep one value, or the mean or the maximum, of each longer block.",
                )
            )
        if (moving := asked & (self.drifts | self.spreads) & ~alike).any():
            part = "level" if self.drifts[moving].any() else "scatter"
            found.append(
                Concern(
                    "trend",
                    f"The {part} of the {what}{self._of(moving)} changes along the record, so no one "
                    "distribution describes them.",
                    "Keep the period that matters, or take the trend out.",
                )
            )
        return found

    def _of(self, columns: BoolArray) -> str:
        names = [name for name, chosen in zip(self._names, columns, strict=True) if chosen and name]
        return f" of {names[:5]}" if names else ""


def _unit(columns: FloatArray) -> FloatArray:
    centred = np.nan_to_num(columns - np.nanmean(columns, axis=0))
    return np.asarray(centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-6))
