"""Independent replicates of a design, whose spread gives the error of any variance reduction."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.inputs import QuasiRandom
from uqlearn.sampling._loop import draw
from uqlearn.sampling.proposals._gaussian import log_importance
from uqlearn.sampling.proposals._protocols import Proposal

# More replicates give a truer interval; fewer leave each a longer, more even sequence. Each method keeps its
# own count, since another would move the points of a seeded study away from those in its store.
SCRAMBLINGS, MIN_REPLICATES, MIN_WEIGHTED_REPLICATES = 16, 12, 14
# Numbers in a batch at most: 4 MB hides the cost of a call, and keeps memory flat at any budget.
_BATCH_VALUES = 2**19
# A proposal's density costs more to set up than a plain draw, so its batches may hold this many, 16 MB.
_WEIGHTED_BATCH_VALUES = 2**21
# Past this length, more replicates are worth more than longer ones.
_LONGEST_SEQUENCE = 2**13
# Independent points lose nothing by being split, so they take enough for a steady standard error.
_INDEPENDENT_REPLICATES = 100


def largest_batch(dim: int, least: int = 256) -> int:
    """Return the most points to send to the model at once, a power of two."""
    return max(least, 1 << max(0, int(math.log2(_BATCH_VALUES / dim))))


def scramblings(
    design: str, dim: int, rng: np.random.Generator, count: int = SCRAMBLINGS
) -> list[QuasiRandom]:
    """Return independent sequences; none for a design that is not one."""
    return [QuasiRandom(design, dim, rng) for _ in range(count if design in ("sobol", "halton") else 0)]


def in_turn(sequences: list[QuasiRandom], n_drawn: int, n: int, dim: int) -> FloatArray:
    """Draw n more uniform points; the sequences take turns, point by point."""
    points = np.empty((n, dim))
    for index, sequence in enumerate(sequences):
        if len(rows := points[(index - n_drawn) % len(sequences) :: len(sequences)]):
            rows[:] = sequence.uniform(len(rows))
    return points


@dataclass(frozen=True, eq=False)
class WeightedBatch:
    """Points in consecutive groups of the given sizes, with the log of standard normal over proposal."""

    U: FloatArray
    log_ratios: FloatArray
    sizes: IntArray

    def sum_by_group(self, values: FloatArray) -> FloatArray:
        return np.asarray(np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes))


def sequence_length(n: int, least: int) -> int:
    """Return the power of two that cuts n points into `least` sequences or more."""
    return int(2 ** int(math.log2(max(min(n / least, _LONGEST_SEQUENCE), 1))))


def weighted_batches(
    proposal: Proposal,
    n: int,
    dim: int,
    rng: np.random.Generator,
    least: int = SCRAMBLINGS,
    *,
    quasi: bool = True,
) -> Iterator[WeightedBatch]:
    """Draw n points as `least` sequences or more, whose length is a power of two."""
    most = max(_WEIGHTED_BATCH_VALUES // dim, 1)
    length = sequence_length(min(n, least * most), least)
    step = min(most // length, 2 * least) * length
    for start in range(0, n, step):
        n_whole, left = divmod(min(step, n - start), length)
        sizes = np.array([length] * n_whole + [left] * (left > 0))
        with single_threaded():
            groups = [draw(proposal, size, rng, quasi=quasi) for size in sizes]
            # Group by group, since the density of plain population Monte Carlo depends on a point's row.
            log_ratios = [log_importance(proposal, U) for U in groups]
        yield WeightedBatch(np.concatenate(groups), np.concatenate(log_ratios), sizes)


@dataclass(frozen=True, eq=False)
class ReplicateDesign:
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

    def __init__(self, plan: ReplicateDesign, count: int, rng: np.random.Generator) -> None:
        self.plan, self.count, self._rng = plan, count, rng
        self._sequences = scramblings(plan.design, plan.dim, rng, count)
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
