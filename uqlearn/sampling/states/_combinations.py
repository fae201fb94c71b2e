"""Combinations of unusual values in order of probability, and which of them some runs have examined.

No slope leads to two pumps that are out together, but the pairs can be listed. Many are run at once. A safe
run clears every combination that it holds, and one that fails sends its own on to groups half as large.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.sampling.states._parts import Parts

#: Combinations of up to so many values are always listed. Larger ones are too many for a few hundred runs,
#: and are left to the search where effects add up.
LARGEST_COMBINATION = 3
# The most combinations of one size that are listed, and that a group is chosen for: more cost time.
_MOST_LISTED, _MOST_WEIGHED = 200_000, 1000


@dataclass(frozen=True, eq=False)
class Combinations:
    """Rows of values of different parts, the likeliest first. `unlisted` sums those that had no room."""

    parts: Parts
    members: IntArray
    probabilities: FloatArray
    unlisted: float = 0.0

    @classmethod
    def of(cls, parts: Parts, size: int, least: float) -> Self:
        """List those of this size whose probability is over `least`."""
        chances, members, products, unlisted = (
            parts.probabilities,
            np.empty((1, 0), dtype=int),
            np.ones(1),
            0.0,
        )
        sums = np.append(0, np.cumsum(chances))
        for _ in range(size):
            starts = members.max(axis=1, initial=-1) + 1
            ends = np.maximum(np.searchsorted(-chances, -least / products), starts)
            counts = (ends - starts) * (np.cumsum(ends - starts) <= _MOST_LISTED)
            unlisted = float(products @ (sums[ends] - sums[starts + counts]))
            rows = np.repeat(np.arange(len(members)), counts)
            added = np.arange(len(rows)) + (starts + counts - np.cumsum(counts))[rows]
            apart = np.all(parts.owners[members[rows]] != parts.owners[added, np.newaxis], axis=1)
            members = np.column_stack([members[rows], added])[apart]
            products = chances[members].prod(axis=1)
            order = np.argsort(-products, kind="stable")
            members, products = members[order], products[order]
        return cls(parts, members, products, unlisted)

    def __len__(self) -> int:
        return len(self.members)

    @property
    def size(self) -> int:
        return int(self.members.shape[1])

    def states(self, rows: IntArray) -> BoolArray:
        states = np.zeros((len(rows), len(self.parts)), dtype=bool)
        np.put_along_axis(states, self.members[rows], True, axis=1)
        return states


class Examination:
    """What is known of some combinations under one condition of the other inputs.

    `limits` has the most values in a group that each may next be run in, or 0 once it is settled. `cuts`
    holds the states that are known to fail, which no group need hold again.
    """

    def __init__(self, combinations: Combinations, group_size: int) -> None:
        self.combinations = combinations
        self.limits: IntArray = np.full(len(combinations), max(group_size, combinations.size))
        self.cuts: BoolArray = np.empty((0, len(combinations.parts)), dtype=bool)

    @property
    def pending(self) -> IntArray:
        return np.flatnonzero(self.limits)

    def add_cuts(self, states: BoolArray) -> None:
        """Settle the combinations that hold one of these states."""
        self.cuts = np.concatenate([self.cuts, states])
        rows = self.pending
        members = self.combinations.members[rows].T.copy()
        for state in states:
            self.limits[rows[state[members].sum(axis=0) == state.sum()]] = 0

    def tell(self, states: BoolArray, failed: BoolArray) -> None:
        """Take in some runs. A failure settles nothing by itself: see `add_cuts`."""
        rows = self.pending
        members = self.combinations.members[rows].T.copy()
        for state, fails in zip(states, failed, strict=True):
            held = rows[state[members].all(axis=0)]
            self.limits[held] = (
                np.minimum(self.limits[held], max((state.sum() + 1) // 2, len(members))) * fails
            )

    def groups(
        self, n: int, rng: np.random.Generator, foresee: Callable[[BoolArray], BoolArray] | None = None
    ) -> BoolArray:
        """Return up to n states, each grown from the likeliest combination that none before it holds.

        `foresee` tells which of some states would fail. A group then stops short of that, if it can.
        """
        combinations, rows, groups = self.combinations, self.pending, list[BoolArray]()
        # Equally likely ones come in a new order each time, so that a part meets other company.
        rows = rng.permutation(rows)
        # But those of a group that failed go first, before other company can hide their failure.
        rows = rows[np.lexsort((self.limits[rows], -combinations.probabilities[rows]))]
        rows = rows[: (n + 1) * _MOST_WEIGHED // 2]
        members, limits = combinations.members[rows].T.copy(), self.limits[rows]
        while limits.any() and len(groups) < n:
            limit = limits[np.argmax(limits > 0)]
            held = self._grown(rows[np.flatnonzero(limits >= limit)[:_MOST_WEIGHED]], limit, rng)
            stages = np.cumsum(np.equal.outer(held, np.arange(len(combinations.parts))), axis=0) > 0
            stages = stages[combinations.size - 1 :]
            failing = np.flatnonzero(foresee(stages)) if foresee else rows[:0]
            groups.append(state := stages[max(failing[0] - 1, 0) if len(failing) else -1])
            limits[state[members].all(axis=0)] = 0
        return np.array(groups, dtype=bool).reshape(-1, len(combinations.parts))

    def _grown(self, rows: IntArray, limit: int, rng: np.random.Generator) -> IntArray:
        """Add to the first row, one by one, the value that brings most probability nearer to being held."""
        combinations, owners = self.combinations, self.combinations.parts.owners
        members, worth = combinations.members[rows].T.copy(), combinations.probabilities[rows]
        held, state, flat = members[:, 0].tolist(), combinations.states(rows[:1])[0], members.ravel()
        # A combination that a value would complete counts for far more than one that it would start.
        worth = worth * float(len(owners)) ** state[members].sum(axis=0)
        # Ties must not give it the same company each time.
        worth *= 1 + rng.random(len(worth)) / 100
        taken, lacking = np.isin(owners, owners[held]), np.count_nonzero(self.cuts & ~state, axis=1)
        while len(held) < limit:
            gains = np.bincount(flat, np.concatenate([worth] * len(members)), len(owners))
            gains[taken | self.cuts[lacking == 1].any(axis=0)] = 0
            if not gains[value := int(gains.argmax())]:
                break
            held.append(value)
            worth[(members == value).any(axis=0)] *= len(owners)
            taken, lacking = taken | (owners == owners[value]), lacking - self.cuts[:, value]
        return np.array(held)


def unexamined(lists: Iterable[tuple[Combinations, IntArray]], least: float) -> tuple[float, list[str]]:
    """Return the summed probability of these rows, and a warning if any is likelier than `least`."""
    total, likeliest, name = 0.0, least, ""
    for combinations, rows in lists:
        chances = combinations.probabilities
        total += float(chances[rows].sum()) + combinations.unlisted
        if len(rows) and chances[rows[0]] > likeliest:
            likeliest, name = chances[rows[0]], combinations.parts.text(combinations.members[rows[0]])
        elif combinations.unlisted and chances[-1] > likeliest:
            likeliest, name = chances[-1], "one of more than can be listed"
    finding = (
        f"Combinations of rare values whose probabilities sum to {total:.2g} were not examined. The "
        f"likeliest is {name}, at {likeliest:.2g}, which would change the answer if it failed."
    )
    remedy = "Raise the budget, or make constants of the parts that cannot matter."
    return total, [Concern("unexamined_states", finding, remedy)] if name else []
