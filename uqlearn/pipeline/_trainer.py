"""Refitting the surrogate as runs arrive, and keeping its stated error honest."""

import math
import warnings
from typing import Any

import numpy as np
from scipy import special
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning

from uqlearn._threads import single_threaded
from uqlearn._typing import FloatArray
from uqlearn.models._runs import Runs
from uqlearn.pipeline._candidates import (
    Candidate,
    automatic_candidates,
    boundary_classifier,
    given_candidates,
)
from uqlearn.pipeline._emulator import FULL_ERROR, Emulator
from uqlearn.pipeline._fits import ClassificationFit, Fit, RegressionFit, best_of, final_step
from uqlearn.pipeline._observations import Observations
from uqlearn.surrogates import Kriging
from uqlearn.surrogates._check import MIN_NEAR, folds, near_threshold, root_mean_square

# Forecasts of this many of the latest runs test the deviation: more is steadier, fewer is more current.
_RECENT_FORECASTS = 30
# A surrogate's own deviation is never cut by more than this, however small its errors so far.
_LEAST_CALIBRATION = 0.5
# A median error below this share of the root-mean-square one is the mark of a kink; normal errors give 0.67.
_KINKED = 0.25
# However many runs lie on the boundary, a few stretches of it hold most of the probability.
_MOST_PIECES = 16


