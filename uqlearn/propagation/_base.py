"""What the estimators of means and quantiles share."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from uqlearn._support.causes import OUTPUT, Concern
from uqlearn._support.numerics import working_units
from uqlearn._support.typing import FloatArray
from uqlearn.core import Approximation, Estimate, Estimator, Evaluator, as_shown
from uqlearn.models import Layout, Runs, coords_of
from uqlearn.propagation._results import MomentsEstimate

# With fewer calls than this there is too little to learn a proposal from.
MIN_BUDGET = 400
# A surrogate's error says something of a region only if about this many of its runs fell there.
RUNS_IN_REGION = 5
# The attributes of a result, and the diagnostics, that are in the output's units.
_LINEAR = ("value", "std_error", "interval", "expected_shortfall", "expected_shortfall_interval")
_ROUGH_ERRORS = ("error_estimate", "error_estimate_of_std")


def outputs_at(evaluator: Evaluator, X: FloatArray) -> FloatArray:
    """Return (n, m) outputs. A crash is an error whatever `on_error` says, since it has no value to count."""
    return whole(evaluator, evaluator.run(X))


def whole(evaluator: Evaluator, runs: Runs) -> FloatArray:
    if runs.errors:
        remedy = "Pass on_error='skip' to leave such runs out"
        if evaluator.problem.on_error == "skip":
            remedy = "This method needs every one of its points. Use Moments, which can leave runs out"
        raise runs.error(
            evaluator.problem.inputs.names,
            "A crash has no value to count in a mean or a quantile: other than 'skip', on_error applies to "
            f"failure probabilities only. {remedy}; or mend the model. This error's X and y hold the "
            "finished runs.",
        )
    return runs.outputs


def outputs_at_standard(evaluator: Evaluator, U: FloatArray) -> FloatArray:
    return outputs_at(evaluator, evaluator.problem.inputs.from_standard(U))


def require_budget(evaluator: Evaluator, needed: float, purpose: str, remedy: str = "Raise it.") -> None:
    if evaluator.budget < needed:
        raise ValueError(
            f"budget={evaluator.budget} is too small: {purpose} takes {math.ceil(needed):,} calls. {remedy}"
        )


def untrained(approximation: Approximation, probability: float) -> list[str]:
    """Return a warning if a surrogate had too few runs to know a region of this probability."""
    n_runs = approximation.n_calls + approximation.n_given
    if n_runs * probability >= RUNS_IN_REGION:
        return []
    return [
        Concern(
            "beyond_runs",
            f"The surrogate's {n_runs} runs say little of the region that decides this result, whose "
            f"probability is about {probability:.2g}.",
            "Confirm it on the true model.",
        )
    ]


def _out_of_range(variance: Any, scaled: Any) -> list[str]:
    lost = np.isinf(variance) | ((variance < np.finfo(float).tiny) & (scaled > 0))
    if not np.any(lost):
        return []
    return [
        Concern(
            "overflow",
            f"The variance of {OUTPUT} is beyond the range of floating point, though its mean is not.",
            "Have the model return it in other units, or return its logarithm.",
            about=lost,
        )
    ]


class OutputEstimator(Estimator):
    """An estimator of something in the output's units.

    It passes outputs through `_scaled`, and works in units whose powers stay in range: mostly the model's
    own. Its rows and its result are turned back.
    """

    _units: FloatArray | None = None

    def _start(self, problem: Any) -> None:
        self._units = None
        super()._start(problem)

    def _scaled(self, outputs: FloatArray) -> FloatArray:
        if self._units is None and outputs.any():
            sizes = np.abs(outputs).max(axis=0)
            self._units = np.concatenate([working_units(np.array([[size]])) for size in sizes])
        return outputs if self._units is None else outputs / self._units

    def _outputs_at(self, X: FloatArray) -> FloatArray:
        return self._scaled(self._unscaled_outputs_at(X))

    def _unscaled_outputs_at(self, X: FloatArray) -> FloatArray:
        runs = self._evaluator.run(X)
        if runs.errors and self._evaluator.problem.on_error == "skip":
            return self._without_crashes(runs)
        return whole(self._evaluator, runs)

    def _without_crashes(self, runs: Runs) -> FloatArray:
        """Return outputs in which the crashed runs are left out, in whatever way suits the method."""
        return whole(self._evaluator, runs)

    def _finished_outputs(self) -> FloatArray:
        """Return the outputs of some runs that finished, in the model's units."""
        kept = self._evaluator.kept()
        return whole(self._evaluator, kept) if not kept.width else kept.outputs[~kept.crashed]

    def _outputs_at_standard(self, U: FloatArray) -> FloatArray:
        return self._outputs_at(self._evaluator.problem.inputs.from_standard(U))

    @property
    def _unit(self) -> Any:
        return 1.0 if self._units is None or np.all(self._units == 1) else as_shown(self._units)

    def _unscaled(self, figure: Any, power: int = 1) -> Any:
        """Return a figure, or both ends of an interval, in the model's units."""
        if isinstance(figure, tuple):
            return tuple(self._unscaled(end, power) for end in figure)
        with np.errstate(over="ignore", invalid="ignore"):
            return figure * self._unit * (self._unit if power == 2 else 1)

    def _row(self, value: Any, interval: Any = (np.nan, np.nan), **more: Any) -> dict[str, Any]:
        return super()._row(self._unscaled(value), self._unscaled(interval), **more)

    def _complete(self, result: Estimate) -> Estimate:
        result = super()._complete(result if np.all(self._unit == 1) else self._in_own_units(result))
        axes = Layout.of(coords_of(self.problem_), np.size(result.value), result.output_names).axes
        return replace(result, diagnostics={**result.diagnostics, "coords": axes}) if axes else result

    def _in_own_units(self, result: Estimate) -> Estimate:
        figures = {name: self._unscaled(getattr(result, name)) for name in _LINEAR if hasattr(result, name)}
        errors = {
            name: self._unscaled(each) for name, each in result.diagnostics.items() if name in _ROUGH_ERRORS
        }
        return replace(result, **figures, diagnostics={**result.diagnostics, **errors})


