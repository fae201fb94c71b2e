"""Whether the surrogate may answer for the model, and with what error."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import stats

from uqlearn._support.numerics import root_mean_square
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import critical_value
from uqlearn.pipeline._belief import Belief, Regression, Sides
from uqlearn.pipeline._blind_spots import FAR, JUMP, folds_miss_a_failure, jumps_across, takes_for_safe
from uqlearn.pipeline._boundary import BoundaryPool
from uqlearn.pipeline._measure import (
    Errors,
    Measurement,
    independent_pieces,
    measure,
    unsure_signs,
    with_step,
    with_surprises,
)
from uqlearn.pipeline._observations import Observations
from uqlearn.pipeline._training import Training, step_at_threshold
from uqlearn.surrogates import (
    MIN_NEAR,
    HeldOut,
    PerOutput,
    SurrogateCheck,
    judge_beyond_runs,
    judge_globally,
    judge_near,
)

# The widest interval that passes. Past it, the measurements are too skewed for their spread to be trusted.
MAX_HALF_WIDTH = 0.2
# The largest factor of bias that may be removed. It rests on the errors being independent of the margin,
# which a surrogate this far off no longer assures.
_MAX_BIAS = 1.5
# Fewer runs from the boundary than this give no usable spread, and the nearest runs stand in for them.
_LEAST_DRAWN, _STAND_INS = 8, 20
# The latest share of the runs, whose forecasts test the folds. It is what one of five folds leaves out.
_LATEST = 0.2
# A surprise is an error this many times the median of its batch, among at least so many drawn runs: normal
# errors hardly ever give one. They are sought among the later half of the runs.
_SURPRISE, _LEAST_PEERS = 10, 5
_REMEDY = "Raise the budget, or try another surrogate."


@dataclass(frozen=True, eq=False)
class Verdict:
    """The check that the user sees, the one over the inputs' distribution, and what they rest on.

    `jumps` says that the output jumps across the threshold, and `confirmed` that the folds foresee the
    failures.
    """

    belief: Belief
    surrogate: Any
    check: SurrogateCheck
    overall: SurrogateCheck
    pool: BoundaryPool | None = None
    measurement: Measurement = field(default_factory=Measurement)
    jumps: bool = False
    confirmed: bool = True


def outlook(belief: Belief, training: Training, pool: BoundaryPool) -> Measurement:
    """Foresee the interval from the size of the latest forecast errors, which takes no folds."""
    if not pool.probability:
        return Measurement()
    half_width = 0.0
    if isinstance(belief.main, Regression):
        down, up = pool.exceedance(np.array([-1.0, 1.0]) * pool.mean_std)
        # Two deviations of one measurement, over the root of their number.
        half_width = math.log(up / max(down, 1e-300)) / math.sqrt(max(training.observations.drawn.sum(), 1))
    return Measurement.about(1.0, half_width).widened(*unsure_signs(belief, pool))


def judge(belief: Belief, training: Training, pool: BoundaryPool | None, rng: np.random.Generator) -> Verdict:
    """Cross-validate; given a pool, judge by what the errors do to the probability."""
    observations, main, unseen = training.observations, belief.main, training.cross_fitted()
    if isinstance(main, Sides):
        assert pool is not None
        check = _judge_classifier(observations.margin[observations.finished][unseen.rows], unseen)
        surrogate = main.fit.exported(observations.points)
        return Verdict(belief, surrogate, check, check, pool, outlook(belief, training, pool))
    surrogate = PerOutput.of([fit.exported(observations.points) for fit in main.fits])
    truth = observations.runs.y[observations.finished][unseen.rows]
    check = judge_globally(truth, unseen.mean.reshape(truth.shape))
    overall = judge_beyond_runs(
        check, main.outputs, [fold.outputs for fold in fold_fits(main, training)], observations.points.inputs
    )
    if pool is None:
        return Verdict(belief, surrogate, overall, overall)
    measurement = _measured(main, training, pool, rng).widened(*unsure_signs(belief, pool))
    # From here on the deviations are on the scale of the held-out errors.
    size = float(np.clip(root_mean_square(measurement.errors), 1e-3, 1e9)) if len(measurement.errors) else 1.0
    belief = replace(belief, main=main.scaled(size))
    pool = replace(pool, std=size * pool.std) if belief.crashes is None else pool.under(belief)
    measurement = replace(measurement, errors=measurement.errors / size)
    check = _judge_near(check, main, observations, unseen)
    if jumps := jumps_across(observations, measurement):
        check = replace(check, passed=False, reason=JUMP)
    elif min(check.n_near) >= MIN_NEAR:
        objection = _objection(belief, observations, pool, measurement)
        reason = f"Its errors near the threshold can move the probability by {measurement.half_width:.1%}."
        check = replace(check, passed=objection is None, reason=objection or reason)
    confirmed = not folds_miss_a_failure(main.scaled(size), training, pool, measurement)
    return Verdict(belief, surrogate, check, overall, pool, measurement, jumps, confirmed)


def _errors(main: Regression, observations: Observations, unseen: HeldOut) -> tuple[FloatArray, ...]:
    """Return the predicted margins, their errors, and the deviations that were expected of those."""
    predicted, std = main.as_margin(unseen.mean, unseen.std)
    return predicted, main.decide(observations.outputs[unseen.rows])[0] - predicted, std


def _measured(
    main: Regression, training: Training, pool: BoundaryPool, rng: np.random.Generator
) -> Measurement:
    observations, unseen = training.observations, training.cross_fitted()
    predicted, errors, stds = _errors(main, observations, unseen)
    pieces = independent_pieces(main, pool, rng)
    # A run that was drawn from a boundary since abandoned says nothing of this one.
    in_band = np.abs(predicted) <= FAR * math.hypot(pool.mean_std, pool.depth)
    drawn = observations.drawn[observations.finished][unseen.rows] & in_band
    if drawn.sum() < _LEAST_DRAWN:
        # Runs that were not drawn show how large the errors are, and not how they lean or cancel.
        rows = np.argsort(np.abs(predicted))[:_STAND_INS]
        both_ways = np.append(errors[rows], -errors[rows])
        measurement = measure(
            pool, Errors(both_ways, np.tile(stds[rows], 2), both_ways), min(pieces or 1, len(rows))
        )
        spread = math.exp(min(_jackknife(main, training, pool), 100))
        return measurement.widened(1 - 1 / spread, spread - 1)
    optimism = _optimism(main, training, unseen.rows[drawn], (errors / stds)[drawn])
    points = observations.points[observations.finished][unseen.rows[drawn]]
    fitted = (predicted + errors)[drawn] - main.decide(main.outputs(points))[0]
    measurement = measure(pool, Errors(errors[drawn], stds[drawn], fitted), pieces or math.inf, optimism)
    measurement = with_surprises(measurement, pool, *_surprises(main, training, unseen.rows[drawn]))
    step = step_at_threshold(observations.margin[observations.finished])
    return measurement if step is None else with_step(measurement, pool, step[1] - step[0])


def _jackknife(main: Regression, training: Training, pool: BoundaryPool) -> float:
    """Return the 95% half-width of the log probability, from its spread among the folds' fits."""
    margins = [fold.decide(fold.outputs(pool.points))[0] for fold in fold_fits(main, training)]
    logs = np.log(np.mean(pool.weights * (np.array(margins) >= 0), axis=1) + 1e-300)
    return critical_value(0.95) * float(logs.std()) * math.sqrt(len(logs) - 1)


