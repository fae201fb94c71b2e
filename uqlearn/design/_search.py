"""The best design near a start: scipy's SLSQP for continuous variables, and its MILP for the choices."""

import contextlib
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from uqlearn._support.typing import FloatArray
from uqlearn.design._space import DesignSpace

#: A row for a design and one for each of some others near it: the cost, and then each constraint's excess,
#: of which 1 is a large violation. The others may be approximated from the first.
Figures = Callable[[FloatArray, FloatArray], FloatArray]

# A limit is met within this excess, and a last descent goes on to the second.
_MET, _POLISHED = 2e-3, 5e-5
_ITERATIONS = 30
# A descent ends at so short a step, since SLSQP would go on searching along slopes that are only approximate.
_LEAST_STEP = 1e-6
# So many allowed designs are sought where the side constraints rule most out.
_LEAST_ALLOWED = 32
# The choices are changed until so many proposals in a row have been no better, and so many times at most.
_PATIENCE, _PROPOSALS = 5, 60
# A design that a rough sample puts within this excess of its limits may yet be the best.
_NEAR_MISS = 0.25
# In a proposal, an excess of 1 costs so many of the cost's units.
_PENALTY = 1e4


@dataclass(frozen=True, eq=False)
class Solution:
    z: FloatArray
    cost: float
    excess: FloatArray

    @property
    def feasible(self) -> bool:
        return not self.rank()[0]

    def rank(self, allowance: float = _MET) -> tuple[float, float]:
        """The feasible come first, by their cost, and then the others by their largest excess."""
        worst = float(np.nan_to_num(self.excess, nan=np.inf).max(initial=-np.inf))
        return 0.0 if worst < allowance else worst, self.cost


class Landscape:
    """Figures over a space, each worked out once. `merit` scales a cost so that 1 is a large change."""

    def __init__(self, space: DesignSpace, figures: Figures, merit: Callable[[Any], Any]) -> None:
        self.space, self.figures, self.merit = space, figures, merit
        self._known: dict[bytes, FloatArray] = {}
        self._slopes: dict[bytes, FloatArray] = {}

    def row(self, z: FloatArray) -> FloatArray:
        if (key := z.tobytes()) not in self._known:
            self._known[key] = self.figures(z.copy(), np.empty((0, len(z))))[0]
        return self._known[key]

    def at(self, z: FloatArray) -> Solution:
        cost, *excess = self.row(z).tolist()
        if self.space.allows(z):
            return Solution(z, cost, np.array(excess))
        return Solution(z, np.inf, np.full(len(excess), np.inf))

    def changes(self, z: FloatArray, Z: FloatArray) -> FloatArray:
        """Return how the merit and each excess differ at some designs near this one."""
        rows = self.figures(z, Z)
        rows[:, 0] = self.merit(rows[:, 0])
        return np.asarray(rows[1:] - rows[0])

    def slopes(self, z: FloatArray) -> FloatArray:
        """Return their derivatives, with a column for each continuous variable."""
        if (key := z.tobytes()) not in self._slopes:
            moves = np.diag(self.space.steps(z))[: self.space.n_free]
            self._slopes[key] = np.ascontiguousarray(self.changes(z.copy(), z + moves).T / moves.sum(axis=1))
        return self._slopes[key]


