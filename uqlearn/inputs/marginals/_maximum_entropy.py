"""The least informative distribution that has given bounds and moments."""

import math
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from uqlearn._support.typing import FloatArray
from uqlearn.inputs.marginals._tabulated import Support, Tabulated

# An unbounded side is cut at this many standard deviations; no mass may be left there.
_REACH = 40
# Cells of each part of the grid; they give the moments to about 1e-5.
_CELLS = 6000


def maximum_entropy(
    low: float = -math.inf,
    high: float = math.inf,
    mean: float | None = None,
    std: float | None = None,
    skewness: float | None = None,
    kurtosis: float | None = None,
) -> Any:
    """Return the distribution whose log density is a polynomial with one term for each moment given."""
    support, moments = Support(low, high), [mean, std, skewness, kurtosis]
    order = sum(moment is not None for moment in moments)
    if None in moments[:order]:
        raise ValueError("give the moments in order, with no gap: mean, std, skewness, kurtosis.")
    if sum(support.bounded) + order < 2:
        raise ValueError("give at least two of low, high, mean and std.")
    if mean is None:
        return stats.uniform(low, high - low)
    if not low < mean < high:
        raise ValueError(f"mean={mean:g} must lie between low={low:g} and high={high:g}.")
    if order == 1 and not all(support.bounded):
        return stats.expon(low, mean - low) if low > -math.inf else stats.weibull_max(1, high, high - mean)
    if order == 2 and not any(support.bounded):
        return stats.norm(mean, std)
    return _solve(
        support, mean, std or min(mean - low, high - mean), np.array([0, 1, *moments[2:]][:order], float)
    )


def _grid(support: Support, mean: float, scale: float) -> FloatArray:
    """Return edges that resolve the body of the distribution, the whole of its support, and each bound."""
    start, end = max(support.low, mean - _REACH * scale), min(support.high, mean + _REACH * scale)
    closing_in = (end - start) * np.geomspace(1e-9, 0.5, _CELLS)
    parts = [np.linspace(start, end, _CELLS), start + closing_in, end - closing_in]
    if all(support.bounded):
        parts.append(np.linspace(support.low, support.high, _CELLS))
    return np.unique(np.concatenate(parts))


def _solve(support: Support, mean: float, scale: float, targets: FloatArray) -> Tabulated:
    edges = _grid(support, mean, scale)
    standardised = ((edges[1:] + edges[:-1]) / 2 - mean) / scale
    gaps = standardised[:, np.newaxis] ** np.arange(1, len(targets) + 1) - targets
    log_widths = np.log(np.diff(edges))

    def masses(multipliers: FloatArray) -> Any:
        return special.softmax(gaps @ multipliers + log_widths)

    # The dual of the problem is convex, and its gradient is the error in the moments.
    result = optimize.minimize(
        lambda multipliers: special.logsumexp(gaps @ multipliers + log_widths),
        np.array([0, -0.5, 0, 0])[: len(targets)],
        jac=lambda multipliers: masses(multipliers) @ gaps,
        hess=lambda multipliers: np.atleast_2d(np.cov(gaps.T, aweights=masses(multipliers), ddof=0)),
        method="trust-exact",
        options={"gtol": 1e-8, "maxiter": 200, "max_trust_radius": 20},
    )
    solved = masses(result.x)
    if np.abs(solved @ gaps).max() > 1e-6:
        raise ValueError(
            "no law between these bounds has these moments. Check that std² < (mean − low)·(high "
            "− mean), and that kurtosis > 1 + skewness² (it is 3 for a normal distribution)."
        )
    near_cut = (standardised < 1 - _REACH) & (not support.bounded[0])
    near_cut |= (standardised > _REACH - 1) & (not support.bounded[1])
    if solved[near_cut].sum() > 1e-14:
        raise ValueError(
            "these moments need a tail too long for an unbounded distribution of maximum entropy. Give low "
            "and high, or choose a family such as 'lognormal'."
        )
    return Tabulated("maximum-entropy distribution", support.to_line(edges), solved, support)
