"""Estimators that put a surrogate in the model's place."""

from uqlearn.pipeline._pipeline import SurrogatePipeline
from uqlearn.pipeline._probability import Learned, learn_probability
from uqlearn.pipeline._swap import SurrogateSwap
from uqlearn.pipeline._trained import state_of

__all__ = ["SurrogatePipeline", "SurrogateSwap"]
