import numpy as np

import uqlearn as uq
from tests.contract import ProbabilityContract


class TestContract(ProbabilityContract):
    estimator = uq.ImportanceSampling(budget=4000)

    def make(self, **params):
        return AnyDimension(**{"budget": 4000, "random_state": 0, **params})


class AnyDimension(uq.ImportanceSampling):
    """The suite's problems differ in dimension, so the proposal is made when the problem is known."""

    def fit(self, problem, y=None):
        dim = problem.inputs.standard_dim if isinstance(problem, uq.Problem) else 1
        source = uq.MonteCarlo()
        source.proposal_ = uq.GaussianMixtureProposal(np.zeros((2, dim)), [np.eye(dim), 4 * np.eye(dim)])
        return super().fit(problem, estimator=source)
