"""The way to the best design, among its constraints, and the price of safety."""

from __future__ import annotations

from collections.abc import Sequence, Set
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.exceptions import NotFittedError

from uqlearn.design import DesignOptimizer, design_slice
from uqlearn.plot._canvas import GREY, PALETTE, RED, axes_for, finish, ink, short
from uqlearn.plot._subjects import fitted, input_columns, result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 25


def design_path(optimizer: Any, *, names: str | Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Draw the designs that the search went through, with the cost and each constraint's limit.

    The constraints are the surrogate's, which was trained near the path, so SORA's figure has none. Other
    design variables keep their final values. A single one is the horizontal axis.

    Parameters
    ----------
    optimizer : DesignOptimizer
        After `estimate`.
    names : one or two design variables, optional
        By default the first two that vary.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    optimizer = fitted("design_path", optimizer, DesignOptimizer, "a fitted DesignOptimizer")
    result = result_of("design_path", optimizer)
    known, choices = list(result.design), optimizer.problem_.choices or {}
    varied = [name for name in known if len(set(choices.get(name, (0, 1)))) > 1] or known
    places = input_columns(varied[:2] if names is None else names, known)
    if len(places) > 2 or len(set(places)) < len(places):
        raise ValueError(f"names must be one or two different design variables, got {names!r}.")
    ax, shown = axes_for(ax), [known[place] for place in places]
    values, costs, excess = design_slice(optimizer, shown, _GRID)
    designs, grid, path = [row["design"] for row in [*optimizer.history_, vars(result)]], [], []
    for name, own, axis in zip(shown, values, (ax.xaxis, ax.yaxis), strict=False):
        place: Any = float
        if isinstance(own[0], str):
            labels = list(
                dict.fromkeys(sorted(choices[name]) if isinstance(choices[name], Set) else choices[name])
            )
            axis.set_ticks(list(map(place := labels.index, own)), list(map(short, own)))
        grid.append(list(map(place, own)))
        path.append([place(each[name]) for each in designs])
    limited = [name for name, limit in zip(result.constraints, result.limits, strict=True) if limit < 1]
    lines = list(zip(map(short, limited), excess, PALETTE[:5] * len(excess), strict=False))
    height = "excess: feasible below 0" if limited else "cost"
    if len(shown) == 1 and limited:
        for name, curve, colour in lines:
            ax.plot(grid[0], curve, color=colour, label=name)
        ax.axhline(0, color=GREY, linewidth=0.8)
        path.append([0.0] * len(designs))
    elif len(shown) == 1:
        ax.plot(grid[0], costs, color=PALETTE[0])
        path.append([*(row["value"] for row in optimizer.history_), result.value])
    elif min(map(len, grid)) > 1:
        _contours(ax, np.meshgrid(*grid), costs, excess, lines)
    ax.plot(*path, ".-", color=ink(), linewidth=0.8, label="search", clip_on=False)
    ax.plot(path[0][-1], path[1][-1], "*", color=RED, markersize=13, label="result", clip_on=False, zorder=5)
    ax.set(xlabel=short(shown[0]), ylabel=short(shown[1]) if shown[1:] else height)
    corner = "lower left" if path[0][-1] > np.mean(grid[0]) else "upper right"
    return finish(ax, f"Cost {result.value:.5g}", reliable=result.reliable, loc=corner)


def _contours(ax: Axes, grid: Any, costs: Any, excess: Any, lines: Any) -> None:
    x, y = grid
    if np.nanmax(costs) > np.nanmin(costs):
        levels = np.unique(np.nanquantile(costs, np.linspace(0.05, 0.9, 7)))
        drawn = ax.contour(x, y, costs.reshape(x.shape), levels, colors=GREY, linewidths=0.6)
        ax.clabel(drawn, fmt="%.3g", fontsize="x-small")
    ruled_out = np.where(np.isnan(costs), 9, np.max(excess, axis=0, initial=-9)).reshape(x.shape)
    ax.contourf(x, y, ruled_out, [0, np.inf], colors=GREY, alpha=0.15)
    for name, surface, colour in lines:
        if np.nanmin(surface) < 0 < np.nanmax(surface):
            ax.contour(x, y, surface.reshape(x.shape), [0], colors=colour)
            ax.plot([], [], color=colour, label=f"{name} at its limit")


def front(optimizer: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the least cost against the limit on the probability, with each cost's interval.

    Parameters
    ----------
    optimizer : DesignOptimizer or data frame
        After `front`, or the frame that it returned.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    frame = optimizer
    if not {"cost", "low", "high", "feasible", "reliable"} <= set(getattr(frame, "columns", ())):
        optimizer = fitted("front", optimizer, DesignOptimizer, "a fitted DesignOptimizer, or its front")
        if (frame := getattr(optimizer, "front_", None)) is None:
            raise NotFittedError("plot.front spends no model call: call the optimizer's front(limits) first.")
    # A design variable may have the name of a later column.
    ax, frame = axes_for(ax), frame.iloc[:, -6:].sort_index()
    ax.plot(frame.index, frame["cost"], color=GREY, linewidth=0.8)
    for reliable, rows in frame[frame["feasible"]].groupby("reliable"):
        colour, marker, label = (PALETTE[0], "o", None) if reliable else (RED, "x", "not reliable")
        ax.vlines(rows.index, rows["low"], rows["high"], color=colour)
        ax.plot(rows.index, rows["cost"], marker, color=colour, markersize=5, label=label)
    for k, limit in enumerate(frame.index[~frame["feasible"]]):
        ax.axvline(limit, color=RED, linestyle=":", label=None if k else "no feasible design found")
    ax.set(xscale="log", xlabel="limit on the probability of failure", ylabel="least cost")
    ax.xaxis.set_inverted(True)
    return finish(ax, "The price of safety")
