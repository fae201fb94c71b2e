"""Every method on every kind of awkward model, table of runs, surrogate and proposal that it could meet."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor

import uqlearn as uq
from benchmarks.sensitivity.cases import judge
from benchmarks.verdicts.kinds import KINDS, Kind
from benchmarks.verdicts.studies import Outcome, after_form, after_swap, outcome, run

Studies = dict[str, Callable[[int], Outcome]]
REFUSED = Outcome(False, False, 0.0, 0.0)
_MODELS = {name: kind for kinds in KINDS.values() for name, kind in kinds.items()}
_FINISHING = {name: kind for name, kind in _MODELS.items() if not kind.crashes}
# The tables of a truth are exact to about this share of it, or of the variance.
_TABLE_ERROR = 2e-4
_SMOOTH = ("soils", "two periods", "hinge in a tail", "mostly zero", "wide lognormal")


def seeded(method: Any, seed: int) -> Any:
    method = clone(method)
    return method.set_params(random_state=seed) if "random_state" in method.get_params() else method


def within(error: float, tolerance: float, reliable: bool) -> Outcome:
    """Score a method that has no interval by the error at which it promises to warn."""
    return Outcome(reliable, error <= tolerance, float(error <= tolerance), float(not error <= 2 * tolerance))


def on_regressors(kind: Kind, regressor: Any, seed: int, *, rare: bool) -> uq.Problem:
    """Return the problem with a regressor for its model, fitted on 60 runs that are spread twice as wide."""
    problem = kind.problem(seed, rare=rare)
    inputs = problem.inputs
    X = inputs.from_standard((1 + rare) * uq.Inputs.standard_normal(inputs.dim).sample(60, "lhs", seed))
    regressor = seeded(regressor, seed)
    if "inputs" in regressor.get_params():
        regressor.set_params(inputs=inputs)
    return uq.Problem(regressor.fit(X, problem.model(X, inputs.names)), inputs, above=problem.above)


def problems(kinds: dict[str, Kind], *, rare: bool) -> dict[str, tuple[Kind, Callable[[int], uq.Problem]]]:
    regressors = {"kriging": uq.Kriging(), "chaos": uq.PolynomialChaos(), "trees": ExtraTreesRegressor(10)}
    fitted = {
        f"{label} of {name}": (_MODELS[name], partial(on_regressors, _MODELS[name], regressor, rare=rare))
        for (label, regressor), name in zip(itertools.cycle(regressors.items()), _SMOOTH)
    }
    return {name: (kind, partial(kind.problem, rare=rare)) for name, kind in kinds.items()} | fitted


def probabilities(method: Any) -> Studies:
    task = method if callable(method) else partial(run, method)

    def study(kind: Kind, make: Callable[[int], uq.Problem], seed: int) -> Outcome:
        result, truth = task(make(seed), seed), kind.exceedance(kind.threshold)
        if np.isnan(result.std_error):
            return within(abs(np.log((result.value + 1e-300) / truth)), np.log(1.1), result.reliable)
        return outcome(result, truth, _TABLE_ERROR)

    return {name: partial(study, *pair) for name, pair in problems(_MODELS, rare=True).items()}


def proposals() -> Studies:
    """Failure is |x| beyond 3.5 on one side or both, and each proposal leaves some of it out."""
    cases = {
        "starts too deep": (stats.expon(3.8, 0.25), None),
        "ends too soon": (stats.uniform(3, 0.8), None),
        "too narrow": (stats.norm(3.5, 0.1), None),
        "one side of two": (stats.norm(3.5, 1), -3.5),
        "sound": (stats.expon(3.5, 0.4), None),
    }

    def study(proposal: Any, below: float | None, seed: int) -> Outcome:
        problem = uq.Problem(lambda X: X[:, 0], uq.Inputs.standard_normal(1), above=3.5, below=below)
        truth = stats.norm.sf(3.5) * (1 if below is None else 2)
        return outcome(run(uq.ImportanceSampling(proposal), problem, seed), truth)

    return {name: partial(study, *case) for name, case in cases.items()}


def walks() -> Studies:
    """Walks of ten steps whose states are complex, whole numbers, or near the limits of floating point."""

    def turning(z, rng):
        return z + rng.standard_normal(z.shape) + 1j * rng.standard_normal(z.shape)

    def scaled(unit: float) -> tuple[uq.MarkovProblem, float]:
        def step(x, rng):
            return x + unit * rng.standard_normal(x.shape)

        return uq.MarkovProblem(0.0, step, n_steps=10, above=12 * unit), stats.norm.sf(12 / 10**0.5)

    counts = uq.MarkovProblem(0, lambda x, rng: x + rng.poisson(0.5, x.shape), n_steps=10, above=17)
    cases = {
        "complex": (uq.MarkovProblem(0j, turning, np.abs, n_steps=10, above=12), np.exp(-144 / 20)),
        "counts": (counts, stats.poisson.sf(16, 5)),
        "tiny": scaled(1e-200),
        "huge": scaled(1e200),
    }
    return {
        name: lambda seed, case=case: outcome(run(uq.ParticleSplitting(), case[0], seed), case[1])
        for name, case in cases.items()
    }


def means(method: Any, tolerance: float = 0.0) -> Studies:
    """`tolerance` is in standard deviations, for a method that has no interval."""

    def study(kind: Kind, make: Callable[[int], uq.Problem], seed: int) -> Outcome:
        problem, (mean, std) = make(seed), np.multiply(kind.moments, kind.unit)
        if isinstance(method, uq.MultilevelMonteCarlo):
            fine = problem.model.func
            problem = uq.MultilevelProblem([lambda X: 0.9 * fine(X), fine], problem.inputs, costs=[0.01, 1])
        try:
            result = seeded(method, seed).fit(problem).estimate()
        except ValueError:
            return REFUSED
        if tolerance:
            allowed = max(tolerance, result.diagnostics["error_estimate"] / std)
            return within(max(abs(result.mean - mean), abs(result.std - std)) / std, allowed, result.reliable)
        return outcome(result, mean, _TABLE_ERROR * std / abs(mean))

    found = problems(_FINISHING, rare=False)
    names = _FINISHING if isinstance(method, uq.MultilevelMonteCarlo) else found
    return {name: partial(study, *found[name]) for name in names}


def quantiles() -> Studies:
    def study(kind: Kind, make: Callable[[int], uq.Problem], seed: int) -> Outcome:
        level = 0.95 if seed % 2 else 0.9999
        truth = kind.quantile(level) * kind.unit
        result = run(uq.Quantile(level), make(seed), seed)
        return outcome(result, truth or 1e-9, max(1e-5, 1e-8 / abs(truth / kind.unit or 1e-9)))

    return {name: partial(study, *pair) for name, pair in problems(_FINISHING, rare=False).items()}


def _large_sample(kind: Kind) -> tuple[np.ndarray, np.ndarray]:
    problem = kind.problem(0, rare=False)
    X = problem.inputs.sample(2**17, "sobol", random_state=0)
    return X, problem.model(X, problem.inputs.names) / kind.unit


def _pawn_truth(kind: Kind) -> dict[str, np.ndarray]:
    X, y = _large_sample(kind)
    rows = np.random.default_rng(0).permutation(len(y))
    slices = [np.array_split(y[rows][np.argsort(x[rows], kind="stable")], 10) for x in X.T]
    distances = [[stats.ks_2samp(part, y, method="asymp").statistic for part in each] for each in slices]
    return {"indices": np.median(distances, axis=1) * [1, 0, 1]}


def _regression_truth(kind: Kind) -> dict[str, np.ndarray]:
    (y, by_w, by_z), (mean, std), (w, _) = kind.table, kind.moments, kind.atoms
    z = special.ndtri(np.cumsum(by_z) - by_z / 2)
    if w.dtype.kind == "U":
        of_w = np.sqrt(kind.shares["first_order"][0])
    else:
        of_w = by_w @ ((w - by_w @ w) * (y @ by_z - mean)) / np.sqrt(by_w @ (w - by_w @ w) ** 2) / std
    return {"src": np.array([of_w, 0, (by_w @ y * z) @ by_z / std])}


def _truths(analyser: Any, kind: Kind) -> dict[str, np.ndarray]:
    if isinstance(analyser, uq.PAWN):
        return _pawn_truth(kind)
    if isinstance(analyser, uq.RegressionSensitivity):
        return _regression_truth(kind)
    return kind.shares


def scored(analyser: Any, truths: dict[str, np.ndarray], slack: float = _TABLE_ERROR) -> Outcome:
    verdict = judge(analyser, {name: each for name, each in truths.items() if hasattr(analyser, f"{name}_")})
    near = np.abs(verdict.error) <= slack
    covered, wrong = verdict.covered | near, verdict.wrong & ~near
    return Outcome(
        verdict.reliable, not wrong.any() and verdict.half_width.max() <= 0.1, covered.mean(), wrong.mean()
    )


def indices(analyser: Any) -> Studies:
    def study(kind: Kind, make: Callable[[int], uq.Problem], seed: int) -> Outcome:
        return scored(seeded(analyser, seed).fit(make(seed)), _truths(analyser, kind))

    found = problems(_FINISHING, rare=False)
    return {name: partial(study, *pair) for name, pair in found.items() if not name.startswith("trees")}


def screening() -> Studies:
    """Morris must not call idle an input with a tenth of the variance, nor call active the idle one."""

    def study(kind: Kind, seed: int) -> Outcome:
        morris = uq.Morris(random_state=seed).fit(kind.problem(seed, rare=False))
        (low, high), matters = morris.mu_star_interval_.T, kind.shares["total_order"] > 0.1
        right = np.where(matters, high > 0.1 * morris.mu_star_.max(), [True, low[1] <= 0, True])
        return Outcome(morris.reliable_, bool(right.all()), right.mean(), 1 - right.mean())

    return {name: partial(study, kind) for name, kind in _FINISHING.items()}


def slopes() -> Studies:
    """At z = 2, where every model that is not flat has a slope of 1."""

    def study(kind: Kind, seed: int) -> Outcome:
        problem = kind.problem(seed, rare=False)
        point = [problem.inputs.from_standard([[0, 0, 0]])[0, 0], 0.5, 2 + seed / 100]
        local = uq.LocalSensitivity(point=point).fit(problem)
        (low, high), value = local.derivatives_interval_[1:].T / kind.unit, local.derivatives_[1:] / kind.unit
        truth = np.array([0, kind is not _MODELS["pass or fail"]])
        covered = (low - 1e-6 <= truth) & (truth <= high + 1e-6)
        wrong = ~covered & (np.abs(value - truth) > high - low)
        return Outcome(
            local.reliable_, bool(np.all(np.abs(value - truth) < 0.1)), covered.mean(), wrong.mean()
        )

    return {name: partial(study, kind) for name, kind in _FINISHING.items()}


def _designs(seed: int) -> dict[str, np.ndarray]:
    """Return runs of three inputs, as probabilities, that a sample of them would not give."""
    rng, levels = np.random.default_rng(seed), (np.arange(5) + 0.5) / 5
    sweep = np.full((150, 3), 0.5)
    sweep[np.arange(150), np.arange(150) // 50] = np.tile((np.arange(50) + 0.5) / 50, 3)
    return {
        "grid": np.array(list(itertools.product(levels, repeat=3))),
        "sweep": sweep,
        "narrow": 0.15 + 0.7 * rng.random((300, 3)),
        "diagonal": special.ndtr(rng.standard_normal((300, 1)) * 0.98 + 0.2 * rng.standard_normal((300, 3))),
        "wide": special.ndtr(1.5 * rng.standard_normal((300, 3))),
        "fair": rng.random((300, 3)),
    }


def given_runs(analyser: Any) -> Studies:
    def study(design: str, kind: Kind, seed: int) -> Outcome:
        problem = kind.problem(seed, rare=False)
        X = problem.inputs.from_standard(special.ndtri(_designs(seed)[design]))
        fitted = seeded(analyser, seed).fit(X, problem.model(X, problem.inputs.names), inputs=problem.inputs)
        return scored(fitted, _truths(analyser, kind))

    names = "two periods", "hinge in a range", "soils"
    return {f"{d} of {name}": partial(study, d, _MODELS[name]) for d in _designs(0) for name in names}


def _shapley(explained: Callable[[list[int]], float], dim: int) -> np.ndarray:
    effects = np.zeros(dim)
    for order in itertools.permutations(range(dim)):
        effects[list(order)] += np.diff([explained(list(order[:k])) for k in range(dim + 1)])
    return effects / effects.sum()


def tied_columns(analyser: Any) -> Studies:
    """Runs with no inputs, whose columns are fractions of a whole or come from a catalogue."""

    def fractions(dim: int, seed: int) -> Outcome:
        X, slopes = np.random.default_rng(seed).dirichlet([4] * dim, 300), np.linspace(1, 3, dim) ** 2

        def explained(known: list[int]) -> float:
            # The fractions that are not known share what is left equally.
            rest = np.delete(slopes, known).mean() if len(known) < dim else 0.0
            return float(np.var(np.where(np.isin(range(dim), known), slopes - rest, 0)))

        first = np.array([explained([j]) for j in range(dim)]) / slopes.var()
        return analyse(X, X @ slopes, {"effects": _shapley(explained, dim), "first_order": first}, seed)

    def catalogue(n_designs: int, seed: int) -> Outcome:
        rng = np.random.default_rng(seed)
        designs = rng.integers(1, 7, (n_designs, 2)) + np.arange(n_designs)[:, None] * [0.1, 0]
        table = np.array([[*design, *case] for design in designs for case in np.ndindex(5, 4)])
        y = 3 * np.log(table[:, 0] / table[:, 1]) ** 2 + table[:, 2]

        def explained(known: list[int]) -> float:
            groups = np.unique(table[:, known], axis=0, return_inverse=True)[1].ravel()
            return float(np.var((np.bincount(groups, y) / np.bincount(groups))[groups]))

        first = np.array([explained([j]) for j in range(4)]) / y.var()
        rows = np.arange(len(y)) if seed % 2 else rng.integers(len(y), size=400)
        return analyse(table[rows], y[rows], {"effects": _shapley(explained, 4), "first_order": first}, seed)

    def analyse(X: np.ndarray, y: np.ndarray, truths: dict[str, np.ndarray], seed: int) -> Outcome:
        try:
            return scored(seeded(analyser, seed).fit(X, y), truths)
        except ValueError:
            return REFUSED

    return {f"{dim} fractions": partial(fractions, dim) for dim in (3, 6)} | {
        f"catalogue of {count}": partial(catalogue, count) for count in (6, 14)
    }


def _everything(analyser: Any, *, tied: bool = False) -> Studies:
    return indices(analyser) | given_runs(analyser) | (tied_columns(analyser) if tied else {})


# By method: what makes its studies, and its seeds.
HARD: dict[str, tuple[Callable[[], Studies], int]] = {
    **{
        type(method).__name__: (partial(probabilities, method), seeds)
        for method, seeds in [
            (uq.MonteCarlo(), 10),
            (uq.CrossEntropy(), 10),
            (uq.SubsetSimulation(), 20),
            (uq.LineSampling(), 10),
            (uq.DirectionalSampling(), 10),
            (uq.AdaptiveDirectionalStratification(), 10),
            (uq.FORM(), 5),
            (uq.SORM(), 5),
            (uq.SurrogatePipeline(), 5),
        ]
    },
    "ImportanceSampling": (lambda: probabilities(after_form) | proposals(), 10),
    "SurrogateSwap, then CrossEntropy": (partial(probabilities, after_swap), 2),
    "ParticleSplitting": (walks, 30),
    "Moments": (partial(means, uq.Moments()), 10),
    "MultilevelMonteCarlo": (partial(means, uq.MultilevelMonteCarlo()), 10),
    "AdaptiveImportanceSampling": (partial(means, uq.AdaptiveImportanceSampling()), 6),
    "Quadrature": (partial(means, uq.Quadrature(), 0.01), 2),
    "TaylorMoments": (partial(means, uq.TaylorMoments(), 0.1), 2),
    "Quantile": (quantiles, 10),
    "SobolIndices": (partial(_everything, uq.SobolIndices(), tied=True), 4),
    "SobolIndices, pick-freeze": (partial(indices, uq.SobolIndices(method="pick-freeze")), 10),
    "ShapleyEffects": (partial(_everything, uq.ShapleyEffects(), tied=True), 4),
    "FAST": (partial(_everything, uq.FAST(), tied=True), 10),
    "PAWN": (partial(_everything, uq.PAWN()), 4),
    "RegressionSensitivity": (partial(_everything, uq.RegressionSensitivity()), 10),
    "Morris": (screening, 20),
    "LocalSensitivity": (slopes, 10),
}
