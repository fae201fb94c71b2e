"""Subset simulation: a small probability as a product of larger conditional ones."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn._support.checks import check_choice, check_fraction
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.core import Estimate, binomial_interval, critical_value
from uqlearn.rare._base import FailureSampler
from uqlearn.rare.splitting._genealogy import CURVE_POINTS, Replicate, ancestors, exceedance
from uqlearn.rare.splitting._levels import ChainLevel, Level, MarkovKernel
from uqlearn.rare.splitting._strays import FailingTail, failing_tails, strays

_MIN_BUDGET = 200
# The pilot only counts the levels: its share of the budget for each level and in all, and a level's limits.
_PILOT_LEVEL_SHARE, _PILOT_SHARE, _PILOT_LEVEL_SIZES = 1 / 80, 1 / 4, (40, 500)
# Numbers held by a level at most, 32 MB; a larger budget goes to further independent runs.
_LEVEL_VALUES = 2**22
# Smaller levels than this bias a run; a precision target starts from levels twice as large.
_SMALL_LEVEL = 300
# A plateau is sampled until this many points have left it.
_FEW_SEEDS = 10
# The search for failure is given up at this probability.
_DEEPEST = 1e-50
# With fewer independent families than this, the family tree no longer shows the error.
_FEW_FAMILIES = 4
_FEW_FAILURES = 10
# The failures of a level that are compared with the route.
_KEPT_FAILURES = 1000


@parameters(kw_only=True)
class SubsetSimulation(FailureSampler):
    """Estimate a failure probability level by level, with Markov chains.

    It needs no gradient and no shape of the failure region, and its cost does not grow with the number of
    inputs, which makes it the cross-check for any other method. `CrossEntropy` is usually several times
    more accurate. A small pilot counts the levels, so that the budget is shared evenly among them.

    Parameters
    ----------
    budget : int, optional
        The most model calls to spend: 8000 by default, 200,000 on a swapped problem.
    batch_size : int, optional
        The most points sent to the model at once.
    level_probability : float
        The share of each level that seeds the next, at most 0.5.
    kernel : {"conditional", "metropolis"}
        Adaptive conditional sampling, or component-wise Metropolis. Both tune their own step.
    target_relative_error : float, optional
        Stop once the coefficient of variation is below this.
    confidence : float
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    tail_thresholds_, tail_probabilities_ : ndarray
        The failure probability for other thresholds, from the bulk to past the problem's own. They are in
        the output's units; for a band or a system they are margins, with the problem's own at 0.
    history_ : list of dict
        For each level of each run: its `threshold`, `probability`, `acceptance`, its own `n_calls`, and
        the failure probability that its points give as `value`.
    convergence_ : list of dict
        The `n_calls`, `value` and `interval` after each run. Only a large budget, a target error or
        `extra_calls` leads to several.
    failure_samples_, failure_weights_ : ndarray
        Up to 10,000 failing points in physical units, and their weights.

    Examples
    --------
    >>> import uqlearn as uq
    >>> benchmark = uq.problems.load("linear-30")
    >>> low, high = SubsetSimulation(random_state=0).fit(benchmark.problem).estimate().interval
    >>> low < benchmark.probability < high
    True

    References
    ----------
    Au and Beck (2001), Estimation of small failure probabilities in high dimensions by subset simulation.
    Papaioannou, Betz, Zwirglmaier and Straub (2015), MCMC algorithms for subset simulation.
    """

    level_probability: float = 0.1
    kernel: str = "conditional"

    _remedy = "Raise the budget, or use CrossEntropy."
    _tries_rare_values = True
    #: The failures of the pilot, whose later levels are no part of the estimate.
    _lucky: Sequence[tuple[FloatArray, FloatArray]] = ()
    _tails: Sequence[FailingTail] = ()
    _allows_noise = False

    def _check_params(self) -> None:
        check_choice("kernel", self.kernel, ("conditional", "metropolis"))
        if check_fraction("level_probability", self.level_probability) > 0.5:
            raise ValueError(f"level_probability must be at most 0.5, got {self.level_probability!r}.")
        if self._evaluator.budget < _MIN_BUDGET:
            raise ValueError(
                f"budget must be at least {_MIN_BUDGET} for subset simulation, got {self.budget}."
            )

    def _learn(self) -> None:
        budget = self._evaluator.budget
        self._mover = MarkovKernel(self._evaluator, self._rng, self.kernel)
        size = int(np.clip(_PILOT_LEVEL_SHARE * budget, *_PILOT_LEVEL_SIZES))
        allowance = int(min(_PILOT_SHARE * budget, 100 * size))
        pilot = self._descend(Level(self._mover), allowance, lambda *_: size)
        self._guide = _weighted_margins(pilot)
        self._lucky = _failures_of(pilot[1:])
        margins, weights = self._guide
        # The first level of the run is several times the pilot's, and counts any mode of a likely failure.
        guess = float(weights[margins >= 0].sum()) * (len(pilot) > 1)
        self._tails = failing_tails(self._evaluator, guess, self._rng.spawn(1)[0])
        self._begin_runs(pilot[0])

    def _begin_runs(self, first: Level) -> None:
        self._first_level: Level | None = first
        self._runs: list[Replicate] = []
        self._curves: list[FloatArray] = []
        self._counts: list[tuple[int, int]] = []
        self.history_ = []

    def _estimate(self) -> Estimate:
        while self._evaluator.remaining:
            if self._runs and self._evaluator.remaining < _SMALL_LEVEL * self._levels_left(-math.inf):
                self._lengthen_last_run()
            else:
                self._add_run()
            pooled = Replicate.average(self._runs)
            self._record(pooled.value, self._interval(pooled))
            if pooled.n_families >= _FEW_FAILURES and self._precise_enough(pooled.value, pooled.std_error):
                break
        self._offer_failures()
        return self._conclude(Replicate.average(self._runs))

    def _descend(self, level: Level, allowance: int, size: Callable[[float, int], int]) -> list[Level]:
        """Add levels until one holds enough failures. `size` maps a floor and the calls left to calls."""
        end, levels = self._evaluator.n_calls + allowance, [level]
        while True:
            left = end - self._evaluator.n_calls
            level.grow(min(size(level.floor, left) - level.n_calls, left))
            floor, n_seeds = self._cut_past_plateau(level, end)
            n_failures = np.count_nonzero(level.margins >= 0)
            # A further level pays only if it is well short of failure and its chains can take some steps.
            if 2 * n_failures >= n_seeds or end - self._evaluator.n_calls < 2 * n_seeds:
                return levels
            if level.probability < _DEEPEST:
                return levels
            level = ChainLevel(level, floor)
            levels.append(level)

    def _cut_past_plateau(self, level: Level, end: int) -> tuple[float, int]:
        """Cut a level, first enlarging it while ties leave too few points above the cut."""
        while True:
            floor, n_seeds = level.cut(self.level_probability)
            left = end - self._evaluator.n_calls
            enough = n_seeds >= min(_FEW_SEEDS, self.level_probability * len(level.margins) / 2)
            if enough or floor >= 0 or not left or (n_seeds and left < 2 * level.n_calls):
                return floor, n_seeds
            level.grow(min(max(level.n_calls, 1), left))

    def _levels_left(self, floor: float) -> float:
        """Return how many levels lay between this margin and failure, in the pilot or the latest run."""
        margins, weights = self._guide
        # Where failure was not reached, it is taken to be half as far again as the search went.
        failing = weights[margins >= 0].sum() or weights.min() ** 1.5
        above = max(weights[margins > floor].sum(), weights.min())
        return max(math.log(failing / above) / math.log(self.level_probability), 1.0)

    def _add_run(self) -> None:
        if self._runs:
            self._offer_failures()
        first, self._first_level = self._first_level or Level(self._mover), None
        allowance = self._allowance()
        end = self._evaluator.n_calls + allowance
        self._levels = self._descend(
            first, allowance, lambda floor, left: math.ceil(left / (self._levels_left(floor) + 0.2))
        )
        self._levels[-1].grow(end - self._evaluator.n_calls)
        self._guide = _weighted_margins(self._levels)
        if not self._runs:
            self._grid = _curve_grid(self._levels)
        self._n_offered = 0
        self._record_run()

    def _allowance(self) -> int:
        """Return the calls of the next run: an equal part of what is left, if memory asks for several."""
        remaining, n_levels = self._evaluator.remaining, self._levels_left(-math.inf)
        largest = n_levels * max(_LEVEL_VALUES / max(self._evaluator.dim, 32), 10 * _SMALL_LEVEL)
        if self._has_target:
            largest = min(largest, max(2 * _SMALL_LEVEL * n_levels, self._evaluator.n_calls / 2))
        return math.ceil(remaining / math.ceil(remaining / largest))

    def _lengthen_last_run(self) -> None:
        """Give the last level the calls that are too few for another run."""
        self._levels[-1].grow(self._evaluator.remaining)
        del self._runs[-1], self._curves[-1], self._counts[-1], self.history_[-len(self._levels) :]
        self._record_run()

    def _record_run(self) -> None:
        levels = self._levels
        failed = levels[-1].margins >= 0
        self._runs.append(self._judge(levels))
        self._curves.append(exceedance(*_weighted_margins(levels), self._grid))
        self._counts.append((int(failed.sum()), len(failed)))
        for index, level in enumerate(levels):
            row = self._row(level.probability * float(np.mean(level.margins >= 0)), n_calls=level.n_calls)
            row |= {"run": len(self._runs) - 1, "level": index, "probability": level.probability}
            row |= {
                "threshold": float(self._in_output_units(np.array(level.floor))),
                "acceptance": level.acceptance,
            }
            self.history_.append(row)

    def _judge(self, levels: list[Level]) -> Replicate:
        return Replicate.of_levels(levels)

    def _offer_failures(self) -> None:
        last = self._levels[-1]
        U, margins = last.U[self._n_offered :], last.margins[self._n_offered :]
        weight = self._runs[-1].n_calls * last.probability / len(last.margins)
        self._failures.add(U[margins >= 0], math.log(weight))
        self._n_offered = len(last.margins)

    def _in_output_units(self, margins: FloatArray) -> FloatArray:
        if (side := self._evaluator.event.one_sided()) is None:
            return margins
        return np.asarray(side[0] + side[1] * np.max(self._evaluator.units) * margins)

    def _interval(self, pooled: Replicate) -> tuple[float, float]:
        if all(row["probability"] == 1 for row in self.history_):
            n_failures, n_points = map(sum, zip(*self._counts, strict=True))
            return binomial_interval(n_failures, n_points, self.confidence)
        if not pooled.value:
            # The chains' states are correlated, so only the last level as a whole bounds what lies within it.
            return 0.0, self._levels[-1].probability
        return pooled.interval(self.confidence)

    def _conclude(self, pooled: Replicate) -> Estimate:
        self.tail_thresholds_ = self._in_output_units(self._grid)
        self.tail_probabilities_ = np.average(self._curves, 0, [run.n_calls for run in self._runs])
        n_failures = sum(count for count, _ in self._counts)
        std_error, interval = pooled.std_error, self._interval(pooled)
        if not std_error:
            std_error = (interval[1] - interval[0]) / critical_value(self.confidence)
        return self._probability(
            value=pooled.value,
            std_error=std_error,
            interval=interval,
            warnings=self._concerns(pooled, n_failures, interval[1]),
            diagnostics={
                "n_levels": len(self._levels),
                "n_runs": len(self._runs),
                "n_families": pooled.n_families,
            },
        )

    def _concerns(self, pooled: Replicate, n_failures: int, bound: float) -> list[str]:
        margins = self._levels[-1].margins
        if not n_failures and np.mean(margins == margins.max()) > 0.5:
            where = float(self._in_output_units(margins.max()))
            return [
                Concern(
                    "plateau",
                    f"The output has a plateau at {where:.6g} that no point left, so trust only the upper "
                    f"bound, {bound:.2g}.",
                    "Have the model return how near it came to failing, or raise the budget.",
                )
            ]
        if n_failures < _FEW_FAILURES:
            return [
                Concern(
                    "few_failures",
                    f"{n_failures or 'No'} points failed in {len(self._levels)} levels, so trust only the "
                    f"upper bound, {bound:.2g}.",
                    "Raise the budget, and check that failure is possible.",
                )
            ]
        if pooled.n_families < _FEW_FAMILIES:
            return [
                Concern(
                    "few_ancestors",
                    f"The failures descend from about {pooled.n_families:.0f} chains, so the error is "
                    "unknown and a failure mode may be lost.",
                    self._remedy,
                )
            ]
        if self._met_another_mode() or any(
            tail.is_lost(self._failures, pooled.value) for tail in self._tails
        ):
            return [
                Concern(
                    "missed_failures",
                    "A few runs failed or crashed far from where the levels led, with no warning in the "
                    "output. They are too few to measure that failure mode.",
                    self._remedy,
                )
            ]
        return []

    def _met_another_mode(self) -> bool:
        """Whether runs have failed off the route, and too few of the first level for it to count them."""
        first, *others = levels = self._levels
        # What one point of the first level stands for is the size of a mode that it could have missed.
        if not others or len(first.U) * self._runs[-1].value > _FEW_FAILURES * first.probability:
            return False
        safe = levels[-1].margins < 0
        route = levels[-1].U[safe], ancestors(levels)[safe]
        U, margins = map(np.concatenate, zip(*_failures_of(levels), *self._lucky, strict=True))
        astray = strays(U, np.isinf(margins), *route)
        return bool(astray.any() and astray[: np.count_nonzero(first.margins >= 0)].sum() < _FEW_FAILURES)


def _failures_of(levels: list[Level]) -> list[tuple[FloatArray, FloatArray]]:
    """Return some of each level's failures, with their margins."""
    failing = [np.flatnonzero(level.margins >= 0) for level in levels]
    rows = [each[:: len(each) // _KEPT_FAILURES + 1] for each in failing]
    return [(level.U[some], level.margins[some]) for level, some in zip(levels, rows, strict=True)]


def _weighted_margins(levels: list[Level]) -> tuple[FloatArray, FloatArray]:
    """Return a weighted sample of all the margin's range: each level gives its part below the next."""
    parts = [level.margins[level.margins <= following.floor] for level, following in pairwise(levels)]
    parts.append(levels[-1].margins)
    weights = [level.probability / len(level.margins) for level in levels]
    return np.concatenate(parts), np.repeat(weights, [len(part) for part in parts])


def _curve_grid(levels: list[Level]) -> FloatArray:
    """Return margins that are spread evenly over the levels, and stop short of the last few points."""
    margins = np.sort(_weighted_margins(levels)[0])[:-_FEW_FAILURES]
    ranks = np.linspace(0, len(margins) - 1, CURVE_POINTS).astype(int)
    grid = np.append(margins[ranks], 0.0)
    return np.unique(grid[np.isfinite(grid)])
