"""Models whose Sobol indices or Shapley effects are known, each from a closed form or a quadrature."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import stats

import uqlearn as uq


@dataclass(frozen=True)
class Case:
    """A model of uniform inputs, with its first-order and total indices in one array."""

    model: Callable[..., Any]
    bounds: np.ndarray
    truth: np.ndarray

    @property
    def marginals(self) -> list[Any]:
        return [stats.uniform(low, high - low) for low, high in self.bounds]

    def problem(self) -> uq.Problem:
        return uq.Problem(self.model, self.marginals)


def unit_cube(d: int) -> np.ndarray:
    return np.tile([0.0, 1.0], (d, 1))


def ishigami() -> Case:
    first, second, joint = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * np.pi**8 / 22500
    truth = np.array([first, second, 0, first + joint, second, joint]) / (first + second + joint)
    bounds = np.tile([-np.pi, np.pi], (3, 1))
    return Case(
        lambda X: np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2, bounds, truth
    )


def product_indices(relative_variances: np.ndarray) -> np.ndarray:
    """Return the indices of a product of independent factors, from their variances over squared means."""
    moment = np.prod(1 + relative_variances)
    totals = relative_variances / (1 + relative_variances) * moment
    return np.concatenate([relative_variances, totals]) / (moment - 1)


def g_function(a: np.ndarray) -> Case:
    truth = product_indices(1 / (3 * (1 + a) ** 2))
    return Case(lambda X: np.prod((np.abs(4 * X - 2) + a) / (1 + a), axis=1), unit_cube(len(a)), truth)


def exponential(d: int) -> Case:
    """exp(Σ xᵢ·1.5/i): smooth, with every input at work and every interaction."""
    rates = 1.5 / np.arange(1, d + 1)
    return Case(
        lambda X: np.exp(X @ rates), unit_cube(d), product_indices(rates / 2 / np.tanh(rates / 2) - 1)
    )


def steps() -> Case:
    """A product of six steps, at places that no Sobol sequence favours."""
    places, heights = np.array([0.37, 0.71, 0.55, 0.19, 0.83, 0.44]), np.array([3, 2, 1, 0.5, 0.3, 0.1])
    truth = product_indices(heights**2 * places * (1 - places) / (1 + heights * (1 - places)) ** 2)
    return Case(lambda X: np.prod(1 + heights * (places < X), axis=1), unit_cube(6), truth)


def on_grid(
    model: Callable[..., Any], bounds: np.ndarray, rules: list[tuple[np.ndarray, np.ndarray]]
) -> Case:
    """Compute the indices on a tensor grid, from nodes and weights on [−1, 1] for each input."""
    axes = [
        low + (high - low) * (nodes + 1) / 2 for (low, high), (nodes, _) in zip(bounds, rules, strict=True)
    ]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    weights = reduce(np.multiply.outer, [weights / 2 for _, weights in rules])
    y = model(grid.reshape(-1, len(axes))).reshape(weights.shape)
    y -= np.sum(weights * y)

    def explained(dropped: Any) -> float:
        return np.sum(np.sum(weights * y, axis=dropped) ** 2 / np.sum(weights, axis=dropped)) / np.sum(
            weights * y**2
        )

    inputs = range(len(axes))
    first = [explained(tuple(other for other in inputs if other != own)) for own in inputs]
    # Rounding gives an unused input exactly 0, which an interval of [0, 0] covers.
    return Case(model, bounds, np.round([*first, *(1 - explained(own) for own in inputs)], 13))


def borehole() -> Case:
    def flow(X: np.ndarray) -> np.ndarray:
        rw, r, Tu, Hu, Tl, Hl, L, Kw = X.T
        spread = np.log(r / rw)
        return 2 * np.pi * Tu * (Hu - Hl) / (spread * (1 + 2 * L * Tu / (spread * rw**2 * Kw) + Tu / Tl))

    low = [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855]
    high = [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045]
    rules = [np.polynomial.legendre.leggauss(n) for n in (6, 64, 4, 2, 4, 2, 6, 4)]
    return on_grid(flow, np.column_stack([low, high]), rules)


def oblique_jump() -> Case:
    """A jump across the line x₁ + x₂/2 = 0.9, whose height depends on x₃; x₅ does nothing."""
    midpoints = [((2 * np.arange(n) + 1) / n - 1, np.full(n, 2 / n)) for n in (500, 503)]
    rules = [*midpoints, *(np.polynomial.legendre.leggauss(n) for n in (2, 2, 1))]
    return on_grid(lambda X: (X[:, 0] + X[:, 1] / 2 > 0.9) * (1 + X[:, 2]) + X[:, 3], unit_cube(5), rules)


SOBOL_CASES = {
    "Ishigami": ishigami,
    "borehole": borehole,
    "g-function": lambda: g_function(np.array([0, 1, 4.5, 9, 99, 99, 99, 99])),
    "jump": oblique_jump,
    "steps": steps,
    "g-function-50": lambda: g_function(np.arange(50.0)),
    "exponential-50": lambda: exponential(50),
}


def correlated_sum() -> tuple[uq.Problem, np.ndarray]:
    """x₁ + x₂ + x₃ with standard deviations 1, 1, 2, and a correlation of 0.9 between the last two."""
    copula = uq.GaussianCopula([[1, 0, 0], [0, 1, 0.9], [0, 0.9, 1]])
    inputs = uq.Inputs([stats.norm(), stats.norm(), stats.norm(0, 2)], copula)
    second, third = (1 + 0.9 * 2) ** 2, (2 + 0.9) ** 2
    effects = np.array([1, (8.6 + second - third) / 2, (8.6 + third - second) / 2]) / 9.6
    return uq.Problem(lambda X: X.sum(axis=1), inputs), effects


def unused_twin() -> tuple[uq.Problem, np.ndarray]:
    inputs = uq.Inputs([stats.norm()] * 2, uq.GaussianCopula(0.9))
    return uq.Problem(lambda X: X[:, 0], inputs), np.array([1 - 0.81 / 2, 0.81 / 2])


def ishigami_effects() -> tuple[uq.Problem, np.ndarray]:
    case = ishigami()
    return case.problem(), (case.truth[:3] + case.truth[3:]) / 2


def correlated_pairs(n_pairs: int) -> tuple[uq.Problem, np.ndarray]:
    """A sum of terms wᵢ·(x + y/2)², each in its own pair of normal inputs with a correlation of 0.6."""
    weights, rho = 1 / np.arange(1, n_pairs + 1), 0.6
    copula = uq.GaussianCopula(np.kron(np.eye(n_pairs), [[1, rho], [rho, 1]]))
    inputs = uq.Inputs([stats.norm()] * 2 * n_pairs, copula)
    # Knowing one input explains of a squared normal sum the square of the share that it explains of the sum.
    first, second = (np.array([1 + rho / 2, rho + 1 / 2]) ** 2 / (1.25 + rho)) ** 2
    effects = np.outer(weights**2 / np.sum(weights**2), [1 + first - second, 1 + second - first]).ravel() / 2
    return uq.Problem(lambda X: (X[:, ::2] + X[:, 1::2] / 2) ** 2 @ weights, inputs), effects


SHAPLEY_CASES = {
    "Ishigami": ishigami_effects,
    "correlated sum": correlated_sum,
    "unused twin": unused_twin,
    "pairs-6": lambda: correlated_pairs(3),
    "pairs-20": lambda: correlated_pairs(10),
}
