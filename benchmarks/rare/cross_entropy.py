"""CrossEntropy: the default's accuracy and cost, the published variants, and OpenTURNS beside them."""

import argparse
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial

import numpy as np

import uqlearn as uq
from benchmarks.harness import (
    ENGINEERING,
    Trial,
    command_line,
    over_seeds,
    percent,
    report,
    score,
    selected,
    trial,
)
from benchmarks.problems import many_inputs as problems

PAGE = "benchmarks/cross-entropy.md"
# The best RMSE in El Masri's thesis, in per cent.
CATALOGUE = {
    "linear-30": 2.6,
    "linear-100": 4.4,
    "linear-300": 7.3,
    "deep-10": "–",
    "parabola-30": 5.2,
    "parabola-100": 7.2,
    "parabola-300": 29,
    "needle-30": 2.4,
    "needle-100": 3.8,
    "needle-300": "fails",
    "needle-rotated-30": "–",
    "portfolio-30": 7.2,
    "portfolio-100": 7.1,
    "portfolio-250": 60,
    "ackley-30": 7.6,
    "ackley-100": 10,
    "ackley-200": 9.1,
    "four-branch-2": "–",
    "four-branch-50": "–",
    "bowl-100": "–",
    "oscillator-6": "–",
    "flood-8": "–",
}
SMALL = [
    ("four-branch-2", 1000),
    ("linear-30", 1000),
    ("oscillator-6", 1000),
    ("flood-8", 1000),
    ("parabola-100", 1000),
    ("ackley-30", 1000),
    ("four-branch-50", 1000),
    ("four-branch-2", 300),
    ("linear-30", 300),
    ("oscillator-6", 300),
]
VARIANTS = {
    "iCE-m*": {"projection": "mean"},
    "CE-m*": {"projection": "mean", "levels": "quantile"},
    "iCE diagonal": {"family": "diagonal"},
    "CE diagonal": {"family": "diagonal", "levels": "quantile"},
    "iCE-P": {"projection": "eigen"},
    "CE-P": {"projection": "eigen", "levels": "quantile"},
    "iCE": {"family": "gaussian", "projection": None},
    "CE": {"family": "gaussian", "projection": None, "levels": "quantile"},
}
_FOUR = ("iCE-m*", "CE-m*", "iCE diagonal", "CE diagonal")
# By problem: the variants, their published RMSE, and their points a level.
PUBLISHED = {
    "linear-30": (_FOUR, (2.6, 4.6, 5.1, 5.8), (2700, 2700, 3700, 3400)),
    "linear-100": (_FOUR, (4.6, 4.4, 6.8, 7.4), (2900, 2700, 3700, 3600)),
    "linear-300": (_FOUR, (7.3, 13, 11, 28), (4000, 2700, 3700, 3700)),
    "portfolio-100": (_FOUR, (8.5, 8.4, 7.1, 14), (3000, 2700, 2700, 2700)),
    "ackley-100": (_FOUR, (13, 29, 10, 21), (2700, 2200, 2700, 2700)),
    "parabola-100": (_FOUR, (11, 28, 7.2, 87), (2700, 1900, 2600, 2000)),
    "needle-30": (("iCE-P", "CE-P"), (2.4, 2.8), (5000, 5000)),
    "needle-100": (("iCE-P", "CE-P"), (3.8, 12), (5000, 5000)),
}
COLLAPSING = ("linear-30", "linear-100", "parabola-30", "four-branch-50")
AGAINST_PEER = (
    "four-branch-2",
    "oscillator-6",
    "linear-30",
    "parabola-30",
    "needle-rotated-30",
    "four-branch-50",
)
# Each runs in a process of its own, which prints its peak memory.
LARGE = ("linear-1000", "parabola-1000", "four-branch-1000")
_LARGE_RUN = """
import resource
from benchmarks.rare.cross_entropy import run_ours
run = run_ours({name!r}, {{"budget": 30_000}}, 0)
print(run.value, run.seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def run_ours(name, options, seed):
    """Run CrossEntropy, and leave the model's own time out of the seconds."""
    problem, spent = problems.load(name).problem, []

    def timed(X):
        start = time.perf_counter()
        outputs = problem.model.func(X)
        spent.append(time.perf_counter() - start)
        return outputs

    watched = uq.Problem(timed, problem.inputs, above=problem.above, below=problem.below)
    run = trial(uq.CrossEntropy(random_state=seed, **options), watched)
    return replace(run, seconds=run.seconds - sum(spent))


