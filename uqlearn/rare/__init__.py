"""Probabilities of rare events."""

from uqlearn.rare._cross_entropy import CrossEntropy
from uqlearn.rare._importance_sampling import ImportanceSampling
from uqlearn.rare._monte_carlo import MonteCarlo

__all__ = ["CrossEntropy", "ImportanceSampling", "MonteCarlo"]
