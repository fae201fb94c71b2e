"""Indices of curves, maps and skewed outputs beside SALib and OpenTURNS; their cost; and the emulator."""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from joblib import Memory
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_sampling
from scipy import stats

import uqlearn as uq
from benchmarks.harness import command_line, over_seeds, percent, report, selected
from benchmarks.sensitivity import curve_models as models

PAGE = "benchmarks/sensitivity.md"
# The problem, its calls, and whether the outputs count by their variances.
CASES = {
    "drug, 96 times": (models.drug, 100, False),
    "epidemic, 200 days": (models.epidemic, 1000, False),
    "plume, 1200 cells": (models.plume, 300, True),
    "nine lognormal factors": (models.product, 400, False),
    "two masses": (models.two_masses, 400, False),
    "resonance, 150 frequencies": (models.resonance, 300, False),
    "front, 80 places": (models.front, 300, False),
}
PEER_SEEDS = 1
# The numbers that a reference may compute, and its rows at most.
REFERENCE_VALUES, REFERENCE_ROWS = 2**29, 2**21


def outputs(problem: uq.Problem, cube: np.ndarray) -> np.ndarray:
    X = problem.inputs.from_standard(stats.norm.ppf(np.clip(cube, 1e-12, 1 - 1e-12)))
    return np.reshape(problem.model(X), (len(X), -1))


