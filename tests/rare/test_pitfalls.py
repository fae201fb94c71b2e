"""The shared cases, for the samplers whose own tests hold only the contract."""

import uqlearn as uq
from tests.rare.pitfalls import SamplerCases


class TestMonteCarlo(SamplerCases):
    estimator = uq.MonteCarlo()
    budget, deep_budget = 200_000, 8_000_000


class TestCrossEntropy(SamplerCases):
    estimator = uq.CrossEntropy()
    budget, deep_budget = 3000, 4000


class DesignPointSampling(uq.ImportanceSampling):
    def fit(self, problem):
        return super().fit(problem, estimator=uq.FORM().fit(problem))


class TestDesignPointSampling(SamplerCases):
    estimator = DesignPointSampling()
    needs_gradient = True
