"""Extrapolating a tail from the maxima of blocks, which may be nothing in some and may rise with time."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import integrate, special

from uqlearn._support.causes import Concern
from uqlearn._support.typing import FloatArray
from uqlearn.core import critical_value
from uqlearn.propagation.quantiles._gev import SHAPE, SHAPES, SLOPE, Maxima
from uqlearn.propagation.quantiles._order_statistics import Tail, empirical_tail
from uqlearn.propagation.quantiles._peaks import MAX_REACH
from uqlearn.tables import Course, atom_at

MIN_BLOCKS = 10
# "auto" takes a trend from the first confidence, and allows for one from the second. More often costs a
# steady record its precision.
_SURE_OF_TREND, _SIGN_OF_TREND = 0.99, 0.95
# Below this shape, the likelihood ratio does not have its usual distribution (Smith 1985).
_REGULAR = -0.5
_REPORTED = ("n_blocks", "location", "tail_scale", "tail_shape", "share_at_floor", "trend", "year")


@dataclass(frozen=True)
class Record:
    """The times of the blocks, whether there is a `trend` (None to test), and the `year` asked for."""

    times: FloatArray
    trend: bool | None
    year: float


def block_maxima(values: FloatArray, size: int) -> FloatArray:
    """Return the largest of each whole block of consecutive rows. NaN counts for nothing."""
    blocks = values[: len(values) // size * size].reshape(-1, size, *values.shape[1:])
    return np.asarray(np.fmax.reduce(blocks, axis=1))


def maxima_tail(maxima: FloatArray, rate: float, confidence: float, record: Record | None = None) -> Tail:
    """Return the level that a block's maximum stays below with probability exp(−rate).

    The interval is the range of that level over the parameters whose deviance is small.
    """
    n, tail, floor = len(maxima), -math.expm1(-rate), atom_at(maxima, -1)
    above = maxima[maxima > (-math.inf if floor is None else floor)]
    if len(np.unique(above)) < max(MIN_BLOCKS, len(above) / 4) or atom_at(maxima, 1) is not None:
        unfitted = _unfitted(maxima, tail, confidence)
        return replace(unfitted, concerns=(*unfitted.concerns, *_along(maxima, record)))
    centre, unit = float(np.median(above)), float(above.std())
    fit = Maxima((maxima - centre) / unit, None if floor is None else (floor - centre) / unit)
    fit, *rivals = [fit] if record is None else _with_trends(fit, record)
    best, span = fit.best, 1 if record is None else np.ptp(record.times) or 1

    def in_units(level: float) -> float:
        return max(centre + unit * level, -math.inf if floor is None else floor)

    ends = [
        in_units(each.end(tail, critical_value(confidence, len(above) - len(each.free)) ** 2, side))
        for each in (fit, *rivals)
        for side in (-1, 1)
    ]
    value, low, high = in_units(fit.level(best, tail)), min(ends), max(ends)
    beyond = integrate.quad(
        lambda t: in_units(fit.level(best, -math.expm1(-rate * math.exp(-t)))) * math.exp(-t),
        0,
        300,
        points=[5, 30],
    )
    steady = maxima if fit.times is None else centre + unit * fit.steadied()
    empirical = empirical_tail(np.sort(steady), tail, confidence)
    if floor is not None and fit.times is None and empirical.quantile[1] == floor:
        # So near the floor, the count of blocks on it says more than any tail.
        value, low, high = empirical.quantile
    concerns = _concerns(fit, rate, high < empirical.quantile[1] or low > empirical.quantile[2])
    concerns += _along(steady, record)
    location, scale = fit.placed(best, fit.when)
    figures = (
        n,
        centre + unit * location,
        unit * scale,
        float(best[SHAPE]),
        1 - len(above) / n,
        unit * best[SLOPE] / span,
        math.nan if record is None or fit.times is None else record.year,
    )
    shortfall = beyond[0], math.nan, math.nan
    return Tail((value, low, high), shortfall, tuple(concerns), dict(zip(_REPORTED, figures, strict=True)))


def _along(maxima: FloatArray, record: Record | None) -> list[Concern]:
    return [] if record is None else Course(maxima[:, np.newaxis], [""], timed=True).concerns("maxima")


def _unfitted(maxima: FloatArray, tail: float, confidence: float) -> Tail:
    """Return the sample quantile, which is the answer only where the maxima end in zeros, as low flows do."""
    empirical = empirical_tail(np.sort(maxima), tail, confidence)
    empirical = replace(empirical, diagnostics=dict.fromkeys(_REPORTED, math.nan))
    value, low, high = empirical.quantile
    if maxima.max() == 0 > maxima.min() and (value == 0 or high < math.inf):
        return replace(empirical, quantile=(value, low, min(high, 0.0)), concerns=())
    finding = f"The {len(maxima)} maxima have too many ties for a fit, so this is their sample quantile."
    return replace(empirical, concerns=(Concern("tail_fit", finding),))


def _with_trends(steady: Maxima, record: Record) -> list[Maxima]:
    """Return the simplest fit that the maxima do not reject, and then any with more trend that they hint at.

    A trend that is too faint to prove is not thereby absent, so the interval has to hold under those too.
    """
    middle, span = record.times.mean(), np.ptp(record.times)
    if record.trend is False or not span:
        return [steady]
    moving = replace(steady, times=(record.times - middle) / span, when=float((record.year - middle) / span))
    chosen, *richer = [steady] * (not record.trend) + [moving, replace(moving, stretches=True)]

    def is_better(fit: Maxima, confidence: float) -> bool:
        extra, freedom = len(fit.free) - len(chosen.free), int(fit.above.sum()) - len(fit.free)
        drop = chosen.least_deviance - fit.least_deviance
        return extra > 0 and bool(drop > extra * special.fdtri(extra, freedom, confidence))

    for fit in richer:
        chosen = fit if is_better(fit, _SURE_OF_TREND) else chosen
    return [chosen, *(fit for fit in richer if is_better(fit, _SIGN_OF_TREND))]


def _concerns(fit: Maxima, rate: float, contradicted: bool) -> list[Concern]:
    n, concerns = len(fit.x), []
    if n * rate * MAX_REACH < 1:
        finding = (
            f"The level is {1 / (n * rate):,.0f} times rarer than one in the {n} blocks, too far to "
            "extrapolate."
        )
        concerns.append(Concern("beyond_runs", finding))
    elif contradicted:
        remedy = "Take longer blocks, or use method='peaks'."
        concerns.append(Concern("tail_fit", "The fitted tail contradicts the sample.", remedy))
    if np.isclose(fit.best[SHAPE], SHAPES, rtol=0, atol=0.01).any():
        finding = (
            f"The fit ended on the bound {fit.best[SHAPE]:.2g} of its shape, so it cannot "
            "follow the tail of the maxima."
        )
        concerns.append(
            Concern("fit_on_bound", finding, "Look for a wild value, a cap, or two kinds of event.")
        )
    elif fit.best[SHAPE] < _REGULAR:
        finding = (
            f"The fitted tail ends so abruptly (shape {fit.best[SHAPE]:.2g}) that its interval does not hold."
        )
        concerns.append(
            Concern("tail_fit", finding, "Unless the values have such a limit, the record is too short.")
        )
    if fit.times is not None and not fit.times.min() - 1 <= fit.when <= fit.times.max() + 1:
        finding = (
            "The year lies further from the record than the record is long, too far to follow its trend."
        )
        remedy = "Date the values by a column or an index; otherwise the blocks count from 0."
        concerns.append(Concern("beyond_runs", finding, remedy))
    return concerns
