"""The target of a noisy model's moments and indices: runs that follow the inputs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from uqlearn._support.causes import Concern
from uqlearn._support.typing import FloatArray
from uqlearn.core import Approximation, Problem, as_shown, critical_value
from uqlearn.inputs import value_of
from uqlearn.learning import (
    MIN_RUNS,
    Batch,
    Draw,
    Evidence,
    State,
    Target,
    advice_to_run,
    even_design,
    key_of,
)
from uqlearn.propagation import MomentsEstimate
from uqlearn.stochastic._fit import NoisyFit, Runner
from uqlearn.surrogates import Points

# Each output has fits of its own, which take a second or so.
_MOST_OUTPUTS = 50


@dataclass(frozen=True, eq=False)
class Overall:
    """A fit for each output, and which runs were drawn from the inputs' own distribution."""

    evidence: Evidence
    fits: tuple[NoisyFit, ...]
    drawn: Any

    @cached_property
    def figures(self) -> FloatArray:
        """Return rows of the means, the variances, and the standard errors of both.

        The fit is a control variate: the drawn runs' mean residual corrects its mean, and so for squares.
        """
        columns, n = [], max(self.drawn.sum(), 1)
        for fit in self.fits:
            (means, noises), (held, held_noises) = (
                fit.model.laws(each).moments()
                for each in (Points.typical(self.evidence.problem.inputs), None)
            )
            errors = (fit.values - held)[self.drawn]
            mean = means.mean() + errors.sum() / n
            squares = ((fit.values - mean) ** 2 - (held - mean) ** 2 - held_noises)[self.drawn]
            variance = np.mean((means - mean) ** 2 + noises)
            # A sample rarely shows a skewed noise's whole variance, so the fit's is taken if that is larger.
            draws = fit.model.laws(Points.typical(self.evidence.problem.inputs)).from_score(
                special.ndtri(np.random.default_rng(0).random(len(means)))
            )
            own = np.var((draws - mean) ** 2 - (means - mean) ** 2 - noises)
            spreads = max(errors @ errors / n, noises.mean()), max(squares @ squares / n, own)
            columns.append(
                [mean, max(variance + squares.sum() / n, variance / 2), *np.sqrt(np.divide(spreads, n))]
            )
        return np.transpose(columns)

    @property
    def warnings(self) -> tuple[str, ...]:
        concerns = self.evidence.unvaried()
        if (n := int(self.drawn.sum())) < 2 * MIN_RUNS:
            finding = f"The model is noisy, and only {n} of the runs follow these inputs' distribution."
            concerns.append(Concern("too_few_runs", finding, advice_to_run(self.evidence.runs_to_start)))
        if self.evidence.runs.errors:
            concerns.append(
                Concern("skipped_runs", "Some runs crashed and were left out.", "Mend the model.")
            )
        return tuple(concerns)

    @property
    def check(self) -> Any:
        reason = self.warnings[0] if self.warnings else "What it leaves unexplained is the model's own noise."
        return replace(self.fits[0].check, passed=not self.warnings, reason=str(reason))

    def moments(self, confidence: float) -> MomentsEstimate:
        mean, variance, error, variance_error = (as_shown(row.squeeze()) for row in self.figures)
        z = critical_value(confidence, max(int(self.drawn.sum()) - 1, 1))
        factor = np.exp(z * variance_error / np.maximum(variance, 1e-300))
        result = MomentsEstimate(
            method="Stochastic kriging as a control variate",
            value=mean,
            std_error=error,
            interval=(mean - z * error, mean + z * error),
            variance=variance,
            variance_interval=(variance / factor, variance * factor),
            covariance=np.atleast_2d(variance) if len(self.fits) == 1 else None,
            confidence=confidence,
            n_calls=self.evidence.log.n_calls,
            warnings=self.warnings,
        )
        return result.named(names) if (names := self.evidence.runs.names) else result

    def cheap_problem(self) -> Problem:
        """Return the fits as a problem with one more input, the noise.

        Its shares of the variance are about as unsure as that variance is.
        """
        cheap, (_, variance, _, error) = Runner(self.fits).problem(), self.figures
        cheap.model.output_names, share = (
            self.evidence.runs.names,
            np.minimum(error / np.maximum(variance, 1e-300), 1),
        )
        cheap.approximation = Approximation(
            self.evidence.log.n_calls,
            self.check,
            share * np.sqrt(variance),
            1 - (share / 2) ** 2,
            self.warnings,
        )
        return cheap


@dataclass(frozen=True, eq=False)
class NoisyRange(Target):
    """One design, since no error that runs could remove would let it stop early."""

    problem: Problem
    outputs: tuple[str, ...] = ()
    wants_gradients = False

    @cached_property
    def key(self) -> str:
        return key_of("noisy range", self.problem, self.outputs)

    def batch_size(self, state: State) -> int:
        return state.remaining

    def is_ready(self, state: State) -> bool:
        return False

    def first_design(self, state: State, rng: np.random.Generator) -> Batch:
        self.evidence(state).require(state.remaining)
        return self.propose(state, state.remaining, rng)

    def propose(self, state: State, n: int, rng: np.random.Generator) -> Batch:
        inputs = self.problem.inputs
        return Batch.of(
            inputs.from_standard(special.ndtri(even_design(n, inputs.standard_dim, rng))), Draw(self._aim)
        )

    def learn(self, state: State, rng: np.random.Generator) -> Overall:
        (evidence := self.evidence(state)).require()
        if (width := evidence.outputs.shape[1]) > _MOST_OUTPUTS:
            raise ValueError(
                f"A noisy model's {width} outputs are over the limit of {_MOST_OUTPUTS}. Pass output=."
            )
        fits = tuple(NoisyFit.of(evidence, values, None) for values in evidence.runs.outputs.T)
        return Overall(evidence, fits, state.log.drawn_for(self._aim)[evidence.rows][evidence.finished])

    def assess(self, state: State, rng: np.random.Generator) -> Any:
        return state.fit

    def is_answered(self, state: State) -> bool:
        return not state.fit.warnings

    @property
    def _aim(self) -> str:
        """Runs that follow these inputs serve for any output."""
        return key_of("noisy range", value_of(self.problem.inputs))
