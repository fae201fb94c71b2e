"""Where a search ends: the errors are measured there, and the design moves to allow for them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from uqlearn._support.causes import Concern, as_concern
from uqlearn._support.typing import FloatArray
from uqlearn.core import MIN_Q2, ProbabilityEstimate
from uqlearn.design._constraint import Constraint
from uqlearn.design._cost import CostMoments
from uqlearn.design._family import Scatter
from uqlearn.design._search import Solution, descend, shortlist
from uqlearn.design._surface import Part, Surface
from uqlearn.learning import MAX_HALF_WIDTH, MIN_RUNS, Fit, Pool, State
from uqlearn.surrogates import Points

#: A hopeful search trusts a design that would be the best with the surrogates so many deviations off. One
#: that needs them off by more than the second is ruled out; the first design's inputs reach as far.
OPTIMISM, REACH = 2.0, 3.0
# A constraint is active within this much of its limit, in reliability index.
_ACTIVE = 0.02
# A finer sample may find a design feasible that had this excess.
_IN_REACH = 0.05


@dataclass(frozen=True, eq=False)
class Search:
    """The best design so far and its rivals, each constraint as aimed at it, and their slopes there."""

    ranked: Sequence[Solution]
    constraints: tuple[Constraint, ...]
    cost_fit: Fit | None
    slopes: Mapping[str, FloatArray] = field(default_factory=dict)
    path: tuple[FloatArray, ...] = ()
    hopeful: bool = False

    @property
    def found(self) -> Solution:
        return self.ranked[0]

    @property
    def z(self) -> FloatArray:
        return self.found.z


@dataclass(frozen=True, eq=False)
class Outcome:
    """The design whose intervals end at their limits, and the search as it was aimed to measure those."""

    found: Solution
    search: Search
    #: Its cost with the expected losses, and an interval for the true optimum's.
    value: float
    interval: tuple[float, float]
    probabilities: dict[str, ProbabilityEstimate]
    concerns: tuple[Concern, ...]
    active: tuple[bool, ...] = ()
    moments: CostMoments | None = None
    #: With every surrogate erring in a design's favour: the value of this one, and of the best.
    hopes: tuple[float, float] = (0.0, 0.0)
    #: Whether the runs show that no design is feasible.
    hopeless: bool = False


def conclude(target: Any, state: State, rng: np.random.Generator) -> Outcome:
    """Return the outcome of a `BestDesign`."""
    search, design, confidence = state.fit, target.design, target.confidence
    if search.hopeful:
        search = target.moved(state, search, False, rng)
    for is_last in (False, True):
        surface, in_doubt = target.surface(search, rng), target.in_doubt(search)
        pools = {each: each.fine_pool(rng) for each in search.constraints}
        fine = surface.changed(partial(_through, pools, in_doubt), cost=surface.cost.fine(rng))
        low, high = (partial(_allowing, pools, confidence, end) for end in (0, 1))
        bold, safe = ((surface.changed(each), fine.changed(each)) for each in (low, high))
        ranked = _finished(*safe, search.ranked[:1], not is_last)
        if is_last or target.are_alike(search, ranked[0].z):
            break
        # Its errors must be measured where it has gone.
        search = target.aimed(state, replace(search, ranked=ranked), surface, rng)
    found, rivals = ranked[0], [*ranked[1:], *search.ranked[1:]]
    probabilities = {
        each.name: each.estimate(
            design._with_event(design._family.at(found.z), each.event),
            pool,
            each in in_doubt,
            confidence,
            rng,
        )
        for each, pool in pools.items()
    }
    # Another design may be better by as much as the limits or the surrogates are unsure there.
    hoped = safe[0].matched(safe[1], found.z).doubted(-OPTIMISM)
    hopes = hoped.land.at(found.z).cost, hoped.explore(found.z)[0].cost
    least = (
        min(_finished(*bold, [found, *rivals], False)[0].cost, found.cost) if surface.limited else found.cost
    )
    gap = max(found.cost - least, hopes[0] - hopes[1])
    moments, concerns = None, unseen(target, state, search, in_doubt)
    if design._cost.is_random:
        fit = search.cost_fit
        drawn = target.drawn_for_cost(state, found.z)[fit.evidence.rows if fit else []]
        moments = fine.cost.measured(found.z, drawn, confidence)
        concerns += _about_cost(fit, drawn, moments, gap, surface.unit)
    figures = np.reshape([(each.value, *each.interval) for each in probabilities.values()], (-1, 3))
    loss, *ends = np.array([each.loss for each in pools]) @ figures
    value = loss + (moments.value if moments else design._cost.plain(found.z))
    down, up = np.hypot(np.subtract(ends, loss), moments.half_width if moments else 0)
    # With choices, a limit binds if it is what stops a cheaper design.
    stopped = {each.excess.argmax() for each in rivals if each.cost < found.cost and not each.feasible}
    binds = {
        part.constraint: found.excess[k] > -_ACTIVE or k in stopped for k, part in enumerate(surface.limited)
    }
    return Outcome(
        found,
        search,
        float(value),
        (float(value - down - gap), float(value + up)),
        probabilities,
        tuple(concerns),
        tuple(bool(binds.get(each)) for each in pools),
        moments,
        hopes,
        not found.feasible and not concerns and _is_hopeless(surface, search.z),
    )


def _through(pools: Mapping[Constraint, Pool], in_doubt: Sequence[Constraint], part: Part) -> Part:
    if part.constraint not in in_doubt:
        return part
    pool, family = pools[part.constraint], part.tail.scatter.family
    return replace(
        part, tail=replace(part.tail, scatter=Scatter(family, pool.U, exact=True), weights=pool.weights)
    )


def _allowing(pools: Mapping[Constraint, Pool], confidence: float, end: int, part: Part) -> Part:
    """Take the measured bias out of a part, and set its limit for one end of its interval."""
    survey, factor = part.constraint.survey, 1.0
    # An error is allowed for only up to what a passing surrogate may have.
    ends = trusted = np.array([1 - MAX_HALF_WIDTH, 1 + MAX_HALF_WIDTH])
    if not survey.predictor.shift and survey.pool.probability:
        measured = survey.verdict.measurement.widened(pools[part.constraint].sampling_error)
        factor = float(np.clip(measured.factor, 1 / REACH, REACH))
        ends = np.clip(measured.ends(confidence), *factor * trusted)
    return replace(part, limit=min(part.limit / ends[end], 1 / 2), loss=part.loss * factor)


def _finished(surface: Surface, fine: Surface, starts: Sequence[Solution], rechooses: bool) -> list[Solution]:
    """Return the fine surface's best design from some starts, and its rivals."""
    space, matched, done = surface.land.space, surface.matched(fine, starts[0].z), list[Solution]()
    starts = [descend(matched.land, each.z) for each in starts]
    if rechooses and space.choices:
        starts += matched.explore(starts[0].z)
    for each in sorted(shortlist(space, starts), key=lambda each: each.rank(_IN_REACH)):
        is_outdone = any(other.feasible for other in done) or (done and each.rank(_IN_REACH)[0])
        done.append(each if is_outdone else surface.finish(fine, each.z))
    return shortlist(space, done)


