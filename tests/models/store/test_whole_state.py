"""The fingerprint compares all that a model reads, and is not misled by what its runs change."""

import ctypes
import datetime
import functools
import json
import logging
import sqlite3
import subprocess
import sys
import threading
import types
import warnings
from collections import namedtuple
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, sparse, stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.tree import DecisionTreeRegressor

import uqlearn as uq

pytestmark = pytest.mark.filterwarnings("error::uqlearn.StoreWarning")
X, GRID = {"x": [1.0, 2.0]}, np.arange(5.0)
CORNERS = [[0, 0], [0, 1], [1, 0], [1, 1.1]]


def reading(value, how):
    def stress(x):
        return x * how(value)

    return stress


class Private:
    __slots__ = ("_k",)

    def __init__(self, k):
        self._k = k

    def __getitem__(self, index):
        return self._k


class Solver:
    def run(self, x):
        return x * self.k


class HandsOver:
    def __init__(self, k):
        self.k = k

    def stress(self, x):
        solver = Solver()
        solver.k = self.k
        return solver.run(x)


def at_one(curve):
    return curve.predict([[1.0]])[0] if hasattr(curve, "predict") else np.ravel(curve(1.0))[0]


def times(k):
    return FunctionTransformer(lambda X: k * np.asarray(X))


MAKERS = {
    "poly1d": lambda k: reading(np.poly1d([k, 0]), at_one),
    "spline": lambda k: reading(interpolate.UnivariateSpline(GRID, k * GRID), at_one),
    "tree": lambda k: reading(DecisionTreeRegressor(random_state=0).fit(GRID[:, None], k * GRID), at_one),
    "forest": lambda k: reading(
        RandomForestRegressor(2, bootstrap=False, random_state=0).fit(GRID[:, None], k * GRID), at_one
    ),
    "lazy triangles": lambda k: reading(
        interpolate.LinearNDInterpolator(CORNERS, [k] * 4), lambda f: f(0, 0)
    ),
    "distribution": lambda k: reading(stats.norm(k), lambda law: law.mean()),
    "sparse": lambda k: reading(sparse.csr_array([[k]]), lambda matrix: matrix.sum()),
    "mask": lambda k: reading(np.ma.array([1, 1], mask=[0, k == 1]), np.ma.sum),
    "date": lambda k: reading(datetime.timedelta(k), lambda span: span.days),
    "builtin method": lambda k: reading({"E": k}.get, lambda get: get("E")),
    "deep": lambda k: reading(functools.reduce(lambda inner, _: [inner], range(9), k), np.sum),
    "nested object": lambda k: reading([[types.SimpleNamespace(E=k)]], lambda rows: rows[0][0].E),
    "operator": lambda k: reading(Private(k), lambda table: table[0]),
    "named tuple": lambda k: reading(namedtuple("Steel", "E")(np.poly1d([k])), lambda steel: steel.E(0)),
    "function inside": lambda k: reading(make_pipeline(times(k)), lambda steps: steps[0].transform(1)),
    "none or curve": lambda k: reading(
        np.poly1d([2]) if k == 2 else None, lambda f: 1 if f is None else f(0)
    ),
    "inputs": lambda k: reading(uq.Inputs({"a": stats.norm(k)}), lambda own: own.from_standard([[0]])[0, 0]),
    "handed over": lambda k: HandsOver(k).stress,
}


@pytest.mark.parametrize("kind", MAKERS)
def test_another_setting_has_its_own_runs_and_the_same_one_replays(kind, tmp_path):
    warnings.filterwarnings("ignore", ".*so this one gets its own")
    first = MAKERS[kind](1)
    for func, k, paid in [(first, 1, 2), (MAKERS[kind](2), 2, 2), (MAKERS[kind](1), 1, 0), (first, 1, 0)]:
        model = uq.Model(func, vectorized=False, store=tmp_path / "runs")
        assert model(X) == pytest.approx([k, 2 * k]) and model.n_calls == paid


def test_runs_are_not_set_aside_in_silence_for_what_lies_inside_a_packages_object(tmp_path):
    uq.Model(MAKERS["spline"](1), store=tmp_path / "runs")(X)
    with pytest.warns(uq.StoreWarning, match="another value, so this one gets its own"):
        uq.Model(MAKERS["spline"](2), store=tmp_path / "runs")(X)
    assert uq.Model(MAKERS["spline"](2), store=tmp_path / "runs")(X) == pytest.approx([2, 4])


def test_the_state_has_the_same_hash_in_another_process(tmp_path):
    code = """
import sys, warnings, uqlearn as uq
from tests.models.store.test_whole_state import MAKERS, X
warnings.simplefilter("error", uq.StoreWarning)
for kind, make in MAKERS.items():
    model = uq.Model(make(1), vectorized=False, store=sys.argv[1], name=kind)
    assert model(X)[0] and not model.n_calls, kind
"""
    for kind, make in MAKERS.items():
        uq.Model(make(1), vectorized=False, store=tmp_path / "runs", name=kind)(X)
    prelude = f"import sys; sys.path[:] = {sys.path!r}"
    subprocess.run([sys.executable, "-c", prelude + code, tmp_path / "runs"], check=True)


