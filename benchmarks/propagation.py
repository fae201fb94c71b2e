"""Errors and coverage of the estimators of means, quantiles and integrals."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from sklearn.base import clone

import uqlearn as uq
from benchmarks import propagation_problems as problems
from benchmarks.harness import Score, Trial, command_line, over_seeds, percent, report, score, selected
from benchmarks.propagation_problems import Case, diagonal

PAGE = "benchmarks/propagation.md"
Moments = partial(uq.Moments, budget=2000)
Random = partial(Moments, design="random")
Adaptive = uq.AdaptiveImportanceSampling
growth = partial(problems.exponential, 10, 0.5)

MEANS = {
    "growth-10, random": (growth, Random()),
    "growth-10, Latin hypercube": (growth, Moments(design="lhs")),
    "growth-10, Sobol (default)": (growth, Moments()),
    "growth-10, Halton": (growth, Moments(design="halton")),
    "growth-10, antithetic": (growth, Random(antithetic=True)),
    "growth-10, strata along the sum": (growth, Random(stratify=np.ones(10))),
    "growth-10, strata auto": (growth, Random(stratify="auto")),
    "growth-10, control with its mean": (growth, Random(control=diagonal, control_mean=0)),
    "growth-10, control without it": (growth, Random(control=diagonal)),
    "Ishigami, random": (problems.ishigami, Random()),
    "Ishigami, Sobol (default)": (problems.ishigami, Moments()),
    "Ishigami, chaos surrogate": (problems.ishigami, Random(budget=500, surrogate=uq.PolynomialChaos())),
    "lognormal, Sobol (default)": (partial(problems.exponential, 2, 1.0), Moments()),
    "step-5, Sobol (default)": (problems.step, Moments()),
    "Euler scheme, 4 levels": (problems.euler_levels, uq.MultilevelMonteCarlo()),
    "growth-10, 2 levels": (problems.two_fidelities, uq.MultilevelMonteCarlo()),
}
SMALL_BANANA = partial(problems.banana, 2, 5.0)
INTEGRALS = {
    "Asian-100": (partial(problems.asian, 100), Adaptive()),
    "Asian-100, mean projection": (partial(problems.asian, 100), Adaptive(projection="mean")),
    "Asian-16, eigen projection": (partial(problems.asian, 16), Adaptive(projection="eigen")),
    "exponential-30": (partial(problems.exponential, 30, 4.0), Adaptive()),
    "two-sided loss-20": (problems.two_sided_loss, Adaptive()),
    "banana-10": (partial(problems.banana, 10), Adaptive(budget=50_000)),
    "regression evidence-10": (problems.regression_evidence, Adaptive(budget=20_000)),
    "two modes-4": (problems.two_modes, Adaptive(budget=20_000)),
    "Student-3": (problems.student, Adaptive()),
    "banana-2": (SMALL_BANANA, Adaptive()),
    **{
        f"banana-2, {name}": (SMALL_BANANA, Adaptive(method=name))
        for name in ("amis", "pmc", "m-pmc", "dm-pmc")
    },
}
NORMALS = partial(problems.sum_of, stats.norm(), 30), stats.norm(0, np.sqrt(30))
EXPONENTIALS = partial(problems.sum_of, stats.expon(), 5), stats.gamma(5)
PARETO = partial(problems.sum_of, stats.pareto(4), 1), stats.pareto(4)
QUANTILES = {
    "30 normals, 1 − 1e-6, importance": (*NORMALS, uq.Quantile(1 - 1e-6)),
    "5 exponentials, 1 − 1e-6, importance": (*EXPONENTIALS, uq.Quantile(1 - 1e-6)),
    "30 normals, 0.95, empirical": (*NORMALS, uq.Quantile(0.95)),
    "30 normals, 1 − 1e-4, peaks": (*NORMALS, uq.Quantile(1 - 1e-4, method="peaks")),
    "Pareto, 1 − 1e-4, peaks": (*PARETO, uq.Quantile(1 - 1e-4, method="peaks")),
}


def study(make_problem: Callable[[], Any], estimator: Any, seed: int) -> tuple[Any, float]:
    problem, seeded = make_problem(), clone(estimator).set_params(random_state=seed)
    start = time.perf_counter()
    return seeded.fit(problem).estimate(), time.perf_counter() - start


def score_of(
    runs: list[tuple[Any, float]], truth: float, name: str = "value", truth_error: float = 0
) -> Score:
    """Score one of the statistics that the results carry, with its own interval."""
    interval = "interval" if name == "value" else f"{name}_interval"
    trials = [
        Trial(getattr(result, name), *getattr(result, interval), result.reliable, result.n_calls, seconds)
        for result, seconds in runs
    ]
    return score(trials, truth, truth_error)


def columns(name: str, scored: Score) -> dict[str, str]:
    return {
        "Case": name,
        "Calls": f"{scored.n_calls:,.0f}",
        "RMSE %": f"{100 * scored.rmse:.2g}",
        "Half-width / RMSE": f"{scored.half_width / scored.rmse:.1f}",
        "Covered %": percent(scored.coverage),
        "Flagged %": percent(scored.flagged),
        "Silently wrong %": percent(scored.silently_wrong),
        "ms": f"{1000 * scored.seconds:.0f}",
    }


def mean_row(name: str, make_case: Callable[[], Case], estimator: Any, options: Any) -> dict[str, str]:
    case = make_case()
    runs = over_seeds(partial(study, lambda: case.problem, estimator), options)
    scored = score_of(runs, case.truth, truth_error=case.truth_error)
    row = columns(name, scored)
    if name in MEANS:
        row["Gain"] = f"{case.variance / scored.n_calls / (scored.rmse * case.truth) ** 2:.3g}"
        has_variance = isinstance(runs[0][0], uq.MomentsEstimate)
        row["Variance covered %"] = percent(
            score_of(runs, case.variance, "variance").coverage if has_variance else np.nan
        )
    return row


def quantile_row(name: str, make_problem: Any, law: Any, estimator: Any, options: Any) -> dict[str, str]:
    problem = make_problem()
    runs = over_seeds(partial(study, lambda: problem, estimator), options)
    beyond = score_of(runs, problems.shortfall(law, estimator.level), "expected_shortfall")
    row = columns(name, score_of(runs, law.ppf(estimator.level)))
    return {
        **row,
        "Shortfall RMSE %": f"{100 * beyond.rmse:.2g}",
        "Shortfall covered %": percent(beyond.coverage),
    }


def main() -> None:
    options = command_line(__doc__, seeds=100).parse_args()
    tables = (
        ("means", MEANS, mean_row),
        ("quantiles", QUANTILES, quantile_row),
        ("integrals", INTEGRALS, mean_row),
    )
    for table, cases, make_row in tables:
        for name in cases if table in options.only else selected(cases, options):
            report(PAGE, table, make_row(name, *cases[name], options), options)


if __name__ == "__main__":
    main()
