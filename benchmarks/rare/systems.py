"""Parts that fail and first passage: CrossEntropy and the pipeline, beside OpenTURNS's subset sampling."""

import math
import time
from dataclasses import replace
from functools import partial

import uqlearn as uq
from benchmarks.harness import command_line, over_seeds, percent, report, score, selected, trial
from benchmarks.problems import parts_and_vibrations as problems

PAGE, BUDGET = "benchmarks/cross-entropy.md", 8000
ON_A_SURROGATE = ("adequacy-14",)


def ours(kind, name, seed):
    start, run = time.process_time(), trial(kind(random_state=seed), problems.load(name).problem)
    return replace(run, seconds=time.process_time() - start)


def subset(name, seed):
    """Its levels are sized from the true probability, so that it takes about as many calls as we do."""
    from benchmarks.rare import cross_entropy_peers

    benchmark, start = problems.load(name), time.process_time()
    size = 100 * round(BUDGET / math.ceil(-math.log10(benchmark.probability)) / 100)
    run = cross_entropy_peers.run("subset", benchmark.problem, seed, level_size=size)
    return replace(run, seconds=time.process_time() - start)


def studies():
    """Return the problem and the task of each row."""
    rows = {}
    for name in problems.NAMES:
        rows[f"{name}: `CrossEntropy`"] = name, partial(ours, uq.CrossEntropy, name)
        if name in ON_A_SURROGATE:
            rows[f"{name}: pipeline"] = name, partial(ours, uq.SurrogatePipeline, name)
        # With a thousand inputs it takes minutes for a seed, and many gigabytes.
        if not name.startswith("damper-1000"):
            rows[f"{name}: OpenTURNS subset"] = name, partial(subset, name)
    return rows


def main():
    options, rows = command_line(__doc__, seeds=20).parse_args(), studies()
    for label in selected(rows, options):
        name, task = rows[label]
        benchmark = problems.load(name)
        result = score(over_seeds(task, options), benchmark.probability, benchmark.relative_error)
        row = {
            "Problem and method": label,
            "RMSE %": percent(result.rmse),
            "Half-width %": percent(result.half_width),
            "Flagged %": percent(result.flagged),
            "Covered, of the rest %": percent(result.coverage_when_reliable),
            "Calls": f"{result.n_calls:.0f}",
            "Seconds": f"{result.seconds:.1f}",
            "Seeds": options.seeds,
        }
        report(PAGE, "systems", row, options)


if __name__ == "__main__":
    main()
