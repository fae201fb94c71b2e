"""Shares of the variance of the failure indicator."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn._support.checks import draw_seed
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import (
    FIRST_REPEATS,
    Estimate,
    Evaluator,
    Noise,
    binomial_interval,
    critical_value,
    evaluator_of,
    is_regressor,
    near_threshold,
    nudged,
    quietly,
    regressor_error,
)
from uqlearn.rare import CrossEntropy
from uqlearn.sampling import systematic_rows
from uqlearn.sensitivity._base import is_cheap
from uqlearn.sensitivity._indices import Indices
from uqlearn.sensitivity.variance._failures import (
    GOOD_BOUNDARY,
    Boundary,
    Failures,
    check_estimator,
    learn_boundary,
)
from uqlearn.sensitivity.variance._redraw import ConditionalSampler, RedrawGame
from uqlearn.sensitivity.variance._shares import Shares, exact_shares
from uqlearn.sensitivity.variance._subsets import Scheme, play
from uqlearn.surrogates import check_surrogates

# The fewest calls with which CrossEntropy can find failures, and the most that indices gain from.
_MIN_SEARCH, _MAX_SEARCH = 250, 30_000
# The fewest failing starts that say anything, and the most that 10,000 failure samples can feed.
_MIN_STARTS, _MAX_STARTS = 16, 16_384
# Calls of a learned boundary for one set of indices.
_BOUNDARY_CALLS = 2**17
# A boundary that misplaces more of the failure probability than this cannot be trusted.
_MAX_BOUNDARY_ERROR = 0.1
# With fewer effective failure samples than this, a block of them is a handful of points.
_FEW_FAILURES = 50


class EventStudy:
    """Finds failing points or borrows them, then redraws their inputs on the model or on a learned boundary.

    Attributes
    ----------
    method : str
    estimator : object
        The estimator whose failure samples were used.
    swapped : Approximation or None
        The surrogate behind those samples, with its concerns about the probability as its concerns.
    noise : Indices of shape (1, 1)
        The share of the failures that stop failing when they are run again.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        members: BoolArray,
        scheme: Scheme,
        confidence: float,
        rng: np.random.Generator,
    ) -> None:
        self._evaluator, self._problem = evaluator, evaluator.problem
        self._members, self._scheme, self._confidence, self._rng = members, scheme, confidence, rng
        self.noise = Indices.symmetric(np.zeros((1, 1)))
        if not self._problem.has_threshold:
            raise ValueError(
                "target='event' needs to know what failure is: give the Problem above= or below=."
            )

    def shares(self, method: str, surrogate: Any, estimator: Any) -> Shares:
        if method == "neighbors":
            raise ValueError("method='neighbors' cannot reach a rare event. With target='event', use 'auto'.")
        cheap = is_cheap(self._problem) and not check_surrogates(surrogate)
        learns = method == "surrogate" or (method == "auto" and not cheap)
        may_call = not learns or (method == "auto" and estimator is None)
        self.method = "surrogate" if learns else "redrawing"
        probability = self._find_failures(estimator, may_call)
        found, concerns = self.estimator, probability.warnings
        failures = Failures(
            found.failure_samples_, found.failure_weights_, evaluator_of(found), probability.relative_error
        )
        if not len(failures.X):
            return self._undefined("few_failures", "No failure was found").flagged(*concerns)
        boundary = learn_boundary(failures, surrogate, self._rng) if learns else None
        if boundary is None or (may_call and boundary.error > GOOD_BOUNDARY):
            self.method = "redrawing"
            if not cheap:
                self._listen(failures, 1 - probability.value)
            shares = self._redraw(failures, self._evaluator.fails, self._evaluator.remaining)
        else:
            shares = self._on_boundary(failures, boundary)
        if np.isnan(shares.value).all():
            return self._undefined("constant_output", "Every point failed")
        return self._with_swap_error(shares).flagged(*concerns)

    def _find_failures(self, estimator: Any, may_call: bool) -> Estimate:
        """Complete an estimator of the probability, count its new calls, and return its result."""
        budget, spent = self._evaluator.budget, 0
        reserve = _MIN_STARTS * self._scheme.n_subsets if may_call else 0
        if estimator is None:
            search = max(min(budget // 2 if may_call else budget, budget - reserve, _MAX_SEARCH), _MIN_SEARCH)
        else:
            estimator = check_estimator(estimator, self._problem)
            spent = evaluator_of(estimator).n_calls
            free = hasattr(estimator, "failure_samples_") or estimator.problem_.approximation is not None
            search = 0 if free else evaluator_of(estimator).remaining
        if budget < search + reserve:
            raise ValueError(
                f"budget={budget} is too small: target='event' needs at least {search + reserve:,} calls "
                "here. Raise the budget, or pass an estimator whose estimate() has been called."
            )
        with quietly():
            if estimator is None:
                estimator = CrossEntropy(
                    budget=search, batch_size=self._evaluator.batch_size, random_state=draw_seed(self._rng)
                ).fit(self._problem)
            probability: Estimate = estimator.estimate()
        self._evaluator.n_calls += min(evaluator_of(estimator).n_calls - spent, search)
        swapped = self._problem.approximation or estimator.problem_.approximation
        if is_regressor(self._problem) and (error := regressor_error(self._problem)):
            swapped = near_threshold(
                error,
                self._problem,
                probability.value,
                estimator.failure_samples_,
                estimator.failure_weights_,
            )
        self.estimator, self.swapped = (
            estimator,
            swapped and replace(swapped, concerns=swapped.probability_concerns),
        )
        return probability

    def _listen(self, failures: Failures, safe_share: float) -> None:
        """Run a few failures again and, if their outputs change, enough to count those that turn safe."""
        evaluator = self._evaluator
        spare = evaluator.remaining - _MIN_STARTS * self._scheme.n_subsets - 2 * FIRST_REPEATS
        known = failures.evaluator.kept()
        if spare < 0 or failures.evaluator.problem.approximation is not None:
            return
        if Noise.measure(evaluator, known.X, known.outputs, FIRST_REPEATS, 2 * FIRST_REPEATS):
            n = max(spare // (self._scheme.n_subsets + 1), 1)
            X = failures.X[systematic_rows(failures.weights, n, self._rng.random())]
            n_safe = int(np.sum(~evaluator.fails(nudged(X, known.X, self._problem.inputs))))
            low, high = np.divide(binomial_interval(n_safe, n, self._confidence), safe_share or 1)
            self.noise = Indices.symmetric(np.array([[n_safe / n / (safe_share or 1)]]), (high - low) / 2)

    def _redraw(self, failures: Failures, fails: Callable[[FloatArray], BoolArray], n_calls: int) -> Shares:
        inputs, scheme = self._problem.inputs, self._scheme
        n = min(n_calls // scheme.n_subsets, _MAX_STARTS)
        sampler = ConditionalSampler(inputs, self._rng)
        # The rows keep their order, so that blocks share hardly any point.
        starts = inputs.to_scores(failures.X[systematic_rows(failures.weights, n, self._rng.random())])
        game = RedrawGame(
            lambda X: fails(X)[:, np.newaxis] * 1.0, sampler, self._members, self._rng, starts, 1.0
        )
        # Where no redraw changed the outcome, one still might. Chains may have lost a whole mode, since
        # they are worth only as many independent points as their error implies.
        one_point = max(1 / n, 1 / failures.effective_size, failures.hidden_error**2)
        unseen = -np.log(1 - self._confidence) * one_point
        shares = play(game, scheme, n, self._confidence, self._rng)
        share = np.clip(shares.indices.value, 0, 1)
        # Chains err by themselves on each mode of failure, which shifts weight between the modes.
        uneven = failures.hidden_error * np.sqrt(share * (1 - share))
        shares = shares.combined(np.hypot(unseen, critical_value(self._confidence) * uneven))
        if sampler.approximate:
            shares = shares.flagged(
                Concern(
                    "dependent_inputs",
                    "The inputs were redrawn from nearest neighbours, which are scarce in the tails where "
                    "failure lies.",
                    "Use a copula that can condition, and continuous inputs under it.",
                )
            )
        if failures.effective_size < _FEW_FAILURES:
            shares = shares.flagged(
                Concern(
                    "few_failures",
                    f"The failure samples are worth only {failures.effective_size:.0f} points.",
                    "Raise the estimator's budget.",
                )
            )
        return shares

    def _on_boundary(self, failures: Failures, boundary: Boundary) -> Shares:
        n_subsets, trusted = self._scheme.n_subsets, boundary.error <= _MAX_BOUNDARY_ERROR
        # Fine sampling is wasted on a boundary whose own error is far larger.
        n_calls = max(_BOUNDARY_CALLS, 1024 * n_subsets) if trusted else 256 * n_subsets
        shares = _misplaced(self._redraw(failures, boundary.fails, n_calls), boundary.error)
        if trusted:
            return shares
        return shares.flagged(
            Concern(
                "surrogate_check",
                "The failure boundary learned from the estimator's runs misplaces about "
                f"{boundary.error:.0%} of the failures.",
                "Spend new calls instead, with method='pick-freeze' for Sobol indices or "
                "method='permutation' for Shapley effects.",
            )
        )

    def _with_swap_error(self, shares: Shares) -> Shares:
        if self.swapped is None:
            return _misplaced(shares, 0.0)
        low, high = self.swapped.probability_factors
        return _misplaced(shares, min(max(1 - low, high - 1, self.swapped.misplaced), 1))

    def _undefined(self, cause: str, seen: str) -> Shares:
        n_indices = self._scheme.tasks(np.arange(1), self._rng)[0][0].weights.shape[1]
        return exact_shares(np.zeros((1, n_indices)), np.zeros(1)).flagged(
            Concern(
                cause, f"{seen}, so the indices are undefined.", "Check the threshold, or raise the budget."
            )
        )


def _misplaced(shares: Shares, error: float) -> Shares:
    """Make room for a share of the failures being others, of which an index may explain all or nothing."""
    return shares.plus(error, error)
