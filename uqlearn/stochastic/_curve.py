"""The target of the probability along one input: a fragility curve."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special, stats

from uqlearn._support.causes import Concern
from uqlearn._support.checks import as_real
from uqlearn._support.typing import FloatArray
from uqlearn.core import Problem, critical_value
from uqlearn.inputs import Inputs
from uqlearn.learning import (
    MIN_RUNS,
    POOL_POINTS,
    Batch,
    Evidence,
    Predictor,
    State,
    advice_to_run,
    key_of,
    learn_proposal,
)
from uqlearn.sampling import MixedProposal, Proposal, draw, log_importance, standard_normal
from uqlearn.stochastic._chance import Chance, log_doubt
from uqlearn.stochastic._curve_result import ProbabilityCurve
from uqlearn.stochastic._fit import NoisyFit
from uqlearn.stochastic._link import Link, interval_of
from uqlearn.surrogates import Points

# Runs reach past the levels by this share of their span each way, for a hazard's sake. The curve is kept at
# so many values.
_REACH, _GRID = 0.35, 41
# Below this probability an end of the curve gets a proposal of its own.
_RARE = 0.02


@dataclass(frozen=True, eq=False)
class Along:
    """A fit, its proposal for the other inputs, and by row of the link the probabilities on the grid."""

    fit: NoisyFit
    proposal: Proposal
    learned: int
    values: FloatArray
    errors: FloatArray
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class ChanceCurve(Chance):
    """The problem's input `name` spans the `grid`. With positive levels, that is even in the logarithm."""

    name: str
    levels: FloatArray
    grid: FloatArray

    @classmethod
    def of(cls, problem: Problem, name: str, given: Any) -> Self:
        inputs, levels = problem.inputs, np.array(as_real("levels", given))
        if name not in inputs.names:
            raise ValueError(f"There is no input {name!r}; the inputs are {list(inputs.as_given)!r:.300}.")
        if levels.ndim != 1 or not np.isfinite(levels).all() or len(np.unique(levels)) < 2:
            raise ValueError(f"levels must be two or more different, finite values; got {given!r:.200}.")
        variable = inputs.variables[inputs.names.index(name)]
        tied = any(inputs.random_variables[k] is variable for block in inputs.dependent_blocks for k in block)
        if tied or (variable.constant is None and variable.discrete):
            raise ValueError(
                f"{name!r} is discrete or depends on other inputs, so a curve cannot move it alone. Ask for "
                f"probability(inputs=...) at each level."
            )
        forth, back = (np.log, np.exp) if levels.min() > 0 else (np.asarray, np.asarray)
        ends = forth([levels.min(), levels.max()])
        ends = back(ends + _REACH * np.ptp(ends) * np.array([-1, 1]))
        # The model is never run outside the input's own range, nor below 0 if no level is.
        bounds = (
            variable.frozen.support()
            if variable.constant is None
            else (-np.inf if levels.min() < 0 else 0, np.inf)
        )
        low, high = np.clip(ends, min(bounds[0], levels.min()), max(bounds[1], levels.max()))
        span = stats.loguniform(low, high) if levels.min() > 0 else stats.uniform(low, high - low)
        grid = np.union1d(back(np.linspace(forth(low), forth(high), _GRID)), levels)
        return cls(problem.changed(inputs=_with(inputs, name, span)), name=name, levels=levels, grid=grid)

    @cached_property
    def key(self) -> str:
        return key_of("curve", self.problem, self.name, self.levels.tolist())

    def learn(self, state: State, rng: np.random.Generator) -> Along:
        (evidence := self.evidence(state)).require()
        fit, last = (
            NoisyFit.of_event(
                Evidence.of(state.log, self.problem, self.problem.judged, targeted=True, space=self._space),
                state.fit and state.fit.fit,
            ),
            state.fit,
        )
        proposal, learned = (
            (last.proposal, last.learned)
            if last and len(evidence) < 2 * last.learned
            else (self._proposal(fit, rng), len(evidence))
        )
        link = Link.fit(fit.mean(), fit.failed, self._along(fit.evidence.runs.X[:, self._column]), rng)
        U = draw(proposal, POOL_POINTS // 8 if state.remaining else 4 * POOL_POINTS, rng, quasi=True)
        weights, values, errors = np.exp(log_importance(proposal, U)), [], []
        for level in self.grid:
            scores = fit.mean(self._points(U, level))
            # Normalised, so that a sure failure has the probability 1.
            values.append(link.means(scores, weights / weights.mean(), float(self._along(level))))
            chances = special.ndtr(scores)
            mean = np.clip(np.average(chances, weights=weights), 1e-300, 1 - 1e-12)
            errors.append(stats.sem(weights * (chances - mean)) / (mean * (1 - mean)))
        return Along(fit, proposal, learned, np.minimum(np.transpose(values), 1), np.array(errors))

    def propose(self, state: State, n: int, rng: np.random.Generator) -> Batch:
        """A level's share follows the root of its doubt, so the rare end is not left to extrapolation."""
        found, U = state.fit, draw(state.fit.proposal, POOL_POINTS, rng, quasi=True)
        places = rng.uniform(0, len(self.grid) - 1, len(U))
        points = self._points(U, np.interp(places, np.arange(len(self.grid)), self.grid))
        own = np.clip(found.values[0][places.round().astype(int)], _RARE**2, 1 - _RARE)
        log_odds = (
            log_importance(found.proposal, U)
            + log_doubt(found.fit.mean(points))
            - np.log(own * (1 - own)) / 4
        )
        return self._drawn(points.X, log_odds, n, rng)

    def estimate(self, state: State, confidence: float) -> ProbabilityCurve:
        found, places = state.fit, np.searchsorted(self.grid, self.levels)
        low, high = interval_of(found.values, found.errors, critical_value(confidence))
        return ProbabilityCurve(
            method="Stochastic kriging, corrected by the runs' signs",
            name=self.name,
            levels=self.levels,
            value=found.values[0, places],
            std_error=(high - low)[places] / (2 * critical_value(confidence)),
            interval=(low[places], high[places]),
            confidence=confidence,
            n_calls=state.n_calls,
            warnings=self._concerns(state),
            diagnostics={"surrogate": found.fit.name},
            grid=self.grid,
            draws=found.values,
            errors=found.errors,
        )

    def is_settled(self, state: State) -> bool:
        return False

    def is_answered(self, state: State) -> bool:
        return not self._concerns(state)

    def summary(self, state: State) -> dict[str, Any]:
        return {"value": np.nan, "interval": (np.nan, np.nan)}

    def _concerns(self, state: State) -> tuple[str, ...]:
        fit = state.fit.fit
        concerns, seen = fit.evidence.unvaried(), fit.evidence.runs.X[:, self._column]
        advice, n_failed = advice_to_run(max(len(seen), fit.evidence.runs_to_start)), int(fit.failed.sum())
        slack = np.ptp(self._along(self.levels)) / MIN_RUNS
        along, asked = self._along(seen), self._along(self.levels)
        if along.min() > asked.min() + slack or along.max() < asked.max() - slack:
            finding = f"The runs have {self.name} from {seen.min():.3g} to {seen.max():.3g} only."
            concerns.append(Concern("beyond_runs", finding, advice))
        if min(n_failed, len(seen) - n_failed) < MIN_RUNS:
            finding = (
                f"{n_failed} of the {len(seen)} runs failed, and {MIN_RUNS} on each side must check the fit."
            )
            concerns.append(Concern("few_failures", finding, advice))
        return tuple(concerns)

    @property
    def _column(self) -> int:
        return self.problem.inputs.names.index(self.name)

    @cached_property
    def _space(self) -> Inputs:
        """The surrogate sees the input evenly, where the scores of a bounded one would stretch its ends."""
        positive = self.levels.min() > 0
        ends = np.log(self.grid[[0, -1]]) if positive else self.grid[[0, -1]]
        even = (
            stats.lognorm(np.ptp(ends) / 4, scale=np.exp(ends.mean()))
            if positive
            else stats.norm(ends.mean(), np.ptp(ends) / 4)
        )
        return _with(self.problem.inputs, self.name, even)

    def _along(self, values: Any) -> FloatArray:
        return self._space.variables[self._column].to_score(np.ravel(values)).reshape(np.shape(values))

    def _points(self, U: FloatArray, level: Any) -> Points:
        X = self.problem.inputs.from_standard(U)
        X[:, self._column] = level
        return Points(self._space, X)

    def _spread_out(self, n: int, rng: np.random.Generator) -> FloatArray:
        X = super()._spread_out(n, rng)
        X[:, self._column] = self.problem.inputs[self.name].ppf((rng.permutation(n) + rng.random(n)) / n)
        return X

    def _proposal(self, fit: NoisyFit, rng: np.random.Generator) -> Proposal:
        dim, parts = self.problem.inputs.standard_dim, list[Proposal]()
        U = rng.standard_normal((POOL_POINTS // 8, dim))
        for level in (self.levels.min(), self.levels.max()):
            if special.ndtr(fit.mean(self._points(U, level))).mean() < _RARE:
                # The input stays in the search, and all but constant.
                narrow = _with(self.problem.inputs, self.name, stats.norm(level, 1e-9 * np.ptp(self.levels)))
                parts.append(
                    learn_proposal(
                        Predictor(self.problem.changed(inputs=narrow), fit, space=self._space),
                        rng,
                        rough=True,
                    )
                )
        return MixedProposal((standard_normal(dim), *parts), np.full(len(parts) + 1, 1 / (len(parts) + 1)))


def _with(inputs: Inputs, name: str, marginal: Any) -> Inputs:
    changed = inputs | {name: marginal}
    return changed if inputs.named else Inputs(list(changed.marginals.values()), changed.copula)
