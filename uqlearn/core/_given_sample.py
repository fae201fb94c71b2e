"""Outputs that the user already has, in place of a model to run."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn._support.checks import as_real
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core._problem import Problem
from uqlearn.inputs import Inputs, measurements
from uqlearn.models import Runs
from uqlearn.tables import Course, as_table, complete, odd_values, time_order, times_of


class GivenSample(Problem):
    """A problem whose runs have all been made, at unknown inputs. They are kept in the order of time.

    Attributes
    ----------
    times : ndarray or None
        The time of each row that was given, if a column or the index has it.
    kept : ndarray or None
        Which of those rows had no missing cell; None if all.
    concerns : tuple of Concern
        What is odd about the values, whatever their order.
    """

    times: FloatArray | None = None
    kept: BoolArray | None = None
    concerns: tuple[Concern, ...] = ()

    def __init__(self, values: Any, **event: Any) -> None:
        super().__init__(_no_model, Inputs.standard_normal(1), **event)
        values, names = as_table(values), list[str]()
        times = times_of(values)
        if isinstance(values, Mapping) or hasattr(values, "columns"):
            table = measurements(values, few=True)
            if table.sides:
                raise ValueError(
                    f"{list(table.sides)} have censored values. Use fit_marginal, which takes them."
                )
            values, names, times = table.values, table.names if table.named else [], table.times
        outputs = as_real("The sample", values)
        if (
            outputs.ndim not in (1, 2)
            or not outputs.size
            or np.sum(~np.isnan(outputs.reshape(len(outputs), -1)).any(axis=1)) < 2
        ):
            raise ValueError(
                "The sample must have two values or more with none missing, and a column per output; got "
                f"shape {outputs.shape}."
            )
        if n_bad := np.sum(np.isinf(outputs)):
            raise ValueError(
                f"The sample holds {n_bad} infinite values. Replace each by a number, or by NaN."
            )
        outputs = outputs.reshape(len(outputs), -1)
        (kept, lost), order = complete(outputs, names), time_order(times, outputs)
        outputs = outputs[order[kept[order]]]
        self.times, self.kept = None if times is None else times[order], None if kept.all() else kept[order]
        self.concerns = (*lost, *odd_values(outputs, names or [""] * outputs.shape[1]))
        self.runs = Runs(np.zeros((len(outputs), 1)), outputs, {}, tuple(names))
        self.model.output_names = self.runs.names

    def course(self, values: FloatArray) -> Course:
        """Look along some (n, m) values that have a row for each run, or for each block of runs."""
        names = self.runs.names if len(self.runs.names) == values.shape[1] else [""] * values.shape[1]
        return Course(values, names, timed=self.times is not None)

    def __repr__(self) -> str:
        return f"<a sample of {len(self.runs.X):,} values>"


def _no_model(X: FloatArray) -> FloatArray:
    raise RuntimeError("A sample has no model to run.")


def problem_or_sample(given: Any, y: Any, user: object, **event: Any) -> Any:
    """Return a problem as it is, and values or the path of a table as a `GivenSample`."""
    name, stated = type(user).__name__, [key for key, value in event.items() if value is not None]
    given = given if isinstance(given, Problem) else as_table(given)
    if not (isinstance(given, Mapping | list | tuple) or hasattr(given, "__array__")):
        if stated:
            raise ValueError(f"{stated[0]}= in fit is for a sample: a Problem has its own threshold.")
        return given
    if y is not None or (event and not {"above", "below"} & set(stated)):
        threshold = ", with above= or below=" * bool(event)
        raise TypeError(f"{name}.fit takes a Problem(model, inputs, ...), or the outputs alone{threshold}.")
    return GivenSample(given, **event)
