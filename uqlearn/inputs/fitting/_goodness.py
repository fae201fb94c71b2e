"""A family fitted to one sample, and tests of that fit which allow for the fitting and for rounding."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.inputs.fitting._censoring import Censoring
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
# A value that spans less probability than this counts as a point, whose slope would be round-off.
_SHARP = 1e-7


def resolution(x: FloatArray, censoring: Censoring | None = None) -> float:
    """Return the step to which the values that were seen had been rounded, or 0."""
    x = x if censoring is None else x[censoring.seen]
    distinct = np.unique(x)
    if not 1 < len(distinct) <= (1 - _ROUNDED_SHARE) * len(x):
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
    censoring: Censoring | None = None
    #: Parameters near which a search may begin.
    start: FloatArray | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Up to version 0.2, a value was censored on one side or not at all.
        if "sides" in state:
            state["censoring"] = Censoring.of_sides(state["x"], state.pop("sides"))
        self.__dict__.update(state)

    def _law(self, method: str, x: Any) -> Any:
        return self.family.call(method, x, self.parameters)

    @cached_property
    def inside(self) -> FloatArray:
        if self.family.period:
            return unwrapped(self.x, self.family.period)
        return self.x if self.family.discrete else off_the_ends(self.x, self.family.ends, self.step)

    @cached_property
    def parameters(self) -> FloatArray:
        return self.family.estimate(self.inside, self.method, self.censoring, self.start)

    @cached_property
    def log_likelihood(self) -> float:
        return float(self.family.log_likelihood(self.inside, self.parameters, self.censoring))

    def simulated(self, rng: np.random.Generator) -> "Candidate":
        """Return the same fit, to a sample that was drawn from this one and rounded like the data."""
        censoring = self.censoring
        if censoring is not None and np.isfinite(censoring.entry).any():
            x = self._law("isf", (1 - rng.random(len(self.x))) * self._law("sf", censoring.entry))
        elif self.family.cut is None:
            keywords = self.family.keywords(self.plain_parameters)
            x = self.family.scipy.rvs(size=len(self.x), random_state=rng, **keywords)
        else:
            x = self._law("ppf", rng.random(len(self.x)))
        if self.step and not self.family.discrete:
            origin = self.x[0 if censoring is None else censoring.seen.argmax()]
            x = origin + self.step * np.round((x - origin) / self.step)
            ends = self.family.ends
            x = np.where(x < ends.low + 1e-6 * self.step, ends.low, np.minimum(x, ends.high))
        if censoring is not None:
            censoring = censoring.alike(np.maximum(x, censoring.entry), self._law, rng)
        x = np.asarray(x, dtype=float) if censoring is None else censoring.points
        return replace(self, x=x, censoring=censoring, start=self.parameters)

    def resampled(self, rows: IntArray) -> "Candidate":
        censoring = None if self.censoring is None else self.censoring[rows]
        return replace(self, x=self.x[rows], censoring=censoring, start=self.parameters)

    def in_order(self) -> "Candidate":
        """Return the same fit with its rows sorted, so that random draws do not depend on how they came."""
        known = self.censoring
        fit = self.resampled(np.lexsort([self.x] if known is None else [known.entry, known.high, known.low]))
        fit.__dict__["parameters"] = self.parameters
        return fit

    def _levels(self) -> tuple[FloatArray, FloatArray]:
        """Return the probabilities between which each value lies. Under the fit, it is uniform there."""
        x, known = self.inside if self.family.period else self.x, self.censoring
        half = (1.0 if self.family.discrete else self.step) / 2
        if known is None:
            above = self._law("cdf", x + half)
            return self._law("cdf", x - half) if half else above, above
        entered = np.maximum(self._law("sf", known.entry), np.finfo(float).tiny)
        ends = known.low - half * known.seen, known.high + half * known.seen
        below, above = (np.maximum(1 - self._law("sf", end) / entered, 0) for end in ends)
        return below, above

    @property
    def plain_parameters(self) -> list[float]:
        """The parameters as Python numbers, since scipy draws only from an int number of trials."""
        ranges = self.family.ranges.values()
        return [
            float(value) if span else int(value) for value, span in zip(self.parameters, ranges, strict=True)
        ]

    def distances(self) -> FloatArray:
        """Return the Kolmogorov-Smirnov and χ² statistics."""
        n, (below, above) = len(self.x), self._levels()
        sharp = ~(above - below > _SHARP)
        jumps, starts, ends = np.sort(above[sharp]), below[~sharp], above[~sharp]
        # A value that is rounded or censored is shared evenly among the levels that it spans.
        corners, slopes = np.concatenate([[0, 1], starts, ends]), 1 / (ends - starts)
        order = np.argsort(corners, kind="stable")
        corners, slopes = corners[order], np.cumsum(np.concatenate([[0, 0], slopes, -slopes])[order])
        shared = np.append(0, np.cumsum(slopes[:-1] * np.diff(corners)))

        def count(levels: FloatArray, side: Any) -> FloatArray:
            return np.asarray(np.searchsorted(jumps, levels, side) + np.interp(levels, corners, shared))

        places = np.concatenate([jumps, corners])
        largest_gap = np.max([np.abs(count(places, side) / n - places) for side in ("left", "right")])
        observed = np.diff(count(np.linspace(0, 1, n_classes(n) + 1)[1:-1], "left"), prepend=0, append=n)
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
