"""The cells of one sheet of an Excel workbook."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from uqlearn._support.checks import warn_user
from uqlearn.tables._cells import is_blank, is_number
from uqlearn.tables._delimited import Grid, as_body
from uqlearn.tables._layout import Layout, Row

#: The first bytes of .xlsx and of .xls.
SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MOST_CELLS = 50_000_000
_TOP_ROWS = 300

Sheets = dict[str, Callable[[], Iterable[Row]]]


def read_workbook(data: bytes, sheet: str | int | None, most_bytes: int) -> Grid:
    with warnings.catch_warnings():
        # Its complaints are of styles and validation rules, which no value depends on.
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = _modern(data, most_bytes) if data.startswith(SIGNATURES[0]) else _old(data)
        names = list(sheets)
        if sheet is None:
            with_numbers = [name for name in names if _has_numbers(sheets[name]())]
            sheet, *others = with_numbers or names
            if others:
                warn_user(
                    f"Sheet {sheet!r} is read, and {others} left out. Choose with read_table(..., sheet=)."
                )
        elif isinstance(sheet, int) and -len(names) <= sheet < len(names):
            sheet = names[sheet]
        if not isinstance(sheet, str) or sheet not in sheets:
            raise ValueError(f"it has no sheet {sheet!r}; it has {names}")
        rows = list(_trimmed(sheets[sheet]()))
    layout = Layout.of(rows[:_TOP_ROWS])
    return Grid(rows[:_TOP_ROWS], layout, as_body(rows[layout.start :], layout.start))


def _has_numbers(rows: Iterable[Row]) -> bool:
    """Whether two rows hold numbers; a cover sheet may have a date or a version."""
    found = (row for row, _ in zip(rows, range(_TOP_ROWS), strict=False) if any(map(is_number, row)))
    return next(found, None) is not None and next(found, None) is not None


def _trimmed(rows: Iterable[Row]) -> Iterator[Row]:
    """Drop the empty cells that end each row, which formatting alone can put there."""
    widest = 0
    for count, row in enumerate(rows, start=1):
        cells = list(row)
        while cells and is_blank(cells[-1]):
            cells.pop()
        if cells and count * (widest := max(widest, len(cells))) > _MOST_CELLS:
            raise ValueError(
                f"its sheet spans over {_MOST_CELLS:,} cells. Clear stray ones, or save it as CSV"
            )
        yield cells


def _modern(data: bytes, most_bytes: int) -> Sheets:
    import openpyxl

    try:
        size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
        book = size <= most_bytes and openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception as error:
        raise ValueError(f"it is damaged, or no Excel workbook ({error}). Save it as .xlsx or CSV") from None
    if not book:
        raise ValueError(f"it unpacks to {size:,} bytes, and the limit is {most_bytes:,}. Save a part as CSV")

    def rows_of(page: Any) -> Callable[[], Iterable[Row]]:
        # Some programs write a wrong size, which would cut the table short.
        page.reset_dimensions()
        return lambda: page.iter_rows(values_only=True)

    return {
        page.title: rows_of(page)
        for page in sorted(book.worksheets, key=lambda page: page.sheet_state != "visible")
    }


def _old(data: bytes) -> Sheets:
    import xlrd

    try:
        book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())
    except Exception as error:
        raise ValueError(
            f"it is damaged, or has a password ({error}). Save it as plain .xlsx or CSV"
        ) from None

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
            return int(cell.value)
        return {xlrd.XL_CELL_ERROR: None, xlrd.XL_CELL_BOOLEAN: bool(cell.value)}.get(cell.ctype, cell.value)

    def rows_of(page: Any) -> Callable[[], Iterable[Row]]:
        return lambda: ([value(cell) for cell in row] for row in page.get_rows())

    return {page.name: rows_of(page) for page in book.sheets()}
