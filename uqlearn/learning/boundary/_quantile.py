"""A quantile is the threshold whose probability is given, so its boundary moves as the surrogate learns.

With S(q) the surrogate's probability beyond q, and c the measured factor between the true probability and
S, the quantile solves c·S(q) = tail. The ends of c's interval give those of the quantile.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn._support.checks import draw_seed
from uqlearn.core import Problem, critical_value, quietly
from uqlearn.learning._log import key_of
from uqlearn.learning._state import State
from uqlearn.learning.boundary._measure import FAR
from uqlearn.learning.boundary._pool import POOL_POINTS, Pool, learn_proposal
from uqlearn.learning.boundary._survey import Survey
from uqlearn.learning.boundary._target import Boundary
from uqlearn.learning.boundary._verdict import MAX_HALF_WIDTH
from uqlearn.learning.fits._evidence import MIN_RUNS, Evidence
from uqlearn.learning.fits._fit import Fit
from uqlearn.models import Model
from uqlearn.propagation import Quantile, QuantileEstimate
from uqlearn.surrogates import Points


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileBoundary(Boundary):
    """`problem` gives the model, the inputs and what a crash means. `outputs` may name one."""

    level: float
    outputs: tuple[str, ...]
    confidence: float

    @cached_property
    def key(self) -> str:
        return key_of("quantile", self.problem, self.level, self.outputs)

    def evidence(self, state: State) -> Evidence:
        return Evidence.of(state.log, self.problem, self.outputs).of_one_output()

    def learn(self, state: State, rng: np.random.Generator) -> Survey:
        """Refit, and move the threshold to the surrogate's quantile if that has gone too far from it."""
        if state.fit is None:
            evidence, undrawn = self.evidence(state), np.zeros(len(state.log), dtype=bool)
            fit = self.surrogates.fit(evidence, None, state.earlier, undrawn, state.remaining > 0, rng)
            own = self._own_quantile(lambda points: self._sign * fit.regression.outputs(points)[:, 0], rng)
            state, threshold = replace(state, earlier=fit), self._sign * own
        else:
            threshold = _threshold(state.fit.fit)
        survey = self._survey(state, threshold, rng)
        for _ in range(1 if state.remaining else int(FAR)):
            if abs(math.log((survey.pool.probability + 1e-300) / self._tail)) < MAX_HALF_WIDTH:
                break
            moved = self._output_at(survey.fit, self._own_quantile(survey.predictor.mean, rng))
            if not math.isfinite(moved) or self._inside(survey.fit.evidence, moved) == _threshold(survey.fit):
                break
            survey = self._survey(replace(state, fit=survey), moved, rng, moved=True)
        return survey

    def assess(self, state: State, rng: np.random.Generator) -> Any:
        verdict, fit, tail = state.fit.verdict, state.fit.fit, self._tail
        proposal = learn_proposal(verdict.predictor, rng)
        pool = Pool.draw(verdict.predictor, proposal, 8 * POOL_POINTS, rng, apart=True)
        measured, warnings = verdict.measurement.widened(pool.sampling_error), list(verdict.warnings)
        # The pool does not reach far short of its boundary, where a much likelier threshold would lie.
        factors = [measured.factor, *measured.ends(self.confidence)]
        margins = [
            pool.margin_at(tail / each) if each * pool.probability > tail / MIN_RUNS else -math.inf
            for each in factors
        ]
        value, *ends = (self._output_at(fit, *pair) for pair in zip(margins, (0, -1, 1), strict=True))
        value, (low, high), shortfall = (
            value if math.isfinite(value) else _threshold(fit),
            sorted(ends),
            math.nan,
        )
        if not fit.classifies:
            beyond = fit.regression.mean(pool.points) - (margins[0] if math.isfinite(margins[0]) else 0)
            excess = np.max(fit.regression.units) * np.mean(pool.weights * np.maximum(beyond, 0))
            shortfall = value + self._sign * measured.factor * float(excess) / tail
        elif low < high and not 1 / FAR < verdict.value / tail < FAR:
            finding = (
                "The quantile lies beyond a jump or a plateau of the output, and no runs were made there."
            )
            warnings.append(Concern("plateau", finding, "Ask for probabilities at thresholds instead."))
        if fit.evidence.problem.on_error == "skip" and fit.evidence.runs.errors:
            warnings.append(
                Concern(
                    "skipped_runs",
                    "Some runs crashed and were left out, and they may lie beyond this quantile.",
                )
            )
        result = QuantileEstimate(
            method="Quantile on a surrogate",
            level=self.level,
            value=value,
            std_error=(high - low) / (2 * critical_value(self.confidence)) if low < high else 0.0,
            interval=(low, high),
            expected_shortfall=shortfall,
            # No run was drawn from deep in the tail, so the surrogate's error there is unmeasured.
            expected_shortfall_interval=(math.nan, math.nan),
            confidence=self.confidence,
            n_calls=state.n_calls,
            warnings=tuple(warnings),
            diagnostics={"surrogate": fit.name, "check_passed": verdict.check.passed},
        )
        return result.named(names) if (names := fit.evidence.runs.names) else result

    @property
    def _sign(self) -> float:
        return 1.0 if self.level >= 0.5 else -1.0

    @property
    def _tail(self) -> float:
        return min(self.level, 1 - self.level)

    def _survey(
        self, state: State, threshold: float, rng: np.random.Generator, *, moved: bool = False
    ) -> Survey:
        """The runs drawn from an earlier threshold serve for this one, as far as they lie near it."""
        problem, on_error, last = self.problem, self.problem.on_error, state.fit
        if on_error != "raise":
            # A crash that counts as failure lies beyond any threshold on the side of failure.
            known = on_error != "skip" and problem.judged == self.outputs and problem.event.one_sided()
            beyond = known and (known[1] == self._sign) == (on_error == "failure")
            on_error = "failure" if beyond else "safe" if known else "skip"
        threshold = self._inside(self.evidence(state), threshold)
        limit: dict[str, Any] = {
            "above" if self._sign > 0 else "below": dict.fromkeys(self.outputs, threshold) or threshold
        }
        problem = problem.changed(
            self.outputs, on_error=on_error, **{"above": None, "below": None, "system": None} | limit
        )
        evidence, drawn = (
            Evidence.of(state.log, problem, self.outputs, targeted=True),
            state.log.drawn_for(self.key),
        )
        same, earlier = (None, last.fit) if moved else (last and last.fit, state.earlier)
        fit = self.surrogates.fit(evidence, same, earlier, drawn, state.remaining > 0, rng)
        last = replace(last, learned=(0, 0.0)) if moved else last
        return Survey.of(fit, fit.predictor, drawn[evidence.rows], last, state.remaining > 0, rng)

    def _inside(self, evidence: Evidence, threshold: float) -> float:
        """Keep a threshold above a plateau at the bottom of the outputs, where it would part no runs."""
        values, counts = np.unique(self._sign * evidence.outputs, return_counts=True)
        on_floor = len(values) > 1 and counts[0] > 1 and self._sign * threshold < values[1]
        return self._sign * float(values[1]) if on_floor else threshold

    def _own_quantile(self, margin: Any, rng: np.random.Generator) -> float:
        inputs = self.problem.inputs
        model = Model(Margins(margin, inputs), by_name=False, n_jobs=1)
        with quietly():
            estimator = Quantile(1 - self._tail, budget=POOL_POINTS, random_state=draw_seed(rng))
            return float(estimator.fit(Problem(model, inputs)).estimate().value)

    def _output_at(self, fit: Fit, margin: float, outwards: int = 0) -> float:
        """Return the output that has this predicted margin.

        A classifier's margin has no unit, so it is the output of the same rank among the runs, or of the
        next rank `outwards`.
        """
        evidence = fit.evidence
        if not fit.classifies:
            margin = (margin + fit.regression.cut) * float(np.max(evidence.units))
            return _threshold(fit) + self._sign * margin
        scores, margins = np.sort(fit.classification.mean(evidence.points)), np.sort(evidence.margin)
        rank = np.clip(np.searchsorted(scores, margin) - 1 / 2 + outwards * (FAR - 1 / 2), 0, len(scores) - 1)
        place = round(rank) if outwards else (math.ceil if margin >= 0 else math.floor)(rank)
        return _threshold(fit) + self._sign * float(margins[place] * np.max(evidence.units))


@dataclass(frozen=True)
class Margins:
    """A function of `Points`, as a model."""

    margin: Any
    inputs: Any
    takes_codes = True

    def __call__(self, X: Any) -> Any:
        return self.margin(Points(self.inputs, X))


def _threshold(fit: Fit) -> float:
    return (fit.evidence.problem.event.one_sided() or (math.nan, 0))[0]
