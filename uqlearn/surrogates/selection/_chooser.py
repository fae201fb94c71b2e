"""Choosing among surrogates by their errors on runs that they had not seen."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from uqlearn._support.numerics import centre_and_scale
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.surrogates._points import Points
from uqlearn.surrogates.selection._candidates import Candidate, Examples, Fitted, fitting
from uqlearn.surrogates.selection._composites import Average
from uqlearn.surrogates.selection._folds import folds

Splits = Sequence[tuple[IntArray, IntArray]]
#: Each run's squared error, or whatever else counts, from its true and its predicted outputs.
Loss = Callable[[FloatArray, FloatArray], FloatArray]

# A candidate's score keeps this share of its past with each ten runs forecast.
_MEMORY = 0.65
# The best so many candidates are refitted at every batch, if within this factor of the leader's error.
_CONTENDERS, _CONTENDING = 3, 1.4
# One that is behind by this factor waits twice as long as its patience. This saves most of the time.
_OUTRUN = 4.0
# The most contenders in an average. Each adds its own time to every prediction.
_MEMBERS = 2
# Cross-validation drops a candidate once its loss is this many times the leader's on the same folds.
_OUTCLASSED = 4.0


@dataclass(frozen=True, eq=False)
class Blend:
    """A weighted mean of fits, best first. The first that knows where it is unsure gives the deviation."""

    members: tuple[Fitted, ...]
    weights: tuple[float, ...] = (1.0,)

    @property
    def name(self) -> str:
        return " + ".join(member.candidate.name for member in self.members)

    @property
    def guide(self) -> Fitted:
        return next((member for member in self.members if member.has_std), self.members[0])

    def predict(self, points: Points, return_std: bool = False) -> Any:
        guide, total, std = self.guide if return_std else None, 0.0, None
        for weight, member in zip(self.weights, self.members, strict=True):
            mean, std = member.predict(points, True) if member is guide else (member.predict(points), std)
            total = total + weight * mean
        return (total, std) if return_std else total

    @classmethod
    def of(cls, candidate: Candidate, examples: Examples) -> Self:
        """Fit one candidate from nothing."""
        with fitting():
            return cls((candidate.fit(examples),))

    def refit(self, examples: Examples) -> "Blend":
        return Blend(tuple(member.candidate.fit(examples, member) for member in self.members), self.weights)

    def exported(self, points: Points) -> Any:
        """Return an estimator that takes physical points, such as these."""
        return Average.of([member.exported(points) for member in self.members], weights=self.weights)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Predictions of some rows, each by a fit that did not see it; for folds, those fits too."""

    rows: IntArray
    mean: FloatArray
    std: FloatArray
    fits: Sequence[Blend] = ()


def held_out(fit: Callable[[Examples], Blend], examples: Examples, splits: Splits) -> HeldOut:
    """Repeat a fit without each fold, its choice of terms and lengths included, and predict the fold."""
    means, stds = np.full((2, *examples.y.shape), np.nan)
    with fitting():
        fits = [fit(examples[train]) for train, _ in splits]
        for fold, (_, test) in zip(fits, splits, strict=True):
            means[test], stds[test] = fold.predict(examples.points[test], return_std=True)
    rows = np.unique(np.concatenate([test for _, test in splits]))
    return HeldOut(rows, means[rows], stds[rows], fits)


