"""The classifier as a rival to the regressions. Whichever forecasts the signs better answers."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.learning.fits._evidence import MIN_RUNS
from uqlearn.learning.fits._margins import Classification
from uqlearn.surrogates import Blend, Chooser, Examples, HeldOut, Splits, held_out, spread_of

# What either side must gain, in the log likelihood of those signs, to take the lead from the other. More is
# slower, and less is swayed by chance. The signs of a batch go together, so one batch gains the second at
# most.
LEAD, _MOST_GAINED = 5.0, 3.0


@dataclass(frozen=True, eq=False)
class Rival:
    chooser: Chooser
    lead: float = -LEAD
    #: What the regressions lost on the last batch's signs.
    at_stake: float = math.inf
    labels: Any = None
    splits: Splits = ()

    @property
    def is_in_play(self) -> bool:
        """Where the regressions are all but sure of every sign it could not gain, and is not fitted."""
        return self.lead > -LEAD or self.at_stake > 1

    @cached_property
    def classification(self) -> Classification:
        """If it has no deviations of its own, they are found from folds."""
        if (best := self.chooser.best).guide.has_std:
            return classification_of(best, self.labels)
        scores = np.where(self.labels.y[self.held_out.rows], 1, -1) * self.held_out.mean
        stds = np.geomspace(1 / MIN_RUNS, MIN_RUNS**2)
        losses = sign_losses(True, scores, stds[:, np.newaxis]).sum(axis=1)
        return classification_of(best, self.labels, float(stds[np.argmax(losses <= losses.min() + LEAD / 2)]))

    @cached_property
    def held_out(self) -> HeldOut:
        return held_out(self.chooser.best.refit, self.labels, self.splits)

    def after_forecast(self, new: Examples, at_stake: float | None) -> Self:
        """Score it on new runs, on which the regressions lost so much; None if there are none."""
        rival = replace(self, at_stake=np.inf if at_stake is None else at_stake)
        if at_stake is None or not (self.chooser.fits and self.is_in_play):
            return rival
        margin, std = self.classification.margin(new.points)
        gain = at_stake - sign_losses(new.y, margin, std).sum()
        # One that has seen few failures wins by calling everything safe, and could not lead the search.
        most = _MOST_GAINED * (min(self.labels.y.sum(), np.sum(~self.labels.y)) >= MIN_RUNS)
        return rival._gaining(np.clip(gain, -_MOST_GAINED, most))

    def refitted(self, labels: Examples, splits: Splits) -> Self:
        chooser = self.chooser.cross_validated(labels, splits, lambda y, score: 1.0 * ((score >= 0) != y))
        return replace(self, chooser=chooser.refitted(labels, rivals=False), labels=labels, splits=splits)

    def after_folds(self, rows: Any) -> Self:
        """Score it by its folds instead, on these rows of the runs."""
        unseen = self.held_out
        losses = sign_losses(self.labels.y[unseen.rows], unseen.mean, self.classification.std * unseen.std)
        return self._gaining(self.at_stake - losses[np.isin(unseen.rows, rows)].sum())

    def _gaining(self, gain: float) -> Self:
        lead = float(np.clip(self.lead + gain, -LEAD, LEAD))
        return replace(self, lead=lead if (lead > 0) == (self.lead > 0) else math.copysign(LEAD, lead))


def classification_of(fit: Blend, labels: Examples, std: float = 1.0) -> Classification:
    return Classification(fit, std, spread_of(fit.predict(labels.points)))


def sign_losses(failed: BoolArray | bool, margin: FloatArray, std: Any) -> FloatArray:
    """Return minus the log of the chance that was given to each sign."""
    return np.asarray(-np.log(np.fmax(special.ndtr(np.where(failed, margin, -margin) / std), np.exp(-LEAD))))
