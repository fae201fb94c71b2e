"""Whole studies of engineering models: a first probability from 150 runs, and all else from 150 more."""

import time
from functools import partial

import numpy as np
from joblib import Memory
from scipy import stats

import uqlearn as uq
from benchmarks.harness import DOCS, command_line, over_seeds, percent, report, selected

# By problem: the load that grows, and its family.
LOADS = {
    "truss-10": ("P3", "gumbel"),
    "two-masses-8": ("S0", "lognormal"),
    "portal-7": ("H", "gumbel"),
    "frame-5": ("wind", "gumbel"),
}
FAMILIES = {"lognorm": "lognormal", "gumbel_r": "gumbel", "norm": "normal"}
LEVEL = 1 - 1e-4
# A derivative matters if, per standard deviation of its input, it is this share of the largest.
MATTERS = 0.2
memory = Memory(DOCS.parent / ".benchmark-cache", verbose=0)


def problem_of(name: str) -> uq.Problem:
    return uq.problems.load(name).problem


def moved(law, mean: float, std: float):
    return uq.marginal(FAMILIES[law.dist.name], mean=mean, std=std)


def heavier(name: str, factor: float) -> uq.Inputs:
    inputs, (load, _) = problem_of(name).inputs, LOADS[name]
    return inputs | {load: moved(inputs[load], factor * inputs[load].mean(), factor * inputs[load].std())}