def descend(land: Landscape, start: FloatArray, ftol: float = 1e-6) -> Solution:
    """Move the continuous variables. Where no design on the way is feasible, return the nearest to it."""
    space, k = land.space, land.space.n_free
    if not k:
        return land.at(start)

    def whole(x: FloatArray) -> FloatArray:
        return np.append(x[:k], start[k:])

    def excess(x: FloatArray) -> FloatArray:
        return land.row(whole(x))[1:]

    def slopes(x: FloatArray) -> FloatArray:
        return land.slopes(whole(x))

    def cheapest(x: FloatArray) -> Solution:
        limits = [_at_least(lambda x: -excess(x), lambda x: -slopes(x)[1:])] * bool(len(excess(x)))
        x = _minimise(
            lambda x: land.merit(land.row(whole(x))[0]), lambda x: slopes(x)[0], x, limits + sides, ftol
        )
        if ftol < _POLISHED < excess(x).max(initial=0) < _NEAR_MISS:
            # Just past a limit, cost and violation cancel in SLSQP's line search. Step to the limit alone.
            x = _minimise(lambda v: np.sum((v - x) ** 2) / 2, lambda v: v - x, x, limits + sides, ftol)
        # A start that is barely infeasible would pass for the cheaper.
        found, first = land.at(whole(x)), land.at(start)
        return first if first.rank(0) < found.rank() else found

    x, sides = start[:k], [_at_least(lambda x: space.slack(whole(x)))] * bool(len(space.slack(start)))
    # SLSQP wanders for long where even the constraints' tangents leave it no room.
    tangents = slopes(x)[1:]
    no_room = np.any(excess(x) + np.minimum(-tangents * x, tangents * (1 - x)).sum(axis=1) > 0)
    if (found := land.at(start) if no_room else cheapest(x)).feasible:
        return found
    # The last variable is the largest excess.
    limits = [_at_least(lambda v: v[-1] - excess(v), lambda v: np.insert(-slopes(v)[1:], k, 1, axis=1))]
    first, last = np.append(x, excess(x).max()), np.eye(k + 1)[-1]
    x = _minimise(lambda v: v[-1], lambda v: last, first, limits + sides, 1e-4, [(-1.0, None)])[:-1]
    safest = land.at(whole(x))
    return min(found, safest, *([cheapest(x)] if safest.feasible else []), key=Solution.rank)


def rechoose(
    land: Landscape, tried: list[Solution], ftol: float, patience: int = _PATIENCE
) -> list[Solution]:
    """Try other choices than those of some descents, and return all the descents."""
    tried, latest, idle = list(tried), min(tried, key=Solution.rank), 0
    while not land.space.is_listed and idle < patience and len(tried) < _PROPOSALS:
        if (z := _proposal(land, latest.z, tried)) is None:
            break
        best = min(tried, key=Solution.rank)
        found = land.space.or_nan(lambda z: descend(land, z, ftol), z)
        tried.append(
            latest := found if isinstance(found, Solution) else Solution(z, np.inf, best.excess + np.inf)
        )
        idle = 0 if latest.rank() < best.rank() else idle + 1
        latest = latest if np.isfinite(latest.cost) else best
    return tried


def shortlist(space: DesignSpace, tried: Iterable[Solution]) -> list[Solution]:
    """Return the designs that a finer sample might rank first, each with other choices. The best leads."""
    distinct: dict[bytes, Solution] = {}
    for each in sorted(tried, key=Solution.rank):
        distinct.setdefault(space.places(each.z).tobytes(), each)
    ranked = [each for each in distinct.values() if np.isfinite(each.cost)] or [*distinct.values()]
    cheaper = [each for each in ranked if each.cost < ranked[0].cost]
    missed = sorted((each for each in cheaper if not each.rank(_NEAR_MISS)[0]), key=lambda each: each.cost)
    return list(dict.fromkeys([ranked[0], *missed[:_PATIENCE], *cheaper[:1], *ranked[1:3]]))


def allowed_designs(space: DesignSpace) -> FloatArray:
    """Return well-spread designs that meet the side constraints."""
    allowed = [z for z in space.trials if space.allows(z)]
    for start in space.trials[: 2 * _LEAST_ALLOWED * (not space.is_listed)]:
        if len(allowed) < _LEAST_ALLOWED and not space.allows(start):
            land = _distances(space, start)
            nearest = min(rechoose(land, [descend(land, start, 1e-9)], 1e-9, 2), key=Solution.rank).z
            allowed += [nearest] * space.allows(nearest)
    if not allowed:
        raise ValueError(
            "No design within the bounds meets the constraints, each of which must not be negative. Check "
            "their signs, or widen the bounds."
        )
    return np.array(allowed)


