"""A system's logic: gates that fail when enough of their members do."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from uqlearn._support.checks import check_count
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.models import output_columns

# FORM searches each way to fail apart.
_MOST_CUT_SETS = 2000


@dataclass(frozen=True, repr=False)
class Gate:
    """It fails if `count` of its members do, or with None if all do.

    A member is a gate or an output: by its name or, once the outputs are known, by its column.
    """

    count: int | None
    members: tuple[Any, ...]

    def __repr__(self) -> str:
        opening = {1: "any_of(", None: "all_of("}.get(self.count, f"at_least({self.count}, ")
        return f"{opening}{', '.join(map(repr, self.members))})"

    @property
    def names(self) -> tuple[str, ...]:
        nested = (each.names if isinstance(each, Gate) else (each,) for each in self.members)
        return tuple(dict.fromkeys(itertools.chain(*nested)))

    def over(self, outputs: Sequence[str]) -> "Gate":
        """Return the gate by columns, among outputs of these names."""
        members: list[Any] = []
        for each in self.members:
            members += [each.over(outputs)] if isinstance(each, Gate) else self._members_of(each, outputs)
        if (self.count or 0) > len(members):
            raise ValueError(
                f"{self!r} asks for {self.count} of {len(members)} members, so it can never fail. Lower k."
            )
        return Gate(self.count, tuple(members))

    def deciding(self, margins: FloatArray) -> IntArray:
        """Return, for each row of (n, m) margins, the column whose margin is the system's."""
        plain = [each for each in self.members if not isinstance(each, Gate)]
        inner = [each.deciding(margins) for each in self.members if isinstance(each, Gate)]
        columns = np.column_stack(
            [np.broadcast_to(np.array(plain, dtype=int), (len(margins), len(plain))), *inner]
        )
        rank = len(self.members) - (self.count or len(self.members))
        places = np.argpartition(np.take_along_axis(margins, columns, 1), rank, axis=1)[:, rank]
        return np.asarray(columns[np.arange(len(margins)), places])

    def cut_sets(self, *, safe: bool = False) -> list[frozenset[int]]:
        """Return the least sets of columns whose failing makes it fail, or whose holding keeps it `safe`."""
        count = self.count or len(self.members)
        count = len(self.members) - count + 1 if safe else count
        ways = [
            each.cut_sets(safe=safe) if isinstance(each, Gate) else [frozenset([each])]
            for each in self.members
        ]
        unions: Iterator[frozenset[int]] = (
            frozenset().union(*choice)
            for some in itertools.combinations(ways, count)
            for choice in itertools.product(*some)
        )
        found = list(itertools.islice(unions, (most := max(_MOST_CUT_SETS, len(self.members))) + 1))
        if len(found) > most:
            raise ValueError(
                f"The system has at least {max(math.comb(len(ways), count), most):,} ways to fail, and a "
                f"search for design points takes {_MOST_CUT_SETS:,}. Use CrossEntropy."
            )
        return [
            each
            for each in dict.fromkeys(found)
            if len(each) == 1 or not any(other < each for other in found)
        ]

    def _members_of(self, name: str, outputs: Sequence[str]) -> list[Any]:
        return output_columns([name], outputs, len(outputs))


def at_least(k: int, *members: Any) -> Gate:
    """Return a system that fails when k of its members do, for `Problem(system=...)`.

    A member is the name of an output, or another system. The name of a series stands for all its entries.

    Examples
    --------
    >>> any_of("anchor", at_least(2, "t1", "t2", "t3"))
    any_of('anchor', at_least(2, 't1', 't2', 't3'))
    """
    gate = Gate(check_count("k", k), _checked(members))
    # Any other name may be that of a series.
    if k > len(members) and all(isinstance(each, Gate) or each.endswith("]") for each in members):
        raise ValueError(f"{gate!r} asks for {k} of {len(members)} members, so it can never fail. Lower k.")
    return gate


def any_of(*members: Any) -> Gate:
    """Return a series system, which fails when one of its members does. See `at_least`.

    Examples
    --------
    >>> any_of("bending", "shear")
    any_of('bending', 'shear')
    """
    return Gate(1, _checked(members))


def all_of(*members: Any) -> Gate:
    """Return a parallel system, which fails when all its members do. See `at_least`.

    Examples
    --------
    >>> all_of("pump", "spare")
    all_of('pump', 'spare')
    """
    return Gate(None, _checked(members))


def _checked(members: tuple[Any, ...]) -> tuple[Any, ...]:
    if not members or not all(isinstance(each, str | Gate) for each in members):
        raise ValueError(
            f"Members are names of outputs or other systems, one to an argument; got {members!r:.200}."
        )
    if len(set(members)) < len(members):
        raise ValueError(f"{max(members, key=members.count)!r} is a member twice. List it once.")
    return members
