"""Failure by each time of a service life, on the learning loop's surrogate."""

from uqlearn.lifetime._lifetime import Lifetime
from uqlearn.lifetime._result import LifetimeEstimate
from uqlearn.lifetime._times import Times

__all__ = ["LifetimeEstimate"]
