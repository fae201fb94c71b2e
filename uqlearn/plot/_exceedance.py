"""The failure probability as a function of the threshold."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from uqlearn._support.typing import FloatArray
from uqlearn.core import ProbabilityEstimate, binomial_interval, critical_value, show
from uqlearn.pipeline import SurrogatePipeline, state_of
from uqlearn.plot._canvas import BLUE, RED, axes_for, finish, ink, interval_label, mark_estimate
from uqlearn.plot._subjects import Scale, fitted, kept_runs, output_position, result_of
from uqlearn.propagation import Quantile
from uqlearn.rare import (
    CrossEntropy,
    ImportanceSampling,
    MonteCarlo,
    ParticleSplitting,
    SubsetSimulation,
    weighted_margins,
)
from uqlearn.rare import exceedance as weight_beyond

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KINDS = (
    SubsetSimulation,
    ParticleSplitting,
    MonteCarlo,
    CrossEntropy,
    ImportanceSampling,
    SurrogatePipeline,
    Quantile,
)
_TAKES = f"a fitted {', '.join(kind.__name__ for kind in _KINDS[:-1])} or Quantile"
# A curve ends where fewer runs than this lie beyond it; weighted ones count by their effective number.
_FEW_RUNS, _FEW_WEIGHTED = 3, 25
_CURVE_POINTS = 150
# An output with fewer values than this is drawn in steps, since a line would invent what lies between them.
_FEW_VALUES = 60


@dataclass(frozen=True)
class _Curve:
    thresholds: FloatArray
    probabilities: FloatArray
    band: Any = None


def exceedance(estimator: Any, *, output: int | str = 0, ax: Axes | None = None) -> Axes:
    """Draw the probability of passing each threshold, with the estimate marked at the problem's own.

    The curve goes only where the runs support it. `SubsetSimulation` and `ParticleSplitting` reach from the
    bulk to past the threshold. `CrossEntropy` and `ImportanceSampling` sample the failure region alone,
    so theirs starts at the threshold and shows what a safer design would gain. `MonteCarlo`'s comes from a
    record of up to about 8000 of its runs. A `SurrogatePipeline`'s starts at its result and follows its
    surrogate, whose error was measured at the threshold only. Where the curve has a band, it holds for one
    threshold at a time.

    Parameters
    ----------
    estimator : estimator
        One of those above, or a `Quantile` whose method is not "importance", after `estimate`.
    output : int or str
        Which of a `Quantile`'s outputs. A band or a system is drawn by its margin, which fails from 0 up.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import uqlearn as uq
    >>> sampler = uq.SubsetSimulation(random_state=0).fit(uq.problems.load("linear-2").problem)
    >>> result = sampler.estimate()
    >>> exceedance(sampler).get_ylabel()
    'P(output ≥ threshold)'
    """
    estimator = fitted("exceedance", estimator, _KINDS, _TAKES)
    result = result_of("exceedance", estimator)
    if isinstance(estimator, SurrogatePipeline) and not isinstance(result, ProbabilityEstimate):
        estimator = fitted("exceedance", estimator.estimator_, _KINDS, _TAKES)
    names = result.output_names
    position = output_position(output, names)
    value, low, high = (float(np.ravel(part)[position]) for part in (result.value, *result.interval))
    if isinstance(estimator, Quantile):
        scale = Scale(
            value, -1.0 if result.level < 0.5 else 1.0, names[position] if names != ["y1"] else "output"
        )
        curve = _of_quantile(estimator, position, scale)
    else:
        scale = Scale.of(estimator.problem_)
        curve = _of_probability(estimator, result, scale)

    ax = axes_for(ax)
    probabilities = np.where(curve.probabilities > 0, curve.probabilities, np.nan)
    step: Any = "pre" if len(probabilities) < _FEW_VALUES else None
    ax.plot(
        curve.thresholds,
        probabilities,
        color=BLUE,
        drawstyle="steps-pre" if step else "default",
        label="estimated curve",
    )
    if curve.band is not None:
        (lower, upper), label = curve.band, interval_label(result.confidence)
        ax.fill_between(
            curve.thresholds, lower, upper, step=step, color=BLUE, alpha=0.2, linewidth=0, label=label
        )
    ax.axvline(scale.threshold, color=ink(), linestyle="--", linewidth=1)
    if isinstance(estimator, Quantile):
        tail = min(result.level, 1 - result.level)
        ax.hlines(tail, *np.nan_to_num([low, high], posinf=value, neginf=value), color=RED)
        ax.plot(value, tail, "o", color=RED, markersize=5, label=f"result: {show(value)}")
    elif value:
        mark_estimate(ax, scale.threshold, value, (low, high), f"result: {show(value)}")
    else:
        ax.plot(scale.threshold, high, "v", color=RED, label=f"upper bound: {high:.2g}")
    ax.set(yscale="log", xlabel="threshold", ylabel=f"P({scale.name} {scale.relation} threshold)")
    ax.grid(axis="y", alpha=0.25)
    return finish(ax, result.method, reliable=result.reliable)


def _of_quantile(estimator: Quantile, position: int, scale: Scale) -> _Curve:
    if not hasattr(estimator, "outputs_"):
        raise ValueError(
            "This Quantile sampled its tail by importance and kept no plain sample. For a curve that far "
            "out, give the Problem a threshold and draw a SubsetSimulation."
        )
    outputs = estimator.outputs_.reshape(len(estimator.outputs_), -1)[:, position]
    return _counted(scale.sign * (outputs - scale.threshold), scale, estimator.confidence)


def _of_probability(estimator: Any, result: Any, scale: Scale) -> _Curve:
    if isinstance(estimator, SurrogatePipeline):
        return _of_surrogate(state_of(estimator).assessment, result, scale)
    if hasattr(estimator, "tail_thresholds_"):
        return _Curve(estimator.tail_thresholds_, estimator.tail_probabilities_)
    if isinstance(estimator, MonteCarlo):
        return _counted(kept_runs(estimator)[1], scale, result.confidence)
    if discrete := [variable.name for variable in estimator.problem_.inputs.variables if variable.discrete]:
        raise ValueError(
            f"The weight of a run cannot be told from its values, since {discrete[0]!r} is discrete. Draw "
            "the curve of a SubsetSimulation."
        )
    margins, log_weights = weighted_margins(estimator)
    if len(margins) < _FEW_WEIGHTED:
        raise ValueError(
            f"Only {len(margins)} failing runs are on record, too few for a curve. Raise the budget, or "
            "draw a SubsetSimulation."
        )
    return _weighted(margins, np.exp(log_weights - log_weights.max()), scale, result)


def _of_surrogate(verdict: Any, result: Any, scale: Scale) -> _Curve:
    pool, main = verdict.pool, verdict.predictor.main
    failing = pool.margin >= 0
    if verdict.fit.classifies or not (result.value and failing.sum() >= _FEW_WEIGHTED):
        # A classifier knows of one threshold only.
        return _Curve(scale.of_margins(np.zeros(1)), np.array([result.value]))
    margins = pool.margin[failing]
    if verdict.predictor.crashes is not None:
        # A crash counts the same at any threshold.
        crashed = verdict.predictor.crashes.mean(pool.points[failing]) >= 0
        margins = np.where(crashed, np.inf, main.margin(pool.points[failing])[0])
    return replace(_weighted(margins, pool.weights[failing], scale, result), band=None)


def _grid(margins: FloatArray) -> FloatArray:
    """Return margins that were seen, evenly spread in value and along the tail."""
    ranked = np.sort(margins[np.isfinite(margins)])[::-1][_FEW_RUNS - 1 :]
    if not len(ranked):
        return np.zeros(1)
    ranks = np.concatenate([spread(1, len(ranked), _CURVE_POINTS) for spread in (np.geomspace, np.linspace)])
    return np.unique(ranked[ranks.astype(int) - 1])


def _counted(margins: FloatArray, scale: Scale, confidence: float) -> _Curve:
    grid, n = _grid(margins), len(margins)
    counts = weight_beyond(margins, np.ones(n), grid)
    band = np.transpose([binomial_interval(round(count), n, confidence) for count in counts])
    return _Curve(scale.of_margins(grid), counts / n, band)


def _weighted(margins: FloatArray, weights: FloatArray, scale: Scale, result: Any) -> _Curve:
    """Multiply the estimate by the share of the failures' weight that lies beyond each margin."""
    grid, weights = np.union1d(0.0, _grid(margins)), weights / weights.sum()
    shares, squares = (weight_beyond(margins, terms, grid) for terms in (weights, weights**2))
    supported = np.logical_and.accumulate((shares**2 >= _FEW_WEIGHTED * squares) & (shares > 0))
    grid, shares, squares = grid[supported], shares[supported], squares[supported]
    variances = (1 - shares) ** 2 * squares + shares**2 * np.maximum(weights @ weights - squares, 0)
    errors = np.hypot(np.sqrt(variances) / shares, result.relative_error)
    probabilities, factors = result.value * shares, np.exp(critical_value(result.confidence) * errors)
    band = probabilities / factors, np.minimum(probabilities * factors, 1)
    return _Curve(scale.of_margins(grid), probabilities, band)
