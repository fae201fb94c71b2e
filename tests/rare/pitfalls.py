"""The cases that trip up reliability methods, at the probabilities where they do."""

import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.contract import ProbabilityContract, assert_near, normal_problem, quietly

sf = stats.norm.sf


def coverage(estimator, problem, truth, n_seeds):
    """Return the share of seeds whose interval holds the truth or whose result is flagged."""
    results = [quietly(estimator.set_params(random_state=seed), problem) for seed in range(n_seeds)]
    return np.mean([not r.reliable or r.interval[0] <= truth <= r.interval[1] for r in results])


class SamplerPitfalls(ProbabilityContract):
    @pytest.mark.parametrize(
        "func",
        [lambda X: X[:, 0], lambda X: np.floor(X[:, 0]), lambda X: np.round(X[:, 0] - 0.005, 2)],
        ids=["root on a round number", "stepped", "rounded"],
    )
    def test_three_standard_deviations(self, func):
        estimator = self.make(budget=8000)
        result = estimator.fit(normal_problem(func, above=3)).estimate()
        assert_near(result, sf(3))
        assert result.reliable
        assert np.all(func(estimator.failure_samples_) >= 3)
        # The mean of a normal beyond 3 is its hazard rate there.
        mean = estimator.failure_weights_ @ estimator.failure_samples_[:, 0]
        assert mean == pytest.approx(stats.norm.pdf(3) / sf(3), abs=0.2)

    def test_two_normals_both_above_three(self):
        problem = normal_problem(lambda X: X, above=[3, 3], system="all")
        assert_near(quietly(self.make(budget=30_000), problem), 1.8222e-6)

    def test_leaving_a_band(self):
        problem = normal_problem(lambda X: X[:, 0], above=3, below=-2.8)
        assert_near(self.make(budget=8000).fit(problem).estimate(), sf(3) + sf(2.8))

    def test_four_branches(self):
        benchmark = uq.problems.load("four-branch-2")
        assert_near(self.make(budget=8000).fit(benchmark.problem).estimate(), benchmark.probability)

    def test_dependent_inputs(self):
        inputs = uq.Inputs([stats.lognorm(0.5)] * 2, uq.GaussianCopula(0.6))
        problem = uq.Problem(lambda X: X.prod(axis=1), inputs, above=np.exp(3 * 0.5 * np.sqrt(3.2)))
        assert_near(self.make(budget=8000).fit(problem).estimate(), sf(3))

    @pytest.mark.parametrize("extra_calls", [1, 50])
    def test_a_few_extra_calls_keep_the_result(self, extra_calls):
        estimator = self.make().fit(self.problem())
        first = estimator.estimate()
        refined = estimator.estimate(extra_calls=extra_calls)
        assert first.n_calls <= refined.n_calls <= first.n_calls + extra_calls
        assert refined.value == pytest.approx(first.value, abs=2 * first.std_error)
