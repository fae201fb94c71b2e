"""Means, quantiles and integrals whose answers are known.

`MEANS`, `RARE_MEANS`, `DENSITIES`, `MULTILEVEL` and `QUANTILES` map names to functions that build a `Case`.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, special, stats

import uqlearn as uq


@dataclass(frozen=True)
class Case:
    """A problem, its answer and that answer's relative error; the rest is NaN where it does not apply."""

    problem: Any
    truth: float
    truth_error: float = 0.0
    variance: float = np.nan
    level: float = np.nan
    shortfall: float = np.nan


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


def normal_excess(level: float) -> float:
    """Return the mean of max(U − level, 0)."""
    return stats.norm.pdf(level) - level * stats.norm.sf(level)


def loss(dim: int, level: float) -> Case:
    return Case(normal_problem(lambda X: np.maximum(diagonal(X) - level, 0), dim), normal_excess(level))


def two_sided_loss(dim: int = 20, level: float = 3.5) -> Case:
    problem = normal_problem(lambda X: np.maximum(np.abs(diagonal(X)) - level, 0), dim)
    return Case(problem, 2 * normal_excess(level))


def separate_losses(dim: int, levels=(3.0, 3.3, 3.6), prices=(1, 3, 10)) -> Case:
    """Three causes of loss, of which the rarer cost more."""
    problem = normal_problem(lambda X: np.maximum(X[:, :3] - levels, 0) @ prices, dim)
    return Case(problem, normal_excess(np.array(levels)) @ prices)


def jackpot(level: float, prize: float) -> Case:
    """An ordinary output, with a rare and large addition that nothing announces."""
    problem = normal_problem(lambda X: 5 + X[:, 0] + prize * (X[:, 1] > level), 3)
    return Case(problem, 5 + prize * stats.norm.sf(level))


def mean_of_sum(marginal: Any, dim: int) -> Case:
    return Case(sum_of(marginal, dim), dim * marginal.mean(), variance=dim * marginal.var())


def oscillating(dim: int = 6) -> Case:
    return Case(normal_problem(lambda X: np.cos(2 * diagonal(X)), dim), np.exp(-2))


def kinked_product(dim: int = 8) -> Case:
    problem = uq.Problem(lambda X: np.abs(4 * X - 2).prod(axis=1), [stats.uniform()] * dim)
    return Case(problem, 1.0, variance=(4 / 3) ** dim - 1)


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


def grid_of_modes() -> Case:
    """Nine narrow modes of unequal mass."""
    centres, masses = 5.0 * (np.indices((3, 3)).reshape(2, -1).T - 1), np.arange(1, 10) / 45

    def log_density(X):
        modes = stats.norm.logpdf(X[:, np.newaxis], centres, 0.2).sum(axis=2)
        return special.logsumexp(modes, axis=1, b=masses)

    return Case(uq.UnnormalizedDensity(log_density, [stats.norm(0, 5)] * 2), 1.0)


def ring(radius: float = 3.0, width: float = 0.1) -> Case:
    def log_density(X):
        return stats.norm.logpdf(np.hypot(*X.T), radius, width)

    return Case(uq.UnnormalizedDensity(log_density, [stats.norm(0, 2)] * 2), 2 * np.pi * radius)


def funnel(dim: int = 4) -> Case:
    def log_density(X):
        return stats.norm.logpdf(X[:, 0]) + stats.norm.logpdf(X[:, 1:], 0, np.exp(X[:, :1] / 2)).sum(axis=1)

    return Case(uq.UnnormalizedDensity(log_density, [stats.norm(0, 2)] * dim), 1.0)


def simplex(dim: int = 4) -> Case:
    """A flat density that is zero on most of the starting law's support."""
    density = uq.UnnormalizedDensity(
        lambda X: np.where(X.sum(axis=1) < 1, 0, -np.inf), [stats.uniform()] * dim
    )
    return Case(density, 1 / special.factorial(dim))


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


def shifted_threshold(shift: float) -> Case:
    """A pass/fail output on which the two models seldom disagree."""
    models = [lambda X: diagonal(X) > 1 + shift, lambda X: diagonal(X) > 1]
    return Case(uq.MultilevelProblem(models, uq.Inputs.standard_normal(3), [1, 100]), stats.norm.sf(1))


def missing_tail(level: float = 2.0) -> Case:
    """The cheap model is exact but for a loss in the tail."""
    models = [lambda X: 1 + diagonal(X), lambda X: 1 + diagonal(X) + 5 * np.maximum(diagonal(X) - level, 0)]
    return Case(
        uq.MultilevelProblem(models, uq.Inputs.standard_normal(3), [1, 100]), 1 + 5 * normal_excess(level)
    )


