"""The search on one surrogate for all designs: optimise, run on that design's boundaries, and refit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import Evaluator, ProbabilityEstimate
from uqlearn.design._constraint import POINTS, Constraint, Tail
from uqlearn.design._problem import DesignProblem
from uqlearn.design._search import Excess, Solution, cheapest, differences, remembered
from uqlearn.models import Runs
from uqlearn.pipeline import (
    MAX_HALF_WIDTH,
    MIN_RUNS,
    FineSample,
    LearningLoop,
    check_enough_finished,
    even_design,
    is_informative,
    measured_probability,
    with_sampling,
)
from uqlearn.surrogates import Points

# The first design: runs for each coordinate of the surrogate, and the most of the budget that it may take.
_FIRST_PER_INPUT, _FIRST_SHARE = 5, 0.3
# Its inputs reach so many standard deviations.
_FIRST_REACH = 3.0
_BATCHES = 12
# Until this share of the budget, the search trusts a design that is within so many deviations of being
# feasible. That sends runs to wherever a cheaper one may hide.
_OPTIMISTIC_SHARE, _OPTIMISM = 0.55, 2.0
# A constraint is in doubt if it would bind with the surrogate so many deviations off.
_DOUBT = 3.0
# Designs are alike if the moves between them would change a reliability index by less than this in all.
_ALIKE = 0.5
# Runs that measure the error lie this far from the design in that sense, since it will move once more. This
# share of a batch lies further afield. A move of 1 is at most such a part of a variable's range.
_NEARBY, _AFIELD, _AFIELD_SHARE, _LONGEST, _TRIES = 0.15, 2.0, 0.3, 0.05, 20
# A constraint is active within this much of its limit, in reliability index.
_ACTIVE = 0.02
# The search for a start looks at so many designs with so many points, and descends from the best few.
_SCREENED, _SCREENING_POINTS, _STARTS = 48, 256, 2
# An error is allowed for only up to what a passing surrogate may have.
_TRUSTED = np.array([1 - MAX_HALF_WIDTH, 1 + MAX_HALF_WIDTH])


class SurrogateSearch:
    """Each constraint has a learning loop. They share every run, and the surrogates' coordinates."""

    def __init__(
        self, problem: DesignProblem, evaluator: Evaluator, surrogate: Any, rng: np.random.Generator
    ) -> None:
        self.problem, self.evaluator, self.surrogate, self.rng = problem, evaluator, surrogate, rng
        self.batch_size, evaluator.batch_size = evaluator.batch_size, None
        self.space = problem._space
        self.z: FloatArray = problem._allowed[0]
        self.constraints: list[Constraint] = []
        self.path: list[FloatArray] = []
        self._parts: list[Runs] = []

    @property
    def has_runs(self) -> bool:
        return bool(self._parts)

    @property
    def runs(self) -> Runs:
        return Runs.join(self._parts)

    def start(self, limits_of: Callable[[Sequence[str]], list[float]]) -> None:
        """Run a design that fills the space of designs and inputs together, and fit on it."""
        problem, evaluator = self.problem, self.evaluator
        n = int(max(MIN_RUNS, min(_FIRST_PER_INPUT * evaluator.dim, _FIRST_SHARE * evaluator.budget)))
        X = self._spread(n)
        # A surrogate that cannot be fitted is refused before any run.
        self._loop(problem._overall).training.rehearse(Points(problem._overall.inputs, X))
        runs = self._run(X)
        while evaluator.remaining and not is_informative(runs):
            self._run(self._spread(min(n, evaluator.remaining)))
            runs = self.runs
        check_enough_finished(runs, evaluator.problem.inputs.names)
        events = problem._events(runs)
        for (name, event), limit in zip(events.items(), limits_of(list(events)), strict=True):
            loop = self._loop(problem._constraint(event, self.z))
            loop.take(runs, np.zeros(len(runs.X), dtype=bool))
            nowhere = np.full((len(runs.X), self.space.dim), np.nan)
            self.constraints.append(Constraint(name, limit, event, loop, nowhere))
        self._aim()

    def step(self, tolerance: float) -> tuple[Solution, bool]:
        """Move to the best design, and run a batch there unless all is settled. Tell whether it is."""
        evaluator = self.evaluator
        hopeful = evaluator.n_calls < _OPTIMISTIC_SHARE * evaluator.budget
        found = self._move(-_OPTIMISM * hopeful)
        wanting = [each for each in self._in_doubt() if not self._settled(each, tolerance)]
        if not wanting and len(self.path) > 2 and self._has_stayed():
            return found, True
        n = min(self.batch_size or max(5, round(evaluator.budget / _BATCHES)), evaluator.remaining)
        self._run_batch(wanting or self.constraints, int(n), tolerance)
        return found, False

    def extend(self) -> None:
        """Pass on a budget that has grown."""
        for each in self.constraints:
            each.loop.extend(self.evaluator.remaining)

    def finish(self, confidence: float) -> tuple[Solution, float, list[ProbabilityEstimate], list[bool]]:
        """Measure the errors at the best design, and move it so that each interval ends at its limit.

        Return that, the least that the optimum may cost, the probabilities, and which constraints bind.
        """
        self._move(0.0)
        in_doubt, samples, safe, bold, measurements = self._in_doubt(), [], [], [], []
        for each in self.constraints:
            tail, loop = each.tail(), each.loop
            assert loop.pool is not None
            samples.append(sample := FineSample.draw(loop.pool.proposal, self.rng))
            if each in in_doubt:
                tail = replace(tail, U=sample.U, weights=sample.weights)
            measurement = with_sampling(loop.verdict().measurement, sample.on_surrogate(loop))
            measurements.append(None if loop.belief.shift else measurement)
            low, high = np.clip(measurement.ends(confidence), *measurement.factor * _TRUSTED)
            usable = not loop.belief.shift and loop.verdict().check.passed
            safe.append(replace(tail, limit=each.limit / (high if usable else _TRUSTED[1])))
            bold.append(replace(tail, limit=each.limit / (low if usable else _TRUSTED[0])))
        with single_threaded():
            found = cheapest(self.space, self._excess(safe), self.z)
            least = min(cheapest(self.space, self._excess(bold), found.z).cost, found.cost)
            # A design beside this one may be cheaper by as much as the surrogate is unsure there.
            plain, hopeful = (
                cheapest(
                    self.space,
                    self._excess([replace(tail.first(POINTS), doubt=doubt) for tail in safe]),
                    found.z,
                    ftol=1e-4,
                ).cost
                for doubt in (0.0, -_OPTIMISM)
            )
            least = min(least, found.cost - max(plain - hopeful, 0))
        self.z = found.z
        self.path.append(found.z)
        parts = zip(self.constraints, samples, measurements, strict=True)
        probabilities = [self._probability(*part, part[0] in in_doubt, confidence) for part in parts]
        return found, least, probabilities, (found.excess > -_ACTIVE).tolist()

    def excess_now(self, n_points: int) -> Excess:
        """Return the constraints on the present surrogate, through fixed points and at no draw of `rng`."""
        rng = np.random.default_rng(0)
        return self._excess([each.tail(rng).first(n_points) for each in self.constraints])

    def _probability(
        self, each: Constraint, sample: FineSample, measurement: Any, in_doubt: bool, confidence: float
    ) -> ProbabilityEstimate:
        loop, problem = each.loop, self.problem._constraint(each.event, self.z)
        if measurement is None:
            loop.move(problem)
            assert loop.pool is not None
            sample = FineSample.draw(loop.pool.proposal, self.rng)
            measurement = with_sampling(loop.verdict().measurement, sample.on_surrogate(loop))
        loop.belief = replace(loop.belief, problem=problem)
        estimate = measured_probability(
            loop, float(sample.on_surrogate(loop).mean()), measurement, confidence
        )
        return estimate if in_doubt or (estimate.reliable and estimate.value) else each.bounded(estimate)

    def _loop(self, problem: Any) -> LearningLoop:
        evaluator, space = Evaluator(problem, self.evaluator.budget), self.problem._overall.inputs
        return LearningLoop(
            evaluator, self.surrogate, self.rng, targeted=True, active=True, cv=5, space=space
        )

    def _spread(self, n: int) -> FloatArray:
        problem, k = self.problem, self.space.dim
        cube = even_design(n, k + problem._inputs_at(self.z).standard_dim, self.rng)
        rows = []
        for z, U in zip(cube[:, :k], _FIRST_REACH * (2 * cube[:, k:] - 1), strict=True):
            nearest = problem._allowed[np.linalg.norm(problem._allowed - z, axis=1).argmin()]
            rows.append(problem._inputs_at(z if self.space.allows(z) else nearest).from_standard([U]))
        return np.concatenate(rows)

    def _run(self, X: FloatArray) -> Runs:
        self._parts.append(self.evaluator.run_whole(X))
        return self._parts[-1]

    def _run_batch(self, wanting: list[Constraint], n: int, tolerance: float) -> None:
        owners = np.sort((np.arange(n) + self.rng.integers(len(wanting))) % len(wanting))
        batches = [
            each.loop.next_batch(int(np.sum(owners == k)), self.evaluator.budget, tolerance)
            for k, each in enumerate(wanting)
            if k in owners
        ]
        U, drawn = map(np.concatenate, zip(*batches, strict=True))
        # Runs at one design alone would say nothing of the slopes that decide where the optimum is.
        afield = drawn & (self.rng.permutation(n) < _AFIELD_SHARE * n + self.rng.random() - 1)
        drawn &= ~afield
        designs = np.array([self._near(_AFIELD if far else _NEARBY) for far in afield])
        runs = self._run(
            np.vstack(
                [self.problem._inputs_at(z).from_standard([u]) for z, u in zip(designs, U, strict=True)]
            )
        )
        for each in self.constraints:
            own = drawn & (owners == wanting.index(each) if each in wanting else False)
            each.drawn_at = np.vstack([each.drawn_at, np.where(own[:, np.newaxis], designs, np.nan)])
            each.loop.take(runs, own)

    def _near(self, reach: float) -> FloatArray:
        """Draw an allowed design whose moves from the present one change an index by about `reach` in all."""
        steps = np.minimum(reach / (self.space.dim * self._slopes.max(axis=0) + 1e-300), _LONGEST * reach)
        for _ in range(_TRIES):
            z = np.abs(self.z + steps * self.rng.standard_normal(self.space.dim))
            if self.space.allows(z := np.clip(1 - np.abs(1 - z), 0, 1)):
                return np.asarray(z)
        return self.z

    def _excess(self, tails: Sequence[Tail]) -> Excess:
        inputs = self.problem._inputs_at(self.z)
        units = [replace(tail, doubt=0.0).first(POINTS).unit(inputs) for tail in tails]

        def excess(z: FloatArray) -> FloatArray:
            inputs = self.problem._inputs_at(z)
            return np.asarray(np.arcsinh(np.divide([tail.quantile(inputs) for tail in tails], units)))

        return remembered(excess)

    def _move(self, doubt: float) -> Solution:
        """Search all the designs, and aim the loops at the best."""
        with single_threaded():
            tails = [replace(each.tail(), doubt=doubt) for each in self.constraints]
            rough = self._excess([tail.first(_SCREENING_POINTS) for tail in tails])
            designs = [Solution(z, self.space.cost(z), rough(z)) for z in self.problem._allowed[:_SCREENED]]
            starts = [self.z, *(each.z for each in sorted(designs, key=lambda each: each.rank)[:_STARTS])]
            best = min(
                (cheapest(self.space, rough, z, ftol=1e-3) for z in starts), key=lambda each: each.rank
            )
            found = cheapest(self.space, self._excess(tails), best.z, ftol=1e-4)
            self.z = found.z
            plain = self._excess([replace(tail, doubt=0.0).first(_SCREENING_POINTS) for tail in tails])
            self._slopes = np.abs(differences(plain, self.z)) * np.cosh(plain(self.z))[:, np.newaxis]
        self.path.append(self.z)
        for each, slopes in zip(self.constraints, self._slopes, strict=True):
            each.loop.observations.drawn = self._alike(each.drawn_at, slopes)
        self._aim()
        return found

    def _aim(self) -> None:
        for each in self.constraints:
            with single_threaded():
                each.aim(self.problem._constraint(each.event, self.z))

    def _alike(self, designs: FloatArray, slopes: FloatArray) -> BoolArray:
        return np.asarray(np.abs(designs - self.z) @ slopes < _ALIKE)

    def _has_stayed(self) -> bool:
        return all(self._alike(np.array(self.path[-3:]), slopes).all() for slopes in self._slopes)

    def _in_doubt(self) -> list[Constraint]:
        inputs = self.problem._inputs_at(self.z)
        with single_threaded():
            return [
                each
                for each in self.constraints
                if not each.loop.belief.shift or replace(each.tail(), doubt=_DOUBT).quantile(inputs) >= 0
            ]

    def _settled(self, each: Constraint, tolerance: float) -> bool:
        return not each.loop.belief.shift and each.loop.settled(tolerance)
