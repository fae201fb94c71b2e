"""Many draws of the inputs that only a limit state takes, for each run of the model.

A run at (u, v) from the proposal q is tried with more values of v from their own distribution. Any of
them could have been the one drawn, so the sum of the failures' densities over that of q's is still unbiased,
and has less variance.
"""

import numpy as np
from scipy import special

from uqlearn._support.numerics import row_blocks
from uqlearn._support.typing import FloatArray
from uqlearn.core import Evaluator, Problem
from uqlearn.sampling import Proposal, WeightedSample, log_importance

# For each run. More cost the limit state's time, and gain ever less.
_DRAWS = 64


def cheap_axes(problem: Problem) -> list[int]:
    """Return the columns of U that can change with no effect on the model's inputs."""
    if problem.stated is None:
        return []
    fixed = set(problem.stated.axes(problem.inputs))
    fixed.update(*(block for block in problem.inputs.dependent_blocks if fixed.intersection(block)))
    return [axis for axis in range(problem.inputs.standard_dim) if axis not in fixed]


def with_cheap_draws(
    evaluator: Evaluator, proposal: Proposal, U: FloatArray, rng: np.random.Generator
) -> WeightedSample:
    """Run the points. Each comes back as one of its failing draws, if any, with the weight of them all."""
    axes, inputs, parts = cheap_axes(evaluator.problem), evaluator.problem.inputs, []
    runs, margins_with = evaluator.run_for_redraws(inputs.from_standard(U))
    for rows in row_blocks(len(U), _DRAWS * (U.shape[1] + runs.outputs.shape[1])):
        places, n = np.repeat(np.arange(len(U))[rows], _DRAWS), len(U[rows])
        draws = U[places].reshape(n, _DRAWS, -1)
        draws[:, 1:, axes] = rng.standard_normal((n, _DRAWS - 1, len(axes)))
        flat = draws.reshape(len(places), -1)
        margins = margins_with(places, inputs.from_standard(flat)).reshape(n, _DRAWS)
        counts = np.maximum(np.sum(margins >= 0, axis=1), 1)
        weights = np.log(counts) - special.logsumexp(
            -log_importance(proposal, flat).reshape(n, _DRAWS), axis=1
        )
        kept = np.arange(n), np.argmax((margins >= 0) * rng.random(margins.shape), axis=1)
        parts.append((draws[kept], weights, margins[kept]))
    return WeightedSample(*map(np.concatenate, zip(*parts, strict=True)))
