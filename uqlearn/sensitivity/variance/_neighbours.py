"""Standing in for a conditional distribution with the nearest rows of a sample."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special, stats
from sklearn.neighbors import NearestNeighbors

from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.sensitivity._indices import centred
from uqlearn.sensitivity._sample import Sample
from uqlearn.sensitivity.variance._shares import Shares
from uqlearn.sensitivity.variance._subsets import Scheme, Task, play

# More neighbours lower the noise, and reach further.
_NEIGHBOURS = 6
# Parts tied rows at random; far below the gap between distinct scores that matters.
_JITTER = 1e-4
# A tree beats comparing every pair up to this many columns, given enough queries to pay for building it.
_TREE_COLUMNS, _TREE_QUERIES = 5, 64
# Comparing every pair costs the square of this.
MAX_ROWS = 16_384
# Rows for each coefficient of the trend, so that it does not fit the noise.
_ROWS_PER_TERM = 20
_MAX_TREND_DEGREE = 4
# The share of a loss's bias correction that its interval allows to be wrong.
_CORRECTION_ERROR = 0.6
# The pairs of runs that bound the noise: more give a steadier bound, from runs further apart.
_CLOSEST_PAIRS = 200
# Correcting for more than this share of the variance would only magnify the noise.
_MAX_CORRECTION = 0.5


def normal_scores(X: FloatArray) -> FloatArray:
    """Replace each column by the normal scores of its ranks; tied rows share one."""
    return np.asarray(special.ndtri((stats.rankdata(X, axis=0) - 0.5) / len(X)))


class Pool:
    """Rows to search by any subset of their columns."""

    def __init__(self, keys: FloatArray, rng: np.random.Generator) -> None:
        self.keys, self._rng = keys, rng
        # One shift for all columns, so that two columns which are equal stay so.
        self._parted = keys + _JITTER * rng.standard_normal((len(keys), 1))
        self._squares = self._parted**2
        self._trees: dict[bytes, Any] = {}

    def nearest(self, given: BoolArray, queries: FloatArray, count: int) -> IntArray:
        """Return the rows nearest to each query in the given columns, the nearest first."""
        search = self._trees.get(given.tobytes())
        if search is None and len(queries) < _TREE_QUERIES:
            # Random orders ask for thousands of subsets, each too briefly to be worth setting a search up.
            gaps = (queries * (-2.0 * given)) @ self._parted.T + self._squares @ given
            near = np.argpartition(gaps, count - 1)[:, :count]
            return np.take_along_axis(near, np.take_along_axis(gaps, near, 1).argsort(), 1)
        if search is None:
            tree = given.sum() <= _TREE_COLUMNS
            search = NearestNeighbors(algorithm="kd_tree" if tree else "brute").fit(self._parted[:, given])
            if tree and len(self._trees) < 2 ** (_TREE_COLUMNS + 1):
                self._trees[given.tobytes()] = search
        return np.asarray(search.kneighbors(queries[:, given], count, return_distance=False))

    def around(self, given: BoolArray, rows: IntArray) -> IntArray:
        """Return the neighbours of some of the pool's own rows."""
        found = self.nearest(given, self._parted[rows], _NEIGHBOURS + 1)
        itself_last = np.argsort(found == rows[:, np.newaxis], axis=1, kind="stable")
        return np.take_along_axis(found, itself_last[:, :-1], axis=1)

    def one_near(self, given: BoolArray, queries: FloatArray) -> IntArray:
        """Return for each query one of its neighbours at random; never the nearest, which may be itself."""
        n = len(queries)
        if not given.any():
            return self._rng.integers(len(self.keys), size=n)
        found = self.nearest(given, queries + _JITTER * self._rng.standard_normal((n, 1)), _NEIGHBOURS + 1)
        return np.asarray(found[np.arange(n), 1 + self._rng.integers(_NEIGHBOURS, size=n)])


class Trend:
    """Least squares of some targets on any subset of some features, from one pass over the rows."""

    def __init__(self, features: FloatArray, targets: FloatArray) -> None:
        features = features - features.mean(axis=0)
        self._gram, self._products = features.T @ features, features.T @ targets
        # Identical columns then share a slope equally.
        self._gram[np.diag_indices_from(self._gram)] += 1e-9 * len(features)

    def slopes(self, used: BoolArray) -> FloatArray:
        return np.linalg.solve(self._gram[np.ix_(used, used)], self._products[used])


