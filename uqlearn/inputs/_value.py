"""Telling whether two `Inputs` are the same distribution, however and wherever each was written."""

import warnings
from typing import Any

import numpy as np

from uqlearn.inputs._inputs import Inputs

_SCORES = np.linspace(-7.25, 7.25, 30)
_MIXED_POINTS = 16


def value_of(inputs: Inputs) -> tuple[Any, ...]:
    """Return plain values that differ between distributions, and not by a processor's last digits."""
    Z = np.outer(_SCORES, np.ones(inputs.standard_dim))
    with warnings.catch_warnings(action="ignore"):
        X = inputs.from_scores(Z)
    # The spread has digits of its own, which a large mean would hide.
    parts = [_digits(X[len(X) // 2], 10), _digits(np.diff(X, axis=0), 5)]
    parts += [_digits(variable.steps.masses, 8) for variable in inputs.random_variables if variable.steps]
    if inputs.copula is not None:
        U = np.random.default_rng(0).standard_normal((_MIXED_POINTS, inputs.standard_dim))
        parts.append(_digits(inputs.copula.from_standard(U), 6))
    return tuple(inputs.names), *parts


def _digits(values: Any, count: int) -> str:
    return " ".join(f"{value:.{count}g}" for value in np.ravel(values).tolist())
