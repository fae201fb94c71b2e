import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.contract import assert_near, diagonal, normal_problem, quietly
from tests.rare.pitfalls import SamplerPitfalls, sf
from uqlearn.rare.splitting import _subset


class TestConditional(SamplerPitfalls):
    estimator = uq.SubsetSimulation(budget=4000)


class TestMetropolis(SamplerPitfalls):
    estimator = uq.SubsetSimulation(budget=4000, kernel="metropolis")


@pytest.mark.parametrize("side", [{"above": 17.0}, {"below": 3.0}])
def test_the_tail_curve_is_in_the_outputs_units(side):
    estimator = uq.SubsetSimulation(budget=40_000, random_state=0)
    result = estimator.fit(normal_problem(lambda X: 10 + 2 * diagonal(X), **side)).estimate()
    scores = (estimator.tail_thresholds_ - 10) / (2 if "above" in side else -2)
    assert scores.min() < -2
    assert scores.max() > 3.5
    assert estimator.tail_probabilities_[scores < 3.6] == pytest.approx(sf(scores[scores < 3.6]), rel=0.4)
    assert estimator.tail_probabilities_[scores == 3.5] == pytest.approx([result.value])
    for row in estimator.history_[1:]:
        assert row["probability"] == pytest.approx(sf(abs(row["threshold"] - 10) / 2), rel=0.4)


def test_a_plateau_that_cannot_be_left_is_named():
    problem = normal_problem(lambda X: np.minimum(X[:, 0], 2.0), above=3)
    with pytest.warns(uq.ReliabilityWarning, match="plateau at 2 "):
        result = uq.SubsetSimulation(random_state=0).fit(problem).estimate()
    assert result.value == 0 < result.interval[1] < 0.05


def test_a_pass_fail_output_is_counted():
    problem = normal_problem(lambda X: X[:, 0] > 3, above=1)
    assert_near(uq.SubsetSimulation(budget=40_000, random_state=0).fit(problem).estimate(), sf(3))


def test_the_chains_advance_together():
    sizes = []
    problem = normal_problem(lambda X: sizes.append(len(X)) or X[:, 0], above=4)
    uq.SubsetSimulation(random_state=0).fit(problem).estimate()
    assert len(sizes) < 150


def test_a_large_budget_is_cut_into_runs_of_bounded_size(monkeypatch):
    monkeypatch.setattr(_subset, "_LEVEL_VALUES", 1)
    estimator = uq.SubsetSimulation(budget=60_000, random_state=0).fit(normal_problem(diagonal, above=3))
    result = estimator.estimate()
    assert len(estimator.convergence_) == result.diagnostics["n_runs"] > 3
    assert estimator.convergence_[-1] == {
        "n_calls": 60_000,
        "value": result.value,
        "interval": result.interval,
    }
    assert max(row["n_calls"] for row in estimator.history_) < 8000
    assert_near(result, sf(3), at_most=0.08)


def test_discrete_inputs():
    problem = uq.Problem(lambda X: X.sum(axis=1), [stats.poisson(2)] * 3, above=16)
    assert_near(uq.SubsetSimulation(random_state=0).fit(problem).estimate(), stats.poisson(6).sf(15))


@pytest.mark.parametrize(("name", "value"), [("kernel", "gibbs"), ("level_probability", 0.9)])
def test_bad_options_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        uq.SubsetSimulation(**{name: value}).fit(normal_problem(diagonal, above=3))


def test_a_narrow_region_askew_to_the_inputs_costs_no_more():
    errors = [
        np.mean([quietly(uq.SubsetSimulation(random_state=s), problem).relative_error for s in range(6)])
        for problem in (uq.problems.load(name).problem for name in ("needle-30", "needle-rotated-30"))
    ]
    assert errors[1] < 1.3 * errors[0]
