"""The measured error: the bias that it removes, the interval that it gives, and the loop that gathers it."""

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

import uqlearn as uq
from tests.contract import assert_near, diagonal, normal_problem, quietly

sf = stats.norm.sf


def quick(surrogate="auto", seed=0, **options):
    return uq.SurrogatePipeline(surrogate, uq.CrossEntropy(budget=8000), random_state=seed, **options)


def test_a_rounded_output_adds_no_bias_that_the_interval_leaves_out():
    pipe = quick(LinearRegression(), budget=600, batch_size=200, correction="never")
    result = quietly(pipe, normal_problem(lambda X: np.floor(2 * diagonal(X)), above=7))
    assert_near(result, sf(3.5), std_errors=3, at_most=0.1)


@pytest.mark.parametrize(
    ("name", "budget", "tolerance"), [("portal-7", 130, 0.06), ("two-masses-8-rare", 220, 0.2)]
)
def test_engineering_models(name, budget, tolerance):
    benchmark = uq.problems.load(name)
    result = quietly(quick(budget=budget, batch_size=22, correction="never"), benchmark.problem)
    assert_near(result, benchmark.probability, at_most=tolerance)


def test_collapsed_runs_count_for_their_side_only():
    def sway(X):
        load = diagonal(X)
        return np.where(load > 3.6, 8000 + 100 * X[:, 0], 25 * np.exp(load / 4))

    result = quietly(quick(budget=70, batch_size=14), normal_problem(sway, 3, above=25 * np.exp(0.75)))
    assert_near(result, sf(3), at_most=0.03)


def test_a_model_that_only_fails_by_collapsing_is_classified():
    problem = normal_problem(lambda X: np.where(diagonal(X) > 3, 1e4, diagonal(X)), above=3.5)
    result = quietly(quick(budget=200, batch_size=25), problem)
    assert_near(result, sf(3), at_most=0.03)
    assert result.reliable and result.diagnostics["surrogate"] == "KrigingClassifier"


def test_each_output_of_a_system_has_its_own_surrogate():
    def model(X):
        return np.column_stack([np.exp(2 * X[:, 0]), np.maximum(X[:, 1], X[:, 2])])

    pipe = quick(budget=90, batch_size=15).fit(normal_problem(model, 3, above=[np.exp(6), 3.2], system="any"))
    assert_near(pipe.estimate(), 1 - stats.norm.cdf([3, 3.2, 3.2]).prod(), at_most=0.03)
    assert len(pipe.surrogate_.estimators_) == 2
    points = np.array([[3.0, 3.2, 0], [3.0, 0, 3.2]])
    assert pipe.surrogate_.predict(points) == pytest.approx(model(points), rel=0.03)


def test_gradients_train_the_surrogate():
    """Twenty values alone cannot fix a slope in thirty inputs."""
    slope = np.linspace(1, 2, 30) / np.linalg.norm(np.linspace(1, 2, 30))
    model = uq.Model(lambda X: X @ slope, gradient=lambda X: np.tile(slope, (len(X), 1)))
    result = quietly(quick(uq.WarpedKriging(rotate=True), budget=20), normal_problem(model, 30, above=3))
    assert_near(result, sf(3), at_most=0.03)
    assert result.n_calls <= 20


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(
    "copula", [None, uq.GaussianCopula(0.7 * np.eye(6) + 0.3)], ids=["alone", "correlated"]
)
def test_it_stops_early_only_after_taking_each_input_to_its_extremes(side, copula):
    inputs = uq.Inputs([stats.norm()] * 6, copula)
    pipe = quick(uq.PolynomialChaos(), budget=150).fit(uq.Problem(lambda X: X[:, 0], inputs, above=4.8))
    assert pipe.n_calls_ < 150
    assert np.all((side * pipe.X_).max(axis=0) > 4.8)


def test_a_branch_beyond_the_first_design_is_not_missed_in_silence():
    problem = normal_problem(lambda X: np.where(X[:, 7] < -3.9, 6, diagonal(X[:, :3])), 8, above=5)
    result = quietly(quick(budget=120, batch_size=16), problem)
    assert result.interval[1] > 10 * sf(5) or not result.reliable
    assert result.n_calls == 120


def test_each_value_of_a_discrete_input_is_run():
    chances, shifts = np.array([0.6, 0.005, 0.295, 0.1]), np.array([0, 1.8, -0.5, 0.3])
    inputs = uq.Inputs([stats.rv_discrete(values=(range(4), chances)), stats.norm()])
    problem = uq.Problem(lambda X: shifts[X[:, 0].astype(int)] + X[:, 1], inputs, above=4)
    pipe = quick(budget=80, batch_size=8)
    assert_near(quietly(pipe, problem), chances @ sf(4 - shifts), at_most=0.15)
    assert set(pipe.X_[:, 0]) == {0, 1, 2, 3}


def test_runs_alone_give_an_interval_that_shows_how_much_they_say():
    def model(X):
        return X[:, 0] + 0.6 * np.sin(2 * X[:, 1])

    grid, weights = np.polynomial.hermite_e.hermegauss(80)
    truth, problem = (
        weights @ sf(3.5 - 0.6 * np.sin(2 * grid)) / weights.sum(),
        normal_problem(model, above=3.5),
    )
    rng = np.random.default_rng(0)
    few, many = 0.5 * rng.normal(size=(12, 2)), rng.uniform([0, -4], [6, 4], size=(150, 2))
    vague, sharp = (quick(budget=0).fit(problem, runs=(X, model(X))) for X in (few, many))
    with pytest.warns(uq.ReliabilityWarning, match="Inconclusive"):
        assert vague.estimate().relative_error > 3 * sharp.estimate().relative_error
    assert_near(sharp.estimate(), truth, at_most=0.03)
    assert sharp.estimate().n_calls == problem.model.n_calls == 0


def test_a_correction_needs_a_budget():
    X = np.random.default_rng(0).normal(size=(20, 2))
    with pytest.raises(ValueError, match="needs new runs"):
        quick(budget=0, correction="always").fit(normal_problem(diagonal, above=1), runs=(X, diagonal(X)))


def test_an_output_that_spans_decades_is_learned_at_its_threshold():
    def life(X):
        return np.exp(20 - 3 * X[:, 0] + np.sin(X[:, 1]))

    grid, weights = np.polynomial.hermite_e.hermegauss(60)
    result = quietly(
        uq.SurrogatePipeline(budget=80, batch_size=12, random_state=0),
        normal_problem(life, below=np.exp(3.5)),
    )
    assert_near(result, weights @ sf(5.5 + np.sin(grid) / 3) / weights.sum(), at_most=0.05)
    assert result.reliable


def test_outputs_that_had_two_values_at_first_get_regressions_later():
    sizes = []

    def model(X):
        sizes.append(len(X))
        return X if len(sizes) > 1 else np.outer(np.where(X[:, 0] > 2, 4.0, 0.0), [1, 1])

    pipe = quick(budget=24, batch_size=8).fit(normal_problem(model, above=3, system="any"))
    assert pipe.history_[0]["surrogate"] == "KrigingClassifier"
    assert pipe.candidates_.dropna(subset="output").relative_error.notna().all()


def test_a_gradient_that_crashes_is_done_without():
    def gradient(X):
        raise RuntimeError("no adjoint")

    with pytest.warns(UserWarning, match="no adjoint"):
        result = quietly(quick(budget=30), normal_problem(uq.Model(diagonal, gradient=gradient), above=3))
    assert_near(result, sf(3), at_most=0.03)
