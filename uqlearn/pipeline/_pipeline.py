"""From a few hundred runs to a defensible estimate, through a surrogate whose error is measured."""

from dataclasses import KW_ONLY, replace
from typing import Any, Self

from uqlearn._support.checks import check_choice
from uqlearn._support.parameters import parameters
from uqlearn.core import (
    Estimate,
    Estimator,
    Evaluator,
    Problem,
    check_arguments,
    check_problem,
    last_result,
    needs_threshold,
)
from uqlearn.learning import Boundary, Correction, LowFidelity, WholeRange, cheap_problem, tolerance_of
from uqlearn.pipeline._probability import RESERVE, Learned, learn_probability, on_surrogate
from uqlearn.pipeline._trained import Trained
from uqlearn.rare import CrossEntropy
from uqlearn.sampling import failure_states
from uqlearn.surrogates import seeded


@parameters()
class SurrogatePipeline(Trained, Estimator):
    """Estimate through a surrogate that is trained where it matters, and whose error is measured there.

    Runs are drawn at random from the surrogate's failure boundary. Its errors on them remove its bias and
    give the interval. Choose it when a few hundred runs are all you can afford. With thousands, and a rough
    model of many influential inputs, run `CrossEntropy` on the model itself.

    Parameters
    ----------
    surrogate : "auto", regressor, classifier or list
        "auto" chooses among warped kriging, polynomial chaos, max-affine and ridge-function regression and
        `KrigingClassifier`, by how well they forecast each batch. None is the same. Or any scikit-learn
        regressor, `Pipeline` or classifier; or a list to choose from, which may hold "auto".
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
    acquisition : callable, optional
        Replaces the batch rule: see `uqlearn.base.Acquisition`.
    stop : callable, optional
        Replaces the stopping rule: see `uqlearn.base.StoppingRule`.
    asynchronous : bool
        Start a run whenever a worker is free. The result then depends on the order in which runs finish.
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
        The fitted surrogate; it predicts from physical points. It is a classifier of failure if that won.
    candidates_ : data frame
        Each candidate's `relative_error` beside the best regression of its `output`, a classifier's
        `sign_lead` over the regressions, and its `weight` in the answer.
    check_ : SurrogateCheck
    X_, y_ : ndarray
        Every true run, in the inputs that the model takes; `y_` is NaN where one crashed. They are set
        even if `fit` raises.
    estimator_ : estimator
        The inner estimator, fitted on the surrogate by `estimate`.
    history_ : list of dict
        A row per batch: the calls so far, the surrogate chosen, and its probability with an interval,
        foreseen from the forecasts or, where it was cross-validated, measured.
    n_calls_, n_reused_ : int
        The runs asked for, and those that the model's store already held.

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
    acquisition: Any = None
    stop: Any = None
    asynchronous: bool = False

    _default_budget = 200

    def fit(self, problem: Problem, y: None = None, *, runs: Any = None) -> Self:
        """Train and check the surrogate. `runs` that you have, as (X, y) or a table, cost no budget."""
        self._start(problem)
        if runs is not None:
            self._loop.give(runs)
        self._learn()
        self._fitted = True
        return self

    @property
    def failure_modes_(self) -> Any:
        """A frame of each output's and each discrete state's `share` of the failures."""
        if (result := last_result(self)) is None:
            raise AttributeError("failure_modes_ is known once estimate() has been called.")
        frame = self.estimator_.failure_modes_
        return frame.assign(probability=frame.share * result.value)

    @property
    def failure_states_(self) -> Any:
        """The states of the discrete inputs in which the surrogate fails, as on `CrossEntropy`."""
        if (result := last_result(self)) is None or not self._is_targeted:
            raise AttributeError("failure_states_ is known once estimate() has given a probability.")
        pool = self._state.assessment.pool
        failed = pool.terms > 0
        return failure_states(self.problem_.inputs, pool.U[failed], pool.terms[failed], result.value)

    def _make_evaluator(self, problem: Any) -> Evaluator:
        # Given runs can make up for a budget of 0, which the loop checks.
        return self._connect(check_problem(problem, self), self._budget(self._default_budget, minimum=0))

    def _check_params(self) -> None:
        check_choice("correction", self.correction, RESERVE)
        check_choice("active", self.active, (True, False))
        inner, problem = CrossEntropy() if self.estimator is None else self.estimator, self.problem_
        if not isinstance(inner, Estimator):
            raise TypeError(
                f"estimator must be one of uqlearn's, such as CrossEntropy(); got {inner!r:.80}. For a "
                "sensitivity analysis, put SurrogateSwap before it in a scikit-learn Pipeline."
            )
        self._prepare(
            problem, None if self.low_fidelity is None else LowFidelity(self.low_fidelity, problem.of_model)
        )
        self.estimator_ = seeded(inner, self._rng)
        if "confidence" in inner.get_params():
            self.estimator_.set_params(confidence=self.confidence)
        check_arguments(self.estimator_, problem)
        if self.correction == "always" and not self._is_targeted:
            raise ValueError(
                f"correction='always' corrects a probability, which {inner!r} does not estimate."
            )
        if self.correction == "always" and self._evaluator.budget < 2:
            raise ValueError(f"correction='always' needs new runs, and budget={self.budget}. Raise it.")
        self._evaluator.chosen = problem.judged if self._is_targeted else ()
        self._learned: Learned | None = None

    @property
    def _is_targeted(self) -> bool:
        return bool(needs_threshold(self.estimator_) and self.problem_.has_threshold)

    def _learn(self) -> None:
        loop, evaluator, problem, learned = self._loop, self._evaluator, self.problem_, self._learned
        # Calls that are asked for with `extra_calls` are always spent.
        stop, tolerance = (
            (None, 0.0) if self._refining else (self.stop, tolerance_of(self.target_relative_error))
        )
        with self._publishing():
            if not self._is_targeted:
                target = WholeRange(problem, self._surrogates.check_regresses())
                learned = Learned(loop.run(target, evaluator, stop, self.acquisition))
            elif learned and learned.corrected:
                more = loop.run(Correction(problem, learned.state.assessment, self.confidence), evaluator)
                learned = replace(learned, corrected=more.assessment)
            else:
                boundary = Boundary(problem, self._surrogates, tolerance, self.active)
                options = self.confidence, self.correction, stop, self.acquisition
                learned = learn_probability(loop, boundary, evaluator, *options)
            self._learned, self._state, self._learned_to = learned, learned.state, evaluator.budget

    def _estimate(self) -> Estimate:
        if self._learned is None or self._refining or self._evaluator.budget > self._learned_to:
            self._learn()
        assert self._learned is not None
        if self._is_targeted:
            result, notes = self._learned.estimate(self.estimator_, sized=self.estimator is None), {}
        else:
            result = on_surrogate(self.estimator_, cheap_problem(self._state.fit), self._state)
            notes = {"check_passed": self.check_.passed, "corrected": False}
        if (cheap := self._surrogates.low_fidelity) is not None:
            notes["low_fidelity_calls"] = cheap.evaluator.n_calls
        return replace(result, diagnostics={**result.diagnostics, **notes})

    def _complete(self, result: Estimate) -> Estimate:
        """The evaluator names the model's outputs, which under a limit state are not the result's."""
        completed = super()._complete(result)
        if self.problem_.limit_state is None:
            return completed
        return completed.named(
            self._state.fit.fit.evidence.runs.names
            if self._is_targeted
            else self._state.fit.evidence.runs.names
        )

    def _unvaried(self, result: Estimate) -> list[str]:
        """The loop has said this already, of the given runs too."""
        return []
