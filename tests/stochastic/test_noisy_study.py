"""A study of a lognormal output, a half of whose variance in the log is noise."""

import pickle

import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.contract import assert_near, quietly

sf, INPUTS = stats.norm.sf, {"x": stats.norm(), "z": stats.norm()}
SPREAD = np.sqrt(0.5)


def wait(x, z, seed):
    return np.exp(0.4 * x + 0.3 * z + 0.5 * np.random.default_rng(seed).standard_normal(len(x)))


def noisy(**options):
    return uq.Problem(uq.Model(wait, seed="seed", **options), INPUTS, above=np.exp(2 * SPREAD))


@pytest.fixture(scope="module")
def study():
    study = uq.Study(noisy(), batch_size=100)
    study.probability(budget=300)
    return study


def test_a_probability_and_a_what_if_on_the_same_seeds(study):
    base, moved = study.answers[0].result, study.probability(inputs={"x": stats.norm(0.1)}, budget=0)
    assert_near(base, sf(2), std_errors=3)
    assert base.reliable and moved.value / base.value == pytest.approx(
        sf(2 - 0.04 / SPREAD) / sf(2), rel=0.05
    )
    assert study.runs.seed.nunique() == 300


def test_a_quantile(study):
    result = study.quantile(0.98, budget=0)
    assert_near(result, np.exp(SPREAD * stats.norm.ppf(0.98)), std_errors=3, at_most=0.12)
    assert result.expected_shortfall == pytest.approx(np.exp(0.25) * sf(2.054 - SPREAD) / 0.02, rel=0.2)


def test_moments_need_runs_that_follow_the_inputs_and_the_noise_has_its_own_share(study, tmp_path):
    with pytest.warns(uq.ReliabilityWarning, match="only 0 of the runs follow"):
        study.moments(budget=0)
    result, variance = study.moments(budget=150), np.exp(0.5) * np.expm1(0.5)
    assert_near(result, np.exp(0.25), at_most=0.07)
    assert result.variance_interval[0] < variance < result.variance_interval[1]
    sobol = study.sensitivity(budget=0)
    assert sobol.names_ == ["x", "z", "noise"]
    assert sobol.first_order_ == pytest.approx(np.expm1([0.16, 0.09, 0.25]) / np.expm1(0.5), abs=0.1)
    assert study.report(tmp_path / "report.html").stat().st_size > 10_000


def test_the_signs_correct_a_fit_that_has_the_wrong_shape():
    def model(x, seed):
        return x + np.where(np.random.default_rng(seed).random(len(x)) < 0.1, 4.0, 0.0)

    study = uq.Study(uq.Problem(uq.Model(model, seed="seed"), {"x": stats.norm()}, above=4.5), batch_size=200)
    assert_near(study.probability(budget=600), 0.1 * sf(0.5), std_errors=3)


def test_a_model_that_declares_no_seed_is_noticed():
    rng = np.random.default_rng(0)
    problem = uq.Problem(lambda x, z: wait(x, z, rng), INPUTS, above=np.exp(2 * SPREAD))
    pipe = uq.SurrogatePipeline(uq.WarpedKriging(), budget=240, batch_size=40, random_state=0)
    with pytest.warns(UserWarning, match="seed='seed'"):
        pipe.fit(problem)
    assert_near(pipe.estimate(), sf(2), std_errors=3, at_most=0.6)
    assert isinstance(pipe.surrogate_, uq.StochasticKriging)
    assert pickle.loads(pickle.dumps(pipe)).estimate() == pipe.estimate()


def test_many_minor_inputs_can_be_taken_for_noise():
    problem = uq.Problem(
        lambda X: X[:, 0] + np.sin(50 * X[:, 1:]).sum(axis=1) / 4, [stats.norm()] * 9, above=2.5
    )
    result = quietly(uq.SurrogatePipeline(uq.StochasticKriging(), batch_size=50, random_state=0), problem)
    assert_near(result, sf(2.5 / np.sqrt(1.25)), std_errors=3)


def test_a_stored_study_goes_on_with_the_same_seeds(tmp_path):
    first, again = (noisy(store=tmp_path / "runs.sqlite") for _ in range(2))
    values = [uq.Study(each, batch_size=60).probability(above=2, budget=80).value for each in (first, again)]
    assert values[0] == values[1] and (first.model.n_calls, again.model.n_calls) == (80, 0)
    runs = first.model.runs()
    assert runs.y[7] == wait(runs.x[[7]], runs.z[[7]], int(runs.seed[7])).item()


def test_cross_entropy_keeps_to_a_weighted_sample():
    rng = np.random.default_rng(0)
    problem = uq.Problem(lambda x, z: 0.5 * x + 0.3 * z + rng.standard_normal(len(x)), INPUTS, above=3.55)
    result = quietly(uq.CrossEntropy(random_state=0), problem)
    assert "Markov" not in result.method
    assert_near(result, sf(3.55 / np.sqrt(1.34)), at_most=0.6)


def test_a_method_that_assumes_one_output_for_a_point_says_so():
    assert "rough_output" in quietly(uq.SubsetSimulation(budget=1000, random_state=0), noisy()).causes


@pytest.fixture(scope="module")
def fragile():
    def drift(x, pga, seed):
        return pga * np.exp(0.3 * x + 0.4 * np.random.default_rng(seed).standard_normal())

    study = uq.Study(
        uq.Problem(uq.Model(drift, seed="seed"), {"x": stats.norm(), "pga": 1.0}, above=2), batch_size=100
    )
    study.probability_curve("pga", [0.8, 2, 4], budget=300)
    return study


def test_a_fragility_curve_its_integral_and_its_lognormal(fragile, tmp_path):
    curve = fragile.answers[0].result
    assert np.all(np.abs(curve.value - stats.norm.cdf(np.log(curve.levels / 2) / 0.5)) < 3 * curve.std_error)
    assert curve.reliable and np.all(curve.std_error < 0.06)
    assert curve.lognormal == pytest.approx((2, 0.5), rel=0.2)
    assert_near(curve.integrate(stats.lognorm(1.2, scale=0.1)), sf(np.log(20) / 1.3), at_most=0.15)
    with pytest.warns(uq.ReliabilityWarning, match="outside"):
        curve.integrate(stats.lognorm(0.2, scale=0.3))
    assert "The probability at each pga" in fragile.report(tmp_path / "report.html").read_text(
        encoding="utf-8"
    )


def test_a_curve_of_a_model_with_no_noise_reaches_rare_levels():
    study = uq.Study(uq.Problem(lambda x, z: x + z, INPUTS, above=4), batch_size=40)
    curve = study.probability_curve("x", [0, 2, 4], budget=160)
    assert np.all(np.abs(curve.value - sf([4, 2, 0])) < 4 * curve.std_error)
    assert np.all(curve.relative_error < 0.1)


@pytest.mark.parametrize(
    ("name", "levels", "message"), [("pg", [1, 2], "no input 'pg'"), ("pga", [1], "two or more")]
)
def test_a_bad_curve_is_refused_before_any_run(fragile, name, levels, message):
    with pytest.raises(ValueError, match=message):
        fragile.probability_curve(name, levels)
    assert fragile.n_calls == 300
