"""The one reader behind every argument that takes a table."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from uqlearn._support.checks import check_choice, warn_user
from uqlearn.tables._cells import is_blank, is_number
from uqlearn.tables._columns import as_name, converted, marks_shown, sample_of, without_unit
from uqlearn.tables._delimited import Grid, read_delimited
from uqlearn.tables._foreign import as_pandas
from uqlearn.tables._heading import Row
from uqlearn.tables._layout import Layout, Placement
from uqlearn.tables._rows import summary_rows
from uqlearn.tables._workbook import SIGNATURES, read_workbook

#: The largest file, and the most that a workbook may unpack to.
MAX_BYTES = 2**30
_SHOWN = 6


class _NoSuchTable(FileNotFoundError, ValueError):
    """A text that names no file is a bad argument too."""


def read_table(
    path: Any,
    *,
    columns: Sequence[str] | None = None,
    sheet: str | int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int = 0,
    header: int | Sequence[int] | str | None = "auto",
    names: Sequence[str] | None = None,
) -> Any:
    """Read a CSV, text or Excel file as people save it, and return a data frame.

    It finds the separator, the decimal mark and the encoding, and leaves out a preamble, units, totals and
    notes with a warning. A file that can be read in two ways is refused, and the options then say which is
    meant.

    Parameters
    ----------
    path : path or open file
        Of at most 1 GiB.
    columns : list of str, optional
        The columns to keep, in this order.
    sheet : str or int, optional
        By default the first that holds numbers.
    separator : str, optional
        One character; a space stands for any run of blanks.
    decimal : {".", ","}, optional
    encoding : str, optional
        Needed only for a code page other than the Western one.
    skip : int
        How many lines at the top to pass over.
    header : "auto", int, list of int or None
        The line or lines of names, counted from 0 after the skipped ones. None if there is none.
    names : list of str, optional
        A name for each column, in place of the file's own.

    Returns
    -------
    pandas.DataFrame
        Its ``attrs["units"]`` has the units by column, and ``attrs["left_out"]`` says what was left out;
        its "separator" and "decimal" are the file's. With no header, the columns are x1, x2, ...

    Examples
    --------
    >>> import io
    >>> read_table(io.StringIO("fy;E\\n380,5;2,1D5\\n\\n375;-")).to_dict("list")
    {'fy': [380.5, 375.0], 'E': [210000.0, nan]}
    """
    check_choice("decimal", decimal, (None, ".", ","))
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1):
        raise ValueError(f"separator must be one character, such as ';'; got {separator!r}.")
    placement = Placement.of(skip, header)
    if isinstance(names, str) or not all(
        isinstance(each, str) and each for each in list(() if names is None else names)
    ):
        raise ValueError(f"names must be a list with a name for each column; got {names!r:.200}.")
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else getattr(path, "name", "given")
    with _naming(name):
        grid = _grid(path, sheet, separator, decimal, encoding, placement)
        frame = _as_frame(grid, decimal, columns, None if names is None else list(names))
    if left_out := frame.attrs["left_out"]:
        more = f"; and {len(left_out) - _SHOWN} more" * (len(left_out) > _SHOWN)
        warn_user(f"Left out of the table {name}: {'; '.join(left_out[:_SHOWN])}{more}.")
    for remark in grid.remarks:
        warn_user(f"In the table {name}, {remark}.")
    return frame


def read_numbered(path: Path, key: str, decimal: str | None) -> Any:
    """Read, with no warning, a table of ours that someone has filled in.

    A row with a number under `key` is never a total or a note, and a mark such as "?" stays as it was typed.
    """

    def header_line(grid: Grid) -> int | None:
        return next((k for k, row in enumerate(grid.top) if key in (as_name(c).lower() for c in row)), None)

    with _naming(path):
        # A few rows that are mostly empty show neither header nor separator, but we know one of the names.
        grids = (_grid(path, None, each, decimal, None, Placement()) for each in (None, ",", ";", "\t"))
        grid = first = next(grids)
        if header_line(first) is None:
            with suppress(ValueError):
                grid = next((each for each in grids if header_line(each) is not None), first)
        if (line := header_line(grid)) is not None and grid.layout.heading != (line,):
            grid = _grid(path, None, grid.separator, decimal, None, Placement(0, (line,)))
        return _as_frame(grid, decimal, None, None, key)


@contextmanager
def _naming(name: object) -> Iterator[None]:
    try:
        yield
    except _NoSuchTable:
        raise
    except ValueError as error:
        raise ValueError(f"The table {name} cannot be read: {error}.") from None


def _grid(
    path: Any,
    sheet: str | int | None,
    separator: str | None,
    decimal: str | None,
    encoding: str | None,
    placement: Placement,
) -> Grid:
    data = _contents(path)
    if data.startswith(SIGNATURES):
        return read_workbook(data, sheet, placement, MAX_BYTES)
    return read_delimited(data, separator, decimal, encoding, placement)


def as_table(given: Any, columns: Sequence[str] | None = None) -> Any:
    """Read a path, and make another library's table a pandas one. Return anything else as it is.

    A frame that was cut at the wrong separator is refused.
    """
    if isinstance(given, str | os.PathLike):
        return read_table(given, columns=columns)
    given = as_pandas(given)
    labels = list(getattr(given, "columns", ()))
    if len(labels) == 1 and any(mark in str(labels[0]) for mark in ";\t"):
        raise ValueError(
            f"The table has the one column {labels[0]!r}, so it was read with the wrong separator, perhaps "
            "in place of semicolons. Pass the file's path, or read it with uqlearn.read_table."
        )
    return given


def labels_for(names: Sequence[str], labels: Iterable[Any]) -> dict[str, Any]:
    """Return the label of each name that has one: itself, or the only one that differs in case or blanks."""

    def folded(label: Any) -> str:
        return " ".join(str(label).split()).casefold()

    exact = {str(label): label for label in labels}
    if all(name in exact for name in names):
        return {name: exact[name] for name in names}
    spare = [label for text, label in exact.items() if text not in names]
    lacking = [folded(name) for name in names if name not in exact]
    found = {}
    for name in names:
        alike = [exact[name]] if name in exact else [each for each in spare if folded(each) == folded(name)]
        if len(alike) == 1 and (name in exact or lacking.count(folded(name)) == 1):
            found[name] = alike[0]
            # Among symbols, case tells a time from a temperature.
            if len(name) == 1 and name != str(alike[0]).strip():
                warn_user(f"Column {alike[0]!r} is taken for {name!r}. Rename it, if it is another quantity.")
    return found


def split_runs(X: Any, y: Any) -> tuple[Any, Any]:
    """Return the points and outputs of runs, where either may be a path, and `y` may name columns of X."""
    X = as_table(X)
    names = [y] if isinstance(y, str) else y if isinstance(y, list | tuple) else []
    if names and all(isinstance(name, str) for name in names) and hasattr(X, "iloc"):
        if len(found := list(labels_for(names, X.columns).values())) == len(names):
            return X.drop(columns=found), X[found] if len(found) > 1 else X[found[0]]
        if not (isinstance(y, str) and os.path.isfile(y)):
            raise ValueError(f"y={y!r} must name columns of the table, which has {list(X.columns)}.")
    y = as_table(y)
    return X, y


def _contents(path: Any) -> bytes:
    if hasattr(path, "read"):
        data = path.read(MAX_BYTES + 1)
        data, size = data.encode() if isinstance(data, str) else data, len(data)
    elif not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be that of a CSV, text or Excel file; got {type(path).__name__}.")
    elif (file := Path(path).expanduser()).is_dir():
        raise ValueError("it is a folder. Give the file")
    elif not file.exists():
        raise _NoSuchTable(
            f"There is no file {os.fspath(path)!r:.200}. Give a table's path, or a data frame."
        )
    elif (size := file.stat().st_size) <= MAX_BYTES:
        with file.open("rb") as stream:
            return _contents(stream)
    if size > MAX_BYTES:
        raise ValueError(f"it is over the size limit of {MAX_BYTES / 2**30:g} GiB. Keep only the rows needed")
    if data.isspace() or not data:
        raise ValueError("it is empty")
    return bytes(data)


def _as_frame(
    grid: Grid, decimal: str | None, wanted: Sequence[str] | None, given: list[str] | None, key: str = ""
) -> Any:
    layout = grid.layout
    left_out = [
        f"line {line + 1}, {_role(line, layout)}: {_shown(row)}"
        for line, row in enumerate(grid.top[: layout.start])
        if line not in layout.heading and _shown(row)
    ]
    header, unit_row = layout.names(grid.top), [] if layout.units is None else grid.top[layout.units]
    body = grid.body.reindex(columns=range(max(grid.body.shape[1], len(header))))
    body = _without_clutter(body, grid, left_out)
    names = _names(header if given is None else _renamed(header, body, given), body, left_out, wanted)
    frame, units = _typed(body, names, grid, decimal)
    keys = [frame[k] for k, name in names.items() if key and name.lower() == key]
    dropped = {
        row: reason
        for row, reason in summary_rows(frame, notes=True).items()
        if not any(is_number(column.iloc[row]) for column in keys)
    }
    if dropped:
        left_out += [f"line {frame.index[row] + 1}, {reason}" for row, reason in dropped.items()]
        # A column's kind may differ now that a label or a gap has gone.
        frame, units = _typed(body[~np.isin(np.arange(len(body)), list(dropped))], names, grid, decimal)
    for k in names if key else ():
        typed = body.loc[frame.index, k]
        if (marks := frame[k].isna() & ~typed.map(is_blank).astype(bool)).any():
            frame[k] = frame[k].astype(object).mask(marks, typed)
    frame = frame[list(names)].set_axis(list(names.values()), axis=1).reset_index(drop=True)
    units = {k: as_name(cell).strip("[]()") for k, cell in enumerate(unit_row)} | units
    frame.attrs = {
        "units": {
            name: units[k] for k, name in names.items() if units.get(k, "").strip("-") not in ("", name)
        },
        "left_out": left_out,
        "separator": grid.separator,
        "decimal": decimal or ("," if _marks(body, grid) == {","} else "."),
    }
    return frame


def _role(line: int, layout: Layout) -> str:
    if line == layout.units:
        return "units"
    return "above the data" if layout.header is None or line > layout.header else "above the header"


def _renamed(header: Row, body: Any, given: list[str]) -> Row:
    """Return a header with the user's names over the columns that hold anything."""
    named = [k for k, cell in enumerate(header) if not is_blank(cell)]
    filled = [k for k, column in body.items() if not all(map(is_blank, column.dropna().iloc[:1000].tolist()))]
    for places in (sorted({*named, *filled}), filled, named):
        if len(places) == len(given):
            return [dict(zip(places, given, strict=True)).get(k, "") for k in range(body.shape[1])]
    raise ValueError(f"it has {len({*named, *filled})} columns, and names= has {len(given)}. Name them all")


