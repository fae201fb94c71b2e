"""Running SALib on the unit cube."""

from typing import Any

import numpy as np
from scipy import special, stats

from uqlearn._support.typing import FloatArray
from uqlearn.inputs import Inputs

# How close to a face of the cube a point may lie; on the face an unbounded input is infinite.
_EDGE = 1e-9


def unit_problem(dim: int, groups: list[str] | None = None) -> dict[str, Any]:
    """Return a fresh problem dict, since SALib changes the one that it is given."""
    names = [f"u{position}" for position in range(dim)]
    return {"num_vars": dim, "names": names, "bounds": [[0.0, 1.0]] * dim, "groups": groups}


def from_unit_cube(inputs: Inputs, points: FloatArray) -> FloatArray:
    """Map each column through its own marginal."""
    return inputs.from_scores(special.ndtri(np.clip(points, _EDGE, 1 - _EDGE)))


def untied_ranks(X: FloatArray) -> FloatArray:
    """Rank each column, breaking ties by row: SALib's slices lose the rows that tie with the largest."""
    return np.asarray(stats.rankdata(X, method="ordinal", axis=0), dtype=float)
