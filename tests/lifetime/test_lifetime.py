"""Failure by each time, against quadrature and Rice's formula."""

import json

import numpy as np
import pytest
from scipy import stats

import uqlearn as uq

YEARS = np.arange(1, 9)
Z = np.linspace(-9, 9, 1801)
INPUTS = {"r0": stats.norm(7, 0.8), "live": uq.repeated(stats.norm(), len(YEARS))}
SURVIVAL = np.cumprod(stats.norm.cdf((7 + 0.8 * Z[:, np.newaxis]) * (1 - 0.04 * YEARS)), axis=1)
TRUTH = stats.norm.pdf(Z) @ (1 - SURVIVAL) / 100


def resistance(r0):
    return r0[:, np.newaxis] * (1 - 0.04 * YEARS)


def girder():
    return uq.Problem(resistance, INPUTS, limit_state=lambda y, live: y - live, below=0)


@pytest.fixture(scope="module")
def study():
    study = uq.Study(girder(), surrogate=uq.PolynomialChaos(degree=1), batch_size=12)
    study.lifetime(YEARS, budget=36)
    return study


def test_every_time_is_as_precise_as_the_last(study):
    life = study.answers[0].result
    assert TRUTH[0] < TRUTH[-1] / 300 and life.reliable and study.n_calls <= 36
    assert np.all(np.abs(life.value - TRUTH) < 4.5 * life.std_error) and np.all(life.relative_error < 0.01)
    assert life.rate[1:] == pytest.approx(np.diff(TRUTH) / (1 - TRUTH[:-1]), rel=0.03)
    assert life.reliability_index == pytest.approx(stats.norm.isf(TRUTH), abs=0.005)


def test_the_time_at_which_a_target_is_crossed(study):
    life, target = study.answers[0].result, np.sqrt(TRUTH[3] * TRUTH[4])
    low, high = life.time_interval(target)
    assert low < life.time_at(target) < high and life.time_at(target) == pytest.approx(4.5, abs=0.03)
    assert life.time_at(0.5) == np.inf and life.time_at(1e-12) == 1


def test_survival_so_far_costs_no_run_and_is_in_the_report(study, tmp_path):
    paid, life = study.n_calls, study.lifetime(YEARS, survived=6, budget=0)
    assert life.value == pytest.approx(np.maximum(TRUTH - TRUTH[5], 0) / (1 - TRUTH[5]), rel=0.02)
    assert life.reliable and study.n_calls == paid and list(life.to_frame().index) == list(YEARS)
    assert "having failed by each time" in study.report(tmp_path / "life.html").read_text(encoding="utf-8")
    assert json.loads(study.to_json())["answers"][-1]["survived"] == 6


def test_a_stationary_load_crosses_at_rices_rate():
    times = np.linspace(0, 4, 41)
    load = uq.RandomField("squared_exponential", times, n_components=0.99999)
    problem = uq.Problem(
        lambda r: r,
        {"r": stats.norm(5, 0.3), "load": load},
        limit_state=lambda y, load: y[:, None] - load,
        below=0,
    )
    life = uq.Study(problem, surrogate=uq.PolynomialChaos(degree=1)).lifetime(times, budget=20)
    rate = np.exp(-25 / (2 * 1.09)) / np.sqrt(1.09) / (2 * np.pi)
    assert life.value == pytest.approx(stats.norm.sf(5 / np.sqrt(1.09)) + rate * times, rel=0.03)


def test_members_need_not_fail_at_the_same_time():
    def model(a, b):
        return {"pump": a[:, np.newaxis] + [1, 0, 0], "spare": b[:, np.newaxis] + [0, 0, 1]}

    problem = uq.Problem(model, dict.fromkeys("ab", stats.norm()), above=3, system=uq.all_of("pump", "spare"))
    life = uq.Study(problem, surrogate=uq.PolynomialChaos(degree=1)).lifetime([1, 2, 3], budget=40)
    assert life.value == pytest.approx(stats.norm.sf(2) * stats.norm.sf([3, 3, 2]), rel=0.02)


def test_a_poor_surrogate_is_flagged_and_no_runs_are_no_answer():
    problem = uq.Problem(lambda x: np.outer(x**2, [1, 1.1]), {"x": stats.norm()}, above=9)
    study = uq.Study(problem, surrogate=uq.PolynomialChaos(degree=1), batch_size=20)
    with pytest.warns(uq.ReliabilityWarning):
        assert study.lifetime([1, 2], budget=0).causes == ("too_few_runs",)
    with pytest.warns(uq.ReliabilityWarning):
        assert not study.lifetime([1, 2], budget=30).reliable


@pytest.mark.parametrize(
    ("times", "survived", "message"),
    [
        ([1, 3, 2], None, "increasing order"),
        (YEARS, 8, "before the last"),
        (YEARS[1:], None, "times has 7 entries"),
    ],
)
def test_bad_times_are_refused_with_no_new_run(study, times, survived, message):
    paid = study.n_calls
    with pytest.raises(ValueError, match=message):
        study.lifetime(times, survived=survived)
    assert study.n_calls == paid


@pytest.mark.parametrize(
    ("options", "budget"),
    [
        ({"budget": 30, "surrogate": uq.PolynomialChaos(degree=1)}, 20),
        ({"surrogate": None, "budget": 4000}, 4000),
    ],
)
def test_an_inspection_weighs_the_failures(options, budget):
    inspection = uq.CalibrationProblem(lambda r0: r0, {"r0": INPUTS["r0"]}, [6.0], noise=0.6)
    calibration = uq.BayesianCalibration(random_state=0, **options).fit(inspection)
    life = calibration.lifetime(girder(), YEARS, survived=2, budget=budget)
    failed = stats.norm.pdf(7 + 0.8 * Z, 6.36, 0.48) @ (1 - SURVIVAL) * 0.008
    truth = np.maximum(failed - failed[1], 0) / (1 - failed[1])
    assert np.all(np.abs(life.value - truth) <= 4.5 * life.std_error) and life.n_calls <= budget
    assert life.value[-1] == pytest.approx(truth[-1], rel=0.1)
