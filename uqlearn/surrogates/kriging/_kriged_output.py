"""One output's Gaussian process, in the units of X and y."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from uqlearn._support.numerics import centre_and_scale, varying
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import Function
from uqlearn.surrogates.kriging._likelihood import Likelihood, Setting
from uqlearn.surrogates.kriging._process import Prediction, condition, condition_sparsely
from uqlearn.surrogates.kriging._tuning import Tuner, snapped
from uqlearn.surrogates.selection._folds import distinct_rows

# The lengths were fitted to the same runs, which makes the textbook error too small. It is widened by
# (this + 2·lengths that matter)/n, up to a doubling: found by coverage on small designs. The squared
# exponential leans harder on its lengths, and needs twice that.
_WIDENING = 8
# A length matters when it is within this log factor of the shortest.
_LOG_RELEVANCE = math.log(100)


class KrigedOutput:
    """Tune and condition a process on standardised data, and predict in physical units.

    The kernel measures distances in `coordinates` of the points, which by default are the points themselves.
    `trend` gives them a row for each of its terms. A fitted noise is divided by the `weights`.
    """

    coordinates: Function | None = None

    def __init__(
        self,
        X: FloatArray,
        y: FloatArray,
        trend: Any,
        tuner: Tuner,
        known_noise: FloatArray | None,
        max_points: int,
        coordinates: Function | None = None,
        weights: FloatArray | float = 1.0,
    ) -> None:
        self.trend, self.coordinates = trend, coordinates
        self.centre, spread = centre_and_scale(self._placed(X))
        rows, place = _informative_rows(X, y, exact=known_noise is None)
        X, y, shares = X[rows], y[rows], 1 / np.broadcast_to(weights, len(y))[rows]
        self.offset, self.unit = map(float, centre_and_scale(y))
        # A constant column says nothing about its length, so it is switched off.
        active = varying(self._placed(X))
        self.inverse_spread = active / spread
        Z, F, y = self._standardised(X), trend(X).T, (y - self.offset) / self.unit
        known = None if known_noise is None else known_noise / self.unit**2
        self.setting = setting = _tune(tuner, Likelihood(Z, F, y, known, noise_shares=shares))
        self.length_scale = np.exp(setting.log_lengths) * spread
        ratio = math.exp(setting.log_noise)
        data = setting.kernel, self._scaled(X), F, y, ratio * (shares if known is None else known)
        self.process = condition(*data) if len(y) <= max_points else condition_sparsely(*data, max_points)
        self.fitted_noise = ratio if known is None else 0.0
        self.std = self.unit * math.sqrt(self._variance() if known is None else setting.variance)
        self.loo_residuals = self.unit * self.process.loo_residuals[place]
        self.loo_std = self.std * np.sqrt(self.process.loo_variances[place])
        relevant = np.sum(setting.log_lengths[active] < setting.log_lengths.min() + _LOG_RELEVANCE)
        share = (
            (_WIDENING + 2 * int(relevant)) / len(y) * (2 if setting.kernel == "squared_exponential" else 1)
        )
        self.widening = min(1 + share, 2.0) ** 2

    def predict(self, X: FloatArray, return_std: bool) -> list[FloatArray]:
        at = Prediction(self.process, self._scaled(X), self.trend(X).T)
        std = [self.std * np.sqrt(self.widening * at.variance() + self.fitted_noise)] if return_std else []
        return [self.offset + self.unit * at.mean, *std]

    def covariance(self, X: FloatArray) -> FloatArray:
        matrix = self.widening * Prediction(self.process, self._scaled(X), self.trend(X).T).covariance()
        matrix[np.diag_indices(len(X))] += self.fitted_noise
        return self.std**2 * matrix

    def _placed(self, X: FloatArray) -> FloatArray:
        return X if self.coordinates is None else self.coordinates(X)

    def _standardised(self, X: FloatArray) -> FloatArray:
        return snapped((self._placed(X) - self.centre) * self.inverse_spread)

    def _scaled(self, X: FloatArray) -> FloatArray:
        return np.asarray(self._standardised(X) * np.exp(-self.setting.log_lengths))

    def _variance(self) -> float:
        """Take the larger of two estimates: leave-one-out's holds up better when the kernel is wrong."""
        left_out = np.mean(self.process.loo_residuals**2 / self.process.loo_variances)
        return max(float(left_out), self.process.likeliest_variance)


def _informative_rows(X: FloatArray, y: FloatArray, *, exact: bool) -> tuple[IntArray, IntArray]:
    """Return the rows to fit, and each row's place among them.

    If repeated runs all agree, they add nothing, and the likelihood would take them for perfect predictions.
    """
    first, place = distinct_rows(X)
    if exact and np.array_equal(y, y[first][place]):
        return first, place
    return np.arange(len(y)), np.arange(len(y))


def _tune(tuner: Tuner, data: Likelihood) -> Setting:
    if not (data.y.any() and data.Z.any()):
        # Nothing to learn: the output is constant, or is all noise about one point.
        kernel = "matern52" if tuner.kernel == "auto" else tuner.kernel
        lengths = np.zeros(data.Z.shape[1]) if tuner.log_lengths is None else tuner.log_lengths
        return Setting(kernel, lengths, 0.0 if data.y.any() else -math.inf, variance=float(data.y.var()))
    with single_threaded():
        return (tuner if data.known_noise is None else replace(tuner, noise="known")).tune(data)
