"""Cutting runs into folds, so that no held-out run has a copy among the training ones."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from sklearn.model_selection import KFold

from uqlearn._support.checks import check_count, draw_seed
from uqlearn._support.typing import IntArray

# With fewer distinct points than this, repeats are taken for the levels of a discrete input.
_MIN_POINTS = 10


def distinct_rows(X: Any) -> tuple[IntArray, IntArray]:
    """Return the first row of each distinct point, in order, and each row's place among those."""
    _, first, place = np.unique(X, axis=0, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[place.ravel()]


def replicate_groups(X: Any) -> IntArray:
    """Number the rows from 0, giving the repeats of a run one number.

    Discrete inputs meet the same point again by chance, and so will new runs. Rows therefore count as
    repeats only if some column is continuous, having another value at every distinct point.
    """
    values = np.asarray(X)
    if values.ndim != 2 or values.dtype.kind != "f":
        return np.arange(np.shape(X)[0])
    levels = 1 + np.count_nonzero(np.diff(np.sort(values, axis=0), axis=0), axis=0).max(initial=0)
    if _MIN_POINTS <= levels < len(values):
        first, place = distinct_rows(values)
        if len(first) == levels:
            return place
    return np.arange(len(values))


def folds(cv: Any, X: Any, y: Any, rng: np.random.Generator) -> list[tuple[IntArray, IntArray]]:
    """Return training and test rows. A number of folds shuffles, since runs often come sorted."""
    if isinstance(cv, Iterable) and not isinstance(cv, str):
        return list(cv)
    if hasattr(cv, "get_n_splits"):
        return list(cv.split(X, y))
    count, groups = check_count("cv", cv, minimum=2), replicate_groups(X)
    if len(groups) < 2:
        raise ValueError(f"Cross-validation needs at least 2 runs, but n_samples={len(groups)}. Add runs.")
    points = np.unique(groups)
    splitter = KFold(min(count, len(points)), shuffle=True, random_state=draw_seed(rng))
    tested = (np.isin(groups, rows) for _, rows in splitter.split(points))
    return [(np.flatnonzero(~mask), np.flatnonzero(mask)) for mask in tested]
