import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import uqlearn as uq
from tests.sensitivity.cases import (
    ISHIGAMI_FIRST,
    ISHIGAMI_TOTAL,
    assert_index,
    ishigami,
    quietly,
    runs_of,
    uniform_problem,
)

METHODS = [("pick-freeze", 2**15, 0.01), ("surrogate", 100, 1e-8), ("neighbors", 4000, 0.05)]


def sobol(**params):
    return uq.SobolIndices(**{"random_state": 0, **params})


def product_and_sum():
    return uniform_problem(lambda X: X[:, 0] * X[:, 1] + X[:, 2], 3)


def steps():
    """A product of two steps and an unused input, with its first-order and total indices."""
    problem = uniform_problem(lambda X: (1 + 3 * (X[:, 0] > 0.37)) * (1 + (X[:, 1] > 0.71)), 3)
    parts = np.array([9 * 0.37 * 0.63 / (1 + 3 * 0.63) ** 2, 0.71 * 0.29 / 1.29**2, 0])
    variance = parts.sum() + parts[0] * parts[1]
    return problem, parts / variance, parts * (1 + parts[[1, 0, 2]]) / variance


def test_the_default_is_exact_on_a_smooth_model_and_saves_calls():
    analyser = sobol(budget=5000).fit(ishigami())
    assert_index(analyser, "first_order", ISHIGAMI_FIRST, 1e-4)
    assert_index(analyser, "total_order", ISHIGAMI_TOTAL, 1e-4)
    assert analyser.method_ == "surrogate" and analyser.check_.passed and analyser.n_calls_ <= 1024


@pytest.mark.parametrize("idle", [0, 8])
def test_an_exact_fit_to_the_first_runs_does_not_hide_a_rare_effect(idle):
    # The first 128 runs miss the jump more often than not, and it holds a third of the variance.
    problem = uniform_problem(lambda X: X[:, 0] + 3.2 * (X[:, 1] > 0.996), 2 + idle)
    linear = make_pipeline(PolynomialFeatures(1), Ridge(1e-9))
    for seed in range(4):
        analyser = quietly(sobol(surrogate=linear, random_state=seed), problem)
        assert analyser.method_ == "pick-freeze" and analyser.total_order_interval_[1, 1] > 0.25
        assert analyser.n_calls_ <= 5000


def test_the_default_finishes_pick_freeze_on_a_discontinuous_model():
    problem, first, total = steps()
    analyser = sobol(budget=2560).fit(problem)
    assert analyser.method_ == "pick-freeze" and analyser.n_calls_ == 2560 and analyser.reliable_
    assert_index(analyser, "first_order", first, 0.06)
    assert_index(analyser, "total_order", total, 0.06)


def test_a_control_variate_narrows_the_intervals_without_bias():
    problem = uniform_problem(lambda X: X[:, 0] + 2 * X[:, 1] + 0.2 * np.sin(400 * np.pi * X[:, 2]), 3)
    truth = np.array([1 / 12, 4 / 12, 0.02]) / (5 / 12 + 0.02)
    plain, controlled = (sobol(budget=640, method=method).fit(problem) for method in ("pick-freeze", "auto"))
    assert controlled.method_ == "pick-freeze"
    assert (
        np.ptp(controlled.first_order_interval_, axis=1).sum()
        < np.ptp(plain.first_order_interval_, axis=1).sum()
    )
    assert_index(controlled, "first_order", truth, 0.06)
    assert_index(controlled, "total_order", truth, 0.06)


def test_pick_freeze_intervals_cover():
    fits = [sobol(budget=640, method="pick-freeze", random_state=seed).fit(ishigami()) for seed in range(40)]
    low, high = np.array(
        [np.vstack([fit.first_order_interval_, fit.total_order_interval_]) for fit in fits]
    ).T
    truth = np.concatenate([ISHIGAMI_FIRST, ISHIGAMI_TOTAL])[:, np.newaxis]
    assert np.mean((low <= truth) & (truth <= high)) >= 0.9
    assert np.mean(high - low) < 0.3


@pytest.mark.parametrize(("method", "budget", "tolerance"), METHODS)
def test_second_order(method, budget, tolerance):
    analyser = sobol(method=method, budget=budget, second_order=True).fit(product_and_sum())
    assert_index(analyser, "first_order", np.array([3, 3, 12]) / 19, tolerance)
    assert_index(analyser, "second_order", np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]) / 19, tolerance)
    assert "x1 × x2" in repr(analyser) and "x1 * x2" in str(analyser)


