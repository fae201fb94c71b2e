"""What is known of the error of a fitted regressor that the user passes as the model."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import config_context

from uqlearn._support.causes import Concern, as_concern
from uqlearn._support.numerics import centre_and_scale, root_mean_square
from uqlearn._support.typing import FloatArray
from uqlearn.core._approximation import Approximation
from uqlearn.core._evaluator import NEGLIGIBLE_SHARE
from uqlearn.core._intervals import critical_value
from uqlearn.core._problem import Problem
from uqlearn.core._visits import Visits
from uqlearn.models import Predictor

# Points of the inputs, and failures, over which the regressor's own standard deviation is read.
_POINTS = 2048
#: The share of the variance that a surrogate must explain when no threshold says where accuracy matters.
MIN_Q2 = 0.95
# A regressor that may be wrong about more of its failures than this is flagged, as the pipeline's would be.
_MOST_MISPLACED = 0.2
# An error below this share of the output's spread is round-off: the regressor has found the formula.
_EXACT = 1e-6
_REMEDY = "Give its runs to SurrogatePipeline, as fit(problem, runs=(X, y)), which measures that error."
UNKNOWN_ERROR = Concern(
    "regressor_error", "The model is a fitted regressor, whose error is unknown and in no interval.", _REMEDY
)


def is_regressor(problem: Any) -> bool:
    """Whether the model is a fitted regressor that came with no `Approximation`."""
    is_bare = isinstance(problem, Problem) and problem.approximation is None
    return is_bare and hasattr(problem.model.func, "predict")


def regressor_error(problem: Problem) -> Approximation | None:
    """Return the error that a regressor expects of itself over the inputs; None if it cannot say."""
    try:
        mean, std = _with_std(problem, problem.inputs.sample(_POINTS, "sobol", random_state=0))
    except (TypeError, ValueError, AttributeError, LookupError, NotImplementedError):
        # A wrapper may pass the keyword on, and then trip over the pair that comes back.
        return None
    rmse = root_mean_square(std)
    # A fit that runs wild beyond its runs would make its own error look small.
    trained = np.inf if (ends := _output_range(problem)) is None else np.ptp(ends, axis=0)
    spread = np.minimum(centre_and_scale(mean)[1], np.where(trained > 0, trained / 2, np.inf))
    q2 = 1 - np.minimum(rmse / spread, 1) ** 2
    missed = f"{1 - q2.min():.0%} of the variance"
    poor = Concern(
        "regressor_error",
        f"The model is a fitted regressor, which expects to miss {missed}.",
        "Train it on more runs.",
    )
    concerns = (poor,) * bool(q2.min() < MIN_Q2) + _untrained_values(problem, 0.0)
    return Approximation(0, None, rmse, q2, concerns, n_given=getattr(problem.model.func, "n_runs_", 0))


def near_threshold(
    error: Approximation, problem: Problem, probability: float, X: FloatArray, weights: FloatArray
) -> Approximation:
    """Add what the error does to a probability, given weighted failures.

    The lower end keeps the failures that are sure at 95%. A tail falls off about exponentially, so the upper
    end is as many times higher.
    """
    if not len(X):
        return replace(error, probability_factors=(0.0, np.inf), probability_concerns=(UNKNOWN_ERROR,))
    event, step = problem.event, max(len(X) // _POINTS, 1)
    mean, std = _with_std(problem, X[::step])
    sure = event.combine(event.margins(mean) - critical_value(0.95) * std) >= 0
    low = float(np.average(sure, weights=weights[::step]))
    concerns = list(_untrained_values(problem, NEGLIGIBLE_SHARE * probability))
    trained = _output_range(problem)
    if trained is not None and error.q2.min() < 1 - _EXACT**2 and event.margins(trained).max() < 0:
        concerns.append(
            Concern(
                "beyond_runs",
                "The model is a fitted regressor, and none of its runs reached the threshold, so its error "
                "there is a guess.",
                _REMEDY,
            )
        )
    elif low < 1 - _MOST_MISPLACED:
        concerns.append(
            Concern(
                "regressor_error",
                f"The model is a fitted regressor, which is unsure of {1 - low:.0%} of its failures.",
                _REMEDY,
            )
        )
    factors = low, 1 / low if low else np.inf
    return replace(
        error, probability_factors=factors, probability_concerns=tuple(concerns), misplaced=1 - low
    )


def _output_range(problem: Problem) -> Any:
    return None if problem.limit_state else getattr(problem.model.func, "output_range_", None)


def _untrained_values(problem: Problem, least_chance: float) -> tuple[str, ...]:
    problem = problem.of_model
    regressor, names = problem.model.func, problem.inputs.names
    if not hasattr(regressor, "values_seen_"):
        return ()
    columns = list(getattr(regressor, "feature_names_in_", names))
    visits = Visits(problem.inputs).add(regressor.values_seen_[:, [columns.index(name) for name in names]])
    return tuple(
        as_concern(concern).after("The model is a fitted regressor.")
        for concern in visits.concerns(least_chance)
    )


def _with_std(problem: Problem, X: FloatArray) -> tuple[FloatArray, FloatArray]:
    # With metadata routing on, a Pipeline would refuse to pass the keyword along.
    with config_context(enable_metadata_routing=False):
        own = X[:, problem.stated.taken] if problem.stated else X
        pair = Predictor(problem.model.func, problem.of_model.inputs.names)(own, return_std=True)
    mean, std = np.broadcast_arrays(*(np.reshape(part, (len(X), -1)) for part in pair))
    return problem.stated.predicted(mean, (), X, std)[:2] if problem.stated else (mean, std)
