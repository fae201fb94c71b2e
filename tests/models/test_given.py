"""Runs that the user already has are read by name, whatever else their table holds."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import uqlearn as uq
from uqlearn._support.labels import Names
from uqlearn.models import Runs, read_runs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TABLE = pd.DataFrame({"load": [1.5, 2.5, 3.5], "wall": [0.1, 0.2, 0.3], "stress": [15.0, 12.5, 11.0]})
NAMES, STRESS = ["wall", "load"], TABLE.stress.tolist()
CLUTTER = {"case": [7, 8, 9], "date": [45000.5] * 3, "who": ["me", "2", "you"], "Status": "ok"}


def own(*values, names=()):
    return Runs(np.ones((1, 2)), np.array([values], dtype=float), {}, names)


@given(st.permutations([*TABLE, *CLUTTER]), st.sampled_from([str, str.upper, str.title]), st.booleans())
def test_columns_go_by_name_and_clutter_is_ignored(order, case, is_known):
    runs = read_runs(TABLE.assign(**CLUTTER)[order].rename(columns=case), NAMES, ["stress"] * is_known)
    assert np.array_equal(runs.X, TABLE[NAMES]) and runs.y.tolist() == STRESS
    assert runs.select(["stress"]).names == ("stress",)


@pytest.mark.parametrize("labels", [("y0", "y1"), ("y2", "y1"), ("y1", "y3"), ("y", "y1")])
@pytest.mark.parametrize("is_known", [True, False])
def test_outputs_whose_names_look_like_numbers_keep_their_columns(labels, is_known):
    table = TABLE[NAMES].assign(**{labels[1]: 20.0, labels[0]: 10.0}, error=None)
    runs = read_runs(table, NAMES, labels * is_known)
    assert runs.select(["y1"]).y[0] == table.y1[0]
    assert Runs.join([runs, own(1, 2, names=labels)]).outputs.tolist() == [[10, 20]] * 3 + [[1, 2]]


def test_numbered_columns_stand_for_the_outputs_in_their_order():
    table = TABLE[NAMES].assign(y2=20.0, y1=10.0)
    assert read_runs(table, NAMES).outputs[0].tolist() == [10, 20]
    assert read_runs(table, NAMES, ["sag", "stress"]).select(["stress"]).y[0] == 20


def test_other_numbers_are_named_and_go_once_the_model_shows_its_outputs():
    table = TABLE.assign(seconds=[60.0, 61, 62])
    with pytest.warns(UserWarning, match=r"\['stress', 'seconds'\] of runs are taken"):
        runs = read_runs(table, NAMES).take(np.arange(3))
    for first in (own(9, names=("stress",)), own(9)):
        assert Runs.join([runs, first]).y.tolist() == [*STRESS, 9]
    with pytest.raises(uq.ModelError, match="Name the columns") as caught:
        Runs.join([runs, own(9, names=("sag",))])
    assert caught.value.y == 9
    assert read_runs((table, "stress"), NAMES).y.tolist() == STRESS


def test_a_gap_in_another_column_is_no_crash():
    table = TABLE.assign(memory=[1.5, None, 2.5])
    assert not read_runs(table, NAMES, ["stress"]).errors
    with pytest.warns(UserWarning, match=r"\['memory'\].*left out"):
        assert read_runs(table, NAMES, judged=["stress"]).y.tolist() == STRESS
    with pytest.warns(UserWarning) as said:
        read_runs(table, NAMES)
    assert "crashed for their gaps in ['memory']" in str(said[-1].message)


@pytest.mark.parametrize(
    ("runs", "message"),
    [
        (TABLE.rename(columns={"stress": "sag"}), r"no column for the outputs \['stress'\]"),
        ((TABLE, np.ones((3, 2))), "2 columns"),
        (TABLE.assign(stress=[1, "about 2", 3]), "Row 2 of runs has 'about 2'"),
        (TABLE.assign(load=[1, 2, None]), "row 3 for 'load'"),
        (pd.concat([TABLE, TABLE.stress], axis=1), "several columns named 'stress'"),
    ],
)
def test_what_cannot_be_read_is_named(runs, message):
    with pytest.raises(ValueError, match=message):
        read_runs(runs, NAMES, ["stress"])


def test_a_status_marks_a_run_as_crashed_or_unfinished():
    assert read_runs(TABLE.assign(stress=[1, "failed", 3]), NAMES).crashed.tolist() == [False, True, False]
    with pytest.warns(UserWarning, match="yet to finish"):
        runs = read_runs(TABLE.assign(Status=["running", "unconverged", "ok"]), NAMES)
    assert np.array_equal(runs.y, [np.nan, 11], equal_nan=True) and list(runs.errors) == [0]
    with pytest.warns(UserWarning, match="Row 2 of runs has 'odd'"):
        read_runs(TABLE.assign(status=["", "odd", ""]), NAMES)


@pytest.mark.parametrize("note", ["max iterations raised", "Total time: 3 h"])
def test_a_remark_on_the_last_run_is_no_statistic(note, tmp_path):
    uq.write_table(TABLE.assign(note=["", "", note]), tmp_path / "runs.csv")
    assert read_runs(tmp_path / "runs.csv", NAMES).y.tolist() == STRESS


LABELS = [
    ("true", "false"),
    ("FALSE", "TRUE"),
    ("1", "0"),
    ("2", "1", "3"),
    ("01", "02"),
    ("1.0", "0.0"),
    ("none", "1", "2"),
    ("None", "full"),
    ("10 mm", "20 mm"),
    ("5%", "10%"),
    ("-1", "+1"),
    ("true", "maybe"),
]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("labels", LABELS, ids=" ".join)
def test_labels_survive_a_file(labels, suffix, tmp_path):
    codes = [*range(len(labels))] * 2
    table = pd.DataFrame({"kind": [labels[code] for code in codes], "x": 0.5, "y": 1.5})
    uq.write_table(table, tmp_path / f"runs{suffix}")
    assert (
        read_runs(tmp_path / f"runs{suffix}", Names(["kind", "x"], {"kind": labels})).X[:, 0].tolist()
        == codes
    )


def test_codes_stay_codes_and_labels_that_a_file_cannot_tell_apart_are_refused():
    def read(column, labels):
        return read_runs({"kind": column, "y": [1, 2]}, Names(["kind"], {"kind": labels})).X[:, 0].tolist()

    assert read([1.0, 0.0], ("1", "0")) == read([1, 0], ("a", "b")) == [1, 0]
    with pytest.raises(ValueError, match="any of the labels"):
        read([1, 1], ("1", "01"))
    with pytest.raises(ValueError, match="is one of"):
        read([1, 7], ("1", "2"))


def test_an_analyser_leaves_out_the_runs_at_another_value_of_a_constant():
    inputs = uq.Inputs({"a": stats.norm(), "b": stats.norm(), "k": 2.0})
    table = inputs.to_frame(inputs.sample(200, "lhs", random_state=0)).assign(k=[2.0, 0.1] * 100)
    table["y"] = table.a + table.k * table.b
    assert read_runs(table, inputs.names).X[:, 2].tolist() == table.k.tolist()
    with warnings.catch_warnings(record=True, action="always") as said:
        sobol = uq.SobolIndices(random_state=0).fit(table, "y", inputs=inputs)
    assert "100 of the 200 runs were not made at k = 2" in str(said[0].message)
    assert sobol.first_order_[:2] == pytest.approx([0.2, 0.8], abs=0.01)
    with pytest.raises(ValueError, match="not made at k = 2"):
        uq.SobolIndices().fit(table[1::2], "y", inputs=inputs)


def test_an_analyser_takes_a_status_neither_for_an_input_nor_for_success():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 2)), columns=["a", "b"])
    table = table.assign(y=table.a, Status="ok", error=None)
    table.loc[:4, ["y", "Status"]] = 50.0, "diverged"
    with warnings.catch_warnings(action="ignore"):
        found = uq.RegressionSensitivity(random_state=0).fit(table, "y")
    assert found.names_ == ["a", "b"] and found.src_ == pytest.approx([1, 0], abs=1e-6)


def test_a_study_goes_on_from_a_table_with_other_columns():
    a, b = 2 * np.random.default_rng(0).normal(size=(2, 30))
    table = pd.DataFrame({"case": range(30), "a": a, "b": b, "mesh": 60 + a**2, "y1": a + b + 1, "y0": a + b})
    problem = uq.Problem(
        lambda a, b: {"y0": a + b, "y1": a + b + 1}, {"a": stats.norm(), "b": stats.norm()}, above={"y1": 4}
    )
    with warnings.catch_warnings(action="ignore"):
        study = uq.Study(problem, table, surrogate=uq.Kriging())
        result = study.probability(budget=5)
    assert result.value == pytest.approx(stats.norm.sf(3 / np.sqrt(2)), rel=0.1)
    assert list(study.runs) == ["a", "b", "y0", "y1", "error"]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_terminals_colours_in_a_message_do_not_stop_the_table(suffix, tmp_path):
    uq.write_table(TABLE.assign(error="\x1b[1;31mdiverged\x1b[0m\x00\x07"), tmp_path / f"runs{suffix}")
    assert uq.read_table(tmp_path / f"runs{suffix}").error[0] == "diverged"
