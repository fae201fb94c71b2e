"""Finding the table among the top rows of a file: its header, its units and its first row of data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from uqlearn._support.checks import check_count
from uqlearn.tables._cells import is_blank, is_missing, is_number
from uqlearn.tables._heading import Row, is_format, is_processing, is_units, joined_names

_RULE = re.compile(r"[-=_+:| ]{3,}|```\w*")
_DECIMAL = re.compile(r"[0-9][.,][0-9]+\W*$")
# A header fills at least this share of the table's columns, and has at most so many rows.
_FULL, _DEEPEST = 0.6, 5
#: The table is sought in so many rows; the further ones only while no long block of numbers has been seen.
WINDOWS = (300, 5000)
_LONG_BLOCK = 30


@dataclass(frozen=True)
class Placement:
    """What the user says of where the table is. `header` counts from 0, after the skipped lines."""

    skip: int = 0
    header: tuple[int, ...] | None = None

    @classmethod
    def of(cls, skip: Any, header: Any) -> Self:
        skip = check_count("skip", skip, minimum=0)
        if isinstance(header, str) and header == "auto":
            return cls(skip)
        if header is None or isinstance(header, bool):
            return cls(skip, (0,) if header else ())
        lines = header if isinstance(header, list | tuple | range) else [header]
        return cls(skip, tuple(sorted(check_count("header", line, minimum=0) for line in lines)))

    @property
    def known_lines(self) -> int:
        return self.skip + max(self.header or (), default=0)


@dataclass(frozen=True)
class Layout:
    """Row numbers, from 0. `heading` has the rows of names, and none where the first row is already data."""

    heading: tuple[int, ...]
    units: int | None
    start: int
    #: Whether rows further down could not change the choice.
    settled: bool = field(default=True, compare=False)

    @property
    def header(self) -> int | None:
        return self.heading[-1] if self.heading else None

    def names(self, rows: Sequence[Row]) -> list[Any]:
        return joined_names([rows[line] for line in self.heading]) if self.heading else []

    @classmethod
    def of(cls, rows: Sequence[Row], placement: Placement) -> "Layout":
        """The skipped rows must have been emptied."""
        if placement.known_lines >= len(rows):
            raise ValueError(f"it has {len(rows)} lines, and skip= and header= reach beyond them")
        page = _Page(rows)
        if placement.header is not None:
            return page.under(tuple(placement.skip + line for line in placement.header))
        if not page.block:
            header = max(page.filled, key=lambda line: _count(rows[line]), default=0)
            return cls((header,), None, header + 1, settled=False)
        found = page.headed() or page.bare()
        return cls(found.heading, found.units, found.start, len(page.block) >= _LONG_BLOCK)


class _Page:
    """The largest block of like rows shows what a record looks like. The header is sought upwards from it."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self.rows = rows
        self.filled = [line for line, row in enumerate(rows) if not _is_rule(row)]
        self.numbers = [
            set() if _is_comment(row) else {k for k, cell in enumerate(row) if is_number(cell)}
            for row in rows
        ]
        self.words = [
            {k for k, cell in enumerate(row) if k not in numbers and not is_missing(cell)}
            for row, numbers in zip(rows, self.numbers, strict=True)
        ]
        self.block = self._largest_block()
        middle = self.block[len(self.block) // 2] if self.block else len(rows)
        self.body = body = [line for line in self.filled if line >= middle and self.numbers[line]]
        self.width = max((len(rows[line]) for line in body), default=0)
        numbers, words = (
            [sum(k in kind[line] for line in body) for k in range(self.width)]
            for kind in (self.numbers, self.words)
        )
        self.numeric = {k for k in range(self.width) if numbers[k] > words[k]}
        self.textual = {k for k in range(self.width) if words[k]} - self.numeric
        self.used = {k for k in range(self.width) if 2 * (numbers[k] + words[k]) > len(body)}
        self.count = sorted(_count(rows[line]) for line in body)[len(body) // 2] if body else 0

    def _largest_block(self) -> list[int]:
        blocks: list[list[int]] = [[]]
        for line in self.filled:
            last = blocks[-1][-1] if blocks[-1] else line
            if self.words[line] & self.numbers[last] or self.numbers[line] & self.words[last]:
                blocks.append([])
            blocks[-1] += [line] * bool(self.numbers[line])
        # A block's first row is like no other yet, and of equal blocks the later is the table.
        sizes = [[len(self.numbers[line]) for line in block] or [0] for block in blocks]
        return blocks[max(range(len(blocks)), key=lambda k: (sum(sizes[k]) - sizes[k][0] / 2, k))]

    def is_data(self, line: int) -> bool:
        return bool(self.numbers[line] & self.numeric)

    def is_full(self, line: int) -> bool:
        # A column of row numbers has no name.
        row = self.rows[line]
        return _count(row) + (len(row) > 1 and is_blank(row[0])) >= max(
            _FULL * self.count, min(self.count, 2)
        )

    def is_record(self, line: int) -> bool:
        return self.is_data(line) and self.is_full(line) and self.words[line] <= self.textual

    def is_prose(self, line: int) -> bool:
        return _count(self.rows[line]) > self.width and len(self.words[line]) > len(self.numbers[line])

    def is_sound(self, lines: Sequence[int]) -> bool:
        """Whether these rows give every column a name of its own."""
        names = joined_names([self.rows[line] for line in lines])
        named = {k: str(name).strip() for k, name in enumerate(names) if not is_blank(name)}
        numbered = 0 in self.numeric and not any("." in str(self.rows[line][0]) for line in self.block)
        return self.used - ({0} if numbered else set()) <= set(named) and len({*named.values()}) == len(named)

    def bare(self) -> Layout:
        """Return the layout of data with no row of words above it."""
        first = next((line for line in self.filled if self.is_record(line)), self.block[0])
        while first and self.is_data(first - 1) and self.is_full(first - 1) and not self.is_prose(first - 1):
            first -= 1
        row, last = self.rows[first], self.rows[self.body[-1]]
        # Some names are numbers: years, or the 0, 1, 2 that pandas writes.
        counts = [str(cell) for cell in row if not is_blank(cell)] == [str(k) for k in range(_count(row))]
        if self.words[first] & self.numeric or (counts and any({".", ","} & set(str(cell)) for cell in last)):
            return Layout((first,), None, first + 1)
        return Layout((), None, first)

    def headed(self) -> Layout | None:
        above = [line for line in self.filled if line < self.block[0]]
        titles = [line for line in above if not self.is_data(line) and self.is_full(line)]
        if not titles:
            return None
        lowest = self._outside_the_table(titles)
        first = next(line for line in [*above, self.block[0]] if line > lowest and self._has_data(line))
        # Under a single column of numbers, a word is a bad cell.
        if self.count == 1 and lowest == titles[0] and lowest and self.is_record(lowest - 1):
            return None
        if first > lowest + 1 and (self.is_prose(first) or (self.is_prose(lowest) and self.numbers[lowest])):
            return None
        zone = [line for line in self.filled if lowest <= line < first]
        for line in reversed([line for line in above if lowest - _DEEPEST < line < lowest]):
            ruled = all(_count(row) for row in self.rows[line : zone[0]])
            # A name such as "t" could be a unit too, so one among others does not reach over a blank line.
            lacks_names = zone[0] == lowest and is_units(self.rows[lowest], self.numeric, share=1)
            if self.is_data(line) or not (ruled or lacks_names):
                break
            zone.insert(0, line)
        return self._read(zone)

    def _has_data(self, line: int) -> bool:
        return self.is_data(line) or line == self.block[0]

    def _outside_the_table(self, titles: list[int]) -> int:
        """Return the last row of words that is neither a bad row among records nor the header again."""
        lowest = titles[-1]
        for line in reversed(titles[:-1]):
            records = [each for each in range(line, lowest) if self.is_record(each)]
            if not records:
                continue
            # Pairs such as "Batch: 12", or a small table that is set apart, belong to the preamble.
            keyed = all(str(self.rows[each][0]).rstrip().endswith((":", "=")) for each in records)
            apart = any(_is_rule(row) for row in self.rows[records[-1] : lowest])
            small = len(records) * (1 if len(self.numeric) == 1 else 3) < len(self.block)
            if self.rows[line] != self.rows[lowest] and (keyed or (apart and small)):
                break
            lowest = line
        return lowest

    def _qualifies(self, line: int) -> bool:
        row = self.rows[line]
        return is_units(row, self.numeric) or is_format(row) or is_processing(row)

    def _read(self, zone: list[int]) -> Layout:
        """Sort out the rows of words that stand above the data."""
        rows, top = self.rows, next(line for line in zone if self.is_full(line))
        below = [line for line in zone if line > top]
        extras = [line for line in below if is_format(rows[line]) or is_processing(rows[line])]
        share = 1 if self.is_prose(top) else 0.5
        units = [line for line in below if line not in extras and is_units(rows[line], self.numeric, share)]
        # A logger puts its units, whatever they are, between the names and the processing.
        units += [line - 1 for line in extras if is_processing(rows[line]) and line - 1 in below]
        labels = [line for line in zone if line < min([*units, *extras, len(rows)])]
        names = [line for line in labels if self.is_full(line) and self.words[line] & self.numeric] or [top]
        # A cell such as "about 374.3" is a bad value, and no name.
        last = ([line for line in names if not _DECIMAL.search(str(rows[line][0]))] or names)[-1]
        ways = [(last,), (last - 1,), (last, last + 1), (last - 1, last), (last - 2, last - 1, last)]
        # A title fills the first cell alone, and prose has more cells than the table.
        fit = {last} | {
            line
            for line in labels
            if _count(rows[line][1:]) and _count(rows[line]) <= max(self.width, len(rows[last]))
        }
        # A row with a blank over one of the last row's cells is a group, and no header by itself.
        if not self.words[last] <= self.words[last - 1]:
            ways.remove((last - 1,))
        heading = next((lines for lines in ways if set(lines) <= fit and self.is_sound(lines)), (last,))
        # A first row of data may have no number yet, but it has its label.
        header_like = [last] * (not self.words[last] & self.textual)
        return Layout(
            heading, min(units, default=None), max([*heading, *units[:1], *extras, *header_like]) + 1
        )

    def under(self, heading: tuple[int, ...]) -> Layout:
        """Return the layout under rows of names that the user has pointed to."""
        if not heading:
            return Layout((), None, self.filled[0] if self.filled else 0)
        units, start = None, heading[-1] + 1
        while start < len(self.rows) and not self.is_data(start) and self._qualifies(start):
            if units is None and is_units(self.rows[start], self.numeric):
                units = start
            start += 1
        return Layout(heading, units, start)


def _count(row: Row) -> int:
    return sum(not is_blank(cell) for cell in row)


def _is_comment(row: Row) -> bool:
    return bool(row) and str(row[0]).partition(" ")[0] == "#"


def _is_rule(row: Row) -> bool:
    """Whether a row is empty or a ruled line."""
    return all(is_blank(cell) or _RULE.fullmatch(str(cell)) for cell in row)
