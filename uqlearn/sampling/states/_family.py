"""The fit of a mixture over states: to what a screening found, and to the failures drawn since."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from uqlearn._support.numerics import normalise
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.sampling._loop import draw
from uqlearn.sampling._weights import WeightedSample, joined
from uqlearn.sampling.proposals._auto import least_second_moment
from uqlearn.sampling.proposals._gaussian import log_importance
from uqlearn.sampling.proposals._protocols import Proposal
from uqlearn.sampling.proposals._shifts import significant_mean
from uqlearn.sampling.states._effects import Effects
from uqlearn.sampling.states._mixture import StateMixture
from uqlearn.sampling.states._parts import Parts
from uqlearn.sampling.states._screening import Screening

# The most states that get a component of their own, of those screened and of those sampled. More cost time.
_MOST_STATES = 300
# Their shares follow this power of their probabilities, which are only roughly known.
_EVENING = 0.75
# Fitted rates lean on their prior as on so many points, lest a value that no point held be lost.
_PRIOR_POINTS = 5
# The numbers of values added at random, on average, and how far along each direction those points lie.
_ADDED, _STRESS = (2, 3), 1.5
# The share of the added values that are those of the states known to fail. The others may be any.
_SUSPECTS = 0.8
# Points that cost no model call; and the most points, run or not, that the shares are chosen on.
_IMAGINED_POINTS, _MOST_POINTS = 8192, 3000
# The weight of those that are not run.
_IMAGINED_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class _Block:
    """Components of one kind. Their shares sum to the least that the kind gets."""

    rates: FloatArray
    centres: FloatArray
    shares: FloatArray
    borrowing: bool = False

    def at(self, floor: float) -> Self:
        """Keep the heaviest, and give them this share together."""
        rows = np.argsort(-self.shares, kind="stable")[:_MOST_STATES]
        shares = floor * normalise(np.log(self.shares[rows] + 1e-300)) if len(rows) else self.shares
        return replace(self, rates=self.rates[rows], centres=self.centres[rows], shares=shares)


@dataclass(frozen=True, eq=False)
class StateFamily:
    """`learned` is the usual state's proposal on the free axes, and `basis` has its directions as rows."""

    screening: Screening
    learned: Proposal | None
    basis: FloatArray

    @property
    def parts(self) -> Parts:
        return self.screening.parts

    def fit(self, sample: WeightedSample | None, rng: np.random.Generator) -> StateMixture:
        """Return a proposal that goes on exploring; with no sample, the first."""
        return self._mixture(sample)[0]

    def fit_failures(
        self, sample: WeightedSample, pool: WeightedSample, rng: np.random.Generator
    ) -> StateMixture:
        """Return the proposal for the estimate, with the shares that minimise the sample's second moment."""
        mixture, floors = self._mixture(sample)
        if effects := Effects.fit(self.parts, pool.U, pool.values):
            # They show the failures of states that no run has had.
            U = draw(mixture, _IMAGINED_POINTS, rng, quasi=True)
            if (failed := (margins := effects.drawn(U, rng)) >= 0).any():
                imagined = WeightedSample(U[failed], log_importance(mixture, U[failed]), margins[failed])
                mixture, floors = self._mixture(sample := joined(sample, imagined, _IMAGINED_SHARE))
        sample = sample._heaviest(_MOST_POINTS)
        free = least_second_moment(mixture.log_ratios(sample.U), sample.log_weights, mixture.shares, floors)
        return replace(mixture, shares=floors + (1 - floors.sum()) * free)

    def _mixture(self, sample: WeightedSample | None) -> tuple[StateMixture, FloatArray]:
        """Return it with the least share of each component, to which its shares are proportional."""
        parts, screening = self.parts, self.screening
        centres = screening.depths[:, np.newaxis] * screening.directions[screening.ways]
        # A half-space costs more runs the further out it lies.
        known = [self._imposing(screening.cuts, centres, screening.contributions * (1 + screening.depths))]
        tilted = _Block(parts.probabilities[np.newaxis], np.zeros((1, len(parts.free))), np.ones(1))
        unreached, usual_share = 0.0, screening.usual / screening.probability
        if sample is not None:
            unreached = float(sample.weights @ (sample.values < 0))
            usual_share = float(sample.weights @ ~parts.states(sample.U).any(axis=1))
            sampled, tilted = self._fitted(sample._heaviest(len(sample.U), negligible=1e-6))
            known.append(sampled)
        rates, centres, shares = map(
            np.concatenate, zip(*((each.rates, each.centres, each.shares) for each in known), strict=True)
        )
        suspicion = np.sqrt(np.sqrt(shares) @ (rates == 1))
        ways = np.tile(_STRESS * screening.directions, (len(_ADDED), 1))
        mixed = np.concatenate([self._raised(parts.probabilities[np.newaxis], n, suspicion) for n in _ADDED])
        blocks = [
            *known,
            tilted.at(0.1 + unreached),
            # With one more value, failure is nearer to the origin.
            _Block(self._raised(rates, 1, suspicion), centres / 2, shares).at(0.1),
            _Block(np.repeat(mixed, len(ways) // len(mixed), axis=0), ways, np.ones(len(ways))).at(0.2),
        ]
        rates = np.vstack([parts.probabilities, tilted.rates[0]])
        usual = _Block(rates, np.zeros((2, len(parts.free))), np.ones(2), borrowing=True)
        blocks.append(usual.at(0.02 + usual_share / 3))
        floors = np.concatenate([block.shares for block in blocks])
        mixture = StateMixture(
            np.concatenate([block.centres for block in blocks]),
            floors / floors.sum(),
            parts=parts,
            rates=np.concatenate([block.rates for block in blocks]),
            borrowing=np.concatenate([np.full(len(block.shares), block.borrowing) for block in blocks]),
            learned=self.learned,
        )
        return mixture, floors * min(1, 0.6 / floors.sum())

    def _fitted(self, sample: WeightedSample) -> tuple[_Block, _Block]:
        """Return a component for each state that failed, and the cross-entropy fit of one to all."""
        parts, size = self.parts, sample.effective_size
        held, Z = parts.states(sample.U), sample.U[:, parts.free]
        along = Z @ self.basis.T @ self.basis
        centre = sample.weights @ along + significant_mean(sample, Z - along)
        prior = self._raised(parts.probabilities[np.newaxis], 1, np.zeros(len(parts)))
        rates = (size * sample.weights @ held + _PRIOR_POINTS * prior) / (size + _PRIOR_POINTS)
        tilted = _Block(np.vstack([rates, rates]), np.outer([1, 1 / 2], centre), np.array([2, 1]) / 3)
        failed = np.flatnonzero(sample.values >= 0)
        states, groups = np.unique(held[failed], axis=0, return_inverse=True)
        shares = np.bincount(groups, sample.weights[failed], len(states)).astype(float)
        kept, centres = np.argsort(-shares)[:_MOST_STATES], []
        direction = centre / (np.linalg.norm(centre) or 1)
        for rows in (failed[groups == group] for group in kept):
            own = WeightedSample(Z[rows], sample.log_weights[rows], sample.values[rows])
            # A few points show how deep a state fails along the common way. It takes more to show another.
            depth = (own.effective_size * own.mean() + centre) @ direction / (own.effective_size + 1)
            centres.append(depth * direction + significant_mean(own, own.U - depth * direction))
        return self._imposing(
            states[kept], np.reshape(centres, (len(kept), Z.shape[1])), shares[kept]
        ), tilted

    def _imposing(self, states: BoolArray, centres: FloatArray, shares: FloatArray) -> _Block:
        """Hold each state's values, and leave the other parts to chance."""
        parts = self.parts
        taken = parts.by_part(1.0 * states)[:, parts.owners] > 0
        return _Block(np.where(taken, states, parts.probabilities), centres, shares**_EVENING).at(0.1)

    def _raised(self, rates: FloatArray, count: float, suspicion: FloatArray) -> FloatArray:
        """Move some of what the usual values have to the others: so many more are then held, on average."""
        parts, roots = self.parts, np.sqrt(self.parts.probabilities)
        added = (1 - _SUSPECTS) * roots / roots.sum() + _SUSPECTS * suspicion / (suspicion.sum() or 1)
        added *= count / added.sum()
        added /= np.maximum(2 * parts.by_part(added[np.newaxis])[0, parts.owners], 1)
        return np.asarray(rates + added * np.maximum(1 - parts.by_part(rates), 0)[:, parts.owners])
