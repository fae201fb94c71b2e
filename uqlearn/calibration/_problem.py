"""A model, what was believed of its parameters, and what was measured."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from uqlearn._support.checks import as_real, check_choice, warn_user
from uqlearn._support.pickling import HoldsFunctions
from uqlearn._support.typing import FloatArray
from uqlearn.calibration._likelihood import GivenLikelihood, Likelihood, NormalLikelihood
from uqlearn.calibration._noise import Noise
from uqlearn.core import Problem
from uqlearn.inputs import measurements
from uqlearn.models import output_names
from uqlearn.tables import as_table


class CalibrationProblem(HoldsFunctions):
    """What `BayesianCalibration` is fitted on.

    Parameters
    ----------
    model : callable or Model
        As for `Problem`. It predicts what was measured.
    prior : Inputs or dict
        What is believed of the model's inputs before the measurements.
    observed : array, data frame, dict or path
        A column per output and a row per repeat. Where the outputs have names, columns are matched by name.
        A flat list is one row or, for a model of one output, its repeats. Missing values are skipped.
    noise : float, list, dict, matrix or distribution
        The measurements' normal error: a standard deviation; one for each column, in order or by name; or a
        covariance matrix. A distribution in place of a standard deviation is the prior of an unknown one.
    log_likelihood : callable, optional
        Replaces `observed` and `noise`. It takes the (n,) or (n, m) outputs and returns (n,) logarithms.
    on_error : {"raise", "skip"}
        With "skip", parameters at which the model crashes are ruled out.

    Examples
    --------
    >>> from scipy import stats
    >>> CalibrationProblem(lambda k: 10 / k, {"k": stats.lognorm(0.3)}, [8.1, 8.4, 7.9], noise=0.2)
    CalibrationProblem(Model(<lambda>), 1 parameters, 3 measurements)
    """

    _functions = ("noise", "log_likelihood")

    def __init__(
        self,
        model: Any,
        prior: Any,
        observed: Any = None,
        noise: Any = None,
        *,
        log_likelihood: Any = None,
        on_error: str = "raise",
    ) -> None:
        self._problem = Problem(model, prior, on_error=check_choice("on_error", on_error, ("raise", "skip")))
        self.model, self.prior, self.on_error = self._problem.model, self._problem.inputs, on_error
        self.observed, self.noise, self.log_likelihood = None, noise, log_likelihood
        if log_likelihood is not None:
            if observed is not None or noise is not None:
                raise ValueError("log_likelihood replaces observed and noise: give it, or those two.")
            if not callable(log_likelihood):
                raise TypeError(f"log_likelihood must be a function of the outputs, got {log_likelihood!r}.")
            return
        if observed is None or noise is None:
            raise ValueError(
                f"{'observed' if observed is None else 'noise'} is missing. Give observed and noise, which "
                "may be a distribution if its size is unknown; or else log_likelihood."
            )
        self.observed, self._labels = _read(observed)
        self._noise = Noise.of(noise, self._labels)
        if self.model.output_names:
            self._likelihood(len(self.model.output_names), self.model.output_names)
        elif self.observed.ndim == 2 or self._noise.width > 1:
            self._noise.check(self.observed.reshape(-1, self.observed.shape[-1]))

    def __repr__(self) -> str:
        data = "a likelihood" if self.observed is None else f"{np.isfinite(self.observed).sum()} measurements"
        return f"CalibrationProblem({self.model!r}, {self.prior.standard_dim} parameters, {data})"

    def __sklearn_clone__(self) -> Self:
        return self

    def _likelihood(self, width: int, names: tuple[str, ...]) -> Likelihood:
        """Match the measurements with the outputs of a model that has so many, with these names if any."""
        labels, known = getattr(self, "_labels", []), output_names(width, names)
        if self.observed is None:
            return GivenLikelihood(self.log_likelihood, known)
        values = self.observed
        if values.ndim == 1:
            values = values[:, np.newaxis] if width == 1 else values[np.newaxis]
        if labels and set(labels) <= set(known):
            columns = [known.index(label) for label in labels]
        elif labels and names and set(labels) & set(names):
            raise ValueError(
                f"observed has the columns {[label for label in labels if label not in names]}, which are "
                f"not among the model's outputs {list(names)!r:.300}. Rename them, or leave them out."
            )
        elif values.shape[1] == width:
            columns = list(range(width))
            if labels and names and width > 1:
                warn_user(f"The columns {labels!r:.200} of observed are taken for {known!r:.200}, in order.")
        else:
            raise ValueError(
                f"observed has shape {self.observed.shape}, and the model returns {width} outputs. Give it a "
                "column per output and a row per repeat."
            )
        self._noise.check(values)
        return NormalLikelihood(values, self._noise, columns, [known[column] for column in columns])


def _read(observed: Any) -> tuple[FloatArray, list[str]]:
    """Return the measurements, flat or by row, and the columns' own names."""
    observed, labels = as_table(observed), []
    if hasattr(observed, "iloc") and observed.ndim == 1 and all(isinstance(k, str) for k in observed.index):
        observed = observed.to_dict()
    if isinstance(observed, Mapping) or hasattr(observed, "columns"):
        table = measurements(observed, few=True)
        if table.sides:
            raise ValueError(f"observed has censored values in {list(table.sides)}: give a log_likelihood.")
        observed, labels = table.values, table.names if table.named else []
    values = np.atleast_1d(as_real("observed", observed))
    if values.ndim > 2 or np.isinf(values).any() or np.isnan(values).all():
        raise ValueError(
            "observed must hold finite numbers, with a column per output and a row per repeat; got shape "
            f"{values.shape} with {np.isfinite(values).sum()} of them."
        )
    return values, labels
