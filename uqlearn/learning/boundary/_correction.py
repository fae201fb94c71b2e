"""An unbiased estimate from true runs, with the frozen surrogate as guide and control variate.

A large pool is drawn from the proposal, and the true model is run on a subsample of it, chosen where the
surrogate is least sure. The pool's mean of the surrogate's chances, plus the subsample's reweighted mean of
truth less chance, has the true probability as its expectation however poor the surrogate is.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from uqlearn._support.causes import Concern
from uqlearn._support.numerics import root_mean_square
from uqlearn._support.typing import FloatArray
from uqlearn.core import ProbabilityEstimate, Problem, binomial_interval, critical_value
from uqlearn.learning._log import Batch, Draw, key_of
from uqlearn.learning._state import State, Target
from uqlearn.learning.boundary._measure import FAR
from uqlearn.learning.boundary._pool import POOL_POINTS, Pool, learn_proposal
from uqlearn.learning.boundary._verdict import MAX_HALF_WIDTH, Verdict, on_a_plateau
from uqlearn.learning.fits._evidence import MIN_RUNS, Evidence
from uqlearn.learning.fits._fit import Fit
from uqlearn.sampling import log_importance

# The numbers in the pool's points: enough to add little variance, and quick to predict at.
_POOL_VALUES = 3_000_000
# The typical error is taken for at least this share of the root-mean-square one.
_LEAST_TYPICAL = 0.03
_REMEDY = "Raise the budget, try another surrogate, or run CrossEntropy on the model itself."


@dataclass(frozen=True, eq=False)
class Plan:
    """Each point's chance of failing, by the typical error and by the full one, and of being run."""

    fit: Fit
    pool: Pool
    chances: FloatArray
    full_chances: FloatArray
    odds: FloatArray
    #: The size of the errors, in the pool's deviations.
    size: float

    @classmethod
    def of(cls, verdict: Verdict, pool: Pool) -> "Plan":
        # A few jumps can make up most of the error, and so can a bias. The typical one is then far smaller.
        errors, size, centre, typical = verdict.measurement.errors, 1.0, 0.0, 1.0
        if errors.any():
            size = float(root_mean_square(errors))
            centre = float(np.median(errors)) / size
            typical = float(
                np.clip(stats.median_abs_deviation(errors / size, scale="normal"), _LEAST_TYPICAL, 1)
            )
        score, aims = np.clip(pool.margin / pool.std / size + centre, -1e100, 1e100), [np.zeros(len(pool.U))]
        for scaled in (score / typical, score):
            # The log odds that minimise the variance, with the control variate and without it.
            failing, safe = special.log_ndtr(scaled), special.log_ndtr(-scaled)
            aims += [pool.log_weights + (failing + safe) / 2, pool.log_weights + failing / 2]
        odds = special.softmax(aims, axis=1).mean(axis=0)
        return cls(verdict.fit, pool, special.ndtr(score / typical), special.ndtr(score - centre), odds, size)


def would_do_better(verdict: Verdict, foreseen: float, n: int) -> bool:
    """Whether n correcting runs promise an answer, where n more of the usual ones do not.

    `foreseen` is the half-width by the latest forecasts. It shows a surrogate that has just found its form,
    which the measured one does only when that surrogate's runs outnumber the earlier.
    """
    if getattr(verdict.objection, "cause", "plateau") == "plateau":
        # The runs would come from the surrogate's proposal, which stops short of the plateau's edge.
        return False
    if verdict.fit.classifies:
        return not verdict.fit.classification.fit.guide.has_covariance
    plan, measured = Plan.of(verdict, verdict.pool), verdict.measurement
    failing, weights = plan.full_chances, verdict.pool.weights
    shares = np.minimum(weights / max(float(weights @ failing), 1e-300), 1e100)
    squares = failing * (1 - plan.chances) ** 2 + (1 - failing) * plan.chances**2
    half_width = critical_value(0.95) * math.sqrt(np.sum(shares**2 * squares / plan.odds) / n)
    # More of the usual runs narrow the interval even if the surrogate learns nothing from them.
    shrinking = math.sqrt(len(measured.errors) / (len(measured.errors) + n))
    rival = math.log1p(min(measured.half_width, foreseen)) * shrinking
    # A check that failed for another cause than its width can be settled by signs alone.
    limit = min(rival, MAX_HALF_WIDTH) if measured.half_width > MAX_HALF_WIDTH else 2 * MAX_HALF_WIDTH
    return bool(n * (plan.odds @ failing) >= MIN_RUNS and half_width < limit)


