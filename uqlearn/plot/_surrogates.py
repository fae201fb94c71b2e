"""How well a surrogate predicts, and where its runs were placed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from uqlearn._support.typing import FloatArray
from uqlearn.core import Evaluator, evaluator_of, output_names
from uqlearn.learning import Survey
from uqlearn.models import Runs
from uqlearn.pipeline import SurrogatePipeline, SurrogateSwap, state_of
from uqlearn.plot._canvas import BLUE, GREY, RED, axes_for, finish, ink, legend_strip
from uqlearn.plot._plane import Plane
from uqlearn.plot._subjects import fitted, output_position
from uqlearn.sensitivity import ShapleyEffects, SobolIndices
from uqlearn.surrogates import Points, SurrogateCheck, without_collapse

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The surrogate's boundary is traced on so many points a side, this far past the runs.
_GRID_POINTS, _GRID_ROOM = 120, 0.06


def cross_validation(
    check: Any, *, output: int | str = 0, errors: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw each run's held-out prediction against its true output, with the threshold marked.

    Collapsed runs, and wild predictions, are drawn at the edge so that they do not set the axes.

    Parameters
    ----------
    check : SurrogateCheck
        Or what has one as `check_`: a fitted `SurrogatePipeline` or `SurrogateSwap`, or an analyser that
        used a surrogate.
    output : int or str
        Which of several outputs.
    errors : bool
        Draw the prediction less the truth, which shows errors too small to leave the diagonal.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import uqlearn as uq
    >>> X = np.random.default_rng(0).normal(size=(40, 2))
    >>> check = uq.check_surrogate(uq.RidgeSurrogate(), X, np.sin(X).sum(axis=1), threshold=1)
    >>> cross_validation(check).get_xlabel()
    'true output'
    """
    kinds = (SurrogateCheck, SurrogatePipeline, SurrogateSwap, SobolIndices, ShapleyEffects)
    takes = "a SurrogateCheck, or a fitted SurrogatePipeline, SurrogateSwap or analyser that has one"
    owner = fitted("cross_validation", check, kinds, takes)
    check = getattr(owner, "check_", owner)
    if not isinstance(check, SurrogateCheck):
        raise ValueError(f"This {type(owner).__name__} used no surrogate, so it has no check to draw.")
    truths, predictions = (np.reshape(part, (len(check.y), -1)) for part in (check.y, check.y_predicted))
    names = output_names(
        truths.shape[1],
        evaluator_of(owner).output_names if hasattr(owner, "n_calls_") and owner.n_calls_ else (),
    )
    position = output_position(output, names)
    true, predicted = truths[:, position], predictions[:, position]
    if np.isin([true, predicted], (0, 1)).all():
        raise ValueError("Passes and failures would fall on four spots. plot.design shows where they lie.")
    thresholds = _thresholds(check.threshold, len(names), position)
    wrong = np.searchsorted(thresholds, true, "right") != np.searchsorted(thresholds, predicted, "right")

    ax = axes_for(ax)
    x, y = (without_collapse(values, thresholds[-1:]) for values in (true, predicted))
    beyond, slope = (x != true) | (y != predicted), 0 if errors else 1
    if errors:
        y = predicted - true
        y = np.clip(y, y[~beyond].min(), y[~beyond].max())
    middle = float(np.median(true))
    ax.axline((middle, slope * middle), slope=slope, color=GREY, linewidth=1, zorder=1)
    ax.scatter(x[~wrong], y[~wrong], s=14, color=BLUE, alpha=0.7, linewidths=0, label="held-out runs")
    if wrong.any():
        label = f"on the wrong side: {wrong.sum()} of {len(true)}"
        ax.scatter(x[wrong], y[wrong], s=26, color=RED, marker="x", label=label)
    if beyond.any():
        label = f"far off the axes: {beyond.sum()}"
        ax.scatter(x[beyond], y[beyond], s=70, edgecolors=ink(), facecolors="none", marker="D", label=label)
    dashed: dict[str, Any] = {"color": ink(), "linestyle": "--", "linewidth": 1}
    for place, threshold in enumerate(thresholds):
        ax.axvline(threshold, label=None if place else "threshold", **dashed)
        if not errors:
            ax.axhline(threshold, **dashed)
    name = names[position] if len(names) > 1 else "output"
    ax.set(xlabel=f"true {name}", ylabel="prediction − truth" if errors else "held-out prediction")
    verdict = "passed" if check.passed else "DID NOT PASS"
    return finish(ax, f"Q² = {np.ravel(check.q2)[position]:.5g}; the check {verdict}")


