"""A weighted sample of the posterior, in the prior's standard space with a column for each unknown noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from uqlearn._support.numerics import log_sum_exp, normalise
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.sampling import Proposal, TermSums, WeightedBatch, systematic_rows, weighted_batches

#: Gives standard points their log likelihoods, and the outputs behind those.
Evaluate = Callable[[FloatArray], tuple[FloatArray, FloatArray]]


@dataclass(frozen=True, eq=False)
class Posterior:
    batch: WeightedBatch
    log_likelihoods: FloatArray
    outputs: FloatArray

    @classmethod
    def draw(cls, proposal: Proposal, evaluate: Evaluate, n: int, dim: int, rng: np.random.Generator) -> Self:
        return cls.joined([cls(each, *evaluate(each.U)) for each in weighted_batches(proposal, n, dim, rng)])

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        columns = zip(
            *((p.batch.U, p.batch.log_ratios, p.batch.sizes, p.log_likelihoods, p.outputs) for p in parts),
            strict=True,
        )
        U, log_ratios, sizes, *rest = map(np.concatenate, columns)
        return cls(WeightedBatch(U, log_ratios, sizes), *rest)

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
