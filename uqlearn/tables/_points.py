"""Points as users give them: an array, a frame, a dict or a file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from uqlearn._support.checks import as_real
from uqlearn._support.labels import encode, labels_by_column
from uqlearn._support.typing import FloatArray
from uqlearn.tables._categories import as_labels
from uqlearn.tables._cells import read_number
from uqlearn.tables._read import as_table, labels_for


def check_points(name: str, points: Any, names: Sequence[str]) -> FloatArray:
    """Return an (n, d) float array with its columns in the order of `names`.

    A data frame, series or dict is matched by name, never by position. One point may be given flat.
    Labels become their codes, and a path is read.
    """
    points = as_table(points)
    if isinstance(points, dict) or hasattr(points, "columns") or hasattr(points, "iloc"):
        keys = points.columns if hasattr(points, "columns") else points.keys()
        labels = labels_for(names, keys)
        missing = [column for column in names if column not in labels]
        if missing:
            raise ValueError(
                f"{name} has no column named {missing}; it has {list(map(str, keys))}. Rename its columns, "
                f"or pass a plain array in the order {list(names)}."
            )
        columns, units = (
            [points[labels[column]] for column in names],
            getattr(points, "attrs", {}).get("units", {}),
        )
        for column, own in labels_by_column(names).items():
            unit = units.get(labels[names[column]], "")
            columns[column] = as_labels(names[column], columns[column], own, unit)
    elif labels_by_column(names) and np.shape(points)[-1:] == (len(names),):
        columns = list(np.array(points, dtype=getattr(points, "dtype", object)).T)
    else:
        columns = []
    for column, own in labels_by_column(names).items() if columns else ():
        columns[column] = encode(names[column], columns[column], own)
    numbers = [_numbers(name, label, column) for label, column in zip(names, columns, strict=False)]
    array = np.column_stack(numbers) if columns else as_real(name, points)
    if array.ndim == 1 and len(names) in (1, len(array)):
        array = array.reshape(-1, len(names))
    if array.ndim != 2 or array.shape[1] != len(names):
        raise ValueError(
            f"{name} must have a row per point and {len(names)} columns, got shape {array.shape}."
        )
    return array


def _numbers(name: str, label: str, column: Any) -> FloatArray:
    """Return a column as floats, or name the cell that is no number."""
    try:
        return as_real(f"Column {label!r} of {name}", column)
    except ValueError:
        if np.asarray(column).dtype.kind not in "OU":
            raise
    cells = np.ravel(np.asarray(column, dtype=object)).tolist()
    numbers = [np.nan if str(cell) == "<NA>" else read_number(cell) for cell in cells]
    if None in numbers:
        row = numbers.index(None)
        raise ValueError(
            f"{name} must hold numbers only, and row {row + 1} of column {label!r} has {cells[row]!r:.60}. "
            "Correct that cell, or leave out its row."
        )
    return np.array(numbers, dtype=float)
