"""The rows under a header that are no measurement: totals, statistics and notes."""

import re
from typing import Any

import numpy as np

from uqlearn.tables._cells import is_missing, is_number, read_number

_TOTAL = re.compile(
    r"\s*(?:(?:grand|sub)[ -]?)?(?:totals?|totale|totaal|sum|summe|somme|suma|gesamt|zwischensumme|σ)"
    r"(?P<rest>[ :(].*)?",
    re.IGNORECASE,
)
_STATISTIC = re.compile(
    r"\s*(?:mean|average|avg|median|mittel(?:wert)?|moyenne|media|min(?:imum)?|max(?:imum)?|count|n|range"
    r"|st(?:d|andard)?\.? ?dev(?:iation)?|std|s\.?d|stabw|écart.type|var(?:iance)?|c\.?o\.?v|cv)"
    r"\.?(?P<rest>[ :(].*)?",
    re.IGNORECASE,
)
_SUMMING = re.compile(
    r"=(?:SUM|SUBTOTAL|AVERAGE|MEDIAN|STDEV|VAR|MIN|MAX|COUNT)[A-Z.]*\(\$?([A-Z]+)\S*:\$?\1[$0-9].*"
)
# Statistics and notes are sought among so many last rows.
_FOOTER = 40
# An unlabelled total is told by its value only below so many rows: Fibonacci would fool it sooner.
_LEAST_SUMMED = 4


def summary_rows(frame: Any, *, notes: bool = False) -> dict[int, str]:
    """Return the positions of the rows that sum up the others, with the reason. `notes` adds closing text."""
    texts = [frame.iloc[:, k] for k, dtype in enumerate(frame.dtypes) if dtype.kind not in "biufcmM"]
    texts += [frame.index.to_series()] if frame.index.dtype.kind not in "biufcmM" else []
    found, numeric = dict[int, str](), _numeric_columns(frame)
    for column in texts:
        # In a long table, only the end is searched: a column of names would take longer than the reading.
        offset = max(len(column) - 100 * _FOOTER, 0)
        cells = column.iloc[offset:].tolist()
        totals = {
            k: cell for k, cell in enumerate(cells) if _is_label(_TOTAL, cell, frame, numeric, offset + k)
        }
        # A label that many rows have is a category.
        if 4 * len(totals) <= len(cells) or len(totals) == 1:
            found |= {offset + k: f"labelled {cell.strip()!r}" for k, cell in totals.items()}
    end = len(frame)
    while end > max(len(frame) - _FOOTER, 1):
        if not (reason := found.get(end - 1) or _closing(frame, texts, numeric, end - 1, notes)):
            break
        end -= 1
        found[end] = reason
    return dict(sorted(found.items()))


def _is_label(pattern: re.Pattern[str], cell: Any, frame: Any, numeric: list[int], row: int) -> bool:
    """A phrase such as "max iterations raised", after the numbers of a whole row, is a remark on that row."""
    if not isinstance(cell, str) or not (match := pattern.fullmatch(cell)):
        return False
    cells, is_phrase = frame.iloc[row].tolist(), (match["rest"] or "").lstrip(" :")[:1].isalnum()
    is_whole = bool(numeric) and all(is_number(cells[k]) for k in numeric)
    return not (is_phrase and is_whole and any(str(each) == cell for each in cells[numeric[-1] :]))


def _numeric_columns(frame: Any) -> list[int]:
    head = frame.iloc[: max(min(len(frame) // 2, 100), 1)]
    columns = (
        [cell for cell in head.iloc[:, k].tolist() if not is_missing(cell)] for k in range(head.shape[1])
    )
    return [k for k, cells in enumerate(columns) if 2 * sum(map(is_number, cells)) > len(cells)]


def _closing(frame: Any, texts: list[Any], numeric: list[int], row: int, notes: bool) -> str | None:
    for column in texts:
        label = column.iloc[row]
        if _is_label(_STATISTIC, label, frame, numeric, row) and not (column.iloc[:row] == label).any():
            return f"labelled {label.strip()!r}"
    cells = frame.iloc[row].tolist()
    if notes and numeric and not any(map(is_number, cells)):
        words = [cell for cell in cells if not is_missing(cell)]
        if words and all(_SUMMING.fullmatch(str(word)) for word in words):
            return "formulas that sum up the rows above"
        if len(words) == 1 and (len(cells) > 1 or " " in str(words[0])):
            return f"a note, {str(words[0])!r:.60}"
    totals = [k for k in numeric if is_number(cells[k]) and frame.dtypes.iloc[k].kind in "iuf"]
    if row >= _LEAST_SUMMED and totals and all(_is_sum(frame.iloc[: row + 1, k]) for k in totals):
        return "the sum of the rows above"
    return None


def _is_sum(column: Any) -> bool:
    values, last = column.to_numpy(dtype=float, na_value=np.nan)[:-1], read_number(column.iloc[-1]) or 0.0
    stands_out = abs(last) > 2 * np.nanmax(np.abs(values), initial=0)
    return bool(stands_out and np.isclose(np.nansum(values), last, rtol=1e-4, atol=0))
