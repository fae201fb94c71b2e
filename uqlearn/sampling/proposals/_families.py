"""The published families, and the wrappers that project, defend or reweigh any of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from sklearn.covariance import ledoit_wolf

from uqlearn._support.typing import FloatArray
from uqlearn.sampling._weights import LEAST_VARIANCE, WeightedSample
from uqlearn.sampling.proposals._em import fit_components
from uqlearn.sampling.proposals._gaussian import GaussianMixtureProposal, MixedProposal, ScaledProposal
from uqlearn.sampling.proposals._protocols import Family, Projection, Proposal
from uqlearn.sampling.proposals._subspace import Subspace, SubspaceProposal

# Each kernel costs a term in every density; the lightest points beyond this many are left out.
_MAX_KERNELS = 2000
_TYLER_STEPS = 30
_TYLER_TOLERANCE = 1e-4


@dataclass(frozen=True)
class GaussianFamily:
    """One normal distribution with a full covariance, which `estimate_covariance` may shrink."""

    estimate_covariance: Callable[[WeightedSample], FloatArray] = WeightedSample.covariance

    def fit(self, sample: WeightedSample, rng: np.random.Generator) -> Proposal:
        covariance = self.estimate_covariance(sample)
        return GaussianMixtureProposal(sample.mean(), covariance + LEAST_VARIANCE * np.eye(len(covariance)))


def ledoit_wolf_covariance(sample: WeightedSample) -> FloatArray:
    """Shrink the weighted covariance towards a multiple of the identity (Ledoit and Wolf 2004)."""
    sample = sample._heaviest(len(sample.U))
    if len(sample.U) < 2:
        return np.eye(sample.U.shape[1])
    scaled = (sample.U - sample.mean()) * np.sqrt(len(sample.U) * sample.weights)[:, np.newaxis]
    return np.asarray(ledoit_wolf(scaled, assume_centered=True)[0])


def tyler_covariance(sample: WeightedSample) -> FloatArray:
    """Return Tyler's shape, shrunk as by Chen, Wiesel and Hero (2011), at the sample's total variance."""
    sample = sample._heaviest(len(sample.U))
    centred, weights, size = sample.U - sample.mean(), sample.weights, sample.effective_size
    dim, lengths = centred.shape[1], np.linalg.norm(centred, axis=1)
    if dim == 1 or not lengths.all():
        return sample.covariance()
    directions, shape = centred / lengths[:, np.newaxis], np.eye(dim)
    energy = np.sum((dim * (directions.T * weights) @ directions) ** 2)
    denominator = dim**2 - size * dim - 2 * size + (size + 1 + 2 * (size - 1) / dim) * energy
    shrinkage = np.clip((dim**2 + (1 - 2 / dim) * energy) / denominator, 1e-6, 1)
    for _ in range(_TYLER_STEPS):
        distances = np.einsum("nd,nd->n", directions @ np.linalg.inv(shape), directions)
        scatter = dim * (directions.T * (weights / distances)) @ directions
        previous, shape = shape, (1 - shrinkage) * scatter + shrinkage * np.eye(dim)
        shape *= dim / np.trace(shape)
        if np.abs(shape - previous).max() < _TYLER_TOLERANCE:
            break
    return np.asarray(shape * (weights @ lengths**2) / dim)


class DiagonalFamily:
    """One normal distribution with independent coordinates."""

    def fit(self, sample: WeightedSample, rng: np.random.Generator) -> Proposal:
        stds = _stds(sample)
        return ScaledProposal(GaussianMixtureProposal(sample.mean() / stds), stds)


class MixtureFamily:
    """A mixture of normal distributions, fitted by weighted EM (Geyer, Papaioannou and Straub 2019)."""

    def fit(self, sample: WeightedSample, rng: np.random.Generator) -> Proposal:
        components = fit_components(sample, rng)
        covariances = components.matrices(components.variances + LEAST_VARIANCE)
        return GaussianMixtureProposal(components.means, covariances, components.shares)


class KernelFamily:
    """A normal kernel on each weighted point, with Silverman's bandwidths (Morio's NAIS)."""

    def fit(self, sample: WeightedSample, rng: np.random.Generator) -> Proposal:
        sample, dim = sample._heaviest(_MAX_KERNELS), sample.U.shape[1]
        bandwidths = _stds(sample) * (sample.effective_size * (dim + 2) / 4) ** (-1 / (dim + 4))
        return ScaledProposal(
            GaussianMixtureProposal(sample.U / bandwidths, None, sample.weights), bandwidths
        )


def _stds(sample: WeightedSample) -> FloatArray:
    return np.asarray(np.sqrt(sample.weights @ (sample.U - sample.mean()) ** 2 + LEAST_VARIANCE))


@dataclass(frozen=True)
class Projected:
    """A family fitted along a projection's directions, with a unit normal distribution across the rest."""

    family: Family
    projection: Projection

    def fit(self, sample: WeightedSample, rng: np.random.Generator) -> Proposal:
        basis = self.projection.basis(sample)
        inner = self.family.fit(replace(sample, U=sample.U @ basis), rng)
        if not getattr(self.projection, "keeps_mean", True):
            return SubspaceProposal(Subspace(basis), inner)
        mean = sample.mean()
        return SubspaceProposal(Subspace(basis), inner, mean - basis @ (basis.T @ mean))


def _unit_normal(sample: WeightedSample) -> Proposal:
    return GaussianMixtureProposal(sample.mean())


@dataclass(frozen=True)
class Defensive:
    """A family mixed with a wider one, up to `max_dim` dimensions, to keep the weights' variance finite."""

    family: Family
    share: float
    defence: Callable[[WeightedSample], Proposal] = _unit_normal
    max_dim: float = np.inf

    def fit(self, sample: WeightedSample, rng: np.random.Generator) -> Proposal:
        fitted = self.family.fit(sample, rng)
        if sample.U.shape[1] > self.max_dim:
            return fitted
        return MixedProposal((fitted, self.defence(sample)), np.array([1 - self.share, self.share]))


@dataclass(frozen=True)
class Reweighted:
    """A family fitted to clipped or tempered weights. The estimate keeps the true ones."""

    family: Family
    transform: Callable[[FloatArray, int], FloatArray]

    def fit(self, sample: WeightedSample, rng: np.random.Generator) -> Proposal:
        # A tenth of the points that count, as published, and if possible enough for a covariance.
        n_counted = int(np.sum(sample.log_weights > -np.inf))
        size = max(n_counted // 10, min(sample.U.shape[1] + 1, n_counted // 2), 1)
        return self.family.fit(replace(sample, log_weights=self.transform(sample.log_weights, size)), rng)
