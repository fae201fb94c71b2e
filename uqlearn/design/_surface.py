"""What the surrogates say of every design, and the search over all of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from uqlearn._support.typing import FloatArray
from uqlearn.design._constraint import Constraint, Tail, probability_of
from uqlearn.design._cost import CostTerm
from uqlearn.design._search import Landscape, Solution, descend, rechoose, shortlist

# The search for a start looks at so many designs, or at all that are listed, and descends from the best few.
SCREENED, _STARTS = 48, 2
# An excess is in units of reliability index up to about this size, and grows as its logarithm beyond.
_LINEAR = 30.0


@dataclass(frozen=True, eq=False)
class Part:
    """A constraint in a surface: the `unit` of its quantile, and its `limit` and `loss` after any error."""

    constraint: Constraint
    tail: Tail
    unit: float
    limit: float
    loss: float


@dataclass(frozen=True, eq=False)
class Surface:
    """The cost with the expected losses, times `sign`, and the excess over each limit.

    `offsets` are added to the cost, to each index behind a loss and to each quantile at a limit.
    """

    cost: CostTerm
    parts: tuple[Part, ...]
    sign: int = 1
    unit: float = 1.0
    offsets: FloatArray | float = 0.0

    @classmethod
    def of(
        cls,
        cost: CostTerm,
        constraints: Sequence[Constraint],
        sign: int,
        z: FloatArray,
        rng: np.random.Generator,
    ) -> Self:
        family, parts = cost.cost.family, []
        for each in constraints:
            tail = each.tail(family, rng)
            parts.append(Part(each, tail, float(tail.line(z, each.anchor)[1][0]), each.limit, each.loss))
        costs = cost.cost.trials or cost.rough().along(z, family.allowed[:SCREENED])
        if np.isnan(costs).all():
            raise ValueError(
                "cost is NaN or infinite at every design. Have it return a number for any output."
            )
        unit = np.nanmedian(costs) - np.nanmin(costs) or np.nanstd(costs) or np.abs(costs[0]) or 1.0
        return cls(cost, tuple(parts), sign, float(unit))

    @cached_property
    def land(self) -> Landscape:
        return Landscape(self.cost.cost.family.space, self._figures, self._merit)

    @property
    def limited(self) -> list[Part]:
        """The parts that have an excess, in its order."""
        return [each for each in self.parts if each.constraint.limit < 1]

    def changed(self, change: Callable[[Part], Part], **fields: Any) -> Self:
        return replace(self, parts=tuple(map(change, self.parts)), **fields)

    def rough(self) -> Self:
        return self.changed(
            lambda part: replace(part, tail=part.tail.rough(1 + bool(part.loss))), cost=self.cost.rough()
        )

    def doubted(self, doubt: float) -> Self:
        """Move every surrogate by so many of its deviations for the worse."""
        return self.changed(
            lambda part: replace(part, tail=replace(part.tail, doubt=self.sign * doubt)),
            cost=replace(self.cost, doubt=doubt),
        )

    def matched(self, finer: Self, z: FloatArray) -> Self:
        """Return the surface, shifted to agree with a finer one at a design."""
        nowhere = np.empty((0, len(z)))
        return replace(self, offsets=(finer._raw(z, nowhere) - self._raw(z, nowhere))[0])

    def explore(self, z: FloatArray, ftol: float = 1e-4) -> list[Solution]:
        """Search all the designs, starting from this one too. Return the best, and then its rivals."""
        rough, family = self.rough().land, self.cost.cost.family
        designs = family.allowed if family.space.is_listed else family.allowed[:SCREENED]
        tried = sorted(map(rough.at, designs), key=Solution.rank)
        found = [descend(rough, each, 1e-3) for each in (z, *(each.z for each in tried[:_STARTS]))]
        starts = shortlist(family.space, [*found, *tried * family.space.is_listed])
        found = [descend(self.land, each.z, ftol) for each in starts]
        return shortlist(family.space, rechoose(self.land, found, ftol))

    def finish(self, finer: Self, z: FloatArray) -> Solution:
        """Descend to the finer surface's optimum from close by, with only a look at it before and after."""
        z = descend(self.matched(finer, z).land, z, 1e-7).z
        return self.matched(finer, z).land.at(z)

    def steepness(self, part: Part, z: FloatArray) -> FloatArray:
        """Return about how fast each variable changes an index. Another label is always another design."""
        space = self.land.space
        steps = space.steps(z)
        moved = space.snapped(z + np.diag(steps))
        usable = np.array([step != 0 and space.allows(each) for step, each in zip(steps, moved, strict=True)])
        usable = (usable | (np.arange(space.dim) < space.n_free)) & ~space.labelled
        own, *others = part.tail.rough().quantiles(z, [part.constraint.anchor], moved[usable])[:, 0]
        slopes = np.full(space.dim, 1e9)
        slopes[usable] = np.abs((others - own) / (part.unit * steps[usable]))
        return slopes

    def _raw(self, z: FloatArray, Z: FloatArray) -> FloatArray:
        losses = [each.tail.index(z, each.constraint.anchor, Z) for each in self.parts if each.loss]
        limits = [each.tail.quantiles(z, [each.limit], Z)[:, 0] / each.unit for each in self.limited]
        return np.column_stack([self.cost.along(z, Z), *losses, *limits])

    def _figures(self, z: FloatArray, Z: FloatArray) -> FloatArray:
        losses = [each.loss for each in self.parts if each.loss]
        cost, indices, quantiles = np.hsplit(self._raw(z, Z) + self.offsets, [1, 1 + len(losses)])
        return np.column_stack(
            [
                cost[:, 0] + self.sign * probability_of(indices) @ losses,
                _LINEAR * np.arcsinh(quantiles / _LINEAR),
            ]
        )

    def _merit(self, value: Any) -> Any:
        if self.cost.cost.is_given:
            return value / self.unit
        # A probability alone spans hundreds of orders of magnitude.
        share = self.sign * value / sum(each.loss for each in self.parts)
        return self.sign * np.arcsinh(special.ndtri(np.minimum(share, 1 - 1e-16)))
