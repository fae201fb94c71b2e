"""The queue file as people fill it in: statuses, notes, second thoughts and shared folders."""

import os

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import uqlearn as uq
from tests.models.helpers import posix_only
from uqlearn.models.by_hand._status import Verdict, read_status, read_words, status_columns

pytestmark = pytest.mark.filterwarnings("error::uqlearn.StoreWarning")
X, STRESS = {"load": [10.5, 11.5, 12.5, 13.5]}, [105, 115, 125, 135]
SAID = {
    Verdict.FINISHED: "OK|Done.|converged in 12 iterations|finished 2024-03-01 14:02|Completed successfully"
    "|no errors|done, 0 warnings|exit code 0|Normal termination|✓",
    Verdict.FAILED: "unconverged|Non-Converged|NOT_CONVERGED|didn't converge|killed|TIMEOUT|OUT_OF_MEMORY"
    "|completed with errors|nicht konvergiert",
    Verdict.WAITING: "Running|still running|re-run|in progress|not done",
    Verdict.UNCLEAR: "ok?|not ok|almost converged|converged with warnings|50% done|done 3/10|incomplete"
    "|invalid|unsuccessful|suspect|max iterations|cancelled|licence error|failed, rerun ok|done by mistake",
}


@pytest.fixture
def path(tmp_path):
    with pytest.raises(uq.RunsPending):
        ask(tmp_path / "queue.csv")
    return tmp_path / "queue.csv"


def ask(path, points=X):
    return uq.OfflineModel(path, ["stress"])(points).tolist()


def fill(path, stress=STRESS, **last_row):
    others = {label: ["", "", "", cell] for label, cell in last_row.items()}
    pd.read_csv(path).assign(stress=stress, **others).to_csv(path, index=False)


@pytest.mark.parametrize("verdict", SAID)
def test_words_are_read_as_they_are_meant(verdict):
    assert [text for text in SAID[verdict].split("|") if read_words(text) is not verdict] == []


@given(st.text("bcdfghjklmpqrstvwz", min_size=3), st.sampled_from(["{}", "ok {}", "{}, converged"]))
def test_no_unknown_word_passes_for_success(word, form):
    assert read_words(form.format(word)) is not Verdict.FINISHED


@pytest.mark.parametrize(
    ("header", "good", "bad", "verdict"),
    [
        ("Converged?", True, "no", Verdict.FAILED),
        ("exitCode", 0, 137, Verdict.FAILED),
        ("ERROR", "none", 1, Verdict.FAILED),
        ("error", 0.003, "odd", Verdict.UNCLEAR),
        ("job_status", "yes", 0, Verdict.UNCLEAR),
        ("failed", "no", "yes", Verdict.UNCLEAR),
        ("done", 1, 0, Verdict.WAITING),
    ],
)
def test_yes_no_and_numbers_are_read_by_their_header(header, good, bad, verdict):
    assert status_columns([header, "stress state", "note"]) == [header]
    assert read_status({header: good})[0] is Verdict.FINISHED and read_status({header: bad})[0] is verdict


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"Status": "unconverged"}, "1 of 4 model runs crashed"),
        ({"STATE": "running"}, r"waiting .*\(run 4\)"),
        ({"status": "?"}, r"run 4 has '\?' under 'status', which is not understood"),
        ({"status": "max iterations"}, "run 4 has 'max iterations'"),
        ({"Bemerkung": "diverged"}, "run 4 has 'diverged' beside its output"),
    ],
)
def test_an_output_that_is_marked_is_not_used_and_the_others_are(cells, message, path):
    fill(path, **cells)
    with pytest.raises(uq.ModelError, match=message):
        ask(path)
    path.unlink()
    assert uq.OfflineModel(path, ["stress"]).runs().stress.dropna().tolist() == STRESS[:3]


@pytest.mark.parametrize("note", ["max iterations raised", "Total time 3 h", "mean", "n/a", "# see mail"])
def test_a_note_costs_no_row_and_survives_the_next_batch(note, path):
    fill(path, note=note)
    path.write_text(path.read_text().replace("run,load,stress", "RUN,Load,STRESS") + "Total,48,480,\n")
    assert ask(path) == STRESS
    with pytest.raises(uq.RunsPending):
        ask(path, {"load": [1.5]})
    table = pd.read_csv(path, keep_default_na=False)
    assert table.note[3] == note and list(map(float, table.stress[:4])) == STRESS


def test_a_note_that_speaks_of_failure_is_pointed_out_once(path):
    fill(path, note="diverged until the mesh was refined")
    with pytest.warns(uq.StoreWarning, match=r"\[4\].*mesh was refined"):
        assert ask(path) == STRESS
    assert ask(path) == STRESS


@pytest.mark.parametrize(("first", "cells"), [("pending", {}), (None, {}), (9999, {"status": "redo"})])
def test_a_withdrawn_output_is_asked_for_again_even_if_the_file_goes(first, cells, path):
    fill(path, [*STRESS[:3], 9999])
    assert ask(path)[3] == 9999
    fill(path, [*STRESS[:3], first], **cells)
    with pytest.warns(uq.StoreWarning, match="withdrawn.*4: 9999"), pytest.raises(uq.RunsPending):
        ask(path)
    path.unlink()
    with pytest.raises(uq.RunsPending, match="run 4"):
        ask(path)
    fill(path, [135])
    assert ask(path) == STRESS


@posix_only
@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_link_stays_one_and_the_shared_file_gets_the_rows(link, tmp_path):
    shared = tmp_path / "team" / "all.csv"
    shared.parent.mkdir()
    shared.touch(0o640)
    link(shared, tmp_path / "queue.csv")
    with pytest.raises(uq.RunsPending):
        ask(tmp_path / "queue.csv")
    fill(shared)
    assert ask(tmp_path / "queue.csv") == STRESS and shared.stat().st_mode & 0o777 == 0o640


@posix_only
def test_a_link_to_a_folder_that_is_not_connected_is_named(tmp_path):
    (tmp_path / "queue.csv").symlink_to(tmp_path / "team" / "queue.csv")
    with pytest.raises(uq.ModelError, match="folder is not there"):
        ask(tmp_path / "queue.csv")


def test_labels_that_look_like_numbers_are_written_back_as_they_were(tmp_path):
    inputs = uq.Inputs({"bar": uq.marginal("categorical", values={"10 mm": 0.5, "20 mm": 0.5})})
    model = uq.OfflineModel(tmp_path / "queue.csv")
    for code in (0, 1):
        with pytest.raises(uq.RunsPending):
            model([[code]], inputs.names)
        pd.read_csv(model.path).assign(y=5).to_csv(model.path, index=False)
    assert pd.read_csv(model.path).bar.tolist() == model.runs().bar.tolist() == ["10 mm", "20 mm"]
