"""Outputs that are curves or maps: bands over a curve, and an index over a map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from uqlearn._support.typing import IntArray
from uqlearn.core import Estimator, quietly
from uqlearn.models import Layout
from uqlearn.plot._canvas import BLUE, GREY, PALETTE, axes_for, finish, interval_label, short
from uqlearn.plot._subjects import fitted, input_columns, result_of
from uqlearn.propagation import MomentsEstimate, QuantileEstimate, QuantilesEstimate
from uqlearn.sensitivity import Analyser, ShapleyEffects, SobolIndices, report_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Banded = MomentsEstimate | QuantileEstimate | QuantilesEstimate


def bands(result: Any, *, output: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw quantiles along a curve, shaded between the outer pairs; or its mean, with a standard deviation.

    Parameters
    ----------
    result : Estimate or estimator
        What `Quantile`, `Moments`, `Study.quantile` or `Study.moments` gave for an output that is a curve.
    output : str, optional
        The name of the series, if the model returns several; the first by default.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import uqlearn as uq
    >>> days = np.arange(1, 8)
    >>> problem = uq.Problem(lambda X: X * days, uq.Inputs.standard_normal(1), coords={"day": days})
    >>> bands(uq.Quantile([0.05, 0.5, 0.95], random_state=0).fit(problem).estimate()).get_xlabel()
    'day'
    """
    takes = "the result of Quantile or Moments"
    result = fitted("bands", result, _Banded | Estimator, takes)
    result = fitted(
        "bands", result_of("bands", result) if isinstance(result, Estimator) else result, _Banded, takes
    )
    name, columns = series_of("bands", result.layout, output, 1)
    (label, x), ax = axis_of(result.layout, columns), axes_for(ax)
    if isinstance(result, MomentsEstimate):
        mean, std = result.mean[columns], result.std[columns]
        ax.fill_between(
            x, mean - std, mean + std, color=BLUE, alpha=0.2, linewidth=0, label="± 1 standard deviation"
        )
        ax.plot(x, mean, color=BLUE, label="mean")
    else:
        levels = sorted(getattr(result, "estimates", [result]), key=lambda each: each.level)
        while len(levels) > 1:
            low, high = levels.pop(0), levels.pop()
            words = f"{100 * low.level:g}% to {100 * high.level:g}%"
            ax.fill_between(
                x,
                low.value[columns],
                high.value[columns],
                color=BLUE,
                alpha=0.15 + 0.3 * low.level,
                linewidth=0,
                label=words,
            )
        for middle in levels:
            ax.plot(x, middle.value[columns], color=BLUE, label=f"{100 * middle.level:g}%")
    sound = np.asarray(np.atleast_2d(result.reliable_outputs)[:, columns].all(axis=0))
    if sound.any() and not sound.all():
        doubted, foot = np.asarray(x)[~sound], ax.get_ylim()[0]
        ax.plot(doubted, np.full(len(doubted), foot), "x", color=GREY, markersize=4, label="not reliable")
    ax.set(xlabel=label, ylabel=short(name or "output"))
    ax.margins(x=0)
    return finish(ax, result.method, reliable=bool(sound.any()))


def index_map(
    analyser: Any, name: str, *, index: str | None = None, output: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw one input's index over an output that is a map. Cells that are not reliable are hatched.

    Parameters
    ----------
    analyser : analyser
        Fitted on a problem whose `coords` has two axes. The first is drawn upwards.
    name : str
        The input, or group.
    index : str, optional
        Which, by the columns of `to_frame`. By default the total index, or the analyser's main one.
    output : str, optional
        The name of the map, if the model returns several; the first by default.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import uqlearn as uq
    >>> north, east = np.arange(3), np.arange(1, 5)
    >>> model = lambda X: X[:, :1, None] * north[:, None] + X[:, 1:, None] * east
    >>> problem = uq.Problem(model, uq.Inputs.standard_normal(2), coords={"north": north, "east": east})
    >>> index_map(uq.Morris(random_state=0).fit(problem), "x1").get_ylabel()
    'north'
    """
    report = report_of(fitted("index_map", analyser, Analyser, "a fitted analyser, such as SobolIndices"))
    section, layout = report.sections[0], report.placed
    if (index := index or section.ranked_by or next(iter(section.columns))) not in section.columns:
        raise ValueError(f"index must be among {list(section.columns)}; got {index!r}.")
    columns, (place,) = (
        series_of("index_map", layout, output, 2)[1],
        input_columns(name, section.names, count=1),
    )
    (up, y), (across, x) = layout.axes.items()
    values, ax = section.columns[index].value[columns, place].reshape(layout.shape), axes_for(ax)
    mesh = ax.pcolormesh(x, y, values, shading="nearest", vmin=np.nanmin(values, initial=0))
    ax.figure.colorbar(mesh, ax=ax, label=index.replace("_", " "))
    if (doubted := ~report.verdicts[columns].reshape(layout.shape)).any():
        hatched = ax.pcolor(
            x, y, np.ma.masked_array(doubted, ~doubted), shading="nearest", hatch="///", alpha=0
        )
        hatched.set(alpha=None, facecolor="none", edgecolor=GREY, linewidth=0)
    ax.set(xlabel=across, ylabel=up)
    return finish(ax, f"{type(analyser).__name__}: {short(name)}", reliable=analyser.reliable_)


def settling(analyser: SobolIndices | ShapleyEffects, output: int | str | None, ax: Axes | None) -> Axes:
    """Draw the leading inputs' indices against the runs that they were computed from."""
    with quietly():
        frame, ax = analyser.convergence(output), axes_for(ax)
    value, low, high = (frame[column].unstack() for column in frame.columns)
    for name, colour in zip(value.iloc[-1].sort_values(ascending=False).index, PALETTE, strict=False):
        ax.plot(value.index, value[name], ".-", color=colour, label=short(name))
        ax.fill_between(value.index, low[name], high[name], color=colour, alpha=0.2, linewidth=0)
    ax.set(xlabel="model calls", ylabel=frame.columns[0].replace("_", " "), xscale="log")
    ax.set_xticks(value.index, [f"{count:,}" for count in value.index])
    ax.minorticks_off()
    labels = [*report_of(analyser).placed.labels(), "all outputs together"]
    subject = f" of {short(labels[report_of(analyser).row_of(output)])}" * (len(labels) > 2)
    title = f"{type(analyser).__name__}{subject}, with {interval_label(analyser.confidence)}s"
    return finish(ax, title, reliable=analyser.reliable_)


def series_of(figure: str, layout: Layout, output: str | None, n_axes: int) -> tuple[str, IntArray]:
    """Return the name and the columns of a curve or a map. With no series, the outputs are one curve."""
    curves = layout.curves or {"": np.arange(len(layout.names))}
    if len(layout.names) < 2 or max(len(layout.axes), 1) != n_axes:
        wanted = "several outputs along one axis. A map takes plot.index_map"
        if n_axes == 2:
            wanted = "a map: give the Problem coords with two axes, such as {'north': ..., 'east': ...}"
        raise ValueError(f"plot.{figure} needs a model with {wanted}.")
    if output is not None and output not in curves:
        raise ValueError(f"output must be one of the series {list(curves)}; got {output!r}.")
    name = next(iter(curves)) if output is None else output
    return name, curves[name]


def axis_of(layout: Layout, columns: IntArray) -> tuple[str, Any]:
    return next(iter(layout.axes.items()), ("output", np.arange(len(columns))))
