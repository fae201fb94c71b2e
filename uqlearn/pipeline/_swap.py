"""Swapping a problem's model for a surrogate, as a step of scikit-learn's Pipeline."""

from dataclasses import KW_ONLY
from typing import Any, Self

from sklearn.utils.validation import check_is_fitted

from uqlearn._support.checks import check_choice, check_count
from uqlearn._support.parameters import parameters
from uqlearn.core import Problem, check_problem
from uqlearn.learning import Boundary, WholeRange, cheap_boundary, cheap_problem
from uqlearn.pipeline._trained import Trained


@parameters(without=["target_relative_error", "confidence"])
class SurrogateSwap(Trained):
    """Turn a `Problem` into a cheaper one whose model is a cross-validated surrogate.

    The new problem carries the surrogate's error, so the estimator or analyser that follows widens its
    interval, and is not reliable if the check failed. Nothing is corrected on the true model: for a failure
    probability, prefer `SurrogatePipeline`.

    Parameters
    ----------
    surrogate : "auto", regressor, classifier or list
        As in `SurrogatePipeline`.
    budget : int
        The most runs of the true model.
    active : bool
        Given a threshold, place the runs near it, batch by batch. With False, or with no threshold, they
        are one space-filling design.
    cv : int or scikit-learn splitter
    acquisition, stop, asynchronous
        As in `SurrogatePipeline`.
    batch_size : int, optional
        The most runs asked for at once after the first design; by default a fifteenth of the budget, and
        at least 5.
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    surrogate_ : estimator
        The fitted surrogate; it predicts from physical points.
    candidates_ : data frame
    check_ : SurrogateCheck
    X_, y_ : ndarray
        The true runs, in physical units; `y_` is NaN where one crashed.
    history_ : list of dict
        A row per batch.
    n_calls_, n_reused_ : int

    Examples
    --------
    >>> import uqlearn as uq
    >>> from sklearn.pipeline import make_pipeline
    >>> problem = uq.Problem(lambda X: X[:, 0] - X[:, 1] ** 2, uq.Inputs.standard_normal(2), above=1)
    >>> steps = make_pipeline(SurrogateSwap(budget=40, random_state=0), uq.MonteCarlo(random_state=0))
    >>> round(steps.fit(problem)[-1].estimate().value, 2)
    0.07

    References
    ----------
    Echard, Gayton and Lemaire (2011), AK-MCS.
    """

    surrogate: Any = "auto"
    _: KW_ONLY
    budget: int = 200
    active: bool = True
    cv: Any = 5
    acquisition: Any = None
    stop: Any = None
    asynchronous: bool = False

    def fit(self, problem: Problem, y: None = None, *, runs: Any = None) -> Self:
        """Train the surrogate. `runs` that you have, as (X, y) or a table, cost no budget."""
        self.__dict__.pop("_swapped", None)
        self._reset()
        budget = check_count("budget", self.budget, minimum=int(runs is None))
        self._evaluator = evaluator = self._connect(check_problem(problem, self), budget)
        self._prepare(problem)
        if runs is not None:
            self._loop.give(runs)
        target: Boundary | WholeRange = (
            Boundary(problem, self._surrogates, active=check_choice("active", self.active, (True, False)))
            if problem.has_threshold
            else WholeRange(problem, self._surrogates.check_regresses())
        )
        with self._publishing():
            self._state = state = self._loop.run(target, evaluator, self.stop, self.acquisition)
        self.problem_ = problem
        self._swapped = (
            cheap_boundary(state.assessment, debiased=False)
            if problem.has_threshold
            else cheap_problem(state.fit)
        )
        return self

    def transform(self, problem: Problem) -> Problem:
        """Return the cheap problem that stands for the one given to `fit`."""
        check_is_fitted(self)
        if problem is not self.problem_:
            raise ValueError(
                "This SurrogateSwap was fitted on another problem, and its surrogate was checked for that "
                "one only. Fit it on this one; pass runs=(swap.X_, swap.y_) to reuse the runs."
            )
        return self._swapped

    def fit_transform(self, problem: Problem, y: None = None, *, runs: Any = None) -> Problem:
        """Train the surrogate, and return the cheap problem."""
        return self.fit(problem, runs=runs).transform(problem)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_swapped")
