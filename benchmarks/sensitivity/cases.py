"""Studies that put every analyser's intervals to the test, each with a truth that owes nothing to it.

``study = CALIBRATION_CASES[name]()`` and then ``judge(study.fit(seed), study.truths)`` scores one run.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import integrate, stats
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import uqlearn as uq
from benchmarks.sensitivity.models import SHAPLEY_CASES, SOBOL_CASES, exponential

# Points behind a truth that has no closed form; its error is then about 1e-4.
_TRUTH_POINTS = 2**17


@dataclass(frozen=True)
class Study:
    """An analyser, its problem, and the true indices by attribute.

    With `n_rows`, it gets only given runs. `before` is a swap to follow, or an estimator to borrow from.
    """

    analyser: Any
    problem: uq.Problem
    truths: Mapping[str, np.ndarray]
    n_rows: int = 0
    before: Any = None
    #: What Morris estimates once it has left its grid.
    off_grid: Mapping[str, np.ndarray] | None = None

    def judged(self, seed: int) -> "Verdict":
        fitted = self.fit(seed)
        return judge(fitted, self.truths if getattr(fitted, "on_grid_", True) else self.off_grid)

    def fit(self, seed: int) -> Any:
        analyser, inputs = clone(self.analyser), self.problem.inputs
        if "random_state" in analyser.get_params():
            analyser.set_params(random_state=seed)
        if self.before is not None:
            before = clone(self.before).set_params(random_state=seed)
            if isinstance(before, uq.SurrogateSwap):
                return make_pipeline(before, analyser).fit(self.problem)[-1]
            before.fit(self.problem).estimate()
            return analyser.fit(self.problem, estimator=before)
        if not self.n_rows:
            return analyser.fit(self.problem)
        X = inputs.sample(self.n_rows, random_state=np.random.default_rng([seed, 1]))
        return analyser.fit(X, self.problem.model(X, inputs.names))


@dataclass(frozen=True)
class Verdict:
    """One run, index by index. `wrong` is outside the interval and off by over twice its half-width."""

    reliable: bool
    error: np.ndarray
    half_width: np.ndarray
    covered: np.ndarray
    wrong: np.ndarray


def judge(analyser: Any, truths: Mapping[str, np.ndarray]) -> Verdict:
    truth = np.concatenate(list(truths.values()))
    error = np.concatenate([getattr(analyser, f"{name}_") for name in truths]) - truth
    low, high = np.vstack([getattr(analyser, f"{name}_interval_") for name in truths]).T
    rounding = 1e-12 * np.abs(truth).max()
    covered = (low - rounding <= truth) & (truth <= high + rounding)
    wrong = ~covered & ~(np.abs(error) <= high - low)
    return Verdict(analyser.reliable_, error, (high - low) / 2, covered, wrong)


def variance_study(analyser: Any, name: str, n_rows: int = 0) -> Study:
    case = SOBOL_CASES[name]()
    first, total = np.split(case.truth, 2)
    has_totals = not isinstance(analyser, uq.FAST) or (analyser.method != "rbd" and not n_rows)
    truths = {"first_order": first, **({"total_order": total} if has_totals else {})}
    return Study(analyser, case.problem(), truths, n_rows)


def lognormal_study(analyser: Any) -> Study:
    """exp(Σ aᵢxᵢ) of normal inputs: unbounded and skewed."""
    rates = np.array([0.6, 0.4, 0.2, 0.0])
    case_variances, moment = np.expm1(rates**2), np.exp(rates @ rates)
    first = case_variances / (moment - 1)
    truths = {"first_order": first, "total_order": first * moment / (1 + case_variances)}
    return Study(analyser, uq.Problem(lambda X: np.exp(X @ rates), uq.Inputs.standard_normal(4)), truths)


def ripple_study(analyser: Any) -> Study:
    """A sine of a normal input, which tempts a polynomial to run wild in the tails."""
    variances = np.array([1, 0.18 * (1 - np.exp(-8)), 0.09])
    problem = uq.Problem(
        lambda X: X[:, 0] + 0.6 * np.sin(2 * X[:, 1]) + 0.3 * X[:, 2], uq.Inputs.standard_normal(3)
    )
    return Study(
        analyser, problem, dict.fromkeys(("first_order", "total_order"), variances / variances.sum())
    )


def shapley_study(analyser: Any, name: str, n_rows: int = 0) -> Study:
    problem, effects = SHAPLEY_CASES[name]()
    return Study(analyser, problem, {"effects": effects}, n_rows)


def morris_study(name: str) -> Study:
    """List every elementary effect on the grid of four levels, where a step is two levels."""
    case = SOBOL_CASES[name]()
    d, (low, high) = len(case.bounds), case.bounds.T
    levels = np.array(list(itertools.product((np.arange(4) + 0.5) / 4, repeat=d)))
    y = case.model(low + levels * (high - low)).reshape((4,) * d)
    effects = 2 * np.array([(y.take([2, 3], axis) - y.take([0, 1], axis)).ravel() for axis in range(d)]).T
    # Off the grid, both ends of a step lie anywhere in their slices.
    rng = np.random.default_rng(0)
    start = rng.random((2**19, d))
    loose = np.empty(start.shape)
    for axis in range(d):
        end = start.copy()
        end[:, axis] = ((np.floor(4 * start[:, axis]) + 2) % 4 + rng.random(len(start))) / 4
        rise = case.model(low + end * (high - low)) - case.model(low + start * (high - low))
        loose[:, axis] = rise / (end - start)[:, axis]
    truths, off_grid = (
        {"mu_star": np.abs(each).mean(axis=0), "mu": each.mean(axis=0), "sigma": each.std(axis=0)}
        for each in (effects, loose)
    )
    return Study(uq.Morris(), case.problem(), truths, off_grid=off_grid)


def large_sample(problem: uq.Problem) -> tuple[np.ndarray, np.ndarray]:
    X = problem.inputs.sample(_TRUTH_POINTS, "sobol", random_state=0)
    return X, problem.model(X, problem.inputs.names)


def pawn_study(name: str, statistic: str, n_rows: int = 0) -> Study:
    problem = SOBOL_CASES[name]().problem()
    X, y = large_sample(problem)
    distances = [
        [stats.ks_2samp(y[rows], y, method="asymp").statistic for rows in np.array_split(np.argsort(x), 10)]
        for x in X.T
    ]
    truth = {"median": np.median, "mean": np.mean, "maximum": np.max}[statistic](distances, axis=1)
    return Study(uq.PAWN(budget=1000, statistic=statistic), problem, {"indices": truth}, n_rows)


def regression_study(problem: uq.Problem, budget: int) -> Study:
    table, truths = np.column_stack(large_sample(problem)), {}
    for (slope, partial_name), columns in {
        ("src", "pcc"): table,
        ("srrc", "prcc"): stats.rankdata(table, axis=0),
    }.items():
        precision = np.linalg.inv(np.corrcoef(columns.T))
        truths[slope] = -precision[-1, :-1] / precision[-1, -1]
        truths[partial_name] = -precision[-1, :-1] / np.sqrt(precision[-1, -1] * np.diag(precision)[:-1])
    return Study(uq.RegressionSensitivity(budget=budget), problem, truths)


def local_study(name: str, step: float) -> Study:
    """Differentiate with a complex step, which has no rounding error."""
    case = SOBOL_CASES[name]()
    low, high = case.bounds.T
    point = low + 0.3 * (high - low)
    slopes = case.model(point + 1e-30j * np.eye(len(point))).imag / 1e-30
    parts = (slopes * (high - low)) ** 2
    truths = {
        "derivatives": slopes,
        "elasticities": slopes * point / case.model(point[np.newaxis]),
        "importance_factors": parts / parts.sum(),
    }
    return Study(uq.LocalSensitivity(point=point, gradient_step=step), case.problem(), truths)


def event_study(analyser: Any, problem: uq.Problem, closed: Callable[[list[int]], float]) -> Study:
    """Take the truths from the share of the indicator's variance that a list of inputs explains."""
    columns = list(range(problem.inputs.dim))
    if isinstance(analyser, uq.SobolIndices):
        first = [closed([own]) for own in columns]
        total = [1 - closed(columns[:own] + columns[own + 1 :]) for own in columns]
        return Study(analyser, problem, {"first_order": np.array(first), "total_order": np.array(total)})
    gains = [
        np.diff([0, *(closed(list(order[: size + 1])) for size in columns)])[np.argsort(order)]
        for order in itertools.permutations(columns)
    ]
    return Study(analyser, problem, {"effects": np.mean(gains, axis=0)})


