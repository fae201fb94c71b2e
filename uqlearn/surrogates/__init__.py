"""Regressors that stand in for a model, reducers of its inputs and outputs, and their cross-validation."""

from uqlearn.surrogates._chaos import PolynomialChaos
from uqlearn.surrogates._check import SurrogateCheck, check_surrogate
from uqlearn.surrogates._features import PolynomialChaosFeatures, StandardNormalTransformer
from uqlearn.surrogates._kriging import Kriging
from uqlearn.surrogates._linear import ElasticNetSurrogate, LassoSurrogate, RidgeSurrogate

__all__ = [
    "ElasticNetSurrogate",
    "Kriging",
    "LassoSurrogate",
    "PolynomialChaos",
    "PolynomialChaosFeatures",
    "RidgeSurrogate",
    "StandardNormalTransformer",
    "SurrogateCheck",
    "check_surrogate",
]
