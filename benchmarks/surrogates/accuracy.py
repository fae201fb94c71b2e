"""Surrogates beside scikit-learn, OpenTURNS and chaospy; their error estimates; and their cost at scale."""

import multiprocessing
import resource
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

import uqlearn as uq
from benchmarks.harness import command_line, over_seeds, percent, report, selected
from benchmarks.surrogates import peers
from benchmarks.surrogates.data import AWKWARD, BOREHOLE, STANDARD, DataSet, borehole, unexplained

PAGE = "benchmarks/surrogates.md"
# Seconds that a peer may take over one design, its predictions included.
TIME_LIMIT = 30
# Below this, 1 − Q² is round-off, and a ratio of errors means nothing.
ROUND_OFF = 1e-16


def in_child(task, arguments, limit=None):
    """Return task(argument) for each argument, from one new process on one thread; None if one overruns."""

    def work():
        with warnings.catch_warnings(), threadpool_limits(1):
            warnings.simplefilter("ignore")
            for argument in arguments:
                sender.send(task(argument))

    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    sender.close()
    results = []
    while len(results) < len(arguments) and receiver.poll(limit):
        results.append(receiver.recv())
    child.kill()
    child.join()
    return results if len(results) == len(arguments) else None


def error_and_seconds(fit, data, seed):
    X, y, new, new_y = data.split(seed)
    start = time.perf_counter()
    predict = fit(data.inputs, X, y)
    seconds = time.perf_counter() - start
    return unexplained(new_y, predict(new)), seconds


def race(methods, data, options):
    """Return each method's median error and seconds, NaN if it overran."""
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    names = list(methods)
    # The peers start first, since they take longest.
    runs = Parallel(n_jobs=options.jobs)(
        delayed(in_child)(partial(error_and_seconds, methods[name], data), seeds, TIME_LIMIT)
        for name in reversed(names)
    )
    return {
        name: np.median(results or [(np.nan, np.nan)], axis=0)
        for name, results in zip(names, reversed(runs), strict=True)
    }


def cells(medians):
    return {
        name: f"over {TIME_LIMIT} s" if np.isnan(error) else f"{error:.1e}, {seconds:.2g} s"
        for name, (error, seconds) in medians.items()
    }


def ratio(value):
    return "–" if np.isnan(value) else f"{value:.0f}" if value >= 100 else f"{value:.2g}"


def chaos(data, options):
    methods = {
        "uqlearn": lambda inputs, X, y: uq.PolynomialChaos(inputs).fit(X, y).predict,
        "OpenTURNS LARS": peers.openturns_lars,
        "chaospy": peers.chaospy_least_squares,
    }
    medians = race(methods, data, options)
    errors, seconds = medians["uqlearn"] / medians["OpenTURNS LARS"]
    return cells(medians) | {"Error over LARS's": ratio(errors), "Times faster": ratio(1 / seconds)}


def kriging(data, options):
    methods = {
        "uqlearn": lambda inputs, X, y: uq.Kriging().fit(X, y).predict,
        "scikit-learn, Matérn": peers.scikit_learn_matern,
        "scikit-learn, RBF": peers.scikit_learn_rbf,
        "OpenTURNS": peers.openturns_process,
    }
    medians = race(methods, data, options)
    errors, seconds = np.transpose(list(medians.values()))
    return cells(medians) | {
        "Error over the best peer's": ratio(errors[0] / np.nanmin(errors[1:])),
        "Times faster than Matérn, RBF": ", ".join(map(ratio, seconds[1:3] / seconds[0])),
    }


def self_assessment(make, data, options):
    def task(seed):
        X, y, new, new_y = data.split(seed)
        surrogate = make(data.inputs)
        mean, std = surrogate.fit(X, y).predict(new, return_std=True)
        checked = uq.check_surrogate(surrogate, X, y).rmse / np.sqrt(np.mean((mean - new_y) ** 2))
        return unexplained(new_y, mean), checked, np.mean(np.abs(mean - new_y) <= 1.96 * std)

    errors, checked, covered = np.transpose(over_seeds(task, options))
    exact = np.median(errors) < ROUND_OFF
    return {
        "1 − Q²": f"{np.median(errors):.1e}",
        "Checked over true RMSE": "round-off" if exact else spread(checked, ratio),
        "95% band covers, %": spread(covered, lambda share: f"{100 * share:.1f}"),
    }


def spread(values, form):
    return f"{form(np.median(values))} ({form(values.min())} to {form(values.max())})"


def large_fit(data, options):
    def task(seed):
        X, y, new, new_y = data.split(seed)
        start = time.perf_counter()
        fitted = uq.Kriging().fit(X, y)
        seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        mean, std = fitted.predict(new, return_std=True)
        return {
            "Seconds": f"{seconds:.1f}",
            "Peak of the process, MB": f"{peak / 1e3:.0f}",
            "1 − Q²": f"{unexplained(new_y, mean):.1e}",
            "95% band covers, %": percent(np.mean(np.abs(mean - new_y) <= 1.96 * std)),
        }

    return in_child(task, [options.first_seed])[0]


def million_predictions(make, options):
    def task(seed):
        fitted = make(BOREHOLE).fit(*STANDARD["Borehole, 200"].split(seed)[:2])
        X, row = BOREHOLE.sample(1_000_000, random_state=seed), {}
        fitted.predict(X[:1], return_std=True)
        for label, return_std in (("Mean", False), ("With `return_std`", True)):
            tracemalloc.start()
            start = time.perf_counter()
            fitted.predict(X, return_std=return_std)
            row[label] = (
                f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB, {time.perf_counter() - start:.2g} s"
            )
            tracemalloc.stop()
        return row

    return in_child(task, [options.first_seed])[0]


SURROGATES = {
    "PolynomialChaos": uq.PolynomialChaos,
    "Kriging": lambda inputs: uq.Kriging(),
    "PCKriging": uq.PCKriging,
    "RidgeSurrogate(degree=3)": lambda inputs: uq.RidgeSurrogate(degree=3),
}
KINKS = AWKWARD["Kinks, 150"]
LARGE = {"Borehole": DataSet(borehole, BOREHOLE, 20_000), "Kinks": DataSet(KINKS.model, KINKS.inputs, 20_000)}
# Each table's first heading, its rows, and what measures one of them.
TABLES = {
    "chaos_peers": ("Data", STANDARD, chaos),
    "kriging_peers": ("Data", STANDARD, kriging),
    "chaos_checks": ("Data", STANDARD | AWKWARD, partial(self_assessment, SURROGATES["PolynomialChaos"])),
    "kriging_checks": ("Data", STANDARD | AWKWARD, partial(self_assessment, SURROGATES["Kriging"])),
    "large": ("Model", LARGE, large_fit),
    "million": ("Surrogate", SURROGATES, million_predictions),
}


def main():
    options = command_line(__doc__, seeds=5).parse_args()
    for table, (heading, rows, measure) in TABLES.items():
        for name, case in rows.items():
            if selected([f"{table}/{name}"], options):
                report(PAGE, table, {heading: name} | measure(case, options), options)


if __name__ == "__main__":
    main()
