"""What a calibration has learned, and how well it explains the measurements."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from uqlearn._support.checks import check_choice
from uqlearn._support.labels import codes_of
from uqlearn._support.typing import FloatArray
from uqlearn.calibration import BayesianCalibration
from uqlearn.inputs import Variable
from uqlearn.plot._canvas import BLUE, GREY, RED, SIZE, SKY, axes_for, finish, new_grid, short
from uqlearn.plot._inputs import panels_for
from uqlearn.plot._subjects import fitted, input_columns, result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TAKES = "a fitted BayesianCalibration"
# The prior is drawn out to this normal score.
_REACH = 2.8
_NAMED_OUTPUTS = 12
# The parameters of a pair plot by default, the size of a panel, and the draws in it.
_PAIRED, _PAIR, _DOTS = 6, (1.7, 1.6), 1500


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


def pairs(calibration: Any, *, names: str | Sequence[str] | None = None, ax: Any = None) -> Any:
    """Draw the posterior of each pair of parameters, with the best fit. A thin cloud is a trade-off.

    Parameters
    ----------
    calibration : BayesianCalibration
    names : list of str, optional
        The parameters to show; by default the first six.
    ax : square array of matplotlib Axes, optional

    Returns
    -------
    A square array of matplotlib Axes, or one for a single parameter
    """
    calibration = fitted("pairs", calibration, BayesianCalibration, _TAKES)
    prior, reliable = calibration.problem_.prior, result_of("pairs", calibration).reliable
    columns = prior.random_columns[:_PAIRED] if names is None else input_columns(names, prior.names)
    n, X = len(columns), calibration.samples_
    if ax is not None and np.size(ax) != n * n:
        raise ValueError(f"ax holds {np.size(ax)} axes, and {n} parameters take {n} by {n}.")
    grid = np.reshape(
        new_grid(n * n, n, _PAIR if n > 1 else SIZE) if ax is None else [*map(axes_for, np.ravel(ax))], (n, n)
    )
    for (row, column), panel in np.ndenumerate(grid):
        across, up = (prior.variables[columns[k]] for k in (column, row))
        if column == row:
            panel.hist(X[:, columns[row]], bins=40, histtype="stepfilled", color=BLUE, alpha=0.8)
            panel.set_yticks([])
        elif column < row:
            panel.plot(
                *X[:_DOTS, [columns[column], columns[row]]].T, ".", color=BLUE, alpha=0.3, markersize=2
            )
            if not (across.labels or up.labels):
                panel.plot(*(calibration.best_fit_[each.name] for each in (across, up)), "+", color=RED)
        panel.set(xlabel=short(across.name) * (row == n - 1), ylabel=short(up.name) * (0 == column < row))
        panel.set_visible(column <= row)
    finish(grid[0, 0], "", reliable=reliable)
    return grid if n > 1 else grid[0, 0]


def predictions(
    calibration: Any, *, x: Any = None, output: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the measurements over what the calibrated model predicts of them, with and without the noise.

    Parameters
    ----------
    calibration : BayesianCalibration
    x : array-like or str, optional
        A place for each measured output, or the name of a setting. By default it is the `coords`, the first
        setting, or else the outputs side by side.
    output : str, optional
        The output to draw against a setting; by default the first.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    calibration = fitted("predictions", calibration, BayesianCalibration, _TAKES)
    result, data = result_of("predictions", calibration), calibration.problem_
    columns, places, heading = _layout(calibration, x, output)
    names, ax = list(calibration.predictions_.columns[columns]), axes_for(ax)
    levels, label = (
        [(1 - result.confidence) / 2, (1 + result.confidence) / 2],
        f"{100 * result.confidence:g}%",
    )
    bands = [(calibration.replicates_, SKY, "with noise"), (calibration.predictions_, BLUE, "model")]
    if data.discrepancy is not False:
        bands[1:] = [(calibration.predictions_, BLUE, "with discrepancy")]
        bands.insert(0, (calibration.model_predictions_, GREY, "model alone"))
    for draws, colour, what in bands:
        if draws is not None:
            low, high = np.quantile(draws.iloc[:, columns], levels, axis=0)
            ax.vlines(
                places, low, high, color=colour, linewidth=min(9, 150 / len(names)), label=f"{what}, {label}"
            )
    if (observed := calibration.observed_) is not None:
        ax.plot(
            np.tile(places, len(observed)),
            np.ravel(observed.iloc[:, columns]),
            "o",
            color=RED,
            markersize=3,
            label="measured",
        )
    if heading == "output" and len(names) <= _NAMED_OUTPUTS:
        ax.set_xticks(places, [short(name) for name in names])
    ax.set(xlabel=short(heading), ylabel=short(output or "value"))
    return finish(ax, "Predictions after calibration", reliable=result.reliable)


def _layout(calibration: Any, x: Any, output: str | None) -> tuple[Any, Any, str]:
    """Return the columns of the predictions to draw, a place for each, and what those places are."""
    names, settings = list(calibration.predictions_), calibration.settings_
    columns, axes = np.arange(len(names)), list((calibration.problem_.coords or {}).items())
    width = len(names) // max(len(settings), 1)
    if x is None and len(axes) == 1 and not width % len(axes[0][1]):
        return columns, np.resize(axes[0][1], len(names)), axes[0][0]
    if isinstance(x, str) or (x is None and len(settings.columns)):
        outputs = [name.rpartition(", test")[0] for name in names[:width]]
        heading = check_choice("x", x or settings.columns[0], tuple(settings.columns))
        first = outputs.index(check_choice("output", output or outputs[0], tuple(outputs)))
        return columns[first::width], settings[heading].to_numpy(), heading
    if x is not None and np.shape(x) != (len(names),):
        raise ValueError(f"x must place each of the {len(names)} measured outputs, got shape {np.shape(x)}.")
    return (columns, columns, "output") if x is None else (columns, np.asarray(x), "x")
