"""What version 0.2 stored keeps opening, and gives the figures that it gave then."""

import json
import lzma
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import uqlearn as uq
from tests.promises.stored import curved, stress, swapped_figures, tie

DATA = Path(__file__).parent / "data" / "0_2"
STORED = pickle.loads(lzma.decompress((DATA / "objects.pkl.xz").read_bytes()))
RUNS = {name: np.array(rows) for name, rows in json.loads((DATA / "runs.json").read_text()).items()}
pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning",
    "ignore::uqlearn.ReliabilityWarning",
    "error::uqlearn.StoreWarning",
)


def opened(kind, name):
    pickled, expected = STORED[kind][name]
    try:
        return pickle.loads(pickled), expected
    except TypeError as error:
        if "__cinit__" in str(error) and "trees" in name:
            pytest.skip("this scikit-learn does not open the trees that another version pickled")
        raise


def old_part(new, old):
    """Leave out the keys that have been added since, at any depth."""
    if isinstance(old, dict):
        return {key: old_part(new[key], item) for key, item in old.items()}
    return [old_part(*pair) for pair in zip(new, old, strict=True)] if isinstance(old, list) else new


@pytest.mark.parametrize("name", STORED["inputs"])
def test_inputs_draw_the_same_points(name):
    inputs, points = opened("inputs", name)
    assert np.asarray(inputs.sample(5, random_state=0)) == pytest.approx(points)


@pytest.mark.parametrize("name", STORED["surrogates"])
def test_surrogates_predict_as_they_did(name):
    surrogate, (X, figures) = opened("surrogates", name)
    assert surrogate.predict(X) == pytest.approx(figures["mean"], rel=1e-6)
    if "std" in figures:
        assert surrogate.predict(X, return_std=True)[1] == pytest.approx(figures["std"], rel=1e-3, abs=1e-5)
    if "score" in figures:
        assert surrogate.decision_function(X) == pytest.approx(figures["score"])


@pytest.mark.parametrize("name", ["WarpedKriging, rotated", "WarpedKriging, noisy"])
def test_warped_kriging_gives_a_covariance_and_goes_on_from_its_fit(name):
    kriging, (X, figures) = opened("surrogates", name)
    covariance = kriging.predict(X, return_cov=True)[1]
    assert np.sqrt(covariance.diagonal()) == pytest.approx(figures["std"], rel=1e-3)
    more = kriging.inputs.sample(40, random_state=2)
    kriging.set_params(warm_start=True).fit(more, curved(more))
    assert kriging.predict(X) == pytest.approx(curved(X), abs=0.02)


@pytest.mark.parametrize("name", STORED["transformers"])
def test_transformers_give_the_same_features(name):
    transformer, (X, features) = opened("transformers", name)
    assert transformer.transform(X) == pytest.approx(features)


@pytest.mark.parametrize("name", STORED["swapped"])
def test_swapped_problems_run_and_carry_their_error(name):
    problem, (X, outputs, figures) = opened("swapped", name)
    _, new_outputs, new_figures = swapped_figures(problem, X)
    assert new_outputs == pytest.approx(outputs, nan_ok=True)
    assert new_figures == pytest.approx(figures, rel=1e-4)


@pytest.mark.parametrize("name", STORED["results"])
def test_results_read_as_they_did(name):
    result, figures = opened("results", name)
    assert repr(old_part(result.to_dict(), figures)) == repr(figures)
    assert result.method in repr(result)
    assert len(result.causes) == len(figures["warnings"])
    assert len(result.to_frame())


@pytest.mark.parametrize("name", STORED["analysers"])
def test_analysers_read_as_they_did(name):
    analyser, (figures, text) = opened("analysers", name)
    assert repr(old_part(analyser.to_dict(), figures)) == repr(figures)
    assert repr(analyser) == text


def test_effect_curves_still_ask_their_surrogate():
    curve = opened("analysers", "EffectCurves")[0].main_effect("x1")
    assert np.polyfit(curve.index, curve["effect"], 1)[0] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("name", STORED["shown"])
def test_checks_and_fits_print_as_they_did(name):
    shown, text = opened("shown", name)
    assert repr(shown) == text


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(DATA, tmp_path / "copy"))


def outputs_at(model, runs):
    return np.ravel(model({"load": runs[:, 0], "area": runs[:, 1]}))


@pytest.mark.parametrize("name", RUNS)
def test_stores_serve_every_run_with_no_new_one(folder, name):
    if name == "finished":
        model = uq.Model(stress, store=folder / "finished.sqlite")
    else:
        model = uq.OfflineModel(folder / f"{name}.csv")
    runs = RUNS[name]
    assert outputs_at(model, runs) == pytest.approx(stress(runs[:, 0], runs[:, 1]))
    assert model.n_calls == 0
    assert model.runs()[["load", "area", "y"]].to_numpy().tolist() == runs.tolist()
    study = uq.Study(tie(model), runs=model.runs(), random_state=0)
    assert len(study.runs) == len(runs)


def test_rows_left_pending_are_taken_once_they_are_filled_in(folder):
    table = pd.read_csv(folder / "pending.csv")
    waiting = int(table["y"].isna().sum())
    assert 0 < waiting == len(table) - len(RUNS["pending"])
    table.assign(y=stress(table["load"], table["area"])).to_csv(folder / "pending.csv", index=False)
    model = uq.OfflineModel(folder / "pending.csv")
    outputs_at(model, RUNS["pending"])
    runs = model.runs()
    assert (model.n_calls, len(runs)) == (waiting, len(table))
    assert runs["y"].to_numpy() == pytest.approx(stress(runs["load"], runs["area"]).to_numpy())
