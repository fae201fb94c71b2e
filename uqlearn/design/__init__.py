"""Searches over parameters of the inputs, on one surrogate: the best design, and a probability's bounds."""

from uqlearn.design._bounds import End, least_probability
from uqlearn.design._optimizer import DesignOptimizer
from uqlearn.design._problem import DesignProblem
from uqlearn.design._result import DesignEstimate, in_words
from uqlearn.design._space import ByName, check_range
from uqlearn.design._views import design_evidence, design_slice

__all__ = ["DesignEstimate", "DesignOptimizer", "DesignProblem"]
