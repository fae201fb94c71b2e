"""The target of a probability or a quantile, where no point is sure to fail."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import optimize, special, stats

from uqlearn._support.causes import Concern
from uqlearn._support.checks import warn_user
from uqlearn._support.typing import FloatArray
from uqlearn.core import NEGLIGIBLE_SHARE, Approximation, ProbabilityEstimate, Problem, critical_value
from uqlearn.learning import (
    MIN_RUNS,
    POOL_POINTS,
    Batch,
    Draw,
    Evidence,
    Pool,
    RunLog,
    State,
    Surrogates,
    Target,
    advice_to_run,
    even_design,
    key_of,
    learn_proposal,
    subsample,
)
from uqlearn.propagation import QuantileEstimate
from uqlearn.stochastic._fit import NoisyFit, Runner
from uqlearn.stochastic._link import Link, interval_of
from uqlearn.surrogates import StochasticKriging, SurrogateCheck

# Batches in a budget. A noisy fit moves slowly, so more would cost time and place the runs no better.
_BATCHES = 8
# Runs follow this power of a sign's deviation. 1 is best for the signs alone; more also teaches the far tail.
_TILT = 1.7
# The first design, and this share of each batch, follow the inputs at this multiple of their spread.
_EXPLORING, _STRETCH = 0.1, 1.6
# The signs can correct the fit once so many have been seen on each side.
_LEAST_SIGNS = 3
#: An interval passes up to this factor either way.
MAX_FACTOR = 4.0


def tell_of_noise(problem: Problem, log: RunLog) -> None:
    if log.shows_noise and not problem.seed_name:
        warn_user(
            f"{problem.model!r} gave other outputs when runs were repeated, so it is treated as noisy. If it "
            "draws random numbers, let it take a seed and pass Model(func, seed='seed'): its runs can "
            "then be stored and repeated."
        )


def is_noisy(problem: Problem, surrogates: Surrogates, log: RunLog) -> bool:
    """Whether the model takes a seed, the user asks for this regressor, or repeated runs have differed."""
    return bool(problem.seed_name) or isinstance(surrogates.surrogate, StochasticKriging) or log.shows_noise


@dataclass(frozen=True, eq=False)
class Chances:
    """A fit, its pool, and the correction that the signs give. It is the state's fit and its assessment."""

    fit: NoisyFit
    pool: Pool
    link: Link
    #: The runs when the pool's proposal was learned.
    learned: int

    @classmethod
    def of(cls, fit: NoisyFit, last: Self | None, is_last: bool, rng: np.random.Generator) -> Self:
        keeps = last is not None and len(fit.values) < 2 * last.learned and last.value > 0
        proposal = last.pool.proposal if last and keeps else learn_proposal(fit.predictor, rng, rough=True)
        pool = Pool.draw(fit.predictor, proposal, POOL_POINTS * (8 if is_last else 1), rng)
        return cls.at(fit, pool, last.learned if last and keeps else len(fit.values))

    @classmethod
    def at(cls, fit: NoisyFit, pool: Pool, learned: int) -> Self:
        return cls(
            fit, pool, Link.fit(fit.mean(), fit.failed, 0 * fit.values, np.random.default_rng(0)), learned
        )

    @cached_property
    def laws(self) -> Any:
        return self.fit.model.laws(self.pool.points)

    @cached_property
    def terms(self) -> FloatArray:
        return np.asarray(self.pool.weights * special.ndtr(self.fit.scores_of(self.laws)))

    @cached_property
    def values(self) -> FloatArray:
        return self.link.means(self.fit.scores_of(self.laws), self.pool.weights)

    @property
    def value(self) -> float:
        return min(float(self.values[0]), 1.0)

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        error = np.std(self.terms / (self.terms.mean() or 1)) / math.sqrt(len(self.terms))
        low, high = interval_of(self.values, float(error), critical_value(confidence))
        return float(low), float(high) if self.fit.failed.any() else 1.0

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        evidence, n_failed = self.fit.evidence, int(self.fit.failed.sum())
        concerns = evidence.unvaried(NEGLIGIBLE_SHARE * self.value)
        if self.terms.any():
            concerns += evidence.beyond(self.pool.points, self.terms, 1 / 2)
        factor, n = self.interval()[1] / (self.value or 1e-300), len(evidence)
        if min(n_failed, len(self.fit.values) - n_failed) < _LEAST_SIGNS:
            finding = (
                f"The model is noisy, and {n_failed} of its {n} runs failed: too few to check the fit by."
            )
            concerns.append(
                Concern("few_failures", finding, advice_to_run(max(2 * n, evidence.runs_to_start)))
            )
        elif factor > MAX_FACTOR:
            finding = (
                f"The model is noisy, and the runs leave the probability unsure by a factor of {factor:.2g}."
            )
            concerns.append(
                Concern("wide_interval", finding, advice_to_run(n * (math.log2(factor) ** 2 - 1)))
            )
        return tuple(concerns)

    @property
    def check(self) -> SurrogateCheck:
        reason = self.warnings[0] if self.warnings else "Its chances were corrected by the signs of the runs."
        return replace(self.fit.check, passed=not self.warnings, reason=str(reason))

    def estimate(self, confidence: float) -> ProbabilityEstimate:
        low, high = self.interval(confidence)
        return ProbabilityEstimate(
            value=self.value, interval=(low, high), **self._shared(low, high, confidence)
        )

    def quantile(self, level: float, confidence: float) -> QuantileEstimate:
        """Move the threshold from the fitted quantile to where the corrected probability is the tail's."""
        tail, own = min(level, 1 - level), self.terms.mean()
        value, *ends = (
            self.threshold_at(tail * own / max(each, 1e-300))
            for each in (self.value, *self.interval(confidence))
        )
        low, high = sorted(ends)
        beyond = self.laws.from_score(self.fit.sign * np.linspace(-6, 6, 49)[:, np.newaxis])
        excess = stats.norm.pdf(np.linspace(-6, 6, 49)) / 4 @ np.maximum(self.fit.sign * (beyond - value), 0)
        shortfall = (
            value
            + self.fit.sign * float(np.mean(self.pool.weights * excess)) * self.value / (own or 1) / tail
        )
        return QuantileEstimate(
            level=level,
            value=value,
            interval=(low, high),
            expected_shortfall=shortfall,
            expected_shortfall_interval=(math.nan, math.nan),
            **self._shared(low, high, confidence),
        )

    def threshold_at(self, probability: float) -> float:
        """Return the threshold beyond which the fit has this probability, or ±inf if none has."""
        sign, weights = self.fit.sign, self.pool.weights
        low, high = (
            sign * each
            for each in (
                np.min(sign * self.laws.from_score(-sign * 6.0)),
                np.max(sign * self.laws.from_score(sign * 8.0)),
            )
        )

        def excess(threshold: float) -> float:
            return float(np.mean(weights * special.ndtr(-sign * self.laws.to_score(threshold))) - probability)

        if excess(low) <= 0 or excess(high) >= 0:
            return -sign * math.inf if excess(low) <= 0 else sign * math.inf
        return float(
            optimize.brentq(excess, low, high, xtol=1e-9 * (np.std(self.fit.values) or 1), maxiter=500)
        )

    def cheap_problem(self) -> Problem:
        """Return the fit as a problem with one more input, the noise, and with the measured error."""
        fit, (low, high), own = self.fit, self.interval(), self.terms.mean() or 1e-300
        cheap = Runner((fit,)).problem(**{"above" if fit.sign > 0 else "below": fit.threshold})
        value = self.value or 1e-300
        cheap.approximation = Approximation(
            n_calls=fit.evidence.log.n_calls,
            check=self.check,
            rmse=np.atleast_1d(self.check.rmse),
            q2=np.atleast_1d(self.check.q2),
            concerns=(),
            probability_factors=(low / value, high / value),
            probability_concerns=self.warnings,
            probability_correction=value / own,
            misplaced=min((high - low) / value / 4, 1),
        )
        return cheap

    def row(self, measured: bool = False) -> dict[str, Any]:
        width = self.interval()[1] / (self.value or 1e-300) - 1
        row = {"surrogate": self.fit.name, "value": self.value, "interval": self.interval()}
        return row | {"half_width": width, "doubt": width}

    def _shared(self, low: float, high: float, confidence: float) -> dict[str, Any]:
        return {
            "method": "Stochastic kriging, corrected by the runs' signs",
            "std_error": (high - low) / (2 * critical_value(confidence)),
            "confidence": confidence,
            "n_calls": self.fit.evidence.log.n_calls,
            "warnings": self.warnings,
            "diagnostics": {
                "surrogate": self.fit.name,
                "check_passed": not self.warnings,
                "corrected": False,
            },
        }


