"""One column of measurements, with the columns that say how each was recorded."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from uqlearn._support.causes import Concern
from uqlearn._support.checks import as_real
from uqlearn._support.typing import FloatArray
from uqlearn.inputs._table import MIN_ROWS, measurements, read_sides
from uqlearn.inputs.fitting._censoring import Censoring, ends_of
from uqlearn.tables import as_table, censoring_of, look_at, odd_values, read_number

_RANGE = re.compile(r"\s*(?:[\[(](.+?)\s*[,;]\s*(.+?)[\])]|(.*?[0-9.])\s*(?:-|–|\.\.|to)\s*(.+?))\s*")
# Counted values are listed one by one, and this many take about a gigabyte.
_MOST_COUNTED = 10**7


@dataclass(frozen=True)
class Column:
    """`x` has a number for each value that is not missing. `concerns` say what is odd about them."""

    name: str
    x: FloatArray
    censoring: Censoring | None
    concerns: list[Concern]


def read_column(values: Any, censored: Any, upper: Any, counts: Any, entry: Any) -> Column:
    """Each of the other arguments has an entry for every value, or names a column of the table."""
    values, given = _named(as_table(values), censored=censored, upper=upper, counts=counts, entry=entry)
    if counts is None and _are_classes(values):
        values, given["counts"] = values.index.to_series(), values.to_numpy()
    name = str(next(iter(getattr(values, "columns", [getattr(values, "name", None) or "x1"]))))
    times, ends = None, _ends(values)
    if (ends is not None) + (censored is not None) + (upper is not None) > 1:
        raise ValueError("Give ranges in one way only: in values, by censored=, or by upper=.")
    if upper is not None:
        # An empty end is an open one.
        low = _beside("values", values, len(values))
        high = _beside("upper", given["upper"], len(low))
        ends = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    if ends is None:
        table = measurements(values, few=True)
        if len(table.names) != 1:
            raise ValueError(
                f"values must be one column, got {len(table.names)}. For a table, use Inputs.fit."
            )
        name, kept, times = table.names[0], table.kept, table.times
        marks = (
            np.zeros(len(kept), int) if censored is None else read_sides(name, given["censored"], len(kept))
        )
        sides = table.sides.get(name, marks[kept])
        ends = ends_of(table.values[:, 0], np.where(sides, sides, marks[kept]))
    else:
        kept = np.ones(len(ends[0]), dtype=bool)
    entries = np.nan_to_num(
        _beside("entry", np.nan if entry is None else given["entry"], len(kept)), nan=-np.inf, neginf=-np.inf
    )[kept]
    repeats = _whole(_beside("counts", 1 if given["counts"] is None else given["counts"], len(kept))[kept])
    repeats *= np.isfinite(ends).any(axis=0)
    known = Censoring(np.where(np.isinf(ends[0]), entries, ends[0]), ends[1], entries)
    _check(known, np.flatnonzero(kept), repeats > 0)
    rows = np.repeat(np.arange(len(repeats)), repeats)
    if len(rows) < MIN_ROWS:
        raise ValueError(
            f"Column {name!r} has {len(rows)} values and needs at least {MIN_ROWS}. Check that each row is a "
            "measurement, or describe this input with marginal(...)."
        )
    known = known[rows]
    x, is_plain = known.points, known.seen.all() and np.isinf(known.entry).all()
    # Life tables and classes are listed by kind and size, and not as they came.
    if is_plain and given["counts"] is None:
        return Column(
            name, x, None, look_at(x[:, np.newaxis], [name], None if times is None else times[rows])
        )
    return Column(name, x, None if is_plain else known, odd_values(x[known.seen, np.newaxis], [name]))


def _named(values: Any, **given: Any) -> tuple[Any, dict[str, Any]]:
    """Take the columns that the arguments name out of the table."""
    import pandas as pd

    values = pd.DataFrame(values) if isinstance(values, Mapping) else values
    named = {key: label for key, label in given.items() if isinstance(label, str)}
    for key, label in named.items():
        if label not in (labels := list(getattr(values, "columns", ()))):
            raise ValueError(f"{key}={label!r} must name a column of the table, which has {labels}.")
        given[key] = values[label]
    return values.drop(columns=list(set(named.values()))) if named else values, given


def _are_classes(values: Any) -> bool:
    """Whether these are counts by class, as pandas's `value_counts` gives them."""
    import pandas as pd

    return isinstance(values, pd.Series) and len(values) > 0 and isinstance(values.index[0], pd.Interval)


def _ends(values: Any) -> tuple[FloatArray, FloatArray] | None:
    """Return the ends of scipy's censored data, pandas's intervals or texts such as "10-20", if any are."""
    if isinstance(values, stats.CensoredData):
        # scipy offers no public way to its data.
        seen, left, right, inside = (
            vars(values)[f"_{key}"] for key in ("uncensored", "left", "right", "interval")
        )
        low = np.concatenate([seen, np.full(len(left), -np.inf), right, inside[:, 0]])
        return low, np.concatenate([seen, left, np.full(len(right), np.inf), inside[:, 1]])
    cells = np.asarray(values)
    if cells.dtype.kind not in "OU" or cells.size != len(np.atleast_1d(cells)):
        return None
    ranges = [_range(cell) for cell in cells.ravel().tolist()]
    if not any(ranges):
        return None
    low, high = np.transpose(
        [found or _single(cell) for cell, found in zip(cells.ravel().tolist(), ranges, strict=True)]
    )
    return low, high


def _range(cell: Any) -> tuple[float, float] | None:
    if hasattr(cell, "left") and hasattr(cell, "right"):
        return as_real("values", cell.left).item(), as_real("values", cell.right).item()
    match = isinstance(cell, str) and read_number(cell) is None and _RANGE.fullmatch(cell)
    low, high = (read_number(end) for end in match.groups() if end) if match else (None, None)
    return None if low is None or high is None else (low, high)


def _single(cell: Any) -> tuple[float, float]:
    side, text = censoring_of(cell)
    if (number := read_number(text)) is None:
        raise ValueError(f"values holds ranges, but also {cell!r}. Write it as '10-20', '<10', '>20' or NaN.")
    return -np.inf if side < 0 else number, np.inf if side > 0 else number


def _beside(key: str, given: Any, n: int) -> FloatArray:
    column = as_real(key, as_table(given))
    if column.size != n and column.ndim:
        raise ValueError(f"{key} must have an entry for each of the {n} values, and has {column.size}.")
    return np.broadcast_to(column.ravel(), n)


def _whole(counts: FloatArray) -> Any:
    if (bad := ~(counts >= 0) | (counts != np.round(counts))).any():
        raise ValueError(
            f"counts must be whole numbers from 0, got {counts[bad][0]:g}. Multiply shares by the size of "
            "the sample, on which the tests and intervals rest."
        )
    if counts.sum() > _MOST_COUNTED:
        raise ValueError(f"counts add up to over {_MOST_COUNTED:,}. Divide them all by a power of ten.")
    return counts.astype(int)


def _check(known: Censoring, rows: Any, used: Any) -> None:
    for bad, fault in (
        (known.low < known.entry, "lies before its entry. Give both as ages, from the same origin"),
        (known.low > known.high, "ends below where it starts. Give the lower ends first"),
    ):
        if (bad & used).any():
            row = int(np.argmax(bad & used))
            raise ValueError(f"Row {rows[row] + 1}, from {known.low[row]:g} to {known.high[row]:g}, {fault}.")
