"""The likelihood of a warped output under a Matérn process, plus random trends and noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from uqlearn._support.typing import FloatArray
from uqlearn.surrogates._warp import LOG_BOUNDS, Warp, likeliest_warp
from uqlearn.surrogates.kriging._kernels import correlation_and_slope
from uqlearn.surrogates.kriging._likelihood import contract
from uqlearn.surrogates.kriging._newton import minimise
from uqlearn.surrogates.kriging._process import TrendFit, cholesky, least_nugget, solve_lower

KERNEL = "matern52"
# The prior of the log lengths about their mean. It is what lets a hundred lengths be fitted to as few runs.
_PRIOR_STD = 1.5
# That mean is itself drawn, weakly, towards the size of the design.
_MEAN_PRIOR_STD = 3.0
_LOG_LENGTH_BOUNDS = math.log(1e-2), math.log(1e6)
# Bounds on the variance of a trend or a noise, as a share of the process's.
_LOG_SHARE_BOUNDS = -30.0, 25.0
# A gain of log likelihood, for each hundred runs, that is not worth another step.
_LEAST_GAIN = 0.2


@dataclass(frozen=True)
class Hyperparameters:
    """`log_shares` are those of the trend along the lengths, of the other trends, and of the noises."""

    log_lengths: FloatArray
    log_shares: FloatArray
    warp: Warp

    @property
    def position(self) -> FloatArray:
        return np.concatenate([self.log_lengths, self.log_shares, self.warp.position])

    def at(self, position: FloatArray) -> "Hyperparameters":
        dim = len(self.log_lengths)
        return Hyperparameters(position[:dim], position[dim:-2], self.warp.at(position[-2:]))


@dataclass(frozen=True)
class Evaluated:
    setting: Hyperparameters
    loss: float
    points: FloatArray
    slope: FloatArray
    fit: TrendFit
    nugget: float

    @property
    def position(self) -> FloatArray:
        return self.setting.position


class WarpedLikelihood:
    """The covariance is Matérn(Z/ℓ) + a·(Z/ℓ)(Z/ℓ)ᵀ + Σ bₖ·FₖFₖᵀ + Σ cₖ·diag(noiseₖ), times a variance.

    That variance is profiled out, and the mean is integrated out.
    """

    def __init__(
        self,
        Z: FloatArray,
        trends: Sequence[FloatArray],
        noises: FloatArray,
        y: FloatArray,
        unit: float,
        prior_offsets: FloatArray,
    ) -> None:
        self.Z, self.noises, self.y, self.unit = Z, noises, y, unit
        self.grams = np.array([features @ features.T for features in trends])
        dim = Z.shape[1]
        self._precision = (np.eye(dim) - 1 / dim) / _PRIOR_STD**2 + 1 / (dim * _MEAN_PRIOR_STD) ** 2
        self._centre = math.log(2 * math.sqrt(dim)) + prior_offsets

    def maximise(self, start: Hyperparameters, steps: int) -> Evaluated:
        counts = len(start.log_lengths), len(start.log_shares), 2
        low, high = np.repeat([_LOG_LENGTH_BOUNDS, _LOG_SHARE_BOUNDS, LOG_BOUNDS], counts, axis=0).T
        return minimise(
            lambda position: self.evaluate(start.at(position)),
            self._derivatives,
            start.position,
            bounds=(low, high),
            movable=np.isfinite(start.position),
            steps=steps,
            least_gain=_LEAST_GAIN * (1 + len(self.y) / 100),
        )

    def rewarped(self, setting: Hyperparameters, thresholds: FloatArray) -> Hyperparameters:
        """Return the setting with the best of many warps, at the price of one factorisation."""
        fit = self.evaluate(Hyperparameters(setting.log_lengths, setting.log_shares, Warp(0, self.unit))).fit

        def squares(columns: FloatArray) -> FloatArray:
            return np.asarray((_whitened(fit, columns) ** 2).sum(axis=0))

        warp = likeliest_warp(self.y, squares, thresholds, setting.warp)
        return Hyperparameters(setting.log_lengths, setting.log_shares, warp)

    def evaluate(self, setting: Hyperparameters) -> Evaluated:
        points, (along, trends, noises) = self.Z / np.exp(setting.log_lengths), self._shares(setting)
        matrix, slope = correlation_and_slope(KERNEL, points)
        matrix += (along * points) @ points.T
        matrix += np.tensordot(trends, self.grams, 1)
        factor, nugget = cholesky(matrix, noises @ self.noises, 10 * least_nugget(len(matrix)))
        fit = TrendFit(factor, np.ones((len(points), 1)), setting.warp.normalised(self.y, self.unit))
        offset = setting.log_lengths - self._centre
        loss = fit.freedom * math.log(fit.squares) + fit.log_determinant() + offset @ self._precision @ offset
        return Evaluated(setting, float(loss) / 2, points, slope, fit, nugget)

    def _shares(self, setting: Hyperparameters) -> tuple[float, FloatArray, FloatArray]:
        shares, count = np.exp(setting.log_shares), len(self.grams)
        return shares[0], shares[1 : 1 + count], shares[1 + count :]

    def _derivatives(self, at: Evaluated) -> tuple[FloatArray, FloatArray]:
        """Return the loss's gradient, and the average information as its curvature."""
        fit, points, setting = at.fit, at.points, at.setting
        (along, trends, noises), dim = self._shares(setting), points.shape[1]
        std = math.sqrt(fit.squares / fit.freedom)
        weights, residual = fit.weights() / std, fit.residual / std
        # K⁻¹ less its parts along the mean and the weights: the gradient is half its product with ∂K.
        directions = np.column_stack([solve_lower(fit.factor, fit.Q, transposed=True), weights])
        inverse = lapack.dpotri(fit.factor, lower=True)[0]
        inverse = blas.dsyrk(-1.0, directions, beta=1.0, c=inverse, lower=True, overwrite_c=True)
        inverse += np.tril(inverse, -1).T
        powers = np.column_stack([np.ones(len(points)), points, points**2])
        linear = along * np.einsum("nd,nd->d", inverse @ points, points)
        gradient = np.concatenate(
            [
                contract((inverse.T * at.slope) @ powers, points).sum(axis=0) / 2 - linear,
                [linear.sum() / 2],
                trends * np.tensordot(self.grams, inverse.T, 2) / 2,
                noises * (self.noises @ inverse.diagonal()) / 2,
                [0, 0],
            ]
        )
        # Each ∂K times the weights, and then the change of the outputs with the warp.
        ramps = along * points * (weights @ points)
        curved = not setting.warp.identity
        moves = setting.warp.derivatives(self.y, self.unit) if curved else np.zeros((len(points), 2))
        changes = [
            contract(at.slope @ (powers * weights[:, np.newaxis]), points) - 2 * ramps,
            ramps.sum(axis=1),
            trends * (self.grams @ weights).T,
            noises * (self.noises * weights).T,
            -moves * (math.sqrt(2) / std),
        ]
        whitened = _whitened(fit, np.column_stack(changes))
        gradient[-2:] = -residual @ whitened[:, -2:] / math.sqrt(2)
        whitened -= np.outer(residual, residual @ whitened) / fit.freedom
        curvature = whitened.T @ whitened / 2
        gradient[:dim] += self._precision @ (setting.log_lengths - self._centre)
        curvature[:dim, :dim] += self._precision
        return gradient, curvature


def _whitened(fit: TrendFit, columns: FloatArray) -> FloatArray:
    whitened = solve_lower(fit.factor, columns)
    return np.asarray(whitened - fit.Q @ (fit.Q.T @ whitened))
