"""Categories: arrays hold a code for each, and users and their models see its label."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from uqlearn._support.typing import FloatArray

#: The labels of one input, all text or all numbers.
Labels: TypeAlias = tuple[Any, ...]


class Names(list[str]):
    """The names of some columns. The labels of the categorical ones go wherever the names go."""

    def __init__(self, names: Iterable[str] = (), labels: Mapping[str, Labels] | None = None) -> None:
        super().__init__(names)
        self.labels = dict(getattr(names, "labels", {}) if labels is None else labels)


def some_names(names: Sequence[str], columns: Iterable[int]) -> Names:
    some = [names[column] for column in columns]
    return Names(some, {name: own for name, own in Names(names).labels.items() if name in some})


def labels_by_column(names: Sequence[str]) -> dict[int, Labels]:
    return {names.index(name): labels for name, labels in getattr(names, "labels", {}).items()}


def is_text(labels: Labels) -> bool:
    return isinstance(labels[0], str)


def codes_of(labels: Labels) -> FloatArray:
    """Text is numbered from 0, and a number is its own code."""
    return np.arange(len(labels), dtype=float) if is_text(labels) else np.array(labels, dtype=float)


def places(name: str, x: FloatArray, labels: Labels) -> Any:
    """Return where each code stands among the labels."""
    matches = np.equal.outer(x, codes_of(labels))
    if not (known := matches.any(axis=-1)).all():
        raise ValueError(f"{name} is one of {list(labels)}, and {x[~known][0]:g} is not the code of any.")
    return matches.argmax(axis=-1)


def label_of(name: str, code: float, labels: Labels | None) -> str:
    """Return a value as a message should show it."""
    return repr(labels[places(name, np.array([code]), labels)[0]]) if labels else f"{code:g}"


def encode(name: str, column: Any, labels: Labels) -> Any:
    """Return the codes of a column of labels. Codes are returned as they are."""
    column = np.asarray(column)
    if column.dtype.kind in "biuf" or not is_text(labels):
        return column
    codes = dict(zip(labels, codes_of(labels), strict=True))
    cells = [codes.get(cell, cell) for cell in column.ravel().tolist()]
    if unknown := [cell for cell in cells if isinstance(cell, str)]:
        raise ValueError(f"{name} is one of {list(labels)}, got {unknown[0]!r}. Check its spelling.")
    return np.reshape(cells, column.shape)


def decoded_columns(X: FloatArray, names: Sequence[str]) -> list[Any]:
    """Return a copy of each column of X, with labels in place of codes."""
    columns = list(X.T.copy())
    for column, labels in labels_by_column(names).items():
        columns[column] = np.array(labels)[places(names[column], columns[column], labels)]
    return columns


def decoded(X: FloatArray, names: Sequence[str]) -> Any:
    """Return a copy of X, as an array of objects if some labels are text."""
    if not any(map(is_text, labels_by_column(names).values())):
        return X.copy()
    return np.column_stack([column.astype(object) for column in decoded_columns(X, names)])


def as_frame(X: FloatArray, names: Sequence[str]) -> Any:
    """Return points as a data frame, with labels in place of codes."""
    import pandas as pd

    if not labels_by_column(names):
        return pd.DataFrame(X, columns=names)
    return pd.DataFrame(dict(zip(names, decoded_columns(np.asarray(X), names), strict=True)))
