"""The learning loop: draw a batch from the boundary, run it, refit, and measure what the errors are worth."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import special

from uqlearn._support.checks import check_choice, check_count
from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.core import NEGLIGIBLE_SHARE, Evaluator, Problem, Visits
from uqlearn.inputs import Inputs
from uqlearn.models import Runs
from uqlearn.pipeline._belief import Belief
from uqlearn.pipeline._boundary import BoundaryPool, learn_proposal
from uqlearn.pipeline._design import boundary_runs, even_design, exploring_runs, wide_design
from uqlearn.pipeline._measure import Measurement
from uqlearn.pipeline._observations import MIN_RUNS, Observations, check_enough_finished, is_informative
from uqlearn.pipeline._probes import probes, unprobed
from uqlearn.pipeline._training import Training
from uqlearn.pipeline._verdict import Verdict, judge, outlook
from uqlearn.sampling import log_importance
from uqlearn.surrogates import Points

# Learning may stop early once the surrogate's 95% interval is within this share of the probability.
SETTLED = 0.003
# Batches in a budget: more of them place each run better, and cost more refits.
_BATCHES = 15
# The first design: runs for each input, within these shares of the budget, and at least so many if it can.
_FIRST_PER_INPUT, _FIRST_SHARES, _FIRST_LEAST = 2, (0.125, 0.4), 16
# Batches in a row that must find the surrogate precise enough before learning stops early.
_CONFIRMATIONS = 2
# The share of a batch that looks for other ways to fail, at the start and at the end of the budget.
_EXPLORING = (0.4, 0.15)
# The inputs' extremes are probed in mid-course if that takes no more than this share of the budget. Before
# an early stop they are always probed, several to a run if need be to keep within so many runs.
_PROBING_SHARE, _MOST_PROBES = 0.15, 40
# The pool's points while learning, and for a measurement.
_POOL_POINTS, _FINE_POOL_POINTS = 5000, 20_000
# The pool's proposal is learned anew each time the runs grow by this factor, lest it miss a new mode.
_RELEARNING = 1.8
# So it is too once a run fails where a point of the pool would weigh this many times the probability.
_UNREACHED = 100
# A failure is unforeseen if the surrogate took it for safe by so many deviations.
_UNFORESEEN = 10


class LearningLoop:
    """Spends true calls on a surrogate, near one boundary after another.

    `start` makes the first design, `refine` adds batches, and `aim` turns to another problem on the same
    model. `verdict` measures the surrogate as it then stands.

    A caller that makes the runs itself, to share them among several loops, goes round `take`, `move` and
    `next_batch` instead.
    """

    belief: Belief
    pool: BoundaryPool | None
    _verdict: Verdict | None
    _surprised_at = 0
    #: See `Belief`.
    tilt: Callable[[FloatArray], FloatArray] | None = None
    #: Is given each new row of the history.
    watcher: Callable[[dict[str, Any]], None] | None = None

    def __init__(
        self,
        evaluator: Evaluator,
        surrogate: Any,
        rng: np.random.Generator,
        *,
        targeted: bool,
        active: bool,
        cv: Any,
        space: Inputs | None = None,
    ) -> None:
        """`targeted` says that accuracy is wanted at the threshold, rather than over all the inputs.

        With a `space`, the surrogates keep its coordinates while the problem's inputs `move`.
        """
        if not hasattr(cv, "split"):
            check_count("cv", cv, minimum=2)
        self.active, self.rng = check_choice("active", active, (True, False)), rng
        # The loop cuts its own batches. Nothing is learned within the first design, so that goes out whole.
        self.batch_size, evaluator.batch_size = evaluator.batch_size and int(evaluator.batch_size), None
        evaluator.chosen = evaluator.problem.judged if targeted else ()
        self.observations = Observations(evaluator, targeted, space)
        self.training = Training(self.observations, surrogate, cv, rng)
        self.history: list[dict[str, Any]] = []
        self._begin()

    @property
    def evaluator(self) -> Evaluator:
        return self.observations.evaluator

    @property
    def targeted(self) -> bool:
        return self.observations.targeted

    def start(self, runs: Any, limit: int) -> None:
        """Take the user's runs, run the first design and fit, all within `limit` calls."""
        observations, dim, first = self.observations, self.evaluator.dim, self.evaluator.n_calls
        if runs is not None:
            observations.adopt(runs)
        n = room = limit - first
        if room + len(observations) < MIN_RUNS:
            raise ValueError(
                f"budget={self.evaluator.budget} is too small: a surrogate needs {MIN_RUNS} runs. Raise it, "
                "or pass runs=(X, y)."
            )
        if self._adapts:
            least = min(_FIRST_LEAST, max(MIN_RUNS, room // 2))
            wanted = max(least, int(np.clip(_FIRST_PER_INPUT * dim, *np.multiply(_FIRST_SHARES, room))))
            # Runs that the user brings rarely reach the tails, so they replace only half of the design.
            n = min(room, max(wanted - len(observations), wanted // 2))
        U = self._space_filling(n)
        self.training.rehearse(observations.points.joined(Points.of_standard(observations.problem.inputs, U)))
        self._run(U)
        stretch = 1.0
        while not is_informative(observations.runs) and self.evaluator.n_calls < limit:
            stretch = min(1.15 * stretch, 2.0)
            self._run(wide_design(self._batch_within(limit), dim, self.rng, stretch=stretch))
        check_enough_finished(observations.runs, observations.problem.inputs.names)
        self.update()

    def resume(self, runs: Runs, history: list[dict[str, Any]]) -> None:
        """Start from the runs that an earlier loop made on this evaluator, and spend no call."""
        self.observations.append(Points(self.evaluator.problem.inputs, runs.X), runs)
        if history:
            self.update()
            self.history = history

    def aim(
        self, problem: Problem, budget: int, *, targeted: bool = True, outputs: tuple[str, ...] = ()
    ) -> None:
        """Turn to another threshold or other inputs for the same model, with `budget` more calls.

        `outputs` are those to learn, if not the ones that the problem judges. `update` or `start` comes next.
        """
        old = self.evaluator
        if problem.model is not old.problem.model or problem.inputs.names != old.problem.inputs.names:
            raise ValueError("The runs belong to another model, or to inputs with other names.")
        evaluator = Evaluator(problem, old.n_calls + budget)
        evaluator.n_calls, evaluator.n_crashed = old.n_calls, old.n_crashed
        evaluator.chosen, before = outputs or problem.judged, self.observations.runs.X
        # An output that the runs do not have is refused before anything changes.
        evaluator.select(self.observations.everything)
        self.observations.retarget(evaluator, targeted and problem.has_threshold)
        same_runs = np.array_equal(before, self.observations.runs.X[: len(before)])
        self.training.retarget(problem.inputs, same_outputs=same_runs and old.chosen == evaluator.chosen)
        self._begin()

    def nudge(self, problem: Problem) -> None:
        """Move the threshold a little. The runs drawn from the old boundary serve for the new."""
        self.evaluator.problem, self._learned_at = problem, 0
        self.update()

    def take(self, runs: Runs, drawn: BoolArray) -> None:
        """Learn from a batch that the caller has run. The `drawn` runs are those that measure the error."""
        observations, first = self.observations, len(self.observations)
        observations.append(Points(observations.points.inputs, runs.X), runs, drawn)
        self.evaluator.n_calls += len(drawn)
        if first:
            rows = np.arange(first, len(observations))
            self.training.forecast(rows, drawn)
            if self.pool is not None:
                self._note_surprise(rows[~drawn])
        self._refit(going_on=self.evaluator.remaining > 0)

    def move(self, problem: Problem, shift: float = 0.0) -> None:
        """Look at the same surrogate under other inputs, with the boundary at a margin of `shift`."""
        self.evaluator.problem, self._verdict = problem, None
        self.belief = replace(self.belief, problem=problem, shift=shift)
        self._survey()

    def extend(self, budget: int) -> None:
        """Allow `budget` more calls at the same boundary."""
        self.evaluator.budget = self.evaluator.n_calls + budget
        self._first_call, self._allowance = self.evaluator.n_calls, budget

    def refine(self, limit: int, tolerance: float = 0.0) -> None:
        """Add batches until `limit` calls are spent, or the probability is sure to within `tolerance`."""
        while self.evaluator.n_calls < limit and not self.settled(tolerance):
            if self._adapts:
                U, drawn = self.next_batch(self._batch_within(limit), limit, tolerance)
                rows = self._run(U, drawn)
                self.training.forecast(rows, drawn)
                self._note_surprise(rows[~drawn])
            else:
                self._run(self._space_filling(limit - self.evaluator.n_calls))
            self.update()

    def settled(self, tolerance: float) -> bool:
        if not self._precise(tolerance) or len(self._probes) or self._unprobed():
            return False
        if len(self.observations) < 2 * self._surprised_at:
            return False
        verdict = self.verdict()
        return verdict.check.passed and verdict.confirmed and verdict.measurement.half_width < tolerance

    def verdict(self) -> Verdict:
        """Cross-validate the surrogate and measure its error, once for each set of runs."""
        if self._verdict is None:
            pool = self.pool and BoundaryPool.draw(
                self.belief, self.pool.proposal, _FINE_POOL_POINTS, self.rng
            )
            self._verdict = judge(self.belief, self.training, pool, self.rng)
            if pool is not None:
                self.history[-1] |= self._row(pool, self._verdict.measurement)
        return self._verdict

    def unvaried(self) -> list[str]:
        """Name the discrete inputs with values that no run has had, the user's own runs included."""
        visits = Visits(self.evaluator.problem.inputs).add(self.observations.runs.X)
        return visits.concerns(NEGLIGIBLE_SHARE * self.pool.probability if self.pool else 0.0)

    def _begin(self) -> None:
        """Forget all that belongs to one boundary."""
        self.pool = self._verdict = None
        self._probes: FloatArray = np.empty((0, self.evaluator.dim))
        self._half_widths: list[float] = []
        self._first_call, self._allowance = self.evaluator.n_calls, self.evaluator.remaining
        self._learned_at, self._fresh_efficiency, self._surprised_at = 0, 0.0, 0

    @property
    def _adapts(self) -> bool:
        return self.active and self.targeted

    def _run(self, U: FloatArray, drawn: BoolArray | bool = False) -> IntArray:
        wanted = self.evaluator.problem.model.gradient is not None and self.training.takes_gradients
        return self.observations.run(U, drawn, gradients=wanted)

    def next_batch(self, n: int, limit: int, tolerance: float) -> tuple[FloatArray, BoolArray]:
        """Return n standard points, and which of them are drawn from the boundary."""
        assert self.pool is not None
        evaluator = self.evaluator
        progress = (evaluator.n_calls - self._first_call) / (evaluator.budget - self._first_call)
        n_exploring = min(int(np.interp(progress, [0, 1], _EXPLORING) * n + self.rng.random()), n - 1)
        hurried = self._precise(tolerance, 1)
        wanted = [] if len(self._probes) else self._unprobed()
        if wanted and (hurried or (progress > 1 / 3 and len(wanted) <= _PROBING_SHARE * self._allowance)):
            most = min(_MOST_PROBES, (limit - evaluator.n_calls) // 2 + 1)
            self._probes = probes(evaluator.problem.inputs, wanted, most, self.rng)
        if hurried and len(self._probes):
            n_exploring = min(len(self._probes), max(n - 3, n // 2, 1))
        probing, self._probes = self._probes[:n_exploring], self._probes[n_exploring:]
        drawn = boundary_runs(self.belief, self.pool, n - n_exploring, self.rng)
        design = np.concatenate([self.observations.own_points.U, drawn, probing])
        others = exploring_runs(
            self.belief, self.pool.probability, design, n_exploring - len(probing), self.rng
        )
        return np.concatenate([drawn, probing, others]), np.arange(n) < len(drawn)

    def _note_surprise(self, rows: IntArray) -> None:
        """A failure where none was foreseen is a new mode, of which a fit through a few runs proves nothing.

        So learning goes on until the runs have doubled since.
        """
        if len(failed := rows[self.observations.margin[rows] >= 0]):
            margin, std = self.belief.margin(self.observations.points[failed])
            if np.any(margin < -_UNFORESEEN * std):
                self._surprised_at = len(self.observations)

    def _unprobed(self) -> list[tuple[int, float]]:
        return (
            unprobed(self.observations.own_points, self.pool.probability)
            if self.pool and self.pool.probability
            else []
        )

    def _precise(self, tolerance: float, n_batches: int = _CONFIRMATIONS) -> bool:
        latest = self._half_widths[-n_batches:]
        return len(latest) == n_batches and max(latest) < tolerance

    def _space_filling(self, n: int) -> FloatArray:
        dim = self.evaluator.dim
        if not n:
            return np.empty((0, dim))
        return (
            wide_design(n, dim, self.rng) if self.targeted else special.ndtri(even_design(n, dim, self.rng))
        )

    def _batch_within(self, limit: int) -> int:
        size = self.batch_size or max(5, round(self._allowance / _BATCHES))
        return min(size, limit - self.evaluator.n_calls)

    def update(self) -> None:
        """Fit to the runs as they now stand."""
        self._refit(going_on=self._adapts and self.evaluator.remaining > 0)
        self._survey()

    def _refit(self, *, going_on: bool) -> None:
        by_folds = not going_on and self.observations.drawn.sum() < MIN_RUNS
        self.belief = replace(self.training.belief(by_folds=by_folds, rivals=going_on), tilt=self.tilt)
        self._verdict = None

    def _survey(self) -> None:
        """Draw the pool about the boundary, and add a row to the history."""
        row: dict[str, Any] = {"n_calls": self.evaluator.n_calls, "surrogate": self.training.name}
        row |= {"value": np.nan, "interval": (np.nan, np.nan)}
        if self.targeted:
            self.pool = pool = self._draw_pool()
            row |= self._row(pool, outlook(self.belief, self.training, pool))
            self._half_widths.append(row["doubt"])
        self.history.append(row)
        if self.watcher is not None:
            self.watcher(row)

    def _row(self, pool: BoundaryPool, measurement: Measurement) -> dict[str, Any]:
        value = pool.probability
        interval = (value * measurement.low, min(value * measurement.high, 1.0)) if value else (0.0, 1.0)
        return {"value": value * measurement.factor, "interval": interval, "doubt": measurement.half_width}

    def _draw_pool(self) -> BoundaryPool:
        """Draw from the last proposal while it still suits the surrogate, and learn a new one when not."""
        n, last = max(_POOL_POINTS, 10 * self._batch_within(self.evaluator.budget)), self.pool
        rough = self.evaluator.remaining > 0
        if last and rough and len(self.observations) < _RELEARNING * self._learned_at and self._reaches(last):
            pool = BoundaryPool.draw(self.belief, last.proposal, n, self.rng)
            if pool.efficiency > self._fresh_efficiency / 2:
                return pool
        pool = BoundaryPool.draw(self.belief, learn_proposal(self.belief, self.rng, rough=rough), n, self.rng)
        self._learned_at, self._fresh_efficiency = len(self.observations), pool.efficiency
        return pool

    def _reaches(self, pool: BoundaryPool) -> bool:
        """Whether the pool's proposal covers the runs that have failed since it was learned."""
        observations, since = self.observations, slice(self._learned_at, None)
        U = observations.own_points.U[since][observations.margin[since] >= 0]
        return not len(U) or bool(
            np.exp(log_importance(pool.proposal, U).max()) < _UNREACHED * pool.probability
        )


@contextmanager
def publishing(loop: LearningLoop, owner: Any) -> Iterator[None]:
    """Set the owner's fitted attributes on the way out; the runs are kept even after an error or Ctrl-C."""
    try:
        yield
    finally:
        runs = loop.observations.whole
        owner.X_, owner.y_, owner.n_calls_ = runs.X, runs.y, loop.evaluator.n_calls
        owner.history_ = owner.convergence_ = loop.history
    owner.surrogate_, owner.check_ = loop.verdict().surrogate, loop.verdict().check


def loop_of(fitted: Any) -> LearningLoop:
    """Return the loop of a fitted `SurrogatePipeline` or `SurrogateSwap`."""
    return cast(LearningLoop, fitted._loop)
