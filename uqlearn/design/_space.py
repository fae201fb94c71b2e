"""The designs that are allowed, as points of the unit cube, with their cost."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from uqlearn._support.checks import as_generator, as_real
from uqlearn._support.pickling import HoldsFunctions
from uqlearn._support.typing import FloatArray
from uqlearn.inputs import unit_design

# Bounds that differ by this factor are searched on a logarithmic scale.
_LOGARITHMIC = 20
# The designs at which the user's functions are tried before any run.
_TRIAL_DESIGNS = 128


class DesignSpace(HoldsFunctions):
    """Bounds, a cost and side constraints. `z` is a design scaled to the unit cube."""

    _functions = ("_cost", "_constraints")

    def __init__(self, bounds: Any, cost: Any, constraints: Any) -> None:
        if not isinstance(bounds, Mapping) or not bounds or not all(isinstance(name, str) for name in bounds):
            raise ValueError(
                f"bounds must give each design variable its range, as in {{'width': (1, 4)}}; got {bounds!r}."
            )
        self.names, self.dim = list(bounds), len(bounds)
        self.low, self.high = np.array([_range(name, ends) for name, ends in bounds.items()]).T
        self._logged = (self.low > 0) & (self.high >= _LOGARITHMIC * self.low)
        given = constraints.values() if isinstance(constraints, Mapping) else constraints
        self._cost = cost
        self._constraints: Any = [] if given is None else [given] if callable(given) else given
        if not callable(cost):
            raise TypeError(f"cost must be a function of the design variables {self.names}, got {cost!r}.")
        if not hasattr(self._constraints, "__iter__") or not all(map(callable, self._constraints)):
            raise TypeError(f"constraints must be functions of the design variables, got {constraints!r}.")
        self._constraints = list(self._constraints)
        #: The centre, and then designs that are spread evenly.
        self.trials = np.vstack(
            [np.full(self.dim, 0.5), unit_design("sobol", _TRIAL_DESIGNS, self.dim, as_generator(0))]
        )
        self._slack_units = _units(np.array([self._slack(z) for z in self.trials]))
        # A cost need not be defined where the side constraints rule the design out.
        costs = [self.cost(z) for z in self.trials if self.allows(z)]
        self.cost_unit = float(_units(np.array(costs))) if costs else 1.0

    def design(self, z: FloatArray) -> dict[str, float]:
        """Return a design by name. One that is on a bound has that very value."""
        ratio = np.divide(self.high, self.low, out=np.ones(self.dim), where=self._logged)
        values = np.where(self._logged, self.low * ratio**z, self.low + z * (self.high - self.low))
        values = np.where(z < 1e-9, self.low, np.where(z > 1 - 1e-9, self.high, values))
        return dict(zip(self.names, values.tolist(), strict=True))

    def call(self, what: str, func: Callable[..., Any], design: Mapping[str, float]) -> Any:
        try:
            return func(**design)
        except Exception as error:
            raise ValueError(
                f"{what} fails at the design {dict(design)}: {type(error).__name__}: {error}. It must take "
                f"{self.names} by name, and work everywhere within the bounds."
            ) from error

    def cost(self, z: FloatArray) -> float:
        values = self._numbers("cost", self._cost, z)
        if len(values) != 1:
            raise ValueError(f"cost must return one number, got {len(values)} at {self.design(z)}.")
        return float(values[0])

    def slack(self, z: FloatArray) -> FloatArray:
        """Return the side constraints, each in units of its spread. None may be negative."""
        return np.asarray(self._slack(z) / self._slack_units)

    def allows(self, z: FloatArray) -> bool:
        return bool(np.all(self.slack(z) > -1e-6))

    def _slack(self, z: FloatArray) -> FloatArray:
        parts = (self._numbers(f"constraints[{k}]", each, z) for k, each in enumerate(self._constraints))
        return np.concatenate([np.empty(0), *parts])

    def _numbers(self, what: str, func: Callable[..., Any], z: FloatArray) -> FloatArray:
        returned = self.call(what, func, design := self.design(z))
        if isinstance(returned, bool | np.bool_):
            raise ValueError(f"{what} must return a number, such as a - b for a >= b; got {returned}.")
        values = np.ravel(as_real(what, math.nan if returned is None else returned))
        if not np.isfinite(values).all():
            raise ValueError(
                f"{what} returns {returned} at the design {design}. It must be finite: narrow the bounds."
            )
        return values


def _range(name: str, ends: Any) -> tuple[float, float]:
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        fixed = " For a fixed value, leave it out of bounds and write it in the inputs." * (low == high)
        raise ValueError(f"bounds[{name!r}] must be finite (low, high) with low < high, got {ends!r}.{fixed}")
    return low, high


def _units(values: FloatArray) -> FloatArray:
    spread = values.std(axis=0)
    return np.asarray(np.where(spread > 0, spread, 1.0))
