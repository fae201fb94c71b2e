"""Finding all the design points of a problem that matter, and saying when that may have failed."""

import math
from contextlib import suppress

import numpy as np
from scipy import special

from uqlearn._support.causes import Concern
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import Evaluator
from uqlearn.inputs import MAX_SCORE, QuasiRandom
from uqlearn.rare.design_points._design_point import FINE_STEP, DesignPoint, Margins, OutOfCalls, descend
from uqlearn.rare.design_points._half_spaces import union_shares

# Central differences over this step see through an output that is rounded or noisy.
WIDE_STEP = 0.1
# The relative gap between the fine gradient and the wide one that shows such an output.
_ROUGHNESS = 0.1
_PROBES_PER_START = 4
# Probes lie this far beyond the nearest design point: a mode that starts further out adds under 1%.
_PROBE_REACH = 1.5
# An input alone goes this far beyond it: what starts further out adds under a tenth.
_EXTREME_REACH = 0.7
# With many inputs, probes keep this spread along each, so that a mode of a few inputs still shows.
_PROBE_SPREAD = 1.5
# A probe earns a search when this much of its margin is not explained by the design points found.
_SURPRISE = 0.02
# Searches in a row that find nothing new before the rest of the probes are taken as explained.
_PATIENCE = 3
_NEGLIGIBLE_SHARE = 1e-3


