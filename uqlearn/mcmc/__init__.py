"""Sampling a density known up to a constant, and judging the chains."""

from uqlearn.mcmc._chains import Chains
from uqlearn.mcmc._diagnostics import effective_sample_size, r_hat
from uqlearn.mcmc._gibbs import gibbs
from uqlearn.mcmc._metropolis import metropolis_hastings
from uqlearn.mcmc._rejection import rejection

__all__ = ["Chains", "effective_sample_size", "gibbs", "metropolis_hastings", "r_hat", "rejection"]
