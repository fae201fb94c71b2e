"""Problems outside the catalogue, with kinks, jumps, noise, skew and dependence, and their exact answers."""

import numpy as np
from scipy import integrate, stats

import uqlearn as uq
from uqlearn.problems import Benchmark

norm = stats.norm


def _over_normal(func):
    return integrate.quad(lambda x: func(x) * norm.pdf(x), -9, 9, points=[0], limit=200)[0]


def _normal(func, dim, **event):
    return uq.Problem(func, uq.Inputs.standard_normal(dim), **event)


def _ridge():
    problem = _normal(lambda X: X[:, 0] - 1.5 * np.abs(X[:, 1]) + 0.5 * X[:, 2], 4, above=3.2)
    return problem, _over_normal(lambda x: norm.sf((3.2 + 1.5 * abs(x)) / np.hypot(1, 0.5)))


def _weakest_link():
    return _normal(lambda X: X.max(axis=1), 3, above=3.5), 1 - norm.cdf(3.5) ** 3


def _corner():
    return _normal(lambda X: X[:, :2].min(axis=1), 3, above=2.5), norm.sf(2.5) ** 2


def _jump():
    problem = _normal(lambda X: X[:, 0] + 0.5 * X[:, 2] + 1.2 * (X[:, 1] > 0.8), 3, above=4.5)
    scale = np.hypot(1, 0.5)
    return problem, norm.sf(0.8) * norm.sf(3.3 / scale) + norm.cdf(0.8) * norm.sf(4.5 / scale)


def _stairs():
    return _normal(lambda X: np.floor(X.sum(axis=1)), 4, above=7), norm.sf(3.5)


def _pass_fail():
    return _normal(lambda X: X[:, 0] + X[:, 1] > 4, 2, above=1), norm.sf(4 / np.sqrt(2))


def _ripple():
    problem = _normal(lambda X: X[:, 0] + 0.15 * np.sin(40 * X[:, 1]), 3, above=3.5)
    phases = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    return problem, norm.sf(3.5 - 0.15 * np.sin(phases)).mean()


def _lognormal_product():
    inputs = uq.Inputs([stats.lognorm(0.4)] * 5, uq.GaussianCopula(0.7 * np.eye(5) + 0.3))
    limit = np.exp(4.5 * 0.4 * np.sqrt(5 + 20 * 0.3))
    return uq.Problem(lambda X: X.prod(axis=1), inputs, above=limit), norm.sf(4.5)


def _wave():
    problem = _normal(lambda X: X[:, 0] + 0.6 * np.sin(2 * X[:, 1]) + 0.3 * X[:, 2], 5, above=4.4)
    return problem, _over_normal(lambda x: norm.sf((4.4 - 0.6 * np.sin(2 * x)) / np.hypot(1, 0.3)))


def _exponential_norm():
    problem = uq.Problem(lambda X: np.sqrt(X.sum(axis=1)), [stats.expon()] * 6, above=np.sqrt(24))
    return problem, stats.gamma(6).sf(24)


def _rotated_wave():
    axes = stats.ortho_group.rvs(10, random_state=0)[:, :2]

    def model(X):
        along, across = (X @ axes).T
        return np.tanh((along + 0.8 * np.cos(1.5 * across)) / 4)

    problem = _normal(model, 10, above=np.tanh(4.4 / 4))
    return problem, _over_normal(lambda x: norm.sf(4.4 - 0.8 * np.cos(1.5 * x)))


_PROBLEMS = {
    "ridge-4": _ridge,
    "weakest-link-3": _weakest_link,
    "corner-3": _corner,
    "jump-3": _jump,
    "stairs-4": _stairs,
    "pass-fail-2": _pass_fail,
    "ripple-3": _ripple,
    "lognormal-product-5": _lognormal_product,
    "wave-5": _wave,
    "exponential-sum-6": _exponential_norm,
    "rotated-wave-10": _rotated_wave,
}
NAMES = list(_PROBLEMS)


def load(name: str) -> Benchmark:
    """Return one of these problems, or one from the catalogue."""
    if name not in _PROBLEMS:
        return uq.problems.load(name)
    problem, probability = _PROBLEMS[name]()
    return Benchmark(name, problem, float(probability), "exact")
