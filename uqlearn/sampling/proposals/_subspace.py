"""Proposals that differ from the inputs' distribution in a few coordinates only."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import special

from uqlearn._support.typing import FloatArray
from uqlearn.sampling.proposals._gaussian import standard_logpdf
from uqlearn.sampling.proposals._protocols import Proposal, QuasiProposal


@dataclass(frozen=True, eq=False)
class Subspace:
    """The coordinates of a point along orthonormal directions and, if `radial`, its distance from them.

    That distance is given as its normal score, so all the coordinates are independent and standard normal
    under the inputs' distribution.
    """

    basis: FloatArray
    radial: bool = False

    @property
    def _half_dof(self) -> float:
        return float(self.basis.shape[0] - self.basis.shape[1]) / 2

    def reduce(self, U: FloatArray) -> FloatArray:
        along = U @ self.basis
        if not self.radial:
            return along
        half_square = np.maximum(np.einsum("nd,nd->n", U, U) - np.einsum("nk,nk->n", along, along), 0) / 2
        outer = half_square > self._half_dof
        tail = np.empty(len(U))
        tail[outer] = special.gammaincc(self._half_dof, half_square[outer])
        tail[~outer] = special.gammainc(self._half_dof, half_square[~outer])
        score = special.ndtri(np.maximum(tail, np.finfo(float).tiny))
        return np.column_stack([along, np.where(outer, -score, score)])

    def lift(self, coordinates: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Complete the coordinates at random into whole points."""
        U = rng.standard_normal((len(coordinates), len(self.basis)))
        along, own = coordinates[:, : self.basis.shape[1]], U @ self.basis
        if self.radial:
            square = np.einsum("nd,nd->n", U, U) - np.einsum("nk,nk->n", own, own)
            stretch = np.sqrt(self.squared_distance(coordinates[:, -1]) / square)[:, np.newaxis]
            U *= stretch
            own *= stretch
        U += (along - own) @ self.basis.T
        return U

    def squared_distance(self, score: FloatArray) -> FloatArray:
        """Return the squared distance from the directions that has this normal score."""
        outer, tail = score > 0, special.ndtr(-np.minimum(np.abs(score), 37))
        half_square = np.empty(len(score))
        half_square[outer] = special.gammainccinv(self._half_dof, tail[outer])
        half_square[~outer] = special.gammaincinv(self._half_dof, tail[~outer])
        return 2 * half_square


@dataclass(frozen=True, eq=False, repr=False)
class SubspaceProposal:
    """A proposal for the coordinates of a subspace, with a unit normal about `shift` across the rest."""

    subspace: Subspace
    inner: Proposal
    shift: FloatArray | float = 0.0

    def __repr__(self) -> str:
        dim, n_directions = self.subspace.basis.shape
        return f"SubspaceProposal({self.inner!r} along {n_directions} of {dim} directions)"

    def sample(self, n: int, rng: np.random.Generator) -> FloatArray:
        return self._lift(self.inner.sample(n, rng), rng)

    def logpdf(self, U: FloatArray) -> FloatArray:
        U = np.atleast_2d(U) - self.shift if np.ndim(self.shift) else np.atleast_2d(U)
        coordinates = self.subspace.reduce(U)
        return standard_logpdf(U) - standard_logpdf(coordinates) + self.inner.logpdf(coordinates)

    @property
    def _n_uniforms(self) -> int:
        return count_uniforms(self.inner)

    def _from_uniforms(self, uniforms: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self._lift(cast(QuasiProposal, self.inner)._from_uniforms(uniforms, rng), rng)

    def _lift(self, coordinates: FloatArray, rng: np.random.Generator) -> FloatArray:
        U = self.subspace.lift(coordinates, rng)
        U += self.shift
        return U


def count_uniforms(proposal: Proposal) -> int:
    """Return how many quasi-random coordinates a proposal takes: 0 if it can only be drawn at random."""
    return int(getattr(proposal, "_n_uniforms", 0))
