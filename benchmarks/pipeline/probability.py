"""SurrogatePipeline and the plain swap: accuracy per true call, and whether "reliable" can be believed."""

import time
from functools import partial

from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

import uqlearn as uq
from benchmarks.harness import (
    TEXTBOOK,
    Trial,
    command_line,
    over_seeds,
    percent,
    report,
    score,
    selected,
    trial,
)
from benchmarks.problems import awkward, jumps, jumps_unseen, literature, unseen

# Problem and true calls.
ENGINEERING = [
    ("truss-10", 200),
    ("truss-10", 60),
    ("two-masses-8", 200),
    ("two-masses-8-rare", 200),
    ("two-masses-8-rare", 400),
    ("portal-7", 200),
    ("storeys-21", 200),
    ("frame-5", 150),
    ("lognormal-sum-100", 200),
    ("bar-100", 200),
]
# Problem, true calls and correction.
TEXTBOOK_ROWS = [
    ("four-branch-2", 70, "auto"),
    ("four-branch-2", 150, "auto"),
    ("oscillator-6", 150, "auto"),
    ("deep-10", 150, "auto"),
    ("flood-8", 150, "auto"),
    ("needle-rotated-30", 400, "auto"),
    ("four-branch-50", 400, "auto"),
    ("linear-100", 400, "auto"),
    ("parabola-100", 400, "auto"),
    ("ackley-100", 400, "auto"),
    ("portfolio-100", 400, "auto"),
    ("ackley-100", 4000, "always"),
    ("portfolio-100", 4000, "always"),
]
POOR = {
    "linear on four-branch-2": ("four-branch-2", LinearRegression()),
    "quadratic on flood-8": ("flood-8", uq.PolynomialChaos(degree=2)),
}


def load(name):
    return next(
        (group for group in (literature, unseen, jumps, jumps_unseen) if name in group.NAMES), awkward
    ).load(name)


def run_pipeline(name, options, seed):
    return trial(uq.SurrogatePipeline(random_state=seed, **options), load(name).problem)


def run_swap(name, options, seed):
    start = time.perf_counter()
    steps = make_pipeline(uq.SurrogateSwap(random_state=seed, **options), uq.CrossEntropy(random_state=seed))
    result = steps.fit(load(name).problem)[-1].estimate()
    return Trial(result.value, *result.interval, result.reliable, result.n_calls, time.perf_counter() - start)


def run_peer(name, budget, seed):
    from benchmarks.pipeline.peer import active_learning

    return active_learning(load(name).problem, budget, seed)


def studies():
    """Return each row's problem and task, by its table and label."""
    rows = {}
    for name, budget in ENGINEERING:
        rows[f"engineering/{name}, {budget} calls"] = name, partial(run_pipeline, name, {"budget": budget})
    for name, budget, correction in TEXTBOOK_ROWS:
        label = f"{name}, {budget} calls" + (", corrected" if correction == "always" else "")
        options = {"budget": budget, "correction": correction}
        rows[f"textbook/{label}"] = name, partial(run_pipeline, name, options)
    covered = [name for name, _, _ in TEXTBOOK_ROWS]
    others = {
        "literature": literature.NAMES,
        "unseen": unseen.NAMES,
        "catalogue": [name for name in TEXTBOOK if name not in covered],
        "awkward": awkward.NAMES,
        "jumps": jumps.NAMES,
        "blind": jumps_unseen.NAMES,
    }
    for table, names in others.items():
        rows |= {f"{table}/{name}": (name, partial(run_pipeline, name, {})) for name in names}
    for label, (name, surrogate) in POOR.items():
        for route, run in (("pipeline", run_pipeline), ("swap", run_swap)):
            rows[f"poor/{label}, {route}"] = name, partial(run, name, {"surrogate": surrogate})
    # The peer has no way to count a crash.
    for name, budget in ENGINEERING:
        if budget == 200:
            rows[f"openturns/{name}, {budget} calls"] = name, partial(run_peer, name, budget)
    return rows


def main():
    options = command_line(__doc__, seeds=20).parse_args()
    rows = studies()
    for key in selected(rows, options):
        (table, label), (name, task) = key.split("/", 1), rows[key]
        benchmark = load(name)
        result = score(over_seeds(task, options), benchmark.probability, benchmark.relative_error)
        intervals = {
            "Half-width": percent(result.half_width),
            "Reliable": percent(1 - result.flagged),
            "Of which cover": percent(result.coverage_when_reliable),
            "Silently wrong": percent(result.silently_wrong),
        }
        row = {
            "Problem": label,
            "RMSE": percent(result.rmse),
            **({} if table == "openturns" else intervals),
            "Calls": f"{result.n_calls:.0f}",
            "Seconds": f"{result.seconds:.1f}",
            "Seeds": options.seeds,
        }
        report("benchmarks/pipeline.md", table, row, options)


if __name__ == "__main__":
    main()
