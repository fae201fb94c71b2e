"""Designs, fronts and bounds on a probability, against answers found by quadrature and brute force."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import integrate, optimize, special, stats

import uqlearn as uq
from benchmarks.harness import command_line, over_seeds, percent, report, selected
from uqlearn.core import quietly

PAGE = "benchmarks/design.md"
NODES, WEIGHTS = special.roots_hermitenorm(120)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
U, V, W = NODES[:, np.newaxis], NODES[np.newaxis], np.outer(WEIGHTS, WEIGHTS)


def short_column(b, h):
    """Given the load and the strength, failure is a threshold on the moment."""
    P, Y = 500 + 100 * U, 5 / np.sqrt(1.01) * np.exp(np.sqrt(np.log(1.01)) * V)
    moment = (1 - (P / (b * h * Y)) ** 2) * b * h**2 * Y / 4
    return [np.sum(W * stats.norm.sf(moment, 2000 + 200 * U, 400 * np.sqrt(0.75)))]


def cantilever(w, t):
    slopes = 600 / (w**2 * t), 600 / (w * t**2)
    stress = stats.norm.sf(40_000, np.dot(slopes, [500, 1000]), np.hypot(2000, 100 * np.hypot(*slopes)))
    modulus = 4e6 / (2.2535 * w * t) * np.hypot((1000 + 100 * U) / t**2, (500 + 100 * V) / w**2)
    return [stress, np.sum(W * stats.norm.cdf(modulus, 2.9e7, 1.45e6))]


def youn_choi(d1, d2):
    x = np.linspace(d1 - 3, d1 + 3, 20_001)
    second = stats.norm(d2, 0.3)
    # The second constraint is a quadratic in X2, which fails between its roots.
    b, c = 6 * x - 16, 4 * (x - 5) ** 2 + (x - 12) ** 2 - 120
    gap = np.sqrt(np.maximum(b**2 - 20 * c, 0))
    given = [
        second.cdf(20 / x**2),
        second.cdf((gap - b) / 10) - second.cdf((-gap - b) / 10),
        second.sf((75 - x**2) / 8),
    ]
    return integrate.trapezoid(stats.norm.pdf(x, d1, 0.3) * np.array(given), x)


SEGMENTS = np.arange(5, 0, -1) ** 3 - np.arange(4, -1, -1) ** 3


def stepped_beam(load, modulus, h1, h2, h3, h4, h5):
    """The tip deflection of a cantilever in five segments, and the stress at its root."""
    depths = np.array([h1, h2, h3, h4, h5])
    return {"sag": load / modulus * (SEGMENTS @ depths**-3.0), "stress": load / h1**2}


def stepped_truth(**design):
    depths, load = np.array(list(design.values())), uq.marginal("gumbel", mean=1, cov=0.2)
    modulus = np.exp(0.1 * NODES)
    return [WEIGHTS @ load.sf(2 * modulus / (SEGMENTS @ depths**-3.0)), load.sf(0.055 * depths[0] ** 2)]


def stepped_case():
    problem = uq.DesignProblem(
        stepped_beam,
        {"load": uq.marginal("gumbel", mean=1, cov=0.2), "modulus": stats.lognorm(0.1)},
        bounds=dict.fromkeys(["h1", "h2", "h3", "h4", "h5"], (2, 10)),
        cost=lambda **depths: sum(depths.values()),
        above={"sag": 2, "stress": 0.055},
    )
    return problem, 1e-6, dict(zip(problem.bounds, [7.0, 6.0, 5.0, 4.0, 3.0], strict=True))


def from_catalogue(name):
    case = uq.problems.load(name)
    return case.problem, case.probability, case.design


# The problem, its probabilities by quadrature, and the budget.
CASES = {
    "short-column": (lambda: from_catalogue("short-column"), short_column, 100),
    "cantilever": (lambda: from_catalogue("cantilever"), cantilever, 150),
    "youn-choi": (lambda: from_catalogue("youn-choi"), youn_choi, 60),
    "stepped-beam": (stepped_case, stepped_truth, 200),
}


def optimum(name, limit=None):
    make, truth, _ = CASES[name]
    problem, own, start = make()
    limit = limit or own

    def named(x):
        return dict(zip(start, x, strict=True))

    within = {"type": "ineq", "fun": lambda x: np.log(limit) - np.log(np.maximum(truth(**named(x)), 1e-30))}
    options = {"bounds": list(problem.bounds.values()), "constraints": within, "tol": 1e-10}
    return optimize.minimize(lambda x: problem.cost(**named(x)), list(start.values()), **options).fun


def run(name, **options):
    make, truth, _ = CASES[name]
    problem, limit, _ = make()
    start = time.process_time()
    result = uq.DesignOptimizer(limit, **options).fit(problem).estimate()
    seconds, true = time.process_time() - start, truth(**result.design)
    covered = [
        each.interval[0] <= p <= each.interval[1] for each, p in zip(result.probabilities, true, strict=True)
    ]
    calls = result.diagnostics.get("search_calls", result.n_calls)
    cover = np.mean(np.compress(result.active, covered)) if any(result.active) else np.nan
    return result.value, max(true) / limit, cover, result.reliable, calls, seconds


def continuous_row(name, options):
    budget = CASES[name][2]
    rows = over_seeds(lambda seed: run(name, budget=budget, random_state=seed), options)
    cost, ratio, cover, reliable, calls, seconds = np.array(rows).T
    best = optimum(name)
    with quietly():
        sora = run(name, method="form")
    return {
        "Seeds": options.seeds,
        "Optimum": f"{best:.5g}",
        "Calls, of budget": f"{calls.mean():.0f} of {budget}",
        "Worst cost error %": percent(np.abs(cost / best - 1).max()),
        "Worst true p / limit": f"{ratio.max():.3f}",
        "Cover %": percent(np.nanmean(cover)),
        "Reliable %": percent(reliable.mean()),
        "Seconds": f"{np.median(seconds):.0f}",
        "SORA calls": sora[4],
        "SORA cost error %": percent(sora[0] / best - 1),
        "SORA true p / limit": f"{sora[1]:.3f}" + " (flagged)" * (not sora[3]),
    }


@dataclass
class Decision:
    """`objective` and `probability` give the truth at a design; `starts` are tried for the true optimum."""

    problem: Any
    limit: float | None
    budget: int
    objective: Callable[..., float]
    probability: Callable[..., Any]
    starts: list[Any] = field(default_factory=lambda: [()])
    spread: float = 0.0

    def best(self):
        """List every combination of choices, and descend in the continuous variables from each start."""
        bounds, choices, found = self.problem.bounds or {}, self.problem.choices or {}, []
        for chosen, start in itertools.product(itertools.product(*choices.values()), self.starts):

            def named(x, chosen=chosen):
                return dict(zip([*bounds, *choices], [*x, *chosen], strict=True))

            def slack(x, named=named):
                return np.log(self.limit or 2) - np.log(np.maximum(self.probability(**named(x)), 1e-30))

            options = {
                "bounds": list(bounds.values()),
                "constraints": {"type": "ineq", "fun": slack},
                "tol": 1e-10,
            }
            x = (
                optimize.minimize(lambda x, f=named: self.objective(**f(x)), start, **options).x
                if bounds
                else ()
            )
            found += [(self.objective(**named(x)), named(x))] * bool(np.min(slack(x)) > -1e-4)
        return min(found, key=lambda pair: pair[0])


def column_variant(**options):
    column = uq.problems.load("short-column").problem
    return uq.DesignProblem(column.model, column.inputs, cost=column.cost, above=1, **options)


def whole_column():
    problem = column_variant(choices={"b": range(5, 16), "h": range(15, 26)})
    return Decision(problem, special.ndtr(-2.5), 100, problem.cost, short_column)


def column_with_loss():
    problem = column_variant(bounds={"b": (5, 15), "h": (15, 25)}, failure_cost=1e5)
    return Decision(
        problem, None, 100, lambda b, h: b * h + 1e5 * short_column(b, h)[0], short_column, [(11, 25)]
    )


def quartic(x):
    return (x**4 - 16 * x**2 + 5 * x) / 180


def basins(x1, x2):
    return ((x1**2 + x2) / 1.81 - 11) ** 2 + ((x1 + x2**2) / 1.81 - 7) ** 2


def beyond_first_crossing(margin):
    """The probability in two standard normal inputs, if failure goes on past each ray's first crossing."""
    angles, radii = np.arange(256)[:, np.newaxis] * np.pi / 128, np.linspace(0, 9, 451)
    margins = margin(np.cos(angles) * radii, np.sin(angles) * radii)
    if margins[0, 0] >= 0:
        return 1.0
    first, rays = (margins >= 0).argmax(axis=1), np.arange(len(angles))
    inner, outer = margins[rays, first - 1], margins[rays, first]
    return np.mean((first > 0) * np.exp(-((radii[first] - radii[1] * outer / (outer - inner)) ** 2) / 2))


