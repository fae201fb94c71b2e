"""What every method does about a crash in mid-study, and about a rare value that no run has met."""

import warnings

import numpy as np
import pytest
from scipy import stats
from sklearn.pipeline import make_pipeline

import uqlearn as uq
from tests.contract import normal_problem, quietly


def valve(chance):
    inputs = uq.Inputs(
        {"load": stats.norm(100, 15), "cap": stats.norm(200, 20), "stuck": stats.bernoulli(chance)}
    )
    return uq.Problem(lambda load, cap, stuck: cap * (1 - 0.5 * stuck) - load, inputs, below=0)


@pytest.mark.parametrize(
    "estimator",
    [uq.CrossEntropy(budget=1000), uq.SubsetSimulation(budget=1000), uq.Moments(budget=1000)],
    ids=lambda estimator: type(estimator).__name__,
)
def test_a_late_crash_hands_over_every_finished_run_and_leaves_no_false_result(estimator):
    calls = []

    def model(x):
        calls.append(x)
        return np.nan if len(calls) == 900 else x.sum()

    problem = normal_problem(uq.Model(model, vectorized=False), above=4)
    with pytest.raises(uq.ModelError) as caught:
        estimator.set_params(random_state=0).fit(problem).estimate()
    assert len(caught.value.X) == len(calls) - 1
    assert caught.value.y == pytest.approx(caught.value.X.sum(axis=1))
    with pytest.raises((RuntimeError, ValueError), match="fit"):
        estimator.estimate()


def test_a_threshold_too_few_loses_no_run():
    with pytest.raises(ValueError, match="2 outputs") as caught:
        uq.MonteCarlo(budget=50).fit(normal_problem(lambda X: X, below=0)).estimate()
    assert caught.value.y.shape == (50, 2)


def test_crashes_and_a_likely_failure_show_in_the_printed_result():
    problem = normal_problem(lambda X: np.where(X[:, 0] < 1, np.nan, 1), below=0, on_error="failure")
    text = repr(uq.MonteCarlo(random_state=0).fit(problem).estimate())
    assert "84% of the runs" in text
    assert "check above= against below=" in text


@pytest.mark.parametrize(
    "estimator",
    [
        uq.FORM(),
        uq.SORM(),
        uq.Moments(budget=64),
        uq.SurrogatePipeline(
            uq.PolynomialChaos(degree=1), uq.MonteCarlo(budget=1000), budget=30, active=False
        ),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_a_rare_discrete_value_that_was_never_run_is_named(estimator):
    result = quietly(estimator.set_params(random_state=0), valve(3e-6))
    assert "'stuck'" in " ".join(result.warnings)


@pytest.mark.parametrize(
    "swap", [[], [uq.SurrogateSwap(uq.PolynomialChaos(degree=1), budget=30, active=False, random_state=0)]]
)
def test_such_an_input_gets_no_certain_index_of_zero(swap):
    steps = make_pipeline(*swap, uq.SobolIndices(budget=100, random_state=0))
    with pytest.warns(uq.ReliabilityWarning, match="'stuck' was 0 in every run"):
        steps.fit(valve(3e-6))


def test_a_value_far_rarer_than_failure_is_no_concern():
    assert uq.CrossEntropy(budget=2000, random_state=0).fit(valve(1e-12)).estimate().reliable


@pytest.mark.parametrize("spoil", [lambda X: X * [1000, 1, 1], lambda X: X[:, [0, 2, 1]]])
def test_runs_in_the_wrong_units_or_order_are_flagged(spoil):
    inputs = uq.Inputs({"a": stats.norm(3, 0.2), "b": 0.5, "c": stats.uniform()})
    X = inputs.sample(50, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", uq.ReliabilityWarning)
        sobol = uq.SobolIndices(random_state=0).fit(spoil(X), X.sum(axis=1), inputs=inputs)
    assert "order and units" in " ".join(sobol.warnings_)
