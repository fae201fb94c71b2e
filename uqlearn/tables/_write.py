"""Writing a table whose text no spreadsheet will take for a formula."""

import math
import os
import re
import shutil
import uuid
from pathlib import Path
from typing import Any

from uqlearn.tables._columns import FORMULA
from uqlearn.tables._foreign import as_pandas

# Formats that a spreadsheet would expect under these names, and that are not written.
_OTHER_FORMATS = (".xls", ".xlsm", ".xlsb", ".ods", ".parquet", ".feather")
# A terminal's colours and titles, and the other characters that a workbook cannot hold.
_UNPRINTABLE = re.compile(
    r"\x1b\[[0-?]*[ -/]*[@-~]|\x1b\][^\x07\x1b]*(?:\x07|\x1b\\)"
    r"|[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]"
)


def write_table(
    frame: Any, path: str | os.PathLike[str], *, separator: str = ",", decimal: str = "."
) -> None:
    """Write a data frame as CSV, or as a workbook if the path ends in .xlsx, without its index.

    Text that starts with =, +, - or @ gets an apostrophe before it, which `read_table` takes off again. The
    file is replaced in one step, so an interruption leaves the old one whole. It keeps its permissions.

    Examples
    --------
    >>> import pandas as pd
    >>> write_table(pd.DataFrame({"note": ["=1+1"], "y": [-2.5]}), "runs.csv")  # doctest: +SKIP
    """
    if (suffix := Path(path).suffix.lower()) in _OTHER_FORMATS:
        raise ValueError(f"{path} cannot be written as {suffix}. Give a name that ends in .xlsx or .csv.")
    # A link stays one, and its target gets the table.
    path, frame = Path(path).expanduser().resolve(), as_pandas(frame)
    mark = "." if suffix == ".xlsx" else decimal
    safe = frame.rename(columns=_as_text)
    for place, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            safe.isetitem(place, frame.iloc[:, place].astype(object).map(lambda cell: _as_text(cell, mark)))
    draft = path.with_name(f".{uuid.uuid4().hex}{suffix}")
    try:
        if suffix == ".xlsx":
            _write_workbook(safe, draft)
        else:
            # Without its mark, Excel takes UTF-8 for a code page.
            text = safe.to_csv(index=False, sep=separator, decimal=decimal, lineterminator="\r\n")
            draft.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
        if path.exists():
            shutil.copymode(path, draft)
        # A file that has a second name elsewhere would be parted from it.
        if path.exists() and path.stat().st_nlink > 1:
            shutil.copyfile(draft, path)
        else:
            draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _write_workbook(frame: Any, path: Path) -> None:
    import pandas as pd

    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        frame.to_excel(writer, index=False)
        for cell in (cell for row in writer.book.active for cell in row if isinstance(cell.value, float)):
            # openpyxl writes 16 digits of a number, one short of exact, and all of a text.
            cell.value = repr(float(cell.value))
            cell.data_type = "n"


def _as_text(cell: Any, decimal: str = ".") -> Any:
    # pandas sets the decimal mark only in a column of nothing but numbers.
    if isinstance(cell, float) and decimal != "." and not math.isnan(cell):
        return repr(float(cell)).replace(".", decimal)
    cell = _UNPRINTABLE.sub("", cell) if isinstance(cell, str) else cell
    return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell
