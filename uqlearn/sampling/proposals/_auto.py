"""The default family: a defensive normal mixture, in a subspace learned from the model's values."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from uqlearn._support.numerics import normalise
from uqlearn._support.typing import FloatArray
from uqlearn.sampling._conditional import ConditionalProbability, fit_conditional
from uqlearn.sampling._control import ControlVariate
from uqlearn.sampling._loop import draw
from uqlearn.sampling._weights import WeightedSample, clipped, joined
from uqlearn.sampling.proposals._em import Components, fit_components
from uqlearn.sampling.proposals._gaussian import (
    GaussianMixtureProposal,
    MixedProposal,
    ScaledProposal,
    log_importance,
    standard_logpdf,
    standard_normal,
)
from uqlearn.sampling.proposals._protocols import Projection, Proposal
from uqlearn.sampling.proposals._subspace import Subspace, SubspaceProposal

# Up to this many inputs, half of the first level is widened. Beyond, a third is, and a little less: such
# points then carry no weight, but they show the regression failure modes that ordinary points never stir.
_FEW_INPUTS = 16
# Wider finds remote failure modes sooner, and asks the model for ever less plausible inputs.
_FIRST_WIDTH, _FIRST_WIDTH_FOR_MANY = 2.0, 1.6
_SCOUT_WIDTHS = (1.3, 3.0)
# The standard deviations tried in turn while the output shows no slope.
_PLATEAU_WIDTHS = (2.0, 3.0, 1.5, 2.5)
# A widened copy multiplies its small variances by this.
_WIDENING = 3.0
# A drawn-in copy multiplies its mean by this: the heaviest weights lie on the side of the origin.
_DRAWING_IN = 0.85
_SHARE_STEPS = 40
# A plane that promises less of the probability than this gets no component.
_LEAST_MODE = 1e-4
# Predicted chances that leave more of the weights' second moment than the first of these reshape the
# proposal, which then reaches the flanks of a curved mode. With less than the second, they are worth their
# time as a control variate.
_BLURRED, _USEFUL = 0.002, 0.4
# They have strayed, and are not followed, if that makes the real failures' weights this many times heavier.
_STRAYED = 3
# Points that cost no model call, and how many of their heaviest are clipped in case a prediction strays.
_IMAGINED_POINTS, _CLIPPED = 4096, 10


@dataclass(frozen=True)
class Shares:
    """The shares of the fitted components, their three kinds of copy, the scout and the plain inputs."""

    fitted: float
    widened: float
    unit: float
    drawn_in: float
    scout: float
    nominal: float

    def spread(self, shares: FloatArray) -> FloatArray:
        copies = np.outer([self.fitted, self.widened, self.unit, self.drawn_in], shares)
        return np.append(copies, [self.scout, self.nominal])


# While learning, much goes on exploring.
_LEARNING = Shares(fitted=0.35, widened=0.15, unit=0.25, drawn_in=0, scout=0.25, nominal=0)
# The least shares for the estimate, against what the pool has not shown. The pool allots the rest.
_FLOORS = Shares(fitted=0, widened=0.1, unit=0.08, drawn_in=0, scout=0.06, nominal=0.01)
_EVEN = Shares(fitted=0.4, widened=0.15, unit=0.15, drawn_in=0.2, scout=0.05, nominal=0.05)


def first_proposal(dim: int) -> Proposal:
    """Return the inputs' distribution, with a part of it widened."""
    if dim > _FEW_INPUTS:
        parts = standard_normal(dim), widened_normal(dim, _FIRST_WIDTH_FOR_MANY)
        return MixedProposal(parts, np.array([2, 1]) / 3)
    return GaussianMixtureProposal(np.zeros((2, dim)), [np.eye(dim), _FIRST_WIDTH**2 * np.eye(dim)])


def widened_normal(dim: int, width: float) -> Proposal:
    return ScaledProposal(standard_normal(dim), np.full(dim, width))


