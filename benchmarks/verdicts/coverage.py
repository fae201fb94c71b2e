"""Every method that gives an interval: how often it covers, is flagged, and is wrong without saying so."""

import argparse
from collections import Counter
from collections.abc import Callable

import numpy as np

from benchmarks.harness import command_line, over_seeds, percent, report, selected
from benchmarks.verdicts.hard import HARD
from benchmarks.verdicts.records import DATA
from benchmarks.verdicts.studies import METHODS, Outcome

Study = Callable[[int], Outcome]


def share(values: np.ndarray) -> str:
    return percent(values.mean() if len(values) else np.nan)


def row(studies: dict[str, Study], options: argparse.Namespace) -> dict[str, object]:
    """Pool the runs of one method. Every pair of study and seed is a task, which keeps the workers busy."""
    pairs = [(name, options.first_seed + seed) for name in studies for seed in range(options.seeds)]
    tasks = argparse.Namespace(first_seed=0, seeds=len(pairs), jobs=options.jobs)
    outcomes = over_seeds(lambda task: studies[pairs[task][0]](pairs[task][1]), tasks)
    reliable, right, covered, wrong = (
        np.array([getattr(outcome, name) for outcome in outcomes])
        for name in ("reliable", "right", "covered", "wrong")
    )
    silent = Counter(name for (name, _), missed in zip(pairs, reliable & (wrong > 0), strict=True) if missed)
    return {
        "Studies × seeds": f"{len(studies)} × {options.seeds}",
        "Cover": share(covered),
        "Flagged": share(~reliable),
        "Cover if reliable": share(covered[reliable]),
        "Right but flagged": share(~reliable[right]),
        "Silently wrong": share(wrong * reliable),
        "On": ", ".join(f"{name} ({count})" for name, count in silent.most_common(3)) or "–",
    }


def main() -> None:
    options = command_line(__doc__, seeds=0).parse_args()
    asked, methods = options.seeds, METHODS | {f"awkward/{name}": row for name, row in HARD.items()}
    methods |= {f"records/{name}": row for name, row in DATA.items()}
    for key in selected(methods, options):
        make_studies, seeds = methods[key]
        table, _, method = key.partition("/")
        options.seeds = asked or seeds
        report(
            "benchmarks/calibration.md", table, {"Method": method, **row(make_studies(), options)}, options
        )


if __name__ == "__main__":
    main()
