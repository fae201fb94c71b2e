"""The posterior by importance sampling from its modes: of the model itself, or of a surrogate."""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import special

from uqlearn._support.causes import Concern
from uqlearn._support.numerics import log_sum_exp
from uqlearn._support.typing import FloatArray
from uqlearn.calibration._emulator import Emulator
from uqlearn.calibration._likelihood import Likelihood, Outcome
from uqlearn.calibration._posterior import Density, Posterior, blocks
from uqlearn.calibration._problem import CalibrationProblem
from uqlearn.calibration.sampler._curved import BentMixture
from uqlearn.calibration.sampler._learner import Learner
from uqlearn.calibration.sampler._modes import Climber, Modes
from uqlearn.core import Evaluator
from uqlearn.inputs import Inputs, QuasiRandom
from uqlearn.models import Runs
from uqlearn.sampling import (
    Reservoir,
    WeightedSample,
    standard_logpdf,
    systematic_rows,
    weighted_batches,
)

# Of the points in hand, the most that seek the modes; of the rest, the most that learn the proposal; and
# of what is then left, the most that refine the best fit.
_SEARCHING, _LEARNING, _REFINING = 0.4, 0.65, 0.15
# No point is run this many prior deviations further out than a mode, or than the second: it has no weight.
_BEYOND, _FAR = 5.0, 8.0
# The responses that are kept from runs of the model: about so many numbers, and from so many to so many rows.
_KEPT_VALUES, _KEPT_ROWS = 2**22, (1000, 8000)
# The likelihood's unknowns are integrated out on so many nodes.
_NODES = 16
# The best fit starts from the best of so many points.
_STARTS = 500