class DefensiveMixture:
    """A normal mixture whose components each have wider copies, and a scout for modes not yet seen."""

    def __init__(self, projection: Projection | None) -> None:
        self.projection = projection
        self._n_plateaus = 0

    def fit(self, sample: WeightedSample, rng: np.random.Generator) -> Proposal:
        """Return a proposal that goes on exploring."""
        if _is_flat(sample):
            self._n_plateaus += 1
            width = _PLATEAU_WIDTHS[(self._n_plateaus - 1) % len(_PLATEAU_WIDTHS)]
            return widened_normal(sample.U.shape[1], width)
        subspace, reduced, components = self._fit_components(sample, rng)
        # Evening out the shares gives a small mode enough points to be learned.
        shares = _LEARNING.spread(normalise(0.5 * np.log(components.shares)))
        return _lifted(subspace, _defensive(components, reduced, shares))

    def fit_final(self, sample: WeightedSample, rng: np.random.Generator) -> Proposal:
        """Return the proposal for the estimate, with the shares that minimise the pool's second moment."""
        if _is_flat(sample):
            return first_proposal(sample.U.shape[1])
        subspace, reduced, components = self._fit_components(sample, rng)
        return _lifted(subspace, _allotted(components, reduced))

    def fit_failures(
        self, sample: WeightedSample, pool: WeightedSample, rng: np.random.Generator
    ) -> tuple[Proposal, ControlVariate | None]:
        """Like `fit_final` where the values are margins, and with a control variate if one would help.

        Where the adapted coordinates z leave failure to chance, the best proposal is f(z)·√P(failure | z),
        which is wider and nearer to the origin than the failures themselves.
        """
        if not np.any(pool.values >= 0):
            return self.fit_final(sample, rng), None
        subspace, reduced, components = self._fit_components(sample, rng)
        even = _defensive(components, reduced, _EVEN.spread(components.shares))
        pool = pool if subspace is None else replace(pool, U=subspace.reduce(pool.U))
        chances = fit_conditional(pool, components.means[np.argsort(-components.shares)], even)
        if chances.design_points is not None and getattr(self.projection, "design_points", None) is None:
            components = components.joined(_half_spaces(chances.design_points))
        inner = _allotted(components, reduced)
        if chances.unexplained > _BLURRED:
            ideal, failures = _imagined(chances, even, rng)
            reshaped = _allotted(components.joined(fit_components(ideal, rng)), joined(reduced, failures))
            old, new = (reduced.weights @ np.exp(log_importance(q, reduced.U)) for q in (inner, reshaped))
            inner = reshaped if new < _STRAYED * old else inner
        control = ControlVariate(subspace, inner, chances) if chances.unexplained < _USEFUL else None
        return _lifted(subspace, inner), control

    def _fit_components(
        self, sample: WeightedSample, rng: np.random.Generator
    ) -> tuple[Subspace | None, WeightedSample, Components]:
        basis = None if self.projection is None else self.projection.basis(sample)
        sample = sample._heaviest(len(sample.U), negligible=1e-6)
        if basis is None:
            return None, sample, fit_components(sample, rng)
        subspace = Subspace(basis, radial=len(basis) - basis.shape[1] > 1)
        reduced = replace(sample, U=subspace.reduce(sample.U))
        components = fit_components(reduced, rng)
        design_points = getattr(self.projection, "design_points", None)
        if design_points is not None:
            centres = np.pad(design_points @ basis, [(0, 0), (0, subspace.radial)])
            components = components.joined(_half_spaces(centres))
        return subspace, reduced, components


def _imagined(
    chances: ConditionalProbability, proposal: Proposal, rng: np.random.Generator
) -> tuple[WeightedSample, WeightedSample]:
    """Draw points that are never run, and weigh them as the best proposal and as the failures would."""
    points = draw(proposal, _IMAGINED_POINTS, rng, quasi=True)
    log_ratios = log_importance(proposal, points)
    # The best proposal reaches some way past the heaviest failures; further in, the chances are guesses.
    log_ratios = np.minimum(log_ratios, chances.largest_log_weight + 3)
    log_chances = np.log(chances(points) + 1e-300)
    ideal, failures = (clipped(log_ratios + power * log_chances, _CLIPPED) for power in (0.5, 1))
    return WeightedSample(points, ideal, log_chances), WeightedSample(points, failures, log_chances)


