"""Running a function at points: how it is called, by which workers, and what the runs show of it."""

import time
import uuid
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from uqlearn._support.checks import warn_user
from uqlearn._support.labels import Names, labels_by_column
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.models._batch import Batch, attach_finished
from uqlearn.models._caller import Caller, GradientCaller, Tally, is_whole
from uqlearn.models._conventions import Predictor, takes_names, whole_parameters
from uqlearn.models._dispatch import Crew, Occupancy, Workers, hire
from uqlearn.models._isolation import dismiss_workers
from uqlearn.models._runs import Runs
from uqlearn.models.store._store import Store


class Runner(ABC):
    """The part of a `Model` that makes runs. Which runs a store may serve is the model's own affair."""

    #: Whether `func` only waits for another program, and whether it enforces the timeout itself.
    _waits: ClassVar[bool] = False
    _times_itself: ClassVar[bool] = False
    vectorized: bool
    by_name: bool | str
    seed: str | None
    n_jobs: int | None
    store: Path | None
    timeout: float | None
    retries: int
    progress: bool | str
    n_calls: int
    output_names: tuple[str, ...]
    occupancy: Occupancy | None
    _sizes: frozenset[int]
    _has_worked: bool
    _warned: set[str]
    _owner: str
    _heard: set[str]
    _conventions: dict[tuple[Any, ...], tuple[Any, tuple[str, ...] | None, frozenset[str]]]

    @abstractmethod
    def _consulting(
        self, caller: Caller, names: Sequence[str], workers: Workers | None
    ) -> AbstractContextManager[Store | None]:
        """Open the store, if there is one."""

    @abstractmethod
    def _after_runs(self, workers: Workers) -> None:
        """Note whatever new runs have changed."""

    def _caller(self, func: Any, names: Sequence[str], named: bool, kind: type[Caller] = Caller) -> Caller:
        if hasattr(func, "predict"):
            return kind(Predictor(func, Names(names)), True, None, self.retries, sizes=frozenset({0, 1}))
        # Reading a signature takes longer than many a call. The entry holds `func`, so its id stays unique.
        key = (id(func), named, *names, *(getattr(name, "block", None) for name in names))
        if key not in self._conventions:
            by_name = takes_names(func, names, named, self.by_name, self.seed)
            self._conventions[key] = func, tuple(names) if by_name else None, whole_parameters(func)
        _, keywords, whole = self._conventions[key]
        labelled = names if labels_by_column(names) and not getattr(func, "takes_codes", False) else ()
        wary = self.store is not None
        caller = kind(func, self.vectorized, keywords, self.retries, self._sizes, wary, labelled, whole)
        if self.seed is None or self.seed not in names:
            return caller
        return replace(
            caller, vectorized=False, seed=(self.seed, list(names).index(self.seed), self.vectorized)
        )

    def _execute(
        self, caller: Caller, X: FloatArray, names: Sequence[str], replay_failures: bool = True
    ) -> Runs:
        self.occupancy = None
        if not len(X):
            return Runs(X, np.empty((0, 1)))
        workers, start = self._workers(caller.func), time.perf_counter()
        account = _ignore if isinstance(caller, GradientCaller) else self._account
        self._voice_doubts(caller, X, names)
        single_call = caller.vectorized and workers.backend is None and self.timeout is None
        if single_call and self.store is None and self.progress is not True:
            runs, tally = caller(X)
            account(tally)
            wasted, worked = tally.wasted, tally.seconds
        else:
            batch = Batch(X, account, has_worked=self._has_worked)
            try:
                with self._consulting(caller, names, workers) as store:
                    start = time.perf_counter()
                    self._complete(batch, caller, workers, store, replay_failures)
                runs = batch.result()
            except BaseException as error:
                attach_finished(error, [batch])
                raise
            wasted, worked = batch.wasted, batch.seconds
        self.occupancy = Occupancy.of(workers.count, time.perf_counter() - start, worked)
        return self._conclude(caller, runs, wasted)

    def _workers(self, func: Any) -> Workers:
        # Sending a regressor to workers costs more than its predictions, so it is done only on request.
        is_regressor = isinstance(func, Predictor) or hasattr(func, "predict")
        return Workers.configured(self.n_jobs or (1 if is_regressor else None))

    def _voice_doubts(self, caller: Caller, X: FloatArray, names: Sequence[str]) -> None:
        for doubt in self._doubts(caller, X, names):
            self._warn_once(doubt, UserWarning, doubt.partition(":")[0])

    def _doubts(self, caller: Caller, X: FloatArray, names: Sequence[str]) -> Iterator[str]:
        """Say how these points may not reach the model as they are. What precedes a colon is said once."""
        for name in caller.whole.intersection(caller.names or ()):
            if not is_whole(X[:, list(names).index(name)]):
                yield (
                    f"The parameter {name!r} is annotated int, and its input is not whole: it gets floats. "
                    "Give it a discrete distribution, or mend the annotation."
                )

    def _conclude(self, caller: Caller, runs: Runs, wasted: int) -> Runs:
        """Learn from some runs, say what they showed, and return their outputs in the usual order."""
        self._has_worked = self._has_worked or runs.width is not None
        if not isinstance(caller, GradientCaller):
            self.output_names = self.output_names or (runs.names if runs.width else ())
            runs = runs.in_order(self.output_names)
        for doubt in sorted(self._heard - self._warned):
            self._warn_once(doubt, UserWarning, doubt)
        if wasted and self._has_worked:
            self._warn_once(
                f"{self!r} crashed on a whole batch, and finding the points to blame cost {wasted:,} runs "
                f"on top of the {len(runs.X):,} asked for. Return NaN at a bad point instead of raising, "
                "or pass vectorized=False.",
                UserWarning,
            )
        return runs

    def _complete(
        self, batch: Batch, caller: Caller, workers: Workers, store: Store | None, replay_failures: bool
    ) -> None:
        """Take from the store what it has, and run the rest."""
        missing = batch.replay(store, with_failures=replay_failures)
        if len(missing):
            try:
                self._dispatch(batch, missing, caller, workers, store)
            finally:
                self._after_runs(workers)

    def _dispatch(
        self, batch: Batch, rows: IntArray, caller: Caller, workers: Workers, store: Store | None
    ) -> None:
        with closing(batch):
            batch.show_progress(self.progress, len(rows))
            self._crew(caller, workers, store).complete(batch, rows)

    def _crew(self, caller: Caller, workers: Workers, store: Store | None, aside: bool = False) -> Crew:
        if not self._owner:
            self._owner = uuid.uuid4().hex
            weakref.finalize(self, dismiss_workers, self._owner)
        timeout = None if self._times_itself else self.timeout
        return hire(caller, workers, self._owner, timeout, waits=self._waits, aside=aside)

    def _account(self, tally: Tally) -> None:
        self.n_calls += tally.executed
        self._heard |= tally.doubts
        if len(self._sizes) < 2:
            self._sizes |= tally.sizes

    def _warn_once(self, message: str, category: type[Warning], topic: str = "") -> None:
        if topic not in self._warned:
            warn_user(message, category)
            self._warned.add(topic)


def _ignore(tally: Tally) -> None:
    """Gradients are not counted as calls."""
