"""Getting back the labels of a category from a file, which turns "true" into True and "01" into 1."""

from collections import defaultdict
from typing import Any

import numpy as np

from uqlearn._support.labels import Labels, is_text
from uqlearn.tables._cells import is_missing, readings


def _forms(cell: Any, unit: str = "") -> set[Any]:
    """Return all that a cell may have been written as, or read as."""
    if is_missing(cell):
        return {None}
    if isinstance(cell, str):
        text = " ".join(cell.split())
        return {text.casefold(), *readings(text.removesuffix(unit)).values()}
    return {str(cell).casefold()} if isinstance(cell, bool) else {cell, str(cell).removesuffix(" 00:00:00")}


def as_labels(name: str, column: Any, labels: Labels, unit: str = "") -> Any:
    """Return a named column with the label that each cell spells. A column of codes is returned as it is."""
    cells = np.asarray(column)
    if not is_text(labels):
        return column
    # A file gives whole labels back as integers, so floats that could be their codes are that.
    whole = all(label.strip().isdigit() for label in labels)
    if cells.dtype.kind == "f" and whole and np.isin(cells, np.arange(len(labels))).all():
        return column
    spelled: defaultdict[Any, set[str]] = defaultdict(set)
    for label in labels:
        for form in _forms(label, unit):
            spelled[form].add(label)
    flat, found = np.asarray(column, dtype=object).ravel().tolist(), {}
    for cell in dict.fromkeys(None if cell != cell else cell for cell in flat if str(cell) != "<NA>"):
        matches = {cell} if cell in labels else {each for form in _forms(cell) for each in spelled[form]}
        if len(matches) > 1:
            raise ValueError(
                f"{name} has {cell!r}, which may be any of the labels {sorted(map(str, matches))}. "
                "Give a data frame with that column as text, or labels that differ by more than spelling."
            )
        found[str(cell)] = matches.pop() if matches else cell
    texts = [
        found.get("None" if str(cell) == "nan" and cell not in labels else str(cell), cell) for cell in flat
    ]
    if not all(isinstance(text, str) for text in texts):
        if cells.dtype.kind == "b":
            raise ValueError(f"{name} is one of {list(labels)}, got True or False. Give the labels.")
        return column
    return np.array(texts, dtype=object).reshape(cells.shape)
