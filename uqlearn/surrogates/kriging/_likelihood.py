"""The restricted likelihood of a Gaussian process, and its maximisation from one start."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas, lapack

from uqlearn._support.typing import FloatArray
from uqlearn.surrogates.kriging._kernels import correlation_and_slope
from uqlearn.surrogates.kriging._newton import TOLERANCE, minimise
from uqlearn.surrogates.kriging._process import TrendFit, factorise, least_nugget, solve_lower

# Bounds on a length, in standard deviations of its input. The upper one switches an input off.
_LOG_LENGTH_BOUNDS = math.log(1e-3), math.log(1e7)
_MAX_LOG_NOISE = math.log(1e4)
# A weak pull of the log lengths towards their mean, and of that mean towards the size of the design. It
# settles what a few points cannot, and is negligible beside a likelihood that has an opinion.
_PRIOR_STD = 3.0
_MAX_STEPS = 40


@dataclass(frozen=True)
class Setting:
    """A kernel and its parameters. `loss` is minus the log likelihood, with the pull on the lengths.

    The noise's variance, as a share of the process's, is exp(log_noise) times each point's own weight.
    """

    kernel: str
    log_lengths: FloatArray
    log_noise: float = -math.inf
    loss: float = math.inf
    variance: float = 1.0

    @property
    def noisy(self) -> bool:
        return self.log_noise > -math.inf

    @property
    def position(self) -> FloatArray:
        return np.append(self.log_lengths, self.log_noise)


@dataclass(frozen=True)
class _Evaluation:
    setting: Setting
    points: FloatArray
    slope: FloatArray
    fit: TrendFit

    @property
    def position(self) -> FloatArray:
        return self.setting.position

    @property
    def loss(self) -> float:
        return self.setting.loss


@dataclass(frozen=True)
class Likelihood:
    """Standardised points Z, their (n, p) trend F, outputs y, and the noise's variances if they are known.

    The trend is integrated out. So is the process's variance profiled out, unless known noise ties it.
    """

    Z: FloatArray
    F: FloatArray
    y: FloatArray
    known_noise: FloatArray | None

    def at(self, setting: Setting) -> Setting:
        """Return the setting with its loss."""
        return self._evaluate(setting).setting

    def weights(self, setting: Setting) -> FloatArray:
        """Return each point's weight in the prediction, which is its residual over its noise's variance."""
        return self._evaluate(setting).fit.weights()

    def maximise(self, start: Setting, *, lengths: bool = True, steps: int = _MAX_STEPS) -> Setting:
        """Climb by damped Newton steps on the average information, after Gilmour and others.

        That curvature costs little beside the gradient, and needs a few times fewer steps than BFGS.
        """
        low, high = np.array([_LOG_LENGTH_BOUNDS] * self.Z.shape[1] + [self._noise_bounds()]).T
        return minimise(
            lambda at: self._evaluate(replace(start, log_lengths=at[:-1], log_noise=float(at[-1]))),
            self._derivatives,
            start.position,
            bounds=(low, high),
            movable=np.append(np.full(self.Z.shape[1], lengths), start.noisy),
            steps=steps,
            least_gain=TOLERANCE * (1 + len(self.y) / 100),
        ).setting

    def _noise_bounds(self) -> tuple[float, float]:
        if self.known_noise is None:
            return math.log(least_nugget(len(self.y)) / 10), _MAX_LOG_NOISE
        return -3 * _MAX_LOG_NOISE, _MAX_LOG_NOISE

    def _noise(self, setting: Setting) -> FloatArray | float:
        return math.exp(setting.log_noise) * (1.0 if self.known_noise is None else self.known_noise)

    def _prior(self, log_lengths: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the log lengths' offset from the prior's centre, and the prior's precision matrix."""
        dim = len(log_lengths)
        precision = (np.eye(dim) - 1 / dim + 1 / dim**2) / _PRIOR_STD**2
        return log_lengths - math.log(2 * math.sqrt(dim)), precision

    def _evaluate(self, setting: Setting) -> _Evaluation:
        points = self.Z / np.exp(setting.log_lengths)
        matrix, slope = correlation_and_slope(setting.kernel, points)
        fit = TrendFit(factorise(matrix, self._noise(setting))[0], self.F, self.y)
        variance = fit.squares / fit.freedom if self.known_noise is None else math.exp(-setting.log_noise)
        offset, precision = self._prior(setting.log_lengths)
        loss = fit.freedom * math.log(variance) + fit.squares / variance + fit.log_determinant()
        loss += float(offset @ precision @ offset)
        return _Evaluation(replace(setting, loss=loss / 2, variance=variance), points, slope, fit)

    def _derivatives(self, at: _Evaluation) -> tuple[FloatArray, FloatArray]:
        """Return the loss's gradient and curvature in the log lengths and, last, the log noise."""
        fit, points, noise = at.fit, at.points, self._noise(at.setting)
        weights = fit.weights() / math.sqrt(at.setting.variance)
        # The derivative of the covariance matrix in each parameter, times the weights.
        powers = np.column_stack([np.ones(len(points)), points, points**2])
        changes = np.column_stack([contract(at.slope @ (powers * weights[:, None]), points), noise * weights])
        # The lower triangle of K⁻¹, less its parts along the trend and the weights.
        directions = np.column_stack([solve_lower(fit.factor, fit.Q, transposed=True), weights])
        inverse = lapack.dpotri(fit.factor, lower=True)[0]
        inverse = blas.dsyrk(-1.0, directions, beta=1.0, c=inverse, lower=True, overwrite_c=True)
        noise_gradient = np.sum(inverse.diagonal() * noise) / 2
        np.fill_diagonal(inverse, 0)
        inverse *= at.slope.T
        gradient = np.append(contract(inverse @ powers, points).sum(axis=0), noise_gradient)
        whitened = solve_lower(fit.factor, changes)
        whitened -= fit.Q @ (fit.Q.T @ whitened)
        residual = fit.residual / math.sqrt(at.setting.variance)
        if self.known_noise is None:
            whitened -= np.outer(residual, residual @ whitened) / fit.freedom
        else:
            gradient[-1] += (residual @ residual - fit.freedom) / 2
            whitened[:, -1] -= residual
        curvature = whitened.T @ whitened / 2
        offset, precision = self._prior(at.setting.log_lengths)
        gradient[:-1] += precision @ offset
        curvature[:-1, :-1] += precision
        return gradient, curvature


def contract(products: FloatArray, points: FloatArray) -> FloatArray:
    """Return Σⱼ Mᵢⱼ·(aᵢₖ − aⱼₖ)², given the products of M with 1, a and a²."""
    dim = points.shape[1]
    return products[:, :1] * points**2 - 2 * points * products[:, 1 : dim + 1] + products[:, dim + 1 :]