def _is_hopeless(surface: Surface, z: FloatArray) -> bool:
    """Whether surrogates that foresee the runs well allow no design, even if they are far off."""
    best = surface.doubted(-REACH).explore(z)[0]
    for part in (part for part, excess in zip(surface.limited, best.excess, strict=True) if excess > 0):
        fit, check = part.constraint.fit, part.constraint.survey.verdict.check
        if fit.evidence.unvaried() or not (check.passed or np.min(check.q2) > 1 - (1 - MIN_Q2) ** 2):
            return False
        if not fit.classifies:
            # A safe run that was foreseen to fail by as much as that design does shows what else may hide.
            held, lack = fit.held_out, part.tail.quantiles(best.z, [part.limit])[0, 0]
            truth, foreseen = (
                fit.regression.decide(each)[0] for each in (fit.evidence.outputs[held.rows], held.mean)
            )
            if np.any((truth < 0) & (foreseen > lack)):
                return False
    return not best.feasible


def unseen(target: Any, state: State, search: Search, in_doubt: Sequence[Constraint]) -> list[Concern]:
    """Say if the runs were made for other designs than those that decide."""
    evidence, concerns = target.evidence(state), []
    if not target.has_first_design(state):
        points = Points.typical(target.problem.inputs)
        concerns += evidence.beyond(points, np.ones(len(points)), 1 / 3)
    for survey in (each.survey for each in in_doubt):
        if survey.drawn.sum() < MIN_RUNS and survey.pool.probability and not concerns and not state.spent:
            concerns += evidence.beyond(survey.pool.points, survey.pool.terms, 1 / 2)
    return concerns


def _about_cost(fit: Fit | None, drawn: Any, moments: CostMoments, gap: float, unit: float) -> list[Concern]:
    concerns, doubt = list(map(as_concern, fit.evidence.unvaried() if fit else ())), moments.half_width + gap
    if not doubt < MAX_HALF_WIDTH * min(unit, max(abs(moments.value), moments.std, MAX_HALF_WIDTH * unit)):
        finding = f"The least cost is unsure by {doubt:.3g}, and designs typically differ by {unit:.3g}."
        concerns.append(Concern("wide_interval", finding, "Raise the budget, or narrow the bounds."))
    if moments.undefined:
        finding = f"cost is NaN or infinite at {moments.undefined:.2%} of this design's points."
        concerns.append(Concern("skipped_runs", finding, "Have it return a number for any output."))
    near = drawn | (drawn.sum() < MIN_RUNS)
    if fit and (crashed := int(np.sum(near & ~fit.evidence.finished))):
        finding = f"{crashed} of the {near.sum()} runs behind this design's cost crashed, and were left out."
        concerns.append(Concern("skipped_runs", finding, "Mend the model, or narrow the bounds."))
    return concerns
