"""Telling the rows of a header apart: names, the groups above them, units, and what a logger adds."""

import re
from collections.abc import Collection, Sequence
from typing import Any

from uqlearn.tables._cells import is_blank, is_missing

Row = Sequence[Any]
_BASE_UNITS = (
    r"[pnµμumcdhkMG]?(?:m|g|s|N|Pa|J|W|Wh|V|A|K|Hz|Nm|l|L|bar|mol|Ohm|ohm|Ω|F|H|S|T|t|eV|rad|strain|ε)"
    r"|psi|ksi|psf|pcf|kips?|lbs?f?|in|inch|ft|sec|min|hr?|d|days?|a|yrs?|years?|deg[CF]?|°[CF]?|C|rpm|ppm|ppb|dB"
    r"|cycles|kn|knots|mph|USD|EUR|€|\$|%|‰|1|(?i:volts|amps|watts|met(?:er|re)s|seconds?|degrees|percent|deg)"
)
_FACTOR = rf"(?:{_BASE_UNITS})(?:\^?-?[1-4]|\*\*[1-4]|[²³⁴]|⁻[¹²³])?"
UNIT = re.compile(rf"{_FACTOR}(?:[ */·.-]{_FACTOR})*")
_BRACKETED = re.compile(r"[\[(].*[\])]")
# A column's width or type, as agencies and databases give it.
_FORMAT = re.compile(
    r"[0-9]+[sdn]|(?:float|u?int)[0-9]*|integer|double|real|string|object|bool|datetime\S*", re.I
)
# How a logger reduced its readings.
_PROCESSING = re.compile(r"smp|avg|min|max|tot|std|wvc|tm[nx]|sm[mx]|med|hst", re.I)


def is_units(row: Row, numeric: Collection[int], share: float = 0.5) -> bool:
    """Whether this share of the cells over the columns of numbers are known as units."""
    if {str(cell).strip() for cell in row if not is_blank(cell)} == {"-"}:
        return True
    cells = [str(row[k]).strip() for k in numeric if k < len(row) and not is_missing(row[k])]
    cells = [cell for cell in cells if not cell.lower().startswith("unit")]
    known = sum(bool(UNIT.fullmatch(cell) or _BRACKETED.fullmatch(cell)) for cell in cells)
    return bool(cells) and known >= share * len(cells)


def is_format(row: Row) -> bool:
    return _all_match(_FORMAT, row)


def is_processing(row: Row) -> bool:
    """The columns of the time and of the record's number have none."""
    return _all_match(_PROCESSING, row) and is_blank(row[0])


def _all_match(pattern: re.Pattern[str], row: Row) -> bool:
    cells = [str(cell).strip() for cell in row if not is_blank(cell)]
    return bool(cells) and all(map(pattern.fullmatch, cells))


def joined_names(rows: Sequence[Row]) -> list[Any]:
    """Name each column by its lowest cell, after the groups that span it if that name comes twice."""
    if len(rows) == 1:
        return list(rows[0])
    paths: list[list[str]] = []
    spanning = [""] * len(rows)
    for k in range(max(map(len, rows))):
        cells = [str(row[k]).strip() if k < len(row) and not is_blank(row[k]) else "" for row in rows]
        # A group reaches to the right over the blank cells that have something below them.
        first = next((level for level, cell in enumerate(cells) if cell), 0)
        spanning = spanning[:first] + cells[first:]
        paths.append(list(dict.fromkeys(filter(None, spanning))))
    lowest = [path[-1] if path else "" for path in paths]
    return [
        " ".join(path) if lowest.count(name) > 1 else name for path, name in zip(paths, lowest, strict=True)
    ]
