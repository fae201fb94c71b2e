"""A surrogate trained for an analysis, with the held-out error that its indices inherit."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special, stats
from sklearn.base import clone
from sklearn.multioutput import MultiOutputRegressor
from sklearn.utils import get_tags

from uqlearn._checks import draw_seed
from uqlearn._typing import FloatArray
from uqlearn.core._intervals import critical_value
from uqlearn.inputs import Inputs
from uqlearn.sensitivity._base import require_finished
from uqlearn.sensitivity._indices import centred
from uqlearn.sensitivity._shares import Function, Shares, count_carriers, surrogate_margins
from uqlearn.sensitivity._tails import Tamed
from uqlearn.surrogates import PolynomialChaos
from uqlearn.surrogates._check import judge_globally
from uqlearn.surrogates._compose import supply_inputs

MIN_TRAINING_RUNS = 10
# Four folds cut a Sobol sequence into balanced pieces.
_FOLDS = 4
# A chance correlation between error and effect is this much larger than between independent normal samples,
# because both are large in the same corners.
_CHANCE_INFLATION = 1.5
# Rounding in the fit and in the indices, as a share of the variance.
_LEAST_UNEXPLAINED = 1e-20
# A surrogate that leaves less than this gives indices to five digits, so it needs no more training.
_PRECISE = 1e-9
# Points of the law at which a fit is compared with its folds; they reach 3.7 standard deviations.
_TAIL_POINTS = 4096
# Runs for each regressor in the test of whether the residuals follow a pattern.
_ROWS_PER_FEATURE = 10


def check_regressor(surrogate: Any) -> None:
    if surrogate is None:
        return
    if isinstance(surrogate, type) or not all(
        hasattr(surrogate, name) for name in ("fit", "predict", "get_params")
    ):
        raise ValueError(
            f"surrogate must be a scikit-learn regressor, such as Kriging(); got {surrogate!r:.80}."
        )


def prepare(surrogate: Any, inputs: Inputs | None, n_outputs: int, rng: np.random.Generator) -> Any:
    """Return an unfitted copy that knows the law, takes every output and leaves global random state alone."""
    regressor = PolynomialChaos() if surrogate is None else surrogate
    regressor = clone(regressor) if inputs is None else supply_inputs(regressor, inputs)
    unseeded = [
        name
        for name, value in regressor.get_params().items()
        if name.endswith("random_state") and value is None
    ]
    regressor.set_params(**dict.fromkeys(unseeded, draw_seed(rng)))
    if n_outputs > 1 and not get_tags(regressor).target_tags.multi_output:
        return MultiOutputRegressor(regressor)
    return regressor


def without_copula(inputs: Inputs) -> Inputs:
    """Return the law for an expansion that is only evaluated: models are simpler in their own inputs."""
    return inputs if inputs.copula is None else Inputs(inputs.marginals)


def fit_copy(regressor: Any, X: FloatArray, outputs: FloatArray) -> Any:
    """Fit a clone on the runs that finished."""
    finished = np.isfinite(outputs).all(axis=1)
    return clone(regressor).fit(
        X[finished], outputs[finished, 0] if outputs.shape[1] == 1 else outputs[finished]
    )


def as_function(regressor: Any) -> Function:
    return lambda X: np.asarray(regressor.predict(X), dtype=float).reshape(len(X), -1)


class StandIn:
    """A regressor that is cross-validated over consecutive runs, and then fitted on them all.

    Attributes
    ----------
    folds : list of (slice, regressor)
        Some rows, and a fit that did not see them. No fold parts an even row from the next.
    check : SurrogateCheck
    unexplained : ndarray of shape (m,)
        The share of each output's variance that held-out predictions miss.
    """

    def __init__(self, regressor: Any, X: FloatArray, outputs: FloatArray) -> None:
        self._unfitted, self._X, self._outputs = regressor, X, outputs
        finished = np.asarray(np.isfinite(outputs).all(axis=1))
        require_finished(int(finished.sum()), MIN_TRAINING_RUNS // 2, "runs")
        edges = [*(2 * (fold * len(X) // (2 * _FOLDS)) for fold in range(_FOLDS)), len(X)]
        self.folds = [
            (rows, fit_copy(regressor, np.delete(X, rows, axis=0), np.delete(outputs, rows, axis=0)))
            for rows in (slice(*pair) for pair in pairwise(edges))
        ]
        self._judge(X, outputs, np.concatenate([as_function(fitted)(X[rows]) for rows, fitted in self.folds]))

    def check_on(self, X: FloatArray, outputs: FloatArray) -> None:
        """Add runs that no fit has seen to those that it is judged by."""
        if len(X):
            further = X, outputs, as_function(self.regressor)(X)
            self._judge(*map(np.concatenate, zip(self._held_out, further, strict=True)))

    def _judge(self, X: FloatArray, outputs: FloatArray, predicted: FloatArray) -> None:
        finished = np.isfinite(outputs).all(axis=1)
        self._held_out = _, outputs, predicted = X[finished], outputs[finished], predicted[finished]
        shown = slice(None) if outputs.shape[1] > 1 else 0
        self.check = judge_globally(outputs[:, shown], predicted[:, shown])
        spread = centred(outputs).std(axis=0)
        self._residuals = (outputs - predicted) / np.where(spread > 0, spread, np.inf)
        self.unexplained = np.mean(self._residuals**2, axis=0)

    @property
    def precise(self) -> bool:
        return self.check.passed and bool(self.unexplained.max() < _PRECISE)

    def __len__(self) -> int:
        return len(self._X)

    @cached_property
    def regressor(self) -> Any:
        return fit_copy(self._unfitted, self._X, self._outputs)

    def widen(self, shares: Shares, confidence: float, reach: Any) -> Shares:
        """Turn the regressor's own shares into statements about the model."""
        n, z = len(self._residuals), critical_value(confidence)
        most = self.unexplained + z * np.std(self._residuals**2, axis=0) / np.sqrt(n) + self._unseen(shares)
        alignment = np.hypot(self._systematic_share() ** 0.5, chance_alignment(min(n, len(self)), confidence))
        shares = shares.plus(*error_margins(shares, most, alignment, reach))
        return shares if self.check.passed or not shares.variance.any() else shares.doubted(self._failure())

    def main_effect_bounds(self, confidence: float) -> FloatArray:
        """Bound the (m, d) shares of the error that each input explains alone.

        Errors of runs that are neighbours in an input correlate by that share (Gamboa and others 2022).
        """
        residuals = centred(self._residuals)
        ordered = residuals[np.argsort(self._held_out[0], axis=0, kind="stable")]
        # Next neighbours in a Sobol sequence differ in the other inputs on purpose, so look further too.
        products = np.max([np.sum(ordered[lag:] * ordered[:-lag], axis=0) for lag in (1, 2, 3)], axis=0)
        likeness = products / np.maximum(np.sum(residuals**2, axis=0), _LEAST_UNEXPLAINED)
        doubt = critical_value(confidence) / np.sqrt(count_carriers(residuals**2))
        return np.asarray(np.minimum(np.maximum(likeness, 0) + doubt, 1).T)

    def tamed(self, inputs: Inputs) -> Tamed | None:
        return Tamed.of(self.regressor, as_function(self.regressor), self._X, inputs)

    def with_tail_doubt(self, shares: Shares, inputs: Inputs) -> Shares:
        """Make room for what the fit does in unbounded tails, where no run checks it.

        That is the variance that a large sample of the law does not meet, and that on which the folds differ.
        """
        supports = [inputs._laws[column].frozen.support() for column in inputs.random_columns]
        if self.precise or np.isfinite(supports).all():
            return shares
        X = inputs.sample(_TAIL_POINTS, "sobol", random_state=0)
        predicted, variance = (
            as_function(self.regressor)(X),
            np.where(shares.variance > 0, shares.variance, np.inf),
        )
        gaps = [np.var(as_function(fitted)(X) - predicted, axis=0) for _, fitted in self.folds]
        beyond = np.maximum(shares.variance - predicted.var(axis=0), 0)
        doubt = np.minimum((beyond + np.median(gaps, axis=0)) / variance, 1)[:, np.newaxis]
        return shares.plus(doubt, doubt)

    def _failure(self) -> str:
        return f"The surrogate, trained on {len(self):,} runs, failed its check. {self.check.reason}"

    def _unseen(self, shares: Shares) -> FloatArray:
        """Return the share of the regressor's variance that lies where no run is, as in its tails."""
        squares = centred(self._held_out[1]) ** 2
        plausible = squares.mean(axis=0) + 4 * squares.std(axis=0) / np.sqrt(len(squares))
        excess = 1 - plausible / np.where(shares.variance > 0, shares.variance, np.inf)
        return np.asarray(np.clip(excess, 0, np.sqrt(self.unexplained)) * (shares.variance > 0))

    def _systematic_share(self) -> FloatArray:
        """Return the share of the error that the inputs or the prediction explain, as when a fit shrinks."""
        X, _, predicted = self._held_out
        n = len(X)
        ranks = 2 * stats.rankdata(X, axis=0) / (n + 1) - 1
        degrees = range(1, min(n // (_ROWS_PER_FEATURE * X.shape[1]), 3) + 1)
        common = np.column_stack([np.ones(n), *(special.eval_legendre(degree, ranks) for degree in degrees)])
        shares = []
        for residual, own in zip(centred(self._residuals).T, centred(predicted).T, strict=True):
            features = np.column_stack([common, own / (own.std() or 1)])
            left = residual - features @ np.linalg.lstsq(features, residual)[0]
            shares.append(1 - (left @ left / (n - features.shape[1])) / (residual.var(ddof=1) or np.inf))
        return np.asarray(np.clip(shares, 0, 1))


def chance_alignment(n: int, confidence: float) -> float:
    """Return how far a least-squares fit to n runs leaves its error correlated with an effect, by chance."""
    return float(_CHANCE_INFLATION * critical_value(confidence) / np.sqrt(n))


def error_margins(
    shares: Shares, unexplained: Any, alignment: Any, reach: Any = 1.0
) -> tuple[FloatArray, FloatArray]:
    """Return `surrogate_margins` for values given per output."""
    unexplained = np.clip(np.nan_to_num(unexplained, nan=1), _LEAST_UNEXPLAINED, 1)
    return surrogate_margins(
        shares.value, np.reshape(unexplained, (-1, 1)), np.minimum(alignment, 1).reshape(-1, 1), reach
    )
