"""Means, quantiles and integrals."""
