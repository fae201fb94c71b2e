"""Choosing among surrogates by their errors on runs that they had not seen."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import special

from uqlearn._support.numerics import centre_and_scale
from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.surrogates._points import Points
from uqlearn.surrogates.selection._candidates import Candidate, Examples, Fitted, fitting
from uqlearn.surrogates.selection._composites import Average
from uqlearn.surrogates.selection._folds import folds

Splits = Sequence[tuple[IntArray, IntArray]]
#: Each run's squared error, or whatever else counts, from its true and its predicted outputs.
Loss = Callable[[FloatArray, FloatArray], FloatArray]

# A candidate's score keeps this share of its past with each so many runs forecast, and those many scale its
# deviations. More is steadier, and fewer is more current.
_MEMORY, _RECENT = 0.65, 10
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

    def afresh(self, examples: Examples) -> "Blend":
        return Blend(tuple(member.candidate.fit(examples) for member in self.members), self.weights)

    def exported(self, points: Points) -> Any:
        """Return an estimator that takes physical points, such as these."""
        return Average.of([member.exported(points) for member in self.members], weights=self.weights)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Predictions of some rows, each by a fit that did not see it; those fits, and which one it was."""

    rows: IntArray
    mean: FloatArray
    std: FloatArray
    fits: Sequence[Blend] = ()
    folds: Any = None


def held_out(fit: Callable[[Examples], Blend], examples: Examples, splits: Splits) -> HeldOut:
    """Repeat a fit without each fold, its choice of terms and lengths included, and predict the fold."""
    (means, stds), owners = np.full((2, *examples.y.shape), np.nan), np.zeros(len(examples), dtype=int)
    with fitting():
        fits = [fit(examples[train]) for train, _ in splits]
        for fold, (_, test) in enumerate(splits):
            (means[test], stds[test]), owners[test] = fits[fold].predict(examples.points[test], True), fold
    rows = np.unique(np.concatenate([test for _, test in splits]))
    return HeldOut(rows, means[rows], stds[rows], fits, owners[rows])


