"""Designs of experiments, on the unit cube and in standard normal space."""

import warnings

import numpy as np
from scipy import special
from scipy.spatial import distance
from scipy.stats import qmc

from uqlearn._support.checks import check_choice, draw_seed
from uqlearn._support.typing import FloatArray

DESIGNS = ("random", "lhs", "maximin", "sobol", "halton")
# The maximin search holds every pairwise distance, 200 MB at this size.
_MAX_MAXIMIN_POINTS = 5000
# More swaps spread the points further, at about 50 microseconds each.
_MAXIMIN_SWAPS = 2000
_SOBOL_BITS = 30


class QuasiRandom:
    """One scrambled Sobol or Halton sequence, drawn piece by piece."""

    def __init__(self, design: str, dim: int, rng: np.random.Generator) -> None:
        engine = qmc.Sobol if design == "sobol" else qmc.Halton
        self._engine = engine(dim, rng=draw_seed(rng))
        # Sobol points lie on a grid that includes 0; the middle of each cell has a finite normal score.
        self._offset = 0.5 ** (_SOBOL_BITS + 1) if design == "sobol" else 0.0

    def uniform(self, n: int) -> FloatArray:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            return np.asarray(self._engine.random(n) + self._offset)

    def normal(self, n: int) -> FloatArray:
        return np.asarray(special.ndtri(self.uniform(n)))


def unit_design(design: str, n: int, dim: int, rng: np.random.Generator) -> FloatArray:
    """Return n points in the unit cube, each of them uniformly distributed."""
    check_choice("design", design, DESIGNS)
    if design == "random":
        return rng.random((n, dim))
    if design in ("sobol", "halton"):
        return QuasiRandom(design, dim, rng).uniform(n)
    if design == "maximin" and n > _MAX_MAXIMIN_POINTS:
        raise ValueError(
            f"design='maximin' is limited to {_MAX_MAXIMIN_POINTS} points, got {n}. Use 'sobol' or 'lhs'."
        )
    points = np.asarray(qmc.LatinHypercube(dim, rng=draw_seed(rng)).random(n))
    return _spread_out(points, rng) if design == "maximin" and n > 2 and dim > 1 else points


def normal_design(design: str, n: int, dim: int, rng: np.random.Generator) -> FloatArray:
    """Return n points, each of them standard normal."""
    if design == "random":
        return rng.standard_normal((n, dim))
    return np.asarray(special.ndtri(unit_design(design, n, dim, rng)))


def _spread_out(points: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Swap coordinates between rows, which keeps a Latin hypercube, so as to part the closest pairs."""
    n, dim = points.shape
    squared = distance.squareform(distance.pdist(points, "sqeuclidean"))
    np.fill_diagonal(squared, np.inf)
    nearest = squared.min(axis=1)
    for other, column, coin in rng.integers([n, dim, 2], size=(_MAXIMIN_SWAPS, 3)):
        crowded = int(nearest.argmin())
        pair = [int(squared[crowded].argmin()) if coin else crowded, int(other)]
        points[pair, column] = points[pair[::-1], column]
        rows = distance.cdist(points[pair], points, "sqeuclidean")
        rows[[0, 1], pair] = np.inf
        if rows.min() <= nearest[crowded]:
            points[pair, column] = points[pair[::-1], column]
            continue
        changed = np.minimum(squared[pair], rows).min(axis=0) <= nearest
        changed[pair] = True
        squared[pair], squared[:, pair] = rows, rows.T
        nearest[changed] = squared[changed].min(axis=1)
    return points
