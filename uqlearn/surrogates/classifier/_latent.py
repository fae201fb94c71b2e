"""The latent process: its covariance, the sizes of its parts by the evidence, and what it predicts.

It is a plane in the inputs' scores, plus smaller planes in their values, bowls, hints and a Matérn process.
Each part leans on the inputs and directions along which the last fit's boundary faced.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import optimize
from scipy.spatial import distance

from uqlearn._support.typing import FloatArray
from uqlearn.surrogates._points import Points
from uqlearn.surrogates.classifier._hints import Hint, slope_of
from uqlearn.surrogates.classifier._propagation import Sites
from uqlearn.surrogates.kriging._kernels import correlation, correlation_and_slope

_KERNEL = "matern52"
# The deviation of the plane's offset. Its slope is about 1, which fixes the scale that signs leave open.
_OFFSET = 4.0
# The normal prior of each log variance: its mean in one dimension, its deviation, and whether the mean falls
# with the log of the dimension. In order: values, bowls, two hints, Matérn, noise and three metrics.
_PRIOR = np.array(
    [(-1, 2, 1), (-6, 2.5, 1), (0, 3, 0), (0, 3, 0), (-1, 2, 0), (-12, 3, 0), *[(-3.3, 1.5, 1)] * 3]
).T
_N_TRENDS, _MATERN, _NOISE, _METRICS = 4, 4, 5, slice(6, None)
# The search's evaluations in one fit, and its reach in deviations of the prior.
_STEPS, _REACH = 6, 4
_JITTER = 1e-7
# No direction counts for less than this share of the main one.
_FLAT = 1e-4


@dataclass(frozen=True, eq=False)
class Shape:
    """The mean outer product of a boundary's unit normals, and the hints of its two sides."""

    normals: FloatArray
    hints: tuple[Hint | None, ...] = (None, None)

    @cached_property
    def importance(self) -> FloatArray:
        """A weight for each input. A fourth root trusts the last fit only in part."""
        squares = np.sqrt(self.normals.diagonal() + _FLAT**2)
        return np.asarray(np.sqrt(squares / squares.mean()))

    @cached_property
    def metrics(self) -> list[FloatArray]:
        """Maps of the scores under which all inputs count alike, by their weights, or along its axes."""
        spreads, axes = np.linalg.eigh(self.normals)
        squares = np.sqrt(np.maximum(spreads, 0) + _FLAT * spreads.max())
        return [np.eye(len(axes)), np.diag(self.importance), axes * np.sqrt(squares / squares.mean())]

    def trends(self, points: Points) -> list[FloatArray]:
        """Return the plane's features, and then those of each part whose size is fitted."""
        Z, weights = points.features, self.importance
        plane = np.insert(Z * np.sqrt((1 + weights**2) / (2 * Z.shape[1])), 0, _OFFSET, axis=1)
        hinted = [np.empty((len(Z), 0)) if hint is None else hint(points)[:, None] for hint in self.hints]
        return [plane, (points.values - Z) * weights, (Z**2 - 1) * weights / math.sqrt(2), *hinted]


