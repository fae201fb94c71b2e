"""The failure probability along many straight lines at once, from every root of the margin on each."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import Evaluator

# A root is settled when it moves less than this, in standard deviations; interpolation then does the rest.
_TOLERANCE = 2e-3
_MAX_ITERATIONS = 30
# A smooth or stepped margin is monotone this near a root, so any other change is noise.
_MONOTONE_WIDTH = 0.2


@dataclass(frozen=True)
class Rays:
    """The segments ``origins + t * directions`` for t from `starts` to `ends`, one to a row."""

    origins: FloatArray
    directions: FloatArray
    starts: FloatArray
    ends: FloatArray

    def at(self, rows: Any, t: FloatArray) -> FloatArray:
        return np.asarray(self.origins[rows] + t[:, np.newaxis] * self.directions[rows])


@dataclass(frozen=True)
class Scan:
    """Each ray's failure probability, and failing points with their ray and their weight on it.

    `hidden_masses` is about how much each probability lacks because noise blurs the ray's roots.
    """

    probabilities: FloatArray
    hidden_masses: FloatArray
    failures: FloatArray
    failure_rows: Any
    failure_log_weights: FloatArray


def scan(
    evaluator: Evaluator,
    rays: Rays,
    distribution: Any,
    step: float,
    rng: np.random.Generator,
    at_start: float | None,
) -> Scan:
    """Bracket the roots on a grid, refine them, and add up the mass of `law` where each ray fails.

    Each grid is shifted at random. A stretch shorter than the step is then seen with a known probability,
    and is weighted by its inverse, so that thin failure regions are not underestimated. `at_start` is the
    margin that all rays share at their start, if they do.
    """
    n_rays, n_inner = len(rays.starts), int(np.ceil((rays.ends - rays.starts).max() / step))
    inner = rays.starts[:, np.newaxis] + step * (rng.random((n_rays, 1)) + np.arange(n_inner))
    grid = np.column_stack([rays.starts, inner, rays.ends])
    used = grid < rays.ends[:, np.newaxis]
    used[:, -1] = True
    rows, columns = np.nonzero(used)
    t, first, last = grid[used], columns == 0, columns == n_inner + 1

    margins = np.full(len(t), at_start, dtype=float)
    unknown = np.isnan(margins) | ~first
    margins[unknown] = evaluator.margin(rays.at(rows[unknown], t[unknown]))
    failing = margins >= 0

    left = np.flatnonzero((failing[:-1] != failing[1:]) & (rows[:-1] == rows[1:]))
    ends = np.array([left, left + 1])
    roots, blurs = _refine(evaluator, rays, rows[left], t[ends], margins[ends])
    # Noise makes points fail on one side of a root and spares them on the other, where there are fewer.
    lacking = np.abs(mass(distribution, roots - blurs, roots) - mass(distribution, roots, roots + blurs)) / 2
    # Coarse steps of the output are bisected to the tolerance. Finer ones pass for a slope, and hide a root.
    steps = np.minimum(
        evaluator.rounding() * np.ptp(t[ends], axis=0) / np.ptp(margins[ends], axis=0), _TOLERANCE
    )
    lacking += mass(distribution, roots, roots + steps / 2)
    whole = mass(distribution, rays.starts, rays.ends)
    probabilities = _add_up(distribution, rays, rows[left], roots, failing[left + 1], step) + whole * (
        np.bincount(rows, ~failing, n_rays) == 0
    )
    kept = failing & ~first & ~last
    hidden_masses = np.bincount(rows[left], lacking, n_rays).astype(float)
    return Scan(
        probabilities, hidden_masses, rays.at(rows[kept], t[kept]), rows[kept], distribution.logpdf(t[kept])
    )


def mass(distribution: Any, low: FloatArray, high: FloatArray) -> FloatArray:
    """Return the probability between two values, from the tail that keeps its digits."""
    above = distribution.sf(low)
    return np.asarray(
        np.where(above < 0.5, above - distribution.sf(high), distribution.cdf(high) - distribution.cdf(low))
    )


def _add_up(
    distribution: Any, rays: Rays, rows: Any, roots: FloatArray, entering: BoolArray, step: float
) -> FloatArray:
    """Sum the failing stretches of the rays that have roots. These come in order along each ray."""
    if not len(rows):
        return np.zeros(len(rays.starts))
    followed = np.append(rows[:-1] == rows[1:], False)
    opening = np.insert(~followed[:-1], 0, True)
    ends = np.where(followed, np.roll(roots, -1), rays.ends[rows])
    inverse = np.where(followed, np.maximum(step / np.maximum(ends - roots, _TOLERANCE), 1), 1)
    # A thin safe gap that goes unseen counts as failing, so one that is seen pays for the others.
    after = mass(distribution, roots, ends) * np.where(entering, inverse, 1 - inverse)
    before = np.where(opening & ~entering, mass(distribution, rays.starts[rows], roots), 0)
    return np.bincount(rows, after + before, len(rays.starts)).astype(float)


def _refine(
    evaluator: Evaluator, rays: Rays, rows: Any, bracket: FloatArray, margins: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Narrow every bracket, one batch an iteration, by Chandrupatla's method.

    Return the roots, and for each the distance that the margin's noise near it amounts to.
    scipy's `find_root` would pay for the ends again, and cannot take a crash or a flat margin of 0.
    """
    # The rows of these are the newest point, the other end of the bracket, and the point last dropped.
    t, f = np.array([*bracket, bracket[0]]), np.array([*margins, margins[0]])
    with np.errstate(all="ignore"):
        fraction = np.where(np.isfinite(f).all(axis=0), np.clip(f[0] / (f[0] - f[1]), 0.1, 0.9), 0.5)
    active, noise = np.arange(len(rows)), np.zeros(len(rows))
    for _ in range(_MAX_ITERATIONS):
        active = active[: evaluator.remaining]
        if not len(active):
            break
        ends, values = t[:, active], f[:, active]
        least = np.minimum(_TOLERANCE / 2 / np.abs(ends[1] - ends[0]), 0.5)
        new = ends[0] + np.clip(fraction[active], least, 1 - least) * (ends[1] - ends[0])
        found = evaluator.margin(rays.at(rows[active], new))
        narrow = (np.abs(ends[1] - ends[0]) < _MONOTONE_WIDTH) & np.isfinite(found)
        overshoot = np.abs(found[narrow] - np.clip(found, *np.sort(values[:2], axis=0))[narrow])
        noise[active[narrow]] = np.maximum(noise[active[narrow]], overshoot)
        same_side = (found >= 0) == (values[0] >= 0)
        t[:, active] = new, *np.where(same_side, ends[[1, 0]], ends[[0, 1]])
        f[:, active] = found, *np.where(same_side, values[[1, 0]], values[[0, 1]])
        fraction[active], smooth = _next_fraction(t[:, active], f[:, active])
        width = np.abs(t[1, active] - new)
        settled = (width <= _TOLERANCE) | (smooth & (found != 0) & (fraction[active] * width < _TOLERANCE))
        active = active[~settled]
    blurs = np.minimum(noise / np.abs(margins[1] - margins[0]), 1) * (bracket[1] - bracket[0])
    return t[0] + fraction * (t[1] - t[0]), blurs


def _next_fraction(t: FloatArray, f: FloatArray) -> tuple[FloatArray, BoolArray]:
    """Return where in the bracket to look: by inverse quadratic interpolation if monotone, else halfway."""
    with np.errstate(all="ignore"):
        position, height = (t[0] - t[1]) / (t[2] - t[1]), (f[0] - f[1]) / (f[2] - f[1])
        smooth = (height**2 < position) & ((1 - height) ** 2 < 1 - position)
        towards_end = f[0] / (f[1] - f[0]) * f[2] / (f[1] - f[2])
        towards_dropped = f[0] / (f[2] - f[0]) * f[1] / (f[2] - f[1])
        fraction = towards_end + (t[2] - t[0]) / (t[1] - t[0]) * towards_dropped
    return np.where(smooth, fraction, 0.5), smooth
