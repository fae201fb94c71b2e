"""One population of interacting particles, from the first step to the last."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.rare.splitting._forecast import Rescaling
from uqlearn.rare.splitting._markov import OwnPotential, Stepper
from uqlearn.sampling import systematic_rows


@dataclass(frozen=True)
class Potential:
    """The log potential after k steps is ``current[k] * score[k] - previous[k] * score[k - 1]``."""

    current: FloatArray
    previous: FloatArray

    @classmethod
    def of_slopes(cls, slopes: FloatArray, *, increments: bool) -> "Potential":
        return cls(slopes, np.insert(slopes[:-1], 0, 0) if increments else np.zeros_like(slopes))


@dataclass(frozen=True, eq=False)
class Genealogy:
    """The last particles of one population, and their ancestors.

    Attributes
    ----------
    scores : ndarray of shape (n_steps + 1, n)
        The oriented score along the path of each last particle.
    log_weights : ndarray of shape (n,)
        What undoes the selection: their exponentials sum to an unbiased estimate of 1.
    tilted_weights : ndarray of shape (n,)
        The particles' shares after a selection at the end too.
    effective_shares : ndarray of shape (n_steps + 1,)
        The effective size of each selection, over the number of particles.
    states, lineage : list of ndarray
        At each time, all the states, and the row among them of each last particle's ancestor.
    """

    scores: FloatArray
    log_weights: FloatArray
    tilted_weights: FloatArray
    effective_shares: FloatArray
    states: list[FloatArray]
    lineage: list[IntArray]

    @property
    def founders(self) -> IntArray:
        return self.lineage[0]

    def paths(self, particles: IntArray) -> FloatArray:
        """Return these last particles' states at every time, as (n, n_steps + 1, ...)."""
        pairs = zip(self.states, self.lineage, strict=True)
        return np.stack([states[rows[particles]] for states, rows in pairs], axis=1)


def simulate(
    stepper: Stepper,
    size: int,
    potential: Potential | OwnPotential,
    rescale: Rescaling,
    rng: np.random.Generator,
) -> Genealogy:
    """Run particles that are resampled by their potential before each step."""
    states, effective = [stepper.start(size, rng)], []
    parents: list[IntArray] = []
    scores = [stepper.scores(states[0])]
    before: FloatArray = np.zeros(size)
    log_weights: FloatArray = np.full(size, -np.log(size))
    for time in range(stepper.problem.n_steps + 1):
        rescaled = rescale(scores[-1])
        if isinstance(potential, OwnPotential):
            logs = potential(stepper, states[-2][parents[-1]] if time else states[0], states[-1], time)
        else:
            logs = potential.current[time] * rescaled - potential.previous[time] * before
        log_shares = special.log_softmax(logs)
        shares = np.exp(log_shares)
        effective.append(1 / (size * shares @ shares))
        if time == stepper.problem.n_steps:
            break
        # In order of score, the noise of resampling nearly cancels between neighbours.
        order = np.argsort(scores[-1], kind="stable")
        parents.append(chosen := order[systematic_rows(shares[order], size, rng.random())])
        log_weights, before = (log_weights - log_shares)[chosen] - np.log(size), rescaled[chosen]
        states.append(stepper.advance(states[-1][chosen], time, rng))
        scores.append(stepper.scores(states[-1]))
    lineage: list[IntArray] = [np.arange(size)]
    for earlier in reversed(parents):
        lineage.insert(0, earlier[lineage[0]])
    ancestral = np.array([row[rows] for row, rows in zip(scores, lineage, strict=True)])
    return Genealogy(ancestral, log_weights, shares, np.array(effective), states, lineage)
