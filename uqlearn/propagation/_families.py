"""Proposal families for integrands and densities, and the choice among them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from uqlearn._checks import check_choice
from uqlearn._typing import FloatArray
from uqlearn.propagation._climbers import CLIMBING_SHARE, Climbers, heights_of
from uqlearn.propagation._integrands import straightened
from uqlearn.propagation._posterior_family import WhitenedMixture, widening
from uqlearn.sampling._auto import DefendedMixture
from uqlearn.sampling._families import Projected
from uqlearn.sampling._gaussian import GaussianMixtureProposal, MixedProposal, ScaledProposal, standard_logpdf
from uqlearn.sampling._protocols import Family, Projection, Proposal
from uqlearn.sampling._recipes import choose_recipe
from uqlearn.sampling._weights import WeightedSample

# The family that each method fits unless it is given another.
_METHODS = {"cross-entropy": "auto", "amis": "gaussian", "m-pmc": "mixture", "pmc": None, "dm-pmc": None}
# Kernels in a population: more follow the target better, and each costs a term in every density.
_POPULATION = 128
# A lone kernel's width over the target's; below about 1.2, its weights have no variance.
_LONE_WIDTH = 1.5
# The share of wider normal laws in a named family: more finds tails sooner, and wastes points elsewhere.
_DEFENCE = 0.3
# Beyond this many dimensions, a level has too few points for the covariance of those laws.
_MAX_DEFENDED_DIM = 30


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
    """Kernels on resampled points, weighed alone (Cappé et al. 2004) or as a mixture (Elvira et al. 2017)."""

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


@dataclass(frozen=True)
class _Defended:
    """A family mixed with wider normal laws, without which the tails of the target go unseen."""

    family: Family

    def fit(self, sample: WeightedSample, rng: np.random.Generator) -> Proposal:
        dim, fitted = sample.U.shape[1], self.family.fit(sample, rng)
        if dim > _MAX_DEFENDED_DIM:
            return fitted
        covariance = _covariance(sample)
        covariances = [np.sqrt(widening(dim)) * covariance, widening(dim) * covariance, np.eye(dim)]
        wide = GaussianMixtureProposal([sample.mean()] * 3, covariances, [2, 2, 1])
        return MixedProposal((fitted, wide), np.array([1 - _DEFENCE, _DEFENCE]))


class _Scouted:
    """A family mixed with the laws of `Climbers`, without which it settles on one mode of a density."""

    def __init__(self, family: Family, dim: int, recycled: bool) -> None:
        self._family, self._recycled, self._climbers = family, recycled, Climbers()
        self._U: FloatArray = np.empty((0, dim))
        self._heights: FloatArray = np.empty(0)

    def fit(self, sample: WeightedSample, rng: np.random.Generator) -> Proposal:
        new = slice(len(self._U) if self._recycled else 0, None)
        self._U = np.concatenate([self._U, sample.U[new]])
        self._heights = np.append(self._heights, heights_of(sample)[new])
        found = sample.mean()[np.newaxis], _covariance(sample)[np.newaxis]
        fitted, laws = self._family.fit(sample, rng), self._climbers.advance(self._U, self._heights, *found)
        if not laws:
            return fitted
        scouts = GaussianMixtureProposal([mean for mean, _ in laws], [covariance for _, covariance in laws])
        shares = np.array([1, CLIMBING_SHARE * len(laws)])
        return MixedProposal((fitted, scouts), shares / shares.sum())


def _covariance(sample: WeightedSample) -> FloatArray:
    """Return the sample's covariance, with a little of the unit one so that few points cannot collapse it."""
    return np.asarray(sample.covariance() + sample.effective_size**-4.0 * np.eye(sample.U.shape[1]))


@dataclass(frozen=True)
class _Straightened:
    """A projection that sees the integrand on the scale where it is simplest."""

    projection: Projection
    keeps_mean = False

    def basis(self, sample: WeightedSample) -> FloatArray:
        return self.projection.basis(straightened(sample))


def choose_family(
    method: str, family: Any, projection: Any, dim: int, rng: np.random.Generator, *, for_density: bool
) -> Family:
    """Check the options, alone and together, and return the family that the loop fits."""
    usual = _METHODS[check_choice("method", method, _METHODS)]
    if usual is None and family != "auto":
        raise ValueError(f"method={method!r} has its own kernels, so it takes no family={family!r}.")
    if projection == "gradient":
        raise ValueError("projection='gradient' is for failure probabilities. Use 'auto', 'mean' or 'eigen'.")
    # A posterior tends to differ from its prior in every direction.
    projection = None if for_density and projection == "auto" else projection
    recipe = choose_recipe((usual or "kernel") if family == "auto" else family, projection, dim, rng)
    chosen = recipe.projection
    if chosen is not None and projection == "auto":
        chosen = _Straightened(chosen)
    if recipe.name == "auto":
        return WhitenedMixture(dim) if for_density else DefendedMixture(chosen)
    inner = recipe.family.family if isinstance(recipe.family, Projected) else recipe.family
    inner = inner if usual else Population(as_mixture=method == "dm-pmc")
    # A lone kernel's density depends on the row, so it cannot be part of a mixture.
    mixable = method != "pmc"
    inner = _Defended(inner) if mixable else inner
    inner = inner if chosen is None else Projected(inner, chosen)
    scouted = mixable and for_density and dim <= _MAX_DEFENDED_DIM
    return _Scouted(inner, dim, recycled=method == "amis") if scouted else inner
