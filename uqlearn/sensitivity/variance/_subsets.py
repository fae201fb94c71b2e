"""Indices as weighted sums of the variance that is left once a subset of the inputs is known.

That variance, E Var(Y | X_u), is the subset's loss. A plan says which subsets to measure and how to weigh
them; a game measures them, with a model, on given runs or on failure points.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from scipy import special

from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.sensitivity._base import require_finished
from uqlearn.sensitivity._indices import block_size
from uqlearn.sensitivity.variance._shares import Shares, effective_sizes, heavy_tail_concerns, sampled_shares

MIN_ROWS = 8
# Orders drawn for a block of rows. More average the order out better; each has a fixed cost per subset.
_ORDERS_PER_BLOCK = 32

Task: TypeAlias = "tuple[Plan, IntArray]"


@dataclass(frozen=True)
class Plan:
    """Subsets of the groups as (s, k), the empty one first, and each one's (s, q) weights in the indices."""

    subsets: BoolArray
    weights: FloatArray

    @property
    def n_subsets(self) -> int:
        return len(self.subsets)

    def tasks(self, rows: IntArray, rng: np.random.Generator) -> list[Task]:
        return [(self, rows)]


@dataclass(frozen=True)
class RandomOrders:
    """Shapley effects from revealing the groups one by one, in orders that differ from row to row."""

    n_subsets: int

    def tasks(self, rows: IntArray, rng: np.random.Generator) -> list[Task]:
        orders = [rng.permutation(self.n_subsets) for _ in range(_ORDERS_PER_BLOCK // 2)]
        # An order and its reverse err in opposite directions.
        paired = [way for order in orders for way in (order, order[::-1])]
        pieces = np.array_split(rows, min(len(rows), _ORDERS_PER_BLOCK))
        return [(order_plan(order), piece) for order, piece in zip(paired, pieces, strict=False)]


Scheme: TypeAlias = Plan | RandomOrders


def order_plan(order: IntArray) -> Plan:
    """Credit each group with the fall in the loss when its turn comes."""
    position, step = np.argsort(order), np.arange(len(order))[:, np.newaxis]
    return Plan(position < step, (position == step).astype(float) - (position == step - 1))


def shapley_plan(k: int) -> Plan:
    """Weigh every subset but the full one, whose loss is 0."""
    subsets = (np.arange(2**k - 1)[:, np.newaxis] >> np.arange(k) & 1).astype(bool)
    n_others = subsets.sum(axis=1, keepdims=True) - subsets
    return Plan(subsets, np.where(subsets, -1, 1) / (k * special.comb(k - 1, n_others)))


def sobol_plan(k: int, second_order: bool) -> Plan:
    """Weigh the single groups, their complements and the pairs into first-order, total and pair indices."""
    alone = np.eye(k, dtype=bool)
    i, j = np.triu_indices(k if second_order else 0, 1)
    subsets = np.vstack([np.zeros((1, k), dtype=bool), alone, ~alone, alone[i] | alone[j]])
    signs = np.repeat([-1.0, 1.0, -1.0], [k, k, len(i)])
    weights = np.vstack([np.repeat([1.0, 0.0, -1.0], [k, k, len(i)]), np.diag(signs)])
    weights[1 : k + 1, 2 * k :] = (alone[i] | alone[j]).T
    # With three groups or fewer, some subsets come twice and one may be the full set.
    distinct, which = np.unique(subsets, axis=0, return_inverse=True)
    merged = np.zeros((len(distinct), weights.shape[1]))
    np.add.at(merged, which.ravel(), weights)
    return Plan(distinct[~distinct.all(axis=1)], merged[~distinct.all(axis=1)])


class Game(Protocol):
    def losses(self, tasks: Sequence[Task]) -> list[FloatArray]:
        """Return for each task an estimate of each loss from each row: (rows, subsets, m), NaN on a crash."""


def play(game: Game, scheme: Scheme, n: int, confidence: float, rng: np.random.Generator) -> Shares:
    """Estimate the scheme's indices from n rows, in consecutive blocks."""
    sums, squares = [], []
    for block in np.array_split(np.arange(n), n // block_size(n)):
        tasks = scheme.tasks(block, rng)
        parts = []
        for (plan, _), losses in zip(tasks, game.losses(tasks), strict=True):
            finished = losses[np.isfinite(losses).all(axis=(1, 2))]
            total = finished.sum(axis=0)
            parts.append(np.vstack([plan.weights.T @ total, total[:1]]))
            squares.append(finished[:, 0])
        sums.append(np.sum(parts, axis=0))
    spreads = np.concatenate(squares)
    require_finished(len(spreads), MIN_ROWS // 2, "rows of the design")
    shares = sampled_shares(
        lambda total: ((total[:-1] / total[-1]).T, total[-1]), np.array(sums), len(spreads), confidence
    )
    return shares.flagged(*heavy_tail_concerns(effective_sizes(spreads)))