@pytest.mark.parametrize(("method", "budget", "tolerance"), METHODS)
def test_groups_hold_their_inner_interactions(method, budget, tolerance):
    analyser = sobol(method=method, budget=budget, groups={"pair": ["x1", "x2"]}).fit(product_and_sum())
    assert analyser.names_ == ["pair", "x3"]
    assert_index(analyser, "first_order", np.array([7, 12]) / 19, tolerance)
    assert_index(analyser, "total_order", np.array([7, 12]) / 19, tolerance)


def test_the_groups_of_a_salib_problem_are_the_default():
    spec = {"num_vars": 3, "names": ["a", "b", "c"], "bounds": [[0, 1]] * 3, "groups": ["g", "h", "g"]}
    problem = uq.Problem(lambda X: X.sum(axis=1), uq.Inputs.from_salib(spec))
    assert sobol(budget=50).fit(problem).to_frame()["first_order"].to_dict() == pytest.approx(
        {"g": 2 / 3, "h": 1 / 3}
    )
    assert sobol(budget=50, groups={}).fit(problem).names_ == ["a", "b", "c"]
    assert sobol(budget=50, groups=[[0, "b"]]).fit(problem).names_ == ["a+b", "c"]


@pytest.mark.parametrize(("method", "budget", "tolerance"), METHODS)
def test_a_discrete_input(method, budget, tolerance):
    def model(X):
        assert set(X[:, 0]) <= {0, 1}
        return X.sum(axis=1)

    analyser = sobol(method=method, budget=budget).fit(
        uq.Problem(model, [stats.bernoulli(0.5), stats.uniform()])
    )
    assert_index(analyser, "first_order", np.array([0.75, 0.25]), tolerance)


@pytest.mark.parametrize(("method", "budget", "tolerance"), METHODS)
def test_outputs_each_and_aggregated(method, budget, tolerance):
    problem = uq.Problem(lambda X: X @ [[0, 1, 2], [0, 1, 4]], uq.Inputs.standard_normal(2))
    analyser = sobol(method=method, budget=budget).fit(problem)
    assert_index(analyser, "first_order", np.array([[np.nan] * 2, [0.5, 0.5], [0.2, 0.8]]), tolerance)
    assert_index(analyser, "aggregated_first_order", np.array([5, 17]) / 22, tolerance)
    assert analyser.reliable_


def test_a_negative_estimate_is_kept_and_marked():
    fits = (sobol(budget=640, method="pick-freeze", random_state=seed).fit(ishigami()) for seed in range(50))
    analyser = next(fit for fit in fits if fit.first_order_[2] < 0)
    assert (
        analyser.first_order_interval_[2, 0]
        < analyser.first_order_[2]
        < 0
        <= analyser.first_order_interval_[2, 1]
    )
    assert "not distinguishable from 0" in str(analyser)


@pytest.mark.parametrize(("method", "budget", "tolerance"), METHODS)
def test_dependent_inputs_are_refused_unless_grouped(method, budget, tolerance):
    copula = uq.GaussianCopula([[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]])
    problem = uq.Problem(lambda X: X.sum(axis=1), uq.Inputs([stats.norm()] * 3, copula))
    with pytest.raises(ValueError, match="ShapleyEffects"):
        sobol(method=method).fit(problem)
    assert problem.model.n_calls == 0
    analyser = sobol(method=method, budget=budget, groups=[["x1", "x3"]]).fit(problem)
    assert_index(analyser, "first_order", np.array([0.75, 0.25]), tolerance)


@pytest.mark.parametrize("link", [lambda x: x, np.square])
def test_dependent_columns_are_refused_unless_grouped(link):
    X = np.random.default_rng(0).normal(size=(1000, 3))
    X[:, 1] += link(X[:, 0])
    with pytest.raises(ValueError, match=r"x1.*x2.*ShapleyEffects"):
        sobol().fit(X, X[:, 0] + X[:, 2])
    assert_index(sobol(groups=[[0, 1]]).fit(X, X[:, 0] + X[:, 2]), "first_order", np.array([0.5, 0.5]), 0.08)


