"""Choosing once, on runs that follow the inputs, regressors that are good over all of their range."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from uqlearn._support.labels import labels_by_column
from uqlearn._support.numerics import centre_and_scale
from uqlearn._support.typing import FloatArray
from uqlearn.inputs import Inputs
from uqlearn.surrogates._base import spread_rows
from uqlearn.surrogates._on_points import normals_like
from uqlearn.surrogates.chaos._chaos import PolynomialChaos
from uqlearn.surrogates.selection._candidates import Candidate, Examples
from uqlearn.surrogates.selection._chooser import Blend, HeldOut, Splits, best_overall, held_out
from uqlearn.surrogates.selection._composites import PerOutput
from uqlearn.surrogates.selection._folds import folds
from uqlearn.surrogates.selection._offers import (
    MANY_OUTPUTS,
    automatic_candidates,
    has_auto,
    joint_candidates,
    overall_candidates,
)

#: The winners of earlier races, by the output that each was for, or None for all together.
Rivals = Mapping[int | None, Candidate]

# A fit that misses less of the variance than this is kept, and saves the time of its rivals.
_GOOD_ENOUGH = 1e-3
# A rival must miss under this share of what the expansion does, whose moments and indices take no sampling.
# So must a slow rival of what a quick one does.
_GAIN = 0.7
# The runs on which the rivals race. More would choose a little better, in a time that grows as their cube.
_RACING_RUNS = 128
# The outputs that they race on. A few hundred show all the shapes of a curve or a map.
_RACING_OUTPUTS = 256


@dataclass(frozen=True, eq=False)
class _Trial:
    """A candidate on one output or, with None, on all. `missed` is its held-out share of each variance."""

    candidate: Candidate
    column: int | None
    unseen: HeldOut
    missed: FloatArray


@dataclass(frozen=True, eq=False)
class _Contest:
    """`more` are runs that teach every fit, and check none."""

    surrogate: Any
    inputs: Inputs | None
    examples: Examples
    splits: Splits
    rng: np.random.Generator
    more: Examples | None = None
    rivals: dict[int | None, Candidate] = field(default_factory=dict)

    def fit(self, candidate: Candidate, column: int | None, own: Examples) -> Blend:
        return Blend.of(candidate, own.joined(self.more.output(column)) if self.more else own)

    def tried(self, candidate: Candidate, column: int | None) -> _Trial:
        own = self.examples.output(column)
        unseen = held_out(partial(self.fit, candidate, column), own, self.splits)
        squares = ((unseen.mean - own.y[unseen.rows]) / centre_and_scale(own.y)[1]) ** 2
        missed = np.average(squares, axis=0, weights=own[unseen.rows].weights)
        return _Trial(candidate, column, unseen, np.nan_to_num(np.atleast_1d(missed), nan=np.inf))

    def together(self) -> list[_Trial]:
        """Try a chaos expansion, unless the outputs are many, and then the winner among the others."""
        if not has_auto(self.surrogate):
            return [self.tried(best_overall(self._offered(self.surrogate), self.examples, self.rng), None)]
        is_few = self.examples.y[0].size <= MANY_OUTPUTS
        trials = [self.tried(self._offered(PolynomialChaos())[0], None)] if is_few else []
        return trials if trials and trials[0].missed.max() < _GOOD_ENOUGH else [*trials, self.rival(None)]

    def rival(self, column: int | None) -> _Trial:
        examples = self.examples.output(column)
        winner = self.rivals.get(column) or self._race(examples, self._offered(self.surrogate))
        if len(examples) >= _RACING_RUNS:
            self.rivals[column] = winner
        return self.tried(winner, column)

    def _offered(self, surrogate: Any) -> list[Candidate]:
        return overall_candidates(surrogate, self.inputs, self.examples.points, self.rng)

    def _race(self, examples: Examples, own: list[Candidate]) -> Candidate:
        points, is_one = examples.points, examples.y.ndim == 1
        # Scores under the distribution of the rows themselves would make every prediction a staircase.
        known = self.inputs or (
            points.inputs if labels_by_column(points.inputs.names) else normals_like(points.X)
        )
        others = automatic_candidates(known) if is_one else joint_candidates(known, examples.y)
        others = [each for each in others if not isinstance(each.estimator, PolynomialChaos)]
        handicaps = [1 / _GAIN if each.patience > Candidate.patience else 1 for each in others]
        # Many outputs have few rivals, which can afford more runs, and each run tells them apart better.
        n_runs, n_folds = (_RACING_RUNS, 3) if is_one else (2 * _RACING_RUNS, 2)
        racing = examples[spread_rows(len(examples), n_runs)]
        if not (is_one or own):
            racing = replace(racing, y=racing.y[:, spread_rows(racing.y.shape[1], _RACING_OUTPUTS)])
        return best_overall([*others, *own], racing, self.rng, n_folds, handicaps + [1] * len(own))


@dataclass(frozen=True, eq=False)
class Choice:
    """One surrogate for all the outputs, or one for each."""

    _contest: _Contest
    _trials: Sequence[_Trial]

    @property
    def rivals(self) -> Rivals:
        return self._contest.rivals

    @property
    def unseen(self) -> tuple[FloatArray, FloatArray]:
        """The (n, m) held-out predictions, and their deviations."""
        means, stds = zip(*((each.unseen.mean, each.unseen.std) for each in self._trials), strict=True)
        return np.column_stack(means), np.column_stack(stds)

    def fits(self) -> list[Blend]:
        """Fit on all of the runs."""
        fit, runs = self._contest.fit, self._contest.examples
        return [fit(each.candidate, each.column, runs.output(each.column)) for each in self._trials]

    def regressor(self) -> Any:
        """Fit on all of the runs, and return a regressor of physical points."""
        return self._exported(self.fits())

    def folds(self) -> list[Any]:
        """Return the regressor that each split's training runs gave."""
        return list(map(self._exported, zip(*(each.unseen.fits for each in self._trials), strict=True)))

    def _exported(self, fits: Sequence[Blend]) -> Any:
        return PerOutput.of([fit.exported(self._contest.examples.points) for fit in fits])


