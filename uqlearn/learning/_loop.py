"""The learning loop. Every question that trains a surrogate is this loop with another target."""

from typing import Any

import numpy as np

from uqlearn._support.checks import as_generator, check_choice, check_count, draw_seed, warn_user
from uqlearn._support.typing import RandomStateLike
from uqlearn.core import Evaluator, Problem, check_problem
from uqlearn.learning._leg import Leg, Watcher
from uqlearn.learning._log import RunLog
from uqlearn.learning._record import Record
from uqlearn.learning._state import Acquisition, State, StoppingRule, Target
from uqlearn.models import read_runs
from uqlearn.tables import odd_values


class Loop:
    """Carries one log of runs, in its latest `state`, from each question to the next."""

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        batch_size: int | None = None,
        *,
        asynchronous: bool = False,
        logged: bool = True,
    ) -> None:
        """Unless it is `logged`, the loop keeps no journal in the model's store."""
        self._asked, problem = problem, problem.of_model
        self.problem, self.asynchronous = problem, check_choice("asynchronous", asynchronous, (True, False))
        self.state = State(
            Target(problem), RunLog.empty(problem.inputs.dim), draw_seed(rng), batch_size and int(batch_size)
        )
        self.record = Record.of(problem, self.state.seed) if logged else None
        self._worked, self._idle = 0.0, 0.0

    @property
    def n_reused(self) -> int:
        """The runs that the store already held."""
        return self.state.log.n_reused + (self.record.n_replayed if self.record else 0)

    def give(self, table: Any) -> int:
        """Take in runs that the user has, and return how many of them are new."""
        log, problem = self.state.log, self.problem
        known = (
            problem.model.output_names
            if log.runs.provisional
            else log.runs.names or problem.model.output_names
        )
        runs = read_runs(table, problem.inputs.names, known, judged=problem.judged)
        if runs.errors and problem.on_error == "raise":
            raise ValueError(
                f"{len(runs.errors)} outputs in runs are NaN or infinite. Leave those rows out, or say what "
                "a crash counts as with Problem(on_error='failure', 'safe' or 'skip')."
            )
        if problem.has_threshold and not runs.provisional and problem is self._asked:
            Evaluator(problem, 0).margin_of(runs)
        # An output far beyond the others may be a true collapse, but a code is never a run's result.
        for concern in odd_values(
            np.hstack([runs.X, runs.outputs]), [*problem.inputs.names, *[""] * runs.outputs.shape[1]]
        ):
            if concern.cause == "missing_code":
                warn_user(f"In runs: {concern}")
        if len((new := runs.take(np.flatnonzero(log.lacks(runs.X)))).X):
            self.state = self.state.with_log(log.extended(new, source="given"))
        return len(new.X)

    def run(
        self,
        target: Target,
        evaluator: Evaluator,
        stop: StoppingRule | None = None,
        acquisition: Acquisition | None = None,
        watcher: Watcher | None = None,
    ) -> State:
        """Spend up to what the evaluator has left on a target, and return the last state."""
        evaluator.leave_out_limit_state()
        # Nothing is learned within a first design, so the loop cuts its own batches.
        evaluator.batch_size, state = None, self.state.aimed(target, evaluator.remaining)
        leg = Leg(state, evaluator, stop or target.is_settled, acquisition, watcher)
        record = self.record = self.record and self.record.at(leg)
        try:
            if record is None:
                leg.spend(self.asynchronous, self._note_workers)
            elif not record.resume(leg):
                leg.on_ask = record.write
                leg.spend(self.asynchronous, self._note_workers)
                record.close(leg)
        except BaseException as error:
            if (finished := ~leg.state.log.runs.crashed).any():
                vars(error).update(X=leg.state.X[finished], y=leg.state.y[finished])
            raise
        finally:
            self.state = leg.state
        return self.state

    def _note_workers(self) -> None:
        """Say once if the batches leave the workers idle for most of the time."""
        if (last := self.problem.model.occupancy) is None or last.workers == 1:
            return
        self._worked += last.busy * last.seconds
        self._idle += (1 - last.busy) * last.seconds
        # Under a second of work, the idle time is that of starting the workers.
        if self._idle > self._worked > 1 / last.workers:
            busy, self._idle = self._worked / (self._worked + self._idle), -np.inf
            warn_user(
                f"The {last.workers} workers have been busy for {busy:.0%} of the time, since each batch "
                "waits for its slowest run. Pass asynchronous=True, or a batch_size that suits the workers."
            )


def learn(
    target: Target,
    *,
    budget: int,
    runs: Any = None,
    acquisition: Acquisition | None = None,
    stop: StoppingRule | None = None,
    batch_size: int | None = None,
    asynchronous: bool = False,
    random_state: RandomStateLike = 0,
) -> State:
    """Spend up to `budget` runs on a `Target` of your own, and return the last `State`.

    The other arguments are those of `SurrogatePipeline`. With a store, the runs are paid for once.
    """
    if not isinstance(target, Target):
        raise TypeError(f"learn takes a uqlearn.base.Target, got {type(target).__name__}.")
    check_rules(acquisition, stop)
    problem, size = (
        check_problem(target.problem, target),
        batch_size and check_count("batch_size", batch_size),
    )
    problem.model.warn_if_unseeded(random_state)
    loop = Loop(problem, as_generator(random_state), size, asynchronous=asynchronous)
    if runs is not None:
        loop.give(runs)
    return loop.run(target, Evaluator(problem, check_count("budget", budget, minimum=0)), stop, acquisition)


def check_rules(acquisition: Any, stop: Any) -> None:
    for name, rule, arguments in (("acquisition", acquisition, "state, n, rng"), ("stop", stop, "state")):
        if rule is not None and not callable(rule):
            raise TypeError(f"{name} must be a function of ({arguments}), got {rule!r:.80}.")
