"""The colours, axes and marks that the figures share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from uqlearn._support.typing import FloatArray, IntArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
BLUE, *_, SKY, RED = PALETTE
GREY = "#8C8C8C"
SIZE = (6.0, 4.0)
_LONGEST_NAME = 24
# The height of a row of a legend, in inches.
_LEGEND_ROW = 0.19


def axes_for(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """Return the user's axes as they are, or those of a new figure."""
    if ax is None:
        created: Axes = new_grid(1, 1, size)[0]
        return created
    from matplotlib.axes import Axes

    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, or None for a new figure; got {type(ax).__name__}.")
    return ax


def new_grid(n_axes: int, n_columns: int, size: tuple[float, float]) -> Any:
    """Return a flat array of axes, each of this size, on a new figure."""
    from matplotlib import pyplot

    n_rows = -(-n_axes // n_columns)
    figure = pyplot.figure(figsize=(n_columns * size[0], n_rows * size[1]), layout="constrained")
    grid = np.array([figure.add_subplot(n_rows, n_columns, place + 1) for place in range(n_axes)])
    for ax in grid:
        ax.spines[["top", "right"]].set_visible(False)
    return grid


def ink() -> Any:
    """Return the colour of text, so that reference lines show on a dark style too."""
    from matplotlib import rcParams

    return rcParams["text.color"]


def ramp(n: int) -> Any:
    """Return n colours in an order that can be read without telling hues apart."""
    from matplotlib import colormaps

    return colormaps["Blues"](np.linspace(0.35, 1, n))


def finish(ax: Axes, title: str, *, reliable: bool = True, **legend: Any) -> Axes:
    """Add the title, which says so if the result is not to be trusted, and a legend if anything is named."""
    ax.set_title(title if reliable else f"{title}\nNOT RELIABLE: see its warnings", fontsize="medium")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**{"fontsize": "small", "framealpha": 0.85, "edgecolor": "none", **legend})
    return ax


def legend_strip(ax: Axes, n_columns: int) -> dict[str, Any]:
    """Clear a strip above the data, where a legend hides no point, and return the keywords for it."""
    n_rows = -(-len(ax.get_legend_handles_labels()[0]) // n_columns)
    figure: Any = ax.figure
    share = min(_LEGEND_ROW * (n_rows + 0.4) * figure.dpi / ax.bbox.height, 0.4)
    low, high = ax.get_ylim()
    ax.set_ylim(low, low + (high - low) / (1 - share))
    return {"loc": "upper center", "ncols": n_columns, "columnspacing": 1, "handletextpad": 0.3}


def mark_estimate(ax: Axes, x: float, value: float, interval: Any, label: str) -> None:
    """Draw a value with its interval as a vertical bar."""
    ax.vlines(x, *np.nan_to_num(interval, nan=value, posinf=value, neginf=value), color=RED, zorder=4)
    ax.plot(x, value, "o", color=RED, markersize=5, label=label, zorder=4)


def interval_label(confidence: float) -> str:
    return f"{100 * confidence:g}% interval"


def short(name: str) -> str:
    """Return a name that fits beside an axis, and that matplotlib will not read as mathematics or hide."""
    if len(name) > _LONGEST_NAME:
        name = f"{name[: _LONGEST_NAME - 9]}…{name[-8:]}"
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def typical_rows(weights: FloatArray, n: int) -> IntArray:
    """Return at most n distinct rows of a weighted sample, taken in proportion to their weights."""
    if not len(weights):
        return np.empty(0, dtype=int)
    # Steps of the golden ratio are even and follow no period that the order of the rows may have.
    places = np.arange(1, n + 1) * (np.sqrt(5) - 1) / 2 % 1
    totals = np.cumsum(weights)
    return np.unique(np.searchsorted(totals, places * totals[-1]))
