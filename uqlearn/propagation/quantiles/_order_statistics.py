"""Upper quantiles from a sorted, independent sample, whatever its distribution."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special, stats

from uqlearn._support.causes import Concern
from uqlearn._support.checks import check_count, check_fraction
from uqlearn._support.typing import FloatArray
from uqlearn.core import critical_value
from uqlearn.sampling import NO_VARIANCE, MomentSums

# With fewer runs beyond the quantile than this, their mean has no useful interval.
_MIN_BEYOND = 10


@dataclass(frozen=True)
class Tail:
    """The upper tail of one output. Each triple is an estimate, then the two ends of its interval."""

    quantile: tuple[float, float, float]
    shortfall: tuple[float, float, float]
    concerns: tuple[str, ...] = ()
    diagnostics: dict[str, float] = field(default_factory=dict)


def wilks_sample_size(level: float = 0.95, confidence: float = 0.95, *, order: int = 1) -> int:
    """Return the fewest independent runs whose largest output bounds a quantile from above.

    Parameters
    ----------
    level : float
        The quantile's level. Under a half, the smallest output bounds it from below instead.
    confidence : float
        The probability that the bound holds.
    order : int
        Use the second largest, third largest... output: more runs, and a tighter bound.

    Examples
    --------
    >>> [wilks_sample_size(0.95, 0.95, order=order) for order in (1, 2, 3)]
    [59, 93, 124]

    References
    ----------
    Birmele (2022), Incertitudes, section 3.4.2.
    """
    tail = min(check_fraction("level", level), 1 - level)
    check_fraction("confidence", confidence)
    order = check_count("order", order)

    def suffices(n: int) -> bool:
        """Whether `order` or more of n runs fall beyond the quantile often enough."""
        return bool(special.betainc(order, float(n - order + 1), tail) >= confidence)

    too_few, enough = order - 1, order
    while not suffices(enough):
        too_few, enough = enough, 2 * enough
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if suffices(middle) else (middle, enough)
    return enough


def empirical_tail(ascending: FloatArray, tail: float, confidence: float) -> Tail:
    """Return the sample quantile, between the two order statistics that enclose the true one."""
    n, risk = len(ascending), (1 - confidence) / 2
    fewest, most = (int(count) for count in stats.binom.ppf([risk, 1 - risk], n, tail))
    value, high = _sample_quantile(ascending, tail), _from_the_top(ascending, fewest)
    low = _from_the_top(ascending, most + 1)
    concerns = []
    if math.isinf(high - low):
        concerns.append(
            Concern(
                "too_few_runs",
                f"{n:,} runs cannot bound this quantile on both sides; that takes "
                f"{wilks_sample_size(tail, 1 - risk):,}.",
                "Raise the budget, or use method='importance' or 'peaks' on one output at a time.",
            )
        )
    shortfall = _shortfall(ascending, tail, confidence)
    return Tail((value, min(low, value), max(high, value)), shortfall, tuple(concerns))


def wilks_tail(ascending: FloatArray, tail: float, confidence: float) -> Tail:
    """Return the lowest order statistic that exceeds the quantile with the given confidence."""
    order = max(int(stats.binom.ppf(1 - confidence, len(ascending), tail)), 1)
    bound = _from_the_top(ascending, order)
    diagnostics = {
        "order": order,
        "achieved_confidence": float(stats.binom.sf(order - 1, len(ascending), tail)),
    }
    return Tail((bound, -math.inf, bound), _shortfall(ascending, tail, confidence), (), diagnostics)


def _from_the_top(ascending: FloatArray, rank: int) -> float:
    if not 0 < rank <= len(ascending):
        return -math.inf if rank else math.inf
    return float(ascending[-rank])


def _sample_quantile(ascending: FloatArray, tail: float) -> float:
    # The slack keeps a whole number, such as 100 × (1 − 0.9), from being rounded down.
    return _from_the_top(ascending, int(len(ascending) * tail * (1 + 1e-9)) + 1)


def _shortfall(ascending: FloatArray, tail: float, confidence: float) -> tuple[float, float, float]:
    """Write the shortfall as quantile + E(y − quantile)₊ / tail, which holds with ties too."""
    n, quantile = len(ascending), _sample_quantile(ascending, tail)
    excesses = np.maximum(ascending - quantile, 0) / tail
    excess = float(excesses.mean())
    if n * tail < _MIN_BEYOND:
        return quantile + excess, math.nan, math.nan
    relative_error = excesses.std(ddof=1) / math.sqrt(n) / (excess or 1)
    # The mean of a few excesses is skewed, and its logarithm much less so.
    factor = math.exp(critical_value(confidence, n * tail - 1) * relative_error)
    tally = MomentSums()
    tally.add(np.maximum(ascending, ascending[n // 2])[:, np.newaxis])
    high = math.inf if tally.tail_shape[0] >= NO_VARIANCE else quantile + excess * factor
    return quantile + excess, quantile + excess / factor, high
