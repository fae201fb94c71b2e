"""Sets of polynomial terms. A term lists its (input, degree) factors, so its size does not grow with d."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self, TypeAlias

import numpy as np

from uqlearn._support.checks import check_count, check_positive
from uqlearn._support.typing import IntArray
from uqlearn.surrogates._base import MAX_MATRIX_SIZE
from uqlearn.surrogates.chaos._recurrence import MAX_DEGREE

Term: TypeAlias = tuple[tuple[int, int], ...]
CONSTANT: Term = ()
# Listing more terms than this takes seconds, and no regression could use them.
_MAX_TERMS = 500_000


@lru_cache(maxsize=16384)
def total_degree(term: Term) -> int:
    return sum(degree for _, degree in term)


def graded(terms: Iterable[Term]) -> list[Term]:
    """Sort terms by total degree, the constant first, then as scikit-learn orders monomials."""
    return sorted(terms, key=lambda term: (total_degree(term), [(i, -degree) for i, degree in term]))


def as_multi_indices(terms: Sequence[Term], dim: int) -> IntArray:
    """Return the degree of each input in each term, as a (terms, dim) array."""
    indices = np.zeros((len(terms), dim), dtype=np.int32)
    for row, term in enumerate(terms):
        for column, degree in term:
            indices[row, column] = degree
    return indices


def term_name(term: Term, names: Sequence[str]) -> str:
    return " ".join(f"P{degree}({names[column]})" for column, degree in term) or "1"


@lru_cache(maxsize=16384)
def neighbours(term: Term) -> tuple[Term, ...]:
    """Return the terms one or two degrees away in one input, or one up in two of them."""
    found = []
    for slot, (column, degree) in enumerate(term):
        before, after = term[:slot], term[slot + 1 :]
        found += [(*before, (column, degree + step), *after) for step in (-2, -1, 1, 2) if degree + step > 0]
        if degree <= 2:
            found.append(before + after)
        for other, (second, its_degree) in enumerate(after):
            raised = (*after[:other], (second, its_degree + 1), *after[other + 1 :])
            found.append((*before, (column, degree + 1), *raised))
    return tuple(found)


@lru_cache(maxsize=16384)
def parents_of(term: Term) -> tuple[tuple[Term, Term], ...]:
    """Return, for each factor, the terms one and two degrees lower in it."""

    def lowered(slot: int, step: int) -> Term:
        column, degree = term[slot]
        return (*term[:slot], *[(column, degree - step)] * (degree > step), *term[slot + 1 :])

    return tuple((lowered(slot, 1), lowered(slot, 2)) for slot in range(len(term)))


@dataclass(frozen=True)
class Truncation:
    """The terms whose degrees have a q-norm of at most `degree`, in at most `max_interaction` inputs."""

    degree: int
    q_norm: float = 1.0
    max_interaction: int = MAX_DEGREE

    @classmethod
    def checked(cls, degree: Any, q_norm: Any = 1.0, max_interaction: Any = None) -> Self:
        if check_count("degree", degree, minimum=0) > MAX_DEGREE:
            raise ValueError(f"degree must be at most {MAX_DEGREE}, got {degree!r}.")
        if check_positive("q_norm", q_norm) > 1:
            raise ValueError(f"q_norm must be above 0 and at most 1, got {q_norm!r}.")
        order = MAX_DEGREE if max_interaction is None else check_count("max_interaction", max_interaction)
        return cls(int(degree), float(q_norm), order)

    def allows(self, degrees: Sequence[int]) -> bool:
        size: float = sum(degrees) if self.q_norm == 1 else sum(degree**self.q_norm for degree in degrees)
        return len(degrees) <= self.max_interaction and bool(size <= self.degree**self.q_norm + 1e-9)

    def count(self, max_degrees: IntArray) -> int:
        """Return the number of terms, or a bound on it; the count stops once it is hopeless."""
        dim, total = np.count_nonzero(max_degrees), 0
        for degrees in self._patterns(max_degrees):
            total += math.comb(int(dim), len(degrees))
            if total > _MAX_TERMS:
                break
        return total

    def terms(self, max_degrees: IntArray, n_rows: int) -> list[Term]:
        """List the terms, given each input's highest degree, for a matrix with `n_rows` rows."""
        count, limits = self.count(max_degrees), max_degrees.tolist()
        if count > _MAX_TERMS or count * max(n_rows, len(limits)) > MAX_MATRIX_SIZE:
            raise ValueError(
                f"degree={self.degree} in {len(limits)} inputs gives {count:,} terms or more, too many to "
                f"hold for {n_rows:,} points. Lower degree, or use the adaptive PolynomialChaos()."
            )
        usable = np.flatnonzero(max_degrees).tolist()
        return graded(
            tuple(zip(columns, degrees, strict=True))
            for degrees in self._patterns(max_degrees)
            for columns in itertools.combinations(usable, len(degrees))
            if all(degree <= limits[column] for column, degree in zip(columns, degrees, strict=True))
        )

    def _patterns(self, max_degrees: IntArray) -> Iterator[tuple[int, ...]]:
        """Yield each allowed sequence of positive degrees."""
        dim, highest = np.count_nonzero(max_degrees), int(max_degrees.max(initial=0))
        pending: list[tuple[int, ...]] = [()]
        while pending:
            degrees = pending.pop()
            yield degrees
            if len(degrees) < dim:
                longer = ((*degrees, degree) for degree in range(1, highest + 1))
                pending.extend(itertools.takewhile(self.allows, longer))
