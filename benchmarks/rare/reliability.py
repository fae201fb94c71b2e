"""Subset simulation, FORM, SORM, lines, directions and particles: accuracy, and whether to believe them."""

import copy
import time
import warnings
from functools import partial

import numpy as np
from scipy import stats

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
from benchmarks.problems import many_inputs as problems

PAGE = "benchmarks/reliability.md"
BUDGET = 8000
ADS = uq.AdaptiveDirectionalStratification
# Directions are of no use far beyond ten inputs; these show that they say so.
FEW_INPUTS = ["four-branch-2", "linear-3", "linear-5", "oscillator-6", "flood-8", "deep-10", "linear-30"]
OUTSIDE = ["corner-3", "jump-3", "ripple-3", "stairs-4", "wave-5", "steep-mode-2", "noisy-20", "six-modes-40"]


def sampler(method, benchmark, seed, **options):
    return trial(method(budget=BUDGET, random_state=seed, **options), benchmark.problem)


def design_point_sampling(benchmark, seed):
    """FORM's calls come out of the same budget."""
    start = time.perf_counter()
    form = uq.FORM(budget=BUDGET // 2, random_state=seed).fit(benchmark.problem)
    spent = form.estimate().n_calls
    sampling = uq.ImportanceSampling(budget=BUDGET - spent, random_state=seed)
    result = sampling.fit(benchmark.problem, estimator=form).estimate()
    seconds = time.perf_counter() - start
    return Trial(result.value, *result.interval, result.reliable, result.n_calls + spent, seconds)


METHODS = {
    "subset": partial(sampler, uq.SubsetSimulation),
    "line": partial(sampler, uq.LineSampling),
    "importance": design_point_sampling,
    "directional": partial(sampler, uq.DirectionalSampling),
    "ADS": partial(sampler, ADS),
}


def peer(function, *arguments):
    from benchmarks.rare import reliability_peer

    return getattr(reliability_peer, function)(*arguments)


def measure(task, name, options):
    def run(seed):
        return task(problems.load(name), seed)

    benchmark = problems.load(name)
    return score(over_seeds(run, options), benchmark.probability, benchmark.relative_error)


def columns(result, options):
    return {
        "RMSE": percent(result.rmse),
        "Bias": percent(result.bias),
        "Half-width": percent(result.half_width),
        "Reliable": percent(1 - result.flagged),
        "Of which cover": percent(result.coverage_when_reliable),
        "Silently wrong": percent(result.silently_wrong),
        "Calls": f"{result.n_calls:.0f}",
        "Seconds": f"{result.seconds:.2f}",
        "Seeds": options.seeds,
    }


def plain_row(label, task, name, options):
    return {"Study": label, **columns(measure(task, name, options), options)}


def is_small(name):
    return problems.load(name).problem.inputs.dim <= 50


def subset_row(name, scores, options):
    fewer = copy.copy(options)
    fewer.seeds = min(options.seeds, 50 if is_small(name) else options.peer_seeds)
    ours, theirs = measure(METHODS["subset"], name, options), measure(partial(peer, "subset"), name, fewer)
    scores.append((ours, theirs))
    shown = columns(theirs, fewer)
    return {
        "Problem": name,
        **columns(ours, options),
        "Peer RMSE": shown["RMSE"],
        "Peer cover": shown["Of which cover"],
        **{f"Peer {key.lower()}": shown[key] for key in ("Calls", "Seconds", "Seeds")},
    }


def subset_summary(scores):
    for library, results in zip(("uqlearn", "OpenTURNS"), zip(*scores, strict=True), strict=True):
        yield {
            "Library": library,
            "RMSE, geometric mean": f"{100 * stats.gmean([result.rmse for result in results]):.1f}",
            "Cover, pooled": percent(np.mean([result.coverage for result in results])),
            "Silently wrong, pooled": percent(np.mean([result.silently_wrong for result in results])),
        }


def lognormal_member():
    """A resistance against two loads, all lognormal and correlated."""
    laws = [uq.marginal("lognormal", mean=mean, std=std) for mean, std in [(100, 12), (20, 6), (25, 8)]]
    copula = uq.GaussianCopula([[1, 0.2, 0.2], [0.2, 1, 0.5], [0.2, 0.5, 1]])
    return uq.Problem(lambda X: X[:, 1] + X[:, 2] - X[:, 0], uq.Inputs(laws, copula), above=0)


def index_row(name, options):
    problem = lognormal_member() if name == "lognormal-3" else problems.load(name).problem
    sorm = uq.SORM().fit(problem)
    n_calls = problem.model.n_calls
    formulas = ("breitung", "hohenbichler", "tvedt")
    ours = [sorm.reliability_index_, *stats.norm.isf([sorm.probabilities_[each] for each in formulas])]
    theirs, peer_calls = peer("indices", name, problem)
    pairs = zip(("FORM", *map(str.title, formulas)), ours, theirs, strict=True)
    return {
        "Problem": name,
        **{label: f"{mine:.4f} / {other:.4f}" for label, mine, other in pairs},
        "Largest gap": f"{np.abs(np.subtract(ours, theirs)).max():.1e}",
        "Calls": f"{n_calls} / {peer_calls}",
    }


def ranking_row(options):
    """Three of six inputs matter; the others have a twentieth to a tenth of their effect."""
    slopes = np.array([0.1, 1, -0.05, -0.8, 0.1, 0.7])
    problem = uq.Problem(
        lambda X: X @ slopes, uq.Inputs.standard_normal(6), above=3.5 * np.linalg.norm(slopes)
    )
    found = over_seeds(lambda seed: ADS(random_state=seed).fit(problem).stratified_inputs_, options)
    share = np.mean([names == ["x2", "x4", "x6"] for names in found])
    return {"Study": "three of six inputs", "All three found": percent(share), "Seeds": options.seeds}


def walk_row(label, level, potential, options):
    walk = uq.MarkovProblem(0.0, lambda x, rng: x + rng.standard_normal(x.shape), n_steps=15, above=level)
    runs = over_seeds(
        lambda seed: trial(uq.ParticleSplitting(potential=potential, random_state=seed), walk), options
    )
    return {"Study": label, **columns(score(runs, stats.norm.sf(level / np.sqrt(15))), options)}


def studies(subset_scores):
    """Return the function that makes each row, by "table/label"."""
    rows = {f"subset/{name}": partial(subset_row, name, subset_scores) for name in TEXTBOOK}
    rows |= {
        f"indices/{name}": partial(index_row, name) for name in ("oscillator-6", "flood-8", "lognormal-3")
    }
    plain = [("line", name, METHODS["line"], name) for name in TEXTBOOK]
    plain += [("importance", name, METHODS["importance"], name) for name in TEXTBOOK if is_small(name)]
    plain += [
        ("directions", f"{name}, {method}", METHODS[method], name)
        for name in FEW_INPUTS
        for method in ("directional", "ADS")
    ]
    plain += [
        (table, f"{name}, {label}", task, name)
        for table, name, label, task in [
            ("importance", "four-branch-2", "OpenTURNS", partial(peer, "design_point_sampling")),
            ("directions", "four-branch-2", "OpenTURNS's ADS", partial(peer, "stratification")),
            ("directions", "linear-5", "ADS with recycling", partial(sampler, ADS, recycle=True)),
            ("directions", "linear-5", "ADS-L with 4 steps", partial(sampler, ADS, n_steps=4)),
        ]
    ]
    plain += [
        ("outside", f"{name}, {method}", METHODS[method], name)
        for name in OUTSIDE
        for method in ("subset", "line", "ADS")
    ]
    rows |= {f"{table}/{label}": partial(plain_row, label, task, name) for table, label, task, name in plain}
    rows["ranking/six inputs"] = ranking_row
    for level in (15, 20):
        for potential in ("auto", "increment", "score"):
            label = f"above {level}, {potential}"
            rows[f"particles/{label}"] = partial(walk_row, label, level, potential)
    return rows


def main():
    parser = command_line(__doc__, seeds=50)
    parser.add_argument("--peer-seeds", type=int, default=12, help="for OpenTURNS beyond 50 inputs")
    options, subset_scores = parser.parse_args(), []
    warnings.simplefilter("ignore", uq.ReliabilityWarning)
    rows = studies(subset_scores)
    for key in selected(rows, options):
        report(PAGE, key.partition("/")[0], rows[key](options), options)
    if len(subset_scores) == len(TEXTBOOK):
        for row in subset_summary(subset_scores):
            report(PAGE, "subset-summary", row, options)


if __name__ == "__main__":
    main()
