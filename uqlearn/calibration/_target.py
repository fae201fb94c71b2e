"""The target of a calibration: a surrogate, refitted after each batch drawn from the posterior so far."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from uqlearn.calibration._emulator import Emulator
from uqlearn.calibration._problem import CalibrationProblem
from uqlearn.calibration._samplers import Sampled, likelihood_of
from uqlearn.core import Problem, as_shown
from uqlearn.inputs import describe
from uqlearn.learning import MIN_RUNS, Batch, Draw, State, Surrogates, Target, even_design, key_of
from uqlearn.models import Runs

# The first design: runs for each parameter, and the most of the budget that it may take.
_FIRST_PER_INPUT, _FIRST_SHARE = 15, 0.3
# It is this much wider than the prior, since data may pull the posterior into a tail.
_FIRST_WIDTH = 1.3
_BATCHES = 14
# The points of the posterior while learning, and at the end.
_ROUGH_POINTS, _FINE_POINTS = 2048, 32_768
# Half of a batch explores. It goes by the likelihood to this power, which reaches the tails and small modes,
# with the surrogate's deviations this many times larger.
_FLATTENING, _BOLDNESS = 1 / 3, 3.0
# In the first half of the budget, this share of a batch goes anywhere in the prior.
_ANYWHERE = 0.15


@dataclass(frozen=True, eq=False)
class PosteriorTarget(Target):
    problem: Problem
    data: CalibrationProblem
    surrogates: Surrogates

    @cached_property
    def key(self) -> str:
        observed, noise = self.data.observed, self.data.noise
        given = None if observed is None else observed.tolist()
        noises = np.ravel(np.array(list(noise.values()) if isinstance(noise, dict) else noise, dtype=object))
        return key_of("posterior", self.problem, given, list(map(describe, noises)))

    @property
    def wants_gradients(self) -> bool:
        return False

    def first_design(self, state: State, rng: np.random.Generator) -> Any:
        """One run is made alone, so that measurements of the wrong shape cost no more."""
        prior, runs = self.problem.inputs, state.log.runs
        n = int(max(MIN_RUNS - 1, min(_FIRST_PER_INPUT * prior.standard_dim, _FIRST_SHARE * state.budget)))
        X = prior.from_standard(_FIRST_WIDTH * special.ndtri(even_design(n, prior.standard_dim, rng)))
        if runs.width:
            likelihood_of(self.data, runs)
        elif 2 * len(state.log) >= state.budget:
            raise runs.error(prior.names, "No run has finished: check the model itself.")
        elif not state.spent:
            self.checked(state, X, rng)
            X = prior.from_standard(np.zeros((1, prior.standard_dim)))
        return X[: state.remaining if runs.width else 1]

    def batch_size(self, state: State) -> int:
        return state.batch_size or max(MIN_RUNS // 2 + 1, math.ceil(state.budget / _BATCHES))

    def learn(self, state: State, rng: np.random.Generator) -> Sampled:
        last, evidence, drawn = state.fit, self.evidence(state), state.log.drawn_for(self.key)
        evidence.require()
        likelihood, runs = last.likelihood if last else likelihood_of(self.data, evidence.runs), evidence.runs
        evidence = replace(evidence, runs=Runs(runs.X, runs.outputs[:, likelihood.columns], runs.errors))
        precision = (
            last.precision(rng)
            if last
            else likelihood.precision(evidence.outputs, np.zeros(likelihood.n_unknown))
        )
        emulator = Emulator.of(
            self.surrogates, evidence, last and last.emulator, drawn, precision, state.remaining > 0, rng
        )
        return Sampled(self.problem.inputs, likelihood, emulator).emulated(_ROUGH_POINTS, 1, rng)

    def propose(self, state: State, n: int, rng: np.random.Generator) -> Batch:
        sampled, d = state.fit, self.problem.inputs.standard_dim
        posterior, emulator, n_drawn = sampled.posterior, sampled.emulator, int(n / 2 + rng.random())
        n_anywhere = min(int((2 * state.spent < state.budget) * _ANYWHERE * n + rng.random()), n - n_drawn)
        points, scores = sampled.split(posterior.U)
        means, variances = emulator.predict(points)
        unsure = np.minimum(np.sum(variances / sampled.precision(rng) ** 2, axis=1), 1)
        bold = _FLATTENING * sampled.likelihood(means, _BOLDNESS**2 * variances, scores)
        bold += posterior.batch.log_ratios + np.log(unsure + 1e-300) / 2 + emulator.log_finishing(points)
        # The largest keys are a draw without replacement.
        drawn = np.argsort(-posterior.log_weights - rng.gumbel(size=len(bold)))[:n_drawn]
        ranked = np.argsort(-bold - rng.gumbel(size=len(bold)))
        rows = np.append(drawn, ranked[~np.isin(ranked, drawn)][: n - n_drawn - n_anywhere])
        U = np.vstack([posterior.U[rows, :d], _FIRST_WIDTH * rng.standard_normal((n_anywhere, d))])
        return Batch.of(self.problem.inputs.from_standard(U), Draw(self.key), np.arange(len(U)) < n_drawn)

    def assess(self, state: State, rng: np.random.Generator) -> Any:
        return state.fit.emulated(_FINE_POINTS, 2, rng).measured(
            state.log.runs.outputs, state.log.drawn_for(self.key)
        )

    def is_answered(self, state: State) -> bool:
        return not state.assessment.error.concerns

    def summary(self, state: State) -> dict[str, Any]:
        posterior = state.fit.posterior
        means = as_shown(posterior.moments(state.fit.split(posterior.U)[0].X)[0])
        return {**super().summary(state), "value": means, "log_evidence": posterior.log_evidence}
