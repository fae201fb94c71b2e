"""What a new estimator, or a new target of the learning loop, is built from."""

from uqlearn.core import Estimator, Evaluator, binomial_interval, critical_value, widen
from uqlearn.learning import Acquisition, State, StoppingRule, Target, learn
from uqlearn.rare import FailureSampler

__all__ = [
    "Acquisition",
    "Estimator",
    "Evaluator",
    "FailureSampler",
    "State",
    "StoppingRule",
    "Target",
    "binomial_interval",
    "critical_value",
    "learn",
    "widen",
]
