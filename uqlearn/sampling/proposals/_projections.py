"""Choices of the few directions in which a proposal is fitted."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from uqlearn._support.checks import as_generator, check_count, check_fraction
from uqlearn._support.typing import BoolArray, FloatArray, RandomStateLike
from uqlearn.sampling._levels import normal_scores
from uqlearn.sampling._weights import LEAST_VARIANCE, WeightedSample
from uqlearn.sampling.proposals._protocols import Proposal
from uqlearn.sampling.proposals._subspace import SubspaceProposal
from uqlearn.surrogates import MaxAffineSearch, Planes, RidgeFunctionSearch

# Screening keeps an input that has moved this far, and by this many standard errors.
_LEAST_MOVE = 0.1
_MOVE_SIGNIFICANCE = 3.0
# The most that the eigenvalues dropped by the gradient projection may sum to.
_DROPPED_SLOPES = 0.01
# Noise alone gives a direction a divergence of up to twice the dimension over the effective size.
_DIRECTION_SIGNIFICANCE = 4
# Up to this many inputs, a mixture can be fitted in the whole space.
WHOLE_SPACE_DIM = 8
# The regression takes the highest points: at least this many, and this many for each input.
_REGRESSION_POINTS = 3000
_POINTS_PER_INPUT = 8
# Fewer points than this cannot refute a direction.
_LEAST_NEW_POINTS = 200
# What the directions leave of the mean counts if its square is this many times what noise would give.
_MEAN_SIGNIFICANCE = 2.5
# A polynomial that leaves less of the variance than this needs no rival.
_GOOD_FIT = 1e-4
# Values with more kurtosis than this are replaced by their ranks, unless a polynomial fits them well.
_HEAVY_TAILS = 12
# Planes are preferred even at this much more log error: they keep small modes that hardly change it.
_PLANES_ADVANTAGE = 0.3
# Unless their log error is lower by this much, the polynomial's directions are kept beside theirs.
_CLEAR_WIN = 1.5


class MeanProjection:
    """Adapt the variance along the mean only (CE-m*, El Masri 2022)."""

    def basis(self, sample: WeightedSample) -> FloatArray:
        return np.linalg.qr(sample.mean()[:, np.newaxis]).Q


@dataclass(frozen=True)
class EigenProjection:
    """Adapt the variances that differ most from 1, very small and very large alike (CE-P, El Masri 2022).

    The eigenvalues λ of the weighted covariance are ranked by λ − 1 − ln λ, their part in the divergence
    from the standard normal distribution.

    Parameters
    ----------
    share : float, optional
        Keep enough directions to hold this share of that divergence; 0.9 is usual. By default, as with
        ``projection="eigen"``, keep those before the largest gap, which can miss a weaker direction.

    Examples
    --------
    >>> U = np.random.default_rng(0).standard_normal((2000, 5)) * [1, 0.01, 1, 0.3, 1]
    >>> sample = WeightedSample(U, np.zeros(2000), np.zeros(2000))
    >>> EigenProjection().basis(sample).shape, EigenProjection(share=0.9).basis(sample).shape
    ((5, 1), (5, 2))
    """

    share: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.share is not None:
            check_fraction("share", self.share)

    def basis(self, sample: WeightedSample) -> FloatArray:
        """Return the kept eigenvectors as columns."""
        divergences, axes = ranked_axes(sample.covariance())
        if self.share is None:
            last = np.argmin(np.diff(divergences)) if len(divergences) > 1 else 0
        else:
            last = np.searchsorted(np.cumsum(divergences), self.share * divergences.sum())
        return axes[:, : last + 1]


def ranked_axes(moments: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return λ − 1 − ln λ for each eigenvalue, from the largest down, and the eigenvectors as columns."""
    eigenvalues, axes = np.linalg.eigh(moments)
    eigenvalues = np.maximum(eigenvalues, 0) + LEAST_VARIANCE
    divergences = eigenvalues - 1 - np.log(eigenvalues)
    order = np.argsort(-divergences)
    return divergences[order], axes[:, order]


def driving_directions(sample: WeightedSample, proposal: Proposal) -> FloatArray:
    """Return orthonormal rows along which the sample differs from a standard normal, strongest first.

    They are sought in the proposal's own subspace if it has one, where far less noise can hide them.
    """
    sample, dim = sample._heaviest(len(sample.U)), sample.U.shape[1]
    if isinstance(proposal, SubspaceProposal) and not np.ndim(proposal.shift):
        basis = proposal.subspace.basis
    else:
        basis = (
            np.eye(dim)
            if dim**2 < sample.effective_size * WHOLE_SPACE_DIM
            else MeanProjection().basis(sample)
        )
    along = sample.U @ basis
    divergences, axes = ranked_axes((along.T * sample.weights) @ along)
    significant = divergences > _DIRECTION_SIGNIFICANCE * (len(axes) + 3) / sample.effective_size
    directions = (basis @ axes[:, : max(significant.sum(), 1)]).T
    return np.asarray(directions * np.copysign(1, directions @ sample.mean())[:, np.newaxis])


