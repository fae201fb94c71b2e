"""How finely a model's outputs are rounded, and the finite differences that suit that."""

import math

import numpy as np

from uqlearn._support.typing import FloatArray

# With this many digits or more, an output counts as not rounded.
_ALL_DIGITS = 13
# The longest finite difference, in standard deviations.
_LONGEST_STEP = 1.0


def resolution(outputs: FloatArray) -> FloatArray:
    """Return the step to which each of (n, m) outputs is rounded, in digits or to single precision; or 0."""
    return np.array([_resolution(column[np.isfinite(column) & (column != 0)]) for column in outputs.T])


def _resolution(values: FloatArray) -> float:
    if not len(values):
        return 0.0
    size, texts = np.abs(values).max(), [f"{value:.14e}".partition("e") for value in np.abs(values)]
    digits = np.array([len(mantissa.rstrip("0")) - 1 for mantissa, _, _ in texts])
    exponents = np.array([int(exponent) for _, _, exponent in texts])
    if digits.max() < _ALL_DIGITS:
        # This is the last place of the largest value, whether decimals or significant digits are fixed.
        return float(10.0 ** (exponents.max() - digits.max() + 1))
    single = size < np.finfo(np.float32).max and np.array_equal(values.astype(np.float32), values)
    return float(np.spacing(np.float32(size))) if single else 0.0


def unround(step: float) -> float:
    """Return all but the same step, with endless digits, so that round outputs show a model that rounds."""
    return step * (1 + math.pi * 1e-5 / 7)


def longer_step(step: float, error: FloatArray, slope: FloatArray, order: int = 1) -> float | None:
    """Return the step that balances an error in the outputs against curvature, if this one is too short.

    `slope` is each output's largest change per standard deviation, as this step measured it.
    """
    ratio = np.max(error / np.maximum(np.maximum(slope, error / step), np.finfo(float).tiny))
    balanced = min(2 * float(ratio) ** (0.5 / order), _LONGEST_STEP)
    return balanced if balanced > 3 * step else None
