"""A cheap version of the model, whose output is one more input of the surrogates."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from uqlearn._support.checks import as_generator
from uqlearn._support.typing import FloatArray
from uqlearn.core import Evaluator, Problem, output_names
from uqlearn.exceptions import ModelError
from uqlearn.inputs import Inputs, normal_design
from uqlearn.surrogates import MANY_OUTPUTS, Candidate, Points, WarpedKriging, given_candidates, spread_of

# The cheap runs that show the range of its outputs.
_SURVEY = 256


@contextmanager
def _blaming_the_cheap_model() -> Iterator[None]:
    try:
        yield
    except (ModelError, TypeError, ValueError) as error:
        error.args = (f"In low_fidelity, the cheap model: {error}",)
        raise


class LowFidelity:
    def __init__(self, model: Any, problem: Problem) -> None:
        if not (callable(model) or hasattr(model, "predict")):
            raise TypeError(
                f"low_fidelity must be a function, a Model or a fitted regressor; got {model!r:.80}."
            )
        self.inputs = problem.inputs
        with _blaming_the_cheap_model():
            self.evaluator = Evaluator(Problem(model, self.inputs, on_error="skip"), sys.maxsize)
        if self.evaluator.problem.model is problem.model:
            raise ValueError(
                "low_fidelity is the model itself. Give a cheaper one, since it is run very often."
            )
        U = normal_design("sobol", _SURVEY, self.inputs.standard_dim, as_generator(0))
        with _blaming_the_cheap_model():
            survey = self.evaluator.run_whole(self.inputs.from_standard(U))
        self._names, self._survey = survey.names, survey.outputs[~survey.crashed]

    def candidates(
        self,
        names: tuple[str, ...],
        column: Any,
        width: int,
        surrogate: Any,
        threshold: Any,
        rng: np.random.Generator,
    ) -> list[Candidate]:
        """Return surrogates that see the cheap output too, for one or all of the `width` outputs."""
        columns = list(range(self._survey.shape[1]))
        if isinstance(column, int) and names and names[column] in self._names:
            columns = [self._names.index(names[column])]
        elif isinstance(column, int) and width == len(columns):
            columns = [column]
        elif isinstance(column, int) and names and names[column] in output_names(len(columns)):
            columns = [output_names(len(columns)).index(names[column])]
        guide = self._guide(columns[:MANY_OUTPUTS])
        options = {"inputs": guide.inputs, "threshold": threshold}
        own = given_candidates(surrogate, guide.inputs, rng) or [
            Candidate(WarpedKriging(space=space, rotate=rotate, **options), f"WarpedKriging{where}{how}")
            for space, where in {"physical": " in physical space", "standard": ""}.items()
            for rotate, how in {False: "", True: ", rotated"}.items()
        ]
        return [replace(each, name=f"{each.name}, on the cheap model", through=guide) for each in own]

    def _guide(self, columns: list[int]) -> "Guide":
        centres, marginals = np.median(self._survey[:, columns], axis=0), dict(self.inputs.marginals)
        scales = np.array([2 * spread_of(self._survey[:, column]) for column in columns])
        for column, centre, scale in zip(columns, centres, scales, strict=True):
            name = f"cheap output {column + 1}"
            while name in marginals:
                name += "_"
            # The normal score of this distribution is an asinh, so a few wild outputs do not flatten the
            # rest.
            marginals[name] = stats.johnsonsu(0, 2, centre, scale)
        return Guide(self.evaluator, Inputs(marginals), columns, centres, scales)


@dataclass(frozen=True, eq=False)
class Guide:
    """Adds the cheap outputs to points. Where the cheap model crashes, they are its typical ones."""

    evaluator: Evaluator
    inputs: Inputs
    columns: list[int]
    centres: FloatArray
    scales: FloatArray

    def __call__(self, points: Points) -> Points:
        if points.cheap is None:
            points.cheap = self.evaluator.run_whole(points.X).outputs
        cheap = np.where(np.isnan(points.cheap[:, self.columns]), self.centres, points.cheap[:, self.columns])
        guided = Points(self.inputs, np.hstack([points.X, cheap]))
        guided.scores = np.hstack([points.scores, 2 * np.arcsinh((cheap - self.centres) / self.scales)])
        return guided
