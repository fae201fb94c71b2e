"""The nested levels of subset simulation, and the Markov chains that fill them."""

import math
from dataclasses import dataclass

import numpy as np

from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import Evaluator

# Longer steps are rejected more often; near this rate a chain forgets its seed fastest.
_TARGET_ACCEPTANCE = 0.4
_FIRST_SCALE = 0.7
# A noisy model rejects moves however short they are, and the step would shrink to nothing.
_SHORTEST_STEP = 1e-6
# The seeds' spread along an input is noisy, so it shortens the steps there only when it is below this.
_NARROW = 0.75
# The random-walk step that is best for one standard normal.
_LONGEST_WALK = 2.4


@dataclass(frozen=True)
class MarkovKernel:
    """What the levels of a run share: the model, the random numbers and the kind of move."""

    evaluator: Evaluator
    rng: np.random.Generator
    kernel: str

    def propose(self, U: FloatArray, steps: FloatArray) -> FloatArray:
        """Move each point in a way that leaves the standard normal distribution unchanged."""
        noise = self.rng.standard_normal(U.shape)
        if self.kernel == "conditional":
            steps = np.minimum(steps, 1)
            return np.asarray(np.sqrt(1 - steps**2) * U + steps * noise)
        moved = U + np.minimum(steps, _LONGEST_WALK) * noise
        return np.where(self.rng.standard_exponential(U.shape) > (moved**2 - U**2) / 2, moved, U)


class Level:
    """Independent standard normal points, which are the first level.

    Attributes
    ----------
    U, margins : ndarray
    seeds : ndarray
        For each chain, the point of the level before that started it.
    floor : float
        The level holds the points whose margin is above this.
    probability : float
        The estimated probability of the level itself.
    n_calls : int
    """

    floor = -math.inf
    probability = 1.0
    scale = _FIRST_SCALE
    acceptance = math.nan

    def __init__(self, mover: MarkovKernel) -> None:
        self.mover = mover
        self.U: FloatArray = np.empty((0, mover.evaluator.dim))
        self.margins: FloatArray = np.empty(0)
        self.seeds: IntArray = np.empty(0, dtype=int)
        self.n_calls = 0

    @property
    def chains(self) -> IntArray:
        """For each point, the chain that it belongs to; independent points are a chain each."""
        return np.arange(len(self.U))

    def grow(self, n_calls: int) -> None:
        if n_calls > 0:
            U = self.mover.rng.standard_normal((n_calls, self.U.shape[1]))
            self.margins = np.concatenate([self.margins, self.mover.evaluator.margin(U)])
            self.U = np.concatenate([self.U, U])
            self.n_calls += n_calls

    def cut(self, share: float) -> tuple[float, int]:
        """Return the margin that about this share of the points exceed, and how many do.

        Tied points stay together. If all are tied, none exceeds the margin returned.
        """
        values, counts = np.unique(self.margins, return_counts=True)
        if len(values) == 1:
            return float(values[0]), 0
        above = len(self.margins) - np.cumsum(counts[:-1])
        best = np.argmin(np.abs(np.log(above / (share * len(self.margins)))))
        return float(values[best]), int(above[best])


class ChainLevel(Level):
    """The points of a level above a margin, and the states of one Markov chain started at each."""

    def __init__(self, parent: Level, floor: float) -> None:
        super().__init__(parent.mover)
        seeds = self.mover.rng.permutation(np.flatnonzero(parent.margins > floor))
        self.floor, self.scale = floor, parent.scale
        self.probability = parent.probability * len(seeds) / len(parent.margins)
        self.U, self.margins = parent.U[seeds], parent.margins[seeds]
        self._heads, self._head_margins = self.U.copy(), self.margins.copy()
        self.seeds = seeds
        self._chains: IntArray = np.arange(len(seeds))
        spread = self.U.std(axis=0)
        self._spread = np.where((spread > 0) & (spread < _NARROW), spread, 1.0)
        self._axes: FloatArray | None = None
        if self.mover.kernel == "conditional":
            self._turn_axes(len(np.unique(parent.chains[seeds])))
        self._n_sweeps = self._n_accepted = 0

    @property
    def chains(self) -> IntArray:
        return self._chains

    def _turn_axes(self, n_independent: int) -> None:
        """Step along the seeds' principal axes, if the level is narrow in a way that no input shows."""
        dim = self.U.shape[1]
        if dim == 1 or n_independent < 2 * dim + 10:
            return
        variances, axes = np.linalg.eigh(np.cov(self.U.T))
        spread = np.sqrt(np.maximum(variances, 0))
        # Chance alone narrows the narrowest axis by this factor (Marchenko and Pastur's edge).
        chance = 1 - math.sqrt(dim / n_independent)
        spread = np.where((spread > 0) & (spread < _NARROW * chance), spread / chance, 1.0)
        # With one narrow axis, the same short step along every input does as well.
        if np.count_nonzero(spread < 1) > 1 and np.log(spread / self._spread).sum() < math.log(_NARROW):
            self._axes, self._spread = axes, spread

    def grow(self, n_calls: int) -> None:
        """Advance the chains in turn, all in one batch while the calls last."""
        n_chains, goal = len(self._heads), self.n_calls + n_calls
        n_points, parts = len(self._chains), [(self.U, self.margins, self._chains)]
        while self.n_calls < goal:
            chains = (n_points + np.arange(min(n_chains, goal - self.n_calls))) % n_chains
            self._advance(chains)
            parts.append((self._heads[chains], self._head_margins[chains], chains))
            n_points += len(chains)
        self.U, self.margins, self._chains = (np.concatenate(column) for column in zip(*parts, strict=True))

    def _advance(self, chains: IntArray) -> None:
        heads, steps = self._heads[chains], np.maximum(self.scale * self._spread, _SHORTEST_STEP)
        if self._axes is None:
            candidates = self.mover.propose(heads, steps)
        else:
            candidates = self.mover.propose(heads @ self._axes, steps) @ self._axes.T
        moved = np.any(candidates != heads, axis=1)
        if not moved.any():
            return
        chains, candidates = chains[moved], candidates[moved]
        margins = self.mover.evaluator.margin(candidates)
        inside = margins > self.floor
        self._heads[chains[inside]], self._head_margins[chains[inside]] = candidates[inside], margins[inside]
        self.n_calls += len(chains)
        self._n_accepted += int(inside.sum())
        self._n_sweeps += 1
        self.acceptance = self._n_accepted / self.n_calls
        change = math.exp(2 * (inside.mean() - _TARGET_ACCEPTANCE) / math.sqrt(self._n_sweeps))
        self.scale = min(self.scale * change, _LONGEST_WALK / self._spread.min())
