"""Errors and coverage of the estimators of means, quantiles and integrals. Name a table to run all of it."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

import uqlearn as uq
from benchmarks.harness import Score, Trial, command_line, over_seeds, percent, report, score, selected
from benchmarks.propagation.problems import (
    DENSITIES,
    MEANS,
    MULTILEVEL,
    QUANTILES,
    RARE_MEANS,
    Case,
    diagonal,
)

PAGE = "benchmarks/propagation.md"
Moments = partial(uq.Moments, budget=2000)
Random = partial(Moments, design="random")
Adaptive = uq.AdaptiveImportanceSampling
growth, ishigami = MEANS["growth-10"], MEANS["Ishigami"]

REDUCTIONS = {
    "growth-10, random": (growth, Random()),
    "growth-10, Latin hypercube": (growth, Moments(design="lhs")),
    "growth-10, Sobol (default)": (growth, Moments()),
    "growth-10, Halton": (growth, Moments(design="halton")),
    "growth-10, antithetic": (growth, Random(antithetic=True)),
    "growth-10, strata along the sum": (growth, Random(stratify=np.ones(10))),
    "growth-10, strata auto": (growth, Random(stratify="auto")),
    "growth-10, control with its mean": (growth, Random(control=diagonal, control_mean=0)),
    "growth-10, control without it": (growth, Random(control=diagonal)),
    "Ishigami, chaos surrogate": (ishigami, Random(budget=500, surrogate=uq.PolynomialChaos())),
    "Euler scheme, 4 levels": (MULTILEVEL["Euler scheme"], uq.MultilevelMonteCarlo()),
    "growth-10, 2 levels": (MULTILEVEL["two fidelities"], uq.MultilevelMonteCarlo()),
}
HARD_MEANS = {
    **{name: (case, uq.Moments()) for name, case in MEANS.items()},
    **{
        f"multilevel: {name}": (MULTILEVEL[name], uq.MultilevelMonteCarlo())
        for name in ("shifted threshold", "missing tail", "lognormal levels")
    },
}
TAILS = {
    **{name: (case, uq.Quantile()) for name, case in QUANTILES.items() if name != "30 normals, 1 − 1e-4"},
    **{
        f"{name}, peaks": (QUANTILES[name], uq.Quantile(method="peaks"))
        for name in ("30 normals, 1 − 1e-4", "Pareto, 1 − 1e-4")
    },
}
INTEGRALS = {
    **{name: (case, Adaptive()) for name, case in RARE_MEANS.items()},
    **{name: (MEANS[name], Adaptive()) for name in ("lognormal, σ = 2", "Pareto, index 1.5")},
    "Asian-100, mean projection": (RARE_MEANS["Asian-100"], Adaptive(projection="mean")),
    "Asian-16, eigen projection": (RARE_MEANS["Asian-16"], Adaptive(projection="eigen")),
    "banana-10": (DENSITIES["banana-10"], Adaptive(budget=50_000)),
}
CONSTANTS = {
    **{name: (case, Adaptive()) for name, case in DENSITIES.items() if name != "banana-10"},
    **{
        f"banana-2, {name}": (DENSITIES["banana-2"], Adaptive(method=name))
        for name in ("amis", "pmc", "m-pmc", "dm-pmc")
    },
}
RULES = {
    name: (MEANS[name], [uq.Quadrature(), uq.TaylorMoments(order=2)])
    for name in ("growth-10", "Ishigami", "lognormal, σ = 2", "oscillating-6", "step-1", "loss beyond 2.5")
}

Runs = list[tuple[Any, float]]


def study(problem: Any, estimator: Any, seed: int) -> tuple[Any, float]:
    seeded, start = clone(estimator).set_params(random_state=seed), time.perf_counter()
    return seeded.fit(problem).estimate(), time.perf_counter() - start


def score_of(runs: Runs, truth: float, name: str = "value", truth_error: float = 0) -> Score:
    """Score one of the statistics that the results carry, with its own interval."""
    interval = "interval" if name == "value" else f"{name}_interval"
    trials = [
        Trial(getattr(result, name), *getattr(result, interval), result.reliable, result.n_calls, seconds)
        for result, seconds in runs
    ]
    return score(trials, truth, truth_error)


def measure(case: Case, estimator: Any, options: Any) -> tuple[Runs, Score, dict[str, str]]:
    runs = over_seeds(partial(study, case.problem, estimator), options)
    scored = score_of(runs, case.truth, truth_error=case.truth_error)
    columns = {
        "Calls": f"{scored.n_calls:,.0f}",
        "RMSE %": f"{100 * scored.rmse:.2g}",
        "Half-width / RMSE": f"{ratio:.1f}"
        if (ratio := scored.half_width / scored.rmse) < 100
        else "over 100",
        "Covered %": percent(scored.coverage),
        "Flagged %": percent(scored.flagged),
        "Silently wrong %": percent(scored.silently_wrong),
        "ms": f"{1000 * scored.seconds:.0f}",
    }
    return runs, scored, columns


def plain_row(case: Case, estimator: Any, options: Any) -> dict[str, str]:
    return measure(case, estimator, options)[2]


def mean_row(case: Case, estimator: Any, options: Any) -> dict[str, str]:
    from benchmarks.propagation.peers import PEERS

    columns = plain_row(case, estimator, options)
    for name, peer in PEERS.items():
        error = coverage = np.nan
        # Neither peer has a multilevel method.
        if isinstance(case.problem, uq.Problem):
            scored = score(over_seeds(partial(peer, case.problem), options), case.truth, case.truth_error)
            error, coverage = scored.rmse, scored.coverage
        columns |= {f"{name}: RMSE %": percent(error), f"{name}: covered %": percent(coverage)}
    return columns


def reduction_row(case: Case, estimator: Any, options: Any) -> dict[str, str]:
    runs, scored, columns = measure(case, estimator, options)
    has_variance = isinstance(runs[0][0], uq.MomentsEstimate)
    covered = score_of(runs, case.variance, "variance").coverage if has_variance else np.nan
    gain = case.variance / scored.n_calls / (scored.rmse * case.truth) ** 2
    return {"Gain": f"{gain:,.{int(gain < 100)}f}", **columns, "Variance covered %": percent(covered)}


def quantile_row(case: Case, estimator: Any, options: Any) -> dict[str, str]:
    runs, _, columns = measure(case, clone(estimator).set_params(level=case.level), options)
    covered = (
        np.nan if np.isnan(case.shortfall) else score_of(runs, case.shortfall, "expected_shortfall").coverage
    )
    return {**columns, "Shortfall covered %": percent(covered)}


def rule_row(case: Case, estimators: list[Any], options: Any) -> dict[str, str]:
    columns = {}
    for estimator in estimators:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", uq.ReliabilityWarning)
            result = estimator.fit(case.problem).estimate()
        errors = np.abs([result.value - case.truth, result.diagnostics["error_estimate"]]) / case.truth
        columns[f"{result.method}: calls"] = f"{result.n_calls:,}"
        columns[f"{result.method}: error (stated)"] = "{:.0e} ({:.0e}){}".format(
            *errors, "" if result.reliable else ", flagged"
        )
    return columns


# Each table's cases, the function that makes a row, and its seeds unless --seeds is given.
TABLES: dict[str, tuple[dict[str, Any], Callable[..., dict[str, str]], int]] = {
    "reductions": (REDUCTIONS, reduction_row, 100),
    "means": (HARD_MEANS, mean_row, 200),
    "rules": (RULES, rule_row, 1),
    "quantiles": (TAILS, quantile_row, 100),
    "integrals": (INTEGRALS, plain_row, 50),
    "constants": (CONSTANTS, plain_row, 25),
}


def main() -> None:
    options = command_line(__doc__, seeds=0).parse_args()
    asked = options.seeds
    for table, (cases, make_row, seeds) in TABLES.items():
        options.seeds = asked or seeds
        for name in cases if table in options.only else selected(cases, options):
            make_case, estimator = cases[name]
            report(PAGE, table, {"Case": name, **make_row(make_case(), estimator, options)}, options)


if __name__ == "__main__":
    main()
