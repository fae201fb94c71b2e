"""What a sheet shows or hides beyond its cells' values: merged cells, hidden rows and bare formulas."""

import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self
from xml.etree import ElementTree

from uqlearn.tables._heading import Row

_ANY = re.compile(rb"<(?:\w+:)?(?:f|mergeCell)[ >/]|hidden=[\"'](?:1|true)")
_SHOWN = 5


@dataclass
class Extras:
    """Rows and columns count from 0."""

    #: The first row, the row after the last, and the first column of each merged range.
    merged: list[tuple[int, int, int]] = field(default_factory=list)
    hidden: list[int] = field(default_factory=list)
    #: The formulas that have no saved value, by row and column.
    bare: dict[tuple[int, int], str] = field(default_factory=dict)

    @classmethod
    def of_xml(cls, xml: bytes, uncalculated: bool) -> Self:
        """openpyxl offers these only if it holds every cell in memory, twice over for the formulas."""
        from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

        extras, zeros, calculated, line = cls(), {}, False, -1
        for _, element in ElementTree.iterparse(io.BytesIO(xml)) if _ANY.search(xml) else ():
            tag = element.tag.rpartition("}")[2]
            if tag == "mergeCell":
                left, top, _, bottom = range_boundaries(element.attrib["ref"])
                extras.merged += [(top - 1, bottom, left - 1)] if left and top else []
            if tag != "row":
                continue
            line, k = int(element.get("r", line + 2)) - 1, -1
            extras.hidden += [line] * (element.get("hidden") in ("1", "true"))
            for cell in element:
                k = coordinate_to_tuple(cell.attrib["r"])[1] - 1 if "r" in cell.attrib else k + 1
                if (formula := cell.findtext("{*}f")) is None:
                    continue
                value = cell.findtext("{*}v")
                if value == "0":
                    zeros[line, k] = f"={formula}"
                elif value or cell.get("t") == "str":
                    calculated = True
                else:
                    extras.bare[line, k] = f"={formula}"
            element.clear()
        # Some programs save 0 with every formula, and ask the spreadsheet to calculate on opening.
        extras.bare |= zeros if uncalculated and not calculated else {}
        return extras

    def applied(self, rows: Iterable[Row]) -> list[Row]:
        """Show each bare formula as its text, and a merged cell's value in every row that it spans."""
        cells = [list(row) for row in rows]

        def put(line: int, k: int, value: Any) -> None:
            cells[line] += [None] * (k + 1 - len(cells[line]))
            cells[line][k] = value

        cells += [[] for _ in range(len(cells), max((line + 1 for line, _ in self.bare), default=0))]
        for (line, k), formula in self.bare.items():
            put(line, k, formula)
        for top, end, k in self.merged:
            for line in range(top + 1, min(end, len(cells))):
                # A row that holds nothing else is the lower half of a tall one.
                if cells[line] and k < len(cells[top]):
                    put(line, k, cells[top][k])
        return list(cells)

    def remarks(self, rows: Sequence[Row], start: int) -> list[str]:
        """Say what, from the row `start` on, is not read as a user who looks at the sheet would expect."""
        from openpyxl.utils.cell import get_column_letter

        remarks = []
        if bare := [
            f"{get_column_letter(k + 1)}{line + 1}" for line, k in sorted(self.bare) if line >= start
        ]:
            remarks.append(
                f"the formulas in {_listed(bare)} have no saved value, and are kept as text. Open the "
                "workbook in a spreadsheet program and save it"
            )
        if hidden := [str(line + 1) for line in self.hidden if start <= line < len(rows) and rows[line]]:
            remarks.append(
                f"rows {_listed(hidden)} are hidden, as by a filter, and are read with the rest. Delete them "
                "if they should not count"
            )
        return remarks


def _listed(places: list[str]) -> str:
    return ", ".join(places[:_SHOWN]) + f" and {len(places) - _SHOWN} more" * (len(places) > _SHOWN)
