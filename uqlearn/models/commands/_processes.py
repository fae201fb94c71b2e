"""Child processes that a timeout, Ctrl-C or the death of their parent ends, with all their descendants."""

import os
import signal
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

import psutil

from uqlearn.models._runs import RunFailure
from uqlearn.models.commands._job import Job

T = TypeVar("T")

# Seconds between SIGTERM and SIGKILL, in which a launcher such as mpirun can stop its own processes.
_GRACE = 1
# The leader of each child's process group. Its input closes only if we die, even by SIGKILL.
_GUARD = ["/bin/sh", "-c", f"trap '' TERM; read _; kill -s TERM 0; sleep {_GRACE}; kill -s KILL 0"]
# A scheduler or a shutdown signals a job's processes one by one. After a child has died of SIGHUP, SIGINT,
# SIGKILL or SIGTERM we wait so many seconds for our own turn, lest the run be stored as the model's failure.
_LAST_WORD = 0.5
_ENDED_FROM_OUTSIDE = {code for number in (1, 2, 9, 15) for code in (-number, 128 + number)}
# Their twins on Windows: the console was closed, or the user is logging off.
_ENDED_FROM_OUTSIDE |= {0xC000013A, 0x40010004}
_WINDOWS_FAULTS = {
    0xC0000005: "access violation",
    0xC0000017: "out of memory",
    0xC000001D: "illegal instruction",
    0xC000008E: "division by zero",
    0xC0000094: "division by zero",
    0xC00000FD: "stack overflow",
    0xC000013A: "interrupted",
    0xC0000374: "corrupted heap",
    0xC0000409: "aborted",
}
# Seconds for which Ctrl-C may go unheard on Windows.
_DEAF = 0.05

#: The batch that this thread is working for.
current_batch: ContextVar[str] = ContextVar("current_batch", default="")
_busy: dict["Child", str] = {}
_stopped_batches: set[str] = set()


class Stopped(BaseException):
    """The batch was abandoned while this run was under way, so the run did not fail and is not retried."""


class _Group:
    """A POSIX process group, whose leader ends it if we die."""

    def __init__(self) -> None:
        silent = subprocess.DEVNULL
        self._guard = subprocess.Popen(
            _GUARD, stdin=subprocess.PIPE, stdout=silent, stderr=silent, process_group=0
        )
        self.options: dict[str, Any] = {"process_group": self._guard.pid}

    def admit(self, pid: int) -> None:
        """A process that was made with `options` is in the group from its start."""

    def holds(self, pid: int) -> bool:
        return os.getpgid(pid) == self._guard.pid

    def terminate(self) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._guard.pid, signal.SIGTERM)

    def kill(self) -> None:
        with suppress(ProcessLookupError, PermissionError), self._guard:
            os.killpg(self._guard.pid, signal.SIGKILL)


class Child:
    """A process in a group of its own, where Ctrl-C cannot reach it and pass for a failed run."""

    def __init__(self, args: str | Sequence[str], **options: Any) -> None:
        self._lock = threading.RLock()
        self._escaped: list[psutil.Process] = []
        self._ended = False
        # Every descendant inherits this variable, even one that has left the group and lost its parent.
        self._mark = f"UQLEARN_CHILD_{uuid.uuid4().hex.upper()}"
        options["env"] = {**options.get("env", os.environ), self._mark: "1"}
        self._group = Job() if sys.platform == "win32" else _Group()
        with ExitStack() as undo:
            undo.callback(self._group.kill)
            self.process: subprocess.Popen[bytes] = subprocess.Popen(args, **options, **self._group.options)
            undo.callback(self.process.kill)
            self._group.admit(self.process.pid)
            undo.pop_all()

    @contextmanager
    def working(self, timeout: float | None) -> Iterator[None]:
        """Surround a wait for the process, which is ended if it takes too long or the batch is stopped."""
        expired = threading.Event()

        def expire() -> None:
            expired.set()
            self.end_all()

        timer = threading.Timer(timeout or 0, expire)
        timer.daemon = True
        batch = _busy[self] = current_batch.get()
        try:
            _raise_if_stopped(batch)
            if timeout is not None:
                timer.start()
            yield
            timer.cancel()
            _raise_if_stopped(batch)
            if self.process.returncode in _ENDED_FROM_OUTSIDE and not expired.is_set():
                time.sleep(_LAST_WORD)
                _raise_if_stopped(batch)
        except BaseException:
            self.end_all()
            raise
        finally:
            timer.cancel()
            del _busy[self]
        if expired.is_set():
            raise RunFailure(f"timed out after {timeout:g} s")

    @property
    def alive(self) -> bool:
        return not self._ended and self.process.poll() is None

    def terminate(self) -> None:
        """Ask the process and its descendants to stop, without waiting."""
        with self._lock:
            if self._ended:
                return
            self._escaped = self._escaped or self._descendants()
            self._group.terminate()
            for process in self._escaped:
                with suppress(psutil.Error, OSError):
                    if not self._group.holds(process.pid):
                        process.terminate()

    def end(self) -> None:
        """Leave nothing of the process or its descendants.

        After a process that has exited by itself, one that left the group on purpose is spared: it may be a
        licence's or a connection's daemon, which other runs share.
        """
        with self._lock:
            if self._ended:
                return
            try:
                if self.process.poll() is None:
                    self.terminate()
                    with suppress(subprocess.TimeoutExpired):
                        self.process.wait(_GRACE)
            finally:
                self._ended = True
                self._group.kill()
                self.process.kill()
                self.process.wait()
                for process in [*self._escaped, *self._descendants()] if self._escaped else ():
                    with suppress(psutil.Error, OSError):
                        process.kill()

    def end_all(self) -> int:
        """End the descendants too that have outlived the process, and return how many there were."""
        self.terminate()
        self.end()
        return len(self._escaped)

    def _descendants(self) -> list[psutil.Process]:
        """Find the processes that this one started, in whatever group or session."""
        found: list[psutil.Process] = []
        with suppress(psutil.Error, OSError):
            found += psutil.Process(self.process.pid).children(recursive=True) if self.alive else []
        for process in map(_if_running, psutil.pids()):
            with suppress(psutil.Error, OSError):
                if process and process.pid != self.process.pid and self._mark in process.environ():
                    found.append(process)
        return found


def _if_running(pid: int) -> psutil.Process | None:
    with suppress(psutil.Error, OSError):
        return psutil.Process(pid)
    return None


def interruptibly(wait: Callable[[], T]) -> T:
    """Make a call that blocks until a child answers or ends. On Windows, Ctrl-C would wait for it."""
    if sys.platform != "win32" or threading.current_thread() is not threading.main_thread():
        return wait()
    outcome: futures.Future[T] = futures.Future()

    def work() -> None:
        try:
            outcome.set_result(wait())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    while not outcome.done():
        futures.wait([outcome], _DEAF)
    return outcome.result()


def _raise_if_stopped(batch: str) -> None:
    if batch in _stopped_batches:
        raise Stopped


def stop_batch(batch: str) -> None:
    """End the processes that are working for a batch, and let it start no more."""
    _stopped_batches.add(batch)
    children = [child for child, employer in _busy.copy().items() if employer == batch]
    for child in children:
        child.terminate()
    for child in children:
        child.end()


def describe_exit(code: int) -> str:
    if code >= 2**31:
        return f"exit code {code} (0x{code:X}, {_WINDOWS_FAULTS.get(code, 'a fault that Windows reports')})"
    if code >= 0:
        return f"exit code {code}"
    return f"exit code {code} ({signal.strsignal(-code)})"