def half_space(analyser: Any, rho: float = 0.0, p: float = 1e-5) -> Study:
    """3x₁ + 2x₂ + x₃ above a level, of normal inputs with one common correlation."""
    weights, correlation, beta = np.array([3.0, 2, 1]), rho + (1 - rho) * np.eye(3), stats.norm.isf(p)
    pull, variance = correlation @ weights, weights @ correlation @ weights

    def closed(known: list[int]) -> float:
        share = pull[known] @ np.linalg.solve(correlation[np.ix_(known, known)], pull[known]) / variance
        if len(known) == len(weights):
            return 1.0
        joint, _ = integrate.quad(
            lambda u: stats.norm.pdf(u) * stats.norm.sf((beta - share * u) / np.sqrt(1 - share**2)),
            beta,
            beta + 9,
            epsabs=0,
        )
        return (joint / p - p) / (1 - p)

    inputs = uq.Inputs([stats.norm()] * 3, uq.GaussianCopula(correlation) if rho else None)
    return event_study(
        analyser, uq.Problem(lambda X: X @ weights, inputs, above=beta * variance**0.5), closed
    )


def weakest_link(analyser: Any) -> Study:
    """Any of three normal inputs passes its own level: separate modes, and a margin with kinks."""
    levels = np.array([4.3, 4.45, 4.7])
    odds = stats.norm.sf(levels) / stats.norm.cdf(levels)
    problem = uq.Problem(lambda X: np.max(X - levels, axis=1), uq.Inputs.standard_normal(3), above=0)
    return event_study(
        analyser, problem, lambda known: (np.prod(1 + odds[known]) - 1) / (np.prod(1 + odds) - 1)
    )


