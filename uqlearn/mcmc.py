"""Markov chain Monte Carlo."""

__all__: list[str] = []