@pytest.mark.parametrize("method", ["pick-freeze", "auto"])
def test_an_enlarged_study_pays_only_for_its_new_points(method, tmp_path):
    def rough(X):
        return np.sin(300 * X.sum(axis=1))

    copula = uq.GaussianCopula([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
    inputs = uq.Inputs([stats.gumbel_r(), stats.norm(), stats.gamma(2)], copula)
    problem = uq.Problem(uq.Model(rough, store=tmp_path / "runs"), inputs)
    for budget in (130, 2400):
        analyser = sobol(budget=budget, method=method, groups=[[0, 1]]).fit(problem)
    assert problem.model.n_calls == analyser.n_calls_


def test_given_runs_with_and_without_their_law():
    problem = ishigami()
    X, y = runs_of(problem, 400)
    assert_index(sobol().fit(X, y), "total_order", ISHIGAMI_TOTAL, 0.12)
    frame = pd.DataFrame(X, columns=problem.inputs.names).iloc[:, ::-1]
    assert_index(sobol().fit(frame, y, inputs=problem.inputs), "total_order", ISHIGAMI_TOTAL, 1e-4)


def test_given_runs_of_a_discontinuous_model_go_to_neighbours():
    problem, first, total = steps()
    X, y = runs_of(problem, 4000)
    order = np.argsort(y)
    analyser = sobol().fit(X[order], y[order])
    assert_index(analyser, "first_order", first, 0.04)
    assert_index(analyser, "total_order", total, 0.05)


def test_noise_is_flagged():
    rng = np.random.default_rng(0)
    X = rng.random((300, 3))
    with pytest.warns(uq.ReliabilityWarning):
        sobol().fit(X, X[:, 0] + rng.normal(size=300))


def test_an_expansion_is_read_without_sampling():
    problem = product_and_sum()
    X, y = runs_of(problem, 60)
    chaos = uq.PolynomialChaos(problem.inputs).fit(X, y)
    for subject in (chaos, uq.Problem(chaos, problem.inputs)):
        analyser = sobol().fit(subject)
        assert_index(analyser, "total_order", np.array([4, 4, 12]) / 19, 1e-10)
        assert analyser.n_calls_ == 0
    lawless = uq.PolynomialChaos().fit(X, y)
    np.testing.assert_allclose(sobol().fit(lawless).total_order_, lawless.total_order_)


def test_an_expansion_under_another_law_is_sampled():
    problem = product_and_sum()
    chaos = uq.PolynomialChaos(problem.inputs).fit(*runs_of(problem, 60))
    analyser = sobol(budget=2**14).fit(chaos, inputs=[stats.norm()] * 3)
    assert_index(analyser, "first_order", np.array([0, 0, 0.5]), 0.03)


def test_a_pipeline_as_the_surrogate_and_after_a_swap():
    quadratic = make_pipeline(PolynomialFeatures(2), Ridge(1e-9))
    truth = np.array([3, 3, 12]) / 19
    assert_index(sobol(budget=40, surrogate=quadratic).fit(product_and_sum()), "first_order", truth, 1e-3)
    swap = uq.SurrogateSwap(uq.PolynomialChaos(), budget=40, random_state=0)
    analyser = make_pipeline(swap, sobol()).fit(product_and_sum())[-1]
    assert_index(analyser, "first_order", truth, 1e-3)
    assert analyser.n_calls_ == 40


def test_a_poor_surrogate_is_flagged_and_its_intervals_still_hold():
    stumps = GradientBoostingRegressor(max_depth=1, n_estimators=15)
    with pytest.warns(uq.ReliabilityWarning, match="failed its check"):
        analyser = sobol(method="surrogate", budget=200, surrogate=stumps).fit(ishigami())
    low, high = analyser.total_order_interval_.T
    assert np.all((low <= ISHIGAMI_TOTAL) & (high >= ISHIGAMI_TOTAL))


def test_a_surrogate_s_error_widens_the_first_order_interval_that_it_belongs_to():
    problem = uniform_problem(lambda X: X[:, 0] + 0.08 * np.sin(8 * np.pi * X[:, 1]), 3)
    analyser = sobol(method="surrogate", budget=512, surrogate=Ridge(1e-9)).fit(problem)
    _, missed, idle = analyser.first_order_interval_[:, 1]
    assert idle < 0.0032 / (0.0032 + 1 / 12) < missed


def test_intervals_allow_for_an_expansion_that_explodes_in_the_tails():
    problem = uq.Problem(lambda X: X[:, 0] + 0.6 * np.sin(2 * X[:, 1]), uq.Inputs.standard_normal(2))
    fits = [quietly(sobol(budget=60, random_state=seed), problem) for seed in range(5)]
    assert np.median([abs(fit.total_order_[1] - 0.18 / 1.18) for fit in fits]) < 0.02
    assert (
        sum(low <= 0.18 / 1.18 <= high for low, high in (fit.total_order_interval_[1] for fit in fits)) >= 4
    )


def test_a_variance_carried_by_a_few_runs_is_flagged():
    problem = uq.Problem(lambda X: np.exp(4 * X.sum(axis=1)), uq.Inputs.standard_normal(2))
    assert "rests on" in quietly(sobol(budget=1000, method="pick-freeze"), problem).warnings_[0]
