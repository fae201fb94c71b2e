"""A surrogate's error under the inputs' distribution, when its runs were mostly made elsewhere."""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from uqlearn._support.numerics import deviation, root_mean_square
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import MIN_Q2, Problem
from uqlearn.pipeline._belief import Regression
from uqlearn.pipeline._cheap_problem import cheap_problem
from uqlearn.pipeline._loop import LearningLoop
from uqlearn.pipeline._observations import MIN_RUNS
from uqlearn.pipeline._verdict import fold_fits
from uqlearn.surrogates import Points

# The runs may leave this much probability beyond them on one side of an input, and chance so many runs'
# worth.
_BEYOND_RUNS, _BY_CHANCE = 0.02, 8


def swapped_overall(loop: LearningLoop, typical: BoolArray) -> Problem:
    """Return the cheap problem with that error. `typical` marks the runs that were drawn from the inputs.

    It is their held-out error or, if that is larger, the disagreement of the folds over the inputs.
    """
    cheap, verdict, unseen = cheap_problem(loop, debiased=False), loop.verdict(), loop.training.cross_fitted()
    main, observations = verdict.belief.main, loop.observations
    assert isinstance(main, Regression) and cheap.approximation is not None
    runs, drawn = (
        observations.points[observations.finished][unseen.rows],
        typical[observations.finished][unseen.rows],
    )
    errors = observations.outputs[unseen.rows] - unseen.mean
    weights = drawn / drawn.sum() if drawn.sum() >= MIN_RUNS else _by_distance(runs.U)
    points = Points.typical(main.problem.inputs)
    whole = main.outputs(points)
    gaps = np.concatenate([fold.outputs(points) - whole for fold in fold_fits(main, loop.training)])
    rmse = np.maximum(
        root_mean_square(errors * np.sqrt(len(errors) * weights)[:, np.newaxis]), root_mean_square(gaps)
    )
    spread = deviation(whole)
    q2 = 1 - np.minimum(rmse / np.where(spread > 0, spread, np.nan), 1) ** 2
    concerns = [*_out_of_reach(runs), *loop.unvaried()]
    if not (worst := np.nanmin(np.append(q2, np.inf if spread.any() else 0))) >= MIN_Q2:
        concerns.insert(0, f"The surrogate may miss {1 - worst:.0%} of the variance.")
    reason = (
        concerns[0] if concerns else f"Under the inputs' distribution, its held-out Q² is at least {MIN_Q2}."
    )
    check = replace(
        verdict.overall, passed=not concerns, reason=reason, q2=q2.squeeze()[()], rmse=rmse.squeeze()[()]
    )
    cheap.approximation = replace(
        cheap.approximation, check=check, rmse=rmse, q2=q2, concerns=tuple(concerns)
    )
    return cheap


def _by_distance(U: FloatArray) -> FloatArray:
    """Weigh runs so that their distances from the medians are distributed as those of the inputs are."""
    squares = np.sum(U**2, axis=1)
    order = np.argsort(squares)
    edges = stats.chi2.cdf((squares[order][1:] + squares[order][:-1]) / 2, U.shape[1])
    return np.asarray(np.diff(edges, prepend=0, append=1)[np.argsort(order)])


def _out_of_reach(runs: Points) -> list[str]:
    beyond = special.ndtr(np.maximum(runs.scores.min(axis=0), -runs.scores.max(axis=0)))
    pairs = zip(runs.inputs.random_variables, beyond, strict=True)
    limit = max(_BEYOND_RUNS, 1 - np.exp(-_BY_CHANCE / len(runs)))
    names = [variable.name for variable, share in pairs if share > limit and not variable.discrete]
    return [f"The runs cover only a part of the range of {names}."] if names else []
