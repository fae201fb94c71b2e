"""Telling failure modes apart, by fitting the model's values with the highest of several planes.

A series system, or a maximum over time, has one plane to a mode. A polynomial blurs them, and then loses the
smaller ones. The fit alternates between assigning points and least squares (Magnani and Boyd 2009).
"""

import math
from dataclasses import dataclass

import numpy as np

from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.surrogates.ridge._ridge_search import EXACT, LEAST_GAIN, OVERFIT_PENALTY, penalised_error

_MAX_PLANES = 32
_MAX_STEPS = 12
# The alternation stops at a step that removes less than this share of the error.
_LEAST_PROGRESS = 0.03
_SOLVER_STEPS = 4
_POWER_STEPS = 8
# A direction among the slopes counts if it is this many times longer than their noise could make it.
_RANK_SIGNIFICANCE = 2.0


@dataclass(frozen=True, eq=False)
class Planes:
    """The function max(slopes·u + intercepts), with each point's plane and residual."""

    slopes: FloatArray
    intercepts: FloatArray
    cells: IntArray
    residual: FloatArray

    @property
    def unexplained(self) -> float:
        return max(float(self.residual @ self.residual) / len(self.residual), EXACT / 2)

    @property
    def score(self) -> float:
        return penalised_error(self.unexplained, self.slopes.size + len(self.slopes), len(self.residual))

    @property
    def counts(self) -> IntArray:
        return np.bincount(self.cells, minlength=len(self.slopes))

    def design_points(self, threshold: float) -> FloatArray:
        """Return for each plane the point nearest to the origin at which it reaches the threshold."""
        steps = (threshold - self.intercepts) / np.maximum((self.slopes**2).sum(axis=1), 1e-30)
        return np.asarray(np.maximum(steps, 0)[:, np.newaxis] * self.slopes)

    def span(self) -> FloatArray:
        """Return orthonormal columns for the directions in which the slopes stand out from their noise."""
        scaled = self.slopes * np.sqrt(self.counts / max(self.unexplained, 1e-4))[:, np.newaxis]
        _, lengths, axes = np.linalg.svd(scaled, full_matrices=False)
        noise = sum(math.sqrt(size) for size in scaled.shape)
        return np.asarray(axes[: max(np.count_nonzero(lengths > _RANK_SIGNIFICANCE * noise), 1)].T, float)


