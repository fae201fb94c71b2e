"""Running sums and extremes of the outputs, and whether a sample mean of them can be trusted."""

import math

import numpy as np

from uqlearn._support.causes import OUTPUT, Concern
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.sampling._pareto import NO_VARIANCE, TOO_HEAVY, tails_by_moments

# A covariance between more outputs than this would take over 32 MB.
MAX_COVARIANCE_OUTPUTS = 2000
# Extremes kept on each side: more fix the tail's shape better, but reach further into the bulk.
_KEPT_EXTREMES = 400
# The allowance for a tail, in multiples of what it adds to the mean beyond the most extreme run.
_TAIL_ALLOWANCE = 2.0
# Squared skewness over the sample size: this much is what four or five hits among many misses give.
_MAX_LOPSIDEDNESS = 0.22
# Those few runs decide the mean only if they leave it a coefficient of variation above this.
ROUGH = 0.1
# A shape may exceed that of its own outer quarter by this, which is about that quarter's sampling error.
_OUTER_SLACK = 0.3
# The most extreme values, this many, are a separate mode if they lie within this share of their excess.
_CLUSTER, _CLUSTER_WIDTH = 5, 0.15


class MomentSums:
    """A summary, in constant memory, of rows of (n, m) values."""

    def __init__(self) -> None:
        self.n = 0

    def add(self, values: FloatArray) -> None:
        if not self.n:
            # Sums of powers keep their digits when taken about a typical value.
            self.origin: FloatArray = np.median(values, axis=0)
            self._sums = np.zeros((3, values.shape[1]))
            self._extremes: FloatArray = np.empty((0, 2 * values.shape[1]))
        deviations = values - self.origin
        squares = deviations * deviations
        self.n += len(values)
        self._sums += [deviations.sum(axis=0), squares.sum(axis=0), (squares * deviations).sum(axis=0)]
        both_sides = np.concatenate([self._extremes, np.hstack([deviations, -deviations])])
        surplus = max(len(both_sides) - _KEPT_EXTREMES, 0)
        self._extremes = np.sort(np.partition(both_sides, surplus, axis=0)[surplus:], axis=0)

    @property
    def mean(self) -> FloatArray:
        return np.asarray(self.origin + self._sums[0] / self.n)

    @property
    def variance(self) -> FloatArray:
        return np.asarray(np.maximum(self._sums[1] - self._sums[0] ** 2 / self.n, 0) / (self.n - 1))

    @property
    def span(self) -> FloatArray:
        return np.asarray(self._extremes[-1].reshape(2, -1).sum(axis=0))

    @property
    def stepped(self) -> BoolArray:
        """Whether each output's largest or smallest value came up more than once."""
        return np.asarray((self._extremes[-1] == self._extremes[-2]).reshape(2, -1).any(axis=0))

    @property
    def tail_shape(self) -> FloatArray:
        """The generalised Pareto shape of each output's heavier tail; -inf where none can be fitted."""
        return np.asarray(self._tails()[0].reshape(2, -1).max(axis=0))

    @property
    def _skewness_of_mean(self) -> FloatArray:
        first, second, third = self._sums / self.n
        variance = np.where(self.variance > 0, self.variance, 1)
        return np.asarray((third - 3 * first * second + 2 * first**3) / variance**1.5 / math.sqrt(self.n))

    def allowance(self, std_error: FloatArray) -> FloatArray:
        """Return (2, m) standard errors to add below and above the mean, for extreme values that it lacks.

        A sample short of them has both a shifted mean and too small a spread, so only that side needs it.
        """
        shape, scale = self._tails()
        beyond = _TAIL_ALLOWANCE * (shape > 0) * scale / (1 - np.clip(shape, 0, TOO_HEAVY)) / self.n
        # Johnson's correction moves the end of a 95% interval out by 3/4 of the mean's skewness.
        stretch = 1 + 0.75 * np.maximum(np.outer([-1, 1], self._skewness_of_mean), 0)
        return np.asarray(np.maximum(beyond.reshape(2, -1)[::-1], std_error * np.sqrt(stretch**2 - 1)))

    def unseen_variance(self) -> FloatArray:
        """Return what the fitted tails add to the variance beyond the most extreme values seen."""
        shape, scale = self._tails()
        heavy = shape > 0
        capped = np.where(heavy & (shape < NO_VARIANCE), shape, 0)
        excess = 2 * scale / (1 - capped) * (self._extremes[-1] + scale / (1 - 2 * capped))
        excess = np.where(shape < NO_VARIANCE, excess * heavy, np.inf)
        return np.asarray(excess.reshape(2, -1).sum(axis=0) / self.n)

    def concerns(self, remedy: str, among: BoolArray | bool = True) -> list[Concern]:
        """Return why an interval for the mean, which rests on the central limit theorem, would mislead."""
        if not self.span.any() and np.any(among):
            return [
                Concern(
                    "constant_output",
                    f"All {self.n:,} runs gave the same value, so a rare one may have been missed.",
                    remedy,
                )
            ]
        shape, concerns = self.tail_shape, []
        if (heavy := (shape >= TOO_HEAVY) & among).any():
            finding = (
                f"The tail of {OUTPUT} is so heavy (Pareto shape {shape[heavy].max():.2f}) that it may have "
                "no variance, and then the interval is too narrow."
            )
            concerns.append(Concern("heavy_tail", finding, remedy, about=heavy))
        rough = self.variance / self.n > (ROUGH * self.mean) ** 2
        if (lopsided := (self._skewness_of_mean**2 > _MAX_LOPSIDEDNESS) & rough & among & ~heavy).any():
            finding = f"A few of the {self.n:,} runs decide the mean of {OUTPUT}."
            concerns.append(Concern("heavy_tail", finding, remedy, about=lopsided))
        return concerns

    def _tails(self) -> tuple[FloatArray, FloatArray]:
        """Return each side's shape, and its scale at the most extreme value."""
        count = min(self.n // 4, int(4 * math.sqrt(self.n)), _KEPT_EXTREMES - 1)
        shape, scale = tails_by_moments(self._extremes[-count - 1 :])
        # A second mode looks like a heavy tail from below it, but not from inside it.
        outer_shape, _ = tails_by_moments(self._extremes[-count // 4 - 1 :])
        shape = np.where(np.isfinite(outer_shape), np.minimum(shape, outer_shape + _OUTER_SLACK), shape)
        top, edge = self._extremes[-1], self._extremes[-min(_CLUSTER, self.n)]
        clustered = top - edge < _CLUSTER_WIDTH * (edge - self._extremes[-count - 1])
        return np.where(clustered, np.minimum(shape, 0), shape), scale


class ReplicateSums:
    """Each replicate's sums of the values and of their squares, about a typical value, `origin`."""

    def __init__(self, count: int) -> None:
        self.tally = MomentSums()
        self._sizes = np.zeros(count)

    def add(self, members: slice, values: FloatArray, origin: FloatArray | None = None) -> None:
        if not self.tally.n:
            self.origin = np.median(values, axis=0) if origin is None else origin
            self._sums = np.zeros((2, len(self._sizes), values.shape[1]))
        self.tally.add(values)
        deviations = (values - self.origin).reshape(members.stop - members.start, -1, values.shape[1])
        self._sizes[members] += deviations.shape[1]
        self._sums[:, members] += [deviations.sum(axis=1), (deviations**2).sum(axis=1)]

    @property
    def means(self) -> FloatArray:
        """The (2, replicates, m) mean deviations and mean squared deviations."""
        return np.asarray(self._sums / self._sizes[:, np.newaxis])


class Correlation:
    """The running correlation between outputs."""

    def __init__(self) -> None:
        self._products: FloatArray | None = None

    def add(self, deviations: FloatArray) -> None:
        products = weighted_covariance(deviations, 1.0)
        if products is not None:
            self._products = products if self._products is None else self._products + products

    def covariance(self, tally: MomentSums, variance: FloatArray) -> FloatArray | None:
        """Return the covariance that has this diagonal; the deviations were taken from `tally.origin`."""
        if self._products is None:
            return None
        offset = tally.mean - tally.origin
        plain = (self._products - tally.n * np.outer(offset, offset)) / (tally.n - 1)
        stretch = np.sqrt(variance / np.where(tally.variance > 0, tally.variance, 1))
        return np.asarray(plain * np.outer(stretch, stretch))


def weighted_covariance(deviations: FloatArray, weights: FloatArray | float) -> FloatArray | None:
    """Return Σ weight · deviation · deviationᵀ over the rows, unless there are too many outputs."""
    if deviations.shape[1] > MAX_COVARIANCE_OUTPUTS:
        return None
    return (deviations.T * weights) @ deviations
