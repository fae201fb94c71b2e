"""Shapley effects."""

import numpy as np

from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import Function, Problem
from uqlearn.inputs import Inputs
from uqlearn.sensitivity._base import RUNS_TO_REPEAT, is_cheap
from uqlearn.sensitivity._groups import split_block
from uqlearn.sensitivity._indices import MIN_BLOCKS, Indices, whole_blocks
from uqlearn.sensitivity.variance._pick_freeze import BaseRuns
from uqlearn.sensitivity.variance._redraw import (
    ConditionalSampler,
    RedrawGame,
    conditions_exactly,
    linear_gaussian_game,
)
from uqlearn.sensitivity.variance._shares import Shares
from uqlearn.sensitivity.variance._subsets import MIN_ROWS, RandomOrders, Scheme, play, shapley_plan
from uqlearn.sensitivity.variance._variance import VarianceAnalyser
from uqlearn.surrogates import check_surrogates

# Up to this many groups, measuring every subset is more accurate than random orders for the same calls.
_FEW_GROUPS = 5
# Beyond this many groups, the subsets alone are too many to list, or to solve for one by one.
_MAX_EXACT_GROUPS = 16
# A linear Gaussian model's subsets cost one small solve each, so they are all listed up to this many groups.
_CLOSED_FORM_GROUPS = 10
# The share of the budget that "auto" risks on a surrogate; those runs are lost to sampling if it fails.
_TRIAL_SHARE = 1 / 4
# With fewer rows than this, sampling the model is worse than even a poor surrogate.
_FEWEST_USEFUL_ROWS = 32
# A surrogate alone beats n sampled rows when its unexplained share is below this over √n.
_BREAK_EVEN = 1.0
# Rows to spend on a surrogate, since random orders converge slowly, unless they would hold more numbers.
_CHEAP_ROWS, _CHEAP_VALUES = 2**15, 2**24
# A surrogate is sampled again, with this many times the calls, when a half-width is still above this.
_REFINEMENT, _COARSE = 4, 0.006
# The bias allowed for when neighbours stand in for a copula's conditional distributions.
_NEIGHBOUR_BIAS = 0.01


