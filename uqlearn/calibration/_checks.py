"""Whether the surrogate is good enough, the model explains the data, and those tell the parameters apart."""

import math

import numpy as np
from scipy import stats
from scipy.sparse import csgraph

from uqlearn._support.causes import Concern
from uqlearn._support.numerics import root_mean_square
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.calibration._likelihood import NormalLikelihood, Outcome
from uqlearn.calibration._posterior import blocks
from uqlearn.calibration._samplers import LikelihoodError, Sampled
from uqlearn.models import Runs

# An error of the log likelihood this large can move a posterior mean by as many standard deviations.
_MAX_ERROR = 0.25
# The runs that measure it are at least as likely as this share of so many draws, and at least so many.
_BULK, _TYPICAL, _LEAST_MEASURED = 0.002, 500, 5
_REMEDY = "Raise the budget, or pass surrogate=None if the model is quick."
# Each of the four tests flags below this, so together they flag at most 1% of the data that a model explains.
_REJECTED = 0.0025
_CHECKS = {
    "fit": (
        "The model cannot explain the measurements: its best predictions miss them by more than the "
        "noise allows",
        "Check the units, the noise and the prior, or pass discrepancy=True for what the model leaves out.",
    ),
    "scatter": ("The repeats scatter more than the noise allows", "Raise noise, or give it a distribution."),
    "pattern": (
        "The residuals run in a pattern along the outputs or the settings, so they are not the independent "
        "errors that the posterior assumes",
        "Pass discrepancy=True for what the model leaves out, or give Noise a length.",
    ),
    "prior": (
        "The measurements are explained only by parameters that the prior all but rules out",
        "Check the units, or widen the prior.",
    ),
}
# The outputs do not respond to a parameter if the data add under this share to the prior's curvature.
_FLAT = 0.01
# A parameter is confounded if this share of its variance lies where the prior says more than the data, and if
# knowing the others would divide that variance by this much.
_UNSEEN, _INFLATED = 0.5, 9.0
# Two parameters are of one group if, in those directions, they are this closely correlated.
_TIED = 0.3


def surrogate_error(
    sampled: Sampled, runs: Runs, drawn: BoolArray, rng: np.random.Generator
) -> LikelihoodError:
    """Measure the emulator's error by its folds, at the runs that were drawn from the posterior."""
    assert sampled.emulator is not None
    density, likelihood, (rows, predicted) = sampled.density, sampled.likelihood, sampled.emulator.held_out()
    X, at = np.hsplit(runs.X[rows], [density.parameters.dim])
    U, responses = sampled.typical(_TYPICAL, rng)
    scores = np.tile(density.split(U)[1].mean(axis=0), (max(len(rows), len(U)), 1))
    least = np.quantile(density.of(responses, scores[: len(U)], doubt=0), _BULK)
    counted = drawn[rows] & (density.of(density.respond(X), scores[: len(X)], doubt=0) >= least)
    if counted.sum() < _LEAST_MEASURED:
        finding = f"Only {counted.sum()} runs lie in the posterior, too few to check the surrogate."
        return LikelihoodError(1.0, math.inf, (Concern("too_few_runs", finding, _REMEDY),))
    pair = runs.outputs[rows[counted]][:, likelihood.columns], predicted[counted]
    if len(likelihood.settings) == 1:
        true, used = (likelihood(Outcome(X[counted], each), scores[: len(each)]) for each in pair)
        # An error past this says only that one of the two likelihoods is all but 0.
        errors = np.clip(np.nan_to_num(true - used, nan=10), -10, 10)
        spread, size = float(errors.std(ddof=1)), float(root_mean_square(errors))
        judged = size
    else:
        spread, size = _over_settings(sampled, at[counted], pair[0] - pair[1], U, responses, rng)
        judged = spread
    finding = (
        f"The surrogate's errors change the log likelihood by about {judged:.2g}, over {_MAX_ERROR}, so "
        "the posterior may be off by as many standard deviations."
    )
    return LikelihoodError(
        spread, size, (Concern("surrogate_check", finding, _REMEDY),) * (judged > _MAX_ERROR)
    )


