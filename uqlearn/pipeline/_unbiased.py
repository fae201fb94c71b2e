"""An unbiased estimate from true runs, with the frozen surrogate as guide and control variate.

A large pool is drawn from the proposal, and the true model is run on a subsample of it, chosen where the
surrogate is least sure. The pool's mean of the surrogate's belief, plus the subsample's reweighted mean of
truth less belief, has the true probability as its expectation however poor the surrogate is.
"""

import math
from typing import Any

import numpy as np
from scipy import special, stats

from uqlearn._support.typing import FloatArray
from uqlearn.core import binomial_interval, critical_value
from uqlearn.pipeline._belief import Regression
from uqlearn.pipeline._blind_spots import JUMP, land_on_a_plateau
from uqlearn.pipeline._boundary import BoundaryPool, learn_proposal
from uqlearn.pipeline._loop import LearningLoop
from uqlearn.pipeline._verdict import MAX_HALF_WIDTH, Verdict
from uqlearn.sampling import log_importance

# Shares of the true runs: unsure signs and likely failures by the surrogate's typical error, the same by
# its full error, and the proposal itself as a defence.
_SHARES = np.array([0.25, 0.3, 0.15, 0.15, 0.15])
# Runs are spread as if the typical error were this much larger than it seems.
_CAUTION = 1.5
# The pool's size: large enough to add little variance, and quick to predict at.
_POOL_POINTS = 100_000
_POOL_VALUES = 3_000_000
# Below this many true failures, or above this relative half-width, the interval cannot be trusted.
_FEW_FAILURES = 10
_MAX_HALF_WIDTH = 0.4
_REMEDY = "Raise the budget, try another surrogate, or run CrossEntropy on the model itself."


