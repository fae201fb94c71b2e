"""Probabilities of rare events."""

from uqlearn.rare._monte_carlo import MonteCarlo

__all__ = ["MonteCarlo"]
