"""Argument checks whose errors name the argument, the value seen and what is allowed."""

import math
import sys
import warnings
from collections.abc import Collection
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from uqlearn._support.typing import FloatArray, RandomStateLike

T = TypeVar("T")


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def check_count(name: str, value: Any, *, minimum: int = 1) -> int:
    """Return a whole number; a float such as 1e6 is accepted."""
    if not _is_number(value) or value != int(value) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    return int(value)


def check_finite(name: str, value: Any) -> float:
    if not _is_number(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}.")
    return float(value)


def check_positive(name: str, value: Any) -> float:
    if not _is_number(value) or value <= 0:
        raise ValueError(f"{name} must be a positive number, got {value!r}.")
    return float(value)


def check_fraction(name: str, value: Any) -> float:
    if not _is_number(value) or not 0 < value < 1:
        raise ValueError(f"{name} must be a fraction strictly between 0 and 1, got {value!r}.")
    return float(value)


def check_choice(name: str, value: T, choices: Collection[object]) -> T:
    if isinstance(value, np.ndarray) or value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def as_real(name: str, values: Any) -> FloatArray:
    """Return floats, with NaN for what is masked. numpy alone would drop imaginary parts and masks."""
    try:
        array = values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
        if array.dtype.kind == "O" and any(map(np.iscomplexobj, array.flat)):
            array = array.astype(complex)
        if array.dtype.kind in "mM":
            raise TypeError("dates and durations have no unit")
        if array.dtype.kind != "c" or not np.any(array.imag):
            real = array.real if array.dtype.kind == "c" else array
            return np.asarray(np.ma.filled(real.astype(float, copy=False), np.nan))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold numbers only: {error}. Leave out text columns and missing values."
        ) from error
    raise ValueError(
        f"{name} holds complex numbers, and must be real. Give the real and imaginary parts as two columns, "
        "or the modulus."
    )


def check_same_index(X: Any, y: Any) -> None:
    """Refuse a frame and a series whose rows would be paired by position against their labels."""
    labelled = hasattr(X, "iloc") and hasattr(y, "iloc")
    if labelled and not X.index.equals(y.index) and set(X.index) == set(y.index):
        raise ValueError("X and y have the same row labels in another order. Pass y.loc[X.index].")


def as_generator(random_state: RandomStateLike) -> np.random.Generator:
    """Return a private generator; one that the user passed advances by a single draw."""
    if isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state.integers(2**63))
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=2))
    if random_state is None or (isinstance(random_state, int | np.integer) and random_state >= 0):
        return np.random.default_rng(random_state)
    raise ValueError(
        f"random_state must be a non-negative int, a Generator, a RandomState or None, got {random_state!r}."
    )


def draw_seed(rng: np.random.Generator) -> int:
    """Return a seed that any library accepts."""
    return int(rng.integers(1, 2**31 - 1))


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's own code that led here."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "uqlearn":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