def _typed(body: Any, names: dict[int, str], grid: Grid, decimal: str | None) -> tuple[Any, dict[int, str]]:
    """Turn the named columns into numbers or text, and return the units that their cells carried."""
    frame, units = body.copy(deep=False), dict[int, str]()
    texts = [k for k, dtype in body.dtypes.items() if dtype.kind not in "biuf"]
    shown = _marks(body, grid)
    for k in (k for k in texts if k in names):
        column, unit = without_unit(body[k])
        units |= {k: unit} if unit else {}
        # With no sign either way, a point marks decimals. A comma is not taken for thousands unasked.
        usual = None if shown or _has_commas(column) else grid.usual_mark
        mark = decimal or (min(shown) if len(shown) == 1 else usual)
        frame[k] = converted(names[k], column, mark, insist=bool(decimal))
    return frame, units


def _marks(body: Any, grid: Grid) -> set[str]:
    """Return the decimal marks that the table shows."""
    texts = (column for _, column in body.items() if column.dtype.kind not in "biuf")
    return set(grid.marks).union(*(marks_shown(sample_of(column)) for column in texts))


def _has_commas(column: Any) -> bool:
    return any(isinstance(cell, str) and "," in cell and is_number(cell) for cell in sample_of(column))


def _shown(row: Row) -> str:
    text = " ".join(str(cell).strip() for cell in row if not is_blank(cell))
    return repr(text[:60]) if any(map(str.isalnum, text)) or "%" in text else ""


