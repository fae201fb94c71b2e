"""A study of a curve, and the emulator that a study hands over."""

import json
import pickle
import re

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone, is_regressor

import uqlearn as uq
from uqlearn._support.causes import unflagged
from uqlearn.sampling import MomentSums

DAYS = np.arange(12.0)
LEVELS = [0.05, 0.5, 0.95]


def level(start, gauge, growth):
    return {"level": (start + 0.3 * gauge)[:, None] + growth[:, None] * DAYS}


CURVE = uq.Problem(level, dict.fromkeys(["start", "gauge", "growth"], stats.norm()), coords={"day": DAYS})
QUANTILES = np.outer(stats.norm.ppf(LEVELS), np.sqrt(1.09 + DAYS**2))


def test_several_levels_share_one_sample():
    result = uq.Quantile(LEVELS, budget=4000, random_state=0).fit(CURVE).estimate()
    assert result.n_calls == 4000 and result.reliable and result.expected_shortfall.shape == (3, 12)
    assert np.all(np.abs(result.value - QUANTILES) < 4.5 * result.std_error)
    alone = uq.Quantile(0.05, budget=4000, random_state=0).fit(CURVE).estimate()
    assert result.estimates[0] == alone
    assert result.to_frame().loc[(0.95, "level[3]"), ["quantile", "day"]].tolist() == [result.value[2, 3], 3]
    assert "level at day=11" in repr(result)


def test_a_level_beyond_the_sample_is_flagged_by_name():
    problem = uq.Problem(lambda X: X[:, 0], uq.Inputs.standard_normal(1))
    with pytest.warns(uq.ReliabilityWarning, match="At 0.99999:"):
        result = uq.Quantile([0.5, 0.99999], budget=500, random_state=0).fit(problem).estimate()
    assert [each.reliable for each in result.estimates] == [True, False]


@pytest.mark.parametrize(
    "options", [{"level": []}, {"level": [0.5, 2]}, {"level": LEVELS, "method": "importance"}]
)
def test_bad_levels_cost_no_run(options):
    problem = uq.Problem(lambda X: X[:, 0], uq.Inputs.standard_normal(1))
    with pytest.raises(ValueError, match="level"):
        uq.Quantile(**options).fit(problem)
    assert problem.model.n_calls == 0


def test_a_study_reports_a_curve_by_its_aggregate_and_its_bands(tmp_path):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    study = uq.Study(CURVE)
    bands, sobol = study.quantile(LEVELS, budget=110), study.sensitivity(budget=0)
    assert np.all(np.abs(bands.value - QUANTILES) < 4.5 * bands.std_error)
    assert np.allclose(uq.plot.bands(bands, ax=figure.add_subplot()).lines[0].get_ydata(), bands.value[1])
    assert sobol.convergence().index[-1][0] == study.n_calls
    page = study.report(tmp_path / "level.html").read_text()
    summary = re.sub("<[^>]+>", " ", page.split("Summary", 1)[1].split("</table>")[0])
    assert "Most of all growth" in summary and "aggregated" in summary
    assert "level at day=11" in page and "bands" in page
    assert json.loads(study.to_json())["answers"][0]["level"] == LEVELS