class MaxAffineSearch:
    """Fits a standardised response by as few planes as it needs. All planes take each step together."""

    def __init__(self, U: FloatArray, response: FloatArray) -> None:
        self._U, self._response = U.astype(np.float32), response
        self._rows = np.arange(len(U))

    def search(self, start: Planes | None) -> Planes:
        """Refine the starting planes, then split them for as long as the penalised error falls."""
        slopes = np.zeros((1, self._U.shape[1])) if start is None else start.slopes
        best = self._pruned(
            self._refine(self._assign(slopes, np.zeros(1) if start is None else start.intercepts))
        )
        while best.unexplained > EXACT and len(best.slopes) < _MAX_PLANES:
            grown = self._pruned(self._refine(self._split(best)))
            if not grown.score < best.score - LEAST_GAIN:
                break
            best = grown
        return best

    def _heights(self, slopes: FloatArray, intercepts: FloatArray) -> FloatArray:
        return self._U @ slopes.T.astype(np.float32) + intercepts

    def _assign(self, slopes: FloatArray, intercepts: FloatArray) -> Planes:
        heights = self._heights(slopes, intercepts)
        cells = heights.argmax(axis=1)
        return Planes(slopes, intercepts, cells, self._response - heights[self._rows, cells])

    def _means(self, planes: Planes, values: FloatArray) -> FloatArray:
        return np.asarray(
            np.bincount(planes.cells, values, len(planes.slopes)) / np.maximum(planes.counts, 1)
        )

    def _centred(self, planes: Planes, values: FloatArray) -> FloatArray:
        return values - self._means(planes, values)[planes.cells]

    def _along(self, planes: Planes, directions: FloatArray) -> FloatArray:
        """Return each point's coordinate along the direction of its own plane."""
        return np.asarray((self._U @ directions.T.astype(np.float32))[self._rows, planes.cells])

    def _sums(self, planes: Planes, factors: FloatArray) -> FloatArray:
        """Return, for each plane, the sum of factor × u over its points."""
        spread = np.zeros((len(planes.slopes), len(factors)), dtype=np.float32)
        spread[planes.cells, self._rows] = factors
        return np.asarray(spread @ self._U, float)

    def _refine(self, planes: Planes) -> Planes:
        for _ in range(_MAX_STEPS):
            before, planes = planes, self._step(planes)
            if planes.unexplained > (1 - _LEAST_PROGRESS) * before.unexplained:
                break
        return planes

    def _step(self, planes: Planes) -> Planes:
        """Move each plane towards the least-squares fit of its points, by conjugate gradients."""
        residual, slopes = self._centred(planes, planes.residual), planes.slopes
        direction, previous = np.zeros_like(slopes), np.ones(len(slopes))
        for _ in range(_SOLVER_STEPS):
            gradient = self._sums(planes, residual)
            sizes = (gradient**2).sum(axis=1) + 1e-20
            direction, previous = gradient + (sizes / previous)[:, np.newaxis] * direction, sizes
            change = self._centred(planes, self._along(planes, direction))
            # The added term is a unit ridge penalty, for a plane with fewer points than inputs.
            curvatures = np.bincount(planes.cells, change**2, len(slopes)) + (direction**2).sum(axis=1)
            lengths = sizes / np.maximum(curvatures, sizes)
            slopes = slopes + lengths[:, np.newaxis] * direction
            residual = residual - lengths[planes.cells] * change
        intercepts = self._means(planes, self._response - self._along(planes, slopes))
        return self._assign(slopes[planes.counts > 0], intercepts[planes.counts > 0])

    def _split(self, planes: Planes) -> Planes:
        """Fold the worst planes in two, each along the direction in which its residual curves up most."""
        residual = self._centred(planes, planes.residual)
        spreads = np.sqrt(self._means(planes, residual**2))
        worst = [np.argmax(np.where(planes.cells == cell, residual, -np.inf)) for cell in range(len(spreads))]
        folds = _unit(self._U[worst] - self._sums(planes, 1 / planes.counts[planes.cells]))
        for _ in range(_POWER_STEPS):
            images = self._sums(
                planes, self._centred(planes, residual * self._centred(planes, self._along(planes, folds)))
            )
            folds = _unit(folds + _unit(images))
        errors = spreads**2 * planes.counts
        room = min(_MAX_PLANES, len(residual) // (2 * folds.shape[1] + 2)) - len(errors)
        chosen = np.argsort(-errors)[: max(min(room, np.count_nonzero(errors > 0.5 * errors.mean())), 0)]
        folds *= spreads[:, np.newaxis]
        offsets = self._means(planes, self._along(planes, folds))
        slopes = np.concatenate([planes.slopes, planes.slopes[chosen] + folds[chosen]])
        intercepts = np.concatenate([planes.intercepts, planes.intercepts[chosen] - offsets[chosen]])
        slopes[chosen] -= folds[chosen]
        intercepts[chosen] += offsets[chosen]
        return self._assign(slopes, intercepts)

    def _pruned(self, planes: Planes) -> Planes:
        """Drop, one by one, the planes that explain no more than their parameters would of noise."""
        before = planes
        least = OVERFIT_PENALTY * (self._U.shape[1] + 1) * max(planes.unexplained, 1e-4)
        while len(planes.slopes) > 1:
            second = np.partition(self._heights(planes.slopes, planes.intercepts), -2, axis=1)[:, -2]
            gains = self._means(planes, (self._response - second) ** 2 - planes.residual**2) * planes.counts
            if gains.min() > least:
                break
            kept = np.arange(len(gains)) != gains.argmin()
            planes = self._assign(planes.slopes[kept], planes.intercepts[kept])
        return planes if planes is before else self._refine(planes)


def _unit(rows: FloatArray) -> FloatArray:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30))
