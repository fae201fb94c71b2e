"""The file of an offline model, as it comes back from a spreadsheet."""

import itertools
import math
import shutil
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from uqlearn._support.labels import Labels, Names, as_frame, decoded
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.exceptions import ModelError
from uqlearn.models._runs import Runs
from uqlearn.models.by_hand._status import Verdict, read_status, read_words, status_columns
from uqlearn.tables import as_labels, is_missing, labels_for, read_numbered, readings, write_table

RUN = "run"
# A remark of so few words that speaks of failure is a status, whatever its column is called.
_STATUS_WORDS = 3


@dataclass
class Filled:
    """What a file says of the runs that were asked for."""

    #: The numbers of the rows that are filled in, and their runs.
    numbers: list[int]
    runs: Runs
    #: The numbers of those that are empty, or said to be under way.
    waiting: list[int]
    #: By number, a remark that speaks of failure beside an output that is used.
    remarks: dict[int, str]
    #: What is wrong with the other rows.
    complaints: list[str]


class _Unclear(Exception):
    """A row can be read in more ways than one."""


def is_rounded(shown: FloatArray, exact: FloatArray, most: float = math.inf) -> BoolArray:
    """Tell which numbers are the exact ones with digits lost, and within this share of them."""

    def last_place(value: float) -> float:
        mantissa, _, exponent = f"{value:.14e}".partition("e")
        digits = len(mantissa.lstrip("-").replace(".", "").rstrip("0"))
        return 10.0 ** (int(exponent) - max(digits, 1) + 1) if math.isfinite(value) else 0.0

    gaps = np.abs(shown - exact)
    places = np.vectorize(last_place, otypes=[float])(shown)
    return np.asarray(
        (gaps <= 0.501 * places + 1e-14 * np.abs(exact))
        & ((most == math.inf) | (gaps <= min(most, 1) * np.abs(exact)))
    )


def _label(cell: Any, labels: Labels, unit: str) -> Any:
    with suppress(ValueError):
        return as_labels("", [cell], labels, unit)[0]
    return cell


