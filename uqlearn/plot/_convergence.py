"""An estimate against the calls that it took."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from uqlearn._support.checks import check_finite
from uqlearn._support.typing import FloatArray
from uqlearn.core import Estimator, ProbabilityEstimate, evaluator_of, last_result, show
from uqlearn.learning import Survey
from uqlearn.pipeline import SurrogatePipeline, SurrogateSwap, state_of
from uqlearn.plot._canvas import BLUE, GREY, axes_for, finish, ink, interval_label, mark_estimate
from uqlearn.plot._curves import settling
from uqlearn.plot._subjects import fitted, output_position, result_of
from uqlearn.propagation import MomentsEstimate, QuantileEstimate, TaylorMoments
from uqlearn.rare import FORM, SubsetSimulation
from uqlearn.sensitivity import ShapleyEffects, SobolIndices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TAKES = "a fitted estimator that samples or refines its result, such as CrossEntropy or Moments"
# A range wider than this factor is drawn on a logarithmic axis.
_WIDE = 30


def convergence(
    estimator: Any, *, output: int | str = 0, reference: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the running estimate and its interval against the calls spent.

    The vertical axis fits the later estimates, so a wild start may run off it. `SubsetSimulation` has no
    estimate until its last level, and shows the probability of each level on the way there.

    Parameters
    ----------
    estimator : estimator
        Any whose `estimate` has been called, but `FORM`, `SORM` and `TaylorMoments`; or a fitted
        `SurrogatePipeline` or `SurrogateSwap`, which show the surrogate's probability batch by batch.
        Fitted `SobolIndices` or `ShapleyEffects` show their leading indices on the first of their runs.
    output : int or str
        Which of several outputs. For an analyser the default is their aggregate, so give the first by name.
    reference : float, optional
        A known value to compare with.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import uqlearn as uq
    >>> sampler = uq.MonteCarlo(random_state=0).fit(uq.problems.load("linear-2").problem)
    >>> result = sampler.estimate()
    >>> convergence(sampler, reference=1.35e-3).get_xlabel()
    'model calls'
    """
    estimator = fitted(
        "convergence", estimator, (Estimator, SurrogateSwap, SobolIndices, ShapleyEffects), _TAKES
    )
    if isinstance(estimator, SobolIndices | ShapleyEffects):
        return settling(estimator, output or None, ax)
    estimator = _sampler(estimator)
    learns = isinstance(estimator, SurrogatePipeline | SurrogateSwap)
    result = last_result(estimator) if learns else result_of("convergence", estimator)
    names = ["y1"] if result is None else result.output_names
    position = output_position(output, names)
    known = [] if reference is None else [check_finite("reference", reference)]
    swapped = not learns and getattr(estimator.problem_, "approximation", None) is not None
    rows = estimator.history_ if learns else estimator.convergence_
    calls, values, low, high = _columns(rows, position)
    # Rows without an interval, before others that have one, are levels of learning and not estimates.
    running = ~np.isnan(low) if not np.isnan(low).all() else np.ones(len(low), dtype=bool)
    levels = [row for row in estimator.history_ if "effective_sample_size" in row]
    learning_calls = max([*calls[~running], *(row["n_calls"] for row in levels)], default=0)
    calls, values, low, high = (column[running] for column in (calls, values, low, high))

    ax = axes_for(ax)
    shown = [*known, *values[len(values) // 8 :], *low[len(low) // 4 :], *high[len(high) // 4 :]]
    if learning_calls:
        ax.axvspan(0, learning_calls, color=GREY, alpha=0.15, linewidth=0, label="learning")
    if result is not None and result.diagnostics.get("corrected"):
        ax.axvspan(calls[-1], result.n_calls, color=GREY, alpha=0.15, linewidth=0, label="correction")
    if isinstance(estimator, SubsetSimulation):
        shown += _draw_levels(ax, estimator)
    if len(calls) > 1:
        label = "the surrogate's probability" if learns else "running estimate"
        ax.plot(calls, values, ".-" if len(calls) < 20 else "-", color=BLUE, label=label)
        if np.isfinite(low).any() and np.isfinite(high).any():
            label = "what its errors allow" if learns else interval_label(estimator.confidence)
            ax.fill_between(calls, low, high, color=BLUE, alpha=0.2, linewidth=0, label=label)
    if result is not None:
        spent = result.diagnostics["surrogate_calls"] if swapped else result.n_calls
        value, *interval = (np.ravel(part)[position] for part in (result.value, *result.interval))
        label = "result, with the surrogate's error" if swapped else "result"
        mark_estimate(ax, spent, value, interval, f"{label}: {show(value)}")
        shown += [value, *interval]
    for value in known:
        ax.axhline(value, color=ink(), linestyle="--", linewidth=1, label="reference")
    is_probability = result is None or isinstance(result, ProbabilityEstimate)
    _fit_vertically(ax, np.array(shown, dtype=float), is_probability)
    if len(calls) and not learning_calls and calls[-1] > _WIDE * calls[0] > 0:
        ax.set_xscale("log")
    else:
        ax.set_xlim(left=0)
    quantity = "failure probability" if is_probability else _quantity(result)
    ax.set_xlabel("surrogate calls" if swapped else "model calls")
    ax.set_ylabel(f"{quantity} of {names[position]}" if len(names) > 1 else quantity)
    if result is None:
        return finish(ax, type(estimator).__name__, reliable=estimator.check_.passed)
    return finish(ax, result.method, reliable=result.reliable)


def _sampler(estimator: Any) -> Any:
    """Return the object whose history shows a running estimate."""
    name = type(estimator).__name__
    if isinstance(estimator, FORM | TaylorMoments):
        raise TypeError(f"plot.convergence takes {_TAKES}; {name} gives a single approximation.")
    if isinstance(estimator, SurrogatePipeline | SurrogateSwap) and not isinstance(
        state_of(estimator).fit, Survey
    ):
        if isinstance(estimator, SurrogateSwap):
            raise ValueError(
                "With no threshold, a SurrogateSwap has no running estimate. Give plot.convergence the "
                "estimator that follows it."
            )
        result_of("convergence", estimator)
        return _sampler(estimator.estimator_)
    return estimator


def _columns(rows: list[dict[str, Any]], position: int) -> FloatArray:
    """Return the calls, the values and the two ends of the intervals, NaN where there is none."""
    table = np.full((4, len(rows)), np.nan)
    for place, row in enumerate(rows):
        figures = np.broadcast_arrays(row["value"], *row.get("interval", (np.nan, np.nan)))
        table[:, place] = row["n_calls"], *(np.ravel(figure)[position] for figure in figures)
    return table


def _draw_levels(ax: Axes, estimator: SubsetSimulation) -> list[float]:
    """Draw the first run's levels, each over the calls that it took, and return their probabilities."""
    history = estimator.history_
    first = [row for row in history if row["run"] == 0]
    pilot_calls = evaluator_of(estimator).n_calls - sum(row["n_calls"] for row in history)
    edges = pilot_calls + np.cumsum([0, *(row["n_calls"] for row in first)])
    probabilities = [row["probability"] for row in first]
    ax.stairs(
        probabilities, edges, baseline=None, color=GREY, linewidth=1.5, label="probability of each level"
    )
    return probabilities


def _fit_vertically(ax: Axes, shown: FloatArray, is_probability: bool) -> None:
    shown = shown[np.isfinite(shown)]
    positive = shown[shown > 0]
    if is_probability and len(positive) and positive.max() > _WIDE * positive.min():
        ax.set_yscale("log")
        ax.set_ylim(positive.min() / 2, positive.max() * 2)
    elif len(shown) and np.ptp(shown) > 1e-12 * np.abs(shown).max():
        room = 0.25 * np.ptp(shown)
        limits = np.array([shown.min() - room, shown.max() + room])
        ax.set_ylim(*np.clip(limits, 0, 1) if is_probability else limits)
        ax.ticklabel_format(axis="y", scilimits=(-2, 5), useOffset=False, useMathText=True)


def _quantity(result: Any) -> str:
    if isinstance(result, QuantileEstimate):
        return f"{100 * result.level:.10g}% quantile"
    return "mean" if isinstance(result, MomentsEstimate) else "estimate"
