"""Honest standard deviations for a fit that chose its own terms."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy import linalg

from uqlearn._threads import single_threaded
from uqlearn._typing import BoolArray, FloatArray
from uqlearn.surrogates._base import by_output
from uqlearn.surrogates._expansion import ROUND_OFF, Expansion, Selector
from uqlearn.surrogates._folds import replicate_groups
from uqlearn.surrogates._terms import total_degree

_FOLDS = 5


class Predictor(Protocol):
    def predict(self, X: FloatArray, return_std: bool) -> list[FloatArray]: ...


def held_out(
    fit: Callable[[BoolArray], Predictor], X: FloatArray, y: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return each run's error and predicted standard deviation, by folds that repeat the whole fit.

    `fit` takes a mask of training rows.
    """
    groups = replicate_groups(X)
    folds = np.random.default_rng(0).permutation(groups.max() + 1)[groups] % _FOLDS
    means, stds = np.empty((2, len(y)))
    for tested in (folds == fold for fold in np.unique(folds)):
        means[tested], stds[tested] = fit(~tested).predict(X[tested], True)
    return y - means, stds


def typical_size(values: FloatArray) -> float:
    """Return the root mean square, without overflow."""
    return float(linalg.norm(values, check_finite=False) / math.sqrt(len(values)))


@dataclass
class ErrorBars:
    """Expansions with standard deviations, scaled by cross-validation when they are first asked for."""

    expansions: list[Expansion]
    X: FloatArray
    Y: FloatArray
    selector: Selector | None
    scales: list[float] = field(default_factory=list)

    def predict(self, X: FloatArray) -> list[FloatArray]:
        if not self.scales:
            with single_threaded():
                self.scales = [self._scale(*pair) for pair in zip(self.expansions, self.Y.T, strict=True)]
        mean, shape = by_output([expansion.predict(X, True) for expansion in self.expansions])
        return [mean, shape * self.scales]

    def _scale(self, expansion: Expansion, y: FloatArray) -> float:
        selector, basis = self.selector, expansion.polynomials.basis
        if selector is None or len(y) < 2:
            scale = _last_degrees(expansion)
        else:
            errors, shapes = held_out(lambda rows: selector.fit(basis, self.X[rows], y[rows]), self.X, y)
            # The folds may have found better terms than the fit itself did.
            residual = typical_size(y - expansion.predict(self.X, False)[0])
            own = residual * len(y) / max(len(y) - len(expansion.coef), 1)
            scale = max(typical_size(errors / shapes), own)
        return max(scale, 100 * ROUND_OFF * float(np.abs(y).max()))


def _last_degrees(expansion: Expansion) -> float:
    """A quadrature rule has no point to spare, so the last two degrees stand in for those left out."""
    degrees = np.array([total_degree(term) for term in expansion.polynomials.terms])
    return math.hypot(*expansion.coef[degrees >= max(degrees.max() - 1, 1)]) if degrees.any() else math.inf
