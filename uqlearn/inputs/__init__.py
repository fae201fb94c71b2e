"""What is uncertain: marginals, copulas and designs of experiments."""

from uqlearn.inputs._copula import Copula
from uqlearn.inputs._gaussian_copula import GaussianCopula
from uqlearn.inputs._inputs import Inputs
from uqlearn.inputs._marginal import marginal

__all__ = ["Copula", "GaussianCopula", "Inputs", "marginal"]
