"""The inverse of a distribution that has none in closed form, from tables that are built once.

scipy's polynomial inversion is exact to a fixed probability, which is no use far in a tail. So each tail is
cut into bands, and each band is inverted as a distribution of its own, when a point first reaches it.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from uqlearn._support.typing import FloatArray
from uqlearn.inputs.marginals._distribution import scipy_parameters
from uqlearn.inputs.marginals._scores import MAX_SCORE, nearer_tail_score

# A table's error in probability, and the share of its tail at which the next takes over: their ratio, 1e-7,
# is the relative error of any tail probability.
_RESOLUTION, _BAND = 1e-12, 1e-5
# The bands in each tail. They reach a score of 14, and the last serves for what lies beyond.
_MOST_BANDS = 9


@dataclass(frozen=True)
class _Density:
    """The standardised density, mirrored so that the tail of interest is the lower one."""

    family: Any
    shapes: tuple[Any, ...]
    side: int
    unit: float = 1.0

    def pdf(self, t: float) -> float:
        # The public method takes ten times as long, and a table needs thousands of single values.
        value = float(np.ravel(self.family._pdf(np.array([-self.side * t]), *self.shapes))[0]) / self.unit
        return value if math.isfinite(value) else 0.0


class TabulatedInverse:
    """Maps between values and normal scores."""

    def __init__(self, frozen: Any) -> None:
        *shapes, self._loc, self._scale = scipy_parameters(frozen).values()
        self._family, self._shapes = frozen.dist, tuple(np.array([shape]) for shape in shapes)
        circular = isinstance(frozen.dist, type(stats.vonmises))
        self._ends = (-np.pi, np.pi) if circular else frozen.dist.support(*shapes)
        levels = np.array([0.1, 0.5, 0.9])
        points = frozen.dist.ppf(levels, *shapes)
        self._body = self._table(_Density(self._family, self._shapes, -1), self._ends, points[1])
        if np.abs(self._body.cdf(points) - levels).max() > 1e-7:
            raise ValueError("the table has missed a part of the distribution")
        self._bands: dict[int, list[Any]] = {-1: [], 1: []}

    @classmethod
    def of(cls, frozen: Any) -> "TabulatedInverse | None":
        """Tabulate a scipy distribution that finds each quantile by a root search, if that can be done."""
        family = getattr(frozen, "dist", None)
        if not isinstance(family, stats.rv_continuous) or type(family)._ppf is not stats.rv_continuous._ppf:
            return None
        try:
            return cls(frozen) if type(family)._pdf is not stats.rv_continuous._pdf else None
        except (RuntimeError, ValueError, ArithmeticError):
            return None

    @staticmethod
    def _table(density: _Density, ends: tuple[float, float], centre: float) -> Any:
        from scipy.stats.sampling import NumericalInversePolynomial

        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return NumericalInversePolynomial(density, domain=ends, center=centre, u_resolution=_RESOLUTION)

    def _band(self, side: int, depth: int) -> Any:
        """Return the table of the mirrored tail that holds `_BAND ** depth`; None where digits run out."""
        bands = self._bands[side]
        while len(bands) < depth <= _MOST_BANDS and (not bands or bands[-1] is not None):
            start = float(
                bands[-1].ppf(_BAND) if bands else -side * self._body.ppf(_BAND if side < 0 else 1 - _BAND)
            )
            end = -side * self._ends[side > 0]
            try:
                unit = _Density(self._family, self._shapes, side).pdf(start)
                has_room = unit > 0 and start - end > 1e-7 * abs(start)
                bands.append(
                    self._table(_Density(self._family, self._shapes, side, unit), (end, start), start)
                    if has_room
                    else None
                )
            except (RuntimeError, ValueError):
                bands.append(None)
        return bands[depth - 1] if depth <= len(bands) else None

    def from_score(self, z: FloatArray) -> FloatArray:
        t = np.array(self._body.ppf(special.ndtr(z)), dtype=float)
        for side in (-1, 1):
            shares, depth = special.ndtr(-side * z) / _BAND, 1
            while (rows := shares < 1).any() and (band := self._band(side, depth)):
                t[rows] = -side * band.ppf(np.maximum(shares[rows], _RESOLUTION))
                shares, depth = shares / _BAND, depth + 1
        return np.asarray(self._loc + self._scale * t)

    def to_score(self, x: FloatArray) -> FloatArray:
        t = (x - self._loc) / self._scale
        tails = {-1: np.array(self._body.cdf(t), dtype=float)}
        tails[1] = 1 - tails[-1]
        for side, tail in tails.items():
            depth = 1
            while (rows := tail < _BAND**depth).any() and (band := self._band(side, depth)):
                tail[rows] = _BAND**depth * band.cdf(-side * t[rows])
                depth += 1
        return np.asarray(np.clip(nearer_tail_score(tails[-1], tails[1]), -MAX_SCORE, MAX_SCORE))
