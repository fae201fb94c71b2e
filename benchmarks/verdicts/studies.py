"""What the calibration benchmark runs: for each method, studies whose truth owes nothing to it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import uqlearn as uq
from benchmarks.harness import TEXTBOOK, Trial, score
from benchmarks.propagation import problems as integrals
from benchmarks.sensitivity import cases as indices
from benchmarks.sensitivity.models import SHAPLEY_CASES, SOBOL_CASES

# An interval is narrow within this share of the truth each way, or a fifth as much of the largest index.
NARROW = 0.5


@dataclass(frozen=True)
class Outcome:
    """One run, which is `right` if its interval is narrow and covers.

    `covered` and `wrong` are shares of its numbers, so 0 or 1 for a single estimate.
    """

    reliable: bool
    right: bool
    covered: float
    wrong: float


def outcome(result: uq.Estimate, truth: float, truth_error: float = 0.0) -> Outcome:
    scored = score([Trial(result.value, *result.interval, True, result.n_calls, 0)], truth, truth_error)
    right = bool(scored.coverage) and scored.half_width <= NARROW
    return Outcome(result.reliable, right, scored.coverage, scored.silently_wrong)


def run(estimator: Any, problem: Any, seed: int) -> uq.Estimate:
    return clone(estimator).set_params(random_state=seed).fit(problem).estimate()


def after_form(problem: uq.Problem, seed: int) -> uq.Estimate:
    form = uq.FORM(random_state=seed).fit(problem)
    return uq.ImportanceSampling(random_state=seed).fit(problem, estimator=form).estimate()


def after_swap(problem: uq.Problem, seed: int) -> uq.Estimate:
    sampler = uq.CrossEntropy(budget=20_000, random_state=seed)
    return make_pipeline(uq.SurrogateSwap(random_state=seed), sampler).fit(problem)[-1].estimate()


def probabilities(method: Any) -> dict[str, Any]:
    """`method` is an estimator, or a function of a problem and a seed."""
    task = method if callable(method) else partial(run, method)

    def study(name: str, seed: int) -> Outcome:
        case = uq.problems.load(name)
        return outcome(task(case.problem, seed), case.probability, case.relative_error)

    return {name: partial(study, name) for name in TEXTBOOK}


def walks() -> dict[str, Any]:
    def study(n_steps: int, level: float, seed: int) -> Outcome:
        walk = uq.MarkovProblem(
            0.0, lambda x, rng: x + rng.standard_normal(x.shape), n_steps=n_steps, above=level
        )
        return outcome(run(uq.ParticleSplitting(), walk, seed), stats.norm.sf(level / np.sqrt(n_steps)))

    return {f"{n} steps to {level}": partial(study, n, level) for n, level in [(15, 15), (15, 20), (50, 30)]}


def cases(estimator: Any, makers: Mapping[str, Callable[[], integrals.Case]]) -> dict[str, Any]:
    def study(make: Callable[[], integrals.Case], seed: int) -> Outcome:
        case = make()
        method = estimator if np.isnan(case.level) else clone(estimator).set_params(level=case.level)
        return outcome(run(method, case.problem, seed), case.truth, case.truth_error)

    return {name: partial(study, make) for name, make in makers.items()}


def additive_terms(name: str) -> tuple[float, np.ndarray]:
    """Return the mean of a catalogue problem that is a sum over its inputs, and each term's variance."""
    problem = uq.problems.load(name).problem
    origin, axes = problem.model(np.zeros((1, problem.inputs.dim)))[0], np.eye(problem.inputs.dim)
    # Every term is a quadratic, which three points determine.
    up, down = problem.model(axes) - origin, problem.model(-axes) - origin
    slopes, squares = (up - down) / 2, (up + down) / 2
    return origin + squares.sum(), slopes**2 + 2 * squares**2


ADDITIVE = [
    name for name in TEXTBOOK if name.rpartition("-")[0] in ("linear", "deep", "parabola", "needle", "bowl")
]


def catalogue_mean(name: str) -> integrals.Case:
    return integrals.Case(uq.problems.load(name).problem, additive_terms(name)[0])


