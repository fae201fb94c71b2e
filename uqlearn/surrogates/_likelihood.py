"""The restricted likelihood of a Gaussian process, and its maximisation from one start."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from uqlearn._typing import FloatArray
from uqlearn.surrogates._kernels import correlation_and_slope
from uqlearn.surrogates._process import TrendFit, factorise, least_nugget, solve_lower

# Bounds on a length, in standard deviations of its input. The upper one switches an input off.
_LOG_LENGTH_BOUNDS = math.log(1e-3), math.log(1e7)
_MAX_LOG_NOISE = math.log(1e4)
# A weak pull of the log lengths towards their mean, and of that mean towards the size of the design. It
# settles what a few points cannot, and is negligible beside a likelihood that has an opinion.
PRIOR = [3.0, 3.0]
# The largest change of a log parameter in one step.
_MAX_STEP = 2.0
# The ascent ends when a step gains less log likelihood than this.
_TOLERANCE = 0.05
_MAX_STEPS = 40
COUNT = [0, 0]


@dataclass(frozen=True)
class Setting:
    """A kernel and its parameters. `loss` is minus the log likelihood, with the pull on the lengths.

    The noise's variance, as a share of the process's, is exp(log_noise) times each point's own weight.
    """

    kernel: str
    log_lengths: FloatArray
    log_noise: float = -math.inf
    loss: float = math.inf

    @property
    def noisy(self) -> bool:
        return self.log_noise > -math.inf


@dataclass(frozen=True)
class _Evaluation:
    setting: Setting
    points: FloatArray
    slope: FloatArray
    fit: TrendFit
    variance: float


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

    def maximise(self, start: Setting, *, lengths: bool = True, steps: int = _MAX_STEPS) -> Setting:
        """Climb by damped Newton steps on the average information (Gilmour, Thompson and Cullis 1995).

        That curvature costs little beside the gradient, and needs a few times fewer steps than BFGS.
        """
        dim = self.Z.shape[1]
        low, high = np.array([_LOG_LENGTH_BOUNDS] * dim + [self._noise_bounds()]).T
        movable = np.append(np.full(dim, lengths), start.noisy)
        current, damping = self._evaluate(start), 1.0
        for _ in range(steps):
            gradient, curvature = self._derivatives(current)
            position = np.append(current.setting.log_lengths, current.setting.log_noise)
            free = movable & np.where(gradient > 0, position > low, position < high)
            if not free.any():
                break
            gradient, curvature = gradient[free], curvature[np.ix_(free, free)]
            for _ in range(5):
                step = _newton_step(gradient, curvature, damping)
                moved = position.copy()
                moved[free] = np.clip(position[free] + step, low[free], high[free])
                trial = self._evaluate(replace(start, log_lengths=moved[:-1], log_noise=moved[-1]))
                gain = current.setting.loss - trial.setting.loss
                expected = -(gradient @ step + step @ curvature @ step / 2)
                if gain > 0 or abs(expected) < _TOLERANCE:
                    break
                damping = max(8 * damping, np.abs(gradient).max() / 2)
            damping *= 0.25 if gain > 0.6 * expected else 1 if gain > 0.25 * expected else 3
            if gain > 0:
                current = trial
            if gain < _TOLERANCE * (1 + len(self.y) / 100):
                break
        return current.setting

    def _noise_bounds(self) -> tuple[float, float]:
        if self.known_noise is None:
            return math.log(least_nugget(len(self.y)) / 10), _MAX_LOG_NOISE
        return -3 * _MAX_LOG_NOISE, _MAX_LOG_NOISE

    def _noise(self, setting: Setting) -> FloatArray | float:
        return math.exp(setting.log_noise) * (1.0 if self.known_noise is None else self.known_noise)

    def _prior(self, log_lengths: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the log lengths' offset from the prior's centre, and the prior's precision matrix."""
        dim = len(log_lengths)
        precision = (np.eye(dim) - 1 / dim) / PRIOR[0] ** 2 + 1 / (dim * PRIOR[1]) ** 2
        return log_lengths - math.log(2 * math.sqrt(dim)), precision

    def _evaluate(self, setting: Setting) -> _Evaluation:
        COUNT[0] += 1
        points = self.Z / np.exp(setting.log_lengths)
        matrix, slope = correlation_and_slope(setting.kernel, points)
        fit = TrendFit(factorise(matrix, self._noise(setting))[0], self.F, self.y)
        variance = fit.squares / fit.freedom if self.known_noise is None else math.exp(-setting.log_noise)
        offset, precision = self._prior(setting.log_lengths)
        loss = fit.freedom * math.log(variance) + fit.squares / variance + fit.log_determinant()
        loss += offset @ precision @ offset
        return _Evaluation(replace(setting, loss=loss / 2), points, slope, fit, variance)

    def _derivatives(self, at: _Evaluation) -> tuple[FloatArray, FloatArray]:
        """Return the loss's gradient and curvature in the log lengths and, last, the log noise."""
        COUNT[1] += 1
        fit, points, noise = at.fit, at.points, self._noise(at.setting)
        weights = fit.weights() / math.sqrt(at.variance)
        # The derivative of the covariance matrix in each parameter, times the weights.
        powers = np.column_stack([np.ones(len(points)), points, points**2])
        changes = np.column_stack(
            [_contract(at.slope @ (powers * weights[:, None]), points), noise * weights]
        )
        # The lower triangle of K⁻¹, less its parts along the trend and the weights.
        directions = np.column_stack([solve_lower(fit.factor, fit.Q, transposed=True), weights])
        inverse = lapack.dpotri(fit.factor, lower=True)[0]
        inverse = blas.dsyrk(-1.0, directions, beta=1.0, c=inverse, lower=True, overwrite_c=True)
        noise_gradient = np.sum(inverse.diagonal() * noise) / 2
        np.fill_diagonal(inverse, 0)
        inverse *= at.slope.T
        gradient = np.append(_contract(inverse @ powers, points).sum(axis=0), noise_gradient)
        whitened = solve_lower(fit.factor, changes)
        whitened -= fit.Q @ (fit.Q.T @ whitened)
        residual = fit.residual / math.sqrt(at.variance)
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


def _contract(products: FloatArray, points: FloatArray) -> FloatArray:
    """Return Σⱼ Mᵢⱼ·(aᵢₖ − aⱼₖ)², given the products of M with 1, a and a²."""
    dim = points.shape[1]
    return products[:, :1] * points**2 - 2 * points * products[:, 1 : dim + 1] + products[:, dim + 1 :]


def _newton_step(gradient: FloatArray, curvature: FloatArray, damping: float) -> FloatArray:
    """Return a step in which a parameter with a slope but no curvature moves only so far."""
    matrix = curvature + np.diag(damping + 1e-10 * curvature.diagonal())
    step = -linalg.cho_solve(linalg.cho_factor(matrix, check_finite=False), gradient, check_finite=False)
    if np.abs(step).max() > _MAX_STEP:
        matrix += np.diag(np.abs(gradient) / _MAX_STEP * (np.abs(step) > _MAX_STEP))
        step = -linalg.cho_solve(linalg.cho_factor(matrix, check_finite=False), gradient, check_finite=False)
    return np.asarray(step * min(1, _MAX_STEP / max(np.abs(step).max(), 1e-300)))
