"""Honest standard deviations for a fit that chose its own terms."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg

from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.surrogates._base import by_output
from uqlearn.surrogates.chaos._expansion import ROUND_OFF, Expansion, Selector
from uqlearn.surrogates.chaos._terms import total_degree
from uqlearn.surrogates.selection._folds import folds

_FOLDS = 5


def refitted(
    fit: Callable[[IntArray], Any], X: FloatArray, y: FloatArray
) -> tuple[list[Any], FloatArray, FloatArray]:
    """Repeat a whole fit on each fold's rows; return the fits, and each run's error and deviation."""
    splits, (means, stds) = folds(_FOLDS, X, y, np.random.default_rng(0)), np.empty((2, len(y)))
    fits = [fit(train) for train, _ in splits]
    for fold, (_, test) in zip(fits, splits, strict=True):
        means[test], stds[test] = fold.predict(X[test], True)
    return fits, y - means, stds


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
    #: Each output's fits on the folds.
    fold_fits: Sequence[list[Expansion]] = ()
    weights: FloatArray | float = 1.0

    def predict(self, X: FloatArray) -> list[FloatArray]:
        if not self.scales:
            with single_threaded():
                self.scales, self.fold_fits = map(
                    list, zip(*map(self._scale, self.expansions, self.Y.T), strict=True)
                )
        mean, shape = by_output([expansion.predict(X, True) for expansion in self.expansions])
        std = shape * self.scales
        # Leverage knows only the terms that were kept. Beyond the runs, the folds' other choices part ways.
        for column, fits in enumerate(self.fold_fits):
            gaps = [fold.predict(X, False)[0] - mean[:, column] for fold in fits] or [0 * std[:, column]]
            std[:, column] = np.maximum(std[:, column], np.median(np.abs(gaps), axis=0))
        return [mean, std]

    def _scale(self, expansion: Expansion, y: FloatArray) -> tuple[float, list[Expansion]]:
        selector, basis = self.selector, expansion.polynomials.basis
        fits: list[Expansion]
        weights = np.broadcast_to(self.weights, len(y))
        if selector is None or len(y) < 2:
            scale, fits = _last_degrees(expansion), []
        else:
            fits, errors, shapes = refitted(
                lambda rows: selector.fit(basis, self.X[rows], y[rows], weights[rows]), self.X, y
            )
            # The folds may have found better terms than the fit itself did.
            residual = typical_size(np.sqrt(weights) * (y - expansion.predict(self.X, False)[0]))
            own = residual * len(y) / max(len(y) - len(expansion.coef), 1)
            scale = max(typical_size(errors / np.sqrt(shapes**2 + (1 / weights - 1))), own)
        return max(scale, 100 * ROUND_OFF * float(np.abs(y).max())), fits


def _last_degrees(expansion: Expansion) -> float:
    """A quadrature rule has no point to spare, so the last two degrees stand in for those left out."""
    degrees = np.array([total_degree(term) for term in expansion.polynomials.terms])
    return math.hypot(*expansion.coef[degrees >= max(degrees.max() - 1, 1)]) if degrees.any() else math.inf
