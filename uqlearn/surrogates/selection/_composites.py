"""Fitted regressors of different kinds, joined into one."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin, clone

from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray


class _Composite(RegressorMixin, BaseEstimator):
    """The fitted parts are `estimators_`."""

    estimators_: list[Any]

    @classmethod
    def of(cls, fitted: Sequence[Any], **options: Any) -> Any:
        """Join regressors that are fitted already. One alone is returned as it is."""
        if len(fitted) == 1:
            return fitted[0]
        joined = cls([clone(each) for each in fitted], **options)
        joined.estimators_ = list(fitted)
        return joined

    def predict(self, X: Any, return_std: bool = False) -> Any:
        if not return_std:
            return self._join(np.column_stack([each.predict(X) for each in self.estimators_]))
        pairs = (each.predict(X, return_std=True) for each in self.estimators_)
        return tuple(self._join(np.column_stack(part)) for part in zip(*pairs, strict=True))

    def _join(self, columns: FloatArray) -> FloatArray:
        return columns


@parameters()
class PerOutput(MultiOutputMixin, _Composite):
    """Predict each column of y with the regressor at the same place."""

    estimators: Sequence[Any]

    def fit(self, X: Any, y: Any) -> Self:
        pairs = zip(self.estimators, np.transpose(y), strict=True)
        self.estimators_ = [clone(estimator).fit(X, column) for estimator, column in pairs]
        return self


@parameters()
class Rescaled(_Composite):
    """One regressor, fitted on the outputs divided by `units`."""

    estimators: Sequence[Any]
    units: Any

    def fit(self, X: Any, y: Any) -> Self:
        self.estimators_ = [clone(self.estimators[0]).fit(X, y / self.units)]
        return self

    @classmethod
    def of(cls, fitted: Sequence[Any], **options: Any) -> Any:
        rescaled = cls([clone(fitted[0])], **options)
        rescaled.estimators_ = list(fitted)
        return fitted[0] if np.all(rescaled.units == 1) else rescaled

    def _join(self, columns: FloatArray) -> FloatArray:
        return np.asarray((columns[:, 0] if columns.shape[1] == 1 else columns) * self.units)


@parameters()
class Average(_Composite):
    """A weighted mean of regressors. Unlike scikit-learn's `VotingRegressor`, it keeps `return_std`."""

    estimators: Sequence[Any]
    weights: Sequence[float]

    def fit(self, X: Any, y: Any) -> Self:
        self.estimators_ = [clone(estimator).fit(X, y) for estimator in self.estimators]
        return self

    def _join(self, columns: FloatArray) -> FloatArray:
        return np.asarray(columns @ self.weights)
