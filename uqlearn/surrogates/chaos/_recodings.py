"""Functions of one input that suit a polynomial better than the input itself."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from uqlearn._support.labels import codes_of, places
from uqlearn._support.typing import FloatArray
from uqlearn.inputs import Variable


@dataclass(frozen=True, eq=False)
class Level:
    """The cumulative probability, which for a log-uniform input is its logarithm."""

    variable: Variable

    def __call__(self, x: FloatArray) -> FloatArray:
        return np.asarray(special.ndtr(self.variable.to_score(x)))


@dataclass(frozen=True)
class Logarithm:
    """The logarithm of a column of runs. It stops a decade below the least of them."""

    least: float

    def __call__(self, x: FloatArray) -> FloatArray:
        return np.asarray(np.log(np.maximum(x, self.least / 10)))


@dataclass(frozen=True, eq=False)
class Contrast:
    """A number for each label of a category."""

    variable: Variable
    table: FloatArray

    def __call__(self, x: FloatArray) -> FloatArray:
        return np.asarray(self.table[places(self.variable.name, x, self.variable.labels or ())])


def contrasts(variable: Variable) -> list[Contrast]:
    """Return orthonormal contrasts of mean 0: each label against the likelier ones together (Helmert's)."""
    masses = np.exp(variable.logpdf(codes_of(variable.labels or ())))
    order = np.lexsort((np.array(variable.labels), -masses))[: np.count_nonzero(masses)]
    found = []
    for rank in range(1, len(order)):
        table = np.zeros(len(masses))
        table[order[:rank]], table[order[rank]] = -1 / masses[order[:rank]].sum(), 1 / masses[order[rank]]
        found.append(Contrast(variable, table / np.sqrt(masses @ table**2)))
    return found
