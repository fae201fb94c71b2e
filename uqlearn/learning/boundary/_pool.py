"""Cheap weighted points around the surrogate's boundary, for its exceedance curve and the next runs."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special, stats

from uqlearn._support.checks import draw_seed
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import Problem, critical_value, quietly
from uqlearn.inputs import Inputs
from uqlearn.learning.fits._margins import Predictor
from uqlearn.models import Model
from uqlearn.propagation import learn_density
from uqlearn.rare import CrossEntropy
from uqlearn.sampling import SCRAMBLINGS, MixedProposal, Parts, Proposal, draw, log_importance
from uqlearn.surrogates import Points

# A pool's points while learning. The sampler that aims it, and a measurement, take multiples of this.
POOL_POINTS = 4096
# The sampler's calls for each input, at least.
_CALLS_PER_INPUT = 25
# Up to so many inputs it looks for no subspace, which would triple its time and gain little. A density can be
# learned in twice as many.
_FEW_INPUTS = 16
# The sampler aims at errors of up to so many deviations. Beyond that a sign counts as sure, since even a
# slight doubt about the bulk of the inputs would outweigh a rare event.
REACH = 2.5
# Steps are smoothed over this share of the failures' depth. Less leaves too few points in the band; more
# moves a ratio of probabilities, by its square.
_RESOLUTION = 0.1


def learn_proposal(predictor: Predictor, rng: np.random.Generator, *, rough: bool = False) -> Proposal:
    """Aim a sampler at wherever the true model may fail."""
    dim = predictor.problem.inputs.standard_dim
    # The sampler has to know which inputs are parts. Of any others it needs only the standard coordinates.
    inputs = predictor.problem.inputs if Parts.of(predictor.problem.inputs) else Inputs.standard_normal(dim)

    def plausible_margin(X: FloatArray) -> FloatArray:
        margin, std = predictor.margin(predictor.points(X if inputs.is_standard else inputs.to_standard(X)))
        return margin + std * rng.uniform(-REACH, REACH, len(X))

    vars(plausible_margin)["takes_codes"] = True

    few = dim <= _FEW_INPUTS
    budget = max(POOL_POINTS * (1 if rough and not few else 2), _CALLS_PER_INPUT * dim)
    # Only a proposal is of use here, and any limit on the levels rules out Markov moves.
    sampler = CrossEntropy(
        budget=budget, projection=None if few else "auto", max_levels=budget, random_state=draw_seed(rng)
    )
    with quietly(), single_threaded():
        problem = Problem(Model(plausible_margin, by_name=False, n_jobs=1), inputs, above=0)
        proposal: Proposal = sampler.fit(problem).proposal_
    if (tilt := predictor.tilt) is None or dim > 2 * _FEW_INPUTS:
        return proposal
    # The failures under the true density may lie elsewhere.
    resolution = Pool.draw(replace(predictor, tilt=None), proposal, POOL_POINTS, rng).resolution

    def log_size(U: FloatArray) -> FloatArray:
        margin, std = predictor.margin(points := predictor.points(U))
        return np.asarray(tilt(points.X) + special.log_ndtr(margin / np.hypot(std, resolution)))

    return MixedProposal((learn_density(log_size, dim, budget, rng), proposal), np.full(2, 1 / 2))


@dataclass(frozen=True, eq=False)
class Pool:
    """Points from a proposal, with their importance weights, predicted margins and expected errors."""

    proposal: Proposal
    U: FloatArray
    points: Points
    log_weights: FloatArray
    margin: FloatArray
    std: FloatArray

    @classmethod
    def draw(
        cls,
        predictor: Predictor,
        proposal: Proposal,
        n: int,
        rng: np.random.Generator,
        *,
        apart: bool = False,
    ) -> Self:
        """Draw in independent parts if asked, which gives a `sampling_error`."""
        with single_threaded():
            count = SCRAMBLINGS if apart else 1
            U = np.concatenate([draw(proposal, n // count, rng, quasi=True) for _ in range(count)])
            points = predictor.points(U)
            log_weights = log_importance(proposal, U) + (predictor.tilt(points.X) if predictor.tilt else 0)
            return cls(proposal, U, points, log_weights, *predictor.margin(points))

    @cached_property
    def weights(self) -> FloatArray:
        return np.asarray(np.exp(self.log_weights))

    @cached_property
    def terms(self) -> FloatArray:
        return np.asarray(self.weights * (self.margin >= 0))

    @cached_property
    def probability(self) -> float:
        """The probability that the surrogate fails."""
        return float(self.terms.mean())

    @property
    def sampling_error(self) -> float:
        """The relative half-width of that probability's own 95% interval."""
        means = self.terms.reshape(SCRAMBLINGS, -1).mean(axis=1) / (self.probability or 1)
        return float(critical_value(0.95, SCRAMBLINGS - 1) * stats.sem(means))

    @cached_property
    def efficiency(self) -> float:
        """The share of the points that count towards the probability, as an effective sample size."""
        terms = self.weights * special.ndtr(self.margin / self.std)
        return float(terms.mean() ** 2 / np.mean(terms**2)) if terms.max() > 1e-150 else 0.0

    @cached_property
    def depth(self) -> float:
        """The median margin of the surrogate's failures: raising the threshold so far halves them."""
        return self.margin_at(self.probability / 2) if self.probability else 0.0

    @property
    def resolution(self) -> float:
        """The thinnest band about the boundary that holds enough points."""
        return _RESOLUTION * self.depth

    @cached_property
    def log_band(self) -> FloatArray:
        """The log density of the boundary times the expected error: the probability in doubt."""
        width = np.hypot(self.std, self.resolution)
        return np.asarray(
            self.log_weights + stats.norm.logpdf(_capped(self.margin, width)) + np.log(self.std / width)
        )

    @cached_property
    def mean_std(self) -> float:
        """The mean expected error over the boundary's distribution."""
        return float(1 / (special.softmax(self.log_band) @ (1 / self.std)))

    def margin_at(self, probability: float) -> float:
        """Return the margin beyond which the surrogate has this probability, or ±inf past the pool."""
        order = np.argsort(-self.margin)
        reached = np.cumsum(self.weights[order]) / len(order)
        return (
            float(np.interp(probability, reached, self.margin[order], right=-math.inf))
            if probability
            else math.inf
        )

    def smoothed(self, margins: FloatArray) -> float:
        """Return the probability that such margins fail, with the step smoothed to the resolution."""
        return float(
            np.mean(self.weights[: len(margins)] * special.ndtr(_capped(margins, self.resolution + 1e-300)))
        )

    def changes(self, errors: FloatArray) -> FloatArray:
        """Return the share by which the probability would change, if all margins were off by each error."""
        moved = [self.smoothed(self.margin + error) for error in errors]
        return np.asarray(np.divide(moved, self.smoothed(self.margin)) - 1)


def subsample(log_sizes: FloatArray, n: int, rng: np.random.Generator) -> tuple[IntArray, FloatArray]:
    """Draw up to n different rows by priority sampling, with the log size that each stands for."""
    keys = log_sizes - np.log(rng.random(len(log_sizes)))
    order = np.argsort(-keys)[: n + 1]
    rows = order[:-1][np.isfinite(keys[order[:-1]])]
    return rows, np.maximum(log_sizes[rows], keys[order[-1]])


def _capped(margins: FloatArray, widths: FloatArray | float) -> FloatArray:
    return np.asarray(np.clip(margins, -1e100 * widths, 1e100 * widths) / widths)
