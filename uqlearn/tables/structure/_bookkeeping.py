"""The columns that number or date the rows, and the time of each row."""

import re
from typing import Any

import numpy as np

from uqlearn._support.typing import FloatArray

_IDENTIFIER = re.compile(
    r"unnamed: \d+|index|idx|\w+[ _.-]id"
    r"|[%#]?(?:specimen|sample|coupon|test|run|row|case|serial|probe|item|record|eval(?:uation)?|trial|job"
    r"|sim(?:ulation)?|reali[sz]ation|obs(?:ervation)?|design|point)?"
    r"[ _.-]*(?:id|no|nr|num|number|index|#)?\.?",
    re.IGNORECASE,
)
_DATE = re.compile(
    r"(?:\w+[ _])?(?:date|datum|datetime|timestamp)(?:[ _](?:serial|time|utc))?", re.IGNORECASE
)
# These are dates if their values could be.
_STAMP = re.compile(r".*date.*|day|when|\w+[ _](?:on|at)", re.IGNORECASE)
_YEAR = re.compile(r"(?:\w+[ _])?(?:year|yr|jahr|ann[ée]e)", re.IGNORECASE)
_CLOCK = re.compile(
    r"(?:t|x_value|(?:\w+[ _])?(?:time|zeit|temps|elapsed|day|month|hour|step)"
    r"|seconds)(?:[\W_].*)?",
    re.IGNORECASE,
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
# So many numbers in even steps are no measurements.
_SURELY_COUNTING = 12
# Dates as numbers: the range that is taken for one, its value at the start of 1970, and a year's worth.
_EPOCHS = ((1500, 2500, 1970, 1), (15_000, 75_000, 25_569, 365.2425), (3e8, 4e9, 0, 365.2425 * 86_400))


def bookkeeping(frame: Any, *, runs: bool = False) -> dict[Any, str]:
    """Return what each column holds that only tells the rows apart.

    Among `runs`, a column in even steps or a year may be an input that was swept, and is not one of these.
    """
    found: dict[Any, str] = {}
    for place, (label, column) in enumerate(frame.items()):
        name = str(label).strip()
        if column.dtype.kind not in "iuf":
            found |= {label: "dates"} if _dates(column) is not None else {}
            continue
        values = column.dropna().to_numpy(float)
        if _is_date(name, values) or (not runs and _is_time(name, values)):
            found[label] = "dates or times"
        elif _is_identifier(name, values) or (not runs and not place and _counts(values)):
            found[label] = "row or specimen numbers"
    return found


def labels_the_runs(name: str, values: FloatArray) -> bool:
    """Whether a column of these numbers, none of them missing, is the runs' date or number."""
    return _is_date(name.strip(), values) or _is_identifier(name.strip(), values)


def times_of(table: Any) -> FloatArray | None:
    """Return the time of each row of a frame or series, from a column or its index. Dates become years."""
    if not hasattr(table, "iloc") or not len(table):
        return None
    index = table.index.to_timestamp() if hasattr(table.index, "to_timestamp") else table.index
    columns = list(table.items()) if table.ndim == 2 and table.shape[1] > 1 else []
    # An index with no name numbers the rows, unless it holds dates or years.
    if index.nlevels == 1 and (
        index.name or index.dtype.kind not in "iuf" or _are_years(index.to_numpy(float))
    ):
        columns.append((index.name or "year", index.to_series()))
    found = []
    for label, column in columns:
        name, times = str(label).strip(), _dates(column)
        if column.dtype.kind == "m":
            times = column.dt.total_seconds().to_numpy()
        elif column.dtype.kind in "iuf":
            values = column.to_numpy(float, na_value=np.nan)
            if _is_date(name, values):
                start, year = _epoch(values) or (1970, 1)
                times = 1970 + (values - start) / year
            elif _is_time(name, values):
                times = values
        found += [times] if times is not None and np.isfinite(times).all() else []
    return max(found, key=lambda times: len(np.unique(times)), default=None)


def is_clock(name: str, values: FloatArray) -> bool:
    """Whether a column that only rises or falls does so as time passes, and not because it was sorted."""
    return bool(_CLOCK.fullmatch(name)) or _is_regular(values)


def _dates(column: Any) -> FloatArray | None:
    """Return dates, or texts that are dates in the one unambiguous form, as years."""
    import pandas as pd

    first = next(iter(column.iloc[:50].dropna()), None)
    if column.dtype.kind != "M" and not (column.dtype.kind in "OU" and _ISO_DATE.match(str(first))):
        return None
    dates = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True)
    days = (dates - pd.Timestamp("1970", tz="UTC")) / pd.Timedelta(days=1)
    return np.asarray(1970 + days.to_numpy(float, na_value=np.nan) / 365.2425)


def _epoch(values: FloatArray) -> tuple[float, float] | None:
    ranges = (each for each in _EPOCHS if len(values) and each[0] <= values.min() <= values.max() <= each[1])
    return next(((start, year) for _, _, start, year in ranges), None)


def _are_years(values: FloatArray) -> bool:
    return _epoch(values) == (1970, 1) and bool(np.all(values == np.round(values)))


def _is_date(name: str, values: FloatArray) -> bool:
    return bool(_DATE.fullmatch(name) or (_STAMP.fullmatch(name) and _epoch(values) not in (None, (1970, 1))))


def _is_time(name: str, values: FloatArray) -> bool:
    """A name is not enough: a time to failure and a flow per year are measured."""
    if _YEAR.fullmatch(name):
        return _are_years(values) or _is_regular(values) or name.lower() in ("year", "jahr")
    return bool(_CLOCK.fullmatch(name)) and _is_regular(values)


def _is_regular(values: FloatArray) -> bool:
    """Whether the values come in even steps, but for some jitter and gaps."""
    if len(values) < _SURELY_COUNTING:
        return False
    steps = np.diff(np.sort(values))
    return bool(np.mean(np.abs(steps - np.median(steps)) < 0.1 * np.median(steps)) > 0.75)


def _is_identifier(name: str, values: FloatArray) -> bool:
    if not (name and _IDENTIFIER.fullmatch(name)):
        return False
    return bool(np.all(values == np.round(values)) and len(np.unique(values)) > 0.9 * len(values))


def _counts(values: FloatArray) -> bool:
    return bool(
        len(values) >= _SURELY_COUNTING
        and values[0] == round(values[0])
        and np.all(np.diff(np.sort(values)) == 1)
    )
