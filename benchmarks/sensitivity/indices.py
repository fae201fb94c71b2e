"""Sobol indices beside SALib and scipy at equal calls, Shapley effects, speed, and the truth of intervals."""

import argparse
import time
import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_sampling
from scipy import stats

import uqlearn as uq
from benchmarks.harness import command_line, over_seeds, percent, report, selected
from benchmarks.sensitivity.cases import CALIBRATION_CASES, Study
from benchmarks.sensitivity.models import SHAPLEY_CASES, SOBOL_CASES, Case

PAGE = "benchmarks/sensitivity.md"
# Rows of the pick-freeze design: powers of two, which suit the peers best.
SOBOL_ROWS = {
    "Ishigami": (64, 1024),
    "borehole": (32,),
    "g-function": (32, 512),
    "jump": (64, 512),
    "steps": (64, 512),
    "g-function-50": (16, 128),
    "exponential-50": (16,),
}


def ours(case: Case, n: int, seed: int) -> tuple[np.ndarray, bool, int, float]:
    start = time.process_time()
    fit = uq.SobolIndices(budget=n * (len(case.bounds) + 2), random_state=seed).fit(case.problem())
    values = np.concatenate([fit.first_order_, fit.total_order_])
    intervals = np.vstack([fit.first_order_interval_, fit.total_order_interval_])
    return np.vstack([values, intervals.T]), fit.reliable_, fit.n_calls_, time.process_time() - start


def by_salib(case: Case, n: int, seed: int) -> np.ndarray:
    d = len(case.bounds)
    problem = {"num_vars": d, "names": [f"x{i}" for i in range(d)], "bounds": case.bounds.tolist()}
    # SALib takes a seed of 0 for none.
    X = salib_sampling.sample(problem, n, calc_second_order=False, seed=seed + 1)
    found = salib_analysis.analyze(problem, case.model(X), calc_second_order=False, seed=seed + 1)
    values, half = (np.concatenate([found[f"S1{end}"], found[f"ST{end}"]]) for end in ("", "_conf"))
    return np.array([values, values - half, values + half])


def by_scipy(case: Case, n: int, seed: int) -> np.ndarray:
    found = stats.sobol_indices(func=lambda x: case.model(x.T), n=n, dists=case.marginals, rng=seed)
    return np.concatenate([found.first_order, found.total_order])


def rmse(values: Any, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((np.array(values) - truth) ** 2)))


def summary(tables: Any, truth: np.ndarray) -> tuple[float, float, float]:
    """Return the RMSE, mean half-width and coverage of (seeds, 3, indices) values and interval ends."""
    values, low, high = np.moveaxis(np.array(tables), 1, 0)
    return rmse(values, truth), np.mean(high - low) / 2, np.mean((low <= truth) & (truth <= high))


def sobol_row(name: str, n: int, options: argparse.Namespace) -> dict[str, object]:
    case = SOBOL_CASES[name]()
    tables, reliable, calls, seconds = zip(*over_seeds(partial(ours, case, n), options), strict=True)
    error, width, coverage = summary(tables, case.truth)
    peer_error, peer_width, peer_cover = summary(over_seeds(partial(by_salib, case, n), options), case.truth)
    return {
        "Calls spent": f"{np.mean(calls):.0f}",
        "RMSE": f"{error:.2g}",
        "SALib RMSE": f"{peer_error:.2g}",
        "scipy RMSE": f"{rmse(over_seeds(partial(by_scipy, case, n), options), case.truth):.2g}",
        "Half-width": f"{width:.{2 + (width >= 0.1)}g}",
        "SALib half-width": f"{peer_width:.{2 + (peer_width >= 0.1)}g}",
        "Cover %": percent(coverage),
        "SALib cover %": percent(peer_cover),
        "Flagged %": percent(1 - np.mean(reliable)),
        "Seconds": f"{np.median(seconds):.2g}",
    }


def shapley_row(name: str, given: bool, options: argparse.Namespace) -> dict[str, object]:
    problem, truth = SHAPLEY_CASES[name]()
    study = Study(uq.ShapleyEffects(budget=500), problem, {"effects": truth}, n_rows=5000 * given)

    def run(seed: int) -> tuple[np.ndarray, bool, float]:
        start = time.process_time()
        fit = study.fit(seed)
        return np.vstack([fit.effects_, fit.effects_interval_.T]), fit.reliable_, time.process_time() - start

    tables, reliable, seconds = zip(*over_seeds(run, options), strict=True)
    values, (error, width, coverage) = np.array(tables)[:, 0], summary(tables, truth)
    return {
        "Seeds": options.seeds,
        "RMSE": f"{error:.2g}",
        "Largest error": f"{np.abs(values - truth).max():.2g}",
        "Half-width": f"{width:.2g}",
        "Cover %": percent(coverage),
        "Sum off 1 by": f"{np.abs(values.sum(axis=1) - 1).max():.0e}",
        "Flagged %": percent(1 - np.mean(reliable)),
        "Seconds": f"{np.median(seconds):.2g}",
    }


def calibration_row(name: str, options: argparse.Namespace) -> dict[str, object]:
    study = CALIBRATION_CASES[name]()
    verdicts = over_seeds(study.judged, options)
    reliable = np.array([verdict.reliable for verdict in verdicts])
    wrong = np.array([verdict.wrong for verdict in verdicts])
    right = ~wrong.any(axis=1)
    return {
        "RMSE": f"{rmse([verdict.error for verdict in verdicts], np.zeros(1)):.2g}",
        "Half-width": f"{np.mean([verdict.half_width for verdict in verdicts]):.2g}",
        "Cover %": percent(np.mean([verdict.covered for verdict in verdicts])),
        "Wrong if reliable %": percent(wrong[reliable].mean() if reliable.any() else np.nan),
        "Needlessly flagged %": percent(1 - reliable[right].mean() if right.any() else np.nan),
    }


def expansion_row(options: argparse.Namespace) -> dict[str, object]:
    inputs = uq.Inputs([stats.uniform()] * 20)
    X = inputs.sample(2000, random_state=0)
    chaos = uq.PolynomialChaos(inputs, degree=3)
    steps = {
        "Fit, s": lambda: chaos.fit(X, np.exp(X.mean(axis=1))),
        "Indices, s": lambda: (chaos.first_order_, chaos.total_order_),
        "With intervals, s": lambda: uq.SobolIndices(second_order=True).fit(chaos),
    }
    seconds = {name: f"{timeit.timeit(step, number=1):.2g}" for name, step in steps.items()}
    return {"Terms": len(chaos.coef_), **seconds}


def main() -> None:
    options = command_line(__doc__, seeds=40).parse_args()
    rows: dict[str, Callable[[argparse.Namespace], dict[str, object]]] = {}
    for name, sizes in SOBOL_ROWS.items():
        cost = len(SOBOL_CASES[name]().bounds) + 2
        rows |= {f"sobol:{name}, {n * cost} calls": partial(sobol_row, name, n) for n in sizes}
    for given, source in enumerate(["500 calls", "5000 rows"]):
        rows |= {f"shapley:{name}, {source}": partial(shapley_row, name, given) for name in SHAPLEY_CASES}
    rows |= {f"calibration:{name}": partial(calibration_row, name) for name in CALIBRATION_CASES}
    rows["speed:20 inputs, degree 3, 2000 runs"] = expansion_row
    for key in selected(rows, options):
        table, _, name = key.partition(":")
        report(PAGE, table, {"Case": name, **rows[key](options)}, options)


if __name__ == "__main__":
    main()
