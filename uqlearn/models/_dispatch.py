"""Spreading blocks of points over the workers that joblib's configuration names."""

import math
import pickle
import threading
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import joblib
from joblib.parallel import LokyBackend, MultiprocessingBackend, get_active_backend

from uqlearn._support.checks import warn_user
from uqlearn._support.threads import is_dask
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.exceptions import SetupError
from uqlearn.models._batch import Batch
from uqlearn.models._caller import Caller, Tally, cut
from uqlearn.models._isolation import Isolated, dismiss_workers, pack
from uqlearn.models._runs import Runs
from uqlearn.models.commands._processes import Stopped, current_batch, stop_batch

# Tasks on a Dask scheduler at once: enough to fill a large cluster, few enough to keep it responsive.
_DASK_WINDOW = 4096
# Seconds that an interrupted batch waits for its threads to clear their folders away.
_TIDY_WAIT = 0.5
# Blocks for a cluster of unknown size: more keep more workers busy, and each pays the model's start-up.
_GROWING_BLOCKS = 64
# Seconds in one spell of waiting. On Windows, Ctrl-C is heard only between spells.
_SPELL = 0.1


@dataclass(frozen=True)
class Workers:
    """Where a batch will run: how many workers, under which joblib backend."""

    count: int = 1
    backend: Any = None
    #: Whether more workers may come, as on a cluster that adapts or whose jobs are queued.
    growing: bool = False

    @classmethod
    def configured(cls, n_jobs: int | None) -> Self:
        if n_jobs == 1:
            return cls()
        backend, default = get_active_backend()
        if is_dask(backend):
            threads, cluster = backend.client.nthreads(), backend.client.cluster
            awaited = len(getattr(cluster, "plan", ())) > len(threads)
            growing = not threads or awaited or getattr(cluster, "_adaptive", None) is not None
            return cls(max(1, sum(threads.values())), backend, growing)
        wanted = n_jobs or default or backend.default_n_jobs
        # Inside another Parallel, joblib falls back on threads or on none, lest it start too many processes.
        # A solver with global state needs the processes that it was promised.
        if n_jobs and backend.nesting_level and getattr(backend, "uses_threads", False):
            backend = LokyBackend(nesting_level=backend.nesting_level)
        if not isinstance(backend, LokyBackend | MultiprocessingBackend):
            return cls(count, backend) if (count := backend.effective_n_jobs(wanted)) > 1 else cls()
        # These two would answer 1 in a thread or a daemon, where our own workers can start all the same.
        count = wanted if wanted > 0 else max(joblib.cpu_count() + 1 + wanted, 1)
        return cls(count, backend) if count > 1 or n_jobs else cls()

    def capacity(self) -> int:
        """Return how many runs to keep under way. On a cluster, workers that have yet to come count too."""
        if not is_dask(self.backend):
            return self.count
        threads, cluster = self.backend.client.nthreads(), self.backend.client.cluster
        # A cluster that adapts grows only if it is given more than it can do.
        most = getattr(getattr(cluster, "_adaptive", None), "maximum", 0)
        expected = max(len(getattr(cluster, "plan", ())), _GROWING_BLOCKS if math.isinf(most) else most)
        return int(max(1, sum(threads.values()), expected * min(threads.values(), default=1)))

    def blocks(self, rows: IntArray, *, vectorized: bool) -> list[IntArray]:
        """Cut rows into the blocks that one call of the model takes."""
        if not vectorized:
            return list(rows[:, None])
        return [rows[block] for block in cut(len(rows), max(self.count, _GROWING_BLOCKS * self.growing))]

    @property
    def thread_limit(self) -> int | None:
        """The threads for each run that `joblib.parallel_config(inner_max_num_threads=...)` asks for."""
        return getattr(self.backend, "inner_max_num_threads", None)

    @property
    def share_our_memory(self) -> bool:
        return self.backend is None or bool(getattr(self.backend, "uses_threads", False))

    @property
    def are_local_processes(self) -> bool:
        return isinstance(self.backend, LokyBackend | MultiprocessingBackend)


@dataclass(frozen=True)
class Occupancy:
    """How well some runs filled their workers."""

    workers: int
    #: The time that passed, and the share of all the workers' time in it that went into runs.
    seconds: float
    busy: float

    @classmethod
    def of(cls, workers: int, seconds: float, worked: float) -> Self | None:
        return cls(workers, seconds, min(worked / (workers * seconds), 1.0)) if worked else None


