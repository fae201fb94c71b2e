import functools
import os
import shutil
import sqlite3
import struct
import threading
import warnings
from contextlib import closing
from zlib import crc32

import joblib
import numpy as np
import pytest

import uqlearn as uq
from tests.models.helpers import DATA, points, posix_only
from uqlearn.models.store import _rescue, _store

pytestmark = pytest.mark.filterwarnings("error::uqlearn.StoreWarning")


@pytest.fixture
def store(tmp_path, monkeypatch):
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "temporary"))
    # Windows allows no question mark in a name.
    return tmp_path / ("runs #1 é%3F.sqlite" if os.name == "nt" else "runs #1 é?.sqlite")


def total(X):
    return X.sum(axis=-1)


def difference(a, b):
    return a - b


def execute(path, *statements):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        for statement in statements:
            connection.execute(statement)


def study(estimator, model):
    return estimator.fit(uq.Problem(model, uq.Inputs.standard_normal(2), above=1)).estimate()


def test_stopped_after_60_of_100_runs_it_pays_for_40(store):
    done = []

    def solver(x):
        if len(done) == 60:
            done.append(None)
            raise KeyboardInterrupt
        done.append(x)
        return total(x)

    estimator = uq.MonteCarlo(budget=100, random_state=0)
    with pytest.raises(KeyboardInterrupt):
        study(estimator, uq.Model(solver, vectorized=False, store=store))
    model = uq.Model(solver, vectorized=False, store=store)
    assert study(estimator, model) == study(estimator, total)
    assert model.n_calls == 40


def test_an_adaptive_study_replays_for_nothing(store):
    estimator = uq.CrossEntropy(budget=2000, random_state=0)
    first, again = uq.Model(total, store=store), uq.Model(total, store=store)
    assert study(estimator, first) == study(estimator, again) == study(estimator, total)
    assert (first.n_calls, again.n_calls) == (2000, 0)


@pytest.mark.filterwarnings("ignore::uqlearn.ReliabilityWarning")
def test_an_enlarged_pick_freeze_study_pays_only_for_its_new_points(store):
    model = uq.Model(total, store=store)
    problem = uq.Problem(model, uq.Inputs.standard_normal(3))
    small, large = (
        uq.SobolIndices(method="pick-freeze", budget=budget, random_state=0).fit(problem)
        for budget in (1280, 2560)
    )
    assert small.n_calls_ < large.n_calls_ == model.n_calls


@pytest.mark.parametrize("other", [{"name": "other"}, {"version": "2"}])
def test_another_model_or_version_reuses_nothing(other, store):
    uq.Model(total, store=store)(points(5))
    model = uq.Model(total, store=store, **other)
    assert model.runs().empty
    model(points(5))
    assert model.n_calls == 5


def test_runs_are_keyed_by_input_name(store):
    model, X = uq.Model(difference, store=store), points(5)
    y = model(X, ["a", "b"])
    assert np.array_equal(model(X[:, ::-1], ["b", "a"]), y)
    assert model.n_calls == 5
    assert np.array_equal(model(X, ["b", "a"]), -y)


def test_a_function_of_an_array_is_not_served_runs_made_in_another_order(store):
    model, X = uq.Model(lambda X: X[:, 0], store=store, name="first"), points(5)
    model(X, ["a", "b"])
    assert np.array_equal(model(X[:, ::-1], ["b", "a"]), X[:, 1])


def test_a_repeated_point_is_run_once_so_that_a_noisy_model_replays(store):
    rng = np.random.default_rng(0)
    model, X = (
        uq.Model(lambda x: rng.random(), vectorized=False, store=store, name="noisy"),
        [[0.0], [1], [-0.0]],
    )
    y = model(X)
    assert y[0] == y[2] != y[1]
    assert np.array_equal(model(X), y)
    assert model.n_calls == 2


def test_points_with_the_same_key_stay_apart(store, monkeypatch):
    monkeypatch.setattr(_store, "crc32", lambda data: 7)
    model = uq.Model(total, store=store)
    model(points(5))
    assert np.array_equal(model(points(9)), total(points(9)))
    assert model.n_calls == 9


def test_the_frame_of_runs(store):
    model = uq.Model(lambda x, y: (x / y, x), vectorized=False, store=store, name="ratio")
    with pytest.raises(uq.ModelError):
        model({"x": [1, 3], "y": [2, 0]})
    runs = model.runs()
    assert list(runs) == ["x", "y", "y1", "y2", "error"]
    assert runs.iloc[0, :4].tolist() == [1, 2, 0.5, 1]
    assert runs.error.isna().tolist() == [True, False]
    assert "ZeroDivisionError" in runs.error[1]
    with pytest.raises(ValueError, match="store="):
        uq.Model(total).runs()


def test_an_input_called_y_keeps_its_column(store):
    model = uq.Model(lambda y: 2 * y, store=store, name="double")
    model({"y": [1]})
    assert model.runs()[["y", "y_"]].to_numpy().tolist() == [[1, 2]]


