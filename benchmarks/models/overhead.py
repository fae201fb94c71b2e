"""What running a model costs: parallel efficiency, the store, and the overhead of a long study."""

import argparse
import multiprocessing
import resource
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import joblib
import numpy as np

import uqlearn as uq
from benchmarks.harness import command_line, percent, report, selected

PAGE = "benchmarks/simulators.md"
INPUTS = uq.Inputs.standard_normal(10)
THRESHOLD = 3.5 * np.sqrt(10)


def total(X):
    return X.sum(axis=-1)


def seconds(action: Callable[..., object], *args: object) -> float:
    start = time.perf_counter()
    action(*args)
    return time.perf_counter() - start


def efficiency(options: argparse.Namespace) -> None:
    def sleeper(x):
        time.sleep(0.2)
        return x.sum()

    model = uq.Model(sleeper, vectorized=False, n_jobs=8)
    problem = uq.Problem(model, INPUTS, above=THRESHOLD)
    elapsed = seconds(lambda: uq.CrossEntropy(budget=1000, random_state=0).fit(problem).estimate())
    row = {
        "Workers": 8,
        "Runs": model.n_calls,
        "Seconds": f"{elapsed:.1f}",
        "Efficiency, %": percent(0.2 * model.n_calls / 8 / elapsed),
    }
    report(PAGE, "efficiency", row, options)


def study_seconds(budget: int, seed: int, batch_size: int | None = None, **model_options: object) -> float:
    problem = uq.Problem(uq.Model(total, **model_options), INPUTS, above=0)
    estimator = uq.MonteCarlo(budget=budget, batch_size=batch_size, random_state=seed)
    return seconds(lambda: estimator.fit(problem).estimate())


def added_cost(store: Path, budget: int, seed: int, **settings: object) -> float:
    """Return the microseconds a run that a store adds to a study."""
    with_store = study_seconds(budget, seed, store=store, **settings)
    return 1e6 * (with_store - study_seconds(budget, seed, **settings)) / budget


def store_costs(rows: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "runs.sqlite")
        costs = {
            "Vectorised, filling the store, µs a run": added_cost(store, rows, 0),
            "Vectorised, replaying it, µs a run": added_cost(store, rows, 0),
            "File size, bytes a run": store.stat().st_size / rows,
            "Checking the file when a `Model` is made, ms": 1e3
            * seconds(lambda: uq.Model(total, store=store)),
            "Per point, 5000 more, µs a run": added_cost(store, 5000, 1, vectorized=False),
            "Per point, 200 more in batches of one, µs a run": added_cost(
                store, 200, 2, vectorized=False, batch_size=1
            ),
        }
        cached = joblib.Memory(folder, verbose=0).cache(total)
        X = INPUTS.sample(500, random_state=0)
        costs["Per point, `joblib.Memory` from empty, µs a run"] = (
            1e6 * seconds(list, map(cached, X)) / len(X)
        )
    return costs


def store(options: argparse.Namespace) -> None:
    small, large = store_costs(10**5), store_costs(10**6)
    for name in small:
        row = {"": name, "1e5 rows": f"{small[name]:.1f}", "1e6 rows": f"{large[name]:.1f}"}
        report(PAGE, "store", row | {"Ratio": f"{large[name] / small[name]:.2f}"}, options)


def bare_loop(n: int) -> float:
    rng, size = np.random.default_rng(0), 50_000
    failures = sum(
        np.count_nonzero(total(rng.standard_normal((size, 10))) >= THRESHOLD) for _ in range(n // size)
    )
    return failures / n


def monte_carlo(n: int) -> float:
    problem = uq.Problem(total, INPUTS, above=THRESHOLD)
    return uq.MonteCarlo(budget=n, random_state=0).fit(problem).estimate().value


def time_and_memory(loop: Callable[[int], float]) -> tuple[float, float]:
    return seconds(loop, 10**8), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def overhead(options: argparse.Namespace) -> None:
    measured = {}
    for name, loop in {"numpy loop": bare_loop, "`MonteCarlo`": monte_carlo}.items():
        # A process forked from a bare server has a peak memory of its own.
        with multiprocessing.get_context("forkserver").Pool(1) as pool:
            elapsed, megabytes = measured[name] = pool.apply(time_and_memory, [loop])
        ratio = elapsed / measured["numpy loop"][0]
        row = {"": name, "Seconds": f"{elapsed:.1f}", "Ratio": f"{ratio:.2f}", "Peak MB": f"{megabytes:.0f}"}
        report(PAGE, "overhead", row, options)


def main() -> None:
    options = command_line(__doc__, seeds=1).parse_args()
    warnings.simplefilter("ignore", uq.ReliabilityWarning)
    tables = {"efficiency": efficiency, "store": store, "overhead": overhead}
    for name in selected(tables, options):
        tables[name](options)


if __name__ == "__main__":
    main()
