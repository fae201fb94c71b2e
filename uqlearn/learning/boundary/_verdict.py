"""Whether the surrogate may answer for the model at a boundary, and with what error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats

from uqlearn._support.causes import Concern
from uqlearn._support.typing import BoolArray
from uqlearn.core import NEGLIGIBLE_SHARE, ProbabilityEstimate, critical_value
from uqlearn.learning.boundary._measure import CANDIDATES, FAR, Measurement, by_holes, by_signs, by_values
from uqlearn.learning.boundary._pool import Pool
from uqlearn.learning.boundary._states import States
from uqlearn.learning.fits._evidence import MIN_RUNS, Evidence, advice_to_run
from uqlearn.learning.fits._fit import Fit
from uqlearn.learning.fits._margins import Margin, Predictor
from uqlearn.surrogates import MIN_NEAR, Points, SurrogateCheck, judge_globally, judge_near

# The widest interval that passes. Past it, the measurements are too skewed for their spread to be trusted.
MAX_HALF_WIDTH = 0.2
# A classifier's interval must have passed ever since it had this share of its runs.
_LATELY = 0.85
_FAILED = "The surrogate did not pass its check."
_OTHER_METHOD = "Try another surrogate, or run CrossEntropy on the model itself."


@dataclass(frozen=True, eq=False)
class Verdict:
    """The measured error, the check that the user sees, and why that failed if it did."""

    fit: Fit
    predictor: Predictor
    pool: Pool
    measurement: Measurement
    check: SurrogateCheck
    objection: str | None

    @property
    def value(self) -> float:
        return self.pool.probability * self.measurement.factor

    @property
    def interval(self) -> tuple[float, float]:
        return self.estimate(0.95).interval

    @property
    def half_width(self) -> float:
        return self.measurement.half_width

    @property
    def is_measured(self) -> bool:
        """Whether the interval rests on runs that were placed for it."""
        return self.fit.classifies or len(self.measurement.errors) > 0 or self.predictor.crashes is not None

    @property
    def warnings(self) -> tuple[str, ...]:
        return *filter(None, [self.objection]), *self.unvaried

    @property
    def unvaried(self) -> list[str]:
        return self.fit.evidence.unvaried(NEGLIGIBLE_SHARE * self.pool.probability) + self.unexamined

    @cached_property
    def unexamined(self) -> list[str]:
        return States.of(self.fit.evidence, self.predictor, self.pool).warnings

    def estimate(
        self, confidence: float, pool: Pool | None = None, measurement: Measurement | None = None
    ) -> ProbabilityEstimate:
        """Return the probability of this pool or of a finer one, with the sampling error added."""
        pool = pool or self.pool
        measurement, own = (measurement or self.measurement).widened(pool.sampling_error), pool.probability
        low, high = measurement.ends(confidence)
        interval = (own * low, min(own * high, 1.0)) if own else (0.0, 1.0)
        return ProbabilityEstimate(
            method="Importance sampling on a surrogate",
            value=own * measurement.factor,
            std_error=(interval[1] - interval[0]) / (2 * critical_value(confidence)),
            interval=interval,
            confidence=confidence,
            n_calls=self.fit.evidence.log.n_calls,
            warnings=self.warnings,
            diagnostics={"surrogate": self.fit.name, "check_passed": self.check.passed},
        )


def split(fit: Fit, predictor: Predictor, pool: Pool) -> tuple[Pool | None, tuple[Margin, Pool] | None]:
    """Return the pool as a regression sees it, and as a classifier does, each where it decides."""
    if fit.classifies or predictor.crashes is None:
        return (None, (predictor.main, pool)) if fit.classifies else (pool, None)
    (margin, std), (score, score_std) = (
        predictor.main.margin(pool.points),
        predictor.crashes.margin(pool.points),
    )
    margin, side = margin - predictor.shift, predictor.crash_side
    # Weights of all but 0 keep the sums finite where one of the two decides nothing.
    values = replace(pool, margin=margin, std=std, log_weights=pool.log_weights - 600 * (score >= 0))
    signs = replace(
        pool, margin=side * score, std=score_std, log_weights=pool.log_weights - 600 * (side * margin >= 0)
    )
    return values, (predictor.crashes, signs)


def judge(
    fit: Fit,
    predictor: Predictor,
    pool: Pool,
    drawn: BoolArray,
    outlooks: Sequence[tuple[int, float]],
    inside: Sequence[bool],
    rng: np.random.Generator,
) -> Verdict:
    """Measure what the errors do to the probability, and look for a reason not to believe that."""
    measurement, (values, signs) = Measurement(), split(fit, predictor, pool)
    share = values.probability / pool.probability if values and pool.probability else 0.0
    if pool.probability:
        measurement = Measurement.about(1.0, 0.0)
        if values and share > NEGLIGIBLE_SHARE**2:
            measurement = measurement.plus(by_values(fit, values, drawn, rng), share)
        if signs:
            measurement = measurement.plus(by_signs(*signs, pool.probability, 2 * CANDIDATES, rng))
        if fit.classifies:
            measurement = measurement.plus(by_holes(inside, fit.evidence.is_erratic))
    check = _check_of_signs(fit) if fit.classifies else _check_of_values(fit)
    objection = _objection(fit, predictor, pool, drawn, measurement, outlooks)
    decides = share > NEGLIGIBLE_SHARE or fit.classifies or not pool.probability
    if decides and min(check.n_near) < MIN_NEAR and getattr(objection, "cause", None) != "plateau":
        finding = check.reason.strip()
        objection = Concern("too_few_runs", finding, _advice(fit.evidence, drawn, math.inf, ()))
    reason = (
        objection
        or f"Its errors near the threshold can move the probability by {measurement.half_width:.1%}."
    )
    check = replace(check, passed=objection is None, reason=str(reason))
    return Verdict(fit, predictor, pool, measurement, check, objection and objection.after(_FAILED))


def _objection(
    fit: Fit,
    predictor: Predictor,
    pool: Pool,
    drawn: BoolArray,
    measurement: Measurement,
    outlooks: Sequence[tuple[int, float]],
) -> Concern | None:
    evidence, width = fit.evidence, measurement.half_width
    if not pool.probability:
        return Concern("missed_failures", "The surrogate fails nowhere, but runs do.", _OTHER_METHOD)
    if (
        drawn.sum() < MIN_RUNS
        and not evidence.space
        and (far := evidence.beyond(pool.points, pool.terms, 1 / 2))
    ):
        return far[0]
    if fit.classifies and not fit.classification.fit.guide.has_covariance:
        finding = (
            "Inconclusive: this classifier does not show how far off its boundary is. Only true runs can."
        )
        return Concern(
            "surrogate_check", finding, "Use KrigingClassifier, or a budget of 100 for the correction."
        )
    if not fit.classifies and on_a_plateau(evidence, drawn):
        finding = (
            "Runs on the surrogate's boundary keep failing with one output, as when that jumps across the "
            "threshold. A regression can put the edge of such a plateau anywhere."
        )
        return Concern("plateau", finding, "Use KrigingClassifier, or run CrossEntropy on the model itself.")
    if fit.classifies:
        width = lately(width, outlooks)
    if width > MAX_HALF_WIDTH:
        moved = f"{min(width, 1e4):.1%}, over {MAX_HALF_WIDTH:.0%}"
        finding = f"Its errors near the threshold can move the probability by {moved}."
        return Concern("wide_interval", finding, _advice(evidence, drawn, width, outlooks))
    if takes_for_safe(evidence, predictor, pool, measurement):
        finding = "The model fails in a likely region that the surrogate takes for safe."
        return Concern("missed_failures", finding, _OTHER_METHOD)
    return None


def lately(width: float, outlooks: Sequence[tuple[int, float]]) -> float:
    """A classifier narrows on the modes that it knows, and widens at each new one. Return its latest peak."""
    n = outlooks[-1][0]
    return max([width, *(each for runs, each in outlooks if runs >= _LATELY * n)])


def on_a_plateau(evidence: Evidence, counted: BoolArray) -> bool:
    """Whether the later of these runs keep failing with one output. Rounding ties them on both sides."""
    rows = np.flatnonzero(counted & evidence.finished & (2 * np.arange(len(evidence)) >= len(evidence)))
    distinct = rows[np.unique(evidence.runs.X[rows], axis=0, return_index=True)[1]]
    values, counts = np.unique(evidence.margin[distinct], return_counts=True)
    if not len(values) or evidence.step is not None:
        return False
    return bool(values[counts.argmax()] >= 0 and counts.max() >= MIN_NEAR * np.sort(np.append(1, counts))[-2])


def takes_for_safe(evidence: Evidence, predictor: Predictor, pool: Pool, measurement: Measurement) -> bool:
    """Whether a failed run that is not too far out to matter is predicted safe, beyond any measured error."""
    if not (failed := evidence.margin >= 0).any():
        return False
    margin, std = predictor.margin(evidence.points[failed])
    largest, U = (
        np.abs(measurement.errors).max(initial=FAR),
        Points(predictor.problem.inputs, evidence.runs.X[failed]).U,
    )
    likely = stats.chi2.sf((U**2).sum(axis=1), U.shape[1]) > NEGLIGIBLE_SHARE * pool.probability
    return bool(
        np.any(likely & (margin < -np.hypot(largest * np.maximum(std, pool.mean_std), pool.resolution)))
    )


def _advice(evidence: Evidence, drawn: BoolArray, width: float, outlooks: Sequence[tuple[int, float]]) -> str:
    """Forecast the runs that would bring the interval to half of the widest that passes.

    Its logarithm falls as it has over the later runs, and at least as the root of their number.
    """
    n, more = len(evidence), 2 * evidence.runs_to_start
    if drawn.sum() >= MIN_RUNS and math.isfinite(width):
        later = np.array(
            [(runs, math.log1p(each)) for runs, each in outlooks if 2 * runs >= n and 0 < each < math.inf]
        )
        fitted = len(later) and np.ptp(later[:, 0]) and -stats.linregress(*np.log(later.T)).slope
        more = n * ((2 * math.log1p(width) / MAX_HALF_WIDTH) ** (1 / np.clip(fitted, 1 / 2, 1)) - 1)
    if more > max(MIN_RUNS * n, MIN_RUNS**3):
        return f"The model is too rough for it, and more runs would not mend that. {_OTHER_METHOD}"
    return advice_to_run(more)


def _check_of_signs(fit: Fit) -> SurrogateCheck:
    assert fit.rival is not None
    unseen = fit.rival.held_out
    labels, predicted = 1.0 * (fit.evidence.margin[unseen.rows] >= 0), 1.0 * (unseen.mean >= 0)
    check = judge_near(judge_globally(labels, predicted), labels - 0.5, predicted - 0.5, 0.5)
    counts = int(np.sum(1 - labels)), int(labels.sum())
    reason = (
        f"Inconclusive: {counts[0]} runs are safe and {counts[1]} fail, and {MIN_NEAR} of each are needed."
    )
    return replace(check, n_near=counts, reason=reason)


def _check_of_values(fit: Fit) -> SurrogateCheck:
    regression, unseen, (above, below) = fit.regression, fit.held_out, fit.evidence.problem.thresholds
    event = fit.evidence.problem.event
    if len(event.above) > np.size(below if above is None else above):
        # A threshold stands for each entry of its series.
        above, below = (
            None if side is None else [None if math.isinf(each) else each for each in own.tolist()]
            for side, own in ((above, event.above), (below, event.below))
        )
    threshold = below if above is None else above if below is None else (below, above)
    margin, predicted = (
        regression.decide(each)[0] for each in (fit.evidence.outputs[unseen.rows], unseen.mean)
    )
    return judge_near(fit.check, margin, predicted, threshold, "", falling=above is None)
