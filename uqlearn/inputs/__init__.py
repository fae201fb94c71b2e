"""What is uncertain: marginals, copulas, fitting them to data, and designs of experiments."""

from uqlearn.inputs._dependence import correlation_matrix, tail_dependence
from uqlearn.inputs._designs import QuasiRandom, normal_design, unit_design
from uqlearn.inputs._empirical import Empirical, empirical_inputs
from uqlearn.inputs._inputs import Inputs, check_inputs
from uqlearn.inputs._repeated import repeated
from uqlearn.inputs._table import measurements, without_row_numbers
from uqlearn.inputs._value import value_of
from uqlearn.inputs.copulas._archimedean import ClaytonCopula, FrankCopula, GumbelCopula
from uqlearn.inputs.copulas._bernstein_copula import BernsteinCopula
from uqlearn.inputs.copulas._block_copula import BlockCopula
from uqlearn.inputs.copulas._copula import Copula
from uqlearn.inputs.copulas._gaussian_copula import GaussianCopula
from uqlearn.inputs.copulas._student_copula import StudentCopula
from uqlearn.inputs.copulas._vine_copula import VineCopula
from uqlearn.inputs.fitting._fit_marginal import fit_marginal
from uqlearn.inputs.fitting._given_law import GoodnessOfFit, goodness_of_fit
from uqlearn.inputs.fitting._marginal_fit import MarginalFit
from uqlearn.inputs.marginals._distribution import describe
from uqlearn.inputs.marginals._marginal import marginal
from uqlearn.inputs.marginals._moved_moments import with_moments
from uqlearn.inputs.marginals._scores import MAX_SCORE
from uqlearn.inputs.marginals._tabulated import mixture_of
from uqlearn.inputs.marginals._variable import Variable

__all__ = [
    "BernsteinCopula",
    "BlockCopula",
    "ClaytonCopula",
    "Copula",
    "FrankCopula",
    "GaussianCopula",
    "GoodnessOfFit",
    "GumbelCopula",
    "Inputs",
    "StudentCopula",
    "VineCopula",
    "correlation_matrix",
    "fit_marginal",
    "goodness_of_fit",
    "marginal",
    "repeated",
    "tail_dependence",
]
