"""A surrogate trained for an analysis, with the held-out error that its indices inherit."""

from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special, stats

from uqlearn._support.causes import OUTPUT, Concern
from uqlearn._support.numerics import standardise
from uqlearn._support.typing import FloatArray
from uqlearn.core import MIN_Q2, critical_value
from uqlearn.inputs import Inputs, empirical_inputs
from uqlearn.sensitivity._base import require_finished
from uqlearn.sensitivity._indices import centred
from uqlearn.sensitivity._sample import Sample
from uqlearn.sensitivity.variance._shares import Shares, effective_sizes, surrogate_margins
from uqlearn.surrogates import (
    Examples,
    Points,
    Rivals,
    as_function,
    choose_overall,
    judge_globally,
    over_inputs,
)

MIN_TRAINING_RUNS = 10
# Four folds cut a Sobol sequence into balanced pieces.
_FOLDS = 4
# Rounding in the fit and in the indices, as a share of the variance.
_LEAST_UNEXPLAINED = 1e-20
# A surrogate that leaves less than this gives indices to five digits, so it needs no more training.
_PRECISE = 1e-9
# Runs for each regressor in the test of whether the residuals follow a pattern.
_ROWS_PER_FEATURE = 10


def without_copula(inputs: Inputs) -> Inputs:
    """Return the inputs for an expansion that is only evaluated: models are simpler in their own inputs."""
    return inputs if inputs.copula is None else Inputs(inputs.marginals)


