"""Runs that are asked for at any time, and come back as they finish."""

import itertools
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np

from uqlearn._support.typing import FloatArray
from uqlearn.models._batch import Batch, attach_finished
from uqlearn.models._dispatch import Crew, Workers
from uqlearn.models._runs import Runs
from uqlearn.models.store._store import Store


class Stream:
    """Batches that share one crew and one open store. `Model.stream` makes it, for one thread to drive.

    A Python function that has neither workers nor a timeout runs inside `finished`, in the caller's thread.
    """

    def __init__(
        self,
        n_inputs: int,
        workers: Workers,
        store: Store | None,
        hire: Callable[[], Crew],
        begin: Callable[[FloatArray], tuple[Batch, frozenset[int]]],
        conclude: Callable[[Batch], Runs],
    ) -> None:
        #: The workers' time in the runs that have come back.
        self.seconds = 0.0
        self._n_inputs, self._workers, self._store = n_inputs, workers, store
        self._hire, self._begin, self._conclude = hire, begin, conclude
        # Hired at the first point that the store lacks, so that a replay needs no worker.
        self._crew: Crew | None = None
        self._tickets = itertools.count()
        self._open: dict[int, Batch] = {}
        self._left_over: list[tuple[int, Runs]] = []
        self._lock = threading.Lock()
        self._is_closed = False

    @property
    def workers(self) -> int:
        """How many runs can go at once. On a cluster it may change."""
        return self._workers.capacity()

    @property
    def pending(self) -> int:
        """The number of tickets that `finished` has yet to return."""
        return len(self._open) + len(self._left_over)

    @property
    def has_run(self) -> bool:
        """Whether any point was not in the store."""
        return self._crew is not None

    def submit(self, X: FloatArray) -> int:
        """Ask for (n, d) physical points, and return at once with their ticket: 0, then 1, and so on."""
        if self._is_closed:
            raise RuntimeError("The stream is closed: submit inside its with block.")
        X = np.array(X, dtype=float)
        if X.ndim != 2 or X.shape[1] != self._n_inputs or not len(X):
            raise ValueError(f"X must have one row or more and {self._n_inputs} columns, got {X.shape}.")
        ticket = next(self._tickets)
        # After a fault no run is started, and `finished` reports it.
        if self._fault() is None:
            self._open[ticket] = self._twin(X) or self._start(X)
        return ticket

    def finished(self, wait: bool = True) -> list[tuple[int, Runs]]:
        """Return, once each, the tickets whose runs have all finished or crashed, in the order of submission.

        With `wait` there is at least one, unless none is pending. A fault that is no point's own is raised
        once the tickets that had finished have been returned.
        """
        crew = self._crew
        if wait and crew is not None:
            crew.wait(lambda: bool(self._ready()))
        # A gateway's refusal waits for the runs that it let through.
        fault = self._fault() if crew is not None and (crew.error is not None or crew.is_idle()) else None
        ready, self._left_over = self._left_over + self._take(), []
        if fault is not None and not ready:
            raise fault
        return ready

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._is_closed = True
        if error is not None:
            self._abandon(error)
            return
        try:
            if self._crew is not None:
                self._crew.wait(self._crew.is_idle)
            if (fault := self._fault()) is not None:
                raise fault
            self._left_over = self._take()
        except BaseException as late:
            self._abandon(late)
            raise

    def _twin(self, X: FloatArray) -> Batch | None:
        """Return an open batch of the same points, which a store would not have paid for twice."""
        batches = () if self._store is None else self._open.values()
        return next((batch for batch in batches if np.array_equal(batch.X, X)), None)

    def _start(self, X: FloatArray) -> Batch:
        batch, sizes = self._begin(X)
        batch.take_turns_by(self._lock)
        if len(missing := batch.replay(self._store, with_failures=True)):
            crew = self._crew = self._crew or self._hire()
            if crew.caller.vectorized and crew.caller.sizes != sizes:
                # Once the function has shown that it takes batches, no run is spent on proving it again.
                crew.caller = replace(crew.caller, sizes=sizes)
            try:
                crew.add(batch, missing)
            except BaseException:
                batch.close()
                raise
        return batch

    def _ready(self) -> list[int]:
        return [
            ticket
            for ticket, batch in self._open.items()
            if (self._crew is None or self._crew.has_finished(batch)) and batch.refusal is None
        ]

    def _take(self) -> list[tuple[int, Runs]]:
        batches = {ticket: self._open[ticket] for ticket in self._ready()}
        results = [(ticket, self._conclude(batch)) for ticket, batch in batches.items()]
        for ticket in batches:
            self._open.pop(ticket).close()
        self.seconds += sum(batch.seconds for batch in set(batches.values()))
        return results

    def _fault(self) -> BaseException | None:
        refusals = (batch.refusal for batch in self._open.values())
        return (self._crew.error if self._crew else None) or next(filter(None, refusals), None)

    def _abandon(self, error: BaseException) -> None:
        try:
            if self._crew is not None:
                self._crew.abandon(error)
        finally:
            for batch in self._open.values():
                batch.close()
        attach_finished(error, dict.fromkeys(self._open.values()))
