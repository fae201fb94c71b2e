"""Finite differences of a function that maps (n, d) points to (n, m) values."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from uqlearn._support.typing import FloatArray

Function: TypeAlias = Callable[[FloatArray], FloatArray]


def forward_slopes(func: Function, points: FloatArray, values: FloatArray, step: float) -> FloatArray:
    """Return the (n, m, d) slopes along each axis, in one batch, at points whose values are known."""
    n, dim = points.shape
    shifted = func((points[:, np.newaxis] + step * np.eye(dim)).reshape(-1, dim))
    return (shifted.reshape(n, dim, -1) - values[:, np.newaxis]).transpose(0, 2, 1) / step


def central_slope(func: Function, points: FloatArray, direction: FloatArray, step: float) -> FloatArray:
    """Return the slopes along a direction. Either the points or the directions may be several."""
    return (func(points + step * direction) - func(points - step * direction)) / (2 * step)


def both_sides(rise: Function, shifts: FloatArray) -> FloatArray:
    """Return the (2, m, k) rises after each of k shifts and after its opposite, from one batch."""
    return np.array(np.hsplit(rise(np.vstack([shifts, -shifts])).T, 2))


def second_differences(rise: Function, shifts: FloatArray, bends: FloatArray, batch: int) -> FloatArray:
    """Return the (m, k, k) Hessians in units of the shifts, for two more points a pair.

    `rise` maps shifts to the values less that at the centre, and `bends` is the sum of its `both_sides`.
    """
    hessian, pairs = bends[:, np.newaxis] * np.eye(len(shifts)), np.array(np.tril_indices(len(shifts), -1))
    for start in range(0, pairs.shape[1], batch):
        i, j = pairs[:, start : start + batch]
        mixed = both_sides(rise, shifts[i] + shifts[j]).sum(axis=0) - bends[:, i] - bends[:, j]
        hessian[:, i, j] = hessian[:, j, i] = mixed / 2
    return hessian