@pytest.mark.parametrize("remedy", ["retry_failed", "retries"])
def test_a_failure_is_replayed_until_it_is_retried(remedy, store):
    licence = []

    def solver(x):
        if x == 2 and not licence:
            raise OSError("no licence")
        return x

    model, X = uq.Model(solver, vectorized=False, store=store), {"x": [1, 2, 3]}
    with pytest.raises(uq.ModelError, match="no licence"):
        model(X)
    licence.append("renewed")
    with pytest.raises(uq.ModelError, match=r"retry_failed.*no licence"):
        model(X)
    model = uq.Model(solver, vectorized=False, store=store, retries=int(remedy == "retries"))
    if remedy == "retry_failed":
        assert model.retry_failed() == 1
    assert model(X).tolist() == model.runs().y.tolist() == [1, 2, 3]
    assert model.n_calls == 1


def test_a_mended_function_is_not_served_its_old_crashes(store):
    with pytest.raises(uq.ModelError):
        uq.Model(lambda x: x.typo, vectorized=False, store=store, name="f")({"x": [1]})
    assert uq.Model(lambda x: x.real, vectorized=False, store=store, name="f")({"x": [1]}) == 1


def test_gradients_are_stored_apart_from_outputs(store):
    calls, X = [], points(4)
    model = uq.Model(total, gradient=lambda X: calls.append(X) or 3 * X, store=store)
    for _ in range(2):
        assert np.array_equal(model.run_gradient(X, ["a", "b"], named=False)[:, 0], 3 * X)
        assert np.array_equal(model(X, ["a", "b"]), total(X))
    assert len(calls) == 1
    assert len(model.runs()) == 4


def scaled_by(factor):
    return lambda x: factor * x


def compiled(text):
    return eval(text)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (scaled_by(1), lambda x: x + 1),
        (scaled_by(1), scaled_by(2)),
        (functools.partial(difference, b=1), functools.partial(difference, b=2)),
        (compiled("lambda x: x + 1"), compiled("lambda x: x + 2")),
    ],
)
def test_changed_code_under_the_same_version_is_pointed_out(before, after, store):
    options = {"store": store, "name": "f", "by_name": False}
    uq.Model(before, **options)([[1]])
    for _ in range(2):
        with pytest.warns(uq.StoreWarning, match="version="):
            uq.Model(after, **options)([[1]])
    uq.Model(after, **options, version="2")([[1]])


def test_comments_and_counters_are_no_change(store):
    n_calls = 0

    def solver(x):
        nonlocal n_calls
        n_calls += 1
        return x

    uq.Model(solver, store=store)({"x": [1]})

    def solver(x):
        """Now explained."""
        nonlocal n_calls
        n_calls += 1  # and commented

        return x

    uq.Model(solver, store=store)({"x": [1]})
    assert n_calls == 1


def test_a_store_needs_a_name_and_a_seed(store):
    with pytest.raises(ValueError, match="name="):
        uq.Model(lambda X: X, store=store)
    with pytest.warns(uq.StoreWarning, match="random_state"):
        study(uq.MonteCarlo(budget=200), uq.Model(total, store=store))


def make_newer(path):
    execute(path, "PRAGMA user_version = 2")


def make_foreign(path):
    path.unlink()
    execute(path, "CREATE TABLE runs (distance)")


def make_text(path):
    path.write_text("x,y\n1,2\n")


def make_one_byte(path):
    path.write_text("\n")


def truncate(path):
    path.write_bytes(path.read_bytes()[:20_000])


def overwrite_a_page(path):
    data = path.read_bytes()
    path.write_bytes(data[:-8192] + b"\xff" * 4096 + data[-4096:])


def flip_a_bit_of_an_output(path):
    data = bytearray(path.read_bytes())
    data[data.index(total(points(500))[-1].tobytes())] ^= 1
    path.write_bytes(data)


def drop_a_table(path):
    execute(path, "DROP TABLE runs")


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (make_newer, "newer format 2"),
        (make_foreign, "not a uqlearn store"),
        (make_text, "not a uqlearn store"),
        (make_one_byte, "not a uqlearn store"),
        (truncate, "damaged"),
        (overwrite_a_page, "damaged"),
        (flip_a_bit_of_an_output, "damaged"),
        (drop_a_table, "damaged"),
    ],
)
def test_a_file_that_is_not_a_sound_store_is_refused_untouched(spoil, reason, store):
    uq.Model(total, store=store)(points(500))
    spoil(store)
    before = store.read_bytes(), sorted(store.parent.iterdir())
    with pytest.raises(uq.StoreError, match=reason) as caught:
        uq.Model(total, store=store)(points(600))
    assert str(store) in str(caught.value)
    assert (store.read_bytes(), sorted(store.parent.iterdir())) == before


def test_an_empty_file_or_a_missing_folder_becomes_a_store(store):
    store.touch()
    for path in (store, store.parent / "new" / "runs.sqlite"):
        uq.Model(total, store=path)(points(3))
        assert len(uq.Model(total, store=path).runs()) == 3


