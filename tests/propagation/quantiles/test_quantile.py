import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.contract import assert_near, diagonal, normal_problem, quietly
from tests.propagation.contract import OutputContract, as_swapped, assert_close, coverage, over_seeds


def normal_shortfall(tail):
    return stats.norm.pdf(stats.norm.isf(tail)) / tail


class TestEmpirical(OutputContract):
    estimator = uq.Quantile(0.9, budget=2000)
    truth = np.exp(0.3 * stats.norm.ppf(0.9))


class TestPeaks(OutputContract):
    estimator = uq.Quantile(0.995, method="peaks", budget=2000)
    truth = np.exp(0.3 * stats.norm.ppf(0.995))


class TestImportance(OutputContract):
    estimator = uq.Quantile(1e-5, method="importance", budget=1000)
    truth = np.exp(0.3 * stats.norm.ppf(1e-5))


def test_an_extreme_level_in_thirty_inputs():
    estimator = uq.Quantile(1 - 1e-6, random_state=0)
    result = quietly(estimator, normal_problem(diagonal, 30))
    assert estimator.method_ == "importance"
    assert result.value == pytest.approx(stats.norm.isf(1e-6), rel=2e-3)
    assert result.expected_shortfall == pytest.approx(normal_shortfall(1e-6), rel=2e-3)


def test_a_lower_tail_of_several_outputs():
    result = quietly(uq.Quantile(0.05, random_state=0), normal_problem(lambda X: X * [1, 1e6]))
    assert_close(result, stats.norm.ppf(0.05) * np.array([1, 1e6]))
    assert result.expected_shortfall == pytest.approx(-normal_shortfall(0.05) * np.array([1, 1e6]), rel=0.06)
    assert np.all(result.interval[0] < result.interval[1])


def test_importance_sampling_refuses_several_outputs_and_auto_falls_back():
    problem = normal_problem(np.negative)
    with pytest.raises(ValueError, match="one output"):
        uq.Quantile(0.9999, method="importance").fit(problem)
    assert problem.model.n_calls == 1
    with pytest.warns(uq.ReliabilityWarning, match="cannot bound"):
        assert np.isinf(uq.Quantile(0.9999, random_state=0).fit(problem).estimate().interval[1]).all()


@pytest.mark.parametrize("level", [0.9, 1 - 1e-5])
def test_a_discrete_output(level):
    result = quietly(
        uq.Quantile(level, budget=4000, random_state=0), uq.Problem(np.positive, [stats.poisson(3)])
    )
    assert result.value == stats.poisson(3).ppf(level)


def test_an_output_that_never_leaves_its_plateau_is_flagged():
    with pytest.warns(uq.ReliabilityWarning, match="may have been missed"):
        uq.Quantile(1 - 1e-6, budget=1000, random_state=0).fit(
            normal_problem(lambda X: X[:, 0] > 50)
        ).estimate()


@pytest.mark.parametrize("level", [0.95, 0.05])
def test_the_wilks_bound_is_on_the_safe_side(level):
    results = over_seeds(uq.Quantile(level, method="wilks"), normal_problem(diagonal), 200)
    assert {result.n_calls for result in results} == {59}
    assert 0.89 <= coverage([result.interval for result in results], stats.norm.ppf(level)) < 1
    assert results[0].value == results[0].interval[level > 0.5]


@pytest.mark.parametrize(
    ("level", "confidence", "order"), [(0.95, 0.95, 3), (0.99, 0.9, 1), (0.001, 0.99, 2)]
)
def test_wilks_sample_size_is_the_least_that_earns_the_order(level, confidence, order):
    n = uq.wilks_sample_size(level, confidence, order=order)
    achieved = stats.binom.sf(order - 1, [n - 1, n], min(level, 1 - level))
    assert achieved[0] < confidence <= achieved[1]
    estimator = uq.Quantile(level, method="wilks", budget=n, confidence=confidence, random_state=0)
    result = quietly(estimator, normal_problem(diagonal))
    assert result.value == np.sort(estimator.outputs_)[-order if level > 0.5 else order - 1]


def test_wilks_refuses_too_few_runs():
    with pytest.raises(ValueError, match="takes 59 calls"):
        uq.Quantile(method="wilks", budget=58).fit(normal_problem(diagonal))


def test_peaks_extrapolate_a_pareto_tail_but_not_without_limit():
    problem = uq.Problem(np.positive, [stats.genpareto(0.3)])
    estimator = uq.Quantile(1 - 1e-4, method="peaks", n_peaks=1000, random_state=0)
    result = quietly(estimator, problem)
    assert_near(result, stats.genpareto(0.3).isf(1e-4))
    excesses = np.sort(estimator.outputs_)[-1000:] - result.diagnostics["threshold"]
    assert result.diagnostics["tail_shape"] == pytest.approx(
        stats.genpareto.fit(excesses, floc=0)[0], abs=0.005
    )
    with pytest.warns(uq.ReliabilityWarning, match="too far"):
        estimator.set_params(level=1 - 1e-8).fit(problem).estimate()
    with pytest.warns(uq.ReliabilityWarning, match="ties"):
        estimator.fit(normal_problem(np.floor, 1)).estimate()


def test_a_tail_without_a_variance_leaves_the_shortfall_unbounded():
    result = quietly(uq.Quantile(random_state=0), uq.Problem(np.positive, [stats.pareto(1.1)]))
    assert_near(result, stats.pareto(1.1).ppf(0.95))
    assert result.expected_shortfall_interval[1] == np.inf


def test_a_surrogate_is_trusted_only_for_a_tail_that_its_runs_reached():
    problem = as_swapped(normal_problem(diagonal), 0.05)
    central, far = (quietly(uq.Quantile(level, random_state=0), problem) for level in (0.75, 0.999))
    assert central.reliable
    assert central.interval[1] - central.value == pytest.approx(0.1, rel=0.02)
    assert "say little" in far.warnings[0]
