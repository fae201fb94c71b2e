"""Sensitivity of the output's whole distribution."""

import warnings
from typing import Any

import numpy as np
from scipy import stats

from uqlearn._support.checks import check_choice, check_count
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.core import Problem, critical_value
from uqlearn.sensitivity._base import Analyser, is_cheap
from uqlearn.sensitivity._indices import Indices, varies
from uqlearn.sensitivity._sample import Sample
from uqlearn.sensitivity.screening._salib import unit_problem, untied_ranks

# Made-up inputs that the model never saw; more of them place the noise floor better.
_DUMMIES = 12
_MIN_ROWS_PER_SLICE = 5


@parameters(kw_only=True)
class PAWN(Analyser):
    """Measure how far fixing an input moves the output's distribution.

    The index is a Kolmogorov-Smirnov distance between 0 and 1, so it suits outputs that are too skewed for
    their variance to describe them. Sampling alone gives an unused input a positive index: compare with
    `noise_floor_`, for which the intervals make room.

    Parameters
    ----------
    budget : int, optional
        The most model calls to spend: 2000 by default, 20,000 on a surrogate.
    batch_size : int, optional
        The most points sent to the model at once.
    n_slices : int
        Each input's range is cut into this many slices of equal probability.
    statistic : {"median", "mean", "maximum"}
        How the slices' distances are summed up.
    groups : dict or list of lists, optional
        A group's index is the mean of its members'; by default `inputs.groups`.
    confidence : float
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    indices_, indices_interval_ : ndarray of shape (d,) or (m, d), and with a last axis of 2
    noise_floor_ : float or ndarray of shape (m,)
        The mean index of inputs that do nothing.
    names_, n_calls_, reliable_, warnings_, causes_

    Examples
    --------
    >>> import uqlearn as uq
    >>> problem = uq.Problem(lambda X: np.exp(3 * X[:, 0]), uq.Inputs.standard_normal(2))
    >>> (PAWN(random_state=0).fit(problem).indices_interval_[:, 0] > 0).tolist()
    [True, False]

    References
    ----------
    Pianosi and Wagener (2015), A simple and efficient method for global sensitivity analysis based on
    cumulative distribution functions.
    """

    n_slices: int = 10
    statistic: str = "median"
    groups: Any = None

    _is_robust = True

    def _fewest_runs(self) -> int:
        return _MIN_ROWS_PER_SLICE * int(self.n_slices)

    def _check_params(self) -> None:
        check_choice("statistic", self.statistic, ("median", "mean", "maximum"))
        step = 1 / check_count("n_slices", self.n_slices, minimum=2)
        if np.arange(0, 1 + step, step)[-1] > 1:
            raise ValueError(
                f"SALib cannot cut n_slices={self.n_slices}, because its last edge rounds to above 1. "
                "Use 4, 5, 8, 10, 16 or 20."
            )

    def _default_budget(self, problem: Problem) -> int:
        return 20_000 if is_cheap(problem) else 2000

    def _fit_problem(self, problem: Problem) -> None:
        self._fit_sample(self._draw_sample("lhs", 2 * self._fewest_runs()))

    def _fit_sample(self, sample: Sample) -> None:
        n, columns = len(sample), sample.random_columns
        if n < self._fewest_runs():
            raise ValueError(f"{n} runs are too few for n_slices={self.n_slices}. Lower it, or add runs.")
        ranks = untied_ranks(np.hstack([sample.X[:, columns], self._rng.random((n, _DUMMIES))]))
        defined = np.where(varies(sample.outputs), 1, np.nan)[:, np.newaxis]
        distances = np.array([self._distances(ranks, y) for y in sample.outputs.T]) * defined
        members, dummies = self._groups.members[:, columns], distances[:, len(columns) :]
        value = distances[:, : len(columns)] @ members.T / np.maximum(members.sum(axis=1), 1)
        floor, spread = dummies.mean(axis=1, keepdims=True), dummies.std(axis=1, ddof=1, keepdims=True)
        ceiling = floor + critical_value(self.confidence, _DUMMIES - 1) * spread * np.sqrt(1 + 1 / _DUMMIES)
        # A distribution function from one slice has its largest standard error at its value nearest to 1/2.
        levels = stats.rankdata(sample.outputs, "max", axis=0) / n
        widest = np.sqrt(np.max(levels * (1 - levels), axis=0))[:, np.newaxis]
        noise = critical_value(self.confidence) * widest / np.sqrt(n / self.n_slices)
        slack = self._relative_surrogate_error()
        indices = Indices(value, ceiling + 0 * value, noise + 0 * value).plus(slack, slack)
        self._publish("indices", indices.within(0, 1))
        self.noise_floor_ = floor.squeeze()[()]

    def _distances(self, ranks: FloatArray, y: FloatArray) -> FloatArray:
        from SALib.analyze import pawn

        with warnings.catch_warnings(), np.errstate(invalid="ignore"):
            # These are about the test's p-value, which the index does not use.
            warnings.filterwarnings("ignore", "ks_2samp")
            found = pawn.analyze(unit_problem(ranks.shape[1]), ranks, y, S=int(self.n_slices))
        return np.asarray(found[self.statistic])