class Crew:
    """Takes blocks at any time, and hands each to its batch the moment that it finishes.

    This one has no worker: it makes the runs itself, in the thread that waits for them.
    """

    def __init__(self, caller: Caller, workers: Workers, owner: str) -> None:
        self.caller = caller
        #: What has stopped the work. No further block is started, and `wait` returns.
        self.error: BaseException | None = None
        self._workers, self._owner, self._name = workers, owner, uuid.uuid4().hex
        self._waiting: deque[tuple[Batch, IntArray]] = deque()
        self._blocks_left: Counter[Batch] = Counter()
        self._changed = threading.Condition()

    def add(self, batch: Batch, rows: IntArray) -> None:
        """Take these rows of a batch, and return at once."""
        blocks = self._workers.blocks(rows, vectorized=self.caller.vectorized)
        with self._changed:
            self._blocks_left[batch] += len(blocks)
            self._waiting.extend((batch, block) for block in blocks)
        self._start()

    def complete(self, batch: Batch, rows: IntArray) -> None:
        """Run these rows of a batch, and return when the last has finished."""
        try:
            self.add(batch, rows)
            self.wait(self.is_idle)
            if self.error is not None:
                raise self.error
        except BaseException as error:
            self.abandon(error)
            raise

    def has_finished(self, batch: Batch) -> bool:
        return batch not in self._blocks_left

    def is_idle(self) -> bool:
        return not self._blocks_left

    def wait(self, until: Callable[[], bool]) -> None:
        """Return once the condition holds, or nothing is left to do, or there is an `error`."""
        try:
            while self.error is None and not self.is_idle() and not until():
                self._advance(until)
        except BaseException as error:
            self._fail(error)
            raise

    def abandon(self, cause: BaseException) -> None:
        """End the runs under way, and start no more."""
        self._fail(cause)
        self._stop()
        dismiss_workers(self._owner)

    def _start(self) -> None:
        """Give waiting blocks to any worker that is free."""

    def _stop(self) -> None:
        """End what the workers are doing."""

    def _advance(self, until: Callable[[], bool]) -> None:
        batch, rows = self._waiting.popleft()
        with self._settling(batch):
            batch.deliver(rows, *self.caller(batch.X[rows]))

    def _fail(self, error: BaseException) -> None:
        with self._changed:
            self.error = self.error or error
            self._changed.notify_all()

    @contextmanager
    def _settling(self, batch: Batch) -> Iterator[None]:
        """Surround the delivery of one block."""
        with batch.going_on_if_turned_away():
            yield
        with self._changed:
            self._blocks_left[batch] -= 1
            if not self._blocks_left[batch]:
                del self._blocks_left[batch]
                self._changed.notify_all()


class _OtherBackend(Crew):
    """A joblib backend that we know nothing of takes no task while it works, so it gets them in rounds."""

    def _advance(self, until: Callable[[], bool]) -> None:
        blocks, self._waiting = list(self._waiting), deque()
        parallel = joblib.Parallel(self._workers.count, batch_size=1, return_as="generator_unordered")
        packed, task = pack(self.caller, self.caller.func), joblib.delayed(_work_remotely)
        tasks = (task(packed, self._name, k, batch.X[rows]) for k, (batch, rows) in enumerate(blocks))
        for k, runs, tally in parallel(tasks):
            batch, rows = blocks[k]
            with self._settling(batch):
                batch.deliver(rows, runs, tally)


class _Background(Crew):
    """Threads deliver the runs, so they are stored whatever the driver is doing."""

    def __init__(self, caller: Caller, workers: Workers, owner: str) -> None:
        super().__init__(caller, workers, owner)
        self._threads: set[threading.Thread] = set()

    def _advance(self, until: Callable[[], bool]) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self.error is not None or self.is_idle() or until(), _SPELL)

    def _spawn(self, step: Callable[[], None], has_work: Callable[[], bool]) -> None:
        """Start a thread that repeats a step. It is a daemon, since a request or a function may never end."""

        def loop() -> None:
            while True:
                with self._changed:
                    if not has_work():
                        self._threads.discard(thread)
                        return
                try:
                    step()
                except BaseException as error:
                    self._fail(error)

        thread = threading.Thread(target=loop, daemon=True)
        thread.start()
        self._threads.add(thread)

    def _next(self) -> tuple[Batch, IntArray] | None:
        with self._changed:
            return self._waiting.popleft() if self._has_waiting() else None

    def _has_waiting(self) -> bool:
        return bool(self._waiting) and self.error is None

    def _join(self) -> None:
        with self._changed:
            threads = list(self._threads)
        for thread in threads:
            thread.join(_TIDY_WAIT / len(threads))


class _Threads(_Background):
    """Each thread calls the function, which may in turn wait for a process or a server."""

    def _start(self) -> None:
        with self._changed:
            for _ in range(min(self._workers.count - len(self._threads), len(self._waiting))):
                self._spawn(self._run_one, self._has_waiting)

    def _run_one(self) -> None:
        if block := self._next():
            batch, rows = block
            with self._settling(batch):
                batch.deliver(rows, *_work(self.caller, self._name, batch.X[rows]))

    def _stop(self) -> None:
        stop_batch(self._name)
        self._join()


