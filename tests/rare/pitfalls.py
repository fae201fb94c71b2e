"""The cases that trip up reliability methods, at the probabilities where they do."""

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone

import uqlearn as uq
from tests.contract import ProbabilityContract, assert_near, normal_problem, quietly

sf = stats.norm.sf


def coverage(estimator, problem, truth, n_seeds):
    """Return the share of seeds whose interval holds the truth or whose result is flagged."""
    results = [quietly(estimator.set_params(random_state=seed), problem) for seed in range(n_seeds)]
    return np.mean([not r.reliable or r.interval[0] <= truth <= r.interval[1] for r in results])


class SamplerCases:
    """Set `estimator`, and the budgets with which it should reach 1e-3 and 1e-6."""

    estimator = None
    budget, deep_budget = 8000, 30_000
    needs_gradient = False

    def sampler(self, budget=None):
        return clone(self.estimator).set_params(budget=budget or self.budget, random_state=0)

    @pytest.mark.parametrize(
        "func",
        [lambda X: X[:, 0], lambda X: np.floor(X[:, 0]), lambda X: np.round(X[:, 0] - 0.005, 2)],
        ids=["root on a round number", "stepped", "rounded"],
    )
    def test_three_standard_deviations(self, func):
        estimator = self.sampler()
        result = quietly(estimator, normal_problem(func, above=3))
        assert_near(result, sf(3))
        assert result.reliable or self.needs_gradient
        assert np.all(func(estimator.failure_samples_) >= 3)
        # The mean of a normal beyond 3 is its hazard rate there.
        mean = estimator.failure_weights_ @ estimator.failure_samples_[:, 0]
        assert mean == pytest.approx(stats.norm.pdf(3) / sf(3), abs=0.2)

    def test_pass_or_fail_at_three(self):
        result = quietly(self.sampler(self.deep_budget), normal_problem(lambda X: X[:, 0] >= 3, above=1))
        assert_near(result, sf(3))

    def test_a_plateau_short_of_failure_is_flagged_and_bounded(self):
        with pytest.warns(uq.ReliabilityWarning, match="plateau|upper bound"):
            result = self.sampler().fit(normal_problem(lambda X: np.minimum(X[:, 0], 2), above=3)).estimate()
        assert result.value == 0 < result.interval[1]

    def test_two_normals_both_above_three(self):
        problem = normal_problem(lambda X: X, above=[3, 3], system="all")
        estimator = self.sampler(self.deep_budget)
        assert_near(quietly(estimator, problem), 1.8222e-6, at_most=0.35)
        assert np.all(estimator.failure_samples_ >= 3)

    def test_either_of_two_outputs_in_different_units(self):
        problem = normal_problem(lambda X: X * [1e12, 1e-12], above=[3e12, 3e-12], system="any")
        estimator = self.sampler()
        assert_near(estimator.fit(problem).estimate(), 1 - (1 - sf(3)) ** 2)
        shares = estimator.failure_weights_ @ (estimator.failure_samples_ >= 3)
        assert shares == pytest.approx([0.5, 0.5], abs=0.25)

    def test_leaving_a_band(self):
        problem = normal_problem(lambda X: X[:, 0], above=3, below=-2.8)
        assert_near(self.sampler().fit(problem).estimate(), sf(3) + sf(2.8))

    def test_four_branches(self):
        benchmark = uq.problems.load("four-branch-2")
        assert_near(self.sampler().fit(benchmark.problem).estimate(), benchmark.probability)

    def test_dependent_inputs(self):
        inputs = uq.Inputs([stats.lognorm(0.5)] * 2, uq.GaussianCopula(0.6))
        problem = uq.Problem(lambda X: X.prod(axis=1), inputs, above=np.exp(3 * 0.5 * np.sqrt(3.2)))
        assert_near(self.sampler().fit(problem).estimate(), sf(3))


class SamplerPitfalls(SamplerCases, ProbabilityContract):
    @pytest.mark.parametrize("extra_calls", [1, 50])
    def test_a_few_extra_calls_keep_the_result(self, extra_calls):
        estimator = self.make().fit(self.problem())
        first = estimator.estimate()
        refined = estimator.estimate(extra_calls=extra_calls)
        assert first.n_calls <= refined.n_calls <= first.n_calls + extra_calls
        assert refined.value == pytest.approx(first.value, abs=2 * first.std_error)
