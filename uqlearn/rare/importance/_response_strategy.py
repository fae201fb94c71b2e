"""The default `CrossEntropy` on several outputs, which may be the instants of one response."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from uqlearn._support.numerics import effective_sample_size
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.rare.importance._strategies import DefaultStrategy, is_nearly_blind, level_probability
from uqlearn.sampling import (
    WHOLE_SPACE_DIM,
    ControlVariate,
    Instants,
    IntermediateTarget,
    Level,
    Planes,
    Pool,
    Proposal,
    QuantileLevels,
    Schedule,
    WeightedSample,
    draw,
    log_importance,
    standard_normal,
    widened_normal,
)

# The share of the first level that is run ahead, to see what kind of outputs there are.
_PILOT_SHARE = 0.1
# The regression takes so many runs for each input, if that is within this share of the budget.
_RUNS_PER_INPUT, _MOST_SHARE = 2, 0.5
# Its runs are widened in these steps until half of them fail, as long as so many runs that are scaled up
# keep this correlation with what they gave. Any wider, and the model is asked for inputs too implausible.
_WIDTHS, _SCALED_RUNS, _SAME_SHAPE = (1.3, 1.7, 2.2, 3.0), 12, 0.8
# More outputs than this must each be the highest in some run. With fewer, the default's own mixture and its
# control variate do better.
_FEW_OUTPUTS = 12
# The planes serve if they forecast this share of their outputs' variance.
_LEAST_EXPLAINED = 0.3
# The rounds that correct the planes, and the share of the calls left and the most calls that each takes.
_ROUNDS, _ROUND_SHARE, _LARGEST_ROUND = 4, 0.06, 1500
# Until this share of a round has failed, its highest runs stand in for the failures.
_ELITE = 0.1


class ResponseStrategy(DefaultStrategy):
    """Draw about the design point of each output if there are many, and any one of them means failure."""

    _instants: Instants | None = None

    def _levels(self, schedule: Schedule, pool: Pool | None = None) -> Iterator[Level]:
        evaluator, rng, dim, (size, *sizes) = self.evaluator, self.rng, self.evaluator.dim, schedule.sizes
        n_pilot, pool = int(_PILOT_SHARE * size), Pool()
        n_wide = max(size - n_pilot, _RUNS_PER_INPUT * dim)
        if dim <= WHOLE_SPACE_DIM or n_pilot <= WHOLE_SPACE_DIM or n_wide > _MOST_SHARE * evaluator.budget:
            yield from super()._levels(schedule)
            return
        U: FloatArray = rng.standard_normal((n_pilot, dim))
        peaks, margins, signs = self._run(U)
        pool.add(standard_normal(dim), U, peaks)
        if (width := self._width(U, peaks, margins)) is not None:
            U = draw(wide := widened_normal(dim, width), n_wide, rng, quasi=False)
            peaks, margins, signs = self._run(U)
            drawn, kept = pool.add(wide, U, peaks), np.isfinite(peaks)
            with single_threaded():
                planes = Planes.fit(U[kept], margins[kept], signs[kept]) if kept.mean() > 3 / 4 else None
            if planes and planes.explained > _LEAST_EXPLAINED:
                self.first, self.seeks_modes = wide, False
                yield Level(wide, drawn, QuantileLevels(_ELITE).aim(drawn))
                yield from self._rounds(planes, pool)
                return
            sizes = sizes[: max(len(sizes) - math.ceil(n_wide / size * 2), 0)]
        first = min(size - n_pilot, evaluator.remaining // 2)
        yield from super()._levels(replace(schedule, sizes=[first, *sizes]), pool)

    def _run(self, U: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the system's margins, and those of the outputs with their signs."""
        runs = self.evaluator.run_standard(U)
        margins = self.evaluator.margins_of(runs)
        # A batch that crashed whole has a single column.
        peaks = self.evaluator.event.combine(margins) if runs.width else margins[:, 0]
        return peaks, margins, self.evaluator.signs_of(runs)

    def _width(self, U: FloatArray, peaks: FloatArray, margins: FloatArray) -> float | None:
        """Return the spread of the regression's runs, or None if the outputs do not suit.

        Friction fades at the amplitude of failure, so wide runs show the planes more clearly. But a spring
        that stiffens changes the response's whole shape, whereas a failure is ordinary until near its end.
        """
        U, peaks, margins = (each[np.isfinite(peaks)] for each in (U, peaks, margins))
        if len(np.unique(margins.argmax(axis=1))) <= _FEW_OUTPUTS or np.any(peaks != margins.max(axis=1)):
            return None
        if np.median(peaks) >= 0:
            return None
        count, width = min(_SCALED_RUNS, len(U)), 1.0
        for trial in _WIDTHS:
            peaks, scaled, _ = self._run(trial * U[:count])
            pair = [
                np.ravel(each - each.mean(axis=0))
                for each in (margins[:count], np.nan_to_num(scaled, posinf=0, neginf=0))
            ]
            if not np.isfinite(peaks).all() or pair[0] @ pair[1] <= _SAME_SHAPE * np.prod(
                np.linalg.norm(pair, axis=1)
            ):
                break
            width = trial
            if np.median(peaks) >= 0:
                break
        return width

    def _rounds(self, planes: Planes, pool: Pool) -> Iterator[Level]:
        evaluator = self.evaluator
        size = self.size or int(min(_ROUND_SHARE * evaluator.remaining, _LARGEST_ROUND)) + 1
        self._instants = instants = Instants(planes)
        self._proposal, own_pool = instants.first(), Pool()
        rows: IntArray = np.empty(0, dtype=int)
        tests = []
        for _ in range(min(_ROUNDS, self.max_levels or _ROUNDS, max(evaluator.remaining // (2 * size), 1))):
            proposal = self._proposal
            U = draw(proposal, min(size, evaluator.remaining // 2), self.rng, quasi=True)
            peaks, margins, signs = self._run(U)
            with single_threaded():
                rows = np.append(rows, planes.deciding(margins, signs))
                drawn, own = pool.add(proposal, U, peaks), own_pool.add(proposal, U, peaks)
                cut = min(float(np.quantile(peaks, 1 - _ELITE, method="lower")), 0.0)
                elite = own.values >= cut
                sample = WeightedSample(own.U[elite], own.log_weights[elite], own.values[elite])
                self._proposal = instants.fit(sample, rows[elite])
                tests.append(np.where(peaks >= 0, log_importance(proposal, U), -np.inf))
            self.reached = cut == 0
            yield (
                level := Level(
                    proposal,
                    drawn,
                    IntermediateTarget(sample, self.reached, {"threshold": cut, "stalled": False}),
                )
            )
        latest = np.concatenate(tests[-2:])
        cost = len(latest) / max(effective_sample_size(latest), 1)
        self.misfit = self._may_move() and (
            not self.reached or is_nearly_blind(cost, level_probability(level))
        )

    def conclude(self, level: Level) -> tuple[Proposal, ControlVariate | None]:
        return super().conclude(level) if self._instants is None else (self._proposal, None)
