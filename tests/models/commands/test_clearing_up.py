"""However a run ends, it leaves no process behind, and a finished one no folder."""

import os
import signal
import stat
import subprocess
import sys
import threading
import time

import pytest

import uqlearn as uq
from tests.models.helpers import PYTHON, is_gone, launcher, noted_pids, script, wait_until
from uqlearn.models.commands import _folders

SOLVER = "import os, sys, time; open(f'{sys.argv[1]}/{os.getpid()}.pid', 'w').close(); time.sleep(600)"
# Starts the solver through a process that exits at once, so that no chain of parents leads to it.
DETACH = f"""
import glob, os, subprocess, sys, time
if float(sys.argv[2]) < 0:
    print(sys.argv[2])
    raise SystemExit
apart = dict(creationflags=0x208) if os.name == "nt" else dict(start_new_session=True)
middle = f"import subprocess, sys; subprocess.Popen(sys.argv[1:], **{{apart}})"
subprocess.run([*{PYTHON!r}, "-c", middle, *{PYTHON!r}, "-c", {SOLVER!r}, sys.argv[1]])
while not glob.glob("*.pid", root_dir=sys.argv[1]):
    time.sleep(0.01)
time.sleep(float(sys.argv[2]))
"""


def assert_all_end(folder):
    assert noted_pids(folder)
    wait_until(lambda: all(map(is_gone, noted_pids(folder))), 10)


@pytest.fixture
def ctrl_c(tmp_path):
    """Press Ctrl-C once a solver has started, and note when."""
    pressed = []

    def press():
        wait_until(lambda: noted_pids(tmp_path))
        pressed.append(time.monotonic())
        if os.name == "nt":
            signal.raise_signal(signal.SIGINT)
        else:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=press, daemon=True).start()
    yield pressed
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_ends_a_launcher_and_its_solver_and_keeps_what_finished(n_jobs, tmp_path, ctrl_c):
    args = [launcher(tmp_path / "run", DETACH), tmp_path, "{{x}}"]
    model = uq.Command(args, store=tmp_path / "runs.sqlite", workdir=tmp_path / "work", n_jobs=n_jobs)
    model({"x": [-1]})
    with pytest.raises(KeyboardInterrupt):
        model({"x": [600]})
    assert time.monotonic() - ctrl_c[0] < 20
    assert_all_end(tmp_path)
    assert model.runs().y.tolist() == [-1]
    wait_until(lambda: not list((tmp_path / "work").iterdir()), 10)


def test_ctrl_c_ends_a_function_in_its_worker(tmp_path, ctrl_c):
    args = [*PYTHON, "-c", SOLVER, str(tmp_path)]

    def solver(x):
        subprocess.run(args)

    with pytest.raises(KeyboardInterrupt):
        uq.Model(solver, vectorized=False, timeout=600)({"x": [1]})
    assert time.monotonic() - ctrl_c[0] < 20
    assert_all_end(tmp_path)


def test_a_timeout_ends_a_solver_that_its_launcher_detached(tmp_path):
    args, seconds = [launcher(tmp_path / "run", DETACH), tmp_path, "{{x}}"], 8 if os.name == "nt" else 2
    with pytest.raises(uq.ModelError, match="timed out"):
        uq.Command(args, timeout=seconds, workdir=tmp_path / "work")({"x": [600]})
    assert_all_end(tmp_path)


def test_a_launcher_that_does_not_wait_is_pointed_out_and_its_solver_ended(tmp_path):
    with pytest.raises(uq.ModelError, match=r"left processes running.*make it wait"):
        script(DETACH, tmp_path, "{{x}}", workdir=tmp_path / "work")({"x": [0]})
    assert_all_end(tmp_path)


def test_a_killed_driver_takes_its_solver_along(tmp_path):
    code = "import sys, uqlearn; uqlearn.Command([*sys.argv[1:], '{{x}}'], workdir=sys.argv[2])({'x': [1]})"
    with subprocess.Popen(
        [sys.executable, "-c", code, launcher(tmp_path / "run", SOLVER), tmp_path]
    ) as driver:
        try:
            wait_until(lambda: noted_pids(tmp_path), 120)
        finally:
            driver.kill()
    assert_all_end(tmp_path)


def test_read_only_files_are_the_runs_own_to_replace_and_remove(tmp_path):
    case = tmp_path / "case"
    case.mkdir()
    for name in ("mesh", "deck", "result"):
        (case / name).write_text("0")
        (case / name).chmod(stat.S_IREAD)
    case.chmod(stat.S_IREAD | stat.S_IEXEC)
    code = """
import os, shutil, stat
assert all(os.stat(path).st_mode & stat.S_IWUSR for path in ("case", "case/mesh"))
shutil.copy("case/deck", "case/result")
os.chmod("case/result", stat.S_IREAD)
os.chmod("case", stat.S_IREAD | stat.S_IEXEC)
"""
    options = {"files": [case], "templates": {"case/deck": "{{x}}"}, "output_file": "case/result"}
    assert script(code, workdir=tmp_path / "work", **options)({"x": [1, 2]}).tolist() == [1, 2]
    assert not list((tmp_path / "work").iterdir())
    assert not (case / "mesh").stat().st_mode & stat.S_IWUSR


def test_a_folder_is_removed_once_its_file_is_let_go(tmp_path):
    def read_and_hold(folder):
        threading.Timer(0.3, (folder / "deck").open().close).start()
        return 1

    script("", templates={"deck": "{{x}}"}, output=read_and_hold, workdir=tmp_path)({"x": [1]})
    assert not list(tmp_path.iterdir())


def test_a_folder_that_stays_is_pointed_out_and_its_run_is_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(_folders, "_PAUSES", (0,))
    monkeypatch.setattr(_folders.shutil, "rmtree", lambda *args, **options: None)
    with pytest.warns(UserWarning, match="could not be removed") as caught:
        assert script("print({{x}})", workdir=tmp_path)({"x": [1, 2]}).tolist() == [1, 2]
    assert len(caught) == 1


@pytest.mark.skipif(os.name == "nt", reason="making a link takes a privilege")
def test_permissions_are_not_changed_through_a_link(tmp_path):
    own, folder = tmp_path / "mesh", tmp_path / "run"
    own.touch(stat.S_IREAD)
    folder.mkdir()
    (folder / "soft").symlink_to(own)
    (folder / "hard").hardlink_to(own)
    _folders._make_writable(folder)
    assert stat.S_IMODE(own.stat().st_mode) == stat.S_IREAD
