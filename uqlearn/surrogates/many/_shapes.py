"""What makes many outputs simple: a root of those that keep their sign, and their principal components."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from uqlearn._support.numerics import centre_and_scale, standardise
from uqlearn._support.typing import FloatArray

#: The roots that are tried, from the identity to the logarithm.
ORDERS = (1.0, 1.5, 2.0, 4.0, 8.0, math.inf)
# Outputs are a curve or a field if half as many components as they could need miss under this share.
_FEW_SHAPES = 1e-3


@dataclass(frozen=True, eq=False)
class Root:
    """Standardised roots of the outputs whose `signs` are not 0, and the others standardised as they are.

    A root is taken of the size plus `floor`, which keeps the logarithm of an output with zeros finite.
    """

    order: float
    signs: FloatArray
    floor: FloatArray
    centre: FloatArray
    scale: FloatArray
    #: No prediction of a root is above this, since its power would magnify a wild one.
    ceiling: FloatArray

    @classmethod
    def of(cls, order: float, Y: FloatArray, limits: FloatArray) -> Self:
        """An output keeps its sign if all its runs do, and its (m, 2) `limits` lie on that side too."""
        signs = np.zeros(Y.shape[1])
        for sign in (1, -1) * (order > 1):
            within = (np.isinf(limits) | (sign * limits > 0)).all(axis=1)
            signs[(sign * Y >= 0).all(axis=0) & within & (np.ptp(Y, axis=0) > 0)] = sign
        least = np.where(Y == 0, np.inf, np.abs(Y)).min(axis=0)
        floor = np.where((signs != 0) & (Y == 0).any(axis=0) & (order == math.inf), least, 0.0)
        roots = cls(order, signs, floor, 0 * floor, 1 + 0 * floor, floor)(Y)
        return cls(order, signs, floor, *centre_and_scale(roots), roots.max(axis=0) + np.ptp(roots, axis=0))

    def __call__(self, Y: FloatArray) -> FloatArray:
        sizes = np.where(self.signs, np.maximum(Y * self.signs + self.floor, 1e-300), 1.0)
        roots = np.log(sizes) if self.order == math.inf else sizes ** (1 / self.order)
        return np.asarray((np.where(self.signs, roots, Y) - self.centre) / self.scale)

    def inverse(self, T: FloatArray) -> FloatArray:
        """Return the outputs. This is most of a long curve's cost, so it works in place."""
        T *= self.scale
        T += self.centre
        if not self.signs.any():
            return T
        kept = T[:, plain := self.signs == 0]
        T[:, plain] = 0
        np.minimum(T, self.ceiling, out=T)
        if self.order == math.inf:
            np.exp(T, out=T)
        else:
            np.power(np.maximum(T, 1e-300 ** (1 / self.order), out=T), self.order, out=T)
        if self.floor.any():
            np.maximum(T - self.floor, 0, out=T)
        T *= self.signs
        T[:, plain] = kept
        return T

    def stretch(self, Y: FloatArray) -> FloatArray:
        """Return the derivative of `inverse` at these outputs."""
        if not self.signs.any():
            return self.scale
        sizes = np.abs(Y) + self.floor
        slopes = sizes if self.order == math.inf else self.order * sizes ** (1 - 1 / self.order)
        return np.asarray(np.where(self.signs, slopes, 1.0) * self.scale)


def components(T: FloatArray, missed: float) -> FloatArray:
    """Return, as rows, the fewest axes that miss at most this variance of centred outputs, all together."""
    is_wide = T.shape[1] > len(T)
    variances, axes = np.linalg.eigh((T @ T.T if is_wide else T.T @ T) / len(T))
    round_off = len(variances) * np.finfo(float).eps * variances[-1]
    count = max(int(np.sum((np.cumsum(variances) > missed) & (variances > round_off))), 1)
    leading = axes[:, : -count - 1 : -1]
    return np.asarray((np.linalg.qr(T.T @ leading).Q if is_wide else leading).T)


def has_few_shapes(Y: FloatArray) -> bool:
    """Tell a curve or a field from outputs that each go their own way."""
    return bool(2 * len(components(standardise(Y), _FEW_SHAPES * Y.shape[1])) <= min(Y.shape))
