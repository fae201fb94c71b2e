"""What line sampling and the directional methods share: batches of rays, strata, and the verdict."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from uqlearn._support.causes import Concern
from uqlearn._support.checks import check_choice, check_positive
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import Estimate, binomial_interval, critical_value
from uqlearn.rare._base import FailureSampler
from uqlearn.rare.rays._rays import Rays, Scan, scan
from uqlearn.sampling import SCRAMBLINGS, StratumSums, in_turn, scramblings

# Rays end where the mass beyond is this share of the estimate; each factor of ten costs about 5% more calls.
_TRUNCATION = 1e-4
# The mass left beyond the rays of a pilot, tried in turn until one fails, so the model is spared far points.
_PILOT_TAILS = (1e-7, 1e-13, 1e-20, 1e-30)
# The calls set aside for each ray's roots until their cost has been seen.
_ROOT_CALLS = 12
# Numbers in a batch at most, 16 MB.
_BATCH_VALUES = 2**21
#: With the estimate resting on fewer rays than this, their spread understates its error.
FEW_RAYS = 20
# The error from noise is known only roughly: it widens the interval up to this share, and is flagged beyond.
_MOST_NOISE = 0.1
# A sample that lacks the best rays understates the value and its error together, so the upper end reaches
# further by this many squared relative errors. More covers such samples, and widens the others.
_SKEW_ALLOWANCE = 2.0
_MIN_BUDGET = 200


@dataclass(frozen=True)
class RayBatch:
    """Rays, the stratum of each, and their density over the one that they were drawn from in it."""

    rays: Rays
    strata: IntArray
    weights: FloatArray


class RaySampler(FailureSampler):
    """An estimator that averages the failure probabilities of random rays.

    A subclass sets `_masses`, by which each stratum's mean counts, and `_shares`, the probability of drawing
    it, then calls `_begin`. It turns uniform numbers into rays in `_draw`.
    """

    design: str
    search_step: float

    _law: Any
    _masses: FloatArray
    _shares: FloatArray
    _at_start: float | None = None
    _remedy: ClassVar[str]
    _fewest_rays: ClassVar[int] = FEW_RAYS
    _tries_rare_values = True

    @abstractmethod
    def _draw(self, strata: IntArray, uniforms: FloatArray) -> RayBatch:
        """Make a ray from each row of dim + 1 uniform numbers; the first is the most evenly spread."""

    _allows_noise = False

    def _check_params(self) -> None:
        check_choice("design", self.design, ("random", "sobol", "halton"))
        step, budget = check_positive("search_step", self.search_step), self._evaluator.budget
        least = max(_MIN_BUDGET, math.ceil(_MIN_BUDGET / step))
        if budget < least:
            raise ValueError(f"budget must be at least {least} with search_step={step:g}, got {budget}.")

    def _begin(self, distribution: Any, guess: float = 0.0) -> None:
        """Get ready to draw, and set the rays' length from a guess of the probability or from a pilot."""
        self._law, self._root_calls = distribution, float(_ROOT_CALLS)
        self._totals = np.zeros(2)
        self._restart(quasi=False)
        self._fit_length(guess)
        for tail in () if guess else _PILOT_TAILS:
            self._tail = tail
            size = min(SCRAMBLINGS, self._affordable(self._evaluator.remaining / 8))
            if size:
                self._run_batch(size, keep_failures=False)
            if self._tally.value:
                break
        self._restart()

    def _restart(self, *, quasi: bool = True) -> None:
        """Forget the rays so far, and draw the next from fresh sequences."""
        self._sequences = scramblings(self.design if quasi else "random", self._evaluator.dim + 1, self._rng)
        self._tally = StratumSums(self._masses)

    def _fit_length(self, probability: float) -> None:
        if probability:
            self._tail = max(_TRUNCATION * probability / self._masses.sum(), _PILOT_TAILS[-1] ** 2)

    @property
    def _window(self) -> tuple[float, float]:
        return float(self._law.ppf(self._tail / 2)), float(self._law.isf(self._tail / 2))

    def _affordable(self, n_calls: float) -> int:
        """Return how many rays these calls should pay for, within the limit on memory."""
        start, end = self._window
        n_points = math.ceil((end - start) / self.search_step) + 2
        largest = max(_BATCH_VALUES // (n_points * (self._evaluator.dim + 8)), 1)
        return int(np.clip(n_calls / (n_points + self._root_calls), 0, largest))

    def _run_batch(self, size: int, *, keep_failures: bool = True) -> tuple[RayBatch, IntArray, Scan]:
        groups = (self._tally.n_rays + np.arange(size)) % SCRAMBLINGS
        shape = size, self._evaluator.dim + 1
        uniforms = (
            in_turn(self._sequences, self._tally.n_rays, *shape)
            if self._sequences
            else self._rng.random(shape)
        )
        # The first number picks the stratum, and what is left of it is as evenly spread within the stratum.
        edges = np.cumsum(self._shares) - self._shares
        strata = np.searchsorted(edges, uniforms[:, 0], side="right") - 1
        uniforms[:, 0] = np.clip((uniforms[:, 0] - edges[strata]) / self._shares[strata], 1e-12, 1 - 1e-12)
        batch, spent = self._draw(strata, uniforms), self._evaluator.n_calls
        found = scan(self._evaluator, batch.rays, self._law, self.search_step, self._rng, self._at_start)
        n_points = np.sum((batch.rays.ends - batch.rays.starts) / self.search_step + 1)
        self._root_calls = 1 + 1.5 * max(self._evaluator.n_calls - spent - n_points, 0) / size
        self._tally.add(groups, strata, found.probabilities, batch.weights, self._tail * self._masses.sum())
        self._fit_length(self._tally.value)
        weights = batch.weights * (self._masses / self._shares)[strata]
        self._totals += [weights @ found.hidden_masses, weights @ found.probabilities]
        if keep_failures:
            self._failures.add(
                found.failures, np.log(weights[found.failure_rows]) + found.failure_log_weights
            )
        return batch, groups, found

    @property
    def _noise_error(self) -> float:
        """The share of the probability that noise around the roots may hide."""
        hidden, probability = self._totals
        return min(float(hidden / probability), 1.0) if probability > 0 else 0.0

    @property
    def _std_error(self) -> float:
        return math.hypot(self._tally.std_error, self._noise_error * self._tally.value)

    def _estimate(self) -> Estimate:
        tally = self._tally
        while size := self._affordable(self._evaluator.remaining):
            growth = tally.n_rays if self.target_relative_error is None else tally.n_rays // 4
            self._run_batch(min(size, max(2 * SCRAMBLINGS, growth)))
            self._record(self._tally.value, self._interval())
            if tally.effective_rays >= FEW_RAYS and self._precise_enough(tally.value, self._std_error):
                break
        interval = self._interval()
        return self._probability(
            value=tally.value,
            std_error=self._std_error if tally.value else interval[1] / critical_value(self.confidence),
            interval=interval,
            warnings=self._concerns(interval[1]),
            diagnostics={
                "n_rays": tally.n_rays,
                "effective_rays": tally.effective_rays,
                "noise_error": self._noise_error,
            },
        )

    def _interval(self) -> tuple[float, float]:
        """Return an interval on the log odds, longer upwards, since the rays' probabilities are skewed."""
        tally = self._tally
        if not tally.value:
            return 0.0, binomial_interval(0, int(tally.counts.min()), self.confidence)[1]
        half_width = critical_value(self.confidence, SCRAMBLINGS - 1) * self._std_error
        if tally.value > 0.5:
            return tally.value - half_width, tally.value + half_width
        reach, centre = half_width / (tally.value * (1 - tally.value)), special.logit(tally.value)
        skew = _SKEW_ALLOWANCE * min(self._std_error / tally.value, 1) ** 2
        return float(special.expit(centre - reach)), float(special.expit(centre + reach + skew))

    def _concerns(self, bound: float) -> list[str]:
        tally = self._tally
        if not tally.value:
            return [
                Concern(
                    "few_failures",
                    f"None of {tally.n_rays:,} rays met a failure, so trust only the upper bound, "
                    f"{bound:.2g}.",
                    "Check that failure is possible, then use CrossEntropy or SubsetSimulation.",
                )
            ]
        if tally.effective_rays < self._fewest_rays:
            return [
                Concern(
                    "uneven_weights",
                    f"The estimate rests on about {tally.effective_rays:.0f} of {tally.n_rays:,} rays, so "
                    "it may be far too low.",
                    self._remedy,
                )
            ]
        if self._noise_error > _MOST_NOISE:
            return [
                Concern(
                    "rough_output",
                    "The output is noisy near the threshold, so a ray crosses it more often than a root "
                    "search can count, and the estimate is likely too low.",
                    "Use CrossEntropy or SubsetSimulation.",
                )
            ]
        if not tally.counts.all():
            return [
                Concern(
                    "too_few_runs",
                    f"{np.count_nonzero(tally.counts == 0)} of {len(tally.counts)} strata got no ray, so "
                    "their probability is missing.",
                    "Raise the budget.",
                )
            ]
        return []
