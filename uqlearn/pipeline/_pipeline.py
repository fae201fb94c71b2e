"""From a few hundred runs to a defensible estimate, through a checked surrogate."""

import warnings
from dataclasses import replace
from typing import Any, Self

from uqlearn._checks import check_choice
from uqlearn._typing import RandomStateLike
from uqlearn.core import Estimate, ProbabilityEstimate, Problem
from uqlearn.core._estimator import Estimator
from uqlearn.core._intervals import critical_value
from uqlearn.exceptions import ReliabilityWarning
from uqlearn.pipeline._candidates import seeded
from uqlearn.pipeline._correction import Correction
from uqlearn.pipeline._learner import SETTLED_DOUBT, Learner, publishing
from uqlearn.rare import CrossEntropy

# The share of the budget held back for the correction, in case it is needed and when it is certain.
_RESERVE = {"auto": 0.3, "always": 0.5, "never": 0.0}
# Fewer correcting runs than this could settle nothing, and are better spent on learning.
_LEAST_RESERVE = 30


class SurrogatePipeline(Estimator):
    """Estimate through a surrogate that is trained where it matters, checked, and corrected if need be.

    Choose it when a few hundred runs are all you can afford. With thousands, and a rough model or many
    influential inputs, run `CrossEntropy` on the model itself.

    Parameters
    ----------
    surrogate : "auto", regressor, classifier or list
        Any scikit-learn regressor or `Pipeline`; a classifier, for a pass/fail output; or a list to choose
        from by cross-validation. "auto" chooses among kriging, polynomial chaos and ridge regression.
    estimator : estimator, optional
        Makes the final estimate on the surrogate, and counts surrogate calls. `CrossEntropy` by default.
    budget : int
        The most runs of the true model.
    active : bool
        Place the runs near the threshold, batch by batch. With False they are one space-filling design.
    correction : {"auto", "always", "never"}
        When to finish with importance sampling on the true model, which is unbiased whatever the surrogate.
        "auto" does so if the check has not passed with 30% of the budget left; "always" keeps half for it.
    cv : int or scikit-learn splitter
    batch_size : int, optional
        Runs asked for at once; by default a fifteenth of the budget, and at least 5.
    target_relative_error : float, optional
        Stop learning once the surrogate's share of the relative error is below this; 0.15% by default.
    confidence : float
        It replaces the inner estimator's.
    random_state : int, Generator, RandomState or None
        It also seeds any part whose own `random_state` is None.

    Attributes
    ----------
    surrogate_ : estimator
        The fitted surrogate; it predicts from physical points.
    check_ : SurrogateCheck
    X_, y_ : ndarray
        Every true run, in physical units; `y_` is NaN where one crashed. They are set even if `fit` raises.
    estimator_ : estimator
        The inner estimator, fitted on the surrogate by `estimate` unless the result was corrected.
    history_ : list of dict
        A row per batch: the calls so far, the surrogate chosen, and its probability with an interval.
    n_calls_ : int

    Examples
    --------
    >>> import uqlearn as uq
    >>> problem = uq.problems.load("deep-2").problem
    >>> result = SurrogatePipeline(budget=50, random_state=0).fit(problem).estimate()
    >>> f"{result.probability:.1e}", result.reliable
    ('9.9e-10', True)

    References
    ----------
    Echard, Gayton and Lemaire (2011), AK-MCS; Dubourg, Sudret and Deheeger (2013), Metamodel-based
    importance sampling for structural reliability analysis.
    """

    _default_budget = 200

    def __init__(
        self,
        surrogate: Any = "auto",
        estimator: Any = None,
        *,
        budget: int = 200,
        active: bool = True,
        correction: str = "auto",
        cv: Any = 5,
        batch_size: int | None = None,
        target_relative_error: float | None = None,
        confidence: float = 0.95,
        random_state: RandomStateLike = None,
    ) -> None:
        self.surrogate = surrogate
        self.estimator = estimator
        self.budget = budget
        self.active = active
        self.correction = correction
        self.cv = cv
        self.batch_size = batch_size
        self.target_relative_error = target_relative_error
        self.confidence = confidence
        self.random_state = random_state

    def fit(self, problem: Problem, y: None = None, *, runs: tuple[Any, Any] | None = None) -> Self:
        """Train and check the surrogate. `runs=(X, y)` are runs that you already have, free of budget."""
        self._start(problem)
        learner, evaluator = self._learner, self._evaluator
        reserve = int(_RESERVE[self.correction] * evaluator.budget) if learner.targeted else 0
        if self.correction == "auto" and reserve < _LEAST_RESERVE:
            reserve = 0
        with publishing(learner, self):
            learner.start(runs, evaluator.budget - reserve)
            learner.refine(evaluator.budget - reserve, self._tolerance())
            if not self._needs_correction():
                learner.refine(evaluator.budget, self._tolerance())
        self._fitted = True
        return self

    def _check_params(self) -> None:
        check_choice("correction", self.correction, _RESERVE)
        inner = CrossEntropy() if self.estimator is None else self.estimator
        if not isinstance(inner, Estimator):
            raise TypeError(
                f"estimator must be one of uqlearn's, such as CrossEntropy(); got {inner!r:.80}. For a "
                "sensitivity analysis, put SurrogateSwap before it in a scikit-learn Pipeline."
            )
        self.estimator_ = seeded(inner, self._rng)
        if "confidence" in inner.get_params():
            self.estimator_.set_params(confidence=self.confidence)
        # A throwaway copy checks its arguments against this problem now, before any run is paid for.
        seeded(self.estimator_, self._rng)._start(self.problem_)
        if self.correction == "always" and not inner._needs_threshold:
            raise ValueError(
                f"correction='always' corrects a probability, which {inner!r} does not estimate."
            )
        self._correction: Correction | None = None
        self._learner = Learner(
            self._evaluator,
            self.surrogate,
            targeted=inner._needs_threshold,
            active=check_choice("active", self.active, (True, False)),
            cv=self.cv,
            batch_size=self.batch_size,
            rng=self._rng,
        )

    def _tolerance(self) -> float:
        target = self.target_relative_error
        return SETTLED_DOUBT if target is None else target * critical_value(0.95)

    def _needs_correction(self) -> bool:
        if self.correction != "auto":
            return self.correction == "always"
        learner = self._learner
        return learner.targeted and not learner.check.passed and self._evaluator.remaining >= _LEAST_RESERVE

    def _estimate(self) -> Estimate:
        learner, evaluator = self._learner, self._evaluator
        with publishing(learner, self):
            if self._correction is None and self._needs_correction():
                self._correction = Correction(learner)
            if self._correction is None:
                learner.refine(evaluator.budget, 0.0 if self._refining else self._tolerance())
            else:
                self._correction.run(evaluator.remaining)
        result = self._on_surrogate() if self._correction is None else self._corrected(self._correction)
        about = {"surrogate": learner.history[-1]["surrogate"], "check_passed": learner.check.passed}
        about["corrected"] = self._correction is not None
        return replace(result, diagnostics={**result.diagnostics, **about})

    def _unvaried(self, result: Estimate) -> list[str]:
        return self._learner.unvaried()

    def _on_surrogate(self) -> Estimate:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReliabilityWarning)
            result: Estimate = self.estimator_.fit(self._learner.swapped()).estimate()
        return replace(result, method=f"SurrogatePipeline: {result.method}")

    def _corrected(self, correction: Correction) -> Estimate:
        method = "SurrogatePipeline: corrected on the true model"
        return self._report(ProbabilityEstimate, method=method, **correction.summary(self.confidence))
