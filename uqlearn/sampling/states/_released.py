"""The proposal for single rare values that version 0.2 fitted, as far as its pickles need it to go on."""

from dataclasses import dataclass

import numpy as np

from uqlearn._support.numerics import log_sum_exp
from uqlearn._support.typing import FloatArray
from uqlearn.sampling.proposals._gaussian import standard_logpdf
from uqlearn.sampling.states._parts import RareValue


@dataclass(frozen=True, eq=False)
class RareValueProposal:
    """`shares` has a row for each value, and a column for each of the `centres`."""

    values: tuple[RareValue, ...]
    centres: FloatArray
    shares: FloatArray

    def sample(self, n: int, rng: np.random.Generator) -> FloatArray:
        chosen = rng.choice(self.shares.size, n, p=self.shares.ravel() / self.shares.sum())
        owners, places = np.divmod(chosen, len(self.centres))
        U = self.centres[places] + rng.standard_normal((n, self.centres.shape[1]))
        for owner, value in enumerate(self.values):
            U[owners == owner] = value.imposed(U[owners == owner], rng)
        return U

    def logpdf(self, U: FloatArray) -> FloatArray:
        ratios = []
        for value, shares in zip(self.values, self.shares, strict=True):
            centres = np.where(np.arange(U.shape[1]) == value.axis, 0, self.centres)
            fixed = np.log(shares / value.probability + 1e-300) - np.sum(centres**2, axis=1) / 2
            ratios.append(np.where(value.holds(U), log_sum_exp(centres @ U.T + fixed[:, None]), -np.inf))
        return standard_logpdf(U) + log_sum_exp(np.array(ratios))
