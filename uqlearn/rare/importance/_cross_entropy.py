"""Adaptive importance sampling by the cross-entropy method."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn._support.checks import check_choice, check_count
from uqlearn._support.parameters import parameters
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import IntArray
from uqlearn.core import NEGLIGIBLE_SHARE, Estimate, binomial_interval, critical_value, widen
from uqlearn.rare.importance._markov_moves import MarkovMoves
from uqlearn.rare.importance._parts_strategy import PartsStrategy
from uqlearn.rare.importance._response_strategy import ResponseStrategy
from uqlearn.rare.importance._strategies import (
    DefaultStrategy,
    PublishedStrategy,
    Strategy,
    level_probability,
)
from uqlearn.rare.importance._weighted_sampler import WeightedSampler
from uqlearn.sampling import (
    LEAST_LEVEL,
    Combinations,
    Parts,
    WeightedSample,
    choose_recipe,
    driving_directions,
    has_several_modes,
    unexamined,
)

_LEAST_BUDGET = 5 * LEAST_LEVEL
# With fewer calls than this for each input, a direction that matters can pass for noise.
_CALLS_PER_INPUT = 4
# A minor mode has few of the points, so its direction can pass for noise with fewer than this.
_CALLS_PER_INPUT_FOR_MODES = 50


@parameters(kw_only=True)
class CrossEntropy(WeightedSampler):
    """Estimate a small failure probability by learning where to sample.

    The default needs no gradient and no tuning, from one input to about a thousand. It learns the few
    directions that drive failure from the model's values, fits a defensive normal mixture along them, and
    estimates on fresh quasi-random points, so it is unbiased. It examines the combinations of rare discrete
    values, and draws about every instant of a response that is given whole. Where no mixture fits, it goes on
    from the same runs with Markov moves, and `method` says so. Naming a `family` or a `projection` runs a
    published variant instead. If the model affords only hundreds of calls, use `SurrogatePipeline`.

    Parameters
    ----------
    budget : int, optional
        The most model calls to spend, 50 or more: 8000 by default, 200,000 on a swapped problem.
    levels : {"smooth", "quantile"}
        Approach the failure region through a smoothed indicator (improved CE) or through quantiles (CE).
    family : {"auto", "gaussian", "diagonal", "mixture", "vmfn", "kernel"} or Family
        With a named projection or a projection object, "auto" means "gaussian" ("diagonal" for screening).
    projection : {"auto", "mean", "eigen", "gradient", "screening", "random"}, None or Projection
        The directions in which the family is fitted; None is all of them. "auto" learns them by regression
        beyond 8 inputs, except for the "diagonal" and "vmfn" families and a family object. "gradient" uses
        ``Model(gradient=...)``, or else counted finite differences.
    level_size : int, optional
        Points a level. By default 500 to 1000 at 8000 calls; for a published variant, a fifth of the budget,
        up to 10,000 (2000 with a target error).
    max_levels : int, optional
        40 by default, 10 for a published variant. Giving it rules out Markov moves.
    batch_size : int, optional
        The most points sent to the model at once. By default a whole level, and then up to 16 MB of them.
    target_relative_error : float, optional
        Stop once the coefficient of variation is below this.
    confidence : float
    random_state : int, Generator, RandomState or None

    Other Parameters
    ----------------
    elite_fraction : float, optional
        The share of a quantile level that the next proposal is fitted to, 0.1 by default. This option and
        those below belong to the published variants.
    target_cov : float, optional
        The coefficient of variation of a smooth level's weights: 3 for a diagonal family or a projection that
        keeps the whole mean, otherwise 1.5.
    weight_transform : {"clip", "temper"}, optional
        Flatten the weights that the family is fitted to. The estimate keeps the true ones.
    shrinkage : {"ledoit-wolf", "tyler"}, optional
        Shrink the Gaussian family's covariance.
    defensive : float, optional
        The share of each proposal given to a unit normal distribution at the weighted mean.

    Attributes
    ----------
    proposal_ : Proposal
        What the estimate draws from, in standard normal space.
    directions_ : ndarray of shape (k, n_inputs)
        Orthonormal rows in standard normal space, along which failures differ most from ordinary inputs,
        strongest first. A large entry marks an input that drives failure.
    history_ : list of dict
        For each level, `n_calls` so far, the `value` that its points give, the `effective_sample_size` of its
        target, that target's median margin or cut as `threshold` (0 once reached), and whether it `stalled`.
    convergence_ : list of dict
        The running estimate: `n_calls`, `value` and `interval`.
    log_weights_ : ndarray
        The log weights of the estimate's first 10,000 failing points.
    failure_samples_, failure_weights_ : ndarray
        Up to 10,000 failing points in physical units, and their weights.

    Examples
    --------
    >>> import uqlearn as uq
    >>> problem = uq.Problem(lambda X: X[:, 7], uq.Inputs.standard_normal(50), above=4)
    >>> sampler = CrossEntropy(random_state=0).fit(problem)
    >>> f"{sampler.estimate().value:.1e}", int(sampler.directions_[0].argmax())
    ('3.2e-05', 7)

    References
    ----------
    de Boer, Kroese, Mannor and Rubinstein (2005), A tutorial on the cross-entropy method; El Masri (2022),
    High dimensional importance sampling through projections on a low dimensional subspace, for the variants.
    """

    levels: str = "smooth"
    family: Any = "auto"
    projection: Any = "auto"
    level_size: int | None = None
    max_levels: int | None = None
    elite_fraction: float | None = None
    target_cov: float | None = None
    weight_transform: str | None = None
    shrinkage: str | None = None
    defensive: float | None = None

    _remedy = "Raise the budget, or compare with SubsetSimulation."
    _moves: MarkovMoves | None = None
    _proposal_concerns: tuple[str, ...] = ()
    _left: Sequence[tuple[Combinations, IntArray]] = ()
    _seeks_modes, _hidden, _n_first = True, 0.0, 0

    @property
    def _tries_rare_values(self) -> bool:  # type: ignore[override]
        """The default has examined them before its estimate."""
        return self.family != "auto" or self.projection not in ("auto", None)

    def _check_params(self) -> None:
        budget = check_count("budget", self._evaluator.budget, minimum=_LEAST_BUDGET)
        check_choice("levels", self.levels, ("smooth", "quantile"))
        if self.max_levels is not None:
            check_count("max_levels", self.max_levels)
        if (
            self.level_size is not None
            and 2 * check_count("level_size", self.level_size, minimum=LEAST_LEVEL) > budget
        ):
            raise ValueError(
                f"level_size={self.level_size} leaves no room for two levels in budget={budget}."
            )
        for option, levels in (("elite_fraction", "quantile"), ("target_cov", "smooth")):
            if getattr(self, option) is not None and self.levels != levels:
                raise ValueError(f"{option} needs levels={levels!r}, got levels={self.levels!r}.")
        if self.projection == "gradient" and self.levels != "smooth":
            raise ValueError(
                "projection='gradient' differentiates the smoothed indicator: use levels='smooth'."
            )

    def _learn(self) -> None:
        options = {name: getattr(self, name) for name in ("shrinkage", "weight_transform", "defensive")}
        recipe = choose_recipe(self.family, self.projection, self._evaluator.dim, self._rng, **options)
        self._strategy: type[Strategy] = PublishedStrategy
        if recipe.name == "auto":
            several = ResponseStrategy if self._evaluator.event.system else DefaultStrategy
            self._strategy = PartsStrategy if Parts.of(self.problem_.inputs) else several
        strategy, self.history_ = self._strategy(self, recipe, self._evaluator, self._rng), []
        for level in strategy.levels():
            if not self.history_:
                self._n_first = len(level.drawn.U)
                self._failed_at_first = bool(np.any(level.drawn.values >= 0))
            size = level.target.sample.effective_size
            self.history_.append(
                self._row(level_probability(level), effective_sample_size=size, **level.target.record)
            )
        self.proposal_, self._control = strategy.conclude(level)
        with single_threaded():
            self._set_directions(level.target.sample)
        self.history_[-1]["n_calls"] = self._evaluator.n_calls
        self._first, self._reached, self._quasi = strategy.first, strategy.reached, strategy.quasi
        self._left, self._seeks_modes = strategy.left, strategy.seeks_modes
        self._hidden = strategy.hidden
        self._learning_budget = self._evaluator.budget
        self._moves, self._proposal_concerns = None, ()
        if strategy.misfit:
            options = {"confidence": self.confidence, "target_relative_error": self.target_relative_error}
            self._moves = MarkovMoves.after(level.drawn, self._evaluator, self._rng, **options)
            self._proposal_concerns = (
                Concern(
                    "missed_failures",
                    "CrossEntropy gave this proposal up, as it misses failures.",
                    "Use its own estimate.",
                ),
            )
        if strategy.counts_last_level:
            self._count(level.drawn, np.array([len(level.drawn.U)]), np.zeros(1))

    def _estimate(self) -> Estimate:
        if (moves := self._moves) is None:
            result = super()._estimate()
            return self._with_hidden(result) if self._hidden and result.value else result
        moves._refining = self._refining
        result = moves._estimate()
        self.convergence_, self._failures = moves.convergence_, moves._failures
        self.failure_samples_, self.failure_weights_ = moves.failure_samples_, moves.failure_weights_
        self.tail_thresholds_, self.tail_probabilities_ = moves.tail_thresholds_, moves.tail_probabilities_
        self.log_weights_ = np.log(self.failure_weights_)
        diagnostics = {**result.diagnostics, "learning_calls": self.history_[-1]["n_calls"]}
        method = f"{type(self).__name__} with Markov moves"
        return replace(result, method=method, diagnostics=diagnostics)

    def _with_hidden(self, result: Estimate) -> Estimate:
        """The sample seldom draws a state that the screening missed, so its spread does not show those."""
        error = self._hidden / critical_value(0.95)
        low, high = widen(result.value, result.interval, 0.0, critical_value(self.confidence) * error)
        self.convergence_[-1]["interval"] = interval = (low, min(high, 1.0))
        return replace(result, interval=interval, std_error=math.hypot(result.std_error, error / 2))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_quasi" in state:
            # Version 0.1 told its two algorithms apart by this flag alone.
            state.setdefault("_strategy", DefaultStrategy if state["_quasi"] else PublishedStrategy)
        super().__setstate__(state)

    def _set_directions(self, sample: WeightedSample) -> None:
        directions, inputs = driving_directions(sample, self.proposal_), self.problem_.inputs
        self.directions_ = np.zeros((len(directions), inputs.dim))
        self.directions_[:, inputs.random_columns] = directions

    def _upper_bound(self) -> float:
        """Bound the probability by the first level too: it stays close to the inputs' own distribution."""
        n_first = self._n_first or self.history_[0]["n_calls"]
        if self._failed_at_first:
            count = min(int(np.ceil(self.history_[0]["value"] * n_first)), n_first)
            return binomial_interval(count, n_first, self.confidence)[1]
        return min(super()._upper_bound(), self._unseen_mass(self._first, n_first))

    def _warnings(self, upper_bound: float) -> list[str]:
        warnings, last = super()._warnings(upper_bound), self.history_[-1]
        if last["stalled"]:
            warnings.append(
                Concern(
                    "plateau",
                    f"The levels stalled on a plateau of the output, {-last['threshold']:.3g} short of "
                    "failure.",
                    "Return an output that keeps changing on the way to failure, or raise the budget.",
                )
            )
        elif not self._reached:
            warnings += self._strategy.unconverged(len(self.history_), flagged=bool(warnings))
        warnings = warnings or self._strategy.too_narrow(self.proposal_, self._tally, self._failures)
        return warnings + self._budget_warnings() + self._unexamined()[1]

    def _unexamined(self) -> tuple[float, list[str]]:
        return unexamined(self._left, NEGLIGIBLE_SHARE * self._tally.value)

    def _budget_warnings(self) -> list[str]:
        # Calls added to refine the estimate teach the proposal nothing, so they do not count.
        budget, dim, failures = self._learning_budget, self._evaluator.dim, self._failures
        needed = _CALLS_PER_INPUT_FOR_MODES * dim
        if budget < _CALLS_PER_INPUT * dim:
            task, needed = "find the directions that matter", 2 * _CALLS_PER_INPUT * dim
        elif (
            self._seeks_modes
            and budget < needed
            and has_several_modes(self.proposal_, failures.U, failures.weights)
        ):
            task = "be sure of all the failure modes, of which there are several,"
        else:
            return []
        return [
            Concern(
                "too_few_runs",
                f"A budget of {budget:,} is too small to {task} among {dim} inputs.",
                f"Raise it to {needed:,}.",
            )
        ]

    def _diagnostics(self) -> dict[str, Any]:
        return {
            **super()._diagnostics(),
            "n_levels": len(self.history_),
            "n_stalled_levels": sum(row["stalled"] for row in self.history_),
            "learning_calls": self.history_[-1]["n_calls"],
            **({"unexamined_probability": self._unexamined()[0]} if self._left else {}),
        }
