"""The true probability as a multiple of the surrogate's: from a regression's errors, or a classifier's doubt.

docs/methods/boundary.md derives both.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import linalg, special, stats

from uqlearn._support.numerics import root_mean_square
from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.core import binomial_interval, critical_value
from uqlearn.learning.boundary._pool import POOL_POINTS, REACH, Pool, subsample
from uqlearn.learning.fits._evidence import MIN_RUNS
from uqlearn.learning.fits._fit import Fit
from uqlearn.learning.fits._margins import Margin

# Points of the boundary whose errors are taken together. The time grows as their cube.
CANDIDATES = 400
# A run is off the boundary beyond so many deviations, and a surprise beyond their square.
FAR = 3.0


@dataclass(frozen=True, eq=False)
class Measurement:
    """The true probability as a multiple of the surrogate's, with the ends of its 95% interval.

    `misplaced` is the share of the failures whose sign is wrong. `errors` are those of the drawn runs that
    measured it, each over the size expected.
    """

    factor: float = 1.0
    low: float = 0.0
    high: float = math.inf
    misplaced: float = 1.0
    errors: FloatArray = field(default_factory=lambda: np.empty(0))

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

    def plus(self, other: "Measurement", share: float = 1.0) -> Self:
        """Add an independent error, which was measured on this share of the probability."""
        factor = max(self.factor + share * (other.factor - 1), 1e-300)
        low = max(factor - math.hypot(self.factor - self.low, share * (other.factor - other.low)), 0)
        high = factor + math.hypot(self.high - self.factor, share * (other.high - other.factor))
        misplaced = min(self.misplaced + share * other.misplaced, 1)
        return type(self)(factor, low, high, misplaced, np.append(self.errors, other.errors))

    def widened(self, half_width: float) -> Self:
        """Add an independent error with no bias."""
        return self.plus(Measurement(1.0, 1 - half_width * self.factor, 1 + half_width * self.factor, 0.0))


def changes_of(pool: Pool, errors: FloatArray, stds: FloatArray) -> FloatArray:
    """Return each run's measurement of the surrogate's relative error. They were drawn by their `stds`."""
    grid = np.unique([0, *np.quantile(errors, np.linspace(0, 1, 2 * MIN_RUNS))])
    logs = np.interp(errors, grid, np.log(np.maximum(1 + pool.changes(grid), 1e-300)))
    return np.asarray(pool.mean_std / stds * np.expm1(logs))


def by_values(fit: Fit, pool: Pool, drawn: BoolArray, rng: np.random.Generator) -> Measurement:
    """Average the measurements of the `drawn` runs, each by the fold that did not see it."""
    regression, evidence, unseen = fit.regression, fit.evidence, fit.held_out
    predicted, stds = regression.as_margin(unseen.mean, unseen.std)
    errors = regression.decide(evidence.outputs[unseen.rows])[0] - predicted
    few = slice(2 * POOL_POINTS)
    folds = np.array([pool.smoothed(fold.mean(pool.points[few])) for fold in fit.fold_regressions])
    folds = (folds + 1e-300) / (pool.smoothed(pool.margin[few]) + 1e-300)
    drawn = drawn[evidence.finished][unseen.rows] & _in_band(predicted, pool)
    pieces = _independent_errors(regression, pool, rng)
    if (n := int(drawn.sum())) < MIN_RUNS:
        # Runs that were not drawn show how large the errors are, and not how they lean or cancel.
        rows: IntArray = np.argsort(np.abs(predicted))[: 2 * MIN_RUNS]
        changes = changes_of(pool, np.append(errors[rows], -errors[rows]), np.tile(stds[rows], 2))
        spread = root_mean_square(np.minimum(changes, len(rows))) / math.sqrt(min(pieces or 1, len(rows)))
        jackknife = np.log(folds).std() * math.sqrt(len(folds) - 1)
        half_width = critical_value(0.95, len(rows) - 1) * math.hypot(spread, jackknife)
        return Measurement.about(1.0, half_width, float(np.abs(changes).mean()))
    changes = np.minimum(changes_of(pool, errors[drawn], stds[drawn]), n)
    own = folds[unseen.folds[drawn]]
    factor = max(float(np.mean(own * (1 + _capped(changes)))), 1 / n)
    spread = float(np.std(own * (1 + changes), ddof=1))
    rows = evidence.rows[evidence.finished][unseen.rows[drawn]]
    # A forecast from under half of the runs says little of the present fit.
    rows = rows[2 * rows >= len(evidence.log)]
    spread = max(
        spread, _forecast_spread([fit.forecasts[row] for row in rows if row in fit.forecasts], n, len(folds))
    )
    half_width = critical_value(0.95, n - 1) * spread / math.sqrt(min(pieces or n, n)) / factor
    measurement = Measurement.about(factor, half_width, float(np.abs(changes).mean()) / factor)
    return _with_step(replace(measurement, errors=(errors / stds)[drawn]), pool, evidence.step)


def _in_band(margins: FloatArray, pool: Pool) -> BoolArray:
    """A run that was drawn from a boundary since abandoned says nothing of this one."""
    return np.abs(margins) <= FAR * math.hypot(pool.mean_std, pool.depth)


def _capped(changes: FloatArray) -> FloatArray:
    """No run may move the mean by over 1/√n, which saves more noise than it adds bias (after Ionides)."""
    return np.minimum(changes, math.sqrt(len(changes)))


def _forecast_spread(forecasts: Sequence[tuple[float, float]], n: int, n_folds: int) -> float:
    """A fold starts from the whole fit, so unlike a forecast it may know a mode from its own runs.

    Return the spread of as many of the latest forecasts as a fold leaves out; or, if larger, that which the
    later half's surprises alone would give: modes not yet met are about as common (Good and Turing).
    """
    if not forecasts:
        return 0.0
    changes, errors = np.transpose(forecasts)
    changes, later = np.clip(changes, -1, 1), np.arange(len(changes)) >= len(changes) - n / 2
    surprises = np.linalg.norm(changes[later & (np.abs(errors) > FAR**2)]) / math.sqrt(n)
    return float(max(root_mean_square(changes[-max(n // n_folds, MIN_RUNS) :]), surprises))


def _with_step(measurement: Measurement, pool: Pool, step: tuple[float, float] | None) -> Measurement:
    """Rounding moves no boundary, yet seems to add as much as ± half a step would. Allow for all or none."""
    if step is None:
        return measurement
    seeming = 1 + float(pool.changes(np.array([-1, 1]) * np.ptp(step) / 2).mean())
    root = math.sqrt(max(min(seeming, measurement.factor), 1))
    moved = {end: getattr(measurement, end) / root for end in ("factor", "low", "high")}
    return replace(measurement, **moved).widened(root - 1)


def _independent_errors(main: Margin, pool: Pool, rng: np.random.Generator) -> float | None:
    """Return one over the mean correlation of the errors on the boundary, if the surrogate knows it."""
    chances = special.softmax(pool.log_band)
    rows, counts = np.unique(rng.choice(len(chances), CANDIDATES, p=chances), return_counts=True)
    if (correlation := main.correlation(pool.points[rows])) is None:
        return None
    # A point drawn twice stands for its neighbours too, so only each draw's pairing with itself is left out.
    return CANDIDATES * (CANDIDATES - 1) / max(float(counts @ correlation @ counts) - CANDIDATES, 1)


def by_holes(failed: Sequence[bool], expected: bool) -> Measurement:
    """Allow for safe points among the sure failures, if they are `expected` or a run made there was one."""
    if all(failed) and not expected:
        return Measurement.about(1.0, 0.0)
    n, hits = max(len(failed), 1), sum(failed)
    return Measurement(1.0, binomial_interval(hits, n, 0.95)[0], 1.0, 1 - hits / n)


def doubtful(pool: Pool, n: int, rng: np.random.Generator) -> tuple[IntArray, FloatArray]:
    """Return up to n rows whose sign is unsure, with the log of the doubt that each stands for."""
    z = np.abs(pool.margin) / pool.std
    return subsample(
        np.where(z < REACH, pool.log_weights + stats.norm.logpdf(np.minimum(z, REACH)), -np.inf), n, rng
    )


def by_signs(signs: Margin, pool: Pool, total: float, n: int, rng: np.random.Generator) -> Measurement:
    """Draw the latent process at n doubtful points, and see how far the signs that flip move `total`."""
    rows, sizes = doubtful(pool, n, rng)
    z = pool.margin[rows] / pool.std[rows]
    shares = np.where(z >= 0, -1, 1) * np.exp(sizes - stats.norm.logpdf(z)) / (len(pool.U) * total)
    noise = rng.standard_normal((len(rows), POOL_POINTS))
    # Of a classifier that does not know how its errors go together, assume the worst.
    if not len(rows) or (correlation := signs.correlation(pool.points[rows])) is None:
        errors = noise[:1]
    else:
        spreads, axes = linalg.eigh(correlation, driver="evd")
        errors = axes * np.sqrt(np.maximum(spreads, 0)) @ noise
    flips = (z[:, np.newaxis] + errors >= 0) != (z[:, np.newaxis] >= 0)
    low, factor, high = np.maximum(1 + np.quantile(shares @ flips, [0.025, 0.5, 0.975]), 1e-300).tolist()
    return Measurement(factor, low, high, min(float(np.median(np.abs(shares) @ flips)), 1))
