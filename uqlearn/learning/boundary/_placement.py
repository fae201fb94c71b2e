"""Where to run the true model: first everywhere, then where a wrong sign would matter."""

import math

import numpy as np
from scipy import special, stats
from scipy.spatial import distance

from uqlearn._support.typing import FloatArray
from uqlearn.core import Problem
from uqlearn.learning._state import even_design
from uqlearn.learning.boundary._measure import CANDIDATES, doubtful
from uqlearn.learning.boundary._pool import POOL_POINTS, Pool, subsample
from uqlearn.learning.fits._margins import Margin, Predictor
from uqlearn.surrogates import Points

# The first design's points lie about so far from the origin, and in many inputs at least half as far each
# way.
_RADIUS = 4.5
# The share of the shell whose sign counts as unsure.
_UNSURE = 0.05
# On a pass/fail output, exploring runs have a plane of the same probability so many of their deviations away.
_HITS = 1.4


def wide_design(n: int, dim: int, rng: np.random.Generator) -> FloatArray:
    """Fill a box that reaches the tails, and is never less spread than the inputs."""
    return np.asarray(_RADIUS * np.clip(math.sqrt(3 / dim), 1 / 2, 1) * (2 * even_design(n, dim, rng) - 1))


def widened(
    U: FloatArray, problem: Problem, rng: np.random.Generator, pool: Pool | None = None
) -> FloatArray:
    """Complete standard points of the model's inputs with typical others, or with a pool's failures'."""
    if problem.stated is None:
        return U
    whole: FloatArray = rng.standard_normal((len(U), problem.inputs.standard_dim))
    if pool is not None and pool.probability:
        whole = pool.U[rng.choice(len(pool.U), len(U), p=pool.terms / pool.terms.sum())]
    whole[:, problem.stated.axes(problem.inputs)] = U
    return whole


def drawn_runs(main: Margin, pool: Pool, n: int, waiting: Points, rng: np.random.Generator) -> FloatArray:
    """Draw n points of the boundary, tilted by the error that those drawn before and the `waiting` leave."""
    rows, sizes = subsample(pool.log_band, max(CANDIDATES, 2 * n), rng)
    chances = np.append(np.zeros(len(waiting)), special.softmax(sizes) + 1e-200)
    if (left := main.correlation(waiting.joined(pool.points[rows]))) is None:
        picked = list(rng.choice(len(chances), min(n, len(rows)), replace=False, p=chances))
    else:
        picked = []
        for step in range(len(waiting) + min(n, len(rows))):
            odds = chances * np.sqrt(np.maximum(left.diagonal(), 1e-12))
            odds[picked] = 0
            picked.append(pick := step if step < len(waiting) else rng.choice(len(odds), p=odds / odds.sum()))
            left -= np.outer(left[pick], left[pick] / max(left[pick, pick], 1e-6))
    return np.asarray(pool.U[rows[np.array(picked[-n:], dtype=int) - len(waiting)]])


def telling_runs(signs: Margin, pool: Pool, n: int, waiting: Points, rng: np.random.Generator) -> FloatArray:
    """Pick in turn the n points whose signs would most reduce the doubt about the others and their sum."""
    rows, sizes = doubtful(pool, max(CANDIDATES, 2 * n), rng)
    if not len(rows):
        return pool.U[:0]
    points = waiting.joined(pool.points[rows])
    scores, shares = (
        np.divide(*signs.margin(points)),
        np.append(np.zeros(len(waiting)), special.softmax(sizes)),
    )
    left = signs.correlation(points)
    left, picked = np.eye(len(points)) if left is None else left, list[int]()
    for step in range(len(waiting) + min(n, len(rows))):
        variances = np.maximum(left.diagonal(), 1e-12)
        z = np.minimum(np.abs(scores) / np.sqrt(variances), 30)
        # The share of its own variance that a point's sign is expected to remove.
        told = np.exp(2 * stats.norm.logpdf(z) - special.log_ndtr(z) - special.log_ndtr(-z)) / variances
        gains = told * (shares @ left**2 + (shares @ left) ** 2)
        gains[picked] = -1
        picked.append(pick := step if step < len(waiting) else int(gains.argmax()))
        left -= np.outer(left[pick], told[pick] * left[pick])
    return np.asarray(pool.U[rows[np.array(picked[len(waiting) :], dtype=int) - len(waiting)]])


def climbing_runs(U: FloatArray, margins: FloatArray, n: int, rng: np.random.Generator) -> FloatArray:
    """Go far along the slope of the margins' ranks, which shows even where their values saturate."""
    slope = np.linalg.lstsq(U - U.mean(axis=0), stats.rankdata(margins))[0]
    shifts = np.outer(_RADIUS * (1 / 2 + rng.random(n)), slope / (np.linalg.norm(slope) or 1))
    return np.asarray(shifts + rng.standard_normal(shifts.shape))


def exploring_runs(
    predictor: Predictor, pool: Pool, design: FloatArray, n: int, rng: np.random.Generator, by_signs: bool
) -> FloatArray:
    """Look for other ways to fail, far from every run: half of them where the sign is least sure.

    They lie at the distance where another mode of comparable probability would have its failures.
    """
    count, dim = max(POOL_POINTS // 4, 2 * n), design.shape[1]
    probability = pool.probability
    beta = -special.ndtri(min(probability, _UNSURE)) if probability else _RADIUS
    directions = rng.standard_normal((count, dim))
    radii = np.sqrt((min(beta, 2 * _RADIUS) + rng.random((count, 1))) ** 2 + dim - 1)
    shell = radii * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    if by_signs:
        # Values show a mode from afar, and a sign only from within it, so these must hit it now and then.
        reach = min(beta, 2 * _RADIUS)
        shell = np.clip(shell * np.maximum(reach * math.sqrt(dim) / _HITS / radii, 1), -reach - 1, reach + 1)
    margin, std = predictor.margin(predictor.points(widened(shell, predictor.problem, rng, pool)))
    if by_signs and (safe := margin < 0).sum() >= 2 * n:
        shell, margin, std = shell[safe], margin[safe], std[safe]
    unsure = shell[np.argsort(np.abs(margin) / std)[: max(int(_UNSURE * count), n)]]
    first = _farthest(unsure, design, int(n / 2 + rng.random()))
    return np.concatenate([first, _farthest(shell, np.concatenate([design, first]), n - len(first))])


def _farthest(candidates: FloatArray, design: FloatArray, n: int) -> FloatArray:
    """Pick n candidates one by one, each the farthest from the design and from those already picked."""
    gaps, picked = distance.cdist(candidates, design).min(axis=1), []
    for _ in range(n):
        picked.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(candidates - candidates[picked[-1]], axis=1))
    return candidates[picked]
