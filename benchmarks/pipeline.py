"""SurrogatePipeline and the plain swap: accuracy per true call, and whether "reliable" can be believed."""

import time
from functools import partial

from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

import uqlearn as uq
from benchmarks import awkward
from benchmarks.harness import Trial, command_line, over_seeds, percent, report, score, selected, trial

# Problem, true calls, correction, and the RMSE aimed at in per cent.
TARGETS = [
    ("four-branch-2", 70, "auto", 1.5),
    ("four-branch-2", 150, "auto", 0.5),
    ("oscillator-6", 150, "auto", 0.5),
    ("deep-10", 150, "auto", 0.5),
    ("flood-8", 150, "auto", 2),
    ("linear-100", 400, "auto", 2),
    ("parabola-100", 400, "auto", 2),
    ("ackley-100", 400, "auto", "–"),
    ("portfolio-100", 400, "auto", "–"),
    ("ackley-100", 4000, "always", 12),
    ("portfolio-100", 4000, "always", 12),
]
POOR = {
    "linear on four-branch-2": ("four-branch-2", LinearRegression()),
    "quadratic on flood-8": ("flood-8", uq.PolynomialChaos(degree=2)),
}


def run_pipeline(name, options, seed):
    return trial(uq.SurrogatePipeline(random_state=seed, **options), awkward.load(name).problem)


def run_swap(name, options, seed):
    start = time.perf_counter()
    steps = make_pipeline(uq.SurrogateSwap(random_state=seed, **options), uq.CrossEntropy(random_state=seed))
    result = steps.fit(awkward.load(name).problem)[-1].estimate()
    return Trial(result.value, *result.interval, result.reliable, result.n_calls, time.perf_counter() - start)


def studies():
    """Return each row's table, problem, task and extra columns, by its label."""
    rows = {}
    for name, budget, correction, target in TARGETS:
        label = f"{name}, {budget} calls" + (", corrected" if correction == "always" else "")
        task = partial(run_pipeline, name, {"budget": budget, "correction": correction})
        rows[f"targets/{label}"] = name, task, {"Target": target}
    for name in uq.problems.names():
        if name not in [target[0] for target in TARGETS]:
            rows[f"catalogue/{name}"] = name, partial(run_pipeline, name, {}), {}
    for name in awkward.NAMES:
        rows[f"awkward/{name}"] = name, partial(run_pipeline, name, {}), {}
    for label, (name, surrogate) in POOR.items():
        for route, run in (("pipeline", run_pipeline), ("swap", run_swap)):
            rows[f"poor/{label}, {route}"] = name, partial(run, name, {"surrogate": surrogate}), {}
    return rows


def main():
    options = command_line(__doc__, seeds=30).parse_args()
    rows = studies()
    for key in selected(rows, options):
        (table, label), (name, task, extra) = key.split("/"), rows[key]
        benchmark = awkward.load(name)
        result = score(over_seeds(task, options), benchmark.probability, benchmark.relative_error)
        row = {
            "Problem": label,
            "RMSE": percent(result.rmse),
            **extra,
            "Half-width": percent(result.half_width),
            "Reliable": percent(1 - result.flagged),
            "Of which cover": percent(result.coverage_when_reliable),
            "Silently wrong": percent(result.silently_wrong),
            "Calls": f"{result.n_calls:.0f}",
            "Seconds": f"{result.seconds:.1f}",
            "Seeds": options.seeds,
        }
        report("benchmarks/pipeline.md", table, row, options)


if __name__ == "__main__":
    main()
