"""Populations whose kernels last from level to level, and each move by themselves."""

from collections.abc import Callable

import numpy as np
from scipy import special

from uqlearn._support.typing import FloatArray
from uqlearn.sampling._weights import WeightedSample
from uqlearn.sampling.proposals._gaussian import GaussianMixtureProposal, standard_logpdf
from uqlearn.sampling.proposals._protocols import Proposal

_KERNELS = 32
# Differences are taken over this share of a kernel's width, and a step is at most so many widths.
_PROBE, _LONGEST_STEP = 0.5, 2.0
# The strength with which kernels push each other apart, in widths. It falls as one over the level.
_REPULSION = 0.5
# A variance changes by at most this factor in one level.
_MOST_CHANGE = 25.0


class LocalKernels:
    """Each kernel moves to the weighted mean of its own points (APIS, Martino et al. 2015).

    Their common width follows the sample's, where the published method leaves it to the user.
    """

    def __init__(self, count: int = _KERNELS) -> None:
        self._count = count
        self._means: FloatArray = np.empty((0, 0))
        self._stds: FloatArray = np.empty((0, 0))

    def fit(self, sample: WeightedSample, rng: np.random.Generator) -> Proposal:
        spread = np.sqrt(sample.weights @ (sample.U - sample.mean()) ** 2 + sample.effective_size**-4.0)
        widths = np.tile(spread * self._count ** (-1 / (2 * len(spread) + 8)), (self._count, 1))
        if self._means.size:
            self._move(sample, widths, rng)
        else:
            self._means, self._stds = rng.choice(sample.U, self._count, p=sample.weights), widths
        return GaussianMixtureProposal(self._means, [np.diag(stds**2) for stds in self._stds])

    def _move(self, sample: WeightedSample, widths: FloatArray, rng: np.random.Generator) -> None:
        pairs = zip(self._means, self._stds, strict=True)
        logs = np.array(
            [standard_logpdf((sample.U - mean) / stds) - np.log(stds).sum() for mean, stds in pairs]
        )
        shares = special.log_softmax(logs, axis=0)
        # A draw by these shares has the distribution of the kernel that gave each point.
        owners = np.argmax(shares + rng.gumbel(size=shares.shape), axis=0)
        self._means = self._means.copy()
        for kernel in range(self._count):
            if len(own := np.flatnonzero((owners == kernel) & (sample.log_weights > -np.inf))):
                self._means[kernel] = (
                    special.softmax(sample.log_weights[own] - shares[kernel, own]) @ sample.U[own]
                )
        self._stds = widths


class ClimbingKernels(LocalKernels):
    """Each kernel climbs the target's gradient, and takes its width from the curvature (GAPIS).

    This follows Elvira's GAPIS, with the diagonal of the Hessian, by central differences.
    `log_size` is the log of the target over the standard normal density.
    """

    def __init__(self, count: int, log_size: Callable[[FloatArray], FloatArray], n_moves: int) -> None:
        super().__init__(count)
        self._log_size, self._n_moves, self._moved = log_size, n_moves, 0

    def _move(self, sample: WeightedSample, widths: FloatArray, rng: np.random.Generator) -> None:
        if self._moved == self._n_moves:
            return
        self._moved += 1
        dim, steps = sample.U.shape[1], _PROBE * self._stds
        offsets = np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)])
        U = (self._means[:, np.newaxis] + offsets * steps[:, np.newaxis]).reshape(-1, dim)
        heights = (self._log_size(U) + standard_logpdf(U)).reshape(self._count, -1)
        centre, up, down = np.split(heights, [1, dim + 1], axis=1)
        with np.errstate(invalid="ignore"):
            slopes, bends = (up - down) / (2 * steps), (2 * centre - up - down) / steps**2
        known = np.isfinite(slopes) & np.isfinite(bends) & (bends > 0)
        variances = np.where(known, 1 / np.where(known, bends, 1), self._stds**2)
        variances = np.clip(variances, self._stds**2 / _MOST_CHANGE, self._stds**2 * _MOST_CHANGE)
        longest = _LONGEST_STEP * np.maximum(self._stds, np.sqrt(variances))
        climb = np.clip(np.nan_to_num(variances * slopes, posinf=1e9, neginf=-1e9), -longest, longest)
        gaps = (self._means[:, np.newaxis] - self._means) / self._stds[:, np.newaxis]
        push = np.sum(gaps / (1 + np.sum(gaps**2, axis=2, keepdims=True)) ** 1.5, axis=1) / np.sqrt(
            self._count
        )
        self._stds = np.sqrt(variances)
        self._means = self._means + climb + _REPULSION / self._moved * push * self._stds