@memory.cache
def truths(name: str) -> dict[str, tuple]:
    """Sample the true model, with no surrogate. Each truth comes with its own standard error."""
    problem = problem_of(name)
    inputs, slow = problem.inputs, name == "frame-5"
    model = uq.Model(problem.model.func, vectorized=not slow, n_jobs=-1 if slow else 1)
    calls = 12_000 if slow else 2_000_000

    def at(threshold: float, under: uq.Inputs = inputs, budget: int = calls) -> uq.CrossEntropy:
        sampler = uq.CrossEntropy(budget=budget, level_size=min(budget // 10, 3000), random_state=1)
        return sampler.fit(uq.Problem(model, under, above=threshold, on_error=problem.on_error))

    def pair(result) -> tuple:
        return result.value, result.std_error

    def beyond(sampler: uq.CrossEntropy, probability: float) -> float:
        """Return the threshold with this probability, among the failures of a lower one."""
        X, weights = sampler.failure_samples_, sampler.failure_weights_
        y = np.nan_to_num(model.run_points(X, inputs.names, True).y, nan=np.inf)
        return float(
            np.quantile(y, 1 - probability / sampler.estimate().value, weights=weights, method="inverted_cdf")
        )

    base = at(problem.above)
    p, error = pair(base.estimate())
    rarer = beyond(base, p / 10)
    found = {"first": (p, error), "threshold": (rarer, 0), "rarer": pair(at(rarer).estimate())}
    found |= {
        key: pair(at(problem.above, heavier(name, factor)).estimate())
        for key, factor in (("heavier", 1.1), ("lighter", 0.95))
    }
    between = beyond(base, p / 3)
    found |= {"between threshold": (between, 0), "between": pair(at(between).estimate())}
    # Far outside: a threshold a thousand times rarer than the rarer one, by the slope so far; and a load of
    # twice.
    far = rarer + 3 * (rarer - problem.above) * (1 if not slow else 0.5)
    found |= {"far threshold": (far, 0), "far": pair(at(far, budget=calls // 4).estimate())}
    found["doubled"] = pair(at(problem.above, heavier(name, 2), calls // 4).estimate())
    rough = uq.Quantile(LEVEL, budget=calls // 5, random_state=1)
    finite = uq.Model(lambda X: np.nan_to_num(model.run_points(X, inputs.names, True).y, nan=1e4))
    found["quantile"] = pair(rough.fit(uq.Problem(finite, inputs)).estimate())
    plain = uq.Problem(model, inputs, on_error="skip")
    moments = uq.Moments(budget=calls // 2, random_state=1).fit(plain).estimate()
    found |= {"mean": pair(moments), "variance": (moments.variance, np.ptp(moments.variance_interval) / 4)}
    for key, analyser in {
        "output": uq.SobolIndices(method="pick-freeze", budget=2 * calls, random_state=1).fit(plain),
        "event": uq.SobolIndices(method="pick-freeze", target="event", budget=2 * calls, random_state=1).fit(
            base.problem_, estimator=base
        ),
    }.items():
        intervals = np.vstack([analyser.first_order_interval_, analyser.total_order_interval_])
        found[key] = np.append(analyser.first_order_, analyser.total_order_), np.ptp(intervals, axis=1) / 4
    # The score function, over failures of the true model: another estimator than the study's own.
    values, errors = np.empty((2, 2, inputs.dim))
    X, weights = base.failure_samples_, base.failure_weights_
    for column, law in enumerate(inputs.marginals.values()):
        for row, step in enumerate(1e-4 * law.std() * np.eye(2)):
            up, down = (moved(law, *(np.array([law.mean(), law.std()]) + sign * step)) for sign in (1, -1))
            scores = (up.logpdf(X[:, column]) - down.logpdf(X[:, column])) / (2 * step.max())
            values[row, column] = p * (weights @ scores)
            errors[row, column] = np.hypot(
                p * np.linalg.norm(weights * (scores - weights @ scores)), error / p * values[row, column]
            )
    found["gradient"] = values.ravel(), errors.ravel()
    return found


def one_study(name: str, truth: dict[str, tuple], seed: int) -> dict[str, tuple]:
    """Return, for each answer: its values, the ends of their intervals, and whether it is reliable."""
    start = time.perf_counter()
    study, answers = uq.Study(problem_of(name), random_state=seed), {}

    def note(key: str, result) -> None:
        answers[key] = result.value, *result.interval, result.reliable

    note("first", study.probability(budget=150))
    first = study.n_calls
    note("between", study.probability(above=truth["between threshold"][0], budget=0))
    note("lighter", study.probability(inputs=heavier(name, 0.95), budget=0))
    note("far", study.probability(above=truth["far threshold"][0], budget=0))
    note("doubled", study.probability(inputs=heavier(name, 2), budget=0))
    note("rarer", study.probability(above=truth["threshold"][0], budget=45))
    note("heavier", study.probability(inputs=heavier(name, 1.1), budget=30))
    note("quantile", study.quantile(LEVEL, budget=35))
    note("mean", moments := study.moments(budget=first + 150 - study.n_calls))
    answers["variance"] = moments.variance, *moments.variance_interval, moments.reliable
    for target in ("output", "event"):
        sobol = study.sensitivity(target=target, budget=0)
        low, high = np.vstack([sobol.first_order_interval_, sobol.total_order_interval_]).T
        answers[target] = np.append(sobol.first_order_, sobol.total_order_), low, high, sobol.reliable_
    frame = study.probability_gradient()
    columns = (np.append(frame[f"mean{end}"], frame[f"std{end}"]) for end in ("", "_low", "_high"))
    answers["gradient"] = *columns, frame.attrs["reliable"]
    return answers | {"cost": (first, study.n_calls - first, time.perf_counter() - start)}


def main() -> None:
    options = command_line(__doc__, seeds=20).parse_args()
    for name in selected(LOADS, options):
        truth = truths(name)
        studies = over_seeds(partial(one_study, name, truth), options)
        errors, covers, trusted = {}, {}, {}
        for key in studies[0].keys() - {"cost"}:
            (exact, noise), (value, low, high) = (
                truth[key],
                np.array([each[key][:3] for each in studies]).swapaxes(0, 1),
            )
            reach = np.hypot(
                np.where(value > exact, value - low, high - value), stats.norm.isf(0.025) * noise
            )
            errors[key], covers[key] = value - exact, np.abs(value - exact) <= reach
            trusted[key] = np.array([each[key][3] for each in studies])
        sizes = np.abs(truth["gradient"][0]) * np.tile(
            [law.std() for law in problem_of(name).inputs.marginals.values()], 2
        )
        matter = sizes > MATTERS * sizes.max()
        relative = {
            key: errors[key] / truth[key][0] for key in ("first", "rarer", "heavier", "quantile", "variance")
        }
        relative["gradient"] = (errors["gradient"] / truth["gradient"][0])[:, matter]
        rmse = {key: np.sqrt(np.mean(each**2, axis=0)).max() for key, each in (errors | relative).items()}
        first, more, seconds = np.mean([each["cost"] for each in studies], axis=0)
        row = {"Problem": name, "Runs": f"{first:.0f} + {more:.0f}"}
        labels = {
            "first": "First p",
            "rarer": "Rarer p",
            "heavier": "Heavier load",
            "quantile": "Quantile",
            "variance": "Variance",
            "gradient": "Derivatives",
        }
        row |= {f"{label} %": percent(rmse[key]) for key, label in labels.items()}
        row |= {
            "Sobol": f"{rmse['output']:.4f}",
            "Sobol of failure": f"{rmse['event']:.4f}",
            "Seconds": f"{seconds:.0f}",
        }
        report("benchmarks/study.md", "errors", row | {"Seeds": options.seeds}, options)
        groups = {
            "Probabilities and quantile": ("first", "rarer", "heavier", "quantile"),
            "Moments and indices": ("mean", "variance", "output", "event"),
            "Derivatives": ("gradient",),
            "No new run, nearby": ("between", "lighter"),
            "No new run, far outside": ("far", "doubled"),
        }
        row = {"Problem": name}
        for label, keys in groups.items():
            kept = [covered.mean() for key in keys for covered in covers[key][trusted[key]]]
            share = np.mean([trusted[key] for key in keys])
            row[label] = f"{percent(np.mean(kept) if kept else np.nan)} of {percent(share)}"
        report("benchmarks/study.md", "coverage", row, options)


if __name__ == "__main__":
    main()
