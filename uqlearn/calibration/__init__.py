"""Calibration: what measurements say of a model's parameters, and of its failure probability."""

from uqlearn.calibration._calibration import BayesianCalibration
from uqlearn.calibration._noise import Noise
from uqlearn.calibration._problem import CalibrationProblem
from uqlearn.calibration._result import CalibrationEstimate, CalibrationPrediction

__all__ = [
    "BayesianCalibration",
    "CalibrationEstimate",
    "CalibrationPrediction",
    "CalibrationProblem",
    "Noise",
]
