"""The ends of a probability's range over parameters of the inputs: two designs, the safest and the worst."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats

from uqlearn._support.causes import Concern
from uqlearn._support.checks import as_generator
from uqlearn._support.typing import FloatArray
from uqlearn.core import ProbabilityEstimate, Problem, critical_value
from uqlearn.design._constraint import Constraint, probability_of
from uqlearn.design._on_surrogate import BestDesign
from uqlearn.design._outcome import OPTIMISM, Outcome, Search, unseen
from uqlearn.design._problem import SYSTEM, DesignProblem
from uqlearn.design._search import Solution
from uqlearn.design._surface import Surface
from uqlearn.inputs import Inputs, normal_design
from uqlearn.learning import MAX_HALF_WIDTH, State
from uqlearn.models import Runs
from uqlearn.sampling import SCRAMBLINGS
from uqlearn.surrogates import SurrogateCheck, WarpedKriging

# Random parameters are followed so many deviations beyond the end of their interval.
_BEYOND = 1.5
# The sets of them on which a map of the index is fitted, at which it is read, and that measure its error.
_MAPPED, _READ, _MEASURED = 64, 2**17, 24


@dataclass(frozen=True)
class End:
    """One end: its probability, the parameters that give it, and the surrogate's check there."""

    estimate: ProbabilityEstimate
    at: dict[str, float]
    check: SurrogateCheck | None


@dataclass(frozen=True, eq=False)
class Extreme(BestDesign):
    """The least probability or, with a `sign` of -1, the greatest."""

    def end(self, state: State) -> End:
        outcome: Outcome = state.assessment
        (estimate,), (constraint,) = outcome.probabilities.values(), outcome.search.constraints
        factor, down, up = self._doubt(state, outcome)
        low, high = estimate.interval
        interval = (low * factor / down, high * factor * up) if low else (0, max(high, -outcome.hopes[1]))
        concerns = list(outcome.concerns)
        if estimate.reliable and low and max(down, up) > 1 + MAX_HALF_WIDTH:
            finding = f"Errors at other parameters could move it by a factor of {max(down, up):.3g}."
            concerns.append(Concern("wide_interval", finding, "Raise the budget, or narrow the parameters."))
        estimate = replace(
            estimate,
            value=estimate.value * factor,
            interval=interval,
            std_error=(min(interval[1], 1) - interval[0]) / (2 * critical_value(self.confidence)),
            n_calls=state.n_calls,
            warnings=(*estimate.warnings, *concerns),
        )
        return End(estimate, self._parameters(outcome.found.z), constraint.survey.verdict.check)

    def _parameters(self, z: FloatArray) -> dict[str, float]:
        return self.design._space.design(z)

    def _doubt(self, state: State, outcome: Outcome) -> tuple[float, float, float]:
        """Return as factors: the end over the probability where the search stopped, and its doubts."""
        own, best = np.abs(outcome.hopes)
        return 1.0, max(own / best, 1) if self.sign > 0 else 1.0, max(best / own, 1) if self.sign < 0 else 1.0


