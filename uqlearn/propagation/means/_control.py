"""Control variates: a cheap function whose known error on a sample corrects the model's."""

import sys
from typing import Any

import numpy as np

from uqlearn._support.numerics import working_units
from uqlearn._support.typing import FloatArray
from uqlearn.core import Evaluator, Problem
from uqlearn.inputs import Inputs
from uqlearn.propagation._base import outputs_at_standard
from uqlearn.sampling import MIN_REPLICATES, Mean, ReplicateDesign, Replicates, ReplicateSums

# Cheap calls per model call to find a control's own moments, whose error caps what the control can gain.
_CHEAP_CALLS = 32
# Each coefficient takes a degree of freedom, so it needs this many replicates.
_REPLICATES_PER_CONTROL = 4
# Relative to a control's size, a spread below this is rounding.
_ROUNDING = 1e-12


class Control:
    """Runs the control beside the model, and alone on many more points unless its mean is given."""

    _units: FloatArray | float = 1.0

    def __init__(self, func: Any, inputs: Inputs, mean: Any, count: int, rng: np.random.Generator) -> None:
        self.evaluator = Evaluator(Problem(func, inputs), sys.maxsize)
        self._beside, self._alone = ReplicateSums(count), ReplicateSums(MIN_REPLICATES)
        self._mean = None if mean is None else np.ravel(mean).astype(float)
        self._points = Replicates(ReplicateDesign("sobol", inputs.standard_dim), MIN_REPLICATES, rng)
        probe = rng.standard_normal((1, inputs.standard_dim))
        first = outputs_at_standard(self.evaluator, probe)
        self.size, self._units = first.shape[1], working_units(first)
        if self._mean is not None and len(self._mean) != self.size:
            raise ValueError(f"control_mean has {len(self._mean)} values and control returns {self.size}.")
        self._max_shared = count // _REPLICATES_PER_CONTROL

    def add(self, members: slice, U: FloatArray) -> None:
        self._beside.add(members, self._outputs(U), None if self._mean is None else self._mean / self._units)

    def _outputs(self, U: FloatArray) -> FloatArray:
        return outputs_at_standard(self.evaluator, U) / self._units

    def _catch_up(self) -> None:
        """Double the control's own sample until it is far larger than the model's."""
        while self._alone.tally.n < _CHEAP_CALLS * self._beside.tally.n:
            n_draws = min(max(self._alone.tally.n // MIN_REPLICATES, 64), self._points.largest_round)
            for members, U in self._points.next_round(n_draws):
                self._alone.add(members, self._outputs(U), self._beside.origin)

    def average(self, replicates: FloatArray, power: int) -> Mean:
        """Mean (count, m) replicates of a moment, corrected by the control's moments up to that power."""
        count, n_outputs = replicates.shape
        if self._mean is None:
            self._catch_up()
            known = Mean.of(self._alone.means[:power].transpose(1, 0, 2))
        else:
            power, known = 1, Mean(np.zeros((1, self.size)), np.zeros((1, self.size)), 0)
        errors = self._beside.means[:power, :count].transpose(1, 0, 2) - known.value
        typical = np.sqrt(self._beside.tally.variance) ** np.arange(1, power + 1)[:, np.newaxis]
        # Where the design has already made a control's average exact, it has nothing left to teach.
        spread = errors.std(axis=0)
        useful = spread > np.maximum(np.sqrt(count) * known.std_error, _ROUNDING * typical)
        scale = useful / np.where(useful, spread, 1)
        errors, known_error = errors * scale, known.std_error * scale
        if self.size == n_outputs:
            return _regress(replicates, errors.transpose(2, 0, 1), known_error.T)
        # Of more controls than the replicates can carry, the first ones serve.
        errors, known_error = errors[:, :, : self._max_shared], known_error[:, : self._max_shared]
        return _regress(replicates, errors.reshape(1, count, -1), known_error.reshape(1, -1))


def _regress(replicates: FloatArray, errors: FloatArray, known_error: FloatArray) -> Mean:
    """Return the intercept of each output's replicates on the (m or 1, count, k) errors of the controls.

    `known_error` is the standard error of the means that those errors were measured from.
    """
    design = np.concatenate([np.ones((*errors.shape[:2], 1)), errors], axis=2)
    solver = np.linalg.pinv(design, rtol=1e-8)
    coefficients = solver @ replicates.T[:, :, np.newaxis]
    residuals = replicates.T - (design @ coefficients)[:, :, 0]
    dof = len(replicates) - design.shape[2]
    sampling = (residuals**2).sum(axis=1) / dof * (solver[:, 0] ** 2).sum(axis=1)
    inherited = (np.abs(coefficients[:, 1:, 0]) * known_error).sum(axis=1)
    return Mean(coefficients[:, 0, 0], np.sqrt(sampling + inherited**2), dof)
