"""Which outputs are past their thresholds in the runs that fail."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from uqlearn._support.typing import BoolArray, FloatArray

# The latest batches are kept, up to about so many bytes.
_MOST_BYTES = 2**24


class FailedOutputs:
    """A bit for each output of each failing run, and one for a crash, under a hash of the point."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names, self._size = list(names), 0
        self._batches: deque[tuple[Any, Any]] = deque()

    def add(self, X: FloatArray, failed: BoolArray, crashed: BoolArray) -> None:
        bits = np.packbits(np.column_stack([failed & ~crashed[:, np.newaxis], crashed]), axis=1)
        self._batches.append((_hashes(X), bits))
        self._size += bits.nbytes + 8 * len(bits)
        while self._size > _MOST_BYTES and len(self._batches) > 1:
            self._size -= sum(part.nbytes for part in self._batches.popleft())

    def shares(self, X: FloatArray, weights: FloatArray) -> dict[str, float]:
        """Return each output's share of these weighted failures, as far as they were run."""
        keys, bits = map(np.concatenate, zip(*self._batches, strict=True))
        _, known, asked = np.intersect1d(keys, own := _hashes(X), return_indices=True)
        if not len(known):
            return {}
        totals = np.bincount(np.unique(own, return_inverse=True)[1], weights)[
            np.searchsorted(np.unique(own), own[asked])
        ]
        *shares, crashed = (
            totals @ np.unpackbits(bits[known], axis=1, count=len(self.names) + 1) / totals.sum()
        )
        return dict(zip(self.names, shares, strict=True)) | ({"a crash": crashed} if crashed else {})


def _hashes(X: FloatArray) -> Any:
    """Single precision makes them the same for a point that is mapped from U twice."""
    with np.errstate(over="ignore"):
        words = np.ascontiguousarray(X, dtype=np.float32).view(np.uint32)
    return words @ np.random.default_rng(0).integers(2**63, size=X.shape[1], dtype=np.uint64)
