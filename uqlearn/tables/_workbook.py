"""The cells of one sheet of an Excel workbook."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from uqlearn._support.checks import warn_user
from uqlearn.tables._cells import is_blank, is_number
from uqlearn.tables._delimited import Grid, as_body
from uqlearn.tables._heading import Row
from uqlearn.tables._layout import WINDOWS, Layout, Placement
from uqlearn.tables._sheet import Extras

#: The first bytes of .xlsx and of .xls.
SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MOST_CELLS = 50_000_000
# The strict form of the format differs from the usual one in its namespaces.
_STRICT = {
    b"http://purl.oclc.org/ooxml/spreadsheetml/main": b"http://schemas.openxmlformats.org/spreadsheetml/2006/main",
    b"http://purl.oclc.org/ooxml/officeDocument/": b"http://schemas.openxmlformats.org/officeDocument/2006/",
}


@dataclass(frozen=True)
class _Sheet:
    rows: Callable[[], Iterable[Row]]
    extras: Callable[[], Extras]


def read_workbook(data: bytes, sheet: str | int | None, placement: Placement, most_bytes: int) -> Grid:
    try:
        rows, extras = _chosen(data, sheet, most_bytes)
    except (SyntaxError, zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"its sheet is damaged or cut short ({error}). Save it again, or as CSV") from None
    rows[: placement.skip] = [[] for _ in rows[: placement.skip]]
    for window in WINDOWS:
        top = rows[: placement.known_lines + window]
        if (layout := Layout.of(top or [[]], placement)).settled or len(top) == len(rows):
            break
    body = as_body(rows[layout.start :], layout.start)
    return Grid(top or [[]], layout, body, remarks=tuple(extras.remarks(rows, layout.start)))


def _chosen(data: bytes, sheet: str | int | None, most_bytes: int) -> tuple[list[Row], Extras]:
    with warnings.catch_warnings():
        # Its complaints are of styles and validation rules, which no value depends on.
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = _modern(data, most_bytes) if data.startswith(SIGNATURES[0]) else _old(data)
        names = list(sheets)
        if sheet is None:
            with_numbers = [name for name in names if _has_numbers(sheets[name].rows())]
            sheet, *others = with_numbers or names
            if others:
                warn_user(
                    f"Sheet {sheet!r} is read, and {others} left out. Choose with read_table(..., sheet=)."
                )
        elif isinstance(sheet, int) and -len(names) <= sheet < len(names):
            sheet = names[sheet]
        if not isinstance(sheet, str) or sheet not in sheets:
            raise ValueError(f"it has no sheet {sheet!r}; it has {names}")
        extras = sheets[sheet].extras()
        return extras.applied(_trimmed(sheets[sheet].rows())), extras


def _has_numbers(rows: Iterable[Row]) -> bool:
    """Whether two rows hold numbers; a cover sheet may have a date or a version."""
    found = (row for row, _ in zip(rows, range(WINDOWS[0]), strict=False) if any(map(is_number, row)))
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


def _modern(data: bytes, most_bytes: int) -> dict[str, _Sheet]:
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        size = sum(entry.file_size for entry in archive.infolist())
        book = size <= most_bytes and openpyxl.load_workbook(
            _as_usual(archive) or io.BytesIO(data), read_only=True, data_only=True
        )
    except Exception as error:
        raise ValueError(f"it is damaged, or no Excel workbook ({error}). Save it as .xlsx or CSV") from None
    if not book:
        raise ValueError(f"it unpacks to {size:,} bytes, and the limit is {most_bytes:,}. Save a part as CSV")

    def extras(page: Any) -> Extras:
        parts = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
        uncalculated = any(re.search(rb'fullCalcOnLoad="(?:1|true)', part) for part in parts)
        return Extras.of_xml(archive.read(page._worksheet_path), uncalculated)

    sheets = {}
    for page in sorted(book.worksheets, key=lambda page: page.sheet_state != "visible"):
        # Some programs write a wrong size, which would cut the table short.
        page.reset_dimensions()
        sheets[page.title] = _Sheet(partial(page.iter_rows, values_only=True), partial(extras, page))
    return sheets


def _as_usual(archive: zipfile.ZipFile) -> io.BytesIO | None:
    """Return a strict workbook in the form that openpyxl reads, and None for any other."""
    if not any(strict in archive.read("_rels/.rels") for strict in _STRICT):
        return None
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as usual:
        for name in archive.namelist():
            part = archive.read(name)
            for strict, plain in _STRICT.items():
                part = part.replace(strict, plain)
            usual.writestr(name, part)
    return copy


def _old(data: bytes) -> dict[str, _Sheet]:
    import xlrd

    try:
        book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), formatting_info=True)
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

    def rows(page: Any) -> Iterable[Row]:
        return ([value(cell) for cell in row] for row in page.get_rows())

    def extras(page: Any) -> Extras:
        hidden = sorted(line for line, row in page.rowinfo_map.items() if row.hidden)
        return Extras([(top, end, left) for top, end, left, _ in page.merged_cells], hidden)

    return {page.name: _Sheet(partial(rows, page), partial(extras, page)) for page in book.sheets()}
