"""The manual's SLURM recipe on a real one-node Slurm: queued jobs, a cancelled job and a resubmitted driver.

It starts its own munged, slurmctld and slurmd on the loopback address, in a temporary folder, and must run
as root. Needs ``apt-get install slurm-wlm munge`` and ``pip install ".[bench,dask]"``.
"""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import joblib

import uqlearn as uq
from benchmarks.harness import command_line, report, selected

BUDGET, JOBS = 300, 2
# Each execution is noted in a log that owes nothing to the store, with the threads that the solver saw.
SOLVER = 'sleep 0.05; echo "$0 ${OMP_NUM_THREADS:-any}" >> "$LOG"; awk "BEGIN { print $0 + $1 }"'
CONFIGURATION = """
ClusterName=trial
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.socket
SlurmUser=root
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
SlurmctldLogFile={folder}/controller.log
SlurmdLogFile={folder}/node.log
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
MailProg=/bin/true
KillWait=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=6 RealMemory=8000
PartitionName=compute Nodes={host} Default=YES State=UP
PartitionName=drivers Nodes={host} State=UP
"""


def ask(*args: str) -> str:
    return subprocess.run(args, capture_output=True, text=True).stdout.strip()


def wait_until(condition: Callable[[], object], seconds: float = 180) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("Slurm did not get there in time.")
        time.sleep(0.1)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def slurm(folder: Path) -> Iterator[None]:
    folder.chmod(0o755)
    ports = {"controller_port": free_port(), "node_port": free_port()}
    (folder / "slurm.conf").write_text(
        CONFIGURATION.format(host=socket.gethostname().split(".")[0], folder=folder, **ports)
    )
    (key := folder / "munge.key").touch(0o600)
    key.write_bytes(os.urandom(128))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    files = [
        f"--{name}={folder}/munge.{name.partition('-')[0]}"
        for name in ("socket", "key-file", "pid-file", "seed-file")
    ]
    with ExitStack() as stack:
        for daemon in (["munged", "--foreground", *files], ["slurmctld", "-D"], ["slurmd", "-D"]):
            process = stack.enter_context(subprocess.Popen(daemon, stderr=subprocess.DEVNULL))
            stack.callback(process.terminate)
            wait_until((folder / "munge.socket").exists, 10)
        wait_until(lambda: ask("sinfo", "-h", "-p", "compute", "-o", "%t") == "idle", 60)
        try:
            yield
        finally:
            cancel_all()


def jobs(partition: str, state: str) -> list[str]:
    return ask("squeue", "-h", "-p", partition, "-t", state, "-o", "%i").split()


def cancel_all() -> None:
    ask("scancel", "--user=root")
    wait_until(lambda: not ask("squeue", "-h"))


def study(folder: Path, **options: object) -> tuple[uq.Estimate, uq.Model]:
    args = ["sh", "-c", SOLVER, "{{x1}}", "{{x2}}"]
    model = uq.Command(args, env={"LOG": str(folder / "executions")}, workdir=folder / "work", **options)
    problem = uq.Problem(model, uq.Inputs.standard_normal(2), above=2)
    return uq.CrossEntropy(budget=BUDGET, random_state=0).fit(problem).estimate(), model


def drive(folder: Path) -> None:
    """The manual's recipe, but for the addresses and sizes."""
    from dask_jobqueue import SLURMCluster
    from distributed import Client

    cluster = SLURMCluster(
        queue="compute",
        cores=1,
        processes=1,
        job_cpu=2,
        memory="1GB",
        walltime="00:10:00",
        death_timeout=20,
        log_directory=str(folder),
        worker_extra_args=["--host 127.0.0.1", "--no-dashboard", "--dashboard-address 127.0.0.1:0"],
        scheduler_options={"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False},
    )
    cluster.scale(jobs=JOBS)
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        result, model = study(folder, store=folder / "runs.sqlite")
    outcome = {"result": result.to_dict(), "failed": int(model.runs().error.notna().sum())}
    (folder / "outcome.json").write_text(json.dumps(outcome))


def submit(folder: Path) -> str:
    command = f"{sys.executable} -m benchmarks.models.slurm --drive {folder}"
    return ask("sbatch", "--parsable", "-p", "drivers", "-o", f"{folder}/driver-%j.log", "--wrap", command)


def executions(folder: Path) -> list[list[str]]:
    log = folder / "executions"
    return [line.split() for line in log.read_text().splitlines()] if log.exists() else []


def queued(folder: Path) -> None:
    ask("scontrol", "update", "PartitionName=compute", "State=DOWN")
    submit(folder)
    wait_until(lambda: len(jobs("compute", "PENDING")) == JOBS)
    time.sleep(15)
    assert not executions(folder)
    ask("scontrol", "update", "PartitionName=compute", "State=UP")


def cancelled(folder: Path) -> None:
    submit(folder)
    wait_until(lambda: len(executions(folder)) > BUDGET / 3 and len(jobs("compute", "RUNNING")) == JOBS)
    ask("scancel", jobs("compute", "RUNNING")[0])


def resubmitted(folder: Path) -> None:
    driver = submit(folder)
    wait_until(lambda: len(executions(folder)) > BUDGET / 2)
    ask("scancel", driver)
    wait_until(lambda: driver not in ask("squeue", "-h", "-o", "%i").split())
    submit(folder)


def main() -> None:
    parser = command_line(__doc__, seeds=1)
    parser.add_argument("--drive", type=Path, help="be the driver of one study, in this folder")
    options = parser.parse_args()
    if options.drive:
        return drive(options.drive)
    mishaps = {
        "Jobs queued for 15 s": queued,
        "A job cancelled in mid-batch": cancelled,
        "The driver cancelled and resubmitted": resubmitted,
    }
    with tempfile.TemporaryDirectory() as name, slurm(root := Path(name)):
        undisturbed = json.loads(json.dumps(study(root, n_jobs=4)[0].to_dict()))
        for label in selected(mishaps, options):
            mishaps[label](folder := Path(tempfile.mkdtemp(dir=root)))
            wait_until(lambda: not ask("squeue", "-h", "-p", "drivers"))
            if not (folder / "outcome.json").exists():
                raise RuntimeError("".join(log.read_text() for log in folder.glob("driver-*.log")))
            outcome, made = json.loads((folder / "outcome.json").read_text()), executions(folder)
            row = {
                "Mishap": label,
                "Same result": "yes" if repr(outcome["result"]) == repr(undisturbed) else "no",
                "Stored as failed": outcome["failed"],
                "Runs repeated": len(made) - len({point for point, _ in made}),
                "Solver's thread limit": ", ".join(sorted({limit for _, limit in made})),
            }
            report("benchmarks/simulators.md", "slurm", row, options)
            cancel_all()
    return None


if __name__ == "__main__":
    main()