@dataclass(frozen=True, eq=False)
class Correction(Target):
    """Importance sampling of the true model. Each run keeps its weights, which outlast the surrogate."""

    problem: Problem
    verdict: Verdict
    confidence: float

    @cached_property
    def key(self) -> str:
        return key_of("correction", self.problem)

    @property
    def wants_gradients(self) -> bool:
        return False

    def is_ready(self, state: State) -> bool:
        return True

    def learn(self, state: State, rng: np.random.Generator) -> Any:
        if state.fit is not None:
            return state.fit
        predictor = self.verdict.predictor
        size = max(
            min(_POOL_VALUES // predictor.problem.inputs.dim, 2 * MIN_RUNS * POOL_POINTS), state.remaining
        )
        return Plan.of(self.verdict, Pool.draw(predictor, learn_proposal(predictor, rng), size, rng))

    def batch_size(self, state: State) -> int:
        return state.batch_size or state.remaining

    def propose(self, state: State, n: int, rng: np.random.Generator) -> Batch:
        plan, pool = state.fit, state.fit.pool
        rows, believed = rng.choice(len(plan.odds), size=n, p=plan.odds), pool.weights * plan.chances
        own = [pool.weights / (len(believed) * plan.odds), plan.chances, pool.margin / (pool.depth or 1)]
        shared = believed.mean(), believed.var() / len(believed)
        draws = (
            Draw(self.key, (*figures, *map(float, shared))) for figures in np.transpose(own)[rows].tolist()
        )
        return Batch(self.problem.inputs.from_standard(pool.U[rows]), tuple(draws))

    def assess(self, state: State, rng: np.random.Generator) -> ProbabilityEstimate:
        evidence = Evidence.of(state.log, self.problem, self.problem.judged, targeted=True)
        figures = state.log.figures(self.key, 5)[evidence.rows]
        counted = ~np.isnan(figures[:, 0])
        (weights, chances, depths, believed, pool_variance), failed = (
            figures[counted].T,
            evidence.margin[counted] >= 0,
        )
        n, n_failed, z = len(failed), int(failed.sum()), critical_value(self.confidence)
        # Either share of wrong signs may be a run more than was seen.
        wrong = weights * ((depths >= 0) != failed) / (state.fit.pool.probability or 1.0)
        misplaced = [float(np.mean(wrong * side)) + 1 / n for side in (depths >= 0, depths < 0)]
        notes = {"correction_calls": n, "correction_failures": n_failed, "misplaced": misplaced}
        method = "SurrogatePipeline: corrected on the true model"
        # The runs lean towards failure, so the bound for as many plain draws is a cautious one.
        high = binomial_interval(0, n, self.confidence)[1]
        finding = f"None of the {n} correcting runs failed, so trust only the upper bound."
        result = ProbabilityEstimate(
            value=0.0,
            std_error=high / z,
            interval=(0.0, high),
            confidence=self.confidence,
            n_calls=state.n_calls,
            method=method,
            warnings=(Concern("few_failures", finding, _REMEDY),),
            diagnostics=notes,
        )
        if not n_failed:
            return result
        terms, notes["control_variate"] = _terms(weights * failed, weights * chances - believed)
        value, variance = float(terms.mean()), terms.var() / max(n - 1, 1) + pool_variance.max()
        # Wrong signs too rare to have been drawn leave no trace in the variance. Allow for as many as a
        # count of zero permits, each with the usual weight of a failure.
        unseen = binomial_interval(0, n, 2 * self.confidence - 1)[1] * np.median(weights[failed])
        half = math.hypot(critical_value(self.confidence, max(n - 1, 1)) * math.sqrt(variance), unseen)
        warnings = []
        if n_failed < MIN_RUNS or critical_value(0.95) * half / z > 2 * MAX_HALF_WIDTH * value:
            finding = (
                f"The {n} correcting runs, of which {n_failed} failed, are too few to settle the probability."
            )
            warnings.append(Concern("wide_interval", finding, _REMEDY))
        elif self._overlooks(state.fit, n * value):
            finding = "The model fails in a likely region that the surrogate takes for safe."
            warnings.append(Concern("missed_failures", finding, _REMEDY))
        # The deeper half of the failures may meet a ceiling that has no bearing on the boundary.
        elif not self.verdict.fit.classifies and on_a_plateau(evidence, counted & (figures[:, 2] < 1)):
            finding = "Runs near the surrogate's boundary keep failing with one output, as at a jump."
            warnings.append(
                Concern("plateau", finding, "Use KrigingClassifier, or CrossEntropy on the model.")
            )
        fields: dict[str, Any] = {
            "value": value,
            "std_error": half / z,
            "interval": (value - half, value + half),
        }
        return replace(
            result,
            warnings=(*warnings, *evidence.unvaried(value / MIN_RUNS), *self.verdict.unexamined),
            **fields,
        )

    def _overlooks(self, plan: Plan, total: float) -> bool:
        """Whether a known failure that the surrogate takes for safe would, if drawn, outweigh all runs."""
        evidence = self.verdict.fit.evidence
        if not len(points := evidence.points[evidence.margin >= 0]):
            return False
        margin, std = self.verdict.predictor.margin(points)
        weights = np.exp(log_importance(plan.pool.proposal, points.U))[margin < -FAR * plan.size * std]
        return bool(np.any(weights / (len(plan.odds) * plan.odds.min()) > total))


def _terms(plain: FloatArray, control: FloatArray) -> tuple[FloatArray, bool]:
    """Each run's coefficient is fitted to the other runs, which keeps its term exactly unbiased."""
    others, rest = max(len(plain) - 1, 1), control.sum() - control
    products = plain @ control - plain * control - (plain.sum() - plain) * rest / others
    coefficients = np.clip(
        products / np.maximum(control @ control - control**2 - rest**2 / others, 1e-300), 0, 1
    )
    return plain - coefficients * control, bool(coefficients.any())
