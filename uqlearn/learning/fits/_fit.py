"""Keeping the surrogates up to date, and letting their forecasts choose among them."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.learning.fits._evidence import Evidence
from uqlearn.learning.fits._margins import Classification, Margin, Predictor, Regression, StatedRegression
from uqlearn.learning.fits._rival import LEAD, Rival, classification_of, sign_losses
from uqlearn.surrogates import (
    NEAR_BAND,
    Blend,
    Chooser,
    Examples,
    HeldOut,
    PerOutput,
    Points,
    Splits,
    SurrogateCheck,
    boundary_classifier,
    distance_to_threshold,
    folds,
    held_out,
    judge_beyond_runs,
    judge_globally,
    spread_of,
    typical_size,
    without_collapse,
)
from uqlearn.tables import check_points

# Errors below this share of an output's spread are round-off.
_ROUND_OFF = 1e-9


@dataclass(frozen=True, eq=False)
class Fit:
    """A chooser of regressions for each output, and one of classifiers that is their rival at a boundary."""

    evidence: Evidence
    cv: Any
    choosers: tuple[Chooser, ...]
    rival: Rival | None
    #: By row of the log, the change and the error in deviations that a drawn run showed before any fit saw
    #: it.
    forecasts: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    seed: int = 0

    @property
    def name(self) -> str:
        return " and ".join(dict.fromkeys(each.best.name for each in self._leaders))

    @property
    def classifies(self) -> bool:
        """Whether a classifier answers for the boundary."""
        return self.rival is not None and (not self._regresses or self.rival.lead > 0)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the regressions' outputs at physical points and, if asked, the size of their errors."""
        inputs, regression = self.evidence.points.inputs, self.regression
        mean, std = regression.with_stds(Points(inputs, check_points("X", X, inputs.names)))
        mean, std = (
            each[:, 0] if each.shape[1] == 1 else each for each in (mean, std * regression.calibration)
        )
        return (mean, std) if return_std else mean

    def exported(self) -> Any:
        """Return what answers, as a scikit-learn estimator of physical points."""
        return PerOutput.of([each.best.exported(self._trained.points) for each in self._leaders])

    def scores(self) -> list[dict[str, Any]]:
        """Return a row for each candidate: its error over the best's for its output, and its share."""
        rows, names, rival = list[dict[str, Any]](), self.evidence.of_model.runs.names, self.rival
        outputs = names if len(names) == len(self.choosers) else range(len(self.choosers))
        for output, chooser in [
            *zip(outputs, self.choosers, strict=True),
            *([(None, rival.chooser)] if rival else []),
        ]:
            shares = (
                dict(zip(chooser.members, chooser.best.weights, strict=True))
                if chooser in self._leaders
                else {}
            )
            errors = np.exp(chooser.scores / 2) * (1 if output is not None and chooser.fits else np.nan)
            lead = rival.lead if rival and output is None and chooser.fits else np.nan
            rows += [
                {
                    "surrogate": each.name,
                    "output": output,
                    "relative_error": errors[k],
                    "sign_lead": lead,
                    "weight": shares.get(k, 0.0),
                }
                for k, each in enumerate(chooser.candidates)
            ]
        return rows

    @cached_property
    def predictor(self) -> Predictor:
        evidence = self.evidence
        if self.classifies:
            return Predictor(evidence.problem, self.classification, space=evidence.space)
        return Predictor(evidence.problem, self.regression, self._crashes(), evidence.space)

    @cached_property
    def regression(self) -> Regression:
        evidence, calibration = self.evidence, self._calibration()
        regression = Regression(evidence.problem, tuple(each.best for each in self.choosers), calibration)
        if (stated := evidence.problem.stated) is not None:
            regression = StatedRegression(
                evidence.problem,
                regression.fits,
                np.ones(1),
                stated=stated,
                names=evidence.of_model.runs.names,
                chosen=evidence.chosen,
                own_calibration=calibration,
                floor=_ROUND_OFF * np.array([spread_of(each) for each in evidence.outputs.T]),
            )
        if not evidence.targeted:
            return regression
        # A regression passes a step at half its height, wherever between the two levels the threshold is.
        cut, spread = sum(evidence.step or ()) / 2, spread_of(evidence.margin[evidence.finished])
        return replace(regression, units=evidence.units, cut=cut, spread=spread)

    @property
    def classification(self) -> Classification:
        assert self.rival is not None
        return self.rival.classification

    @cached_property
    def held_out(self) -> HeldOut:
        """The regressions' (n, m) predictions of the finished runs, and the folds' regressions."""
        parts = self._folded
        if not all(np.isfinite(part.mean).all() for part in parts):
            raise ValueError(f"The surrogate {self.name} predicts NaN or infinity. Try another one.")
        means, stds = (np.column_stack([getattr(part, key) for part in parts]) for key in ("mean", "std"))
        if isinstance(self.regression, StatedRegression):
            X = self.evidence.runs.X[self.evidence.finished][parts[0].rows]
            means, stds = self.regression.through(means, X, stds)
        return replace(parts[0], mean=means, std=stds)

    def held_out_afresh(self) -> tuple[FloatArray, FloatArray]:
        """Return the (n, m) means and deviations from folds that inherit nothing of the fit of all the runs.

        Those of `held_out` start from its lengths and directions, which is quick and flatters it.
        """
        pairs = zip(self.choosers, self._examples(), strict=True)
        parts = [held_out(each.best.afresh, examples, self._value_splits) for each, (_, examples) in pairs]
        return np.column_stack([part.mean for part in parts]), np.column_stack([part.std for part in parts])

    @cached_property
    def fold_regressions(self) -> list[Regression]:
        by_fold = zip(*(each.fits for each in self._folded), strict=True)
        return [replace(self.regression, fits=fits) for fits in by_fold]

    @property
    def fold_margins(self) -> Sequence[Margin]:
        """What answers, as each fold has it."""
        if not (self.rival and self.classifies):
            return self.fold_regressions
        return [classification_of(each, self.rival.labels) for each in self.rival.held_out.fits]

    @cached_property
    def check(self) -> SurrogateCheck:
        """The share of the variance that the held-out predictions explain."""
        truth = self.evidence.runs.y[self.evidence.finished][self.held_out.rows]
        return judge_globally(truth, self.held_out.mean.reshape(truth.shape))

    @cached_property
    def overall_check(self) -> SurrogateCheck:
        """The same, unless the folds disagree by more over the inputs' distribution."""
        parts = self.regression.outputs, [fold.outputs for fold in self.fold_regressions]
        return judge_beyond_runs(self.check, *parts, self.evidence.points.inputs)

    def noting(self, forecasts: Mapping[int, tuple[float, float]]) -> Self:
        return self._with(forecasts={**self.forecasts, **forecasts})

    def moved_to(self, X: FloatArray) -> Self:
        """Return it with these values, at its runs, of the inputs that the model does not take."""
        fit = self._with(evidence=self.evidence.moved_to(X))
        for name in ("held_out", "check"):
            vars(fit).pop(name, None)
        return fit

    def conceded(self) -> Self | None:
        """Return the fit with the classifier in the lead, as when regressions fail nowhere but runs do."""
        if self.rival is None or self.classifies or not np.ptp(1.0 * self._labels.y):
            return None
        return replace(self, rival=replace(self.rival, lead=LEAD)).with_rival(by_folds=False)

    def after_forecast(self, evidence: Evidence, drawn: BoolArray) -> Self:
        """Turn to more evidence, scoring every fit on the runs that are new."""
        new, after = evidence.rows > self.evidence.rows.max(), replace(self, evidence=evidence)
        if self._regresses and (rows := new[evidence.finished]).any():
            marked = drawn[evidence.finished][rows]
            choosers = (
                chooser.after_forecast(
                    examples[rows], partial(after._loss, column, marked), marked | ~marked.any()
                )
                for chooser, (column, examples) in zip(self.choosers, after._examples(), strict=True)
            )
            after = replace(after, choosers=tuple(choosers))
        if self.rival is None or not new.any():
            return after
        labels, at_stake = after._labels[new], None
        if self._regresses:
            by_values = replace(self.predictor, main=self.regression) if self.classifies else self.predictor
            at_stake = float(sign_losses(labels.y, *by_values.margin(labels.points)).sum())
        return replace(after, rival=self.rival.after_forecast(labels, at_stake))

    def refitted(self, *, by_folds: bool, rivals: bool) -> Self:
        if not self._regresses:
            return self
        choosers, wary = [], self.rival is not None
        for chooser, (column, examples) in zip(self.choosers, self._examples(), strict=True):
            if by_folds:
                loss = partial(self._loss, column, True)
                chooser = chooser.cross_validated(examples, self._value_splits, loss, wary=wary)
            choosers.append(chooser.refitted(examples, rivals=rivals and not by_folds))
        return replace(self, choosers=tuple(choosers))

    def with_rival(self, *, by_folds: bool) -> Self:
        if (rival := self.rival) is None:
            return self
        labels, rows = self._labels, None
        if not self._regresses:
            # It holds the lead, which a regression will have to take from it.
            rival = replace(rival, lead=LEAD)
        elif by_folds:
            unseen, regression = self.held_out, self.regression
            rows = np.flatnonzero(self.evidence.finished)[unseen.rows]
            losses = sign_losses(labels.y[rows], *regression.as_margin(unseen.mean, unseen.std))
            rival = replace(rival, at_stake=float(losses.sum()))
        if rival.is_in_play:
            rival = rival.refitted(labels, self._splits(labels))
            rival = rival if rows is None else rival.after_folds(rows)
        return self._with(rival=rival)

    @cached_property
    def _regresses(self) -> bool:
        """An output with two values, or with one beside the crashes, leaves a regression nothing to learn."""
        has_sides = self.rival is not None and np.ptp(1.0 * self._labels.y)
        return bool(self.choosers) and not (has_sides and self.evidence.has_two_values)

    @property
    def _trained(self) -> Evidence:
        return self.evidence if self.classifies else self.evidence.of_model

    @property
    def _leaders(self) -> tuple[Chooser, ...]:
        return (self.rival.chooser,) if self.rival and self.classifies else self.choosers

    @property
    def _labels(self) -> Examples:
        return Examples(self.evidence.points, self.evidence.margin >= 0, values=self.evidence.margin)

    def _with(self, **fields: Any) -> Self:
        """Return a copy that keeps its folds and regressions, which these fields must not bear on."""
        fit = copy.copy(self)
        vars(fit).update(fields)
        return fit

    def _examples(self) -> list[tuple[Any, Examples]]:
        evidence = self.evidence.of_model
        points, gradients, width = (
            evidence.points[evidence.finished],
            evidence.gradients,
            evidence.outputs.shape[1],
        )
        if len(self.choosers) < width:
            return [(slice(None), Examples(points, evidence.outputs, gradients))]
        return [
            (k, Examples(points, evidence.outputs[:, k], None if gradients is None else gradients[:, k]))
            for k in range(width)
        ]

    def _splits(self, examples: Examples) -> Splits:
        return folds(self.cv, examples.points.X, examples.y, np.random.default_rng(self.seed))

    @cached_property
    def _value_splits(self) -> Splits:
        return self._splits(self._examples()[0][1])

    @cached_property
    def _folded(self) -> list[HeldOut]:
        pairs = zip(self.choosers, self._examples(), strict=True)
        return [
            held_out(chooser.best.refit, examples, self._value_splits) for chooser, (_, examples) in pairs
        ]

    def _loss(self, columns: Any, drawn: Any, truth: FloatArray, predicted: FloatArray) -> FloatArray:
        """Square the errors. Count those of the `drawn` runs and, given a threshold, any that cross it."""
        low, high, unit, *limits = (np.atleast_1d(each[columns]) for each in self._ranges)
        # Past the outputs seen, an error is as bad as it can be.
        pair = np.clip(np.reshape([truth, predicted], (2, len(truth), -1)), low, high)
        drawn = np.reshape(drawn, (-1, 1))
        weights = np.isnan(limits[0]) * (drawn | ~drawn.any())
        for threshold in limits:
            is_set = np.isfinite(threshold)
            distance = distance_to_threshold(*(pair - np.where(is_set, threshold, 0))) / (NEAR_BAND * unit)
            weights = np.maximum(weights, is_set * (drawn | (distance == 0)) / (1 + distance**4))
        return np.asarray(np.sum(weights * ((pair[1] - pair[0]) / unit) ** 2, axis=1))

    @cached_property
    def _ranges(self) -> FloatArray:
        """For each output: the bounds of a sane prediction, its spread, and its safe range or NaN."""
        rows = []
        for column, outputs in enumerate((evidence := self.evidence.of_model).outputs.T):
            seen = without_collapse(outputs, (limits := evidence.limits(column)) or ())
            sane = seen.min() - np.ptp(seen), seen.max() + np.ptp(seen)
            rows.append([*sane, spread_of(seen), *(limits or (np.nan, np.nan))])
        return np.transpose(rows)

    def _calibration(self) -> FloatArray:
        """Return, for each output, the size of its latest errors in its surrogate's own deviations."""
        outputs, sizes = self.evidence.of_model.outputs, []
        for place, (chooser, (column, _)) in enumerate(zip(self.choosers, self._examples(), strict=True)):
            own, size = outputs[:, column].reshape(len(outputs), -1), chooser.misfit
            knows = chooser.best.guide.has_std
            if size is None and not knows:
                unseen = self._folded[place]
                size = typical_size(own[unseen.rows] - unseen.mean.reshape(len(unseen.rows), -1))
            floor = _ROUND_OFF * np.array([1.0 if knows else spread_of(each) for each in own.T])
            sizes.append(np.maximum(np.nan_to_num(1.0 if size is None else size), floor))
        return np.concatenate(sizes)

    def _crashes(self) -> Classification | None:
        """Return a classifier of the crashes, unless the regression puts them all on their side."""
        evidence, crashed = self.evidence, ~self.evidence.finished
        if not crashed.any():
            return None
        if evidence.has_signs:
            sides = self.regression.mean(evidence.points[crashed]) >= 0
            if np.all(sides == (evidence.margin[crashed] >= 0)):
                return None
        points = evidence.of_model.points
        labels = Examples(points, crashed, values=evidence.margin if evidence.has_signs else None)
        crashes = classification_of(Blend.of(boundary_classifier(points.inputs), labels), labels)
        return replace(crashes, stated=evidence.problem.stated)
