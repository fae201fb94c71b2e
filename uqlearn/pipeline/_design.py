"""Where to run the true model: first everywhere, then where a wrong sign would matter."""

import math
from dataclasses import replace

import numpy as np
from scipy import special
from scipy.spatial import distance

from uqlearn._support.typing import FloatArray
from uqlearn.inputs import unit_design
from uqlearn.pipeline._belief import Belief, Sides
from uqlearn.pipeline._boundary import BoundaryPool

# Points of the boundary among which a batch is drawn, and of the shell among which it explores.
_CANDIDATES, _SHELL_POINTS = 400, 1000
# The share of the shell whose sign counts as unsure, and the share of the exploring runs that go there.
_UNSURE, _TO_UNSURE = 0.05, 0.6
# A pass or fail teaches most where it is a toss-up, so a classifier's band is this share of its deviation.
_TOSS_UP = 0.2
# Above this size the maximin search is slow, and gains little.
_MAXIMIN_POINTS = 1000


def even_design(n: int, dim: int, rng: np.random.Generator) -> FloatArray:
    """Return n well-spread points in the unit cube."""
    return unit_design("maximin" if n <= _MAXIMIN_POINTS else "lhs", n, dim, rng)


def wide_design(n: int, dim: int, rng: np.random.Generator, *, stretch: float = 1.0) -> FloatArray:
    """Fill a box whose points lie about 4.5 from the origin, and never less spread than the inputs."""
    half_width = np.clip(4.5 * math.sqrt(3 / dim), 2.2, 4.5)
    return np.asarray(stretch * half_width * (2 * even_design(n, dim, rng) - 1))


def boundary_runs(belief: Belief, pool: BoundaryPool, n: int, rng: np.random.Generator) -> FloatArray:
    """Draw n points on the boundary, tilted by the error that is left after those drawn before."""
    main = belief.main
    if isinstance(main, Sides):
        pool = replace(pool, std=_TOSS_UP * pool.std)
    count = min(max(_CANDIDATES, 2 * n), len(pool.U))
    # Priority sampling: a draw without replacement, and the weight that each point then stands for.
    keys = pool.log_band + rng.standard_exponential(len(pool.U))
    rows = np.argsort(-keys)[:count]
    chances = special.softmax(np.maximum(pool.log_band[rows], keys[rows[-1]]))
    left = (
        _neighbourhoods(pool.U[rows], n)
        if isinstance(main, Sides)
        else main.error_correlation(pool.points[rows])
    )
    left = np.eye(count) if left is None else left
    picked: list[int] = []
    variances, factors = np.ones(count), np.empty((n, count))
    for step in range(n):
        odds = (chances + 1e-200) * np.sqrt(np.maximum(variances, 1e-12))
        odds[picked] = 0
        picked.append(pick := int(rng.choice(count, p=odds / odds.sum())))
        column = left[pick] - factors[:step, pick] @ factors[:step]
        factors[step] = column / math.sqrt(max(column[pick], 1e-6))
        variances -= factors[step] ** 2
    return np.asarray(pool.U[rows[picked]])


def _neighbourhoods(U: FloatArray, n: int) -> FloatArray:
    """Return a correlation under which each of the points is like the nearest nth of them."""
    squares = distance.cdist(U, U, "sqeuclidean")
    return np.asarray(np.exp(-squares / (2 * np.quantile(squares, 1 / n) + 1e-300)))


def exploring_runs(
    belief: Belief, probability: float, design: FloatArray, n: int, rng: np.random.Generator
) -> FloatArray:
    """Look for other ways to fail: far from every run, among the points whose sign is least sure."""
    shell = _shell(probability, design.shape[1], max(_SHELL_POINTS, 2 * n), rng)
    margin, std = belief.margin(belief.points(shell))
    unsure = shell[np.argsort(np.abs(margin) / std)[: max(int(_UNSURE * len(shell)), n)]]
    first = _farthest(unsure, design, int(n * _TO_UNSURE + rng.random()))
    return np.concatenate([first, _farthest(shell, np.concatenate([design, first]), n - len(first))])


def _shell(probability: float, dim: int, n: int, rng: np.random.Generator) -> FloatArray:
    """Draw points at the distance where another mode of comparable probability would have its failures."""
    beta = -special.ndtri(np.clip(probability or 1e-7, 1e-15, 0.1))
    directions = rng.standard_normal((n, dim))
    radii = np.sqrt((beta + rng.uniform(0, 1, (n, 1))) ** 2 + dim - 1)
    return np.asarray(radii * directions / np.linalg.norm(directions, axis=1, keepdims=True))


def _farthest(candidates: FloatArray, design: FloatArray, n: int) -> FloatArray:
    """Pick n candidates one by one, each the farthest from the design and from those already picked."""
    gaps, picked = distance.cdist(candidates, design).min(axis=1), []
    for _ in range(min(n, len(candidates))):
        picked.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(candidates - candidates[picked[-1]], axis=1))
    return candidates[picked]
