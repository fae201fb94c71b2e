"""The file of an offline model, as it comes back from a spreadsheet."""

import itertools
import math
import re
import shutil
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from uqlearn._support.labels import Names, as_frame, decoded
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.exceptions import ModelError
from uqlearn.models._runs import Runs
from uqlearn.tables import is_missing, read_table, readings, write_table

RUN = "run"
_FAILED = re.compile(r"fail|error|crash|diverg|abort|timed? ?out|no conv|not conv|^x$|\*+$", re.IGNORECASE)
# A solver's summary names what did not happen: "no errors", "0 failed", "Errors: 0", "error-free".
_DENIED = re.compile(
    r"(?:\b(?:no|none|not|without|zero)|(?:^|[,;:(]) ?\b0) (?:fatal )?"
    r"(?:fail|error|crash|diverg|abort|time ?out)"
    r"|(?:fail|error|crash)\w*(?: code| count)?(?:[ :=]+(?:0|none|false)(?![\w]|[.,]\d)|[ -]free)",
    re.IGNORECASE,
)
_WAITING = re.compile(r"pending|running|queued|waiting|submitted|to ?do|tbd", re.IGNORECASE)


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


class QueueFile:
    """The rows as they stand. Whatever else the user has put in the file is kept."""

    def __init__(
        self, path: Path, inputs: Sequence[str], outputs: Sequence[str], decimal: str | None
    ) -> None:
        import pandas as pd

        self._path, self._inputs, self._outputs = path, Names(inputs), tuple(outputs)
        self._frame = pd.DataFrame(columns=[RUN, *inputs, *outputs])
        self._frame.attrs = {"decimal": decimal, "separator": ";" if decimal == "," else ","}
        if path.exists() and path.stat().st_size:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Left out")
                self._frame = read_table(path, decimal=decimal)
        wanted = {" ".join(name.split()).lower(): name for name in (RUN, *inputs, *outputs)}
        self._frame.columns = [
            label if label in wanted.values() else wanted.get(label.lower(), label) for label in self._frame
        ]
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

    def results(self, requests: Mapping[int, FloatArray]) -> tuple[list[int], Runs, list[str]]:
        """Return the numbers of the rows that are filled in, their runs, and what is wrong with others."""
        found: dict[int, tuple[list[Any], str | None]] = {}
        complaints = []
        for number, row in zip(self._numbers, self._frame.to_dict("records"), strict=True):
            if number is None or number not in requests:
                continue
            run, values = int(number), [self._number(row[name]) for name in self._outputs]
            words = [
                str(row[name]) for name, value in zip(self._outputs, values, strict=True) if value is None
            ]
            notes = [
                *words,
                *(
                    str(row[name])
                    for name in ("error", "status")
                    if name in row and not is_missing(row[name])
                ),
            ]
            failure = next((text for text in notes if _FAILED.search(_DENIED.sub("", text))), None)
            failure = failure or (
                f"returned {values}" if not words and np.isinf(np.array(values)).any() else None
            )
            if not failure and (
                any(map(_WAITING.match, words)) or (not words and np.isnan(np.array(values)).any())
            ):
                continue
            outcome = ([math.nan] * len(values), failure) if failure else (values, None)
            if words and not failure:
                complaints.append(
                    f"run {run} has {words[0]!r:.40} for an output: write a number, or 'failed'"
                )
            elif moved := self._moved_input(row, requests[run]):
                complaints.append(f"run {run} {moved}: restore the row, and sort only whole rows")
            elif repr(found.setdefault(run, outcome)[0]) != repr(outcome[0]):
                complaints.append(f"run {run} has two rows with different outputs: delete one")
                found[run] = [], None
        found = {run: outcome for run, outcome in found.items() if outcome[0]}
        X = np.reshape([requests[run] for run in found], (-1, len(self._inputs)))
        outputs = np.reshape([values for values, _ in found.values()], (-1, len(self._outputs)))
        errors = {row: f"marked {text!r:.200}" for row, (_, text) in enumerate(found.values()) if text}
        return list(found), Runs(X, outputs, errors, self._outputs), complaints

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

    def add(self, runs: Sequence[int], X: FloatArray) -> None:
        """Add the rows that the file lacks, in its own separator and decimal mark."""
        import pandas as pd

        new = ~np.isin(runs, [number for number in self._numbers if number is not None])
        if not new.any():
            return
        path, form = self._path, self._frame.attrs
        rows = as_frame(X[new], self._inputs).assign(**{RUN: np.array(runs)[new]})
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