def lognormal_levels() -> Case:
    fine = exponential(3, 1.5)
    models = [lambda X: np.exp(1.3 * diagonal(X)), lambda X: np.exp(1.45 * diagonal(X)), fine.problem.model]
    return Case(uq.MultilevelProblem(models, fine.problem.inputs, [1, 10, 100]), fine.truth)


def sum_of(marginal: Any, dim: int) -> uq.Problem:
    return uq.Problem(lambda X: X.sum(axis=1), [marginal] * dim)


def shortfall(law: Any, level: float) -> float:
    """Return the mean of a law above its quantile, by Gauss-Laguerre quadrature in the log of the tail."""
    nodes, weights = special.roots_laguerre(40)
    return float(weights @ law.isf((1 - level) * np.exp(-nodes)))


def quantile_of_sum(marginal: Any, dim: int, law: Any, level: float) -> Case:
    return Case(sum_of(marginal, dim), law.ppf(level), level=level, shortfall=shortfall(law, level))


def quantile_of_largest(dim: int, level: float) -> Case:
    """The largest of |U₁|, |U₂| and |U₃| has six separate ways to be extreme."""
    problem = normal_problem(lambda X: np.abs(X[:, :3]).max(axis=1), dim)
    return Case(problem, stats.norm.isf((1 - np.cbrt(level)) / 2), level=level)


def quantile_of_overtaking(level: float) -> Case:
    """A second cause, too small to show in ordinary runs, decides the far tail."""
    problem = normal_problem(lambda X: np.maximum(X[:, 0], 3 * (X[:, 1] - 2.5)), 4)
    truth = optimize.brentq(lambda y: special.ndtr(y) * special.ndtr(y / 3 + 2.5) - level, 0, 20)
    return Case(problem, truth, level=level)


def quantile_of_jump(level: float) -> Case:
    problem = normal_problem(lambda X: diagonal(X) + 5 * (diagonal(X) > 3), 5)
    return Case(problem, stats.norm.ppf(level) + 5 * (stats.norm.ppf(level) > 3), level=level)


MEANS = {
    "growth-10": partial(exponential, 10, 0.5),
    "Ishigami": ishigami,
    "oscillating-6": oscillating,
    "kinked product-8": kinked_product,
    "step-1": partial(step, 1),
    "step-5": step,
    "Poisson counts-3": partial(mean_of_sum, stats.poisson(0.5), 3),
    "lognormal, σ = 1": partial(exponential, 2, 1.0),
    "lognormal, σ = 2": partial(exponential, 5, 2.0),
    "Pareto, index 2.5": partial(mean_of_sum, stats.pareto(2.5), 1),
    "Pareto, index 1.5": partial(mean_of_sum, stats.pareto(1.5), 2),
    "loss beyond 2.5": partial(loss, 5, 2.5),
    "jackpot, 1 in 740": partial(jackpot, 3.0, 200),
}
RARE_MEANS = {
    "Asian-16": partial(asian, 16),
    "Asian-100": partial(asian, 100),
    "exponential-30": partial(exponential, 30, 4.0),
    "loss beyond 5": partial(loss, 10, 5.0),
    "two-sided loss-20": two_sided_loss,
    "separate losses-4": partial(separate_losses, 4),
    "separate losses-20": partial(separate_losses, 20),
    "jackpot, 1 in 31,000": partial(jackpot, 4.0, 10_000),
}
DENSITIES = {
    "banana-2": partial(banana, 2, 5.0),
    "banana-10": partial(banana, 10),
    "regression evidence-10": regression_evidence,
    "two modes-4": two_modes,
    "nine modes-2": grid_of_modes,
    "ring-2": ring,
    "funnel-4": funnel,
    "simplex-4": simplex,
    "Student-3": student,
}
MULTILEVEL = {
    "Euler scheme": euler_levels,
    "two fidelities": two_fidelities,
    "shifted threshold": partial(shifted_threshold, 0.02),
    "missing tail": missing_tail,
    "lognormal levels": lognormal_levels,
}
_normals = partial(quantile_of_sum, stats.norm(), 30, stats.norm(0, np.sqrt(30)))
QUANTILES = {
    "30 normals, 0.95": partial(_normals, 0.95),
    "30 normals, 1 − 1e-4": partial(_normals, 1 - 1e-4),
    "30 normals, 1 − 1e-6": partial(_normals, 1 - 1e-6),
    "5 exponentials, 1 − 1e-6": partial(quantile_of_sum, stats.expon(), 5, stats.gamma(5), 1 - 1e-6),
    "Pareto, 1 − 1e-4": partial(quantile_of_sum, stats.pareto(4), 1, stats.pareto(4), 1 - 1e-4),
    "largest of three in 20, 1 − 1e-5": partial(quantile_of_largest, 20, 1 - 1e-5),
    "overtaking cause, 1 − 1e-5": partial(quantile_of_overtaking, 1 - 1e-5),
    "jump, 1 − 1e-4": partial(quantile_of_jump, 1 - 1e-4),
}
