"""The contract that every estimator keeps. An estimator joins by subclassing one of these suites."""

import json
import pickle
import warnings
from functools import cache

import joblib
import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

import uqlearn as uq

WITHOUT_INTERVAL = ("FORM", "SORM", "Quadrature", "TaylorMoments")


def normal_problem(func, d=2, **options):
    return uq.Problem(func, uq.Inputs.standard_normal(d), **options)


def diagonal(X):
    return X.sum(axis=1) / np.sqrt(X.shape[1])


def quietly(estimator, problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", uq.ReliabilityWarning)
        result = estimator.fit(problem).estimate()
    if type(estimator).__module__.startswith("uqlearn."):
        assert "unspecified" not in result.causes, result
    return result


def assert_near(result, truth, *, std_errors=4.5, at_most=0.3):
    """The result is within so many of its own standard errors, and those are not uselessly large."""
    tolerance = 1e-3 * abs(truth) + std_errors * np.nan_to_num(result.std_error)
    assert abs(result.value - truth) <= tolerance, result
    assert np.nan_to_num(result.std_error) <= at_most * abs(truth), result
    assert np.isnan(result.std_error) == (result.method.split()[0] in WITHOUT_INTERVAL), result


class EstimatorContract:
    """Set `estimator`; override `problem` and `truth` for one that does not estimate this probability."""

    estimator = None
    truth = stats.norm.sf(2)
    random = True
    refinable = True
    whole_batches = 0

    def problem(self, **model_options):
        return normal_problem(uq.Model(diagonal, **model_options), above=2)

    def make(self, **params):
        seeded = {"random_state": 0} if "random_state" in self.estimator.get_params() else {}
        return clone(self.estimator).set_params(**{**seeded, **params})

    @classmethod
    @cache
    def usual_result(cls):
        """The result with nothing changed, which several tests compare with."""
        suite = cls()
        return quietly(suite.make(), suite.problem())

    def test_finds_the_truth_within_its_budget(self):
        problem, estimator = self.problem(), self.make()
        assert estimator.fit(problem) is estimator
        result = estimator.estimate()
        assert_near(result, self.truth)
        assert result.reliable
        assert 0 < result.n_calls == problem.model.n_calls <= (estimator.budget or np.inf)
        if result.method in WITHOUT_INTERVAL:
            assert np.isnan(result.interval).all()
        else:
            assert result.interval[0] <= result.value <= result.interval[1]
        for rows in (estimator.history_, estimator.convergence_):
            assert rows
            assert all(row.keys() >= {"n_calls", "value", "interval"} for row in rows)
        assert np.all(np.diff([0, *(row["n_calls"] for row in estimator.convergence_), result.n_calls]) >= 0)
        assert json.loads(json.dumps(result.to_dict()))["value"] == result.value
        assert result.method in str(result)

    @pytest.mark.parametrize("budget", [1, 7, 61, 333])
    def test_a_small_budget_is_kept_or_refused_before_any_call(self, budget):
        problem = self.problem()
        try:
            result = quietly(self.make(budget=budget), problem)
        except ValueError as error:
            assert "budget" in str(error)
            assert problem.model.n_calls == 0
        else:
            assert result.n_calls == problem.model.n_calls <= budget

    def test_init_only_stores_and_fit_only_adds_learned_state(self):
        estimator = self.make()
        params = estimator.get_params(deep=False)
        assert vars(estimator).keys() == params.keys()
        quietly(estimator, self.problem())
        assert all(getattr(estimator, name) is value for name, value in params.items())
        assert all(name.endswith("_") or name.startswith("_") for name in vars(estimator).keys() - params)
        with pytest.raises(NotFittedError):
            clone(estimator).estimate()

    def test_same_seed_same_result_after_refit_pickle_and_pipeline(self):
        estimator = self.make().fit(self.problem())
        halfway = pickle.loads(pickle.dumps(estimator))
        result = estimator.estimate()
        assert halfway.estimate() == result
        assert make_pipeline(estimator).fit(self.problem())[-1].estimate() == result

    def test_no_batch_is_larger_than_batch_size(self, monkeypatch):
        sizes, problem, run_points = [], self.problem(), uq.Model.run_points
        own = getattr(problem, "models", [getattr(problem, "model", None)])

        def counting(model, X, *args):
            sizes.extend([len(X)] * (model in own))
            return run_points(model, X, *args)

        size = max(self.usual_result().n_calls // 50, 2)
        monkeypatch.setattr(uq.Model, "run_points", counting)
        assert_near(quietly(self.make(batch_size=size), problem), self.truth)
        assert max(sizes[self.whole_batches :]) <= size

    def test_same_result_on_two_workers(self):
        usual = self.usual_result()
        with joblib.parallel_config(backend="threading"):
            assert quietly(self.make(), self.problem(n_jobs=2)) == usual

    def test_takes_any_random_state_and_leaves_the_global_one_alone(self):
        if not self.random:
            pytest.skip("the method draws no random number")
        before = pickle.dumps(np.random.get_state())  # noqa: NPY002
        states = [np.random.default_rng(1), np.random.RandomState(1), None]
        results = [quietly(self.make(random_state=state), self.problem()) for state in states]
        assert results[0] != results[1]
        assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002

    def test_second_estimate_is_free_and_extra_calls_refine(self):
        problem = self.problem()
        estimator = self.make().fit(problem)
        first = estimator.estimate()
        assert estimator.estimate() == first
        assert problem.model.n_calls == first.n_calls
        if not self.refinable:
            with pytest.raises(ValueError, match="extra_calls"):
                estimator.estimate(extra_calls=100)
            return
        refined = estimator.estimate(extra_calls=3 * first.n_calls)
        assert first.n_calls < refined.n_calls == problem.model.n_calls <= 4 * first.n_calls
        assert_near(refined, self.truth)

    def test_a_loose_target_stops_sooner(self):
        if "target_relative_error" not in self.estimator.get_params():
            pytest.skip("the method has no running error")
        budget = 10 * self.estimator.budget
        result = quietly(self.make(budget=budget, target_relative_error=0.2), self.problem())
        assert result.relative_error <= 0.2
        assert result.n_calls < budget / 2

    @pytest.mark.parametrize(
        ("name", "value"),
        [("budget", 0), ("budget", 2.5), ("batch_size", 0), ("confidence", 95), ("random_state", "a")],
    )
    def test_a_bad_argument_is_named_before_any_call(self, name, value):
        if name not in self.estimator.get_params():
            pytest.skip(f"the method has no {name}")
        problem = self.problem()
        with pytest.raises(ValueError, match=name):
            self.make(**{name: value}).fit(problem)
        assert problem.model.n_calls == 0

    def test_something_other_than_a_problem_is_refused(self):
        with pytest.raises(TypeError, match="Problem"):
            self.make().fit(diagonal)


class ProbabilityContract(EstimatorContract):
    """What every estimator of a failure probability adds, with the cases that trip such methods up."""

    samples = True

    def test_needs_a_threshold(self):
        with pytest.raises(ValueError, match="above= or below="):
            self.make().fit(normal_problem(diagonal))

    def test_the_side_and_the_units_of_the_output_do_not_matter(self):
        reference = self.usual_result()
        for factor in (1e-12, -1e12):
            side = {"above" if factor > 0 else "below": 2 * factor}
            result = quietly(self.make(), normal_problem(lambda X, k=factor: k * diagonal(X), **side))
            assert result.value == pytest.approx(
                reference.value, rel=1e-3, abs=np.nan_to_num(reference.std_error)
            )

    def test_physical_inputs_by_name(self):
        inputs = uq.Inputs(
            {
                "strength": uq.marginal("lognormal", mean=300, std=30),
                "area": 100 * np.pi,
                "load": stats.norm(75e3, 5e3),
            }
        )
        problem = uq.Problem(lambda strength, area, load: strength - load / area, inputs, below=0)
        estimator = self.make()
        result = quietly(estimator, problem)
        if not self.samples:
            assert result.value == pytest.approx(2.91982e-2, rel=0.05)
            return
        assert_near(result, 2.91982e-2)
        strength, area, load = estimator.failure_samples_.T
        assert len(strength) == len(estimator.failure_weights_) > 0
        assert np.all(strength <= load / area)
        assert estimator.failure_weights_.sum() == pytest.approx(1)

    def test_an_event_that_is_not_rare(self):
        result = quietly(self.make(), uq.Problem(lambda X: X[:, 0], [stats.uniform()], below=0.9))
        assert_near(result, 0.9, at_most=0.05)
        assert result.reliability_index == pytest.approx(stats.norm.isf(result.probability))
        assert result.interval[1] <= 1 or not self.samples

    def test_a_certain_event(self):
        result = quietly(self.make(), normal_problem(lambda X: X[:, 0], below=100))
        assert result.value == pytest.approx(1, abs=0.02)

    def test_an_impossible_event_is_flagged_and_bounded(self):
        problem = uq.Problem(lambda X: X[:, 0] - X[:, 1], [stats.uniform(2, 1), stats.uniform()], below=0)
        with pytest.warns(uq.ReliabilityWarning):
            result = self.make().fit(problem).estimate()
        assert not result.reliable
        if self.samples:
            assert result.value == 0 < result.interval[1]

    @pytest.mark.parametrize("func", [lambda X: np.floor(X[:, 0]), lambda X: 2 * (X[:, 0] >= 2)])
    def test_stepped_and_pass_fail_outputs_are_right_or_flagged(self, func):
        result = quietly(self.make(), normal_problem(func, above=2))
        if self.samples or result.reliable:
            assert_near(result, stats.norm.sf(2), at_most=0.3 if result.reliable else 1)

    @pytest.mark.parametrize(("on_error", "tails"), [("failure", 2), ("safe", 1)])
    def test_crashed_runs_count_as_told(self, on_error, tails):
        problem = normal_problem(
            lambda X: np.where(X[:, 0] < -2, np.nan, X[:, 0]), above=2, on_error=on_error
        )
        result = quietly(self.make(), problem)
        if self.samples:
            assert_near(result, tails * stats.norm.sf(2))
            assert result.diagnostics["crashed_share"] > 0
        else:
            assert not result.reliable or result.value == pytest.approx(tails * stats.norm.sf(2), rel=0.01)

    @pytest.mark.parametrize(
        ("system", "level", "truth"),
        [("any", 2, 1 - stats.norm.cdf(2) ** 2), ("all", 1, stats.norm.sf(1) ** 2)],
    )
    def test_systems_whose_outputs_have_different_units(self, system, level, truth):
        problem = normal_problem(
            lambda X: X * [1e-6, -1e6], above=[level * 1e-6, None], below=[None, -level * 1e6], system=system
        )
        assert_near(quietly(self.make(), problem), truth)
