"""The learning loop's targets for a model with randomness of its own, and the probability along one input."""

from uqlearn.stochastic._chance import Chance, Chances, is_noisy, tell_of_noise
from uqlearn.stochastic._curve import ChanceCurve
from uqlearn.stochastic._curve_result import ProbabilityCurve
from uqlearn.stochastic._range import NoisyRange, Overall

__all__ = ["ProbabilityCurve"]