@dataclass(frozen=True)
class LikelihoodError:
    """Over the posterior, the spread and the size of the true log likelihood less the one used."""

    spread: float = 0.0
    size: float = 0.0
    concerns: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Sampled:
    """A density with its modes, its proposal, its best fit and, once that is drawn, its posterior."""

    density: Density
    modes: Modes
    proposal: BentMixture
    best: FloatArray
    #: Whether a ridge of the posterior is known to run on past the proposal.
    unreached: bool = False
    posterior: Any = None
    #: Without an emulator, some of the posterior's points, each followed by its response.
    kept: Reservoir | None = None
    error: LikelihoodError = field(default_factory=LikelihoodError)

    @classmethod
    def on_model(cls, problem: CalibrationProblem, evaluator: Evaluator, rng: np.random.Generator) -> Self:
        """Learn a proposal. One run is made alone, so that measurements of the wrong shape cost no more."""
        made, prior, settings = list[Runs](), problem._parameters, problem._settings
        while not (made and made[-1].width):
            if len(made) >= evaluator.budget // 2:
                raise Runs.join(made).error(
                    evaluator.problem.inputs.names, "No run has finished: check the model itself."
                )
            X = prior.from_standard(bool(made) * rng.standard_normal((1, prior.standard_dim)))
            made.append(evaluator.run_whole(settings.beside(X)[:1]))
        density = Density(prior, likelihood_of(problem, made[-1]), evaluator=evaluator)
        return cls.learned(density, evaluator.remaining // len(settings), None, rng)

    @classmethod
    def learned(
        cls, density: Density, n: int, last: Self | None, rng: np.random.Generator, *, thorough: bool = True
    ) -> Self:
        """Find the modes, fit a proposal and refine the best fit, from some of n points."""
        dim, climber = density.dim, Climber(density, int(_SEARCHING * n), thorough=thorough)
        modes = climber.search(last.modes.U[:4] if last else np.empty((0, dim)), rng)
        n -= int(_SEARCHING * n) - climber.left
        learner = Learner(BentMixture.about(modes, density.variables), climber if thorough else None)
        sampled = cls(density, modes, learner.proposal, np.zeros(dim))
        sample, spent = learner.learn(sampled._evaluate, int(_LEARNING * n), sampled._reach, rng)
        sampled, n = replace(sampled, proposal=learner.proposal, unreached=learner.unreached), n - spent
        if not thorough:
            return sampled
        top = np.argsort(-sample.values - standard_logpdf(sample.U))[:_STARTS]
        top = top[: max(np.isfinite(sample.values[top]).sum(), 1)]
        start = sample.U[top[np.argmax(sample.values[top] + density.log_physical_prior(sample.U[top]))]]
        climber = replace(climber, left=int(_REFINING * n), log_prior=density.log_physical_prior)
        ends = climber.climb(start[np.newaxis])
        ends = ends.joined(climber.climb(modes.U[:3], ends.heights[0])) if ends.heights[0] > -np.inf else ends
        return replace(sampled, best=ends.U[0])

    @property
    def emulator(self) -> Emulator | None:
        return self.density.emulator

    @property
    def likelihood(self) -> Likelihood:
        return self.density.likelihood

    def physical(self, U: FloatArray, prior: Inputs) -> FloatArray:
        """Return the values of all the prior's parameters, be they the model's or the likelihood's."""
        X = self.density.split(U)[0]
        if prior is self.density.parameters:
            return X
        own = dict(zip(self.density.parameters.names, X.T, strict=True)) | self.unknowns(U)
        return np.column_stack(
            [own.get(each.name, np.full(len(U), each.constant)) for each in prior.variables]
        )

    def unknowns(self, U: FloatArray) -> dict[str, FloatArray]:
        """Return the values of the likelihood's unknowns."""
        pairs = zip(self.likelihood.unknown, U[:, self.density.parameters.standard_dim :].T, strict=True)
        return {each.name: each.from_score(z) for each, z in pairs}

    def with_draws(self, n: int, rng: np.random.Generator) -> Self:
        """Add n weighted points to the posterior."""
        density, parts, kept = self.density, [*filter(None, [self.posterior])], copy.copy(self.kept)
        if kept is None and self.emulator is None:
            width = density.dim + density.parameters.dim + density.n_cells
            kept = Reservoir(width, rng, int(np.clip(_KEPT_VALUES // width, *_KEPT_ROWS)))
        for batch in weighted_batches(self.proposal, n, density.dim, rng) if n else ():
            logs = self._evaluate(batch.U, kept, batch.log_ratios)
            parts.append(Posterior(replace(batch, U=np.clip(batch.U, -self._reach, self._reach)), logs))
        return replace(self, posterior=Posterior.joined(parts), kept=kept)

    def typical(self, n: int, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        """Return n equally weighted points with their responses. This makes no run."""
        posterior, density = self.posterior, self.density
        U = posterior.U[posterior.rows(n, rng)]
        if self.kept is None:
            return U, density.respond(density.split(U)[0])
        rows = self.kept.U[rng.permutation(systematic_rows(self.kept.weights, n, rng.random()))]
        return rows[:, : density.dim], rows[:, density.dim :]

    def judged(self) -> tuple[float, dict[str, Any], list[str]]:
        """Return the evidence's relative error, and the figures and the verdict on the sampling."""
        error, figures, concerns = self.posterior.judged(
            remedy := "Raise the budget, or fix some parameters."
        )
        finding = "The posterior is a thin ridge, which runs on past the part that was sampled."
        return error, figures, concerns or [Concern("not_converged", finding, remedy)] * self.unreached

    def precision(self, rng: np.random.Generator) -> FloatArray:
        """Return how finely the measurements can tell each cell, about the posterior."""
        U, responses = self.typical(200, rng)
        return self.likelihood.precision(self.density.cells(responses), self.density.split(U)[1].mean(axis=0))

    def log_likelihood(self, X: FloatArray, given: dict[int, FloatArray], evaluator: Evaluator | None) -> Any:
        """Return it at the model's parameters. Its unknowns are integrated out, but for `given` scores."""
        density, logs = replace(self.density, evaluator=evaluator), np.empty(len(X))
        for rows in blocks(len(X), density.n_cells):
            logs[rows] = self._marginal(density.respond(X[rows]), {k: z[rows] for k, z in given.items()}, 1)
        return logs

    def log_likelihood_by_fold(self, X: FloatArray, given: dict[int, FloatArray]) -> FloatArray:
        assert self.emulator is not None
        folds = self.emulator.by_fold(X, self.emulator.respond(X))
        return np.array([self._marginal(np.hstack([X, each]), given, 0) for each in folds])

    def _marginal(self, responses: FloatArray, given: dict[int, FloatArray], doubt: float) -> FloatArray:
        """Integrate on nodes about the posterior, shifted at random for each point so as to leave no bias."""
        scores = np.zeros((len(responses), len(self.likelihood.unknown)))
        for place, z in given.items():
            scores[:, place] = z
        if not len(free := np.delete(np.arange(scores.shape[1]), list(given))):
            return np.asarray(self.density.of(responses, scores, doubt=doubt))
        posterior, rng, terms = self.posterior, np.random.default_rng(0), []
        sample = WeightedSample(
            posterior.U[:, self.density.parameters.standard_dim + free], posterior.log_weights, scores
        )
        centre = sample.mean()
        root = np.linalg.cholesky(sample.covariance() + 1e-12 * np.eye(len(free))) * (1 + 1.5 / len(free))
        shifts = rng.random((len(scores), len(free)))
        for node in QuasiRandom("sobol", len(free), rng).uniform(_NODES):
            normals = special.ndtri(np.clip((node + shifts) % 1, 1e-15, None))
            scores[:, free] = centre + normals @ root.T
            logs = standard_logpdf(scores[:, free]) - standard_logpdf(normals)
            terms.append(logs + self.density.of(responses, scores, doubt=doubt))
        return np.asarray(log_sum_exp(np.array(terms)) + np.log(root.diagonal()).sum() - math.log(_NODES))

    @property
    def _reach(self) -> FloatArray:
        return np.asarray(np.abs(self.modes.U).max(axis=0, initial=_FAR - _BEYOND) + _BEYOND)

    def _evaluate(self, U: FloatArray, kept: Reservoir | None = None, log_ratios: Any = None) -> FloatArray:
        """Return the log likelihoods, and offer the points with their responses to a reservoir."""
        logs, near = np.full(len(U), -np.inf), np.flatnonzero(np.all(np.abs(U) < self._reach, axis=1))

        def keep(rows: slice, responses: FloatArray, found: FloatArray) -> None:
            if kept is not None:
                kept.add(np.hstack([U[near[rows]], responses]), log_ratios[near[rows]] + found)

        logs[near] = self.density(U[near], keep)
        return logs


def likelihood_of(problem: CalibrationProblem, runs: Runs) -> Likelihood:
    """Match the measurements with the outputs that some runs have, and try the likelihood on one."""
    likelihood = problem._likelihood(runs.outputs.shape[1], runs.names)
    row = np.flatnonzero(~runs.crashed)[:1]
    cells = np.tile(runs.outputs[row][:, likelihood.columns], len(likelihood.settings))
    outcome = Outcome(runs.X[row, : problem._parameters.dim], cells, real=len(likelihood.settings) == 1)
    likelihood(outcome, np.zeros((1, len(likelihood.unknown))))
    return likelihood
