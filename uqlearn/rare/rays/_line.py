"""Line sampling: the failure probability along random lines that point at failure."""

import math
from typing import Any, Self

import numpy as np
from scipy import special, stats
from sklearn.utils.validation import check_is_fitted

from uqlearn._support.causes import Concern
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.rare.design_points._design_search import DesignSearch
from uqlearn.rare.design_points._form import FORM
from uqlearn.rare.rays._ray_sampler import RayBatch, RaySampler
from uqlearn.rare.rays._rays import Rays

# The most of the budget that the search for design points may take, and the sample that stands in for it.
_SEARCH_SHARE, _SAMPLE_SHARE = 0.4, 0.15
_N_STARTS = 16
_SAMPLE_VALUES = 2**21
# That sample widens until a part of it holds a few failures; wider still, it would fail in unlikely ways.
_SAMPLE_SPREADS, _FEW_FAILURES = (1.3, 1.7, 2.2), 5
# The lines shared equally among directions, because first-order probabilities can be far off.
_EVEN_SHARE = 0.3
# The lines drawn further from the axis, where a boundary that bends inwards holds much of its probability.
_WIDE_SHARE = 0.3
# The share of the failing runs seen while learning that may lie to the side of every direction.
_MOST_ASIDE = 0.1


@parameters(kw_only=True)
class LineSampling(RaySampler):
    """Estimate a failure probability from its exact value along lines that cross the boundary.

    It is very accurate, with any number of inputs, when the boundary is nearly flat. The lines follow the
    normal at each design point that `FORM`'s search finds, and each direction answers for the part of space
    that is nearest to failing its way, so several failure modes add up without overlap.

    Parameters
    ----------
    budget : int, optional
        The most model calls to spend, the search included: 8000 by default, 200,000 on a swapped problem.
        A line takes about ten.
    batch_size : int, optional
        The most points sent to the model at once.
    direction : array-like of shape (dim,) or (k, dim), optional
        The way to failure in standard space, a row for each mode, instead of a search.
    design : {"sobol", "halton", "random"}
        How the lines are placed. The first two are randomised quasi-Monte Carlo.
    search_step : float
        The spacing of the points that bracket the roots, in standard deviations. A thinner failure region
        adds variance and no bias.
    target_relative_error : float, optional
        Stop once the coefficient of variation is below this.
    confidence : float
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    directions_ : ndarray of shape (k, dim)
        The unit vectors that the lines follow.
    history_ : list of dict
        The running estimate and its interval after each batch.
    failure_samples_, failure_weights_ : ndarray
        Up to 10,000 failing points in physical units, and their weights.

    Examples
    --------
    >>> import uqlearn as uq
    >>> problem = uq.problems.load("deep-10").problem
    >>> f"{LineSampling(budget=1000, random_state=0).fit(problem).estimate().value:.2e}"
    '9.87e-10'

    References
    ----------
    de Angelis, Patelli and Beer (2015), Advanced line sampling for efficient robust reliability analysis.
    """

    direction: Any = None
    design: str = "sobol"
    search_step: float = 1.5

    _remedy = "The boundary is too curved for lines, or they miss a failure mode: use CrossEntropy."

    def fit(self, problem: Any, y: None = None, *, estimator: FORM | None = None) -> Self:
        """Find the directions, or take them from a fitted `FORM` or `SORM`, whose calls are not counted."""
        self._start(problem)
        self._search = None if estimator is None else self._adopt(estimator)
        self._learn()
        self._fitted = True
        return self

    def _adopt(self, estimator: FORM) -> DesignSearch:
        if not isinstance(estimator, FORM):
            raise TypeError(f"estimator must be a fitted FORM or SORM, got {type(estimator).__name__}.")
        check_is_fitted(estimator)
        if self.direction is not None:
            raise ValueError("Give either direction or a fitted estimator, not both.")
        if estimator.problem_.inputs.names != self.problem_.inputs.names:
            raise ValueError("estimator was fitted on other inputs than this problem's: fit it on this one.")
        return estimator._search

    def _check_params(self) -> None:
        super()._check_params()
        if self.direction is not None:
            self.directions_ = _unit_rows(self.direction, self._evaluator.dim)

    def _learn(self) -> None:
        evaluator, guess = self._evaluator, 0.0
        if self._search is None and self.direction is None:
            self._search = DesignSearch(evaluator, int(_SEARCH_SHARE * evaluator.budget), None)
            self._search.run(_N_STARTS, self._rng)
        search = self._search
        if search is not None and search.points:
            self.directions_ = np.array([found.normal for found in search.points])
            self._offsets = np.array([found.distance for found in search.points])
            self._shares = (1 - _EVEN_SHARE) * search.weights + _EVEN_SHARE / len(search.points)
            self._note_failures(np.reshape(search.strays, (-1, evaluator.dim)))
            guess = float(search.shares.sum()) / 10 if search.margins.sign > 0 else 0.0
        else:
            if self.direction is None:
                self._sample_direction()
            self._offsets = np.zeros(len(self.directions_))
            self._shares = np.full(len(self.directions_), 1 / len(self.directions_))
        self._masses = np.ones(len(self._shares))
        self._begin(stats.norm(), guess)

    def _sample_direction(self) -> None:
        """Follow the direction in which the margin's rank rises, for a model with no usable gradient."""
        evaluator, dim = self._evaluator, self._evaluator.dim
        size = min(int(_SAMPLE_SHARE * evaluator.budget), _SAMPLE_VALUES // dim, evaluator.remaining // 2)
        U, margins = np.empty((0, dim)), np.empty(0)
        spreads = iter(_SAMPLE_SPREADS)
        spread = next(spreads)
        for part in np.array_split(self._rng.standard_normal((size, dim)), len(_SAMPLE_SPREADS) + 1):
            found = evaluator.margin(spread * part)
            U, margins = np.vstack([U, spread * part]), np.append(margins, found)
            if np.count_nonzero(found >= 0) < _FEW_FAILURES:
                spread = next(spreads, spread)
        scores = special.ndtri(stats.rankdata(margins) / (len(U) + 1))
        slope = np.linalg.lstsq(U, scores - scores.mean())[0]
        self.directions_ = _unit_rows(slope if np.linalg.norm(slope) > 1e-12 else np.ones(dim), dim)
        self._note_failures(U[margins >= 0])

    def _draw(self, strata: IntArray, uniforms: FloatArray) -> RayBatch:
        directions, n_across = self.directions_[strata], self._evaluator.dim - 1
        Z = special.ndtri(uniforms[:, 1:])
        origins = Z - np.sum(Z * directions, axis=1, keepdims=True) * directions
        # The wide lines' squared distance from the axis is three of its standard deviations larger.
        variance = 1 + 3 * math.sqrt(2 / max(n_across, 1))
        origins[uniforms[:, 0] < _WIDE_SHARE] *= math.sqrt(variance)
        log_wide = (origins**2).sum(axis=1) * (1 - 1 / variance) / 2 - n_across * math.log(variance) / 2
        weights = np.exp(-np.logaddexp(math.log(1 - _WIDE_SHARE), math.log(_WIDE_SHARE) + log_wide))
        start, end = self._window
        starts = np.clip(self._cell_starts(origins, strata), start, end - 1e-9)
        return RayBatch(Rays(origins, directions, starts, np.full(len(strata), end)), strata, weights)

    def _cell_starts(self, origins: FloatArray, strata: IntArray) -> FloatArray:
        """Return where each line enters the cell in which its own tangent plane is the nearest to failing."""
        leads = origins @ self.directions_.T - self._offsets + self._offsets[strata, np.newaxis]
        gains = 1 - self.directions_[strata] @ self.directions_.T
        # Of two equal directions, the first takes the cell.
        leads += 1e-6 * (strata[:, np.newaxis] - np.arange(len(self._offsets)))
        leads[np.arange(len(strata)), strata] = -np.inf
        return np.asarray((leads / np.maximum(gains, 1e-12)).max(axis=1))

    def _concerns(self, bound: float) -> list[str]:
        concerns, search = super()._concerns(bound), self._search
        if concerns or search is None:
            return concerns
        if search.points and (search.out_of_calls or search.out_of_starts):
            return [
                Concern(
                    "missed_failures",
                    "The search for design points ran out of calls or starts, so a failure mode may be "
                    "missed.",
                    "Raise the budget, pass a FORM fitted with more starts, or use CrossEntropy.",
                )
            ]
        # Lines cross a failing point that lies well along their direction, on either side of the origin.
        aside = self._reaches < -special.ndtri(self._tally.value) / 2
        if len(aside) and aside.mean() > _MOST_ASIDE:
            return [
                Concern(
                    "missed_failures",
                    "Runs failed far to the side of every line's direction, so a failure mode may be missed.",
                    "Use CrossEntropy or SubsetSimulation.",
                )
            ]
        return []

    def _note_failures(self, U: FloatArray) -> None:
        self._reaches = np.abs(U @ self.directions_.T).max(axis=1)


def _unit_rows(direction: Any, dim: int) -> FloatArray:
    try:
        rows = np.atleast_2d(np.asarray(direction, dtype=float))
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        if rows.shape[1:] != (dim,) or not rows.size or not np.all((lengths > 0) & np.isfinite(lengths)):
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(
            f"direction must be a non-zero vector of {dim} numbers, one for each random input, or rows of "
            f"them; got {direction!r:.100}."
        ) from None
    return np.asarray(rows / lengths)
