"""The probability of failure over a service life."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from uqlearn.lifetime import LifetimeEstimate
from uqlearn.plot._canvas import BLUE, GREY, RED, axes_for, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def lifetime(result: LifetimeEstimate, *, target: float | None = None, ax: Axes | None = None) -> Axes:
    """Draw the probability of having failed by each time with its band, and the rate.

    Parameters
    ----------
    result : LifetimeEstimate
        From `Study.lifetime` or `BayesianCalibration.lifetime`.
    target : float, optional
        A probability to mark, with the time at which it is reached.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    if not isinstance(result, LifetimeEstimate):
        raise TypeError(f"plot.lifetime takes what Study.lifetime returns; got {type(result).__name__}.")
    ax, shown = axes_for(ax), result.interval[0] > 0
    times, band = result.times[shown], [end[shown] for end in result.interval]
    ax.plot(times, result.value[shown], color=BLUE, label="failed by then")
    ax.fill_between(
        times, *band, color=BLUE, alpha=0.2, linewidth=0, label=f"{100 * result.confidence:g}% interval"
    )
    ax.plot(
        times,
        np.where(result.rate > 0, result.rate, np.nan)[shown],
        color=GREY,
        linewidth=1,
        label="in that step",
    )
    if target is not None:
        when = result.time_at(target)
        words = f"reached at {when:.4g}" if np.isfinite(when) else "not reached"
        ax.axhline(target, color=RED, linestyle="--", linewidth=1, label=f"{target:g}, {words}")
    ax.set(xlabel="time", ylabel="probability", yscale="log" if shown.any() else "linear")
    given = "" if result.survived is None else f", given survival to {result.survived:g}"
    return finish(ax, f"Failure over the service life{given}", reliable=result.reliable)
