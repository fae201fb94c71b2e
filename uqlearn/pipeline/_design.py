"""Where to run the true model: first everywhere, then where a wrong sign would matter."""

import math

import numpy as np
from scipy import special
from scipy.spatial import distance

from uqlearn._typing import FloatArray
from uqlearn.inputs._designs import unit_design
from uqlearn.pipeline._pool import Pool

# The share of a batch that looks for unseen failure modes rather than refining the known ones.
_EXPLORING = 0.2
# Candidates drawn for each point of a batch: more spreads it out better, onto less probable ground.
_CANDIDATES = 4
# At 1 runs would go where the probability is; lower also visits the less likely parts of the boundary.
_WEIGHT_POWER = 0.5
_SHELL_POINTS = 500
# Above this size the maximin search is slow, and gains little.
_MAXIMIN_POINTS = 1000


def even_design(n: int, dim: int, rng: np.random.Generator) -> FloatArray:
    """Return n well-spread points in the unit cube."""
    return unit_design("maximin" if n <= _MAXIMIN_POINTS else "lhs", n, dim, rng)


def wide_design(n: int, dim: int, rng: np.random.Generator, *, stretch: float = 1.0) -> FloatArray:
    """Fill a box whose points lie about 4.5 from the origin, and never less spread than the inputs."""
    half_width = np.clip(4.5 * math.sqrt(3 / dim), 2.2, 4.5)
    return np.asarray(stretch * half_width * (2 * even_design(n, dim, rng) - 1))


def next_batch(pool: Pool, design: FloatArray, n: int, rng: np.random.Generator) -> FloatArray:
    """Choose n points: most near the surrogate's boundary, a few as far as possible from every run."""
    n_exploring = int(_EXPLORING * n + rng.random())
    worth = _WEIGHT_POWER * pool.log_weights + special.log_ndtr(-np.abs(pool.score) / 2) + np.log(pool.std)
    # The largest of log worth plus Gumbel noise are a draw without replacement, in proportion to worth.
    drawn = np.argsort(-(worth + rng.gumbel(size=len(worth))))[: _CANDIDATES * n]
    refining = _farthest(pool.U[drawn], design, n - n_exploring)
    shell = _shell(pool.probability, design.shape[1], max(_SHELL_POINTS, n), rng)
    return np.concatenate([refining, _farthest(shell, np.concatenate([design, refining]), n_exploring)])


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
