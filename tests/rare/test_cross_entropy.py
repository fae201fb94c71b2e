import uqlearn as uq
from tests.contract import ProbabilityContract


class TestDefault(ProbabilityContract):
    estimator = uq.CrossEntropy(budget=2000)
