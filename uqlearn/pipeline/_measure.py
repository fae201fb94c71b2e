"""What a surrogate's errors on unseen runs do to its failure probability.

Let m be the surrogate's margin, e the true margin less m, and S(e) = P(m(U) + e ≥ 0), which costs no run.
If e does not depend on m across the thin band where the sign is unsure, then p = E[S(e)], over the
distribution of U on the boundary. The runs are drawn from that distribution tilted by s, the size that the
surrogate expects of e. So each gives one measurement of p, S(0) + (s̄/sᵢ)·(S(eᵢ) − S(0)), and their spread
gives the interval.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from uqlearn._support.typing import FloatArray
from uqlearn.core import critical_value
from uqlearn.pipeline._belief import Belief, Regression
from uqlearn.pipeline._boundary import BoundaryPool

# S is computed at so many errors, and its log interpolated between them.
_CURVE_POINTS = 25
# Points of the boundary over which the correlation of the errors is averaged.
_CORRELATED_POINTS = 400
# A classifier's sign counts as sure at so many deviations: a normal tail over the bulk outweighs any rare
# event.
_UNSURE_REACH = 4.0


@dataclass(frozen=True, eq=False)
class Measurement:
    """The true probability as a multiple of the surrogate's, with the ends of its 95% interval.

    `misplaced` is the share of the failures whose sign is wrong. `errors` are those measured, over their s.
    `breaches` counts the runs from the boundary that failed by far more than the interval allows for.
    """

    factor: float = 1.0
    low: float = 0.0
    high: float = math.inf
    misplaced: float = 1.0
    errors: FloatArray = field(default_factory=lambda: np.empty(0))
    breaches: int = 0

    @classmethod
    def about(cls, factor: float, log_half_width: float, misplaced: float = 0.0) -> Self:
        """The measurements are skewed like a lognormal variable, so the interval is even in the log."""
        spread = math.exp(min(log_half_width, 100))
        return cls(factor, factor / spread, factor * spread, min(misplaced, 1))

    @property
    def half_width(self) -> float:
        """The further end of the interval, relative to the corrected probability."""
        return max(1 - self.low / self.factor, self.high / self.factor - 1)

    def ends(self, confidence: float) -> tuple[float, float]:
        """Return the ends of the interval at another confidence."""
        power = critical_value(confidence) / critical_value(0.95)
        low, high = (self.factor * (end / self.factor) ** power for end in (self.low, self.high))
        return low, high

    def widened(self, down: float, up: float) -> Self:
        """Add an independent error, as shares of the probability."""
        low = max(self.factor - math.hypot(self.factor - self.low, self.factor * down), 0)
        high = self.factor + math.hypot(self.high - self.factor, self.factor * up)
        return replace(self, low=low, high=high, misplaced=min(self.misplaced + down + up, 1))


@dataclass(frozen=True, eq=False)
class Errors:
    """For some runs: the margin's error when held out, the size expected of it, and its error when fitted."""

    held_out: FloatArray
    stds: FloatArray
    fitted: FloatArray


def measure(pool: BoundaryPool, errors: Errors, pieces: float, optimism: float = 1.0) -> Measurement:
    """Average the runs' measurements, of which `pieces` at most are independent of each other.

    `optimism` is the factor by which these errors are known to understate those of new runs.
    """
    n, weights = len(errors.stds), pool.mean_std / errors.stds
    if not pool.probability or n < 2:
        return Measurement()
    grid = np.unique([0, *np.quantile(errors.held_out, np.linspace(0, 1, _CURVE_POINTS))])
    curve = np.log(pool.exceedance(grid) + 1e-300)
    logs, fitted_logs = np.interp([errors.held_out, errors.fitted], grid, curve) - curve[grid == 0]
    changes = np.minimum(weights * np.expm1(logs), n)
    std_error = optimism * float(changes.std(ddof=1)) / math.sqrt(max(min(pieces, n), 1))
    # The variance is itself measured, and the less well the more a few runs dominate it (Satterthwaite).
    squares = (changes - changes.mean()) ** 2
    freedom = np.clip(2 * squares.sum() ** 2 / (squares @ squares + 1e-300), 2, max(n - 1, 2))
    # No run may carry more than √n times its share, which saves more noise than it adds bias (after Ionides).
    factor = max(1 + float(np.clip(changes, -math.sqrt(n), math.sqrt(n)).mean()), 1 / n)
    # The part of the mean error that the whole fit has absorbed counts only as far as it stands out from
    # its own noise (James and Stein).
    absorbed = weights * np.clip(logs - fitted_logs, -math.log(n), math.log(n))
    lean, noise = float(absorbed.mean()), float(absorbed.var(ddof=1)) / n
    factor *= math.exp(-np.clip(lean * min(noise / (lean**2 + 1e-300), 1), -1, 1))
    half_width = critical_value(0.95, freedom) * std_error / factor
    measurement = Measurement.about(factor, half_width, float(np.abs(changes).mean()) / factor)
    return replace(measurement, errors=errors.held_out / errors.stds)


