"""Kriging from runs of two or more fidelities."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from uqlearn._support.causes import Concern
from uqlearn._support.checks import as_real, warn_user
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.core import warn_unreliable
from uqlearn.surrogates._base import IntervalRegressor
from uqlearn.surrogates._training_record import note_runs
from uqlearn.surrogates._weights import check_weights
from uqlearn.surrogates.kriging._kriging import Kriging

_LEAST_RUNS = 3
# A factor and an offset take two runs. On under three more, Student's error has no variance.
_RUNS_FOR_ERRORS = 5


@dataclass(frozen=True)
class _Mean:
    level: Kriging

    def __call__(self, X: FloatArray) -> Any:
        return self.level.predict(X)


@parameters(kw_only=True)
class MultiFidelityKriging(IntervalRegressor):
    """Predict an expensive model from few runs of it, and many of one or more cheaper versions.

    Each fidelity is a multiple of the one below, plus a Gaussian process. The runs of different fidelities
    need not be at the same points. For a failure probability, see ``SurrogatePipeline(low_fidelity=...)``.

    Parameters
    ----------
    kernel, noise, max_points
        As in `Kriging`, for every fidelity.

    Attributes
    ----------
    levels_ : list of Kriging
        One for each fidelity, the cheapest first; a list of such lists for several outputs.
    scale_factors_ : ndarray of shape (fidelities − 1,) or (m, fidelities − 1)
        The multiple of each fidelity in the next. Near 0, the cheaper one has been of no use.

    References
    ----------
    Kennedy and O'Hagan (2000), Predicting the output from a complex computer code when fast approximations
    are available; Le Gratiet and Garnier (2014), Recursive co-kriging model for design of computer
    experiments with multiple levels of fidelity.

    Examples
    --------
    >>> coarse, fine = np.linspace(0, 9, 40)[:, None], np.linspace(0, 9, 5)[:, None]
    >>> model = MultiFidelityKriging().fit([coarse, fine], [np.sin(3 * coarse), 2 * np.sin(3 * fine) + 1])
    >>> round(float(model.predict([[np.pi / 6]])[0, 0]), 2)
    3.0
    """

    kernel: str = "auto"
    noise: Any = "auto"
    max_points: int = 2000

    def fit(self, X: Any, y: Any, fidelity: Any = None, sample_weight: Any = None) -> Self:
        """Learn from lists with the X and the y of each fidelity, the cheapest first.

        Or give all the runs as one X and y, and each row's `fidelity` as a number that is highest for the
        best. `sample_weight` comes in the same form as y, and compares the runs within each fidelity.
        """
        if isinstance(X, list | tuple) and len(X) and np.ndim(X[0]) == 2:
            X, y, fidelity = _stacked(X, y, fidelity)
            if isinstance(sample_weight, list | tuple) and all(map(np.ndim, sample_weight)):
                sample_weight = np.concatenate(sample_weight)
        X, y = validate_data(self, X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        ranks = np.zeros(len(X)) if fidelity is None else as_real("fidelity", fidelity)
        if ranks.shape != (len(X),) or not np.isfinite(ranks).all():
            raise ValueError(
                f"fidelity must hold a number for each of the {len(X)} runs, got shape {ranks.shape}."
            )
        weights = check_weights(sample_weight, len(X))
        rows = [(ranks == rank) & (weights > 0) for rank in np.unique(ranks[weights > 0])]
        if few := [int(each.sum()) for each in rows[1:] if each.sum() < _LEAST_RUNS]:
            raise ValueError(
                f"Each fidelity above the cheapest needs {_LEAST_RUNS} runs or more, got {few[0]}."
            )
        if rows[-1].sum() > rows[0].sum():
            warn_user(
                f"The best fidelity has {rows[-1].sum()} runs and the cheapest only {rows[0].sum()}. Check "
                "their order: the cheapest comes first, or has the lowest number."
            )
        if few := [int(each.sum()) for each in rows[1:] if each.sum() < _RUNS_FOR_ERRORS]:
            finding = f"A fidelity has only {few[0]} runs, so the standard deviations may be far too small."
            warn_unreliable([Concern("too_few_runs", finding, f"Give it {_RUNS_FOR_ERRORS} runs or more.")])
        note_runs(self, X[rows[-1]], y[rows[-1]])
        self._flat, self._chains = (
            y.ndim == 1,
            [self._chain(X, each, weights, rows) for each in y.reshape(len(X), -1).T],
        )
        factors = [[_slope(level) for level in chain[1:]] for chain in self._chains]
        self.levels_ = self._chains[0] if self._flat else self._chains
        self.scale_factors_ = np.array(factors[0] if self._flat else factors)
        return self

    def _chain(self, X: FloatArray, y: FloatArray, weights: FloatArray, rows: list[Any]) -> list[Kriging]:
        chain: list[Kriging] = []
        for own in rows:
            level = Kriging(trend=_Mean(chain[-1]) if chain else "constant", **self.get_params())
            chain.append(level.fit(X[own], y[own], weights[own]))
        return chain

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the best fidelity's predictions and, if asked, the standard deviations of their errors."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        columns: Any = 0 if self._flat else slice(None)
        means = np.column_stack([chain[-1].predict(X) for chain in self._chains])[:, columns]
        if not return_std:
            return means
        stds = np.zeros((len(X), len(self._chains)))
        for std, chain, factors in zip(stds.T, self._chains, np.atleast_2d(self.scale_factors_), strict=True):
            for level, factor in zip(chain, [0, *factors], strict=True):
                std[:] = np.hypot(factor * std, level.predict(X, return_std=True)[1])
        return means, stds[:, columns]


def _stacked(X: Any, y: Any, fidelity: Any) -> tuple[Any, Any, Any]:
    sizes = [len(each) for each in X]
    if (
        fidelity is not None
        or not isinstance(y, list | tuple)
        or [np.shape(each)[:1] for each in y] != [(n,) for n in sizes]
    ):
        raise ValueError(
            f"X lists fidelities of {sizes} runs. Give y as a list that matches, and no fidelity."
        )
    if hasattr(X[0], "iloc"):
        import pandas as pd

        return pd.concat(X, ignore_index=True), np.concatenate(y), np.repeat(range(len(X)), sizes)
    return np.concatenate(X), np.concatenate(y), np.repeat(range(len(X)), sizes)


def _slope(level: Kriging) -> float:
    """Return the coefficient of the fidelity below; 0 if that was constant at these runs."""
    (output,) = level._outputs
    coefficients = output.process.trend_coef
    return float(output.unit * coefficients[1] / output.trend.scale[0]) if len(coefficients) > 1 else 0.0