def _without_clutter(body: Any, grid: Grid, left_out: list[str]) -> Any:
    """Drop blank rows, comments, ruled lines, and the header where it comes again."""
    header = [] if grid.layout.header is None else grid.top[grid.layout.header]
    numeric = [k for k, dtype in body.dtypes.items() if dtype.kind in "biuf"]
    suspects = body[body[numeric].isna().all(axis=1)] if numeric else body
    names, dropped = [as_name(cell) for cell in header if not is_blank(cell)], []
    for line, *row in suspects.itertuples():
        cells = [cell for cell in row if not is_blank(cell)]
        first = str(cells[0]).strip() if cells else ""
        is_comment = first.startswith("# ") or (
            first.startswith("#") and len(cells) == 1 < len(names) and first[-1] not in "!?A"
        )
        if is_comment or (
            len(cells) == len(names) and names[:1] == [first] and list(map(as_name, cells)) == names
        ):
            left_out.append(f"line {line + 1}, {'a comment' if is_comment else 'the header again'}")
            dropped += [] if is_comment else _around_header(body, line, grid)
        elif not all(
            isinstance(cell, str) and len(cell) > 2 and not cell.strip("-=_+:| `") for cell in cells
        ):
            continue
        dropped.append(line)
    return body.drop(index=sorted(set(dropped))) if dropped else body


