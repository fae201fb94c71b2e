"""Runs that are submitted at any time, and come back as they finish."""

import threading
import time

import joblib
import numpy as np
import pytest

import uqlearn as uq
from tests.models.helpers import is_gone, noted_pids, script, wait_until
from uqlearn.exceptions import SetupError
from uqlearn.models._runs import TurnedAway


def drain(stream):
    results = {}
    while stream.pending:
        results.update(stream.finished())
    return results


def gated(folder):
    """A function whose run at x waits for a file of that name, and which crashes below zero."""

    def solver(x):
        while x > 0 and not (folder / f"{x:g}").exists():
            time.sleep(0.005)
        return {"root": float(x) ** 0.5 if x >= 0 else np.nan}

    return solver


def test_runs_come_back_as_they_finish_and_are_stored_while_the_driver_is_busy(tmp_path):
    model = uq.Model(gated(tmp_path), vectorized=False, n_jobs=2, store=tmp_path / "runs")
    with model.stream(["x"], True) as stream:
        slow, fast, again, bad = (stream.submit([[x]]) for x in (9.0, 4.0, 4.0, -1.0))
        assert stream.workers == model.workers == 2 and stream.finished(wait=False) == []
        (tmp_path / "4").touch()
        wait_until(lambda: len(model.stored(["x"]).X) == 2)
        early = {}
        while len(early) < 3:
            early.update(stream.finished())
        assert early[fast].y == early[again].y == 2 and early[fast].names == ("root",)
        assert early[bad].crashed.all() and slow not in early
        known = stream.submit([[4.0]])
        assert [(ticket, runs.y) for ticket, runs in stream.finished(wait=False)] == [(known, 2)]
        (tmp_path / "9").touch()
    assert [(ticket, runs.y) for ticket, runs in stream.finished()] == [(slow, 3)]
    assert stream.finished() == [] and model.n_calls == 3


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_lone_function_runs_in_the_drivers_thread_at_no_extra_cost(vectorized, tmp_path):
    model = uq.Model(
        lambda x: x + (threading.current_thread() is not threading.main_thread()),
        vectorized=vectorized,
        store=tmp_path / "runs",
        name="same",
    )
    with model.stream(["x"], True) as stream:
        tickets = [stream.submit([[x], [x + 0.5]]) for x in range(4)]
        results = drain(stream)
    assert [results[ticket].y.tolist() for ticket in tickets] == [[x, x + 0.5] for x in range(4)]
    assert model.n_calls == 8 and model.workers == 1


def test_a_timeout_is_one_runs_crash():
    model = script("import time; time.sleep({{x}}); print({{x}})", timeout=1, n_jobs=2)
    with model.stream(["x"], True) as stream:
        hung, quick = stream.submit([[600]]), stream.submit([[0]])
        results = drain(stream)
    assert "timed out" in results[hung].errors[0] and results[quick].y == 0


def test_an_interruption_ends_the_programs_and_carries_what_had_finished(tmp_path):
    code = "import os, sys, time; open(f'{sys.argv[1]}/{os.getpid()}.pid', 'w'); time.sleep({{x}}); print(7)"
    (tmp_path / "pids").mkdir()
    model = script(code, tmp_path / "pids", store=tmp_path / "runs", workdir=tmp_path / "pids")
    with pytest.raises(KeyboardInterrupt) as caught, model.stream(["x"], True) as stream:
        for x in (0, 600, 601):
            stream.submit([[x]])
        wait_until(lambda: len(noted_pids(tmp_path / "pids")) == 2)
        raise KeyboardInterrupt
    wait_until(lambda: all(map(is_gone, noted_pids(tmp_path / "pids"))))
    assert caught.value.y.tolist() == model.runs().y.tolist() == [7]
    assert len(noted_pids(tmp_path / "pids")) == 2


def test_an_outage_is_raised_after_the_finished_runs_and_blames_no_point(tmp_path):
    code = "import sys; print({{x}}); sys.exit(127 * ({{x}} == 2))"
    model, got = script(code, store=tmp_path / "runs", workdir=tmp_path), []
    with pytest.raises(SetupError, match="127"), model.stream(["x"], True) as stream:
        for x in (1, 2, 3):
            stream.submit([[x]])
        while True:
            got += [runs.y[0] for _, runs in stream.finished()]
    assert got == model.runs().x.tolist() == [1]


def test_a_gateways_refusal_lets_the_other_runs_finish():
    def served(x):
        if x == 1:
            raise TurnedAway("busy")
        time.sleep(0.1)
        return x

    model, got = uq.Model(served, vectorized=False, n_jobs=2), []
    with (
        joblib.parallel_config(backend="threading"),
        pytest.raises(TurnedAway),
        model.stream(["x"], True) as stream,
    ):
        stream.submit([[2]]), stream.submit([[1]])
        while True:
            got += [runs.y[0] for _, runs in stream.finished()]
    assert got == [2]


def test_a_solver_run_by_hand_is_asked_for_all_the_points_at_once(tmp_path):
    model = uq.OfflineModel(tmp_path / "queue.csv")

    def ask():
        with model.stream(["x"], True) as stream:
            tickets = [stream.submit([[x]]) for x in (3.5, 1.5, 3.5)]
            results = drain(stream)
        return [results[ticket].y[0] for ticket in tickets]

    with pytest.raises(uq.RunsPending, match="2 runs"):
        ask()
    uq.write_table(uq.read_table(model.path).assign(y=[7, 3]), model.path)
    assert ask() == [7, 3, 7]


def test_a_batch_with_one_slow_run_is_seen_to_leave_workers_idle_and_a_stream_is_not(tmp_path):
    model = uq.Model(
        lambda x: time.sleep(x) or x, vectorized=False, n_jobs=4, store=tmp_path / "runs", name="nap"
    )
    X = np.array([[0.4], [0.001], [0.002], [0.003]])
    with joblib.parallel_config(backend="threading"):
        model.run_points(X, ["x"], True)
        assert model.occupancy.workers == 4 and 0.1 < model.occupancy.busy < 0.45
        model.run_points(X, ["x"], True)
        assert model.occupancy is None
        with model.stream(["x"], True) as stream:
            for x in np.geomspace(0.2, 0.02, 40):
                stream.submit([[x]])
    assert model.occupancy.busy > 0.6
