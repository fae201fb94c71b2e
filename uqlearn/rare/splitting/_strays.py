"""Failures away from the route that subset simulation climbed: met by luck, or at the inputs' extremes."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from uqlearn._support.numerics import log_sum_exp
from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.core import Evaluator, binomial_interval
from uqlearn.sampling import Reservoir

# Likeness is the density of unit normal kernels at this share of the way to each point. Higher is sharper,
# and noisier.
_SHARE_OF_THE_WAY = 0.7
# A failure is a stray this many deviations below the typical point of the route. Failures lie further along
# than the route, so chance alone hardly ever puts one there.
_DEVIATIONS = 3.5
_MOST_POINTS = 1000
# The most of the budget that goes on the extremes, and the share of the probability that lies beyond each.
_PROBE_SHARE, _TAIL_SHARE = 0.03, 1 / 8
# The tails of failing extremes that are measured, and the runs in each.
_MOST_TAILS, _TAIL_RUNS = 4, 8
# Chains share out their points unevenly, so a tail counts as lost only when it has this many times too few,
# and holds at least this share of the estimate.
_LOST_FACTOR, _LEAST_SHARE = 5, 0.02


def strays(failures: FloatArray, crashed: BoolArray, route: FloatArray, families: IntArray) -> BoolArray:
    """Tell which failures are far less like the route than its own points are like other families'.

    Crashes may share a cause, so they are also judged together: most must lie further along than the route.
    """
    rows = np.linspace(0, len(route) - 1, min(len(route), _MOST_POINTS)).astype(int)
    route, families = route[rows], families[rows]
    if (n_families := len(np.unique(families))) < 2:
        return np.zeros(len(failures), dtype=bool)
    # With many inputs, each point is mostly noise. The kernels draw together then, and the noise averages
    # out.
    centres = min(_SHARE_OF_THE_WAY, np.sqrt(np.log(n_families) / route.shape[1])) * route

    def log_ratios(U: FloatArray) -> FloatArray:
        return np.asarray(centres @ U.T - np.sum(centres**2, axis=1, keepdims=True) / 2)

    own = log_sum_exp(np.where(families[:, np.newaxis] == families, -np.inf, log_ratios(route)))
    scores, spread = log_sum_exp(log_ratios(failures)), stats.median_abs_deviation(own, scale="normal")
    behind = crashed.any() and np.median(scores[crashed]) < np.median(own)
    return np.asarray((scores < min(np.median(own) - _DEVIATIONS * spread, own.min())) | (crashed & behind))


@dataclass(frozen=True, eq=False)
class FailingTail:
    """The points beyond `distance` along a signed axis, of which at least `probability` fails."""

    direction: FloatArray
    distance: float
    probability: float

    def is_lost(self, failures: Reservoir, estimate: float) -> bool:
        """Whether it matters beside the estimate, which counts next to none of it."""
        counted = estimate * float(failures.weights @ (failures.U @ self.direction > self.distance))
        return self.probability > max(_LOST_FACTOR * counted, _LEAST_SHARE * estimate)


def failing_tails(evaluator: Evaluator, guess: float, rng: np.random.Generator) -> list[FailingTail]:
    """Run each input's two extremes, where a crash or a jump may wait that the output gives no sign of.

    The extremes are so far out that a mode which matters beside a probability of `guess` would reach them.
    """
    if 2 * evaluator.dim + _TAIL_RUNS > _PROBE_SHARE * evaluator.budget or not guess:
        return []
    mass, axes = _TAIL_SHARE * guess, np.vstack([np.eye(evaluator.dim), -np.eye(evaluator.dim)])
    distance, tails = float(stats.norm.isf(mass)), []
    for direction in rng.permutation(axes[evaluator.margin(distance * axes) >= 0])[:_MOST_TAILS]:
        U = rng.standard_normal((_TAIL_RUNS, evaluator.dim))
        U += np.outer(stats.norm.isf(mass * rng.random(_TAIL_RUNS)) - U @ direction, direction)
        share = binomial_interval(int(np.sum(evaluator.margin(U) >= 0)), _TAIL_RUNS, 0.9)[0]
        tails.append(FailingTail(direction, distance, share * mass))
    return tails