@dataclass(frozen=True, eq=False)
class Chooser:
    """Candidates, their latest fits and their scores. Each step returns a new chooser.

    Where runs come in batches, `after_forecast` scores the candidates on each before they learn from it,
    which needs no folds. Otherwise `cross_validated` scores them.
    """

    candidates: tuple[Candidate, ...]
    #: Each candidate's mean log loss, less the leader's, and how many runs that rests on.
    scores: FloatArray
    evidence: FloatArray
    #: Whether the best may be a mean of the candidates whose forecasts have been about as good.
    averages: bool = False
    fits: Mapping[int, Fitted] = field(default_factory=dict)
    members: tuple[int, ...] = (0,)
    #: The scores and their evidence after the last forecast, which folds do not replace.
    earned: tuple[FloatArray, FloatArray] | None = None
    #: For the latest batches, last first: some runs' outputs, and each fit's means and deviations there.
    recent: tuple[tuple[FloatArray, Mapping[int, FloatArray]], ...] = ()

    @classmethod
    def among(cls, candidates: Sequence[Candidate], *, averages: bool = False) -> Self:
        return cls(tuple(candidates), np.zeros(len(candidates)), np.zeros(len(candidates)), averages)

    @property
    def best(self) -> Blend:
        # Independent errors would call for the inverse of the loss; these are alike, which favours the best.
        weights = special.softmax(-2 * self.scores[list(self.members)])
        return Blend(tuple(self.fits[index] for index in self.members), tuple(weights.tolist()))

    @property
    def misfit(self) -> FloatArray | None:
        """The size of the best's latest forecast errors in its own deviations, if it has made any."""
        best = self.best
        guide, sizes = self.members[best.members.index(best.guide)], []
        for truth, made in self.recent:
            if all(index in made for index in self.members):
                means = np.tensordot(best.weights, [made[index][0] for index in self.members], 1)
                sizes.append((truth - means) / made[guide][1])
        return typical_size(np.concatenate(sizes)) if sizes else None

    def refitted(self, examples: Examples, *, rivals: bool = True) -> Self:
        """Bring the best up to date and, if asked, the rivals that are close behind or overdue."""
        ranked, behind = np.argsort(self.scores, kind="stable").tolist(), np.exp(self.scores / 2)
        close = [index for index in ranked[:_CONTENDERS] if behind[index] < _CONTENDING]
        by_forecasts = self.earned is not None and self.earned[0] is self.scores
        members, fits = close[: _MEMBERS if self.averages and by_forecasts else 1], dict(self.fits)
        for index in ranked if rivals else members:
            candidate, last = self.candidates[index], fits.get(index)
            patience = 0 if index in close else candidate.patience ** (2 if behind[index] > _OUTRUN else 1)
            if last is None or len(examples) >= patience * last.n_runs:
                with fitting():
                    fits[index] = candidate.fit(examples, last)
        return replace(self, fits=fits, members=tuple(members))

    def after_forecast(self, examples: Examples, loss: Loss, counted: BoolArray) -> Self:
        """Score every fit on runs that it has not seen. The `counted` ones give the `misfit`."""
        with fitting():
            made = {index: np.array(fit.predict(examples.points, True)) for index, fit in self.fits.items()}
        logs = {index: _log_loss(loss(examples.y, pair[0])) for index, pair in made.items()}
        recent = [
            (examples.y[counted], {index: pair[:, counted] for index, pair in made.items()}),
            *self.recent,
        ]
        kept = 1 + np.searchsorted(np.cumsum([len(truth) for truth, _ in recent]), _RECENT)
        scores, evidence, n = self.scores.copy(), self.evidence.copy(), len(examples)
        for index, log in logs.items():
            evidence[index] = _MEMORY ** (n / _RECENT) * evidence[index] + n
            scores[index] += (log - logs[self.members[0]] - scores[index]) * n / evidence[index]
        scores -= scores.min()
        return replace(
            self, scores=scores, evidence=evidence, earned=(scores, evidence), recent=tuple(recent[:kept])
        )

    def inheriting(self, other: "Chooser", *, with_fits: bool) -> Self:
        """Start from the ranks that the same candidates have earned elsewhere."""
        if [each.name for each in other.candidates] != [each.name for each in self.candidates]:
            return self
        scores, evidence = other.earned or (other.scores, self.evidence)
        fits = other.fits if with_fits else {}
        return replace(self, scores=scores, evidence=evidence, earned=other.earned, fits=fits)

    def cross_validated(self, examples: Examples, splits: Splits, loss: Loss, *, wary: bool = False) -> Self:
        """Score every candidate afresh, fold by fold, dropping those that are far behind.

        Be `wary` if the best will be asked about points unlike the runs. One that cannot tell where it is
        unsure must then outrun all those that can.
        """
        (sums, scores), racing = np.zeros((2, len(self.candidates))), np.arange(len(self.candidates))
        for fold, (train, test) in enumerate(splits if len(racing) > 1 else ()):
            for index in racing:
                with fitting():
                    fit = self.candidates[index].fit(examples[train])
                    losses = loss(examples.y[test], fit.predict(examples.points[test]))
                if examples.weights is not None:
                    losses = losses.T * examples.weights[test]
                sums[index] += math.exp(_log_loss(losses)) * (_OUTRUN**2 if wary and not fit.has_std else 1)
            scores[racing] = np.log(sums[racing] / sums[racing].min())
            # One collapsed run can decide a fold, so the first drops only those that are hopeless.
            racing = racing[scores[racing] < math.log(_OUTCLASSED) * (1 if fold else 3)]
            if len(racing) == 1:
                break
        return replace(self, scores=scores, evidence=np.full(len(scores), float(_RECENT)), recent=())


def best_overall(
    candidates: Sequence[Candidate],
    examples: Examples,
    rng: np.random.Generator,
    n_folds: int = 5,
    handicaps: Any = 1.0,
) -> Candidate:
    """Return the candidate that misses the least of the outputs' variances, on so many folds of five."""
    if len(candidates) == 1:
        return candidates[0]
    splits, scale = folds(5, examples.points.X, examples.y, rng), centre_and_scale(examples.y)[1]
    chooser = Chooser.among(candidates).cross_validated(
        examples, splits[:n_folds], lambda truth, predicted: ((predicted - truth) / scale) ** 2
    )
    return candidates[int(np.argmin(chooser.scores + np.log(handicaps)))]


def typical_size(errors: FloatArray) -> FloatArray:
    """Return the mean size, as a normal distribution's deviation: one run on a cliff would swamp a square."""
    return np.atleast_1d(np.abs(errors).mean(axis=0) * math.sqrt(math.pi / 2))


def _log_loss(losses: FloatArray) -> float:
    """Return a finite number, large for a fit that predicts NaN and small for an exact one."""
    return math.log(np.clip(np.nan_to_num(np.mean(losses), nan=np.inf), 1e-22, 1e14))
