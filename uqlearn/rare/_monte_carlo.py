"""Counting failures among points drawn from the inputs' own distribution."""

import math
from typing import Any, Self

import numpy as np
from scipy import special

from uqlearn._support.causes import Concern, as_concern
from uqlearn._support.checks import check_choice
from uqlearn._support.parameters import parameters
from uqlearn.core import Estimate, GivenSample, binomial_interval, critical_value, problem_or_sample
from uqlearn.rare._base import FailureSampler
from uqlearn.sampling import SCRAMBLINGS, in_turn, largest_batch, scramblings

_FIRST_BATCH = 1024
# With fewer failures than this the estimate is little more than a bound.
_FEW_FAILURES = 10
# With fewer failures than this to a scrambling, their spread is too coarse to beat the binomial interval.
_FEW_PER_SCRAMBLING = 5


@parameters(kw_only=True)
class MonteCarlo(FailureSampler):
    """Estimate a failure probability by counting.

    It assumes nothing of the model, and needs about 100 / p calls for a 10% error. For rarer events than
    the budget allows, use `CrossEntropy`.

    Parameters
    ----------
    budget : int, optional
        The most model calls to spend: 100,000 by default, 2,000,000 on a swapped problem.
    design : {"random", "sobol", "halton"}
        The last two are randomised quasi-Monte Carlo, more accurate when few inputs matter.
    batch_size : int, optional
        Points sent to the model at once. By default batches double from 1024, up to 4 MB.
    target_relative_error : float, optional
        Stop once the coefficient of variation is below this.
    confidence : float
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    history_ : list of dict
        The running estimate and its interval, each time the calls have grown by a quarter.
    failure_samples_, failure_weights_ : ndarray
        Up to 10,000 failing points in physical units, and their weights.

    Examples
    --------
    >>> import uqlearn as uq
    >>> problem = uq.Problem(lambda X: X[:, 0], uq.Inputs.standard_normal(1), above=1.2816)
    >>> round(MonteCarlo(design="sobol", random_state=0).fit(problem).estimate().value, 3)
    0.1

    References
    ----------
    Thulin (2013), The cost of using exact confidence intervals for a binomial proportion.
    """

    design: str = "random"

    _default_budget = 100_000
    _surrogate_budget = 2_000_000

    def fit(
        self, problem: Any, y: None = None, *, above: Any = None, below: Any = None, system: str | None = None
    ) -> Self:
        """Take a `Problem`; or independent outputs that you already have, with their threshold."""
        return super().fit(problem_or_sample(problem, y, self, above=above, below=below, system=system))

    def _check_params(self) -> None:
        check_choice("design", self.design, ("random", "sobol", "halton"))

    def _learn(self) -> None:
        given = isinstance(self.problem_, GivenSample)
        self._sequences = scramblings("random" if given else self.design, self._evaluator.dim, self._rng)
        self._n_failures = np.zeros(max(len(self._sequences), 1), dtype=int)
        self._n_points = self._evaluator.n_calls
        if given:
            self._n_failures[0] = np.sum(self._evaluator.margin_of(self.problem_.runs) >= 0)
            self._record(self._n_failures[0] / self._n_points, self._error()[1])

    def _estimate(self) -> Estimate:
        # glibc keeps free memory up to twice the largest block it has seen freed. Without this one, each
        # batch's arrays go back to the system and are faulted in again, which slows a cheap study badly.
        np.empty(4 * largest_batch(1))
        while self._evaluator.remaining:
            self._run_batch()
            done = self._is_done()
            n, recorded = self._n_points, self.history_[-1]["n_calls"] if self.history_ else 0
            if done or n >= 1.25 * recorded:
                self._record(int(self._n_failures.sum()) / n, self._error()[1])
            if done:
                break
        n, n_failures = self._n_points, int(self._n_failures.sum())
        std_error, interval = self._error()
        warnings = []
        if n_failures < _FEW_FAILURES:
            warnings.append(
                Concern(
                    "few_failures",
                    f"{n_failures or 'No'} of {n:,} points failed, so trust only the upper bound, "
                    f"{interval[1]:.2g}.",
                    "Raise the budget, or use CrossEntropy, which seeks failures out.",
                )
            )
        return self._probability(
            value=n_failures / n,
            std_error=std_error,
            interval=interval,
            warnings=warnings,
            diagnostics={"n_failures": n_failures},
        )

    def _doubts_about(self, sample: GivenSample, result: Estimate) -> list[str]:
        """A wild value counts once, like any other."""
        return [
            each for each in super()._doubts_about(sample, result) if as_concern(each).cause != "wild_value"
        ]

    def _dependence(self, sample: GivenSample) -> list[Concern]:
        margins = self._evaluator.margin_of(sample.runs)[:, np.newaxis]
        # The outputs show whether the rows were sorted.
        return sample.course(margins).concerns() if sample.course(sample.runs.outputs).in_time else []

    def _could_change(self, result: Estimate, share: float) -> bool:
        return bool(share > result.interval[1] - result.value)

    def _is_done(self) -> bool:
        if not self._evaluator.remaining:
            return True
        n_failures = int(self._n_failures.sum())
        if self.target_relative_error is None or n_failures < _FEW_FAILURES:
            return False
        return self._precise_enough(n_failures / self._n_points, self._error()[0])

    def _run_batch(self) -> None:
        evaluator = self._evaluator
        largest = largest_batch(evaluator.dim, _FIRST_BATCH)
        growth = self._n_points if self.target_relative_error is None else self._n_points // 4
        size = min(int(self.batch_size or np.clip(growth, _FIRST_BATCH, largest)), evaluator.remaining)
        if self._sequences:
            U = special.ndtri(in_turn(self._sequences, self._n_points, size, evaluator.dim))
        else:
            U = self._rng.standard_normal((size, evaluator.dim))
        failed = np.flatnonzero(evaluator.margin(U) >= 0)
        n_groups = len(self._n_failures)
        self._n_failures += np.bincount((self._n_points + failed) % n_groups, minlength=n_groups)
        self._n_points += size
        self._failures.add(U[failed])

    def _error(self) -> tuple[float, tuple[float, float]]:
        n, n_failures = self._n_points, int(self._n_failures.sum())
        value = n_failures / n
        if self._sequences and min(n_failures, n - n_failures) >= _FEW_PER_SCRAMBLING * SCRAMBLINGS:
            # A count whose mean lies between two whole numbers has a variance of up to 1/4, seen or not.
            variance = max(float(self._n_failures.var(ddof=1)), 1 / 4)
            std_error = math.sqrt(SCRAMBLINGS * variance) / n
            half_width = critical_value(self.confidence, SCRAMBLINGS - 1) * std_error
            return std_error, (value - half_width, value + half_width)
        low, high = binomial_interval(n_failures, n, self.confidence)
        if n_failures in (0, n):
            return (high - low) / critical_value(self.confidence), (low, high)
        return math.sqrt(value * (1 - value) / n), (low, high)