_EVENT = {"target": "event", "budget": 8000}
_PAIRS = uq.Inputs([stats.lognorm(0.4)] * 4, uq.GaussianCopula(0.5 + 0.5 * np.eye(4)))

CALIBRATION_CASES: dict[str, Callable[[], Study]] = {
    **{f"Morris, {name}": partial(morris_study, name) for name in ("Ishigami", "borehole", "jump")},
    **{
        f"FAST, {name}": partial(variance_study, uq.FAST(), name)
        for name in ("Ishigami", "borehole", "g-function", "steps")
    },
    "FAST, lognormal": partial(lognormal_study, uq.FAST()),
    **{
        f"RBD-FAST, {name}": partial(variance_study, uq.FAST(method="rbd", budget=1000), name)
        for name in ("Ishigami", "steps")
    },
    "PAWN median, Ishigami": partial(pawn_study, "Ishigami", "median"),
    "PAWN maximum, jump, 500 rows": partial(pawn_study, "jump", "maximum", 500),
    **{f"local, {name}": partial(local_study, name, 1e-4) for name in ("Ishigami", "borehole")},
    "local, borehole, step 0.1": partial(local_study, "borehole", 0.1),
    "regression, borehole": lambda: regression_study(SOBOL_CASES["borehole"]().problem(), 200),
    "regression, exponential": lambda: regression_study(exponential(6).problem(), 60),
    "regression, dependent": lambda: regression_study(
        uq.Problem(lambda X: X[:, 0] * X[:, 1] + X[:, 2], _PAIRS), 300
    ),
    "Sobol, lognormal": partial(lognormal_study, uq.SobolIndices(budget=100)),
    "Sobol, ripple, 40 calls": partial(ripple_study, uq.SobolIndices(budget=40)),
    "Sobol, ripple, 100 calls": partial(ripple_study, uq.SobolIndices(budget=100)),
    "Sobol after a swap, ripple": lambda: replace(
        ripple_study(uq.SobolIndices()), before=uq.SurrogateSwap(uq.PolynomialChaos(), budget=100)
    ),
    "Sobol after a swap, borehole": lambda: replace(
        variance_study(uq.SobolIndices(), "borehole"),
        before=uq.SurrogateSwap(uq.PolynomialChaos(), budget=50),
    ),
    "pick-freeze, lognormal": partial(lognormal_study, uq.SobolIndices(method="pick-freeze", budget=1536)),
    "Sobol, Ishigami, 300 rows": partial(variance_study, uq.SobolIndices(), "Ishigami", 300),
    "neighbours, jump, 2000 rows": partial(variance_study, uq.SobolIndices(method="neighbors"), "jump", 2000),
    "Shapley permutations, pairs-6": partial(
        shapley_study, uq.ShapleyEffects(method="permutation"), "pairs-6"
    ),
    "event Sobol, half-space": partial(half_space, uq.SobolIndices(**_EVENT)),
    "event Sobol, weakest link": partial(weakest_link, uq.SobolIndices(**_EVENT)),
    "event Sobol from subset simulation, half-space": lambda: replace(
        half_space(uq.SobolIndices(target="event")), before=uq.SubsetSimulation(budget=8000)
    ),
    "event Sobol from subset simulation, weakest link": lambda: replace(
        weakest_link(uq.SobolIndices(target="event")), before=uq.SubsetSimulation(budget=8000)
    ),
    "event pick-freeze, half-space": partial(half_space, uq.SobolIndices(method="pick-freeze", **_EVENT)),
    "event Shapley, dependent half-space": partial(half_space, uq.ShapleyEffects(**_EVENT), 0.6),
    "event Shapley, weakest link": partial(weakest_link, uq.ShapleyEffects(**_EVENT)),
}
