"""What the adaptive methods share: the sizes of their levels, and a final sample of fresh points."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from uqlearn._threads import single_threaded
from uqlearn._typing import FloatArray, IntArray
from uqlearn.propagation._base import largest_batch
from uqlearn.rare._tally import Tally as WeightTally
from uqlearn.sampling._gaussian import standard_logpdf
from uqlearn.sampling._loop import draw
from uqlearn.sampling._protocols import Proposal

# With fewer calls than this there is too little to learn a proposal from.
MIN_BUDGET = 400
# Learning ends after this many levels on the final target, or at this share of the budget.
SETTLED_LEVELS = 2
_LEARNING_SHARE = 0.7
# The effective size that a level must keep, as a share of its points: less climbs faster and learns less.
_KEPT_SHARE = 0.15
_MAX_LEVELS = 60
# At least this many scramblings, and under twice as many: more give a truer interval, fewer a smaller error.
_SCRAMBLINGS = 16
# With a target error, the points of the first round; each later round doubles the total.
FIRST_ROUND = 256


def level_sizes(budget: int, dim: int) -> list[int]:
    """Return a large first level, then as many ordinary ones as learning can afford."""
    scale = budget / 8000
    size = max(int(np.clip(4 * dim, 500, 1000) * min(scale, math.sqrt(scale), 3)), 20)
    first = 2 * size + min(dim, size)
    return [first] + [size] * min(int(_LEARNING_SHARE * budget - first) // size, _MAX_LEVELS)


def kept_size(sizes: list[int]) -> float:
    """Return the effective size below which a level's weights are softened."""
    return max(_KEPT_SHARE * sizes[-1], min(20, sizes[-1] / 2))


@dataclass(frozen=True, eq=False)
class Batch:
    """Points in consecutive groups of the given sizes, with the log of normal law over proposal."""

    U: FloatArray
    log_ratios: FloatArray
    sizes: IntArray

    def sum_by_group(self, values: FloatArray) -> FloatArray:
        return np.asarray(np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes))


def fresh_batch(proposal: Proposal, n: int, dim: int, rng: np.random.Generator) -> Batch:
    """Draw n points, or as many as a batch holds, as scrambled sequences whose length is a power of two."""
    most = 4 * largest_batch(dim)
    length = min(1 << (max(n // _SCRAMBLINGS, 1).bit_length() - 1), most)
    n_whole, left = divmod(min(n, most), length)
    sizes = np.array([length] * n_whole + [left] * (left > 0))
    with single_threaded():
        groups = [draw(proposal, size, rng, quasi=True) for size in sizes]
        log_ratios = [standard_logpdf(U) - proposal.logpdf(U) for U in groups]
    return Batch(np.concatenate(groups), np.concatenate(log_ratios), sizes)


def judge_weights(tally: WeightTally, remedy: str) -> tuple[dict[str, Any], list[str]]:
    """Return the figures that describe the terms of a weighted sum, and a warning if they call for one."""
    figures = {name: value for name, value in tally.diagnostics().items() if name != "n_failures"}
    if not tally.value:
        return figures, [f"No point of the final sample reached the region that matters. {remedy}"]
    if tally.concern() is None:
        return figures, []
    return figures, [
        f"The weights are too uneven for the interval to hold: the largest is "
        f"{figures['largest_weight_share']:.0%} of their sum, and {tally.n_points:,} points are worth "
        f"{tally.effective_size:.0f}. {remedy}"
    ]