def robust():
    def objective(d1, d2):
        values = quartic(np.array([[d1], [d2]]) + 0.2 * NODES)
        means = values @ WEIGHTS
        return means.sum() + 2 * np.sqrt(np.sum(values**2 @ WEIGHTS - means**2))

    def probability(d1, d2):
        return beyond_first_crossing(lambda u, v: 45 - basins(d1 + 0.2 * u, d2 + 0.2 * v))

    problem = uq.DesignProblem(
        lambda x1, x2: {"f": quartic(x1) + quartic(x2), "g": basins(x1, x2)},
        lambda d1, d2: {"x1": stats.norm(d1, 0.2), "x2": stats.norm(d2, 0.2)},
        bounds={"d1": (-5, 5), "d2": (-5, 5)},
        cost=lambda f: f,
        below={"g": 45},
    )
    grid = sorted(itertools.product(np.linspace(-5, 5, 41), repeat=2), key=lambda d: objective(*d))
    starts = list(itertools.islice((d for d in grid if probability(*d) < 1e-6), 8))
    return Decision(problem, 1e-6, 100, objective, probability, starts, spread=2)


def twenty_segments():
    """The stepped beam in twenty segments."""
    shares = np.diff(np.arange(21) ** 3)[::-1] / 64
    load = uq.marginal("gumbel", mean=1, cov=0.2)

    def probability(**depths):
        return WEIGHTS @ load.sf(2 * np.exp(0.1 * NODES) / (shares @ np.array([*depths.values()]) ** -3.0))

    problem = uq.DesignProblem(
        lambda X: X[:, 0] / X[:, 1] * (X[:, 2:] ** -3.0 @ shares),
        {"load": load, "modulus": stats.lognorm(0.1)},
        bounds={f"h{k}": (2, 10) for k in range(1, 21)},
        cost=lambda **depths: sum(depths.values()),
        above=2,
    )
    return Decision(problem, 1e-3, 300, problem.cost, probability, [np.linspace(7, 2, 20)])


