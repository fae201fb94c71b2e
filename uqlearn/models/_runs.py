"""The outcome of a batch of model runs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from uqlearn._support.labels import decoded, decoded_columns
from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.exceptions import ModelError, SetupError
from uqlearn.models._outputs import are_numbered, matching_columns, output_columns, output_names
from uqlearn.tables import labels_for, with_aliases

_SHOWN_CRASHES = 3
_SHOWN_INPUTS = 10


class RunFailure(Exception):
    """One run failed, for a reason that the message gives in full."""


class Outage(SetupError):
    """Something that the model needs is out of reach, and may be back when the run is tried again."""


class TurnedAway(Outage):
    """A gateway refused one request. Another server behind it may take the next, and asking costs nothing."""


@dataclass(frozen=True)
class Runs:
    """Points, their (n, m) outputs with NaN where a run crashed, and by row why it did."""

    X: FloatArray
    outputs: FloatArray
    errors: dict[int, str] = field(default_factory=dict)
    #: The outputs' names, where the model gives them.
    names: tuple[str, ...] = ()
    #: Whether the columns are a table's, of which a run of the model has yet to show which are its outputs.
    provisional: bool = False

    @property
    def crashed(self) -> BoolArray:
        mask = np.zeros(len(self.X), dtype=bool)
        mask[list(self.errors)] = True
        return mask

    @property
    def y(self) -> FloatArray:
        """The outputs as users see them: (n,) when there is only one."""
        return self.outputs[:, 0] if self.outputs.shape[1] == 1 else self.outputs

    @classmethod
    def of_crash(cls, X: FloatArray, message: str) -> Self:
        return cls(X, np.full((len(X), 1), np.nan), dict.fromkeys(range(len(X)), message))

    @classmethod
    def of_outputs(cls, X: FloatArray, outputs: FloatArray, names: tuple[str, ...] = ()) -> Self:
        """Record outputs; a row that is not finite is a crash."""
        if np.isfinite(outputs).all():
            return cls(X, outputs, {}, names)
        finite = np.asarray(np.isfinite(outputs).all(axis=1))
        errors = {int(row): f"returned {outputs[row].squeeze()}" for row in np.flatnonzero(~finite)}
        return cls(X, np.where(finite[:, np.newaxis], outputs, np.nan), errors, names)

    @property
    def width(self) -> int | None:
        """The number of outputs, which only a finished run shows."""
        return self.outputs.shape[1] if len(self.errors) < len(self.X) else None

    @classmethod
    def gather(cls, X: FloatArray, parts: Sequence[tuple[IntArray, Self]]) -> Self:
        """Put each part at its rows of X; a later part replaces an earlier one."""
        provisional = False
        if any(part.provisional for _, part in parts):
            own = next((part for _, part in parts if part.width and not part.provisional), None)
            parts = [(rows, part if own is None else part._narrowed_to(own)) for rows, part in parts]
            provisional = own is None
        outputs = np.full((len(X), common_width(part.width for _, part in parts) or 1), np.nan)
        errors: dict[int, str] = {}
        names = next((part.names for _, part in parts if part.names and part.width), ())
        for rows, part in parts:
            if part.width:
                outputs[rows] = part.in_order(names).outputs
            if errors:
                for row in rows.tolist():
                    errors.pop(row, None)
            errors.update({int(rows[row]): message for row, message in part.errors.items()})
        return cls(X, outputs, errors, names, provisional)

    def _narrowed_to(self, own: Self) -> Self:
        """Keep, of a table's columns, those that a run of the model itself shows to be its outputs."""
        if not self.provisional or not self.width:
            return self
        columns = matching_columns(self.names, own.names, own.outputs.shape[1])
        if columns is None:
            raise ModelError(
                f"The given runs have the columns {list(self.names)!r:.200}, and the model returns "
                f"{output_names(own.outputs.shape[1], own.names)!r:.200}. Name the columns alike.",
                own.X,
                own.y,
            )
        labels = tuple(self.names[column] for column in columns)
        names = own.names or (() if are_numbered(labels) else labels)
        return replace(self, outputs=self.outputs[:, columns], names=names, provisional=False)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Put the parts one after another."""
        if len(parts) == 1:
            return parts[0]
        X = np.concatenate([part.X for part in parts])
        rows = np.split(np.arange(len(X)), np.cumsum([len(part.X) for part in parts])[:-1])
        return cls.gather(X, list(zip(rows, parts, strict=True)))

    def take(self, rows: IntArray) -> Self:
        crashed = np.flatnonzero(self.crashed[rows]).tolist() if self.errors else []
        errors = {row: self.errors[rows[row]] for row in crashed}
        return replace(self, X=self.X[rows], outputs=self.outputs[rows], errors=errors)

    def in_order(self, names: tuple[str, ...]) -> Self:
        """Return the outputs in the order of these names. Runs that have no names are given them."""
        if not names or self.names == names or (not self.names and self.width != len(names)):
            return self
        if self.names and set(self.names) != set(names):
            raise ModelError(
                f"The model must return the same outputs at every point, got {list(names)!r:.200} and "
                f"{list(self.names)!r:.200}. If it has changed, give it a new version=."
            )
        places = {name: column for column, name in enumerate(self.names or names)}
        return replace(self, outputs=self.outputs[:, [places[name] for name in names]], names=names)

    def select(self, wanted: Sequence[str]) -> Self:
        """Return only some outputs, given by name."""
        if not self.width:
            return replace(self, outputs=np.full((len(self.X), len(wanted)), np.nan), names=tuple(wanted))
        # A table's header may spell an output in another case.
        spelled = {label: name for name, label in labels_for(wanted, self.names * self.provisional).items()}
        own = [spelled.get(label, label) for label in self.names]
        columns = output_columns(wanted, own, self.width)
        names = own or output_names(self.width)
        return replace(self, outputs=self.outputs[:, columns], names=tuple(names[k] for k in columns))

    def error(self, names: Sequence[str], remedy: str) -> ModelError:
        """Return the error that reports the crashed runs and carries the finished ones."""
        lines = [f"{len(self.errors)} of {len(self.X)} model runs crashed. The first:"]
        for row in sorted(self.errors)[:_SHOWN_CRASHES]:
            point = zip(names, decoded(self.X[[row]], names)[0], strict=True)
            values = [f"{name}={value:{'' if isinstance(value, str) else '.8g'}}" for name, value in point]
            more = ", ..." if len(values) > _SHOWN_INPUTS else ""
            lines.append(f"  {', '.join(values[:_SHOWN_INPUTS])}{more}: {self.errors[row]}")
        finished = ~self.crashed
        return ModelError("\n".join([*lines, remedy]), self.X[finished], self.y[finished])


def common_width(widths: Iterable[int | None]) -> int | None:
    """Return the number of outputs on which all the finished runs agree."""
    known = {width for width in widths if width is not None}
    if len(known) > 1:
        raise ModelError(f"The model must return as many outputs at every point, got {sorted(known)}.")
    return known.pop() if known else None


def as_frame(tables: Sequence[tuple[Sequence[str], Runs]]) -> Any:
    """Return runs as one data frame. A column whose label an input has taken gets a trailing underscore."""
    import pandas as pd

    frames, aliases = [], dict[str, str]()
    for names, runs in tables:
        width = runs.outputs.shape[1]
        numbered = ["y"] if width == 1 else output_names(width)
        labels = list(runs.names) if len(runs.names) == width else numbered
        aliases.update(zip(numbered, labels, strict=True))
        errors = pd.Series(runs.errors, dtype="string").reindex(range(len(runs.X)))
        columns: dict[str, Any] = dict(zip(names, decoded_columns(runs.X, names), strict=True))
        for label, values in zip([*labels, "error"], [*runs.outputs.T, errors], strict=True):
            while label in columns:
                label += "_"
            columns[label] = values
        frames.append(pd.DataFrame(columns))
    if not frames:
        return pd.DataFrame(columns=["y", "error"])
    return with_aliases(pd.concat(frames, ignore_index=True), aliases)
