import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.contract import diagonal, normal_problem
from uqlearn.core._evaluator import Evaluator

U = np.random.default_rng(0).standard_normal((6, 2))


def test_the_budget_is_enforced_before_the_model_is_called():
    problem = normal_problem(diagonal, above=1)
    with pytest.raises(RuntimeError, match="5 left"):
        Evaluator(problem, 5).margin(U)
    assert problem.model.n_calls == 0


@pytest.mark.parametrize("on_error", ["raise", "failure", "safe"])
def test_a_model_that_always_crashes_is_an_error_whatever_crashes_count_as(on_error):
    problem = normal_problem(lambda X: X[:, 7], above=1, on_error=on_error)
    with pytest.raises(uq.ModelError, match="IndexError"):
        uq.MonteCarlo(budget=100).fit(problem).estimate()


def test_a_batch_that_crashes_whole_keeps_the_number_of_outputs():
    problem = normal_problem(lambda X: np.where(X > 5, np.nan, X), above=1, system="all", on_error="failure")
    evaluator = Evaluator(problem, 20)
    evaluator.margin(U)
    assert evaluator.margins_of(evaluator.run_standard(U + 10)).tolist() == [[np.inf, np.inf]] * 6


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("correlation", [0, 0.6])
def test_the_gradient_passes_through_marginals_copula_constants_and_sign(given, correlation):
    copula = uq.GaussianCopula(correlation) if correlation else None
    inputs = uq.Inputs({"a": stats.lognorm(0.5), "k": 3.0, "b": stats.norm(1, 2)}, copula)
    gradient = (lambda a, k, b: np.column_stack([k * b, a * b, k * a])) if given else None
    evaluator = Evaluator(
        uq.Problem(uq.Model(lambda a, k, b: a * k * b, gradient=gradient), inputs, below=0), 99
    )
    a, _, b = inputs.from_standard(U).T
    expected = -3 * np.column_stack([a * b / 2 + 2 * correlation * a, 2 * np.sqrt(1 - correlation**2) * a])
    assert evaluator.margin_gradient(U, evaluator.run_standard(U)) == pytest.approx(expected, rel=1e-4)
    assert evaluator.n_calls == 6 * (1 + evaluator.gradient_cost) == (6 if given else 18)


def test_the_record_of_runs_is_bounded_even_and_keeps_its_crashes():
    problem = normal_problem(lambda X: np.where(X[:, 0] % 3, X[:, 0], np.nan), 1, above=0, on_error="safe")
    evaluator = Evaluator(problem, 50_000)
    for block in np.array_split(np.arange(50_000.0)[:, np.newaxis], 7):
        evaluator.run(block)
    kept = evaluator.kept()
    assert kept.X[:, 0].tolist() == evaluator.kept_calls().tolist()
    assert np.histogram(kept.X[:, 0], 10, (0, 50_000))[0] == pytest.approx(5000 / 8, abs=5)
    assert np.array_equal(kept.crashed, kept.X[:, 0] % 3 == 0)


def test_the_record_of_a_sobol_design_fills_the_space():
    problem = normal_problem(diagonal, above=1)
    evaluator = Evaluator(problem, 2**17)
    evaluator.run(problem.inputs.sample(2**17, "sobol", random_state=0))
    for column in evaluator.kept().X.T:
        assert stats.kstest(column, "norm").statistic < 0.03


def test_a_first_run_of_several_outputs_may_be_nan():
    def gives_up(X):
        return np.where(X[:, :1] > 0, np.nan, X[:, :1] * np.ones(4))

    evaluator = Evaluator(uq.Problem(gives_up, uq.Inputs.standard_normal(1), on_error="skip"), 10)
    first, second = (evaluator.run_whole(np.array([[x]])) for x in (1.0, -1.0))
    assert first.crashed.all() and second.outputs.tolist() == [[-1] * 4]


def test_the_margins_of_many_outputs_are_found_a_block_at_a_time():
    sizes, levels = [], np.linspace(0, 1, 300)

    def curve(X):
        sizes.append(len(X))
        return X[:, :1] * levels

    evaluator = Evaluator(uq.Problem(curve, uq.Inputs.standard_normal(1), above=2, system="any"), 10**6)
    U = np.random.default_rng(0).standard_normal((40_000, 1))
    evaluator.margin(U[:10])
    assert np.array_equal(evaluator.margin(U) >= 0, U[:, 0] >= 2)
    assert max(sizes) < 10_000 and sum(sizes) == evaluator.n_calls == 40_010