def pass_or_fail():
    """The short column, of which a run shows only whether it stood."""
    column, limit = uq.problems.load("short-column").problem, special.ndtr(-2.5)
    problem = uq.DesignProblem(
        lambda P, M, Y, b, h: 1.0 * (column.model.func(P, M, Y, b, h) >= 1),
        column.inputs,
        bounds=column.bounds,
        cost=column.cost,
        above=1,
    )
    return Decision(problem, limit, 200, column.cost, short_column, [(9, 25)])


def tank():
    """A vessel of 20 m³ with a plate from a list, whose steel reaches the model as a label."""
    yields, prices = {"P265": 290, "P355": 385, "P460": 495}, {"P265": 1.0, "P355": 1.22, "P460": 1.6}
    pressure = uq.marginal("gumbel", mean=1.6, cov=0.15)

    def hoop(pressure, quality, rust, radius, wall, steel):
        return (
            1000 * pressure * radius / ((wall - rust) * quality * np.array([yields[each] for each in steel]))
        )

    def cost(radius, wall, steel):
        return prices[steel] * wall * (40 / radius + 6 * np.pi * radius**2)

    def probability(radius, wall, steel):
        return np.sum(
            W * pressure.sf((wall - 1.5 - 0.4 * U) * yields[steel] * np.exp(0.07 * V) / (1000 * radius))
        )

    problem = uq.DesignProblem(
        hoop,
        {"pressure": pressure, "quality": stats.lognorm(0.07), "rust": stats.norm(1.5, 0.4)},
        bounds={"radius": (0.8, 1.6)},
        choices={"wall": [8, 10, 12, 14, 16, 20], "steel": list(yields)},
        cost=cost,
        above=1,
    )
    return Decision(problem, 1e-5, 150, cost, probability, [(1.0,)])


