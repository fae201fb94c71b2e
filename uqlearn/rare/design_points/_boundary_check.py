"""A few runs around a design point, to see whether the boundary has the shape that a formula assumes."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from uqlearn._support.typing import FloatArray
from uqlearn.inputs import QuasiRandom
from uqlearn.rare.design_points._design_point import DesignPoint, Margins

# The factor between the probabilities under the two boundaries beyond which a result is flagged.
TOLERATED_FACTOR = 1.1
# Pairs of lines in a round, at 2 calls a line. Further rounds are run only while the verdict is in doubt.
_PAIRS, _MAX_ROUNDS = 8, 5
# Points behind a design point that should fail, and how far short of it they may fall.
_DEPTHS, _SLACK = 4, 0.01


def check_beside(
    margins: Margins,
    found: DesignPoint,
    boundary: Callable[[FloatArray], tuple[FloatArray, float]],
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Compare the true boundary with the assumed one on lines parallel to a design point's normal.

    Return the ratio of their probabilities, and its standard error. `boundary` is `FORM._assumed_boundary`.
    """
    sequence, log_masses = QuasiRandom("sobol", len(found.point), rng), np.empty((2, 2, 0))
    for turn in range(_MAX_ROUNDS):
        if turn and not margins.has_room(8 * _PAIRS):
            break
        half = found.flatten(sequence.normal(_PAIRS))
        if np.abs(half).max() < 1e-9:
            return 1.0, 0.0
        shifts = np.vstack([half, -half])
        assumed, formula_error = boundary(shifts)
        crossings = np.array([_crossings(margins, found, shifts, assumed), assumed])
        log_masses = np.dstack([log_masses, special.log_ndtr(-found.distance - crossings).reshape(2, 2, -1)])
        true, supposed = np.exp(np.minimum(log_masses - special.logsumexp(log_masses[1]), 300)).sum(axis=1)
        factor = formula_error * float(true.sum())
        error = formula_error * float(np.linalg.norm(true - true.sum() * supposed))
        if min(abs(factor - TOLERATED_FACTOR), abs(factor - 1 / TOLERATED_FACTOR)) > 2 * error:
            break
    return factor, error


def _crossings(margins: Margins, found: DesignPoint, shifts: FloatArray, guesses: FloatArray) -> FloatArray:
    """Return how far beyond the tangent each line meets the boundary, by one secant step."""

    def depth(beyond: FloatArray) -> FloatArray:
        return found.depth(margins.run(found.point + shifts + np.outer(beyond, found.normal))[0])

    first = depth(guesses)
    moves = -np.clip(first, -1, 1)
    second = depth(guesses + moves)
    with np.errstate(all="ignore"):
        slopes = (second - first) / moves
        return np.asarray(
            guesses + moves - second / np.where((slopes > 0) & (slopes < math.inf), slopes, 1.0)
        )


def behind(found: DesignPoint, count: int) -> FloatArray:
    """Return points on the normal of a design point, which share the probability behind it equally."""
    levels = (np.arange(count) + 0.5) / count
    depths = -special.ndtri_exp(special.log_ndtr(-found.distance) + np.log(levels)) - found.distance
    return np.asarray(found.point + np.outer(depths, found.normal))


def check_behind(margins: Margins, found: DesignPoint) -> float:
    """Return the share of the probability behind a design point that is past the boundary."""
    return float(np.mean(found.depth(margins.run(behind(found, _DEPTHS))[0]) >= -_SLACK))