def _allotted(components: Components, sample: WeightedSample) -> GaussianMixtureProposal:
    """Return the defensive mixture whose shares minimise the sample's second moment, above their floors."""
    even = _defensive(components, sample, _EVEN.spread(components.shares))
    floors = _FLOORS.spread(normalise(0.5 * np.log(components.shares)))
    return _defensive(components, sample, _best_shares(even, sample, floors))


def _half_spaces(design_points: FloatArray) -> Components:
    """Return the moments of a standard normal beyond the plane through each point that matters."""
    distances = np.maximum(np.linalg.norm(design_points, axis=1), 1e-12)
    shares = normalise(special.log_ndtr(-distances))
    kept = shares > _LEAST_MODE
    distances, directions = distances[kept], design_points[kept] / distances[kept, np.newaxis]
    depths = math.sqrt(2 / math.pi) / special.erfcx(distances / math.sqrt(2))
    variances = np.ones_like(directions)
    variances[:, 0] = np.maximum(1 + depths * (distances - depths), 1e-3)
    axes = np.linalg.qr(directions[:, :, np.newaxis], mode="complete").Q
    return Components(shares[kept], depths[:, np.newaxis] * directions, variances, axes)


def _is_flat(sample: WeightedSample) -> bool:
    """Whether all the weight sits on one safe value, with nothing known above it."""
    counted, highest = sample.values[sample.log_weights > -np.inf], sample.values.max()
    return bool(highest < 0 and np.all(counted == highest))


def _lifted(subspace: Subspace | None, proposal: Proposal) -> Proposal:
    return proposal if subspace is None else SubspaceProposal(subspace, proposal)


def _defensive(components: Components, sample: WeightedSample, shares: FloatArray) -> GaussianMixtureProposal:
    """Return the mixture in the order of `Shares.spread`, less the components that have no share."""
    means, variances, dim = components.means, components.variances, sample.U.shape[1]
    unit = np.maximum(variances, 1)
    widened = np.minimum(_WIDENING * variances, unit)
    scout = np.clip(math.sqrt(sample.weights @ (sample.U**2).mean(axis=1)), *_SCOUT_WIDTHS)
    copies = [components.matrices(diagonals) for diagonals in (variances, widened, unit, widened)]
    covariances = np.concatenate([*copies, [scout**2 * np.eye(dim), np.eye(dim)]])
    centres = np.concatenate([means, means, means, _DRAWING_IN * means, np.zeros((2, dim))])
    return GaussianMixtureProposal(centres[shares > 0], covariances[shares > 0], shares[shares > 0])


def _best_shares(mixture: GaussianMixtureProposal, sample: WeightedSample, floors: FloatArray) -> FloatArray:
    log_ratios = mixture._component_logpdfs(sample.U) - standard_logpdf(sample.U)
    free = least_second_moment(log_ratios, sample.log_weights, mixture.weights, floors)
    # Each component adds a jump to the integrand, which a sliver of a share does not repay.
    return np.asarray(floors + (1 - floors.sum()) * np.where(free > 0.02 * free.max(), free, 0))


def least_second_moment(
    log_ratios: FloatArray, log_weights: FloatArray, free: FloatArray, floors: FloatArray
) -> FloatArray:
    """Share out what the floors leave, from a start at `free`. A row of `log_ratios` is a component's q/f.

    It minimises Σ wᵢ·f(uᵢ)/q(uᵢ), convex in the shares, by multiplicative steps.
    """
    largest = log_ratios.max(axis=0)
    ratios, moments, spare = np.exp(log_ratios - largest), normalise(log_weights - largest), 1 - floors.sum()
    for _ in range(_SHARE_STEPS):
        free = free * np.sqrt(ratios @ (moments / ((floors + spare * free) @ ratios) ** 2))
        free /= free.sum()
    return free