class CrossValidatedSurrogate:
    """A regressor that is cross-validated over consecutive runs, and then fitted on them all.

    Attributes
    ----------
    folds : list of (slice, regressor)
        Some rows, and a fit that did not see them. No fold parts an even row from the next.
    check : SurrogateCheck
    unexplained : ndarray of shape (m,)
        The share of each output's variance that held-out predictions miss.
    """

    def __init__(
        self, surrogate: Any, sample: Sample, rng: np.random.Generator, rivals: Rivals | None = None
    ) -> None:
        self._n, rows = len(sample), np.flatnonzero(np.isfinite(sample.outputs).all(axis=1))
        require_finished(len(rows), MIN_TRAINING_RUNS // 2, "runs")
        inputs = sample.inputs or empirical_inputs(sample.X, sample.names, range(len(sample.names)))
        examples = Examples.of(inputs, sample.X, sample.outputs)
        self.sample = sample
        edges = [*(2 * (fold * self._n // (2 * _FOLDS)) for fold in range(_FOLDS)), self._n]
        masks = {pair: (pair[0] <= rows) & (rows < pair[1]) for pair in pairwise(edges)}
        splits = {
            pair: (np.flatnonzero(~mask), np.flatnonzero(mask)) for pair, mask in masks.items() if mask.any()
        }
        # Runs that lack some inputs teach every fit, and check none.
        more = (
            None if sample.partial is None else Examples.of(inputs, sample.partial.X, sample.partial.outputs)
        )
        self._choice = choose_overall(
            surrogate, sample.inputs, examples, list(splits.values()), rng, more, rivals
        )
        self.rivals = self._choice.rivals
        self.folds = [(slice(*pair), fit) for pair, fit in zip(splits, self._choice.folds(), strict=True)]
        self._judge(examples.points.X, sample.outputs[rows], self._choice.unseen[0])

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
    def typical(self) -> float:
        """What is missed of the median output that varies, so that no few outputs decide the method."""
        varies = self._residuals.any(axis=0)
        return float(np.quantile(self.unexplained[varies], 0.5, method="higher")) if varies.any() else 0.0

    @property
    def precise(self) -> bool:
        return self.check.passed and bool(self.unexplained.max() < _PRECISE)

    def __len__(self) -> int:
        return self._n

    @cached_property
    def regressor(self) -> Any:
        return self._choice.regressor()

    def widen(self, shares: Shares, confidence: float, reach: Any) -> Shares:
        """Turn the regressor's own shares into statements about the model."""
        n, z = len(self._residuals), critical_value(confidence)
        most = self.unexplained + z * np.std(self._residuals**2, axis=0) / np.sqrt(n)
        alignment = np.hypot(self._systematic_share() ** 0.5, chance_alignment(min(n, len(self)), confidence))
        shares = shares.plus(*error_margins(shares, most, alignment, reach))
        return shares if self.check.passed or not shares.variance.any() else shares.flagged(self.failure())

    def main_effect_bounds(self, confidence: float) -> FloatArray:
        """Bound the (m, d) shares of the error that each input explains alone.

        Errors of runs that are neighbours in an input correlate by that share (Gamboa and others 2022).
        """
        residuals = centred(self._residuals)
        ordered = residuals[np.argsort(self._held_out[0], axis=0, kind="stable")]
        # Next neighbours in a Sobol sequence differ in the other inputs on purpose, so look further too.
        products = np.max([np.sum(ordered[lag:] * ordered[:-lag], axis=0) for lag in (1, 2, 3)], axis=0)
        likeness = products / np.maximum(np.sum(residuals**2, axis=0), _LEAST_UNEXPLAINED)
        error = critical_value(confidence) / np.sqrt(effective_sizes(residuals**2))
        return np.asarray(np.minimum(np.maximum(likeness, 0) + error, 1).T)

    def with_tail_error(self, shares: Shares, inputs: Inputs) -> Shares:
        """Make room for what the fit does in unbounded tails, where no run checks it.

        That is the variance that a large sample of the distribution does not meet, and that on which the
        folds differ.
        """
        if self.precise or all(variable.bounded for variable in inputs.random_variables):
            return shares
        variance = np.where(shares.variance > 0, shares.variance, np.inf)
        whole, *folds = (
            partial(_predict, fitted) for fitted in [self.regressor, *(each for _, each in self.folds)]
        )
        predicted, gaps = over_inputs(whole, folds, inputs)
        beyond = np.maximum(shares.variance - predicted.var(axis=0), 0)
        error = np.minimum((beyond + np.median(gaps.var(axis=1), axis=0)) / variance, 1)[:, np.newaxis]
        return shares.plus(error, error)

    def failure(self) -> Concern:
        failed = np.atleast_1d(self.check.q2) < MIN_Q2
        where = f" on {OUTPUT}" * bool(failed.any() and len(failed) > 1)
        finding = f"The surrogate, trained on {len(self):,} runs, failed its check{where}."
        return Concern("surrogate_check", f"{finding} {self.check.reason}", about=failed if where else None)

    def _systematic_share(self) -> FloatArray:
        """Return the share of the error that the inputs or the prediction explain, as when a fit shrinks."""
        X, _, predicted = self._held_out
        n = len(X)
        ranks = 2 * stats.rankdata(X, axis=0) / (n + 1) - 1
        degrees = range(1, min(n // (_ROWS_PER_FEATURE * X.shape[1]), 3) + 1)
        common = np.column_stack([np.ones(n), *(special.eval_legendre(degree, ranks) for degree in degrees)])
        residuals, predicted = centred(self._residuals), standardise(predicted)
        left, own = (each - common @ np.linalg.lstsq(common, each)[0] for each in (residuals, predicted))
        # A prediction that the inputs' own terms explain to round-off adds nothing to them.
        lengths = np.sum(own**2, axis=0)
        left -= own * np.sum(own * left, axis=0) / np.where(lengths > _LEAST_UNEXPLAINED, lengths, np.inf)
        variance = residuals.var(axis=0, ddof=1)
        kept = np.sum(left**2, axis=0) / (n - common.shape[1] - 1) / np.where(variance > 0, variance, np.inf)
        return np.asarray(np.clip(1 - kept, 0, 1))


def _predict(regressor: Any, points: Points) -> FloatArray:
    return as_function(regressor)(points.X)


def chance_alignment(n: int, confidence: float) -> float:
    """Return how far a least-squares fit to n runs leaves its error correlated with an effect, by chance."""
    return float(critical_value(confidence) / np.sqrt(n))


def error_margins(
    shares: Shares, unexplained: Any, alignment: Any, reach: Any = 1.0
) -> tuple[FloatArray, FloatArray]:
    """Return `surrogate_margins` for values given per output."""
    unexplained = np.clip(np.nan_to_num(unexplained, nan=1), _LEAST_UNEXPLAINED, 1)
    return surrogate_margins(
        shares.value, np.reshape(unexplained, (-1, 1)), np.minimum(alignment, 1).reshape(-1, 1), reach
    )
