import numpy as np
import pytest
from scipy import special, stats
from sklearn.linear_model import LinearRegression

import uqlearn as uq
from tests.contract import diagonal, normal_problem, quietly
from tests.propagation.contract import MeanContract, as_swapped, coverage, growth, over_seeds, rmse

MEAN, VARIANCE = np.exp(0.045), np.exp(0.18) - np.exp(0.09)


class TestDefault(MeanContract):
    estimator = uq.Moments(budget=2000)


class TestEveryOptionAtOnce(MeanContract):
    estimator = uq.Moments(
        budget=2000, design="lhs", antithetic=True, stratify="auto", surrogate=LinearRegression()
    )


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"design": "random"}, 1.4),
        ({"design": "sobol"}, 0.4),
        ({"design": "halton"}, 0.5),
        ({"design": "lhs"}, 0.4),
        ({"design": "random", "antithetic": True}, 0.45),
        ({"design": "random", "stratify": [1, 1, 1]}, 0.25),
        ({"design": "random", "stratify": "auto"}, 0.3),
        ({"design": "random", "control": diagonal, "control_mean": 0}, 0.3),
        ({"design": "random", "control": lambda X: X}, 0.3),
        ({"design": "random", "surrogate": LinearRegression()}, 0.4),
    ],
)
def test_each_option_reduces_the_error_and_its_intervals_cover(options, most):
    results = over_seeds(uq.Moments(budget=1000, **options), normal_problem(growth, 3), 30)
    assert rmse(results, MEAN) < most * np.sqrt(VARIANCE / 1000)
    assert coverage([result.interval for result in results], MEAN) >= 0.8
    assert coverage([result.variance_interval for result in results], VARIANCE) >= 0.8
    assert np.mean([result.variance for result in results]) == pytest.approx(VARIANCE, rel=0.05)


def test_covariance_of_linear_outputs():
    matrix = np.array([[1, 2, 0], [1, -1, 0.0]])
    result = quietly(uq.Moments(random_state=0), normal_problem(lambda X: 1e8 + X @ matrix))
    assert result.covariance == pytest.approx(matrix.T @ matrix, abs=0.03)
    assert np.diag(result.covariance) == pytest.approx(result.variance)


def test_stratifying_by_name_skips_constants():
    problem = uq.Problem(lambda c, a, b: c * b, {"c": 2.0, "a": stats.norm(), "b": stats.uniform()})
    estimator = uq.Moments(budget=1000, design="random", stratify="b", random_state=0)
    assert quietly(estimator, problem).value == pytest.approx(1, abs=2e-3)
    assert estimator.direction_.tolist() == [0, 1]


def test_a_fitted_regressor_controls_without_a_pilot_and_its_bias_does_not_matter():
    X = np.random.default_rng(0).normal(size=(50, 2))
    fitted = LinearRegression().fit(X, 100 - 3 * growth(X))
    estimator = uq.Moments(budget=1000, design="random", random_state=0)
    result = estimator.fit(normal_problem(growth), estimator=fitted).estimate()
    assert abs(result.value - MEAN) < 4.5 * result.std_error
    assert result.diagnostics["variance_reduction"] > 5
    assert [row["n_calls"] for row in estimator.history_][-1] == 1000
    assert len(estimator.history_) > 4


@pytest.mark.parametrize(
    ("func", "law", "message"),
    [
        (lambda X: X[:, 0], stats.pareto(1.2), "no variance"),
        (lambda X: X[:, 0], stats.cauchy(), "no variance"),
        (lambda X: X[:, 0] == X.max(), stats.norm(), "A few of"),
        (lambda X: X[:, 0] > 9, stats.norm(), "same value"),
    ],
)
def test_a_sample_that_cannot_carry_an_interval_is_flagged(func, law, message):
    with pytest.warns(uq.ReliabilityWarning, match=message):
        uq.Moments(random_state=0).fit(uq.Problem(func, [law])).estimate()


@pytest.mark.parametrize(
    "func", [np.exp, lambda X: X + 50 * (X > 2.3), lambda X: 5 + X + 200 * (X > 3), np.floor]
)
def test_skew_a_second_mode_and_steps_are_not_mistaken_for_heavy_tails(func):
    assert quietly(uq.Moments(random_state=0), normal_problem(func, 1)).reliable


