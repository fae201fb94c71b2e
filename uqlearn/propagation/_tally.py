"""Running sums and extremes of the outputs, and whether a sample mean of them can be trusted."""

import math

import numpy as np

from uqlearn._typing import BoolArray, FloatArray
from uqlearn.propagation._results import name_outputs

# Extremes kept on each side: more fix the tail's shape better, but reach further into the bulk.
_KEPT_EXTREMES = 400
# With fewer distinct extremes than this, the shape of a tail is mostly noise.
_MIN_EXTREMES = 25
# A tail of this generalised Pareto shape, or more, has no variance.
_NO_VARIANCE = 0.5
# Squared skewness over the sample size: this much is what ten hits among many misses give.
_MAX_LOPSIDEDNESS = 0.1


class Tally:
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

    def unseen_variance(self) -> FloatArray:
        """Return what the fitted tails add to the variance beyond the most extreme values seen."""
        shape, scale = self._tails()
        heavy = shape > 0
        capped = np.where(heavy & (shape < _NO_VARIANCE), shape, 0)
        excess = 2 * scale / (1 - capped) * (self._extremes[-1] + scale / (1 - 2 * capped))
        excess = np.where(shape < _NO_VARIANCE, excess * heavy, np.inf)
        return np.asarray(excess.reshape(2, -1).sum(axis=0) / self.n)

    def concerns(self, remedy: str, among: BoolArray | bool = True) -> list[str]:
        """Return why an interval for the mean, which rests on the central limit theorem, would mislead."""
        if not self.span.any():
            return [f"All {self.n:,} runs gave the same value, so a rare one may have been missed. {remedy}"]
        heavy = (self.tail_shape >= _NO_VARIANCE) & among
        if heavy.any():
            return [
                f"The tail of {name_outputs(heavy)} is so heavy (Pareto shape "
                f"{self.tail_shape[heavy].max():.2f}) that it may have no variance, and then the interval "
                f"is too narrow. {remedy}"
            ]
        first, second, third = self._sums / self.n
        skewness = (third - 3 * first * second + 2 * first**3) / np.where(self.span, self.variance, 1) ** 1.5
        lopsided = (skewness**2 > _MAX_LOPSIDEDNESS * self.n) & among
        if lopsided.any():
            return [f"A few of the {self.n:,} runs decide the mean of {name_outputs(lopsided)}. {remedy}"]
        return []

    def _tails(self) -> tuple[FloatArray, FloatArray]:
        """Return each side's shape, and its scale at the most extreme value."""
        count = min(self.n // 4, int(4 * math.sqrt(self.n)), _KEPT_EXTREMES - 1)
        shape, scale = _fit_tail(self._extremes[-count - 1 :])
        # A second mode looks like a heavy tail from below it, but not from inside it.
        outer_shape, _ = _fit_tail(self._extremes[-count // 4 - 1 :])
        shape = np.where(np.isfinite(outer_shape), np.minimum(shape, outer_shape + 0.3), shape)
        return shape, scale


def _fit_tail(ascending: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Fit the excesses over the first row by probability-weighted moments (Hosking and Wallis 1987)."""
    excesses = ascending[1:] - ascending[0]
    fitted = np.count_nonzero(np.diff(ascending, axis=0), axis=0) >= _MIN_EXTREMES
    shape, scale = np.full(len(fitted), -np.inf), np.zeros(len(fitted))
    if fitted.any():
        excesses = excesses[:, fitted]
        count = np.count_nonzero(excesses, axis=0)
        survival = np.arange(len(excesses))[::-1, np.newaxis] / (count - 1)
        mean, weighted = excesses.sum(axis=0) / count, (survival * excesses).sum(axis=0) / count
        shape[fitted] = 2 - mean / np.maximum(mean - 2 * weighted, 1e-6 * mean)
        scale[fitted] = mean * (1 - shape[fitted]) + shape[fitted] * excesses[-1]
    return shape, scale
