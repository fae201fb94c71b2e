"""A continuous distribution given by a fine table, which is quick to evaluate and exactly invertible."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from uqlearn._support.typing import FloatArray
from uqlearn.inputs.marginals._distribution import Distribution
from uqlearn.inputs.marginals._scores import nearer_tail_score

# The table ends at this score, beyond which the way that it was cut off would show.
_LAST_SCORE = 7.5
# Nodes whose scores are closer than this would give the density the noise of rounding.
_SMALLEST_RISE = 1e-10


@dataclass(frozen=True)
class Support:
    """An interval, with a smooth increasing map from it onto the whole line."""

    low: float = -np.inf
    high: float = np.inf

    @property
    def bounded(self) -> tuple[bool, bool]:
        return bool(np.isfinite(self.low)), bool(np.isfinite(self.high))

    def to_line(self, x: Any) -> Any:
        below, above = self.bounded
        if not below and not above:
            return x
        x = np.clip(x, self.low, self.high)
        with np.errstate(divide="ignore"):
            return (np.log(x - self.low) if below else 0) - (np.log(self.high - x) if above else 0)

    def from_line(self, y: Any) -> Any:
        below, above = self.bounded
        if below and above:
            gap = (self.high - self.low) * special.expit(-np.abs(y))
            return np.where(y < 0, self.low + gap, self.high - gap)
        return self.low + np.exp(y) if below else self.high - np.exp(-y) if above else y

    def log_slope(self, x: Any) -> Any:
        """Return the log derivative of `to_line`, inside the interval."""
        return (
            np.log(1 / (x - self.low) + 1 / (self.high - x)) if any(self.bounded) else np.zeros(np.shape(x))
        )


class Tabulated(Distribution):
    """The distribution that has these masses between these edges, which are given on the line of its support.

    Its normal score is linear between the edges, and beyond them.
    """

    def __init__(self, label: str, edges: FloatArray, masses: FloatArray, support: Support) -> None:
        self._label, self._support = label, support
        masses = masses / masses.sum()
        scores = nearer_tail_score(np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[-2::-1])
        rising = np.diff(scores, prepend=-np.inf) > _SMALLEST_RISE
        kept = rising & (np.abs(scores) < _LAST_SCORE)
        self._nodes, self._scores = edges[1:-1][kept], scores[kept]

    @classmethod
    def of_tails(
        cls, label: str, edges: FloatArray, below: FloatArray, above: FloatArray, support: Support
    ) -> Self:
        """Tabulate from the probabilities below and above some values, each taken where it is the smaller."""
        masses = np.maximum(np.where(below[1:] < 0.5, np.diff(below), -np.diff(above)), 0)
        return cls(label, support.to_line(edges), masses, support)

    def __repr__(self) -> str:
        return f"<{self._label}>"

    def _score(self, x: ArrayLike) -> Any:
        return _through(self._nodes, self._scores, self._support.to_line(np.asarray(x, dtype=float)))[0]

    def _value(self, z: Any) -> Any:
        return np.asarray(self._support.from_line(_through(self._scores, self._nodes, z)[0]))[()]

    def logpdf(self, x: ArrayLike) -> Any:
        x = np.asarray(x, dtype=float)
        z, slope = _through(self._nodes, self._scores, self._support.to_line(x))
        with np.errstate(divide="ignore", invalid="ignore"):
            density = stats.norm.logpdf(z) + np.log(slope) + self._support.log_slope(x)
        return np.where(np.isinf(z), -np.inf, density)[()]

    def cdf(self, x: ArrayLike) -> Any:
        return special.ndtr(self._score(x))

    def sf(self, x: ArrayLike) -> Any:
        return special.ndtr(-self._score(x))

    def ppf(self, q: ArrayLike) -> Any:
        return self._value(special.ndtri(q))

    def isf(self, q: ArrayLike) -> Any:
        return self._value(-special.ndtri(q))

    def support(self) -> tuple[float, float]:
        return self._support.low, self._support.high

    def _moment_about(self, centre: float, order: int) -> float:
        masses = np.diff(special.ndtr(self._scores))
        middles = self._value((self._scores[1:] + self._scores[:-1]) / 2)
        return float(masses @ (middles - centre) ** order)


def _through(nodes: FloatArray, values: FloatArray, points: Any) -> tuple[Any, Any]:
    """Return the height and the slope of the broken line through the nodes, continued at both ends."""
    left = np.clip(np.searchsorted(nodes, points) - 1, 0, len(nodes) - 2)
    slope = (values[left + 1] - values[left]) / (nodes[left + 1] - nodes[left])
    return values[left] + slope * (points - nodes[left]), slope


def mixture_of(distributions: Sequence[Any]) -> Tabulated:
    """Return the distribution of a value from one of these continuous ones, each as likely."""
    ends = np.array([distribution.support() for distribution in distributions])
    support, tails = Support(ends[:, 0].min(), ends[:, 1].max()), special.ndtr(np.linspace(-8, 0, 200))
    quantiles = np.array([[*each.ppf(tails), *each.isf(tails)] for each in distributions])
    edges = np.unique(np.quantile(quantiles, [0, 0.5, 1], axis=0))
    edges = np.concatenate(
        [[support.low], edges[(edges > support.low) & (edges < support.high)], [support.high]]
    )
    with np.errstate(all="ignore"):
        below, above = np.mean([[each.cdf(edges), each.sf(edges)] for each in distributions], axis=0)
    return Tabulated.of_tails("mixture", edges, below, above, support)
