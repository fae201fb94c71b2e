"""Keeping a surrogate of each output up to date, with a record of its errors on unseen runs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special
from sklearn.base import is_classifier

from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.inputs import Inputs
from uqlearn.pipeline._belief import Belief, Regression, Sides
from uqlearn.pipeline._low_fidelity import LowFidelity
from uqlearn.pipeline._observations import Observations
from uqlearn.surrogates import (
    COLLAPSE_JUMP,
    MANY_OUTPUTS,
    MIN_NEAR,
    NEAR_BAND,
    Blend,
    Candidate,
    Chooser,
    Examples,
    HeldOut,
    Points,
    Splits,
    WarpedSurrogate,
    automatic_candidates,
    boundary_classifier,
    distance_to_threshold,
    fitting,
    folds,
    given_candidates,
    held_out,
    made_up,
    spread_of,
    without_collapse,
)

# The latest runs whose forecasts scale the deviations: more is steadier, fewer is more current.
_RECENT = 10
# Errors below this share of an output's spread are round-off.
_ROUND_OFF = 1e-9


class Training:
    """A chooser for each output; one for all of them where the user has named the surrogate."""

    low_fidelity: LowFidelity | None = None

    def __init__(self, observations: Observations, surrogate: Any, cv: Any, rng: np.random.Generator) -> None:
        self.observations, self.cv, self.rng = observations, cv, rng
        self._surrogate, self._inputs = surrogate, observations.points.inputs
        self._given = given_candidates(surrogate, self._inputs, rng)
        self._choosers: list[Chooser] = []
        self._classifies = any(is_classifier(candidate.estimator) for candidate in self._given)
        if self._classifies and not observations.targeted:
            raise ValueError("A classifier can only stand in for a failure probability: give a regressor.")
        self._folded: tuple[int, list[HeldOut]] = 0, []

    @property
    def name(self) -> str:
        return " and ".join(dict.fromkeys(chooser.best.name for chooser in self._choosers))

    @property
    def takes_gradients(self) -> bool:
        return not self._given or any(isinstance(each.estimator, WarpedSurrogate) for each in self._given)

    def rehearse(self, points: Points) -> None:
        """Try the user's surrogates and folds on made-up outputs, so that a bad argument costs no run."""
        self._given, y = [candidate.rehearsed(points) for candidate in self._given], made_up(points).y
        try:
            with fitting(quiet=True):
                folds(self.cv, points.X, y > 2 if self._classifies else y, self.rng)
        except ValueError as error:
            raise ValueError(f"cv={self.cv!r} cannot split the first {len(points)} runs: {error}") from None

    def forecast(self, rows: IntArray, drawn: BoolArray) -> None:
        """Score the surrogates on runs that they have not seen. The `drawn` ones lay on the boundary."""
        observations = self.observations
        finished = observations.finished[rows]
        if self._classifying or self._classified or not finished.any():
            return
        places = np.cumsum(observations.finished)[rows[finished]] - 1
        for chooser, examples, columns in zip(self._choosers, self._examples(), self._columns(), strict=True):
            chooser.forecast(examples[places], places, partial(self._loss, columns, drawn[finished]))

    def belief(self, *, by_folds: bool = False, rivals: bool = True) -> Belief:
        """Refit. `by_folds` chooses by cross-validation, for want of forecasts."""
        if not self._choosers or self._classifying != self._classified:
            self._choosers = self._fresh_choosers()
        splits, self._folded = self._splits(), (0, [])
        wary, by_folds = self.observations.targeted and not self._given, by_folds or self._classifying
        for chooser, examples, columns in zip(self._choosers, self._examples(), self._columns(), strict=True):
            if by_folds:
                chooser.cross_validate(examples, splits, partial(self._loss, columns, True), wary=wary)
            chooser.fit(examples, rivals=rivals and not by_folds)
        if self._classifying:
            main: Regression | Sides = _sides(self._choosers[0].best, self._examples()[0], self.held_out()[0])
        else:
            main = self._regression()
        return self._with_crashes(Belief(self.observations.problem, main, space=self.observations.space))

    def retarget(self, inputs: Inputs, *, same_outputs: bool = True) -> None:
        """Forget the errors near the old boundary, and keep what still applies of the fits and ranks."""
        same_inputs, self._inputs = inputs is self._inputs, inputs
        if not same_inputs:
            fresh = given_candidates(self._surrogate, inputs, self.rng)
            self._given = [each.rehearsed(self.observations.points) for each in fresh]
        old, self._folded = self._choosers, (0, [])
        self._choosers = self._fresh_choosers() if old and same_outputs else []
        for before, chooser in zip(old, self._choosers, strict=False):
            chooser.inherit(before, with_fits=same_inputs)

    def held_out(self) -> list[HeldOut]:
        """Cross-validate each chooser's best, once for each set of runs."""
        if self._folded[0] != len(self.observations):
            splits = self._splits()
            pairs = zip(self._choosers, self._examples(), strict=True)
            self._folded = len(self.observations), [held_out(c.best.refit, each, splits) for c, each in pairs]
            if not all(np.isfinite(part.mean).all() for part in self._folded[1]):
                raise ValueError(f"The surrogate {self.name} predicts NaN or infinity. Try another one.")
        return self._folded[1]

    def cross_fitted(self) -> HeldOut:
        return _side_by_side(self.held_out())

    def batches(self, count: int) -> list[HeldOut]:
        """Return the leaders' forecasts of the latest batches that hold so many runs, the last one first."""
        batches: list[HeldOut] = []
        for parts in zip(*(chooser.forecasts() for chooser in self._choosers), strict=False):
            batches.append(_side_by_side(parts))
            if sum(len(batch.rows) for batch in batches) >= count:
                break
        return batches

    def forecasts(self, count: int) -> HeldOut | None:
        """Return those batches as one, if there are any."""
        if not (batches := self.batches(count)):
            return None
        rows, mean, std = map(np.concatenate, zip(*((b.rows, b.mean, b.std) for b in batches), strict=True))
        return HeldOut(rows, mean, std)

    @property
    def _classifying(self) -> bool:
        if self._given or not self.observations.targeted:
            return self._classifies
        observations = self.observations
        two_valued = len(np.unique(observations.outputs, axis=0)) == 2
        return two_valued or _only_collapses(observations.margin[observations.finished])

    @property
    def _classified(self) -> bool:
        """Whether the last fit was a classifier's. New runs can call for a regression instead."""
        return bool(is_classifier(self._choosers[0].candidates[0].estimator))

    def _columns(self) -> list[Any]:
        count = self.observations.outputs.shape[1]
        return [slice(None)] if count > 1 and (self._given or self._classifying) else list(range(count))

    def _examples(self) -> list[Examples]:
        observations = self.observations
        points, gradients = observations.points[observations.finished], observations.gradients
        if self._classifying:
            return [Examples(points, observations.margin[observations.finished] >= 0)]
        return [
            Examples(points, observations.outputs[:, key], None if gradients is None else gradients[:, key])
            for key in self._columns()
        ]

    def _fresh_choosers(self) -> list[Chooser]:
        observations, columns = self.observations, self._columns()
        if self._given or self._classifying:
            plain = self._given or [boundary_classifier(observations.evaluator.dim)]
            return [Chooser(self._guided(columns[0]) + plain if self._given else plain)]
        make = partial(automatic_candidates, self._inputs, few=len(columns) > MANY_OUTPUTS)
        return [
            Chooser(self._guided(column) + make(observations.limits(column)), average=True)
            for column in columns
        ]

    def _guided(self, column: Any) -> list[Candidate]:
        """Return the candidates that lean on a cheap model. They lead until their forecasts say otherwise."""
        if self.low_fidelity is None:
            return []
        observations = self.observations
        limits = observations.limits(column) if isinstance(column, int) else None
        names, width = observations.runs.names, observations.outputs.shape[1]
        return self.low_fidelity.candidates(names, column, width, self._surrogate, limits, self.rng)

    def _splits(self) -> Splits:
        examples = self._examples()[0]
        return folds(self.cv, examples.points.X, examples.y, self.rng)

    def _loss(self, columns: Any, drawn: Any, truth: FloatArray, predicted: FloatArray) -> FloatArray:
        """Square the errors. Count those of the `drawn` runs and, given a threshold, any that cross it."""
        observations = self.observations
        if self._classifying:
            return np.asarray((predicted >= 0) != truth, dtype=float)
        losses = np.zeros(len(truth))
        for place, column in enumerate(np.atleast_1d(np.arange(observations.outputs.shape[1])[columns])):
            limits = observations.limits(column) or ()
            seen = without_collapse(observations.outputs[:, column], limits)
            pair = np.array([np.reshape(each, (len(truth), -1))[:, place] for each in (truth, predicted)])
            # Past the outputs seen, an error is as bad as it can be.
            pair, unit = np.clip(pair, seen.min() - np.ptp(seen), seen.max() + np.ptp(seen)), spread_of(seen)
            weights = np.zeros(len(truth)) if limits else drawn
            for threshold in filter(np.isfinite, limits):
                distance = distance_to_threshold(*(pair - threshold)) / (NEAR_BAND * unit)
                weights = np.maximum(weights, (drawn | (distance == 0)) / (1 + distance**4))
            losses += weights * ((pair[1] - pair[0]) / unit) ** 2
        return losses

    def _regression(self) -> Regression:
        observations, fits = self.observations, tuple(chooser.best for chooser in self._choosers)
        regression = Regression(observations.problem, fits, np.ones(observations.outputs.shape[1]))
        if not observations.targeted:
            return regression
        margin = observations.margin[observations.finished]
        distinct = np.unique(observations.runs.X[observations.finished], axis=0, return_index=True)[1]
        return replace(
            regression,
            calibration=self.calibration(),
            units=observations.evaluator.units,
            cut=_middle_of_step(margin[distinct]) if observations.outputs.shape[1] == 1 else 0.0,
            spread=spread_of(margin),
        )

    def calibration(self) -> FloatArray:
        """Return, for each output, the size of its latest errors in its surrogate's own deviations."""
        observations = self.observations
        knows = np.array([chooser.best.guide.has_std for chooser in self._choosers])
        unseen = self.forecasts(_RECENT)
        if unseen is None and knows.all():
            return np.ones(observations.outputs.shape[1])
        unseen = unseen or self.cross_fitted()
        drawn = observations.drawn[observations.finished][unseen.rows]
        errors = (observations.outputs[unseen.rows] - unseen.mean) / unseen.std
        # The mean size, as a normal distribution's deviation: one run on a cliff would swamp a mean square.
        sizes = np.abs(errors[drawn] if drawn.any() else errors).mean(axis=0) * np.sqrt(np.pi / 2)
        floor = np.where(knows, 1e-3, [_ROUND_OFF * spread_of(column) for column in observations.outputs.T])
        return np.asarray(np.maximum(np.nan_to_num(sizes), floor))

    def _with_crashes(self, belief: Belief) -> Belief:
        """Add a classifier of the crashes, unless the surrogate puts them all on the side they count as."""
        observations = self.observations
        crashed = ~observations.finished
        if not crashed.any():
            return belief
        margin = belief.main.margin(observations.points[crashed])[0] if observations.targeted else None
        if margin is not None and np.all((margin >= 0) == (observations.margin[crashed] >= 0)):
            return belief
        examples = Examples(observations.points, crashed)
        fit = Blend.of(boundary_classifier(observations.evaluator.dim), examples)
        splits = folds(self.cv, examples.points.X, crashed, self.rng)
        return replace(belief, crashes=_sides(fit, examples, held_out(fit.refit, examples, splits)))


