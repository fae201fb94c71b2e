"""Combinations of rare discrete values, which no surrogate could suspect of failing together."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import NEGLIGIBLE_SHARE
from uqlearn.learning.boundary._pool import POOL_POINTS, REACH, Pool
from uqlearn.learning.fits._evidence import Evidence
from uqlearn.learning.fits._margins import Predictor
from uqlearn.sampling import LARGEST_COMBINATION, Combinations, Examination, Parts, unexamined
from uqlearn.surrogates import Points

# A group is run at the furthest of these shares of the way to a known failure at which it should be safe.
_STRESSES = np.linspace(0, 1, 9)


@dataclass(frozen=True, eq=False)
class States:
    """The pairs and triples that would matter if they failed, less those that are accounted for.

    Those have been part of a safe run, or the surrogate counts them as failures already. Only the model's
    own inputs count: any that a limit state alone takes are held at their medians.
    """

    predictor: Predictor
    pool: Pool
    parts: Parts
    books: tuple[Examination, ...]

    @classmethod
    def of(cls, evidence: Evidence, predictor: Predictor, pool: Pool) -> Self:
        problem, least = predictor.problem, NEGLIGIBLE_SHARE * pool.probability
        parts = Parts.of(inputs := problem.of_model.inputs)
        sizes = range(2, LARGEST_COMBINATION + 1) if parts and least else ()
        books = tuple(Examination(Combinations.of(parts, size, least), len(parts.axes)) for size in sizes)
        states = cls(predictor, pool, parts, books)
        for book in books:
            U = Points(inputs, evidence.of_model.runs.X).U
            judged = evidence.moved_to(states._whole(U).X) if problem.stated else evidence
            book.tell(parts.states(U), judged.margin >= 0)
            if len(rows := book.pending[:POOL_POINTS]):
                book.limits[rows[states._fail(book.combinations.states(rows))]] = 0
        return states

    @property
    def warnings(self) -> list[str]:
        left = [(book.combinations, book.pending) for book in self.books]
        return unexamined(left, NEGLIGIBLE_SHARE * self.pool.probability)[1]

    def probes(self, n: int, rng: np.random.Generator) -> FloatArray:
        """Return up to n standard points of the model, each with as many as the surrogate takes for safe."""
        parts, pool, points = self.parts, self.pool, list[FloatArray]()
        for book in self.books:
            for state in book.groups(n - len(points), rng, self._fail):
                way = pool.U[rng.choice(len(pool.U), p=pool.terms / pool.terms.sum()), self._axes][parts.free]
                U = parts.points(np.tile(state, (len(_STRESSES), 1)), np.outer(_STRESSES, way), rng)
                margin, std = self.predictor.margin(self._whole(U))
                points.append(U[max(int(np.cumprod(margin + REACH * std < 0).sum()) - 1, 0)])
        return np.reshape(points, (-1, parts.dim))

    def _fail(self, states: BoolArray) -> BoolArray:
        """Tell which states the surrogate fails with the other inputs at their medians."""
        # Where a point lies within a value's slab changes nothing.
        U = self.parts.points(states, np.zeros((len(states), len(self.parts.free))), np.random.default_rng(0))
        return self.predictor.mean(self._whole(U)) >= 0

    @property
    def _axes(self) -> Any:
        problem = self.predictor.problem
        return problem.stated.axes(problem.inputs) if problem.stated else slice(None)

    def _whole(self, U: FloatArray) -> Points:
        whole = np.zeros((len(U), self.predictor.problem.inputs.standard_dim))
        whole[:, self._axes] = U
        return self.predictor.points(whole)
