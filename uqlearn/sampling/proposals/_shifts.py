"""Mixtures of very many unit normal distributions, and the shares that suit a sample."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from uqlearn._support.numerics import log_sum_exp, row_blocks
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.sampling._weights import WeightedSample
from uqlearn.sampling.proposals._gaussian import standard_logpdf


@dataclass(frozen=True, eq=False, repr=False)
class ShiftMixture:
    """Unit normals about the `centres`, whose deviation along their own centre is `spreads`.

    One quasi-random coordinate picks the component, and another the depth, which decides most of a weight.
    """

    centres: FloatArray
    shares: FloatArray
    spreads: FloatArray | float = 1.0
    _n_uniforms = 2

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.shares)} components)"

    def sample(self, n: int, rng: np.random.Generator) -> FloatArray:
        return self._from_uniforms(rng.random((n, self._n_uniforms)), rng)

    def logpdf(self, U: FloatArray) -> FloatArray:
        U, log_shares = np.atleast_2d(U), np.log(self.shares + 1e-300)[:, np.newaxis]
        blocks = [
            log_sum_exp(self.log_ratios(U[rows]) + log_shares) for rows in row_blocks(len(U), len(log_shares))
        ]
        return np.asarray(standard_logpdf(U) + np.concatenate([[], *blocks]))

    def log_ratios(self, U: FloatArray) -> FloatArray:
        """Return a row for each component: the log of its density over the standard normal's."""
        depths, directions = self._polar
        along, spreads = directions @ U.T, np.reshape(self.spreads, (-1, 1))
        return np.asarray((along**2 - ((along - depths[:, np.newaxis]) / spreads) ** 2) / 2 - np.log(spreads))

    def _from_uniforms(self, uniforms: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self._about(self._chosen(uniforms[:, 0]), uniforms[:, 1], rng)

    def _chosen(self, uniforms: FloatArray) -> IntArray:
        edges = np.cumsum(self.shares)
        return np.asarray(np.searchsorted(edges[:-1], uniforms * edges[-1], side="right"))

    def _about(self, chosen: IntArray, uniforms: FloatArray, rng: np.random.Generator) -> FloatArray:
        depths, directions = (each[chosen] for each in self._polar)
        U = rng.standard_normal(directions.shape)
        steps = np.broadcast_to(self.spreads, self.shares.shape)[chosen] * special.ndtri(uniforms + 1e-17)
        return np.asarray(U + (depths + steps - np.einsum("nd,nd->n", U, directions))[:, None] * directions)

    @cached_property
    def _polar(self) -> tuple[FloatArray, FloatArray]:
        depths = np.linalg.norm(self.centres, axis=1)
        return depths, self.centres / np.maximum(depths, 1e-300)[:, np.newaxis]


def significant_mean(sample: WeightedSample, offsets: FloatArray) -> FloatArray:
    """Return the weighted mean of unit-variance offsets, less what noise explains (James and Stein)."""
    mean = sample.weights @ offsets
    noise = (len(mean) + np.sqrt(2 * len(mean))) / sample.effective_size
    return np.asarray(mean * max(1 - noise / (mean @ mean + 1e-300), 0))
