"""Rows that were not drawn one by one: replicates of a point, and the families of a pick-freeze design."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import stats

from uqlearn._support.typing import BoolArray, FloatArray, IntArray

# Rows were matched on purpose if they match so many times more often than their columns would by chance.
_BEYOND_CHANCE = 10
# A column with fewer values than this has levels, which repeat by nature.
_MANY_VALUES = 12
# The fewest families that make a design, and the share of the points that they must hold.
_FEWEST_FAMILIES, _COVERED = 4, 0.5
# Columns whose ranks correlate more than this match together because one follows the other.
_TIED = 0.8


@dataclass(frozen=True)
class Families:
    """The points of a pick-freeze design: A, B, A with each group from B, and perhaps B with each from A.

    `points` has shape (ways, families, points a family). A family can often be read in several ways, as with
    A and B exchanged, and no order of the rows says which was meant.
    """

    points: IntArray
    second_order: bool


class Matches:
    """Which rows of X have the same values. A row's key is the sum of a random number for each of its values.

    Attributes
    ----------
    first, point_of, counts : ndarray
        Each distinct point's first row, each row's point, and each point's number of rows.
    """

    def __init__(self, X: FloatArray) -> None:
        rng, self._X = np.random.default_rng(0), X
        codes = [np.unique(x, return_inverse=True)[1] for x in X.T]
        self._n_values = np.array([code.max() + 1 for code in codes])
        self._parts = np.column_stack(
            [rng.integers(2**64, size=len(X), dtype=np.uint64)[code] for code in codes]
        )
        self._keys, self.first, self.point_of, self.counts = np.unique(
            self._parts.sum(axis=1), return_index=True, return_inverse=True, return_counts=True
        )

    @property
    def are_replicates(self) -> bool:
        return self._beyond_chance(np.arange(self._X.shape[1]))

    @property
    def are_related(self) -> bool:
        """Whether distinct points share values, as in a design that moves a few inputs at a time."""
        rich = np.flatnonzero((self._n_values >= _MANY_VALUES) & (self._n_values < 0.8 * len(self.first)))
        return any(
            self._beyond_chance(pair, self.first) and abs(stats.spearmanr(self._X[:, pair]).statistic) < _TIED
            for pair in map(list, pairwise(rich))
        )

    def _beyond_chance(self, columns: Any, rows: Any = slice(None)) -> bool:
        parts = self._parts[rows][:, columns]
        if not (together := _matching(parts.sum(axis=1))):
            return False
        # A few matches can come about by chance however unlikely each is.
        expected = np.prod([_matching(part) for part in parts.T]) + 2 / len(parts) ** 2
        return bool(together > _BEYOND_CHANCE * expected)

    def families(self, members: BoolArray) -> Families | None:
        """Find each point that has one partner for every group, and the point that has all their changes."""
        n, own = len(self._keys), np.arange(len(self._keys))
        if len(members) < 2 or self._n_values.max() == n:
            return None
        parts, is_centre, partners, changes = self._parts[self.first], np.ones(n, dtype=bool), [], []
        for columns in members:
            group = parts[:, columns].sum(axis=1)
            _, alike, sizes = np.unique(self._keys - group, return_inverse=True, return_counts=True)
            # Where a discrete input is the same in A and B, the partner is the point itself, run again.
            is_centre &= (sizes[alike] == 2) | ((sizes[alike] == 1) & (self.counts > 1))
            partner = np.where(sizes[alike] == 2, np.bincount(alike, own)[alike].astype(int) - own, own)
            partners.append(partner)
            changes.append(group[partner] - group)
        b_keys = self._keys + np.sum(changes, axis=0, dtype=np.uint64)
        b, back = self._find(b_keys), [self._find(b_keys - change) for change in changes]
        is_centre &= (b >= 0) & (b != own)
        has_back = np.all(np.array(back) >= 0, axis=0)
        if second_order := bool(is_centre.any() and has_back[is_centre].mean() > 0.9):
            is_centre &= has_back
        points = np.column_stack([own, b, *partners, *back * second_order])[is_centre]
        # By their first rows, which are in no order of their values, so that the first way is any way.
        points = points[np.lexsort((self.first[points[:, 0]], self.first[points].min(axis=1)))]
        _, starts, ways = np.unique(self.first[points].min(axis=1), return_index=True, return_counts=True)
        if len(starts) < _FEWEST_FAMILIES or len(np.unique(points)) < _COVERED * n:
            return None
        rows = np.asarray(starts + np.arange(ways.max())[:, np.newaxis] % ways, dtype=int)
        return Families(points[rows], second_order)

    def _find(self, keys: Any) -> IntArray:
        places = np.searchsorted(self._keys, keys) % len(self._keys)
        return np.where(self._keys[places] == keys, places, -1)


def _matching(keys: Any) -> float:
    """Return the share of pairs of rows that have the same key."""
    counts = np.unique(keys, return_counts=True)[1]
    return float(counts @ (counts - 1.0) / max(len(keys) * (len(keys) - 1), 1))
