"""Runs that look for an if/else which no surrogate could suspect: at each input's extremes and values."""

import math

import numpy as np
from scipy import special

from uqlearn._support.typing import FloatArray
from uqlearn.core import NEGLIGIBLE_SHARE
from uqlearn.inputs import MAX_SCORE, Inputs
from uqlearn.surrogates import MIN_NEAR, Points

# A run this close to an extreme, in standard deviations, has probed it: the claimed probability drifts.
_SLACK = 0.15
# Probes are made several to a run if need be to keep within so many runs. A discrete input with more values
# than this is probed at its ends, like a continuous one.
_MOST_PROBES = 40


def unprobed(runs: Points, probability: float) -> list[tuple[int, float]]:
    """Return the inputs, and their normal scores, that matter at this probability and that lack runs.

    An input is taken so far that what lies beyond is negligible. A fit can put one or two runs of a discrete
    value down to the other inputs, so each needs more, and those with the fewest go first.
    """
    inputs, tail = runs.inputs, 2 * NEGLIGIBLE_SHARE * np.clip(probability, 1e-15, NEGLIGIBLE_SHARE)
    level, wanted = -float(special.ndtri(tail)), []
    for axis, column in enumerate(inputs.random_columns):
        variable, seen = inputs.variables[column], runs.X[:, column]
        values = (
            variable.steps.values[np.exp(variable.logpdf(variable.steps.values)) > tail]
            if variable.steps
            else None
        )
        if values is not None and len(values) <= _MOST_PROBES:
            counts = np.equal.outer(values, seen).sum(axis=1)
            scarce = values[counts == counts.min(initial=MIN_NEAR - 1)]
            wanted += [(axis, float(score)) for score in variable.to_score(scarce)]
            continue
        low, high = variable.from_score(np.array([_SLACK - level, level - _SLACK]))
        wanted += [(axis, -level)] * bool(seen.min() > low) + [(axis, level)] * bool(seen.max() < high)
    return wanted


def probes(
    inputs: Inputs, wanted: list[tuple[int, float]], most: int, rng: np.random.Generator
) -> FloatArray:
    """Return standard points with these scores: one to a run if `most` runs allow it, or else several."""
    if not wanted:
        return np.empty((0, inputs.standard_dim))
    to_a_run = math.ceil(2 * inputs.standard_dim / _MOST_PROBES)
    count = max(min(math.ceil(len(wanted) / to_a_run), most), np.bincount([axis for axis, _ in wanted]).max())
    if inputs.copula is None:
        U = rng.standard_normal((count, inputs.standard_dim))
        for place, (axis, score) in enumerate(wanted):
            U[place % count, axis] = score
        return U
    # The other inputs follow the one that is moved, along the likeliest way to move it.
    axes = np.eye(inputs.standard_dim)
    slopes = (inputs.copula.from_standard(axes) - inputs.copula.from_standard(-axes)).T
    scores = np.zeros((count, inputs.standard_dim))
    for place, (axis, score) in enumerate(wanted):
        path = inputs.copula.from_standard(
            np.outer(
                np.arange(0, MAX_SCORE / 2, _SLACK / 2),
                slopes[axis] * np.sign(score) / np.linalg.norm(slopes[axis]),
            )
        )
        moved = path[np.argmin(np.abs(path[:, axis] - score))]
        row = scores[place % count]
        row[:] = np.where(np.abs(moved) > np.abs(row), moved, row)
    for place, (axis, score) in enumerate(wanted):
        scores[place % count, axis] = score
    return np.asarray(inputs.copula.to_standard(scores))
