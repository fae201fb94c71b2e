"""Cutting a text file into cells, by the separator that makes the most of it numbers."""

import csv
import io
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from typing import Any

from uqlearn._support.text import encoding_of, read_text
from uqlearn.tables._cells import is_blank, is_number
from uqlearn.tables._columns import marks_shown
from uqlearn.tables._heading import Row
from uqlearn.tables._layout import WINDOWS, Layout, Placement

# In the order of preference. A space stands for any run of blanks, and "\1" for a single column.
_SEPARATORS = ("\t", ";", ",", "|", " ", "\1")
_SNIFFED_BYTES = 2**20
# From this size, pandas reads the numbers that it can: several times faster, and at times one bit off.
_LARGE_BYTES = 2**21
_DECLARED = re.compile(rb'"?sep=([^\r\n])"?[^\w\r\n]*(?=[\r\n])')
_RUNS_OF_BLANKS = re.compile(r"""(?:"[^"]*"|[^\s\[(]*(?:\[[^\]]*\]|\([^)]*\))\S*|\S+)""")


@dataclass(frozen=True)
class Grid:
    """The top rows as lists, and the rows of data as a frame that is indexed by line, from 0."""

    top: list[Row]
    layout: Layout
    body: Any
    #: The decimal mark to assume where no cell shows one, and the marks of cells that are numbers already.
    usual_mark: str | None = "."
    marks: frozenset[str] = frozenset()
    separator: str | None = None
    #: What the user should know of how the cells were read.
    remarks: tuple[str, ...] = ()


def read_delimited(
    data: bytes, separator: str | None, decimal: str | None, encoding: str | None, placement: Placement
) -> Grid:
    data = _as_utf8(data, encoding)
    if declared := _DECLARED.match(data):
        separator, data = separator or declared[1].decode("latin-1"), data[declared.end() :]
    if placement.skip:
        # The lines stay, empty, so that messages count as an editor does.
        *skipped, rest = data.split(b"\n", placement.skip)
        data = b"\n" * len(skipped) + rest * (len(skipped) == placement.skip)
    head = data[:_SNIFFED_BYTES].decode(errors="ignore")
    head = head if len(data) <= _SNIFFED_BYTES else head.rpartition("\n")[0] or head
    given = separator
    for most in (placement.known_lines + window for window in WINDOWS):
        separator = given or _sniff(head, decimal, placement, most)
        top = _rows(head, separator, most) or [[]]
        if (layout := Layout.of(top, placement)).settled or len(top) < most:
            break
    assert separator is not None
    is_open = placement.header is None and layout.header is None and separator != " "
    if is_open and layout.start and _width(top[layout.start - 1]) > 1:
        # Names that are too few for the cells below them are still a header, and show a fault.
        layout = Layout((layout.start - 1,), None, layout.start)
    if len(layout.heading) == 1:
        top[layout.heading[0]] = _header(top, layout, separator, head)
    marks = marks_shown(cell for row in top[layout.start :] for cell in row)
    if len(data) >= _LARGE_BYTES and (decimal or marks in ({"."}, {","}) or separator == ","):
        mark = decimal or ("," if marks == {","} else ".")
        if (body := _quickly(data, separator, mark, top, layout)) is not None:
            return Grid(top, layout, body, mark, frozenset(mark), separator)
    rows = _rows(data.decode(), separator)[layout.start :]
    _refuse_ragged(rows, top, layout, separator)
    return Grid(
        top, layout, as_body(rows, layout.start), None if separator == ";" else ".", separator=separator
    )


def as_body(rows: list[Row], start: int) -> Any:
    import pandas as pd

    width = max(map(len, rows), default=0)
    rows = [[*row, *[None] * (width - len(row))] for row in rows]
    return pd.DataFrame(rows, index=range(start, start + len(rows)), dtype=object)


def _as_utf8(data: bytes, encoding: str | None) -> bytes:
    if encoding is None and data.isascii() and b"\0" not in data:
        return (
            data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            if b"\r" in data
            else data
        ).rstrip(b"\x1a")
    try:
        text = read_text(data if encoding is None else data.decode(encoding).encode())
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"it is not in encoding={encoding!r} ({error})") from None
    if "\0" in text.rstrip("\0"):
        raise ValueError(f"it is no {encoding_of(data)} text and no Excel workbook. Save it as CSV or .xlsx")
    return text.rstrip("\0\x1a").encode()


def _rows(text: str, separator: str, most: int | None = None) -> list[Row]:
    if separator == " ":
        lines = islice(io.StringIO(text), most)
        return [[cell.strip('"') for cell in _RUNS_OF_BLANKS.findall(line)] for line in lines]
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return list(islice(reader, most))
    except csv.Error as error:
        raise ValueError(
            f"line {reader.line_num} cannot be read ({error}). Look for an unclosed quote"
        ) from None


def _width(row: Row) -> int:
    return max((place + 1 for place, cell in enumerate(row) if not is_blank(cell)), default=0)


