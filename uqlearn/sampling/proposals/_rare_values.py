"""Visiting the rare values of discrete inputs, each of which is a thin slab in standard normal space."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import stats

from uqlearn._support.labels import label_of
from uqlearn._support.numerics import log_sum_exp
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.inputs import Inputs
from uqlearn.sampling.proposals._gaussian import standard_logpdf

# A value is rare below this probability: a level of an ordinary search then holds a handful of them.
_RARE = 0.01
# An ordered input with more values than this has tails that a search can follow, like a continuous one.
_FEW_VALUES = 8


@dataclass(frozen=True)
class RareValue:
    """A value with its probability, and the scores between which one axis of U gives it."""

    name: str
    label: str
    probability: float
    axis: int
    low: float
    high: float

    def holds(self, U: FloatArray) -> FloatArray:
        return np.asarray((self.low < U[:, self.axis]) & (U[:, self.axis] <= self.high), dtype=float)

    def imposed(self, U: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return the points with this value in place of their own."""
        U = U.copy()
        U[:, self.axis] = stats.truncnorm.rvs(self.low, self.high, size=len(U), random_state=rng)
        return U


def rare_values(inputs: Inputs, least: float = 0.0, most: float = _RARE) -> list[RareValue]:
    """List those of the independent inputs whose probabilities lie between these, the likeliest first."""
    dependent, found = {axis for block in inputs.dependent_blocks for axis in block}, []
    for axis, variable in enumerate(inputs.random_variables):
        steps = variable.steps
        if steps is None or axis in dependent or not (variable.labels or len(steps.values) <= _FEW_VALUES):
            continue
        edges = [-np.inf, *steps.thresholds, np.inf]
        for place in np.flatnonzero((least < steps.masses) & (steps.masses < most)):
            label = label_of(variable.name, steps.values[place], variable.labels)
            found.append(
                RareValue(variable.name, label, steps.masses[place], axis, *edges[place : place + 2])
            )
    return sorted(found, key=lambda value: -value.probability)


@dataclass(frozen=True, eq=False)
class RareValueProposal:
    """A mixture of unit normal distributions, in each of which one input is held at a rare value.

    `shares` has a row for each value, and a column for each of the `centres`.
    """

    values: tuple[RareValue, ...]
    centres: FloatArray
    shares: FloatArray

    @classmethod
    def on_the_way_to(cls, failures: FloatArray, values: list[RareValue]) -> Self:
        """A value that makes failure likelier brings it nearer, so the centres start at the origin."""
        centres = np.vstack([0 * failures[:1], failures / 3, 2 * failures / 3, failures])
        along = np.repeat([1.0, 1 / len(failures)], [1, 3 * len(failures)]) / 4
        return cls(tuple(values), centres, np.outer(np.full(len(values), 1 / len(values)), along))

    def sample(self, n: int, rng: np.random.Generator) -> FloatArray:
        owners, places = self._components(n, rng)
        U = self.centres[places] + rng.standard_normal((n, self.centres.shape[1]))
        for owner, value in enumerate(self.values):
            U[owners == owner] = value.imposed(U[owners == owner], rng)
        return U

    def logpdf(self, U: FloatArray) -> FloatArray:
        return standard_logpdf(U) + log_sum_exp(np.array([log_sum_exp(part) for part in self._log_ratios(U)]))

    def refitted(self, U: FloatArray, weights: FloatArray) -> Self:
        """Move half of the shares to where weighted failures lie, and drop the values that none has."""
        logs = np.array(self._log_ratios(U))
        claims = np.exp(logs - log_sum_exp(logs.reshape(-1, len(U)))) @ weights
        kept = claims.sum(axis=1) > 0
        even = self.shares[kept] * np.sqrt(claims[kept].sum(axis=1, keepdims=True))
        shares = (claims[kept] / claims.sum() + even / even.sum()) / 2
        return type(self)(tuple(np.array(self.values)[kept]), self.centres, shares)

    def _components(self, n: int, rng: np.random.Generator) -> tuple[IntArray, IntArray]:
        chosen = rng.choice(self.shares.size, n, p=self.shares.ravel() / self.shares.sum())
        return np.divmod(chosen, len(self.centres))

    def _log_ratios(self, U: FloatArray) -> list[FloatArray]:
        """Return for each value the (centres, n) logs of share × density, over the standard normal's."""
        ratios = []
        for value, shares in zip(self.values, self.shares, strict=True):
            centres = np.where(np.arange(U.shape[1]) == value.axis, 0, self.centres)
            with np.errstate(divide="ignore"):
                fixed = np.log(shares / value.probability) - np.sum(centres**2, axis=1) / 2
                ratios.append(centres @ U.T + fixed[:, np.newaxis] + np.log(value.holds(U)))
        return ratios
