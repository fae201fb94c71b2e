"""The columns of measurements in a table, and why the others are none."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special, stats

from uqlearn._support.checks import warn_user
from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.tables import (
    as_table,
    bookkeeping,
    censoring_of,
    is_missing,
    read_number,
    summary_rows,
    times_of,
)

# Fewer values than this say nothing about the shape of a distribution.
MIN_ROWS = 5
# A column that varies by less than this share of its size is a constant with rounding errors.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Table:
    """The numeric columns of a table, with NaN where a value is missing."""

    names: list[str]
    values: FloatArray
    #: Whether the names are the user's own.
    named: bool
    #: Why each column that is not in `names`, and each row that is not in `values`, was left out.
    left_out: dict[str, str]
    #: For a column with censored values: 1 where the true value lies above the one shown, and −1 below.
    sides: dict[str, IntArray] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    #: The time of each row, where a column or the index gives it.
    times: FloatArray | None = None
    #: Which of the rows that were given are in `values`.
    kept: BoolArray = field(default_factory=lambda: np.empty(0, dtype=bool))

    @property
    def varying(self) -> list[int]:
        return list(np.flatnonzero(np.nanmin(self.values, axis=0) < np.nanmax(self.values, axis=0)).tolist())


def measurements(
    data: Any,
    columns: Sequence[str] | None = None,
    censored: Mapping[str, Any] | None = None,
    *,
    few: bool = False,
) -> Table:
    """Return the numeric columns of a file, a data frame, a dict of columns or an array; warn of the others.

    `censored` has, by column, the sides of its values, or the name of the column that holds them. With
    `few`, a column may have fewer values than a fit needs.
    """
    frame, named = _frame(table := as_table(data))
    notes = getattr(table, "attrs", {})
    units = dict(notes.get("units", {}))
    marks = {name: _marks(name, given, frame) for name, given in (censored or {}).items()}
    rows = summary_rows(frame) if named else {}
    dropped = {f"row {frame.index[row]!r}": reason for row, reason in rows.items()}
    if dropped:
        warn_user(f"Left out of {list(frame.columns)}: {'; '.join(map(', '.join, dropped.items()))}.")
    if lines := notes.get("left_out"):
        dropped[f"parts of the file of {', '.join(map(str, frame.columns[:3]))}"] = "; ".join(lines)
    kept = ~np.isin(np.arange(len(frame)), list(rows))
    if columns is None:
        wanted = [
            name
            for name in frame
            if not any(name == flag for flag in (censored or {}).values() if isinstance(flag, str))
        ]
    elif unknown := [
        name for name in ([columns] if isinstance(columns, str) else columns) if name not in frame
    ]:
        raise ValueError(f"columns names {unknown}; the table has {list(frame.columns)}.")
    else:
        wanted = [columns] if isinstance(columns, str) else list(columns)
    left_out, values, sides = {}, {}, dict[str, IntArray]()
    read = {name: _numbers(name, frame[name][kept], few) for name in wanted}
    numbers = frame[kept].assign(**{name: x for name, (x, _) in read.items() if not isinstance(x, str)})
    labelling = bookkeeping(numbers[wanted]) if columns is None and named and len(wanted) > 1 else {}
    for name, (column, side) in read.items():
        column = labelling.get(name, column)
        if isinstance(column, str):
            left_out[name] = column
            continue
        values[name], side = column, np.where(side, side, marks[name][kept] if name in marks else 0)
        sides |= {name: side} if side.any() else {}
    reasons = ", ".join(f"{name!r} ({reason})" for name, reason in left_out.items())
    if not values or (left_out and columns is not None):
        raise ValueError(
            f"data has no column of numbers{' in these' * bool(values)}; it has {reasons or 'no columns'}."
        )
    if left_out:
        warn_user(
            f"These columns are left out: {reasons}. Code text as numbers to keep it, or choose columns."
        )
    stacked, times = np.column_stack(list(values.values())), times_of(numbers)
    return Table(list(values), stacked, named, left_out | dropped, sides, units, times, kept)


def without_row_numbers(frame: Any) -> Any:
    """Return runs without the columns that only number or date them, and warn of those."""
    if not (dropped := list(bookkeeping(frame, runs=True))):
        return frame
    warn_user(f"These columns are left out, as they number or date the runs: {dropped}.")
    return frame.drop(columns=dropped)


def _frame(data: Any) -> tuple[Any, bool]:
    import pandas as pd

    if isinstance(data, Mapping):
        data = {label: pd.Series(column) for label, column in data.items()}
    try:
        frame = pd.DataFrame(data)
    except (TypeError, ValueError):
        raise ValueError(
            "data must be a path, a data frame, a dict of columns or an array with a row per measurement; "
            f"got {type(data).__name__} of shape {getattr(data, 'shape', 'unknown')}."
        ) from None
    named = hasattr(data, "columns") or not isinstance(frame.columns, pd.RangeIndex)
    named = named and list(frame.columns) != [0]
    names = [str(label) if named else f"x{position + 1}" for position, label in enumerate(frame.columns)]
    if len(set(names)) < len(names):
        raise ValueError(f"data has several columns named {max(names, key=names.count)!r}. Rename them.")
    return frame.set_axis(names, axis=1), named


def _marks(name: str, given: Any, frame: Any) -> IntArray:
    if name not in frame or (isinstance(given, str) and given not in frame):
        raise ValueError(f"censored names {name!r} and {given!r:.40}; the table has {list(frame.columns)}.")
    return read_sides(name, frame[given] if isinstance(given, str) else given, len(frame))


def read_sides(name: str, marks: Any, n: int) -> IntArray:
    """Return 1 for each value that is marked as lying above the one shown, and −1 below."""
    words = {"yes": 1, "x": 1, "true": 1, ">": 1, "<": -1, "no": 0, "false": 0}
    cells = np.ravel(marks).tolist()
    sides = [
        0 if is_missing(cell) else words.get(str(cell).strip().lower(), read_number(cell)) for cell in cells
    ]
    if len(sides) != n or not set(sides) <= {-1, 0, 1}:
        raise ValueError(
            f"censored must mark each of the {n} values of {name!r}: True or 1 where the true value "
            "lies above it, -1 where it lies below, and False or 0 elsewhere."
        )
    return np.array(sides, dtype=int)


def _numbers(name: str, column: Any, few: bool = False) -> tuple[FloatArray | str, IntArray]:
    """Return a column as floats, or what it holds instead; and the sides of its censored values."""
    sides = np.zeros(len(column), dtype=int)
    if column.dtype.kind in "mM":
        return "dates or durations", sides
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        cells = column.astype(object).where(column.notna(), "").tolist()
        limits = [censoring_of(cell) for cell in cells]
        sides[:], parsed = [side for side, _ in limits], [read_number(text) for _, text in limits]
        unread = [cell for cell, number in zip(cells, parsed, strict=True) if number is None]
        values = np.array(parsed, dtype=float)
        commas = " Read the file with uqlearn.read_table, which knows decimal commas."
        commas *= bool(unread and re.fullmatch(r"\s*-?[\d.]+,\d+\s*", str(unread[0])))
        if len(unread) > np.isfinite(values).sum():
            return f"not numbers, such as {str(unread[0])!r}" + (f".{commas[:-1]}" if commas else ""), sides
        if unread:
            # Such an entry may stand for an extreme value; skipping it would cut off one tail.
            raise ValueError(
                f"Column {name!r} holds numbers, but also {len(unread)} other entries such as {unread[0]!r}. "
                f"Replace each by a number, by a limit such as '<0.5', or by NaN if it is missing.{commas}"
            )
    count = np.count_nonzero(~np.isnan(values))
    if np.isinf(values).any():
        raise ValueError(f"Column {name!r} holds an infinite value. Replace it by a number or NaN.")
    if 0 < count < MIN_ROWS and not few:
        raise ValueError(
            f"Column {name!r} has {count} values and needs at least {MIN_ROWS}. Check that each row is a "
            "measurement, or describe this input with marginal(...)."
        )
    if not count:
        return "empty", sides
    if np.nanmax(values) - np.nanmin(values) < _ROUNDING * np.nanmax(np.abs(values)):
        return np.where(np.isnan(values), np.nan, np.nanmedian(values)), sides
    return np.asarray(values), sides


def rank_scores(X: FloatArray) -> FloatArray:
    """Return the normal scores of each column's ranks. Ties share a rank and NaN stays NaN."""
    ranks = stats.rankdata(X, axis=0, nan_policy="omit")
    return np.asarray(special.ndtri(ranks / (np.isfinite(X).sum(axis=0) + 1)))


def complete_rows(X: FloatArray) -> FloatArray:
    """Return the rows that have no missing value."""
    return np.asarray(X[~np.isnan(X).any(axis=1)])
