"""A quantile is the threshold whose probability is given, so its boundary moves as the surrogate learns.

With S(q) the surrogate's probability beyond q, and c the measured factor between the true probability and
S, the quantile solves c·S(q) = tail. The ends of c's interval give those of the quantile.
"""

import math
from dataclasses import dataclass

import numpy as np

from uqlearn._support.threads import single_threaded
from uqlearn.core import Problem, critical_value, quietly
from uqlearn.models import Model
from uqlearn.pipeline._belief import Belief, Regression
from uqlearn.pipeline._boundary import BoundaryPool, learn_proposal
from uqlearn.pipeline._loop import LearningLoop
from uqlearn.propagation import Quantile, QuantileEstimate

# The threshold follows the quantile after each of so many parts of the budget, and at most so often at the
# end.
_STAGES, _LAST_MOVES = 3, 3
# It stays where it is while its probability is within this factor of the tail's.
_NEAR_ENOUGH = 1.3
_GUESS_CALLS, _POOL_POINTS = 4000, 40_000


@dataclass(frozen=True)
class QuantileSearch:
    """`problem` gives the model, the inputs and what a crash means. `outputs` may name one."""

    problem: Problem
    level: float
    outputs: tuple[str, ...]

    @property
    def sign(self) -> float:
        return 1.0 if self.level >= 0.5 else -1.0

    @property
    def tail(self) -> float:
        return min(self.level, 1 - self.level)

    @property
    def unjudged(self) -> Problem:
        problem = self.problem
        return Problem(
            problem.model, problem.inputs, on_error="raise" if problem.on_error == "raise" else "skip"
        )

    def at(self, threshold: float) -> Problem:
        """A crash that counts as failure lies beyond any threshold on the side of failure."""
        problem, on_error = self.problem, self.problem.on_error
        if on_error == "failure":
            side = problem.event.one_sided() if problem.judged == self.outputs else None
            on_error = "skip" if side is None else "failure" if side[1] == self.sign else "safe"
        limit = dict.fromkeys(self.outputs, threshold) or threshold
        above, below = (limit, None) if self.sign > 0 else (None, limit)
        return Problem(problem.model, problem.inputs, above=above, below=below, on_error=on_error)

    def can_guess_from(self, loop: LearningLoop) -> bool:
        return loop.evaluator.problem.inputs is self.problem.inputs and isinstance(
            loop.belief.main, Regression
        )

    def guess(self, belief: Belief, seed: int) -> float:
        """Return the surrogate's own quantile."""
        main, inputs = belief.main, self.problem.inputs
        assert isinstance(main, Regression)
        if len(main.calibration) > 1:
            raise ValueError(f"The model has {len(main.calibration)} outputs: say which one with output=.")
        model = Model(Belief(belief.problem, main), by_name=False, n_jobs=1)
        with quietly(), single_threaded():
            estimator = Quantile(self.level, budget=_GUESS_CALLS, random_state=seed)
            return float(estimator.fit(Problem(model, inputs)).estimate().value)

    def run(self, loop: LearningLoop, tolerance: float, confidence: float) -> QuantileEstimate:
        """Spend what is left of the loop's budget, following the quantile, and measure it."""
        first, budget = loop.evaluator.n_calls, loop.evaluator.remaining
        for stage in range(1, _STAGES + _LAST_MOVES):
            loop.refine(first + min(math.ceil(budget * stage / _STAGES), budget), tolerance)
            assert loop.pool is not None
            near = 1 / _NEAR_ENOUGH < loop.pool.probability / self.tail < _NEAR_ENOUGH
            if not isinstance(loop.belief.main, Regression) or (near and stage >= _STAGES):
                break
            if not near:
                loop.nudge(self.at(self.guess(loop.belief, int(loop.rng.integers(2**31)))))
        return self._measured(loop, confidence)

    def _measured(self, loop: LearningLoop, confidence: float) -> QuantileEstimate:
        verdict, (threshold, _) = loop.verdict(), loop.evaluator.event.one_sided() or (math.nan, 0)
        belief, measured = verdict.belief, verdict.measurement
        warnings = (
            [] if verdict.check.passed else [f"The surrogate did not pass its check. {verdict.check.reason}"]
        )
        value = shortfall = threshold
        low, high = -math.inf, math.inf
        if isinstance(belief.main, Regression):
            pool = BoundaryPool.draw(belief, learn_proposal(belief, loop.rng), _POOL_POINTS, loop.rng)
            sampling = math.sqrt(max(1 / max(pool.efficiency, 1e-9) - 1, 0) / _POOL_POINTS)
            measured = measured.widened(*[critical_value(0.95) * sampling] * 2)
            factors = [measured.factor, *measured.ends(confidence)]
            # The pool does not reach far short of its boundary, where a much likelier threshold would lie.
            margins = [
                self._margin(pool, self.tail / factor) if factor > 0.2 else -math.inf for factor in factors
            ]
            unit = self.sign * float(np.max(belief.main.units))
            value, *others = (threshold + unit * (margin + belief.main.cut) for margin in margins)
            value, (low, high) = value if math.isfinite(value) else threshold, sorted(others)
            excess = np.mean(
                pool.weights
                * np.maximum(
                    belief.main.margin(pool.points)[0] - (margins[0] if math.isfinite(margins[0]) else 0), 0
                )
            )
            shortfall = value + unit * measured.factor * float(excess) / self.tail
        if loop.evaluator.problem.on_error == "skip" and loop.observations.runs.errors:
            warnings.append("Some runs crashed and were left out, and they may lie beyond this quantile.")
        result = QuantileEstimate(
            method="Quantile on a surrogate",
            level=self.level,
            value=value,
            std_error=(high - low) / (2 * critical_value(confidence)),
            interval=(low, high),
            expected_shortfall=shortfall,
            # No run was drawn from deep in the tail, so the surrogate's error there is unmeasured.
            expected_shortfall_interval=(math.nan, math.nan),
            confidence=confidence,
            n_calls=loop.evaluator.n_calls,
            warnings=(*warnings, *loop.unvaried()),
            diagnostics={"surrogate": loop.training.name, "check_passed": verdict.check.passed},
        )
        return result.named(names) if (names := loop.observations.runs.names) else result

    @staticmethod
    def _margin(pool: BoundaryPool, probability: float) -> float:
        """Return the margin beyond which the surrogate has this probability."""
        order = np.argsort(-pool.margin)
        reached = np.cumsum(pool.weights[order]) / len(order)
        if not probability:
            return math.inf
        return float(np.interp(probability, reached, pool.margin[order], right=-math.inf))
