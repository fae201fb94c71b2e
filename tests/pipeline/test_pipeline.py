import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import uqlearn as uq
from tests.contract import ProbabilityContract, assert_near, diagonal, normal_problem, quietly

TAIL = stats.norm.sf(3)


def quick(surrogate="auto", **options):
    options = {"estimator": uq.CrossEntropy(budget=8000), "budget": 60, "batch_size": 20, **options}
    return uq.SurrogatePipeline(surrogate, random_state=0, **options)


class TestContract(ProbabilityContract):
    estimator = uq.SurrogatePipeline(uq.Kriging(), uq.MonteCarlo(budget=20_000), budget=100, batch_size=18)
    whole_batches = 1

    def test_physical_inputs_by_name(self):
        inputs = uq.Inputs(
            {
                "strength": uq.marginal("lognormal", mean=300, std=30),
                "area": 100 * np.pi,
                "load": stats.norm(75e3, 5e3),
            }
        )
        pipe = self.make()
        assert_near(
            quietly(pipe, uq.Problem(lambda strength, area, load: strength - load / area, inputs, below=0)),
            2.91982e-2,
        )
        strength, area, load = pipe.X_.T
        assert pipe.y_ == pytest.approx(strength - load / area)
        assert pipe.surrogate_.predict([[280, 100 * np.pi, 8e4]]) == pytest.approx(280 - 800 / np.pi, abs=0.1)


def test_the_flood_problem_from_200_runs():
    benchmark = uq.problems.load("flood-8")
    pipe = quick(budget=200, batch_size=30).fit(benchmark.problem)
    result = pipe.estimate()
    assert result.reliable
    assert pipe.check_.passed
    assert result.value == pytest.approx(benchmark.probability, rel=0.03)
    assert result.n_calls == benchmark.problem.model.n_calls == len(pipe.X_) <= 200


def test_all_four_branches_are_found_and_asked_for_in_batches():
    benchmark, sizes = uq.problems.load("four-branch-2"), []

    def model(X):
        sizes.append(len(X))
        return benchmark.problem.model.func(X)

    result = quick(budget=88, batch_size=12).fit(normal_problem(model, above=0)).estimate()
    assert result.value == pytest.approx(benchmark.probability, rel=0.06)
    assert sizes[0] == 16
    assert set(sizes[1:]) == {12}


@pytest.mark.parametrize("correction", ["auto", "never"])
@pytest.mark.parametrize(
    ("name", "surrogate"), [("four-branch-2", LinearRegression()), ("flood-8", uq.PolynomialChaos(degree=2))]
)
def test_a_poor_surrogate_is_never_wrong_and_reliable(name, surrogate, correction):
    benchmark = uq.problems.load(name)
    pipe = quick(surrogate, budget=200, batch_size=60, correction=correction)
    result = quietly(pipe, benchmark.problem)
    assert result.reliable == (name == "flood-8")
    if result.reliable:
        assert_near(result, benchmark.probability, at_most=0.1)


def test_the_correction_removes_a_surrogates_bias():
    pipe = quick(LinearRegression(), budget=4000, batch_size=500, correction="always")
    result = quietly(pipe, normal_problem(lambda X: X[:, 0] - 0.3 * X[:, 1] ** 2, above=2))
    grid, weights = np.polynomial.hermite_e.hermegauss(60)
    assert_near(result, weights @ stats.norm.sf(2 + 0.3 * grid**2) / weights.sum(), at_most=0.1)
    assert result.diagnostics["corrected"]
    assert result.n_calls == len(pipe.X_) == 4000


def test_the_correcting_runs_are_asked_for_in_batches_too():
    sizes = []

    def model(X):
        sizes.append(len(X))
        return diagonal(X)

    pipe = quick(LinearRegression(), budget=100, batch_size=10, correction="always")
    assert quietly(pipe, normal_problem(model, above=3)).diagnostics["correction_calls"] >= 50
    assert max(sizes[1:]) == 10 and sum(sizes) == 100


def test_a_correction_with_no_wrong_sign_still_has_a_width():
    result = quick(budget=200, correction="always").fit(normal_problem(diagonal, above=3)).estimate()
    assert_near(result, TAIL)
    assert result.relative_error > 1 / result.diagnostics["correction_calls"]


