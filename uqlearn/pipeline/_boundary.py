"""Cheap weighted points around the surrogate's boundary, for its exceedance curve and the next runs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from uqlearn._support.checks import draw_seed
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray
from uqlearn.core import Problem, quietly
from uqlearn.inputs import Inputs
from uqlearn.models import Model
from uqlearn.pipeline._belief import Belief
from uqlearn.propagation import learn_density
from uqlearn.rare import CrossEntropy
from uqlearn.sampling import MixedProposal, Proposal, draw, log_importance
from uqlearn.surrogates import Points

# The sampler's calls of the surrogate, at least and for each input; and the share of them for a rough aim.
_SAMPLER_CALLS, _CALLS_PER_INPUT, _ROUGH = 8000, 25, 0.4
# Up to so many inputs it looks for no subspace, which would triple its time and gain little.
_FEW_INPUTS = 16
# The sampler aims at errors this much larger than expected, so that the pool reaches past the band.
_REACH = 1.5
# Steps are smoothed over this share of the failures' depth. Less leaves too few points in the band; more
# moves a ratio of probabilities, by its square.
_RESOLUTION = 0.1
# A density can be learned in up to so many inputs. Beside it, the plain proposal keeps this share.
_DENSITY_INPUTS, _UNTILTED = 30, 0.3


def learn_proposal(
    belief: Belief, rng: np.random.Generator, *, rough: bool = False, reach: float = _REACH
) -> Proposal:
    """Aim a sampler at wherever the true model may fail."""
    dim = belief.problem.inputs.standard_dim

    def plausible_margin(U: FloatArray) -> FloatArray:
        margin, std = belief.margin(belief.points(U))
        return margin + reach * std * rng.standard_normal(len(U))

    few = dim <= _FEW_INPUTS
    budget = max(int(_SAMPLER_CALLS * (_ROUGH if rough and not few else 1)), _CALLS_PER_INPUT * dim)
    # Only a proposal is of use here, and a limit on the levels rules out Markov moves.
    sampler = CrossEntropy(
        budget=budget, projection=None if few else "auto", max_levels=40, random_state=draw_seed(rng)
    )
    with quietly(), single_threaded():
        proposal: Proposal = sampler.fit(
            Problem(Model(plausible_margin, n_jobs=1), Inputs.standard_normal(dim), above=0)
        ).proposal_
    return proposal if belief.tilt is None or dim > _DENSITY_INPUTS else _with_tilt(belief, proposal, rng)


def _with_tilt(belief: Belief, untilted: Proposal, rng: np.random.Generator) -> Proposal:
    """Add a proposal for the failures under the true density, which may lie elsewhere."""
    resolution = BoundaryPool.draw(replace(belief, tilt=None), untilted, _SAMPLER_CALLS // 4, rng).resolution

    def log_size(U: FloatArray) -> FloatArray:
        assert belief.tilt is not None
        margin, std = belief.margin(points := belief.points(U))
        return np.asarray(
            belief.tilt(points.X) + special.log_ndtr(margin / np.hypot(_REACH * std, resolution))
        )

    tilted = learn_density(log_size, belief.problem.inputs.standard_dim, _SAMPLER_CALLS, rng)
    return MixedProposal((tilted, untilted), np.array([1 - _UNTILTED, _UNTILTED]))


@dataclass(frozen=True, eq=False)
class BoundaryPool:
    """Points from a proposal, with their importance weights, predicted margins and expected errors."""

    proposal: Proposal
    U: FloatArray
    points: Points
    log_weights: FloatArray
    margin: FloatArray
    std: FloatArray

    @classmethod
    def draw(cls, belief: Belief, proposal: Proposal, n: int, rng: np.random.Generator) -> Self:
        with single_threaded():
            U = draw(proposal, n, rng, quasi=True)
            points = belief.points(U)
            log_weights = log_importance(proposal, U) + (belief.tilt(points.X) if belief.tilt else 0)
            return cls(proposal, U, points, log_weights, *belief.margin(points))

    def under(self, belief: Belief) -> Self:
        """Return the same points, as another belief sees them."""
        with single_threaded():
            margin, std = belief.margin(self.points)
        return replace(self, margin=margin, std=std)

    @cached_property
    def weights(self) -> FloatArray:
        return np.exp(self.log_weights)

    @cached_property
    def probability(self) -> float:
        """The probability that the surrogate fails."""
        return float(np.mean(self.weights * (self.margin >= 0)))

    @cached_property
    def efficiency(self) -> float:
        """The share of the points that count towards the probability, as an effective sample size."""
        terms = self.weights * special.ndtr(self.margin / self.std)
        return float(terms.mean() ** 2 / np.mean(terms**2)) if terms.max() > 1e-150 else 0.0

    @cached_property
    def depth(self) -> float:
        """The median margin of the surrogate's failures: raising the threshold so far halves them."""
        if not self.probability:
            return 0.0
        failing = self.margin >= 0
        weights = self.weights[failing]
        return float(np.quantile(self.margin[failing], 0.5, weights=weights, method="inverted_cdf"))

    @property
    def resolution(self) -> float:
        """The thinnest band about the boundary that holds enough points."""
        return _RESOLUTION * self.depth

    @cached_property
    def log_band(self) -> FloatArray:
        """The log chances of a draw on the boundary, tilted in proportion to the expected error."""
        width = np.hypot(self.std, self.resolution)
        logs = self.log_weights - 0.5 * np.minimum(np.abs(self.margin) / width, 1e100) ** 2
        return np.asarray(special.log_softmax(logs + np.log(self.std / width)))

    @cached_property
    def mean_std(self) -> float:
        """The mean expected error over the boundary's distribution, with no tilt."""
        return float(1 / (np.exp(self.log_band) @ (1 / self.std)))

    def exceedance(self, shifts: FloatArray) -> FloatArray:
        """Return P(margin + shift ≥ 0) for each shift, with the step smoothed to the resolution."""
        width = self.resolution + 1e-300
        steps = (np.clip(self.margin + shift, -8 * width, 8 * width) / width for shift in shifts)
        return np.array([np.mean(self.weights * (step > -8) * special.ndtr(step)) for step in steps])
