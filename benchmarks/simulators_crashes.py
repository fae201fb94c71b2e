"""Killing a study's driver, or its Dask workers, at random moments: is any run lost or paid for twice?"""

import multiprocessing
import os
import signal
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

import joblib
import numpy as np

import uqlearn as uq
from benchmarks.harness import command_line, report, selected

BUDGET = 2000
N_DRIVER_KILLS, N_WORKER_KILLS = 20, 2


class Experiment:
    """A study whose model notes each execution in a log, which owes nothing to the store."""

    def __init__(self, folder: Path, n_jobs: int | None, seed: int) -> None:
        self.log, self.store = folder / "executions", folder / "runs.sqlite"
        self.log.touch()
        self.n_jobs, self.seed = n_jobs, seed
        self.rng = np.random.default_rng(seed)
        #: After each kill, how many executions had been made and which runs were in the store.
        self.snapshots: list[tuple[int, set[float]]] = []

    def model(self) -> uq.Model:
        log = str(self.log)

        def solver(x):
            time.sleep(0.001)
            with open(log, "ab") as file:
                file.write(x[0].tobytes())
            return x.sum()

        return uq.Model(solver, vectorized=False, store=self.store, n_jobs=self.n_jobs)

    def study(self, model: uq.Model | None = None) -> uq.Estimate:
        problem = uq.Problem(model or self.model(), uq.Inputs.standard_normal(4), above=7)
        return uq.CrossEntropy(budget=BUDGET, random_state=self.seed).fit(problem).estimate()

    def n_executed(self) -> int:
        return self.log.stat().st_size // 8

    def wait_for_random_moment(self, n_kills: int) -> None:
        """Let up to a fair share of the budget run, so that every kill finds the study unfinished."""
        target = self.n_executed() + self.rng.integers(1, BUDGET // n_kills)
        while self.n_executed() < target:
            time.sleep(0.001)
        time.sleep(self.rng.uniform(0, 0.003))

    def take_snapshot(self) -> None:
        stored = set(self.model().runs().get("x1", ()))
        self.snapshots.append((self.n_executed(), stored))

    def verdict(self, result: uq.Estimate) -> dict[str, object]:
        executed = np.fromfile(self.log)
        undisturbed = self.study(uq.Model(np.sum, vectorized=False))
        repeated = {x for start, stored in self.snapshots for x in stored.intersection(executed[start:])}
        return {
            "Kills": len(self.snapshots),
            "Same result": "yes" if result == undisturbed else "no",
            "Stored runs paid again": len(repeated),
            "Runs cut off before their commit": len(executed) - result.n_calls,
        }


def kill_the_driver(experiment: Experiment) -> uq.Estimate:
    for _ in range(N_DRIVER_KILLS):
        driver = multiprocessing.get_context("fork").Process(target=experiment.study)
        driver.start()
        experiment.wait_for_random_moment(N_DRIVER_KILLS)
        driver.kill()
        driver.join()
        assert driver.exitcode == -signal.SIGKILL
        experiment.take_snapshot()
    return experiment.study()


def kill_dask_workers(experiment: Experiment) -> uq.Estimate:
    from distributed import Client, LocalCluster

    def kill_at_random() -> None:
        for nanny in list(cluster.workers.values()):
            experiment.wait_for_random_moment(N_WORKER_KILLS + 1)
            os.kill(nanny.pid, signal.SIGKILL)
            experiment.take_snapshot()

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 100}
    with LocalCluster(n_workers=N_WORKER_KILLS, threads_per_worker=1, **options) as cluster, Client(cluster):
        threading.Thread(target=kill_at_random, daemon=True).start()
        with joblib.parallel_config(backend="dask"):
            return experiment.study()


def main() -> None:
    options = command_line(__doc__, seeds=1).parse_args()
    trials: dict[str, tuple[Callable[[Experiment], uq.Estimate], int | None]] = {
        "driver, 1 worker": (kill_the_driver, 1),
        "driver, 2 workers": (kill_the_driver, 2),
        "Dask workers": (kill_dask_workers, None),
    }
    for name in selected(trials, options):
        disturb, n_jobs = trials[name]
        with tempfile.TemporaryDirectory() as folder:
            experiment = Experiment(Path(folder), n_jobs, options.first_seed)
            row = {"Killed": name, **experiment.verdict(disturb(experiment))}
        report("benchmarks/simulators.md", "kills", row, options)


if __name__ == "__main__":
    main()
