"""Cheap points around the surrogate's failure region, from which true runs are chosen."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from uqlearn._checks import draw_seed
from uqlearn._typing import FloatArray
from uqlearn.core import Problem
from uqlearn.exceptions import ReliabilityWarning
from uqlearn.inputs import Inputs
from uqlearn.models import Model
from uqlearn.pipeline._emulator import FULL_ERROR, Emulator
from uqlearn.rare import CrossEntropy
from uqlearn.sampling import Proposal
from uqlearn.sampling._gaussian import standard_logpdf
from uqlearn.sampling._loop import draw

_SAMPLER_CALLS = 8000


def learn_proposal(emulator: Emulator, dim: int, rng: np.random.Generator) -> Proposal:
    """Aim a sampler at wherever the true model may fail: the margin is drawn from the emulator's belief."""

    def plausible_margin(U: FloatArray) -> FloatArray:
        margin, std = emulator.margin(U)
        return margin + std * rng.standard_normal(len(U))

    sampler = CrossEntropy(budget=max(_SAMPLER_CALLS, 25 * dim), random_state=draw_seed(rng))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        proposal: Proposal = sampler.fit(
            Problem(Model(plausible_margin, n_jobs=1), Inputs.standard_normal(dim), above=0)
        ).proposal_
    return proposal


def log_weights(proposal: Proposal, U: FloatArray) -> FloatArray:
    return standard_logpdf(U) - proposal.logpdf(U)


@dataclass(frozen=True, eq=False)
class Pool:
    """Points from a proposal, with their importance weights and the emulator's opinion of each."""

    proposal: Proposal
    U: FloatArray
    log_weights: FloatArray
    margin: FloatArray
    std: FloatArray
    common_error: float

    @classmethod
    def draw(cls, emulator: Emulator, proposal: Proposal, n: int, rng: np.random.Generator) -> "Pool":
        U = draw(proposal, n, rng, quasi=True)
        return cls(proposal, U, log_weights(proposal, U), *emulator.margin(U), emulator.common_error)

    @cached_property
    def weights(self) -> FloatArray:
        return np.exp(self.log_weights)

    @cached_property
    def score(self) -> FloatArray:
        """The margin in deviations."""
        return self.margin / self.std

    @cached_property
    def probability(self) -> float:
        """The probability that the surrogate fails."""
        return float(np.mean(self.weights * (self.margin >= 0)))

    @cached_property
    def efficiency(self) -> float:
        """The share of the points that count towards the probability, as an effective sample size."""
        terms = self.weights * special.ndtr(self.score)
        return float(terms.mean() ** 2 / np.mean(terms**2)) if terms.max() > 1e-150 else 0.0

    @cached_property
    def factors(self) -> tuple[float, float]:
        """Bounds on the true probability over the surrogate's."""
        if not self.probability:
            return 0.0, math.inf
        lost, gained = self._doubtful_mass(self.common_error)
        # Errors that cancel along the boundary still add failures, since the safe side is the denser one.
        all_lost, all_gained = self._doubtful_mass(max(FULL_ERROR, self.common_error))
        return 1 - lost, 1 + min(all_gained, gained + max(0, all_gained - all_lost) / 4)

    def _doubtful_mass(self, error: float) -> tuple[float, float]:
        """Return the shares of the probability lost and gained if the boundary is off by so many deviations.

        The doubt fades to nothing at twice that distance. A few runs cannot rule out failures in the bulk,
        and a Gaussian tail there would outweigh any rare event.
        """
        doubt = self.weights * np.maximum(0, 1 - np.abs(self.score) / (2 * error)) / self.probability
        failing = self.margin >= 0
        return float(np.mean(doubt * failing)), float(np.mean(doubt * ~failing))

    @property
    def doubt(self) -> float:
        """The further of the two bounds, relative to the probability."""
        return max(1 - self.factors[0], self.factors[1] - 1)

    @property
    def interval(self) -> tuple[float, float]:
        if not self.probability:
            return 0.0, 1.0
        return self.probability * self.factors[0], min(1.0, self.probability * self.factors[1])