def test_a_report_of_many_outputs_shows_the_inputs_and_the_output_that_varies_most(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    drawn, sizes = [], np.sin(np.linspace(0, np.pi, 61))
    monkeypatch.setattr(uq.plot, "cross_validation", lambda check, output, ax: drawn.append(output))
    study = uq.Study(uq.Problem(lambda load: np.outer(load, sizes), {"load": stats.norm()}))
    study.moments(budget=20)
    runs = study.report(tmp_path / "sag.html").read_text().split("<h2>Runs")[1]
    header = re.sub("<[^>]+>", " ", runs.split("<thead")[1].split("</thead>")[0]).split()
    assert {"load", "y1", "y61"} <= set(header) and drawn == [30]


def bump(X):
    return np.exp(-np.sum((X - 0.35) ** 2, axis=1) / 0.03) + 0.1 * X[:, 0]


@pytest.fixture(scope="module")
def kept():
    study = uq.Study(uq.Problem(bump, [stats.uniform()] * 2), surrogate=uq.WarpedKriging())
    return study, study.emulator(q2=0.999, budget=120)


def test_an_emulator_stops_at_its_q2_and_puts_its_runs_at_the_feature(kept):
    (study, emulator), X = kept, np.random.default_rng(0).random((4000, 2))
    assert emulator.check_.passed and study.n_calls < 120
    assert emulator.score(X, bump(X)) > 0.997
    assert np.mean(study.runs["y"][40:] > 0.15) > np.mean(bump(X) > 0.15)
    assert "Q²" in repr(study.answers[0].result) and json.loads(study.to_json())["answers"][0]["reliable"]


def test_its_intervals_hold_at_the_top_and_keep_the_sign(kept):
    emulator, X = kept[1], np.random.default_rng(0).random((4000, 2))
    low, high = emulator.predict_interval(X).T
    held, top = (low <= bump(X)) & (bump(X) <= high), np.argsort(emulator.predict(X))[-400:]
    assert held.mean() > 0.85 and held[top].mean() > 0.85 and np.median(high[top] - low[top]) < 0.3
    assert low.min() >= 0


def test_it_is_an_ordinary_regressor(kept):
    emulator, X = kept[1], np.random.default_rng(0).random((40, 2))
    assert is_regressor(emulator)
    assert np.array_equal(pickle.loads(pickle.dumps(emulator)).predict(X), emulator.predict(X))
    assert clone(emulator).fit(X, X.sum(axis=1)).predict([[0.5, 0.25]]) == pytest.approx(0.75, abs=0.01)
    mean = uq.Moments(budget=1000, random_state=0).fit(uq.Problem(emulator, emulator.inputs)).estimate()
    assert mean.value == pytest.approx(np.pi * 0.03 + 0.05, rel=0.04)


def test_under_a_limit_state_it_stands_in_for_the_model_alone():
    inputs = dict.fromkeys(["load", "strength"], stats.norm())
    problem = uq.Problem(
        lambda load: {"stress": 2 * load},
        inputs,
        limit_state=lambda stress, strength: strength - stress,
        below=-9,
    )
    emulator = uq.Study(problem, surrogate=uq.Kriging()).emulator(budget=20)
    assert emulator.predict([[1.0]]) == pytest.approx(2, abs=0.01)


def test_a_sign_that_surely_changes_is_not_kept():
    X = np.linspace(-2, 2, 20)[:, None]
    emulator = uq.Emulator(uq.Inputs.standard_normal(1)).fit(X, 2.5 + X[:, 0])
    assert emulator.predict([[-3.0]]) == pytest.approx(-0.5)


def test_an_emulator_that_falls_short_says_so():
    study = uq.Study(uq.Problem(bump, [stats.uniform()] * 2), surrogate=uq.WarpedKriging())
    with pytest.raises(ValueError, match="q2"):
        study.emulator(q2=99)
    with pytest.warns(uq.ReliabilityWarning, match="short of 0.99999"):
        assert not study.emulator(q2=0.99999, budget=20).check_.passed


def with_a_wild_day(X):
    levels = X[:, :1] + X[:, 1:2] * DAYS
    levels[:, 7] = np.sin(1e3 * X[:, 0] * X[:, 1])
    return levels


@pytest.mark.filterwarnings("ignore::uqlearn.ReliabilityWarning")
def test_one_bad_day_of_a_study_is_flagged_alone(tmp_path):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    study = uq.Study(uq.Problem(with_a_wild_day, uq.Inputs.standard_normal(2), coords={"day": DAYS}))
    moments, bands, sound = study.moments(budget=110), study.quantile(LEVELS, budget=0), DAYS != 7
    assert not moments.reliable and np.array_equal(moments.reliable_outputs, sound)
    assert np.array_equal(bands.reliable_outputs, [sound] * 3)
    assert moments.std[sound] == pytest.approx(np.sqrt(1 + DAYS[sound] ** 2), rel=0.03)
    assert moments.to_frame()["reliable"].tolist() == moments.to_dict()["reliable_outputs"] == sound.tolist()
    assert "NO for 1 of the 12 values" in repr(moments)
    assert uq.plot.bands(bands, ax=figure.add_subplot()).lines[-1].get_xdata().tolist() == [7]
    assert "Do not rely on 1 of the 12 values" in study.report(tmp_path / "days.html").read_text()


@pytest.mark.filterwarnings("ignore::uqlearn.ReliabilityWarning")
@pytest.mark.parametrize(
    "estimator", [uq.Moments(random_state=0), uq.Quadrature(), uq.TaylorMoments()], ids=repr
)
def test_an_output_with_no_mean_is_flagged_alone(estimator):
    problem = uq.Problem(lambda X: np.column_stack([X[:, 0], np.exp(X[:, 1] ** 2 / 2)]), [stats.norm()] * 2)
    assert estimator.fit(problem).estimate().reliable_outputs.tolist() == [True, False]


def test_a_heavy_tail_in_one_output_does_not_hide_a_rare_value_in_another():
    outputs = np.random.default_rng(0).normal(size=(4000, 3))
    tally = MomentSums()
    tally.add(np.column_stack([outputs[:, 0], outputs[:, 1] ** -2, np.arange(4000) < 2]))
    assert unflagged(tally.concerns(""), 3).tolist() == [True, False, False]


def test_a_report_names_the_inputs_that_can_be_fixed(tmp_path):
    pytest.importorskip("matplotlib")
    study = uq.Study(uq.Problem(lambda load, paint: load, dict.fromkeys(["load", "paint"], stats.norm())))
    study.sensitivity(budget=20)
    assert "Fixing paint would lose at most" in study.report(tmp_path / "load.html").read_text()
