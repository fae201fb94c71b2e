"""The probability of failure at each value of one input."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from uqlearn._support.causes import Concern
from uqlearn._support.typing import FloatArray
from uqlearn.core import Estimate, ProbabilityEstimate, critical_value, show, warn_unreliable
from uqlearn.inputs import MAX_SCORE, Variable
from uqlearn.stochastic._link import interval_of

# An integral is flagged if what lies beyond the curve could add this share to it.
_MOST_BEYOND = 0.25


class Lognormal(NamedTuple):
    """The curve Φ(ln(level / median) / dispersion)."""

    median: float
    dispersion: float


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ProbabilityCurve(Estimate):
    """An `Estimate` of the probability of failure at each value of one input. Its figures are arrays.

    Attributes
    ----------
    name : str
    levels : ndarray
    grid : ndarray
        Finer values, which reach somewhat past the levels.
    draws : ndarray
        On the grid, the curve and then others that the runs allow, as rows.
    errors : ndarray
        On the grid, the sampling error of the log odds.
    """

    name: str
    levels: FloatArray
    grid: FloatArray
    draws: FloatArray
    errors: FloatArray

    _value_label = "probability"
    _row_heading = "level"

    @property
    def lognormal(self) -> Lognormal:
        """The `median` and `dispersion` of the nearest lognormal curve; NaN unless the levels are positive.

        It is the one that many runs over the levels' span would make likeliest. A falling curve has a
        negative dispersion.
        """
        inside = (self.levels.min() <= self.grid) & (self.grid <= self.levels.max())
        if self.levels.min() <= 0 or np.isnan(self.value).any():
            return Lognormal(np.nan, np.nan)
        logs, p = np.log(self.grid[inside]), self.draws[0, inside]

        def loss(line: FloatArray) -> float:
            z = np.polyval(line, logs)
            return -float(p @ special.log_ndtr(z) + (1 - p) @ special.log_ndtr(-z)) / max(
                min(p.sum(), (1 - p).sum()), 1e-12
            )

        start = np.polyfit(logs, special.ndtri(np.clip(p, 1e-12, 1 - 1e-12)), 1)
        slope, offset = optimize.minimize(loss, start, method="Nelder-Mead").x
        return Lognormal(float(np.exp(-offset / slope)), float(1 / slope))

    def integrate(self, hazard: Any) -> ProbabilityEstimate:
        """Return the probability of failure when the input has this distribution. It costs no run.

        Beyond the grid, the curve is taken to go on between its last value and the 0 or 1 that it heads for.
        """
        z = np.linspace(-MAX_SCORE / 4, MAX_SCORE / 4, 20_001)
        x, masses = Variable("hazard", hazard).from_score(z), special.softmax(-(z**2) / 2)
        scores = special.ndtri(np.clip(self.draws, 1e-300, 1 - 1e-12))
        inside = (self.grid[0] <= x) & (x <= self.grid[-1])
        values = np.array(
            [masses[inside] @ special.ndtr(np.interp(x[inside], self.grid, row)) for row in scores]
        )
        ends, beyond = (
            self.draws[:, [0, -1]],
            np.array([masses[x < self.grid[0]].sum(), masses[x > self.grid[-1]].sum()]),
        )
        # Where it heads for 0 it is continued by its slope, and where it heads for 1 it is held.
        heads_up = ends[0] > ends[0, ::-1]
        rough = np.where(heads_up, 0, [self._continued(x, masses, side) for side in (0, -1)])
        values += ends @ (beyond * heads_up) + rough.sum() * values / (values[0] or 1)
        unknown = float(beyond @ ((1 - ends[0]) * heads_up) + rough.sum())
        error = masses[inside] @ np.interp(
            x[inside], self.grid, self.errors * self.draws[0] * (1 - self.draws[0])
        )
        least, most = interval_of(values, error / (values[0] or 1), critical_value(self.confidence))
        low, high = max(float(least - rough.sum()), 0.0), min(float(most) + unknown, 1.0)
        warnings = self.warnings
        if unknown > _MOST_BEYOND * values[0]:
            span = f"{self.grid[0]:.3g} to {self.grid[-1]:.3g}"
            finding = f"Much of the probability lies where {self.name} is outside {span}."
            warnings += (Concern("beyond_runs", finding, "Ask for the curve at levels that reach further."),)
        warn_unreliable(warnings)
        return ProbabilityEstimate(
            method=f"The curve along {self.name}, integrated",
            value=float(values[0]),
            std_error=(high - low) / (2 * critical_value(self.confidence)),
            interval=(low, high),
            confidence=self.confidence,
            n_calls=self.n_calls,
            warnings=warnings,
        )

    @property
    def band(self) -> tuple[FloatArray, FloatArray]:
        """The ends of the interval on the `grid`."""
        return interval_of(self.draws, self.errors, critical_value(self.confidence))

    def to_dict(self) -> dict[str, Any]:
        figures = super().to_dict()
        return figures | {"draws": figures["draws"][:1], "lognormal": self.lognormal._asdict()}

    def _continued(self, x: FloatArray, masses: FloatArray, side: int) -> float:
        """Return the probability past one end, along the curve's last tenth."""
        pair = [side, len(self.grid) // 10 if side == 0 else -1 - len(self.grid) // 10]
        (end, inner), past = (
            special.ndtri(np.clip(self.draws[0, pair], 1e-300, 1 - 1e-12)),
            np.abs(x - self.grid[pair[1]])
            * ((x - self.grid[side]) * (self.grid[side] - self.grid[pair[1]]) > 0),
        )
        steps = past[past > 0] / abs(self.grid[side] - self.grid[pair[1]]) - 1
        return float(masses[past > 0] @ special.ndtr(end + min(end - inner, 0) * steps))

    def _row_labels(self) -> Sequence[Any]:
        return list(self.levels)

    def _rows(self) -> list[tuple[str, str]]:
        figures = zip(self.levels, self.value, *self.interval, strict=True)
        rows = [
            (f"{self.name} = {x:g}", f"{show(p)} ({show(low)} to {show(high)})")
            for x, p, low, high in figures
        ]
        median, dispersion = self.lognormal
        return rows + [("lognormal", f"median {median:.3g}, dispersion {dispersion:.3g}")] * bool(median > 0)