def filling_in(k):
    case = {"E": k, "load": None}

    def stress(x):
        case["load"] = x
        return case["E"] * case["load"]

    return stress


def assembling(k):
    matrix = np.array([k, 0.0])

    def stress(x):
        matrix[1] = x
        return matrix.prod()

    return stress


def adding(k):
    return reading([1] * (k - 1), lambda extra: 1 + sum(extra))


def formatting(k):
    deck = Solver()
    deck.unnamed = k
    return lambda x: x * float("{0.unnamed}".format(deck))  # noqa: UP030, UP032


@pytest.mark.parametrize(
    ("make", "named"),
    [(filling_in, "case.E"), (assembling, "matrix"), (adding, "value"), (formatting, "deck")],
)
def test_a_setting_beside_what_the_runs_write_is_named_when_it_differs(make, named, tmp_path):
    func = make(1)
    for each, paid in [(func, 2), (func, 0), (make(1), 0)]:
        model = uq.Model(each, vectorized=False, store=tmp_path / "runs", name="f")
        assert model(X).tolist() == [1, 2] and model.n_calls == paid
    with pytest.warns(uq.StoreWarning, match=named):
        uq.Model(make(2), vectorized=False, store=tmp_path / "runs", name="f")(X)


def test_a_fitted_regressor_as_the_model_is_compared(tmp_path):
    def run(k):
        tree = DecisionTreeRegressor(random_state=0).fit(GRID[:, None], k * GRID)
        return uq.Model(tree, store=tmp_path / "runs", name="tree")(X)

    assert run(1).tolist() == run(1).tolist() == [1, 2]
    with pytest.warns(uq.StoreWarning, match="the model itself"):
        run(2)


def test_counters_logs_caches_noise_and_machinery_are_no_change(tmp_path):
    log, cache, box, count, frame = [], {}, [0], 0, pd.DataFrame({"a": [1.0], "b": ["c"]})
    lock, logger, rng, seen = threading.Lock(), logging.getLogger("solver"), np.random.default_rng(), []
    remember = seen.append

    def stress(x):
        nonlocal count
        with lock:
            count, box[0], cache[str(x)] = count + 1, box[0] + 1, x
            log.append(x), logger.debug("run"), remember(x)
        return x + 0 * rng.normal() * stats.norm.cdf(frame.a[0]) * len(seen)

    for paid in (2, 0, 0):
        stress(7.0)
        model = uq.Model(stress, vectorized=False, store=tmp_path / "runs")
        assert model(X).tolist() == [1, 2] and model.n_calls == paid


def test_what_cannot_be_compared_is_named_when_runs_are_reused(tmp_path):
    def model(**options):
        handle = ctypes.pointer(ctypes.c_double(1))
        return uq.Model(lambda x: x * handle[0], store=tmp_path / "runs", name="f", **options)

    first = model()
    first(X), first(X), model(version="1")(X), model(version="1")(X)
    with pytest.warns(uq.StoreWarning, match=r"handle \(LP_c_double\).*cannot be compared"):
        assert model()(X).tolist() == [1, 2]


def rewrite_sources(path, change):
    with closing(sqlite3.connect(path)) as connection, connection:
        ((source,),) = connection.execute("SELECT source FROM models")
        code, _, parts = source.partition(" ")
        connection.execute(
            "UPDATE models SET source = ?", [f"{code} {json.dumps(change(json.loads(parts)))}"]
        )


def test_runs_stored_without_the_state_replay_and_are_guarded_from_then_on(tmp_path):
    def model(k):
        return uq.Model(MAKERS["poly1d"](k), store=tmp_path / "runs")

    model(1)(X)
    rewrite_sources(tmp_path / "runs", lambda parts: {k: v for k, v in parts.items() if "/state" not in k})
    again = model(1)
    assert again(X).tolist() == [1, 2] and again.n_calls == 0
    with pytest.warns(uq.StoreWarning, match="value"):
        model(2)(X)


def test_a_package_that_has_rearranged_its_objects_costs_a_warning_and_no_run(tmp_path):
    uq.Model(MAKERS["poly1d"](1), store=tmp_path / "runs")(X)
    rewrite_sources(tmp_path / "runs", lambda parts: parts | {"=model.value/state": "0123456789ab:0123"})
    model = uq.Model(MAKERS["poly1d"](1), store=tmp_path / "runs")
    with pytest.warns(uq.StoreWarning, match="value"):
        model(X)
    assert model.n_calls == 0