def _over_settings(
    sampled: Sampled,
    at: FloatArray,
    errors: FloatArray,
    U: FloatArray,
    responses: FloatArray,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Return the spread and the size of the log likelihood's error, from runs' `errors` `at` settings.

    A run shows the error at one setting, so the runs give only its length over all the tests. How errors of
    that length move the log likelihood is seen in the folds, which predict every test.
    """
    density, emulator, settings = sampled.density, sampled.emulator, sampled.likelihood.settings
    assert emulator is not None
    precision, cells, (X, scores) = sampled.precision(rng), density.cells(responses), density.split(U)
    tested = np.abs(at[:, np.newaxis] - settings.tested).sum(axis=2).argmin(axis=1)
    errors = errors / precision.reshape(len(settings), -1)[tested]
    unblended = emulator.outputs(settings.beside(X[:_LEAST_MEASURED])).reshape(_LEAST_MEASURED, -1)
    square = np.mean(errors**2) + np.mean(((unblended - cells[:_LEAST_MEASURED]) / precision) ** 2)
    folds = [np.hstack([X, each]) for each in emulator.by_fold(X, responses[:, X.shape[1] :])]
    changes = np.array([density.of(each, scores, doubt=0) for each in folds]) - density.of(
        responses, scores, doubt=0
    )
    changes, length = np.clip(np.nan_to_num(changes, nan=10), -10, 10), math.sqrt(len(precision) * square)
    theirs = np.mean([np.mean(((density.cells(each) - cells) / precision) ** 2) for each in folds])
    if not theirs > 1e-6 * square or np.abs(changes).max() == 10:
        # The folds agree where the runs show an error, or are too far off to show its shape.
        return length, length
    spread = math.sqrt(changes.var(axis=1).mean() * square / theirs)
    return spread, max(spread, length)


def p_values(sampled: Sampled, U: FloatArray, cells: FloatArray, errors: FloatArray) -> dict[str, float]:
    """Return posterior predictive p-values, from draws with their cells and their discrepancies."""
    likelihood, scores, checks = sampled.likelihood, sampled.density.split(U)[1], {}
    if isinstance(likelihood, NormalLikelihood):
        parts = [
            likelihood.p_values(cells[rows], scores[rows], errors[rows])
            for rows in blocks(len(U), likelihood.width(0))
        ]
        checks = {name: float(np.concatenate([part[name] for part in parts]).mean()) for name in parts[0]}
    # Data that press against a bound of the prior, or any one tail, show in the largest score. The priors of
    # a discrepancy are ours, and no belief of the user's.
    U = U[:, : U.shape[1] - (len(likelihood.discrepancy.unknown) if likelihood.discrepancy else 0)]
    tails = 2 * U.shape[1] * stats.norm.sf(np.abs(U).max(axis=1))
    return checks | {"prior": float(np.minimum(tails, 1).mean())}


def verdict(sampled: Sampled, checks: dict[str, float], doubts: list[str]) -> list[str]:
    """Blame the model for a check that fails only if the computation is in no doubt of its own."""
    failed = {test: p for test, p in checks.items() if p < _REJECTED}
    concerns = {
        test: Concern("unexplained_data", f"{_CHECKS[test][0]} (p = {p:.1g}).", _CHECKS[test][1])
        for test, p in failed.items()
    }
    # The scatter of the repeats is the same wherever the parameters are.
    if not failed.keys() - {"scatter"} or (not doubts and _is_searched(sampled)):
        return [*doubts, *concerns.values()]
    finding = (
        f"The best parameters found fail the check of {' and '.join(map(repr, failed))}, but the "
        "computation is too unsure to say that no others would pass."
    )
    remedy = (
        "Raise the budget, or narrow the prior. If that changes nothing, look to the model and the noise."
    )
    unsure = Concern("not_converged", finding, remedy)
    return [*doubts, unsure, *([concerns["scatter"]] if "scatter" in failed else [])]


def _is_searched(sampled: Sampled) -> bool:
    """Tell whether most climbs agree, and not merely for want of any slope to follow."""
    modes, variables = sampled.modes, sampled.density.parameters.random_variables
    if modes.arrivals <= max(modes.strays, 1):
        return False
    pairs = zip(variables, modes.curvatures[0].diagonal(), strict=False)
    return all(each.discrete or abs(curvature - 1) > _FLAT for each, curvature in pairs)


def confounded(sampled: Sampled, names: list[str]) -> tuple[tuple[str, ...], ...]:
    """Return the groups of these parameters of which the data fix only a combination, at the highest mode."""
    density, modes = sampled.density, sampled.modes
    if not len(modes):
        return ()
    stds, axes = (each[0] for each in modes.axes)
    # A copula mixes the coordinates, so the directions are taken into each parameter's own score.
    step = 1e-4 * axes.T
    axes = (density.scores(modes.U[0] + step) - density.scores(modes.U[0] - step)).T / 2e-4
    own = np.flatnonzero([each.name in names and not each.discrete for each in density.variables])
    covariance, unseen = (
        (axes * sizes @ axes.T)[np.ix_(own, own)] for sizes in (stds**2, stds**2 * (stds**2 > 1 / 2))
    )
    alone = 1 / np.sum((np.linalg.pinv(axes).T / stds) ** 2, axis=1)[own]
    variances, loose = covariance.diagonal(), unseen.diagonal()
    places = np.flatnonzero((loose > _UNSEEN * variances) & (variances > _INFLATED * alone))
    tied = np.abs(unseen[np.ix_(places, places)]) > _TIED * np.sqrt(np.outer(loose[places], loose[places]))
    count, labels = csgraph.connected_components(tied) if len(places) else (0, places)
    groups = (
        tuple(density.variables[k].name for k in own[places[labels == group]]) for group in range(count)
    )
    return tuple(group for group in groups if len(group) > 1)
