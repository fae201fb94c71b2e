"""Kriging for engineering models: a warped output, random trends, and axes of its own choosing."""

import math
from dataclasses import KW_ONLY, replace
from typing import Any

import numpy as np
from scipy import special

from uqlearn._support.checks import check_choice
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.surrogates._points import SPACES, Points
from uqlearn.surrogates._warp import spread_of
from uqlearn.surrogates._warped import TrainingSet, WarpedSurrogate
from uqlearn.surrogates._weights import relative
from uqlearn.surrogates.kriging._kernels import correlation_and_slope
from uqlearn.surrogates.kriging._kriging import check_covariance
from uqlearn.surrogates.kriging._likelihood import Evaluation, Setting
from uqlearn.surrogates.kriging._process import Conditioned, Prediction, conditioned
from uqlearn.surrogates.kriging._warped_likelihood import LEAST_LOG_LENGTH, WarpedLikelihood

_KERNEL = "matern52"
# The runs that tune the process, and that it is conditioned on. The time grows as the cube of each.
TUNING_ROWS, _CONDITIONING_ROWS = 400, 800
STEPS = 12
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

    _has_local_std = True

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """Return the predictions and, if asked, their standard deviations or their (n, n) covariance.

        Both are carried back from the warped scale by its slope at each prediction.
        """
        if not return_cov:
            return super().predict(X, return_std)
        points = self._as_points(X)
        check_covariance(len(points), 1, return_std)
        mean, std = super().predict(points, True)
        return mean, self.error_correlation(points) * np.outer(std, std)

    def error_correlation(self, points: Points) -> FloatArray:
        """Return the correlation matrix of the errors at some hundreds of points."""
        matrix = self._at(points).covariance()
        matrix[np.diag_indices(len(points))] += math.exp(self._setting.log_noise)
        stds = np.sqrt(matrix.diagonal())
        return np.asarray(np.clip(matrix / np.outer(stds, stds), -1, 1))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_from_version_0_2(**state) if "_root" in state else state)

    def _fit(self, training: TrainingSet, warm: bool) -> None:
        check_choice("space", self.space, SPACES)
        check_choice("rotate", self.rotate, (True, False))
        few, self._unit = training.at_most(TUNING_ROWS), spread_of(training.y)
        # A length that has shrunk towards its bound has no slope to lead it back.
        warm = warm and bool(self._setting.log_lengths.min() > LEAST_LOG_LENGTH / 2)
        if not warm:
            dim = self._coordinates(few.points).shape[1]
            self._axes: FloatArray | None = None
            self._prior_offsets = np.zeros(dim)
            start = first_setting(few.points, dim)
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

    def _tune(self, training: TrainingSet, start: Setting) -> Evaluation:
        likelihood = self._likelihood(training)
        return likelihood.maximise(likelihood.rewarped(start, training.thresholds), steps=STEPS)

    def _likelihood(self, training: TrainingSet) -> WarpedLikelihood:
        terms = likelihood_terms(training.points, training.remoteness)
        Z, F = self._rotated(training.points), np.ones((len(training.y), 1))
        parts = terms, self._prior_offsets, self._unit
        return WarpedLikelihood(Z, F, training.y, None, *parts, noise_shares=1 / relative(training.weights))

    def _coordinates(self, points: Points) -> FloatArray:
        return points.features if self.space == "standard" else points.values

    def _rotated(self, points: Points) -> FloatArray:
        return self._coordinates(points) if self._axes is None else self._coordinates(points) @ self._axes

    def _condition(self, training: TrainingSet, at: Evaluation) -> None:
        self._setting, self.warp_ = at.setting, at.setting.warp
        self._offset, self._scale = self.warp_(training.y).mean(), self.warp_.scale(training.y, self._unit)
        process = conditioned(_KERNEL, at.points, at.fit, at.nugget, invert=True)
        self._process = replace(process, features=trend_features(self._setting, training.points, at.points))
        # Each run's leave-one-out error, squared and in its own deviations, averaged with the typical one.
        squares = process.loo_residuals**2 / process.loo_variances
        self._misfits = (squares + np.median(squares) / special.ndtri(0.75) ** 2) / 2

    def _turned(self, training: TrainingSet) -> Setting:
        """Turn the axes to those of the gradients' mean outer product, and return lengths to start from."""
        setting, points = self._setting, self._process.points
        inverse = np.exp(-setting.log_lengths)
        metric = np.diag(inverse) if self._axes is None else self._axes * inverse
        known = training.slopes if self.space == "standard" else None
        if known is None:
            pulls = correlation_and_slope(_KERNEL, points)[1] * self._process.weights
            gradients = pulls @ points - pulls.sum(axis=1, keepdims=True) * points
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
        return replace(setting, log_lengths=log_lengths)

    def _row_width(self) -> int:
        return len(self._process.points)

    def _at(self, points: Points) -> Prediction:
        scaled = self._rotated(points) * np.exp(-self._setting.log_lengths)
        return Prediction(
            self._process, scaled, np.ones((len(points), 1)), trend_features(self._setting, points, scaled)
        )

    def _predict(self, points: Points, return_std: bool) -> list[FloatArray]:
        at = self._at(points)
        mean = self._offset + at.mean / self._scale
        if not return_std:
            return [mean]
        variance = at.variance() + math.exp(self._setting.log_noise)
        return [mean, np.sqrt(at.local(self._misfits) * variance) / self._scale]


def first_setting(points: Points, dim: int) -> Setting:
    shares = np.array([_START_TREND] * (1 + len(_trends(points))) + [_START_NOISE])
    return Setting(_KERNEL, np.full(dim, math.log(3 * math.sqrt(dim))), _START_NOISE, log_shares=shares)


def likelihood_terms(points: Points, remoteness: FloatArray) -> FloatArray:
    """Return the covariances of the random trends and, last, of a noise that grows away from a threshold."""
    return np.array([*(each @ each.T for each in _trends(points)), np.diag(remoteness**4)])


def trend_features(setting: Setting, points: Points, scaled: FloatArray) -> FloatArray:
    pairs = zip(np.exp(setting.log_shares[:-1] / 2), [scaled, *_trends(points)], strict=True)
    return np.hstack([root * part for root, part in pairs])


def _trends(points: Points) -> list[FloatArray]:
    """Return the features of each trend: planes in the scores and in the values, and a bowl in each score."""
    size, squares = math.sqrt(points.features.shape[1]), (points.features**2 - 1) / math.sqrt(2)
    planes = [points.features] if points.inputs.all_normal else [points.features, points.values]
    return [part / size for part in (*planes, squares, squares.sum(axis=1, keepdims=True))]


def _from_version_0_2(**state: Any) -> dict[str, Any]:
    """That version held the parts of the process itself, on the warped scale, and the noise as a share."""
    old, take, unkept = state["_setting"], state.pop, np.empty(0)
    setting = Setting(_KERNEL, old.log_lengths, old.log_shares[-2], log_shares=np.delete(old.log_shares, -2))
    trend = np.array([take("_mean")]), np.append(-take("_mean_direction"), 1 / take("_mean_size"))[:, None]
    runs, variance = (take("_points"), take("_root"), take("_weights")), take("_std") ** 2
    process = Conditioned(
        _KERNEL, *runs, *trend, take("_nugget"), variance, unkept, unkept, take("_features"), True
    )
    changed = {"_setting": replace(setting, warp=old.warp), "_misfits": variance * state["_misfits"]}
    return state | changed | {"_process": process, "_offset": 0.0, "_scale": 1.0}