class NeighbourGame:
    """Losses from given runs alone: a row's loss is its squared distance from its neighbours' mean output.

    An additive trend in the known inputs is taken out first. That leaves the loss as it is, and removes most
    of what the neighbours' distance would add to it.

    Attributes
    ----------
    unexplained : ndarray of shape (m,)
        The share of the variance left when every input is known. It is 0 for a model, so it measures how
        far apart the neighbours are, or the noise.
    most_noise : ndarray of shape (m,)
        The same among the runs that lie closest together, which bounds the noise's share.
    """

    def __init__(self, sample: Sample, members: BoolArray, rng: np.random.Generator) -> None:
        sample, columns = sample[:MAX_ROWS], members.any(axis=0)
        X, self._members, self._rng = sample.X[:, columns], members[:, columns], rng
        self._outputs, (self._n, self._dim) = centred(sample.outputs), X.shape
        # Distances between ranks, unlike those between scores, do not leave the tails without neighbours.
        ranks = 2 * special.ndtr(normal_scores(X)) - 1
        self._pool, self._features = Pool(ranks, rng), _trend_features(X, ranks)
        self._trend = Trend(self._features, self._outputs)
        left = self._raw_loss(np.ones(self._dim, dtype=bool), np.arange(self._n)).mean(axis=0)
        variance = self._outputs.var(axis=0)
        self.unexplained = np.minimum(left / np.where(variance > 0, variance, 1), 1)
        everything = np.ones(self._dim, dtype=bool)
        nearest = self._pool.around(everything, np.arange(self._n))[:, 0]
        rows = np.argsort(np.sum((ranks - ranks[nearest]) ** 2, axis=1))[:_CLOSEST_PAIRS]
        changes = np.mean((self._outputs[rows] - self._outputs[nearest[rows]]) ** 2, axis=0) / 2
        self.most_noise = np.minimum(changes / np.where(variance > 0, variance, 1), self.unexplained)

    def shares(self, scheme: Scheme, confidence: float) -> Shares:
        """Play the scheme, and leave room for the bias that is taken out being wrong."""
        plans = [plan for plan, _ in scheme.tasks(np.arange(self._n), self._rng)]
        biases = [np.array([self._bias(given) for given in plan.subsets @ self._members]) for plan in plans]
        room = np.mean(
            [bias.T @ np.abs(plan.weights) for bias, plan in zip(biases, plans, strict=True)], axis=0
        )
        return play(self, scheme, self._n, confidence, self._rng).plus(
            _CORRECTION_ERROR * room, _CORRECTION_ERROR * room
        )

    def losses(self, tasks: Sequence[Task]) -> list[FloatArray]:
        return [
            np.stack([self._loss(given, rows) for given in plan.subsets @ self._members], axis=1)
            for plan, rows in tasks
        ]

    def _loss(self, given: BoolArray, rows: IntArray) -> FloatArray:
        """Distant neighbours miss a share of what the known inputs explain; give that back."""
        bias, spread = np.minimum(self._bias(given), _MAX_CORRECTION), self._outputs[rows] ** 2
        return np.asarray(
            (self._raw_loss(given, rows) - bias * spread) / (1 - bias) if given.any() else spread
        )

    def _bias(self, given: BoolArray) -> FloatArray:
        """Scale what is missed with every input known: squared distances fall as n^(−2/dimension)."""
        return np.asarray(
            self.unexplained * (self._n ** (2 / self._dim - 2 / given.sum()) if given.any() else 0)
        )

    def _raw_loss(self, given: BoolArray, rows: IntArray) -> FloatArray:
        near, used = self._pool.around(given, rows), np.tile(given, self._features.shape[1] // self._dim)
        offsets = self._features[rows] - self._features[near].mean(axis=1)
        gaps = (
            self._outputs[rows]
            - self._outputs[near].mean(axis=1)
            - offsets[:, used] @ self._trend.slopes(used)
        )
        return np.asarray(gaps**2 * self._n / (self._n - used.sum()) * _NEIGHBOURS / (_NEIGHBOURS + 1))


def _trend_features(X: FloatArray, ranks: FloatArray) -> FloatArray:
    """Return blocks of one feature an input: its value, then polynomials of its rank, as the rows allow."""
    n_blocks = min(len(X) // (_ROWS_PER_TERM * X.shape[1]), _MAX_TREND_DEGREE + 1)
    deviations = centred(X)
    values = deviations / np.where(deviations.any(axis=0), deviations.std(axis=0), 1)
    blocks = [values, *(special.eval_legendre(degree, ranks) for degree in (2, 1, 3, 4))]
    return np.hstack([X[:, :0], *blocks[:n_blocks]])