def amplitude(ratio, own, tuning, damping):
    """The response of a structure to a harmonic force, with a damper of a twentieth of its mass."""
    link = tuning**2 + 2j * damping * tuning * ratio
    return np.abs(1 / (1 - ratio**2 + 2j * own * ratio - 0.05 * ratio**2 * link / (link - ratio**2)))


def damper():
    def objective(tuning, damping):
        values = amplitude(1 + 0.04 * U, 0.02 * np.exp(0.3 * V), tuning, damping)
        return np.sum(W * values) + 3 * np.sqrt(np.sum(W * values**2) - np.sum(W * values) ** 2)

    problem = uq.DesignProblem(
        amplitude,
        {"ratio": stats.norm(1, 0.04), "own": stats.lognorm(0.3, scale=0.02)},
        bounds={"tuning": (0.85, 1.1), "damping": (0.03, 0.3)},
        cost=lambda y: y,
    )
    starts = list(itertools.product([0.92, 1.0], [0.05, 0.15]))
    return Decision(problem, None, 150, objective, lambda **design: 0.0, starts, spread=3)


DECISIONS = {
    "whole-sizes": whole_column,
    "failure-cost": column_with_loss,
    "robust": robust,
    "twenty-variables": twenty_segments,
    "pass-or-fail": pass_or_fail,
    "blind/tank": tank,
    "blind/damper": damper,
}


def holds(interval, truth):
    """The references are good to about a part in 100,000."""
    return interval[0] - 1e-5 * abs(truth) <= truth <= interval[1] + 1e-5 * abs(truth)


def summary(rows, seeds, budget, optimum):
    """A row has the error, the ratio to the limit, best choices, cover, verdict, calls and time."""
    error, ratio, chosen, covered, reliable, calls, seconds = np.array(rows, dtype=float).T
    return {
        "Seeds": seeds,
        "Optimum": optimum,
        "Calls, of budget": f"{calls.mean():.0f} of {budget}",
        "Worst cost error %": percent(np.abs(error).max()),
        "Worst true p / limit": f"{ratio.max():.3f}" if ratio.max() else "–",
        "Best choices %": percent(chosen.mean()),
        "Cover %": percent(covered.mean()),
        "Reliable %": percent(reliable.mean()),
        "Seconds": f"{np.median(seconds):.0f}",
    }


def decision_row(name, options):
    case = DECISIONS[name]()
    least, best = case.best()

    def one(seed):
        start = time.process_time()
        optimizer = uq.DesignOptimizer(case.limit, spread=case.spread, budget=case.budget, random_state=seed)
        result = optimizer.fit(case.problem).estimate()
        seconds, design, choices = time.process_time() - start, result.design, case.problem.choices
        error = max(abs(each / least - 1) for each in (result.value, case.objective(**design)))
        ratio = np.max(case.probability(**design)) / (case.limit or np.inf)
        chosen = all(design[key] == best[key] for key in choices) if choices else np.nan
        return error, ratio, chosen, holds(result.interval, least), result.reliable, result.n_calls, seconds

    return summary(over_seeds(one, options), options.seeds, case.budget, f"{least:.5g}")


def front_row(name, options):
    limits, case = special.ndtr(-np.arange(2, 4.5, 0.5)), uq.problems.load("short-column")
    least = [optimum("short-column", limit) for limit in limits]

    def one(seed):
        optimizer = uq.DesignOptimizer(case.probability, budget=100, random_state=seed).fit(case.problem)
        before, start = optimizer.estimate().n_calls, time.process_time()
        rows = optimizer.front(limits, budget=60).itertuples()
        spent = len(optimizer.X_) - before, time.process_time() - start
        return [
            (
                row.cost / best - 1,
                short_column(row.b, row.h)[0] / row.Index,
                np.nan,
                holds((row.low, row.high), best),
                row.reliable,
                *spent,
            )
            for row, best in zip(rows, least, strict=True)
        ]

    return summary(
        np.concatenate(over_seeds(one, options)), options.seeds, 60, f"{least[0]:.4g} to {least[-1]:.4g}"
    )


