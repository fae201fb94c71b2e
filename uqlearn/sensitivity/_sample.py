"""Runs to analyse: those that the user already has, or those that we paid for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from uqlearn._support.checks import as_real, check_same_index
from uqlearn._support.labels import Names
from uqlearn._support.typing import FloatArray
from uqlearn.inputs import Inputs, without_row_numbers
from uqlearn.models import read_points
from uqlearn.tables import check_points, times_of

# Below this many runs no index can be told from noise, and the jackknife has too little to leave out.
MIN_RUNS = 16
# A column of text is a category if its labels come this often on average.
_RUNS_PER_LABEL = 4


@dataclass(frozen=True)
class Sample:
    """Points, their (n, m) outputs, and the distribution of the points where it is known."""

    X: FloatArray
    outputs: FloatArray
    names: list[str]
    inputs: Inputs | None = None
    #: The time of each given run, until the runs have been looked at.
    times: FloatArray | None = None
    #: Further runs that lack some inputs, for a surrogate that takes those.
    partial: "Sample | None" = None
    #: The outputs of as many replicates as every point has, as (n, replicates, m).
    repeats: FloatArray | None = None

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Any) -> "Sample":
        repeats = None if self.repeats is None else self.repeats[rows]
        return replace(self, X=self.X[rows], outputs=self.outputs[rows], times=None, repeats=repeats)

    @property
    def random_columns(self) -> list[int]:
        return list(np.flatnonzero(np.fmax.reduce(self.X) > np.fmin.reduce(self.X)).tolist())

    def shuffled(self, rng: np.random.Generator) -> "Sample":
        """Reorder the runs, which often come sorted, so that consecutive rows make a fair block."""
        return self[rng.permutation(len(self))]


def read_sample(X: Any, y: Any, inputs: Inputs | None) -> Sample:
    """Check arrays or data frames of existing runs. A frame is matched to `inputs` by name."""
    if not isinstance(X, dict) and np.ndim(X) != 2:
        raise ValueError(f"X must have a row per run and a column per input, got shape {np.shape(X)}.")
    if hasattr(X, "columns") and not len(X.columns):
        raise ValueError(
            "X has no column. If the runs come from a file, it may have been cut at the wrong separator: "
            "pass its path, or read it with uqlearn.read_table."
        )
    check_same_index(X, y)
    times = times_of(X)
    if inputs is None and hasattr(X, "iloc"):
        X = without_row_numbers(X)
    X, names = read_points(X, None) if inputs is None else (check_points("X", X, inputs.names), inputs.names)
    for name, labels in Names(names).labels.items() if inputs is None else ():
        if len(labels) > len(X) / _RUNS_PER_LABEL:
            raise ValueError(
                f"X must hold numbers or categories, and column {name!r} has {len(labels)} texts in {len(X)} "
                "rows. Leave out a column that names the runs."
            )
    if len(set(names)) < len(names):
        raise ValueError(f"X repeats a column name: {names}. Give each input its own.")
    outputs = as_real("y", y)
    if outputs.ndim not in (1, 2) or len(outputs) != len(X):
        raise ValueError(f"y must have a row for each of the {len(X)} rows of X, got shape {outputs.shape}.")
    if len(X) < MIN_RUNS:
        raise ValueError(f"X has {len(X)} rows, and an analysis needs at least {MIN_RUNS}. Add runs.")
    sample = Sample(X, outputs.reshape(len(X), -1), names, inputs, times)
    for name, values in (("X", sample.X), ("y", sample.outputs)):
        if n_bad := np.sum(np.isinf(values).any(axis=1)):
            raise ValueError(f"{name} holds infinity in {n_bad} rows. Put NaN for a run that crashed.")
    if not sample.random_columns:
        raise ValueError("Every row of X is the same, so no input can explain anything. Vary the inputs.")
    return sample