def run_peer(method, name, seed):
    from benchmarks.rare import cross_entropy_peers

    return cross_entropy_peers.run(method, problems.load(name).problem, seed)


def scored(name, task, options):
    benchmark = problems.load(name)
    result = score(over_seeds(task, options), benchmark.probability, benchmark.relative_error)
    return {
        "RMSE %": percent(result.rmse),
        "Bias %": f"{percent(result.bias)} ± {percent(result.bias_std_error)}",
        "Covered %": percent(result.coverage),
        "Flagged %": percent(result.flagged),
        "Silently wrong %": percent(result.silently_wrong),
        "Calls": f"{result.n_calls:.0f}",
        "Seconds": f"{result.seconds:.2f}",
        "Seeds": options.seeds,
    }


def ours(name, settings, columns, options):
    return {**columns, **scored(name, partial(run_ours, name, settings), options)}


def peer(name, method, options):
    fewer = argparse.Namespace(**{**vars(options), "seeds": options.peer_seeds})
    return scored(name, partial(run_peer, method, name) if method else partial(run_ours, name, {}), fewer)


def run_published(name, variant, size, seed):
    """As in the thesis, the estimate is that of the level which reaches the threshold, ten at most."""
    start = time.perf_counter()
    sampler = uq.CrossEntropy(level_size=size, budget=10 * size, random_state=seed, **VARIANTS[variant])
    last = sampler.fit(problems.load(name).problem).convergence_[-1]
    return Trial(last["value"], *last["interval"], True, last["n_calls"], time.perf_counter() - start)


def published(name, variant, rmse, size, options):
    row = scored(name, partial(run_published, name, variant, size), options)
    measured = {column: row[column] for column in ("RMSE %", "Bias %", "Covered %", "Calls", "Seeds")}
    return {
        "Level size": size,
        "Ratio": f"{float(row['RMSE %']) / rmse:.2f}",
        "Published %": rmse,
        **measured,
    }


def collapse(name, variant, options):
    runs, truth = (
        over_seeds(partial(run_ours, name, VARIANTS[variant]), options),
        problems.load(name).probability,
    )
    flags = [not run.reliable for run in runs if abs(run.value / truth - 1) > 0.5]
    share = percent(np.mean(flags)) if flags else "–"
    return {"Runs": len(runs), "Over 50% off": len(flags), "Of those, flagged %": share}


def large(name, options):
    command = [sys.executable, "-c", _LARGE_RUN.format(name=name)]
    value, seconds, peak = map(float, subprocess.check_output(command).split())
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    error = value / problems.load(name).probability - 1
    return {"Error %": percent(error), "Seconds": f"{seconds:.1f}", "Peak MB": f"{megabytes:.0f}"}


def studies():
    """Return the function that measures each row, by "table/label"."""
    rows = {}
    for name, thesis in CATALOGUE.items():
        rows[f"catalogue/{name}"] = partial(ours, name, {}, {"Thesis %": thesis})
    for name in uq.problems.names():
        if name.startswith(ENGINEERING):
            rows[f"engineering/{name}"] = partial(ours, name, {}, {})
    for name, budget in SMALL:
        rows[f"small/{name}, {budget} calls"] = partial(ours, name, {"budget": budget}, {})
    for name in problems.NAMES:
        rows[f"awkward/{name}"] = partial(ours, name, {}, {})
    for name, columns in PUBLISHED.items():
        for variant, rmse, size in zip(*columns, strict=True):
            rows[f"published/{name}, `{variant}`"] = partial(published, name, variant, rmse, size)
    for name in COLLAPSING:
        for variant in ("CE", "iCE"):
            rows[f"collapse/{name}, {variant}"] = partial(collapse, name, variant)
    for name in AGAINST_PEER:
        rows[f"peer/{name}, ours"] = partial(peer, name, None)
        for method in ("cross-entropy", "subset", "FORM and sampling"):
            rows[f"peer/{name}, OpenTURNS {method}"] = partial(peer, name, method)
    for name in LARGE:
        rows[f"large/{name}"] = partial(large, name)
    return rows


def main():
    parser = command_line(__doc__, seeds=50)
    parser.add_argument("--peer-seeds", type=int, default=10)
    options, rows = parser.parse_args(), studies()
    for key in selected(rows, options):
        table, label = key.split("/")
        report(PAGE, table, {"Problem": label, **rows[key](options)}, options)


if __name__ == "__main__":
    main()
