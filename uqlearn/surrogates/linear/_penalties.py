"""Penalised least squares on standardised data, through scikit-learn's paths."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNetCV, RidgeCV, enet_path, ridge_regression

from uqlearn._support.numerics import standardise
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.surrogates._weights import Weights
from uqlearn.surrogates.selection._folds import folds, replicate_groups

# Penalties tried, from the one that keeps no term down to a share of it. With more points than terms the
# path goes on almost to least squares, so that an exact model is recovered.
_N_PENALTIES = 30
_DEEP_PATH, _SHALLOW_PATH = 1e-7, 1e-3
_RIDGE_PENALTIES = np.logspace(-10, 4, 43)
# √(this · terms) are let in on each half-sample: then at most one false term is expected in 90% of them.
_STABILITY_FACTOR = 0.8


@dataclass(frozen=True)
class Solution:
    """A fit, where `ridge` is what the penalty adds to the Gram matrix's diagonal."""

    coef: FloatArray
    alpha: float
    l1_ratio: float
    ridge: float
    held_out_error: float


@contextmanager
def quiet_path() -> Iterator[None]:
    """The smallest penalties of a path need not converge: cross-validation judges them as they are."""
    with warnings.catch_warnings(), single_threaded():
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


def solve_ridge(features: FloatArray, y: FloatArray, weights: Weights, alpha: float | None) -> Solution:
    ridge = RidgeCV(alphas=len(y) * _RIDGE_PENALTIES if alpha is None else [alpha], gcv_mode="svd")
    if replicate_groups(features).max() + 1 < len(y):
        # Leaving out one run would leave its repeats in.
        ridge.set_params(cv=folds(5, features, y, np.random.default_rng(0)), scoring="neg_mean_squared_error")
    penalty = float(ridge.fit(features, y, _unless_even(weights)).alpha_)
    # Older versions of RidgeCV lose digits of the coefficients at a small penalty.
    coef = ridge_regression(features, y, penalty, sample_weight=_unless_even(weights), solver="svd")
    return Solution(coef, penalty, 0.0, penalty, -float(ridge.best_score_))


def solve_net(
    features: FloatArray,
    y: FloatArray,
    weights: Weights,
    alpha: float | None,
    l1_ratios: list[float],
    cv: Any,
) -> Solution:
    # The user's own folds are of the rows as given.
    rows = slice(None) if isinstance(cv, Integral) else weights.place
    splits = folds(cv, features[rows], y[rows], np.random.default_rng(0))
    splits = splits if isinstance(cv, Integral) else weights.splits(splits)
    tall = len(splits[0][0]) > features.shape[1]
    largest = np.abs(weights.relative * y @ features).max() / (len(y) * min(l1_ratios))
    path = largest * np.geomspace(1, _DEEP_PATH if tall else _SHALLOW_PATH, _N_PENALTIES)
    # The descent is cyclic, but with no seed it would still draw from numpy's global state.
    net = ElasticNetCV(
        l1_ratio=l1_ratios,
        alphas=path if alpha is None else [alpha],
        cv=splits,
        tol=1e-9 if tall else 1e-4,
        random_state=0,
    ).fit(features, y, _unless_even(weights))
    error = np.reshape(net.mse_path_, (-1, len(splits))).mean(axis=1).min()
    ridge = len(y) * net.alpha_ * (1 - net.l1_ratio_)
    return Solution(net.coef_, float(net.alpha_), float(net.l1_ratio_), ridge, float(error))


def _unless_even(weights: Weights) -> FloatArray | None:
    return weights.relative if np.ptp(weights.counts) else None


def first_chosen(features: FloatArray, y: FloatArray, l1_ratio: float) -> BoolArray:
    """Return the terms that enter the path within a quota, or while they stand clear of the noise.

    The quota alone would be too small to hold the true terms when there are few in all.
    """
    features, y = standardise(features), standardise(y)
    n, n_terms = features.shape
    correlations = np.abs(y @ features).max() / n * np.geomspace(0.98, _SHALLOW_PATH, _N_PENALTIES)
    if not correlations.any():
        return np.zeros(n_terms, dtype=bool)
    path = enet_path(features, y, l1_ratio=l1_ratio, alphas=correlations / l1_ratio, random_state=0)[1]
    counts = np.count_nonzero(path, axis=0)
    noise = np.sum((y[:, None] - features @ path) ** 2, axis=0) / np.maximum(n - counts, 1e-9)
    clear = (correlations**2 >= 2 * math.log(2 * n_terms) * noise / n) & (counts < n / 2)
    allowed = clear | (counts <= math.sqrt(_STABILITY_FACTOR * n_terms))
    return np.asarray(path[:, np.flatnonzero(allowed).max(initial=0)] != 0)
