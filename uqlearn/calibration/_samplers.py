"""Two roads to the posterior: the adaptive loop on the model itself, or on a surrogate of its outputs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from uqlearn._support.numerics import root_mean_square
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.calibration._emulator import Emulator
from uqlearn.calibration._likelihood import Likelihood
from uqlearn.calibration._posterior import Posterior
from uqlearn.calibration._problem import CalibrationProblem
from uqlearn.core import Evaluator
from uqlearn.models import Runs
from uqlearn.pipeline import MIN_RUNS, check_enough_finished, even_design
from uqlearn.propagation import learn_density
from uqlearn.surrogates import Points

# The first design: runs for each parameter, and the most of the budget that it may take.
_FIRST_PER_INPUT, _FIRST_SHARE = 15, 0.3
# It is this much wider than the prior, since data may pull the posterior into a tail.
_FIRST_WIDTH = 1.3
_BATCHES = 10
# The surrogate's calls to learn a proposal, at least and for each parameter; and the points drawn from it.
_LEARNING_CALLS, _CALLS_PER_INPUT, _ROUGH_POINTS, _FINE_POINTS = 8000, 600, 2048, 32_768
# Half of a batch explores. It goes by the likelihood to this power, which reaches the tails and small modes,
# with the surrogate's deviations this many times larger.
_FLATTENING, _BOLDNESS = 1 / 3, 3.0
# In the first half of the budget, this share of a batch goes anywhere in the prior.
_ANYWHERE = 0.15
# An error of the log likelihood this large can move a posterior mean by as many standard deviations.
MAX_ERROR = 0.25
# The runs that measure it are at least as likely as this share of the posterior, and at least so many.
_BULK, _LEAST_MEASURED = 0.002, 5


@dataclass(frozen=True)
class LikelihoodError:
    """Over the posterior, the spread and the size of the true log likelihood less the one used."""

    spread: float = 0.0
    size: float = 0.0
    concerns: tuple[str, ...] = ()


class OnModel:
    """Adaptive importance sampling, each of whose points is a run."""

    name = "the model"
    likelihood: Likelihood
    posterior: Posterior

    def __init__(self, problem: CalibrationProblem, evaluator: Evaluator, rng: np.random.Generator) -> None:
        self.problem, self.evaluator, self.rng, self.prior = problem, evaluator, rng, problem.prior

    @property
    def dim(self) -> int:
        return self.prior.standard_dim + self.likelihood.n_unknown

    def split(self, U: FloatArray) -> tuple[Points, FloatArray]:
        """Return the parameters of standard points, and the scores of the unknown noises."""
        d = self.prior.standard_dim
        return Points.of_standard(self.prior, U[:, :d]), U[:, d:]

    def learn(self) -> Iterator[Posterior]:
        self._meet_model()
        self._proposal = learn_density(
            lambda U: self._evaluate(U)[0], self.dim, self.evaluator.remaining, self.rng
        )
        self._parts: list[Posterior] = []
        yield from ()

    def refine(self) -> Iterator[Posterior]:
        if remaining := self.evaluator.remaining:
            self._parts.append(Posterior.draw(self._proposal, self._evaluate, remaining, self.dim, self.rng))
        self.posterior = Posterior.joined(self._parts)
        yield from ()

    def error(self) -> LikelihoodError:
        return LikelihoodError()

    def log_likelihood(self, X: FloatArray, evaluator: Evaluator | None = None) -> FloatArray:
        """Return it at physical points, with any unknown noise integrated out."""
        assert evaluator is not None
        return self._marginal(self._measured(evaluator.run_whole(X)).outputs, 0.0)

    def _marginal(self, outputs: FloatArray, variances: Any) -> FloatArray:
        centre, spread = self.posterior.moments(self.posterior.U[:, self.prior.standard_dim :])
        return self.likelihood.marginal(outputs, variances, centre, spread)

    def _meet_model(self) -> list[Runs]:
        """Make one run alone, so that measurements of the wrong shape cost no more."""
        made: list[Runs] = []
        while not (made and made[-1].width):
            if len(made) >= self.evaluator.budget // 2:
                raise Runs.join(made).error(self.prior.names, "No run has finished: check the model itself.")
            U = bool(made) * self.rng.standard_normal((1, self.prior.standard_dim))
            made.append(self.evaluator.run_whole(self.prior.from_standard(U)))
        self.likelihood = self.problem._likelihood(made[-1].outputs.shape[1], made[-1].names)
        self.likelihood(self._measured(made[-1]).outputs, 0.0, np.zeros((1, self.likelihood.n_unknown)))
        return made

    def _measured(self, runs: Runs) -> Runs:
        return Runs(runs.X, runs.outputs[:, self.likelihood.columns], runs.errors)

    def _evaluate(self, U: FloatArray) -> tuple[FloatArray, FloatArray]:
        points, scores = self.split(U)
        outputs = self._measured(self.evaluator.run_whole(points.X)).outputs
        return self.likelihood(outputs, 0.0, scores), outputs


class OnSurrogate(OnModel):
    """The same on a surrogate, which is refitted after each batch drawn from the posterior so far."""

    def __init__(
        self, problem: CalibrationProblem, evaluator: Evaluator, rng: np.random.Generator, surrogate: Any
    ) -> None:
        super().__init__(problem, evaluator, rng)
        self.batch_size, evaluator.batch_size = evaluator.batch_size, None
        self.emulator = Emulator(evaluator.problem, surrogate, evaluator.budget, rng)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.emulator.loop.training.name

    def learn(self) -> Iterator[Posterior]:
        evaluator, dim = self.evaluator, self.prior.standard_dim
        n = int(max(MIN_RUNS - 1, min(_FIRST_PER_INPUT * dim, _FIRST_SHARE * evaluator.budget)))
        points = Points.of_standard(self.prior, self._anywhere(n))
        self.emulator.loop.training.rehearse(points)
        made = self._meet_model()
        runs = self._measured(Runs.join([*made, evaluator.run_whole(points.X[: evaluator.remaining])]))
        check_enough_finished(runs, self.prior.names)
        outputs, scores = runs.outputs[~runs.crashed], np.zeros(self.likelihood.n_unknown)
        self.emulator.take(
            runs, np.zeros(len(runs.X), dtype=bool), self.likelihood.precision(outputs, scores)
        )
        yield from self.refine()

    def refine(self) -> Iterator[Posterior]:
        evaluator = self.evaluator
        if not evaluator.remaining and hasattr(self, "posterior"):
            return
        self.emulator.extend(evaluator.budget)
        size = int(self.batch_size or max(6, math.ceil(evaluator.remaining / _BATCHES)))
        while evaluator.remaining:
            yield self._sample(_ROUGH_POINTS)
            U, drawn = self._next_batch(min(size, evaluator.remaining))
            runs = self._measured(evaluator.run_whole(self.prior.from_standard(U)))
            self.emulator.take(runs, drawn, self._precision())
        self._sample(_FINE_POINTS, effort=2)

    def error(self) -> LikelihoodError:
        """Compare the true log likelihood with that of the folds, at the runs drawn from the posterior."""
        emulator, posterior = self.emulator, self.posterior
        rows, means, variances = emulator.held_out()
        scores = posterior.moments(self.split(posterior.U)[1])[0][np.newaxis]
        used, true = (
            self.likelihood(means, variances, scores),
            self.likelihood(emulator.runs.outputs[rows], 0.0, scores),
        )
        least = posterior.quantiles(self.likelihood(posterior.outputs, 0.0, scores), _BULK)
        counted = emulator.drawn[rows] & (self.likelihood(means, 0.0, scores) >= least)
        remedy = "Raise the budget, or pass surrogate=None if the model is quick."
        if counted.sum() < _LEAST_MEASURED:
            concern = (
                f"Only {counted.sum()} runs lie in the posterior, too few to check the surrogate. {remedy}"
            )
            return LikelihoodError(1.0, math.inf, (concern,))
        # An error past this says only that one of the two likelihoods is all but 0.
        errors = np.clip(true[counted] - used[counted], -10, 10)
        spread, size = float(errors.std(ddof=1)), float(root_mean_square(errors))
        concern = (
            f"The surrogate's errors change the log likelihood by about {size:.2g}, over {MAX_ERROR}, so the "
            f"posterior may be off by as many standard deviations. {remedy}"
        )
        return LikelihoodError(spread, size, (concern,) * (size > MAX_ERROR))

    def log_likelihood(self, X: FloatArray, evaluator: Evaluator | None = None) -> FloatArray:
        points = Points(self.prior, X)
        return np.asarray(
            self._marginal(*self.emulator.predict(points)) + self.emulator.log_finishing(points)
        )

    def log_likelihood_by_fold(self, X: FloatArray) -> FloatArray:
        points = Points(self.prior, X)
        logs = [self._marginal(outputs, 0.0) for outputs in self.emulator.by_fold(points)]
        return np.asarray(np.array(logs) + self.emulator.log_finishing(points))

    def _evaluate(self, U: FloatArray) -> tuple[FloatArray, FloatArray]:
        points, scores = self.split(U)
        means, variances = self.emulator.predict(points)
        return self.likelihood(means, variances, scores) + self.emulator.log_finishing(points), means

    def _sample(self, n: int, effort: int = 1) -> Posterior:
        calls = effort * max(_LEARNING_CALLS, _CALLS_PER_INPUT * self.dim)
        with single_threaded():
            proposal = learn_density(lambda U: self._evaluate(U)[0], self.dim, calls, self.rng)
            self.posterior = Posterior.draw(proposal, self._evaluate, n, self.dim, self.rng)
        return self.posterior

    def _precision(self) -> FloatArray:
        rows = self.posterior.rows(200, self.rng)
        scores = self.split(self.posterior.U[rows])[1].mean(axis=0)
        return self.likelihood.precision(self.posterior.outputs[rows], scores)

    def _anywhere(self, n: int) -> FloatArray:
        return np.asarray(_FIRST_WIDTH * special.ndtri(even_design(n, self.prior.standard_dim, self.rng)))

    def _next_batch(self, n: int) -> tuple[FloatArray, BoolArray]:
        """Return the points, and which of them are drawn from the posterior."""
        posterior, rng, d = self.posterior, self.rng, self.prior.standard_dim
        early = 2 * self.evaluator.n_calls < self.evaluator.budget
        n_drawn = math.ceil(n / 2)
        n_anywhere = min(int(early * _ANYWHERE * n + rng.random()), n - n_drawn)
        points, scores = self.split(posterior.U)
        with single_threaded():
            means, variances = self.emulator.predict(points)
        doubt = np.minimum(np.sum(variances / self._precision() ** 2, axis=1), 1)
        bold = _FLATTENING * self.likelihood(means, _BOLDNESS**2 * variances, scores)
        bold += posterior.batch.log_ratios + np.log(doubt + 1e-300) / 2 + self.emulator.log_finishing(points)
        # The largest keys are a draw without replacement.
        drawn = np.argsort(-posterior.log_weights - rng.gumbel(size=len(bold)))[:n_drawn]
        ranked = np.argsort(-bold - rng.gumbel(size=len(bold)))
        rows = np.append(drawn, ranked[~np.isin(ranked, drawn)][: n - n_drawn - n_anywhere])
        U = np.vstack([posterior.U[rows, :d], _FIRST_WIDTH * rng.standard_normal((n_anywhere, d))])
        return U, np.arange(len(U)) < n_drawn
