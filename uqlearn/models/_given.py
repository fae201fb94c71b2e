"""Runs that the user already has."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from uqlearn._support.checks import as_real, check_same_index
from uqlearn.models._outputs import named_parts, side_by_side
from uqlearn.models._runs import Runs
from uqlearn.tables import as_table, check_points, labels_for, split_runs

# The columns beside inputs and outputs in a store's table and in an offline model's.
_BOOKKEEPING = ("run", "error", "error_")


def read_runs(runs: Any, names: Sequence[str], outputs: Sequence[str] = ()) -> Runs:
    """Read a pair (X, y), or one table whose other numeric columns are the `outputs`."""
    if isinstance(runs, str | os.PathLike | Mapping) or hasattr(runs, "columns"):
        points, y = _split(as_table(runs), names, outputs)
    elif isinstance(runs, tuple | list) and len(runs) == 2:
        points, y = split_runs(*runs)
    else:
        raise TypeError(f"runs must be a pair (X, y), or a table of both; got {type(runs).__name__}.")
    check_same_index(points, y)
    X, parts = check_points("X of runs", points, names), named_parts(y, vectorized=True)
    values, labels = (
        (as_real("y of runs", y), ()) if not parts else side_by_side(parts, len(next(iter(parts.values()))))
    )
    if values.ndim not in (1, 2) or len(values) != len(X) or not len(X):
        raise ValueError(
            f"runs has {len(X)} points and outputs of shape {values.shape}: give a row for each."
        )
    if not np.isfinite(X).all():
        raise ValueError("X of runs holds NaN or infinity. Leave those rows out.")
    # A store's table numbers the outputs that have no name.
    numbered = all(label.rstrip("0123456789") == "y" for label in labels)
    return Runs.of_outputs(X, values.reshape(len(X), -1), () if numbered else labels)


def _split(table: Any, names: Sequence[str], outputs: Sequence[str]) -> tuple[Any, Any]:
    import pandas as pd

    frame = pd.DataFrame(table)
    frame = frame.rename(columns={own: name for name, own in labels_for([*names, *outputs], frame).items()})
    if outputs and set(outputs) <= set(frame.columns):
        return frame, frame[list(outputs)]
    others = frame.drop(
        columns=[label for label in frame.columns if label in names or str(label).lower() in _BOOKKEEPING]
    )
    numbers = others.loc[
        :,
        [
            pd.to_numeric(others[label], errors="coerce").notna().any()
            and others[label].dtype.kind not in "mM"
            for label in others
        ],
    ]
    if not numbers.shape[1]:
        raise ValueError(f"runs has no column of outputs beside the inputs; it has {list(frame.columns)}.")
    return frame, numbers
