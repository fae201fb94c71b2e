"""Means, integrals and a random process, whose answers are known."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from uqlearn._support.typing import FloatArray
from uqlearn.core import Problem
from uqlearn.inputs import Inputs
from uqlearn.models import Model
from uqlearn.propagation import UnnormalizedDensity
from uqlearn.rare import MarkovProblem

_CALL_PRICES = {16: 2.451e-2, 40: 2.032e-2, 100: 1.878e-2}
INTEGRALS = [*(f"asian-call-{dates}" for dates in _CALL_PRICES), "banana-2", "banana-10"]
_SECTIONS, _WIDE = 15, 30


@dataclass(frozen=True)
class IntegralBenchmark:
    """A mean, or the constant of a density, that is known.

    Attributes
    ----------
    name : str
    problem : Problem or UnnormalizedDensity
    value : float
    source : str
        How the reference was obtained.
    relative_error : float
    """

    name: str
    problem: Any
    value: float
    source: str
    relative_error: float = 0.0


def _prices(X: FloatArray) -> FloatArray:
    step = 0.5 / X.shape[1]
    return np.asarray(50 * np.exp(np.cumsum((0.05 - 0.1**2 / 2) * step + 0.1 * np.sqrt(step) * X, axis=1)))


def asian_call(X: FloatArray) -> FloatArray:
    """The discounted payoff of a call at 55 on the mean price over half a year."""
    return np.asarray(np.exp(-0.025) * np.maximum(_prices(X).mean(axis=1) - 55, 0))


def asian_call_gradient(X: FloatArray) -> FloatArray:
    later = np.cumsum(_prices(X)[:, ::-1], axis=1)[:, ::-1] / X.shape[1]
    return np.asarray(np.exp(-0.025) * 0.1 * np.sqrt(0.5 / X.shape[1]) * later * (later[:, :1] > 55))


def banana(X: FloatArray) -> FloatArray:
    """The log density of a normal distribution that is bent along a parabola."""
    straight = np.column_stack([X[:, 0] / 10, X[:, 1] + 0.03 * (X[:, 0] ** 2 - 100), X[:, 2:]])
    return np.asarray(stats.norm.logpdf(straight).sum(axis=1) - np.log(10))


def integral_benchmark(name: str) -> IntegralBenchmark:
    size = int(name.rpartition("-")[2])
    if name.startswith("banana"):
        start = [stats.norm(0, 10), stats.norm(0, 5), *[stats.norm()] * (size - 2)]
        return IntegralBenchmark(name, UnnormalizedDensity(banana, start), 1.0, "exact")
    problem = Problem(Model(asian_call, gradient=asian_call_gradient), Inputs.standard_normal(size))
    return IntegralBenchmark(name, problem, _CALL_PRICES[size], "sampling", 0.0008)


def fibre_section(dispersion: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Each section's defects add an independent vector to the dispersion between the two polarisations."""
    return dispersion + rng.standard_normal(dispersion.shape)


def pulse_spread(dispersion: FloatArray) -> FloatArray:
    return np.asarray(np.sum(dispersion**2, axis=1))


def fibre() -> tuple[MarkovProblem, float]:
    """Return the asymptotic model of a pulse in an optical fibre, whose spread is a multiple of a χ²."""
    problem = MarkovProblem(
        np.zeros(3), fibre_section, pulse_spread, n_steps=_SECTIONS, above=_WIDE * _SECTIONS
    )
    return problem, float(stats.chi2.sf(_WIDE, 3))