@pytest.mark.parametrize(
    "surrogate",
    [
        make_pipeline(
            StandardScaler(),
            MLPRegressor(hidden_layer_sizes=(8,), activation="tanh", solver="lbfgs", max_iter=100),
        ),
        GradientBoostingRegressor(n_estimators=60, learning_rate=0.3),
        PoissonRegressor(alpha=0),
        GridSearchCV(uq.PolynomialChaos(), {"degree": [1, 3]}, cv=2),
    ],
    ids=["network", "boosting", "glm", "search"],
)
def test_foreign_regressors(surrogate):
    problem = normal_problem(lambda X: np.exp(diagonal(X) / 3), above=np.e)
    assert_near(quietly(quick(surrogate, budget=800, batch_size=250), problem), TAIL)


@pytest.mark.parametrize("surrogate", ["auto", LogisticRegression(C=1e4)])
def test_a_pass_fail_output_needs_the_correction_only_with_a_foreign_classifier(surrogate):
    pipe = quick(surrogate, budget=200, batch_size=30)
    result = quietly(pipe, normal_problem(lambda X: diagonal(X) > 3, above=1))
    assert_near(result, TAIL)
    assert result.diagnostics["corrected"] == (surrogate != "auto")
    # One wrong sign far from the boundary can leave sixty correcting runs too wide to pass.
    assert result.reliable or (surrogate != "auto" and result.causes == ("wide_interval",))
    assert pipe.surrogate_.predict([[4, 4], [0, 0]]).tolist() == [True, False]


def test_a_list_is_decided_by_cross_validation_and_nested_parameters_reach_a_part():
    problem = normal_problem(lambda X: X[:, 0] - X[:, 1] ** 2, above=2)
    pipe = quick([KNeighborsRegressor(), uq.PolynomialChaos(degree=1), uq.PolynomialChaos(degree=2)]).fit(
        problem
    )
    assert pipe.surrogate_.degree == 2
    assert not quick(uq.PolynomialChaos()).set_params(surrogate__degree=1).fit(problem).check_.passed


def test_runs_that_the_user_has_cost_nothing_and_are_matched_by_name():
    inputs = uq.Inputs({"a": stats.norm(), "b": stats.norm()})
    problem = uq.Problem(lambda a, b: a + 0.1 * b, inputs, above=3 * np.hypot(1, 0.1))
    frame = pd.DataFrame(inputs.sample(40, random_state=0), columns=inputs.names)
    pipe = quick(budget=25, batch_size=6).fit(problem, runs=(frame[["b", "a"]], frame.a + 0.1 * frame.b))
    result = pipe.estimate()
    assert_near(result, TAIL)
    assert result.n_calls == problem.model.n_calls == len(pipe.X_) - 40 <= 25


def test_a_one_shot_design_that_misses_the_threshold_is_inconclusive():
    pipe = quick(active=False, correction="never")
    with pytest.warns(uq.ReliabilityWarning, match="Inconclusive"):
        pipe.fit(normal_problem(lambda X: X[:, 0], above=6)).estimate()
    assert len(pipe.history_) == 1


def test_a_crash_loses_no_finished_run():
    calls = []

    def model(x):
        calls.append(x)
        return np.nan if len(calls) == 30 else x.sum()

    pipe = quick()
    with pytest.raises(uq.ModelError) as caught:
        pipe.fit(normal_problem(uq.Model(model, vectorized=False), above=4))
    assert len(caught.value.X) == len(pipe.X_) == len(calls) - 1
    assert pipe.y_ == pytest.approx(pipe.X_.sum(axis=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surrogate": "kriging"}, "surrogate must be"),
        ({"surrogate": uq.Kriging}, "surrogate must be"),
        ({"surrogate": []}, "surrogate must be"),
        ({"surrogate": uq.Kriging(kernel="nonsense")}, "kernel"),
        ({"surrogate": [uq.Kriging(), LogisticRegression()]}, "mixes"),
        ({"estimator": LinearRegression()}, "estimator must be"),
        ({"estimator": uq.MonteCarlo(design="grid")}, "design"),
        ({"correction": True}, "correction"),
        ({"cv": 1}, "cv"),
        ({"batch_size": 0}, "batch_size"),
    ],
)
def test_a_bad_part_is_named_before_any_run(options, message):
    problem = normal_problem(diagonal, above=3)
    with pytest.raises((TypeError, ValueError), match=message):
        quick(**options).fit(problem)
    assert problem.model.n_calls == 0


def test_auto_finds_a_rotated_subspace():
    problem = normal_problem(lambda X: np.sin(X.sum(axis=1) / 2), 8)
    swap = uq.SurrogateSwap(budget=90, random_state=0).fit(problem)
    assert swap.history_[-1]["surrogate"] == "WarpedKriging, rotated"
    X = problem.inputs.sample(500, random_state=1)
    assert np.mean((swap.surrogate_.predict(X) - problem.model(X)) ** 2) < 0.01
