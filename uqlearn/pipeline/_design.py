"""Where to run the true model: first everywhere, then where a wrong sign would matter."""

import math

import numpy as np
from scipy import special
from scipy.spatial import distance
from sklearn.cluster import KMeans

from uqlearn._checks import draw_seed
from uqlearn._typing import FloatArray
from uqlearn.inputs._designs import unit_design
from uqlearn.pipeline._pool import Pool

# The share of a batch that looks for unseen failure modes rather than refining the known ones.
_EXPLORING = 0.2
# Candidates drawn for each point of a batch, which is then the middle of one cluster of them.
_CANDIDATES = 20
# At 1 runs would go where the probability is; lower also visits the less likely parts of the boundary.
_WEIGHT_POWER = 0.6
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
    n_refining = max(1, n - int(_EXPLORING * n + rng.random()))
    worth = _WEIGHT_POWER * pool.log_weights + special.log_ndtr(-np.abs(pool.score) / 1.5) + np.log(pool.std)
    # The largest of log worth plus Gumbel noise are a draw without replacement, in proportion to worth.
    candidates = pool.U[np.argsort(-(worth + rng.gumbel(size=len(worth))))[: _CANDIDATES * n]]
    centres = (
        KMeans(n_refining, n_init=1, max_iter=20, random_state=draw_seed(rng))
        .fit(candidates)
        .cluster_centers_
    )
    refining = candidates[np.unique(distance.cdist(centres, candidates).argmin(axis=1))]
    shell = _shell(pool.probability, design.shape[1], max(_SHELL_POINTS, n), rng)
    return np.concatenate([refining, _farthest(shell, np.concatenate([design, refining]), n - len(refining))])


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
