"""What every estimator of a mean adds to the common contract, and the helpers of these tests."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.contract import EstimatorContract, diagonal, normal_problem, quietly
from uqlearn.core._approximation import Approximation


def growth(X):
    return np.exp(0.3 * diagonal(X))


def assert_close(result, truth):
    """Each output is within 5 standard errors, or 0.2% for a method that has none."""
    tolerance = 2e-3 * np.abs(truth) + 5 * np.nan_to_num(result.std_error)
    assert np.all(np.abs(result.value - truth) <= tolerance), result


def over_seeds(estimator, problem, n_seeds):
    return [quietly(estimator.set_params(random_state=seed), problem) for seed in range(n_seeds)]


def coverage(intervals, truth):
    return np.mean([low <= truth <= high for low, high in intervals])


def rmse(results, truth):
    return np.sqrt(np.mean([(result.value - truth) ** 2 for result in results]))


def as_swapped(problem, rmse, **fields):
    """Mark a problem as standing on a surrogate with this error."""
    approximation = Approximation(200, None, np.atleast_1d(rmse), np.ones(np.size(rmse)))
    problem.approximation = dataclasses.replace(approximation, **fields)
    return problem


class OutputContract(EstimatorContract):
    def problem(self, **model_options):
        return normal_problem(uq.Model(growth, **model_options))

    def test_a_crash_is_an_error_whatever_on_error_says(self):
        problem = normal_problem(lambda X: np.where(X[:, 0] > 1, np.nan, X[:, 0]), above=9, on_error="safe")
        with pytest.raises(uq.ModelError, match="on_error applies to failure probabilities") as caught:
            quietly(self.make(), problem)
        assert np.isfinite(caught.value.y).all()

    def test_the_origin_and_units_of_the_output_do_not_matter(self):
        for shift, factor in ((0, 1e-12), (1e6, 1)):
            result = quietly(self.make(), normal_problem(lambda X, a=shift, b=factor: a + b * growth(X)))
            error = abs((result.value - shift) / factor - self.truth)
            assert error <= 2e-3 + 5 * np.nan_to_num(result.std_error) / factor < 0.5


class MeanContract(OutputContract):
    truth = np.exp(0.045)

    def test_constant_and_dependent_inputs_by_name(self):
        marginals = {"a": stats.norm(1, 2), "c": 10.0, "b": stats.norm(3, 1)}
        inputs = uq.Inputs(marginals, uq.GaussianCopula([[1, 0.5], [0.5, 1]]))
        assert_close(quietly(self.make(), uq.Problem(lambda a, b, c: a * b + c, inputs)), 14)

    def test_a_discrete_input(self):
        problem = uq.Problem(
            lambda X: np.array([1, 5, 2])[X[:, 0].astype(int)] + X[:, 1],
            [stats.binom(2, 0.3), stats.uniform()],
        )
        assert_close(quietly(self.make(), problem), 0.49 + 5 * 0.42 + 2 * 0.09 + 0.5)

    def test_several_outputs_in_different_units_and_one_constant(self):
        problem = normal_problem(lambda X: np.c_[1e-6 * growth(X), 1e6 * (3 + X[:, 0]), np.full(len(X), 7)])
        result = quietly(self.make(), problem)
        assert_close(result, [1e-6 * self.truth, 3e6, 7])
        assert np.shape(result.interval) == (2, 3)
        assert result.reliable
        assert "e+06" in str(result)
