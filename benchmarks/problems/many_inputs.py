"""Problems unlike the catalogue, most of them in many dimensions, with exact answers."""

from functools import cache

import numpy as np
from scipy import integrate, special, stats

import uqlearn as uq
from benchmarks.problems import awkward
from uqlearn.problems import Benchmark

norm = stats.norm


def _rotated(func, dim, n_directions, **event):
    """Give func a few coordinates along random orthonormal directions."""
    basis = np.linalg.qr(np.random.default_rng(dim).standard_normal((dim, n_directions))).Q
    return uq.Problem(lambda X: func(X @ basis), uq.Inputs.standard_normal(dim), **event)


def _series(dim, betas, slopes=1.0):
    problem = _rotated(lambda Z: (slopes * (Z - betas)).max(axis=1), dim, len(betas), above=0)
    return problem, -np.expm1(norm.logcdf(betas).sum())


def _sum_of_kinks(dim, term, probability):
    """The sum of the same kinked function of each input, whose distribution is a repeated convolution."""
    step, scores = 0.002, np.linspace(-9, 9, 900_001)
    masses = np.bincount(np.rint(term(scores) / step).astype(int), norm.pdf(scores) * (scores[1] - scores[0]))
    tail = np.cumsum(np.fft.irfft(np.fft.rfft(masses, 2**18) ** dim)[::-1])[::-1]
    place = np.argmax(tail < probability)
    problem = uq.Problem(
        lambda X: term(X).sum(axis=1), uq.Inputs.standard_normal(dim), above=(place - 0.5) * step
    )
    return problem, tail[place]


def _curved_modes():
    """Three independent modes of different curvature, one of them behind a saturating output."""

    def model(Z):
        bent = Z[:, :2] + [-0.2, 0.05] * Z[:, 2:4] ** 2 - [3.5, 4]
        return np.maximum(bent.max(axis=1), 3 * np.tanh((Z[:, 4] - 3.9) / 2))

    def tail(beta, curvature):
        return integrate.quad(lambda x: norm.pdf(x) * norm.sf(beta - curvature * x**2), -12, 12)[0]

    safe = (1 - tail(3.5, -0.2)) * (1 - tail(4, 0.05)) * norm.cdf(3.9)
    return _rotated(model, 60, 5, above=0), 1 - safe


def _curved_pair():
    """Two modes, one of which curves towards the origin and so has long flanks."""

    def tail(beta, curvature):
        return integrate.quad(lambda x: norm.pdf(x) * norm.sf(beta - curvature * x**2), -12, 12)[0]

    problem = _rotated(
        lambda Z: (Z[:, :2] + [0.1, -0.1] * Z[:, 2:] ** 2 - [4.2, 3.8]).max(axis=1), 6, 4, above=0
    )
    return problem, 1 - (1 - tail(4.2, 0.1)) * (1 - tail(3.8, -0.1))


def _saddle():
    truth = integrate.quad(special.k0, 7, np.inf)[0] / np.pi
    return _rotated(lambda Z: Z[:, 0] * Z[:, 1], 30, 2, above=7), truth


def _shell(dim, n_directions):
    limit = stats.chi2(n_directions).isf(1e-5)
    return _rotated(lambda Z: np.linalg.norm(Z, axis=1), dim, n_directions, above=np.sqrt(limit)), 1e-5


def _noisy():
    """The last digits of a second coordinate act as normal noise that no method can learn."""

    def model(Z):
        return Z[:, 0] + 0.3 * special.ndtri(np.clip(1e6 * Z[:, 1] % 1, 1e-12, None))

    return _rotated(model, 20, 2, above=4), norm.sf(4 / np.hypot(1, 0.3))


def _lognormal_product(dim=40):
    inputs = uq.Inputs([stats.lognorm(0.2)] * dim, uq.GaussianCopula(0.8 * np.eye(dim) + 0.2))
    limit = np.exp(4.5 * 0.2 * np.sqrt(dim + 0.2 * dim * (dim - 1)))
    return uq.Problem(lambda X: X.prod(axis=1), inputs, above=limit), norm.sf(4.5)


