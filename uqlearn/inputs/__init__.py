"""What is uncertain: marginals, copulas, fitting them to data, and designs of experiments."""

from uqlearn.inputs._archimedean import ClaytonCopula, FrankCopula, GumbelCopula
from uqlearn.inputs._bernstein_copula import BernsteinCopula
from uqlearn.inputs._block_copula import BlockCopula
from uqlearn.inputs._copula import Copula
from uqlearn.inputs._dependence import correlation_matrix, tail_dependence
from uqlearn.inputs._fit_marginal import fit_marginal
from uqlearn.inputs._gaussian_copula import GaussianCopula
from uqlearn.inputs._inputs import Inputs
from uqlearn.inputs._marginal import marginal
from uqlearn.inputs._student_copula import StudentCopula
from uqlearn.inputs._vine_copula import VineCopula

__all__ = [
    "BernsteinCopula",
    "BlockCopula",
    "ClaytonCopula",
    "Copula",
    "FrankCopula",
    "GaussianCopula",
    "GumbelCopula",
    "Inputs",
    "StudentCopula",
    "VineCopula",
    "correlation_matrix",
    "fit_marginal",
    "marginal",
    "tail_dependence",
]
