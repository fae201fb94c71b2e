"""From a few hundred runs to a defensible estimate, through a surrogate whose error is measured."""

from dataclasses import KW_ONLY, replace
from typing import Any, Self

import numpy as np

from uqlearn._support.checks import check_choice, draw_seed
from uqlearn._support.parameters import parameters
from uqlearn._support.threads import single_threaded
from uqlearn.core import (
    Estimate,
    Estimator,
    Evaluator,
    ProbabilityEstimate,
    Problem,
    check_arguments,
    check_problem,
    critical_value,
    needs_threshold,
    quietly,
)
from uqlearn.pipeline._belief import Sides
from uqlearn.pipeline._cheap_problem import cheap_problem
from uqlearn.pipeline._loop import SETTLED, LearningLoop, publishing
from uqlearn.pipeline._low_fidelity import LowFidelity
from uqlearn.pipeline._released import migrated
from uqlearn.pipeline._unbiased import Correction, would_do_better
from uqlearn.rare import CrossEntropy
from uqlearn.surrogates import seeded

# The share of the budget held back for the correction, in case it is needed and when it is certain.
_RESERVE = {"auto": 0.3, "always": 0.5, "never": 0.0}
# Fewer correcting runs than this could settle nothing, and are better spent on learning.
_LEAST_RESERVE = 30
# The default estimator aims at this share of the surrogate's error, which adds 3% to the total.
_SAMPLING_SHARE = 0.25
# It takes about 1/error² calls, within these bounds.
_SAMPLING_CALLS = 20_000, 150_000


