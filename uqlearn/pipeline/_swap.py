"""Swapping a problem's model for a surrogate, as a step of scikit-learn's Pipeline."""

from dataclasses import KW_ONLY
from typing import Any, Self

from sklearn.utils.validation import check_is_fitted

from uqlearn._support.checks import check_count
from uqlearn._support.parameters import parameters
from uqlearn.core import Method, Problem, check_problem
from uqlearn.pipeline._cheap_problem import cheap_problem
from uqlearn.pipeline._loop import SETTLED, LearningLoop, publishing
from uqlearn.pipeline._released import migrated


@parameters(without=["target_relative_error", "confidence"])
class SurrogateSwap(Method):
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
    batch_size : int, optional
        The most runs asked for at once after the first design; by default a fifteenth of the budget, and
        at least 5.
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    surrogate_ : estimator
        The fitted surrogate; it predicts from physical points.
    check_ : SurrogateCheck
    X_, y_ : ndarray
        The true runs, in physical units; `y_` is NaN where one crashed.
    history_ : list of dict
        A row per batch.
    n_calls_ : int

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

    def fit(self, problem: Problem, y: None = None, *, runs: Any = None) -> Self:
        """Train the surrogate. `runs` that you have, as (X, y) or a table, cost no budget."""
        self.__dict__.pop("_swapped", None)
        self._reset()
        budget = check_count("budget", self.budget, minimum=int(runs is None))
        self._evaluator = evaluator = self._connect(check_problem(problem, self), budget)
        options = {"targeted": problem.has_threshold, "active": self.active, "cv": self.cv}
        loop = LearningLoop(evaluator, self.surrogate, self._rng, **options)
        with publishing(loop, self):
            loop.start(runs, evaluator.budget)
            loop.refine(evaluator.budget, SETTLED)
        self.problem_, self._loop, self._swapped = problem, loop, cheap_problem(loop, debiased=False)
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated(state))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_swapped")