def fold_fits(main: Regression, training: Training) -> list[Regression]:
    by_output = (part.fits for part in training.held_out())
    return [replace(main, fits=fits) for fits in zip(*by_output, strict=True)]


def _surprises(main: Regression, training: Training, rows: IntArray) -> FloatArray:
    """Return the forecast errors, and their deviations, of those of the rows that were a surprise."""
    found = peers = np.empty((2, 0))
    for batch in training.batches(len(training.observations) // 2):
        pairs = np.array(_errors(main, training.observations, batch)[1:])
        peers = np.hstack([peers, pairs[:, np.isin(batch.rows, rows)]])
        if peers.shape[1] >= _LEAST_PEERS:
            sizes = np.abs(peers[0] / peers[1])
            found, peers = np.hstack([found, peers[:, sizes > _SURPRISE * np.median(sizes)]]), peers[:, :0]
    return found


def _optimism(main: Regression, training: Training, rows: IntArray, held_out: FloatArray) -> float:
    """Return how much larger the latest forecast errors are than the held-out ones, with 95% confidence.

    A fold starts from the whole fit, so it may know a plane or a direction that only its own runs revealed.
    """
    latest = training.forecasts(int(_LATEST * len(training.observations)))
    if latest is None or (drawn := np.isin(latest.rows, rows)).sum() < 2 or not held_out.any():
        return 1.0
    _, errors, stds = _errors(main, training.observations, latest)
    ratio = np.mean((errors / stds)[drawn] ** 2) / np.mean(held_out**2)
    return math.sqrt(max(ratio / stats.f.ppf(0.95, drawn.sum(), len(held_out)), 1))


def _objection(
    belief: Belief, observations: Observations, pool: BoundaryPool, measurement: Measurement
) -> str | None:
    """Return why the measurement cannot be trusted, if there is a reason."""
    if not pool.probability:
        return f"The surrogate fails nowhere, but runs do. {_REMEDY}"
    if measurement.half_width > MAX_HALF_WIDTH:
        moved = f"{min(measurement.half_width, 1e4):.1%}, over {MAX_HALF_WIDTH:.0%}"
        return f"Its errors near the threshold can move the probability by {moved}. {_REMEDY}"
    if not 1 / _MAX_BIAS < measurement.factor < _MAX_BIAS:
        return f"Its probability is off by a factor of {measurement.factor:.2g}, too much to mend. {_REMEDY}"
    if (failed := observations.margin >= 0).any():
        predicted = belief.margin(observations.points[failed])
        if takes_for_safe(*predicted, observations.own_points.U[failed], pool, measurement):
            return f"The model fails in a likely region that the surrogate takes for safe. {_REMEDY}"
    return None


def _judge_classifier(margin: FloatArray, unseen: HeldOut) -> SurrogateCheck:
    labels, predicted = (margin >= 0).astype(float), (unseen.mean[:, 0] >= 0).astype(float)
    check = judge_near(judge_globally(labels, predicted), labels - 0.5, predicted - 0.5, 0.5)
    reason = "Inconclusive: pass or fail does not show how far off the boundary is. Only true runs can."
    return replace(check, passed=False, reason=reason)


def _judge_near(
    check: SurrogateCheck, main: Regression, observations: Observations, unseen: HeldOut
) -> SurrogateCheck:
    problem, predicted = main.problem, main.decide(unseen.mean)[0]
    above, below = problem.thresholds
    threshold = below if above is None else above if below is None else (below, above)
    margin = main.decide(observations.outputs[unseen.rows])[0]
    return judge_near(check, margin, predicted, threshold, "Raise the budget.", falling=above is None)