def choose_overall(
    surrogate: Any,
    inputs: Inputs | None,
    examples: Examples,
    splits: Splits,
    rng: np.random.Generator,
    more: Examples | None = None,
    rivals: Rivals | None = None,
) -> Choice:
    """Try the quickest candidates first, and the others only on what those leave unexplained.

    Of a few outputs, each then has the same candidates as it would have alone.
    """
    contest = _Contest(surrogate, inputs, examples, splits, rng, more, dict(rivals or {}))
    trials = contest.together()
    missed = np.array([each.missed for each in trials])
    missed[1:] /= _GAIN
    best = trials[int(missed.mean(axis=1).argmin())]
    if not (has_auto(surrogate) and 1 < len(best.missed) <= MANY_OUTPUTS):
        return Choice(contest, [best])
    alone = {k: contest.rival(k) for k, least in enumerate(missed.min(axis=0)) if least >= _GOOD_ENOUGH}
    won = {k: each for k, each in alone.items() if each.missed[0] < _GAIN * missed[:, k].min()}
    if not won and np.all(_GAIN * best.missed < np.maximum(missed.min(axis=0), _GOOD_ENOUGH)):
        return Choice(contest, [best])
    leaders = [trials[index].candidate for index in missed.argmin(axis=0)]
    return Choice(contest, [won.get(k) or contest.tried(each, k) for k, each in enumerate(leaders)])


def fit_best(surrogate: Any, inputs: Inputs, examples: Examples, rng: np.random.Generator) -> Any:
    """Return the best of what the user has asked for, as a fitted regressor of physical points."""
    if has_auto(surrogate):
        splits = folds(4, examples.points.X, examples.y, rng)
        return choose_overall(surrogate, inputs, examples, splits, rng).regressor()
    own = overall_candidates(surrogate, inputs, examples.points, rng)
    return Blend.of(best_overall(own, examples, rng), examples).exported(examples.points)
