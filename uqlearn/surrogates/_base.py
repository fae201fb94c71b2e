"""What the regressors share: validation, several outputs, and prediction in blocks of bounded size."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from uqlearn._support.checks import check_fraction
from uqlearn._support.numerics import row_blocks
from uqlearn._support.threads import off_the_cluster
from uqlearn._support.typing import FloatArray
from uqlearn.surrogates._points import coded
from uqlearn.surrogates._training_record import note_runs
from uqlearn.surrogates._weights import Weights

# The largest matrix that a fit may build, in numbers (2 GB).
MAX_MATRIX_SIZE = 250_000_000


def spread_rows(n_rows: int, count: int) -> Any:
    """Return up to `count` rows, the same at every call, whatever pattern the rows come in."""
    return np.sort(np.random.default_rng(0).permutation(n_rows)[:count])


class IntervalRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A regressor whose `predict` takes ``return_std``."""

    def predict_interval(self, X: Any, *, confidence: float = 0.95) -> FloatArray:
        """Return intervals for the model's output at X: the predictions' shape, with a last axis of 2."""
        quantile = special.ndtri((1 + check_fraction("confidence", confidence)) / 2)
        mean, std = self.predict(X, return_std=True)
        return np.stack([mean - quantile * std, mean + quantile * std], axis=-1)


class Surrogate(IntervalRegressor, ABC):
    """A regressor with error bars. Subclasses see float arrays, and outputs always as columns."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn from runs: X of shape (n, d) in physical units, and y of shape (n,) or (n, m).

        A run's `sample_weight` is the number of copies that it counts for, and need not be whole.
        """
        X = coded(X, getattr(self, "inputs", None))
        X, y = validate_data(self, X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        y = np.array(y, dtype=float)
        self._flat_output = y.ndim == 1
        self._n_outputs = y.size // len(y)
        weights = Weights.of(X, y, sample_weight, merge=self._may_merge(len(y)))
        note_runs(self, X[weights.place >= 0], y[weights.place >= 0])
        with off_the_cluster():
            self._fit(np.array(X[weights.rows], order="C"), y.reshape(len(y), -1)[weights.rows], weights)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the predictions and, if asked, the standard deviation of their error in the same shape."""
        X = self._check_points(X)
        results = np.empty((1 + bool(return_std), len(X), self._n_outputs))
        for rows in row_blocks(len(X), self._row_width()):
            results[:, rows] = self._predict(np.asarray(X[rows], dtype=float), return_std)
        return tuple(map(self._shaped, results)) if return_std else self._shaped(results[0])

    @abstractmethod
    def _fit(self, X: FloatArray, Y: FloatArray, weights: Weights) -> None:
        """Learn from private copies of the runs that the weights keep."""

    def _may_merge(self, n_runs: int) -> bool:
        """Whether copies of a run may be joined: not if an argument counts on the rows as given."""
        return True

    @abstractmethod
    def _predict(self, X: FloatArray, return_std: bool) -> list[FloatArray]:
        """Return the (n, m) means of one block, followed by their standard deviations if asked."""

    @abstractmethod
    def _row_width(self) -> int:
        """Return how many numbers the prediction of one point holds at a time."""

    def _check_points(self, X: Any) -> Any:
        check_is_fitted(self)
        X = coded(X, getattr(self, "inputs", None))
        return validate_data(self, X, dtype=[np.float64, np.float32], reset=False)

    def _shaped(self, columns: FloatArray) -> FloatArray:
        return columns[..., 0] if self._flat_output else columns

    def _per_output(self, values: Any) -> Any:
        """Stack one value per output, with no such axis if y was flat."""
        return values[0] if self._flat_output else np.array(values)


def by_output(predictions: list[list[FloatArray]]) -> list[FloatArray]:
    """Turn each output's [mean, std] into [means, stds], with a column per output."""
    return [np.column_stack(columns) for columns in zip(*predictions, strict=True)]