class RandomProjection:
    """Adapt the variances along random directions: the baseline that chosen directions have to beat.

    Parameters
    ----------
    n_directions : int
        ``projection="random"`` takes one.
    random_state : int, Generator, RandomState or None
        By default the estimator's.

    Examples
    --------
    >>> sample = WeightedSample(np.zeros((9, 5)), np.zeros(9), np.zeros(9))
    >>> RandomProjection(3).basis(sample).shape
    (5, 3)
    """

    n_directions = 1

    def __init__(self, n_directions: int = 1, *, random_state: RandomStateLike = None) -> None:
        self.n_directions, self.random_state = check_count("n_directions", n_directions), random_state
        self._rng = as_generator(random_state)

    def __repr__(self) -> str:
        return f"RandomProjection({self.n_directions})"

    def basis(self, sample: WeightedSample) -> FloatArray:
        """Return new orthonormal directions as columns."""
        return np.linalg.qr(self._rng.standard_normal((sample.U.shape[1], self.n_directions))).Q


def drawing_from(projection: RandomProjection, rng: np.random.Generator) -> RandomProjection:
    """Return a fresh copy, which draws from `rng` unless it has a seed of its own."""
    fresh = RandomProjection(projection.n_directions, random_state=projection.random_state)
    fresh._rng = rng if projection.random_state is None else fresh._rng
    return fresh


class ScreeningProjection:
    """Adapt only the inputs whose mean or variance has moved at some level, after Rubinstein and Glynn."""

    keeps_mean = False

    def __init__(self) -> None:
        self._kept: set[int] = set()

    def basis(self, sample: WeightedSample) -> FloatArray:
        mean = sample.mean()
        log_variance = np.log(sample.weights @ (sample.U - mean) ** 2 + LEAST_VARIANCE)
        # On this scale both statistics have the same sampling error.
        moves = np.maximum(np.abs(mean), np.abs(log_variance) / math.sqrt(2))
        least = max(_LEAST_MOVE, _MOVE_SIGNIFICANCE / math.sqrt(sample.effective_size))
        self._kept.update(np.flatnonzero(moves >= min(least, moves.max())).tolist())
        return np.asarray(np.equal.outer(np.arange(len(mean)), sorted(self._kept)).astype(float))


class GradientProjection:
    """Adapt where the smoothed indicator has slopes (iCEred, Uribe et al. 2021)."""

    keeps_mean = False

    def __init__(self) -> None:
        self._basis: FloatArray | None = None

    def observe(self, gradients: FloatArray, sample: WeightedSample, sigma: float) -> None:
        """Take the margin's gradients at the points of a level that was aimed at Φ(margin/σ)."""
        usable = np.isfinite(gradients).all(axis=1) & np.isfinite(sample.values)
        # φ(t)/Φ(t), written so that it holds far into both tails.
        hazards = math.sqrt(2 / math.pi) / special.erfcx(-sample.values[usable] / sigma / math.sqrt(2))
        slopes = gradients[usable] * (np.sqrt(sample.weights[usable]) * hazards / sigma)[:, np.newaxis]
        self.observe_slopes(slopes)

    def observe_slopes(self, slopes: FloatArray) -> None:
        """Take the gradients of the integrand's logarithm, each times the root of its point's weight."""
        if slopes.any():
            _, singular_values, axes = np.linalg.svd(slopes, full_matrices=False)
            dropped = np.cumsum(singular_values[::-1] ** 2)
            self._basis = axes[: max(np.count_nonzero(dropped > _DROPPED_SLOPES), 1)].T

    def basis(self, sample: WeightedSample) -> FloatArray:
        return MeanProjection().basis(sample) if self._basis is None else self._basis