def _thresholds(given: Any, n_outputs: int, position: int) -> FloatArray:
    """Return one output's thresholds, from a number, one for each output, or a (below, above) pair."""
    sides = given if isinstance(given, tuple) and len(given) == 2 else [given]
    if len(sides) == n_outputs == 2 and not any(map(np.ndim, sides)):
        sides = [given]
    values = np.array([np.broadcast_to(np.array(side, dtype=float), n_outputs)[position] for side in sides])
    return np.sort(values[np.isfinite(values)])


def design(pipeline: Any, *, names: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Draw the true runs of active learning: the first design, and the later ones that chased the threshold.

    With two uncertain inputs, the region that the surrogate takes for failure is shaded.

    Parameters
    ----------
    pipeline : SurrogatePipeline or SurrogateSwap
        Fitted.
    names : (str, str), optional
        Two inputs to show in physical units. By default the only two, or else the two directions of standard
        normal space in which the surrogate's failures differ most from ordinary inputs; with no threshold,
        the first two inputs.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import uqlearn as uq
    >>> problem = uq.problems.load("linear-2").problem
    >>> pipeline = uq.SurrogatePipeline(uq.RidgeSurrogate(), budget=20, random_state=0).fit(problem)
    >>> design(pipeline).get_xlabel()
    'x1'
    """
    takes = "a fitted SurrogatePipeline or SurrogateSwap"
    pipeline = fitted("design", pipeline, (SurrogatePipeline, SurrogateSwap), takes)
    fit, problem, X = state_of(pipeline).fit, pipeline.problem_, pipeline.X_
    survey = fit if isinstance(fit, Survey) else None
    plane = _plane_of(problem.inputs, survey and survey.pool, names)
    x, y = plane(X)
    runs = Runs.of_outputs(X, np.reshape(pipeline.y_, (len(X), -1)), state_of(pipeline).log.runs.names)
    crashed = runs.crashed
    failed = Evaluator(problem, 0).margin_of(runs) >= 0 if problem.has_threshold else np.zeros(len(X), bool)
    first = np.arange(len(X)) < len(X) - pipeline.n_calls_ + pipeline.history_[0]["n_calls"]

    ax = axes_for(ax)
    if survey and plane.inputs.standard_dim == 2 and np.ptp(x) and np.ptp(y):
        _shade_failure(ax, survey, plane, X)
    safe = "safe" if pipeline.problem_.has_threshold else "runs"
    for rows, label, colour, marker in ((~failed, safe, BLUE, "o"), (failed, "failed", RED, "^")):
        for stage, face, suffix in ((first, "none", "first design"), (~first, colour, "added")):
            if (chosen := rows & stage & ~crashed).any():
                style: dict[str, Any] = {"marker": marker, "edgecolors": colour, "facecolors": face}
                ax.scatter(x[chosen], y[chosen], s=20, linewidths=0.9, label=f"{label}, {suffix}", **style)
    if crashed.any():
        ax.scatter(x[crashed], y[crashed], s=20, color=ink(), marker="x", linewidths=0.9, label="crashed")
    ax.set(**plane.labels)
    title = f"{type(pipeline).__name__}: {len(X):,} true runs"
    title += "" if pipeline.check_.passed else "\nthe check DID NOT PASS"
    return finish(ax, title, **legend_strip(ax, 2))


def _plane_of(inputs: Any, pool: Any, names: Any) -> Plane:
    if pool is not None and pool.probability:
        return Plane.choose(inputs, names, pool.U, pool.weights * (pool.margin >= 0))
    if names is None and inputs.standard_dim > 2:
        return Plane(inputs, inputs.random_columns[:2])
    return Plane.choose(inputs, names, np.empty((0, 0)), np.empty(0))


def _shade_failure(ax: Axes, survey: Survey, plane: Plane, X: FloatArray) -> None:
    """Trace the surrogate's boundary on a grid that is even in the inputs' normal scores."""
    inputs = plane.inputs
    scores = inputs.to_scores(X)
    low, high = scores.min(axis=0), scores.max(axis=0)
    ticks = np.linspace(low - _GRID_ROOM * (high - low), high + _GRID_ROOM * (high - low), _GRID_POINTS)
    grid = inputs.from_scores(np.column_stack([part.ravel() for part in np.meshgrid(*ticks.T)]))
    margins = survey.predictor.mean(Points(inputs, grid))
    if margins.min() < 0 < margins.max():
        x, y, z = (part.reshape(_GRID_POINTS, -1) for part in (*plane(grid), margins))
        ax.contourf(x, y, z, levels=[0, z.max()], colors=RED, alpha=0.12)
        ax.contour(x, y, z, levels=[0], colors=RED, linewidths=0.8)
        ax.fill([], [], color=RED, alpha=0.2, linewidth=0, label="the surrogate fails")
