"""A proposal for the first passage of a response: a component for each instant, on each side.

The peak of a vibration has a design point for every instant, and no few directions hold them all. But the
response at one instant is nearly linear in the inputs, so one regression finds them.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg, special

from uqlearn._support.numerics import normalise
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.sampling._weights import WeightedSample, tempered
from uqlearn.sampling.proposals._protocols import Proposal
from uqlearn.sampling.proposals._shifts import ShiftMixture, significant_mean
from uqlearn.sampling.proposals._subspace import Subspace, SubspaceProposal

# A plane is dropped if it is this much less likely, in logs, than the likeliest.
_REMOTE = 10.0
# Planes whose normals have a larger cosine share a component: closer ones cost time, and add nothing.
_ALIKE, _BLOCK = 0.985, 256
# The proposal keeps to the planes' span, less the directions that hold the first of these shares together.
# The correction of the centres keeps to fewer, since each direction adds noise to it.
_FAINT, _WEAK = 5e-4, 1e-2
# The share of the highest runs whose leading output must be well described.
_MOST_RUNS = 0.97
# The shares follow this power of the planes' probabilities, since a plane tells its own only roughly.
_EVENING = 0.6
# The failures' weights are flattened until they are worth this share of their number.
_EFFECTIVE_SHARE = 0.15
# The penalties tried for the correction of the centres, from none of it to a close fit.
_PENALTIES = (1e9, 100, 30, 10, 3, 1)
# Each instant has a fitted component and two defensive ones, since its failures differ in how far they are
# bent. These are their shares; their multiples of the bend; how far they are drawn in from the failures'
# mean, since the heaviest weights lie nearer; and their deviations along that way.
_SHARES, _BENDS = np.array([0.6, 0.25, 0.15]), (1.0, 0.0, 2.0)
_DRAWN_IN, _SPREADS = (0.25, 0.4, 0.4), np.array([0.6, 1.0, 1.0])
# An instant at which no run has failed keeps this much of its share.
_UNSEEN = 0.25


@dataclass(frozen=True, eq=False)
class Planes:
    """The design points that matter, and for each output and side (lower, upper) the row of the nearest.

    `explained` is the share of an output's variance that the regression would forecast, at least, for nearly
    all of those that lead the highest runs. One that is even in the inputs has no plane, and would be lost.
    """

    points: FloatArray
    rows: IntArray
    explained: float

    @classmethod
    def fit(cls, U: FloatArray, margins: FloatArray, signs: FloatArray) -> Self:
        """A margin to the nearer end of a band is folded about the band's middle, and is unfolded first."""
        (n, dim), half_widths = U.shape, -margins.min(axis=0)
        responses, design = signs * (margins + half_widths), np.column_stack([np.ones(n), U])
        coefficients = linalg.solve(design.T @ design, design.T @ responses, assume_a="pos")
        errors = np.sum((responses - design @ coefficients) ** 2, axis=0) * n / (n - dim - 1) ** 2
        slopes, sides = np.linalg.norm(coefficients[1:], axis=0), np.array([[-1], [1]])
        depths = np.maximum(half_widths - sides * coefficients[0], 0) / np.maximum(slopes, 1e-100)
        depths[~np.array([(signs == side).any(axis=0) & (slopes > 0) for side in (-1, 1)])] = 1e100
        chances = special.log_ndtr(-depths)
        side, output = np.nonzero(chances > chances.max() - _REMOTE)
        order = np.argsort(depths[side, output])
        side, output = side[order], output[order]
        normals = sides[side] * (coefficients[1:, output] / np.maximum(slopes[output], 1e-100)).T
        kept: list[int] = []
        rows, taken = np.full(depths.shape, -1), np.zeros(len(side), dtype=bool)
        while not taken.all():
            # A block at a time, which is far quicker than one product for each.
            block = np.flatnonzero(~taken)[:_BLOCK]
            for first, cosines in zip(block, normals[block] @ normals.T, strict=True):
                if not taken[first]:
                    alike = ~taken & ((cosines > _ALIKE) | (np.arange(len(side)) == first))
                    rows[side[alike], output[alike]], taken[alike] = len(kept), True
                    kept.append(first)
        highest = margins.argmax(axis=1)[np.argsort(-margins.max(axis=1))[: n // 5]]
        unexplained = np.quantile((errors / np.maximum(responses.var(axis=0), 1e-300))[highest], _MOST_RUNS)
        return cls((depths[side, output][:, np.newaxis] * normals)[kept], rows, 1 - float(unexplained))

    def deciding(self, margins: FloatArray, signs: FloatArray) -> IntArray:
        """Return the row of each run's highest output, or -1 if that has no plane."""
        outputs = margins.argmax(axis=1)
        return np.asarray(self.rows[1 * (signs[np.arange(len(signs)), outputs] > 0), outputs])


class Instants:
    """Moves the planes' design points to where the failures at each instant turn out to lie."""

    def __init__(self, planes: Planes) -> None:
        depths = np.linalg.norm(planes.points, axis=1)
        normals = planes.points / np.maximum(depths, 1e-100)[:, np.newaxis]
        variances, axes = linalg.eigh(normals.T @ normals)
        tails = np.cumsum(variances) / variances.sum()
        self._span, self._n_strong = axes[:, tails >= _FAINT][:, ::-1], int(np.sum(tails >= _WEAK))
        self._points, self._normals = planes.points @ self._span, normals @ self._span
        self._shares = normalise(_EVENING * special.log_ndtr(-depths))

    def first(self) -> Proposal:
        return _defended(self._span, self._points, 0 * self._points, self._shares)

    def fit(self, sample: WeightedSample, rows: IntArray) -> Proposal:
        """Fit runs at or near failure, given the row of the plane that decided each."""
        sample = replace(
            sample, log_weights=tempered(sample.log_weights, int(_EFFECTIVE_SHARE * len(rows)) + 1)
        )
        along = sample.U @ self._span
        rows = np.where(rows < 0, (along @ self._normals.T).argmax(axis=1), rows)
        span, (centres, bends) = self._span, self._centres(replace(sample, U=along), rows)
        # A strength or an intensity can matter at every instant, and show in no plane.
        if (size := np.linalg.norm(common := significant_mean(sample, sample.U - along @ span.T))) > 1e-6:
            span, centres = np.column_stack([span, common / size]), np.insert(centres, span.shape[1], size, 1)
        # Each failure speaks for the instants that are like its own, on either side.
        likeness = (self._normals @ self._normals[rows].T) ** 2 + 1e-100
        seen = likeness / (self._shares @ likeness) @ sample.weights
        return _defended(span, centres, bends, normalise(np.log(self._shares * (seen + _UNSEEN))))

    def _centres(self, sample: WeightedSample, rows: IntArray) -> tuple[FloatArray, FloatArray]:
        """Regress the runs on their planes' design points: a factor, a common shift, and a linear map.

        A stiffening spring bends every instant's design point in the same way, so all share one map. Return
        the centres without it, and the bends that it adds along the strong directions.
        """
        weights, own, strong = (
            sample.effective_size * sample.weights,
            self._points[rows],
            slice(self._n_strong),
        )
        squares = np.einsum("nd,nd->n", own, own)
        factor = weights @ np.einsum("nd,nd->n", own, sample.U) / (weights @ squares + 1e-300)
        shift = significant_mean(sample, sample.U - factor * own)
        errors, given, fits = (sample.U - factor * own - shift)[:, strong], own[:, strong], []
        for penalty in _PENALTIES:
            ridge = penalty * (squares.mean() + 1e-9) * np.eye(self._n_strong)
            solver = np.linalg.solve((given.T * weights) @ given + ridge, given.T * weights)
            bend, leverages = solver @ errors, np.einsum("nk,kn->n", given, solver)
            fits.append(
                (weights @ (np.sum((errors - given @ bend) ** 2, axis=1) / (1 - leverages) ** 2), bend)
            )
        return factor * self._points + shift, self._points[:, strong] @ min(fits, key=lambda fit: fit[0])[1]


def _defended(span: FloatArray, centres: FloatArray, bends: FloatArray, shares: FloatArray) -> Proposal:
    bends = np.pad(bends, [(0, 0), (0, centres.shape[1] - bends.shape[1])])
    depths, copies = np.linalg.norm(centres + bends, axis=1, keepdims=True), []
    for multiple, step in zip(_BENDS, _DRAWN_IN, strict=True):
        bent = centres + multiple * bends
        copies.append(
            bent * np.maximum(depths - step, 0) / (np.linalg.norm(bent, axis=1, keepdims=True) + 1e-100)
        )
    # A component at the origin would have no direction to be narrow in.
    spreads = np.where(depths.T > 1, _SPREADS[:, np.newaxis], 1).ravel()
    mixture = ShiftMixture(np.concatenate(copies), np.outer(_SHARES, shares).ravel(), spreads)
    return SubspaceProposal(Subspace(span), mixture)
