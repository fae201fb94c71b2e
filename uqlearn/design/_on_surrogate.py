"""The target of a design: optimise on one surrogate for all designs, and run on the best one's boundaries."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import MIN_Q2, ProbabilityEstimate, Problem
from uqlearn.design._constraint import POINTS, Constraint, Tail
from uqlearn.design._problem import DesignProblem
from uqlearn.design._search import Excess, Solution, cheapest, differences, remembered
from uqlearn.learning import (
    MAX_HALF_WIDTH,
    MIN_RUNS,
    Batch,
    Draw,
    Evidence,
    State,
    Surrogates,
    Target,
    even_design,
    key_of,
)

# The first design: runs for each coordinate of the surrogate, and the most of the budget that it may take.
_FIRST_PER_INPUT, _FIRST_SHARE = 5, 0.3
# Its inputs reach so many standard deviations. A constraint is in doubt if it would bind with the surrogate
# so many of its own off.
_REACH = 3.0
_BATCHES = 12
# Until this share of the budget, the search trusts a design that is within so many deviations of being
# feasible. That sends runs to wherever a cheaper one may hide.
_OPTIMISTIC_SHARE, _OPTIMISM = 0.55, 2.0
# Designs are alike if the moves between them would change a reliability index by less than this in all.
_ALIKE = 0.5
# Runs that measure the error lie this far from the design in that sense, since it will move once more. This
# share of a batch lies further afield. A move of 1 is at most such a part of a variable's range.
_NEARBY, _AFIELD, _AFIELD_SHARE, _LONGEST, _TRIES = 0.15, 2.0, 0.3, 0.05, 20
# A constraint is active within this much of its limit, in reliability index.
_ACTIVE = 0.02
# The search for a start looks at so many designs with so many points, and descends from the best few.
_SCREENED, _SCREENING_POINTS, _STARTS = 48, 256, 2


@dataclass(frozen=True, eq=False)
class Search:
    """The best design so far, each constraint as aimed at it, and their slopes there."""

    found: Solution
    constraints: tuple[Constraint, ...]
    slopes: FloatArray
    path: tuple[FloatArray, ...]
    hopeful: bool = False

    @property
    def z(self) -> FloatArray:
        return self.found.z


@dataclass(frozen=True, eq=False)
class Outcome:
    """The design whose intervals end at their limits, and the least that the optimum may cost."""

    found: Solution
    least: float
    probabilities: dict[str, ProbabilityEstimate]
    #: Whether the runs show that no design is feasible.
    hopeless: bool

    @property
    def active(self) -> tuple[bool, ...]:
        return tuple((self.found.excess > -_ACTIVE).tolist())


@dataclass(frozen=True, eq=False)
class Constraints(Target):
    """The constraints share every run, and the surrogates' coordinates."""

    problem: Problem
    design: DesignProblem
    limits_of: Callable[[Sequence[str]], list[float]]
    limits: Any
    confidence: float
    surrogates: Surrogates
    tolerance: float

    @cached_property
    def key(self) -> str:
        space = self.design._space
        costs = [f"{space.cost(z):.6g}" for z in self.design._allowed[:_SCREENED]]
        return key_of(
            "design", self.problem, repr(self.limits), space.low.tolist(), space.high.tolist(), costs
        )

    def evidence(self, state: State) -> Evidence:
        return Evidence.of(state.log, self.problem, space=self.problem.inputs, targeted=True)

    def first_design(self, state: State, rng: np.random.Generator) -> Any:
        """Fill the space of designs and inputs together."""
        design, k, rows = self.design, self.design._space.dim, []
        n = min(_FIRST_PER_INPUT * self.problem.inputs.standard_dim, _FIRST_SHARE * state.budget)
        dim = k + design._inputs_at(design._allowed[0]).standard_dim
        cube = even_design(min(int(max(MIN_RUNS, n)), state.remaining), dim, rng)
        for z, U in zip(cube[:, :k], _REACH * (2 * cube[:, k:] - 1), strict=True):
            nearest = design._allowed[np.linalg.norm(design._allowed - z, axis=1).argmin()]
            rows.append(design._inputs_at(z if design._space.allows(z) else nearest).from_standard([U]))
        return self.checked(state, np.concatenate(rows), rng)

    def batch_size(self, state: State) -> int:
        return state.batch_size or max(MIN_RUNS // 2, round(state.budget / _BATCHES))

    def learn(self, state: State, rng: np.random.Generator) -> Search:
        last, design, constraints = state.fit, self.design, []
        self.evidence(state).require()
        z, events = last.z if last else design._allowed[0], design._events(state.log.runs)
        for k, (name, limit) in enumerate(zip(events, self.limits_of(list(events)), strict=True)):
            problem, before = design._constraint(events[name], z), last and last.constraints[k].survey
            evidence = Evidence.of(
                state.log, problem, problem.judged, space=self.problem.inputs, targeted=True
            )
            drawn = self._drawn(state, name, z, last.slopes[k] if last else 0 * z)
            fit = self.surrogates.fit(evidence, before and before.fit, None, drawn, state.remaining > 0, rng)
            each = Constraint(name, limit, events[name], fit, before)
            constraints.append(each if last else each.aimed(problem, drawn, rng))
        hopeful = state.spent < _OPTIMISTIC_SHARE * state.budget and self.tolerance > 0
        return self._moved(state, constraints, z, last.path if last else (), hopeful, rng)

    def propose(self, state: State, n: int, rng: np.random.Generator) -> Batch:
        search, design = state.fit, self.design
        wanting, batch = self._wanting(state) or search.constraints, Batch.of(state.X[:0])
        counts = np.bincount(
            (np.arange(n) + rng.integers(len(wanting))) % len(wanting), minlength=len(wanting)
        )
        for each, count in zip(wanting, counts.tolist(), strict=True):
            for u, drawn in zip(*each.survey.batch(count, state, rng), strict=True) if count else ():
                # Runs at one design alone would say nothing of the slopes that decide where the optimum is.
                afield = drawn and (len(batch) + 1 + rng.random()) * _AFIELD_SHARE % 1 < _AFIELD_SHARE
                z = self._near(search, _AFIELD if afield else _NEARBY, rng)
                draw = Draw(f"{self.key} {each.name}", tuple(z.tolist()))
                batch += Batch.of(design._inputs_at(z).from_standard([u]), draw, drawn and not afield)
        return batch

    def is_settled(self, state: State) -> bool:
        search = state.fit
        stayed = len(search.path) > 2 and np.all(
            np.abs(search.path[-3:] - search.z) @ search.slopes.T < _ALIKE
        )
        return bool(stayed and not self._wanting(state))

    def is_answered(self, state: State) -> bool:
        return all(each.reliable for each in state.assessment.probabilities.values())

    def summary(self, state: State) -> dict[str, Any]:
        found = state.fit.found
        design = {"design": self.design._space.design(found.z), "excess": found.excess.tolist()}
        return {"value": found.cost, "interval": (np.nan, np.nan), **design}

    def assess(self, state: State, rng: np.random.Generator) -> Outcome:
        """Measure the errors at the best design, and move it so that each interval ends at its limit."""
        search, design, space = state.fit, self.design, self.design._space
        if search.hopeful:
            search = self._moved(state, search.constraints, search.z, (), False, rng)
        in_doubt, safe, bold = self._in_doubt(search), [], []
        pools = [each.fine_pool(rng) for each in search.constraints]
        for each, pool in zip(search.constraints, pools, strict=True):
            tail = each.tail(rng)
            tail = replace(tail, U=pool.U, weights=pool.weights) if each in in_doubt else tail
            # An error is allowed for only up to what a passing surrogate may have.
            low, high = trusted = np.array([1 - MAX_HALF_WIDTH, 1 + MAX_HALF_WIDTH])
            if not each.survey.predictor.shift and each.survey.verdict.check.passed:
                measured = each.survey.verdict.measurement.widened(pool.sampling_error)
                low, high = np.clip(measured.ends(self.confidence), *measured.factor * trusted)
            safe.append(replace(tail, limit=each.limit / high))
            bold.append(replace(tail, limit=each.limit / low))
        found = cheapest(space, self.excess(safe, search.z), search.z)
        least = min(cheapest(space, self.excess(bold, search.z), found.z).cost, found.cost)
        # A design beside this one may be cheaper by as much as the surrogate is unsure there.
        plain, hopeful = (
            cheapest(
                space,
                self.excess([replace(t.first(POINTS), doubt=d) for t in safe], search.z),
                found.z,
                ftol=1e-4,
            )
            for d in (0.0, -_OPTIMISM)
        )
        probabilities = {
            each.name: each.estimate(
                design._constraint(each.event, found.z), pool, each in in_doubt, self.confidence, rng
            )
            for each, pool in zip(search.constraints, pools, strict=True)
        }
        hopeless = not found.feasible and self._is_hopeless(search, rng)
        return Outcome(
            found, min(least, found.cost - max(plain.cost - hopeful.cost, 0)), probabilities, hopeless
        )

    def excess(self, tails: Sequence[Tail], near: FloatArray) -> Excess:
        inputs = self.design._inputs_at(near)
        units = [replace(tail, doubt=0.0).first(POINTS).unit(inputs) for tail in tails]

        def excess(z: FloatArray) -> FloatArray:
            inputs = self.design._inputs_at(z)
            return np.asarray(np.arcsinh(np.divide([tail.quantile(inputs) for tail in tails], units)))

        return remembered(excess)

    def _best(self, tails: Sequence[Tail], z: FloatArray) -> Solution:
        """Search all the designs."""
        space, rough = self.design._space, self.excess([tail.first(_SCREENING_POINTS) for tail in tails], z)
        designs = [Solution(each, space.cost(each), rough(each)) for each in self.design._allowed[:_SCREENED]]
        starts = [z, *(each.z for each in sorted(designs, key=lambda each: each.rank)[:_STARTS])]
        best = min((cheapest(space, rough, each, ftol=1e-3) for each in starts), key=lambda each: each.rank)
        return cheapest(space, self.excess(tails, z), best.z, ftol=1e-4)

    def _moved(
        self,
        state: State,
        constraints: Sequence[Constraint],
        z: FloatArray,
        path: tuple[FloatArray, ...],
        hopeful: bool,
        rng: np.random.Generator,
    ) -> Search:
        """Find the best design, and aim the constraints at it."""
        tails = [each.tail(rng) for each in constraints]
        z = (found := self._best([replace(tail, doubt=-_OPTIMISM * hopeful) for tail in tails], z)).z
        plain = self.excess([tail.first(_SCREENING_POINTS) for tail in tails], z)
        slopes = np.abs(differences(plain, z)) * np.cosh(plain(z))[:, np.newaxis]
        aimed = (
            each.aimed(self.design._constraint(each.event, z), self._drawn(state, each.name, z, own), rng)
            for each, own in zip(constraints, slopes, strict=True)
        )
        return Search(found, tuple(aimed), slopes, (*path, z), hopeful)

    def _is_hopeless(self, search: Search, rng: np.random.Generator) -> bool:
        """Whether surrogates that foresee the runs well allow no design, even if they are far off."""
        best = self._best([replace(each.tail(rng), doubt=-_REACH) for each in search.constraints], search.z)
        pairs = zip(search.constraints, best.excess, strict=True)
        checks = [each.survey.verdict.check for each, excess in pairs if excess > 0]
        return not best.feasible and all(
            check.passed or np.min(check.q2) > 1 - (1 - MIN_Q2) ** 2 for check in checks
        )

    def _drawn(self, state: State, name: str, z: FloatArray, slopes: FloatArray) -> BoolArray:
        """Mark the runs that were drawn from a constraint's boundary, at a design like this one."""
        return np.asarray(np.abs(state.log.figures(f"{self.key} {name}", len(z)) - z) @ slopes < _ALIKE)

    def _near(self, search: Search, reach: float, rng: np.random.Generator) -> FloatArray:
        """Draw an allowed design whose moves from the present one change an index by about `reach` in all."""
        space = self.design._space
        steps = np.minimum(reach / (space.dim * search.slopes.max(axis=0) + 1e-300), _LONGEST * reach)
        for _ in range(_TRIES):
            z = np.abs(search.z + steps * rng.standard_normal(space.dim))
            if space.allows(z := np.clip(1 - np.abs(1 - z), 0, 1)):
                return np.asarray(z)
        return search.z

    def _in_doubt(self, search: Search) -> list[Constraint]:
        inputs, rng = self.design._inputs_at(search.z), np.random.default_rng(0)
        return [
            each
            for each in search.constraints
            if not each.survey.predictor.shift or replace(each.tail(rng), doubt=_REACH).quantile(inputs) >= 0
        ]

    def _wanting(self, state: State) -> list[Constraint]:
        in_doubt = self._in_doubt(state.fit)
        return [
            each
            for each in in_doubt
            if each.survey.predictor.shift or not each.survey.is_settled(self.tolerance)
        ]
