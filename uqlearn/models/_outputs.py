"""The names of a model's outputs: reading them from what it returns, and finding an output by one."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from uqlearn._support.checks import as_real
from uqlearn._support.typing import FloatArray
from uqlearn.exceptions import ModelError
from uqlearn.tables import labels_for

_TIMES_THE_RUN = re.compile(
    r"(?:(?:run|wall|cpu|clock|solver?|elapsed)[ _-]*)+(?:time)?"
    r"[ _(\[]*(?:s|sec|seconds|min|h)?[)\]]?|seconds",
    re.IGNORECASE,
)


class Reading(list[float]):
    """The outputs of one run of a program, with their names and any doubts over how to read them."""

    names: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def output_names(n_outputs: int, names: Sequence[str] = ()) -> list[str]:
    """Return the names given, if there is one for each output, and otherwise y1, y2, ..."""
    return list(names) if len(names) == n_outputs else [f"y{position + 1}" for position in range(n_outputs)]


def output_columns(wanted: Sequence[str], names: Sequence[str], n_outputs: int) -> list[int]:
    """Find outputs by name or as y1, y2, ... The name of a series stands for all its entries."""
    places = {name: [column] for column, name in enumerate(output_names(n_outputs))}
    places |= {"y": [0]} if n_outputs == 1 else {}
    own: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        own.setdefault(name.rpartition("[")[0], []).append(column)
    places |= own | {name: [column] for column, name in enumerate(names)}
    if unknown := [name for name in wanted if not name or name not in places]:
        remedy = "Check the spelling" if names else "To name them, have it return a dict"
        raise ValueError(
            f"The model has no output {unknown[0]!r}: it has {output_names(n_outputs, names)!r:.300}. "
            f"{remedy}."
        )
    return [column for name in wanted for column in places[name]]


def are_numbered(labels: Sequence[str]) -> bool:
    """Whether these are what a table calls outputs that have no name, in any order."""
    return list(labels) == ["y"] or set(labels) == set(output_names(len(labels)))


def matching_columns(labels: Sequence[str], names: Sequence[str], n_outputs: int = 0) -> list[int] | None:
    """Return where a model's outputs stand among a table's columns, or None if that cannot be told.

    A model that has no `names` has `n_outputs`.
    """
    n_outputs = len(names) or n_outputs
    numbered = ["y"] if n_outputs == 1 and "y1" not in labels else output_names(n_outputs)
    if names and len(found := labels_for(names, labels)) == n_outputs:
        return [list(labels).index(label) for label in found.values()]
    # A column y1 is not the first output of a model that has a y1 of its own.
    is_free = not set(numbered) & set(names) and f"y{n_outputs + 1}" not in labels and "y0" not in labels
    if is_free and set(numbered) <= set(labels):
        return [list(labels).index(label) for label in numbered]
    untimed = [k for k, label in enumerate(labels) if not _TIMES_THE_RUN.fullmatch(label)]
    choices = () if names else (list(range(len(labels))), untimed)
    return next((columns for columns in choices if len(columns) == n_outputs), None)


def named_parts(returned: Any, *, vectorized: bool) -> Mapping[str, Any] | None:
    """Return the outputs by name, if the model returned a dict, a data frame, a series or a named tuple."""
    if isinstance(returned, Mapping):
        return {str(key): value for key, value in returned.items()} or None
    if isinstance(returned, tuple) and hasattr(returned, "_fields"):
        return dict(zip(returned._fields, returned, strict=True))
    is_series = not vectorized and hasattr(returned, "iloc") and returned.ndim == 1
    labels = list(returned.index if is_series else getattr(returned, "columns", ()))
    if not labels or not all(isinstance(label, str) for label in labels) or len(set(labels)) < len(labels):
        return None
    # The rows of one run's frame were always read one after another, which no list of names describes.
    return (
        {label: returned[label] for label in labels}
        if vectorized or is_series or len(returned) == 1
        else None
    )


def side_by_side(parts: Mapping[str, Any], n: int | None) -> tuple[FloatArray, tuple[str, ...]]:
    """Return (n, m) outputs and their names, given n points or, with None, a single one.

    A part that holds several values for a point is a series, whose entries are name[0], name[1], ...
    """
    columns, names = [], list[str]()
    for name, part in parts.items():
        try:
            values = as_real(name, [] if part is None else part)
        except ValueError:
            values = np.empty(0)
        if not values.size:
            raise ModelError(f"The model must return real numbers, got {part!r:.100} for {name!r}.")
        if n is not None and values.shape[:1] != (n,) and (n > 1 or values.ndim):
            raise ModelError(
                f"The model was given {n} points and returned shape {values.shape} for {name!r}. If it takes "
                "one point at a time, pass Model(func, vectorized=False)."
            )
        columns.append(values.reshape(n or 1, -1))
        width = columns[-1].shape[1]
        names += [name] if width == 1 else [f"{name}[{place}]" for place in range(width)]
    return np.hstack(columns), tuple(names)
