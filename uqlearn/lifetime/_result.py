"""The probability of failure over a service life."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from uqlearn._support.checks import check_fraction
from uqlearn._support.typing import FloatArray
from uqlearn.core import Estimate, show

# A printed result shows so many times.
_SHOWN = 6


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LifetimeEstimate(Estimate):
    """An `Estimate` of the probability of having failed by each time, with an array for each figure.

    Attributes
    ----------
    times : ndarray
    survived : float or None
        The time up to which survival is given. `value` is 0 until then.
    rate : ndarray
        The probability of failing in the step that ends at each time, given survival until it began.
    reliability_index : ndarray
        That of `value`.
    """

    times: FloatArray
    survived: float | None = None

    _value_label = "probability"
    _row_heading = "time"
    _derived = (*Estimate._derived, "rate", "reliability_index")
    _framed = ("rate", "reliability_index")

    @property
    def rate(self) -> FloatArray:
        before = np.append(0, self.value[:-1])
        return np.asarray((self.value - before) / np.maximum(1 - before, 1e-300))

    @property
    def reliability_index(self) -> FloatArray:
        return np.asarray(-special.ndtri(self.value))

    def time_at(self, probability: float) -> float:
        """Return when `value` reaches this probability: infinity if not by the last time.

        Between two times the logarithm is interpolated. If it is reached by the first, that is returned.
        """
        return self._crossing(self.value, probability)

    def time_interval(self, probability: float) -> tuple[float, float]:
        """Return the times at which the upper and the lower end of the band reach this probability."""
        return self._crossing(self.interval[1], probability), self._crossing(self.interval[0], probability)

    def _crossing(self, curve: FloatArray, probability: float) -> float:
        reached = np.flatnonzero(curve >= check_fraction("probability", probability))
        if not len(reached):
            return math.nan if np.isnan(curve).any() else math.inf
        pair = [max(reached[0] - 1, 0), reached[0]]
        scale = np.log if curve[pair[0]] else np.asarray
        return float(np.interp(scale(probability), scale(curve[pair]), self.times[pair]))

    def _row_labels(self) -> Sequence[Any]:
        return list(self.times)

    def _rows(self) -> list[tuple[str, str]]:
        later = np.flatnonzero(self.times > (-math.inf if self.survived is None else self.survived))
        shown = np.unique(np.linspace(later[0], later[-1], _SHOWN).round().astype(int))
        (low, high), given = (
            self.interval,
            [] if self.survived is None else [("survived", f"{self.survived:g}")],
        )
        return given + [
            (f"by {self.times[k]:g}", f"{show(self.value[k])} ({show(low[k])} to {show(high[k])})")
            for k in shown
        ]
