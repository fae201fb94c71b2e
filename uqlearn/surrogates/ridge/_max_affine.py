"""The highest of a few planes: one for each way in which a system can fail."""

import math
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from uqlearn._support.checks import check_choice
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.surrogates._points import SPACES, Points
from uqlearn.surrogates._warped import TrainingSet, WarpedSurrogate
from uqlearn.surrogates._weights import relative
from uqlearn.surrogates.ridge._max_affine_search import SoftMaxAffineSearch, SoftPlanes

# More runs than this add time, and little else to so few parameters.
_ROWS = 400
# The variance of the farthest runs' errors, over that of those at the threshold, less 1.
_REMOTE = 3.0


@parameters()
class MaxAffineRegressor(WarpedSurrogate):
    """The highest of a few planes, on a warped scale of the output.

    It suits a system that fails by the worst of several mechanisms, whose kinks kriging rounds off. It finds
    how many planes it needs, up to twelve, and how sharply they meet. For a smooth model, pick
    `WarpedKriging`.

    Parameters
    ----------
    inputs : Inputs, optional
        By default each column is standardised, and the two spaces are the same.
    space : {"standard", "physical"}
        Whether the planes differ along the inputs' normal scores or along their values.
    lowest : bool
        Take the lowest of the planes instead.
    threshold : float or (float, float), optional
        A threshold, or the safe range with None for an open end.
        Runs far from it count for less.
    warm_start : bool
        Start from the planes of the last fit.

    Attributes
    ----------
    n_planes_ : int
    warp_ : callable
        The fitted map of the output, with an `inverse`.

    References
    ----------
    Magnani and Boyd (2009), Convex piecewise-linear fitting.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(80, 3))
    >>> worst = MaxAffineRegressor().fit(X, np.maximum(X[:, 0] + X[:, 1], 2 * X[:, 2]))
    >>> worst.predict([[1, 2, 0], [0, 0, 2]]).round(2).tolist()
    [3.0, 4.0]
    """

    inputs: Any = None
    _: KW_ONLY
    space: str = "standard"
    lowest: bool = False
    threshold: Any = None
    warm_start: bool = False

    def _fit(self, training: TrainingSet, warm: bool) -> None:
        check_choice("space", self.space, SPACES)
        self._sign = -1 if check_choice("lowest", self.lowest, (True, False)) else 1
        training = training.at_most(_ROWS)
        F, n_own, y = (
            self._features(training.points),
            1 + training.points.features.shape[1],
            self._sign * training.y,
        )
        spreads = np.sqrt((1 + _REMOTE * training.remoteness**2) / relative(training.weights))
        search = SoftMaxAffineSearch(F, n_own, y, spreads, self._sign * training.thresholds)
        planes = search.search(self._planes if warm else None)
        self._planes: SoftPlanes = planes
        self.n_planes_ = len(planes.coef) - 1
        self.warp_ = planes.warp.mirrored() if self.lowest else planes.warp
        self._scale, self._offset = planes.warp.scale(y, search.unit), planes.warp(y).mean()

    def _features(self, points: Points) -> FloatArray:
        """The other space comes last: all the planes share their slope in it."""
        parts = [points.features, points.values][:: 1 if self.space == "standard" else -1]
        return np.column_stack([np.ones(len(points)), *parts[: 1 if points.inputs.all_normal else 2]])

    def _predict(self, points: Points, return_std: bool) -> list[FloatArray]:
        mean = self._sign * (self._offset + self._planes.heights(self._features(points))[0] / self._scale)
        return [mean, np.full(len(mean), math.sqrt(self._planes.noise) / self._scale)][: 1 + return_std]
