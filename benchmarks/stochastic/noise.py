"""A study of simulators with their own randomness, beside Monte Carlo and the usual lognormal fit."""

import math
import time
from functools import partial

import numpy as np
from scipy import optimize, special

import uqlearn as uq
from benchmarks.harness import Trial, command_line, over_seeds, percent, report, score, selected
from benchmarks.problems.noisy import BLIND, CASES, FRAGILITY, FRAME, HAZARD, YEARLY

PAGE, LEVELS, CURVE_RUNS = "benchmarks/noise.md", [0.2, 0.3, 0.5, 0.8], 400


def ours(name: str, seed: int) -> Trial:
    case, start = (CASES | BLIND)[name], time.process_time()
    result = uq.Study(case.problem, random_state=seed).probability(budget=case.budget)
    return Trial(result.value, *result.interval, result.reliable, result.n_calls, time.process_time() - start)


def our_curve(seed: int) -> np.ndarray:
    """Return rows of values, lower ends and upper ends: at the levels with a reference, and for a year."""
    curve = uq.Study(FRAME, random_state=seed).probability_curve("pga", LEVELS, budget=CURVE_RUNS)
    yearly = curve.integrate(HAZARD)
    return np.column_stack(
        [np.array([curve.value, *curve.interval])[:, 1:], [yearly.value, *yearly.interval]]
    )


def lognormal_fit(seed: int) -> np.ndarray:
    """Equal stripes of runs at the levels, and the likeliest lognormal curve (Baker 2015)."""
    X = FRAME.inputs.sample(CURVE_RUNS, "lhs", random_state=seed)
    X[:, -1] = np.resize(LEVELS, CURVE_RUNS)
    signs = np.sign(
        [FRAME.model.func(*x, seed=[seed, run]) - FRAME.above for run, x in enumerate(X.tolist())]
    )
    line = optimize.minimize(
        lambda c: -special.log_ndtr(signs * np.polyval(c, np.log(X[:, -1]))).sum(), [3, 2]
    ).x
    yearly = special.ndtr(np.polyval(line, np.log(HAZARD.median())) / math.hypot(1, line[0] * HAZARD.args[0]))
    return np.append(special.ndtr(np.polyval(line, np.log(list(FRAGILITY)))), yearly)


def band(seed: int) -> np.ndarray:
    """Return the share of new runs inside the 90% band, by fifths of the predictions."""
    rng = np.random.default_rng(seed)
    X = rng.random((20_400, 2))
    y = 3 * X[:, 0] + np.sin(4 * X[:, 1]) + 0.1 * 10 ** X[:, 1] * rng.standard_normal(len(X))
    fit = uq.StochasticKriging().fit(X[:400], y[:400])
    low, high = fit.predict_quantile(X[400:], [0.05, 0.95]).T
    return ((low < y[400:]) & (y[400:] < high))[np.argsort(fit.predict(X[400:]))].reshape(5, -1).mean(axis=1)


def main() -> None:
    options = command_line(__doc__, seeds=20).parse_args()
    for key in selected(
        [*(f"noisy/{name}" for name in CASES), *(f"blind/{name}" for name in BLIND)], options
    ):
        table, name = key.split("/")
        case = (CASES | BLIND)[name]
        result = score(over_seeds(partial(ours, name), options), case.probability, case.relative_error)
        row = {
            "Problem": name,
            "RMSE": percent(result.rmse),
            "Monte Carlo": percent(math.sqrt((1 / case.probability - 1) / case.budget)),
            "Half-width": percent(result.half_width),
            "Reliable": percent(1 - result.flagged),
            "Of which cover": percent(result.coverage_when_reliable),
            "Silently wrong": percent(result.silently_wrong),
            "Seconds": f"{result.seconds:.1f}",
        }
        report(PAGE, table, row | {"Seeds": options.seeds}, options)
    if selected(["fragility"], options):
        own, peer = (np.array(over_seeds(task, options)) for task in (our_curve, lognormal_fit))
        for k, (level, truth) in enumerate([*FRAGILITY.items(), (None, YEARLY)]):
            result = score([Trial(*each[:, k], True, 0, 0) for each in own], *truth)
            errors = np.array([result.rmse, np.sqrt(np.mean((peer[:, k] / truth[0] - 1) ** 2))])
            shown = [f"{percent(each)}%" if level is None else f"{each * truth[0]:.3f}" for each in errors]
            row = {
                "Probability": "In a year" if level is None else f"At {level} g",
                "RMSE": shown[0],
                "Lognormal fit": shown[1],
            }
            report(
                PAGE,
                "fragility",
                row | {"Cover, %": percent(result.coverage), "Seeds": options.seeds},
                options,
            )
    if selected(["band"], options):
        for fifth, shares in enumerate(np.transpose(over_seeds(band, options)), start=1):
            ends = f"{percent(shares.min())} to {percent(shares.max())}"
            row = {
                "Fifth": fifth,
                "Held, %": percent(shares.mean()),
                "Over the seeds": ends,
                "Seeds": options.seeds,
            }
            report(PAGE, "band", row, options)


if __name__ == "__main__":
    main()
