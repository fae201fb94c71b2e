"""A service life as a few boundaries on the one loop: runs at its two ends, and errors measured along it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from uqlearn._support.causes import Concern, as_concern
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray
from uqlearn.core import Evaluator, Problem, critical_value, skipped_failures
from uqlearn.learning import (
    MAX_HALF_WIDTH,
    MIN_RUNS,
    Boundary,
    Loop,
    State,
    Survey,
    TooFewRuns,
    Verdict,
    Watcher,
)
from uqlearn.lifetime._curve import LEAST_PROBABILITY, Curve, Sample, Tilt
from uqlearn.lifetime._result import LifetimeEstimate
from uqlearn.lifetime._times import ByTime, Times

# The share of the budget that the last time gets first, if that leaves the earliest enough to measure by.
_LAST_SHARE = 0.65


@dataclass(eq=False)
class Lifetime:
    """`boundary` has the problem and the options. `evaluator` gives one that may spend so many runs on it.

    `tilt` weighs the failures. If each of its values costs a run, `weighings` is how many it may take.
    """

    boundary: Boundary
    times: Times
    evaluator: Callable[[Problem, int], Evaluator]
    tilt: Tilt | None = None
    weighings: int = 0
    #: By step in time, once there is an estimate.
    verdicts: dict[int, Verdict] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Where the outputs are known, this refuses times that do not match them.
        self._target(len(self.times) - 1)

    def estimate(
        self, loop: Loop, budget: int, confidence: float, watcher: Watcher | None = None
    ) -> LifetimeEstimate:
        end, last = loop.state.n_calls + budget, len(self.times) - 1
        share = round(_LAST_SHARE * budget) if (1 - _LAST_SHARE) * budget >= MIN_RUNS else budget
        try:
            evaluator = self.evaluator((target := self._target(last)).problem, share)
            state = loop.run(target, evaluator, watcher=watcher)
        except TooFewRuns as refusal:
            unknown = np.full(len(self.times), np.nan)
            return self._result(
                unknown,
                np.zeros_like(unknown),
                np.ones_like(unknown),
                confidence,
                state=loop.state,
                warnings=[Concern("too_few_runs", str(refusal))],
            )
        steps = self._ladder(state)
        if (left := end - state.n_calls) > 0:
            evaluator = self.evaluator((target := self._target(steps[0])).problem, left)
            state = loop.run(target, evaluator, watcher=watcher)
        with single_threaded():
            self.verdicts = {step: self._verdict(state, step) for step in steps}
            curve, n_survived = self._curve(state), self.times.n_survived
            proposal = curve.proposal(self.verdicts[last].pool.proposal, n_survived)
            sample = curve.sample(proposal, n_survived, state.rng("curve"), self.tilt, self.weighings)
        return self._measured(sample, state, confidence, skipped_failures(evaluator))

    def _target(self, step: int) -> Boundary:
        """A classifier would know one time alone, so it is no rival here."""
        own = self.boundary
        surrogates, label = (
            replace(own.surrogates.check_regresses(), signs=False),
            own.label and f"{own.label} {step}",
        )
        return replace(
            own, problem=ByTime.problem(own.problem, self.times, step), surrogates=surrogates, label=label
        )

    def _curve(self, state: State) -> Curve:
        evidence = state.fit.fit.evidence
        return Curve(state.fit.predictor, evidence.units, evidence.runs.names)

    def _ladder(self, state: State) -> list[int]:
        """Return the earliest step that can be measured, the last, and one halfway in log probability."""
        with single_threaded():
            curve, n_survived = self._curve(state), self.times.n_survived
            proposal = curve.proposal(state.fit.pool.proposal, n_survived)
            rough = Sample(curve.first_failures(proposal, state.rng("ladder"))[np.newaxis], n_survived).value
        if not len(likely := np.flatnonzero(rough > LEAST_PROBABILITY)):
            return [len(rough) - 1]
        middle = np.searchsorted(rough, np.sqrt(rough[likely[0]] * rough[-1]))
        return sorted({int(likely[0]), min(int(middle), len(rough) - 1), len(rough) - 1})

    def _verdict(self, state: State, step: int) -> Verdict:
        """Judge the same surrogate at one time."""
        if (target := self._target(step)).key == state.target.key:
            return cast(Verdict, state.fit.verdict)
        # Its forecasts for this time were made before the runs for another.
        fit = replace(state.fit.fit, evidence=target.evidence(state), forecasts={})
        drawn, predictor = (
            state.log.drawn_for(target.key)[fit.evidence.rows],
            replace(fit.predictor, tilt=target.tilt),
        )
        return Survey.of(fit, predictor, drawn, None, False, state.rng(f"step {step}")).verdict

    def _measured(
        self, sample: Sample, state: State, confidence: float, concerns: list[str]
    ) -> LifetimeEstimate:
        """Carry the measured errors from the ladder to the other times, and add the sampling's."""
        own, rungs, errors = sample.value, list(self.verdicts), sample.relative_error
        logs = np.log(np.maximum(own, LEAST_PROBABILITY))
        found = [
            (each.measurement.factor, *each.measurement.ends(confidence)) for each in self.verdicts.values()
        ]
        factor, low, high = (
            np.interp(logs, logs[rungs], each) for each in np.log(np.clip(found, 1e-100, 1e100)).T
        )
        spread = critical_value(confidence, len(sample.steps) - 1) * errors
        value = np.maximum.accumulate(own * np.exp(factor))
        low, high = (
            value * np.exp(-np.hypot(factor - low, spread)),
            value * np.exp(np.hypot(high - factor, spread)),
        )
        # Failure by an earlier time is no likelier than by the first that was measured.
        early, given = np.arange(len(own)) < rungs[0], np.arange(len(own)) < self.times.n_survived
        low, high = np.where(early, 0, low), np.where(early, high[rungs[0]], high if own[-1] else 1) * ~given
        for step, verdict in self.verdicts.items():
            concerns += [
                as_concern(each).after(f"By {self.times.values[step]:g}:") for each in verdict.warnings
            ]
        if (worst := np.max(spread[rungs[0] :])) > MAX_HALF_WIDTH:
            finding = f"The surrogate fails in so many ways that sampling it leaves an error of {worst:.0%}."
            concerns.append(
                Concern("uneven_weights", finding, "Ask for the probability at the times that matter.")
            )
        return self._result(value, low, high, confidence, state, concerns)

    def _result(
        self,
        value: FloatArray,
        low: FloatArray,
        high: FloatArray,
        confidence: float,
        state: State,
        warnings: list[str],
    ) -> LifetimeEstimate:
        passed = all(each.check.passed for each in self.verdicts.values())
        notes = {"surrogate": state.fit.fit.name, "check_passed": passed} if self.verdicts else {}
        value, low, high = np.minimum([value, low, high], 1)
        return LifetimeEstimate(
            method="Lifetime on a surrogate",
            times=self.times.values,
            survived=self.times.survived,
            value=value,
            std_error=(high - low) / (2 * critical_value(confidence)),
            interval=(low, high),
            confidence=confidence,
            n_calls=state.n_calls,
            warnings=tuple(warnings),
            diagnostics=notes,
        )
