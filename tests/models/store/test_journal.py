"""The lists of what was asked for, and reading the store without running anything."""

import pickle
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import uqlearn as uq
from tests.models.helpers import points
from tests.promises.stored import margin

NAMES = ["b", "a"]


def difference(a, b):
    return np.where(a > 100, np.nan, a - b)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "runs.sqlite"


def test_entries_come_back_exactly_and_in_order_to_this_model_and_key_alone(store):
    assert uq.Model(difference).journal("k", NAMES) is None
    journal, X = uq.Model(difference, store=store).journal("k'; --", NAMES), points(3)
    assert journal.read() == [] and not store.exists()
    X[0] = -0.0, 5e-324
    journal.append(X, {"role": "first", "weights": np.array([0.1, np.inf]), "n": np.int64(3)})
    pickle.loads(pickle.dumps(journal)).append(X[:0], {})
    (first, note), (none, _) = uq.Model(difference, store=store).journal("k'; --", NAMES[::-1]).read()
    assert first.tobytes() == X[:, ::-1].tobytes() and none.shape == (0, 2)
    assert note == {"role": "first", "weights": [0.1, np.inf], "n": 3}
    assert uq.Model(difference, store=store).journal("k", NAMES).read() == []
    assert uq.Model(difference, store=store, version="2").journal("k'; --", NAMES).read() == []
    with pytest.raises(TypeError, match="JSON"):
        journal.append(X, {"target": object()})


def test_stored_runs_are_told_apart_by_whether_a_journal_has_them(store):
    model, X = uq.Model(difference, store=store), np.array([[1.0, 5], [0, 200], [-0.0, 3], [4, 4]])
    assert model.stored(NAMES).X.shape == (0, 2)
    model.journal("k", NAMES).append(X[2:], {})
    model.run_points(X[:3], NAMES, True)
    model = uq.Model(difference, store=store)
    runs = model.stored(NAMES)
    assert np.array_equal(runs.X, X[:3]) and np.array_equal(runs.y, [4, np.nan, 3], equal_nan=True)
    assert np.array_equal(model.stored(NAMES, journaled=False).X, X[:2])
    assert model.stored(NAMES, journaled=True).y.tolist() == [3]
    assert model.is_stored(X[[3, 0, 1, 0]], NAMES).tolist() == [False, True, True, True]
    assert model.n_calls == 0
    # A crash under other settings would be tried afresh, so it is not in hand.
    assert uq.Model(difference, store=store, retries=1).stored(NAMES).y.tolist() == [4, 3]


def test_a_released_store_gets_a_journal_and_keeps_its_format(tmp_path):
    path = shutil.copy(Path(__file__).parents[2] / "promises/data/study.sqlite", tmp_path)
    model, names = uq.Model(margin, store=path), ["x1", "x2"]
    old = model.stored(names, False, journaled=False)
    assert len(old.X) == 592 and model.journal("k", names, False).read() == []
    model.journal("k", names, False).append(old.X[:92], {})
    assert np.array_equal(model.stored(names, False, journaled=False).X, old.X[92:])
    with closing(sqlite3.connect(path)) as connection:
        assert connection.execute("PRAGMA user_version").fetchone() == (1,)


def test_a_read_only_store_keeps_new_entries_in_memory(store, monkeypatch):
    uq.Model(difference, store=store).journal("k", NAMES).append(points(1), {"n": 1})
    before = store.read_bytes()
    monkeypatch.setattr("os.access", lambda path, mode: False)
    journal = uq.Model(difference, store=store).journal("k", NAMES)
    journal.append(points(2), {"n": 2})
    assert [note["n"] for _, note in journal.read()] == [1, 2] and store.read_bytes() == before


def test_studies_write_their_journals_at_once(store):
    def study(seed):
        model = uq.Model(difference, store=store)
        for step in range(5):
            model.journal(str(seed), NAMES).append(points(2, seed=10 * seed + step), {"step": step})
            model.run_points(points(2, seed=10 * seed + step), NAMES, True)
        return [note["step"] for _, note in model.journal(str(seed), NAMES).read()]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(study, range(4))) == [list(range(5))] * 4
    assert len(uq.Model(difference, store=store).stored(NAMES, journaled=True).X) == 40


def test_a_damaged_entry_is_refused(store):
    journal = uq.Model(difference, store=store).journal("k", NAMES)
    journal.append(points(1), {"n": 1})
    with closing(sqlite3.connect(store)) as connection, connection:
        connection.execute("""UPDATE journal SET note = '{"n": 2}'""")
    with pytest.raises(uq.StoreError, match="damaged"):
        journal.read()


def test_a_queues_stored_runs_have_their_corrections(tmp_path):
    model = uq.OfflineModel(tmp_path / "queue.csv")
    model.journal("k", ["x"]).append([[1.5]], {})
    with pytest.raises(uq.RunsPending):
        model({"x": [1.5, 2.5, 3.5]})
    uq.write_table(uq.read_table(model.path).assign(y=[10, 20, None]), model.path)
    assert model.stored(["x"]).y.tolist() == [10, 20]
    uq.write_table(uq.read_table(model.path).assign(y=[15, 20, None]), model.path)
    with pytest.warns(uq.StoreWarning, match="changed"):
        assert model.stored(["x"]).y.tolist() == [15, 20]
    assert model.stored(["x"], journaled=False).y.tolist() == [20]