def _around_header(body: Any, line: int, grid: Grid) -> list[int]:
    """Return the lines that come again with a header, as when a logger restarts: its preamble and units."""

    def key(row: Row) -> str:
        first = next((cell for cell in row if not is_blank(cell)), "")
        return "number" if is_number(first) else as_name(first)

    header, lines = grid.layout.header or 0, []
    for step, known in ((-1, grid.top[:header]), (1, grid.top[header + 1 : grid.layout.start])):
        keys, other = {"", *map(key, known)} - {"number"}, line + step
        while (
            abs(other - line) <= len(known) and other in body.index and key(body.loc[other].tolist()) in keys
        ):
            lines.append(other)
            other += step
    return lines


def _names(header: Row, body: Any, left_out: list[str], wanted: Sequence[str] | None) -> dict[int, str]:
    """Return the name of each column that is kept, by its place."""
    names: dict[int, str] = {}
    for k, column in body.items():
        name = as_name(header[k]) if k < len(header) else ""
        cells = [] if name else column.dropna().iloc[:1000].tolist()
        if name or not all(map(is_blank, cells)):
            first = str(cells[0]).strip().removesuffix(".0") if cells else ""
            if (
                header
                and not name
                and not names
                and first.isdigit()
                and all(str(c).strip().removesuffix(".0").isdigit() for c in cells if is_number(c))
            ):
                left_out.append("the first column, which has row numbers and no name")
            else:
                names[k] = name or f"x{len(names) + 1}"
    if wanted is not None:
        wanted = [wanted] if isinstance(wanted, str) else list(wanted)
        if unknown := [name for name in wanted if name not in names.values()]:
            raise ValueError(f"it has no column {unknown[0]!r}; it has {list(names.values())!r:.300}")
        names = {k: name for each in wanted for k, name in names.items() if name == each}
    if len(set(labels := list(names.values()))) < len(labels):
        raise ValueError(f"several columns are named {max(labels, key=labels.count)!r}. Rename them")
    return names
