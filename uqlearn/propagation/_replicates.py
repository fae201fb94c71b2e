"""Independent replicates of a design, whose spread gives the error of any variance reduction."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from uqlearn._typing import FloatArray
from uqlearn.inputs._designs import QuasiRandom
from uqlearn.propagation._base import largest_batch, weighted_covariance
from uqlearn.propagation._tally import Tally

# More replicates give a truer interval; fewer leave each a longer, more even design.
MIN_REPLICATES = 12
# Independent points lose nothing by being split, so they take enough for a steady standard error.
_INDEPENDENT_REPLICATES = 100
SEQUENCES = ("sobol", "halton")


@dataclass(frozen=True, eq=False)
class Plan:
    """How points are drawn in standard normal space. A draw is one point, or an antithetic pair."""

    design: str
    dim: int
    antithetic: bool = False
    direction: FloatArray | None = None

    @property
    def points_per_draw(self) -> int:
        return 2 if self.antithetic else 1

    def count_replicates(self, n_points: int) -> int:
        """Return the number of replicates that wastes the least of so many points."""
        n_draws = n_points // self.points_per_draw
        if self.design == "sobol":
            # A Sobol sequence is at its best at powers of two.
            return n_draws >> int(math.log2(n_draws / MIN_REPLICATES))
        independent = self.design == "random" and self.direction is None
        least = min(_INDEPENDENT_REPLICATES if independent else MIN_REPLICATES, n_draws)
        return min(range(least, 2 * least + 1), key=lambda count: n_draws % count)


class Replicates:
    """Draws the points of each replicate, round after round."""

    def __init__(self, plan: Plan, count: int, rng: np.random.Generator) -> None:
        self.plan, self.count, self._rng = plan, count, rng
        n_sequences = count if plan.design in SEQUENCES else 0
        self._sequences = [QuasiRandom(plan.design, plan.dim, rng) for _ in range(n_sequences)]
        self.largest_round = largest_batch(plan.dim) // plan.points_per_draw

    def next_round(self, n_draws: int) -> Iterator[tuple[slice, FloatArray]]:
        """Extend each replicate, in batches: which replicates, and their points one after the other."""
        together = max(self.largest_round // n_draws, 1)
        for first in range(0, self.count, together):
            members = slice(first, min(first + together, self.count))
            U = self._draw(members, n_draws)
            if self.plan.direction is not None:
                U = _turn_first_axis(U, self.plan.direction)
            if self.plan.antithetic:
                U = np.concatenate([U, -U], axis=1)
            yield members, U.reshape(-1, self.plan.dim)

    def _draw(self, members: slice, n_draws: int) -> FloatArray:
        if self._sequences:
            return np.stack([sequence.normal(n_draws) for sequence in self._sequences[members]])
        shape = (members.stop - members.start, n_draws, self.plan.dim)
        if self.plan.design == "lhs":
            return self._one_per_stratum(shape)
        U = self._rng.standard_normal(shape)
        if self.plan.direction is not None:
            U[:, :, :1] = self._one_per_stratum((*shape[:2], 1))
        return U

    def _one_per_stratum(self, shape: tuple[int, int, int]) -> FloatArray:
        strata = self._rng.permuted(np.broadcast_to(np.arange(shape[1])[:, np.newaxis], shape), axis=1)
        return np.asarray(special.ndtri((strata + self._rng.random(shape)) / shape[1]))


def _turn_first_axis(U: FloatArray, direction: FloatArray) -> FloatArray:
    """Reflect the first axis, which every design spreads evenly, onto a unit direction or its opposite."""
    mirror = direction.copy()
    mirror[0] += math.copysign(1, mirror[0])
    return np.asarray(U - (U @ mirror)[..., np.newaxis] * (2 * mirror / (mirror @ mirror)))


class ReplicateSums:
    """Each replicate's sums of the values and of their squares, about a typical value, `origin`."""

    def __init__(self, count: int) -> None:
        self.tally = Tally()
        self._sizes = np.zeros(count)

    def add(self, members: slice, values: FloatArray, origin: FloatArray | None = None) -> None:
        if not self.tally.n:
            self.origin = np.median(values, axis=0) if origin is None else origin
            self._sums = np.zeros((2, len(self._sizes), values.shape[1]))
        self.tally.add(values)
        deviations = (values - self.origin).reshape(members.stop - members.start, -1, values.shape[1])
        self._sizes[members] += deviations.shape[1]
        self._sums[:, members] += [deviations.sum(axis=1), (deviations**2).sum(axis=1)]

    @property
    def means(self) -> FloatArray:
        """The (2, replicates, m) mean deviations and mean squared deviations."""
        return np.asarray(self._sums / self._sizes[:, np.newaxis])


class Correlation:
    """The running correlation between outputs."""

    def __init__(self) -> None:
        self._products: FloatArray | None = None

    def add(self, deviations: FloatArray) -> None:
        products = weighted_covariance(deviations, 1.0)
        if products is not None:
            self._products = products if self._products is None else self._products + products

    def covariance(self, tally: Tally, variance: FloatArray) -> FloatArray | None:
        """Return the covariance that has this diagonal; the deviations were taken from `tally.origin`."""
        if self._products is None:
            return None
        offset = tally.mean - tally.origin
        plain = (self._products - tally.n * np.outer(offset, offset)) / (tally.n - 1)
        stretch = np.sqrt(variance / np.where(tally.variance > 0, tally.variance, 1))
        return np.asarray(plain * np.outer(stretch, stretch))
