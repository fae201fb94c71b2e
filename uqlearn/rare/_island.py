"""One population of interacting particles, from the first step to the last."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from uqlearn._typing import FloatArray, IntArray
from uqlearn.rare._forecast import Rescaling
from uqlearn.rare._markov import Stepper


@dataclass(frozen=True)
class Potential:
    """The log potential after k steps is ``current[k] * score[k] - previous[k] * score[k - 1]``."""

    current: FloatArray
    previous: FloatArray

    @classmethod
    def of_slopes(cls, slopes: FloatArray, *, increments: bool) -> "Potential":
        return cls(slopes, np.insert(slopes[:-1], 0, 0) if increments else np.zeros_like(slopes))


class Island:
    """Particles that are resampled by their potential before each step.

    Attributes
    ----------
    scores : ndarray of shape (n_steps + 1, n)
        The oriented score along the path of each last particle.
    log_weights : ndarray of shape (n,)
        What undoes the selection: their exponentials sum to an unbiased estimate of 1.
    tilted_weights : ndarray of shape (n,)
        The particles' shares after a selection at the end too.
    founders : ndarray of shape (n,)
    effective_shares : ndarray of shape (n_steps + 1,)
        The effective size of each selection, over the number of particles.
    """

    def __init__(
        self, stepper: Stepper, size: int, potential: Potential, rescale: Rescaling, rng: np.random.Generator
    ) -> None:
        n_steps = stepper.problem.n_steps
        states = stepper.start(size, rng)
        self._states, parents, history, effective = [states], [], [], []
        scores = stepper.scores(states)
        before: FloatArray = np.zeros(size)
        log_weights: FloatArray = np.full(size, -np.log(size))
        for time in range(n_steps + 1):
            history.append(scores)
            rescaled = rescale(scores)
            log_potentials = potential.current[time] * rescaled - potential.previous[time] * before
            log_shares = special.log_softmax(log_potentials)
            self.tilted_weights = np.exp(log_shares)
            effective.append(1 / (size * self.tilted_weights @ self.tilted_weights))
            if time == n_steps:
                break
            # In order of score, the noise of resampling nearly cancels between neighbours.
            order = np.argsort(scores, kind="stable")
            chosen = order[resample(self.tilted_weights[order], size, rng)]
            log_weights = (log_weights - log_shares)[chosen] - np.log(size)
            before, states = rescaled[chosen], stepper.advance(states[chosen], time, rng)
            scores = stepper.scores(states)
            parents.append(chosen)
            self._states.append(states)
        lineage = [np.arange(size)]
        for chosen in reversed(parents):
            lineage.append(chosen[lineage[-1]])
        self._lineage = lineage[::-1]
        self.scores = np.array([row[rows] for row, rows in zip(history, self._lineage, strict=True)])
        self.log_weights, self.founders = log_weights, self._lineage[0]
        self.effective_shares = np.array(effective)

    def paths(self, particles: IntArray) -> FloatArray:
        """Return these last particles' states at every time, as (n, n_steps + 1, ...)."""
        pairs = zip(self._states, self._lineage, strict=True)
        return np.stack([states[rows[particles]] for states, rows in pairs], axis=1)


def resample(weights: FloatArray, n: int, rng: np.random.Generator) -> IntArray:
    """Return n indices by systematic resampling."""
    totals = np.cumsum(weights)
    positions = (rng.random() + np.arange(n)) / n * totals[-1]
    chosen: IntArray = np.searchsorted(totals, positions, side="right")
    return np.asarray(np.minimum(chosen, np.flatnonzero(weights)[-1]))
