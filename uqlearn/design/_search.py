"""The cheapest design under given constraints, by scipy's sequential quadratic programming."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from uqlearn._support.typing import FloatArray
from uqlearn.design._space import DesignSpace

#: For each constraint at a design: how far it is violated, in units that make 1 a large violation.
Excess = Callable[[FloatArray], FloatArray]

# The step of a difference, as a share of each range.
STEP = 1e-4
_MET = 2e-3
_ITERATIONS = 30
# So many allowed designs are sought where the side constraints rule most out.
_LEAST_ALLOWED = 32


@dataclass(frozen=True, eq=False)
class Solution:
    z: FloatArray
    cost: float
    excess: FloatArray

    @property
    def feasible(self) -> bool:
        return bool(self.excess.max() < _MET)

    @property
    def rank(self) -> tuple[float, float]:
        return 0.0 if self.feasible else float(self.excess.max()), self.cost


def remembered(func: Excess) -> Excess:
    """Return the function, which now works out each point once."""
    known: dict[bytes, FloatArray] = {}

    def once(z: FloatArray) -> FloatArray:
        if (key := z.tobytes()) not in known:
            known[key] = func(z.copy())
        return known[key]

    return once


def cheapest(
    space: DesignSpace,
    excess: Excess,
    start: FloatArray,
    *,
    jacobian: Excess | None = None,
    ftol: float = 1e-6,
) -> Solution:
    """Descend from a start. Where no design on the way is feasible, return the one that is nearest to it."""
    excess = remembered(excess)
    slopes = remembered(jacobian or (lambda z: differences(excess, z)))

    def at(z: FloatArray) -> Solution:
        return Solution(z, _cost_or_nan(space, z), excess(z) + (0 if space.allows(z) else np.inf))

    def descend(z: FloatArray) -> Solution:
        limits = [_at_least(lambda z: -excess(z), lambda z: -slopes(z)), _at_least(space.slack)]
        return at(_minimise(lambda z: _cost_or_nan(space, z) / space.cost_unit, z, limits, ftol))

    # SLSQP wanders for long where even the constraints' tangents leave it no room.
    tangents = slopes(start)
    no_room = np.any(excess(start) + np.minimum(-tangents * start, tangents * (1 - start)).sum(axis=1) > 0)
    if (found := at(start) if no_room else descend(start)).feasible:
        return found
    # The last variable is the largest excess.
    limits = [
        _at_least(
            lambda v: v[-1] - excess(v[:-1]), lambda v: np.insert(-slopes(v[:-1]), space.dim, 1, axis=1)
        ),
        _at_least(lambda v: space.slack(v[:-1])),
    ]
    first = np.append(start, excess(start).max())
    safest = at(_minimise(lambda v: v[-1], first, limits, 1e-4, [(-1.0, None)])[:-1])
    options = [found, at(start), safest, *([descend(safest.z)] if safest.feasible else [])]
    return min(options, key=lambda each: each.rank)


def differences(func: Excess, z: FloatArray) -> FloatArray:
    """Return the (m, k) derivatives of a function, by steps that stay within the cube."""
    steps = np.where(z + STEP <= 1, STEP, -STEP)
    return np.column_stack([(func(z + move) - func(z)) / move.sum() for move in np.diag(steps)])


def allowed_designs(space: DesignSpace) -> FloatArray:
    """Return well-spread designs that meet the side constraints."""
    allowed = [z for z in space.trials if space.allows(z)]
    for start in space.trials[: 2 * _LEAST_ALLOWED if len(allowed) < _LEAST_ALLOWED else 0]:
        z = _minimise(lambda z, start=start: np.sum((z - start) ** 2), start, [_at_least(space.slack)], 1e-9)
        allowed += [z] * (space.allows(z) and not space.allows(start))
    if not allowed:
        raise ValueError(
            "No design within the bounds meets the constraints, each of which must not be negative. Check "
            "their signs, or widen the bounds."
        )
    return np.array(allowed)


def _cost_or_nan(space: DesignSpace, z: FloatArray) -> float:
    """A search may step where the side constraints fail, and the cost is not defined."""
    try:
        return space.cost(z)
    except ValueError:
        if space.allows(z):
            raise
        return np.nan


def _at_least(func: Any, jacobian: Any = None) -> dict[str, Any]:
    return {"type": "ineq", "fun": func, "jac": jacobian}


def _minimise(func: Any, start: FloatArray, limits: list[Any], ftol: float, last: Any = ()) -> FloatArray:
    """Search the unit cube. The `last` variables have bounds of their own."""
    bounds = [*[(0.0, 1.0)] * (len(start) - len(last)), *last]
    options = {"ftol": ftol, "maxiter": _ITERATIONS}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        found = optimize.minimize(
            func, start, method="SLSQP", bounds=bounds, constraints=limits, options=options
        )
    z = np.where(np.isfinite(found.x), found.x, start)
    return np.asarray(np.clip(z, *np.array([(low, high or np.inf) for low, high in bounds]).T))
