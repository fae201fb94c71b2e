import gc
import os
import signal
import subprocess
import sys
import threading
import time

import joblib
import numpy as np
import pytest
from joblib.parallel import ThreadingBackend

import uqlearn as uq
from tests.models.helpers import PYTHON, is_gone, noted_pids, points, posix_only, wait_until
from uqlearn.models import _worker

# The functions are local, so that they travel by value and a worker need not import this module.


@pytest.mark.parametrize("n", [37, 1001])
def test_two_workers_change_no_bit_of_a_matrix_product(n):
    X, weights = points(n, 33), points(33, 1)[:, 0]
    one, two = (uq.Model(lambda X: np.sin(X @ weights), n_jobs=n_jobs) for n_jobs in (1, 2))
    assert np.array_equal(one(X), two(X))
    assert two.n_calls == n


def test_workers_are_other_processes_kept_between_batches_and_ended_with_the_model():
    model = uq.Model(lambda x: print("chatter") or os.getpid(), vectorized=False)
    with joblib.parallel_config(n_jobs=2):
        pids = {int(pid) for _ in range(3) for pid in model(points(6))}
    assert os.getpid() not in pids
    assert len(pids) <= 2
    del model
    gc.collect()
    assert all(map(is_gone, pids))


def test_a_run_is_stored_while_an_earlier_one_is_still_going(tmp_path):
    def solver(x):
        if x == 0:
            wait_until(lambda: len(model.runs()) == 3)
        return x

    model = uq.Model(solver, vectorized=False, n_jobs=2, store=tmp_path / "runs.sqlite")
    with joblib.parallel_config(backend="threading"):
        assert model({"x": [0, 1, 2, 3]}).tolist() == [0, 1, 2, 3]
    assert model.runs().x.tolist() == [1, 2, 3, 0]


def test_any_joblib_backend_serves():
    class Remote(ThreadingBackend):
        uses_threads = False

    with joblib.parallel_config(backend=Remote(), n_jobs=2):
        assert np.array_equal(uq.Model(lambda x: x[0], vectorized=False)(points(5)), points(5)[:, 0])


@posix_only
def test_a_worker_that_dies_takes_only_its_own_run():
    def solver(x):
        if x == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        if x == 4:
            sys.exit(7)
        time.sleep(0.02)
        return x

    model = uq.Model(solver, vectorized=False, n_jobs=2)
    with pytest.raises(uq.ModelError, match=r"(?s)x=2: .*died, exit code -9.*x=4: .*exit code 7") as caught:
        model({"x": range(8)})
    assert caught.value.y.tolist() == [0, 1, 3, 5, 6, 7]
    assert model.n_calls == 8


def test_a_timeout_ends_a_function_with_its_children_and_it_is_retried(tmp_path):
    sleeper = [*PYTHON, "-c", "import time; time.sleep(600)"]

    def solver(x):
        if x == 1 or (x == 2 and len(list(tmp_path.iterdir())) == 2):
            child = subprocess.Popen(sleeper)
            (tmp_path / f"{child.pid}.pid").touch()
            child.wait()
        return x

    model = uq.Model(solver, vectorized=False, timeout=1, retries=1)
    with pytest.raises(uq.ModelError, match=r"1 of 3(.|\n)*x=1: timed out after 1 s") as caught:
        model({"x": [0, 1, 2]})
    assert caught.value.y.tolist() == [0, 2]
    assert model.n_calls == 5
    wait_until(lambda: all(map(is_gone, noted_pids(tmp_path))))


def test_a_function_that_cannot_travel_is_refused():
    lock = threading.Lock()
    with pytest.raises(uq.ModelError, match="cannot be pickled"):
        uq.Model(lambda X: lock and X, timeout=5)(points(3))


def test_a_function_from_a_module_loaded_by_path_travels(monkeypatch):
    module = type(sys)("loaded_by_path")
    exec("def double(X): return 2 * X", vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    assert uq.Model(module.double, timeout=60)([[4]]).tolist() == [8]


DRIVER = """
import os, pathlib, sys, time
import uqlearn as uq

def solver(x):
    if x >= 3:
        pathlib.Path(f"{os.getpid()}.pid").touch()
        time.sleep(600)
    return x

PROGRAM = '''
import os, pathlib, signal, sys, time
if {{x}} >= 3:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    pathlib.Path(sys.argv[1], f"{os.getpid()}.pid").touch()
    time.sleep(600)
print({{x}})
'''
options = {"store": "runs.sqlite", "name": "solver", "n_jobs": 2, "retries": 1}
if sys.argv[1] == "function":
    model = uq.Model(solver, vectorized=False, **options)
else:
    model = uq.Command([sys.executable, "-S", "-c", PROGRAM, os.getcwd()], workdir="folders", **options)
try:
    model({"x": range(9)})
except KeyboardInterrupt as interruption:
    import psutil
    while any(pathlib.Path("folders").glob("*")):
        time.sleep(0.01)
    # Since Python 3.14, a lock of multiprocessing's starts a tracker, which ends with the driver.
    left = [each for each in psutil.Process().children() if "resource_tracker" not in str(each.cmdline())]
    print(interruption.y.tolist(), sorted(model.runs().y), left)
"""


@posix_only
@pytest.mark.parametrize(
    ("kind", "ending"), [("function", "SIGINT"), ("command", "SIGINT"), ("function", "SIGKILL")]
)
def test_an_ended_driver_keeps_what_finished_and_leaves_no_process(kind, ending, tmp_path):
    prelude = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with subprocess.Popen(
        [sys.executable, "-c", prelude + DRIVER, kind],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as driver:
        try:
            wait_until(lambda: len(noted_pids(tmp_path)) == 2)
            # To the whole group, as a terminal does.
            os.killpg(driver.pid, getattr(signal, ending))
            printed = driver.communicate(timeout=60)[0]
        finally:
            driver.kill()
    wait_until(lambda: all(map(is_gone, noted_pids(tmp_path))))
    assert len(noted_pids(tmp_path)) == 2
    if ending == "SIGINT":
        assert printed.strip() == "[0.0, 1.0, 2.0] [0.0, 1.0, 2.0] []"
        return
    resumed = uq.Model(lambda x: x, vectorized=False, store=tmp_path / "runs.sqlite", name="solver")
    assert resumed({"x": range(9)}).tolist() == list(range(9))
    assert resumed.n_calls == 6


@pytest.mark.parametrize("outer", ["loky", "threading"])
def test_promised_processes_are_given_inside_another_parallel(outer):
    def study():
        pids = uq.Model(lambda x: os.getpid(), vectorized=False, n_jobs=2)({"x": [1, 2, 3]})
        return os.getpid() in pids

    assert joblib.Parallel(2, backend=outer)([joblib.delayed(study)()]) == [False]


def test_a_worker_whose_driver_is_gone_leaves_quietly():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-P", _worker.__file__], **pipes) as worker:
        worker.stdout.close()
        _worker.send(worker.stdin, ("ping", (), {}))
        assert worker.stderr.read() == b"" and worker.wait() == 0