@dataclass(frozen=True, eq=False)
class Percentile(Extreme):
    """An end of the probability's central interval. The design variables are standard points of `laws`."""

    laws: Any = None

    def _designs(self, U: FloatArray) -> FloatArray:
        return np.asarray(np.clip((U / self.design._space.high + 1) / 2, 0, 1))

    def _parameters(self, z: FloatArray) -> dict[str, float]:
        return _parameters_at(self.laws, self.design._space.design(z))

    def _level_set(
        self, surface: Surface, n: int, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray, float]:
        """Map the index over the parameters, and find its percentile among n sets of them.

        Return the designs nearest to that, how far each is off, and the percentile's standard error.
        """
        part, dim = surface.rough().parts[0], self.laws.standard_dim
        Z = self._designs(_BEYOND * normal_design("sobol", _MAPPED * (1 + dim // 8), dim, as_generator(0)))
        anchor, level = part.constraint.anchor, (1 + self.sign * self.confidence) / 2
        indices = np.arcsinh([part.tail.index(z, anchor)[0] + special.ndtri(anchor) for z in Z])
        parts = [normal_design("sobol", n // SCRAMBLINGS, dim, rng) for _ in range(SCRAMBLINGS)]
        sample = self._designs(np.concatenate(parts))
        mapped = np.sinh(WarpedKriging().fit(Z, indices).predict(sample)) if np.ptp(indices) else np.zeros(n)
        offsets = mapped - np.quantile(mapped, level)
        rows = np.argsort(np.abs(offsets))[:_MEASURED]
        return (
            sample[rows],
            offsets[rows],
            stats.sem(np.quantile(mapped.reshape(SCRAMBLINGS, -1), level, axis=1)),
        )

    def _best(self, surface: Surface, z: FloatArray, rng: np.random.Generator) -> list[Solution]:
        """Rank the level set by how likely each design is. This one leads while it belongs to it."""
        Z, land = self._level_set(surface, _READ // SCRAMBLINGS, rng)[0], surface.land
        ranked = [land.at(each) for each in Z[np.argsort(np.linalg.norm(Z - 0.5, axis=1))]]
        merits = land.merit(np.array([each.cost for each in ranked]))
        stays = abs(land.merit(land.at(z).cost) - np.median(merits)) < max(
            np.std(merits), MAX_HALF_WIDTH / 10
        )
        return [land.at(z)] * bool(stays) + ranked

    def _afield(self, search: Search, constraint: Constraint | None, rng: np.random.Generator) -> FloatArray:
        return search.ranked[int(rng.integers(len(search.ranked)))].z

    def assess(self, state: State, rng: np.random.Generator) -> Outcome:
        search = self.moved(state, state.fit, False, rng) if state.fit.hopeful else state.fit
        (each,), in_doubt = search.constraints, self.in_doubt(search)
        problem = self.design._with_event(self.design._family.at(search.z), each.event)
        found = each.estimate(problem, each.fine_pool(rng), bool(in_doubt), self.confidence, rng)
        concerns = tuple(unseen(self, state, search, in_doubt))
        return Outcome(search.found, search, found.value, found.interval, {each.name: found}, concerns)

    def _doubt(self, state: State, outcome: Outcome) -> tuple[float, float, float]:
        """The percentile moves by the map's mean error over the level set, which fresh points measure."""
        (constraint,), z, rng = outcome.search.constraints, outcome.found.z, state.rng("percentile")
        gaps, doubts = [], []
        designs, offsets, error = self._level_set(self.surface(outcome.search, rng), _READ, rng)
        for other, offset in zip(designs, offsets, strict=True):
            tail = constraint.tail(self.design._family, rng)
            plain, hoped = (
                each.index(other, constraint.anchor)[0] - each.index(z, constraint.anchor)[0]
                for each in (tail, replace(tail, doubt=OPTIMISM))
            )
            gaps.append(plain - offset)
            doubts.append(hoped - plain)
        error = critical_value(self.confidence, SCRAMBLINGS - 1) * math.hypot(error, stats.sem(gaps))
        width = math.hypot(error, np.mean(doubts))
        index = -special.ndtri(constraint.anchor)
        own, high, end, low = probability_of(
            index + np.append(0, np.mean(gaps) + np.array([-width, 0, width]))
        )
        return end / own, end / low, high / end


class _OneEvent(DesignProblem):
    """A problem's own event, as the only loss of a design that has no cost."""

    def __init__(self, problem: Problem, inputs: Any, bounds: Any) -> None:
        self._given = problem
        event = {"above": problem.above, "below": problem.below, "system": problem.system}
        super().__init__(problem.model, inputs, bounds=bounds, failure_cost=1, **event)

    def _problem(self, inputs: Inputs, system: Any) -> Problem:
        return self._given.changed(inputs=inputs)

    def _events(self, runs: Runs) -> dict[str, dict[str, Any]]:
        return {SYSTEM: self._whole_event() | {"system": self.system}}


def least_probability(
    problem: Problem,
    inputs: Callable[[Mapping[str, float]], Inputs],
    parameters: Mapping[str, tuple[float, float]] | Inputs,
    **options: Any,
) -> Extreme:
    """Return the target of the low end. `inputs` gives the problem's inputs for some parameters."""
    kind: Any = Extreme
    bounds: Any = parameters
    under = inputs
    if isinstance(parameters, Inputs):
        laws, reach = parameters, critical_value(options["confidence"]) + _BEYOND
        kind, options = Percentile, options | {"laws": laws}
        bounds = {each.name: (-reach, reach) for each in laws.random_variables}

        def under(scores: Mapping[str, float]) -> Inputs:
            return inputs(_parameters_at(laws, scores))

    design = _OneEvent(problem, lambda **given: under(given), bounds)
    target: Extreme = kind(design._overall, design, None, **options)
    return target


def _parameters_at(laws: Inputs, scores: Mapping[str, float]) -> dict[str, float]:
    return dict(zip(laws.names, laws.from_standard([list(scores.values())])[0].tolist(), strict=True))
