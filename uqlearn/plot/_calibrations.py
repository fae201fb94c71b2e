"""What a calibration has learned, and how well it explains the measurements."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from uqlearn._support.labels import codes_of
from uqlearn._support.typing import FloatArray
from uqlearn.calibration import BayesianCalibration
from uqlearn.inputs import Variable
from uqlearn.plot._canvas import BLUE, GREY, RED, SKY, axes_for, finish, short
from uqlearn.plot._inputs import panels_for
from uqlearn.plot._subjects import fitted, result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TAKES = "a fitted BayesianCalibration"
# The prior is drawn out to this normal score.
_REACH = 2.8
_NAMED_OUTPUTS = 12


def posterior(calibration: Any, *, names: str | Sequence[str] | None = None, ax: Any = None) -> Any:
    """Draw each parameter's posterior over its prior.

    Parameters
    ----------
    calibration : BayesianCalibration
    names : str or list of str, optional
        The parameters to show; by default the first twelve.
    ax : matplotlib Axes, or one for each parameter, optional

    Returns
    -------
    matplotlib Axes, or an array of them
    """
    calibration = fitted("posterior", calibration, BayesianCalibration, _TAKES)
    prior, reliable = calibration.problem_.prior, result_of("posterior", calibration).reliable
    ax, panels = panels_for(prior.variables, names, ax)
    for place, (variable, panel) in enumerate(panels):
        _compare(panel, variable, calibration.samples_[:, prior.names.index(variable.name)])
        finish(panel, "", reliable=reliable or place > 0)
        if place:
            panel.get_legend().remove()  # type: ignore[union-attr]
    return ax


def _compare(ax: Axes, variable: Variable, draws: FloatArray) -> None:
    if variable.discrete:
        values = np.array(codes_of(variable.labels)) if variable.labels else np.unique(draws)
        places = np.arange(len(values))
        ax.bar(places - 0.2, np.exp(variable.logpdf(values)), 0.4, color=GREY, label="prior")
        ax.bar(places + 0.2, np.equal.outer(draws, values).mean(axis=0), 0.4, color=BLUE, label="posterior")
        ax.set_xticks(places, [short(str(each)) for each in variable.labels or (f"{x:g}" for x in values)])
    else:
        low, high = variable.from_score(np.array([-_REACH, _REACH]))
        grid = np.linspace(min(low, draws.min()), max(high, draws.max()), 300)
        ax.plot(grid, np.exp(variable.logpdf(grid)), color=GREY, label="prior")
        ax.hist(draws, bins=40, density=True, histtype="stepfilled", color=BLUE, alpha=0.8, label="posterior")
    ax.set(xlabel=short(variable.name), ylabel="probability" if variable.discrete else "density")


def predictions(calibration: Any, *, x: Any = None, ax: Axes | None = None) -> Axes:
    """Draw the measurements over what the calibrated model predicts of them, with and without the noise.

    Parameters
    ----------
    calibration : BayesianCalibration
    x : array-like, optional
        A place for each measured output, such as its time. By default they are side by side.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    calibration = fitted("predictions", calibration, BayesianCalibration, _TAKES)
    result, names = result_of("predictions", calibration), list(calibration.predictions_)
    if x is not None and np.shape(x) != (len(names),):
        raise ValueError(f"x must place each of the {len(names)} measured outputs, got shape {np.shape(x)}.")
    ax, places = axes_for(ax), np.arange(len(names)) if x is None else np.asarray(x)
    levels, label = (
        [(1 - result.confidence) / 2, (1 + result.confidence) / 2],
        f"{100 * result.confidence:g}%",
    )
    bands = (calibration.replicates_, SKY, "with noise"), (calibration.predictions_, BLUE, "model")
    for draws, colour, what in bands:
        if draws is not None:
            low, high = np.quantile(draws, levels, axis=0)
            ax.vlines(
                places, low, high, color=colour, linewidth=min(9, 150 / len(names)), label=f"{what}, {label}"
            )
    if (observed := calibration.observed_) is not None:
        ax.plot(
            np.tile(places, len(observed)), np.ravel(observed), "o", color=RED, markersize=3, label="measured"
        )
    if x is None and len(names) <= _NAMED_OUTPUTS:
        ax.set_xticks(places, [short(name) for name in names])
    ax.set(xlabel="output" if x is None else "x", ylabel="value")
    return finish(ax, "Predictions after calibration", reliable=result.reliable)
