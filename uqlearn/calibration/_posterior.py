"""The posterior's density and a weighted sample of it.

Both are in standard space: that of the model's parameters, then a score for each unknown of the likelihood.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from uqlearn._support.numerics import log_sum_exp, normalise
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.calibration._emulator import Emulator
from uqlearn.calibration._likelihood import Likelihood, Outcome
from uqlearn.core import Evaluator
from uqlearn.inputs import Inputs, Variable
from uqlearn.sampling import TermSums, WeightedBatch, standard_logpdf, systematic_rows

# The numbers held at once, for the likelihood and for the model's outputs. They bound the memory.
_BLOCK, _RUN_BLOCK = 2**17, 2**21


def blocks(n: int, width: int, most: int = _RUN_BLOCK) -> Iterator[slice]:
    step = max(most // width, 1)
    return (slice(start, start + step) for start in range(0, n, step))


@dataclass(frozen=True, eq=False)
class Density:
    """The likelihood of points, through an emulator or else the model's evaluator.

    What costs runs is a point's *response*: its parameters, and its cells or the emulator's few figures.
    """

    parameters: Inputs
    likelihood: Likelihood
    emulator: Emulator | None = None
    evaluator: Evaluator | None = None

    @property
    def variables(self) -> list[Variable]:
        """A variable for each coordinate."""
        return [*self.parameters.random_variables, *self.likelihood.unknown]

    @property
    def dim(self) -> int:
        return len(self.variables)

    @property
    def n_cells(self) -> int:
        return len(self.likelihood.settings) * len(self.likelihood.columns)

    def split(self, U: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the model's parameters at standard points, and the scores of the likelihood's unknowns."""
        d = self.parameters.standard_dim
        return self.parameters.from_standard(U[:, :d]), U[:, d:]

    def scores(self, U: FloatArray) -> FloatArray:
        """Return each variable's own normal score."""
        d, copula = self.parameters.standard_dim, self.parameters.copula
        return U if copula is None else np.hstack([copula.from_standard(U[:, :d]), U[:, d:]])

    def log_physical_prior(self, U: FloatArray) -> FloatArray:
        """Return the prior's log density in the variables' own units, where its mode is to be found."""
        logs = standard_logpdf(U)
        with np.errstate(all="ignore"):
            for variable, z in zip(self.variables, self.scores(U).T, strict=True):
                logs += variable.logpdf(variable.from_score(z)) + z**2 / 2
        return np.where(np.isfinite(logs), logs, -np.inf)

    def respond(self, X: FloatArray) -> FloatArray:
        """Return the responses of physical parameters."""
        if self.emulator is not None:
            with single_threaded():
                return np.hstack([X, self.emulator.respond(X)])
        assert self.evaluator is not None
        outputs = self.evaluator.run_whole(self.likelihood.settings.beside(X)).outputs
        return np.hstack([X, outputs[:, self.likelihood.columns].reshape(len(X), -1)])

    def cells(self, responses: FloatArray) -> FloatArray:
        return self._outcome(responses)[0].cells

    def of(self, responses: FloatArray, scores: FloatArray, *, doubt: float = 1, real: bool = False) -> Any:
        """Return the log likelihood, with the emulator's deviations multiplied by `doubt`."""
        logs, n_shared = np.empty(len(responses)), len(self.emulator.basis) if self.emulator else 0
        with single_threaded():
            for rows in blocks(len(logs), self.likelihood.width(n_shared), _BLOCK):
                outcome, finishing = self._outcome(responses[rows], doubt, real)
                logs[rows] = self.likelihood(outcome, scores[rows]) + finishing
        return logs

    def __call__(self, U: FloatArray, keep: Callable[..., None] | None = None) -> FloatArray:
        """Return the log likelihood of standard points. `keep` is shown some rows' responses and logs."""
        logs = np.empty(len(U))
        for rows in blocks(len(U), self.n_cells):
            X, scores = self.split(U[rows])
            logs[rows] = self.of(responses := self.respond(X), scores, real=True)
            if keep is not None:
                keep(rows, responses, logs[rows])
        return logs

    def _outcome(self, responses: FloatArray, doubt: float = 1, real: bool = False) -> tuple[Outcome, Any]:
        """Return the log of the chance that the model does not crash, too."""
        X, rest = np.hsplit(responses, [self.parameters.dim])
        if self.emulator is None:
            return Outcome(X, rest, real=real), 0.0
        cells, (stds, finishing) = self.emulator.cells(rest), self.emulator.doubts(rest)
        return Outcome(X, cells, *((self.emulator.basis, doubt * stds) if doubt else ())), finishing


@dataclass(frozen=True, eq=False)
class Posterior:
    batch: WeightedBatch
    log_likelihoods: FloatArray

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        columns = zip(
            *((p.U, p.batch.log_ratios, p.batch.sizes, p.log_likelihoods) for p in parts), strict=True
        )
        U, log_ratios, sizes, logs = map(np.concatenate, columns)
        return cls(WeightedBatch(U, log_ratios, sizes), logs)

    @property
    def U(self) -> FloatArray:
        return self.batch.U

    @cached_property
    def log_weights(self) -> FloatArray:
        return self.batch.log_ratios + self.log_likelihoods

    @cached_property
    def log_evidence(self) -> float:
        return float(log_sum_exp(self.log_weights)) - math.log(len(self.U))

    @cached_property
    def weights(self) -> FloatArray:
        if self.log_evidence == -math.inf:
            raise ValueError(
                f"The likelihood is 0 at all {len(self.U):,} points tried. Check the measurements' units and "
                "the prior, or give a log_likelihood that falls off gradually."
            )
        return normalise(self.log_weights)

    def rows(self, n: int, rng: np.random.Generator) -> IntArray:
        """Return the rows of n equally weighted draws."""
        return np.asarray(rng.permutation(systematic_rows(self.weights, n, rng.random())))

    def moments(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the means and standard deviations of some columns."""
        counted = self.weights > 0
        mean = values[0] + self.weights[counted] @ (values[counted] - values[0])
        return mean, np.sqrt(self.weights[counted] @ (values[counted] - mean) ** 2)

    def quantiles(self, values: FloatArray, levels: Any) -> FloatArray:
        return np.asarray(np.quantile(values, levels, axis=0, weights=self.weights, method="inverted_cdf"))

    def sampling_errors(self, values: FloatArray) -> FloatArray:
        """Return the standard errors of the columns' means, from the spread between the groups."""
        totals = self.batch.sum_by_group(self.weights[:, np.newaxis] * (values - self.moments(values)[0]))
        return np.asarray(np.linalg.norm(totals, axis=0) * math.sqrt(len(totals) / max(len(totals) - 1, 1)))

    def judged(self, remedy: str) -> tuple[float, dict[str, Any], list[str]]:
        """Return the evidence's relative standard error, and the figures and the verdict on the weights."""
        sums = TermSums()
        sums.add(self.batch, len(self.U) * self.weights[:, np.newaxis])
        return float(sums.average()[0].std_error[0]), *sums.judge(remedy)
