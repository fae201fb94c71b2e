"""Which inputs drive the output, or failure."""

from uqlearn.sensitivity._fast import FAST
from uqlearn.sensitivity._local import LocalSensitivity
from uqlearn.sensitivity._morris import Morris
from uqlearn.sensitivity._pawn import PAWN
from uqlearn.sensitivity._regression import RegressionSensitivity
from uqlearn.sensitivity._shapley import ShapleyEffects
from uqlearn.sensitivity._sobol import SobolIndices

__all__ = [
    "FAST",
    "PAWN",
    "LocalSensitivity",
    "Morris",
    "RegressionSensitivity",
    "ShapleyEffects",
    "SobolIndices",
]
