"""A Windows job object, which holds a process and all that it starts, whoever their parent is by then."""

import ctypes
import sys
import time
from contextlib import suppress
from ctypes import wintypes
from functools import cache
from typing import Any

import psutil

# CREATE_NEW_PROCESS_GROUP keeps Ctrl-C away. CREATE_SUSPENDED lets nothing start before the job holds it.
_CREATION_FLAGS = 0x200 | 0x4
# KILL_ON_JOB_CLOSE ends the job if we die. Without BREAKAWAY_OK, a launcher that asks to leave would fail.
_LIMIT_FLAGS = 0x2000 | 0x800
# PROCESS_SET_QUOTA and PROCESS_TERMINATE, which joining a job needs.
_ACCESS = 0x100 | 0x1
_ACCOUNTING_CLASS, _LIMITS_CLASS = 1, 9
# Seconds to wait for ended processes to go, since their folder cannot be removed until then.
_DYING = 2.0


class _Limits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION."""

    _fields_ = (
        ("times", ctypes.c_int64 * 2),
        ("flags", wintypes.DWORD),
        ("working_set", ctypes.c_size_t * 2),
        ("most_processes", wintypes.DWORD),
        ("affinity", ctypes.c_size_t),
        ("priorities", wintypes.DWORD * 2),
        ("transfers", ctypes.c_uint64 * 6),
        ("memory", ctypes.c_size_t * 4),
    )


class _Accounting(ctypes.Structure):
    """JOBOBJECT_BASIC_ACCOUNTING_INFORMATION."""

    _fields_ = (
        ("times", ctypes.c_int64 * 4),
        ("page_faults", wintypes.DWORD),
        ("started", wintypes.DWORD),
        ("active", wintypes.DWORD),
        ("terminated", wintypes.DWORD),
    )


@cache
def _kernel() -> Any:
    if sys.platform == "win32":
        kernel = ctypes.WinDLL("kernel32")
        kernel.CreateJobObjectW.restype = kernel.OpenProcess.restype = wintypes.HANDLE
        return kernel
    raise OSError("Only Windows has job objects.")


class Job:
    """The processes of one child. Where Windows refuses a job, its calls do nothing."""

    def __init__(self) -> None:
        self.options: dict[str, Any] = {"creationflags": _CREATION_FLAGS}
        self._handle = wintypes.HANDLE(_kernel().CreateJobObjectW(None, None))
        limits = _Limits(flags=_LIMIT_FLAGS)
        _kernel().SetInformationJobObject(
            self._handle, _LIMITS_CLASS, ctypes.byref(limits), ctypes.sizeof(limits)
        )

    def admit(self, pid: int) -> None:
        """Take in a process that was made with `options`, and let it start."""
        process = wintypes.HANDLE(_kernel().OpenProcess(_ACCESS, False, pid))
        _kernel().AssignProcessToJobObject(self._handle, process)
        _kernel().CloseHandle(process)
        with suppress(psutil.NoSuchProcess):
            psutil.Process(pid).resume()

    def holds(self, pid: int) -> bool:
        """Never sure: to end a process twice does no harm on Windows."""
        return False

    def terminate(self) -> None:
        """End every process. Windows has no request to stop that a solver without a console would hear."""
        _kernel().TerminateJobObject(self._handle, 1)

    def kill(self) -> None:
        self.terminate()
        deadline = time.monotonic() + _DYING
        while self._active() and time.monotonic() < deadline:
            time.sleep(0.01)
        handle, self._handle = self._handle, wintypes.HANDLE()
        _kernel().CloseHandle(handle)

    def _active(self) -> int:
        counts = _Accounting()
        _kernel().QueryInformationJobObject(
            self._handle, _ACCOUNTING_CLASS, ctypes.byref(counts), ctypes.sizeof(counts), None
        )
        return int(counts.active)
