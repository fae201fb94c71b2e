"""Which inputs matter: ranked bars, indices along a curve, and Morris's plane."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from uqlearn._support.checks import check_count
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import output_names, quietly
from uqlearn.models import Layout
from uqlearn.plot._canvas import (
    BLUE,
    GREY,
    PALETTE,
    SIZE,
    axes_for,
    finish,
    ink,
    interval_label,
    legend_strip,
    short,
)
from uqlearn.plot._curves import axis_of, series_of
from uqlearn.plot._subjects import fitted, output_position
from uqlearn.rare import FORM
from uqlearn.sensitivity import (
    Analyser,
    Indices,
    LocalSensitivity,
    Morris,
    Section,
    report_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TAKES = "a fitted analyser, such as SobolIndices or ShapleyEffects"
_LABELS = {
    "effects": "Shapley effect",
    "indices": "index",
    "importance_factors": "importance factor",
    "mu_star": "μ*",
    "mu": "μ",
    "sigma": "σ",
    **{name: name.upper() for name in ("src", "pcc", "srrc", "prcc")},
}
_LINE_STYLES = ("-", "--", ":", "-.")
# Two of Morris's points that are closer than this share of the axes would have their names overlap.
_CROWDED = np.array([0.1, 0.045])


def indices(
    analyser: Any,
    *,
    index: str | Sequence[str] | None = None,
    output: int | str | None = None,
    top: int = 12,
    ax: Axes | None = None,
) -> Axes:
    """Draw an analyser's indices as ranked bars, with their intervals.

    Parameters
    ----------
    analyser : analyser
        A fitted `SobolIndices`, `ShapleyEffects`, `FAST`, `PAWN`, `Delta`, `HSIC`, `Morris`,
        `RegressionSensitivity` or `LocalSensitivity`.
    index : str or list of str, optional
        Which, by the columns of `to_frame`, or "second_order" for pairs. By default first-order and total
        indices side by side, or the analyser's main one. The last of them ranks the inputs.
    output : int or str, optional
        Which of several outputs; by default their aggregate where there is one, and otherwise the first.
    top : int
        The most inputs to show.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import uqlearn as uq
    >>> problem = uq.Problem(lambda X: X @ [1, 3, 2], uq.Inputs.standard_normal(3))
    >>> ax = indices(uq.SobolIndices(random_state=0).fit(problem))
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['x2', 'x3', 'x1']
    """
    analyser = fitted("indices", analyser, Analyser, _TAKES)
    section, chosen = _select(analyser, index)
    position, title = _output(analyser, output)
    columns = {_label(name): section.columns[name][position] for name in chosen}
    if all(np.isnan(column.value).all() for column in columns.values()):
        raise ValueError("These indices are undefined, as they are for a constant output: nothing to draw.")
    ax = _bars(ax, section.names, columns, top)
    if hasattr(analyser, "noise_floor_"):
        floor = np.ravel(analyser.noise_floor_)[position]
        ax.axvline(floor, color=ink(), linestyle="--", linewidth=1, label="an unused input")
    quantity = _quantity(analyser, chosen)
    statistical = not isinstance(analyser, LocalSensitivity)
    ax.set_xlabel(f"{quantity}, with {interval_label(analyser.confidence)}s" if statistical else quantity)
    return finish(ax, title, reliable=analyser.reliable_, loc="lower right")


def importance_factors(
    estimator: Any, *, output: int | str | None = None, top: int = 12, ax: Axes | None = None
) -> Axes:
    """Draw each input's share of the variance of the linearised model, as ranked bars.

    Parameters
    ----------
    estimator : FORM, SORM or LocalSensitivity
        Fitted. The first two linearise at their design points.
    output : int or str, optional
        Which of a `LocalSensitivity`'s outputs; the first by default.
    top : int
        The most inputs to show.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import uqlearn as uq
    >>> ax = importance_factors(uq.FORM().fit(uq.problems.load("flood-8").problem), top=2)
    >>> sorted(label.get_text() for label in ax.get_yticklabels())
    ['Ks', 'Q']
    """
    takes = "a fitted FORM, SORM or LocalSensitivity"
    estimator = fitted("importance_factors", estimator, (FORM, LocalSensitivity), takes)
    if isinstance(estimator, LocalSensitivity):
        return indices(estimator, index="importance_factors", output=output, top=top, ax=ax)
    output_position(output or 0, ["margin"])
    name, n_points = type(estimator).__name__, len(estimator.design_points_)
    if not n_points or np.isnan(estimator.importance_factors_).all():
        raise ValueError(f"This {name} found no design point, so it has no importance factors to draw.")
    factors = {"importance factor": Indices.symmetric(estimator.importance_factors_)}
    ax = _bars(ax, estimator.problem_.inputs.names, factors, top)
    ax.set_xlabel("importance factor")
    where = "the design point" if n_points == 1 else f"{n_points} design points"
    with quietly():
        reliable = estimator.estimate().reliable
    return finish(ax, f"{name} at {where}", reliable=reliable)


def indices_over_time(
    analyser: Any,
    times: Any = None,
    *,
    index: str | None = None,
    output: str | None = None,
    top: int = 6,
    ax: Axes | None = None,
) -> Axes:
    """Draw each input's index along an output that is a curve, with its interval as a band.

    Parameters
    ----------
    analyser : analyser
        Fitted on a model with several outputs.
    times : array-like, optional
        The time, or position, of each output; by default the problem's `coords`, or else 0, 1, 2, ...
    index : str, optional
        Which, by the columns of `to_frame`. By default the total index, or the analyser's main one.
    output : str, optional
        The name of the series, if the model returns several; the first by default.
    top : int
        The most inputs to show: those whose index is largest on average.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import uqlearn as uq
    >>> t = np.linspace(0.1, 2, 5)
    >>> problem = uq.Problem(lambda X: X @ [t, t**2], uq.Inputs.standard_normal(2))
    >>> indices_over_time(uq.SobolIndices(random_state=0).fit(problem), t).get_xlabel()
    'time'
    """
    analyser = fitted("indices_over_time", analyser, Analyser, _TAKES)
    section, chosen = _select(analyser, index)
    report = report_of(analyser)
    layout = report.placed if times is None else Layout(output_names(len(report.placed.names)), {})
    if len(layout.names) < 2:
        raise ValueError("plot.indices_over_time needs a model with several outputs. Use plot.indices.")
    if times is not None and np.shape(times) != (len(layout.names),):
        raise ValueError(
            f"times must hold a value for each of {len(layout.names)} outputs, got {np.shape(times)}."
        )
    places = series_of("indices_over_time", layout, output, 1)[1]
    label, x = axis_of(layout, places) if times is None else ("time", times)
    column = section.columns[chosen[-1]][places]
    rows = _leading(np.abs(np.nan_to_num(column.value)).sum(axis=0), top)

    ax = axes_for(ax)
    for place, row in enumerate(rows):
        turn, colour = divmod(place, len(PALETTE))
        style = _LINE_STYLES[turn % len(_LINE_STYLES)]
        ax.plot(x, column.value[:, row], style, color=PALETTE[colour], label=short(section.names[row]))
        ax.fill_between(x, *column.interval[:, row].T, color=PALETTE[colour], alpha=0.2, linewidth=0)
    if not (verdicts := report.verdicts[places]).all() and verdicts.any():
        doubted = np.asarray(x)[~verdicts]
        ax.plot(doubted, np.zeros(len(doubted)), "x", color=GREY, markersize=4, label="not reliable")
    ax.set(xlabel=label, ylabel=_quantity(analyser, chosen[-1:]))
    ax.margins(x=0)
    title = f"{type(analyser).__name__}, with {interval_label(analyser.confidence)}s"
    if len(rows) < len(section.names):
        title += f": the top {len(rows)} of {len(section.names)}"
    return finish(ax, title, reliable=analyser.reliable_, **legend_strip(ax, 3 if len(rows) > 4 else 4))


def morris(analyser: Any, *, output: int | str | None = None, top: int = 12, ax: Axes | None = None) -> Axes:
    """Draw the spread σ of each input's effects against their mean size μ*.

    Inputs near the origin can be fixed. Those near the horizontal axis act linearly and alone, and those
    near or above the diagonal bend the output or interact.

    Parameters
    ----------
    analyser : Morris
        Fitted. A group of several inputs has no σ, so draw groups with `indices`.
    output : int or str, optional
        Which of several outputs; their aggregate by default.
    top : int
        The most inputs to name and give intervals; one too near a larger one goes unnamed. The rest are grey.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import uqlearn as uq
    >>> ax = morris(uq.Morris(random_state=0).fit(uq.problems.load("flood-8").problem), top=1)
    >>> [text.get_text() for text in ax.texts]
    ['Q']
    """
    analyser = fitted("morris", analyser, Morris, "a fitted Morris")
    section, (position, title) = report_of(analyser).sections[0], _output(analyser, output)
    size, spread = (section.columns[name][position] for name in ("mu_star", "sigma"))
    if np.isnan(spread.value).any():
        raise ValueError("σ is undefined for a group of inputs, or a constant output. Use plot.indices.")
    rows = _leading(size.value, top)

    ax = axes_for(ax)
    points = np.column_stack([size.value, spread.value])
    ax.axline((0, 0), slope=1, color=GREY, linestyle="--", linewidth=1, label="σ = μ*")
    if len(rows) < len(points):
        others = np.delete(points, rows, axis=0)
        ax.scatter(others[:, 0], others[:, 1], s=12, color=GREY, linewidths=0, label=f"{len(others)} more")
    x, y = points[rows].T
    ax.errorbar(
        x, y, _reach(spread[rows]), _reach(size[rows]), fmt="none", color=BLUE, alpha=0.35, linewidth=1
    )
    ax.scatter(x, y, s=24, color=BLUE, linewidths=0, zorder=3)
    ax.margins(x=0.1)
    extent = np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1)
    named: list[int] = []
    for row in rows:
        if not np.any(np.all(np.abs(points[named] - points[row]) < _CROWDED * extent, axis=1)):
            name = short(section.names[row])
            ax.annotate(name, tuple(points[row]), (4, 4), textcoords="offset points", fontsize="small")
            named.append(row)
    ax.set(xlabel="μ*, the mean absolute effect", ylabel="σ, the spread of the effects")
    title += f", with {interval_label(analyser.confidence)}s"
    return finish(ax, title, reliable=analyser.reliable_, loc="upper left")


def _select(analyser: Any, index: Any) -> tuple[Section, list[str]]:
    """Return the names of the indices asked for, and the part of the analyser's table that has them."""
    sections = report_of(analyser).sections
    if index is None:
        names = list(sections[0].columns)
        return sections[0], names if "total_order" in names else names[:1]
    chosen = list(index) if isinstance(index, list | tuple) else [index]
    for section in sections:
        if chosen and all(name in list(section.columns) for name in chosen):
            return section, chosen
    choices = ", or ".join(str(list(section.columns)) for section in sections)
    raise ValueError(f"index must be among {choices} for this {type(analyser).__name__}; got {index!r}.")


