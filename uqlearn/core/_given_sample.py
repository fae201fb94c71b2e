"""Outputs that the user already has, in place of a model to run."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from uqlearn._support.causes import Concern
from uqlearn._support.checks import as_real
from uqlearn._support.typing import FloatArray
from uqlearn.core._problem import Problem
from uqlearn.inputs import Inputs, measurements
from uqlearn.models import Runs

# Consecutive values count as dependent from this rank correlation, which narrows an interval by a tenth, if
# it is also so many standard errors.
_SERIAL, _SIGNIFICANCE = 0.1, 3.5


class GivenSample(Problem):
    """A problem whose runs have all been made, at inputs that are unknown."""

    def __init__(self, values: Any, **event: Any) -> None:
        super().__init__(_no_model, Inputs.standard_normal(1), **event)
        names: list[str] = []
        if isinstance(values, str | os.PathLike | Mapping) or hasattr(values, "columns"):
            table = measurements(values, few=True)
            if table.sides:
                raise ValueError(
                    f"{list(table.sides)} have censored values. Use fit_marginal, which takes them."
                )
            values, names = table.values, table.names if table.named else []
        outputs = as_real("The sample", values)
        if outputs.ndim not in (1, 2) or len(outputs) < 2 or not outputs.size:
            raise ValueError(
                "The sample must have two values or more, and a column per output; got shape "
                f"{outputs.shape}."
            )
        if n_bad := np.sum(~np.isfinite(outputs)):
            raise ValueError(
                f"The sample holds {n_bad} values that are missing or infinite. Leave them out, if they are "
                "not the extreme ones."
            )
        self.runs = Runs(np.zeros((len(outputs), 1)), outputs.reshape(len(outputs), -1), {}, tuple(names))
        self.model.output_names = self.runs.names

    def __repr__(self) -> str:
        return f"<a sample of {len(self.runs.X):,} values>"


def _no_model(X: FloatArray) -> FloatArray:
    raise RuntimeError("A sample has no model to run.")


def problem_or_sample(given: Any, y: Any, user: object, **event: Any) -> Any:
    """Return a problem as it is, and values or the path of a table as a `GivenSample`."""
    name, stated = type(user).__name__, [key for key, value in event.items() if value is not None]
    if not (isinstance(given, str | os.PathLike | Mapping | list | tuple) or hasattr(given, "__array__")):
        if stated:
            raise ValueError(f"{stated[0]}= in fit is for a sample: a Problem has its own threshold.")
        return given
    if y is not None or (event and not {"above", "below"} & set(stated)):
        threshold = ", with above= or below=" * bool(event)
        raise TypeError(f"{name}.fit takes a Problem(model, inputs, ...), or the outputs alone{threshold}.")
    return GivenSample(given, **event)


def serial_concerns(values: FloatArray, what: str = "values") -> list[str]:
    """Say so if the rows of (n, m) values follow one another, as in a time series, and are not sorted."""
    ranks = stats.rankdata(values, axis=0) - (len(values) + 1) / 2
    steps = np.diff(ranks, axis=0)
    if np.any((np.all(steps >= 0, axis=0) | np.all(steps <= 0, axis=0)) & ranks.any(axis=0)):
        return []
    correlation = float(
        np.max(np.sum(ranks[1:] * ranks[:-1], axis=0) / np.maximum(np.sum(ranks**2, axis=0), 1e-9))
    )
    if correlation < max(_SERIAL, _SIGNIFICANCE / math.sqrt(len(values))):
        return []
    return [
        Concern(
            "dependent_runs",
            f"Consecutive {what} are alike (rank correlation {correlation:.2f}), so they are not "
            "independent, and the interval is too narrow.",
            "Keep one value, or the mean or the maximum, of each longer block.",
        )
    ]
