"""The problem with a surrogate as its model, carrying that surrogate's error."""

from dataclasses import replace
from typing import Any

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn.core import MIN_Q2, Approximation, Problem
from uqlearn.learning.boundary._verdict import Verdict
from uqlearn.learning.fits._fit import Fit
from uqlearn.models import Model
from uqlearn.surrogates import SurrogateCheck


def cheap_problem(fit: Fit, check: SurrogateCheck | None = None) -> Problem:
    """Return it with the error over all the inputs, by this check or by the fit's own."""
    evidence, predictor, problem = fit.evidence, fit.predictor, fit.evidence.problem
    event: dict[str, Any] = {"above": 0.0}
    model = Model(predictor, by_name=False, n_jobs=1)
    if fit.classifies:
        finding = "The surrogate is a classifier of failure, and says nothing of the output's values."
        concerns: tuple[str, ...] = (
            Concern("surrogate_check", finding, "Swap a problem that has no threshold."),
        )
    else:
        above, below = (
            (problem.above, problem.below) if evidence.targeted or not problem.judged else (None, None)
        )
        cut = np.float64(fit.regression.cut * np.max(fit.regression.units))
        event = {"above": above, "below": below, "system": None if above is below is None else problem.system}
        if cut:
            above, below = problem.thresholds
            event |= {
                "above": None if above is None else above + cut,
                "below": None if below is None else below - cut,
                "system": None,
            }
        model.output_names, check = evidence.runs.names, check or fit.overall_check
        finding, poor = f"The surrogate did not pass its check. {check.reason}", np.ravel(check.q2) < MIN_Q2
        concerns = (Concern("surrogate_check", finding, about=poor if poor.any() else None),) * (
            not check.passed
        )
    has_event = event["above"] is not None or event.get("below") is not None
    on_error = problem.on_error if has_event or problem.on_error == "raise" else "skip"
    cheap, concerns = (
        Problem(model, problem.inputs, on_error=on_error, **event),
        (*concerns, *evidence.unvaried()),
    )
    cheap.approximation = Approximation(
        n_calls=evidence.log.n_calls,
        check=check,
        rmse=np.atleast_1d(np.inf if check is None else check.rmse),
        q2=np.atleast_1d(0.0 if check is None else check.q2),
        concerns=concerns,
        probability_factors=(0.0, np.inf),
        probability_concerns=concerns,
        surrogate=None if fit.classifies or predictor.crashes or problem.stated else fit.exported(),
        misplaced=1.0,
        n_given=max(len(evidence) - evidence.log.n_calls, 0),
        original=problem,
    )
    return cheap


def cheap_boundary(verdict: Verdict, *, debiased: bool) -> Problem:
    """With `debiased`, the measured bias is taken out of a probability. Else it widens the interval."""
    cheap, measured = cheap_problem(verdict.fit), verdict.measurement
    factor = measured.factor if debiased else 1.0
    return with_error(
        cheap,
        check=verdict.check,
        probability_factors=(min(measured.low / factor, 1.0), max(measured.high / factor, 1.0)),
        probability_concerns=verdict.warnings,
        probability_correction=factor,
        misplaced=measured.misplaced,
    )


def with_error(cheap: Problem, **fields: Any) -> Problem:
    """Change what a cheap problem of our own making says of its error."""
    assert cheap.approximation is not None
    cheap.approximation = replace(cheap.approximation, **fields)
    return cheap
