"""Predicting curves through their principal components."""

from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, validate_data

from uqlearn._support.parameters import parameters
from uqlearn.surrogates._base import IntervalRegressor
from uqlearn.surrogates._weights import check_weights, fit_weighted, relative
from uqlearn.surrogates.kriging._kriging import Kriging
from uqlearn.surrogates.reduction._karhunen_loeve import KarhunenLoeve


@parameters()
class ReducedOutputRegressor(IntervalRegressor):
    """Predict a curve or field by reducing it to a few coefficients and fitting a regressor to each.

    With only a handful of outputs, fit the regressor to them directly.

    Parameters
    ----------
    regressor : scikit-learn regressor, optional
        `Kriging` by default. It needs to handle only one output, and ``return_std`` if that is asked for.
    reducer : transformer with ``inverse_transform``, optional
        `KarhunenLoeve` by default. Standard deviations take it as linear, as it and ``PCA`` are.

    Attributes
    ----------
    reducer_ : transformer
    regressors_ : list
        One fitted regressor for each coefficient.
    truncation_std_ : ndarray of shape (outputs,)
        What the reducer loses of the training curves. It is part of the predicted standard deviation.

    Examples
    --------
    >>> t, X = np.linspace(0, 1, 100), np.linspace(1, 2, 12)[:, None]
    >>> mean, std = ReducedOutputRegressor().fit(X, np.exp(-X * t)).predict([[1.5]], return_std=True)
    >>> std.shape, round(float(mean[0, -1]), 3)
    ((1, 100), 0.223)

    References
    ----------
    Birmele (2022), Incertitudes, section 2.2.4, for principal components.
    """

    regressor: Any = None
    reducer: Any = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn from runs whose outputs are the rows of y. The regressor is given any `sample_weight`."""
        validate_data(self, X, y, multi_output=True, y_numeric=True)
        check_consistent_length(X, y)
        y = check_array(y, dtype=np.float64, ensure_2d=False)
        self._flat_output, curves = y.ndim == 1, y.reshape(len(y), -1)
        weights = check_weights(sample_weight, len(y))
        reducer = KarhunenLoeve() if self.reducer is None else clone(self.reducer)
        if not hasattr(reducer, "inverse_transform"):
            raise ValueError(
                f"reducer must have inverse_transform, as KarhunenLoeve and PCA do; got {reducer!r}."
            )
        self.reducer_ = reducer.fit(curves[weights > 0])
        coefficients = np.asarray(reducer.transform(curves))
        regressor = Kriging() if self.regressor is None else self.regressor
        self.regressors_ = [fit_weighted(regressor, X, column, weights) for column in coefficients.T]
        lost = curves - np.asarray(reducer.inverse_transform(coefficients))
        # The modes were fitted to these curves, so a new curve loses a little more.
        self.truncation_std_ = np.sqrt(
            relative(weights) @ lost**2 / max(len(y) - 1 - 2 * coefficients.shape[1], 1)
        )
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the curves and, if asked, standard deviations that take the coefficients as independent."""
        check_is_fitted(self)
        validate_data(self, X, reset=False)
        if not return_std:
            return self._shaped(self._curves(np.column_stack([each.predict(X) for each in self.regressors_])))
        means, stds = zip(*(each.predict(X, return_std=True) for each in self.regressors_), strict=True)
        count = len(self.regressors_)
        modes = self._curves(np.eye(count)) - self._curves(np.zeros((1, count)))
        variance = np.column_stack(stds) ** 2 @ modes**2 + self.truncation_std_**2
        return self._shaped(self._curves(np.column_stack(means))), self._shaped(np.sqrt(variance))

    def _curves(self, coefficients: Any) -> Any:
        return np.asarray(self.reducer_.inverse_transform(coefficients))

    def _shaped(self, curves: Any) -> Any:
        return curves[:, 0] if self._flat_output else curves
