"""How narrow a proposal is, and what that asks of the sample that it is fitted on."""

import math

import numpy as np

from uqlearn._support.typing import FloatArray
from uqlearn.sampling.proposals._gaussian import GaussianMixtureProposal, MixedProposal, ScaledProposal
from uqlearn.sampling.proposals._protocols import Proposal
from uqlearn.sampling.proposals._subspace import SubspaceProposal

# The eigenvalues of a larger covariance take over a second.
_LARGEST = 2000
# A proposal of unknown form is sampled, with so many points for each input, up to so many inputs.
_POINTS_PER_INPUT, _LARGEST_SAMPLED = 400, 100


def narrowness(proposal: Proposal, dim: int) -> dict[str, float]:
    """Return the smallest eigenvalue λ of the covariance, and d^(1/λ).

    Cross-entropy is consistent once a level has d^κ points, for a κ that grows as 1/λ (Beh 2024).
    """
    covariance = _moments(proposal, dim)[1] if dim <= _LARGEST else np.full((1, 1), np.nan)
    least = float(np.linalg.eigvalsh(covariance)[0]) if np.isfinite(covariance).all() else math.nan
    with np.errstate(over="ignore"):
        size = float(np.power(float(max(dim, 2)), 1 / np.clip(least, 1e-300, 1)))
    return {"smallest_eigenvalue": least, "implied_sample_size": size}


def _moments(proposal: Proposal, dim: int) -> tuple[FloatArray, FloatArray]:
    if isinstance(proposal, GaussianMixtureProposal):
        within = np.eye(dim) if proposal.covariances is None else proposal.covariances
        return _mixed(proposal.weights, proposal.means, within)
    if isinstance(proposal, MixedProposal):
        means, covariances = zip(*(_moments(part, dim) for part in proposal.parts), strict=True)
        return _mixed(proposal.shares, np.array(means), np.array(covariances))
    if isinstance(proposal, ScaledProposal):
        mean, covariance = _moments(proposal.inner, dim)
        return proposal.scales * mean, covariance * np.outer(proposal.scales, proposal.scales)
    if isinstance(proposal, SubspaceProposal):
        basis, radial = proposal.subspace.basis, proposal.subspace.radial
        k, across = basis.shape[1], 1.0
        mean, covariance = _moments(proposal.inner, k + radial)
        if radial:
            across = float(proposal.subspace.squared_distance(mean[k:])[0]) / (dim - k)
        within = basis @ (covariance[:k, :k] - across * np.eye(k)) @ basis.T
        return basis @ mean[:k] + proposal.shift, within + across * np.eye(dim)
    if dim > _LARGEST_SAMPLED:
        return np.zeros(dim), np.full((dim, dim), np.nan)
    U = proposal.sample(_POINTS_PER_INPUT * max(dim, 10), np.random.default_rng(0))
    return U.mean(axis=0), np.atleast_2d(np.cov(U.T))


def _mixed(shares: FloatArray, means: FloatArray, within: FloatArray) -> tuple[FloatArray, FloatArray]:
    gaps = means - shares @ means
    return shares @ means, (gaps.T * shares) @ gaps + (
        within if within.ndim == 2 else np.tensordot(shares, within, 1)
    )
