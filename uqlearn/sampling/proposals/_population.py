"""Population Monte Carlo's kernels, and the defences that a family needs on an integrand or a density."""

from dataclasses import dataclass

import numpy as np

from uqlearn._support.typing import FloatArray
from uqlearn.sampling._weights import WeightedSample
from uqlearn.sampling.proposals._gaussian import (
    GaussianMixtureProposal,
    MixedProposal,
    ScaledProposal,
    standard_logpdf,
)
from uqlearn.sampling.proposals._mode_search import SEARCH_SHARE, ModeSearch, heights_of
from uqlearn.sampling.proposals._posterior_family import widening
from uqlearn.sampling.proposals._protocols import Family, Proposal

# Kernels in a population: more follow the target better, and each costs a term in every density.
_POPULATION = 128
# A lone kernel's width over the target's; below about 1.2, its weights have no variance.
_LONE_WIDTH = 1.5


@dataclass(frozen=True, eq=False)
class _LoneKernels:
    """A population in which row i is drawn from kernel i, and weighed against that kernel alone."""

    means: FloatArray
    stds: FloatArray

    def sample(self, n: int, rng: np.random.Generator) -> FloatArray:
        return self._centres(n) + self.stds * rng.standard_normal((n, len(self.stds)))

    def logpdf(self, U: FloatArray) -> FloatArray:
        return np.asarray(standard_logpdf((U - self._centres(len(U))) / self.stds) - np.log(self.stds).sum())

    def _centres(self, n: int) -> FloatArray:
        return self.means[np.arange(n) % len(self.means)]


@dataclass(frozen=True)
class Population:
    """Kernels on resampled points, weighed alone (Cappé et al. 2004) or as a mixture (Elvira et al. 2016)."""

    as_mixture: bool

    def fit(self, sample: WeightedSample, rng: np.random.Generator) -> Proposal:
        means, dim = rng.choice(sample.U, _POPULATION, p=sample.weights), sample.U.shape[1]
        # Mixing in the unit variance keeps a sample of few points from giving kernels of no width.
        stds = np.sqrt(sample.weights @ (sample.U - sample.mean()) ** 2 + sample.effective_size**-4.0)
        if not self.as_mixture:
            return _LoneKernels(means, _LONE_WIDTH * stds)
        # Wider than a density estimate's bandwidth, since a proposal must cover the tails.
        stds *= _POPULATION ** (-1 / (2 * dim + 8))
        return ScaledProposal(GaussianMixtureProposal(means / stds), stds)


def wider_normals(sample: WeightedSample) -> Proposal:
    """Return the defence without which the tails of the target go unseen."""
    dim, covariance = sample.U.shape[1], _covariance(sample)
    covariances = [np.sqrt(widening(dim)) * covariance, widening(dim) * covariance, np.eye(dim)]
    return GaussianMixtureProposal([sample.mean()] * 3, covariances, [2, 2, 1])


class WithModeSearch:
    """A family mixed with the normals of `ModeSearch`, without which it settles on one mode of a density."""

    def __init__(self, family: Family, dim: int, recycled: bool) -> None:
        self._family, self._recycled, self._climbers = family, recycled, ModeSearch()
        self._U: FloatArray = np.empty((0, dim))
        self._heights: FloatArray = np.empty(0)

    def fit(self, sample: WeightedSample, rng: np.random.Generator) -> Proposal:
        new = slice(len(self._U) if self._recycled else 0, None)
        self._U = np.concatenate([self._U, sample.U[new]])
        self._heights = np.append(self._heights, heights_of(sample)[new])
        found = sample.mean()[np.newaxis], _covariance(sample)[np.newaxis]
        fitted, distributions = (
            self._family.fit(sample, rng),
            self._climbers.advance(self._U, self._heights, *found),
        )
        if not distributions:
            return fitted
        scouts = GaussianMixtureProposal(
            [mean for mean, _ in distributions], [covariance for _, covariance in distributions]
        )
        shares = np.array([1, SEARCH_SHARE * len(distributions)])
        return MixedProposal((fitted, scouts), shares / shares.sum())


def _covariance(sample: WeightedSample) -> FloatArray:
    """Return the sample's covariance, with a little of the unit one so that few points cannot collapse it."""
    return np.asarray(sample.covariance() + sample.effective_size**-4.0 * np.eye(sample.U.shape[1]))