@parameters()
class SurrogatePipeline(Estimator):
    """Estimate through a surrogate that is trained where it matters, and whose error is measured there.

    Runs are drawn at random from the surrogate's failure boundary. Its errors on them remove its bias and
    give the interval. Choose it when a few hundred runs are all you can afford. With thousands, and a rough
    model of many influential inputs, run `CrossEntropy` on the model itself.

    Parameters
    ----------
    surrogate : "auto", regressor, classifier or list
        Any scikit-learn regressor or `Pipeline`; a classifier, for a pass/fail output; or a list to choose
        from. "auto" chooses for each output among warped kriging, polynomial chaos, and max-affine and
        ridge-function regression, by how well they forecast each batch. None is the same.
    estimator : estimator, optional
        Makes the final estimate on the surrogate, and counts surrogate calls. `CrossEntropy` by default.
    budget : int
        The most runs of the true model. It may be 0 if `fit` is given `runs`.
    active : bool
        Place the runs near the threshold, batch by batch. With False they are one space-filling design.
    correction : {"auto", "always", "never"}
        When to finish with importance sampling on the true model, which is unbiased whatever the surrogate.
        "auto" does so with 30% of the budget left, if the check has not passed and that promises more than
        learning on; "always" keeps half for it.
    cv : int or scikit-learn splitter
    low_fidelity : callable, Model or fitted regressor, optional
        A cheap version of the model, whose output becomes one more input of the surrogate. It may be biased,
        and is dropped if it does not help. Its runs are outside the budget, and number several hundred
        thousand.
    batch_size : int, optional
        The most runs asked for at once after the first design; by default a fifteenth of the budget, and
        at least 5.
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
        The inner estimator, fitted on the surrogate by `estimate`.
    history_ : list of dict
        A row per batch: the calls so far, the surrogate chosen, and its probability with an interval,
        foreseen from the forecasts or, where it was cross-validated, measured.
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

    surrogate: Any = "auto"
    estimator: Any = None
    _: KW_ONLY
    budget: int = 200
    active: bool = True
    correction: str = "auto"
    cv: Any = 5
    low_fidelity: Any = None

    _default_budget = 200

    def fit(self, problem: Problem, y: None = None, *, runs: Any = None) -> Self:
        """Train and check the surrogate. `runs` that you have, as (X, y) or a table, cost no budget."""
        self._start(problem)
        if self.low_fidelity is not None:
            self._loop.training.low_fidelity = LowFidelity(self.low_fidelity, problem)
        return self._learn_on(self._loop, runs)

    def _go_on(self, loop: LearningLoop, *, started: bool) -> Self:
        self._start(loop.evaluator.problem)
        return self._learn_on(loop, started=started)

    def _learn_on(self, loop: LearningLoop, runs: Any = None, *, started: bool = False) -> Self:
        self._loop, self._evaluator = loop, loop.evaluator
        budget = loop.evaluator.budget
        reserve = int(_RESERVE[self.correction] * loop.evaluator.remaining) if loop.targeted else 0
        if self.correction == "auto" and reserve < _LEAST_RESERVE:
            reserve = 0
        with publishing(loop, self):
            if not started:
                loop.start(runs, budget - reserve)
            loop.refine(budget - reserve, self._tolerance())
            if not self._needs_correction():
                loop.refine(budget, self._tolerance())
        self._fitted = True
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated(state))

    def _make_evaluator(self, problem: Any) -> Evaluator:
        # Given runs can make up for a budget of 0, which the loop checks.
        return self._connect(check_problem(problem, self), self._budget(self._default_budget, minimum=0))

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
        check_arguments(self.estimator_, self.problem_)
        targeted = needs_threshold(inner) and self.problem_.has_threshold
        if self.correction == "always" and not targeted:
            raise ValueError(
                f"correction='always' corrects a probability, which {inner!r} does not estimate."
            )
        if self.correction == "always" and self._evaluator.budget < 2:
            raise ValueError(f"correction='always' needs new runs, and budget={self.budget}. Raise it.")
        self._correction: Correction | None = None
        options = {"targeted": targeted, "active": self.active, "cv": self.cv}
        self._loop = LearningLoop(self._evaluator, self.surrogate, self._rng, **options)

    def _tolerance(self) -> float:
        target = self.target_relative_error
        return SETTLED if target is None else target * critical_value(0.95)

    def _needs_correction(self) -> bool:
        """Under "auto", give up learning only for an estimator that can then do better."""
        if self.correction != "auto":
            return self.correction == "always"
        loop, remaining = self._loop, self._evaluator.remaining
        if not loop.targeted or remaining < _LEAST_RESERVE:
            return False
        if isinstance(loop.belief.main, Sides):
            return True
        return not loop.verdict().check.passed and would_do_better(loop.verdict(), remaining)

    def _estimate(self) -> Estimate:
        loop, evaluator = self._loop, self._evaluator
        with publishing(loop, self):
            if self._correction is None and self._needs_correction():
                self._correction = Correction(loop)
            if self._correction is None:
                loop.refine(evaluator.budget, 0.0 if self._refining else self._tolerance())
            else:
                self._correction.run(evaluator.remaining)
        cheap = cheap_problem(loop, debiased=self._correction is None)
        result = (
            self._on_surrogate(cheap)
            if self._correction is None
            else self._corrected(self._correction, cheap)
        )
        about = {"surrogate": loop.history[-1]["surrogate"], "check_passed": self.check_.passed}
        about["corrected"] = self._correction is not None
        if loop.training.low_fidelity is not None:
            about["low_fidelity_calls"] = loop.training.low_fidelity.evaluator.n_calls
        return replace(result, diagnostics={**result.diagnostics, **about})

    def _unvaried(self, result: Estimate) -> list[str]:
        return self._loop.unvaried()

    def _on_surrogate(self, cheap: Problem) -> Estimate:
        if self.estimator is None:
            # Sampling far more finely than the surrogate's own error would only take time.
            assert cheap.approximation is not None
            low, high = cheap.approximation.probability_factors
            error = _SAMPLING_SHARE * min(high - low, 1) / (2 * critical_value(0.95))
            self.estimator_.set_params(budget=int(np.clip(1 / (error**2 + 1e-12), *_SAMPLING_CALLS)))
        with quietly(), single_threaded():
            result: Estimate = self.estimator_.fit(cheap).estimate()
        return replace(result, method=f"SurrogatePipeline: {result.method}")

    def _corrected(self, correction: Correction, cheap: Problem) -> Estimate:
        """Return the unbiased estimate. The inner estimator still runs, to show where the failures lie."""
        summary, (extra, missing) = correction.summary(self.confidence), correction.misplaced()
        assert cheap.approximation is not None
        cheap.approximation = replace(
            cheap.approximation,
            probability_factors=(1 - extra, 1 + missing),
            probability_concerns=tuple(summary["warnings"]),
            misplaced=min(extra + missing, 1),
            # The runs count towards the corrected estimate, and not again towards what is read off here.
            n_calls=0,
            n_given=len(self.X_),
        )
        self._on_surrogate(cheap)
        method = "SurrogatePipeline: corrected on the true model"
        return self._report(ProbabilityEstimate, method=method, **summary)


def pipeline_on(loop: LearningLoop, *, started: bool, **options: Any) -> SurrogatePipeline:
    """Return a pipeline that is fitted by going on with a loop, within what is left of its budget."""
    pipeline = SurrogatePipeline(random_state=draw_seed(loop.rng), **options)
    return pipeline._go_on(loop, started=started)
