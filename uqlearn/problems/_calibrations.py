"""Calibration problems whose posteriors are known."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from uqlearn._support.typing import FloatArray
from uqlearn.calibration import CalibrationProblem
from uqlearn.inputs import marginal

_SLOPES = np.array([[1, 0.5, 0], [0, 1, -1], [2, 0, 1], [1, 1, 1], [0.5, -1, 0]])
_TIMES = np.array([0.25, 0.5, 1, 1.5, 2.25, 3, 4, 5])


@dataclass(frozen=True, eq=False)
class CalibrationBenchmark:
    """A calibration problem whose posterior is known.

    Attributes
    ----------
    name : str
    problem : CalibrationProblem
    mean, std : ndarray
    log_evidence : float
    source : str
        How the reference was obtained.
    """

    name: str
    problem: CalibrationProblem
    mean: FloatArray
    std: FloatArray
    log_evidence: float
    source: str


def linear_outputs(X: FloatArray) -> FloatArray:
    return np.asarray(X @ _SLOPES.T)


def free_vibration(frequency: Any, damping: Any, start: Any, speed: Any, offset: Any) -> Any:
    """The displacement of a damped oscillator at eight times."""
    t, decay = _TIMES[:, np.newaxis], damping * frequency
    damped = frequency * np.sqrt(np.maximum(1 - damping**2, 1e-6))
    wave = start * np.cos(damped * t) + (speed + decay * start) / damped * np.sin(damped * t)
    return (offset + np.exp(-decay * t) * wave).T


def two_roots(a: Any, b: Any) -> Any:
    return np.column_stack([np.cosh(a), b + 0.3 * a**2])


def _linear() -> tuple[Any, ...]:
    observed, noise = np.array([0.9, -1.3, 2.6, 0.8, 1.1]), 0.3
    covariance = np.linalg.inv(np.eye(3) + _SLOPES.T @ _SLOPES / noise**2)
    evidence = stats.multivariate_normal(cov=_SLOPES @ _SLOPES.T + noise**2 * np.eye(5)).logpdf(observed)
    problem = CalibrationProblem(linear_outputs, [stats.norm()] * 3, observed, noise)
    mean = covariance @ _SLOPES.T @ observed / noise**2
    return problem, mean, np.sqrt(covariance.diagonal()), float(evidence), "exact"


def _vibration() -> tuple[Any, ...]:
    prior = {
        "frequency": marginal("lognormal", mean=2, cov=0.15),
        "damping": marginal("lognormal", mean=0.1, cov=0.4),
        "start": stats.norm(1, 0.3),
        "speed": stats.norm(0, 1),
        "offset": stats.uniform(-0.5, 1),
    }
    problem = CalibrationProblem(
        free_vibration, prior, [1.17, 0.85, -0.21, -0.64, 0.10, 0.69, -0.17, 0.14], 0.05
    )
    mean, std = (
        [2.25889, 0.107921, 1.08105, 0.54317, 0.133665],
        [0.03421, 0.013076, 0.06113, 0.18319, 0.021906],
    )
    return problem, np.array(mean), np.array(std), 3.8665, "sampling"


def _two_modes() -> tuple[Any, ...]:
    prior, observed, noise = {"a": stats.norm(0.3, 1), "b": stats.norm(0, 1)}, np.array([2.35, 1.2]), 0.1
    axis = np.linspace(-3, 3, 601)
    grid = np.array(np.meshgrid(axis, axis)).reshape(2, -1)
    logs = stats.norm.logpdf(two_roots(*grid), observed, noise).sum(axis=1)
    logs += sum(law.logpdf(x) for law, x in zip(prior.values(), grid, strict=True))
    mean = grid @ (weights := special.softmax(logs))
    std = np.sqrt(grid**2 @ weights - mean**2)
    evidence = float(special.logsumexp(logs) + 2 * np.log(axis[1] - axis[0]))
    return CalibrationProblem(two_roots, prior, observed, noise), mean, std, evidence, "quadrature"


CALIBRATIONS = {"linear-gaussian": _linear, "free-vibration": _vibration, "two-modes": _two_modes}


def calibration_benchmark(name: str) -> CalibrationBenchmark:
    return CalibrationBenchmark(name, *CALIBRATIONS[name]())
