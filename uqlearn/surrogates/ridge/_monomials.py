"""Least-squares polynomials in a few variables, built for being refitted hundreds of times."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg

from uqlearn._support.typing import FloatArray

# Added to the unit diagonal of the normal equations, so that collinear terms do not break the factorisation.
_JITTER = 1e-11


@cache
def _terms(n_variables: int, degree: int, highest_power: int = 0) -> dict[tuple[int, ...], int]:
    """Number the monomials, each given as the variables that it multiplies, by rising degree."""
    by_degree = (itertools.combinations_with_replacement(range(n_variables), p) for p in range(degree + 1))
    powers = (
        (variable,) * p for p in range(degree + 1, highest_power + 1) for variable in range(n_variables)
    )
    return {term: row for row, term in enumerate(itertools.chain(*by_degree, powers))}


def count_terms(n_variables: int, degree: int, highest_power: int = 0) -> int:
    """Return how many monomials there are, without listing them."""
    return math.comb(n_variables + degree, degree) + n_variables * max(highest_power - degree, 0)


@cache
def _derivatives(n_variables: int, degree: int, highest_power: int) -> FloatArray:
    """Return, for each variable, the matrix that takes coefficients to those of the derivative."""
    terms = _terms(n_variables, degree, highest_power)
    matrices = np.zeros((n_variables, len(terms), len(terms)))
    for term, row in terms.items():
        for place, variable in enumerate(term):
            matrices[variable, terms[term[:place] + term[place + 1 :]], row] += 1
    return matrices


@dataclass(frozen=True, eq=False)
class Monomials:
    """The monomials of standardised variables up to a degree, and single ones to a higher power.

    Arrays have a column per point.
    """

    centre: FloatArray
    scale: FloatArray
    degree: int
    highest_power: int

    @classmethod
    def of(cls, variables: FloatArray, degree: int, highest_power: int = 0) -> "Monomials":
        scale = np.maximum(variables.std(axis=1, keepdims=True), 1e-12)
        return cls(variables.mean(axis=1, keepdims=True), scale, degree, highest_power)

    def __call__(self, variables: FloatArray, extra: Sequence[FloatArray] = ()) -> FloatArray:
        """Return a row for each monomial, followed by the `extra` rows."""
        terms = _terms(len(variables), self.degree, self.highest_power)
        standard = (variables - self.centre) / self.scale
        features = np.empty((len(terms) + len(extra), variables.shape[1]))
        features[0] = 1
        for row, given in enumerate(extra, len(terms)):
            features[row] = given
        for term, row in itertools.islice(terms.items(), 1, None):
            np.multiply(features[terms[term[:-1]]], standard[term[-1]], out=features[row])
        return features

    def slopes(self, features: FloatArray, coefficients: FloatArray) -> FloatArray:
        """Return the polynomial's derivative in each variable."""
        matrices = _derivatives(len(self.centre), self.degree, self.highest_power)
        n_terms = matrices.shape[1]
        return np.asarray((matrices @ coefficients[:n_terms]) @ features[:n_terms] / self.scale)


class NormalEquations:
    """Regression on fixed features, factorised once for many responses."""

    def __init__(self, features: FloatArray) -> None:
        self.features = features
        gram = features @ features.T
        gram[np.diag_indices_from(gram)] = np.diag(gram) * (1 + _JITTER) + _JITTER
        self._factor, _ = linalg.lapack.dpotrf(gram)

    def coefficients(self, response: FloatArray) -> FloatArray:
        return np.asarray(linalg.lapack.dpotrs(self._factor, self.features @ response)[0])

    def residual(self, response: FloatArray) -> FloatArray:
        return response - self.coefficients(response) @ self.features

    def held_out_residual(self, response: FloatArray) -> FloatArray:
        """Return each point's residual from the fit to all the others."""
        whitened = linalg.lapack.dtrtri(self._factor)[0].T @ self.features
        leverages = np.einsum("mn,mn->n", whitened, whitened)
        return np.asarray(self.residual(response) / np.maximum(1 - leverages, 1e-6))