def test_a_store_of_format_1_still_replays(store):
    """The file must never be written again: it stands for the stores that users have."""
    shutil.copy(DATA / "format-1.sqlite", store)

    def margin(strength, load):
        raise AssertionError("a stored run was paid for again")

    model = uq.Model(margin, vectorized=False, store=store, version="coarse")
    command = uq.Command(["beam", "in"], templates={"in": "P = {{load}}\n"}, output="TIP", store=store)
    with warnings.catch_warnings(action="ignore", category=uq.StoreWarning):
        assert model({"strength": [3, 0.1], "load": [1, 1e-300]}).tolist() == [[2, 3], [0.1, 0.1 / 1e-300]]
        assert command({"load": [1.5]}).tolist() == [1.5]
    assert model.n_calls == command.n_calls == 0
    assert model.runs().error.dropna().str.startswith("ZeroDivisionError").tolist() == [True]


def test_a_later_version_may_add_columns_and_tables(store):
    uq.Model(total, store=store)(points(5))
    execute(store, "ALTER TABLE runs ADD seconds", "ALTER TABLE models ADD note", "CREATE TABLE more (x)")
    model = uq.Model(total, store=store)
    assert np.array_equal(model(points(8)), total(points(8)))
    assert model.n_calls == 3


def test_a_read_only_store_replays_and_refuses_to_pay_for_more(store, monkeypatch):
    uq.Model(total, store=store)(points(5))
    # Permissions would not bind the superuser.
    monkeypatch.setattr("os.access", lambda path, mode: False)
    model = uq.Model(total, store=store)
    assert np.array_equal(model(points(5)), model.runs().y)
    with pytest.raises(uq.StoreError, match="permissions"):
        model(points(6))
    assert model.n_calls == 0


def test_the_documented_format_can_be_read_without_the_library(store):
    uq.Model(difference, store=store)({"b": [1], "a": [3]})
    query = "SELECT inputs, key, point, outputs, checksum FROM runs JOIN models ON model = models.id"
    with closing(sqlite3.connect(store)) as connection:
        rows = connection.execute(query).fetchall()
    point, outputs = struct.pack("<2d", 3, 1), struct.pack("<d", 2)
    assert rows == [('["a", "b"]', crc32(point), point, outputs, crc32(point + outputs))]


def test_studies_share_a_store_at_once(store):
    start = threading.Barrier(4, timeout=60)

    def one_study(seed):
        start.wait()
        model = uq.Model(total, vectorized=False, store=store)
        X = np.vstack([points(40, seed=seed), points(10, seed=99)])
        return np.concatenate([model(part) for part in np.split(X, 10)]) - total(X)

    assert not np.any(joblib.Parallel(4, backend="threading")(map(joblib.delayed(one_study), range(4))))
    assert len(uq.Model(total, store=store).runs()) == 4 * 40 + 10


def test_a_store_that_another_study_creates_meanwhile_is_not_taken_for_read_only(store, monkeypatch):
    access = os.access

    def overtaken(path, mode):
        answer = access(path, mode)
        store.touch()
        return answer

    monkeypatch.setattr(os, "access", overtaken)
    uq.Model(total, store=store)(points(3))
    assert len(uq.Model(total, store=store).runs()) == 3


def fill_and_resume(store, make_room, **options):
    """Run until the store is full, then again with room; no point may be executed twice."""
    X, first = points(600), uq.Model(total, store=store, **options)
    with pytest.raises(uq.StoreError, match="free space") as caught:
        first(X)
    assert len(caught.value.y) == first.n_calls > 0
    make_room()
    second = uq.Model(total, store=store, **options)
    assert np.array_equal(second(X), total(X))
    assert first.n_calls + second.n_calls == len(X)
    assert not list(store.parent.rglob("*unsaved*"))
    return "".join(caught.value.__notes__)


@pytest.fixture
def small_disk(monkeypatch):
    open_file = _store.open_file

    def cramped(path):
        connection = open_file(path)
        connection.execute("PRAGMA max_page_count = 7")
        return connection

    monkeypatch.setattr(_store, "open_file", cramped)
    return lambda: monkeypatch.setattr(_store, "open_file", open_file)


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_full_store_loses_no_run(vectorized, store, small_disk):
    assert f"{store}-unsaved" in fill_and_resume(store, small_disk, vectorized=vectorized)


def test_runs_go_to_the_temporary_folder_when_nothing_fits_beside_the_store(store, small_disk):
    obstacle = store.with_name(f"{store.name}-unsaved")
    obstacle.touch()
    assert "temporary" in fill_and_resume(store, lambda: (small_disk(), obstacle.unlink()))


def test_runs_wait_in_memory_when_no_disk_has_room(store, small_disk, monkeypatch):
    monkeypatch.setattr(_rescue, "_shelters", lambda path: [])
    assert "in memory" in fill_and_resume(store, small_disk)


@posix_only
def test_a_limit_on_file_size_loses_no_run(store):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, limits[1]))
    try:
        fill_and_resume(store, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limits), vectorized=False)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
