"""Whether the surrogate may answer for the model, and with what error."""

from dataclasses import replace

import numpy as np

from uqlearn.core import Problem
from uqlearn.core._approximation import Approximation
from uqlearn.models import Model
from uqlearn.pipeline._emulator import Emulator
from uqlearn.pipeline._fits import RegressionFit
from uqlearn.pipeline._pool import Pool
from uqlearn.surrogates._check import MIN_NEAR, SurrogateCheck, judge_globally, judge_near

# The most that the surrogate's error may move the probability. Past this, the error model is itself in doubt.
MAX_DOUBT = 0.2
_REMEDY = "Raise the budget, or try another surrogate."


def judge(emulator: Emulator, pool: Pool | None) -> SurrogateCheck:
    """Check a cross-validated emulator; given a pool, by what its errors can do to the probability."""
    fit = emulator.fit
    if not isinstance(fit, RegressionFit):
        labels, predicted = fit.target.astype(float), (fit.held_out >= 0).astype(float)
        check = judge_near(judge_globally(labels, predicted), labels - 0.5, predicted - 0.5, 0.5)
        reason = "Inconclusive: pass or fail does not show how far off the boundary is. Only true runs can."
        return replace(check, passed=False, reason=reason)
    check = judge_globally(fit.target, fit.held_out)
    if pool is None:
        return check
    problem = emulator.problem
    predicted, _ = fit.as_margin(fit.held_out, fit.held_out_std)
    threshold = problem.below if problem.above is None else problem.above
    if problem.above is not None and problem.below is not None:
        threshold = (problem.below, problem.above)
    check = judge_near(check, fit.true_margin, predicted, threshold)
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


def swapped_problem(emulator: Emulator, check: SurrogateCheck, pool: Pool | None, n_calls: int) -> Problem:
    """Return the problem with the emulator as its model, carrying the emulator's error."""
    problem, fit = emulator.problem, emulator.fit
    event = {"above": problem.above, "below": problem.below, "system": problem.system}
    overall = check
    if isinstance(fit, RegressionFit):
        overall = judge_globally(fit.target, fit.held_out)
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
        concerns=_concerns(overall),
        probability_factors=(0.0, np.inf) if pool is None else pool.factors,
        probability_concerns=_concerns(check),
        surrogate=emulator.surrogate()
        if isinstance(fit, RegressionFit) and emulator.crashes is None
        else None,
    )
    return swapped


def _concerns(check: SurrogateCheck) -> tuple[str, ...]:
    return () if check.passed else (f"The surrogate did not pass its check. {check.reason}",)
