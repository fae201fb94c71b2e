"""Reading shares straight from the coefficients of a chaos expansion."""

from collections.abc import Callable
from typing import Any

import numpy as np

from uqlearn._support.numerics import working_units
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.inputs import Empirical, Inputs
from uqlearn.sensitivity._groups import split_block
from uqlearn.sensitivity.variance._shares import Shares, exact_shares
from uqlearn.surrogates import PolynomialChaos, own_inputs

# Coefficients this small beside the mean are what rounding leaves of a constant output.
_ROUNDING = 1e-14


def expansion_shares(
    regressor: Any,
    inputs: Inputs,
    members: BoolArray,
    share_out: Callable[[BoolArray, FloatArray], FloatArray],
) -> Shares | None:
    """Return the exact shares of an expansion that is orthonormal under these inputs; None for anything else.

    `share_out` takes which groups each term involves, and the (m, terms) variances of the terms.
    """
    if not isinstance(regressor, PolynomialChaos) or split_block(inputs, members):
        return None
    if not _same_inputs(own_inputs(regressor), inputs):
        return None
    coef = np.atleast_2d(regressor.coef_)
    coef = coef / working_units(coef.T)[:, np.newaxis]
    variances = coef[:, 1:] ** 2
    variances *= variances.sum(axis=1, keepdims=True) > (_ROUNDING * coef[:, :1]) ** 2
    involved = (regressor.multi_indices_[1:] > 0) @ members[:, inputs.random_columns].T
    return exact_shares(share_out(involved, variances), variances.sum(axis=1))


def _same_inputs(first: Inputs | None, second: Inputs) -> bool:
    if first is None or first.copula is not second.copula or first.names != second.names:
        return False
    return all(
        np.array_equal(a.values, b.values)
        if isinstance(a, Empirical) and isinstance(b, Empirical)
        else a is b
        for a, b in zip(first.marginals.values(), second.marginals.values(), strict=True)
    )
