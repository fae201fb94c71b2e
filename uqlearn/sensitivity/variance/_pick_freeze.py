"""Sobol indices from pairs of points that share some inputs."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import Function
from uqlearn.inputs import Inputs, QuasiRandom
from uqlearn.sensitivity._base import require_finished
from uqlearn.sensitivity._indices import Indices, block_size, varies
from uqlearn.sensitivity.variance._shares import Shares, effective_sizes, heavy_tail_concerns, sampled_shares

MIN_ROWS = 4
# Rows are mapped to physical units this many at a time whatever the study's size, so that a larger study
# repeats a smaller one's points to the last bit.
_MAPPED_ROWS = 512
# Numbers sent to the model, or got back, at once: 32 MB.
_BATCH_VALUES = 2**22
# Numbers that are summed at once, few enough to stay in the processor's cache.
_CACHED_VALUES = 2**17
# An output with plateaus repeats a value within so many runs.
_FIRST_RUNS = 512


class BaseRuns:
    """The matrices A and B, side by side in one scrambled Sobol sequence. Each row is run once."""

    def __init__(self, function: Function, inputs: Inputs, rng: np.random.Generator) -> None:
        self.function, self._inputs = function, inputs
        self._sequence = QuasiRandom("sobol", 2 * inputs.standard_dim, rng)
        self._points: FloatArray = np.empty((0, inputs.dim))
        self._outputs: FloatArray | None = None

    def __len__(self) -> int:
        """Return how many of the points have been run."""
        return 0 if self._outputs is None else len(self._outputs)

    def points(self, n_points: int) -> FloatArray:
        """Return so many points, taken from A and B in turn."""
        n_pieces = -((len(self._points) - n_points) // (2 * _MAPPED_ROWS))
        self._points = np.concatenate([self._points, *(self._next_piece() for _ in range(n_pieces))])
        return self._points[:n_points]

    def first(self, n_points: int) -> tuple[FloatArray, FloatArray]:
        """Return so many points, and their outputs."""
        self.points(n_points)
        if self._outputs is None:
            self._outputs = self.function(self._points[:n_points])
        elif n_points > len(self._outputs):
            new = self.function(self._points[len(self._outputs) : n_points])
            self._outputs = np.concatenate([self._outputs, new])
        return self._points[:n_points], self._outputs[:n_points]

    def _next_piece(self) -> FloatArray:
        # An input's two values take adjacent dimensions, so the first inputs get the sequence's best.
        U = self._sequence.normal(_MAPPED_ROWS).reshape(_MAPPED_ROWS, -1, 2).transpose(0, 2, 1)
        return self._inputs.from_standard(U.reshape(2 * _MAPPED_ROWS, -1))


def calls_per_row(n_groups: int, second_order: bool) -> int:
    return (2 if second_order else 1) * n_groups + 2


class PickFreeze:
    """A finished study of n rows. A row holds A, B, and A with each group taken from B in turn.

    For second-order indices it also holds B with each group taken from A, as in Saltelli's design.
    """

    def __init__(
        self, base: BaseRuns, n: int, members: BoolArray, second_order: bool, planned: int = 0
    ) -> None:
        """The blocks are those of the `planned` rows, where fewer could be afforded."""
        self._block = block_size(max(n, planned))
        self.n, self._n_groups, self._second_order = n, len(members), second_order
        points, outputs = base.first(2 * n)
        self._pairs = points.reshape(n, 2, -1)
        nothing = np.zeros_like(members[:1])
        self._from_b = np.vstack([nothing, ~nothing, members, *([~members] if second_order else [])])
        outputs = outputs.reshape(n, 2, -1)
        self._take(outputs, self._batches(base.function, slice(0, n), outputs.shape[2], skip=2))

    def _take(self, base: FloatArray, batches: Iterable[tuple[slice, FloatArray]]) -> None:
        """Sum the terms batch by batch, so that the crossed runs of a long curve are never held."""
        self._finished = np.asarray(np.isfinite(base).all(axis=(1, 2)))
        self._centre = base[self._finished].mean(axis=(0, 1)) if self._finished.any() else 0.0
        ends, n_terms = np.full((2, base.shape[2]), np.nan), len(self._terms(np.zeros((1, self._width, 1))))
        self._totals = np.zeros((-(-self.n // self._block), n_terms, base.shape[2]))
        for batch, crossed in batches:
            for rows in _pieces(batch, _CACHED_VALUES // crossed[0].size):
                own = crossed[rows.start - batch.start : rows.stop - batch.start]
                outputs = np.concatenate([base[rows], own], axis=1)
                self._finished[rows] = np.isfinite(outputs).all(axis=(1, 2))
                for end, pick in zip(ends, (np.fmin, np.fmax), strict=True):
                    pick(end, pick.reduce(outputs, axis=(0, 1)), out=end)
                outputs -= self._centre
                self._add(self._totals, outputs, rows)
        require_finished(int(self._finished.sum()), MIN_ROWS, "rows of the design")
        self._varies, base = varies(ends), base[self._finished].reshape(-1, base.shape[2])
        self._stepped = _has_plateaus(base)
        base -= self._centre
        base *= base * self._varies
        self._sizes = effective_sizes(base)

    @property
    def _width(self) -> int:
        return calls_per_row(self._n_groups, self._second_order)

    def points(self, rows: slice, skip: int = 0) -> FloatArray:
        """Return the points of these rows as (rows, points a row, d)."""
        pairs = self._pairs[rows]
        return np.where(self._from_b[skip:], pairs[:, 1:], pairs[:, :1])

    def _batches(
        self, function: Function, rows: slice, width: int, skip: int = 0
    ) -> Iterator[tuple[slice, FloatArray]]:
        """Yield pieces of these rows, with a function's outputs there as (rows, points a row, width)."""
        for piece in _pieces(rows, _BATCH_VALUES // (len(self._from_b) * max(self._from_b.shape[1], width))):
            X = self.points(piece, skip)
            yield piece, function(X.reshape(-1, X.shape[2])).reshape(*X.shape[:2], -1)

    def shares(self, confidence: float) -> Shares:
        return self._estimate(self._totals, confidence)

    def controlled_shares(
        self, controls: Sequence[tuple[slice, Function, Shares]], confidence: float
    ) -> Shares:
        """Subtract the sampling error that surrogates show on the same rows, where their shares are known.

        Each control is some rows, a centred surrogate that was not trained on them, and its own shares.
        """
        sums, squared_error = np.zeros_like(self._totals), 0.0
        for rows, surrogate, known in controls:
            for piece, outputs in self._batches(surrogate, rows, len(self._varies)):
                self._add(sums, outputs, piece, self._expected_terms(known))
            squared_error += np.nan_to_num(known.indices.above * (rows.stop - rows.start) / self.n) ** 2
        return self._estimate(self._totals - sums, confidence).combined(np.sqrt(squared_error))

    def _add(self, sums: FloatArray, deviations: FloatArray, rows: slice, expected: Any = 0.0) -> None:
        """Add the terms of these rows to the (blocks, terms, m) sums over each block of the sequence."""
        size = self._block
        for block in range(rows.start // size, -(-rows.stop // size)):
            start, stop = max(block * size, rows.start), min((block + 1) * size, rows.stop)
            some, finished = deviations[start - rows.start : stop - rows.start], self._finished[start:stop]
            sums[block] += self._terms(some if finished.all() else some[finished]) - finished.sum() * expected

    def _terms(self, deviations: FloatArray) -> FloatArray:
        a, b, crossed = deviations[:, :1], deviations[:, 1:2], deviations[:, 2:]
        if not self._second_order:
            return _one_way_terms(a, b, crossed)
        from_a, from_b = np.split(crossed, 2, axis=1)
        i, j = np.triu_indices(self._n_groups, 1)
        # Only the interaction of i and j survives in this product's mean.
        products = np.einsum("rim,rjm->ijm", from_a - a, from_b - b)
        one_way = _one_way_terms(a, b, from_a) + _one_way_terms(b, a, from_b)
        return np.concatenate([one_way, products[i, j] + products[j, i]]) / 2

    def _expected_terms(self, known: Shares) -> FloatArray:
        shares, k = np.nan_to_num(known.value.T), self._n_groups
        ones = np.ones((2 * k + 1, shares.shape[1]))
        return np.asarray(np.vstack([shares[: 2 * k], ones, 0 * ones[:1], shares[2 * k :]]) * known.variance)

    def _read(self, sums: FloatArray) -> tuple[FloatArray, FloatArray]:
        k = self._n_groups
        gain, gap, variance_b, variance_a = sums[: 4 * k].reshape(4, k, -1)
        variance, chance, pairs = sums[4 * k], sums[4 * k + 1], sums[4 * k + 2 :]
        total = gap / variance_a
        # A·B has mean 0. Keeping it in the gain helps a weak input (Saltelli et al. 2010) and hurts a
        # strong one (Janon et al. 2014); the total index is the best weight between the two.
        first = (gain + np.clip(total, 0, 1) * chance) / variance_b
        return np.vstack([first, total, pairs / variance]).T, variance

    def _estimate(self, sums: FloatArray, confidence: float) -> Shares:
        shares = sampled_shares(self._read, sums * self._varies, int(self._finished.sum()), confidence)
        shares = replace(shares, indices=self._skewed(shares.indices))
        room = np.hypot(self._unseen_jumps(confidence), shares.indices.above[:-1]) - shares.indices.above[:-1]
        return shares.plus(0, np.nan_to_num(room)).flagged(*heavy_tail_concerns(self._sizes))

    def _skewed(self, indices: Indices) -> Indices:
        """Set the totals' intervals on the square-root scale: a mean of squares mostly errs low."""
        totals = np.arange(indices.value.shape[1]) // self._n_groups == 1
        value, half = indices.value, np.minimum(indices.above, 1)
        shift = np.where(
            totals & (value > 0), np.minimum(half, half**2 / (4 * np.where(value > 0, value, 1))), 0
        )
        return indices.plus(-shift / 2, shift)

    def _unseen_jumps(self, confidence: float) -> FloatArray:
        """Bound what an input adds that never moved an output with plateaus: it may yet, rarely.

        An output that is mostly on one plateau counts for as many rows as have left it.
        """
        return np.asarray(self._stepped * -np.log(1 - confidence) / (self._sizes / 2))[:, np.newaxis]


class GivenPickFreeze(PickFreeze):
    """A study that was run elsewhere. Its rows can be read in several ways, which count alike."""

    def __init__(self, outputs: FloatArray, n_groups: int, second_order: bool) -> None:
        """`outputs` has shape (ways, rows, points a row, m)."""
        ways = outputs[:, :, : calls_per_row(n_groups, second_order)]
        self.n, self._n_groups, self._second_order = outputs.shape[1], n_groups, second_order
        self._block, rows = block_size(self.n), slice(0, self.n)
        first = np.where(np.asarray(np.isnan(ways).any(axis=(0, 2)))[:, np.newaxis], np.nan, ways[0])
        self._take(first[:, :2], [(rows, first[:, 2:])])
        for way in ways[1:]:
            self._add(self._totals, way - self._centre, rows)
        self._totals /= len(ways)


def _has_plateaus(outputs: FloatArray) -> BoolArray:
    """Tell which outputs take fewer values than half of their runs. Most show at once that they do not."""

    def n_levels(columns: FloatArray) -> Any:
        return 1 + np.count_nonzero(np.diff(np.sort(np.ascontiguousarray(columns.T))), axis=1)

    stepped = n_levels(first := outputs[:_FIRST_RUNS]) < len(first)
    stepped[stepped] = n_levels(outputs[:, stepped]) < len(outputs) / 2
    return np.asarray(stepped)


def _one_way_terms(a: FloatArray, b: FloatArray, crossed: FloatArray) -> FloatArray:
    """Sum the products whose means are the first-order and total variances, three variances, and 0."""
    moved = crossed - a
    squares, a2, b2 = _dot(crossed, crossed), _dot(a, a), _dot(b, b)
    terms = _dot(b, moved), _dot(moved, moved) / 2, (b2 + squares) / 2, (a2 + squares) / 2
    return np.concatenate([*terms, (a2 + b2) / 2, _dot(a, b)])


def _dot(first: FloatArray, second: FloatArray) -> FloatArray:
    return np.asarray(np.einsum("rkm,rkm->km", first, second))


def _pieces(rows: slice, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(start, min(start + size, rows.stop)) for start in range(rows.start, rows.stop, size))