@dataclass(frozen=True, eq=False)
class LatentProcess:
    """The process given the runs' signs. `position` holds its log variances, in deviations of their prior."""

    shape: Shape
    position: FloatArray
    points: Points
    sites: Sites

    @classmethod
    def likeliest(
        cls, shape: Shape, points: Points, signs: FloatArray, weights: FloatArray, last: Self | None
    ) -> Self:
        """Move the variances some steps up the evidence, from where the last fit left them.

        The `weights` divide each run's noise.
        """
        (plane, *grams), Z = (each @ each.T for each in shape.trends(points)), points.features
        gaps = [distance.squareform(distance.pdist(Z @ each, "sqeuclidean")) for each in shape.metrics]
        goes_on = last is not None and np.array_equal(last.points.X, points.X[: len(last.points)])
        same = last is not None and goes_on and np.array_equal(last.sites.signs, signs[: len(last.points)])
        tried: list[tuple[float, FloatArray, Sites]] = []

        def loss(position: FloatArray) -> tuple[float, FloatArray]:
            sizes = _variances(position, Z.shape[1])
            matern, slope = correlation_and_slope(_KERNEL, Z @ _metric(shape, sizes))
            parts = [*grams, matern, np.diag(1 / weights)]
            prior = (
                plane
                + _JITTER * np.eye(len(Z))
                + sum(size * part for size, part in zip(sizes, parts, strict=False))
            )
            start = tried[-1][2] if tried else last.sites if last and same else None
            pull = (sites := Sites.settled(prior, signs, start)).sensitivity
            slopes = [np.vdot(pull, part) for part in parts]
            slopes += [-sizes[_MATERN] / 2 * np.vdot(pull * slope, gap) for gap in gaps]
            tried.append((float(position @ position) / 2 - sites.log_evidence, position.copy(), sites))
            return tried[-1][0], position - slopes * sizes * _PRIOR[1]

        first = np.zeros(_PRIOR.shape[1]) if last is None else last.position
        options = {"maxfun": _STEPS, "maxiter": _STEPS, "ftol": 1e-3}
        optimize.minimize(loss, first, jac=True, bounds=[(-_REACH, _REACH)] * len(first), options=options)
        _, position, sites = min(tried, key=lambda each: np.nan_to_num(each[0], nan=np.inf))
        return cls(shape, position, points, sites)

    def normals(self) -> FloatArray:
        """Return the mean outer product of the unit normals, at the half of the runs that constrain most."""
        sites, scaled, metric = self.sites, self._own[1], _metric(self.shape, self._sizes)
        pulls = self._sizes[_MATERN] * correlation_and_slope(_KERNEL, scaled)[1] * sites.weights
        gradients = (pulls @ scaled - pulls.sum(axis=1, keepdims=True) * scaled) @ metric.T
        gradients += slope_of(self._own[0] @ (sites.weights @ self._own[0]), self.points)
        near = gradients[np.argsort(-sites.precisions * sites.cavities[1])[: len(scaled) // 2 + 1]]
        near /= np.linalg.norm(near, axis=1, keepdims=True) + 1e-300
        return np.asarray(near.T @ near / len(near) + _FLAT**2 * np.eye(len(metric)))

    def mean(self, points: Points) -> FloatArray:
        return np.asarray(self._between(self._at(points), self._own) @ self.sites.weights)

    def moments(self, points: Points, *, joint: bool = False) -> tuple[FloatArray, FloatArray]:
        """Return the means, and the variances or the covariance, of the process divided by its own scale.

        Signs say nothing of that scale. Left in, its doubt would make the sign seem unsure everywhere.
        """
        at = self._at(points)
        across = self._between(at, self._own)
        mean, known = across @ self.sites.weights, across @ self.sites.whitener.T
        direction, variance = self._scale
        shared = across @ direction - variance / 2 * mean
        noise = self._sizes[_NOISE] + _JITTER
        if joint:
            scaling = np.outer(mean, shared)
            return mean, self._between(at, at) - known @ known.T - scaling - scaling.T + noise * np.eye(
                len(mean)
            )
        prior = self._sizes[_MATERN] + np.einsum("nk,nk->n", at[0], at[0])
        return mean, np.maximum(prior - np.einsum("nk,nk->n", known, known) - 2 * mean * shared, 0) + noise

    @cached_property
    def _scale(self) -> tuple[FloatArray, float]:
        """The scale is the runs' mean size. These give its covariance with any point, and its variance."""
        prior, whitener = self.sites.prior, self.sites.whitener
        shares = self.sites.signs / (self.sites.signs @ prior @ self.sites.weights)
        direction = shares - whitener.T @ (whitener @ (prior @ shares))
        return direction, float(shares @ prior @ direction)

    @cached_property
    def _sizes(self) -> FloatArray:
        return _variances(self.position, len(self.shape.normals))

    @cached_property
    def _own(self) -> tuple[FloatArray, FloatArray]:
        return self._at(self.points)

    def _at(self, points: Points) -> tuple[FloatArray, FloatArray]:
        """Return the trends' features, and the coordinates of the Matérn process."""
        pairs = zip(np.sqrt([1, *self._sizes[:_N_TRENDS]]), self.shape.trends(points), strict=True)
        return np.hstack([size * part for size, part in pairs]), points.features @ _metric(
            self.shape, self._sizes
        )

    def _between(
        self, one: tuple[FloatArray, FloatArray], other: tuple[FloatArray, FloatArray]
    ) -> FloatArray:
        return np.asarray(self._sizes[_MATERN] * correlation(_KERNEL, one[1], other[1]) + one[0] @ other[0].T)


def _variances(position: FloatArray, dim: int) -> FloatArray:
    return np.asarray(np.exp(_PRIOR[0] + _PRIOR[1] * position - _PRIOR[2] * math.log(dim)))


def _metric(shape: Shape, sizes: FloatArray) -> FloatArray:
    pairs = zip(sizes[_METRICS], shape.metrics, strict=True)
    return np.asarray(np.linalg.cholesky(sum(size * each @ each.T for size, each in pairs)))
