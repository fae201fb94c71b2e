"""The problem, the road to its model, and the results that estimators return."""

from uqlearn.core._approximation import Approximation
from uqlearn.core._differences import Function, both_sides, central_slope, second_differences
from uqlearn.core._estimate import (
    Estimate,
    ProbabilityEstimate,
    around,
    as_json,
    as_shown,
    flagged_part,
    labelled_text,
    rows_of,
    show,
)
from uqlearn.core._estimator import Estimator, check_arguments, last_result, needs_threshold, skipped_failures
from uqlearn.core._evaluator import N_SEEDS, NEGLIGIBLE_SHARE, Evaluator
from uqlearn.core._given_sample import GivenSample, problem_or_sample
from uqlearn.core._intervals import binomial_interval, critical_value, widen
from uqlearn.core._method import Method, evaluator_of, quietly, warn_unreliable
from uqlearn.core._noise import FIRST_REPEATS, QUIET, Noise, nudged
from uqlearn.core._problem import Problem, check_problem
from uqlearn.core._progress import check_progress, watching
from uqlearn.core._regressor_error import MIN_Q2, is_regressor, near_threshold, regressor_error
from uqlearn.core._rounding import longer_step, resolution, unround
from uqlearn.core._visits import Visits
from uqlearn.core.failure._limit_state import LimitState, parameters_of
from uqlearn.core.failure._system import Gate, all_of, any_of, at_least
from uqlearn.models import output_names

__all__ = ["Estimate", "ProbabilityEstimate", "Problem", "all_of", "any_of", "at_least"]
