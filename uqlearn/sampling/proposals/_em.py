"""Fitting a mixture of normal distributions to a weighted sample, and choosing its size."""

import math
from dataclasses import astuple, dataclass

import numpy as np

from uqlearn._support.numerics import log_sum_exp
from uqlearn._support.typing import FloatArray
from uqlearn.sampling._weights import WeightedSample

# The numbers of components tried, in turn, until two in a row bring no gain.
_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24)
_PATIENCE = 2
_MAX_STEPS = 15
# EM stops at a gain in mean log density below this; a proposal needs no more.
_TOLERANCE = 4e-3
_MAX_POINTS = 3000
_LEAST_VARIANCE = 1e-12
_LEAST_SHARE = 1e-4


@dataclass(frozen=True, eq=False)
class Components:
    """Normal distributions, each with its covariance as variances along the columns of its `axes`."""

    shares: FloatArray
    means: FloatArray
    variances: FloatArray
    axes: FloatArray

    def matrices(self, diagonals: FloatArray) -> FloatArray:
        """Return the matrices that have these eigenvalues along the components' axes."""
        return np.asarray((self.axes * diagonals[:, np.newaxis]) @ self.axes.swapaxes(1, 2))

    def joined(self, other: "Components") -> "Components":
        """Return both mixtures as one, in equal parts."""
        shares, *rest = (np.concatenate(pair) for pair in zip(astuple(self), astuple(other), strict=True))
        return Components(shares / 2, *rest)

    def log_joint(self, points: FloatArray) -> FloatArray:
        """Return log(share × density), up to a constant, for points given as columns."""
        whiteners = (self.axes / np.sqrt(self.variances)[:, np.newaxis]).swapaxes(1, 2)
        whitened = whiteners @ points - whiteners @ self.means[:, :, np.newaxis]
        log_scales = np.log(self.shares) - 0.5 * np.log(self.variances).sum(axis=1)
        return np.asarray(log_scales[:, np.newaxis] - 0.5 * np.einsum("kdn,kdn->kn", whitened, whitened))

    @property
    def n_parameters(self) -> int:
        dim, n_adapted = self.means.shape[1], (self.variances != 1).sum(axis=1)
        return int(np.sum(1 + dim + n_adapted * (2 * dim - n_adapted + 1) // 2))


def fit_components(sample: WeightedSample, rng: np.random.Generator) -> Components:
    """Fit mixtures of growing size by EM, and keep the best by BIC at the effective sample size."""
    sample = sample._heaviest(_MAX_POINTS)
    points, weights, size = np.ascontiguousarray(sample.U.T), sample.weights, sample.effective_size
    distances = seed_distances(sample, min(_SIZES[-1], math.ceil(size / 3)), rng)
    fits, scores = [], []
    for n_components in (n for n in _SIZES if n <= len(distances)):
        memberships = distances[:n_components].argmin(axis=0) == np.arange(n_components)[:, np.newaxis]
        components, fit = _expectation_maximisation(points, weights, memberships.astype(float))
        fits.append(components)
        scores.append(size * fit - 0.5 * math.log(size + 2) * components.n_parameters)
        if len(scores) - 1 - np.argmax(scores) >= _PATIENCE:
            break
    return fits[int(np.argmax(scores))]


def seed_distances(sample: WeightedSample, n_seeds: int, rng: np.random.Generator) -> FloatArray:
    """Return a row of squared distances for each of some well-spread points (greedy k-means++)."""
    squares = np.einsum("nd,nd->n", sample.U, sample.U)
    rows: list[FloatArray] = []
    nearest = np.full(len(squares), 4 * squares.max() + 1)
    for _ in range(n_seeds):
        pull = np.cumsum(sample.weights * nearest)
        tried = np.minimum(np.searchsorted(pull, pull[-1] * rng.random(4)), len(pull) - 1)
        distances = np.maximum(squares[tried, np.newaxis] + squares - 2 * sample.U[tried] @ sample.U.T, 0)
        rows.append(distances[np.argmin(np.minimum(distances, nearest) @ sample.weights)])
        nearest = np.minimum(nearest, rows[-1])
    return np.array(rows)


def _expectation_maximisation(
    points: FloatArray, weights: FloatArray, memberships: FloatArray
) -> tuple[Components, float]:
    fit = -math.inf
    for _ in range(_MAX_STEPS if len(memberships) > 1 else 1):
        components = _maximise(points, weights, memberships)
        log_joint = components.log_joint(points)
        log_density = log_sum_exp(log_joint)
        memberships = np.exp(log_joint - log_density)
        previous, fit = fit, float(weights @ log_density)
        if fit - previous < _TOLERANCE:
            break
    return components, fit


def _maximise(points: FloatArray, weights: FloatArray, memberships: FloatArray) -> Components:
    shares = memberships @ weights
    memberships, shares = memberships[shares > _LEAST_SHARE], shares[shares > _LEAST_SHARE]
    own = memberships * weights / shares[:, np.newaxis]
    means = own @ points.T
    moments = (own[:, np.newaxis] * points) @ points.T
    variances, axes = np.linalg.eigh(moments - means[:, :, np.newaxis] * means[:, np.newaxis])
    return Components(shares / shares.sum(), means, _denoised(variances, shares / (own @ weights)), axes)


def _denoised(variances: FloatArray, sizes: FloatArray) -> FloatArray:
    """Reset to 1 the variances that so few points cannot tell from 1, and undo the bias of the small ones.

    The sample variances of a unit normal distribution fill the Marchenko-Pastur band. A component with hardly
    any points thus gets a unit covariance, and cannot collapse.
    """
    ratio = ((variances.shape[1] + 3) / sizes)[:, np.newaxis]
    low, high = np.maximum(1 - np.sqrt(ratio), 0) ** 2, (1 + np.sqrt(ratio)) ** 2
    small = (variances < low) & (ratio < 1)
    lifted = np.maximum(variances, _LEAST_VARIANCE) / np.maximum(1 - ratio, 1e-3)
    return np.where(small, lifted, np.where(variances > high, variances, 1.0))
