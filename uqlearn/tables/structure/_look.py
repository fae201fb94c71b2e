"""One look at a sample, or at runs, before anything takes the rows for independent draws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from uqlearn._support.causes import Concern
from uqlearn._support.checks import warn_user
from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.tables.structure._designs import Matches
from uqlearn.tables.structure._order import Course, content_order, time_order
from uqlearn.tables.structure._values import odd_values

# The chance that rows which are missing at random are taken for others.
_FALSE_ALARM = 1e-3
# Fewer points than this are too few to analyse one by one.
_CATALOGUE = 16


def look_at(values: FloatArray, names: Sequence[str] = (), times: FloatArray | None = None) -> list[Concern]:
    """Say why (n, m) values are no independent draws. With no `times`, the order of the rows is time."""
    names = list(names) or [""] * values.shape[1]
    course = Course(values[time_order(times, values)], names, timed=times is not None)
    return [*odd_values(values, names), *course.concerns()]


def complete(values: FloatArray, names: Sequence[str], optional: int = 0) -> tuple[BoolArray, list[Concern]]:
    """Tell which rows have every cell, and say so if the others are not like them.

    It warns of those others, unless they lack only some of the first `optional` columns and are still of use.
    """
    missing = np.isnan(values)
    kept = np.asarray(~missing.any(axis=1))
    if kept.all() or not kept.any():
        return kept, []
    if (lost := missing[:, optional:]).any():
        row, column = np.argwhere(lost)[0] + [0, optional]
        cell = f"row {row + 1}" + (f" of column {names[column]!r}" if len(names) and names[column] else "")
        warn_user(
            f"{lost.any(axis=1).sum()} of {len(kept)} rows have a missing cell and are left out, the "
            f"first in {cell}."
        )
    # Rows may go missing at one end of a column, or at both.
    ranks = stats.rankdata(values, axis=0, nan_policy="omit")
    levels = np.abs(ranks - np.nanmean(ranks, axis=0))
    features = np.nan_to_num(np.hstack([each - np.nanmean(each, axis=0) for each in (ranks, levels)]))
    # Each cell is compared only where it is there.
    n_lost, n_seen = (np.tile(np.sum(~missing[rows], axis=0), 2) for rows in (~kept, slice(None)))
    variance = np.sum(features**2, axis=0) / n_seen * n_lost * (1 - n_lost / n_seen)
    scores = np.abs(features[~kept].sum(axis=0)) / np.sqrt(np.maximum(variance, 1))
    if scores.max() < -special.ndtri(_FALSE_ALARM / len(scores) / 2):
        return kept, []
    name = names[int(scores.argmax()) % values.shape[1]] if len(names) else ""
    return kept, [
        Concern(
            "skipped_runs",
            f"The {np.sum(~kept)} rows with a missing cell differ from the rest"
            f"{f' in {name!r}' * bool(name)}, "
            "so the result describes only a part of the sample.",
            "Fill them in, or narrow the question to where none is missing.",
        )
    ]


@dataclass(frozen=True)
class RunStructure:
    """What given runs are. Row numbers are those of the arrays that were looked at.

    Attributes
    ----------
    rows : ndarray
        The complete rows, in an order that does not depend on the one that they came in.
    independent : ndarray
        Those of them that count as separate draws: one of each point's replicates, and A and B of a design.
    means : ndarray of shape (len(independent), m)
        The mean output at each of these points.
    noise : ndarray of shape (m,), or None
        The variance between replicates, which has `noise_freedom` degrees of freedom.
    repeats : ndarray of shape (len(independent), r), or None
        The rows of each point's replicates, as many as every point has.
    design : ndarray of shape (ways, families, points a family, m), or None
        The outputs of a pick-freeze design, laid out as in `Families`, with NaN where one is missing.
    concerns : list of Concern
        With the causes "skipped_runs", "missing_code", "wild_value" and "dependent_runs".
    """

    rows: IntArray
    independent: IntArray
    means: FloatArray
    concerns: list[Concern]
    noise: FloatArray | None = None
    noise_freedom: int = 0
    repeats: IntArray | None = None
    design: FloatArray | None = None
    second_order: bool = False


def look_at_runs(
    X: FloatArray,
    outputs: FloatArray,
    names: Sequence[str],
    *,
    groups: BoolArray | None = None,
    times: FloatArray | None = None,
    gaps: bool = False,
) -> RunStructure:
    """Look at points and their (n, m) outputs, where NaN is a missing cell.

    `groups` has a row for each group of inputs that a design may have moved together, true in its columns.
    With `gaps`, the caller has a use for rows that lack only inputs, and they are not reported as left out.
    """
    table, labels = np.hstack([X, outputs]), [*names, *[""] * outputs.shape[1]]
    kept, concerns = complete(table, labels, optional=X.shape[1] * gaps)
    order = content_order(table)
    placed, rows = order[~np.isnan(X[order]).any(axis=1)], order[kept[order]]
    if not len(rows):
        return RunStructure(rows, rows, outputs[rows], concerns)
    concerns += odd_values(table[rows], labels)
    matches, finished = Matches(X[placed]), kept[placed]
    point_of, n_points = matches.point_of[finished], len(matches.first)
    counts = np.bincount(point_of, minlength=n_points)
    sums = np.column_stack([np.bincount(point_of, y, n_points) for y in outputs[rows].T])
    means = sums / np.where(counts, counts, np.nan)[:, np.newaxis]
    # Each point's first finished run stands for it.
    speaker = np.zeros(n_points, dtype=int)
    speaker[point_of[::-1]] = rows[::-1]
    singles = np.eye(X.shape[1], dtype=bool)[np.ptp(X[placed], axis=0) > 0]
    families = matches.families(singles if groups is None else groups)
    if drawn := families or (None if groups is None else matches.families(singles)):
        points = drawn.points[0, :, :2].ravel()
        points, design = points[counts[points] > 0], None if families is None else means[families.points]
        return RunStructure(
            rows, speaker[points], means[points], concerns, design=design, second_order=drawn.second_order
        )
    if matches.are_related:
        concerns.append(
            Concern(
                "dependent_runs",
                "The runs share values of their inputs, as in a design that moves a few at a time, so they "
                "are not independent.",
                "Give the design whole, with the groups that it was made for, or add runs from "
                "inputs.sample.",
            )
        )
    # A few points that repeat exactly are a catalogue of designs, whose weights are how often each comes.
    is_noisy = np.any(outputs[rows] != outputs[speaker[point_of]])
    if matches.are_replicates and (is_noisy or n_points >= _CATALOGUE):
        points, freedom = np.flatnonzero(counts), max(len(rows) - int(np.sum(counts > 0)), 1)
        points = points[content_order(X[speaker[points]])]
        noise = is_noisy * np.sum((outputs[rows] - means[point_of]) ** 2, axis=0) / freedom
        starts, by_point = np.cumsum(counts) - counts, rows[np.argsort(point_of, kind="stable")]
        repeats = by_point[starts[points, np.newaxis] + np.arange(counts[points].min())]
        return RunStructure(rows, speaker[points], means[points], concerns, noise, freedom, repeats)
    return RunStructure(rows, rows, outputs[rows], concerns or _logged(table, X.shape[1], labels, times))


def _logged(table: FloatArray, dim: int, labels: list[str], times: FloatArray | None) -> list[Concern]:
    """Say so if an input and an output both wander, as in a plant's log, where any two seem related.

    Neighbours are no sign here: those of a quasi-random design are often alike.
    """
    course = Course(table[time_order(times, table)], labels, timed=times is not None)
    return course.concerns("runs") if course.wanders[:dim].any() and course.wanders[dim:].any() else []
