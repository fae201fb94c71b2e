"""Rewriting an expansion in monomials, as chaospy holds polynomials."""

import itertools
import math
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from uqlearn._support.typing import FloatArray
from uqlearn.surrogates.chaos._basis import Polynomials
from uqlearn.surrogates.chaos._recurrence import Recurrence


def _in_monomials(family: Recurrence, degree: int) -> FloatArray:
    t = Polynomial([-family.centre, 1]) / family.scale
    previous, current = Polynomial([0]), Polynomial([1])
    for k in range(degree):
        previous, current = current, ((t - family.a[k]) * current - family.b[k] * previous) / family.b[k + 1]
    return np.asarray(current.coef)


def chaospy_polynomial(polynomials: Polynomials, coef: FloatArray, n_columns: int) -> Any:
    """Return the sum of the terms weighted by the last axis of `coef`, with a variable per column of X."""
    import chaospy

    basis = polynomials.basis
    factors = {factor for term in polynomials.terms for factor in term}
    powers = {(i, degree): list(enumerate(_in_monomials(basis.families[i], degree))) for i, degree in factors}
    monomials: dict[tuple[int, ...], Any] = defaultdict(float)
    for term, weight in zip(polynomials.terms, coef.T, strict=True):
        for choice in itertools.product(*(powers[factor] for factor in term)):
            exponents = [0] * n_columns
            for (i, _), (power, _) in zip(term, choice, strict=True):
                exponents[basis.columns[i]] = power
            monomials[tuple(exponents)] += weight * math.prod(value for _, value in choice)
    names = tuple(f"q{column}" for column in range(n_columns))
    return chaospy.ndpoly.from_attributes(list(monomials), list(monomials.values()), names, retain_names=True)
