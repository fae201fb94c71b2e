"""Kriging of many outputs with one factorisation."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.surrogates._base import spread_rows
from uqlearn.surrogates._points import Points
from uqlearn.surrogates.kriging._likelihood import Setting
from uqlearn.surrogates.kriging._process import Conditioned, Prediction, conditioned
from uqlearn.surrogates.kriging._warped_kriging import (
    STEPS,
    TUNING_ROWS,
    first_setting,
    likelihood_terms,
    trend_features,
)
from uqlearn.surrogates.kriging._warped_likelihood import TrendsLikelihood
from uqlearn.surrogates.many._base import ManyOutputRegressor
from uqlearn.surrogates.many._bend import Bend

# The runs that a process is conditioned on. A prediction's time grows with them.
_CONDITIONING_ROWS = 1024
# With lengths of their own, the components are cut into groups here. Each adds a process's time.
_GROUPS = (1, 2, 4, 8)


@dataclass(frozen=True, eq=False)
class _Design:
    """Runs, and each one's distance from a threshold, by which it may be fitted loosely."""

    points: Points
    remoteness: FloatArray
    space: str
    #: What each run's weight makes of its noise.
    shares: FloatArray

    def __getitem__(self, rows: IntArray) -> Self:
        return type(self)(self.points[rows], self.remoteness[rows], self.space, self.shares[rows])

    def likelihood(self, columns: FloatArray) -> TrendsLikelihood:
        Z, terms = _coordinates(self.points, self.space), likelihood_terms(self.points, self.remoteness)
        return TrendsLikelihood(Z, np.ones((len(Z), 1)), columns, None, terms, noise_shares=self.shares)

    def tuned(self, columns: FloatArray, start: Setting) -> Setting:
        rows = spread_rows(len(columns), TUNING_ROWS)
        return self[rows].likelihood(columns[rows]).maximise(start, steps=STEPS).setting

    def conditioned(self, columns: FloatArray, setting: Setting) -> Conditioned:
        at = self.likelihood(columns).evaluate(setting)
        process = conditioned(setting.kernel, at.points, at.fit, at.nugget, invert=True)
        return replace(process, features=trend_features(setting, self.points, at.points))


@dataclass(frozen=True, eq=False)
class _Group:
    """The process of some components. `errors.T @ errors` is the covariance of their errors in the roots."""

    setting: Setting
    process: Conditioned
    errors: FloatArray
    misfits: FloatArray

    @classmethod
    def of(cls, setting: Setting, process: Conditioned, axes: FloatArray) -> Self:
        errors = process.loo_residuals / np.sqrt(process.loo_variances * len(process.points))[:, np.newaxis]
        squares = np.sum(errors**2, axis=1) + 1e-300
        misfits = (squares + np.median(squares)) / 2
        return cls(setting, process, np.linalg.qr(errors, mode="r") @ axes, misfits / squares.mean())

    def at(self, points: Points, space: str) -> Prediction:
        scaled = _coordinates(points, space) * np.exp(-self.setting.log_lengths)
        features = trend_features(self.setting, points, scaled)
        return Prediction(self.process, scaled, np.ones((len(points), 1)), features)


@parameters(kw_only=True)
class SharedKriging(ManyOutputRegressor):
    """`WarpedKriging`'s process, with the same lengths for all the outputs (Gu and Berger 2016).

    With `apart`, the leading principal components have lengths of their own, and each output a `Bend`.
    """

    space: str = "standard"
    apart: bool = False

    _has_local_std = True

    def correlation_of(self, points: Points, columns: IntArray) -> FloatArray:
        """Return how the errors go together at some hundreds of points, each in an output of its own."""
        matrix = np.diag(self._lost[columns] + 1e-300)
        for group in self._groups:
            errors, covariance = group.errors[:, columns], group.at(points, self.space).covariance()
            covariance[np.diag_indices(len(points))] += math.exp(group.setting.log_noise)
            matrix += covariance * (errors.T @ errors)
        stds = np.sqrt(matrix.diagonal())
        return np.asarray(np.clip(matrix / stds / stds[:, np.newaxis], -1, 1))

    def _fit(self, points: Points, Y: FloatArray, warm: bool) -> None:
        rows = spread_rows(len(Y), _CONDITIONING_ROWS)
        points, Y, self._weights = points[rows], Y[rows], self._weights[rows]
        distances = np.nan_to_num(self._distances(Y).min(axis=1), posinf=0)
        remoteness = np.minimum(distances / (np.quantile(distances, 0.9) or 1.0), 2)
        self._design = design = _Design(points, remoteness, self.space, 1 / self._weights)
        if not warm:
            self._setting, self._groups = first_setting(points, points.features.shape[1]), list[_Group]()
        for settled in [True] if warm else [False, True]:
            T, missed = self._rooted(points, Y)
            if self.apart and settled:
                left_out = self._left_out(points, np.eye(len(T)))
                self._bend, T = Bend.of(T, left_out)
                missed = min(missed, float(np.median(np.mean((left_out @ T) ** 2, axis=0))))
            columns = self._columns(T, missed)
            self._setting = design.tuned(columns, self._setting)
        edges = [0, *(edge for edge in _GROUPS * self.apart if edge < columns.shape[1]), None]
        starts, groups = [group.setting for group in self._groups] + [self._setting] * len(edges), []
        assert self.components_ is not None
        for (first, last), start in zip(pairwise(edges), starts, strict=False):
            own = columns[:, first:last]
            setting = design.tuned(own, start) if self.apart else self._setting
            groups.append(_Group.of(setting, design.conditioned(own, setting), self.components_[first:last]))
        self._groups = groups

    def _left_out(self, points: Points, columns: FloatArray) -> FloatArray:
        return self._design.conditioned(columns, self._setting).loo_residuals

    def _predict(self, points: Points, return_std: bool) -> tuple[FloatArray, FloatArray | None]:
        parts = [group.at(points, self.space) for group in self._groups]
        means = self._restored(np.hstack([part.mean for part in parts]))
        means = self._bend(means) if self.apart else means
        if not return_std:
            return means, None
        variances = [
            (part.variance() + math.exp(group.setting.log_noise)) * part.local(group.misfits)
            for part, group in zip(parts, self._groups, strict=True)
        ]
        return means, np.transpose(variances) @ [np.sum(group.errors**2, axis=0) for group in self._groups]


def _coordinates(points: Points, space: str) -> FloatArray:
    return points.features if space == "standard" else points.values
