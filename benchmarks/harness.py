"""Repeating a study over seeds, scoring it against the truth, and writing its table into the manual."""

import argparse
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

import uqlearn as uq

T = TypeVar("T")
ENGINEERING = ("truss", "two-masses", "portal", "lognormal-sum", "bar", "storeys", "duffing", "snap", "latch")
TEXTBOOK = [name for name in uq.problems.names() if not name.startswith(ENGINEERING)]
DOCS = Path(__file__).resolve().parent.parent / "docs"


@dataclass(frozen=True)
class Trial:
    """One run of one method."""

    value: float
    low: float
    high: float
    reliable: bool
    n_calls: int
    seconds: float


def trial(estimator: Any, problem: Any, **fit_params: Any) -> Trial:
    """Fit, estimate and time one of our estimators."""
    start = time.process_time()
    result = estimator.fit(problem, **fit_params).estimate()
    return Trial(result.value, *result.interval, result.reliable, result.n_calls, time.process_time() - start)


def over_seeds(task: Callable[[int], T], options: argparse.Namespace) -> list[T]:
    """Run task(seed) for each seed, each on one thread, spread over the workers."""

    def quietly(seed: int) -> T:
        with warnings.catch_warnings(), threadpool_limits(1):
            warnings.simplefilter("ignore")
            return task(seed)

    seeds = range(options.first_seed, options.first_seed + options.seeds)
    return Parallel(n_jobs=options.jobs)(delayed(quietly)(seed) for seed in seeds)


@dataclass(frozen=True)
class Score:
    """Errors and half-widths are relative to the truth; all but the last two fields are fractions."""

    rmse: float
    bias: float
    bias_std_error: float
    half_width: float
    coverage: float
    coverage_when_reliable: float
    flagged: float
    silently_wrong: float
    n_calls: float
    seconds: float


def score(trials: Sequence[Trial], truth: float, truth_error: float = 0.0) -> Score:
    """Compare trials with a truth whose own relative standard error is `truth_error`."""
    value, low, high = np.array([(run.value, run.low, run.high) for run in trials]).T / abs(truth)
    reliable = np.array([run.reliable for run in trials])
    error = value - np.sign(truth)
    covered = np.abs(error) <= np.hypot(np.where(error > 0, value - low, high - value), 2 * truth_error)
    half_width = (high - low) / 2
    wrong = ~covered & (np.abs(error) > 2 * np.hypot(half_width, 2 * truth_error))
    return Score(
        rmse=float(np.sqrt(np.mean(error**2))),
        bias=float(error.mean()),
        bias_std_error=float(error.std() / np.sqrt(len(error))),
        half_width=float(np.median(half_width)),
        coverage=float(covered.mean()),
        coverage_when_reliable=float(covered[reliable].mean()) if reliable.any() else np.nan,
        flagged=float(1 - reliable.mean()),
        silently_wrong=float(np.mean(reliable & wrong)),
        n_calls=float(np.mean([run.n_calls for run in trials])),
        seconds=float(np.median([run.seconds for run in trials])),
    )


def percent(fraction: float) -> str:
    """Format a fraction in per cent, to about two digits."""
    if np.isnan(fraction):
        return "–"
    size = abs(100 * fraction)
    return f"{100 * fraction:.{0 if size >= 10 or size == 0 else 1 if size >= 1 else 2}f}"


def command_line(description: str | None, *, seeds: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("only", nargs="*", help="run only the rows whose name contains one of these")
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--write", action="store_true", help="put the rows into the manual")
    return parser


def selected(names: Iterable[str], options: argparse.Namespace) -> list[str]:
    return [name for name in names if not options.only or any(part in name for part in options.only)]


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = models[0] if models else platform.machine()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"


def report(page: str, table: str, row: Mapping[str, object], options: argparse.Namespace) -> None:
    """Print a row and, with --write, put it in the page between ``<!-- table -->`` and ``<!-- end -->``.

    It replaces the row that has the same first cell, so a table can be refreshed piece by piece.
    """
    print("  ".join(f"{column}: {cell}" for column, cell in row.items()), flush=True)
    if not options.write:
        return
    path = DOCS / page
    opening, closing = f"<!-- {table} -->\n", "<!-- end -->"
    before, found, rest = path.read_text(encoding="utf-8").partition(opening)
    if not found:
        raise ValueError(f"{path} has no line {opening.strip()} to put the table under.")
    old, _, after = rest.partition(closing)
    header, new = (f"| {' | '.join(map(str, cells))} |" for cells in (row, row.values()))
    lines = [line for line in old.splitlines() if line.startswith("|")]
    kept = lines[2:] if lines[:1] == [header] else []
    rows = {line.split("|")[1]: line for line in [*kept, new]}
    body = "\n".join([header, "|---" * len(row) + "|", *rows.values()])
    path.write_text(
        f"{before}{opening}\n{body}\n\nMeasured on {hardware()}.\n{closing}{after}", encoding="utf-8"
    )
