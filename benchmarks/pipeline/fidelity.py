"""The true runs that the pipeline needs on `two-masses-8`, alone and beside cheap models."""

import numpy as np

import uqlearn as uq
from benchmarks.harness import command_line, over_seeds, percent, report, score, selected, trial

BUDGETS = {"none": (100, 120, 140), "biased": (40, 50), "useless": (120, 140)}
ROWS = [(name, budget) for name, budgets in BUDGETS.items() for budget in budgets]
# The cheap model has half as much damping again, a secondary system that is 20% smaller, and 10% less load.
BIAS = np.array([1, 0.8, 1, 0.8, 1.5, 1.5, 0.9, 1])


def useless(X):
    return np.sin(1e3 * X[:, 0] * X[:, 2]) + X[:, 6] / 100


def main():
    options = command_line(__doc__, seeds=20).parse_args()
    case = uq.problems.load("two-masses-8")
    force = case.problem.model.func
    models = {"none": None, "biased": lambda X: force(X * BIAS), "useless": useless}
    for name, budget in ROWS:
        if not selected([label := f"{name}, {budget} calls"], options):
            continue

        def run(seed, cheap=models[name], budget=budget):
            pipeline = uq.SurrogatePipeline(budget=budget, low_fidelity=cheap, random_state=seed)
            return trial(pipeline, case.problem)

        trials = over_seeds(run, options)
        found = score(trials, case.probability, case.relative_error)
        row = {
            "Cheap model": label,
            "RMSE": percent(found.rmse),
            "Median error": percent(np.median([abs(each.value / case.probability - 1) for each in trials])),
            "Reliable": percent(1 - found.flagged),
            "Of which cover": percent(found.coverage_when_reliable),
            "Seeds": options.seeds,
        }
        report("benchmarks/pipeline.md", "fidelity", row, options)


if __name__ == "__main__":
    main()
