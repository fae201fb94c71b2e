"""The one reader of runs that the user already has."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from uqlearn._support.checks import as_real, check_same_index, warn_user
from uqlearn._support.labels import labels_by_column, places
from uqlearn._support.typing import FloatArray
from uqlearn.models._outputs import are_numbered, matching_columns, named_parts, output_names, side_by_side
from uqlearn.models._runs import Runs
from uqlearn.models.by_hand._status import Verdict, read_status, read_words, status_columns
from uqlearn.tables import (
    as_table,
    check_points,
    is_missing,
    labels_for,
    labels_the_runs,
    read_number,
    split_runs,
)


def read_runs(
    runs: Any,
    names: Sequence[str],
    outputs: Sequence[str] = (),
    *,
    judged: Sequence[str] = (),
    gaps: bool = False,
) -> Runs:
    """Read a pair (X, y), or one table of both, or its path. Columns go by name, and others are ignored.

    `outputs` are the model's, if they are known. If not, every other column of numbers is kept, and the runs
    are `provisional` until they join one of the model's own. `judged` are outputs that a threshold names.
    A run whose output is missing, or whose status says that it failed, has crashed. The points are returned
    as they are, whatever the inputs' ranges and constants. With `gaps` every row is kept: an input may be
    NaN, and a run that has yet to finish counts as crashed.
    """
    is_pair = isinstance(runs, tuple | list) and len(runs) == 2
    points, y = split_runs(*runs) if is_pair else (as_table(runs), None)
    if not is_pair and not (isinstance(points, Mapping) or hasattr(points, "columns")):
        raise TypeError(f"runs must be a pair (X, y), or a table of both; got {type(runs).__name__}.")
    check_same_index(points, y)
    columns = _columns(points)
    inputs = labels_for(names, columns)
    others = {label: column for label, column in columns.items() if label not in inputs.values()}
    # Under the inputs' own names, or each would be matched, and perhaps warned of, twice.
    X = check_points("X of runs", _renamed(points, inputs) if len(inputs) == len(names) else points, names)
    given = _read_outputs(X, y, outputs) if is_pair else _pick_outputs(X, others, outputs, judged)
    spoken_for = labels_for(given.names, others).values()
    statuses = {label: others[label] for label in status_columns(others) if label not in spoken_for}
    return _checked(_with_status(given, statuses, gaps), names, gaps)


def _columns(points: Any) -> dict[Any, Any]:
    if isinstance(points, Mapping):
        return dict(points)
    labels = list(getattr(points, "columns", ()))
    if len(set(labels)) < len(labels):
        raise ValueError(f"runs has several columns named {max(labels, key=labels.count)!r}. Rename them.")
    return {label: points[label] for label in labels}


def _renamed(points: Any, inputs: Mapping[str, Any]) -> Any:
    if isinstance(points, Mapping):
        return {name: points[label] for name, label in inputs.items()}
    renamed = points.rename(columns={label: name for name, label in inputs.items()})
    units = points.attrs.get("units", {})
    renamed.attrs = {"units": {name: units[label] for name, label in inputs.items() if label in units}}
    return renamed


def _read_outputs(X: FloatArray, y: Any, outputs: Sequence[str]) -> Runs:
    """Read what was given as the outputs, and nothing else."""
    parts = named_parts(y, vectorized=True)
    if parts and outputs and (found := matching_columns(list(parts), outputs)) is not None:
        parts = {list(parts)[k]: list(parts.values())[k] for k in found}
    if parts:
        parts = {label: _numbers(label, part) for label, part in parts.items()}
        values, labels = side_by_side(parts, len(next(iter(parts.values()))))
    else:
        values, labels = _numbers("y", y), ()
    if values.ndim not in (1, 2) or len(values) != len(X) or not len(X):
        raise ValueError(f"y must have a row for each of the {len(X)} rows of X, got shape {values.shape}.")
    values = values.reshape(len(X), -1)
    if outputs and (not labels or len(labels) == len(outputs) == 1):
        if values.shape[1] != len(outputs):
            raise ValueError(f"y of runs has {values.shape[1]} columns, and the outputs are {list(outputs)}.")
        return Runs.of_outputs(X, values, tuple(outputs))
    return _named(X, values, labels, outputs)


def _named(X: FloatArray, values: FloatArray, labels: Sequence[str], outputs: Sequence[str]) -> Runs:
    if outputs:
        if (found := matching_columns(labels, outputs)) is None:
            raise _lacking(outputs, labels)
        return Runs.of_outputs(X, values[:, found], tuple(outputs))
    if not labels or list(labels) == ["y"]:
        return Runs.of_outputs(X, values)
    if are_numbered(labels):
        found = matching_columns(labels, output_names(len(labels)))
        values, labels = values[:, found], output_names(len(labels))
    return replace(Runs.of_outputs(X, values, tuple(labels)), provisional=True)


def _lacking(wanted: Sequence[str], labels: Sequence[Any]) -> ValueError:
    missing = [name for name in wanted if name not in labels_for(wanted, labels)]
    return ValueError(
        f"runs has no column for the outputs {missing!r:.300}; beside the inputs it has "
        f"{list(labels)!r:.300}. Rename its columns."
    )


def _pick_outputs(
    X: FloatArray, others: Mapping[Any, Any], outputs: Sequence[str], judged: Sequence[str]
) -> Runs:
    """Find the outputs among the columns of a table that are no input."""
    if not len(X):
        raise ValueError("runs has no row. Give a row for each run.")
    wanted = labels_for(outputs or judged, others)
    if outputs and len(wanted) == len(outputs):
        values, _ = side_by_side(
            {name: _numbers(label, others[label]) for name, label in wanted.items()}, len(X)
        )
        return Runs.of_outputs(X, values, tuple(outputs))
    skipped = status_columns(others)
    parts = {
        str(label): _numbers(label, column)
        for label, column in others.items()
        if label in wanted.values() or (label not in skipped and _may_be_an_output(str(label), column))
    }
    if not parts:
        raise ValueError(f"runs has no column of outputs; beside the inputs it has {list(others)!r:.300}.")
    if wanted and not outputs:
        # A gap in a column that may be no output must not make a run count as crashed.
        finished = np.isfinite(np.column_stack([parts[str(label)] for label in wanted.values()])).all(axis=1)
        if gappy := [label for label, column in parts.items() if not np.isfinite(column[finished]).all()]:
            warn_user(f"The columns {gappy} of runs have gaps where the runs finished, and are left out.")
            parts = {label: column for label, column in parts.items() if label not in gappy}
    # A table of a store or of a study ends in its errors, and holds nothing but outputs before them.
    is_ours = str(list(others)[-1]).rstrip("_") == "error"
    if len(parts) > 1 and not (outputs or wanted or is_ours or are_numbered(list(parts))):
        warn_user(
            f"The columns {list(parts)!r:.300} of runs are taken for the model's outputs, in that order, "
            "until a run of the model shows its own. If some are none, name the others: (table, [names])."
        )
    given = _named(X, *side_by_side(parts, len(X)), outputs)
    gaps = {label: np.isnan(column.reshape(len(X), -1).sum(axis=1)) for label, column in parts.items()}
    if given.provisional and (partly := given.crashed & ~np.all(list(gaps.values()), axis=0)).any():
        warn_user(
            f"{partly.sum()} rows of runs count as crashed for their gaps in "
            f"{[label for label, gap in gaps.items() if gap[partly].any()]}. Leave out a column that "
            "is no output."
        )
    return given


def _may_be_an_output(label: str, column: Any) -> bool:
    cells = np.asarray(column)
    if cells.dtype.kind in "mM" or label.lower() == "run":
        return False
    if cells.dtype.kind in "biuf":
        numbers = cells[~np.isnan(cells.astype(float))].astype(float)
    else:
        filled = [cell for cell in cells.ravel().tolist() if not _is_empty(cell)]
        numbers = np.array([number for number in map(read_number, filled) if number is not None])
        # Notes among which one happens to be a number.
        unread = [cell for cell in filled if read_number(cell) is None]
        if sum(read_words(str(cell)) is Verdict.UNCLEAR for cell in unread) > len(numbers):
            return False
    return bool(len(numbers)) and not labels_the_runs(label, numbers)


def _is_empty(cell: Any) -> bool:
    return is_missing(cell) or str(cell) == "<NA>"


def _numbers(label: Any, column: Any) -> FloatArray:
    """Return a column of outputs, with NaN where it is empty or says that the run failed."""
    cells = np.asarray(column)
    if cells.dtype.kind not in "OU" or cells.ndim != 1:
        return as_real(f"Column {label!r} of runs", column)
    numbers = [np.nan if _is_empty(cell) else read_number(cell) for cell in cells.tolist()]
    for row, cell in enumerate(cells.tolist()):
        if numbers[row] is None and read_words(str(cell)) is not Verdict.FAILED:
            raise ValueError(
                f"Row {row + 1} of runs has {cell!r:.60} for the output {label!r}. Write a number or "
                "'failed', or leave out the row."
            )
    return np.array(numbers, dtype=float)


def _with_status(runs: Runs, statuses: Mapping[Any, Any], keep_rows: bool) -> Runs:
    """Mark the runs that are said to have failed, and leave out those that are still under way."""
    if not statuses:
        return runs
    rows = list(
        zip(*(np.asarray(column, dtype=object).tolist() for column in statuses.values()), strict=True)
    )
    # A long table has few different statuses.
    distinct = {repr(cells): cells for cells in rows}
    read = {key: read_status(dict(zip(statuses, cells, strict=True))) for key, cells in distinct.items()}
    said = [read[repr(cells)] for cells in rows]
    verdicts = np.array([verdict for verdict, _ in said])
    if len(unclear := np.flatnonzero((verdicts == Verdict.UNCLEAR) & ~runs.crashed)):
        warn_user(
            f"Row {unclear[0] + 1} of runs has {said[unclear[0]][1]}, and {len(unclear)} rows in all have a "
            "status that is not understood. Their outputs are used: write 'failed' where they should not be."
        )
    failed, waiting = verdicts == Verdict.FAILED, verdicts == Verdict.WAITING
    if keep_rows:
        failed, waiting = failed | waiting, np.zeros_like(waiting)
    errors = runs.errors | {int(row): f"marked {said[row][1]}" for row in np.flatnonzero(failed)}
    runs = replace(runs, outputs=np.where(failed[:, np.newaxis], np.nan, runs.outputs), errors=errors)
    if waiting.all():
        raise ValueError(f"No row of runs has finished: the first has {said[0][1]}.")
    if waiting.any():
        warn_user(
            f"{waiting.sum()} rows of runs are left out, as their status says that they have yet to finish."
        )
    return runs.take(np.flatnonzero(~waiting))


def _checked(runs: Runs, names: Sequence[str], gaps: bool) -> Runs:
    if len(bad := np.argwhere(np.isinf(runs.X) if gaps else ~np.isfinite(runs.X))):
        row, column = bad[0]
        raise ValueError(
            f"X holds {'' if gaps else 'NaN or '}infinity in {len(set(bad[:, 0]))} rows, first in row "
            f"{row + 1} for {names[column]!r}. Fill those cells, or leave their rows out."
        )
    for column, labels in labels_by_column(names).items():
        codes = runs.X[:, column]
        places(names[column], codes[~np.isnan(codes)], labels)
    return runs


def status_labels(table: Any) -> list[Any]:
    """Return the columns of a frame that say in words how the runs went, and so are no input."""

    def speaks(label: Any) -> bool:
        cells = [cell for cell in table[label].unique() if not _is_empty(cell)]
        verdicts = (read_status({label: cell})[0] for cell in cells if isinstance(cell, str))
        return not cells or any(verdict is not Verdict.UNCLEAR for verdict in verdicts)

    return [label for label in status_columns(table.columns) if speaks(label)]
