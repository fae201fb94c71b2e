"""Kriging for engineering models: a warped output, random trends, and axes of its own choosing."""

import math
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import blas, lapack

from uqlearn._support.checks import check_choice
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.surrogates._points import SPACES, Points
from uqlearn.surrogates._warp import Warp, spread_of
from uqlearn.surrogates._warped import TrainingSet, WarpedSurrogate
from uqlearn.surrogates.kriging._kernels import correlation, correlation_and_slope
from uqlearn.surrogates.kriging._warped_likelihood import KERNEL, Evaluated, Hyperparameters, WarpedLikelihood

# The runs that tune the process, and that it is conditioned on. The time grows as the cube of each.
_TUNING_ROWS, _CONDITIONING_ROWS = 400, 800
_STEPS = 12
# The axes come from the last fit's gradients, so a fit from nothing turns them so many times.
_COLD_TURNS = 4
# The log shares of a trend and of a noise, to start from.
_START_TREND, _START_NOISE = -1.0, -8.0
# The gradients' variance along an axis is never taken for less than this share of the largest.
_FLAT = 1e-4


@parameters()
class WarpedKriging(WarpedSurrogate):
    """Kriging that also learns the scale of its output, its trend and, if asked, its axes.

    It is built for a failure boundary and few runs, at any number of inputs. The output is warped between
    the identity and a logarithm, collapsed runs count for their side only, and a Matérn 5/2 process lies
    on top of planes and bowls whose sizes are fitted too. For several outputs, other kernels, known noise or
    many thousands of runs, pick `Kriging`.

    Parameters
    ----------
    inputs : Inputs, optional
        By default each column is standardised, and the two spaces are the same.
    space : {"standard", "physical"}
        Whether distances are measured in the inputs' normal scores or in their values.
    rotate : bool
        Give a length to each direction in which the model bends, instead of to each input.
    threshold : float or (float, float), optional
        A threshold, or the safe range with None for an open end.
        Runs far from it may be fitted loosely, and past 800 runs left out.
    warm_start : bool
        Start from the lengths, axes and warp of the last fit.

    Attributes
    ----------
    warp_ : callable
        The fitted map of the output, with an `inverse`.

    References
    ----------
    Snelson, Rasmussen and Ghahramani (2004), Warped Gaussian processes.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(30, 4))
    >>> growth = WarpedKriging().fit(X, np.exp(X.sum(axis=1)))
    >>> round(float(np.log(growth.predict([[2, 2, 2, 2]])[0])), 1)
    8.0
    """

    inputs: Any = None
    _: KW_ONLY
    space: str = "standard"
    rotate: bool = False
    threshold: Any = None
    warm_start: bool = False

    def _fit(self, training: TrainingSet, warm: bool) -> None:
        check_choice("space", self.space, SPACES)
        check_choice("rotate", self.rotate, (True, False))
        few, self._unit = training.at_most(_TUNING_ROWS), spread_of(training.y)
        if not warm:
            dim = self._coordinates(few.points).shape[1]
            self._axes: FloatArray | None = None
            self._prior_offsets = np.zeros(dim)
            shares = [_START_TREND] * (1 + len(_trends(few.points))) + [_START_NOISE] * 2
            start = Hyperparameters(np.full(dim, math.log(3 * math.sqrt(dim))), np.array(shares), Warp())
            for _ in range(2):
                start = self._tune(few, start).setting
            self._condition(few, self._likelihood(few).evaluate(start))
        turns = 1 if warm or training.slopes is not None else _COLD_TURNS
        for _ in range(turns if self.rotate else warm):
            start = self._turned(few) if self.rotate else self._setting
            self._condition(few, self._tune(few, start))
        if few is not training:
            many = training.at_most(_CONDITIONING_ROWS)
            likelihood = self._likelihood(many)
            self._condition(many, likelihood.evaluate(likelihood.rewarped(self._setting, many.thresholds)))

    def _tune(self, training: TrainingSet, start: Hyperparameters) -> Evaluated:
        likelihood = self._likelihood(training)
        return likelihood.maximise(likelihood.rewarped(start, training.thresholds), _STEPS)

    def _likelihood(self, training: TrainingSet) -> WarpedLikelihood:
        noises = np.array([np.ones(len(training.y)), training.remoteness**4])
        Z, trends = self._rotated(training.points), _trends(training.points)
        return WarpedLikelihood(Z, trends, noises, training.y, self._unit, self._prior_offsets)

    def _coordinates(self, points: Points) -> FloatArray:
        return points.features if self.space == "standard" else points.values

    def _rotated(self, points: Points) -> FloatArray:
        return self._coordinates(points) if self._axes is None else self._coordinates(points) @ self._axes

    def _condition(self, training: TrainingSet, at: Evaluated) -> None:
        fit, setting = at.fit, at.setting
        self._setting, self.warp_, self._points = setting, setting.warp, at.points
        self._roots = np.exp(setting.log_shares[:-2] / 2)
        self._features = self._trend_features(training.points, at.points)
        self._nugget, self._noise = at.nugget, math.exp(setting.log_shares[-2])
        scale = setting.warp.scale(training.y, self._unit)
        self._weights = fit.weights() / scale
        self._coefficients = self._weights @ self._features
        self._mean = setting.warp(training.y).mean() + fit.projection[0] / fit.R[0, 0] / scale
        self._std = math.sqrt(fit.squares / fit.freedom) / scale
        self._mean_direction, self._mean_size = fit.Q[:, 0], fit.R[0, 0]
        self._root = lapack.dtrtri(fit.factor, lower=True)[0]
        precision = np.einsum("ij,ij->j", self._root, self._root) - (self._mean_direction @ self._root) ** 2
        # Each run's leave-one-out error, squared and in its own deviations, averaged with the typical one.
        squares = (self._weights / self._std) ** 2 / np.maximum(precision, 1e-300)
        self._misfits = (squares + np.median(squares) / special.ndtri(0.75) ** 2) / 2

    def _trend_features(self, points: Points, scaled: FloatArray) -> FloatArray:
        return np.hstack(
            [root * part for root, part in zip(self._roots, [scaled, *_trends(points)], strict=True)]
        )

    def _turned(self, training: TrainingSet) -> Hyperparameters:
        """Turn the axes to those of the gradients' mean outer product, and return lengths to start from."""
        setting = self._setting
        inverse = np.exp(-setting.log_lengths)
        metric = np.diag(inverse) if self._axes is None else self._axes * inverse
        known = training.slopes if self.space == "standard" else None
        if known is None:
            pulls = correlation_and_slope(KERNEL, self._points)[1] * self._weights
            gradients = pulls @ self._points - pulls.sum(axis=1, keepdims=True) * self._points
            # The trend carries the mean slope, so the axes should follow what bends.
            gradients = (gradients - gradients.mean(axis=0)) @ metric.T
        else:
            gradients = known / self._unit
        spreads, self._axes = np.linalg.eigh(gradients.T @ gradients)
        # A length goes as one over the slope. The fit's own slopes are trusted half as far as the model's.
        offsets = -np.log(np.maximum(spreads / (spreads.max() or 1.0), _FLAT)) / (4 if known is None else 2)
        self._prior_offsets = offsets - offsets.mean()
        log_lengths = -np.log(np.linalg.norm(self._axes.T @ metric, axis=1))
        if known is not None:
            log_lengths = log_lengths.min() + offsets
        return Hyperparameters(log_lengths, setting.log_shares, setting.warp)

    def _row_width(self) -> int:
        return len(self._points)

    def _predict(self, points: Points, return_std: bool) -> list[FloatArray]:
        scaled = self._rotated(points) * np.exp(-self._setting.log_lengths)
        features, k = self._trend_features(points, scaled), correlation(KERNEL, scaled, self._points)
        mean = self._mean + k @ self._weights + features @ self._coefficients
        if not return_std:
            return [mean]
        known, unknown = self._parts(k, features)
        prior = 1 + np.einsum("nk,nk->n", features, features)
        variance = np.maximum(prior - np.einsum("nk,nk->n", known, known) + unknown**2, 0)
        # A model is seldom stationary, so scale by the misfit of the runs that each point leans on.
        leaning = (
            blas.dtrmm(1.0, self._root, known.T, lower=True, trans_a=True, overwrite_b=True) ** 2 + 1e-100
        )
        local = self._misfits @ leaning / leaning.sum(axis=0)
        return [mean, self._std * np.sqrt(local * (variance + self._nugget * prior + self._noise))]

    def _parts(self, k: FloatArray, features: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return what the runs tell of each point, whitened, and the error that the unknown mean adds."""
        k += features @ self._features.T
        known = blas.dtrmm(1.0, self._root, k.T, lower=True, overwrite_b=True).T
        return known, 1 / self._mean_size - known @ self._mean_direction

    def error_correlation(self, points: Points) -> FloatArray:
        """Return the correlation matrix of the errors at some hundreds of points."""
        scaled = self._rotated(points) * np.exp(-self._setting.log_lengths)
        features = self._trend_features(points, scaled)
        known, unknown = self._parts(correlation(KERNEL, scaled, self._points), features)
        matrix = correlation(KERNEL, scaled, scaled) + features @ features.T
        floor = self._nugget * matrix.diagonal() + self._noise
        matrix += np.outer(unknown, unknown) - known @ known.T
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0) + floor)
        stds = np.sqrt(matrix.diagonal())
        return np.asarray(np.clip(matrix / np.outer(stds, stds), -1, 1))


def _trends(points: Points) -> list[FloatArray]:
    """Return the features of each trend: planes in the scores and in the values, and a bowl in each score."""
    size, squares = math.sqrt(points.features.shape[1]), (points.features**2 - 1) / math.sqrt(2)
    planes = [points.features] if points.inputs.all_normal else [points.features, points.values]
    return [part / size for part in (*planes, squares, squares.sum(axis=1, keepdims=True))]