class RidgeProjection:
    """The directions along which a polynomial, or a set of planes, explains the values.

    After `basis`, `design_points` has a row for each plane's likeliest failure, if planes were chosen.
    `unexplained` is the share of the values' variance that the better regression leaves.
    """

    keeps_mean = False
    unexplained = 1.0

    def __init__(self) -> None:
        self.design_points: FloatArray | None = None
        self._directions: FloatArray | None = None
        self._planes: Planes | None = None
        self._ranked = self._wary = False
        self._seen: FloatArray = np.empty(0)

    def basis(self, sample: WeightedSample) -> FloatArray:
        dim = sample.U.shape[1]
        rows = np.argsort(-sample.values, kind="stable")[: max(_REGRESSION_POINTS, _POINTS_PER_INPUT * dim)]
        values = _bounded(sample.values[rows])
        directions: FloatArray = np.empty((dim, 0))
        self._drop_false_directions(sample)
        if np.ptp(values) > 0:
            directions = self._regress(sample.U[rows], values, _as_near_as_the_weight(sample)[rows])
        mean = sample.mean()
        left = mean - directions @ (directions.T @ mean)
        noise = (dim - directions.shape[1] + 2) / sample.effective_size
        if left @ left > _MEAN_SIGNIFICANCE * noise:
            return np.linalg.qr(np.column_stack([directions, left])).Q
        # Where no direction matters any will do, except the mean's: that was chosen to suit these points.
        return directions if directions.size else np.eye(dim, 1)

    def _drop_false_directions(self, sample: WeightedSample) -> None:
        """Try the last directions on the points that came after them, which they cannot have overfitted."""
        n_seen = len(self._seen) if np.array_equal(sample.values[: len(self._seen)], self._seen) else 0
        U, values, self._seen = sample.U[n_seen:], _bounded(sample.values[n_seen:]), sample.values
        if self._directions is None or self._directions.shape[1] < 2 or len(U) < _LEAST_NEW_POINTS:
            return
        if np.ptp(values) > 0:
            kept = RidgeFunctionSearch(U, _standardised(values, self._ranked)[0]).confirmed(self._directions)
            self._wary |= kept.shape != self._directions.shape
            self._directions = kept

    def _regress(self, U: FloatArray, values: FloatArray, near: BoolArray) -> FloatArray:
        start = np.empty((U.shape[1], 0)) if self._directions is None else self._directions
        response, threshold = _standardised(values, self._ranked)
        ridge = RidgeFunctionSearch(U, response).search(start, wary=self._wary)
        if not self._ranked and ridge.unexplained > _GOOD_FIT and np.mean(response**4) > _HEAVY_TAILS:
            self._ranked, self._directions, self._planes = True, None, None
            return self._regress(U, values, near)
        self._directions, self.design_points, self.unexplained = ridge.basis, None, ridge.unexplained
        if ridge.unexplained < _GOOD_FIT:
            return ridge.basis
        planes = self._planes = MaxAffineSearch(U, response).search(self._planes)
        self.unexplained = min(ridge.unexplained, planes.unexplained)
        if len(planes.slopes) < 2 or planes.score > ridge.score + _PLANES_ADVANTAGE:
            # The remote points have done their work of revealing modes, and would only bend a polynomial.
            if near.all() or near.mean() < 0.5 or not np.ptp(values[near]):
                return ridge.basis
            return (
                RidgeFunctionSearch(U[near], _standardised(values[near], self._ranked)[0])
                .refined(ridge.basis)
                .basis
            )
        span = planes.span()
        if planes.score > ridge.score - _CLEAR_WIN:
            # With many inputs a small mode's plane is mostly noise, where the polynomial may have it right.
            axes, lengths, _ = np.linalg.svd(ridge.basis - span @ (span.T @ ridge.basis), full_matrices=False)
            span = np.column_stack([span, axes[:, lengths > 0.4]])
        self.design_points = replace(planes, slopes=planes.slopes @ span @ span.T).design_points(threshold)
        return span


def _as_near_as_the_weight(sample: WeightedSample) -> BoolArray:
    """Mark the points that are no further from the origin than those that hold the weight."""
    squares = np.einsum("nd,nd->n", sample.U, sample.U)
    furthest = np.quantile(squares, 0.999, weights=sample.weights, method="inverted_cdf")
    return np.asarray(squares < 1.1 * furthest)


def _bounded(values: FloatArray) -> FloatArray:
    """Return values of order 1, with a crash's infinite margin at the nearer end of the others' range."""
    finite = np.append(values[np.isfinite(values)], 0.0)
    size = np.abs(finite).max() or 1.0
    return np.asarray(np.nan_to_num(values / size, posinf=finite.max() / size, neginf=finite.min() / size))


def _standardised(values: FloatArray, ranked: bool) -> tuple[FloatArray, float]:
    """Return values of mean 0 and variance 1, and where failure starts on that scale."""
    threshold = 0.0
    if ranked:
        failed = values >= 0
        values = normal_scores(values, np.full(len(values), 1 / len(values)))
        threshold = values[failed].min() if failed.any() else values.max()
    return (values - values.mean()) / values.std(), float((threshold - values.mean()) / values.std())
