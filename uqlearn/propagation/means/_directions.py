"""The direction along which a sample is stratified."""

from typing import Any

import numpy as np
from sklearn.linear_model import RidgeCV

from uqlearn._support.checks import check_choice
from uqlearn._support.numerics import deviation
from uqlearn._support.typing import FloatArray
from uqlearn.inputs import Inputs


def given_direction(stratify: Any, inputs: Inputs) -> FloatArray | None:
    """Return the unit direction that `stratify` names, or None where there is none yet."""
    names = [inputs.names[column] for column in inputs.random_columns]
    if stratify is None or isinstance(stratify, str):
        check_choice("stratify", stratify, (None, "auto", *names))
        return np.equal(names, stratify).astype(float) if stratify in names else None
    direction = np.asarray(stratify)
    numeric = direction.dtype.kind in "iuf" and direction.shape == (len(names),)
    if not numeric or not 0 < np.linalg.norm(direction) < np.inf:
        raise ValueError(
            f"stratify must be 'auto', an input's name or a direction of {len(names)} numbers that are not "
            f"all zero; got {stratify!r:.80}. To stratify several inputs, use design='lhs'."
        )
    return np.asarray(direction / np.linalg.norm(direction))


def trend(U: FloatArray, outputs: FloatArray) -> FloatArray:
    """Return the unit direction along which the outputs, each in its own units, change most."""
    spread = deviation(outputs)
    ridge = RidgeCV(alphas=np.logspace(-3, 3, 7)).fit(U, outputs / np.where(spread > 0, spread, 1))
    return np.asarray(np.linalg.svd(np.atleast_2d(ridge.coef_), full_matrices=False)[2][0])
