"""What each tuned allowance and each limit of a verdict is worth: the same runs with it and without it."""

import argparse
import importlib
import math
from functools import partial
from unittest import mock

import numpy as np
from scipy import stats

import uqlearn as uq
from benchmarks.harness import command_line, over_seeds, percent, report, selected
from benchmarks.pipeline.probability import load
from benchmarks.propagation import problems as integrals
from benchmarks.sensitivity import cases as indices
from benchmarks.verdicts import studies


def probability(estimator, name, seed):
    case = load(name)
    return studies.outcome(studies.run(estimator, case.problem, seed), case.probability, case.relative_error)


def rare(estimator, name):
    return f"{estimator!r} on {name}", partial(probability, estimator, name)


def mean(estimator, name):
    makers = integrals.MEANS | integrals.RARE_MEANS | integrals.DENSITIES | integrals.MULTILEVEL
    return f"{estimator!r} on {name}", studies.cases(estimator, makers)[name]


def analysis(name, make=None):
    return name, studies.analyses(name, **({name: make} if make else {}))[name]


def walk(**options):
    problem = uq.MarkovProblem(0.0, lambda x, rng: x + rng.standard_normal(x.shape), n_steps=15, above=15)
    estimator, truth = uq.ParticleSplitting(**options), stats.norm.sf(np.sqrt(15))
    return f"{estimator!r} on a walk", lambda seed: studies.outcome(
        studies.run(estimator, problem, seed), truth
    )


def narrow(variance, budget):
    """Importance sampling of a half-space, from a proposal that is too narrow."""
    problem = uq.Problem(lambda X: X[:, 0], uq.Inputs.standard_normal(2), above=3)
    sampler = uq.ImportanceSampling(stats.multivariate_normal([3, 0], [1, variance]), budget=budget)
    return (
        f"ImportanceSampling, {budget} calls, a variance of {variance}",
        lambda seed: studies.outcome(studies.run(sampler, problem, seed), stats.norm.sf(3)),
    )


def second_mode(seed):
    problem = uq.Problem(
        lambda X: X[:, 0] + (X[:, 1] > 2.2) * (50 + 10 * X[:, 2]), uq.Inputs.standard_normal(3)
    )
    return studies.outcome(studies.run(uq.Moments(), problem, seed), 50 * stats.norm.sf(2.2))


def kriging_band(seed):
    inputs = uq.Inputs([stats.uniform(-np.pi, 2 * np.pi)] * 3)
    X = inputs.sample(1040, random_state=seed)
    y = np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2
    predicted, std = uq.Kriging().fit(X[:40], y[:40]).predict(X[40:], return_std=True)
    misses = np.abs(predicted - y[40:]) / (1.96 * std)
    return studies.Outcome(True, True, np.mean(misses <= 1), np.mean(misses > 2))


def clayton_pair():
    """The output is one of two inputs, whose copula is not allowed to condition."""
    copula = uq.ClaytonCopula(3)
    X = uq.Inputs([stats.uniform()] * 2, copula).sample(2**18, "sobol", random_state=0)
    explained = X[np.argsort(X[:, 1]), 0].reshape(256, -1).mean(axis=1).var() / X[:, 0].var()
    copula.can_condition = False
    problem = uq.Problem(lambda X: X[:, 0], uq.Inputs([stats.uniform()] * 2, copula))
    effects = {"effects": np.array([1 - explained / 2, explained / 2])}
    return indices.Study(uq.ShapleyEffects(method="exact", budget=40_000), problem, effects)


Adaptive, Sobol = uq.AdaptiveImportanceSampling, uq.SobolIndices
# By module and constant: the value that switches it off, the study, and its seeds.
CONSTANTS = {
    "sampling.sums._weight_sums": {
        "_GRANULARITY": (0, rare(uq.CrossEntropy(budget=1000), "deep-2"), 100),
        "_LEAST_EFFECTIVE_SIZE": (0, narrow(1, 80), 400),
        "_HEAVY_TAIL": (math.inf, narrow(0.1, 4000), 400),
    },
    "sampling.sums._moment_sums": {
        "_TAIL_ALLOWANCE": (0, mean(uq.Moments(budget=2000, control=False), "lognormal, σ = 1"), 200),
        "_OUTER_SLACK": (math.inf, ("Moments, with a wide second mode", second_mode), 100),
        "_CLUSTER_WIDTH": (0, mean(uq.Moments(), "jackpot, 1 in 740"), 100),
    },
    "sampling.sums._term_sums": {"_HEAVIEST_TAIL": (0, mean(Adaptive(budget=2000), "funnel-4"), 60)},
    "propagation.means._multilevel": {
        "_UNSEEN_RUNS": (0, mean(uq.MultilevelMonteCarlo(budget=100), "missing tail"), 200)
    },
    "rare.rays._ray_sampler": {
        "_SKEW_ALLOWANCE": (0, rare(uq.DirectionalSampling(), "linear-5"), 100),
        "FEW_RAYS": (0, rare(uq.DirectionalSampling(), "linear-15"), 200),
    },
    "rare.splitting._genealogy": {"_LAG": (1000, rare(uq.SubsetSimulation(budget=3000), "deep-10"), 200)},
    "rare.splitting._subset": {"_FEW_FAMILIES": (0, rare(uq.SubsetSimulation(budget=1000), "deep-10"), 200)},
    "rare.splitting._particles": {
        "_MOST_INFLATION": (1, walk(n_particles=5000, potential="score"), 200),
        "_FEW_FAMILIES": (1, walk(n_particles=1000, potential="score"), 200),
    },
    "sensitivity.screening._fast": {
        "_ALIASED_SHARE": (0, analysis("FAST, g-function"), 40),
        "_HIGHER_HARMONICS": (0, analysis("RBD-FAST, steps"), 100),
    },
    "sensitivity.variance._neighbours": {
        "_CORRECTION_ERROR": (0, analysis("neighbours, jump, 2000 rows"), 30)
    },
    "sensitivity.variance._rows": {
        "_HIDDEN_ERROR": (
            0,
            analysis(
                "Shapley, unused twin, 500 rows",
                partial(indices.shapley_study, uq.ShapleyEffects(), "unused twin", 500),
            ),
            40,
        )
    },
    "sensitivity.variance._shapley": {
        "_NEIGHBOUR_BIAS": (0, analysis("Shapley, by neighbours in a copula", clayton_pair), 40)
    },
    "surrogates.chaos._divergence": {
        "_UNCONVERGED_SHARE": (math.inf, analysis("Sobol, ripple, 40 calls"), 60)
    },
    "surrogates.kriging._kriged_output": {
        "_WIDENING": (0, ("Kriging's band, Ishigami, 40 runs", kriging_band), 40)
    },
}

