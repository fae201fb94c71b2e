"""A density known up to its constant, and the road to its function."""

from typing import Any, Self

import numpy as np

from uqlearn._support.typing import FloatArray
from uqlearn.core import Evaluator, Problem
from uqlearn.inputs import Inputs
from uqlearn.models import Runs

# How a model's run is described when it gave the logarithm of zero.
_ZERO_DENSITY = "returned -inf"


class UnnormalizedDensity:
    """A density known up to a constant, such as a posterior, for `AdaptiveImportanceSampling`.

    Parameters
    ----------
    log_density : callable or Model
        Called like a model; returns the logarithm at each point, -inf where the density is zero. For a
        posterior it is the log likelihood plus the log prior.
    inputs : Inputs or int
        Where the search starts: the prior, or any distribution that is about as wide as the density, or
        wider. Only its support is explored. A number d means d standard normal inputs.

    Attributes
    ----------
    model : Model

    Examples
    --------
    >>> UnnormalizedDensity(lambda X: -np.abs(X).sum(axis=1), 2)
    UnnormalizedDensity(Model(<lambda>), 2 inputs)
    """

    def __init__(self, log_density: Any, inputs: Any) -> None:
        start = Inputs.standard_normal(int(inputs)) if isinstance(inputs, int | np.integer) else inputs
        self._problem = Problem(log_density, start)
        self.model, self.inputs = self._problem.model, self._problem.inputs
        # A starting distribution that has no density is refused here, before any run.
        self.inputs.logpdf(self.inputs.from_standard(np.zeros((1, self.inputs.standard_dim))))

    def __repr__(self) -> str:
        return f"UnnormalizedDensity({self.model!r}, {self.inputs.dim} inputs)"

    def __sklearn_clone__(self) -> Self:
        return self


class DensityEvaluator(Evaluator):
    """An evaluator for which -inf is a value and not a crash."""

    def log_ratio(self, U: FloatArray) -> FloatArray:
        """Return the (n, 1) logarithms of the density over that of the starting distribution."""
        runs = self.run_standard(U)
        if runs.outputs.shape[1] != 1:
            raise ValueError(f"log_density must return one value a point, got {runs.outputs.shape[1]}.")
        start = self.problem.inputs.logpdf(runs.X)[:, np.newaxis]
        # Rounding can put a point on the edge of the support, where the starting distribution has no density.
        return np.asarray(runs.outputs - np.where(np.isfinite(start), start, np.inf))

    def _settle_crashes(self, runs: Runs) -> Runs:
        crashes = {row: why for row, why in runs.errors.items() if why != _ZERO_DENSITY}
        if crashes:
            raise Runs(runs.X, runs.outputs, crashes).error(
                self.problem.inputs.names,
                "log_density must return a number, or -inf where the density is zero.",
            )
        self.n_crashed = 0
        return Runs(runs.X, np.where(runs.crashed[:, np.newaxis], -np.inf, runs.outputs))
