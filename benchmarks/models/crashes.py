"""Killing a driver or a Dask worker, or filling the disk, at random moments: is any run lost?"""

import multiprocessing
import os
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import joblib
import numpy as np

import uqlearn as uq
from benchmarks.harness import command_line, report, selected

BUDGET = 2000
N_DRIVER_KILLS, N_WORKER_KILLS, N_FULL_DISKS = 20, 2, 5
# A disk with more free space than this is not one that was made to be filled.
SMALL_DISK_BYTES = 2**26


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
            "Times": len(self.snapshots),
            "Same result": "yes" if result == undisturbed else "no",
            "Stored runs paid again": len(repeated),
            "Runs repeated in all": len(executed) - result.n_calls,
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


def fill_the_disk(disk: Path, experiment: Experiment) -> uq.Estimate:
    def fill_at_random() -> None:
        experiment.wait_for_random_moment(N_FULL_DISKS + 1)
        with suppress(OSError), ballast.open("wb", buffering=0) as file:
            # Whatever the store frees is taken too, until the study has given up.
            while not stopped.wait(0.001):
                with suppress(OSError):
                    file.write(bytes(SMALL_DISK_BYTES // 16))

    with tempfile.TemporaryDirectory(dir=disk) as folder:
        experiment.store, ballast = Path(folder, "runs.sqlite"), Path(folder, "ballast")
        for _ in range(N_FULL_DISKS):
            stopped, filler = threading.Event(), threading.Thread(target=fill_at_random, daemon=True)
            filler.start()
            with suppress(uq.StoreError):
                experiment.study()
                raise AssertionError("The study ended before the disk was full.")
            stopped.set()
            filler.join()
            ballast.unlink()
            experiment.take_snapshot()
        return experiment.study()


def main() -> None:
    parser = command_line(__doc__, seeds=1)
    parser.add_argument("--small-disk", type=Path, help="an empty file system of 16 MB or so, to be filled")
    options = parser.parse_args()
    trials: dict[str, tuple[Callable[[Experiment], uq.Estimate], int | None]] = {
        "Driver killed, 1 worker": (kill_the_driver, 1),
        "Driver killed, 2 workers": (kill_the_driver, 2),
        "Dask worker killed": (kill_dask_workers, None),
    }
    if options.small_disk:
        if shutil.disk_usage(options.small_disk).free > SMALL_DISK_BYTES:
            parser.error(f"--small-disk must have under {SMALL_DISK_BYTES >> 20} MB free")
        trials["Disk full"] = (partial(fill_the_disk, options.small_disk), 1)
    for name in selected(trials, options):
        disturb, n_jobs = trials[name]
        with tempfile.TemporaryDirectory() as folder:
            experiment = Experiment(Path(folder), n_jobs, options.first_seed)
            row = {"Mishap": name, **experiment.verdict(disturb(experiment))}
        report("benchmarks/simulators.md", "kills", row, options)


if __name__ == "__main__":
    main()
