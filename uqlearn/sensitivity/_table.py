"""Indices as a ranked table, for a terminal or a notebook, and as a data frame."""

import html
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from uqlearn._support.typing import BoolArray
from uqlearn.core import output_names
from uqlearn.models import Layout
from uqlearn.sensitivity._indices import Indices
from uqlearn.tables import with_aliases

# A printed table is for reading; `to_frame` has everything.
_SHOWN_ROWS = 25
_SHOWN_OUTPUTS = 5
_NEAR_ZERO = "~0"
AGGREGATED = "aggregated"


@dataclass(frozen=True)
class Section:
    """Named rows with several indices each, for every output. By default the first index ranks the rows."""

    heading: str
    names: Sequence[str]
    columns: Mapping[str, Indices]
    ranked_by: str | None = None
    #: Further columns, of figures that have no interval.
    plain: Mapping[str, Any] | None = None

    def cells(self, output: int) -> list[list[str]]:
        plain = self.plain or {}
        ranking = np.abs(self.columns[self.ranked_by or next(iter(self.columns))].value[output])
        order = np.argsort(-np.nan_to_num(ranking), kind="stable")
        rows = [[self.heading, *(label.replace("_", " ") for label in [*self.columns, *plain])]]
        for row in order[:_SHOWN_ROWS]:
            rows.append([self.names[row], *(_cell(column[output, row]) for column in self.columns.values())])
            rows[-1] += [f"{values[output, row]:.2g}" for values in plain.values()]
        if len(order) > _SHOWN_ROWS:
            rows.append([f"... {len(order) - _SHOWN_ROWS} more", *[""] * (len(rows[0]) - 1)])
        return rows

    def to_frame(self, outputs: Sequence[str]) -> Any:
        import pandas as pd

        data: dict[str, Any] = {}
        for label, column in self.columns.items():
            low, high = np.moveaxis(column.interval, -1, 0)
            data |= {label: column.value.ravel(), f"{label}_low": low.ravel(), f"{label}_high": high.ravel()}
        data |= {label: values.ravel() for label, values in (self.plain or {}).items()}
        if len(outputs) == 1:
            return pd.DataFrame(data, index=pd.Index(self.names, name=self.heading))
        index = pd.MultiIndex.from_product([outputs, self.names], names=["output", self.heading])
        return with_aliases(
            pd.DataFrame(data, index=index), dict(zip(output_names(len(outputs)), outputs, strict=True))
        )


def _cell(index: Indices) -> str:
    if np.isnan(index.value):
        return "undefined"
    low, high = index.interval
    return f"{index.value:.4g} [{low:.4g}, {high:.4g}]" + (f" {_NEAR_ZERO}" if low <= 0 <= high else "")


@dataclass(frozen=True)
class Report:
    """All that a fitted analyser shows."""

    title: str
    outputs: Sequence[str]
    sections: Sequence[Section]
    warnings: Sequence[str]
    #: The share of each output's variance that is the model's own noise.
    noise: Sequence[float] = ()
    layout: Layout | None = None
    #: The verdict on each output, and whether the whole is reliable in spite of the warnings.
    reliable_outputs: BoolArray | None = None
    slight: bool = False

    @property
    def reliable(self) -> bool:
        return self.slight or not self.warnings

    @property
    def has_aggregate(self) -> bool:
        if self.layout is not None:
            return len(self.outputs) > len(self.layout.names)
        return len(self.outputs) > 1 and self.outputs[-1] == AGGREGATED

    @property
    def placed(self) -> Layout:
        """The outputs without their aggregate, and their coordinates."""
        return self.layout or Layout(self.outputs[: len(self.outputs) - self.has_aggregate], {})

    @property
    def verdicts(self) -> BoolArray:
        known = self.reliable_outputs
        return np.full(len(self.placed.names), not self.warnings) if known is None else known

    def row_of(self, output: int | str | None) -> int:
        """Return an output's row, by name or position; by default the aggregate's, or else the first."""
        if output is None or (self.has_aggregate and output == AGGREGATED):
            return len(self.outputs) - 1 if self.has_aggregate else 0
        return self.placed.position(output)

    def to_frame(self) -> Any:
        frame, section = self.sections[0].to_frame(self.outputs), self.sections[0]
        if len(self.outputs) > 1:
            for name, values in (self.placed.columns() | {"reliable": self.verdicts}).items():
                last = np.array([self.reliable if name == "reliable" else None], values.dtype)
                frame[name] = np.repeat(np.append(values, last)[: len(self.outputs)], len(section.names))
        return frame

    def tables(self) -> Iterator[tuple[str, list[list[str]]]]:
        """Yield the aggregate first, and then a few of the outputs, evenly spread."""
        labels, shown = self.placed.labels(), self.placed.spread(_SHOWN_OUTPUTS - self.has_aggregate)
        captions = {len(labels): f"{AGGREGATED} over the {len(labels)} outputs"} if self.has_aggregate else {}
        captions |= {k: labels[k] + ", NOT reliable" * (not self.verdicts[k]) for k in shown}
        for output, caption in captions.items():
            for section in self.sections:
                yield caption if len(labels) > 1 else "", section.cells(output)

    def exceptions(self) -> str:
        """Say how many outputs a verdict of reliable does not cover."""
        if not self.reliable or self.verdicts.all():
            return ""
        count = f"{np.sum(~self.verdicts)} of the {len(self.verdicts)} outputs"
        return f"The aggregate is reliable, but {count} are not: see reliable_outputs_."

    def _notes(self) -> Iterator[str]:
        if len(self.outputs) > _SHOWN_OUTPUTS:
            yield f"{len(self.outputs) - _SHOWN_OUTPUTS} more outputs are in to_frame()."
        if any(cell.endswith(_NEAR_ZERO) for _, rows in self.tables() for row in rows for cell in row):
            yield f"{_NEAR_ZERO}: not distinguishable from 0."
        if np.any(np.greater(self.noise, 0)):
            shares = ", ".join(f"{100 * share:.3g}%" for share in self.noise[:_SHOWN_OUTPUTS])
            yield f"The model is noisy: {shares} of the variance is its own, and belongs to no input."
        if self.exceptions():
            yield " ".join([self.exceptions(), *self.warnings])
        else:
            yield from (f"NOT RELIABLE: {message}" for message in self.warnings)

    def as_text(self) -> str:
        lines = [self.title]
        for caption, rows in self.tables():
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines += [caption] if caption else []
            lines += [f"  {'   '.join(map(str.ljust, row, widths))}".rstrip() for row in rows]
        return "\n".join([*lines, *(textwrap.fill(note, 100) for note in self._notes())])

    def as_html(self) -> str:
        def tag(name: str, text: str) -> str:
            return f'<{name} style="text-align:left">{html.escape(text)}</{name}>'

        parts = [tag("p", self.title)]
        for caption, (header, *rows) in self.tables():
            lines = [
                [tag("th", cell) for cell in header],
                *([tag("td", cell) for cell in row] for row in rows),
            ]
            body = "".join(f"<tr>{''.join(line)}</tr>" for line in lines)
            parts.append(f"<table>{tag('caption', caption)}{body}</table>")
        return "".join([*parts, *(tag("p", note) for note in self._notes())])
