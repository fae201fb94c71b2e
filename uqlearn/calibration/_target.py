"""The target of a calibration: a surrogate, refitted after each batch drawn from the posterior so far."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from uqlearn._support.typing import FloatArray
from uqlearn.calibration._checks import surrogate_error
from uqlearn.calibration._emulator import Emulator
from uqlearn.calibration._posterior import Density
from uqlearn.calibration._problem import CalibrationProblem
from uqlearn.calibration._samplers import Sampled, likelihood_of
from uqlearn.core import Problem, as_shown
from uqlearn.inputs import describe, value_of
from uqlearn.learning import MIN_RUNS, Batch, Draw, State, Surrogates, Target, even_design, key_of
from uqlearn.models import Runs

# The first design: runs for each parameter, and the most of the budget that it may take.
_FIRST_PER_INPUT, _FIRST_SHARE = 15, 0.3
# It is this much wider than the prior, since data may pull the posterior into a tail.
_FIRST_WIDTH = 1.3
_BATCHES = 14
# The points of the posterior while learning, and at the end.
_ROUGH_POINTS, _FINE_POINTS = 2048, 32_768
# The most points that learn a proposal for those: at least so many, and so many for each coordinate. At the
# end they are this many times more.
_LEARNING_POINTS, _POINTS_PER_AXIS, _FINAL_EFFORT = 5000, 600, 4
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
        data = self.data
        given = None if data.observed is None else data.observed.tolist()
        shape = (
            data._settings.tested[data._settings.rows].tolist(),
            [*map(list, (data.coords or {}).values())],
        )
        errors = None if data.noise is None else data._errors.key, describe(data.discrepancy)
        return key_of("posterior", self.problem, given, shape, errors, value_of(data.prior))

    @property
    def wants_gradients(self) -> bool:
        return False

    def first_design(self, state: State, rng: np.random.Generator) -> Any:
        """One run is made alone, so that measurements of the wrong shape cost no more."""
        prior, runs, inputs = self.data._parameters, state.log.runs, self.problem.inputs
        n = int(max(MIN_RUNS - 1, min(_FIRST_PER_INPUT * inputs.standard_dim, _FIRST_SHARE * state.budget)))
        U = _FIRST_WIDTH * special.ndtri(even_design(n, prior.standard_dim, rng))
        X = self._points(U, np.arange(n) % 2, rng)
        if runs.width:
            likelihood_of(self.data, runs)
        elif 2 * len(state.log) >= state.budget:
            raise runs.error(inputs.names, "No run has finished: check the model itself.")
        elif not state.spent:
            self.checked(state, X, rng)
            X = self._points(np.zeros((1, prior.standard_dim)), np.zeros(1), rng)
        return X[: state.remaining if runs.width else 1]

    def batch_size(self, state: State) -> int:
        return state.batch_size or max(MIN_RUNS // 2 + 1, math.ceil(state.budget / _BATCHES))

    def learn(self, state: State, rng: np.random.Generator) -> Sampled:
        last, evidence, drawn = state.fit, self.evidence(state), state.log.drawn_for(self.key)
        evidence.require()
        likelihood, runs = last.likelihood if last else likelihood_of(self.data, evidence.runs), evidence.runs
        evidence = replace(evidence, runs=Runs(runs.X, runs.outputs[:, likelihood.columns], runs.errors))
        settings, scores = likelihood.settings, np.zeros(len(likelihood.unknown))
        precision = (
            last.precision(rng)
            if last
            else likelihood.precision(np.tile(evidence.outputs, len(settings)), scores)
        )
        emulator = Emulator.of(
            self.surrogates,
            evidence,
            settings,
            last and last.emulator,
            drawn,
            precision,
            state.remaining > 0,
            rng,
        )
        density = Density(self.data._parameters, likelihood, emulator)
        return Sampled.learned(density, _effort(density), last, rng, thorough=False).with_draws(
            _ROUGH_POINTS, rng
        )

    def propose(self, state: State, n: int, rng: np.random.Generator) -> Batch:
        sampled, d = state.fit, self.data._parameters.standard_dim
        posterior, density, n_drawn = sampled.posterior, sampled.density, int(n / 2 + rng.random())
        n_anywhere = min(int((2 * state.spent < state.budget) * _ANYWHERE * n + rng.random()), n - n_drawn)
        possible = np.flatnonzero(posterior.log_likelihoods > -np.inf)
        X, scores = density.split(posterior.U[possible])
        responses, bold = density.respond(X), np.full(len(posterior.U), -np.inf)
        stds, finishing = sampled.emulator.doubts(responses[:, X.shape[1] :])
        unsure = np.minimum(
            stds**2 @ np.sum((sampled.emulator.basis / sampled.precision(rng)) ** 2, axis=1), 1
        )
        bold[possible] = _FLATTENING * (density.of(responses, scores, doubt=_BOLDNESS) - finishing)
        bold[possible] += posterior.batch.log_ratios[possible] + np.log(unsure + 1e-300) / 2 + finishing
        # The largest keys are a draw without replacement.
        drawn = np.argsort(-posterior.log_weights - rng.gumbel(size=len(bold)))[:n_drawn]
        ranked = np.argsort(-bold - rng.gumbel(size=len(bold)))
        rows = np.append(drawn, ranked[~np.isin(ranked, drawn)][: n - n_drawn - n_anywhere])
        U = np.vstack([posterior.U[rows, :d], _FIRST_WIDTH * rng.standard_normal((n_anywhere, d))])
        # Those that explore go between the tested settings too, where predictions will be asked for.
        is_drawn = np.arange(len(U)) < n_drawn
        return Batch.of(self._points(U, ~is_drawn, rng), Draw(self.key), is_drawn)

    def assess(self, state: State, rng: np.random.Generator) -> Any:
        density = state.fit.density
        sampled = Sampled.learned(density, _FINAL_EFFORT * _effort(density), state.fit, rng)
        sampled = sampled.with_draws(_FINE_POINTS, rng)
        return replace(
            sampled, error=surrogate_error(sampled, state.log.runs, state.log.drawn_for(self.key), rng)
        )

    def is_answered(self, state: State) -> bool:
        return not state.assessment.error.concerns

    def summary(self, state: State) -> dict[str, Any]:
        posterior = state.fit.posterior
        means = as_shown(posterior.moments(state.fit.physical(posterior.U, self.data.prior))[0])
        return {**super().summary(state), "value": means, "log_evidence": posterior.log_evidence}

    def _points(self, U: FloatArray, between: Any, rng: np.random.Generator) -> FloatArray:
        return np.hstack([self.data._parameters.from_standard(U), self.data._settings.draw(between, rng)])


def _effort(density: Density) -> int:
    return max(_LEARNING_POINTS, _POINTS_PER_AXIS * density.dim)