def _sniff(head: str, decimal: str | None, placement: Placement, most: int) -> str:
    """Choose the separator that puts the most digits in numbers, if the header is as wide as the data."""
    scores = {}
    for separator in _SEPARATORS:
        if separator not in (" ", "\1") and separator not in head:
            continue
        rows = _rows(head, separator, most) or [[]]
        layout = Layout.of(rows, placement)
        body = [row for row in rows[layout.start :] if _width(row)] or rows[layout.header or 0 :][:1]
        width = Counter(map(len, body)).most_common(1)[0][0] if body else 0
        digits = sum(sum(map(str.isdigit, cell)) for row in body for cell in row if is_number(cell))
        above = [row for row in rows[: layout.start] if _width(row)]
        filled = Counter(map(_width, body)).most_common(1)[0][0] if body else 0
        fits = not above or any(len(row) >= filled - (filled > 2) for row in above)
        if width > 1 or separator == "\1":
            scores[separator] = (digits * (1 if fits else 0.9), fits)
    best = max(scores, key=scores.__getitem__)
    if best == "," and decimal != "." and _may_be_decimals(head):
        if decimal == ",":
            return "\1"
        raise ValueError(
            "its lines can be read in two ways: as one column with decimal commas, or as two of whole "
            "numbers. Say which with read_table(..., decimal=',' or '.')"
        )
    return best


def _may_be_decimals(head: str) -> bool:
    """Whether every line is like 380,5 under no header, or under one like "Strength, MPa"."""
    first, *others = head.strip().split("\n")[: WINDOWS[0]]
    pair = re.compile(r"-?[0-9]+,[0-9]+")
    return (
        bool(others) and all(map(pair.fullmatch, others)) and (", " in first or bool(pair.fullmatch(first)))
    )


def _header(top: list[Row], layout: Layout, separator: str, head: str) -> Row:
    """Line the names up with the data: a mark or a label may come first, and R names no row numbers."""
    assert layout.header is not None
    names, widths = (
        list(top[layout.header]),
        [len(row) for row in top[layout.start :] if any(map(is_number, row))],
    )
    width = Counter(widths).most_common(1)[0][0] if widths else len(names)
    if names and names[0].startswith(("#", "%")) and (separator == " " or len(names[0]) > 1):
        names = [names[0][1:], *names[1:]] if names[0][1:] else names[len(names) != width :]
    if separator == " " and len(names) == width + 1 and names[0].endswith((":", "=")):
        # A label for the whole line, as in "Data: y x".
        names = names[1:]
    if separator == " " and len(names) > width:
        line = head.split("\n")[layout.header].strip().lstrip("#% ")
        joined = re.split(r"\s+(?![\[(\s])", line)
        names = next((each for each in (joined, re.split(r"\s{2,}", line)) if len(each) == width), names)
    numbers = [row[0] for row in top[layout.start :] if _width(row)]
    if width == len(names) + 1 and numbers == [str(k + 1) for k in range(len(numbers))] and len(numbers) > 2:
        return ["", *names]
    return names


def _refuse_ragged(rows: list[Row], top: list[Row], layout: Layout, separator: str) -> None:
    """Refuse rows whose cells cannot be told to their columns."""
    data = [(line, row) for line, row in enumerate(rows, layout.start + 1) if any(map(is_number, row))]
    data = [(line, row) for line, row in data if not str(row[0]).startswith("#")]
    if not data:
        return
    width = len(layout.names(top)) or len(data[0][1])
    for line, row in data:
        # Where blanks separate, an empty cell leaves no trace. A last line of words is a note.
        if _width(row) > width or (separator == " " and len(row) < width):
            if separator == " " and not is_number(row[0]) and line > data[-1][0] - 5 and len(data) > 10:
                continue
            remedy = "Write NaN for a missing value, and no blanks within a name or a cell"
            if separator != " ":
                remedy = "If commas mark decimals or thousands, save it with semicolons or with quotes"
            raise ValueError(
                f"line {line} has {_width(row)} cells, and the table {width} columns. {remedy}. If the table "
                "starts further down, say where with read_table(..., skip=, header=)"
            )
    for line, row in data:
        if any("\n" in cell and cell.count(separator) >= width > 1 for cell in row):
            raise ValueError(f"a quote on line {line} is not closed, and swallows the next lines. Remove it")


def _quickly(data: bytes, separator: str, mark: str, top: list[Row], layout: Layout) -> Any:
    """Return the body from pandas's own parser; None if it has rows that need a closer look."""
    import pandas as pd

    width = max(map(len, top[layout.header or layout.start :]))
    try:
        with _mixed_columns_allowed():
            body = pd.read_csv(
                io.BytesIO(data),
                sep=r"\s+" if separator == " " else separator,
                decimal=mark,
                header=None,
                names=range(width + 1),
                skiprows=layout.start,
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=["", "NaN", "nan"],
            )
    except pd.errors.ParserError:
        return None
    named = len(layout.names(top)) or width
    short = separator == " " and (body[width - 1].isna() & body[0].notna()).any()
    if short or body.iloc[:, named:].notna().any(axis=None) or not isinstance(body.index, pd.RangeIndex):
        return None
    body.index += layout.start
    return body


def _mixed_columns_allowed() -> Any:
    import pandas as pd

    return warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning)
