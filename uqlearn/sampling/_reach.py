"""Signs that a proposal may not reach all of the failure region.

A normal distribution fitted to failures is narrow across the boundary. It may never draw the deeper failures,
and then the estimate is low while its weights look healthy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.sampling._resampling import systematic_rows
from uqlearn.sampling.proposals._gaussian import standard_logpdf
from uqlearn.sampling.proposals._projections import WHOLE_SPACE_DIM
from uqlearn.sampling.proposals._protocols import Proposal
from uqlearn.sampling.proposals._subspace import SubspaceProposal

# How far, in standard deviations, the known failures are pushed.
_STEPS = (0.15, 0.3, 0.6, 1.0)
_MAX_POINTS = 500
# Moves of each kind, which cost no call. They show a share of the probability down to about one over this.
_MOVES = 2000
# Tries at moving each point back. A move's share of the probability is magnified by one more than this at
# most.
_RETURNS = 7
# Where one point would carry this share of the estimate, points are too rare to be counted on.
UNREACHED_WEIGHT = 0.03
# One mode spreads its failures about as widely as ordinary points; this much more variance takes several.
_SPREAD_OF_MODES = 3.0


def has_several_modes(proposal: Proposal, U: FloatArray, weights: FloatArray) -> bool:
    """Whether the weighted failures U lie far apart along the directions that a proposal has learned."""
    if not isinstance(proposal, SubspaceProposal) or not len(U):
        return False
    along = U @ proposal.subspace.basis
    variances = weights @ (along - weights @ along) ** 2
    return bool(np.sum(variances - 1) > _SPREAD_OF_MODES)


def unreached_share(proposal: Proposal, U: FloatArray, weights: FloatArray, log_limit: float) -> float:
    """Return the probability where weights pass a limit, relative to that of the weighted failures U.

    It supposes that a failure still fails when pushed away from the origin: along its own ray if the inputs
    are few, and otherwise along the failures' mean, since a ray is then mostly noise.
    """
    rows = systematic_rows(weights, _MAX_POINTS, 0.5)
    U, mean, dim = U[rows], weights @ U, U.shape[1]
    outwards = U if dim <= WHOLE_SPACE_DIM else mean[np.newaxis]
    shares = []
    for step in _STEPS:
        stretch = step / np.maximum(np.linalg.norm(outwards, axis=1, keepdims=True), 1)
        pushed = U + stretch * outwards
        volumes = (1 + stretch[:, 0]) ** (dim - 1) if outwards is U else 1
        log_densities = standard_logpdf(pushed)
        unreached = log_densities - proposal.logpdf(pushed) > log_limit
        shares.append(np.mean(unreached * volumes * np.exp(log_densities - standard_logpdf(U))))
    return float(max(shares))


@dataclass(frozen=True, eq=False)
class Move:
    """A way of moving failures, the points `U` at which it left the proposal's reach, and how often it did.

    A move is reversible under the standard normal distribution, so as much probability crosses each way
    between the failures in reach and those out of it. The ratio of the two rates is then the ratio of their
    probabilities. Counting every return as a failure makes that a lower bound, and costs no call.
    """

    U: FloatArray
    share: float
    #: For each row of U, the chance that the same move brings it back within reach.
    returns: FloatArray

    def unreached(self, fails: BoolArray) -> float:
        """Return the probability out of reach over that in reach, given which of the first rows fail."""
        if not fails.any():
            return 0.0
        return float(self.share * fails.mean() / self.returns[: len(fails)][fails].mean())


def moves_out_of_reach(
    proposal: Proposal,
    U: FloatArray,
    weights: FloatArray,
    log_limit: float,
    most: int,
    rng: np.random.Generator,
) -> list[Move]:
    """Move the weighted failures U in several ways, and keep up to `most` points of each that leave."""

    def is_out(V: FloatArray) -> BoolArray:
        with np.errstate(all="ignore"):
            return np.asarray(~(standard_logpdf(V) - proposal.logpdf(V) <= log_limit))

    def shaken(V: FloatArray, step: float) -> FloatArray:
        return np.asarray(np.sqrt(1 - step**2) * V + step * rng.standard_normal(V.shape))

    ways: list[Callable[[FloatArray], FloatArray]] = [partial(shaken, step=step) for step in _STEPS]
    ways += [np.negative, lambda V: V * rng.choice([-1, 1], V.shape), partial(rng.permuted, axis=1)]
    U, moves = U[systematic_rows(weights, _MOVES, rng.random())], []
    for way in ways:
        moved = way(U)
        if (out := is_out(moved)).any():
            kept = rng.permutation(moved[out])[:most]
            # The point that each came from counts as one more return.
            back = 1 + sum(~is_out(way(kept)) for _ in range(_RETURNS))
            moves.append(Move(kept, float(out.mean()), back / np.full(len(kept), _RETURNS + 1)))
    return moves