class MomentsEstimator(OutputEstimator):
    """An estimator whose result is a `MomentsEstimate`."""

    def _in_own_units(self, result: Estimate) -> Estimate:
        assert isinstance(result, MomentsEstimate)
        variance, covariance = self._unscaled(result.variance, 2), result.covariance
        result = replace(
            result,
            variance=variance,
            variance_interval=self._unscaled(result.variance_interval, 2),
            covariance=None if covariance is None else self._unscaled(self._unscaled(covariance).T),
            warnings=(*result.warnings, *_out_of_range(variance, result.variance)),
        )
        return super()._in_own_units(result)

    def _without_interval(self, mean: FloatArray, variance: FloatArray, **fields: Any) -> Estimate:
        """Report the moments from a method that does not sample."""
        unknown = as_shown(np.full(len(mean), np.nan))
        return self._report(
            MomentsEstimate,
            value=as_shown(mean),
            std_error=unknown,
            interval=(unknown, unknown),
            variance=as_shown(variance),
            variance_interval=(unknown, unknown),
            **fields,
        )

    def _add_surrogate_error(self, result: Estimate, approximation: Approximation) -> Estimate:
        """Widen the variance too: two standard deviations differ by at most the root-mean-square gap."""
        widened = super()._add_surrogate_error(result, approximation)
        assert isinstance(widened, MomentsEstimate)
        (low, high), rmse = np.sqrt(widened.variance_interval), as_shown(approximation.rmse)
        interval = as_shown(np.maximum(low - rmse, 0) ** 2), as_shown((high + rmse) ** 2)
        # A rough error stands in for the interval of a method that does not sample.
        errors = {key: each + rmse for key, each in result.diagnostics.items() if key in _ROUGH_ERRORS}
        return replace(widened, variance_interval=interval, diagnostics={**result.diagnostics, **errors})
