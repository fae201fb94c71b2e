"""Swapping the model for a checked surrogate: active learning, and the correction on the true model."""

from uqlearn.pipeline._pipeline import SurrogatePipeline
from uqlearn.pipeline._swap import SurrogateSwap

__all__ = ["SurrogatePipeline", "SurrogateSwap"]
