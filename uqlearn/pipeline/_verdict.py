"""Whether the surrogate may answer for the model, and with what error."""

from dataclasses import replace
from typing import Any

import numpy as np

from uqlearn.core import Problem
from uqlearn.core._approximation import Approximation
from uqlearn.models import Model
from uqlearn.pipeline._emulator import Emulator
from uqlearn.pipeline._fits import RegressionFit
from uqlearn.pipeline._pool import Pool
from uqlearn.surrogates._check import MIN_NEAR, MIN_Q2, SurrogateCheck, judge_globally, judge_near

# The most that the surrogate's error may move the probability. Past this, the error model is itself in doubt.
MAX_DOUBT = 0.2
# Points on which the folds are compared: enough to reach four standard deviations in a few inputs.
_LAW_POINTS = 5000
_REMEDY = "Raise the budget, or try another surrogate."


def judge(emulator: Emulator, pool: Pool | None) -> SurrogateCheck:
    """Check a cross-validated emulator; given a pool, by what its errors can do to the probability."""
    fit = emulator.fit
    if not isinstance(fit, RegressionFit):
        labels, predicted = fit.target.astype(float), (fit.held_out >= 0).astype(float)
        check = judge_near(judge_globally(labels, predicted), labels - 0.5, predicted - 0.5, 0.5)
        reason = "Inconclusive: pass or fail does not show how far off the boundary is. Only true runs can."
        return replace(check, passed=False, reason=reason)
    if pool is None:
        return _judge_over_law(emulator, fit)
    check = judge_globally(fit.target, fit.held_out)
    problem = emulator.problem
    predicted, _ = fit.as_margin(fit.held_out, fit.held_out_std)
    threshold = problem.below if problem.above is None else problem.above
    if problem.above is not None and problem.below is not None:
        threshold = (problem.below, problem.above)
    check = judge_near(check, fit.true_margin, predicted, threshold, too_few="Raise the budget.")
    if problem.above is None:
        check = replace(check, n_near=check.n_near[::-1])
    if min(check.n_near) < MIN_NEAR:
        return check
    if not pool.probability:
        return replace(check, passed=False, reason=f"The surrogate fails nowhere, but runs do. {_REMEDY}")
    reason = f"Its errors near the threshold can move the probability by {pool.doubt:.1%}"
    passed = pool.doubt <= MAX_DOUBT
    return replace(
        check, passed=passed, reason=f"{reason}." if passed else f"{reason}, over {MAX_DOUBT:.0%}. {_REMEDY}"
    )


def swapped_problem(
    emulator: Emulator, check: SurrogateCheck, pool: Pool | None, n_calls: int, concerns: list[str]
) -> Problem:
    """Return the problem with the emulator as its model, carrying the emulator's error."""
    problem, fit = emulator.problem, emulator.fit
    event: dict[str, Any] = {"above": problem.above, "below": problem.below, "system": problem.system}
    overall = check
    if isinstance(fit, RegressionFit):
        # With no pool, the check has been made over the inputs' law already.
        overall = check if pool is None else _judge_over_law(emulator, fit)
        if fit.cut:
            event["above"] = None if problem.above is None else problem.above + np.float64(fit.cut)
            event["below"] = None if problem.below is None else problem.below - np.float64(fit.cut)
    else:
        event = {"above": 0.0}
    swapped = Problem(
        Model(emulator, by_name=False, n_jobs=1), problem.inputs, on_error=problem.on_error, **event
    )
    swapped.approximation = Approximation(
        n_calls=n_calls,
        check=check,
        rmse=np.atleast_1d(overall.rmse),
        q2=np.atleast_1d(overall.q2),
        concerns=(*_concerns(overall), *concerns),
        probability_factors=(0.0, np.inf) if pool is None else pool.factors,
        probability_concerns=(*_concerns(check), *concerns),
        surrogate=emulator.surrogate()
        if isinstance(fit, RegressionFit) and emulator.crashes is None
        else None,
    )
    return swapped


def _judge_over_law(emulator: Emulator, fit: RegressionFit) -> SurrogateCheck:
    """Judge by the held-out errors or, if that is larger, by how far the folds disagree over the inputs' law.

    A polynomial can fit every run and still be wild in the tails, where no run is there to be held out.
    """
    check = judge_globally(fit.target, fit.held_out)
    dim = emulator.problem.inputs.standard_dim
    U = np.random.default_rng(0).standard_normal((_LAW_POINTS, dim))
    gap = fit.disagreement(emulator.features(U)).reshape(np.shape(check.rmse))
    spread = fit.target.std(axis=0)
    q2 = np.minimum(check.q2, 1 - (gap / np.where(spread > 0, spread, np.nan)) ** 2)
    check = replace(check, rmse=np.maximum(check.rmse, gap)[()], q2=q2[()])
    if not check.passed or np.nanmin(q2) >= MIN_Q2:
        return check
    reason = f"It fits the runs, but its folds disagree between them or in the inputs' tails. {_REMEDY}"
    return replace(check, passed=False, reason=reason)


def _concerns(check: SurrogateCheck) -> tuple[str, ...]:
    return () if check.passed else (f"The surrogate did not pass its check. {check.reason}",)
