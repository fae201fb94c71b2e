"""The target of a design: optimise on one surrogate for all designs, and run where the best is decided."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import Problem
from uqlearn.design._constraint import Constraint
from uqlearn.design._cost import CostTerm
from uqlearn.design._outcome import OPTIMISM, REACH, Outcome, Search, conclude
from uqlearn.design._problem import SYSTEM, DesignProblem, by_constraint
from uqlearn.design._search import Solution
from uqlearn.design._surface import SCREENED, Surface
from uqlearn.inputs import value_of
from uqlearn.learning import (
    MIN_RUNS,
    Batch,
    Draw,
    Evidence,
    Fit,
    State,
    Surrogates,
    Target,
    even_design,
    key_of,
)

# The first design: runs for each coordinate of the surrogate, and the most of the budget that it may take.
_FIRST_PER_INPUT, _FIRST_SHARE = 5, 0.3
_BATCHES = 12
# Until this share of the budget the search is optimistic, which sends runs to wherever a better design may
# hide.
_OPTIMISTIC_SHARE = 0.55
# Designs are alike if the moves between them would change a reliability index by less than this in all.
_ALIKE = 0.5
# Runs that measure the error lie this far from the design in that sense, since it will move once more. This
# share of a batch lies further afield. A move of 1 is at most such a part of a variable's range.
_NEARBY, _AFIELD, _AFIELD_SHARE, _LONGEST, _TRIES = 0.15, 2.0, 0.3, 0.05, 20
# An expected loss below this share of the cost is not measured, nor is any probability below the second.
_NEGLIGIBLE_LOSS, _FLOOR = 1e-5, 1e-30
# The probability at which an event with no limit is first looked at.
_FIRST_LEVEL = 1e-3
_COST = "<cost>"


def limits_of(given: Any, names: Sequence[str]) -> dict[str, float]:
    """Return the limit on each constraint; with None, there are none."""
    if given is None or not names:
        return {}
    if isinstance(given, Mapping):
        return by_constraint("probability", given, names, every=True)
    if np.shape(given) in ((), (len(names),)):
        return dict(
            zip(names, np.broadcast_to(np.asarray(given, dtype=float), len(names)).tolist(), strict=True)
        )
    raise ValueError(
        f"probability must be one limit, or one for each of the constraints {list(names)}; got {given!r}."
    )


@dataclass(frozen=True, eq=False)
class BestDesign(Target):
    """The least cost within the limits or, with a `sign` of -1, the largest expected loss.

    The constraints and the cost share every run, and the surrogates' coordinates. `start` is the end of
    another search on the same problem, whose surrogates go on.
    """

    problem: Problem
    design: DesignProblem
    limits: Any
    confidence: float
    surrogates: Surrogates
    tolerance: float
    spread: float = 0.0
    sign: int = 1
    start: Search | None = None

    @cached_property
    def key(self) -> str:
        design, space = self.design, self.design._space
        aims = repr(self.limits), repr(design.failure_cost), self.spread, self.sign, design._cost.signature
        return key_of("design", self.problem, space.low.tolist(), space.high.tolist(), space.choices, aims)

    @cached_property
    def _first_key(self) -> str:
        return key_of("designs", value_of(self.problem.inputs))

    def evidence(self, state: State) -> Evidence:
        return Evidence.of(state.log, self.problem, self.problem.judged, targeted=self.problem.has_threshold)

    def has_first_design(self, state: State) -> bool:
        """Runs that were made for one design say nothing of the others."""
        return bool(state.log.drawn_for(self._first_key).any())

    def is_ready(self, state: State) -> bool:
        if state.log.runs.width:
            self.design._cost.columns(state.log.runs.names, state.log.runs.width)
        return self.has_first_design(state) and self.evidence(state).is_informative

    def first_design(self, state: State, rng: np.random.Generator) -> Any:
        """Fill the space of designs and inputs together, with each label at least once."""
        family, space, rows = self.design._family, self.design._space, []
        n = min(_FIRST_PER_INPUT * self.problem.of_model.inputs.standard_dim, _FIRST_SHARE * state.budget)
        labels = max((len(each.labels or ()) for each in self.problem.inputs.variables), default=0)
        n = min(int(max(MIN_RUNS, n, min(2 * labels, state.budget / 2))), state.remaining)
        cube = even_design(n, space.dim + family.at(family.allowed[0]).standard_dim, rng)
        for z, U in zip(
            space.snapped(cube[:, : space.dim]), REACH * (2 * cube[:, space.dim :] - 1), strict=True
        ):
            nearest = family.allowed[np.linalg.norm(family.allowed - z, axis=1).argmin()]
            rows.append(family.at(z if space.allows(z) else nearest).from_standard([U]))
        X = self.checked(state, np.concatenate(rows), rng)
        # One run shows whether the outputs that the cost names exist.
        is_trial = self.design._cost.outputs and not (len(state.log) or state.spent)
        return X[:1] if is_trial else Batch.of(X, Draw(self._first_key))

    def batch_size(self, state: State) -> int:
        size = max(MIN_RUNS // 2, round(state.budget / _BATCHES))
        # A last few runs are not worth a search of their own.
        return state.batch_size or (state.remaining if size < state.remaining < 1.5 * size else size)

    def learn(self, state: State, rng: np.random.Generator) -> Search:
        last, design, family, constraints = state.fit or self.start, self.design, self.design._family, []
        (whole := self.evidence(state)).require()
        z, events = last.z if last else family.allowed[0], design._events(whole.runs)
        limits, losses = limits_of(self.limits, list(events)), design._losses(list(events))
        events = {SYSTEM: design._whole_event()} | events
        before = {each.name: each for each in last.constraints} if last else {}
        for name in dict.fromkeys([*limits, *losses]):
            problem, old = design._with_event(family.at(z), events[name]), before.get(name)
            overall = design._with_event(family.envelope, events[name])
            evidence = Evidence.of(state.log, overall, overall.judged, targeted=True)
            drawn = self.drawn(state, name, z, last.slopes[name] if last and old else 0 * z)
            fit = self._fit(
                state, replace(evidence, space=family.envelope), old.fit if old else None, drawn, rng
            )
            limit, loss = limits.get(name, 1.0), losses.get(name, 0.0)
            floor = min(self._floor(loss, last), limit) if loss else limit
            level = min(max(old.level if old else _FIRST_LEVEL, floor), limit)
            each = Constraint(name, events[name], limit, loss, floor, level, fit, old and old.survey)
            constraints.append(each if old else each.aimed(family, z, problem, drawn, rng))
        cost_fit = None
        if outputs := design._cost.outputs:
            plain = dict.fromkeys(("above", "below", "system", "limit_state"))
            evidence = Evidence.of(state.log, self.problem.changed((), on_error="skip", **plain), outputs)
            cost_fit = self._fit(
                state, evidence, last.cost_fit if last else None, self.drawn_for_cost(state, z), rng
            )
        search = Search([Solution(z, np.nan, np.empty(0))], tuple(constraints), cost_fit)
        hopeful = state.spent < _OPTIMISTIC_SHARE * state.budget and self.tolerance > 0
        return self.moved(state, replace(search, path=state.fit.path if state.fit else ()), hopeful, rng)

    def propose(self, state: State, n: int, rng: np.random.Generator) -> Batch:
        search, family = state.fit, self.design._family
        batch, dim = Batch.of(np.empty((0, self.problem.inputs.dim))), family.at(search.z).standard_dim
        wanting = self._wanting(state) or [*search.constraints, *[None] * bool(search.cost_fit)]
        counts = np.bincount(
            (np.arange(n) + rng.integers(len(wanting))) % len(wanting), minlength=len(wanting)
        )
        for each, count in zip(wanting, counts.tolist(), strict=True):
            if each and count:
                U, marks = each.survey.batch(count, state, rng)
            else:
                U, marks = rng.standard_normal((count, dim)), np.ones(count, bool)
            # Runs at one design alone would say nothing of the slopes that decide where the optimum is.
            is_known = each and not search.ranked[1:] and each.survey.outlooks[-1][1] < self.tolerance
            share = _AFIELD_SHARE * (2 if self._roams(search, each) else not is_known)
            for u, drawn in zip(U, marks, strict=True):
                afield = drawn and (len(batch) + 1 + rng.random()) * share % 1 < share
                z = self._afield(search, each, rng) if afield else self._near(search, search.z, _NEARBY, rng)
                draw = Draw(f"{self.key} {each.name if each else _COST}", tuple(z.tolist()))
                batch += Batch.of(family.at(z).from_standard([u]), draw, drawn and not afield)
        return batch

    def is_settled(self, state: State) -> bool:
        search = state.fit
        stayed = len(search.path) > 2 and all(self.are_alike(search, z) for z in search.path[-3:])
        return stayed and not self._wanting(state)

    def is_answered(self, state: State) -> bool:
        outcome = state.assessment
        return not outcome.concerns and all(each.reliable for each in outcome.probabilities.values())

    def summary(self, state: State) -> dict[str, Any]:
        found = state.fit.found
        design = {"design": self.design._space.design(found.z), "excess": found.excess.tolist()}
        return {"value": self.sign * found.cost, "interval": (np.nan, np.nan), **design}

    def assess(self, state: State, rng: np.random.Generator) -> Outcome:
        return conclude(self, state, rng)

    def surface(self, search: Search, rng: np.random.Generator) -> Surface:
        cost = CostTerm.draw(self.design._cost, search.cost_fit, self.spread, rng)
        return Surface.of(cost, search.constraints, self.sign, search.z, rng)

    def moved(self, state: State, search: Search, hopeful: bool, rng: np.random.Generator) -> Search:
        """Find the best design, and aim the constraints at it."""
        surface = self.surface(search, rng)
        ranked = self._best(surface.doubted(-OPTIMISM * hopeful), search.z, rng)
        return self.aimed(state, replace(search, ranked=ranked, hopeful=hopeful), surface, rng)

    def aimed(self, state: State, search: Search, surface: Surface, rng: np.random.Generator) -> Search:
        z, family, constraints = search.z, self.design._family, []
        slopes = {part.constraint.name: surface.steepness(part, z) for part in surface.parts}
        for each in search.constraints:
            problem = self.design._with_event(family.at(z), each.event)
            constraints.append(
                each.aimed(family, z, problem, self.drawn(state, each.name, z, slopes[each.name]), rng)
            )
        slopes |= {_COST: self._cost_slopes} if search.cost_fit else {}
        return replace(search, constraints=tuple(constraints), slopes=slopes, path=(*search.path, z))

    def are_alike(self, search: Search, z: FloatArray) -> bool:
        return all(np.abs(z - search.z) @ each < _ALIKE for each in search.slopes.values())

    def drawn(self, state: State, name: str, z: FloatArray, slopes: FloatArray) -> BoolArray:
        """Mark the runs that were drawn from a constraint's boundary, at a design like this one."""
        return np.asarray(np.abs(state.log.figures(f"{self.key} {name}", len(z)) - z) @ slopes < _ALIKE)

    def drawn_for_cost(self, state: State, z: FloatArray) -> BoolArray:
        return self.drawn(state, _COST, z, self._cost_slopes)

    def in_doubt(self, search: Search) -> list[Constraint]:
        """Return the constraints that matter, or that would if their surrogates were far off."""
        family, rng = self.design._family, np.random.default_rng(0)
        return [
            each
            for each in search.constraints
            if (not each.survey.predictor.shift and (each.level > each.floor or not each.loss))
            or replace(each.tail(family, rng), doubt=REACH).quantiles(search.z, [each.floor])[0, 0] >= 0
        ]

    @property
    def _cost_slopes(self) -> FloatArray:
        """A cost is flat at its optimum, so it is nearness that makes designs alike for its errors."""
        space = self.design._space
        return np.where(space.labelled, 1e9, 1 / (_LONGEST * space.dim))

    def _floor(self, loss: float, last: Search | None) -> float:
        if not self.design._cost.is_given:
            return _FLOOR
        return (
            min(max(_NEGLIGIBLE_LOSS * abs(last.found.cost) / loss, _FLOOR), _FIRST_LEVEL)
            if last
            else _FIRST_LEVEL
        )

    def _best(self, surface: Surface, z: FloatArray, rng: np.random.Generator) -> list[Solution]:
        return surface.explore(z)

    def _fit(
        self, state: State, evidence: Evidence, last: Fit | None, drawn: BoolArray, rng: np.random.Generator
    ) -> Fit:
        return self.surrogates.fit(evidence, last, state.earlier, drawn, state.remaining > 0, rng)

    def _roams(self, search: Search, constraint: Constraint | None) -> bool:
        """Runs at any design show whether a cost has a lower valley, or whether none is feasible indeed."""
        return not search.found.feasible or (constraint is None and search.hopeful)

    def _afield(self, search: Search, constraint: Constraint | None, rng: np.random.Generator) -> FloatArray:
        """Draw a design that is some way off: anywhere, near a rival, or near this one."""
        centres, allowed = [each.z for each in search.ranked[1:]], self.design._family.allowed
        if self._roams(search, constraint):
            return np.asarray(allowed[rng.integers(len(allowed))])
        if centres and (rng.random() < 1 / 2 or not self.design._space.n_free):
            return self._near(search, centres[rng.integers(len(centres))], _NEARBY, rng)
        return self._near(search, search.z, _AFIELD, rng)

    def _near(self, search: Search, centre: FloatArray, reach: float, rng: np.random.Generator) -> FloatArray:
        """Draw an allowed design whose moves from a centre change an index by about `reach` in all."""
        space, slopes = self.design._space, np.max(list(search.slopes.values()), axis=0)
        steps = np.minimum(reach / (space.dim * slopes + 1e-300), _LONGEST * reach)
        for _ in range(_TRIES):
            z = np.abs(centre + steps * rng.standard_normal(space.dim))
            if space.allows(z := space.snapped(np.clip(1 - np.abs(1 - z), 0, 1))):
                return z
        return centre

    def _wanting(self, state: State) -> list[Constraint | None]:
        """Return the constraints that need more runs, and None if the cost does."""
        search = state.fit
        wanting: list[Constraint | None] = [
            each
            for each in self.in_doubt(search)
            if each.survey.predictor.shift or not each.survey.is_settled(self.tolerance)
        ]
        if search.cost_fit is None:
            return wanting
        cost = CostTerm.draw(
            self.design._cost, search.cost_fit, self.spread, np.random.default_rng(0)
        ).rough()
        designs = self.design._family.allowed[:SCREENED]
        plain, hoped = (
            cost.along(search.z, designs[:0]),
            replace(cost, doubt=-OPTIMISM).along(search.z, designs),
        )
        # No design that the surrogate is unsure of may be better by more, unless a limit rules it out.
        hoped = hoped[: 1 if search.constraints else None]
        is_precise = plain[0] - np.nanmin(hoped) < self.tolerance * abs(plain[0]) / REACH
        return wanting + [None] * bool(
            not is_precise or self.drawn_for_cost(state, search.z).sum() < MIN_RUNS
        )
