"""Where a sampler found failure, and how evenly its points share the estimate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from uqlearn._support.checks import check_count
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.pipeline import SurrogatePipeline
from uqlearn.plot._canvas import BLUE, GREY, RED, axes_for, finish, ink, legend_strip, ramp, typical_rows
from uqlearn.plot._plane import Plane
from uqlearn.plot._subjects import Scale, fitted, kept_runs, result_of
from uqlearn.propagation import AdaptiveImportanceSampling
from uqlearn.rare import CrossEntropy, FailureSampler, ImportanceSampling, ParticleSplitting, SubsetSimulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More points than these only hide one another.
_SHOWN_FAILURES, _SHOWN_RUNS = 800, 1800
# The levels that the legend names; the colours of the rest lie between theirs.
_NAMED_LEVELS = 5


def failure_samples(estimator: Any, *, names: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Draw typical failures, over the levels that led to them, in the two directions that matter.

    The failures are picked by their weights, so they are densest where failure is likeliest. With more than
    two inputs the plane is a projection, in which safe and failing points may overlap. A method without
    levels gets a sample of ordinary inputs behind its failures.

    Parameters
    ----------
    estimator : estimator
        One that has `failure_samples_` after `estimate`, such as `CrossEntropy` or `SubsetSimulation`; or a
        `SurrogatePipeline` that estimated with one.
    names : (str, str), optional
        Two inputs to show in physical units. By default the only two, or else the two directions of standard
        normal space in which failures differ most from ordinary inputs.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import uqlearn as uq
    >>> sampler = uq.SubsetSimulation(random_state=0).fit(uq.problems.load("flood-8").problem)
    >>> result = sampler.estimate()
    >>> failure_samples(sampler, names=("Q", "Ks")).get_xlabel()
    'Q'
    """
    takes = "a fitted estimator that samples the failures of a Problem, such as CrossEntropy"
    estimator = _final_sampler("failure_samples", estimator, FailureSampler, takes)
    result, inputs = result_of("failure_samples", estimator), estimator.problem_.inputs
    failures, shares = estimator.failure_samples_, estimator.failure_weights_
    if not len(failures):
        raise ValueError(f"This {type(estimator).__name__} found no failure to draw. See its warnings.")
    hints = getattr(estimator, "directions_", np.empty((0, inputs.dim)))
    hints = hints[:, inputs.random_columns] if hints.shape[1] == inputs.dim else hints
    plane = Plane.choose(inputs, names, inputs.to_standard(failures), shares, hints)

    ax = axes_for(ax)
    X, levels, labels = _levels(estimator)
    colours = ramp(len(labels)) if len(labels) > 1 else [GREY]
    named = np.linspace(0, len(labels) - 1, _NAMED_LEVELS).round()
    for level, (label, colour) in enumerate(zip(labels, colours, strict=True)):
        members = X[levels == level]
        members = members[typical_rows(np.ones(len(members)), _SHOWN_RUNS // len(labels))]
        shown = label if level in named and len(members) else None
        x, y = plane(members)
        ax.scatter(x, y, s=6, color=colour, alpha=0.6, linewidths=0, label=shown)
    x, y = plane(failures[typical_rows(shares, _SHOWN_FAILURES)])
    ax.scatter(x, y, s=9, color=RED, marker="x", linewidths=0.7, label="typical failures")
    ax.set(**plane.labels)
    return finish(ax, result.method, reliable=result.reliable, markerscale=2, **legend_strip(ax, 3))


def _final_sampler(figure: str, given: Any, kinds: Any, takes: str) -> Any:
    """Return the estimator itself, or the one that sampled a pipeline's surrogate."""
    if not isinstance(given, SurrogatePipeline):
        return fitted(figure, given, kinds, takes)
    result_of(figure, fitted(figure, given, SurrogatePipeline, takes))
    return fitted(figure, given.estimator_, kinds, takes)


def _levels(estimator: Any) -> tuple[FloatArray, IntArray, list[str]]:
    """Return the points to draw behind the failures, the level of each or −1, and the levels' names."""
    X, margins, calls = kept_runs(estimator)
    if isinstance(estimator, CrossEntropy):
        ends = [row["n_calls"] for row in estimator.history_]
        levels = np.where(calls < ends[-1], np.searchsorted(ends, calls, side="right"), -1)
        return X, levels, [f"level {level + 1}" for level in range(len(ends))]
    if isinstance(estimator, SubsetSimulation):
        scale = Scale.of(estimator.problem_)
        cuts = np.array([row["threshold"] for row in estimator.history_ if row["run"] == 0][1:])
        levels = np.where(margins < 0, np.searchsorted(scale.sign * (cuts - scale.threshold), margins), -1)
        beyond = [f"{scale.name} {'>' if scale.sign > 0 else '<'} {cut:.3g}" for cut in cuts]
        return X, levels, ["first level", *beyond]
    ordinary = estimator.problem_.inputs.sample(_SHOWN_RUNS, random_state=0)
    return ordinary, np.zeros(_SHOWN_RUNS, dtype=int), ["ordinary inputs"]


def weights(estimator: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the share of an importance-sampling estimate that its heaviest points carry.

    A curve near that of equal weights is ideal. One that starts high rests on a few points, and heavier
    ones may be yet unseen: the estimate is then likely too low, and its interval too narrow.

    Parameters
    ----------
    estimator : estimator
        A `CrossEntropy`, `ImportanceSampling` or `AdaptiveImportanceSampling`, after `estimate`; or a
        `SurrogatePipeline` that estimated with one. At most 10,000 weights are drawn.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import uqlearn as uq
    >>> sampler = uq.CrossEntropy(budget=1000, random_state=0).fit(uq.problems.load("linear-2").problem)
    >>> result = sampler.estimate()
    >>> weights(sampler).get_xscale()
    'log'
    """
    kinds = (CrossEntropy, ImportanceSampling, AdaptiveImportanceSampling)
    takes = "a fitted CrossEntropy, ImportanceSampling or AdaptiveImportanceSampling"
    estimator = _final_sampler("weights", estimator, kinds, takes)
    result = result_of("weights", estimator)
    adaptive = isinstance(estimator, AdaptiveImportanceSampling)
    if not len(estimator.weights_ if adaptive else estimator.log_weights_):
        raise ValueError(f"No point of this {type(estimator).__name__} has any weight. See its warnings.")
    shares = np.sort(estimator.weights_ if adaptive else special.softmax(estimator.log_weights_))[::-1]
    counts = np.arange(1, len(shares) + 1)

    ax = axes_for(ax)
    facts = [f"{len(shares):,} points, worth {1 / (shares @ shares):,.0f} equal ones"]
    facts.append(f"the heaviest carries {100 * shares[0]:.2g}%")
    if np.isfinite(tail := result.diagnostics.get("tail_index", np.nan)):
        facts.append(f"tail index {tail:.2f} (heavy above 0.7)")
    ax.plot(
        counts, np.cumsum(shares), color=BLUE, marker="o", markersize=4, markevery=[0], label="\n".join(facts)
    )
    ax.plot(counts, counts / len(shares), color=ink(), linestyle="--", linewidth=1, label="equal weights")
    ax.set(xscale="log", yscale="log", xlabel="heaviest points", ylabel="their share of the total weight")
    return finish(ax, result.method, reliable=result.reliable, loc="lower right")


def particle_paths(estimator: Any, *, n_paths: int = 40, ax: Axes | None = None) -> Axes:
    """Draw the score along typical paths to failure.

    Paths that share an ancestor share their start, so few distinct starts mean a weak estimate.

    Parameters
    ----------
    estimator : ParticleSplitting
        After `estimate`.
    n_paths : int
        The most paths to draw. The mean is that of all the paths kept.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import uqlearn as uq
    >>> walk = uq.MarkovProblem(0.0, lambda x, rng: x + rng.standard_normal(x.shape), n_steps=15, above=15)
    >>> splitting = uq.ParticleSplitting(random_state=0).fit(walk)
    >>> result = splitting.estimate()
    >>> particle_paths(splitting).get_xlabel()
    'step'
    """
    estimator = fitted("particle_paths", estimator, ParticleSplitting, "a fitted ParticleSplitting")
    result, n_paths = result_of("particle_paths", estimator), check_count("n_paths", n_paths)
    scores, shares = estimator.failure_scores_, estimator.failure_weights_
    if not len(scores):
        raise ValueError("This ParticleSplitting found no failing path to draw. See its warnings.")

    ax = axes_for(ax)
    paths = ax.plot(scores[typical_rows(shares, n_paths)].T, color=BLUE, alpha=0.35, linewidth=0.8)
    paths[0].set_label("paths to failure")
    ax.plot(shares @ scores, color=RED, linewidth=2, label="their mean")
    threshold = Scale.of(estimator.problem_).threshold
    ax.axhline(threshold, color=ink(), linestyle="--", linewidth=1, label="threshold at the last step")
    ax.set(xlabel="step", ylabel="score", xlim=(0, scores.shape[1] - 1))
    ax.locator_params(axis="x", integer=True)
    return finish(ax, result.method, reliable=result.reliable)
