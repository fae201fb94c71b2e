"""A study on workers whose runs take uneven times, and one that is killed and goes on elsewhere."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import joblib
import numpy as np
from threadpoolctl import threadpool_limits

import uqlearn as uq
from benchmarks.harness import Trial, command_line, percent, report, score, selected, trial

PAGE, WORKERS, RUNS = "benchmarks/simulators.md", 16, 300
# The kernels and the budget of each start. All but the last two are killed.
STARTS = [
    ("Haswell", 80),
    ("Nehalem", 80),
    ("Haswell", 80),
    ("Nehalem", 120),
    ("Haswell", 120),
    ("Nehalem", 120),
]


def uneven(
    case: uq.problems.Benchmark, shortest: float, asynchronous: bool, seed: int
) -> tuple[Trial, float]:
    """Return a study whose runs take up to ten times as long near failure, and its busy share."""
    spans, plain = [], case.problem.model.func

    def solver(x):
        y, start = plain(x[np.newaxis])[0], time.perf_counter()
        share = (np.random.default_rng(list(x.tobytes())).random() + (y >= 0)) / 2
        time.sleep(shortest * 10**share)
        spans.append((start, time.perf_counter()))
        return y

    problem = uq.Problem(uq.Model(solver, vectorized=False, n_jobs=WORKERS), case.problem.inputs, above=0)
    pipe = uq.SurrogatePipeline(
        budget=RUNS, asynchronous=asynchronous, target_relative_error=1e-9, random_state=seed
    )
    with warnings.catch_warnings(action="ignore"), joblib.parallel_config(backend="threading"):
        result = trial(pipe, problem)
    return result, float(np.diff(spans).sum() / (WORKERS * np.ptp(spans)))


def workers(options: argparse.Namespace) -> None:
    """The studies mostly sleep, so several share the processor.

    They are not joblib's tasks: inside one, a model's workers would be processes, and keep their spans.
    """
    case = uq.problems.load("two-masses-8")
    for asynchronous in (False, True):
        task = partial(uneven, case, options.shortest, asynchronous)
        with ProcessPoolExecutor(
            joblib.effective_n_jobs(options.jobs), initializer=threadpool_limits, initargs=(1,)
        ) as pool:
            trials, busy = zip(*pool.map(task, range(options.seeds)), strict=True)
        result = score(trials, case.probability, case.relative_error)
        row = {"asynchronous": asynchronous, "Busy": percent(np.mean(busy)), "Least busy": percent(min(busy))}
        row |= {"RMSE": percent(result.rmse), "Cover": percent(result.coverage), "Seeds": options.seeds}
        report(PAGE, "uneven", row, options)


def study(folder: Path, budget: int) -> None:
    """The model notes each execution in a log, which owes nothing to the store."""
    case, log = uq.problems.load("two-masses-8").problem, str(folder / "executions")

    def solver(x):
        time.sleep(0.01)
        with open(log, "ab") as file:
            file.write(x[0].tobytes())
        return case.model.func(x[np.newaxis])[0]

    model = uq.Model(solver, vectorized=False, store=folder / "runs.sqlite")
    asked = uq.Study(uq.Problem(model, case.inputs, above=0), progress=False)
    asked.probability(budget=budget), asked.moments(budget=20)
    (folder / "stored").write_text(f"{len(model.runs())} {len(asked.runs)}")


def restarts(options: argparse.Namespace) -> None:
    rng = np.random.default_rng(options.first_seed)
    with tempfile.TemporaryDirectory() as name:
        (log := Path(name, "executions")).touch()
        for number, (kernels, budget) in enumerate(STARTS):
            code = f"from benchmarks.learning.resuming import *; study(Path({name!r}), {budget})"
            environment = os.environ | {"OPENBLAS_CORETYPE": kernels, "OPENBLAS_NUM_THREADS": "1"}
            driver = subprocess.Popen([sys.executable, "-W", "ignore", "-c", code], env=environment)
            if number < len(STARTS) - 2:
                size = log.stat().st_size + 8 * rng.integers(15, 33)
                while log.stat().st_size < size and driver.poll() is None:
                    time.sleep(0.001)
                time.sleep(rng.uniform(0, 0.01))
                driver.kill()
            driver.wait()
        executed, (stored, used) = np.fromfile(log), map(int, Path(name, "stored").read_text().split())
    row = {"Starts": len(STARTS), "Runs of the last script": STARTS[-1][1] + 20, "Executed": len(executed)}
    row |= {"Executed twice": len(executed) - len(set(executed)), "Stored": stored, "Used": used}
    report(PAGE, "restarts", row, options)


def main() -> None:
    parser = command_line(__doc__, seeds=10)
    parser.add_argument("--shortest", type=float, default=1.0, help="the seconds of the shortest run")
    options = parser.parse_args()
    parts = {"workers": workers, "restarts": restarts}
    for name in selected(parts, options):
        parts[name](options)


if __name__ == "__main__":
    main()
