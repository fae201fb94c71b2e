"""What the reducers share: how many eigenvectors to keep, and which way they point."""

from numbers import Real
from typing import Any

import numpy as np

from uqlearn._support.checks import check_count
from uqlearn._support.typing import FloatArray


def count_components(n_components: Any, eigenvalues: FloatArray, total: float | None = None) -> int:
    """Return a count as it is, or the fewest leading eigenvalues that hold a share of the total."""
    if isinstance(n_components, Real) and 0 < float(n_components) < 1:
        needed = float(n_components) * (eigenvalues.sum() if total is None else total)
        return min(int(np.searchsorted(np.cumsum(eigenvalues), needed)) + 1, len(eigenvalues))
    try:
        count = check_count("n_components", n_components)
    except ValueError:
        raise ValueError(
            f"n_components must be a count, or a share between 0 and 1; got {n_components!r}."
        ) from None
    if count > len(eigenvalues):
        raise ValueError(f"n_components={count} is more than the {len(eigenvalues)} there are. Lower it.")
    return count


def oriented(vectors: FloatArray) -> FloatArray:
    """Give each row the sign that makes its first large entry positive, so results repeat across machines."""
    sizes = np.abs(vectors)
    first = np.argmax(sizes >= 0.5 * sizes.max(axis=1, keepdims=True), axis=1)
    return np.asarray(vectors * np.sign(vectors[np.arange(len(vectors)), first])[:, None])


def check_weights(weights: Any, n_points: int) -> FloatArray:
    array = np.asarray(weights, dtype=float)
    if array.shape != (n_points,) or not np.all(np.isfinite(array) & (array > 0)):
        raise ValueError(f"weights must be a positive number for each of the {n_points} points of the grid.")
    return array