def _output(analyser: Any, output: int | str | None) -> tuple[int, str]:
    """Return the position of an output in the analyser's table, and a title that names it."""
    report, title = report_of(analyser), type(analyser).__name__
    position, labels = report.row_of(output), report.placed.labels()
    if position == len(labels):
        return position, f"{title}, all outputs together"
    return position, title + (f" of {short(labels[position])}" if len(labels) > 1 else "")


def _label(index: str) -> str:
    return _LABELS.get(index, index.replace("_", " "))


def _quantity(analyser: Any, chosen: list[str]) -> str:
    if not all(name.endswith("_order") or name == "effects" for name in chosen):
        return f"{type(analyser).__name__} index" if chosen == ["indices"] else ", ".join(map(_label, chosen))
    whole = "the variance of failing" if getattr(analyser, "target", None) == "event" else "the variance"
    kind = f"{chosen[0].replace('_', '-')} " if len(chosen) == 1 and chosen != ["effects"] else ""
    return f"{kind}share of {whole}"


def _leading(sizes: FloatArray, top: int) -> IntArray:
    return np.argsort(-np.abs(np.nan_to_num(sizes)), kind="stable")[: check_count("top", top)]


def _reach(column: Indices) -> FloatArray:
    """Return how far the intervals reach on each side. One that excludes its estimate is drawn up to it."""
    return np.asarray(np.maximum(np.nan_to_num([column.below, column.above], posinf=0), 0))


def _bars(ax: Axes | None, names: Sequence[str], columns: dict[str, Indices], top: int) -> Axes:
    rows = _leading(list(columns.values())[-1].value, top)
    ax = axes_for(ax, (SIZE[0], 1.3 + max(len(rows), 4) * (0.16 + 0.08 * len(columns))))
    places, height = np.arange(len(rows)), 0.76 / len(columns)
    for place, (label, column) in enumerate(columns.items()):
        ax.barh(
            places + (place - (len(columns) - 1) / 2) * height,
            column.value[rows],
            height,
            xerr=_reach(column[rows]).tolist() if _reach(column[rows]).any() else None,
            color=PALETTE[place % len(PALETTE)],
            error_kw={"ecolor": ink(), "linewidth": 1},
            label=label if len(columns) > 1 else None,
        )
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_yticks(places, [short(names[row]) for row in rows])
    ax.locator_params(axis="x", nbins=6)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    if len(rows) < len(names):
        ax.set_ylabel(f"the top {len(rows)} of {len(names):,}")
    return ax
