"""The adaptive loop: draw, evaluate, weigh, refit. Every adaptive sampler is this loop with other parts."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol, cast

import numpy as np

from uqlearn._support.numerics import log_sum_exp
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray
from uqlearn.inputs import QuasiRandom
from uqlearn.sampling._weights import WeightedSample
from uqlearn.sampling.proposals._gaussian import standard_logpdf
from uqlearn.sampling.proposals._protocols import Family, Proposal, QuasiProposal
from uqlearn.sampling.proposals._subspace import count_uniforms


@dataclass(frozen=True, eq=False)
class IntermediateTarget:
    """A target's verdict on a level.

    `sample` is weighted towards what the next proposal should resemble, `reached` says that this is the
    final target and not a step towards it, and `record` holds figures for the history.
    """

    sample: WeightedSample
    reached: bool = False
    record: dict[str, Any] = field(default_factory=dict)


class Target(Protocol):
    """What the proposals should come to resemble: a failure region, an integrand, a density."""

    def aim(self, drawn: WeightedSample) -> IntermediateTarget:
        """Reweigh points whose log weights are those of the standard normal density over the proposal."""


@dataclass(frozen=True, eq=False)
class Level:
    """One turn of the loop: the proposal, the points with their importance weights, and their target."""

    proposal: Proposal
    drawn: WeightedSample
    target: IntermediateTarget


class Pool:
    """Every point so far, weighted as if drawn from the mixture of all proposals (Cornuet et al. 2012)."""

    def __init__(self) -> None:
        self._sources: list[tuple[Proposal, int]] = []

    def add(self, proposal: Proposal, U: FloatArray, values: FloatArray) -> WeightedSample:
        self._sources.append((proposal, len(U)))
        log_counts = log_sum_exp(np.array([math.log(n) + source.logpdf(U) for source, n in self._sources]))
        if len(self._sources) > 1:
            earlier = np.logaddexp(self._log_counts, math.log(len(U)) + proposal.logpdf(self._U))
            log_counts = np.concatenate([earlier, log_counts])
            U, values = np.concatenate([self._U, U]), np.concatenate([self._values, values])
        self._U: FloatArray = U
        self._values: FloatArray = values
        self._log_counts: FloatArray = log_counts
        return WeightedSample(U, standard_logpdf(U) - log_counts + math.log(len(U)), values)


def draw(proposal: Proposal, n: int, rng: np.random.Generator, *, quasi: bool) -> FloatArray:
    """Draw n points, from one scrambled Sobol sequence if asked and if the proposal can."""
    if not quasi or not count_uniforms(proposal):
        return proposal.sample(n, rng)
    uniforms = QuasiRandom("sobol", count_uniforms(proposal), rng).uniform(n)
    return cast(QuasiProposal, proposal)._from_uniforms(uniforms, rng)


def adapt(
    evaluate: Callable[[FloatArray], FloatArray],
    target: Target,
    family: Family,
    proposal: Proposal,
    sizes: Iterable[int],
    rng: np.random.Generator,
    *,
    recycle: bool = False,
    quasi: bool = False,
    pool: Pool | None = None,
) -> Iterator[Level]:
    """Yield a level for each size, starting from `proposal`; the caller leaves when it has seen enough.

    The next proposal is fitted only when the next level is asked for. With `recycle`, a level holds all the
    points so far and not only its own, after any that a given `pool` has.
    """
    pool, aim = pool or Pool(), None
    for size in sizes:
        with single_threaded():
            if aim is not None:
                proposal = family.fit(aim.sample, rng)
            U = draw(proposal, size, rng, quasi=quasi)
        values = evaluate(U)
        with single_threaded():
            drawn = (pool if recycle else Pool()).add(proposal, U, values)
            aim = target.aim(drawn)
        yield Level(proposal, drawn, aim)
