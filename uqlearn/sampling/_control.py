"""A control variate for the estimate: the weighted failure indicator, as local polynomials predict it.

The estimate subtracts the prediction from each weight and adds back its mean, taken over many more points
that cost no model call. It stays unbiased however wrong the polynomials are, since they are frozen before
the points are drawn; where they are right, most of the sampling error cancels.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from uqlearn._typing import FloatArray
from uqlearn.sampling._gaussian import standard_logpdf
from uqlearn.sampling._loop import draw
from uqlearn.sampling._polynomial import LeastSquares, Monomials
from uqlearn.sampling._protocols import Proposal
from uqlearn.sampling._subspace import SubspaceProposal
from uqlearn.sampling._weights import WeightedSample, normalise

# Centres closer than this share one polynomial, which then has more points for a higher degree.
_LEAST_SEPARATION = 1.8
_MAX_DEGREE = 5
_MAX_TERMS = 170
_POINTS_PER_TERM = 3
# Points this much less likely, in logs, than the typical failure are not fitted; nor this much likelier.
_DENSITY_WINDOW = (7.0, 5.0)
# Widths tried for the smoothed indicator, in units of the polynomial's own error.
_WIDTHS = np.array([0.25, 0.5, 1, 2])
# The control is not worth its time if it leaves more than this of the weights' second moment.
_USEFUL_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class _Expert:
    """A polynomial scaled so that Φ of it is the chance of failure."""

    monomials: Monomials
    coefficients: FloatArray

    def __call__(self, points: FloatArray) -> FloatArray:
        return np.asarray(special.ndtr(self.coefficients @ self.monomials(points.T)))


@dataclass(frozen=True, eq=False)
class ControlVariate:
    """Predicts weight × indicator in the coordinates that the proposal adapts, by the nearest expert."""

    proposal: Proposal
    centres: FloatArray
    experts: tuple[_Expert | None, ...]
    largest_log_weight: float

    def at(self, U: FloatArray) -> FloatArray:
        """Return the prediction at whole points."""
        return self._predict(_coordinates(self.proposal, U))

    def mean(self, n: int, rng: np.random.Generator) -> float:
        """Estimate the prediction's mean under the proposal, from one scrambled sequence."""
        return float(self._predict(draw(_inner(self.proposal), n, rng, quasi=True)).mean())

    def _predict(self, points: FloatArray) -> FloatArray:
        cells, chances = _nearest(self.centres, points), np.zeros(len(points))
        for cell, expert in enumerate(self.experts):
            if expert is not None:
                chances[cells == cell] = expert(points[cells == cell])
        chances[chances < 1e-3] = 0
        likely = points[chances > 0]
        log_weights = standard_logpdf(likely) - _inner(self.proposal).logpdf(likely)
        # A polynomial that strays where the weights are huge must not cost more than one heavy failure.
        chances[chances > 0] *= np.exp(np.minimum(log_weights, self.largest_log_weight))
        return chances


@dataclass(frozen=True, eq=False)
class ControlData:
    """What a control variate is fitted to: the pool in the proposal's coordinates, and its modes' centres."""

    proposal: Proposal
    pool: WeightedSample
    centres: FloatArray

    @classmethod
    def of(cls, proposal: Proposal, drawn: WeightedSample, centres: FloatArray) -> "ControlData":
        pool = WeightedSample(_coordinates(proposal, drawn.U), drawn.log_weights, drawn.values)
        return cls(proposal, pool, _separated(centres))

    def fit(self) -> ControlVariate | None:
        """Return a control variate, or None if held-out predictions show that it would not help."""
        points, values = self.pool.U, self.pool.values
        failures = self.pool._restricted(values >= 0)
        log_densities = standard_logpdf(points)
        log_weights = log_densities - _inner(self.proposal).logpdf(points)
        largest = np.quantile(log_weights, 0.999, weights=failures.weights, method="inverted_cdf") + 1
        # Each point's part in the second moment of the weights, were it to fail.
        stakes = normalise(self.pool.log_weights + np.minimum(log_weights, largest))
        offsets = log_densities - failures.weights @ log_densities
        usable = np.isfinite(values) & (offsets > -_DENSITY_WINDOW[0]) & (offsets < _DENSITY_WINDOW[1])
        cells, chances, experts = _nearest(self.centres, points), np.zeros(len(points)), []
        for cell in range(len(self.centres)):
            rows = np.flatnonzero(usable & (cells == cell))
            expert, chances[rows] = _fit_expert(points[rows], values[rows], stakes[rows])
            experts.append(expert)
        if stakes @ (chances - (values >= 0)) ** 2 > _USEFUL_SHARE * (stakes @ (values >= 0)):
            return None
        return ControlVariate(self.proposal, self.centres, tuple(experts), float(largest))


def _fit_expert(
    points: FloatArray, values: FloatArray, stakes: FloatArray
) -> tuple[_Expert | None, FloatArray]:
    """Raise the degree while leave-one-out chances of failure improve, and return those chances too."""
    (n, dim), failed = points.shape, values >= 0
    best: tuple[_Expert | None, FloatArray] = None, np.zeros(n)
    if failed.all() or not failed.any():
        return best
    values, least_loss = values / np.abs(values).max(), stakes @ failed
    reach = 2 * np.median(np.abs(values)) or 1.0
    closeness = 1 / (1 + (values / reach) ** 2)
    for degree in range(1, _MAX_DEGREE + 1):
        if math.comb(dim + degree, dim) > min(_MAX_TERMS, n / _POINTS_PER_TERM):
            break
        monomials = Monomials.of(points.T, degree)
        regression = LeastSquares(monomials(points.T) * closeness)
        coefficients = regression.coefficients(values * closeness)
        errors = regression.held_out_residual(values * closeness) / closeness
        held_out = values - errors
        cut = _best_cut(held_out, failed, stakes)
        widths = _WIDTHS * max(1.5 * float(np.median(np.abs(errors))), 1e-6)
        chances = special.ndtr((held_out - cut) / widths[:, np.newaxis])
        losses = (chances - failed) ** 2 @ stakes
        if losses.min() < least_loss:
            coefficients[0] -= cut
            chosen, least_loss = np.argmin(losses), losses.min()
            best = _Expert(monomials, coefficients / widths[chosen]), chances[chosen]
        if least_loss < 1e-6 * (stakes @ failed) and np.median(np.abs(errors)) < 1e-4:
            break
    return best


def _best_cut(predictions: FloatArray, failed: np.ndarray, stakes: FloatArray) -> float:
    """Return the prediction that parts failures from the rest best: not 0 if the output has steps."""
    order = np.argsort(predictions)
    best = int(np.argmin(np.cumsum(np.where(failed, stakes, -stakes)[order])))
    return float(np.clip(0, predictions[order[best]], predictions[order[min(best + 1, len(order) - 1)]]))


def _inner(proposal: Proposal) -> Proposal:
    return proposal.inner if isinstance(proposal, SubspaceProposal) else proposal


def _coordinates(proposal: Proposal, U: FloatArray) -> FloatArray:
    return proposal.subspace.reduce(U) if isinstance(proposal, SubspaceProposal) else U


def _nearest(centres: FloatArray, points: FloatArray) -> np.ndarray:
    return np.asarray((points @ centres.T - 0.5 * (centres**2).sum(axis=1)).argmax(axis=1))


def _separated(centres: FloatArray) -> FloatArray:
    kept = centres[:1]
    for centre in centres[1:]:
        if np.linalg.norm(kept - centre, axis=1).min() > _LEAST_SEPARATION:
            kept = np.vstack([kept, centre])
    return kept
