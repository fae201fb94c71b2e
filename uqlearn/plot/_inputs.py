"""The distributions of the inputs, beside the measurements that they were fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special, stats

from uqlearn._support.checks import check_choice
from uqlearn._support.labels import codes_of
from uqlearn._support.typing import FloatArray
from uqlearn.inputs import Inputs, MarginalFit, Variable
from uqlearn.plot._canvas import BLUE, GREY, RED, SIZE, SKY, axes_for, finish, new_grid, short
from uqlearn.plot._subjects import fitted, input_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# By default a grid shows this many inputs, so many to a row, each of this size.
_MOST_PANELS, _PANELS_IN_ROW, _PANEL = 12, 4, (2.9, 2.4)
# A distribution is drawn out to this normal score, which leaves a thousandth on each side.
_REACH = 3.1
_SHOWN_POINTS = 2048
_MOST_BINS = 50


def marginals(
    inputs: Any, *, names: str | Sequence[str] | None = None, kind: str = "density", ax: Any = None
) -> Any:
    """Draw the distribution of each input and, where it was fitted, the measurements behind it.

    Parameters
    ----------
    inputs : Inputs, or the result of `fit_marginal`
    names : str or list of str, optional
        The inputs to show; by default the first twelve that are not constant.
    kind : {"density", "quantiles"}
        The density over a histogram; or the measurements against the distribution's quantiles, which shows
        the tails.
    ax : matplotlib Axes, or one for each input, optional

    Returns
    -------
    matplotlib Axes, or an array of them
        `ax` if it was given. Otherwise one Axes for one input, and a flat array for several.

    Examples
    --------
    >>> inputs = Inputs({"load": stats.gumbel_r(), "area": 2.0, "cracks": stats.poisson(3)})
    >>> [ax.get_xlabel() for ax in marginals(inputs)]
    ['load', 'cracks']
    """
    inputs = fitted("marginals", inputs, (Inputs, MarginalFit), "Inputs, or the result of fit_marginal")
    check_choice("kind", kind, ("density", "quantiles"))
    if isinstance(inputs, MarginalFit):
        variables, fits = [Variable("value", inputs.distribution)], {"value": inputs}
    else:
        variables, fits = list(inputs.variables), inputs.report.marginals if inputs.report else {}
    if kind == "quantiles" and not fits:
        raise ValueError(
            "kind='quantiles' compares distributions with measurements, so it needs Inputs.fit(data)."
        )
    ax, panels = panels_for(variables, names, ax)
    for variable, panel in panels:
        fit = fits.get(variable.name)
        (_density if kind == "density" else _quantiles)(panel, variable, fit.values if fit else np.empty(0))
        finish(panel, f"{fit.family}, from {len(fit.values):,} values" if fit else "")
    return ax


def panels_for(variables: Sequence[Variable], names: Any, ax: Any) -> tuple[Any, list[tuple[Variable, Axes]]]:
    """Return the axes that a figure with a panel for each input gives back, and each input with its panel."""
    uncertain = [column for column, variable in enumerate(variables) if variable.constant is None]
    known = [variable.name for variable in variables]
    chosen = _uncertain(variables, uncertain[:_MOST_PANELS] if names is None else input_columns(names, known))
    if ax is not None and np.size(ax) != len(chosen):
        raise ValueError(
            f"ax holds {np.size(ax)} axes for {len(chosen)} inputs. Give one each, or choose with names=."
        )
    if ax is None:
        n_rows = -(-len(chosen) // _PANELS_IN_ROW)
        grid = new_grid(len(chosen), -(-len(chosen) // n_rows), _PANEL if len(chosen) > 1 else SIZE)
        if names is None and len(chosen) < len(uncertain):
            grid[0].figure.suptitle(f"The first {len(chosen)} of {len(uncertain)} inputs", fontsize="medium")
        ax = grid if len(chosen) > 1 else grid[0]
    return ax, list(zip(chosen, [axes_for(panel) for panel in np.ravel(ax)], strict=True))


def _uncertain(variables: Sequence[Variable], columns: list[int]) -> list[Variable]:
    chosen = [variables[column] for column in columns]
    for variable in chosen:
        if variable.constant is not None:
            raise ValueError(
                f"Input {variable.name!r} is the constant {variable.constant:g}, and has no distribution to "
                "draw."
            )
    return chosen


def _density(ax: Axes, variable: Variable, values: FloatArray) -> None:
    quantiles = variable.from_score(np.linspace(-_REACH, _REACH, 1001))
    if variable.discrete:
        seen, counts = np.unique(values, return_counts=True)
        x = np.union1d(quantiles, seen)
        width = 0.8 * np.median(np.diff(x)) if len(x) > 1 else 0.8
        ax.bar(seen, counts / max(len(values), 1), width, color=SKY, alpha=0.6)
        masses = np.exp(variable.logpdf(x))
        ax.vlines(x, 0, masses, color=BLUE, linewidth=1)
        ax.plot(x, masses, "o", color=BLUE, markersize=3)
        ax.locator_params(axis="x", integer=bool(np.all(x == x.round())))
    else:
        # A heavy tail would squeeze the bulk into a sliver, so the distribution is cut at a few times its
        # middle half.
        lower, upper = variable.from_score(special.ndtri([0.25, 0.75]))
        ends = np.clip(quantiles[[0, -1]], lower - 6 * (upper - lower), upper + 6 * (upper - lower))
        x = np.linspace(np.min([*values, ends[0]]), np.max([*values, ends[1]]), 400)
        x = np.union1d(x, quantiles[(quantiles > x[0]) & (quantiles < x[-1])][::5])
        density = np.exp(variable.logpdf(x))
        ax.plot(x, density, color=BLUE)
        # A density that is infinite at a bound would flatten the rest.
        height = min(density.max(), 3 * np.exp(variable.logpdf(np.array([lower, upper]))).max())
        if len(values):
            n_bins = int(np.clip(np.sqrt(len(values)), 5, _MOST_BINS))
            height = max(height, np.max(ax.hist(values, n_bins, density=True, color=SKY, alpha=0.6)[0]))
        else:
            ax.fill_between(x, density, color=BLUE, alpha=0.15, linewidth=0)
        ax.set_ylim(top=1.08 * height)
    ax.set(xlabel=short(variable.name), ylabel="probability" if variable.discrete else "density")
    ax.set_ylim(bottom=0)
    ax.locator_params(nbins=4)
    if variable.labels:
        ax.set_xticks(codes_of(variable.labels), [short(str(label)) for label in variable.labels])


def _quantiles(ax: Axes, variable: Variable, values: FloatArray) -> None:
    expected = variable.from_score(special.ndtri((np.arange(len(values)) + 0.5) / len(values)))
    ax.axline((expected[0], expected[0]), slope=1, color=GREY, linewidth=1, zorder=1)
    ax.scatter(expected, np.sort(values), s=10, color=BLUE, linewidths=0)
    ax.set(xlabel=f"{short(variable.name)}, fitted", ylabel="measured")
    ax.locator_params(nbins=4)


def dependence(
    inputs: Any, *, names: Sequence[str] | None = None, scores: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw two inputs against each other: a sample of their joint distribution, under any measurements.

    Parameters
    ----------
    inputs : Inputs
    names : (str, str), optional
        By default the pair with the strongest rank correlation.
    scores : bool
        Show normal scores instead of physical units. That removes the marginals and leaves the copula: a
        Gaussian one is then an ellipse, and joint extremes show as a sharp corner.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import uqlearn as uq
    >>> inputs = Inputs({"wind": stats.weibull_min(2), "wave": stats.lognorm(0.5)}, uq.GumbelCopula(2))
    >>> dependence(inputs).get_ylabel()
    'wave'
    """
    inputs = fitted("dependence", inputs, Inputs, "Inputs")
    if inputs.standard_dim < 2:
        raise ValueError("plot.dependence needs two inputs that are not constant.")
    sample = inputs.sample(_SHOWN_POINTS, "lhs", random_state=0)
    pair = _closest_pair(inputs, sample) if names is None else input_columns(names, inputs.names, count=2)
    variables = _uncertain(inputs.variables, pair)
    clouds: list[tuple[str, FloatArray, dict[str, Any]]] = [
        ("the law", sample[:, pair], {"s": 7, "color": BLUE, "alpha": 0.3, "linewidths": 0})
    ]
    if inputs.report is not None:
        measured = np.column_stack([inputs.report.column(inputs.names[column]) for column in pair])
        measured = measured[np.isfinite(measured).all(axis=1)]
        clouds.append(("measured", measured, {"s": 12, "color": RED, "marker": "x", "linewidths": 0.7}))

    ax = axes_for(ax)
    for label, points, style in clouds:
        if len(points) > 1:
            tau = stats.kendalltau(*points.T).statistic
            shown = points[:: -(-len(points) // _SHOWN_POINTS)]
            x, y = (
                variable.to_score(part) if scores else part
                for variable, part in zip(variables, shown.T, strict=True)
            )
            ax.scatter(x, y, label=f"{label}: Kendall's τ = {tau:z.2f}", **style)
    xlabel, ylabel = (short(variable.name) + (", normal score" if scores else "") for variable in variables)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return finish(ax, _copula_name(inputs, {variable.name for variable in variables}), markerscale=2)


def _closest_pair(inputs: Inputs, sample: FloatArray) -> list[int]:
    columns = inputs.random_columns
    if inputs.copula is None:
        return list(columns[:2])
    ranks = stats.rankdata(sample[:, columns], axis=0)
    ranks = (ranks - ranks.mean(axis=0)) / np.maximum(ranks.std(axis=0), 1e-12)
    strengths = np.abs(np.triu(ranks.T @ ranks, 1))
    return [columns[place] for place in np.unravel_index(strengths.argmax(), strengths.shape)]


def _copula_name(inputs: Inputs, pair: set[str]) -> str:
    if inputs.report is not None and pair <= set(inputs.report.marginals):
        families = [block.family for block in inputs.report.blocks if pair <= set(block.names)]
        return f"fitted {families[0].replace('_', ' ')} copula" if families else "taken as independent"
    return "independent" if inputs.copula is None else type(inputs.copula).__name__
