"""Calling a Python function in another process, so that a hang or a crash costs one run.

joblib's own process pool cannot do this: it has no timeout for one task, and the death of one worker fails
every task under way.
"""

import operator
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import EnumType
from typing import Any, Self

import cloudpickle
import joblib

from uqlearn._support.pickling import dumps
from uqlearn.exceptions import SetupError
from uqlearn.models import _worker
from uqlearn.models._reads import reads_of
from uqlearn.models._runs import RunFailure
from uqlearn.models._values import is_setting
from uqlearn.models.commands._environment import thread_limits
from uqlearn.models.commands._processes import Child, describe_exit, interruptibly

# Seconds after which an idle worker is ended, the next time that any is asked for.
_IDLE_LIFE = 300


class Worker:
    """One Python process, kept between calls since starting it takes longer than many a run."""

    def __init__(self, owner: str, n_threads: int, limits: dict[str, str]) -> None:
        self.owner, self.parent, self.limits = owner, os.getpid(), limits
        self.loaded: tuple[Any, ...] | None = None
        self.last_used = time.monotonic()
        environment = {**thread_limits(n_threads), **os.environ, **limits}
        environment["PYTHONPATH"] = os.pathsep.join(map(str, sys.path))
        args = [sys.executable, "-P", "-u", _worker.__file__]
        try:
            self.child = Child(args, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
        except OSError as error:
            raise SetupError(f"A worker process could not be started: {error}. Lower n_jobs.") from error

    def ask(self, action: str, args: tuple[Any, ...], kwargs: dict[str, Any], timeout: float | None) -> Any:
        process = self.child.process

        def exchange() -> Any:
            assert process.stdin is not None and process.stdout is not None
            _worker.send(process.stdin, (action, args, kwargs))
            return _worker.receive(process.stdout)

        with self.child.working(timeout):
            try:
                status, value = interruptibly(exchange)
            except (EOFError, BrokenPipeError):
                # The pipes close a moment before the exit code is known.
                with suppress(subprocess.TimeoutExpired):
                    process.wait(1)
                self.child.end()
                status, value = "raised", f"the worker process died, {describe_exit(process.returncode)}"
        self.last_used = time.monotonic()
        if status != "returned":
            raise RunFailure(value) if status == "raised" else SetupError(value)
        return value

    def close(self) -> None:
        self.child.end()
        with suppress(OSError):
            self.child.process.__exit__(None, None, None)


_idle: list[Worker] = []
# Re-entrant, since the garbage collector may dismiss a model's workers at any moment.
_idle_lock = threading.RLock()


def _take_idle(wanted: Callable[[Worker], bool], at_most: int | None = None) -> list[Worker]:
    with _idle_lock:
        # After a fork, the list holds workers that answer to the parent.
        taken = [worker for worker in _idle[::-1] if worker.parent == os.getpid() and wanted(worker)][
            :at_most
        ]
        _idle[:] = [worker for worker in _idle if worker not in taken]
    return taken


def dismiss_workers(owner: str) -> None:
    """End the idle workers of a model."""
    for worker in _take_idle(lambda worker: worker.owner == owner):
        worker.close()


@dataclass(frozen=True)
class Isolated:
    """A function whose every call is made in a worker process that belongs to one model."""

    pickled: bytes
    owner: str
    timeout: float | None
    n_workers: int
    limits: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, func: Callable[..., Any], owner: str, timeout: float | None, n_workers: int) -> Self:
        return cls(pack(func, func), owner, timeout, n_workers)

    def with_threads(self, count: int) -> Self:
        return replace(self, limits=thread_limits(count))

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        worker = self._hire()
        try:
            self._load(worker)
            return worker.ask("call", args, kwargs, self.timeout)
        finally:
            if worker.child.alive:
                with _idle_lock:
                    _idle.append(worker)
            else:
                worker.close()

    def _hire(self) -> Worker:
        oldest = time.monotonic() - _IDLE_LIFE
        for worker in _take_idle(lambda worker: worker.last_used < oldest or not worker.child.alive):
            worker.close()
        idle = _take_idle(
            lambda worker: (worker.owner, worker.limits) == (self.owner, self.limits), at_most=1
        )
        return (
            idle[0] if idle else Worker(self.owner, max(1, joblib.cpu_count() // self.n_workers), self.limits)
        )

    def _load(self, worker: Worker) -> None:
        """Send the function unless the worker has it. Imports do not count against the timeout."""
        state = (self.pickled, os.getcwd(), list(sys.path), {**os.environ, **self.limits})
        if worker.loaded == state:
            return
        try:
            worker.ask("load", state, {}, None)
        except RunFailure as failure:
            raise SetupError(
                f"A worker process could not load the model: {failure}. Define the function in the script "
                "itself, or in a module that can be imported."
            ) from None
        worker.loaded = state


class _Call:
    """Pickles as a call that is made on loading. It names nothing of ours, so a worker need not import us."""

    def __init__(self, func: Callable[..., Any], *args: Any) -> None:
        self._reduced = func, args

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reduced


def _settings(func: object) -> Iterator[_Call]:
    """Set the user's modules and classes as they are here; a worker imports them as they are on disk."""
    by_value = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    for read in reads_of(func):
        if read.home is None or not is_setting(read.value):
            continue
        owner, name = read.home
        module = owner.__module__ if isinstance(owner, type) else owner.__name__
        if module not in by_value and _importable(module) and not isinstance(owner, EnumType):
            try:
                dumps(read.value)
            except Exception:
                continue
            yield _Call(setattr, owner, name, read.value)


def pack(parcel: object, func: object) -> bytes:
    """Pickle something that holds the user's function, for another process."""
    name = getattr(func, "__module__", None) or ""
    module, already = sys.modules.get(name), {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    by_value = module is not None and name not in already and not _importable(name)
    try:
        if by_value:
            cloudpickle.register_pickle_by_value(module)
        return dumps(_Call(operator.itemgetter(1), ([*_settings(func)], parcel)))
    except Exception as error:
        raise SetupError(
            f"timeout and n_jobs send the model to other processes, but it cannot be pickled: {error}. "
            "Create locks, files and connections inside the function."
        ) from error
    finally:
        if by_value:
            cloudpickle.unregister_pickle_by_value(module)


def _importable(name: str) -> bool:
    """Whether a fresh interpreter would find a module; it would not find one that was loaded by its path."""
    package = name.partition(".")[0]
    return any(finder.find_spec(package, None) for finder in sys.meta_path if hasattr(finder, "find_spec"))