def catalogue_quantile(name: str) -> integrals.Case:
    """The threshold is the quantile at 1 − p. Measuring from the median gives it a size to be relative to."""
    case = uq.problems.load(name)
    model, inputs = case.problem.model, case.problem.inputs
    median = np.median(model(inputs.sample(1000, random_state=0), inputs.names))
    problem = uq.Problem(lambda X: model(X, inputs.names) - median, inputs)
    return integrals.Case(problem, -median, level=1 - case.probability)


def catalogue_indices(name: str) -> indices.Study:
    variances = additive_terms(name)[1]
    truths = dict.fromkeys(("first_order", "total_order"), variances / variances.sum())
    return indices.Study(uq.SobolIndices(), uq.problems.load(name).problem, truths)


def analyses(*prefixes: str, **others: Callable[[], indices.Study]) -> dict[str, Any]:
    def study(make: Callable[[], indices.Study], seed: int) -> Outcome:
        case = make()
        verdict = case.judged(seed)
        size = max(np.abs(truth).max() for truth in case.truths.values())
        right = not verdict.wrong.any() and verdict.half_width.max() <= NARROW / 5 * size
        return Outcome(verdict.reliable, bool(right), verdict.covered.mean(), verdict.wrong.mean())

    makers = {name: make for name, make in indices.CALIBRATION_CASES.items() if name.startswith(prefixes)}
    return {name: partial(study, make) for name, make in (makers | others).items()}


_MEANS = integrals.MEANS | {name: partial(catalogue_mean, name) for name in ADDITIVE}
# The portfolio's output has steps, so its quantile at exactly 1 − p is either of two values.
_QUANTILES = integrals.QUANTILES | {
    name: partial(catalogue_quantile, name) for name in TEXTBOOK if "portfolio" not in name
}
_SOBOL = {
    **{name: partial(indices.variance_study, uq.SobolIndices(budget=1000), name) for name in SOBOL_CASES},
    **{name: partial(catalogue_indices, name) for name in ADDITIVE if not name.endswith("300")},
}
_SHAPLEY = {
    name: partial(indices.shapley_study, uq.ShapleyEffects(budget=500), name) for name in SHAPLEY_CASES
}
_Adaptive = uq.AdaptiveImportanceSampling

# By table and method: what makes its studies, and its seeds. The slow methods have fewer.
METHODS: dict[str, tuple[Callable[[], dict[str, Any]], int]] = {
    **{
        f"probabilities/{label}": (partial(probabilities, method), seeds)
        for label, method, seeds in [
            ("MonteCarlo", uq.MonteCarlo(), 10),
            ("CrossEntropy", uq.CrossEntropy(), 10),
            ("CrossEntropy, mean projection", uq.CrossEntropy(projection="mean"), 10),
            ("ImportanceSampling after FORM", after_form, 10),
            ("SubsetSimulation", uq.SubsetSimulation(), 10),
            ("LineSampling", uq.LineSampling(), 10),
            ("DirectionalSampling", uq.DirectionalSampling(), 10),
            ("AdaptiveDirectionalStratification", uq.AdaptiveDirectionalStratification(), 10),
            ("SurrogatePipeline", uq.SurrogatePipeline(), 4),
        ]
    },
    "probabilities/ParticleSplitting": (walks, 40),
    "propagation/Moments": (partial(cases, uq.Moments(), _MEANS), 20),
    "propagation/Quantile": (partial(cases, uq.Quantile(), _QUANTILES), 5),
    "propagation/MultilevelMonteCarlo": (partial(cases, uq.MultilevelMonteCarlo(), integrals.MULTILEVEL), 40),
    "propagation/AdaptiveImportanceSampling": (
        partial(cases, _Adaptive(), integrals.RARE_MEANS | integrals.DENSITIES),
        10,
    ),
    "sensitivity/SobolIndices": (partial(analyses, "Sobol", "pick-freeze", "neighbours", **_SOBOL), 4),
    "sensitivity/ShapleyEffects": (partial(analyses, "Shapley", **_SHAPLEY), 5),
    "sensitivity/Either, on an event": (partial(analyses, "event"), 8),
    "sensitivity/Morris": (partial(analyses, "Morris"), 20),
    "sensitivity/FAST": (partial(analyses, "FAST", "RBD"), 10),
    "sensitivity/PAWN": (partial(analyses, "PAWN"), 10),
    "sensitivity/LocalSensitivity": (partial(analyses, "local"), 1),
    "sensitivity/RegressionSensitivity": (partial(analyses, "regression"), 20),
}
