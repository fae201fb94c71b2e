"""A family fitted to one sample, and tests of that fit which allow for the fitting and for rounding."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.inputs.fitting._families import Family, unwrapped
from uqlearn.inputs.marginals._tabulated import Support

# A distribution is rejected when either test is below this; together they reject at most 1% of true ones.
REJECTED = 0.005
# A test simulates until this many samples fit worse than the data (Besag and Clifford's rule), ...
_WORSE_SAMPLES = 20
# ... or until this many are drawn, which makes 1/400 the smallest p-value.
_MAX_SIMULATIONS = 399
# More values than this are tested on a random subset, which bounds the time.
_MAX_TESTED = 5000
# Values are taken as rounded when this share of them repeats an earlier one.
_ROUNDED_SHARE = 0.02


def resolution(x: FloatArray) -> float:
    """Return the step to which the values were rounded, or 0."""
    distinct = np.unique(x)
    if len(distinct) > (1 - _ROUNDED_SHARE) * len(x):
        return 0.0
    gaps = np.diff(distinct)
    return float(gaps[gaps > 1e-9 * gaps.max()].min())


def n_classes(n: int) -> int:
    """Return Moore's number of equally likely classes for a χ² test."""
    return int(max(3, min(round(2 * n**0.4), n // 5)))


def off_the_ends(x: FloatArray, ends: Support, step: float) -> FloatArray:
    """Move values that were rounded onto an end, where a density may be 0 or infinite, just inside."""
    if x.min() > ends.low and x.max() < ends.high:
        return x
    room = np.minimum(x - ends.low, ends.high - x)
    shift = np.maximum((step or room[room > 0].min(initial=np.ptp(x))) / 4, np.spacing(np.abs(x)))
    return np.where(x == ends.low, x + shift, np.where(x == ends.high, x - shift, x))


@dataclass(frozen=True)
class Candidate:
    """A family fitted to the values x, which were rounded to `step`."""

    family: Family
    method: str
    x: FloatArray
    step: float
    #: Where some values are censored: 1 if the true one lies above, −1 if below, and 0 if it was seen.
    sides: IntArray | None = None
    #: Parameters near which a search may begin.
    start: FloatArray | None = None

    @cached_property
    def inside(self) -> FloatArray:
        if self.family.period:
            return unwrapped(self.x, self.family.period)
        return self.x if self.family.discrete else off_the_ends(self.x, self.family.ends, self.step)

    @cached_property
    def parameters(self) -> FloatArray:
        return self.family.estimate(self.inside, self.method, self.sides, self.start)

    @cached_property
    def log_likelihood(self) -> float:
        return float(self.family.log_likelihood(self.inside, self.parameters, self.sides))

    def simulated(self, rng: np.random.Generator) -> "Candidate":
        """Return the same fit, to a sample that was drawn from this one and rounded like the data."""
        if self.family.cut is None:
            keywords = self.family.keywords(self.plain_parameters)
            x = self.family.scipy.rvs(size=len(self.x), random_state=rng, **keywords)
        else:
            x = self.family.call("ppf", rng.random(len(self.x)), self.parameters)
        if self.step and not self.family.discrete:
            x = self.x[0] + self.step * np.round((x - self.x[0]) / self.step)
            ends = self.family.ends
            x = np.where(x < ends.low + 1e-6 * self.step, ends.low, np.minimum(x, ends.high))
        x, sides = self._censored_alike(np.asarray(x, dtype=float), rng)
        return replace(self, x=x, sides=sides, start=self.parameters)

    def _censored_alike(self, x: FloatArray, rng: np.random.Generator) -> tuple[FloatArray, IntArray | None]:
        """Give each value the limit that its row had or, if that one was seen, a limit that it was within."""
        if self.sides is None:
            return x, None
        sides = np.zeros(len(x), dtype=int)
        for side in (1, -1):
            limits = np.sort(side * self.x[self.sides == side])
            first = np.searchsorted(limits, side * self.x)
            own = np.append(limits, np.inf)[(first + rng.random(len(x)) * (len(limits) - first)).astype(int)]
            own = np.where(self.sides == side, side * self.x, own)
            sides[side * x > own] = side
            x = side * np.minimum(side * x, own)
        return x, sides

    def resampled(self, rows: IntArray) -> "Candidate":
        sides = None if self.sides is None else self.sides[rows]
        return replace(self, x=self.x[rows], sides=sides, start=self.parameters)

    def _completed(self) -> FloatArray:
        """Return the values, the censored ones spread evenly over the fitted tail beyond their limits."""
        x = self.inside.copy() if self.family.period else self.x.copy()
        for side, (beyond, inverse) in {1: ("sf", "isf"), -1: ("cdf", "ppf")}.items():
            if self.sides is not None and (rows := self.sides == side).any():
                levels = (
                    (np.arange(rows.sum()) + 0.5)
                    / rows.sum()
                    * self.family.call(beyond, x[rows], self.parameters)
                )
                x[rows] = self.family.call(inverse, levels, self.parameters)
        return x

    @property
    def plain_parameters(self) -> list[float]:
        """The parameters as Python numbers, since scipy draws only from an int number of trials."""
        ranges = self.family.ranges.values()
        return [
            float(value) if span else int(value) for value, span in zip(self.parameters, ranges, strict=True)
        ]

    def distances(self) -> FloatArray:
        """Return the Kolmogorov-Smirnov and χ² statistics."""
        values, counts = np.unique(self._completed(), return_counts=True)
        n, step = len(self.x), 1.0 if self.family.discrete else self.step
        above = self.family.call("cdf", values + step / 2, self.parameters)
        below = self.family.call("cdf", values - step / 2, self.parameters) if step else above
        seen = np.cumsum(counts)
        largest_gap = max(np.abs(seen / n - above).max(), np.abs((seen - counts) / n - below).max())
        # A rounded value is shared among the classes that it spans.
        levels = np.linspace(0, 1, n_classes(n) + 1)
        if step:
            corners = np.column_stack([below, above]).ravel()
            observed = np.diff(
                np.interp(levels[1:-1], corners, np.column_stack([seen - counts, seen]).ravel()),
                prepend=0,
                append=n,
            )
        else:
            observed = np.histogram(above, levels, weights=counts)[0]
        return np.array([largest_gap, observed.var() * len(observed) ** 2 / n])

    def p_values(self, rng: np.random.Generator) -> tuple[float, float]:
        """Return the p-values of both tests, by refitting samples drawn from the fitted distribution."""
        if len(self.x) > _MAX_TESTED:
            subset = self.resampled(rng.choice(len(self.x), _MAX_TESTED, replace=False))
            return subset.p_values(rng) if np.isfinite(subset.parameters).all() else (np.nan, np.nan)
        observed, worse, drawn = self.distances(), np.zeros(2), np.zeros(2)
        for _ in range(_MAX_SIMULATIONS):
            running = worse < _WORSE_SAMPLES
            if not running.any():
                break
            simulated = self.simulated(rng)
            distances = simulated.distances() if np.isfinite(simulated.parameters).all() else np.nan
            if np.isfinite(distances).all():
                drawn += running
                worse += running & (distances >= observed - 1e-12)
        ks, chi2 = np.where(worse < _WORSE_SAMPLES, (worse + 1) / (drawn + 1), worse / np.maximum(drawn, 1))
        return float(ks), float(chi2)
