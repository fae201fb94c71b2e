"""Proposals, projections, weights and the adaptive loop, all in standard normal space."""

from uqlearn.sampling._gaussian import GaussianMixtureProposal
from uqlearn.sampling._projections import EigenProjection
from uqlearn.sampling._protocols import Family, Projection, Proposal
from uqlearn.sampling._weights import WeightedSample

__all__ = ["EigenProjection", "Family", "GaussianMixtureProposal", "Projection", "Proposal", "WeightedSample"]
