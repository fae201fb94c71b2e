"""The restricted likelihood of a Gaussian process, and its maximisation from one start."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy.linalg import blas, lapack

from uqlearn._support.typing import FloatArray
from uqlearn.surrogates._warp import LOG_BOUNDS, Warp
from uqlearn.surrogates.kriging._kernels import correlation_and_slope
from uqlearn.surrogates.kriging._newton import TOLERANCE, minimise
from uqlearn.surrogates.kriging._process import TrendFit, cholesky, least_nugget, solve_lower

_MAX_LOG_NOISE = math.log(1e4)
# Bounds on the variance of a further term, as a share of the process's.
LOG_SHARE_BOUNDS = -30.0, 25.0
# The mean of the log lengths is drawn, weakly, towards the size of the design.
_MEAN_PRIOR_STD = 3.0
_MAX_STEPS = 40


@dataclass(frozen=True)
class Setting:
    """A kernel and its parameters. `loss` is minus the log likelihood, with the pull on the lengths.

    The noise's variance, as a share of the process's, is exp(log_noise) times each point's own weight.
    `log_shares` are those of a plane along the lengths and of the likelihood's `terms`, if it has any.
    """

    kernel: str
    log_lengths: FloatArray
    log_noise: float = -math.inf
    loss: float = math.inf
    variance: float = 1.0
    log_shares: FloatArray = field(default_factory=lambda: np.empty(0))
    warp: Warp = field(default_factory=Warp)

    @property
    def noisy(self) -> bool:
        return self.log_noise > -math.inf

    @property
    def position(self) -> FloatArray:
        """The parameters that a climb may move. One that is infinite is switched off, and stays so."""
        return np.concatenate([self.log_lengths, self.log_shares, [self.log_noise], self.warp.position])

    def at(self, position: FloatArray) -> Self:
        dim, noise, warp = len(self.log_lengths), float(position[-3]), self.warp.at(position[-2:])
        return replace(
            self, log_lengths=position[:dim], log_shares=position[dim:-3], log_noise=noise, warp=warp
        )


@dataclass(frozen=True)
class Evaluation:
    setting: Setting
    points: FloatArray
    slope: FloatArray
    fit: TrendFit
    nugget: float

    @property
    def position(self) -> FloatArray:
        return self.setting.position

    @property
    def loss(self) -> float:
        return self.setting.loss


@dataclass(frozen=True)
class Likelihood:
    """Standardised points Z, their (n, p) trend F, outputs y, and the noise's variances if they are known.

    The covariance is a variance times kernel(Z/ℓ) + noise. Given (k, n, n) `terms`, it also has a share of
    each, and of (Z/ℓ)(Z/ℓ)ᵀ. The trend is integrated out, and the variance profiled out unless known noise
    ties it. `prior_offsets` are where the log lengths are expected, about their mean.
    """

    Z: FloatArray
    F: FloatArray
    y: FloatArray
    known_noise: FloatArray | None = None
    terms: FloatArray | None = None
    prior_offsets: FloatArray | float = 0.0
    #: Each point's share of a noise that is fitted.
    noise_shares: FloatArray | float = field(default=1.0, kw_only=True)

    # Bounds on a length, in standard deviations of its input. The upper one switches an input off.
    _log_length_bounds: ClassVar[tuple[float, float]] = math.log(1e-3), math.log(1e7)
    # A weak pull of the log lengths towards their mean. It settles what a few points cannot, and is
    # negligible beside a likelihood that has an opinion.
    _prior_std: ClassVar[float] = 3.0
    # A gain of log likelihood, for each hundred runs, that is not worth another step.
    _least_gain: ClassVar[float] = TOLERANCE
    # The first nugget to try, as a multiple of the least that could do.
    _nugget_factor: ClassVar[float] = 1.0

    def at(self, setting: Setting) -> Setting:
        """Return the setting with its loss."""
        return self.evaluate(setting).setting

    def maximise(self, start: Setting, *, lengths: bool = True, steps: int = _MAX_STEPS) -> Evaluation:
        """Climb by damped Newton steps on the average information, after Gilmour and others.

        That curvature costs little beside the gradient, and needs a few times fewer steps than BFGS.
        """
        dim, movable = len(start.log_lengths), np.isfinite(start.position)
        movable[:dim] = lengths
        bounds = [self._log_length_bounds, LOG_SHARE_BOUNDS, self._noise_bounds(), LOG_BOUNDS]
        low, high = np.repeat(bounds, [dim, len(start.log_shares), 1, 2], axis=0).T
        return minimise(
            lambda position: self.evaluate(start.at(position)),
            self._derivatives,
            start.position,
            bounds=(low, high),
            movable=movable,
            steps=steps,
            least_gain=self._least_gain * (1 + len(self.y) / 100),
        )

    def evaluate(self, setting: Setting) -> Evaluation:
        points, shares = self.Z / np.exp(setting.log_lengths), np.exp(setting.log_shares)
        matrix, slope = correlation_and_slope(setting.kernel, points)
        if self.terms is not None:
            matrix += (shares[0] * points) @ points.T
            matrix += np.tensordot(shares[1:], self.terms, 1)
        factor, nugget = cholesky(
            matrix, self._noise(setting), self._nugget_factor * least_nugget(len(matrix))
        )
        fit = TrendFit(factor, self.F, self._outputs(setting))
        variance = fit.squares / fit.freedom if self.known_noise is None else math.exp(-setting.log_noise)
        offset = setting.log_lengths - self._prior_centre
        loss = fit.freedom * math.log(variance) + fit.squares / variance + fit.log_determinant()
        loss += float(offset @ self._prior_precision @ offset)
        return Evaluation(replace(setting, loss=loss / 2, variance=variance), points, slope, fit, nugget)

    def _outputs(self, setting: Setting) -> FloatArray:
        return self.y

    def _output_slopes(self, setting: Setting) -> FloatArray:
        """Return the derivatives of `_outputs` in the warp's two parameters."""
        return np.zeros((len(self.y), 2))

    def _noise_bounds(self) -> tuple[float, float]:
        if self.known_noise is None:
            return math.log(least_nugget(len(self.y)) / 10), _MAX_LOG_NOISE
        return -3 * _MAX_LOG_NOISE, _MAX_LOG_NOISE

    def _noise(self, setting: Setting) -> FloatArray | float:
        return math.exp(setting.log_noise) * (
            self.noise_shares if self.known_noise is None else self.known_noise
        )

    @cached_property
    def _prior_centre(self) -> FloatArray | float:
        return math.log(2 * math.sqrt(self.Z.shape[1])) + self.prior_offsets

    @cached_property
    def _prior_precision(self) -> FloatArray:
        dim = self.Z.shape[1]
        return np.asarray((np.eye(dim) - 1 / dim) / self._prior_std**2 + 1 / (dim * _MEAN_PRIOR_STD) ** 2)

    def _derivatives(self, at: Evaluation) -> tuple[FloatArray, FloatArray]:
        """Return the loss's gradient and curvature, in the order of the setting's position."""
        fit, points, setting, dim = at.fit, at.points, at.setting, at.points.shape[1]
        std, noise, shares = math.sqrt(setting.variance), self._noise(setting), np.exp(setting.log_shares)
        weights, residual = fit.weights() / std, fit.residual / std
        # The gradient is half the product of ∂K with K⁻¹, less its parts along the trend and the weights.
        # Both are symmetric, so that is the product with this lower triangle, once its diagonal is halved.
        directions = np.column_stack([solve_lower(fit.factor, fit.Q, transposed=True), weights])
        if residual.ndim > 1:
            # The curvature is an estimate from one draw of the process, and the columns' sum is such a draw.
            size = math.sqrt(fit.freedom) / (np.linalg.norm(residual.sum(axis=1)) or 1.0)
            weights, residual = size * weights.sum(axis=1), size * residual.sum(axis=1)
        inverse = lapack.dpotri(fit.factor, lower=True)[0]
        inverse = blas.dsyrk(-1.0, directions, beta=1.0, c=inverse, lower=True, overwrite_c=True)
        np.fill_diagonal(inverse, inverse.diagonal() / 2)
        # The curvature comes from each ∂K times the weights, and from how the warp moves the outputs.
        gradient, changes = np.zeros(len(setting.position)), np.zeros((len(points), len(setting.position)))
        gradient[-3], changes[:, -3] = np.sum(inverse.diagonal() * noise), noise * weights
        changes[:, -2:] = self._output_slopes(setting) * (-math.sqrt(2) / std)
        if self.terms is not None:
            linear = shares[0] * np.einsum("nd,nd->d", inverse @ points, points)
            ramps = shares[0] * points * (weights @ points)
            gradient[:dim], changes[:, :dim] = -2 * linear, -2 * ramps
            gradient[dim], changes[:, dim] = linear.sum(), ramps.sum(axis=1)
            gradient[dim + 1 : -3] = shares[1:] * np.tensordot(self.terms, inverse.T, 2)
            changes[:, dim + 1 : -3] = shares[1:] * (self.terms @ weights).T
        np.fill_diagonal(inverse, 0)
        inverse *= at.slope.T
        powers = np.column_stack([np.ones(len(points)), points, points**2])
        gradient[:dim] += _contract(inverse @ powers, points).sum(axis=0)
        changes[:, :dim] += _contract(at.slope @ (powers * weights[:, np.newaxis]), points)
        whitened = fit.whitened(changes)
        gradient[-2:] = -residual @ whitened[:, -2:] / math.sqrt(2)
        if self.known_noise is None:
            whitened -= np.outer(residual, residual @ whitened) / fit.freedom
        else:
            gradient[-3] += (residual @ residual - fit.freedom) / 2
            whitened[:, -3] -= residual
        curvature = whitened.T @ whitened / 2
        gradient[:dim] += self._prior_precision @ (setting.log_lengths - self._prior_centre)
        curvature[:dim, :dim] += self._prior_precision
        return gradient, curvature


def _contract(products: FloatArray, points: FloatArray) -> FloatArray:
    """Return Σⱼ Mᵢⱼ·(aᵢₖ − aⱼₖ)², given the products of M with 1, a and a²."""
    dim = points.shape[1]
    return products[:, :1] * points**2 - 2 * points * products[:, 1 : dim + 1] + products[:, dim + 1 :]
