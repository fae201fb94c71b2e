"""Uncertainty quantification for expensive models, in scikit-learn's style."""
# ruff: noqa: F403, F401

from uqlearn import mcmc, plot, problems
from uqlearn.core import *
from uqlearn.exceptions import *
from uqlearn.inputs import *
from uqlearn.models import *
from uqlearn.pipeline import *
from uqlearn.propagation import *
from uqlearn.rare import *
from uqlearn.sampling import *
from uqlearn.sensitivity import *
from uqlearn.surrogates import *

__version__ = "0.1.0"