def parabola(m1, m2):
    return WEIGHTS @ stats.norm.sf(7 - (m1 + NODES) ** 2, m2, 2)


def wave(x1):
    return 4.2 + np.sin(1.5 * x1) - 0.1 * x1**2


def wave_ends():
    """The probability rises with the scale of x2, so only the mean of x1 is searched."""
    x1 = np.linspace(-2, 2, 4001)[:, np.newaxis] + 0.4 * NODES
    low, high = (stats.gumbel_r.sf(wave(x1), scale=scale) @ WEIGHTS for scale in (0.3, 0.45))
    return [low.min(), high.max()]


# The model, its inputs for some parameters, those parameters, and the true ends. Failure is below 0.
BOUNDS = {
    "two-means": (
        lambda x1, x2: 7 - x1**2 - x2,
        lambda m1, m2: {"x1": stats.norm(m1, 1), "x2": stats.norm(m2, 2)},
        {"m1": (-1, 2), "m2": (-2, 1)},
        [parabola(0, -2), parabola(2, 1)],
    ),
    "interval-and-box": (
        lambda x1, x2: 9 + x1 + x2,
        lambda s: {"x2": stats.norm(0, s)},
        {"x1": (-1, 1), "s": (1, 2)},
        special.ndtr([-10, -4]),
    ),
    "random-medians": (
        lambda x1, x2: x1 - x2,
        lambda a, b: {"x1": stats.lognorm(0.12, scale=a), "x2": stats.lognorm(0.16, scale=b)},
        {"a": stats.lognorm(0.03, scale=2), "b": stats.lognorm(0.04)},
        special.ndtr(-(np.log(2) + 0.05 * special.ndtri([0.975, 0.025])) / 0.2),
    ),
    "blind/wave": (
        lambda x1, x2: wave(x1) - x2,
        lambda m, s: {"x1": stats.norm(m, 0.4), "x2": stats.gumbel_r(0, s)},
        {"m": (-2, 2), "s": (0.3, 0.45)},
        wave_ends(),
    ),
}


def bounds_row(name, options):
    model, inputs, parameters, truth = BOUNDS[name]

    def one(seed):
        study = uq.Study(
            uq.Problem(model, {"x1": stats.norm(), "x2": stats.norm()}, below=0), random_state=seed
        )
        start = time.process_time()
        found = study.probability_bounds(inputs, parameters, budget=60)
        covered = np.mean(list(map(holds, np.transpose(found.interval), truth)))
        errors, widths = found.value / truth - 1, np.diff(found.interval, axis=0)[0] / truth / 2
        return *errors, widths.mean(), covered, found.reliable, found.n_calls, time.process_time() - start

    low, high, width, covered, reliable, calls, seconds = np.array(over_seeds(one, options)).T
    return {
        "Seeds": options.seeds,
        "Ends": f"{truth[0]:.4g} and {truth[1]:.4g}",
        "Calls, of budget": f"{calls.mean():.0f} of 60",
        "Worst error %, low": percent(np.abs(low).max()),
        "Worst error %, high": percent(np.abs(high).max()),
        "Half-width %": percent(np.median(width)),
        "Cover %": percent(covered.mean()),
        "Reliable %": percent(reliable.mean()),
        "Seconds": f"{np.median(seconds):.0f}",
    }


def main():
    options = command_line(__doc__, seeds=20).parse_args()
    tables = [("design", CASES, continuous_row), ("decisions", DECISIONS, decision_row)]
    for table, names, row in [*tables, ("decisions", ["front"], front_row), ("bounds", BOUNDS, bounds_row)]:
        for name in selected(names, options):
            report(PAGE, table, {"Problem": f"`{name}`", **row(name, options)}, options)


if __name__ == "__main__":
    main()
