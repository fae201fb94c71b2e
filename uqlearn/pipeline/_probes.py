"""Runs that look for an if/else which no surrogate could suspect: at each input's extremes and values."""

import numpy as np
from scipy import special

from uqlearn._support.typing import FloatArray
from uqlearn.inputs import Inputs
from uqlearn.surrogates import Points

# An input is taken so far that what lies beyond is this share of the failure probability at most.
_BEYOND = 0.1
# A run this close to an extreme, in standard deviations, has probed it: the claimed probability drifts.
_SLACK = 0.15
# A discrete input with more values than this is probed at its ends, like a continuous one.
_MOST_VALUES = 30
# A fit can put one or two runs of a value down to the other inputs. The values with the fewest go first.
_RUNS_PER_VALUE = 3
_DISTANCES = np.linspace(0, 12, 241)


def unprobed(runs: Points, probability: float) -> list[tuple[int, float]]:
    """Return the inputs, and their normal scores, that matter at this probability and that lack runs."""
    inputs, tail = runs.inputs, _BEYOND * np.clip(probability, 1e-15, 0.1)
    level, wanted = -float(special.ndtri(tail)), []
    for axis, column in enumerate(inputs.random_columns):
        variable, seen = inputs.variables[column], runs.X[:, column]
        values = (
            variable.steps.values[np.exp(variable.logpdf(variable.steps.values)) > tail]
            if variable.steps
            else None
        )
        if values is not None and len(values) <= _MOST_VALUES:
            counts = np.equal.outer(values, seen).sum(axis=1)
            scarce = values[counts == counts.min(initial=_RUNS_PER_VALUE - 1)]
            wanted += [(axis, float(score)) for score in variable.to_score(scarce)]
            continue
        low, high = variable.from_score(np.array([_SLACK - level, level - _SLACK]))
        wanted += [(axis, -level)] * bool(seen.min() > low) + [(axis, level)] * bool(seen.max() < high)
    return wanted


def probes(
    inputs: Inputs, wanted: list[tuple[int, float]], most: int, rng: np.random.Generator
) -> FloatArray:
    """Return standard points with these scores: one to a run if `most` runs allow it, or else several."""
    per_input = np.bincount([axis for axis, _ in wanted]).max()
    count = max(min(len(wanted), most), per_input)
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
            np.outer(_DISTANCES, slopes[axis] * np.sign(score) / np.linalg.norm(slopes[axis]))
        )
        moved = path[np.argmin(np.abs(path[:, axis] - score))]
        row = scores[place % count]
        row[:] = np.where(np.abs(moved) > np.abs(row), moved, row)
    for place, (axis, score) in enumerate(wanted):
        scores[place % count, axis] = score
    return np.asarray(inputs.copula.to_standard(scores))
