"""An external solver on a Dask cluster, interrupted part of the way through and then resumed.

How likely is a cooling fin to run above 110 °C? Needs ``pip install ".[dask]"``.
"""

import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

import joblib
from distributed import Client, LocalCluster

import uqlearn as uq

DATA = Path(__file__).parent / "data"

inputs = uq.Inputs(
    {
        "thickness": uq.marginal("normal", mean=2e-3, cov=0.05),
        "convection": uq.marginal("lognormal", mean=25, cov=0.12),
        "ambient": uq.marginal("normal", mean=25, std=5),
        "power": uq.marginal("lognormal", mean=110, cov=0.08),
    }
)


def make_solver(store: Path) -> uq.Command:
    return uq.Command(
        [sys.executable, "-S", DATA / "fin_solver.py", "fin.inp"],
        templates=[DATA / "fin.inp"],
        output="ROOT TEMPERATURE",
        output_file="fin.out",
        name="fin",
        store=store,
        timeout=60,
        retries=1,
    )


def study(solver: uq.Command) -> uq.Estimate:
    problem = uq.Problem(solver, inputs, above=110)
    with joblib.parallel_config(backend="dask"):
        return uq.CrossEntropy(budget=500, random_state=0).fit(problem).estimate()


def press_ctrl_c(solver: uq.Command, after_runs: int) -> None:
    while solver.n_calls < after_runs:
        time.sleep(0.01)
    signal.raise_signal(signal.SIGINT)


def main() -> None:
    # On SLURM, dask_jobqueue.SLURMCluster takes the place of this line.
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster), tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "runs.sqlite")

        solver = make_solver(store)
        # A shell starts a background job deaf to Ctrl-C.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Thread(target=press_ctrl_c, args=(solver, 200), daemon=True).start()
        try:
            study(solver)
        except KeyboardInterrupt:
            print(f"Interrupted, with {len(solver.runs())} runs in the store.")

        # As if the script were started again: only the file is left of the first attempt.
        solver = make_solver(store)
        result = study(solver)
        print(f"Resumed: {solver.n_calls} of the {result.n_calls} runs were new.\n")
        print(result, solver.runs().tail(3), sep="\n\n")


if __name__ == "__main__":
    main()