@Memory(Path(tempfile.gettempdir(), "uqlearn-references"), verbose=0).cache
def reference(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return (m, 2d) first-order and total indices, and the variances, by plain pick-freeze."""
    problem = CASES[name][0]()
    d, sequence = problem.inputs.dim, stats.qmc.Sobol(2 * problem.inputs.dim, rng=0)
    centre, sums = outputs(problem, sequence.random(1024)[:, :d]).mean(axis=0), 0
    n = min(REFERENCE_VALUES // (len(centre) * d * d // 4), REFERENCE_ROWS)
    sequence.reset()
    for _ in range(1 << (n // 2048).bit_length() - 1):
        A, B = np.hsplit(sequence.random(2048), 2)
        a, b, *crossed = (
            outputs(problem, each) - centre for each in (A, B, *(np.where(k, B, A) for k in np.eye(d)))
        )
        terms = [*(b * (c - a) for c in crossed), *((c - a) ** 2 / 2 for c in crossed), (a - b) ** 2 / 2]
        sums += np.array([term.mean(axis=0) for term in terms])
    return (sums[:-1] / sums[-1]).T, sums[-1]


def ours(problem: uq.Problem, budget: int, seed: int) -> tuple:
    start = time.process_time()
    fit = uq.SobolIndices(budget=budget, random_state=seed).fit(problem)
    seconds, d = time.process_time() - start, len(fit.names_)
    values = np.hstack([np.reshape(each, (-1, d)) for each in (fit.first_order_, fit.total_order_)])
    ends = np.hstack(
        [np.reshape(each, (-1, d, 2)) for each in (fit.first_order_interval_, fit.total_order_interval_)]
    )
    return values, ends, fit.reliable_outputs_, seconds


def by_salib(problem: uq.Problem, budget: int, columns: np.ndarray, seed: int) -> np.ndarray:
    """Give it the power of two of rows at or just above our calls."""
    d = problem.inputs.dim
    cube = {"num_vars": d, "names": problem.inputs.names, "bounds": [[0, 1]] * d}
    rows = 1 << int(np.ceil(np.log2(budget / (d + 2))))
    Y = outputs(problem, salib_sampling.sample(cube, rows, calc_second_order=False, seed=seed + 1))
    found = (salib_analysis.analyze(cube, y, calc_second_order=False, num_resamples=2) for y in Y.T[columns])
    return np.array([[*each["S1"], *each["ST"]] for each in found])


def by_openturns(problem: uq.Problem, budget: int, columns: np.ndarray, seed: int) -> np.ndarray:
    """Its sparse chaos expansion of degree 3, or 2 in many inputs, for each output."""
    import openturns as ot

    d = problem.inputs.dim
    cube = stats.qmc.LatinHypercube(d, rng=seed).random(budget)
    bounded = np.array([variable.bounded for variable in problem.inputs.variables])
    law = ot.JointDistribution([ot.Uniform(0, 1) if each else ot.Normal() for each in bounded])
    basis = ot.OrthogonalProductPolynomialFactory([law.getMarginal(k) for k in range(d)])
    size = basis.getEnumerateFunction().getBasisSizeFromTotalDegree(3 if d < 15 else 2)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    algorithm = ot.FunctionalChaosAlgorithm(
        np.where(bounded, cube, stats.norm.ppf(cube)),
        outputs(problem, cube)[:, columns],
        law,
        ot.FixedStrategy(basis, size),
        ot.LeastSquaresStrategy(selection),
    )
    algorithm.run()
    found = ot.FunctionalChaosSobolIndices(algorithm.getResult())
    kinds = found.getSobolIndex, found.getSobolTotalIndex
    return np.array([[kind(k, j) for kind in kinds for k in range(d)] for j in range(len(columns))])


def indices_row(name: str, options: argparse.Namespace) -> dict[str, object]:
    make, budget, weighted = CASES[name]
    problem, (truth, variances) = make(), reference(name)
    weights = variances if weighted else np.ones(len(truth))
    values, ends, reliable, seconds = map(
        np.array, zip(*over_seeds(partial(ours, problem, budget), options), strict=True)
    )
    # The peers work output by output, so they get a few seeds, and outputs spread evenly over the weight.
    some = np.unique(np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(6) + 0.5) / 6))
    few = argparse.Namespace(**vars(options) | {"seeds": min(options.seeds, PEER_SEEDS)})
    peers = [
        np.array(over_seeds(partial(peer, problem, budget, some), few)) - truth[some]
        for peer in (by_salib, by_openturns)
    ]
    worst = np.abs(values - truth)[:, some, truth.shape[1] // 2 :].max(axis=(1, 2))
    held = (ends[..., 0] <= truth + 1e-3) & (truth - 1e-3 <= ends[..., 1])
    return {
        "Seeds": options.seeds,
        "Calls": budget,
        "RMSE": f"{np.sqrt(np.average(np.mean((values - truth) ** 2, axis=(0, 2)), weights=weights)):.2g}",
        "Worst total": f"{worst.mean():.2g}",
        "SALib": f"{np.sqrt(np.mean(peers[0] ** 2)):.2g}",
        "OpenTURNS": f"{np.sqrt(np.mean(peers[1] ** 2)):.2g}",
        "Half-width": f"{np.average(np.ptp(ends, axis=-1).mean(axis=(0, 2)), weights=weights) / 2:.2g}",
        "Reliable outputs %": percent(reliable.mean()),
        "Cover if reliable %": percent(held[reliable].mean() if reliable.any() else np.nan),
        "Seconds": f"{np.median(seconds):.2g}",
    }


def length_row(short: uq.Problem, long: uq.Problem, budget: int, options: argparse.Namespace) -> dict:
    first, second = (
        np.median([each[-1] for each in over_seeds(partial(ours, problem, budget), options)])
        for problem in (short, long)
    )
    return {"Seconds": f"{first:.2g}", "With ten times the points": f"{second:.2g}"}


def shapley_row(options: argparse.Namespace) -> dict[str, object]:
    def seconds(seed: int) -> float:
        own = np.random.default_rng(seed).normal(size=(5000, 30))
        X, start = own + 0.6 * np.roll(own, 1, axis=1), time.process_time()
        uq.ShapleyEffects(random_state=seed).fit(X, np.sin(X[:, 0]) * X[:, 5] + np.exp(X[:, 8:].mean(axis=1)))
        return time.process_time() - start

    return {"Seconds": f"{np.median(over_seeds(seconds, options)):.2g}", "With ten times the points": "–"}


def emulator_row(make, q2: float, budget: int, options: argparse.Namespace) -> dict[str, object]:
    problem = make()
    X = problem.inputs.sample(2**13, "sobol", random_state=0)
    y = problem.model(X)

    def trial(seed: int) -> tuple:
        study = uq.Study(problem, random_state=seed)
        emulator = study.emulator(q2=q2, budget=budget)
        predicted, (low, high) = emulator.predict(X), emulator.predict_interval(X).T
        held, reached = (low <= y) & (y <= high), emulator.score(X, y)
        # The same candidates, chosen in the same way, on ever larger Latin hypercubes.
        for factor in (0.7, 1, 1.4, 2, 2.8):
            design = problem.inputs.sample(n := round(factor * study.n_calls), "lhs", random_state=seed)
            rival = uq.Emulator(problem.inputs, random_state=seed).fit(design, problem.model(design))
            if rival.score(X, y) >= reached:
                break
        top = predicted >= np.quantile(predicted, 0.9)
        return study.n_calls, reached, emulator.check_.q2, study.n_calls / n, held.mean(), held[top].mean()

    calls, reached, claimed, ratio, held, held_at_top = np.transpose(over_seeds(trial, options))
    return {
        "Seeds": options.seeds,
        "Runs": f"{np.median(calls):.0f}",
        "Q²": f"{np.median(reached):.4f}",
        "Its own Q²": f"{np.median(claimed):.4f}",
        "Runs over a hypercube's": f"{np.median(ratio):.2f}",
        "At worst": f"{ratio.max():.2f}",
        "Cover %": percent(held.mean()),
        "In the top tenth %": percent(held_at_top.mean()),
    }


def main() -> None:
    options = command_line(__doc__, seeds=20).parse_args()
    rows = {f"curves:{name}": partial(indices_row, name) for name in CASES}
    rows["cost:drug, from 96 times"] = partial(length_row, models.drug(), models.drug(960), 100)
    rows["cost:plume, from 120 cells"] = partial(length_row, models.plume(10, 12), models.plume(), 300)
    rows["cost:plume, from 1200 cells"] = partial(length_row, models.plume(), models.plume(100, 120), 300)
    rows["cost:Shapley effects, 30 dependent inputs, 5000 rows"] = shapley_row
    rows |= {
        f"emulator:{name}": partial(emulator_row, make, 0.99, 300) for name, make in models.LOCAL.items()
    }
    rows["emulator:the epidemic's peak"] = partial(emulator_row, partial(models.epidemic, True), 0.99, 200)
    for key in selected(rows, options):
        table, _, name = key.partition(":")
        page = "benchmarks/surrogates.md" if table == "emulator" else PAGE
        report(page, table, {"Case": name, **rows[key](options)}, options)


if __name__ == "__main__":
    main()
