"""Figures of fitted estimators, analysers, checks and inputs.

Each function draws on `ax`, or on a new figure, and returns the axes. None of them runs the model or changes
matplotlib's settings, and matplotlib is imported only when one is called.
"""

from uqlearn.plot._calibrations import pairs, posterior, predictions
from uqlearn.plot._convergence import convergence
from uqlearn.plot._curves import bands, index_map
from uqlearn.plot._designs import design_path, front
from uqlearn.plot._effects import interaction, main_effects
from uqlearn.plot._exceedance import exceedance
from uqlearn.plot._failures import failure_samples, particle_paths, weights
from uqlearn.plot._fragility import probability_curve
from uqlearn.plot._inputs import dependence, marginals
from uqlearn.plot._lifetimes import lifetime
from uqlearn.plot._sensitivity import importance_factors, indices, indices_over_time, morris
from uqlearn.plot._surrogates import cross_validation, design

__all__ = [
    "bands",
    "convergence",
    "cross_validation",
    "dependence",
    "design",
    "design_path",
    "exceedance",
    "failure_samples",
    "front",
    "importance_factors",
    "index_map",
    "indices",
    "indices_over_time",
    "interaction",
    "lifetime",
    "main_effects",
    "marginals",
    "morris",
    "pairs",
    "particle_paths",
    "posterior",
    "predictions",
    "probability_curve",
    "weights",
]
