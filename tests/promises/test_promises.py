"""Programs written for version 0.1 keep working, and what they stored keeps opening."""

import gzip
import json
import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.contract import assert_near
from tests.promises.stored import signatures, study

DATA = Path(__file__).parent / "data"
pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning", "ignore::uqlearn.ReliabilityWarning"
)


@pytest.fixture(scope="module")
def stored():
    with gzip.open(DATA / "objects.pkl.gz") as file:
        return pickle.load(file)


def test_the_files_are_older_than_the_present_layout():
    with gzip.open(DATA / "objects.pkl.gz") as file:
        assert b"uqlearn.inputs._law" in file.read()
    assert "uqlearn.WarpedKriging" not in json.loads((DATA / "signatures.json").read_text())


@pytest.mark.parametrize("folder", [DATA, DATA / "0_2"], ids=["0.1", "0.2"])
def test_the_released_signatures_have_only_grown(folder):
    released, present = json.loads((folder / "signatures.json").read_text()), signatures()
    assert len(released) > 200
    for name, text in released.items():
        old, new = ([part for part in each.split("; ") if part] for each in (text, present[name]))
        # An argument that had to be given may gain a default.
        new = [bare if (bare := part.rpartition(" ")[0] + " ") in old else part for part in new]
        assert set(old) <= set(new), name
        in_order = [part for part in old if " positional" in part]
        assert new[: len(in_order)] == in_order, name
        assert not [part for part in new if part not in old and part.endswith(" ")], name


def test_the_released_recipe_for_a_new_estimator_still_works():
    from uqlearn.core._intervals import binomial_interval
    from uqlearn.rare._base import FailureSampler

    class Counting(FailureSampler):
        def __init__(self, *, budget=None, confidence=0.95, random_state=None):
            self.budget = budget
            self.confidence = confidence
            self.random_state = random_state

        def _check_params(self):
            if self._evaluator.budget < 10:
                raise ValueError("too few")

        def _learn(self):
            self._n_failures = 0

        def _estimate(self):
            evaluator = self._evaluator
            U = self._rng.standard_normal((evaluator.remaining, evaluator.dim))
            failed = evaluator.margin(U) >= 0
            self._failures.add(U[failed])
            self._n_failures += int(failed.sum())
            n, p = evaluator.n_calls, self._n_failures / evaluator.n_calls
            interval = binomial_interval(self._n_failures, n, self.confidence)
            return self._probability(
                value=p, std_error=np.sqrt(p * (1 - p) / n), interval=interval, warnings=[]
            )

    problem = uq.Problem(lambda X: X[:, 0], uq.Inputs.standard_normal(2), above=2)
    counting = Counting(budget=5000, random_state=0).fit(problem)
    assert_near(counting.estimate(), stats.norm.sf(2))
    assert counting.estimate(extra_calls=1000).n_calls == 6000
    assert counting.failure_samples_[:, 0].min() >= 2
    with pytest.raises(ValueError, match="too few"):
        Counting(budget=5).fit(problem)
    assert (uq.base.FailureSampler, uq.base.binomial_interval) == (FailureSampler, binomial_interval)


def test_a_released_study_replays_from_its_store_with_no_new_run(tmp_path):
    with warnings.catch_warnings(action="error", category=uq.StoreWarning):
        model, values = study(shutil.copy(DATA / "study.sqlite", tmp_path))
    assert model.n_calls == 0
    assert values == pytest.approx(json.loads((DATA / "study.json").read_text()))
    runs = model.runs()
    assert len(runs) == 200 + 192 + 200
    assert runs.y.to_numpy() == pytest.approx((runs.x1 + runs.x2).to_numpy())


def test_inputs_draw_the_same_points(stored):
    for inputs, points in stored["inputs"].values():
        assert inputs.sample(5, random_state=0) == pytest.approx(points)
    report = stored["inputs"]["student"][0].report
    assert "student copula" in repr(report)
    assert report.marginals["gap"].bootstrap(20, random_state=0).intervals()["loc"][0] < 0.2


def test_surrogates_predict_as_they_did(stored):
    for regressor, X, (mean, std) in stored["surrogates"]:
        assert np.array(regressor.predict(X, return_std=True)) == pytest.approx(
            np.array([mean, std]), abs=1e-5
        )
    for transformer, X, features in stored["transformers"]:
        assert transformer.transform(X) == pytest.approx(features)
    chaos = stored["surrogates"][0][0]
    assert chaos.variance_ == pytest.approx(np.sum(chaos.coef_[1:] ** 2))


def test_results_read_as_they_did(stored):
    for result, figures in stored["results"]:
        assert repr({key: result.to_dict()[key] for key in figures}) == repr(figures)
    for shown, text in (stored["check"], stored["analyser"]):
        assert repr(shown) == text


def test_fitted_estimators_keep_their_result_and_refine_it(stored):
    for estimator, result in stored["estimators"]:
        assert estimator.estimate() == result
        if not isinstance(estimator, uq.FORM):
            refined = estimator.estimate(extra_calls=1000)
            assert refined.n_calls > result.n_calls
            assert refined.value == pytest.approx(result.value, abs=6 * result.std_error)
