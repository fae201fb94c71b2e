"""Interacting particles for a rare end state of a Markov chain."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn._support.checks import check_choice, check_count, check_positive
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.core import Estimate, Estimator, ProbabilityEstimate, binomial_interval, critical_value
from uqlearn.rare.splitting._forecast import Rescaling, forecast_slopes
from uqlearn.rare.splitting._genealogy import CURVE_POINTS, Replicate, exceedance, family_shares
from uqlearn.rare.splitting._island import Genealogy, Potential, simulate
from uqlearn.rare.splitting._markov import MarkovProblem, OwnPotential, Stepper
from uqlearn.sampling import Reservoir, systematic_rows, tail_index

_DEFAULT_PARTICLES, _MIN_PARTICLES = 20_000, 200
# The share of the particles in each pilot, and its limits.
_PILOT_SHARE, _PILOT_SIZES = 0.03, (20, 2000)
_MAX_PILOTS = 5
# Alpha is kept once the selected particles end within this many standard deviations of the threshold.
_ON_TARGET = 0.75
# A selection that keeps a smaller effective share than this is ruled by a few particles.
_COLLAPSE = 0.02
# Numbers held by an island, 128 MB; more particles go to further islands. The limit for the smallest, 2 GB.
_ISLAND_VALUES, _MOST_VALUES = 2**24, 2**28
_KEPT_PATHS, _KEPT_VALUES = 1000, 2**20
# With fewer independent families than this, the family tree understates the error.
_FEW_FAMILIES = 10
# Weights with a Pareto tail index above these have no variance, and no mean.
_FINITE_VARIANCE, _FINITE_MEAN = 0.5, 1.0
# The most that a heavy tail multiplies the standard error by. Past it the result is flagged instead.
_MOST_INFLATION = _FINITE_MEAN / _FINITE_VARIANCE
# The first pilot has no selection, and gives the tail curve down to this probability.
_BULK = 0.03


@parameters(kw_only=True)
class ParticleSplitting(Estimator):
    """Estimate the probability that a Markov chain ends past a threshold, by copying its promising paths.

    Before each step the particles are resampled by a potential that favours a rising score, and at the end
    the favour is undone, which leaves the estimate unbiased. The chain's own distribution is never changed. A
    call is one step of one particle.

    Parameters
    ----------
    n_particles : int, optional
        The paths simulated, pilots included. By default 20,000, or as many as `budget` allows if given.
    budget : int, optional
        The most calls to spend.
    batch_size : int, optional
        The most points sent to the model at once.
    potential : {"auto", "increment", "score"} or callable
        "increment" is exp(α·ΔV), V being the score, and "score" is exp(α·V), which is far less accurate.
        "auto" takes increments of a linear forecast of the last score, fitted on a pilot. That is
        "increment" for a random walk, and much better for a chain that forgets its past. With
        ``alpha="auto"``, a positive and skewed score is first replaced by its root or logarithm.
        A function ``potential(previous, states)``, or ``potential(states)``, returns the logarithm of your
        own potential, and may have a parameter `time`. `alpha` multiplies it, and is then 1 by default.
    alpha : "auto" or float
        The strength α of the selection, in inverse units of the score. "auto" uses pilots to bring the
        particles' mean to the threshold.
    target_relative_error : float, optional
        Stop once the coefficient of variation is below this.
    confidence : float
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    alpha_ : float
    tail_thresholds_, tail_probabilities_ : ndarray
        The failure probability for other thresholds, in the score's units.
    failure_paths_ : ndarray of shape (n, n_steps + 1, ...)
        Typical paths to failure: the states from the start to the end.
    failure_scores_ : ndarray of shape (n, n_steps + 1)
        The scores along them.
    failure_samples_, failure_weights_ : ndarray
        Their last states, and their weights.
    history_ : list of dict
        For each `step` of each `island`: the `mean_score` of the last particles' ancestors, and the
        `effective_share` of the selection. `value` is that island's own estimate.
    convergence_ : list of dict
        The `n_calls`, `value` and `interval` after each island.

    Examples
    --------
    >>> walk = MarkovProblem(0.0, lambda x, rng: x + rng.standard_normal(x.shape), n_steps=15, above=15)
    >>> low, high = ParticleSplitting(random_state=0).fit(walk).estimate().interval
    >>> low < 5.3756e-5 < high
    True

    References
    ----------
    Del Moral and Garnier (2005), Genealogical particle analysis of rare events.
    """

    n_particles: int | None = None
    potential: Any = "auto"
    alpha: float | str = "auto"

    _evaluator: Any
    _dtype: Any = np.dtype(float)

    def _make_evaluator(self, problem: Any) -> Any:
        if not isinstance(problem, MarkovProblem):
            raise TypeError(f"ParticleSplitting.fit takes a MarkovProblem, got {type(problem).__name__}.")
        limits = []
        if self.n_particles is not None:
            limits.append(
                check_count("n_particles", self.n_particles, minimum=_MIN_PARTICLES) * problem.n_steps
            )
        if self.budget is not None:
            limits.append(check_count("budget", self.budget, minimum=_MIN_PARTICLES * problem.n_steps))
        return Stepper(problem, min(limits, default=_DEFAULT_PARTICLES * problem.n_steps), self.batch_size)

    def _check_params(self) -> None:
        if not callable(self.potential):
            check_choice("potential", self.potential, ("auto", "increment", "score"))
        if self.alpha != "auto":
            check_positive("alpha, unless 'auto',", self.alpha)
        states = self._evaluator.start(2, self._rng)
        self._evaluator.scores(states)
        if callable(self.potential):
            OwnPotential(self.potential, 1.0)(self._evaluator, states, states, 0)
        self._path_shape = (self.problem_.n_steps + 1, *states.shape[1:])
        # Each step of a path holds a state, two copies of its score and two indices.
        per_particle = self._path_shape[0] * (states[0].size + 4)
        if per_particle * _MIN_PARTICLES > _MOST_VALUES:
            raise ValueError(
                f"n_steps={self.problem_.n_steps} with {states[0].size} numbers to a state is too much for "
                "memory, since paths are kept. Let one step advance the process further."
            )
        self._largest = max(_ISLAND_VALUES // per_particle, _MIN_PARTICLES)

    @property
    def _particles_left(self) -> int:
        return int(self._evaluator.remaining // self.problem_.n_steps)

    def _learn(self) -> None:
        size = min(int(np.clip(_PILOT_SHARE * self._particles_left, *_PILOT_SIZES)), self._largest)
        self._slopes: FloatArray = np.ones(self._path_shape[0])
        self._rescale = Rescaling()
        plain = self._run_island(size, 0.0)
        self._bulk = plain.scores[-1]
        if self.potential == "auto":
            if self.alpha == "auto":
                self._rescale = Rescaling.fit(self._bulk, self.problem_._threshold, self.problem_._sign)
            self._slopes = forecast_slopes(self._rescale(plain.scores))
        if self.alpha == "auto":
            self.alpha_ = 1.0 if callable(self.potential) else self._tune(plain)
        else:
            self.alpha_ = float(self.alpha)
        self._dtype = plain.states[-1].dtype
        self._islands: list[Replicate] = []
        self._curves: list[FloatArray] = []
        self._tail_indices: list[float] = []
        self.history_ = []
        self._paths = Reservoir(math.prod(self._path_shape) + self._path_shape[0], self._rng)

    def _run_island(self, size: int, alpha: float) -> Genealogy:
        potential = Potential.of_slopes(alpha * self._slopes, increments=self.potential != "score")
        own = OwnPotential(self.potential, alpha) if callable(self.potential) else None
        return simulate(self._evaluator, size, own or potential, self._rescale, self._rng)

    def _tune(self, island: Genealogy) -> float:
        """Find the alpha that centres the last scores on the threshold, by Newton's method on pilots."""
        alpha: Any = 0.0
        low, high = 0.0, math.inf
        start, goal = self._rescale(self._bulk).mean(), self._rescale(np.array(self.problem_._threshold))
        for index in range(_MAX_PILOTS):
            if index:
                island = self._run_island(island.scores.shape[1], alpha)
            last, weights = self._rescale(island.scores[-1]), island.tilted_weights
            mean = weights @ last
            gap, spread = goal - mean, math.sqrt(weights @ (last - mean) ** 2)
            collapsed = np.median(island.effective_shares[1:]) < _COLLAPSE
            if abs(gap) <= _ON_TARGET * spread and not collapsed:
                break
            low, high = (alpha, high) if gap > 0 and not collapsed else (low, alpha)
            exponents = island.scores.sum(axis=0) if self.potential == "score" else last
            response = weights @ ((last - mean) * (exponents - weights @ exponents))
            if index:
                # A pilot's few families understate the spread, so the secant from 0 bounds the step.
                response = max(response, (mean - start) / alpha / 2)
            if not high or response <= 0:
                break
            alpha += gap / response
            if not low < alpha < high:
                alpha = (low + high) / 2
        return float(alpha)

    def _estimate(self) -> Estimate:
        while left := self._particles_left:
            largest = self._largest
            if self._has_target:
                done = self._evaluator.n_calls // self.problem_.n_steps
                largest = min(largest, max(10 * _MIN_PARTICLES, done // 2))
            self._add(self._run_island(math.ceil(left / math.ceil(left / largest)), self.alpha_))
            pooled = Replicate.average(self._islands)
            self._record(pooled.value, self._interval(pooled))
            if pooled.n_families >= _FEW_FAMILIES and self._precise_enough(pooled.value, pooled.std_error):
                break
        self._publish()
        return self._conclude(Replicate.average(self._islands))

    def _add(self, island: Genealogy) -> None:
        last, weights, sign = island.scores[-1], np.exp(island.log_weights), self.problem_._sign
        failing = np.where(last >= self.problem_._threshold, weights, 0.0)
        value, size = float(failing.sum()), len(last)
        if not self._islands:
            top = np.sort(last)[-min(_FEW_FAMILIES, size)]
            self._grid = np.union1d(
                np.linspace(self._bulk.min(), top, CURVE_POINTS), self.problem_._threshold
            )
        means, shares = (sign * island.scores.mean(axis=1)).tolist(), island.effective_shares.tolist()
        self.history_ += [
            self._row(value, island=len(self._islands), step=step, mean_score=mean, effective_share=share)
            for step, (mean, share) in enumerate(zip(means, shares, strict=True))
        ]
        self._islands.append(self._judge(island, failing))
        self._curves.append(exceedance(last, weights, self._grid))
        if value:
            n_kept = min(
                _KEPT_PATHS, np.count_nonzero(failing), max(_KEPT_VALUES // self._paths.U.shape[1], 10)
            )
            kept = systematic_rows(failing, int(n_kept), self._rng.random())
            rows = np.hstack([sign * island.scores[:, kept].T, island.paths(kept).reshape(len(kept), -1)])
            self._paths.add(rows, math.log(value) + math.log(size / len(kept)))

    def _judge(self, island: Genealogy, weights: FloatArray) -> Replicate:
        """Read the error from the family tree, and raise it as far as a heavy tail of weights hides it."""
        size, log_weights = len(weights), np.sort(island.log_weights[weights > 0])
        run = Replicate.of_families(float(weights.sum()), family_shares(island.founders, weights, size), size)
        index = float(np.nan_to_num(tail_index(log_weights, len(log_weights))))
        self._tail_indices.append(index)
        inflation = np.clip(index / _FINITE_VARIANCE, 1, _MOST_INFLATION)
        return replace(run, relative_variance=float(inflation**2 * run.relative_variance))

    def _publish(self) -> None:
        scores, paths = np.hsplit(self._paths.U, [self._path_shape[0]])
        self.failure_scores_, self.failure_paths_ = scores.real, paths.reshape(-1, *self._path_shape)
        if self._dtype.kind in "biu":
            self.failure_paths_ = self.failure_paths_.astype(self._dtype)
        self.failure_samples_, self.failure_weights_ = self.failure_paths_[:, -1], self._paths.weights
        curve = np.average(self._curves, 0, [island.n_calls for island in self._islands])
        bulk = exceedance(self._bulk, np.full(len(self._bulk), 1 / len(self._bulk)), self._grid)
        if self.alpha_:
            curve = np.minimum.accumulate(np.where(bulk > _BULK, bulk, curve))
        self.tail_thresholds_, self.tail_probabilities_ = (
            self.problem_._sign * self._grid,
            np.minimum(curve, 1),
        )

    def _interval(self, pooled: Replicate) -> tuple[float, float]:
        if not self.alpha_:
            return binomial_interval(round(pooled.value * pooled.n_calls), pooled.n_calls, self.confidence)
        if not pooled.value:
            # Selected paths bound nothing, so the bound is that of the first pilot.
            n_failures = int(np.count_nonzero(self._bulk >= self.problem_._threshold))
            return 0.0, binomial_interval(n_failures, len(self._bulk), self.confidence)[1]
        return pooled.interval(self.confidence)

    def _conclude(self, pooled: Replicate) -> Estimate:
        interval, warnings = self._interval(pooled), []
        std_error = pooled.std_error or (interval[1] - interval[0]) / critical_value(self.confidence)
        if not pooled.value:
            warnings.append(
                Concern(
                    "few_failures",
                    f"No path failed, so trust only the upper bound, {interval[1]:.2g}.",
                    "Check that failure is possible and that the score rises on the way to it, or raise "
                    "alpha.",
                )
            )
        elif pooled.n_families < _FEW_FAMILIES:
            warnings.append(
                Concern(
                    "few_ancestors",
                    f"The failing paths descend from about {pooled.n_families:.0f} of the first particles, "
                    "so the estimate may be far too low.",
                    "Raise n_particles, take shorter steps, or use a score that foretells the last one "
                    "better.",
                )
            )
        elif np.median(self._tail_indices) > _FINITE_MEAN:
            warnings.append(
                Concern(
                    "uneven_weights",
                    "The failing paths' weights have a heavy tail: the selection drops paths that matter, "
                    "so the estimate may be far too low.",
                    "Raise n_particles, or use potential='auto' and alpha='auto'.",
                )
            )
        return self._report(
            ProbabilityEstimate,
            value=pooled.value,
            std_error=std_error,
            interval=interval,
            warnings=warnings,
            diagnostics={
                "alpha": self.alpha_,
                "score_power": self._rescale.power,
                "n_islands": len(self._islands),
                "n_families": pooled.n_families,
            },
        )
