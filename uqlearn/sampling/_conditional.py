"""The chance of failure at a point, as a regression on the adapted coordinates predicts it.

It is 0 or 1 where those coordinates decide the output, and in between where noise or other directions have a
say. It shapes the final proposal and serves as a control variate. However wrong, it causes no bias.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from uqlearn._support.numerics import normalise
from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.sampling._weights import WeightedSample
from uqlearn.sampling.proposals._gaussian import standard_logpdf
from uqlearn.sampling.proposals._protocols import Proposal
from uqlearn.surrogates import MaxAffineSearch, Monomials, NormalEquations, Planes, count_terms

# Centres closer than this share one polynomial, which then has more points for a higher degree.
_LEAST_SEPARATION = 1.8
# The degrees tried, of products and of single coordinates: a bounded input flattens out along its own axis.
_DEGREES = ((1, 1), (2, 2), (2, 5), (3, 5), (4, 5), (5, 5))
_MAX_TERMS = 200
_POINTS_PER_TERM = 3
# Points this much less likely, in logs, than the typical failure are not fitted; nor this much likelier.
_DENSITY_WINDOW = (7.0, 5.0)
# Widths tried for the smoothed indicator, in units of the regression's median error.
_WIDTHS = np.geomspace(0.3, 4, 12)
# Polynomials that leave less of the second moment than this need no rival.
_GOOD_FIT = 0.005
# Planes are judged on the points that they were fitted to, so they must do this many times better.
_PLANES_HANDICAP = 2


@dataclass(frozen=True, eq=False)
class _Polynomial:
    monomials: Monomials
    coefficients: FloatArray

    def __call__(self, points: FloatArray) -> FloatArray:
        return self.coefficients @ self.monomials(points.T)


@dataclass(frozen=True, eq=False)
class _Envelope:
    """The highest of several planes, as in a series system; with a negative scale, the lowest."""

    planes: Planes
    scale: float

    def __call__(self, points: FloatArray) -> FloatArray:
        return np.asarray(
            self.scale * (self.planes.slopes @ points.T + self.planes.intercepts[:, None]).max(axis=0)
        )


@dataclass(frozen=True, eq=False)
class _Expert:
    """A predicted margin, the value at which failure is even odds, and how sharply the odds change there."""

    margin: Callable[[FloatArray], FloatArray]
    cut: float
    width: float

    def __call__(self, points: FloatArray) -> FloatArray:
        return np.asarray(special.ndtr((self.margin(points) - self.cut) / self.width))


@dataclass(frozen=True, eq=False)
class ConditionalProbability:
    """An expert for the points nearest to each centre.

    `unexplained` is the share of the weights' second moment that held-out predictions leave, and
    `largest_log_weight` is a little above that of the heaviest failures seen. If the model is a series
    system, `design_points` has a row for each of its modes.
    """

    centres: FloatArray
    experts: tuple[_Expert | None, ...]
    unexplained: float
    largest_log_weight: float
    design_points: FloatArray | None = None

    def __call__(self, points: FloatArray) -> FloatArray:
        cells, chances = _nearest(self.centres, points), np.zeros(len(points))
        for cell, expert in enumerate(self.experts):
            if expert is not None:
                chances[cells == cell] = expert(points[cells == cell])
        return chances


def fit_conditional(pool: WeightedSample, centres: FloatArray, proposal: Proposal) -> ConditionalProbability:
    """Fit a pool that has failures, minding most the points at which `proposal` would give heavy weights."""
    points, values, centres, failed = pool.U, pool.values, _separated(centres), pool.values >= 0
    failures = pool._restricted(failed)
    log_densities = standard_logpdf(points)
    log_weights = log_densities - proposal.logpdf(points)
    largest = float(np.quantile(log_weights, 0.999, weights=failures.weights, method="inverted_cdf") + 1)
    # Each point's part in the second moment of the weights, were it to fail.
    stakes = normalise(pool.log_weights + np.minimum(log_weights, largest))
    offsets = log_densities - failures.weights @ log_densities
    usable = np.isfinite(values) & (offsets > -_DENSITY_WINDOW[0]) & (offsets < _DENSITY_WINDOW[1])

    def unexplained(chances: FloatArray) -> float:
        return float(stakes @ (chances - failed) ** 2 / max(float(stakes @ failed), 1e-300))

    cells, chances, experts = _nearest(centres, points), np.zeros(len(points)), []
    for cell in range(len(centres)):
        rows = np.flatnonzero(usable & (cells == cell))
        expert, chances[rows] = _likeliest(_polynomials, points[rows], values[rows], stakes[rows])
        experts.append(expert)
    local = ConditionalProbability(centres, tuple(experts), unexplained(chances), largest)
    if local.unexplained < _GOOD_FIT:
        return local
    rows = np.flatnonzero(np.isfinite(values))
    expert, chances[rows] = _likeliest(_envelopes, points[rows], values[rows], stakes[rows])
    if expert is None or _PLANES_HANDICAP * unexplained(chances) > local.unexplained:
        return local
    envelope, modes = expert.margin, None
    if isinstance(envelope, _Envelope) and envelope.scale > 0:
        modes = envelope.planes.design_points(expert.cut / envelope.scale)
    return ConditionalProbability(centres[:1], (expert,), unexplained(chances), largest, modes)


#: Regressions to choose from, each with its errors at the points.
_Candidates = Iterator[tuple[Callable[[FloatArray], FloatArray], FloatArray]]


def _polynomials(points: FloatArray, values: FloatArray) -> _Candidates:
    """Yield polynomials of rising degree, fitted closest near the threshold, with leave-one-out errors."""
    reach = 2 * np.median(np.abs(values)) or 1.0
    closeness = 1 / (1 + (values / reach) ** 2)
    for degrees in _DEGREES:
        if count_terms(points.shape[1], *degrees) <= min(_MAX_TERMS, len(points) / _POINTS_PER_TERM):
            monomials = Monomials.of(points.T, *degrees)
            regression = NormalEquations(monomials(points.T) * closeness)
            errors = regression.held_out_residual(values * closeness) / closeness
            yield _Polynomial(monomials, regression.coefficients(values * closeness)), errors


def _envelopes(points: FloatArray, values: FloatArray) -> _Candidates:
    for scale in (values.std(), -values.std()):
        planes = MaxAffineSearch(points, values / scale).search(None)
        if len(planes.slopes) > 1:
            yield _Envelope(planes, scale), scale * planes.residual


def _likeliest(
    candidates: Callable[[FloatArray, FloatArray], _Candidates],
    points: FloatArray,
    values: FloatArray,
    stakes: FloatArray,
) -> tuple[_Expert | None, FloatArray]:
    """Return the regression that best foretells which points fail, and the chances that it gives them."""
    failed = values >= 0
    best: tuple[_Expert | None, FloatArray] = None, np.zeros(len(values))
    if failed.all() or not failed.any():
        return best
    values, least_loss = values / np.abs(values).max(), math.inf
    # The stakes themselves would leave the choice to a handful of points.
    emphasis = np.sqrt(stakes) / max(np.sqrt(stakes).sum(), 1e-300)
    for margin, errors in candidates(points, values):
        predictions, typical = values - errors, float(np.median(np.abs(errors)))
        cut, widths = _best_cut(predictions, failed, emphasis), _WIDTHS * max(typical, 1e-6)
        chances = special.ndtr((predictions - cut) / widths[:, np.newaxis])
        losses = -np.log(np.where(failed, chances, 1 - chances) + 1e-4) @ emphasis
        if losses.min() < least_loss:
            chosen, least_loss = np.argmin(losses), losses.min()
            best = _Expert(margin, cut, widths[chosen]), chances[chosen]
        if least_loss < 1e-5 and typical < 1e-4:
            break
    return best


def _best_cut(predictions: FloatArray, failed: BoolArray, emphasis: FloatArray) -> float:
    """Return the prediction that parts failures from the rest best: not 0 if the output has steps."""
    order = np.argsort(predictions)
    best = int(np.argmin(np.cumsum(np.where(failed, emphasis, -emphasis)[order])))
    return float(np.clip(0, predictions[order[best]], predictions[order[min(best + 1, len(order) - 1)]]))


def _nearest(centres: FloatArray, points: FloatArray) -> IntArray:
    return np.asarray((points @ centres.T - 0.5 * (centres**2).sum(axis=1)).argmax(axis=1))


def _separated(centres: FloatArray) -> FloatArray:
    kept = centres[:1]
    for centre in centres[1:]:
        if np.linalg.norm(kept - centre, axis=1).min() > _LEAST_SEPARATION:
            kept = np.vstack([kept, centre])
    return kept
