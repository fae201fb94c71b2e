"""The loop's parts: a frozen state, the user's own targets and rules, and runs that finish in any order."""

import dataclasses
import time

import joblib
import numpy as np
import pytest
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

import uqlearn as uq
from tests.contract import assert_near, diagonal, normal_problem, quietly
from uqlearn.base import Target, learn
from uqlearn.learning import RunLog
from uqlearn.models import Runs
from uqlearn.pipeline import state_of

sf = stats.norm.sf


def quick(surrogate="auto", **options):
    options = {"budget": 40, "batch_size": 12, "random_state": 0} | options
    return uq.SurrogatePipeline(surrogate, uq.CrossEntropy(budget=8000), **options)


class Lowest(Target):
    """Seek the least output over typical inputs."""

    def propose(self, state, n, rng):
        X = self.problem.inputs.sample(2000, random_state=rng)
        mean, std = state.fit.predict(X, return_std=True)
        return X[np.argsort(mean - std)[:n]]

    def assess(self, state, rng):
        return state.X[np.argmin(state.y)]


def test_a_target_of_ones_own_is_paid_for_once(tmp_path):
    def bowl(X):
        return np.sum((X - [1, -0.5]) ** 2, axis=1)

    models = [uq.Model(bowl, store=tmp_path / "runs") for _ in range(2)]
    first, again = (learn(Lowest(normal_problem(model)), budget=30) for model in models)
    assert first.assessment == pytest.approx([1, -0.5], abs=0.1)
    assert [model.n_calls for model in models] == [30, 0] and np.array_equal(first.X, again.X)


def test_reading_a_state_changes_nothing():
    def curious(state):
        assert state.assessment.interval[0] <= state.assessment.value
        with pytest.raises(dataclasses.FrozenInstanceError):
            state.fit = None
        return False

    problem = normal_problem(lambda X: X[:, 0] + np.sin(X[:, 1]), above=3)
    read, unread = (
        quick(uq.WarpedKriging(), stop=stop).fit(problem) for stop in (curious, lambda state: False)
    )
    assert np.array_equal(read.X_, unread.X_) and read.estimate() == unread.estimate()
    state = state_of(read)
    (_, one), (_, other) = (state.aimed(state.target, 5).ask() for _ in range(2))
    assert np.array_equal(one.X, other.X) and not state.pending


def test_the_batch_rule_and_the_stopping_rule_are_the_users():
    asked = []

    def nearest(state, n, rng):
        X = 2 * rng.standard_normal((500, 2))
        asked.extend(batch := X[np.argsort(np.abs(state.fit.margin(X)[0]))[:n]])
        return batch

    pipe = quick(uq.WarpedKriging(), budget=200, acquisition=nearest, stop=lambda state: state.n_calls >= 40)
    assert_near(quietly(pipe, normal_problem(diagonal, above=3)), sf(3), at_most=0.03)
    assert 40 <= pipe.n_calls_ < 52 and np.array_equal(pipe.X_[-len(asked) :], asked)


@pytest.mark.parametrize("points", [np.zeros((99, 2)), np.zeros((0, 2)), [[np.nan, 0]], np.zeros((3, 5))])
def test_a_bad_batch_is_refused_and_loses_no_run(points):
    problem, pipe = (
        normal_problem(diagonal, above=3),
        quick(LinearRegression(), acquisition=lambda *_: points),
    )
    with pytest.raises(ValueError, match="batch") as caught:
        pipe.fit(problem)
    assert len(caught.value.X) == len(pipe.X_) == problem.model.n_calls == 16


@pytest.mark.parametrize("options", [{"stop": 0.01}, {"acquisition": "U"}, {"asynchronous": "yes"}])
def test_a_bad_part_is_named_before_any_run(options):
    problem = normal_problem(diagonal, above=3)
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        quick(**options).fit(problem)
    assert problem.model.n_calls == 0


def test_ones_own_surrogate_joins_the_default_ones():
    pipe = quick(["auto", KNeighborsRegressor()]).fit(normal_problem(diagonal, above=3))
    scores = pipe.candidates_.set_index("surrogate")
    assert {"WarpedKriging", "KrigingClassifier"} < set(
        scores.index
    ) and scores.weight.sum() == pytest.approx(1)
    assert scores.relative_error.min() == 1 and scores.relative_error["KNeighborsRegressor"] > 100


def test_a_covariance_is_used_whoever_offers_it():
    process = GaussianProcessRegressor(RBF(3), optimizer=None, alpha=1e-8)
    survey = state_of(quick(process, budget=28).fit(normal_problem(diagonal, above=3))).fit
    points = survey.pool.points[:5]
    covariance = survey.fit.exported().predict(points.X, return_cov=True)[1]
    stds = np.sqrt(covariance.diagonal())
    assert survey.predictor.main.correlation(points) == pytest.approx(covariance / np.outer(stds, stds))


def uneven(x):
    """The failing runs take ten times as long."""
    y = x[0] + 0.3 * np.sin(200 * x[1])
    time.sleep(0.1 if y >= 3.5 else 0.01)
    return y


def test_fast_runs_that_finish_first_bias_nothing():
    truth = sf(3.5 - 0.3 * np.sin(np.linspace(0, 2 * np.pi, 64, endpoint=False))).mean()
    model = uq.Model(uneven, vectorized=False, n_jobs=16)
    pipe = quick(LinearRegression(), budget=400, batch_size=100, correction="never", asynchronous=True)
    with joblib.parallel_config(backend="threading"):
        result = quietly(pipe, normal_problem(model, above=3.5))
    assert_near(result, truth, std_errors=4, at_most=0.06)
    assert result.reliable and result.n_calls == model.n_calls == len(pipe.X_) == 400


def test_a_slow_run_holds_up_no_other():
    started, finished = [], []

    def solver(x):
        started.append(x)
        # The first run lasts until all the others have begun, which a batch would never allow.
        for _ in range(3000 * (len(started) == 1)):
            if len(started) < 40:
                time.sleep(0.01)
        finished.append(len(started))
        return diagonal(x[np.newaxis])[0]

    model = uq.Model(solver, vectorized=False, n_jobs=3)
    with joblib.parallel_config(backend="threading"):
        pipe = quick(LinearRegression(), asynchronous=True, stop=lambda state: False)
        assert_near(quietly(pipe, normal_problem(model, above=3)), sf(3))
    assert np.flatnonzero((started[0] == pipe.X_).all(axis=1))[0] > 16


def test_idle_workers_are_mentioned_once():
    def solver(x):
        time.sleep(0.05)
        return x[0]

    problem = normal_problem(uq.Model(solver, vectorized=False, n_jobs=32), above=3)
    with (
        joblib.parallel_config(backend="threading"),
        pytest.warns(UserWarning, match="asynchronous") as caught,
    ):
        quick(LinearRegression(), batch_size=4, stop=lambda state: False).fit(problem)
    assert sum("asynchronous" in str(each.message) for each in caught) == 1


def test_repeats_on_a_plateau_that_differ_by_round_off_are_no_noise():
    X = np.linspace(-4, 4, 40)[:, np.newaxis]
    X = np.concatenate([X, X[5:8] + 1e-7])
    plateau = (X > 3) + 1e-9 * np.sin(1e7 * X)
    noisy = plateau + 0.1 * np.random.default_rng(0).standard_normal(X.shape)
    logs = [RunLog.empty(1).extended(Runs(X, y), source="given") for y in (plateau, noisy)]
    assert [log.shows_noise for log in logs] == [False, True]
