"""What each adjustment and veto of the learning loop is worth: the same seeds with it and without it."""

import math
from functools import partial
from unittest import mock

import numpy as np
from scipy import stats
from sklearn.linear_model import LinearRegression

import uqlearn as uq
from benchmarks.harness import Trial, command_line, over_seeds, percent, report, score, selected, trial
from benchmarks.pipeline.probability import load
from uqlearn.learning import Measurement
from uqlearn.problems import Benchmark

sf = stats.norm.sf


def normal(name: str, func, dim: int, above: float, probability: float) -> Benchmark:
    return Benchmark(
        name, uq.Problem(func, uq.Inputs.standard_normal(dim), above=above), probability, "exact"
    )


def island(X):
    return X[:, 0] + 6.0 * ((np.abs(X[:, 0]) < 1) & (X[:, 1] > 2.5))


def resonance(X):
    return X[:, 0] + np.maximum(1 - np.abs(X[:, 0] - 3), 0)


PLATEAU = normal("an output clipped at the threshold", lambda X: np.minimum(X[:, 0], 3), 2, 3, sf(3))
ISLAND = normal("an island of failure", island, 2, 4, sf(4) + (1 - 2 * sf(1)) * sf(2.5))
BENT = normal("given runs along one line", lambda X: X[:, 0] - X[:, 1] + X[:, 2], 3, 4, sf(4 / math.sqrt(3)))
BUMP = normal("given runs either side of a resonance", resonance, 2, 3, sf(2.5))


def pipeline(case: Benchmark, options: dict, seed: int) -> Trial:
    runs = None
    if options.get("budget") == 0:
        X = np.random.default_rng(seed).uniform(-5, 5, (80, 2))
        X = X[:, [0, 0, 1]] if case.name == BENT.name else X[np.abs(X[:, 0] - 3) > 1]
        runs = X, case.problem.model(X)
    return trial(uq.SurrogatePipeline(random_state=seed, **options), case.problem, runs=runs)


def unchanged(measurement: Measurement, *_: object) -> Measurement:
    return measurement


LINE, NEVER = {"surrogate": LinearRegression()}, {"correction": "never"}
# By what it does: the module and the name, what replaces that, the problem and the pipeline's options.
ROWS = {
    "Counts correlated errors as few": (
        "boundary._measure._independent_errors",
        lambda *_: None,
        "absorber-2",
        {"budget": 70, "surrogate": uq.WarpedKriging(), **NEVER},
    ),
    "Takes the spread from the forecasts too": (
        "boundary._measure._forecast_spread",
        lambda *_: 0.0,
        "slope-12",
        {},
    ),
    "Caps what one run adds": (
        "boundary._measure._capped",
        lambda changes: changes,
        "two-masses-8",
        {"budget": 100, **NEVER},
    ),
    "Leaves out runs from an abandoned boundary": (
        "boundary._measure._in_band",
        lambda margins, _: margins == margins,
        "two-masses-8",
        {"budget": 100, **NEVER},
    ),
    "Allows for rounding": (
        "boundary._measure._with_step",
        unchanged,
        "stairs-4",
        {**LINE, **NEVER, "budget": 600, "batch_size": 150},
    ),
    "Allows for holes among the failures": (
        "boundary._verdict.by_holes",
        lambda *_: Measurement.about(1.0, 0.0),
        "frame-5, ten times rarer",
        {},
    ),
    "Flags an interval over 20%": (
        "boundary._verdict.MAX_HALF_WIDTH",
        math.inf,
        "portfolio-30",
        {"budget": 100, **NEVER},
    ),
    "Flags a classifier that was lately wider": ("boundary._verdict._LATELY", 2, "cable-8", {}),
    "Allows for holes where a solver is erratic": (
        "fits._evidence._MIXED",
        1,
        "frame-5, ten times rarer",
        {},
    ),
    "Flags under three runs near the threshold": (
        "boundary._verdict.MIN_NEAR",
        0,
        BUMP,
        {**LINE, "budget": 0},
    ),
    "Flags a regression on a plateau": (
        "boundary._verdict.on_a_plateau",
        lambda *_: False,
        PLATEAU,
        {**LINE, **NEVER},
    ),
    "Flags a failed run that is taken for safe": (
        "boundary._verdict.takes_for_safe",
        lambda *_: False,
        ISLAND,
        {"surrogate": uq.MaxAffineRegressor(), **NEVER},
    ),
    "Flags failures where there are no runs": (
        "fits._evidence.Evidence.beyond",
        lambda *_: [],
        BENT,
        {**LINE, "budget": 0},
    ),
}


def without(target: str, value, task, seed: int) -> Trial:
    with mock.patch(f"uqlearn.learning.{target}", value):
        return task(seed)


def main() -> None:
    options = command_line(__doc__, seeds=12).parse_args()
    for role in selected(ROWS, options):
        target, value, case, settings = ROWS[role]
        case = load(case) if isinstance(case, str) else case
        task = partial(pipeline, case, settings)
        scores = [
            score(over_seeds(each, options), case.probability, case.relative_error)
            for each in (task, partial(without, target, value, task))
        ]
        figures = {
            "RMSE": [each.rmse for each in scores],
            "Missed": [
                np.nan_to_num((1 - each.flagged) * (1 - each.coverage_when_reliable)) for each in scores
            ],
            "Silently wrong": [each.silently_wrong for each in scores],
            "Flagged": [each.flagged for each in scores],
        }
        shown = "".join(f", {key}={value!r}" for key, value in settings.items())
        row = {"What it does": role, "Study": case.name + shown}
        row |= {name: " → ".join(map(percent, pair)) for name, pair in figures.items()}
        report("benchmarks/constants.md", "loop", row | {"Seeds": options.seeds}, options)


if __name__ == "__main__":
    main()
