"""The search, from one start, for the point of a region that is nearest the origin of standard space."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import Evaluator
from uqlearn.models import Runs
from uqlearn.rare.design_points._half_spaces import Polyhedron

# Forward differences: small enough for sharp curvature, large enough for a solver with eight good digits.
FINE_STEP = 1e-4
# A step this large marks the model as rough, and takes central differences.
_ROUGH_STEP = 1e-2
# The search ends on a move shorter than this. The error of the index is of the order of its square.
_TOLERANCE, _ROUGH_TOLERANCE = 2e-3, 0.1
# A linearised margin can point far past the boundary, to where the model may not run.
_LONGEST_MOVE = 3.0
_MAX_ITERATIONS, _MAX_HALVINGS = 50, 6
# A design point may lack this share of the margin that the origin lacks.
_SHORTFALL = 0.1
# Two design points closer than this share of their distance from the origin are one.
_SAME_POINT = 0.15


class OutOfCalls(Exception):
    """The calls set aside for a search are spent."""


@dataclass
class Margins:
    """The margins of a model's outputs and their gradients, within a limit on the evaluator's calls.

    With ``sign = -1`` they describe the safe region, which is the one to look for when the origin fails.
    """

    evaluator: Evaluator
    limit: int
    step: float = FINE_STEP
    sign: float = 1.0
    #: The size of each output's margin at the origin.
    depths: FloatArray = field(default_factory=lambda: np.empty(0))

    @property
    def rough(self) -> bool:
        return self.step >= _ROUGH_STEP

    def has_room(self, n_calls: int) -> bool:
        return self.evaluator.n_calls + n_calls <= self.limit

    def afford(self, n_calls: int) -> None:
        if not self.has_room(n_calls):
            raise OutOfCalls

    def run(self, U: FloatArray) -> tuple[FloatArray, Runs]:
        self.afford(len(U))
        runs = self.evaluator.run_standard(U)
        return self.sign * self.evaluator.margins_of(runs), runs

    def jacobian(self, point: FloatArray, runs: Runs, step: float | None = None) -> FloatArray:
        """Return the (m, dim) derivatives at a point that `runs` holds."""
        step = step or self.step
        steps = (step, -step) if step >= _ROUGH_STEP and self.evaluator.gradient_cost else (step,)
        self.afford(len(steps) * self.evaluator.gradient_cost)
        slopes = [self.evaluator.margin_gradients(point[np.newaxis], runs, step=each)[0] for each in steps]
        return np.asarray(self.sign * np.mean(slopes, axis=0))


@dataclass(frozen=True, eq=False)
class DesignPoint:
    """A local nearest point of the region where some outputs all have a margin of 0 or more.

    Attributes
    ----------
    point : ndarray of shape (dim,)
    outputs : ndarray of shape (k,)
        The outputs that bound the region.
    values, jacobian : ndarray of shapes (k,) and (k, dim)
        Their margins at the point, and the derivatives.
    multipliers : ndarray of shape (k,)
        ``multipliers @ jacobian`` is the unit normal; an output that does not bind has 0.
    """

    point: FloatArray
    outputs: IntArray
    values: FloatArray
    jacobian: FloatArray
    multipliers: FloatArray

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.point))

    @property
    def normal(self) -> FloatArray:
        return self.multipliers @ self.jacobian

    @cached_property
    def region(self) -> Polyhedron:
        """The region with each margin replaced by its tangent."""
        lengths = np.linalg.norm(self.jacobian, axis=1)
        normals = self.jacobian[lengths > 0] / lengths[lengths > 0, np.newaxis]
        return Polyhedron(normals, normals @ self.point - self.values[lengths > 0] / lengths[lengths > 0])

    def flatten(self, U: FloatArray) -> FloatArray:
        """Project vectors on the directions along which no binding margin changes."""
        binding = linalg.orth((self.multipliers[:, np.newaxis] * self.jacobian).T)
        return np.asarray(U - U @ binding @ binding.T)

    def depth(self, margins: FloatArray) -> FloatArray:
        """Turn (n, m) margins into distances past the boundary, to first order."""
        binding = self.multipliers > 0
        return np.asarray(margins[:, self.outputs[binding]] @ self.multipliers[binding])

    def is_near(self, point: FloatArray) -> bool:
        return bool(np.linalg.norm(point - self.point) < _SAME_POINT * max(self.distance, 1))


def descend(
    margins: Margins, outputs: IntArray, start: FloatArray, known: Sequence[DesignPoint], reach: float
) -> DesignPoint | None:
    """Return the design point that a start leads to: a new one, one of `known`, or None.

    The method is sequential quadratic programming with damped BFGS updates, so its first move is Hasofer,
    Lind, Rackwitz and Fiessler's. Unlike scipy's solvers it limits each move, steps back from a crash, and
    stops paying as soon as it heads for a known point.
    """
    point, (values, runs) = start, margins.run(start[np.newaxis])
    tolerance = _ROUGH_TOLERANCE if margins.rough else _TOLERANCE
    curvature = _Curvature(len(start))
    for _ in range(_MAX_ITERATIONS):
        if runs.errors or np.linalg.norm(point) > reach:
            return None
        here, jacobian = values[0, outputs], margins.jacobian(point, runs)[outputs]
        curvature.update(jacobian)
        solution = _quadratic_step(point, here, jacobian, curvature)
        if solution is None:
            return None
        move, multipliers = solution
        if same := next((other for other in known if other.is_near(point + move)), None):
            return same
        if np.linalg.norm(move) < tolerance:
            if not _on_boundary(margins, outputs, point + move, here):
                return None
            return _settle(point + move, outputs, here + jacobian @ move, jacobian, multipliers)
        found = _line_search(margins, outputs, point, here, move, multipliers, trusted=5 * tolerance)
        if found is None:
            return None
        length, values, runs = found
        curvature.remember(length * move, length * (multipliers @ jacobian - point), multipliers, jacobian)
        point = point + length * move
    return None


def _on_boundary(margins: Margins, outputs: IntArray, point: FloatArray, nearby: FloatArray) -> bool:
    """Whether a search has really arrived: a jump makes the margin look steep enough to end it anywhere."""
    allowed = -_SHORTFALL * margins.depths[outputs].max()
    return bool(nearby.min() >= allowed or margins.run(point[np.newaxis])[0][0, outputs].min() >= allowed)


class _Curvature:
    """The inverse Hessian of the Lagrangian, kept as the moves made and the changes of gradient seen."""

    def __init__(self, dim: int) -> None:
        self._moves, self._changes = np.empty((0, dim)), np.empty((0, dim))
        self._pending: tuple[FloatArray, ...] | None = None

    def remember(
        self, move: FloatArray, expected: FloatArray, multipliers: FloatArray, old: FloatArray
    ) -> None:
        self._pending = move, expected, multipliers, old

    def update(self, jacobian: FloatArray) -> None:
        if self._pending is None:
            return
        move, expected, multipliers, old = self._pending
        if np.linalg.norm(move) > _LONGEST_MOVE / 2:
            # Far from the boundary the multipliers are wrong, and would teach a wrong curvature.
            return
        change = move - multipliers @ (jacobian - old)
        seen, assumed = move @ change, move @ expected
        if seen < 0.2 * assumed:
            # Powell's damping keeps the matrix positive definite.
            change += (0.2 * assumed - seen) / (assumed - seen) * (expected - change)
        if move @ change > 0:
            self._moves, self._changes = np.vstack([self._moves, move]), np.vstack([self._changes, change])

    def solve(self, columns: FloatArray) -> FloatArray:
        return np.asarray(optimize.LbfgsInvHessProduct(self._moves, self._changes).matmat(columns))


def _quadratic_step(
    point: FloatArray, values: FloatArray, jacobian: FloatArray, curvature: _Curvature
) -> tuple[FloatArray, FloatArray] | None:
    """Return the best move under the linearised margins and its multipliers, by solving the dual problem."""
    lengths = np.linalg.norm(jacobian, axis=1)
    if not np.isfinite(lengths).all() or not lengths.any() or np.any((lengths == 0) & (values < 0)):
        return None
    lengths[lengths == 0] = 1
    normals = jacobian / lengths[:, np.newaxis]
    solved = curvature.solve(np.column_stack([point, normals.T]))
    # The ridge lets two outputs have the same normal.
    gram = normals @ solved[:, 1:]
    factor = linalg.cholesky(gram + 1e-9 * np.trace(gram) * np.eye(len(gram)), lower=True)
    target = linalg.solve_triangular(factor, normals @ solved[:, 0] - values / lengths, lower=True)
    weights = optimize.nnls(factor.T, target)[0]
    move = solved[:, 1:] @ weights - solved[:, 0]
    if np.any(values / lengths + normals @ move < -1e-3 * (1 + np.linalg.norm(move))):
        return None
    return move, weights / lengths


def _line_search(
    margins: Margins,
    outputs: IntArray,
    point: FloatArray,
    values: FloatArray,
    move: FloatArray,
    multipliers: FloatArray,
    trusted: float,
) -> tuple[float, FloatArray, Runs] | None:
    """Shorten a move until it lowers the distance plus a penalty for being outside the region."""
    penalties = 2 * multipliers

    def merit(U: FloatArray, at: FloatArray) -> float:
        return float(U @ U / 2 + penalties @ np.maximum(-at, 0))

    # A move towards the origin is never cut short: it only drops the inputs that do not matter.
    inward = np.linalg.norm(point + move) <= np.linalg.norm(point)
    size = float(np.linalg.norm(move))
    length = 1.0 if inward else min(1.0, _LONGEST_MOVE / size)
    for _ in range(_MAX_HALVINGS):
        trial = point + length * move
        found, runs = margins.run(trial[np.newaxis])
        if not runs.errors and (size < trusted or merit(trial, found[0, outputs]) < merit(point, values)):
            return length, found, runs
        length *= 0.4
    return None


def _settle(
    point: FloatArray, outputs: IntArray, values: FloatArray, jacobian: FloatArray, multipliers: FloatArray
) -> DesignPoint:
    if not multipliers.any():
        # The origin is on the boundary, where the multipliers vanish and the normal does not.
        multipliers = ((values == values.min()) & jacobian.any(axis=1)).astype(float)
    length = np.linalg.norm(multipliers @ jacobian) or 1.0
    return DesignPoint(point, outputs, values, jacobian, multipliers / length)
