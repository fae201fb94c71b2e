"""A proposal over the parts' states and the other inputs together."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.sampling.proposals._gaussian import log_importance
from uqlearn.sampling.proposals._protocols import Proposal, QuasiProposal
from uqlearn.sampling.proposals._shifts import ShiftMixture
from uqlearn.sampling.proposals._subspace import count_uniforms
from uqlearn.sampling.states._parts import Parts


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StateMixture(ShiftMixture):
    """Each component has its own `rates` for the unusual values, and its own centre on the free axes.

    Those marked as `borrowing` take the free axes from `learned` instead.
    """

    parts: Parts
    rates: FloatArray
    borrowing: BoolArray
    learned: Proposal | None = None

    def log_ratios(self, U: FloatArray) -> FloatArray:
        Z, (slopes, offsets) = U[:, self.parts.free], self._tilts
        ratios = super().log_ratios(Z)
        if self.learned is not None:
            ratios[self.borrowing] = -log_importance(self.learned, Z)
        return np.asarray(ratios + slopes @ self.parts.states(U).T + offsets[:, np.newaxis])

    @cached_property
    def _tilts(self) -> tuple[FloatArray, FloatArray]:
        """The log of a state's probability over its true one is linear in the values that it holds."""
        parts = self.parts
        own, true = (
            np.maximum(1 - parts.by_part(each), 1e-100) for each in (self.rates, parts.probabilities[None])
        )
        usual = np.log(own / true)
        return np.log(self.rates / parts.probabilities + 1e-100) - usual[:, parts.owners], usual.sum(axis=1)

    @property
    def _n_uniforms(self) -> int:  # type: ignore[override]
        return 1 + max(count_uniforms(self.learned) if self.learned else 0, 1)

    def _from_uniforms(self, uniforms: FloatArray, rng: np.random.Generator) -> FloatArray:
        parts, chosen = self.parts, self._chosen(uniforms[:, 0])
        Z, rows = self._about(chosen, uniforms[:, 1], rng), self.borrowing[chosen]
        if self.learned is not None and rows.any():
            quasi = cast(QuasiProposal, self.learned)
            Z[rows] = (
                quasi._from_uniforms(uniforms[rows, 1:], rng)
                if count_uniforms(quasi)
                else quasi.sample(rows.sum(), rng)
            )
        # The values of a part share one uniform number, each with a stretch of it as long as its rate.
        left, states = rng.random((len(parts.axes), len(Z))), np.empty((len(Z), len(parts)), dtype=bool)
        for place, (owner, rates) in enumerate(zip(parts.owners, self.rates[chosen].T, strict=True)):
            states[:, place] = (left[owner] >= 0) & (left[owner] < rates)
            left[owner] -= rates
        return parts.points(states, Z, rng)
