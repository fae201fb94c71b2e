"""Probabilities of rare events."""

from uqlearn.rare._cross_entropy import CrossEntropy
from uqlearn.rare._directional import DirectionalSampling
from uqlearn.rare._form import FORM
from uqlearn.rare._importance_sampling import ImportanceSampling
from uqlearn.rare._line import LineSampling
from uqlearn.rare._markov import MarkovProblem
from uqlearn.rare._monte_carlo import MonteCarlo
from uqlearn.rare._particles import ParticleSplitting
from uqlearn.rare._sorm import SORM
from uqlearn.rare._stratification import AdaptiveDirectionalStratification
from uqlearn.rare._subset import SubsetSimulation

__all__ = [
    "FORM",
    "SORM",
    "AdaptiveDirectionalStratification",
    "CrossEntropy",
    "DirectionalSampling",
    "ImportanceSampling",
    "LineSampling",
    "MarkovProblem",
    "MonteCarlo",
    "ParticleSplitting",
    "SubsetSimulation",
]
