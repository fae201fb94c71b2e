"""A quantile of the output, and the expected shortfall beyond it."""

import copy
import math
from dataclasses import KW_ONLY, replace
from typing import Any, Self

import numpy as np

from uqlearn._support.causes import Concern, as_concern, by_cause
from uqlearn._support.checks import check_choice, check_count, check_finite, check_positive
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.core import (
    Approximation,
    Estimate,
    GivenSample,
    as_shown,
    critical_value,
    problem_or_sample,
    quietly,
    warn_unreliable,
    widen,
)
from uqlearn.models import Runs
from uqlearn.propagation._base import (
    MIN_BUDGET,
    OutputEstimator,
    require_budget,
    untrained,
    whole,
)
from uqlearn.propagation._results import QuantileEstimate, QuantilesEstimate, check_levels
from uqlearn.propagation.quantiles._extreme import ExtremeSampler
from uqlearn.propagation.quantiles._maxima import MIN_BLOCKS, Record, block_maxima, maxima_tail
from uqlearn.propagation.quantiles._order_statistics import (
    Tail,
    empirical_tail,
    wilks_sample_size,
    wilks_tail,
)
from uqlearn.propagation.quantiles._peaks import MIN_PEAKS, capped, peaks_tail
from uqlearn.sampling import FIRST_ROUND, largest_batch, weighted_batches
from uqlearn.surrogates import spread_of

# "auto" takes the sample quantile, which assumes nothing, when this many runs will lie beyond it.
_ENOUGH_BEYOND = 100
# The history shows the estimate after these many of the 16 or more groups of an importance sample.
_EARLY_RECORDS = (4, 6, 9, 13)
# The outputs are kept, and this many take 4 GB.
_MAX_KEPT = 5 * 10**8