class Trainer:
    """Builds emulators from the observations. A review chooses the candidate anew, by cross-validation."""

    def __init__(
        self, observations: Observations, surrogate: Any, cv: Any, targeted: bool, rng: np.random.Generator
    ) -> None:
        self.observations, self.cv, self.targeted, self.rng = observations, cv, targeted, rng
        self.problem = observations.evaluator.problem
        self._given = given_candidates(surrogate, self.problem.inputs, rng)
        if not targeted and any(is_classifier(candidate.estimator) for candidate in self._given):
            raise ValueError("A classifier can only stand in for a failure probability: give a regressor.")
        self._last: Fit | None = None
        self._held_out_errors: FloatArray = np.ones(1)
        self._forecast_errors: list[float] = []
        self.reviewed_at = 0
        #: Whether a review also tries the costly candidates.
        self.thorough = not targeted

    def rehearse(self, U: FloatArray) -> None:
        """Fit the user's surrogates to made-up outputs, so that a bad argument costs no model run."""
        X, outputs = self.problem.inputs.from_standard(U), 2 + np.tanh(U[:, 0] / 4)
        with warnings.catch_warnings(), single_threaded():
            warnings.simplefilter("ignore")
            for candidate in self._given:
                target = outputs > np.median(outputs) if is_classifier(candidate.estimator) else outputs
                candidate.fit(U if candidate.standard else X, target)

    def record_forecast(self, emulator: Emulator, U: FloatArray, runs: Runs) -> None:
        """Score the emulator on a batch that it had not seen."""
        fit = emulator.fit
        if isinstance(fit, RegressionFit):
            truth = self.observations.evaluator.margin_of(runs) - fit.cut
            predicted, std = fit.margin(emulator.features(U))
            near = near_threshold(truth, predicted, fit.true_margin.std()) & ~runs.crashed
            self._forecast_errors.extend(((predicted - truth) / std)[near])

    def emulator(self, *, review: bool) -> Emulator:
        with warnings.catch_warnings(), single_threaded():
            # The check reports on the fit; an optimiser's complaint about each of fifty refits does not.
            warnings.simplefilter("ignore", ConvergenceWarning)
            fit = self._fit(review)
            calibration = self._calibration(fit)
            common_error = self._common_error(fit, calibration)
            typical_share = self._typical_share(fit, calibration)
            return Emulator(
                self.problem, fit, calibration, common_error, typical_share, self._crash_classifier()
            )

    def _fit(self, review: bool) -> Any:
        observations = self.observations
        finished = observations.finished
        U, runs = (
            observations.U[finished],
            Runs(observations.runs.X[finished], observations.runs.outputs[finished]),
        )
        evaluator = observations.evaluator if self.targeted else None
        pass_fail = self.targeted and len(np.unique(runs.outputs, axis=0)) == 2

        def prepare(candidate: Candidate) -> Fit:
            if is_classifier(candidate.estimator):
                return ClassificationFit(candidate, U, runs.X, observations.margin[finished] >= 0)
            return RegressionFit(candidate, U, runs, evaluator)

        candidates = self._given or automatic_candidates(
            self.problem.inputs, runs.outputs, pass_fail=pass_fail, thorough=self.thorough
        )
        last = self._last
        splits = folds(self.cv, U, runs.y, self.rng)
        if review or last is None or last.candidate.name not in [candidate.name for candidate in candidates]:
            name = last.candidate.name if last else ""
            # The last winner goes first, so that the others can give up early.
            fit = best_of([prepare(c) for c in sorted(candidates, key=lambda c: c.name != name)], splits)
            fit.train()
            self.reviewed_at = len(observations)
            if fit.candidate.name != name:
                self._forecast_errors.clear()
        else:
            fit = prepare(last.candidate.starting_from(last.model))
            fit.train()
            if isinstance(fit, RegressionFit) and isinstance(last, RegressionFit):
                fit.last_checked = last.last_checked or last
            else:
                fit.cross_validate(splits)
        self._last = fit
        return fit

    def _calibration(self, fit: Fit) -> float:
        """Return the larger of the standardised errors near the threshold: held out, and forecast."""
        if isinstance(fit, ClassificationFit):
            return fit.calibration()
        if not (self.targeted and isinstance(fit, RegressionFit)):
            return 1.0
        if fit.fold_models:
            predicted, std = fit.as_margin(fit.held_out, fit.held_out_std)
            errors = (predicted - fit.true_margin) / std
            near = near_threshold(fit.true_margin, predicted, fit.true_margin.std())
            self._held_out_errors = errors[near] if near.sum() >= MIN_NEAR else errors
        held_out = float(root_mean_square(self._held_out_errors))
        if not fit.has_std:
            # Older forecasts came from poorer fits, and without a deviation nothing puts them on one scale.
            return max(held_out, 1e-9)
        recent = np.array(self._forecast_errors[-_RECENT_FORECASTS:] or [0.0])
        return max(held_out, float(root_mean_square(recent)), _LEAST_CALIBRATION)

    def _common_error(self, fit: Fit, calibration: float) -> float:
        """Bound, in deviations, how far the whole boundary can be off to one side.

        A global fit can be wrong the same way wherever it matters. Kriging returns to the truth at each run,
        so its errors partly cancel along the boundary: what is left is their mean, and its uncertainty.
        Not so at a kink, which it always rounds off the same way, and where a few errors dwarf the rest.
        """
        if not (self.targeted and isinstance(final_step(fit.model), Kriging)):
            return FULL_ERROR
        errors = self._held_out_errors / calibration
        if np.median(np.abs(errors)) < _KINKED * root_mean_square(errors):
            return float(np.clip(np.abs(errors).max(), FULL_ERROR, 2 * FULL_ERROR))
        return min(FULL_ERROR, abs(float(errors.mean())) + 3 / math.sqrt(min(len(errors), _MOST_PIECES)))

    def _typical_share(self, fit: Fit, calibration: float) -> float:
        if isinstance(fit, ClassificationFit):
            return 1.0
        typical = np.median(np.abs(self._held_out_errors)) / special.ndtri(0.75)
        return float(np.clip(typical / calibration, 0.02, 1))

    def _crash_classifier(self) -> ClassificationFit | None:
        U, runs = self.observations.U, self.observations.runs
        if not runs.errors:
            return None
        fit = ClassificationFit(boundary_classifier(U.shape[1]), U, runs.X, runs.crashed)
        fit.cross_validate(folds(self.cv, U, runs.crashed, self.rng))
        fit.train()
        return fit