def _exponential_sum(dim=50):
    limit = stats.gamma(dim).isf(1e-6)
    return uq.Problem(lambda X: X.sum(axis=1), [stats.expon()] * dim, above=limit), 1e-6


def _first_passage(n_steps=50, barrier=28.0):
    """A random walk; the truth carries the density of the surviving paths forward on a fine grid."""
    step = 0.01
    grid = barrier - step * (np.arange(9000) + 0.5)
    density, kernel, truth = norm.pdf(grid), step * norm.pdf(step * np.arange(-900, 901)), 0.0
    for _ in range(n_steps - 1):
        truth += step * density @ norm.sf(barrier - grid)
        density = np.convolve(density, kernel, mode="same")
    inputs = uq.Inputs.standard_normal(n_steps)
    return uq.Problem(lambda X: X.cumsum(axis=1).max(axis=1), inputs, above=barrier), truth


_PROBLEMS = {
    "two-sided-100": lambda: (
        _rotated(lambda Z: Z[:, 0], 100, 1, above=4, below=-4.3),
        norm.sf([4, 4.3]).sum(),
    ),
    "three-modes-40": lambda: _series(40, np.array([3.7, 3.9, 4.1])),
    "six-modes-40": lambda: _series(40, np.linspace(3.8, 4.1, 6)),
    "eight-modes-8": lambda: _series(8, np.linspace(4, 4.3, 8)),
    "curved-modes-60": _curved_modes,
    "curved-pair-6": _curved_pair,
    "ten-modes-10": lambda: _series(10, np.full(10, 4.0)),
    "twenty-modes-20": lambda: _series(20, np.full(20, 4.0)),
    "thirty-modes-30": lambda: _series(30, np.full(30, 4.5)),
    "three-of-twelve": lambda: (
        _rotated(lambda Z: np.sort(Z, axis=1)[:, -3], 12, 12, above=2.6),
        stats.binom.sf(2, 12, norm.sf(2.6)),
    ),
    "absolute-sum-10": lambda: _sum_of_kinks(10, np.abs, 1e-5),
    "absolute-sum-30": lambda: _sum_of_kinks(30, np.abs, 1e-5),
    "hinges-20": lambda: _sum_of_kinks(20, lambda x: np.maximum(x - 0.5, 0), 1e-5),
    "steep-mode-2": lambda: _series(2, np.array([4.0, 4.0]), np.array([1, 4])),
    "steep-mode-20": lambda: _series(20, np.array([4.0, 4.0]), np.array([1, 2])),
    "saddle-30": _saddle,
    "parallel-20": lambda: (_rotated(lambda Z: Z.min(axis=1), 20, 5, above=1.3), norm.sf(1.3) ** 5),
    "shell-5": lambda: _shell(5, 5),
    "shell-100": lambda: _shell(100, 100),
    "cylinder-40": lambda: _shell(40, 10),
    "noisy-20": _noisy,
    "stairs-60": lambda: (_rotated(lambda Z: np.floor(Z[:, 0]), 60, 1, above=4), norm.sf(4)),
    "pass-fail-30": lambda: (_rotated(lambda Z: Z[:, 0] > 3.5, 30, 1, above=1), norm.sf(3.5)),
    "lognormal-product-40": _lognormal_product,
    "exponential-sum-50": _exponential_sum,
    "first-passage-50": _first_passage,
}
NAMES = [*_PROBLEMS, "four-branch-200", *awkward.NAMES]


@cache
def load(name: str) -> Benchmark:
    """Return one of these problems, one of `awkward`'s, or one from the catalogue."""
    if name not in _PROBLEMS:
        return awkward.load(name)
    problem, probability = _PROBLEMS[name]()
    return Benchmark(name, problem, float(probability), "exact")
