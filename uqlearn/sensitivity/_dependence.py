"""Tests of whether the columns of some runs depend on one another."""

import numpy as np
from scipy import special, stats

from uqlearn._support.numerics import standardise
from uqlearn._support.typing import BoolArray, FloatArray

#: The chance that sound runs are taken for unsound ones.
FALSE_ALARM = 1e-4
# A rank correlation below this moves an index by less than most intervals, however significant it is.
_NEGLIGIBLE_CORRELATION = 0.05
# Tables and regressions count from this share of a column explained. Quasi-random designs have faint
# patterns.
_NEGLIGIBLE_SHARE = 0.1
# A cross table has so many classes a column at most, and rows a cell at least. The tables of all pairs
# together have a limit on their side, and on their rows.
_MOST_CLASSES, _ROWS_PER_CELL, _TABLE_SIDE, _TABLE_ROWS = 24, 4, 1500, 4000


def dependent_pairs(X: FloatArray, least: float = _NEGLIGIBLE_CORRELATION) -> BoolArray:
    """Tell which pairs of columns depend on each other, in rank or in distance from the middle."""
    n, dim = X.shape
    ranks = stats.rankdata(X, axis=0) - (n + 1) / 2
    features = np.hstack([ranks, np.abs(ranks) - np.abs(ranks).mean(axis=0)])
    features /= np.maximum(np.linalg.norm(features, axis=0), 1e-6)
    strongest = np.abs(features.T @ features).reshape(2, dim, 2, dim).max(axis=(0, 2))
    n_tests = max(2 * dim * (dim - 1), 1)
    t = -special.stdtrit(n - 2, FALSE_ALARM / n_tests / 2)
    return np.asarray((strongest > max(t / np.sqrt(n - 2 + t**2), least)) & ~np.eye(dim, dtype=bool))


def hidden_links(X: FloatArray) -> BoolArray:
    """Tell which pairs of columns are linked in a way that no correlation need show.

    A cross table shows a catalogue of designs, and a regression shows fractions of a whole.
    """
    links = _by_tables(X[:_TABLE_ROWS]) | _by_regression(X)
    return np.asarray((links | links.T) & ~np.eye(X.shape[1], dtype=bool))


def _by_tables(X: FloatArray) -> BoolArray:
    """Run Pearson's test on every pair, with a class for each value where the values are few."""
    n, dim = X.shape
    most = int(np.clip(min(np.sqrt(n / _ROWS_PER_CELL), _TABLE_SIDE / dim), 2, _MOST_CLASSES))
    tables = []
    for x in X.T:
        values, classes = np.unique(x, return_inverse=True)
        if len(values) > most or np.bincount(classes).min() < n / most / 2:
            classes = np.unique((stats.rankdata(x) - 0.5) * most // n, return_inverse=True)[1]
        members = np.equal.outer(classes, np.arange(classes.max() + 1))
        tables.append((members - members.mean(axis=0)) / np.sqrt(members.sum(axis=0)))
    sizes = np.array([table.shape[1] for table in tables])
    scaled, starts = np.hstack(tables), np.cumsum(sizes) - sizes
    shares = np.add.reduceat(np.add.reduceat((scaled.T @ scaled) ** 2, starts, axis=0), starts, axis=1)
    freedom = np.maximum(np.outer(sizes - 1, sizes - 1), 1)
    notable = shares - freedom / n > _NEGLIGIBLE_SHARE * np.minimum.outer(sizes - 1, sizes - 1)
    return np.asarray(notable & (n * shares > special.chdtri(freedom, FALSE_ALARM / dim**2)))


def _by_regression(X: FloatArray) -> BoolArray:
    """Test each pair's partial correlation, which is near −1 for parts of a fixed total or product."""
    n, dim = X.shape
    links = np.zeros((dim, dim), dtype=bool)
    if n < dim + 10:
        return links
    t = -special.stdtrit(n - dim, FALSE_ALARM / dim**2)
    least = max(t**2 / (n - dim + t**2), _NEGLIGIBLE_SHARE)
    logs = np.where(X.min(axis=0) > 0, np.log(np.maximum(X, np.finfo(float).tiny)), X)
    # A few extreme rows can pass for a correlation, so values count only where the tie is all but exact.
    for columns, bar in ((stats.rankdata(X, axis=0), least), (X, max(least, 0.8)), (logs, max(least, 0.8))):
        Z = standardise(columns)
        precision = np.linalg.inv(Z.T @ Z / n + 1e-9 * np.eye(dim))
        links |= precision**2 > bar * np.outer(precision.diagonal(), precision.diagonal())
    return links
