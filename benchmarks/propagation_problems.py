"""Means, quantiles and integrals whose answers are known, for the benchmarks of propagation."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

import uqlearn as uq


@dataclass(frozen=True)
class Case:
    """A problem, its answer, that answer's relative error, and the output's variance where it is known."""

    problem: Any
    truth: float
    truth_error: float = 0.0
    variance: float = np.nan


def normal_problem(func: Any, dim: int) -> uq.Problem:
    return uq.Problem(func, uq.Inputs.standard_normal(dim))


def diagonal(X):
    return X.sum(axis=1) / np.sqrt(X.shape[1])


def asian_payoff(X, spot=50, rate=0.05, maturity=0.5, volatility=0.1, strike=55):
    step = maturity / X.shape[1]
    paths = spot * np.exp(
        np.cumsum((rate - volatility**2 / 2) * step + volatility * np.sqrt(step) * X, axis=1)
    )
    return np.exp(-rate * maturity) * np.maximum(paths.mean(axis=1) - strike, 0)


def asian(n_dates: int) -> Case:
    """The references are by sampling."""
    return Case(normal_problem(asian_payoff, n_dates), {16: 2.451e-2, 100: 1.878e-2}[n_dates], 0.0008)


def exponential(dim: int, scale: float) -> Case:
    problem = normal_problem(lambda X: np.exp(scale * diagonal(X)), dim)
    return Case(problem, np.exp(scale**2 / 2), variance=np.exp(scale**2) * np.expm1(scale**2))


def two_sided_loss(dim: int = 20, level: float = 3.5) -> Case:
    truth = 2 * (stats.norm.pdf(level) - level * stats.norm.sf(level))
    return Case(normal_problem(lambda X: np.maximum(np.abs(diagonal(X)) - level, 0), dim), truth)


def ishigami() -> Case:
    def model(X):
        return np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2

    problem = uq.Problem(model, [stats.uniform(-np.pi, 2 * np.pi)] * 3)
    return Case(problem, 3.5, variance=49 / 8 + np.pi**4 / 50 + np.pi**8 / 1800 + 0.5)


def step(dim: int = 5) -> Case:
    probability = stats.norm.sf(1)
    return Case(
        normal_problem(lambda X: diagonal(X) > 1, dim), probability, variance=probability * (1 - probability)
    )


def banana_log_density(X, bend=0.03, width=10):
    straight = np.column_stack([X[:, 0] / width, X[:, 1] + bend * (X[:, 0] ** 2 - width**2), X[:, 2:]])
    return stats.norm.logpdf(straight).sum(axis=1) - np.log(width)


def banana(dim: int, start_std: float = 1.0) -> Case:
    return Case(uq.UnnormalizedDensity(banana_log_density, [stats.norm(0, start_std)] * dim), 1.0)


def two_modes(dim: int = 4) -> Case:
    def log_density(X):
        modes = [stats.norm.logpdf(X, centre, std).sum(axis=1) for centre, std in ((-3, 0.5), (3, 1))]
        return special.logsumexp(modes, axis=0, b=[[0.3], [0.7]])

    return Case(uq.UnnormalizedDensity(log_density, [stats.uniform(-10, 20)] * dim), 1.0)


def regression_evidence(dim: int = 10, noise: float = 0.1) -> Case:
    """A linear regression with a standard normal prior, whose posterior is a hundredth as wide."""
    rng = np.random.default_rng(0)
    design = rng.standard_normal((60, dim)) + rng.standard_normal((60, 1))
    data = design @ rng.standard_normal(dim) + noise * rng.standard_normal(60)

    def log_density(X):
        return stats.norm.logpdf(X @ design.T, data, noise).sum(axis=1) + stats.norm.logpdf(X).sum(axis=1)

    evidence = stats.multivariate_normal(cov=design @ design.T + noise**2 * np.eye(60)).pdf(data)
    return Case(uq.UnnormalizedDensity(log_density, dim), evidence)


def student(dim: int = 3, dof: float = 5) -> Case:
    return Case(uq.UnnormalizedDensity(stats.multivariate_t(np.ones(dim), df=dof).logpdf, dim), 1.0)


def euler_growth(X, n_steps: int, drift=0.05, volatility=0.2):
    """Geometric Brownian motion at time 1, by Euler's scheme on merged increments."""
    increments = X.reshape(len(X), n_steps, -1).sum(axis=2) / np.sqrt(X.shape[1])
    return np.prod(1 + drift / n_steps + volatility * increments, axis=1)


def euler_levels(steps=(1, 4, 16, 64)) -> Case:
    models = [partial(euler_growth, n_steps=count) for count in steps]
    mean, square = 1 + 0.05 / steps[-1], (1 + 0.05 / steps[-1]) ** 2 + 0.04 / steps[-1]
    problem = uq.MultilevelProblem(models, uq.Inputs.standard_normal(steps[-1]), steps)
    return Case(problem, mean ** steps[-1], variance=square ** steps[-1] - mean ** (2 * steps[-1]))


def two_fidelities() -> Case:
    """The cheap model is a biased Taylor polynomial, in other units."""
    fine = exponential(10, 0.5)
    models = [lambda X: 3 + 10 * diagonal(X) + 2 * diagonal(X) ** 2, fine.problem.model]
    return Case(
        uq.MultilevelProblem(models, fine.problem.inputs, [1, 100]), fine.truth, variance=fine.variance
    )


def sum_of(marginal: Any, dim: int) -> uq.Problem:
    return uq.Problem(lambda X: X.sum(axis=1), [marginal] * dim)


def shortfall(law: Any, level: float) -> float:
    """Return the mean of a law above its quantile, by Gauss-Laguerre quadrature in the log of the tail."""
    nodes, weights = special.roots_laguerre(40)
    return float(weights @ law.isf((1 - level) * np.exp(-nodes)))