@parameters()
class Quantile(OutputEstimator):
    """Estimate a quantile of the output, and the expected shortfall beyond it.

    Parameters
    ----------
    level : float or list of float
        The probability that the output is at most the quantile. Under a half, the lower tail is meant.
        Several levels share one plain sample, and give a `QuantilesEstimate`.
    method : {"auto", "empirical", "wilks", "peaks", "maxima", "importance"}
        "empirical" is the sample quantile, with an interval that holds for any distribution. "wilks" gives a
        one-sided bound as the value, on the safe side with probability `confidence`. "peaks" extrapolates a
        generalised Pareto tail, and "maxima" an extreme-value distribution of block maxima.
        "importance" learns to sample the tail, for one output. "auto" takes
        "importance" when fewer than 100 runs would fall beyond the quantile, and "empirical" otherwise. On a
        given sample of 100 values or more that cannot bound the quantile, it takes "peaks".
    budget : int, optional
        The most model calls to spend: 8000 by default, 200,000 on a swapped problem; with "wilks", the fewest
        that give a bound.
    batch_size : int, optional
        The most points sent to the model at once.
    n_peaks : int, optional
        How many of the n most extreme outputs "peaks" fits; 2√n by default.
    block_size : int, optional
        How many consecutive outputs make a block for "maxima". By default 1 for a sample, which is then taken
        to hold maxima already, and √n for a model. With "peaks" it is only the unit of `return_level`.
    trend : "auto" or bool
        Whether the location of a sample's "maxima", and perhaps their scale, moves with time. "auto" tests
        for it. The result is then that of the record's last year.
    target_relative_error : float, optional
        Stop once the coefficient of variation is below this.
    confidence : float
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    method_ : str
        The method used.
    outputs_ : ndarray of shape (n,) or (n, m)
        The random sample of the output, except with "importance".
    proposal_ : Proposal
        The sampling distribution in standard normal space, with "importance".
    history_ : list of dict
        The running quantile and its interval, by `n_calls`. Levels of learning have a NaN interval.

    Examples
    --------
    >>> import uqlearn as uq
    >>> problem = uq.Problem(lambda X: X[:, 0], uq.Inputs.standard_normal(1))
    >>> round(Quantile(1 - 1e-6, random_state=0).fit(problem).estimate().value, 2)
    4.75

    References
    ----------
    Birmele (2022), Incertitudes, section 3.4; Pickands (1975), Statistical inference using extreme order
    statistics.
    """

    level: Any = 0.95
    _: KW_ONLY
    method: str = "auto"
    n_peaks: int | None = None
    block_size: int | None = None
    trend: bool | str = "auto"

    def fit(self, problem: Any, y: None = None) -> Self:
        """Take a `Problem`, or independent outputs that you already have: an array, a frame or a path."""
        return super().fit(problem_or_sample(problem, y, self))

    def return_level(self, period: float, *, year: float | None = None) -> QuantileEstimate:
        """Return the value that is exceeded once in so many blocks on average, from the same outputs.

        For daily values and a period in years, give ``block_size=365``. With `level` under a half, it is the
        value undershot so often. `year` asks for the level at that time, under a trend in a sample's maxima.
        Time comes from a column or an index of years or dates; without one, the blocks count from 0.
        """
        if np.ndim(self.level):
            raise ValueError("return_level needs one level, whose side of a half says which tail is meant.")
        with quietly():
            self.estimate()
        if self.method_ == "importance":
            raise ValueError("method='importance' learns one level only. Ask it for level=1 - 1/period.")
        if np.ndim(period):
            raise TypeError(
                f"period must be one number, got {period!r:.80}. Ask for each in turn, at no cost."
            )
        if not check_positive("period", period) > 1:
            raise ValueError(f"period must be over 1, got {period!r}.")
        other = copy.copy(self)
        if year is not None:
            if self.method_ != "maxima" or self.trend is False or not isinstance(self.problem_, GivenSample):
                raise ValueError(
                    "year= follows a trend, so it needs a sample, method='maxima', and no trend=False."
                )
            year = check_finite("year", year)
        values = int(self.block_size or self._block)
        other._tail = -math.expm1(math.log1p(-1 / period) / values)
        other.level = 1 - other._tail if self._sign > 0 else other._tail
        result = other._complete(other._summarise(other._tails(self._batches[0], year)))
        assert isinstance(result, QuantileEstimate)
        concerns = result.warnings
        if concerns and self.method_ == "empirical":
            first, hint = (
                as_concern(concerns[0]),
                "If the values are maxima, as of years, use method='maxima'.",
            )
            concerns = (first.changed(remedy=f"{first.remedy} {hint}"), *concerns[1:])
        warn_unreliable(concerns)
        unit = "values" if values == 1 else f"blocks of {values} values"
        return replace(
            result, method=f"Return level for {period:g} {unit}: {result.method}", warnings=concerns
        )

    @property
    def _furthest(self) -> float:
        """The level that is furthest out, which decides how many runs it takes."""
        return max(check_levels(self.level), key=lambda each: abs(each - 0.5))

    @property
    def _block(self) -> int:
        """The number of outputs behind each value that the tail is fitted to."""
        if self.method != "maxima":
            return 1
        default = 1 if isinstance(self.problem_, GivenSample) else math.isqrt(self._evaluator.budget)
        return int(self.block_size or default)

    def _dependence(self, sample: GivenSample) -> list[Concern]:
        """Maxima are looked at where they are fitted, once their trend is out."""
        return [] if self.method_ == "maxima" else super()._dependence(sample)

    def _check_params(self) -> None:
        check_choice("method", self.method, ("auto", "empirical", "wilks", "peaks", "maxima", "importance"))
        level, evaluator = self._furthest, self._evaluator
        self._aim(level)
        if np.ndim(self.level) and self.method == "importance":
            raise ValueError("method='importance' learns one level only. Ask for each level in turn.")
        if check_choice("trend", self.trend, ("auto", True, False)) is True and not (
            self.method == "maxima" and isinstance(self.problem_, GivenSample)
        ):
            raise ValueError("trend=True needs method='maxima', and a sample in the order of time.")
        if self.n_peaks is not None and self.method != "peaks":
            raise ValueError(f"n_peaks needs method='peaks', got method={self.method!r}.")
        needed = {"importance": MIN_BUDGET, "peaks": 5 * MIN_PEAKS}.get(self.method, 2)
        if self.n_peaks is not None:
            needed = check_count("n_peaks", self.n_peaks, minimum=MIN_PEAKS) + 1
        if self.block_size is not None:
            check_count("block_size", self.block_size)
            if self.method not in ("maxima", "peaks"):
                raise ValueError(f"block_size needs method='maxima' or 'peaks', got method={self.method!r}.")
        if self.method == "maxima":
            needed = MIN_BLOCKS * self._block
        if self.method == "wilks":
            needed = wilks_sample_size(level, self.confidence)
        if isinstance(self.problem_, GivenSample):
            if self.method == "importance":
                raise ValueError("method='importance' runs the model. On a sample, use 'peaks' or 'maxima'.")
            if evaluator.budget < needed:
                raise ValueError(
                    f"method={self.method!r} takes {needed:,} values here, and the sample has "
                    f"{evaluator.budget}."
                )
        elif self.method == "wilks" and self.budget is None:
            evaluator.budget = min(needed, evaluator.budget)
        require_budget(evaluator, needed, f"method={self.method!r} at this level")
        if evaluator.budget > _MAX_KEPT:
            raise ValueError(
                f"budget={evaluator.budget} would keep over 4 GB of outputs. Use method='importance'."
            )

    def _aim(self, level: float) -> None:
        """A lower tail is the upper tail of minus the output."""
        self._sign, self._tail = (1.0, 1 - level) if level >= 0.5 else (-1.0, level)

    def _complete(self, result: Estimate) -> Estimate:
        if not np.ndim(self.level):
            return super()._complete(result)
        estimates: list[Any] = []
        for level in check_levels(self.level):
            other = copy.copy(self)
            other.level, other._batches = level, []
            other._aim(level)
            other.method_ = other._choose_method() if isinstance(self.problem_, GivenSample) else self.method_
            estimates.append(other._complete(other._summarise(other._tails(self._batches[0]))))
        return QuantilesEstimate.of(estimates)

    def _learn(self) -> None:
        evaluator = self._evaluator
        self._batches: list[FloatArray] = []
        self.method_ = self._choose_method()
        if self.method_ != "importance":
            return
        self._sampler = ExtremeSampler(self._tail)
        for value in self._sampler.learn(self._signed_output, evaluator.remaining, evaluator.dim, self._rng):
            self._record(self._sign * value)
        self.proposal_ = self._sampler.proposal

    def _choose_method(self) -> str:
        budget = self._evaluator.budget
        if isinstance(self.problem_, GivenSample):
            self._batches.append(self._scaled(self.problem_.runs.outputs))
            beyond = (
                budget < wilks_sample_size(self._tail, (1 + self.confidence) / 2) and budget >= 5 * MIN_PEAKS
            )
            return self.method if self.method != "auto" else "peaks" if beyond else "empirical"
        is_extreme = budget >= MIN_BUDGET and budget * self._tail < _ENOUGH_BEYOND * (1 - 1e-9)
        is_extreme = is_extreme and not np.ndim(self.level)
        if self.method != "importance" and not (self.method == "auto" and is_extreme):
            return "empirical" if self.method == "auto" else self.method
        # One run shows the number of outputs.
        while not any(map(len, self._batches)) and self._evaluator.remaining:
            self._sample(1)
        n_outputs = self._batches[-1].shape[1]
        if n_outputs > 1 and self.method == "importance":
            raise ValueError(
                f"method='importance' follows one output and the model returns {n_outputs}. Make a Problem "
                "for each, or use method='peaks' or 'empirical'."
            )
        return "importance" if n_outputs == 1 else "empirical"

    def _signed_output(self, U: FloatArray) -> FloatArray:
        runs = self._evaluator.run_standard(U)
        if runs.errors and self.problem_.on_error == "skip":
            # The weights need a value for every point. Any such crash flags the result.
            typical = np.median(self._finished_outputs())
            return (
                self._sign * self._scaled(np.where(runs.crashed[:, np.newaxis], typical, runs.outputs))[:, 0]
            )
        return self._sign * self._scaled(whole(self._evaluator, runs))[:, 0]

    def _without_crashes(self, runs: Runs) -> FloatArray:
        return np.asarray(runs.outputs[~runs.crashed])

    def _could_change(self, result: Estimate, share: float) -> bool:
        """Set the share against the noise in rank. A proposal's runs do not show how likely a crash is."""
        noise = math.sqrt(self._tail * (1 - self._tail) / self._evaluator.n_calls)
        if self.method_ == "maxima" and isinstance(self.problem_, GivenSample):
            # Most records have gaps. The fit rests on all of the blocks, and not on the few largest.
            return share > math.sqrt(self._block / self._evaluator.n_calls)
        return self.method_ != "empirical" or share > noise

    def _sample(self, size: int) -> None:
        dim = self._evaluator.dim
        for start in range(0, size, largest_batch(dim)):
            U = self._rng.standard_normal((min(size - start, largest_batch(dim)), dim))
            self._batches.append(self._outputs_at_standard(U))

    def _estimate(self) -> Estimate:
        while True:
            result = self._summarise(
                self._weighted_round() if self.method_ == "importance" else self._plain_round()
            )
            self._record(result.value, result.interval)
            if not self._evaluator.remaining or (
                result.reliable and self._precise_enough(result.value, result.std_error)
            ):
                return result

    def _plain_round(self) -> list[Tail]:
        """Double the sample."""
        evaluator = self._evaluator
        self._sample(
            min(
                max(evaluator.n_calls, FIRST_ROUND, 2 * int(self.n_peaks or 0), MIN_BLOCKS * self._block),
                evaluator.remaining,
            )
        )
        outputs = np.concatenate(
            [batch for batch in self._batches if len(batch)] or [self._finished_outputs()]
        )
        self._batches, self.outputs_ = (
            [outputs],
            self._unscaled(outputs[:, 0] if outputs.shape[1] == 1 else outputs),
        )
        return self._tails(outputs)

    def _tails(self, outputs: FloatArray, year: float | None = None) -> list[Tail]:
        if self.method_ == "maxima":
            return self._maxima_tails(self._sign * outputs, year)
        columns = np.sort(self._sign * outputs.T)
        if self.method_ == "peaks":
            n_peaks = self.n_peaks and int(self.n_peaks)
            tails = [peaks_tail(column, self._tail, self.confidence, n_peaks) for column in columns]
            return list(map(capped, tails, columns)) if isinstance(self.problem_, GivenSample) else tails
        read = wilks_tail if self.method_ == "wilks" else empirical_tail
        return [read(column, self._tail, self.confidence) for column in columns]

    def _maxima_tails(self, values: FloatArray, year: float | None) -> list[Tail]:
        size, sample, record = self._block, self.problem_, None
        if isinstance(sample, GivenSample) and sample.kept is not None:
            # A missing value keeps its place, so that the blocks stay the years that they were.
            values = np.where(sample.kept[:, np.newaxis], values[np.cumsum(sample.kept) - 1], np.nan)
        maxima = block_maxima(values, size)
        there, trend = ~np.isnan(maxima[:, 0]), None if self.trend == "auto" else bool(self.trend)
        if isinstance(sample, GivenSample) and sample.course(maxima).in_time:
            steps = np.arange(len(maxima), dtype=float)
            times = steps if sample.times is None else block_maxima(sample.times, size)
            record = Record(times[there], year is not None or trend, times[-1] if year is None else year)
        elif trend or year is not None:
            raise ValueError(
                "The maxima are sorted by size, which hides their trend. Give them with their years."
            )
        rate = -size * math.log1p(-self._tail)
        tails = [maxima_tail(column, rate, self.confidence, record) for column in maxima[there].T]
        for tail, unit in zip(tails, np.broadcast_to(self._unit, len(tails)), strict=True):
            tail.diagnostics["trend"] *= self._sign * unit
        return tails

    def _weighted_round(self) -> list[Tail]:
        evaluator, sampler = self._evaluator, self._sampler
        is_first, size = not sampler.n_points, self._round_size(max(sampler.n_points, FIRST_ROUND))
        for batch in weighted_batches(self.proposal_, size, evaluator.dim, self._rng):
            sampler.add(batch, self._signed_output(batch.U))
        if is_first:
            self._record_early_groups()
        return [sampler.summary(self.confidence)]

    def _record_early_groups(self) -> None:
        sizes = self._sampler.group_sizes
        for n_groups in _EARLY_RECORDS:
            value, interval = self._oriented([self._sampler.summary(self.confidence, n_groups).quantile])
            self._record(value, interval, n_calls=self._evaluator.n_calls - int(sizes[n_groups:].sum()))

    def _summarise(self, tails: list[Tail]) -> Estimate:
        value, interval = self._oriented([tail.quantile for tail in tails])
        shortfall, shortfall_interval = self._oriented([tail.shortfall for tail in tails])
        std_error = (interval[1] - interval[0]) / (2 * critical_value(self.confidence))
        year = np.fmax.reduce([tail.diagnostics.get("year", math.nan) for tail in tails])
        return self._report(
            QuantileEstimate,
            method=f"Quantile ({self.method_}{f', with a trend, at {year:g}' * (not math.isnan(year))})",
            level=self._furthest,
            value=value,
            std_error=value * math.nan if self.method_ == "wilks" else std_error,
            interval=interval,
            expected_shortfall=shortfall,
            expected_shortfall_interval=shortfall_interval,
            warnings=by_cause([tail.concerns for tail in tails])
            if tails[1:]
            else dict.fromkeys(tails[0].concerns),
            diagnostics={
                name: as_shown([tail.diagnostics[name] for tail in tails]) for name in tails[0].diagnostics
            },
        )

    def _oriented(self, triples: list[tuple[float, float, float]]) -> tuple[Any, tuple[Any, Any]]:
        value, low, high = (as_shown(column) for column in self._sign * np.array(triples).T)
        return value, (low, high) if self._sign > 0 else (high, low)

    def _add_surrogate_error(self, result: Estimate, approximation: Approximation) -> Estimate:
        """Allow for all of the surrogate's squared error lying in the tail, which bounds the shortfall's."""
        assert isinstance(result, QuantileEstimate)
        whole = as_shown(approximation.rmse / math.sqrt(self._tail))
        shift = as_shown(_error_for_ranks(approximation, result.value) / math.sqrt(self._tail))
        interval = widen(result.value, result.interval, shift, shift)
        value = interval[self._sign > 0] if self.method_ == "wilks" else result.value
        return replace(
            result,
            value=value,
            std_error=np.hypot(result.std_error, shift / critical_value(self.confidence)),
            interval=interval,
            expected_shortfall_interval=widen(
                result.expected_shortfall, result.expected_shortfall_interval, whole, whole
            ),
            warnings=(*result.warnings, *approximation.concerns, *untrained(approximation, self._tail)),
        )


def _error_for_ranks(approximation: Approximation, quantile: Any) -> FloatArray:
    """Return the surrogate's error less its part far past the quantile, where only the side counts."""
    if (check := approximation.check) is None:
        return approximation.rmse
    y, predicted = (np.reshape(part, (len(check.y), -1)) for part in (check.y, check.y_predicted))
    if np.isin([y, predicted], (0, 1)).all():
        return approximation.rmse
    reach = np.abs(np.median(y, axis=0) - quantile) + [spread_of(column) for column in y.T]
    near = np.subtract(*np.clip([y, predicted], quantile - reach, quantile + reach))
    beside_runs = np.maximum(approximation.rmse**2 - np.mean((y - predicted) ** 2, axis=0), 0)
    return np.asarray(np.sqrt(np.mean(near**2, axis=0) + beside_runs))
