"""From the surrogates that a user asks for to their fits."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.base import is_classifier

from uqlearn._support.checks import check_count, draw_seed
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.inputs import Inputs
from uqlearn.learning.fits._evidence import MIN_RUNS, Evidence
from uqlearn.learning.fits._fit import Fit
from uqlearn.learning.fits._low_fidelity import LowFidelity
from uqlearn.learning.fits._rival import Rival
from uqlearn.surrogates import (
    MANY_OUTPUTS,
    Candidate,
    Chooser,
    Points,
    automatic_candidates,
    boundary_classifier,
    check_surrogates,
    fitting,
    folds,
    given_candidates,
    has_auto,
    joint_candidates,
    made_up,
)


@dataclass(frozen=True, eq=False)
class Surrogates:
    """What the user has asked for: which surrogates, which folds, and any cheap model to lean on."""

    surrogate: Any = "auto"
    cv: Any = 5
    low_fidelity: LowFidelity | None = None
    #: Whether a classifier may answer at a boundary.
    signs: bool = True

    def __post_init__(self) -> None:
        check_surrogates(self.surrogate, classifiers=True)
        if not hasattr(self.cv, "split"):
            check_count("cv", self.cv, minimum=2)

    def rehearse(self, inputs: Inputs, X: FloatArray, rng: np.random.Generator) -> None:
        """Try the user's surrogates and folds on made-up outputs, so that a bad argument costs no run."""
        regressors, classifiers = self._given(points := Points(inputs, X), rng)
        y = made_up(points).y
        try:
            with fitting(quiet=True):
                folds(self.cv, X, y > np.median(y) if classifiers and not regressors else y, rng)
        except ValueError as error:
            raise ValueError(f"cv={self.cv!r} cannot split the first {len(X)} runs: {error}") from None

    def check_regresses(self) -> Self:
        given = check_surrogates(self.surrogate, classifiers=True)
        if not has_auto(self.surrogate) and all(map(is_classifier, given)):
            raise ValueError("A classifier can only stand in for a failure probability: give a regressor.")
        return self

    @property
    def takes_gradients(self) -> bool:
        given = check_surrogates(self.surrogate, classifiers=True)
        return has_auto(self.surrogate) or any(Candidate(each, "").takes("gradients") for each in given)

    def fit(
        self,
        evidence: Evidence,
        last: Fit | None,
        earlier: Fit | None,
        drawn: BoolArray,
        going_on: bool,
        rng: np.random.Generator,
    ) -> Fit:
        """Score the `last` fit on the new runs and refit, or start from the fit of an `earlier` question.

        `drawn` marks the log's runs that lie where accuracy is wanted. Folds choose where forecasts cannot.
        """
        evidence.require()
        drawn = drawn[evidence.rows]
        fit = last.after_forecast(evidence, drawn) if last else self._first(evidence, earlier, rng)
        # Under a limit state the regressions learn the same outputs for any question, so all forecasts count.
        n_forecast = max(drawn.sum(), 0 if evidence.raw is None else len(fit.forecasts))
        by_folds = not going_on and n_forecast < MIN_RUNS
        fit = replace(fit, seed=draw_seed(rng)).refitted(by_folds=by_folds, rivals=going_on)
        return fit.with_rival(by_folds=by_folds or (last is None and earlier is not None))

    def _given(self, points: Points, rng: np.random.Generator) -> tuple[list[Candidate], list[Candidate]]:
        given = [each.rehearsed(points) for each in given_candidates(self.surrogate, points.inputs, rng)]
        classifiers = [each for each in given if is_classifier(each.estimator)]
        return [each for each in given if each not in classifiers], classifiers

    def _first(self, whole: Evidence, earlier: Fit | None, rng: np.random.Generator) -> Fit:
        evidence, before = whole.of_model, earlier and earlier.evidence.of_model
        (own, classifiers), auto = self._given(evidence.points, rng), has_auto(self.surrogate)
        inputs, width, choosers = evidence.points.inputs, evidence.outputs.shape[1], []
        # The user's regressor may learn all the outputs at once. A cheap model guides them one by one.
        apart = width == 1 or (auto and (width <= MANY_OUTPUTS or self.low_fidelity))
        for column in range(width) if apart else [slice(None)]:
            limits = evidence.limits(column) if isinstance(column, int) else None
            if auto and not apart:
                each = [evidence.limits(k) for k in range(width)]
                candidates = [*joint_candidates(inputs, evidence.outputs, each if all(each) else None), *own]
            else:
                few = width > MANY_OUTPUTS
                candidates = [*(automatic_candidates(inputs, limits, few=few) if auto else []), *own]
            if candidates and self.low_fidelity:
                # These lead until their forecasts say otherwise.
                names = evidence.runs.names
                candidates[:0] = self.low_fidelity.candidates(
                    names, column, width, self.surrogate, limits, rng
                )
            choosers += [Chooser.among(candidates, averages=auto)] * bool(candidates)
        if (
            earlier
            and before
            and (before.runs.names, len(earlier.choosers)) == (evidence.runs.names, len(choosers))
        ):
            same = before.points.inputs is inputs and before.outputs.shape[1] == width
            choosers = [
                new.inheriting(old, with_fits=same)
                for new, old in zip(choosers, earlier.choosers, strict=True)
            ]
        sides = [boundary_classifier(whole.points.inputs)] * (
            auto or (whole.has_two_values and not classifiers)
        )
        sides += classifiers if whole is evidence else self._given(whole.points, rng)[1]
        rival = Rival(Chooser.among(sides)) if sides and self.signs and whole.has_signs else None
        if not (choosers or rival):
            raise ValueError(
                "Under this limit state a run has no one sign, so no classifier can serve: give a regressor."
            )
        return Fit(whole, self.cv, tuple(choosers), rival, forecasts=earlier.forecasts if earlier else {})
