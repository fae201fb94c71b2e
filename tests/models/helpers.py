"""What the tests of models share."""

import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import uqlearn as uq

DATA = Path(__file__).parent / "data"
# Without site packages, an interpreter starts in a few milliseconds.
PYTHON = [sys.executable, "-S", "-E"]
DECK = "TITLE {beam} ${case}\nLOAD = {{load}}\nLENGTH = {{length}}\n"
posix_only = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")
windows_only = pytest.mark.skipif(os.name != "nt", reason="needs Windows")


def points(n, d=2, seed=0):
    return np.random.default_rng(seed).standard_normal((n, d))


def beam(**options):
    options = {"templates": {"beam.in": DECK}, "output": "DEFLECTION", **options}
    return uq.Command([*PYTHON, DATA / "beam_solver.py", "beam.in"], **options)


def script(code, *args, **options):
    return uq.Command([*PYTHON, "-c", code, *args], **options)


def launcher(path, code):
    """Write a batch file or a shell script that hands its arguments to Python code, and return its path."""
    path.parent.mkdir(parents=True, exist_ok=True)
    source = path.with_name(f"{path.name}-solver.py")
    source.write_text(code, encoding="utf-8")
    if os.name == "nt":
        path = path.with_name(f"{path.name}.bat")
        path.write_text(f'@{subprocess.list2cmdline(PYTHON)} "{source}" %*\n')
    else:
        path.write_text(f'#!/bin/sh\nexec {shlex.join([*PYTHON, str(source)])} "$@"\n')
        path.chmod(0o755)
    return path


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def noted_pids(folder):
    """The processes that left a file named after themselves."""
    return [int(file.stem) for file in folder.glob("*.pid")]
