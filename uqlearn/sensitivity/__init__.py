"""Which inputs drive the output, or failure."""

from uqlearn.sensitivity._base import Analyser, check_options, report_of
from uqlearn.sensitivity._coverage import uncovered
from uqlearn.sensitivity._indices import Indices
from uqlearn.sensitivity._table import Section
from uqlearn.sensitivity.screening._delta import Delta
from uqlearn.sensitivity.screening._fast import FAST
from uqlearn.sensitivity.screening._hsic import HSIC
from uqlearn.sensitivity.screening._local import LocalSensitivity
from uqlearn.sensitivity.screening._morris import Morris
from uqlearn.sensitivity.screening._pawn import PAWN
from uqlearn.sensitivity.screening._regression import RegressionSensitivity
from uqlearn.sensitivity.variance._curves import EffectCurves
from uqlearn.sensitivity.variance._shapley import ShapleyEffects
from uqlearn.sensitivity.variance._sobol import SobolIndices
from uqlearn.sensitivity.variance._variance import keep_runs

__all__ = [
    "FAST",
    "HSIC",
    "PAWN",
    "Delta",
    "EffectCurves",
    "LocalSensitivity",
    "Morris",
    "RegressionSensitivity",
    "ShapleyEffects",
    "SobolIndices",
]
