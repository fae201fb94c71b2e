"""Regressors that stand in for a model, reducers of its inputs and outputs, and their cross-validation."""

from uqlearn.surrogates._emulator import Emulator, emulator_of
from uqlearn.surrogates._points import Points
from uqlearn.surrogates._warp import spread_of
from uqlearn.surrogates._warped import without_collapse
from uqlearn.surrogates._warped_regressor import WarpedRegressor
from uqlearn.surrogates.chaos._chaos import (
    PolynomialChaos,
    clipped_expansion,
    divergence_concerns,
    own_inputs,
)
from uqlearn.surrogates.chaos._features import PolynomialChaosFeatures, StandardNormalTransformer
from uqlearn.surrogates.chaos._quadrature import Rule, quadrature_rule
from uqlearn.surrogates.classifier._classifier import KrigingClassifier
from uqlearn.surrogates.kriging._kriging import Kriging
from uqlearn.surrogates.kriging._multi_fidelity import MultiFidelityKriging
from uqlearn.surrogates.kriging._pc_kriging import PCKriging
from uqlearn.surrogates.kriging._warped_kriging import WarpedKriging
from uqlearn.surrogates.linear._linear import ElasticNetSurrogate, LassoSurrogate, RidgeSurrogate
from uqlearn.surrogates.noisy._stochastic_kriging import StochasticKriging
from uqlearn.surrogates.reduction._active_subspace import ActiveSubspace
from uqlearn.surrogates.reduction._karhunen_loeve import KarhunenLoeve
from uqlearn.surrogates.reduction._random_field import RandomField
from uqlearn.surrogates.reduction._reduced_output import ReducedOutputRegressor
from uqlearn.surrogates.ridge._max_affine import MaxAffineRegressor
from uqlearn.surrogates.ridge._monomials import Monomials, NormalEquations, count_terms
from uqlearn.surrogates.ridge._planes import MaxAffineSearch, Planes
from uqlearn.surrogates.ridge._ridge_function import RidgeFunctionRegressor
from uqlearn.surrogates.ridge._ridge_search import RidgeFunctionSearch
from uqlearn.surrogates.selection._candidates import (
    Candidate,
    Examples,
    Fitted,
    as_function,
    fitting,
    made_up,
)
from uqlearn.surrogates.selection._check import (
    MIN_NEAR,
    NEAR_BAND,
    SurrogateCheck,
    check_surrogate,
    distance_to_threshold,
    error_over_inputs,
    judge_beyond_runs,
    judge_globally,
    judge_near,
    over_inputs,
)
from uqlearn.surrogates.selection._chooser import (
    Blend,
    Chooser,
    HeldOut,
    Splits,
    held_out,
    typical_size,
)
from uqlearn.surrogates.selection._composites import PerOutput, Rescaled
from uqlearn.surrogates.selection._folds import folds
from uqlearn.surrogates.selection._offers import (
    MANY_OUTPUTS,
    automatic_candidates,
    boundary_classifier,
    check_surrogates,
    given_candidates,
    has_auto,
    joint_candidates,
    overall_candidates,
    seeded,
)
from uqlearn.surrogates.selection._overall import Rivals, choose_overall, fit_best

__all__ = [
    "ActiveSubspace",
    "ElasticNetSurrogate",
    "Emulator",
    "KarhunenLoeve",
    "Kriging",
    "KrigingClassifier",
    "LassoSurrogate",
    "MaxAffineRegressor",
    "MultiFidelityKriging",
    "PCKriging",
    "PolynomialChaos",
    "PolynomialChaosFeatures",
    "RandomField",
    "ReducedOutputRegressor",
    "RidgeFunctionRegressor",
    "RidgeSurrogate",
    "StandardNormalTransformer",
    "StochasticKriging",
    "SurrogateCheck",
    "WarpedKriging",
    "WarpedRegressor",
    "check_surrogate",
]
