"""Means, quantiles and integrals."""

from uqlearn.propagation._adaptive import AdaptiveImportanceSampling
from uqlearn.propagation._density import UnnormalizedDensity
from uqlearn.propagation._moments import Moments
from uqlearn.propagation._multilevel import MultilevelMonteCarlo
from uqlearn.propagation._multilevel_problem import MultilevelProblem
from uqlearn.propagation._order_statistics import wilks_sample_size
from uqlearn.propagation._quadrature import Quadrature
from uqlearn.propagation._quantile import Quantile
from uqlearn.propagation._results import MomentsEstimate, QuantileEstimate
from uqlearn.propagation._taylor import TaylorMoments

__all__ = [
    "AdaptiveImportanceSampling",
    "Moments",
    "MomentsEstimate",
    "MultilevelMonteCarlo",
    "MultilevelProblem",
    "Quadrature",
    "Quantile",
    "QuantileEstimate",
    "TaylorMoments",
    "UnnormalizedDensity",
    "wilks_sample_size",
]