class QueueFile:
    """The rows as they stand. Whatever else the user has put in the file is kept."""

    def __init__(
        self, path: Path, inputs: Sequence[str], outputs: Sequence[str], decimal: str | None
    ) -> None:
        import pandas as pd

        self._path, self._inputs, self._outputs = path, Names(inputs), tuple(outputs)
        self._frame = pd.DataFrame(columns=[RUN, *inputs, *outputs])
        self._frame.attrs = {"decimal": decimal, "separator": ";" if decimal == "," else ","}
        if path.is_symlink() and not path.resolve().parent.is_dir():
            raise ModelError(f"{path} is a link to {path.resolve()}, whose folder is not there. Connect it.")
        if path.exists() and path.stat().st_size:
            self._frame = read_numbered(path, RUN, decimal)
        # We named these columns, so another letter case is no other quantity.
        with warnings.catch_warnings(action="ignore"):
            ours = labels_for([RUN, *inputs, *outputs], self._frame)
        others = [label for label in self._frame if label not in ours.values()]
        self._statuses = status_columns(others)
        self._notes = [label for label in others if label not in self._statuses]
        units = self._frame.attrs.get("units", {})
        self._frame.columns = [
            {own: name for name, own in ours.items()}.get(each, each) for each in self._frame
        ]
        for name, labels in self._inputs.labels.items():
            if name in ours:
                unit = units.get(ours[name], "")
                self._frame[name] = [_label(cell, labels, unit) for cell in self._frame[name].tolist()]
        if missing := [name for name in (RUN, *outputs) if name not in self._frame]:
            raise ModelError(
                f"{path} has no column {missing[0]!r}, and is left untouched. Restore it, or give another "
                "path."
            )
        self._numbers = [self._number(cell) for cell in self._frame[RUN]]

    @property
    def last_run(self) -> int:
        return int(max((number for number in self._numbers if number and math.isfinite(number)), default=0))

    def _number(self, cell: Any) -> float | None:
        """Return a cell's number, NaN if it is empty, and None if it is other text."""
        if is_missing(cell):
            return math.nan
        if not isinstance(cell, str):
            return float(cell) if isinstance(cell, int | float | np.number) else None
        found = readings(cell)
        return found.get(self._frame.attrs["decimal"], next(iter(found.values()), None))

    def results(self, requests: Mapping[int, FloatArray]) -> Filled:
        found: dict[int, tuple[list[float], str | None]] = {}
        waiting, remarks, complaints = [], dict[int, str](), dict[int, str]()
        for number, row in zip(self._numbers, self._frame.to_dict("records"), strict=True):
            if number is None or number not in requests:
                continue
            run = int(number)
            try:
                outcome = self._outcome(row)
                moved = self._moved_input(row, requests[run])
                if outcome is None:
                    waiting += [] if moved else [run]
                elif moved:
                    raise _Unclear(f"{moved}: restore the row, and sort only whole rows")
                elif repr(found.setdefault(run, outcome)[0]) != repr(outcome[0]):
                    raise _Unclear("has two rows with different outputs: delete one")
                elif not outcome[1] and (remark := self._remark(row)):
                    remarks[run] = remark
            except _Unclear as doubt:
                complaints[run] = f"run {run} {doubt}"
        waiting = [run for run in dict.fromkeys(waiting) if run not in found and run not in complaints]
        found = {run: outcome for run, outcome in found.items() if run not in complaints}
        X = np.reshape([requests[run] for run in found], (-1, len(self._inputs)))
        outputs = np.reshape([values for values, _ in found.values()], (-1, len(self._outputs)))
        errors = {row: f"marked {text}" for row, (_, text) in enumerate(found.values()) if text}
        runs = Runs(X, outputs, errors, self._outputs)
        return Filled(list(found), runs, waiting, remarks, list(complaints.values()))

    def _outcome(self, row: Mapping[str, Any]) -> tuple[list[float], str | None] | None:
        """Return a row's outputs and what marks it as failed, or None if it has yet to be filled in."""
        numbers = [self._number(row[name]) for name in self._outputs]
        values = [math.nan if number is None else number for number in numbers]
        words = [
            str(row[name]) for name, number in zip(self._outputs, numbers, strict=True) if number is None
        ]
        typed = {read_words(text): f"{text!r:.200}" for text in words}
        status, said = read_status({label: row[label] for label in self._statuses})
        if Verdict.FAILED in typed or status is Verdict.FAILED or any(map(math.isinf, values)):
            mark = typed.get(Verdict.FAILED) or (said if status is Verdict.FAILED else repr(values))
            return [math.nan] * len(values), mark
        if words and Verdict.WAITING not in typed:
            raise _Unclear(
                f"has {words[0]!r:.40} for an output: write a number or 'failed', or empty the cell"
            )
        if status is Verdict.WAITING or any(map(math.isnan, values)):
            return None
        if status is Verdict.UNCLEAR:
            raise _Unclear(f"has {said}, which is not understood: write 'ok', 'failed' or 'pending' there")
        remark = self._remark(row)
        if (
            remark
            and len(remark.split()) <= _STATUS_WORDS
            and all(is_missing(row[k]) for k in self._statuses)
        ):
            raise _Unclear(f"has {remark!r} beside its output: write 'ok' or 'failed' in a column 'status'")
        return values, None

    def _remark(self, row: Mapping[str, Any]) -> str | None:
        texts = (row[label] for label in self._notes if isinstance(row[label], str))
        return next((text for text in texts if read_words(text) in (Verdict.FAILED, Verdict.WAITING)), None)

    def _moved_input(self, row: Mapping[str, Any], point: FloatArray) -> str | None:
        """Say which of a row's inputs is not its run's, by more than lost digits."""
        for name, exact in zip(self._inputs, decoded(point[np.newaxis], self._inputs)[0], strict=True):
            if is_missing(cell := row.get(name)):
                continue
            if isinstance(exact, str):
                same = (
                    str(cell).strip().lower() == exact.strip().lower()
                    or self._number(exact) == self._number(cell) is not None
                )
            else:
                shown = self._number(cell)
                same = shown is not None and (
                    math.isclose(shown, exact, rel_tol=1e-3) or bool(is_rounded(np.array(shown), exact))
                )
            if not same:
                return f"was asked for at {name} = {exact}, and its row has {cell}"
        return None

    def add(self, runs: Sequence[int], X: FloatArray, seed: str | None = None) -> None:
        """Add the rows that the file lacks, in its own separator and decimal mark."""
        import pandas as pd

        new = ~np.isin(runs, [number for number in self._numbers if number is not None])
        if not new.any():
            return
        path, form = self._path.resolve(), self._frame.attrs
        rows = as_frame(X[new], self._inputs).assign(**{RUN: np.array(runs)[new]})
        rows = rows.astype({seed: int}) if seed in rows else rows
        labels = list(dict.fromkeys([*self._frame, *rows]))
        frame = pd.concat([self._frame.astype(object), rows.astype(object)], ignore_index=True)[labels]
        separator = (
            form["separator"]
            if form["separator"] in (";", "\t", "|")
            else ";"
            if form["decimal"] == ","
            else ","
        )
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if form.get("left_out") or (form["separator"] is None and path.exists()):
                # Titles, notes, formulas and other sheets do not survive the rewriting.
                copies = (path.with_name(f"{path.stem}.{count}{path.suffix}") for count in itertools.count(1))
                shutil.copy(path, next(copy for copy in copies if not copy.exists()))
            write_table(frame, path, separator=separator, decimal=form["decimal"] or ".")
        except OSError as error:
            raise ModelError(
                f"{path} cannot be written: {error}. Close it in other programs, and run again."
            ) from error