def test_replicates_that_agree_by_chance_still_give_an_interval():
    truth = 0.5 + 1e-5
    result = quietly(uq.Moments(random_state=0), uq.Problem(lambda X: truth > X, [stats.uniform()]))
    assert result.interval[0] < truth < result.interval[1]


def test_a_surrogates_error_widens_the_mean_and_the_variance():
    problem = as_swapped(normal_problem(lambda X: 2 * X[:, 0]), 0.1)
    result = quietly(uq.Moments(budget=20_000, random_state=0), problem)
    assert result.interval == pytest.approx((-0.196, 0.196), abs=0.01)
    assert result.variance_interval == pytest.approx((1.9**2, 2.1**2), rel=0.01)
    assert result.n_calls == 200


@pytest.mark.parametrize(
    "options",
    [
        {"design": "grid"},
        {"stratify": "x9"},
        {"stratify": ["x1", "x2"]},
        {"stratify": [0, 0]},
        {"control": 3},
        {"control_mean": 0},
        {"control_mean": [0, 1], "control": diagonal},
        {"surrogate": "kriging"},
        {"surrogate": LinearRegression(), "control": diagonal},
    ],
)
def test_bad_options_are_named_before_any_call(options):
    problem = normal_problem(growth)
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        uq.Moments(**options).fit(problem)
    assert problem.model.n_calls == 0


def test_sobol_replicates_stop_at_a_power_of_two():
    problem = uq.Problem(lambda X: np.sin(3 * X[:, 0]), [uq.marginal("uniform", low=0, high=1)])
    result = uq.Moments(random_state=0).fit(problem).estimate()
    assert result.n_calls == 15 * 512
    assert result.value == pytest.approx((1 - np.cos(3)) / 3, abs=5e-5)


def waves(X):
    return np.sin(X[:, 0]) * np.exp(X[:, 1] / 3) + np.cos(X[:, 2])


def test_its_own_control_beats_the_same_points_without_it_and_covers():
    problem, truth = normal_problem(waves, 3), np.exp(-0.5)
    own, plain = (over_seeds(uq.Moments(budget=2048, control=each), problem, 12) for each in (None, False))
    assert rmse(own, truth) < 0.6 * rmse(plain, truth)
    assert coverage([result.interval for result in own], truth) >= 0.75
    assert own[0].n_calls == plain[0].n_calls == 2048


def test_its_own_control_leaves_alone_an_output_that_it_cannot_follow():
    problem = normal_problem(lambda X: np.column_stack([X[:, 0] * X[:, 1], X[:, 0] > 1]))
    own, plain = (quietly(uq.Moments(control=each, random_state=0), problem) for each in (None, False))
    assert abs(own.value[0]) < 1e-10 and own.value[1] == plain.value[1]


def test_a_polynomial_that_fits_every_run_is_not_believed_beyond_them():
    cap = 4.2
    result = quietly(uq.Moments(random_state=0), normal_problem(lambda X: np.minimum(X[:, 0], cap) + X[:, 1]))
    assert result.interval[0] < cap * stats.norm.sf(cap) - stats.norm.pdf(cap) < result.interval[1]


def test_its_own_control_has_no_bias_where_a_discrete_input_depends_on_another():
    inputs = uq.Inputs([stats.bernoulli(0.3), stats.norm()], uq.GaussianCopula([[1, 0.7], [0.7, 1]]))
    result = quietly(uq.Moments(random_state=0), uq.Problem(lambda X: X[:, 0] * X[:, 1], inputs))
    assert abs(result.value - 0.7 * stats.norm.pdf(stats.norm.isf(0.3))) < 4.5 * result.std_error


def test_an_input_that_has_no_polynomials_still_gets_its_mean():
    result = quietly(uq.Moments(random_state=0), uq.Problem(lambda X: 1 / X[:, 0], [stats.zipf(3.5)]))
    assert abs(result.value - special.zeta(4.5) / special.zeta(3.5)) < 4.5 * result.std_error
