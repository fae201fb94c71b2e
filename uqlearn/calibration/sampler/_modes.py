"""Finding the posterior's modes, by Levenberg and Marquardt's method from many starts at once.

Only the responses are differenced by runs. With those taken as linear, the likelihood's own slope and
curvature cost no run, and are Gauss and Newton's for any likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.calibration._posterior import Density, blocks
from uqlearn.sampling import draw, standard_logpdf, standard_normal

# The differences take the first of these steps over which the outputs are smooth.
_STEPS, _SMOOTH = np.array([1e-6, 1e-4, 1e-2, 1e-1]), 0.02
# The curvature's own differences are no finer than this, or round-off would swamp them.
_CURVATURE_STEP = 1e-4
# A climb's longest step, in prior deviations. Longer ones overshoot into the prior's flat tails.
_LONGEST = 1.0
# A climb ends when Newton's method promises less than this gain in the log density.
_SETTLED = 1e-4
# A mode matters if it has this much of the log mass of the best, and a climb while it can come so near.
_RELEVANT = 15.0
# A climb's pace is taken over so many steps, and is given so many times as long to catch up.
_PACE, _PATIENCE = 8, 10
# No more climbs go on at once than could each take so many more steps.
_LAST_STEPS = 20
# The most steps that settle a point onto a ridge.
_SETTLING = 4
# The starts of a wave, and the most modes that are kept.
_WAVE, _MOST_MODES = 16, 24
# The search ends when so many climbs have reached each of the main modes.
_CONFIRMED = 4
# The share of the search that scatters points over the prior, to start from the best of them.
_SCATTERED = 0.1
_DAMPINGS, _GRID = np.append(0, np.geomspace(1e-3, 1e30, 150)), np.linspace(-3, 3, 13)


@dataclass(frozen=True, eq=False)
class Modes:
    """Points, best first, with the log density and its curvature at each."""

    U: FloatArray
    heights: FloatArray
    curvatures: FloatArray
    #: How many climbs have ended at each.
    hits: FloatArray
    #: How many climbs from independent starts reached the height of the best, and how many did not.
    arrivals: int = 0
    strays: int = 0

    def __len__(self) -> int:
        return len(self.U)

    @classmethod
    def none(cls, dim: int) -> Self:
        return cls(np.empty((0, dim)), np.empty(0), np.empty((0, dim, dim)), np.empty(0))

    @cached_property
    def axes(self) -> tuple[FloatArray, FloatArray]:
        """The deviations and the directions of each normal approximation, which the prior bounds."""
        values, vectors = np.linalg.eigh(self.curvatures)
        return np.maximum(np.abs(values), 1) ** -0.5, vectors

    @property
    def log_masses(self) -> FloatArray:
        return np.asarray(self.heights + np.log(self.axes[0]).sum(axis=1))

    def joined(self, other: Self) -> Self:
        """Return the distinct modes of both that matter."""
        U, heights, curvatures, hits = map(np.concatenate, zip(self._arrays, other._arrays, strict=True))
        both = type(self)(U, heights, curvatures, hits)
        (stds, vectors), masses, kept = both.axes, both.log_masses, list[int]()
        for row in np.argsort(-both.heights):
            offsets = both.U[row] - both.U[kept]
            # Two points a short way along one ridge are also apart across it, by its bend.
            lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
            apart = np.abs(np.einsum("kd,kde->ke", offsets, vectors[kept])) - lengths * np.minimum(
                3 * lengths, 0.2
            )
            if len(same := np.flatnonzero(np.linalg.norm(np.maximum(apart, 0) / stds[kept], axis=1) <= 1)):
                both.hits[kept[same[0]]] += both.hits[row]
            elif masses[row] > masses[kept].max(initial=-np.inf) - _RELEVANT:
                kept.append(row)
        kept = kept[:_MOST_MODES]
        return type(self)(U[kept], heights[kept], curvatures[kept], hits[kept])

    @property
    def _arrays(self) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        return self.U, self.heights, self.curvatures, self.hits


@dataclass(eq=False)
class Climber:
    """Climbs a density, until it has asked for the responses of as many points as it has `left`."""

    density: Density
    left: int
    log_prior: Callable[[FloatArray], FloatArray] = standard_logpdf
    step: float = _STEPS[0]
    #: A search that is not thorough is one wave of short climbs, for a surrogate that will soon change.
    thorough: bool = True
    #: The coordinates that can be moved by degrees, and those of them that the model takes.
    _free: IntArray = field(init=False)
    _run: IntArray = field(init=False)

    def __post_init__(self) -> None:
        self._free = np.flatnonzero([not each.discrete for each in self.density.variables])
        self._run = self._free[self._free < self.density.parameters.standard_dim]

    def search(self, known: FloatArray, rng: np.random.Generator) -> Modes:
        """Climb in waves, from `known` points and the prior's best, and from changes to the best mode."""
        density, dim = self.density, self.density.dim
        U = draw(standard_normal(dim), max(int(_SCATTERED * self.left), 1), rng, quasi=True)
        # The size of the noise would decide the ranks.
        U[:, self._free[len(self._run) :]] = 0
        self.left -= len(U)
        heights, modes, ends = density(U) + standard_logpdf(U), Modes.none(dim), np.empty(0)
        U = U[np.argsort(-heights)[: np.isfinite(heights).sum()]]
        if not len(U):
            return modes
        self._choose_step(U[:3], rng)
        size = int(np.clip(self.left // (2 * _PACE * self._cost), 2, _WAVE))
        while self.left >= size * _PACE * self._cost // 4 and len(U):
            # The best points may share a basin, so half of the starts are any of the others.
            rows = np.unique(np.append(np.arange(size // 2), rng.integers(len(U), size=size // 2)) % len(U))
            starts, U = U[rows], np.delete(U, rows, axis=0)
            if len(modes):
                redrawn = rng.random((size // 2, dim)) < min(2 / dim, 1 / 2)
                known = np.where(redrawn, rng.standard_normal(redrawn.shape), modes.U[0])
            found = self.climb(np.vstack([starts, known]), modes.heights.max(initial=-np.inf))
            modes, ends = modes.joined(found), np.append(ends, found.heights[: len(starts)])
            if not len(modes):
                break
            arrivals = int(np.sum(ends > modes.heights[0] - 1))
            modes = replace(modes, arrivals=arrivals, strays=len(ends) - arrivals)
            # While some mode has been met only once or twice, others may not have been met at all.
            is_met = modes.hits[modes.log_masses > modes.log_masses.max() - _RELEVANT / 2].min() >= _CONFIRMED
            if not self.thorough or (is_met and (len(ends) > size or not modes.strays)):
                break
        return modes

    def climb(self, U: FloatArray, best: float = -np.inf, stiffness: Any = 0.0) -> Modes:
        """Return where each start ends. One that cannot hope to come near the `best` height is given up.

        With a `stiffness`, a start only settles onto the nearest ridge: it hardly moves in any direction
        that has less curvature than that.
        """
        stiffness = np.broadcast_to(stiffness, len(U))
        U, free, n = U.copy(), self._free, len(U)
        curvatures = np.tile(np.eye(self.density.dim), (n, 1, 1))
        if not 0 < n <= self.left:
            return Modes(U, np.full(n, -np.inf), curvatures, np.ones(n))
        responses = self._respond(U)
        U, heights = self._with_best_unknowns(U, responses)
        slopes, gradients = np.zeros((n, len(free), responses.shape[1])), np.zeros((n, len(free)))
        going, moved = np.isfinite(heights) & bool(len(free)), np.ones(n, dtype=bool)
        radii, past = np.full(n, _LONGEST), [heights.copy()]

        def attempt(rows: IntArray, trial: FloatArray) -> FloatArray:
            reached = self._heights(answers := self._respond(trial), trial)
            better = reached > heights[rows]
            rows = rows[better]
            U[rows], responses[rows], heights[rows] = trial[better], answers[better], reached[better]
            return answers

        while going.any() and self.left >= self._cost and (self.thorough or len(past) <= _PACE):
            rows = np.argsort(np.where(going, -heights, np.inf))
            # As the points run out, they go to the leaders.
            rows = rows[
                : np.clip(self.left // (self._cost * (1 if stiffness.any() else _LAST_STEPS)), 1, going.sum())
            ]
            if len(new := rows[moved[rows]]):
                slopes[new, : len(self._run)] = self._slopes(U[new], responses[new])
                gradients[new] = self._gradients(U[new], responses[new], slopes[new])
                curvatures[np.ix_(new, free, free)] = self._curvatures(U[new], responses[new], slopes[new])
            inverses, dampings = _damped(
                curvatures[np.ix_(rows, free, free)], gradients[rows], radii[rows], stiffness[rows]
            )
            steps, trial = np.einsum("nde,ne->nd", inverses, gradients[rows]), U[rows]
            lengths = np.linalg.norm(steps, axis=1)
            promised = (np.sum(steps * gradients[rows], axis=1) + dampings * lengths**2) / 2
            trial[:, free] += steps
            # The step leaves a curved ridge along its tangent. A second, on the same slopes, returns to it.
            pulls = (
                self._gradients(trial, attempt(rows, trial), slopes[rows]) - dampings[:, np.newaxis] * steps
            )
            back = np.einsum("nde,ne->nd", inverses, pulls)
            trial[:, free] += (
                back * np.minimum(lengths / (np.linalg.norm(back, axis=1) + 1e-300), 1)[:, np.newaxis]
            )
            attempt(rows, trial)
            gains, best = heights[rows] - past[-1][rows], max(best, heights.max())
            choices = [gains > promised / 2, gains > promised / 10], [2 * radii[rows], lengths]
            radii[rows], moved[rows] = np.minimum(np.select(*choices, lengths / 3), _LONGEST), gains > 0
            # A lesser mode need not be found so closely, and a damped step promises less than there is.
            tolerances = np.maximum(_SETTLED, np.minimum(best - heights[rows], _RELEVANT) / 100)
            going[rows] = promised > np.where(dampings > 0, _SETTLED / 100, tolerances)
            going[rows] &= (stiffness[rows] == 0) | ((promised > 1) & (len(past) < _SETTLING))
            past.append(heights.copy())
            if len(past) > _PACE:
                pace = heights[rows] - past[-1 - _PACE][rows]
                going[rows] &= (heights[rows] + _PATIENCE * pace > best - _RELEVANT) & (pace > _SETTLED)
        return Modes(U, heights, curvatures, np.ones(n))

    def _with_best_unknowns(self, U: FloatArray, responses: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Try each of the likelihood's own unknowns on a grid. That costs no run, and saves many steps."""
        heights = self._heights(responses, U)
        for axis in self._free[len(self._run) :]:
            for score in _GRID:
                trial = U.copy()
                trial[:, axis] = score
                reached = self._heights(responses, trial)
                U = np.where((reached > heights)[:, np.newaxis], trial, U)
                heights = np.maximum(reached, heights)
        return U, heights

    @property
    def _cost(self) -> int:
        return len(self._run) + 2

    def _respond(self, U: FloatArray) -> FloatArray:
        self.left -= len(U)
        return self.density.respond(self.density.split(U)[0])

    def _heights(self, responses: FloatArray, U: FloatArray) -> FloatArray:
        return np.asarray(
            self.density.of(responses, U[:, self.density.parameters.standard_dim :]) + self.log_prior(U)
        )

    def _choose_step(self, U: FloatArray, rng: np.random.Generator) -> None:
        """Outputs that are rounded, or noisy, show over a short step as much bend as slope."""
        directions = np.zeros(U.shape)
        directions[:, self._run] = rng.standard_normal((len(U), len(self._run))) / np.sqrt(U.shape[1])
        for step in _STEPS if self.left >= 12 * len(U) * len(_STEPS) else _STEPS[2:3]:
            self.step = step
            moved = np.concatenate([U + side * self.step * directions for side in (-1, 0, 1)])
            low, middle, high = np.split(self.density.cells(self._respond(moved)), 3)
            bend, rise = (np.abs(each).sum(axis=1) for each in (low + high - 2 * middle, high - low))
            if 2 * np.sum(bend < _SMOOTH * rise) > len(U):
                break

    def _slopes(self, U: FloatArray, responses: FloatArray) -> FloatArray:
        if not len(self._run):
            return np.empty((len(U), 0, responses.shape[1]))
        moved = U[:, np.newaxis] + self.step * np.eye(U.shape[1])[self._run]
        changes = self._respond(moved.reshape(-1, U.shape[1])).reshape(*moved.shape[:2], -1)
        return np.nan_to_num((changes - responses[:, np.newaxis]) / self.step, posinf=0, neginf=0)

    def _about(
        self, U: FloatArray, responses: FloatArray, slopes: FloatArray, offsets: FloatArray
    ) -> FloatArray:
        """Return the heights at each point plus and minus some offsets, with its response taken as linear."""
        offsets, heights = np.vstack([offsets, -offsets]), []
        for rows in blocks(len(U), len(offsets) * responses.shape[1]):
            moved = np.repeat(U[rows, np.newaxis], len(offsets), axis=1)
            moved[:, :, self._free] += offsets
            linear = responses[rows, np.newaxis] + offsets @ slopes[rows]
            heights.append(self._heights(np.concatenate(linear), np.concatenate(moved)))
        return np.concatenate(heights).reshape(len(U), 2, -1).swapaxes(0, 1)

    def _gradients(self, U: FloatArray, responses: FloatArray, slopes: FloatArray) -> FloatArray:
        up, down = self._about(U, responses, slopes, _STEPS[0] * np.eye(len(self._free)))
        with np.errstate(all="ignore"):
            return np.asarray(
                np.clip(np.nan_to_num((up - down) / (2 * _STEPS[0]), posinf=0, neginf=0), -1e100, 1e100)
            )

    def _curvatures(self, U: FloatArray, responses: FloatArray, slopes: FloatArray) -> FloatArray:
        n = len(self._free)
        one, other = np.triu_indices(n, 1)
        offsets = np.vstack([np.zeros(n), np.eye(n), np.eye(n)[one] + np.eye(n)[other]])
        sums = self._about(U, responses, slopes, _CURVATURE_STEP * offsets).sum(axis=0)
        matrices = np.zeros((len(U), n, n))
        with np.errstate(all="ignore"):
            own, mixed = np.hsplit((sums[:, :1] - sums[:, 1:]) / _CURVATURE_STEP**2, [n])
            matrices[:, one, other] = matrices[:, other, one] = (mixed - own[:, one] - own[:, other]) / 2
        matrices[:, np.arange(n), np.arange(n)] = own
        matrices[~np.all(np.abs(matrices) < 1e100, axis=(1, 2))] = np.eye(n)
        # Far from a mode, more noise and a better fit each undo the other's gain. They then move apart.
        is_run = np.arange(n) < len(self._run)
        matrices[np.linalg.eigvalsh(matrices)[:, 0] <= 0] *= np.equal.outer(is_run, is_run)
        return matrices


def _damped(
    curvatures: FloatArray, gradients: FloatArray, radii: FloatArray, least: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the inverse curvatures, with the least dampings that keep the steps within these radii."""
    values, vectors = np.linalg.eigh(curvatures)
    values, along = np.maximum(np.abs(values), 1e-3), np.einsum("nd,nde->ne", gradients, vectors)
    lengths = np.linalg.norm(along / (values + _DAMPINGS[:, np.newaxis, np.newaxis]), axis=2)
    dampings = np.where(
        lengths[-1] > radii,
        np.linalg.norm(along, axis=1) / radii,
        _DAMPINGS[np.argmax(lengths <= radii, axis=0)],
    )
    dampings = np.maximum(dampings, least)
    return vectors / (values + dampings[:, np.newaxis])[:, np.newaxis] @ vectors.swapaxes(1, 2), dampings
