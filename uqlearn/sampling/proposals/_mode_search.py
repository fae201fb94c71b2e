"""A search for the modes of a density that a weighted fit passes over.

The first points near a narrow mode are far down its slopes and carry no weight, but they do stand above
their neighbours. Such summits are followed uphill, by a quadratic fit where one holds.
"""

from typing import TypeAlias

import numpy as np
from scipy import special
from sklearn.neighbors import NearestNeighbors

from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.sampling._weights import WeightedSample
from uqlearn.sampling.proposals._gaussian import standard_logpdf
from uqlearn.surrogates import count_terms

#: The mean and covariance of a normal distribution.
Normal: TypeAlias = tuple[FloatArray, FloatArray]

# More searches find more modes, and each takes this share of the points, against 1 for the fitted proposal.
_MAX_SEARCHES, SEARCH_SHARE = 8, 0.08
# A summit stands above this many neighbours, and one more for each dimension.
_NEIGHBOURS = 6
# Summits are sought among this many of the highest points of the first level.
_CANDIDATES = 500
# The most coefficients of a quadratic around each summit, and around the highest points of all.
_MAX_LOCAL_TERMS, _MAX_TERMS = 250, 900
# A quadratic serves if it leaves less than this much of the variance unexplained.
_MAX_UNEXPLAINED = 0.1


def heights_of(sample: WeightedSample) -> FloatArray:
    """Return the log density in standard normal space."""
    return sample.values + standard_logpdf(sample.U)


class ModeSearch:
    """Points that move uphill through the growing pool, and ask for new points around themselves."""

    def __init__(self) -> None:
        self._rows: IntArray | None = None

    def advance(
        self, U: FloatArray, heights: FloatArray, means: FloatArray, covariances: FloatArray
    ) -> list[Normal]:
        """Return a normal for each search, but for those in the inner half of one of the given components."""
        dim = U.shape[1]
        search = NearestNeighbors(n_neighbors=min(_NEIGHBOURS + dim, len(U)), algorithm="brute").fit(U)
        rows = np.argsort(-heights)[:_CANDIDATES] if self._rows is None else self._rows
        while True:
            neighbours = search.kneighbors(U[rows], return_distance=False)
            best = neighbours[np.arange(len(rows)), heights[neighbours].argmax(axis=1)]
            if not (higher := heights[best] > heights[rows]).any():
                break
            rows = np.unique(np.where(higher, best, rows))
        self._rows = rows = rows[np.argsort(-heights[rows])[:_MAX_SEARCHES]]
        offsets = (U[rows] - means[:, np.newaxis]).swapaxes(1, 2)
        found = (offsets * np.linalg.solve(covariances, offsets)).sum(axis=1) < special.chdtri(dim, 0.5)
        return [_step(U, heights, row) for row in rows[~found.any(axis=0) & (heights[rows] > -np.inf)]]


def _step(U: FloatArray, heights: FloatArray, row: int) -> Normal:
    """Return the normal that fits the neighbours' heights, or else one that spans the nearest."""
    dim, squares = U.shape[1], ((U - U[row]) ** 2).sum(axis=1)
    nearest = np.argsort(squares)[: max(2 * count_terms(dim, 2), _NEIGHBOURS + dim)]
    width = np.sqrt(squares[nearest[: _NEIGHBOURS + dim][-1]] / dim) or 1.0
    fitted = _fit_normal((U[nearest] - U[row]) / width, heights[nearest], _MAX_LOCAL_TERMS)
    # A distribution wider than the one that the search started from describes a slope, not a mode.
    if fitted is None or width**2 * np.trace(fitted[1]) > dim:
        return U[row], width**2 * np.eye(dim)
    return U[row] + width * fitted[0], width**2 * (1 + 1 / np.sqrt(dim)) * fitted[1]


def distant_peak(U: FloatArray, heights: FloatArray) -> Normal | None:
    """Return the normal whose log density fits the highest points, if one does and lies beyond them."""
    dim = U.shape[1]
    rows = np.argsort(-heights)[: max(4 * count_terms(dim, 2), 100)]
    fitted = _fit_normal(U[rows], heights[rows], _MAX_TERMS)
    if fitted is None:
        return None
    peak, covariance = fitted
    offsets = (U[rows] - peak).T
    if np.median((offsets * np.linalg.solve(covariance, offsets)).sum(axis=0)) < 1.2 * dim:
        return None
    return peak, (1 + 1 / np.sqrt(dim)) * covariance


def _fit_normal(U: FloatArray, heights: FloatArray, max_terms: int) -> Normal | None:
    dim = U.shape[1]
    if count_terms(dim, 2) > min(max_terms, len(U) / 2) or np.isinf(heights).any():
        return None
    i, j = np.triu_indices(dim)
    design, heights = np.column_stack([np.ones(len(U)), U, U[:, i] * U[:, j]]), heights - heights.max()
    coefficients = np.linalg.lstsq(design, heights)[0]
    upper = np.zeros((dim, dim))
    upper[i, j] = coefficients[1 + dim :]
    precision = -upper - upper.T
    curvatures, unexplained = np.linalg.eigvalsh(precision), np.var(heights - design @ coefficients)
    if curvatures[0] <= 1e-10 * abs(curvatures[-1]) or unexplained >= _MAX_UNEXPLAINED * heights.var():
        return None
    covariance = np.linalg.inv(precision)
    return covariance @ coefficients[1 : 1 + dim], (covariance + covariance.T) / 2
