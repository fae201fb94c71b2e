"""Proposals, projections, weights and the adaptive loop, all in standard normal space."""

from uqlearn.sampling._protocols import Proposal

__all__ = ["Proposal"]