def _plan(pool: BoundaryPool, errors: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return each point's chance of failing, and of being run. `errors` are in the pool's deviations."""
    # A few jumps can make up most of the error, and so can a bias. The typical one is then far smaller.
    centre, typical = 0.0, 1.0
    if len(errors):
        centre = float(np.median(errors))
        typical = float(np.clip(stats.median_abs_deviation(errors, scale="normal"), 0.02, 1))
    score, aims = pool.margin / pool.std + centre, []
    for scaled in (score / (_CAUTION * typical), score):
        # The log chances that minimise the variance, with the control variate and without it.
        failing, safe = special.log_ndtr(scaled), special.log_ndtr(-scaled)
        aims += [pool.log_weights + (failing + safe) / 2, pool.log_weights + failing / 2]
    chance = _SHARES @ special.softmax([*aims, np.zeros(len(score))], axis=1)
    return special.ndtr(score / typical), chance


def would_do_better(verdict: Verdict, n: int) -> bool:
    """Whether n correcting runs promise an answer, where n more of the usual ones do not."""
    pool, measured = verdict.pool, verdict.measurement
    assert pool is not None
    if verdict.jumps:
        # The runs would come from the surrogate's proposal, which stops short of the jump.
        return False
    (belief, chance), failing = _plan(pool, measured.errors), special.ndtr(pool.margin / pool.std)
    shares = np.minimum(pool.weights / max(float(pool.weights @ failing), 1e-300), 1e100)
    squares = failing * (1 - belief) ** 2 + (1 - failing) * belief**2
    half_width = critical_value(0.95) * math.sqrt(np.sum(shares**2 * squares / chance) / n)
    if n * (chance @ failing) < _FEW_FAILURES:
        return False
    if measured.half_width <= MAX_HALF_WIDTH:
        # The check failed for another cause than its width, which only signs can settle.
        return half_width < _MAX_HALF_WIDTH
    # More of the usual runs narrow the interval even if the surrogate learns nothing from them.
    projected = math.log1p(measured.half_width) * math.sqrt(len(measured.errors) / (len(measured.errors) + n))
    return half_width < min(projected, MAX_HALF_WIDTH)


class Correction:
    """Importance sampling of the true model, which can be continued."""

    _jumps = _regresses = False
    _batch_size: int | None = None

    def __init__(self, loop: LearningLoop) -> None:
        self.observations, self.rng, self._batch_size = loop.observations, loop.rng, loop.batch_size
        evaluator, verdict = loop.evaluator, loop.verdict()
        size = max(min(_POOL_POINTS, _POOL_VALUES // evaluator.dim), 5 * evaluator.remaining)
        proposal = learn_proposal(verdict.belief, self.rng, reach=1.0)
        self.pool = pool = BoundaryPool.draw(verdict.belief, proposal, size, self.rng)
        self.belief, self.chance = _plan(pool, verdict.measurement.errors)
        self.weights: FloatArray = pool.weights / (size * self.chance)
        self.rows = np.empty(0, dtype=int)
        self.failed = np.empty(0, dtype=bool)
        self._jumps, self._regresses = verdict.jumps, isinstance(verdict.belief.main, Regression)
        self._overlooked = self._weights_of_overlooked_failures(verdict)

    def _weights_of_overlooked_failures(self, verdict: Verdict) -> FloatArray:
        """Weigh the runs known to fail that the surrogate is sure are safe, as if they had been drawn."""
        points = self.observations.points[self.observations.margin >= 0]
        if not len(points):
            return np.empty(0)
        margin, std = verdict.belief.margin(points)
        return np.asarray(
            np.exp(log_importance(self.pool.proposal, points.U))[margin < -3 * std] / _SHARES[-1]
        )

    def run(self, n: int) -> None:
        """Run the true model on n more points."""
        rows = self.rng.choice(len(self.chance), size=n, p=self.chance)
        first, size = len(self.observations), self._batch_size or max(n, 1)
        for batch in np.split(rows, range(size, n, size)):
            added = self.observations.run(self.pool.U[batch])
            self.rows = np.append(self.rows, batch)
            self.failed = np.append(self.failed, self.observations.margin[added] >= 0)
        if self._regresses:
            # The deeper half of the failures may meet a ceiling that has no bearing on the boundary.
            shallow = first + np.flatnonzero(self.pool.margin[rows] < self.pool.depth)
            self._jumps |= land_on_a_plateau(self.observations, shallow)

    def misplaced(self) -> tuple[float, float]:
        """Return the shares of the surrogate's probability that are wrongly in, and that it has left out."""
        weights, predicted = self.weights[self.rows], self.pool.margin[self.rows] >= 0
        wrong = weights * (predicted != self.failed) / (self.pool.probability or 1.0)
        # Either may be a run more than was seen.
        return min(float(np.mean(wrong * predicted)) + 1 / len(wrong), 1), float(
            np.mean(wrong * ~predicted)
        ) + 1 / len(wrong)

    def summary(self, confidence: float) -> dict[str, Any]:
        """Return the fields of the estimate."""
        n, n_failed = len(self.rows), int(self.failed.sum())
        diagnostics: dict[str, Any] = {"correction_calls": n, "correction_failures": n_failed}
        if not n_failed:
            # The runs lean towards failure, so the bound for as many plain draws is a cautious one.
            high = binomial_interval(0, n, confidence)[1]
            message = f"None of the {n} correcting runs failed, so trust only the upper bound. {_REMEDY}"
            error = {"std_error": high / critical_value(confidence), "interval": (0.0, high)}
            return {"value": 0.0, **error, "warnings": [message], "diagnostics": diagnostics}
        value, variance, diagnostics["control_variate"] = self._mean_and_variance()
        half_width = critical_value(confidence, max(n - 1, 1)) * math.sqrt(variance)
        # Wrong signs too rare to have been drawn leave no trace in the variance. Allow for as many as a
        # count of zero permits, each with the usual weight of a failure.
        unseen = binomial_interval(0, n, 2 * confidence - 1)[1] * np.median(
            self.weights[self.rows][self.failed]
        )
        half_width = math.hypot(half_width, unseen)
        return {
            "value": value,
            "std_error": half_width / critical_value(confidence),
            "interval": (value - half_width, value + half_width),
            "warnings": self._warnings(value, half_width * critical_value(0.95) / critical_value(confidence)),
            "diagnostics": diagnostics,
        }

    def _mean_and_variance(self) -> tuple[float, float, bool]:
        """Each run's coefficient is fitted to the other runs, which keeps its term exactly unbiased."""
        believed, weights, n = self.pool.weights * self.belief, self.weights[self.rows], len(self.rows)
        plain, control = weights * self.failed, weights * self.belief[self.rows] - believed.mean()
        others = max(n - 1, 1)
        products = (plain @ control - plain * control) - (plain.sum() - plain) * (
            control.sum() - control
        ) / others
        squares = (control @ control - control**2) - (control.sum() - control) ** 2 / others
        coefficients = np.clip(products / np.maximum(squares, 1e-300), 0, 1)
        terms = plain - coefficients * control
        variance = terms.var() / others + believed.var() / len(believed)
        return float(terms.mean()), float(variance), bool(coefficients.any())

    def _warnings(self, value: float, half_width: float) -> list[str]:
        n, n_failed = len(self.rows), int(self.failed.sum())
        if n_failed < _FEW_FAILURES or half_width > _MAX_HALF_WIDTH * value:
            return [
                f"The {n} correcting runs, of which {n_failed} failed, are too few to settle the probability "
                f"with this surrogate. {_REMEDY}"
            ]
        if np.any(self._overlooked > n * value):
            return [f"The model fails in a likely region that the surrogate takes for safe. {_REMEDY}"]
        return [JUMP] * self._jumps
