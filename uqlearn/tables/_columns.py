"""Turning columns of cells into numbers, by one decimal mark that the table itself shows."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from uqlearn.tables._cells import censoring_of, is_missing, is_number, readings
from uqlearn.tables._heading import UNIT

_WITH_UNIT = re.compile(rf"\s*(?P<number>.*?[0-9.])\s*(?P<unit>{UNIT.pattern})\s*")
_TRUTH = {"true": True, "false": False}
_WHOLE = re.compile(r"\s*[-+−]?[0-9]{1,15}\s*")
#: What a spreadsheet takes for the start of a formula.
FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")
# The cells that say what kind a column is.
_SAMPLE = 2000


def marks_shown(cells: Iterable[Any]) -> set[str]:
    """Return the decimal marks that alone can read some of these cells."""
    found = (readings(censoring_of(cell)[1]) for cell in cells if isinstance(cell, str))
    return {next(iter(marks)) for marks in found if len(marks) == 1}


def sample_of(column: Any) -> list[Any]:
    return [cell for cell in column.iloc[:: len(column) // _SAMPLE + 1].tolist() if not is_missing(cell)]


def is_numeric(cells: list[Any]) -> bool:
    return 2 * sum(map(is_number, cells)) > len(cells) or not cells


def without_unit(column: Any) -> tuple[Any, str | None]:
    """Take a unit such as that of "380 MPa" off the cells, if they all have the same."""
    cells = sample_of(column)
    if not cells or is_numeric(cells):
        return column, None
    matches = [_WITH_UNIT.fullmatch(cell) if isinstance(cell, str) else None for cell in cells]
    units = Counter(match["unit"] for match in matches if match and is_number(match["number"]))
    unit, count = units.most_common(1)[0] if units else ("", 0)
    # Specimens 1a, 2a, ... are no years.
    if 2 * count <= len(cells) or (len(unit) == 1 and not any(f" {unit}" in str(cell) for cell in cells)):
        return column, None
    return column.map(lambda cell: cell.strip().removesuffix(unit) if isinstance(cell, str) else cell), unit


def converted(name: str, column: Any, mark: str | None, *, insist: bool) -> Any:
    """Return numbers where a column mostly holds them, and otherwise its text.

    `mark` reads "1.234" and "1,234", unless the column shows another and `insist` is false. With None, such
    a cell is refused. A cell that is no number stays as it is, so that whoever needs one can name it.
    """
    import pandas as pd

    cells = sample_of(column)
    if cells and all(str(cell).strip().lower() in _TRUTH for cell in cells):
        return column.map(
            lambda cell: _TRUTH.get(str(cell).strip().lower(), np.nan if is_missing(cell) else cell)
        )
    if not is_numeric(cells):
        return (column if _is_tidy(column) else column.map(_as_text)).infer_objects()
    try:
        # The few cells of text in a long column of numbers are all that needs a look.
        values = column.to_numpy(dtype=object, copy=True)
        texts = np.flatnonzero([type(cell) is not float for cell in values])
        marks = (set() if insist else marks_shown(values[texts])) or {mark or ""}
        table = {cell: _number(cell, marks, insist) for cell in set(values[texts])}
    except _Ambiguous as error:
        line = column.index[column == error.args[0]][0]
        raise ValueError(
            f"line {line + 1} has {error.args[0].strip()!r} in column {name!r}, which can be read in two "
            "ways: the mark may set off decimals or thousands. Say which with read_table(..., decimal=',' or "
            "'.')"
        ) from None
    whole = len(texts) == len(values) and all(
        type(cell) is int or _WHOLE.fullmatch(str(cell)) for cell in table
    )
    values[texts] = [table[cell] for cell in values[texts]]
    result = pd.Series(values, index=column.index)
    if any(not isinstance(number, float) for number in table.values()):
        return result
    return result.astype(np.int64 if whole and len(values) else float)


class _Ambiguous(Exception):
    pass


def _number(cell: Any, marks: set[str], insist: bool) -> Any:
    if is_missing(cell):
        return np.nan
    if not isinstance(cell, str):
        return float(cell) if is_number(cell) else cell
    side, text = censoring_of(cell)
    found: Mapping[str, float] = readings(text)
    values = {found[mark] for mark in marks if mark in found} or (set() if insist else set(found.values()))
    if len(values) > 1:
        raise _Ambiguous(cell)
    if not values:
        return _as_text(cell)
    return f"{'<' if side < 0 else '>'}{values.pop()!r}" if side else values.pop()


def _is_tidy(column: Any) -> bool:
    """Whether every cell is a text with nothing to strip, which one search of them all tells."""
    try:
        joined = "\0".join(["", *np.asarray(column, dtype=object), ""])
    except TypeError:
        return False
    blanks = [blank for blank in " \t\n\xa0" if blank in joined]
    edges = ["\0\0", "\0'", *(f"\0{blank}" for blank in blanks), *(f"{blank}\0" for blank in blanks)]
    return not any(edge in joined for edge in edges)


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return np.nan if cell is None else cell
    text = cell.strip()
    # The apostrophe that keeps a text from being a formula is no part of it.
    return (text[1:] if text.startswith("'") and FORMULA.match(text) else text) or np.nan


def as_name(cell: Any) -> str:
    text = _as_text(cell)
    return "" if is_missing(text) and not isinstance(text, str) else " ".join(str(text).split())