@dataclass(frozen=True, eq=False)
class Chance(Target):
    """Given a `level`, the threshold follows that quantile of the one output, and the problem needs none."""

    problem: Problem
    tolerance: float = 0.0
    level: float | None = None
    outputs: tuple[str, ...] = ()
    wants_gradients = False

    @cached_property
    def key(self) -> str:
        return key_of("chance", self.problem, self.level, self.outputs)

    def evidence(self, state: State) -> Evidence:
        if self.level is None:
            return Evidence.of(state.log, self.problem, self.problem.judged, targeted=True)
        return Evidence.of(state.log, self.problem, self.outputs).of_one_output()

    def batch_size(self, state: State) -> int:
        return state.batch_size or max(MIN_RUNS, math.ceil(state.budget / _BATCHES))

    def first_design(self, state: State, rng: np.random.Generator) -> Any:
        n = min(max(state.budget // 4, 2 * MIN_RUNS), state.remaining)
        return self.checked(state, self._spread_out(n, rng), rng)

    def learn(self, state: State, rng: np.random.Generator) -> Any:
        (evidence := self.evidence(state)).require()
        last, is_last = state.fit, not state.remaining
        if self.level is None:
            return Chances.of(NoisyFit.of_event(evidence, last and last.fit), last, is_last, rng)
        sign, tail = (1.0, 1 - self.level) if self.level >= 0.5 else (-1.0, self.level)
        fit = NoisyFit.of(evidence, evidence.runs.outputs[:, 0], last and last.fit)
        fit = replace(
            fit,
            sign=sign,
            threshold=last.fit.threshold if last else float(np.quantile(fit.values, self.level)),
        )
        # The first pool is aimed at a guess, and the second at what the first has found.
        for earlier in [last] if last and not is_last else [None, None]:
            found = Chances.of(fit, earlier, is_last, rng)
            moved = found.threshold_at(tail)
            fit = replace(fit, threshold=moved) if math.isfinite(moved) else fit
        return Chances.at(fit, found.pool, found.learned)

    def propose(self, state: State, n: int, rng: np.random.Generator) -> Batch:
        pool, scores = state.fit.pool, state.fit.fit.scores_of(state.fit.laws)
        return self._drawn(pool.points.X, pool.log_weights + _TILT * log_doubt(scores), n, rng)

    def assess(self, state: State, rng: np.random.Generator) -> Any:
        return state.fit

    def is_settled(self, state: State) -> bool:
        return bool(state.fit.row()["half_width"] < self.tolerance and self.is_answered(state))

    def is_answered(self, state: State) -> bool:
        return not state.fit.warnings

    def summary(self, state: State) -> dict[str, Any]:
        return dict(state.fit.row())

    def _drawn(self, X: FloatArray, log_odds: FloatArray, n: int, rng: np.random.Generator) -> Batch:
        rows = subsample(log_odds, n - int(_EXPLORING * n), rng)[0]
        batch = Batch.of(X[rows], Draw(self.key))
        return batch + Batch.of(self._spread_out(n - len(rows), rng)) if len(rows) < n else batch

    def _spread_out(self, n: int, rng: np.random.Generator) -> FloatArray:
        inputs = self.problem.inputs
        return inputs.from_standard(_STRETCH * special.ndtri(even_design(n, inputs.standard_dim, rng)))


def log_doubt(scores: FloatArray) -> FloatArray:
    """Return the log deviation of a sign, which runs should follow (after Choe, Byon and Chen 2015)."""
    return np.asarray((special.log_ndtr(scores) + special.log_ndtr(-scores)) / 2)
