"""What a rare-event estimator has learned about failure, reused to say which inputs drive it.

Redraw some inputs of a failing point, and it may stop failing. The chance that it does is the variance of the
failure indicator that the kept inputs leave unexplained, divided by the failure probability. So failing
points are all the starts that the indices need, however rare failure is.
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.svm import SVC
from sklearn.utils.validation import check_is_fitted

from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import Evaluator, Problem
from uqlearn.models import Model
from uqlearn.rare import FailureSampler
from uqlearn.sensitivity.variance._cross_validated import MIN_TRAINING_RUNS, without_copula
from uqlearn.surrogates import Examples, as_function, check_surrogates, fit_best

# Runs that a regressor, and a classifier, learn the boundary from: more are slower, and leave fewer to test.
_REGRESSION_RUNS, _CLASSIFICATION_RUNS = 500, 4000
# A large penalty suits labels without noise, and keeps few support vectors.
_MARGIN_PENALTY = 1000
#: A boundary that misplaces less than this share of the failures is not worth improving on.
GOOD_BOUNDARY = 0.01


def check_estimator(estimator: Any, problem: Problem) -> Any:
    """Return the estimator, or the last step of a pipeline, if it has sampled this problem's failures."""
    estimator = estimator[-1] if isinstance(estimator, Pipeline) else estimator
    # A SurrogatePipeline leaves the sampling to an inner estimator, on its surrogate.
    estimator = getattr(estimator, "estimator_", estimator)
    name = type(estimator).__name__
    if not hasattr(estimator, "estimate"):
        raise TypeError(
            f"estimator must be a fitted estimator of a probability, such as CrossEntropy; got {name}."
        )
    check_is_fitted(
        estimator, msg="estimator's %(name)s is not fitted: call fit(problem) and estimate() first."
    )
    if not (isinstance(estimator, FailureSampler) or hasattr(estimator, "failure_samples_")):
        raise ValueError(
            f"estimator is a {name}, which keeps no failure samples. Pass a fitted CrossEntropy, or an "
            "ImportanceSampling with this estimator's proposal_."
        )
    if not _same_study(estimator.problem_, problem):
        raise ValueError(
            f"estimator was fitted on {estimator.problem_!r}, not on this problem. Fit it on this one."
        )
    return estimator


def _same_study(first: Problem, second: Problem) -> bool:
    """Compare by description, since pickling or a swap gives the same study new objects."""
    swapped = first.approximation is not None or second.approximation is not None
    # A swap may move the threshold to the middle of a step, or to a classifier's score of 0.
    originals = (getattr(each.approximation, "original", None) or each for each in (first, second))
    one, other = (
        (
            repr(each.inputs),
            each.system,
            each.has_threshold and repr(each.thresholds),
            each.limit_state and Model(each.limit_state).source(),
        )
        for each in originals
    )
    return one == other and (swapped or repr(first.model) == repr(second.model))


@dataclass(frozen=True)
class Failures:
    """Weighted failing points, the evaluator that found them, and the probability's error."""

    X: FloatArray
    weights: FloatArray
    evaluator: Evaluator
    relative_error: float

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights @ self.weights))

    @property
    def hidden_error(self) -> float:
        """The probability's error that the weights do not show, as when points come from Markov chains."""
        return float(np.sqrt(np.clip(self.relative_error**2 - 1 / self.effective_size, 0, 1)))


@dataclass(frozen=True)
class Boundary:
    """A cheap test of failure, and the share of the failure probability that it misplaces."""

    fails: Callable[[FloatArray], BoolArray]
    error: float


def learn_boundary(failures: Failures, surrogate: Any, rng: np.random.Generator) -> Boundary:
    """Learn what fails from half of the estimator's runs, and judge it on the other half.

    An estimator that ran on a surrogate has its boundary already, and the surrogate carries its own error.
    """
    evaluator = failures.evaluator
    if evaluator.problem.approximation is not None:
        return Boundary(Evaluator(evaluator.problem, sys.maxsize).fails, 0.0)
    runs = evaluator.kept()
    margins = evaluator.margin_of(runs)
    training = np.arange(len(margins)) % 2 == 0
    X, failed = runs.X[~training], margins[~training] >= 0
    # A failure sample that is also a training run would flatter the fit.
    seen = {row.tobytes() for row in runs.X[training]}
    unseen = np.array([row.tobytes() not in seen for row in failures.X])
    best = Boundary(lambda X: np.zeros(len(X), dtype=bool), 1.0)
    for fails in _candidates(
        evaluator, runs.X[training], runs.outputs[training], margins[training], surrogate, rng
    ):
        missed = (
            np.average(~fails(failures.X[unseen]), weights=failures.weights[unseen]) if unseen.any() else 1.0
        )
        false_alarms = (np.sum(fails(X) & ~failed) + 1) / (np.sum(failed) + 1)
        if missed + false_alarms < best.error:
            best = Boundary(fails, float(missed + false_alarms))
        if best.error < GOOD_BOUNDARY:
            break
    return best


def _candidates(
    evaluator: Evaluator,
    X: FloatArray,
    outputs: FloatArray,
    margins: FloatArray,
    surrogate: Any,
    rng: np.random.Generator,
) -> Iterator[Callable[[FloatArray], BoolArray]]:
    """Yield a regression of the outputs, for a smooth model, and then a classifier, for any other."""
    inputs, event = evaluator.problem.inputs, evaluator.event
    finished = np.flatnonzero(np.isfinite(margins))
    if len(finished) >= MIN_TRAINING_RUNS:
        closest = finished[np.argsort(np.abs(margins[finished]))[: _REGRESSION_RUNS // 2]]
        rows = np.union1d(closest, rng.permutation(finished)[: _REGRESSION_RUNS // 2])
        seen = inputs if check_surrogates(surrogate) else without_copula(inputs)
        examples = Examples.of(seen, X[rows], outputs[rows])
        predict = as_function(fit_best(surrogate, seen, examples, rng))
        yield lambda points: event.combine(event.margins(predict(points))) >= 0
    rows = rng.permutation(len(X))[:_CLASSIFICATION_RUNS]
    if len(np.unique(margins[rows] >= 0)) == 2:
        classifier = SVC(C=_MARGIN_PENALTY, random_state=0).fit(inputs.to_scores(X[rows]), margins[rows] >= 0)
        yield lambda points: np.asarray(classifier.predict(inputs.to_scores(points)))
