"""One question's turn of the loop: ask, run and tell, in batches or as workers come free."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from uqlearn.core import Evaluator
from uqlearn.exceptions import ModelError
from uqlearn.learning._log import Batch, RunLog
from uqlearn.learning._state import Acquisition, State, StoppingRule
from uqlearn.models import Runs

Watcher = Callable[[dict[str, Any]], None]


@dataclass(eq=False)
class Leg:
    """Holds the latest `state` at every moment, so that an error loses no finished run."""

    state: State
    evaluator: Evaluator
    stop: StoppingRule
    acquisition: Acquisition | None
    watcher: Watcher | None
    #: Is given each batch before it is run.
    on_ask: Callable[[Batch], None] | None = None
    #: Past so many runs it goes on only while the answer is not reliable.
    allowance: float = np.inf

    def spend(self, asynchronous: bool, after_batch: Callable[[], None]) -> None:
        self.fit()
        while self._wants_more():
            if asynchronous:
                self._stream()
            else:
                self.run(self._ask())
                after_batch()

    def fit(self) -> None:
        """Fit on the runs in hand, if that has not been done and they are enough."""
        if self.state.fit is None:
            self._tell(self.state.log)

    def run(self, batch: Batch) -> None:
        try:
            runs = self.state.target.run(self.evaluator, batch.keys)
        except BaseException:
            self._keep(self.evaluator.interrupted)
            raise
        self._learn(runs, batch)

    def _wants_more(self) -> bool:
        state = self.state
        if not state.remaining or state.fit is None:
            return state.remaining > 0
        return not (self.stop(state) or (state.spent >= self.allowance and state.target.is_answered(state)))

    def _ask(self, most: float = np.inf) -> Batch:
        left = self.allowance - self.state.spent
        most = min(most, self.state.remaining, left if left > 0 else np.inf)
        self.state, batch = self.state.ask(int(most), self.acquisition)
        if self.on_ask is not None:
            self.on_ask(batch)
        return batch

    def _stream(self) -> None:
        """Keep every worker busy. All that was started is waited for, so the slow runs are measured too."""
        problem, waiting, done = self.evaluator.problem, dict[int, Batch](), list[tuple[Runs, Batch]]()
        try:
            with problem.model.stream(problem.run_names, problem.inputs.named) as stream:
                wants_more = True
                while wants_more or waiting:
                    # A few runs wait their turn, and keep the workers busy during a fit.
                    while wants_more and len(waiting) <= stream.workers and self.state.remaining:
                        batch = self._ask(stream.workers // 4 + 1)
                        waiting |= {
                            stream.submit(batch.keys[[row]]): batch[[row]] for row in range(len(batch))
                        }
                    first = len(done)
                    done += [(runs, waiting.pop(ticket)) for ticket, runs in stream.finished()]
                    done[first:] = [(self.evaluator.accept(runs), batch) for runs, batch in done[first:]]
                    if not waiting or len(done) >= self.state.target.batch_size(self.state) > 0:
                        (parts, batches), done = zip(*done, strict=True), []
                        self._learn(Runs.join(parts), sum(batches[1:], batches[0]))
                        wants_more = self._wants_more()
        except BaseException as error:
            for runs, _ in done:
                self._keep(runs.take(np.flatnonzero(~runs.crashed)))
            # The stream puts on the error the runs that finished as it was ending.
            if (X := getattr(error, "X", None)) is not None and len(X):
                late = Runs(X := X[:, : problem.inputs.dim], np.reshape(vars(error)["y"], (len(X), -1)))
                self._keep(late.take(np.flatnonzero(self.state.log.lacks(X))))
            raise

    def _keep(self, runs: Runs | None) -> None:
        if runs is not None and len(runs.X):
            self.state = self.state.with_log(self.state.log.extended(runs))

    def _learn(self, runs: Runs, batch: Batch) -> None:
        """Tell the state of some runs, with their gradients if the surrogates can learn from those."""
        before, problem = self.state, self.evaluator.problem
        log, rows = before.log.extended(runs, batch.draws), np.flatnonzero(~runs.crashed)
        self.state = before.with_log(log)
        if problem.model.gradient is not None and len(rows) and before.target.wants_gradients:
            try:
                slopes = problem.model.run_gradient(runs.X[rows], problem.inputs.names, problem.inputs.named)
                known = dict(zip((len(before.log) + rows).tolist(), slopes, strict=True))
                log = replace(log, gradients={**log.gradients, **known})
            except ModelError as error:
                warnings.warn(f"{error} The surrogate learns from the values alone here.", stacklevel=2)
        self._tell(log, before)

    def _tell(self, log: RunLog, before: State | None = None) -> None:
        before = before or self.state
        self.state = before.tell(log)
        if self.watcher is not None and len(self.state.history) > len(before.history):
            self.watcher(self.state.history[-1])
