"""Models whose output jumps or saturates where they fail. Each fails from 0 up."""

import numpy as np

from uqlearn._support.typing import FloatArray
from uqlearn.inputs import Inputs, marginal

_MISMATCH = np.array([0.5, -0.5, 0.3, -0.3, 0.15, -0.15, *[0.02] * 10])


def snap_through(X: FloatArray) -> FloatArray:
    """A shallow arch of two bars may sag by 0.1 m, which it does only by snapping through.

    Its sag over its rise is the least root of w(1 − w)(2 − w) = load·span³/(modulus·area·rise³).
    """
    modulus, area, rise, span, load = X.T
    share = 1.5 * np.sqrt(3) * load * (span / rise) ** 3 / (modulus * area)
    standing = -np.sin(np.pi / 3 - np.arcsin(np.clip(share, -1, 1)) / 3)
    snapped = np.cosh(np.arccosh(np.maximum(share, 1)) / 3)
    return np.asarray(rise * (1 + 2 / np.sqrt(3) * np.where(share < 1, standing, snapped)) - 0.1)


def snap_through_inputs(_: int) -> Inputs:
    sizes = {"modulus": (2e11, 0.06), "area": (1e-3, 0.05), "rise": (0.1, 0.05)}
    bars = {name: marginal("lognormal", mean=mean, cov=cov) for name, (mean, cov) in sizes.items()}
    return Inputs(
        bars | {"span": marginal("normal", mean=2, std=0.02), "load": marginal("gumbel", mean=4200, cov=0.15)}
    )


def latch(X: FloatArray) -> FloatArray:
    """A latch ends at one rail or the other, and at the wrong one if its transistors' offset passes 3.2."""
    offset = X @ _MISMATCH + 0.06 * X[:, 0] * X[:, 2] - 0.04 * X[:, 1] ** 2
    return np.asarray(np.tanh(6 * (offset - 3.2)))
