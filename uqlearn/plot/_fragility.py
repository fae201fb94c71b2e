"""The probability of failure along one input."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from uqlearn.plot._canvas import BLUE, GREY, axes_for, finish
from uqlearn.stochastic import ProbabilityCurve

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def probability_curve(curve: ProbabilityCurve, *, ax: Axes | None = None) -> Axes:
    """Draw a fragility curve with its band, and the nearest lognormal curve.

    Parameters
    ----------
    curve : ProbabilityCurve
        From `Study.probability_curve`.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    if not isinstance(curve, ProbabilityCurve):
        raise TypeError(f"plot.probability_curve takes a ProbabilityCurve; got {type(curve).__name__}.")
    ax, (median, dispersion) = axes_for(ax), curve.lognormal
    ax.fill_between(
        curve.grid,
        *curve.band,
        color=BLUE,
        alpha=0.2,
        linewidth=0,
        label=f"{100 * curve.confidence:g}% interval",
    )
    ax.plot(curve.grid, curve.draws[0], color=BLUE)
    ax.plot(curve.levels, curve.value, "o", color=BLUE, markersize=4)
    if median > 0:
        label = f"lognormal: median {median:.3g}, dispersion {dispersion:.2g}"
        ax.plot(
            curve.grid, special.ndtr(np.log(curve.grid / median) / dispersion), "--", color=GREY, label=label
        )
    ax.set(
        xlabel=curve.name,
        ylabel="probability of failure",
        yscale="log" if 0 < curve.value.max() < 0.1 else "linear",
    )
    return finish(ax, f"Failure at each {curve.name}", reliable=curve.reliable)
