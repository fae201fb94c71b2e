"""Runs to analyse: those that the user already has, or those that we paid for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from uqlearn._support.checks import check_same_index, warn_user
from uqlearn._support.labels import Names
from uqlearn._support.typing import FloatArray
from uqlearn.inputs import Inputs, without_row_numbers
from uqlearn.models import read_points, read_runs, status_labels
from uqlearn.tables import times_of

# Below this many runs no index can be told from noise, and the jackknife has too little to leave out.
MIN_RUNS = 16
# A column of text is a category if its labels come this often on average.
_RUNS_PER_LABEL = 4
# A constant may have lost this share of its value in a file.
_SAME_CONSTANT = 1e-6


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
    names = _names_in(X) if inputs is None else inputs.names
    # As an array, the outputs keep the order in which the analyser names them.
    runs = read_runs((X, y.to_numpy() if hasattr(y, "columns") else y), names, gaps=True)
    if len(runs.X) < MIN_RUNS:
        raise ValueError(f"X has {len(runs.X)} rows, and an analysis needs at least {MIN_RUNS}. Add runs.")
    sample = Sample(runs.X, runs.outputs, names, inputs, times_of(X))
    sample = sample if inputs is None else _at_the_constants(sample, inputs)
    if not sample.random_columns:
        raise ValueError("Every row of X is the same, so no input can explain anything. Vary the inputs.")
    return sample


def _names_in(X: Any) -> list[str]:
    """Return the names of the columns that are inputs, where nothing but the table says which."""
    if hasattr(X, "iloc"):
        X = without_row_numbers(X.drop(columns=status_labels(X)))
    points, names = read_points(X, None)
    for name, labels in Names(names).labels.items():
        if len(labels) > len(points) / _RUNS_PER_LABEL:
            raise ValueError(
                f"X must hold numbers or categories, and column {name!r} has {len(labels)} texts in "
                f"{len(points)} rows. Leave out a column that names the runs."
            )
    if len(set(names)) < len(names):
        raise ValueError(f"X repeats a column name: {names}. Give each input its own.")
    return names


def _at_the_constants(sample: Sample, inputs: Inputs) -> Sample:
    """Leave out the runs that were made at another value of a constant: they are another problem's."""
    constants = [x for each, x in zip(inputs.variables, sample.X.T, strict=True) if each.constant is not None]
    differs = {
        f"{each.name} = {each.constant:g}": np.abs(x - each.constant) > _SAME_CONSTANT * abs(each.constant)
        for each, x in zip(inputs.variables, sample.X.T, strict=True)
        if each.constant is not None
    }
    # A constant that differs from run to run is a column out of place, which the check of coverage names.
    varies = any(
        len(np.unique(x[rows])) > len(x) / 2 for x, rows in zip(constants, differs.values(), strict=True)
    )
    if varies or not (named := [text for text, rows in differs.items() if rows.any()]):
        return sample
    kept = ~np.any(list(differs.values()), axis=0)
    finding = f"{np.sum(~kept)} of the {len(sample)} runs were not made at {', '.join(named)}"
    if kept.sum() < MIN_RUNS:
        raise ValueError(
            f"{finding}, and an analysis needs {MIN_RUNS} that were. Give inputs the runs' own value, or a "
            "distribution if it varies."
        )
    warn_user(f"{finding}, and are left out.")
    return replace(sample[kept], times=None if sample.times is None else sample.times[kept])
