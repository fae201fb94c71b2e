"""Means, quantiles and integrals."""

from uqlearn.propagation._base import RUNS_IN_REGION
from uqlearn.propagation._results import MomentsEstimate, QuantileEstimate, QuantilesEstimate, check_levels
from uqlearn.propagation.integrals._adaptive import AdaptiveImportanceSampling, learn_density
from uqlearn.propagation.integrals._density import UnnormalizedDensity
from uqlearn.propagation.means._moments import Moments
from uqlearn.propagation.means._multilevel import MultilevelMonteCarlo
from uqlearn.propagation.means._multilevel_problem import MultilevelProblem
from uqlearn.propagation.means._quadrature import Quadrature
from uqlearn.propagation.means._stratified import StratifiedSampling
from uqlearn.propagation.means._taylor import TaylorMoments
from uqlearn.propagation.quantiles._order_statistics import wilks_sample_size
from uqlearn.propagation.quantiles._quantile import Quantile

__all__ = [
    "AdaptiveImportanceSampling",
    "Moments",
    "MomentsEstimate",
    "MultilevelMonteCarlo",
    "MultilevelProblem",
    "Quadrature",
    "Quantile",
    "QuantileEstimate",
    "QuantilesEstimate",
    "StratifiedSampling",
    "TaylorMoments",
    "UnnormalizedDensity",
    "wilks_sample_size",
]
