"""Each step of the interval, and each veto, on a case that goes wrong without it."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LinearRegression

import uqlearn as uq
from tests.contract import assert_near, diagonal, normal_problem, quietly
from uqlearn.learning import Pool
from uqlearn.learning.boundary._measure import _forecast_spread, by_signs, changes_of
from uqlearn.learning.boundary._placement import drawn_runs
from uqlearn.learning.fits._margins import Predictor
from uqlearn.sampling import GaussianMixtureProposal
from uqlearn.surrogates import Points

pytestmark = pytest.mark.filterwarnings("ignore::uqlearn.ReliabilityWarning")
sf = stats.norm.sf
RIPPLES = sf(3.5 - 0.3 * np.sin(np.linspace(0, 2 * np.pi, 64, endpoint=False)))


def rippled(X):
    return X[:, 0] + 0.3 * np.sin(200 * X[:, 1])


def quick(surrogate, **options):
    options = {"budget": 300, "batch_size": 60, "correction": "never", "random_state": 0} | options
    return uq.SurrogatePipeline(surrogate, uq.CrossEntropy(budget=8000), **options)


class Line(RegressorMixin, BaseEstimator):
    """The first input, plus `bias` over the number of runs. Its errors may be alike, or memorised."""

    def __init__(self, bias=0.0, correlation=0.0, memorises=False):
        self.bias, self.correlation, self.memorises = bias, correlation, memorises

    def start_from(self, fitted):
        self.known_ = fitted.known_
        return self

    def fit(self, X, y):
        seen = dict(zip(X[:, 0], y, strict=True)) if self.memorises else {}
        self.n_, self.known_ = len(y), getattr(self, "known_", {}) | seen
        return self

    def predict(self, X, return_std=False, return_cov=False):
        mean = (
            np.array([self.known_.get(x, x) for x in X[:, 0]] if self.known_ else X[:, 0])
            + self.bias / self.n_
        )
        if return_cov:
            return mean, self.correlation + (1 - self.correlation) * np.eye(len(X))
        return (mean, np.ones(len(X))) if return_std else mean


class Plane:
    """A margin of u₁ − 3, whose deviation is 0.1 where u₂ is positive and 0.02 elsewhere."""

    def margin(self, points):
        return points.X[:, 0] - 3, np.where(points.X[:, 1] > 0, 0.1, 0.02)

    def correlation(self, points):
        return None


@pytest.fixture(scope="module")
def pool():
    proposal, predictor = (
        GaussianMixtureProposal([[3.0, 0]]),
        Predictor(normal_problem(diagonal, above=0), Plane()),
    )
    return Pool.draw(predictor, proposal, 2**16, np.random.default_rng(0))


def n_drawn(pipe):
    return len(pipe._state.assessment.measurement.errors)


def test_the_bias_is_removed_and_the_standard_error_is_that_of_the_measurements():
    pipe = quick(Line(), budget=1200, batch_size=300)
    result = quietly(pipe, normal_problem(rippled, above=3.5))
    assert_near(result, RIPPLES.mean(), std_errors=4, at_most=0.035)
    assert result.std_error == pytest.approx(RIPPLES.std() / np.sqrt(n_drawn(pipe)), rel=0.2)


def test_the_tilt_of_the_draws_is_undone(pool):
    nobody = Points(pool.points.inputs, np.empty((0, 2)))
    stds = Plane().margin(
        Points(nobody.inputs, drawn_runs(Plane(), pool, 1500, nobody, np.random.default_rng(0)))
    )[1]
    assert np.mean(stds == 0.1) == pytest.approx(5 / 6, abs=0.05)
    assert changes_of(pool, stds, stds).mean() == pytest.approx(sf([2.9, 2.98]).mean() / sf(3) - 1, rel=0.07)


def test_each_run_corrects_the_fold_that_did_not_see_it():
    """The folds have a quarter more bias than the whole fit, which would leave it 8% too low."""
    result = quietly(quick(Line(bias=30)), normal_problem(lambda X: X[:, 0], above=3))
    assert result.value == pytest.approx(sf(3), rel=0.03)


def test_errors_that_go_together_count_as_few():
    apart, together = (
        quietly(quick(Line(correlation=each)), normal_problem(rippled, above=3.5)) for each in (0, 0.25)
    )
    assert together.relative_error == pytest.approx(RIPPLES.std() / RIPPLES.mean() / 2, rel=0.4)
    assert apart.reliable and together.causes == ("wide_interval",)


def test_folds_that_know_their_own_runs_do_not_narrow_it():
    pipe = quick(Line(memorises=True))
    result = quietly(pipe, normal_problem(rippled, above=3.5))
    assert not pipe.check_.rmse and result.relative_error > 0.45 / np.sqrt(n_drawn(pipe))


def test_a_surprise_keeps_it_open_after_the_surrogate_has_mended_it():
    forecasts = [(0.0, 0.0)] * 60 + [(5.0, 50.0)] * 4 + [(0.0, 0.0)] * 36
    assert _forecast_spread(forecasts, 100, 5) == pytest.approx(np.sqrt(4 / 100))
    assert _forecast_spread(forecasts[::-1], 100, 5) == 0


def test_one_wild_run_moves_the_estimate_little_and_the_interval_much():
    batches = []

    def model(X):
        batches.append(len(X))
        return X[:, 0] + 3.0 * (np.arange(len(X)) == 0) * (len(batches) == 3)

    result = quietly(quick(Line()), normal_problem(model, above=3))
    assert result.value == pytest.approx(sf(3), rel=0.12) and result.causes == ("wide_interval",)


def test_a_classifiers_interval_is_that_of_its_latent_process(pool):
    found = by_signs(
        Plane(), replace(pool, std=np.full(len(pool.U), 0.05)), sf(3), 4000, np.random.default_rng(0)
    )
    ends = sf(3 + 0.05 * special.ndtri([0.975, 0.5, 0.025])) / sf(3)
    assert [found.low, found.factor, found.high] == pytest.approx(ends, abs=0.03)


def test_holes_among_the_failures_are_allowed_for():
    def model(X):
        return 1.0 * ((X[:, 0] > 3) & ((X[:, 0] < 3.1) | (np.sin(1e4 * X[:, 1]) > 0)))

    result = quietly(quick("auto", budget=150, batch_size=25), normal_problem(model, above=1))
    assert result.interval[0] < sf(3) - sf(3.1) / 2 < result.interval[1]


def test_a_regression_on_a_plateau_is_flagged():
    result = quietly(
        quick(uq.MaxAffineRegressor(lowest=True), budget=100, batch_size=20),
        normal_problem(lambda X: np.minimum(X[:, 0], 3), above=3),
    )
    assert "plateau" in result.causes


def test_a_failure_that_the_surrogate_cannot_represent_is_flagged():
    problem = normal_problem(
        lambda X: np.where(X[:, 1] > 2, 5, X[:, 0]) * (np.abs(X[:, 0]) < 1) + X[:, 0], above=4
    )
    X = np.array([[0.5, 2.5]])
    assert quietly_given(quick(Line()), problem, X).causes == ("missed_failures",)


def quietly_given(pipe, problem, X):
    return pipe.fit(problem, runs=(X, problem.model(X))).estimate()


def test_the_runs_that_it_asks_for_give_an_answer():
    study = uq.Study(normal_problem(rippled, above=3.5), surrogate=LinearRegression(), batch_size=150)
    first = study.probability(budget=50)
    assert first.causes == ("wide_interval",)
    second = study.probability(budget=int(re.search(r"roughly (\d+) new", first.warnings[0])[1]))
    assert second.reliable and 0.02 < second.relative_error < 0.08


def bar(load, strength, area):
    return load / area - strength


BAR = {"load": stats.norm(1000, 100), "strength": stats.norm(140, 8), "area": 10.0}


def test_a_question_about_what_no_run_varied_is_flagged_until_it_has_runs():
    study, scattered = (
        uq.Study(uq.Problem(bar, BAR, above=0), surrogate=uq.WarpedKriging()),
        {"area": stats.norm(10, 0.8)},
    )
    study.probability(budget=40)
    assert study.probability(inputs=scattered, budget=0).causes == ("beyond_runs",)
    assert study.probability_gradient(inputs=scattered).attrs["causes"] == ["beyond_runs"]
    assert "beyond_runs" in study.moments(inputs=scattered, budget=0).causes
    assert not study.quantile(0.999, inputs=scattered, budget=0).reliable
    areas = scattered["area"].ppf((np.arange(20_000) + 0.5) / 20_000)
    result = study.probability(inputs={"area": stats.norm(10, 0.8)}, budget=50)
    assert_near(result, sf((140 - 1000 / areas) / np.hypot(100 / areas, 8)).mean(), at_most=0.02)
    assert result.reliable and study.probability(inputs=scattered, budget=0).value == result.value


def test_given_runs_at_another_constant_or_along_one_line_do_not_answer():
    rng, problem = np.random.default_rng(0), uq.Problem(bar, BAR, above=0)
    runs = pd.DataFrame(
        {"load": rng.uniform(700, 1600, 60), "strength": rng.uniform(100, 170, 60), "area": 11.0}
    )
    refused = uq.Study(problem, runs.assign(y=bar(**runs))).probability(budget=0)
    assert np.isnan(refused.value) and "another value of a constant" in refused.warnings[0]
    runs = runs.assign(area=10.0, strength=105 + (runs.load - 700) / 20)
    assert uq.Study(problem, runs.assign(y=bar(**runs))).probability(budget=0).causes == ("beyond_runs",)


def test_ones_own_surrogate_may_first_be_asked_about_other_inputs():
    study = uq.Study(normal_problem(lambda X: X[:, 0], above=3), surrogate=uq.PolynomialChaos())
    assert_near(study.probability(inputs=[stats.norm(0.5), stats.norm()], budget=30), sf(2.5), at_most=0.01)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_runs_are_placed_in_units_whose_squares_are_out_of_range(unit):
    problem = uq.Problem(lambda X: unit * (X[:, 0] + X[:, 1] ** 2 / 9), [stats.norm()] * 2, above=3 * unit)
    result = uq.SurrogatePipeline(uq.WarpedKriging(), budget=60, random_state=0).fit(problem).estimate()
    assert result.value == pytest.approx(stats.norm.expect(lambda x: stats.norm.sf(3 - x**2 / 9)), rel=0.1)
