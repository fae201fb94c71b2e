"""A model, what was believed of its parameters, and what was measured."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np

from uqlearn._support.blocks import argument_of
from uqlearn._support.checks import check_choice, warn_user
from uqlearn._support.labels import decoded_columns
from uqlearn._support.pickling import HoldsFunctions
from uqlearn._support.typing import FloatArray
from uqlearn.calibration._discrepancy import Discrepancy
from uqlearn.calibration._experiment import Settings, places_of, read_coords, read_experiment
from uqlearn.calibration._likelihood import GivenLikelihood, Likelihood, NormalLikelihood, required_names
from uqlearn.calibration._noise import Errors, positive
from uqlearn.core import Problem
from uqlearn.inputs import Inputs, Variable, check_inputs
from uqlearn.models import Model, output_names


class CalibrationProblem(HoldsFunctions):
    """What `BayesianCalibration` is fitted on.

    Parameters
    ----------
    model : callable or Model
        As for `Problem`. It predicts what was measured.
    prior : Inputs or dict
        What is believed of the parameters before the measurements.
    observed : array, data frame, dict or path
        A column per output and a row per test. Where the outputs have names, columns are matched by name.
        A flat list is one row or, for a model of one output, its repeats. Missing values are skipped.
    noise : Noise, float, list, dict, matrix or distribution
        The measurements' normal error. Other than a `Noise`, it is that class's `std`, or a covariance matrix
        of the columns.
    settings : list of str, or dict, optional
        The columns of `observed` that hold each test's conditions, or their values by name. The model takes
        them by name, or as the last columns of its array.
    coords : dict, optional
        A flat array for each axis of the output, such as its times.
    discrepancy : bool, float or distribution
        Allow for an error of the model, which varies smoothly over the settings and along the outputs. A
        number or a distribution is what is known of its size.
    log_likelihood : callable, optional
        Replaces `noise`. It takes the (n,) or (n, m) outputs, and returns (n,) logarithms. With `settings`
        the outputs have a second axis, for the tests. Its further arguments may name parameters of the prior,
        which come as (n,) arrays and which the model need not take, and columns of the table of tests.
    on_error : {"raise", "skip"}
        With "skip", parameters at which the model crashes are ruled out.

    Examples
    --------
    >>> from scipy import stats
    >>> tests = {"load": [10, 20, 30], "sag": [8.1, 16.5, 23.9]}
    >>> CalibrationProblem(lambda k, load: load / k, {"k": stats.lognorm(0.3)}, tests, 0.2, settings=["load"])
    CalibrationProblem(Model(<lambda>), 1 parameters, 3 measurements)
    """

    settings: Any = None
    coords: dict[str, FloatArray] | None = None
    discrepancy: Any = False
    _settings = Settings()
    #: The parameters that only the likelihood takes.
    _extras: tuple[Variable, ...] = ()

    _functions = ("noise", "log_likelihood")

    def __init__(
        self,
        model: Any,
        prior: Any,
        observed: Any = None,
        noise: Any = None,
        *,
        settings: Any = None,
        coords: Any = None,
        discrepancy: Any = False,
        log_likelihood: Any = None,
        on_error: str = "raise",
    ) -> None:
        self.model, self.prior = model if isinstance(model, Model) else Model(model), check_inputs(prior)
        self.noise, self.log_likelihood, self.settings = noise, log_likelihood, settings
        self.discrepancy = bool(discrepancy) if isinstance(discrepancy, np.bool_ | None) else discrepancy
        self.coords = None if coords is None else read_coords(coords)
        self.on_error = check_choice("on_error", on_error, ("raise", "skip"))
        self._check_kind(observed)
        self.observed, self._labels, self._settings = read_experiment(observed, settings)
        if shared := set(self._settings.names) & set(self.prior.names):
            raise ValueError(
                f"{sorted(shared)} are both settings and in the prior. Take them out of the prior."
            )
        self._extras, space = self._only_in_likelihood(), self._settings.marginals
        self._problem = Problem(
            self.model, self._parameters | space if space else self._parameters, on_error=on_error
        )
        if log_likelihood is None:
            self._check_measurements()

    def __repr__(self) -> str:
        data = "a likelihood" if self.noise is None else f"{np.isfinite(self.observed).sum()} measurements"
        return f"CalibrationProblem({self.model!r}, {self.prior.standard_dim} parameters, {data})"

    def __sklearn_clone__(self) -> Self:
        return self

    @cached_property
    def _errors(self) -> Errors:
        return Errors.of(self.noise, self._labels)

    @cached_property
    def _parameters(self) -> Inputs:
        """The part of the prior that the model takes."""
        extras = {each.name for each in self._extras}
        return (
            self.prior.only([name for name in self.prior.names if name not in extras])
            if extras
            else self.prior
        )

    def _check_kind(self, observed: Any) -> None:
        if self.log_likelihood is None:
            if observed is None or self.noise is None:
                raise ValueError(
                    f"{'observed' if observed is None else 'noise'} is missing. Give observed and noise, "
                    "which may be a distribution if its size is unknown; or else log_likelihood."
                )
            if not isinstance(self.discrepancy, bool):
                positive("discrepancy", self.discrepancy)
        elif self.noise is not None or (observed is not None and self.settings is None):
            raise ValueError("log_likelihood replaces observed and noise: give it, or those two.")
        elif self.discrepancy is not False:
            raise ValueError(
                "discrepancy adds to a normal noise: give observed and noise, not log_likelihood."
            )
        elif not callable(self.log_likelihood):
            raise TypeError(f"log_likelihood must be a function of the outputs, got {self.log_likelihood!r}.")

    def _check_measurements(self) -> None:
        """Refuse what can be seen to be wrong before any run."""
        if self.observed is None:
            raise ValueError("observed has no column beside the settings: add the measurements.")
        shape = tuple(map(len, (self.coords or {}).values()))
        if len(shape) > 1 and self.observed.shape[-len(shape) :] == shape:
            self.observed = self.observed.reshape(-1, math.prod(shape))
        if self.observed.ndim > 2:
            raise ValueError(
                f"observed has shape {self.observed.shape}. Give it a column per output and a row per "
                "repeat, or give coords for each axis of the output."
            )
        names, errors = self.model.output_names, self._errors
        if names:
            self._likelihood(len(names), names)
        elif self.observed.ndim == 2 or errors.width > 1 or errors.relative:
            errors.check(self.observed.reshape(-1, self.observed.shape[-1]))
        if shape and not self._labels and self.observed.shape[-1] < math.prod(shape):
            raise ValueError(
                f"coords has shape {shape}, and observed {self.observed.shape}. Put NaN in any gap."
            )

    def _only_in_likelihood(self) -> tuple[Variable, ...]:
        """Return the parameters that the likelihood names, and that the model is seen not to take."""
        if not (named := required_names(self.log_likelihood)):
            return ()
        taken = self.model.columns_among([*self.prior.names, *self._settings.names], fewer=True)
        extras = [v for v in self.prior.variables if argument_of(v.name) in named and v.name not in taken]
        joined = {self.prior.random_variables[k] for block in self.prior.dependent_blocks for k in block}
        if tied := [each.name for each in extras if each in joined]:
            raise ValueError(f"Only log_likelihood takes {tied}, so the prior's copula must leave them out.")
        return tuple(extras)

    def _likelihood(self, width: int, names: tuple[str, ...]) -> Likelihood:
        """Match the measurements with the outputs of a model that has so many, with these names if any."""
        labels, known, settings = getattr(self, "_labels", []), output_names(width, names), self._settings
        places = places_of(known, self.coords or {})
        if self.log_likelihood is not None:
            columns = decoded_columns(settings.tested[settings.rows], settings.names)
            table = dict(zip(settings.names, columns, strict=True))
            table |= {label: self.observed[:, place] for place, label in enumerate(labels)}
            return GivenLikelihood(
                self.log_likelihood, known, self._parameters, self._extras, settings, table
            )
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
        self._errors.check(values)
        known, places, error = [known[column] for column in columns], places[columns], None
        if self.discrepancy is not False:
            error = Discrepancy.of(self.discrepancy, settings, places, values, known, self.coords is not None)
        return NormalLikelihood(values, self._errors, columns, known, settings, places, error)
