"""Importance sampling from a proposal that is given."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn._support.checks import check_choice
from uqlearn._support.parameters import parameters
from uqlearn.core import Estimate, Evaluator, check_problem
from uqlearn.rare.importance._weighted_mean import WeightedMean
from uqlearn.rare.importance._weighted_sampler import WeightedSampler
from uqlearn.sampling import (
    FIRST_ROUND,
    MIN_WEIGHTED_REPLICATES,
    UNREACHED_WEIGHT,
    check_proposal,
    moves_out_of_reach,
    physical_proposal,
    sequence_length,
)

# The most calls that test the proposal's reach. Each kind of move gets about a seventh of them.
_MOST_PROBES = 128
# A bias of so many standard errors takes a 95% interval's coverage to 92%.
_TOLERATED_BIAS = 0.5


@parameters()
class ImportanceSampling(WeightedSampler):
    """Estimate a failure probability by drawing from a proposal and weighting the failures.

    On a problem with no threshold it estimates the outputs' mean instead.
    It is as good as its proposal. A few calls test whether failures lie beside its reach, or in a mirror
    image of it, but a mode elsewhere goes unnoticed. If you have no proposal, `CrossEntropy` learns one.

    Parameters
    ----------
    proposal : Proposal or frozen scipy distribution, optional
        A distribution in standard normal space, such as a `GaussianMixtureProposal` or a fitted estimator's
        `proposal_`. This library's own are drawn by randomised quasi-Monte Carlo. Leave it out to pass a
        fitted estimator to `fit`.
    space : {"standard", "physical"}
        With "physical", `proposal` is in the inputs' own units: a scipy distribution of those that vary, or
        `Inputs` or a dict for some or all of them.
    budget : int, optional
        The most model calls to spend: 8000 by default, 200,000 on a swapped problem. The calls that taught
        the proposal are not counted.
    batch_size : int, optional
        The most points sent to the model at once. By default, up to 16 MB of them.
    target_relative_error : float, optional
        Stop once the coefficient of variation is below this.
    confidence : float
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    proposal_ : Proposal
    convergence_, history_ : list of dict
        The running estimate: `n_calls`, `value` and `interval`.
    log_weights_ : ndarray
        The log weights of the first 10,000 failing points.
    failure_samples_, failure_weights_ : ndarray
        Up to 10,000 failing points in physical units, and their weights.

    Examples
    --------
    >>> import uqlearn as uq
    >>> problem = uq.Problem(lambda X: X[:, 0], uq.Inputs.standard_normal(2), above=4)
    >>> sampler = ImportanceSampling(uq.GaussianMixtureProposal([4, 0]), random_state=0)
    >>> f"{sampler.fit(problem).estimate().value:.1e}"
    '3.2e-05'

    References
    ----------
    El Masri (2022), High dimensional importance sampling through projections on a low dimensional subspace;
    Vehtari et al. (2024), Pareto smoothed importance sampling.
    """

    proposal: Any = None
    _: KW_ONLY
    space: str = "standard"

    _unprobed = False
    _mean: WeightedMean | None = None
    _remedy = "Move the proposal onto the failure region or widen it, raise the budget, or use CrossEntropy."

    def fit(self, problem: Any, y: None = None, *, estimator: Any = None) -> Self:
        """Check the proposal, or take that of a fitted `estimator` such as `FORM`. No call is spent."""
        self._start(problem)
        if (self.proposal is None) == (estimator is None):
            raise ValueError(
                "ImportanceSampling needs exactly one of proposal= and fit(problem, estimator=fitted). "
                "To have a proposal learned, use CrossEntropy."
            )
        if estimator is not None and not hasattr(estimator, "proposal_"):
            raise ValueError(
                "estimator must have a proposal_, as a fitted CrossEntropy or FORM does; "
                f"got {estimator!r:.80}."
            )
        given = self.proposal if estimator is None else estimator.proposal_
        if check_choice("space", self.space, ("standard", "physical")) == "physical" and estimator is None:
            self.proposal_ = physical_proposal(given, problem.inputs)
        else:
            self.proposal_ = check_proposal(given, self._evaluator.dim)
        self._mean = (
            None if problem.has_threshold else WeightedMean(self._evaluator, self.proposal_, self._rng)
        )
        self._inherited = list(getattr(estimator, "_proposal_concerns", []))
        self._unprobed = True
        self._fitted = True
        return self

    def _make_evaluator(self, problem: Any) -> Evaluator:
        has_threshold = check_problem(problem, self).has_threshold
        default = self._default_budget if problem.approximation is None else self._surrogate_budget
        return self._connect(problem, self._budget(default, 1 if has_threshold else MIN_WEIGHTED_REPLICATES))

    @property
    def _tries_rare_values(self) -> bool:  # type: ignore[override]
        return bool(self.problem_.has_threshold)

    def _estimate_mean(self, mean: WeightedMean) -> Estimate:
        if not mean.sums.n_points:
            mean.probe()
        while self._evaluator.remaining:
            mean.sample(self._round_size(max(FIRST_ROUND, mean.sums.n_points)))
            fields = mean.fields(self.confidence)
            self._record(fields["value"], fields["interval"])
            if self._precise_enough(fields["value"], fields["std_error"]) and not fields["warnings"]:
                break
        return self._report(**fields)

    def _estimate(self) -> Estimate:
        if self._mean is not None:
            return self._estimate_mean(self._mean)
        if self._unprobed:
            # The probes take their calls from the last sequence, which is mostly an unfinished one.
            budget = self._evaluator.remaining
            length = sequence_length(budget, MIN_WEIGHTED_REPLICATES)
            reserve = budget % length + length * (budget % length < min(length, _MOST_PROBES) / 4)
            self._sample(reserve if budget > _MOST_PROBES else 0)
            self._unprobed = False
            self._probe()
            self._sample(least=1)
        return super()._estimate()

    def _probe(self) -> None:
        """Run a few points that the proposal would hardly ever draw, to see whether they fail."""
        tally, evaluator = self._tally, self._evaluator
        if not tally.value:
            return
        # Points that weigh about as much as the standard error are drawn often enough to be part of it.
        error = tally.std_error / tally.value
        log_limit = np.log(max(UNREACHED_WEIGHT, 3 * error) * tally.value * tally.n_points)
        tolerated = _TOLERATED_BIAS * error
        moves = moves_out_of_reach(
            self.proposal_, self._failures.U, self._failures.weights, log_limit, _MOST_PROBES, self._rng
        )
        # A way that seldom leaves the proposal cannot show more than the interval already allows.
        moves = [move for move in moves if move.share > tolerated * move.returns.mean()]
        count = min(evaluator.remaining, _MOST_PROBES) // max(len(moves), 1)
        missed = [move.unreached(evaluator.margin(move.U[:count]) >= 0) for move in moves if count]
        if max(missed, default=0) > tolerated:
            self._inherited.append(
                Concern(
                    "missed_failures",
                    "Runs failed where the proposal draws few points or none, so the estimate is too low.",
                    "A proposal lives in standard normal space unless space='physical', and must reach "
                    "every failure: widen it, or use CrossEntropy.",
                )
            )

    def _warnings(self, upper_bound: float) -> list[str]:
        """Add the teacher's concerns: the weights show no sign of a mode that the proposal never reaches."""
        return [*super()._warnings(upper_bound), *self._inherited]
