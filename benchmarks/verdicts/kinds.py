"""The kinds of model that people really have, each with answers that come from a table and no sampling.

Every model is y = f(z, w): z is standard normal, f never falls in z, and w is the awkward input. So a root in
z for each value of w gives a probability or a quantile, and a grid of z and w gives the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, special, stats

import uqlearn as uq

_SCORES = np.linspace(-7, 7, 2801)
_NORMAL, _UNIFORM = stats.norm(), stats.uniform()


@dataclass(frozen=True)
class Kind:
    """`noise` is the standard deviation of the model's own, and a crash returns NaN."""

    f: Callable[[np.ndarray, np.ndarray], np.ndarray]
    w: Any
    threshold: float
    #: The inputs whose scaled sum is z, when a probability is asked for.
    spread_over: int = 3
    noise: float = 0.0
    unit: float = 1.0
    crashes: bool = False

    def problem(self, seed: int, *, rare: bool) -> uq.Problem:
        """The inputs are w, an idle one, and z: whole, or spread over several if the question is `rare`."""
        rng, count = np.random.default_rng([seed, 7]), self.spread_over if rare else 1

        def model(X):
            w = X[:, 0] if isinstance(X[0, 0], str) else X[:, 0].astype(float)
            z = X[:, 2:].astype(float).sum(axis=1) / np.sqrt(count)
            return self.unit * (self.f(z, w) + self.noise * rng.standard_normal(len(X)))

        event = {"above": self.unit * self.threshold, "on_error": "failure" if self.crashes else "raise"}
        return uq.Problem(model, [self.w, _UNIFORM, *[_NORMAL] * count], **(event if rare else {}))

    @cached_property
    def atoms(self) -> tuple[np.ndarray, np.ndarray]:
        """The values of w, and their probabilities."""
        if hasattr(self.w, "labels"):
            return np.array(self.w.labels), self.w.probabilities
        if hasattr(self.w, "pmf"):
            return np.arange(60.0), self.w.pmf(np.arange(60))
        middles = (_SCORES[1:] + _SCORES[:-1]) / 2
        return self.w.ppf(special.ndtr(middles)), np.diff(special.ndtr(_SCORES))

    def exceedance(self, threshold: float) -> float:
        """Noise is only ever added to a model that is z plus something, where it widens z."""
        w, masses = self.atoms
        low, high = np.full((2, len(w)), [[-40.0], [40.0]])
        for _ in range(60):
            middle = (low + high) / 2
            safe = self.f(middle, w) < threshold
            low, high = np.where(safe, middle, low), np.where(safe, high, middle)
        return float(masses @ special.ndtr(-high / np.hypot(1, self.noise)))

    def quantile(self, level: float) -> float:
        return optimize.brentq(lambda threshold: self.exceedance(threshold) - 1 + level, -1e4, 1e4, xtol=1e-9)

    @cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The outputs without noise, with a row for each w and a column for each z, and the two weights."""
        z = (_SCORES[1:] + _SCORES[:-1]) / 2
        w, masses = self.atoms
        rows = [self.f(z, np.full(len(z), value)) for value in w]
        return np.array(rows, dtype=float), masses, np.diff(special.ndtr(_SCORES))

    @cached_property
    def moments(self) -> tuple[float, float]:
        y, by_w, by_z = self.table
        mean = by_w @ y @ by_z
        return mean, np.sqrt(by_w @ (y - mean) ** 2 @ by_z + self.noise**2)

    @cached_property
    def shares(self) -> dict[str, np.ndarray]:
        """The indices of w, the idle input and z, as shares of a variance that includes the noise."""
        (y, by_w, by_z), (mean, std) = self.table, self.moments
        first = np.array([by_w @ (y @ by_z - mean) ** 2, 0, (by_w @ y - mean) ** 2 @ by_z]) / std**2
        joint = (1 - first.sum() - (self.noise / std) ** 2) * np.array([1, 0, 1])
        return {"first_order": first, "total_order": first + joint, "effects": first + joint / 2}


def _shifted(shifts: dict[str, float]) -> Callable[..., np.ndarray]:
    return lambda z, w: z + sum(shift * (w == label) for label, shift in shifts.items())


def _labels(**values: float) -> Any:
    return uq.marginal("categorical", values=values)


def _cases(*masses: float) -> Any:
    return stats.rv_discrete(values=(range(len(masses)), masses))


def _sum(z, w):
    return z + 0.6 * w


_SOILS = _labels(sand=0.3, clay=0.25, peat=0.1, silt=0.2, rock=0.15)
_WEATHER = _labels(calm=0.6, wind=0.394, ice=0.003, quake=0.001, flood=0.002)

KINDS: dict[str, dict[str, Kind]] = {
    "discrete": {
        "on or off": Kind(lambda z, w: z + 2.5 * w, stats.bernoulli(0.1), 5.5),
        "rare switch": Kind(lambda z, w: z + 3 * w, stats.bernoulli(1e-3), 4),
        "rare sure failure": Kind(lambda z, w: z + 300 * w, stats.bernoulli(3e-5), 4, spread_over=20),
        "rare middle case": Kind(lambda z, w: z + 0.3 * (w == 2) + 3 * (w == 1), _cases(0.6, 2e-3, 0.398), 4),
        "soils": Kind(_shifted({"clay": 1, "peat": 2.5, "rock": -1}), _SOILS, 5.5),
        "rare weather": Kind(_shifted({"wind": 0.4, "ice": 3, "flood": -1}), _WEATHER, 4.3, spread_over=10),
        "counts": Kind(lambda z, w: z + 0.5 * w, stats.poisson(2), 5.5),
    },
    "precision": {
        "four decimals": Kind(lambda z, w: np.round(300 + _sum(z, w), 4), _NORMAL, 304),
        "one decimal": Kind(lambda z, w: np.round(_sum(z, w), 1), _NORMAL, 4.02),
        "single precision": Kind(lambda z, w: (3e3 + _sum(z, w)).astype("f").astype(float), _NORMAL, 3004),
        "a little noise": Kind(_sum, _NORMAL, 4, noise=0.1),
        "much noise": Kind(_sum, _NORMAL, 5, noise=0.8),
    },
    "flat or extreme": {
        "mostly zero": Kind(lambda z, w: np.maximum(_sum(z, w) - 1.6, 0), _NORMAL, 2),
        "pass or fail": Kind(lambda z, w: 1.0 * (_sum(z, w) > 2.9), _NORMAL, 0.5),
        "tiny": Kind(_sum, _NORMAL, 4, unit=1e-200),
        "huge": Kind(_sum, _NORMAL, 4, unit=1e200),
    },
    "period or hinge": {
        "two periods": Kind(lambda z, w: z + 3 * np.sin(2 * np.pi * w) ** 2, _UNIFORM, 6),
        "eight periods": Kind(lambda z, w: z + 1.5 * np.cos(16 * np.pi * w), _UNIFORM, 4.5),
        "hinge in a range": Kind(lambda z, w: z + 50 * np.maximum(w - 0.9, 0), _UNIFORM, 7),
        "hinge in a tail": Kind(lambda z, w: z + 10 * np.maximum(w - 2.6, 0), _NORMAL, 3.4),
    },
    "second mode": {
        "crash in a corner": Kind(lambda z, w: np.where(w > 3.3, np.nan, z), _NORMAL, 3.5, crashes=True),
        "crash among many": Kind(lambda z, w: np.where(w < -3.4, np.nan, z), _NORMAL, 3.7, 25, crashes=True),
        "crash when failed": Kind(lambda z, w: np.where(z > 3.7, np.nan, z), _NORMAL, 3.5, crashes=True),
        "cliff": Kind(lambda z, w: np.where(w > 3.2, np.maximum(z, 4), z), _NORMAL, 3.5),
    },
    "decades": {
        "saturation": Kind(lambda z, w: z + 4 * w / (w + 0.01), stats.loguniform(1e-6, 1e2), 7),
        "logarithm": Kind(lambda z, w: z - 0.3 * np.log(w), stats.loguniform(1e-8, 1), 8),
        "wide lognormal": Kind(lambda z, w: z + np.log1p(1 / w) / 2, stats.lognorm(4), 8),
    },
}