def _side_by_side(parts: Sequence[HeldOut]) -> HeldOut:
    means, stds = (np.column_stack([getattr(part, key) for part in parts]) for key in ("mean", "std"))
    return HeldOut(parts[0].rows, means, stds)


def _sides(fit: Blend, examples: Examples, unseen: HeldOut) -> Sides:
    """Give a classifier the deviation that best explains its held-out labels."""
    signed = np.where(examples.y[unseen.rows], unseen.mean, -unseen.mean)
    grid = np.geomspace(0.3, 30, 21)
    # A small chance of any label keeps one wild score from setting the scale.
    likelihood = np.log(0.01 + special.ndtr(signed / grid[:, np.newaxis])).sum(axis=1)
    return Sides(fit, float(grid[likelihood.argmax()]), float(unseen.mean.std()) or 1.0)


def _only_collapses(margin: FloatArray) -> bool:
    """Whether every failure lies beyond a cliff, so that its value says nothing of where the boundary is."""
    failing, safe = margin[margin >= 0], margin[margin < 0]
    enough = min(len(failing), len(safe)) >= MIN_NEAR
    return enough and bool(failing.min() - safe.max() > COLLAPSE_JUMP * np.ptp(safe))


def _middle_of_step(margin: FloatArray) -> float:
    """A regression passes a step at half its height, wherever between the two levels the threshold is."""
    return 0.0 if (step := step_at_threshold(margin)) is None else sum(step) / 2


def step_at_threshold(margin: FloatArray) -> tuple[float, float] | None:
    """Return the margins just below and above the threshold, if different runs tie at both."""
    failing, safe = margin[margin >= 0], margin[margin < 0]
    if len(failing) and len(safe) and np.sum(failing == failing.min()) > 1 and np.sum(safe == safe.max()) > 1:
        return float(safe.max()), float(failing.min())
    return None