# What each constant does, with {} for its value.
ROLES = {
    "_weight_sums._GRANULARITY": "Adds {} of a squared weight to each scrambling's variance",
    "_weight_sums._LEAST_EFFECTIVE_SIZE": "Flags an effective sample size under {}",
    "_weight_sums._HEAVY_TAIL": "Flags weights whose Pareto shape is over {}",
    "_moment_sums._TAIL_ALLOWANCE": "Widens a mean by {} times what the tail adds beyond the runs",
    "_moment_sums._OUTER_SLACK": "Holds a tail's shape within {} of that of its outer quarter",
    "_moment_sums._CLUSTER_WIDTH": "Takes extremes within {} of their excess for a mode, not a tail",
    "_term_sums._HEAVIEST_TAIL": "Widens an integral for a tail, of shape {} at most",
    "_multilevel._UNSEEN_RUNS": "Allows for {} runs on which two levels would have differed",
    "_ray_sampler._SKEW_ALLOWANCE": "Raises the upper end by {} squared relative errors",
    "_ray_sampler.FEW_RAYS": "Flags an estimate that rests on under {} rays",
    "_genealogy._LAG": "Traces the chains' families back {} levels",
    "_subset._FEW_FAMILIES": "Flags under {} families of chains",
    "_particles._MOST_INFLATION": "Widens by up to {} times for heavy weights",
    "_particles._FEW_FAMILIES": "Flags under {} families of particles",
    "_fast._ALIASED_SHARE": "Allows {} of the interactions to fall on another input's frequencies",
    "_fast._HIGHER_HARMONICS": "Allows {} times the next octave for the harmonics left out",
    "_neighbours._CORRECTION_ERROR": "Allows {} of the neighbours' bias correction to be wrong",
    "_rows._HIDDEN_ERROR": "Adds {} times the error in quadrature, for rows that are reused",
    "_shapley._NEIGHBOUR_BIAS": "Allows a bias of {} where neighbours replace a copula",
    "_divergence._UNCONVERGED_SHARE": "Clips a chaos whose highest terms hold over {} of the variance",
    "_kriged_output._WIDENING": "Widens kriging's band by {}/n, since its lengths were fitted",
}


def role(module: str, name: str) -> str:
    value = getattr(importlib.import_module(f"uqlearn.{module}"), name)
    return ROLES[f"{module.rpartition('.')[2]}.{name}"].format(f"{value:g}")


def without(module, name, value, study, seed):
    with mock.patch.object(importlib.import_module(f"uqlearn.{module}"), name, value):
        return study(seed)


def figures(outcomes):
    reliable, covered, wrong = np.array([(each.reliable, each.covered, each.wrong) for each in outcomes]).T
    return np.mean(reliable * (1 - covered)), np.mean(reliable * wrong), 1 - reliable.mean()


def main():
    options = command_line(__doc__, seeds=0).parse_args()
    rows = {f"{module}.{name}": row for module, names in CONSTANTS.items() for name, row in names.items()}
    for key in selected(rows, options):
        (module, _, name), (value, (label, study), seeds) = key.rpartition("."), rows[key]
        settings = argparse.Namespace(**vars(options) | {"seeds": options.seeds or seeds})
        tasks = study, partial(without, module, name, value, study)
        pairs = zip(*(figures(over_seeds(task, settings)) for task in tasks), strict=True)
        cells = dict(
            zip(
                ("Missed", "Silently wrong", "Flagged"),
                (" → ".join(map(percent, pair)) for pair in pairs),
                strict=True,
            )
        )
        row = {
            "What the constant does": role(module, name),
            "Study": " ".join(label.split()),
            **cells,
            "Seeds": settings.seeds,
        }
        report("benchmarks/constants.md", "constants", row, options)


if __name__ == "__main__":
    main()
