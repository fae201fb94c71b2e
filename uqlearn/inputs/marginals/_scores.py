"""Quick and exact maps from normal scores: closed forms for common families, and tables for discrete ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from uqlearn._support.typing import FloatArray
from uqlearn.inputs.marginals._distribution import scipy_parameters

# Beyond this score the tail probability underflows.
MAX_SCORE = 37.5
# A discrete distribution is tabulated if it has no more than twice this many values of non-zero probability.
_MAX_REACH = 2**16


def _exponential(z: FloatArray) -> Any:
    return -special.log_ndtr(-z)


# The standardised quantile at a normal score, by scipy class; the arguments after z are its shapes.
_CLOSED_FORMS: dict[type, Callable[..., Any]] = {
    type(stats.lognorm): lambda z, s: np.exp(s * z),
    type(stats.uniform): special.ndtr,
    type(stats.expon): _exponential,
    type(stats.weibull_min): lambda z, c: _exponential(z) ** (1 / c),
    type(stats.invweibull): lambda z, c: _exponential(-z) ** (-1 / c),
    type(stats.gumbel_r): lambda z: -np.log(_exponential(-z)),
    type(stats.gumbel_l): lambda z: np.log(_exponential(z)),
}
# The inverses of two of them, which surrogates of engineering models ask for most.
_CLOSED_SCORES: dict[type, Callable[..., Any]] = {
    type(stats.lognorm): lambda x, s: np.log(np.maximum(x, 0)) / s,
    type(stats.gumbel_r): lambda x: special.ndtri_exp(-np.exp(-x)),
}


def closed_form(frozen: Any) -> Callable[[FloatArray], FloatArray] | None:
    """Return the map from scores to values, where it can skip the overhead of scipy's methods."""
    form = _CLOSED_FORMS.get(type(getattr(frozen, "dist", None)))
    return form and partial(_shifted, form, *scipy_parameters(frozen).values())


def closed_score(frozen: Any) -> Callable[[FloatArray], FloatArray] | None:
    """Return the map from values to scores, where it can do the same."""
    form = _CLOSED_SCORES.get(type(getattr(frozen, "dist", None)))
    return form and partial(_unshifted, form, *scipy_parameters(frozen).values())


def _unshifted(form: Callable[..., Any], *arguments: Any) -> FloatArray:
    *shapes, loc, scale, x = arguments
    with np.errstate(divide="ignore", over="ignore"):
        return np.asarray(np.clip(form((x - loc) / scale, *shapes), -MAX_SCORE, MAX_SCORE))


def _shifted(form: Callable[..., Any], *arguments: Any) -> FloatArray:
    *shapes, loc, scale, z = arguments
    return np.asarray(loc + scale * form(np.minimum(np.maximum(z, -MAX_SCORE), MAX_SCORE), *shapes))


def nearer_tail_score(below: Any, above: Any) -> FloatArray:
    """Return the normal score that has these probabilities on its two sides, from the smaller."""
    size = np.minimum(-special.ndtri(np.maximum(np.minimum(below, above), 0)), MAX_SCORE)
    return np.asarray(np.where(below < above, -size, size))


class Steps:
    """A discrete distribution as a table, its masses summed from each end so that both tails are exact."""

    def __init__(self, values: FloatArray, masses: FloatArray) -> None:
        self.values, self._masses = values[masses > 0].astype(float), masses[masses > 0]
        self._below = np.append(0, np.cumsum(self._masses))
        self._above = np.append(np.cumsum(self._masses[::-1])[::-1], 0)
        #: The scores at which one value gives way to the next.
        self.thresholds = nearer_tail_score(self._below[1:-1], self._above[1:-1])

    @property
    def masses(self) -> FloatArray:
        return self._masses

    def from_score(self, z: FloatArray) -> FloatArray:
        inside = np.clip(z, 1e-9 - MAX_SCORE, MAX_SCORE)
        return np.where(np.isnan(z), np.nan, self.values[np.searchsorted(self.thresholds, inside)])

    def to_score(self, x: FloatArray) -> FloatArray:
        start, end = np.searchsorted(self.values, x), np.searchsorted(self.values, x, side="right")
        below, above = self._below[start] + self._below[end], self._above[start] + self._above[end]
        return np.where(np.isnan(x), np.nan, nearer_tail_score(below / 2, above / 2))

    def logpmf(self, x: FloatArray) -> FloatArray:
        index = np.minimum(np.searchsorted(self.values, x), len(self.values) - 1)
        return np.where(self.values[index] == x, np.log(self._masses[index]), -np.inf)


def tabulate(frozen: Any) -> Steps | None:
    """Return the table of a discrete distribution, or None if it has too many values."""
    if isinstance(frozen, Steps):
        return frozen
    family = getattr(frozen, "dist", None)
    loc = scipy_parameters(frozen)["loc"] if family is not None else 0.0
    if hasattr(family, "xk"):
        return Steps(frozen.dist.xk + loc, frozen.dist.pk)
    # Whole numbers are shifted last, or rounding would move some of them off the distribution's lattice.
    unshifted = frozen if not loc else frozen.dist(**{**scipy_parameters(frozen), "loc": 0})
    centre, reach = float(unshifted.ppf(0.5)), 64
    while reach <= _MAX_REACH:
        values = centre + np.arange(-reach, reach + 1.0)
        with np.errstate(all="ignore"):
            masses = np.nan_to_num(np.exp(unshifted.logpmf(values)))
        if masses[0] == masses[-1] == 0 and abs(masses.sum() - 1) < 1e-8:
            return Steps(values + loc, masses)
        reach *= 4
    return None