class ShapleyEffects(VarianceAnalyser):
    """Share out the variance of the output fairly among inputs that may depend on one another.

    The effects sum to 1. Interactions and correlations are split equally among the inputs involved, so an
    input that the model ignores still gets a share if it tells about one that the model uses.

    Parameters
    ----------
    budget : int, optional
        The most model calls to spend: 5000 by default, 16,000 for the event, and 262,144 on a surrogate.
    batch_size : int, optional
        The most points sent to the model at once.
    method : {"auto", "exact", "permutation", "surrogate", "neighbors"}
        "exact" measures all 2^d subsets of the inputs and "permutation" random orders of them, on the model
        itself or, for given runs, by nearest neighbours. "auto" tries a surrogate first.
    groups : dict or list of lists, optional
        Inputs to treat as one; by default `inputs.groups`. Those left out follow, each on its own.
    target : {"output", "event"}
        "event" explains whether the problem fails, however rarely, instead of the output's value.
    surrogate : "auto", regressor or list, optional
        Cross-validation picks from a list. The default, "auto", is the candidates of `SurrogatePipeline`.
    confidence : float
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    effects_, effects_interval_ : ndarray of shape (d,) or (m, d), and with a last axis of 2
    aggregated_effects_, aggregated_effects_interval_ : ndarray
        The outputs' effects, weighted by their variances.
    noise_share_ : float or ndarray of shape (m,)
        The share of the variance that is the model's own noise, and is in no effect. NaN on given runs.
    rank_interval_, reliable_outputs_
        As for `SobolIndices`.
    names_, method_, surrogate_, check_, estimator_, n_calls_, reliable_, warnings_, causes_
        As for `SobolIndices`.

    Examples
    --------
    >>> import uqlearn as uq
    >>> from scipy import stats
    >>> inputs = uq.Inputs([stats.norm()] * 2, uq.GaussianCopula(0.9))
    >>> shapley = ShapleyEffects(budget=100, random_state=0).fit(uq.Problem(lambda X: X[:, 0], inputs))
    >>> shapley.effects_.round(3).tolist()
    [0.595, 0.405]

    References
    ----------
    Song, Nelson and Staum (2016), Shapley effects for global sensitivity analysis. Broto, Bachoc and Depecker
    (2020), Variance reduction for estimation of Shapley effects and adaptation to unknown input distribution.
    """

    _direct_methods = ("exact", "permutation")

    def _held_share(self) -> float:
        return 1.0 if self.method in ("surrogate", "neighbors") else 2 / MIN_BLOCKS

    def _cheap_calls(self) -> int:
        k = len(self._groups)
        return max(super()._cheap_calls(), self._affordable(min(_CHEAP_ROWS * (k + 1), _CHEAP_VALUES // k)))

    def _scheme(self) -> Scheme:
        k = len(self._groups)
        if self.method == "exact" and k > _MAX_EXACT_GROUPS:
            raise ValueError(f"method='exact' would list 2^{k} subsets. Use method='permutation', or groups.")
        exact = self.method == "exact" or (self.method != "permutation" and k <= _FEW_GROUPS)
        return shapley_plan(k) if exact else RandomOrders(k)

    def _share_out(self, involved: BoolArray, variances: FloatArray) -> FloatArray:
        return np.asarray(variances @ (involved / involved.sum(axis=1, keepdims=True)))

    def _ranked(self) -> slice:
        return slice(None)

    def _noise_parts(self) -> FloatArray:
        return np.full(len(self._groups), 1 / len(self._groups))

    def _sample_cheaply(self, function: Function, inputs: Inputs, n_calls: int) -> Shares:
        k = len(self._groups)
        game = linear_gaussian_game(function, inputs, self._groups.members, self._rng)
        if game is None:
            shares = self._redraw(function, inputs, n_calls)
            if np.any(shares.indices.above > _COARSE):
                shares = self._redraw(function, inputs, _REFINEMENT * n_calls)
            return self._with_neighbour_bias(shares, inputs)
        if k <= _CLOSED_FORM_GROUPS:
            return play(game, shapley_plan(k), MIN_ROWS, self.confidence, self._rng)
        return play(game, RandomOrders(k), 2048, self.confidence, self._rng)

    def _sample_model(self, problem: Problem) -> Shares:
        budget, cost, base = self._evaluator.budget, self._scheme().n_subsets + 1, None
        if self.method == "auto" and (check_surrogates(self.surrogate) or not is_cheap(problem)):
            base, trial = BaseRuns(self._run, problem.inputs, self._rng), int(_TRIAL_SHARE * budget)
            n = (budget - trial) // cost
            if n < _FEWEST_USEFUL_ROWS:
                return self._by_surrogate_alone(base)
            self._require_budget(1)
            _, shares = self._try_surrogate(base, trial, _BREAK_EVEN / np.sqrt(n), _FEWEST_USEFUL_ROWS / n)
            if shares is not None:
                return shares
        else:
            self._require_budget(MIN_ROWS * cost, ", or use method='surrogate'")
        self.method_ = "permutation" if isinstance(self._scheme(), RandomOrders) else "exact"
        if not is_cheap(problem) and self._evaluator.remaining >= (MIN_BLOCKS + MIN_ROWS) * cost:
            base = base or BaseRuns(self._run, problem.inputs, self._rng.spawn(1)[0])
            self._listen(*base.first(max(len(base), RUNS_TO_REPEAT)))
        shares = self._redraw(self._run, problem.inputs, self._evaluator.remaining)
        return self._with_neighbour_bias(shares, problem.inputs)

    def _redraw(self, function: Function, inputs: Inputs, n_calls: int) -> Shares:
        scheme = self._scheme()
        game = RedrawGame(function, ConditionalSampler(inputs, self._rng), self._groups.members, self._rng)
        return play(game, scheme, whole_blocks(n_calls // (scheme.n_subsets + 1)), self.confidence, self._rng)

    def _with_neighbour_bias(self, shares: Shares, inputs: Inputs) -> Shares:
        exact = conditions_exactly(inputs) or not split_block(inputs, self._groups.members)
        return shares if exact else shares.plus(_NEIGHBOUR_BIAS, _NEIGHBOUR_BIAS)

    def _publish_shares(self, indices: Indices) -> None:
        self._publish("effects", indices)
