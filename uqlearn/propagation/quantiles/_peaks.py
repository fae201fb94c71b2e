"""Extrapolating a tail: a generalised Pareto distribution fitted to the peaks over a threshold."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from uqlearn._support.causes import Concern
from uqlearn._support.typing import FloatArray
from uqlearn.core import critical_value
from uqlearn.propagation.quantiles._order_statistics import Tail, empirical_tail
from uqlearn.sampling import plausible_tails
from uqlearn.tables import atom_at

# Fewer peaks than this cannot fix both a shape and a scale.
MIN_PEAKS = 20
# How many times rarer than one in the sample a level may be before the fitted shape is mere conjecture.
MAX_REACH = 200
_REPORTED = ("threshold", "n_peaks", "tail_shape", "tail_scale")


def default_peaks(n: int, tail: float) -> int:
    """Return a count that grows more slowly than n, so that the bias falls along with the variance."""
    return max(MIN_PEAKS, min(int(2 * math.sqrt(n)), n // 5), math.ceil(2 * n * tail))


def peaks_tail(ascending: FloatArray, tail: float, confidence: float, n_peaks: int | None = None) -> Tail:
    """Return the maximum-likelihood quantile and shortfall, with profile-likelihood intervals."""
    n = len(ascending)
    count = min(n_peaks or default_peaks(n, tail), n - 1)
    threshold = float(ascending[-count - 1])
    excesses = ascending[ascending > threshold] - threshold
    empirical = empirical_tail(ascending, tail, confidence)
    if len(np.unique(excesses)) < max(MIN_PEAKS, count / 2) or len(excesses) <= n * tail:
        concern = Concern(
            "tail_fit",
            f"The {count} largest outputs have too many ties, or start beyond the level, so no tail was "
            "fitted and this is the sample quantile.",
            "Use method='empirical' or, on a model, 'importance'.",
        )
        return replace(empirical, concerns=(concern,), diagnostics=dict.fromkeys(_REPORTED, math.nan))
    shape, scale, rate, deviance = plausible_tails(excesses, n, critical_value(confidence))
    best = deviance.argmin()
    excess = scale * special.boxcox(np.maximum(rate / tail, 1), shape)
    with np.errstate(divide="ignore"):
        shortfall = threshold + (excess + scale) / np.maximum(1 - shape, 0)
    value, low, high = _estimate_and_range(threshold + excess, best)
    concerns = []
    if n * tail * MAX_REACH < 1:
        concerns.append(
            Concern(
                "beyond_runs",
                f"The level is {1 / (n * tail):,.0f} times rarer than one in the {n:,} runs, too far to "
                "extrapolate.",
                "Use method='importance'.",
            )
        )
    elif high < empirical.quantile[1] or low > empirical.quantile[2]:
        concerns.append(
            Concern(
                "tail_fit",
                "The fitted tail contradicts the sample.",
                "Lower n_peaks or, on a model, use method='importance'.",
            )
        )
    figures = (threshold, len(excesses), float(shape[best]), float(scale[best]))
    return Tail(
        (value, low, high),
        _estimate_and_range(shortfall, best),
        tuple(concerns),
        dict(zip(_REPORTED, figures, strict=True)),
    )


def capped(tail: Tail, values: FloatArray) -> Tail:
    """Say so if measured values end abruptly, which may be the end of the instrument's range."""
    if tail.concerns or (atom_at(values, 1) is None and tail.diagnostics["tail_shape"] > -0.99):
        return tail
    finding = "The peaks end abruptly, as at an instrument's limit, and the fit ends on that bound."
    remedy = "If larger values were cut off, give them to fit_marginal as censored."
    return replace(tail, concerns=(Concern("fit_on_bound", finding, remedy),))


def _estimate_and_range(values: FloatArray, best: np.intp) -> tuple[float, float, float]:
    return float(values[best]), float(values.min()), float(values.max())
