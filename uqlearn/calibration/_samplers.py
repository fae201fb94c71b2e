"""The posterior by adaptive importance sampling: of the model itself, or of a surrogate of its outputs."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn._support.numerics import root_mean_square
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.calibration._emulator import Emulator
from uqlearn.calibration._likelihood import Likelihood
from uqlearn.calibration._posterior import Posterior
from uqlearn.calibration._problem import CalibrationProblem
from uqlearn.core import Evaluator
from uqlearn.inputs import Inputs
from uqlearn.models import Runs
from uqlearn.propagation import learn_density
from uqlearn.surrogates import Points

# The surrogate's calls to learn a proposal, at least and for each parameter.
_LEARNING_CALLS, _CALLS_PER_INPUT = 8000, 600
# An error of the log likelihood this large can move a posterior mean by as many standard deviations.
_MAX_ERROR = 0.25
# The runs that measure it are at least as likely as this share of the posterior, and at least so many.
_BULK, _LEAST_MEASURED = 0.002, 5
_REMEDY = "Raise the budget, or pass surrogate=None if the model is quick."


@dataclass(frozen=True)
class LikelihoodError:
    """Over the posterior, the spread and the size of the true log likelihood less the one used."""

    spread: float = 0.0
    size: float = 0.0
    concerns: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Sampled:
    """A likelihood, and its posterior once that is drawn: through an emulator, or from runs of the model."""

    prior: Inputs
    likelihood: Likelihood
    emulator: Emulator | None = None
    posterior: Any = None
    proposal: Any = None
    error: LikelihoodError = field(default_factory=LikelihoodError)

    @classmethod
    def on_model(cls, problem: CalibrationProblem, evaluator: Evaluator, rng: np.random.Generator) -> Self:
        """Learn a proposal. One run is made alone, so that measurements of the wrong shape cost no more."""
        made, prior = list[Runs](), problem.prior
        while not (made and made[-1].width):
            if len(made) >= evaluator.budget // 2:
                raise Runs.join(made).error(prior.names, "No run has finished: check the model itself.")
            made.append(
                evaluator.run_whole(
                    prior.from_standard(bool(made) * rng.standard_normal((1, prior.standard_dim)))
                )
            )
        sampled = cls(prior, likelihood_of(problem, made[-1]))
        proposal = learn_density(
            lambda U: sampled._evaluate(U, evaluator)[0], sampled.dim, evaluator.remaining, rng
        )
        return replace(sampled, proposal=proposal)

    @property
    def dim(self) -> int:
        return self.prior.standard_dim + self.likelihood.n_unknown

    def split(self, U: FloatArray) -> tuple[Points, FloatArray]:
        """Return the parameters of standard points, and the scores of the unknown noises."""
        d = self.prior.standard_dim
        return Points.of_standard(self.prior, U[:, :d]), U[:, d:]

    def with_draws(self, n: int, rng: np.random.Generator, evaluator: Evaluator | None = None) -> Self:
        """Add n weighted points to the posterior."""
        new = (
            [Posterior.draw(self.proposal, lambda U: self._evaluate(U, evaluator), n, self.dim, rng)]
            if n
            else []
        )
        return replace(self, posterior=Posterior.joined([*filter(None, [self.posterior]), *new]))

    def emulated(self, n: int, effort: int, rng: np.random.Generator) -> Self:
        """Learn a proposal on the emulator, and draw the posterior anew."""
        calls = effort * max(_LEARNING_CALLS, _CALLS_PER_INPUT * self.dim)
        proposal = learn_density(lambda U: self._evaluate(U)[0], self.dim, calls, rng)
        return replace(self, proposal=proposal, posterior=None).with_draws(n, rng)

    def measured(self, outputs: FloatArray, drawn: BoolArray) -> Self:
        """Compare the true log likelihood with that of the folds, at the runs drawn from the posterior."""
        assert self.emulator is not None
        (rows, means, variances), posterior, likelihood = (
            self.emulator.held_out(),
            self.posterior,
            self.likelihood,
        )
        scores = posterior.moments(self.split(posterior.U)[1])[0][np.newaxis]
        least = posterior.quantiles(likelihood(posterior.outputs, 0.0, scores), _BULK)
        counted = drawn[rows] & (likelihood(means, 0.0, scores) >= least)
        if counted.sum() < _LEAST_MEASURED:
            finding = f"Only {counted.sum()} runs lie in the posterior, too few to check the surrogate."
            return replace(
                self, error=LikelihoodError(1.0, math.inf, (Concern("too_few_runs", finding, _REMEDY),))
            )
        true, used = (
            likelihood(outputs[rows][:, likelihood.columns], 0.0, scores),
            likelihood(means, variances, scores),
        )
        # An error past this says only that one of the two likelihoods is all but 0.
        errors = np.clip(true[counted] - used[counted], -10, 10)
        spread, size = float(errors.std(ddof=1)), float(root_mean_square(errors))
        finding = (
            f"The surrogate's errors change the log likelihood by about {size:.2g}, over {_MAX_ERROR}, so "
            "the posterior may be off by as many standard deviations."
        )
        concerns = (Concern("surrogate_check", finding, _REMEDY),) * (size > _MAX_ERROR)
        return replace(self, error=LikelihoodError(spread, size, concerns))

    def precision(self, rng: np.random.Generator) -> FloatArray:
        """Return how finely the measurements can tell each output, about the posterior."""
        rows = self.posterior.rows(200, rng)
        return self.likelihood.precision(
            self.posterior.outputs[rows], self.split(self.posterior.U[rows])[1].mean(axis=0)
        )

    def log_likelihood(self, X: FloatArray, evaluator: Evaluator | None = None) -> FloatArray:
        """Return it at physical points, with any unknown noise integrated out."""
        outputs, variances, finishing = self._outputs(Points(self.prior, X), evaluator)
        return np.asarray(self._marginal(outputs, variances) + finishing)

    def log_likelihood_by_fold(self, X: FloatArray) -> FloatArray:
        assert self.emulator is not None
        points = Points(self.prior, X)
        logs = [self._marginal(outputs, 0.0) for outputs in self.emulator.by_fold(points)]
        return np.asarray(np.array(logs) + self.emulator.log_finishing(points))

    def _marginal(self, outputs: FloatArray, variances: Any) -> FloatArray:
        centre, spread = self.posterior.moments(self.posterior.U[:, self.prior.standard_dim :])
        return self.likelihood.marginal(outputs, variances, centre, spread)

    def _outputs(self, points: Points, evaluator: Evaluator | None) -> tuple[FloatArray, Any, Any]:
        """Return the measured outputs, the variances of their errors, and the log chance of no crash."""
        if self.emulator is not None:
            return *self.emulator.predict(points), self.emulator.log_finishing(points)
        assert evaluator is not None
        return evaluator.run_whole(points.X).outputs[:, self.likelihood.columns], 0.0, 0.0

    def _evaluate(self, U: FloatArray, evaluator: Evaluator | None = None) -> tuple[FloatArray, FloatArray]:
        points, scores = self.split(U)
        outputs, variances, finishing = self._outputs(points, evaluator)
        return self.likelihood(outputs, variances, scores) + finishing, outputs


def likelihood_of(problem: CalibrationProblem, runs: Runs) -> Likelihood:
    """Match the measurements with the outputs that some runs have, and try the likelihood on one."""
    likelihood = problem._likelihood(runs.outputs.shape[1], runs.names)
    likelihood(runs.outputs[~runs.crashed][:1, likelihood.columns], 0.0, np.zeros((1, likelihood.n_unknown)))
    return likelihood