def _distances(space: DesignSpace, start: FloatArray) -> Landscape:
    def figures(z: FloatArray, Z: FloatArray) -> FloatArray:
        return np.asarray(np.sum((np.vstack([z, Z]) - start) ** 2, axis=1, keepdims=True))

    return Landscape(space, figures, np.asarray)


def _proposal(land: Landscape, z: FloatArray, tried: list[Solution]) -> FloatArray | None:
    """Return the best untried choices, if any are left, as if the effects of single changes added up."""
    space, k = land.space, land.space.n_free
    Z, steps = space.neighbours(z), space.steps(z)[:k]
    nudged = z + np.diag(space.steps(z))[:k]
    try:
        changes = land.changes(z, np.vstack([Z, nudged])) if len(Z) else Z
    except ValueError:
        # The user's functions need not work where the side constraints fail.
        Z = Z[list(map(space.allows, Z))]
        changes = land.changes(z, np.vstack([Z, nudged]))
    if not (n := len(Z)):
        return None
    # The variables: whether to make each change, the continuous moves, and the violation that is left.
    excess, slack = land.row(z)[1:], space.slack(z)
    effects = np.column_stack([changes, [slack - space.slack(each) for each in (*Z, *nudged)]])
    effects = np.clip(
        np.nan_to_num(effects / np.c_[np.append(np.ones(n), steps)], nan=_PENALTY), -_PENALTY, _PENALTY
    )
    changed = space.places(Z) != space.places(z)
    # For each tried design: how a change adds to the number of choices that differ from its own.
    old = np.array([space.places(each.z) for each in tried])[:, np.newaxis]
    differ = np.sum(changed * (1 * (space.places(Z) != old) - (space.places(z) != old)), axis=2)
    limits = [
        (np.insert(effects[:, 1:].T, n + k, -1, axis=1), -np.inf, np.append(-excess, slack)),
        (np.pad(1 * changed.T, [(0, 0), (0, k + 1)]), 0, 1),
        (np.pad(differ, [(0, 0), (0, k + 1)]), 1 - np.sum(space.places(z) != old[:, 0], axis=1), np.inf),
    ]
    found = optimize.milp(
        np.append(effects[:, 0], _PENALTY),
        constraints=[optimize.LinearConstraint(*each) for each in limits if len(each[0])],
        integrality=np.arange(n + k + 1) < n,
        bounds=optimize.Bounds(np.r_[np.zeros(n), -z[:k], 0], np.r_[np.ones(n), 1 - z[:k], np.inf]),
        options={"node_limit": _PROPOSALS},
    )
    return None if found.x is None else space.snapped(z + np.round(found.x[:n]) @ (Z - z))


def _at_least(func: Any, jacobian: Any = None) -> dict[str, Any]:
    return {"type": "ineq", "fun": func, "jac": jacobian}


def _minimise(
    func: Any, gradient: Any, start: FloatArray, limits: list[Any], ftol: float, last: Any = ()
) -> FloatArray:
    """Search the unit cube. The `last` variables have bounds of their own."""
    bounds = [*[(0.0, 1.0)] * (len(start) - len(last)), *last]
    options = {"ftol": ftol, "maxiter": _ITERATIONS + len(start)}
    path = [start]

    def watched(x: FloatArray) -> Any:
        path.append(x.copy())
        if 0 < np.abs(x - path[-2]).max() < _LEAST_STEP:
            raise StopIteration
        return func(x)

    with warnings.catch_warnings(), contextlib.suppress(StopIteration):
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        found = optimize.minimize(
            watched, start, jac=gradient, method="SLSQP", bounds=bounds, constraints=limits, options=options
        )
        path.append(found.x)
    z = np.where(np.isfinite(path[-1]), path[-1], start)
    return np.asarray(np.clip(z, *np.array([(low, high or np.inf) for low, high in bounds]).T))
