"""One question after another about a model, from the runs already paid for."""

from uqlearn.study import _design_report  # It registers its page.
from uqlearn.study._answers import ExceedanceEstimate
from uqlearn.study._bounds import ProbabilityBounds
from uqlearn.study._study import Study

__all__ = ["ExceedanceEstimate", "ProbabilityBounds", "Study"]
