"""Choosing once, on runs that follow the inputs, a regressor that is good over all of their range."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from uqlearn._support.labels import labels_by_column
from uqlearn._support.numerics import centre_and_scale
from uqlearn.inputs import Inputs
from uqlearn.surrogates._base import spread_rows
from uqlearn.surrogates._on_points import normals_like
from uqlearn.surrogates.chaos._chaos import PolynomialChaos
from uqlearn.surrogates.selection._candidates import Candidate, Examples
from uqlearn.surrogates.selection._chooser import Blend, HeldOut, Splits, best_overall, held_out
from uqlearn.surrogates.selection._folds import folds
from uqlearn.surrogates.selection._offers import (
    MANY_OUTPUTS,
    automatic_candidates,
    has_auto,
    joint_candidates,
    overall_candidates,
)

# A chaos expansion that misses less of the variance than this is kept, and saves the time of its rivals.
_GOOD_ENOUGH = 1e-3
# A rival must miss under this share of what the expansion does, whose moments and indices take no sampling.
# So must a slow rival of what a quick one does.
_GAIN = 0.7
# The runs on which the rivals race. More would choose a little better, in a time that grows as their cube.
_RACING_RUNS = 128


def choose_overall(
    surrogate: Any,
    inputs: Inputs | None,
    examples: Examples,
    splits: Splits,
    rng: np.random.Generator,
    fit: Callable[[Candidate, Examples], Blend] = Blend.of,
    rival: Candidate | None = None,
) -> tuple[Candidate, HeldOut, Candidate | None]:
    """Return the best candidate, its held-out predictions, and the expansion's `rival`, for a later call."""
    scale, tried = centre_and_scale(examples.y)[1], list[tuple[float, Candidate, HeldOut]]()
    for candidate in _finalists(surrogate, inputs, examples, rng, rival):
        unseen = held_out(lambda some, candidate=candidate: fit(candidate, some), examples, splits)  # type: ignore[misc]
        missed = np.nan_to_num(
            np.mean(((unseen.mean - examples.y[unseen.rows]) / scale) ** 2, axis=0), nan=np.inf
        )
        tried.append((float(np.mean(missed)) / (_GAIN if tried else 1), candidate, unseen))
        if np.max(missed) < _GOOD_ENOUGH:
            break
    _, best, unseen = min(tried, key=lambda each: each[0])
    return best, unseen, tried[1][1] if tried[1:] and len(examples) >= _RACING_RUNS else rival


def fit_best(surrogate: Any, inputs: Inputs, examples: Examples, rng: np.random.Generator) -> Any:
    """Return the best of what the user has asked for, as a fitted regressor of physical points."""
    if has_auto(surrogate):
        splits = folds(4, examples.points.X, examples.y, rng)
        best = choose_overall(surrogate, inputs, examples, splits, rng)[0]
    else:
        best = next(_finalists(surrogate, inputs, examples, rng))
    return Blend.of(best, examples).exported(examples.points)


def _finalists(
    surrogate: Any,
    inputs: Inputs | None,
    examples: Examples,
    rng: np.random.Generator,
    rival: Candidate | None = None,
) -> Iterator[Candidate]:
    """Yield a chaos expansion, unless the outputs are many, and then the winner among the others."""
    points = examples.points
    own = overall_candidates(surrogate, inputs, points, rng)
    if not has_auto(surrogate):
        yield best_overall(own, examples, rng)
        return
    if examples.y[0].size <= MANY_OUTPUTS:
        yield from overall_candidates(PolynomialChaos(), inputs, points, rng)
    if rival is None:
        # Scores under the distribution of the rows themselves would make every prediction a staircase.
        known = inputs or (points.inputs if labels_by_column(points.inputs.names) else normals_like(points.X))
        others = automatic_candidates(known) if examples.y.ndim == 1 else joint_candidates(known, examples.y)
        others = [each for each in others if not isinstance(each.estimator, PolynomialChaos)]
        handicaps = [1 / _GAIN if each.patience > Candidate.patience else 1 for each in others] + [1] * len(
            own
        )
        # Many outputs have few rivals, which can afford more runs, and each run tells them apart better.
        n_runs, n_folds = (_RACING_RUNS, 3) if examples.y.ndim == 1 else (2 * _RACING_RUNS, 2)
        rival = best_overall(
            [*others, *own], examples[spread_rows(len(examples), n_runs)], rng, n_folds, handicaps
        )
    yield rival