def with_surprises(
    measurement: Measurement, pool: BoundaryPool, errors: FloatArray, stds: FloatArray
) -> Measurement:
    """Allow for as many rare large errors as these, which the surrogate has since mended.

    The chance of a mode that no run has met is about the share of the runs that met a new one (Good and
    Turing). The held-out errors do not show it once the surrogate is exact on every mode that it knows.
    """
    if not (pool.probability and len(errors) and len(measurement.errors)):
        return measurement
    n, curve = len(measurement.errors), pool.exceedance(np.append(0, errors))
    changes = pool.mean_std / stds * (curve[1:] / curve[0] - 1)
    # Each counts for its own share of the boundary at most. A loss can be no more, but a gain can.
    size = float(np.linalg.norm(np.clip(changes, -1, 1)))
    wider = Measurement.about(measurement.factor, critical_value(0.95) * size / n)
    low, high = min(measurement.low, wider.low), max(measurement.high, wider.high)
    return replace(measurement, low=low, high=high, breaches=int(np.sum(changes > 1)))


def with_step(measurement: Measurement, pool: BoundaryPool, height: float) -> Measurement:
    """Allow for an output that moves in steps, whose rounding error is a function of the margin.

    That error moves no boundary, though it seems to add as much as ± half a step would. The truth lies
    between all and none of that.
    """
    if not pool.probability:
        return measurement
    down, centre, up = pool.exceedance(np.array([-height, 0, height]) / 2)
    seeming = max(min((down + up) / (2 * centre), measurement.factor), 1) ** 0.5
    moved = {end: getattr(measurement, end) / seeming for end in ("factor", "low", "high")}
    return replace(measurement, **moved).widened(1 - 1 / seeming, seeming - 1)


def independent_pieces(regression: Regression, pool: BoundaryPool, rng: np.random.Generator) -> float | None:
    """Return how many independent errors the boundary holds by kriging's covariance; None without kriging."""
    chances = np.exp(pool.log_band)
    rows, counts = np.unique(rng.choice(len(chances), _CORRELATED_POINTS, p=chances), return_counts=True)
    correlation = regression.error_correlation(pool.points[rows])
    if correlation is None:
        return None
    # A point drawn twice stands for its neighbours too, so only each draw's pairing with itself is left out.
    mean = (counts @ correlation @ counts - counts.sum()) / (counts.sum() * (counts.sum() - 1))
    return float(1 / max(mean, 1e-6))


def unsure_signs(belief: Belief, pool: BoundaryPool) -> tuple[float, float]:
    """Return the shares of the probability that a classifier may have put wrongly in, and left out."""
    if isinstance(belief.main, Regression):
        if belief.crashes is None:
            return 0.0, 0.0
        side = 1 if belief.problem.on_error == "failure" else -1
        score, std = belief.crashes.margin(pool.points)
        matters = side * belief.main.margin(pool.points)[0] < 0
    else:
        score, std, matters = pool.margin, pool.std, np.ones(len(pool.U), dtype=bool)
    unsure = matters * np.maximum(1 - np.abs(score) / (_UNSURE_REACH * std), 0)
    shares, failing = unsure * pool.weights / (pool.probability or 1.0), pool.margin >= 0
    return float(np.mean(shares * failing)), float(np.mean(shares * ~failing))