class DesignSearch:
    """Search from the origin, then from the probes that the design points so far explain least.

    Attributes
    ----------
    points : list of DesignPoint
        The nearest first. Where the origin fails they are those of the safe region, and `margins.sign` is -1.
    shares : ndarray
        The first-order probability of each, overlaps being shared.
    found_rough : bool
        Whether the output proved rough, so that the search went on with wide differences.
    strays : list of ndarray
        Points past the boundary that no design point accounts for.
    out_of_calls, out_of_starts : bool
        Why the search stopped early, if it did.
    """

    def __init__(self, evaluator: Evaluator, limit: int, step: float | None) -> None:
        self.margins = Margins(evaluator, limit, step or FINE_STEP)
        self.points: list[DesignPoint] = []
        self.shares: FloatArray = np.empty(0)
        self.found_rough = False
        self._may_widen = step is None and evaluator.gradient_cost > 0
        self.out_of_calls = self.out_of_starts = False
        self.strays: list[FloatArray] = []

    def run(self, n_starts: int, rng: np.random.Generator) -> None:
        self.out_of_calls = True
        with suppress(OutOfCalls):
            origin = np.zeros(self.margins.evaluator.dim)
            regions = self._orient(origin)
            for outputs in regions:
                self._search(outputs, origin)
            if n_starts > 1:
                self._explore(regions, n_starts - 1, rng)
            self.out_of_calls = False
        self._rank()

    def concerns(self) -> list[str]:
        """Return the reasons to think that a design point is missing."""
        if self.out_of_calls:
            return [
                Concern(
                    "too_few_runs",
                    "The budget ran out before the search for design points had converged.",
                    "Raise the budget.",
                )
            ]
        if not self.points:
            return [
                Concern(
                    "not_converged",
                    "The search for a design point did not converge: the threshold may be out of reach, or "
                    "the output flat or stepped.",
                    "Use SubsetSimulation, which needs no gradient.",
                )
            ]
        if self.strays:
            return [
                Concern(
                    "missed_failures",
                    "A run was on the other side of the threshold where no design point accounts for it, "
                    "so a failure mode is missing.",
                    "Use CrossEntropy or SubsetSimulation.",
                )
            ]
        if self.out_of_starts:
            return [
                Concern(
                    "missed_failures",
                    f"The last start still found a new design point, {len(self.points)} in all, so there "
                    "may be more.",
                    "Give FORM a larger n_starts, or use CrossEntropy.",
                )
            ]
        return []

    def _orient(self, origin: FloatArray) -> list[IntArray]:
        """Return the groups of outputs whose regions make up the side that the origin is not on."""
        values, _ = self.margins.run(origin[np.newaxis])
        event = self.margins.evaluator.event
        failing = event.combine(values)[0] >= 0
        self.margins.sign = -1.0 if failing else 1.0
        self.margins.depths = np.abs(values[0])
        return event.cut_sets(values.shape[1], safe=failing)

    @property
    def _radius(self) -> float:
        nearest = min((found.distance for found in self.points), default=3.0)
        return max(nearest + _PROBE_REACH, _PROBE_SPREAD * math.sqrt(self.margins.evaluator.dim))

    def _search(self, outputs: IntArray, start: FloatArray) -> DesignPoint | None:
        known = [found for found in self.points if np.array_equal(found.outputs, outputs)]
        reach = self._radius + 2 * _PROBE_REACH if self.points else max(MAX_SCORE, self._radius + 1)
        found = descend(self.margins, outputs, start, known, reach)
        if (
            self._may_widen
            and not known
            and (found is None or self._gradient_gap(found, WIDE_STEP) > _ROUGHNESS)
        ):
            found = self._search_widely(outputs, start, reach, found)
        if found is not None and found not in known:
            self.points.append(found)
        return found

    def _gradient_gap(self, found: DesignPoint, step: float) -> float:
        """Return how far the unit gradient over this step is from a design point's normal; NaN on a crash."""
        _, runs = self.margins.run(found.point[np.newaxis])
        gradient = found.multipliers @ self.margins.jacobian(found.point, runs, step)[found.outputs]
        return float(np.linalg.norm(gradient / (np.linalg.norm(gradient) or 1) - found.normal))

    def _search_widely(
        self, outputs: IntArray, start: FloatArray, reach: float, unsure: DesignPoint | None
    ) -> DesignPoint | None:
        """Search again with wide differences, and keep to them if they succeed or the fine ones misled."""
        self.margins.step = WIDE_STEP
        found = descend(self.margins, outputs, start, [], reach)
        if found is None and unsure is None:
            self.margins.step = FINE_STEP
        elif unsure is None and found is not None and self._gradient_gap(found, FINE_STEP) <= _ROUGHNESS:
            self.margins.step = FINE_STEP
            return descend(self.margins, outputs, found.point, [], reach) or found
        else:
            self.found_rough, self._may_widen = True, False
        return found or unsure

    def _explore(self, regions: list[IntArray], n_starts: int, rng: np.random.Generator) -> None:
        dim = self.margins.evaluator.dim
        directions = QuasiRandom("sobol", dim, rng).normal(_PROBES_PER_START * (n_starts + 1) // 2)
        directions = np.vstack([directions, *(found.normal for found in self.points)])
        directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-12)
        probes = np.unique(self._radius * np.vstack([directions, -directions]), axis=0)
        values, _ = self.margins.run(probes)
        for outputs in regions:
            self._follow_probes(outputs, probes, values[:, outputs], n_starts)
        if self.margins.evaluator.gradient_cost and self.points and self.margins.has_room(2 * dim):
            self._try_extremes(regions)

    def _try_extremes(self, regions: list[IntArray]) -> None:
        """Take each input alone to both extremes, for the price of two gradients.

        A jump or a crash there has no slope that leads to it, and among many inputs no random probe gets so
        far.
        """
        axes = np.eye(self.margins.evaluator.dim)
        probes = (min(found.distance for found in self.points) + _EXTREME_REACH) * np.vstack([axes, -axes])
        values, _ = self.margins.run(probes)
        for outputs in regions:
            for probe in probes[values[:, outputs].min(axis=1) >= 0]:
                if not self._covered(probe):
                    self.strays.append(probe)
                    self._search(outputs, probe)

    def _follow_probes(
        self, outputs: IntArray, probes: FloatArray, values: FloatArray, n_starts: int
    ) -> None:
        untried, n_idle = np.ones(len(probes), dtype=bool), 0
        for _ in range(n_starts):
            surprise = np.where(untried, self._surprise(outputs, probes, values), -np.inf)
            best, n_known = int(np.argmax(surprise)), len(self.points)
            if surprise[best] < _SURPRISE or n_idle == _PATIENCE:
                return
            untried[best] = False
            if self._search(outputs, probes[best]) is None and values[best].min() >= 0:
                self.strays.append(probes[best])
            n_idle = 0 if len(self.points) > n_known else n_idle + 1
        self.out_of_starts |= not n_idle and self.points[-1].distance < self._radius

    def _surprise(self, outputs: IntArray, probes: FloatArray, values: FloatArray) -> FloatArray:
        """Return how much nearer failure each probe is than the tangents at the known points foretell."""
        depths = self.margins.depths[outputs]
        units = np.where((depths > 0) & (depths < np.inf), depths, 1.0)
        actual = (values / units).min(axis=1)
        tangents = [
            ((found.values + (probes - found.point) @ found.jacobian.T) / units).min(axis=1)
            for found in self.points
            if np.array_equal(found.outputs, outputs)
        ]
        if not tangents:
            return np.asarray(1 + np.argsort(np.argsort(actual)), dtype=float)
        expected = np.max(tangents, axis=0)
        return np.where(expected < 0, (actual - expected) / (np.abs(expected) + 0.3), 0.0)

    def _covered(self, point: FloatArray) -> bool:
        return any(found.region.contains(point[np.newaxis])[0] for found in self.points)

    def _rank(self) -> None:
        if not self.points:
            return
        self.points.sort(key=lambda found: round(found.distance, 6))
        least = special.log_ndtr(-self.points[0].distance) + math.log(_NEGLIGIBLE_SHARE)
        self.strays = [point for point in self.strays if not self._covered(point)]
        self.points = [found for found in self.points if special.log_ndtr(-found.distance) >= least]
        self.shares = union_shares([found.region for found in self.points])

    @property
    def weights(self) -> FloatArray:
        """The shares scaled to sum to 1, or equal ones where they have underflowed."""
        total = self.shares.sum()
        return self.shares / total if total else np.full(len(self.shares), 1 / len(self.shares))
