"""The problem, the road to its model, and the results that estimators return."""

from uqlearn.core._estimate import Estimate, ProbabilityEstimate
from uqlearn.core._problem import Problem

__all__ = ["Estimate", "ProbabilityEstimate", "Problem"]
