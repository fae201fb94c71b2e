"""Going on with Markov chains from the runs of a proposal that did not fit the failure region."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from uqlearn.core import Evaluator
from uqlearn.rare.splitting._genealogy import Replicate
from uqlearn.rare.splitting._levels import ChainLevel, Level, MarkovKernel
from uqlearn.rare.splitting._subset import SubsetSimulation
from uqlearn.sampling import Reservoir, WeightedSample, systematic_rows

# The chains start from the highest level at which the runs so far are still worth this share of the calls
# left. A higher level leaves less to climb, and is itself less well known.
_STARTING_SHARE = 0.03
# Short steps between levels keep more families alive, and with them more failure modes.
_LEVEL_PROBABILITY = 0.25
# The pool shows how far failure is if its failures are worth this many. Else a far-flung one, of next to no
# weight, would promise hundreds of levels and starve each. A trend is carried on for so many levels at most.
_KNOWN_FAILURES, _MOST_STRIDES = 3, 10


class MarkovMoves(SubsetSimulation):
    """Subset simulation whose first level is a weighted pool of runs that have already been made."""

    _remedy = "Raise the budget."
    #: The margins and probabilities of the last two levels, while nothing else shows how far failure is.
    _trend: Sequence[tuple[float, float]] = ()

    @classmethod
    def after(
        cls, pool: WeightedSample, evaluator: Evaluator, rng: np.random.Generator, **options: Any
    ) -> Any:
        """The pool's weights average to 1 under the inputs' distribution."""
        moves = cls(level_probability=_LEVEL_PROBABILITY, **options)
        moves._evaluator, moves._rng, moves.problem_ = evaluator, rng, evaluator.problem
        moves._failures, moves._refining, moves.convergence_ = Reservoir(evaluator.dim, rng), False, []
        moves._mover = MarkovKernel(evaluator, rng, moves.kernel)
        moves._start_from(pool)
        return moves

    def _start_from(self, pool: WeightedSample) -> None:
        order = np.argsort(-pool.values)
        margins, weights = pool.values[order], np.exp(pool.log_weights[order]) / len(order)
        sizes = np.cumsum(weights) ** 2 / np.maximum(np.cumsum(weights**2), 1e-300)
        wanted = min(_STARTING_SHARE * self._evaluator.remaining, sizes.max() / 2)
        # Tied runs stay together, and the level must be wider than the failure region.
        floor = margins[np.argmax((sizes >= wanted) & (margins < 0))]
        count = max(int(np.count_nonzero(margins > floor)), 1)
        self._guide = margins, weights
        if (failing := sizes[margins >= 0]).size == 0 or failing[-1] < _KNOWN_FAILURES:
            below = np.searchsorted(np.cumsum(weights), weights[:count].sum() / _LEVEL_PROBABILITY)
            below = min(below, len(order) - 1)
            self._trend = [(margins[below], weights[: below + 1].sum()), (floor, weights[:count].sum())]
        n_chains = _LEVEL_PROBABILITY * self._evaluator.remaining / self._levels_left(floor)
        rows = order[systematic_rows(weights[:count], math.ceil(n_chains), self._rng.random())]
        seeds = Level(self._mover)
        seeds.U, seeds.margins, seeds.probability = pool.U[rows], pool.values[rows], weights[:count].sum()
        self._pool_variance = max(1 / sizes[count - 1] - 1 / len(order), 0)
        self._begin_runs(ChainLevel(seeds, floor))

    def _cut_past_plateau(self, level: Level, end: int) -> tuple[float, int]:
        floor, n_seeds = super()._cut_past_plateau(level, end)
        if self._trend and n_seeds:
            self._trend = [self._trend[-1], (floor, level.probability * n_seeds / len(level.margins))]
        return floor, n_seeds

    def _levels_left(self, floor: float) -> float:
        """Carry the last level's rise in normal scores on to the threshold, if the pool cannot tell."""
        if not self._trend:
            return super()._levels_left(floor)
        (low, wider), (high, chance) = self._trend
        start, end = -special.ndtri(np.clip([wider, chance], 1e-300, 0.9))
        strides = min(-high / (high - low), _MOST_STRIDES) if -math.inf < low < high < 0 else 1.0
        goal = special.log_ndtr(-end - strides * (end - start))
        return max(float(goal - math.log(chance + 1e-300)) / math.log(self.level_probability), 1.0)

    def _record_run(self) -> None:
        self._trend = ()
        super()._record_run()

    def _judge(self, levels: list[Level]) -> Replicate:
        """The run that starts from the pool also has the error of the pool's own estimate."""
        run = super()._judge(levels)
        from_pool = isinstance(levels[0], ChainLevel)
        return replace(run, relative_variance=run.relative_variance + from_pool * self._pool_variance)
