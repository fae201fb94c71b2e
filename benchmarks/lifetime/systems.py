"""Limit states, systems and service lives from a few runs, beside OpenTURNS on the model itself."""

import resource
import time
from functools import partial

import numpy as np

import uqlearn as uq
from benchmarks.harness import Trial, command_line, over_seeds, percent, report, score, selected
from benchmarks.problems.systems import BLIND, CASES, GIRDER, Case, folded
from uqlearn.problems import Benchmark

PAGE = "benchmarks/systems.md"
PEERS = [
    "fault-tree-7, SystemFORM",
    *(f"{name}, subset sampling" for name in CASES if "apart" not in name and "inspected" not in name),
]


def ours(name: str, seed: int) -> list[Trial]:
    case, start = (CASES | BLIND)[name], time.process_time()
    if case.times is None:
        result = uq.SurrogatePipeline(budget=case.budget, random_state=seed).fit(case.problem).estimate()
    elif case.options:
        inspection = uq.CalibrationProblem(
            lambda rate: 20 * rate, {"rate": GIRDER["rate"]}, [0.13], noise=0.02
        )
        calibration = uq.BayesianCalibration(budget=40, random_state=seed).fit(inspection)
        result = calibration.lifetime(case.problem, case.times, budget=case.budget, **case.options)
    else:
        result = uq.Study(case.problem, random_state=seed).lifetime(case.times, budget=case.budget)
    figures, seconds = np.reshape([result.value, *result.interval], (3, -1)), time.process_time() - start
    steps = [0 if when is None else np.abs(case.times - when).argmin() for when in case.truths]
    return [Trial(*figures[:, step], result.reliable, result.n_calls, seconds) for step in steps]


def subset(case: Case, seed: int) -> Trial:
    from benchmarks.rare import reliability_peer

    when, (truth, _) = list(case.truths.items())[-1]
    return reliability_peer.subset(Benchmark("", folded(case, when), truth, "sampling"), seed)


def system_form(case: Case, seed: int) -> Trial:
    """Each member is an event, and the system a union of their intersections. A point counts once."""
    import openturns as ot

    from uqlearn.core import Evaluator

    evaluator, known, start = Evaluator(case.problem, 10**9), {}, time.process_time()

    def margins(u):
        if tuple(u) not in known:
            known[tuple(u)] = evaluator.margins_of(evaluator.run_standard(np.array([u])))[0]
        return known[tuple(u)]

    dim = evaluator.dim
    vector, width = ot.RandomVector(ot.Normal(dim)), len(margins(np.zeros(dim)))
    members = [ot.PythonFunction(dim, 1, lambda u, k=k: [margins(u)[k]]) for k in range(width)]
    events = [
        ot.ThresholdEvent(ot.CompositeRandomVector(each, vector), ot.GreaterOrEqual(), 0.0)
        for each in members
    ]
    ways = [ot.IntersectionEvent([events[k] for k in way]) for way in evaluator.event.cut_sets(width)]
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0.0] * dim)
    algorithm = ot.SystemFORM(solver, ot.UnionEvent(ways))
    algorithm.run()
    return Trial(
        algorithm.getResult().getEventProbability(),
        np.nan,
        np.nan,
        True,
        len(known),
        time.process_time() - start,
    )


def many_outputs() -> dict[str, object]:
    """The deflection of a beam at 500 points, under ten loads."""
    x = np.linspace(0, 1, 500)
    shapes = np.sin(np.pi * np.outer(np.arange(1, 11), x)) / np.arange(1, 11)[:, None]
    inputs = uq.Inputs.standard_normal(12)

    def model(X):
        return np.exp(0.2 * X[:, 10:11]) * ((1 + 0.3 * X[:, :10]) @ shapes) / (1 + 0.1 * np.tanh(X[:, 11:]))

    start = time.process_time()
    result = uq.Study(
        uq.Problem(model, inputs, above=4.5, system="any"), target_relative_error=1e-9
    ).probability(budget=200)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    return {
        "Outputs": 500,
        "Calls": result.n_calls,
        "Seconds": f"{seconds:.0f}",
        "Peak memory of the process, MB": f"{peak:.0f}",
    }


def main() -> None:
    options = command_line(__doc__, seeds=20).parse_args()
    if selected(["many outputs"], options):
        report(PAGE, "many", many_outputs(), options)
    for key in selected(
        [*(f"systems/{name}" for name in CASES), *(f"blind/{name}" for name in BLIND)], options
    ):
        table, name = key.split("/")
        trials, truths = over_seeds(partial(ours, name), options), (CASES | BLIND)[name].truths
        for (when, truth), own in zip(truths.items(), zip(*trials, strict=True), strict=True):
            result = score(own, *truth)
            row = {
                "Problem": name if when is None else f"{name}, by {when}",
                "RMSE": percent(result.rmse),
                "Half-width": percent(result.half_width),
                "Reliable": percent(1 - result.flagged),
                "Of which cover": percent(result.coverage_when_reliable),
                "Silently wrong": percent(result.silently_wrong),
                "Calls": f"{result.n_calls:.0f}",
                "Seconds": f"{result.seconds:.0f}",
            }
            report(PAGE, table, row | {"Seeds": options.seeds}, options)
    for key in selected([f"openturns/{label}" for label in PEERS], options):
        name, _, method = (label := key.split("/")[1]).rpartition(", ")
        task = partial(system_form if method == "SystemFORM" else subset, case := CASES[name])
        result = score(over_seeds(task, options), *list(case.truths.values())[-1])
        row = {
            "Problem": label,
            "RMSE": percent(result.rmse),
            "Calls": f"{result.n_calls:.0f}",
            "Seeds": options.seeds,
        }
        report(PAGE, "openturns", row, options)


if __name__ == "__main__":
    main()
