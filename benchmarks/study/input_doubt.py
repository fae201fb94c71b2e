"""How often a study's `input_interval` holds the probability under the distribution that gave the data."""

from functools import partial

import numpy as np
from scipy import special

import uqlearn as uq
from benchmarks.harness import command_line, over_seeds, percent, report, selected

STRENGTH, LOAD = uq.marginal("lognormal", mean=300, std=30), uq.marginal("gumbel", mean=120, std=18)
INPUTS = uq.Inputs({"strength": STRENGTH, "load": LOAD})
ROWS = [("strength", 40), ("load", 40), ("load", 200)]


def true_probability() -> float:
    scores, weights = special.roots_hermitenorm(40)
    return float(weights @ LOAD.sf(STRENGTH.isf(special.ndtr(-scores))) / weights.sum())


def study(name: str, n_values: int, seed: int) -> tuple[float, float, float]:
    values = INPUTS[name].rvs(n_values, random_state=seed)
    problem = uq.Problem(
        lambda strength, load: strength - load, INPUTS | uq.Inputs.fit({name: values}), below=0
    )
    result = uq.Study(problem, random_state=seed).probability(budget=40)
    # An input that was given a kernel or its own values has no such interval, which counts as a miss.
    return result.value, *(result.input_interval or (result.value, result.value))


def main() -> None:
    options, truth = command_line(__doc__, seeds=60).parse_args(), true_probability()
    for name, n_values in ROWS:
        if not selected([label := f"{name}, {n_values} values"], options):
            continue
        value, low, high = np.transpose(over_seeds(partial(study, name, n_values), options)) / truth + 1e-300
        row = {
            "Fitted input": label,
            "Estimate off by a factor of": f"{np.exp(np.median(np.abs(np.log(value)))):.2g}",
            "Upper end over the truth": f"{np.median(high):.2g}",
            "Cover %": percent(np.mean((low <= 1) & (high >= 1))),
            "Truth above it %": percent(np.mean(high < 1)),
            "Seeds": options.seeds,
        }
        report("benchmarks/study.md", "inputs", row, options)


if __name__ == "__main__":
    main()