class Chooser:
    """Keeps candidates fitted as runs arrive, and names the best.

    Where runs come in batches, `forecast` scores the candidates on each before they learn from it, which
    needs no folds. Otherwise `cross_validate` scores them.
    """

    best: Blend
    #: The scores and their evidence after the last forecast, which folds do not replace.
    _earned: tuple[FloatArray, FloatArray] | None = None

    def __init__(self, candidates: Sequence[Candidate], *, average: bool = False) -> None:
        """With `average`, the best is a mean of the candidates whose forecasts have been about as good."""
        self.candidates, self.average = list(candidates), average
        self.fits: dict[int, Fitted] = {}
        #: Each candidate's mean log loss, less the leader's.
        self.scores: FloatArray = np.zeros(len(candidates))
        self._evidence: FloatArray = np.zeros(len(candidates))
        self._forecasts: list[dict[int, HeldOut]] = []
        self._members = [0]

    def fit(self, examples: Examples, *, rivals: bool = True) -> None:
        """Bring the best up to date and, if asked, the rivals that are close behind or overdue."""
        ranked, behind = np.argsort(self.scores, kind="stable").tolist(), np.exp(self.scores / 2)
        close = [index for index in ranked[:_CONTENDERS] if behind[index] < _CONTENDING]
        self._members = members = close[: _MEMBERS if self.average and self._forecasts else 1]
        for index in ranked if rivals else members:
            candidate, last = self.candidates[index], self.fits.get(index)
            patience = 0 if index in close else candidate.patience ** (2 if behind[index] > _OUTRUN else 1)
            if last is None or len(examples) >= patience * last.n_runs:
                with fitting():
                    self.fits[index] = candidate.fit(examples, last)
        # Independent errors would call for the inverse of the loss; these are alike, which favours the best.
        weights = np.exp(-2 * self.scores[members])
        self.best = Blend(
            tuple(self.fits[index] for index in members), tuple((weights / weights.sum()).tolist())
        )

    def forecast(self, examples: Examples, rows: IntArray, loss: Loss) -> None:
        """Score every fit on new runs, which are these rows of all the runs."""
        with fitting():
            made = {
                index: HeldOut(rows, *fit.predict(examples.points, True)) for index, fit in self.fits.items()
            }
        self._forecasts.append(made)
        logs = {index: _log_loss(loss(examples.y, forecast.mean)) for index, forecast in made.items()}
        for index, log in logs.items():
            self._evidence[index] = _MEMORY ** (len(rows) / 10) * self._evidence[index] + len(rows)
            news = log - logs[self._members[0]] - self.scores[index]
            self.scores[index] += news * len(rows) / self._evidence[index]
        self.scores -= self.scores.min()
        self._earned = self.scores.copy(), self._evidence.copy()

    def inherit(self, other: "Chooser", *, with_fits: bool) -> None:
        """Start from the ranks that the same candidates have earned elsewhere."""
        if [each.name for each in other.candidates] == [each.name for each in self.candidates]:
            self.fits, self._earned = other.fits if with_fits else {}, other._earned
            self.scores, self._evidence = map(np.copy, other._earned or (other.scores, self._evidence))

    def forecasts(self) -> Iterator[HeldOut]:
        """Yield what the members of the present best forecast of each batch, the latest first."""
        guide = self._members[self.best.members.index(self.best.guide)]
        for made in reversed(self._forecasts):
            if not all(index in made for index in self._members):
                return
            means = np.array([made[index].mean for index in self._members])
            yield HeldOut(made[guide].rows, np.tensordot(self.best.weights, means, 1), made[guide].std)

    def cross_validate(self, examples: Examples, splits: Splits, loss: Loss, *, wary: bool = False) -> None:
        """Score every candidate afresh, fold by fold, dropping those that are far behind. `fit` comes next.

        Be `wary` if the best will be asked about points unlike the runs. One that cannot tell where it is
        unsure must then outrun all those that can.
        """
        sums, racing = np.zeros(len(self.candidates)), np.arange(len(self.candidates))
        for train, test in splits if len(racing) > 1 else ():
            for index in racing:
                with fitting():
                    fit = self.candidates[index].fit(examples[train])
                    losses = loss(examples.y[test], fit.predict(examples.points[test]))
                sums[index] += math.exp(_log_loss(losses)) * (_OUTRUN**2 if wary and not fit.has_std else 1)
            self.scores[racing] = np.log(sums[racing] / sums[racing].min())
            racing = racing[self.scores[racing] < math.log(_OUTCLASSED)]
            if len(racing) == 1:
                break
        self._evidence[:], self._forecasts = 10, []


def best_overall(candidates: Sequence[Candidate], examples: Examples, rng: np.random.Generator) -> Candidate:
    """Return the candidate whose held-out predictions miss the least of the outputs' variances."""
    if len(candidates) == 1:
        return candidates[0]
    chooser, scale = Chooser(candidates), centre_and_scale(examples.y)[1]
    splits = folds(5, examples.points.X, examples.y, rng)
    chooser.cross_validate(examples, splits, lambda truth, predicted: ((predicted - truth) / scale) ** 2)
    return candidates[int(chooser.scores.argmin())]


def fit_best(candidates: Sequence[Candidate], examples: Examples, rng: np.random.Generator) -> Any:
    """Return the best of the candidates as a fitted regressor of physical points."""
    return Blend.of(best_overall(candidates, examples, rng), examples).exported(examples.points)


def _log_loss(losses: FloatArray) -> float:
    """Return a finite number, large for a fit that predicts NaN and small for an exact one."""
    return math.log(np.clip(np.nan_to_num(np.mean(losses), nan=np.inf), 1e-22, 1e14))