class _Dask(_Background):
    """Submits to the backend's client: `joblib.Parallel` waits for ever for a task that Dask drops."""

    def __init__(self, caller: Caller, workers: Workers, owner: str, isolated: Callable[[], Caller]) -> None:
        from distributed import as_completed

        super().__init__(caller, workers, owner)
        self._client, self._isolated = workers.backend.client, isolated
        self._arrivals = as_completed(loop=self._client.loop, with_results=True, raise_errors=False)
        self._packed = caller, pack(caller, caller.func)
        #: By future: its block, and whether it runs in a process of its own.
        self._pending: dict[Any, tuple[Batch, IntArray, bool]] = {}
        self._deaf = False

    def _start(self) -> None:
        if self._packed[0] is not self.caller:
            self._packed = self.caller, pack(self.caller, self.caller.func)
        while len(self._pending) < _DASK_WINDOW and (block := self._next()):
            self._submit(*block, alone=False)

    def _submit(self, batch: Batch, rows: IntArray, *, alone: bool) -> None:
        parcel = pack(self._isolated(), None) if alone else self._packed[1]
        options = {"key": f"uqlearn-{uuid.uuid4().hex}", **self._workers.backend.submit_kwargs}
        with self._changed:
            if self.error is not None:
                return
            future = self._client.submit(_work_remotely, parcel, self._name, 0, batch.X[rows], **options)
            self._pending[future] = batch, rows, alone
            self._arrivals.add(future)
            if not self._threads:
                self._spawn(self._collect, lambda: bool(self._pending) and not self._deaf)

    def _collect(self) -> None:
        from distributed import KilledWorker

        try:
            future, outcome = next(self._arrivals)
        except BaseException:
            self._deaf = True
            raise
        with self._changed:
            batch, rows, alone = self._pending.pop(future)
        if not _has_runs(outcome) and future.status != "error":
            raise SetupError(f"The Dask cluster dropped a run: {outcome}. Check its scheduler's log.")
        if isinstance(outcome[1], KilledWorker) and not alone:
            # The run may be the killer or a bystander; in a process of its own it shows which.
            self._submit(batch, rows, alone=True)
            return
        # Dask makes a run again if the worker that holds its result dies before it is released.
        future.release()
        with self._settling(batch):
            if not _has_runs(outcome):
                raise outcome[1]
            batch.deliver(rows, *outcome[1:])
        self._start()

    def _stop(self) -> None:
        # The runs that have come back are stored first.
        while self._arrivals.has_ready() and self._threads:
            self._join()
        with self._changed:
            pending = list(self._pending)
        # The cluster may be what failed, and the first error is the one to report.
        _quietly(self._client.cancel, pending)
        _quietly(self._client.run, _abandon, self._name, self._owner)
        self._join()


def hire(
    caller: Caller, workers: Workers, owner: str, timeout: float | None, *, waits: bool, aside: bool = False
) -> Crew:
    """Return the crew for these workers.

    `waits` says that the function only waits for another program, so that a thread is worker enough. `aside`
    asks that a lone worker leave the driver's thread free, which is safe unless the user's code runs here.
    """

    def isolated() -> Caller:
        return replace(caller, func=Isolated.of(caller.func, owner, timeout, workers.count))

    backend, isolate = workers.backend, timeout is not None or (workers.are_local_processes and not waits)
    try:
        sent = isolated() if isolate else caller
    except SetupError as error:
        if timeout is not None or not backend.nesting_level:
            raise
        warn_user(f"{error} Its runs are made one at a time, in this process.")
        return Crew(caller, workers, owner)
    if workers.thread_limit and hasattr(sent.func, "with_threads"):
        sent = replace(sent, func=sent.func.with_threads(workers.thread_limit))
    if backend is None:
        return (_Threads if aside and (waits or isolate) else Crew)(sent, workers, owner)
    if is_dask(backend):
        return _Dask(sent, workers, owner, isolated)
    on_threads = workers.are_local_processes or getattr(backend, "uses_threads", False)
    return (_Threads if on_threads else _OtherBackend)(sent, workers, owner)


def _has_runs(outcome: Any) -> bool:
    return isinstance(outcome, tuple) and isinstance(outcome[1], Runs)


def _quietly(action: Callable[..., object], *args: Any) -> None:
    with suppress(Exception):
        action(*args)


def _abandon(name: str, owner: str) -> None:
    stop_batch(name)
    dismiss_workers(owner)


def _work(caller: Caller, name: str, X: FloatArray) -> tuple[Runs, Tally]:
    token = current_batch.set(name)
    try:
        return caller(X)
    finally:
        current_batch.reset(token)


@lru_cache(maxsize=2)
def _unpack(packed: bytes) -> Any:
    return pickle.loads(packed)


def _work_remotely(packed: bytes, name: str, label: int, X: FloatArray) -> tuple[int, Runs, Tally]:
    try:
        return label, *_work(_unpack(packed), name, X)
    except Stopped:
        raise SetupError("The batch was abandoned.") from None
