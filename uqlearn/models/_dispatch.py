"""Spreading blocks of points over the workers that joblib's configuration names."""

import itertools
import pickle
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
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
from uqlearn.models._caller import Caller, Tally
from uqlearn.models._isolation import Isolated, dismiss_workers, pack
from uqlearn.models._runs import Runs
from uqlearn.models.commands._processes import Stopped, current_batch, stop_batch

# Tasks on a Dask scheduler at once: enough to fill a large cluster, few enough to keep it responsive.
_DASK_WINDOW = 4096
# Seconds that an interrupted batch waits for its threads to clear their folders away.
_TIDY_WAIT = 0.5
# Blocks for a cluster of unknown size: more keep more workers busy, and each pays the model's start-up.
_GROWING_BLOCKS = 64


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

    @property
    def n_blocks(self) -> int:
        """How many blocks a vectorised model's batch is cut into."""
        return max(self.count, _GROWING_BLOCKS * self.growing)

    @property
    def thread_limit(self) -> int | None:
        """The threads for each run that `joblib.parallel_config(inner_max_num_threads=...)` asks for."""
        return getattr(self.backend, "inner_max_num_threads", None)

    @property
    def are_local_processes(self) -> bool:
        return isinstance(self.backend, LokyBackend | MultiprocessingBackend)


@dataclass(frozen=True)
class Dispatcher:
    """Runs the blocks of one batch, and hands each to the batch the moment that it finishes."""

    caller: Caller
    workers: Workers
    owner: str
    timeout: float | None
    #: Whether the function only waits for another program, so that a thread is worker enough.
    waits: bool

    def run(self, batch: Batch, blocks: Iterable[IntArray]) -> None:
        backend, name = self.workers.backend, uuid.uuid4().hex
        isolate = self.timeout is not None or (self.workers.are_local_processes and not self.waits)
        try:
            caller = self._isolated() if isolate else self.caller
        except SetupError as error:
            if self.timeout is not None or not backend.nesting_level:
                raise
            warn_user(f"{error} Its runs are made one at a time, in this process.")
            caller, backend = self.caller, None
        if self.workers.thread_limit and hasattr(caller.func, "with_threads"):
            caller = replace(caller, func=caller.func.with_threads(self.workers.thread_limit))
        try:
            if backend is None:
                for rows in blocks:
                    with batch.going_on_if_turned_away():
                        batch.deliver(rows, *caller(batch.X[rows]))
            elif is_dask(backend):
                self._on_dask(caller, name, batch, iter(blocks))
            elif self.workers.are_local_processes or getattr(backend, "uses_threads", False):
                self._on_threads(caller, name, batch, blocks)
            else:
                self._on_other_backend(caller, name, batch, list(blocks))
        except BaseException:
            dismiss_workers(self.owner)
            raise

    def _isolated(self) -> Caller:
        func = Isolated.of(self.caller.func, self.owner, self.timeout, self.workers.count)
        return replace(self.caller, func=func)

    def _on_threads(self, caller: Caller, name: str, batch: Batch, blocks: Iterable[IntArray]) -> None:
        abandoned = threading.Event()
        threads: set[threading.Thread] = set()

        def task(rows: IntArray) -> None:
            threads.add(threading.current_thread())
            with suppress(Stopped), batch.going_on_if_turned_away():
                if not abandoned.is_set():
                    batch.deliver(rows, *_work(caller, name, batch.X[rows]))

        try:
            joblib.Parallel(self.workers.count, backend="threading")(map(joblib.delayed(task), blocks))
        except BaseException:
            abandoned.set()
            stop_batch(name)
            for thread in threads - {threading.current_thread()}:
                thread.join(_TIDY_WAIT / len(threads))
            raise

    def _on_other_backend(self, caller: Caller, name: str, batch: Batch, blocks: list[IntArray]) -> None:
        parallel = joblib.Parallel(self.workers.count, batch_size=1, return_as="generator_unordered")
        packed = pack(caller, caller.func)
        tasks = (joblib.delayed(_work_remotely)(packed, name, rows, batch.X[rows]) for rows in blocks)
        for outcome in parallel(tasks):
            batch.deliver(*outcome)

    def _on_dask(self, caller: Caller, name: str, batch: Batch, blocks: Iterator[IntArray]) -> None:
        """Submit to the backend's client: `joblib.Parallel` waits for ever for a task that Dask drops."""
        from distributed import KilledWorker, as_completed

        client, options = self.workers.backend.client, self.workers.backend.submit_kwargs
        packed = pack(caller, caller.func)
        arrivals = as_completed(loop=client.loop, with_results=True, raise_errors=False)
        pending: dict[Any, tuple[IntArray, bytes]] = {}

        def submit(rows: IntArray, parcel: bytes) -> None:
            key = f"uqlearn-{uuid.uuid4().hex}"
            future = client.submit(_work_remotely, parcel, name, rows, batch.X[rows], key=key, **options)
            pending[future] = rows, parcel
            arrivals.add(future)

        def handle(future: Any, outcome: Any) -> None:
            rows, parcel = pending.pop(future)
            if _has_runs(outcome):
                # Dask makes a run again if the worker that holds its result dies before it is released.
                future.release()
                batch.deliver(*outcome)
            elif future.status != "error":
                raise SetupError(f"The Dask cluster dropped a run: {outcome}. Check its scheduler's log.")
            elif isinstance(outcome[1], KilledWorker) and parcel is packed:
                # The run may be the killer or a bystander; in a process of its own it shows which.
                submit(rows, pack(self._isolated(), None))
            else:
                raise outcome[1]

        try:
            for rows in itertools.islice(blocks, _DASK_WINDOW):
                submit(rows, packed)
                while arrivals.has_ready():
                    handle(*next(arrivals))
            for arrival in arrivals:
                handle(*arrival)
                for rows in itertools.islice(blocks, 1):
                    submit(rows, packed)
        except BaseException:
            # The cluster may be what failed, and the first error is the one to report.
            for _, outcome in arrivals.next_batch(block=False):
                if _has_runs(outcome):
                    _quietly(batch.deliver, *outcome)
            _quietly(client.cancel, list(pending))
            _quietly(client.run, _abandon, name, self.owner)
            raise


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


def _work_remotely(packed: bytes, name: str, rows: IntArray, X: FloatArray) -> tuple[IntArray, Runs, Tally]:
    try:
        return rows, *_work(_unpack(packed), name, X)
    except Stopped:
        raise SetupError("The batch was abandoned.") from None
