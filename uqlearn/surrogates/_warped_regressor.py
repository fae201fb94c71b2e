"""Any regressor, on the scale of the output that makes the model simplest."""

import copy
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.surrogates._points import Points
from uqlearn.surrogates._warped import TrainingSet, WarpedSurrogate
from uqlearn.surrogates._weights import fit_weighted
from uqlearn.surrogates.kriging._warped_kriging import WarpedKriging


@parameters()
class WarpedRegressor(WarpedSurrogate):
    """Any regressor, fitted on the scale of the output that `WarpedKriging` finds simplest.

    A polynomial then copes with an output that spans decades, and no collapsed run spoils it.

    Parameters
    ----------
    regressor : scikit-learn regressor
        It sees physical points.
    inputs : Inputs, optional
    threshold : float or (float, float), optional
        A threshold, or the safe range with None for an open end.
        A collapsed run then counts for its side of it.
    warm_start : bool
        Start from the warp of the last fit.

    Attributes
    ----------
    regressor_ : regressor
    warp_ : callable
        The fitted map of the output, with an `inverse`.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> X = np.random.default_rng(0).normal(size=(30, 2))
    >>> growth = WarpedRegressor(LinearRegression()).fit(X, 5 + np.exp(X.sum(axis=1)))
    >>> round(float(growth.predict([[0, 0]])[0]), 2)
    6.0

    References
    ----------
    Snelson, Rasmussen and Ghahramani (2004), Warped Gaussian processes.
    """

    regressor: Any
    inputs: Any = None
    _: KW_ONLY
    threshold: Any = None
    warm_start: bool = False

    def _fit(self, training: TrainingSet, warm: bool) -> None:
        self._pilot: WarpedKriging = copy.copy(self._pilot) if warm else WarpedKriging()
        self._pilot._fit(training, warm)
        self.warp_ = self._pilot.warp_
        self.regressor_ = fit_weighted(
            self.regressor, training.points.X, self.warp_(training.y), training.weights
        )

    def _may_merge(self) -> bool:
        return bool(has_fit_parameter(self.regressor, "sample_weight"))

    def _predict(self, points: Points, return_std: bool) -> list[FloatArray]:
        if return_std:
            return list(self.regressor_.predict(points.X, return_std=True))
        return [np.ravel(self.regressor_.predict(points.X))]
