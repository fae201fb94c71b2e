import os
import signal
import threading
import time

import joblib
import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.models.helpers import beam, is_gone, noted_pids, points, posix_only, script, wait_until

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    import dask

    with (
        # The first death is blamed on the running task, where by default it takes four.
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=100,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.filterwarnings("ignore::uqlearn.ReliabilityWarning")
@pytest.mark.parametrize("vectorized", [True, False])
def test_results_are_identical_on_one_worker_two_and_a_cluster(vectorized, client, tmp_path):
    weights = np.linspace(0.1, 1, 9)

    def study(**options):
        model = uq.Model(lambda X: X @ weights, vectorized=vectorized, name="plane", **options)
        problem = uq.Problem(model, uq.Inputs.standard_normal(9), above=2)
        return uq.CrossEntropy(budget=400, random_state=0).fit(problem).estimate(), model.n_calls

    with joblib.parallel_config(backend="dask"):
        on_cluster = study(store=tmp_path / "runs.sqlite")
    assert on_cluster == study() == study(n_jobs=2)
    assert study(store=tmp_path / "runs.sqlite") == (on_cluster[0], 0)
    assert on_cluster[0].value == pytest.approx(stats.norm.sf(2 / np.linalg.norm(weights)), rel=0.5)


def test_runs_go_to_the_cluster_unless_told_to_stay(client):
    with joblib.parallel_config(backend="dask"):
        there, here = (
            uq.Model(lambda x: os.getpid(), vectorized=False, n_jobs=n)(points(6)) for n in (None, 1)
        )
        deflections = beam()({"load": [3, 6], "length": [1, 1]})
    assert set(there) <= set(client.run(os.getpid).values())
    assert set(here) == {os.getpid()}
    assert deflections == pytest.approx([1, 2])


def test_a_stream_stores_each_run_of_the_cluster_while_the_driver_is_busy(client, tmp_path):
    def solver(x):
        while x == 0 and not (tmp_path / "go").exists():
            time.sleep(0.005)
        return os.getpid()

    model = uq.Model(solver, vectorized=False, store=tmp_path / "runs.sqlite")
    with joblib.parallel_config(backend="dask"), model.stream(["x"], True) as stream:
        assert stream.workers == 2
        slow, fast = stream.submit([[0]]), stream.submit([[1]])
        wait_until(lambda: len(model.runs()) == 1)
        assert [ticket for ticket, _ in stream.finished()] == [fast]
        (tmp_path / "go").touch()
        assert [ticket for ticket, _ in stream.finished()] == [slow]
    assert set(model.runs().y) == set(client.run(os.getpid).values())


def test_a_fault_of_the_model_reaches_the_driver(client):
    with joblib.parallel_config(backend="dask"), pytest.raises(uq.ModelError, match="could not be started"):
        uq.Command(["no-such-solver", "{{x}}"])({"x": [1, 2, 3]})


def test_an_interruption_ends_the_programs_on_the_workers(client, tmp_path, monkeypatch):
    def interrupt(arrivals):
        wait_until(lambda: noted_pids(tmp_path))
        raise KeyboardInterrupt

    monkeypatch.setattr(distributed.as_completed, "__next__", interrupt)
    code = "import os, sys, time; open(f'{sys.argv[1]}/{os.getpid()}.pid', 'w'); time.sleep({{x}})"
    with joblib.parallel_config(backend="dask"), pytest.raises(KeyboardInterrupt):
        script(code, tmp_path)({"x": [600, 601, 602]})
    wait_until(lambda: all(map(is_gone, noted_pids(tmp_path))))


@posix_only
def test_a_killed_worker_loses_no_finished_run(client, tmp_path):
    def solver(x):
        time.sleep(0.02)
        if x == 5:
            os.kill(os.getpid(), signal.SIGKILL)
        return x

    model = uq.Model(solver, vectorized=False, store=tmp_path / "runs.sqlite")
    with joblib.parallel_config(backend="dask"), pytest.raises(uq.ModelError, match=r"x=5: .*died"):
        model({"x": range(12)})
    assert sorted(model.runs().y.dropna()) == [x for x in range(12) if x != 5]


def test_a_cluster_with_queued_jobs_gets_many_blocks_and_no_regressor():
    options = {
        "processes": False,
        "protocol": "tcp://",
        "host": "127.0.0.1",
        "dashboard_address": None,
        "threads_per_worker": 1,
    }
    with distributed.LocalCluster(n_workers=0, **options) as cluster, distributed.Client(cluster):
        X = points(200)
        with joblib.parallel_config(backend="dask"):
            assert uq.ElasticNetSurrogate().fit(X, X[:, 0]).score(X, X[:, 0]) > 0.99
            threading.Timer(0.5, cluster.scale, [1]).start()
            assert uq.Model(lambda X: np.full(len(X), len(X)))(X).max() < 20
