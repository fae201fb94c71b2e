"""Data in hand as it really is: records with zeros, trends and slips, and archives of structured runs.

Each case draws its data from a known law, so its truth is a closed form. Those under `LATER` were first run
once the checks were finished.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from SALib.sample import sobol as saltelli
from scipy import signal, stats

import uqlearn as uq
from benchmarks.verdicts.studies import NARROW, Outcome, outcome

Rng = np.random.Generator
Case = Callable[[Rng], Outcome]
Spoil = Callable[[np.ndarray, Rng], Any]
GUMBEL, STEEL, WIDE = stats.gumbel_r(100, 20), stats.norm(380, 20), stats.lognorm(1)


def judged(value: Any, interval: Any, truth: Any, reliable: bool, scale: float = 1.0) -> Outcome:
    """Judge some indices, or one figure of about this size."""
    low, high = np.moveaxis(np.asarray(interval), -1, 0)
    covered, half = (low - 1e-9 <= truth) & (truth <= high + 1e-9), (high - low) / 2
    wrong = ~covered & (np.abs(value - truth) > 2 * half)
    right = bool(np.all(covered) and np.max(half) <= NARROW * scale)
    return Outcome(reliable, right, float(np.mean(covered)), float(np.mean(wrong)))


def as_drawn(values: np.ndarray, rng: Rng) -> np.ndarray:
    return values


def put(value: float, count: int, factor: float = 0.0) -> Spoil:
    """Put a value, plus a multiple of the true one, in so many cells."""

    def spoil(values: np.ndarray, rng: Rng) -> np.ndarray:
        cells, values = rng.choice(values.size, count, replace=False), values.copy()
        values.flat[cells] = value + factor * values.flat[cells]
        return values

    return spoil


def dated(values: np.ndarray, rng: Rng) -> pd.DataFrame:
    """List annual values by size, as agencies do, beside their years."""
    return pd.DataFrame({"year": 1960 + np.arange(len(values)), "peak": values}).sort_values("peak")


def level(law: Any, n: int, period: float, dry: float = 0.0, spoil: Spoil = as_drawn, **change: Any) -> Case:
    """`shift` and `stretch` are functions of the share of the record that has passed. `ahead` is in years."""
    shift, stretch = change.get("shift", lambda t: 0 * t), change.get("stretch", lambda t: 1 + 0 * t)
    ahead, middle = change.get("ahead"), law.median()

    def in_year(values: Any, year: Any) -> Any:
        return np.maximum(middle + (values - middle) * stretch(year / (n - 1)) + shift(year / (n - 1)), 0)

    def case(rng: Rng) -> Outcome:
        peaks = in_year(law.rvs(n, random_state=rng), np.arange(n)) * (rng.random(n) >= dry)
        year = None if ahead is None else 1960 + n - 1 + ahead
        result = uq.Quantile(method="maxima").fit(spoil(peaks, rng)).return_level(period, year=year)
        return outcome(result, float(in_year(law.isf(1 / period / (1 - dry)), n - 1 + (ahead or 0))))

    return case


def low_flow(law: Any, n: int, period: float, dry: float) -> Case:
    def case(rng: Rng) -> Outcome:
        flows = law.rvs(n, random_state=rng) * (rng.random(n) >= dry)
        result = uq.Quantile(0.1, method="maxima").fit(flows).return_level(period)
        truth = law.ppf((1 / period - dry) / (1 - dry)) if 1 / period > dry else 0.0
        return judged(result.value, result.interval, truth, result.reliable, law.mean())

    return case


def asked(question: str, law: Any, data: Any) -> Outcome:
    if question == "mean":
        result, truth = uq.Moments().fit(data).estimate(), law.mean()
    elif question == "quantile":
        result, truth = uq.Quantile(0.9).fit(data).estimate(), law.ppf(0.9)
    elif question == "peaks":
        result, truth = uq.Quantile(0.999, method="peaks").fit(data).estimate(), law.ppf(0.999)
    elif question == "share":
        result, truth = uq.MonteCarlo().fit(data, above=law.isf(0.1)).estimate(), 0.1
    else:
        return fitted(law, uq.fit_marginal(data, question))
    value, low, high = (np.ravel(each)[-1] for each in (result.value, *result.interval))
    return judged(value, (low, high), truth, result.reliable, truth)


def fitted(law: Any, fit: Any) -> Outcome:
    interval = fit.posterior(400, random_state=0).interval_of(lambda each: each.ppf(0.9))
    return judged(fit.distribution.ppf(0.9), interval, law.ppf(0.9), fit.reliable, law.ppf(0.9))


def sample(question: str, law: Any, n: int, spoil: Spoil = as_drawn) -> Case:
    return lambda rng: asked(question, law, spoil(law.rvs(n, random_state=rng), rng))


def wander(rng: Rng, n: int, memory: float, share: float = 1.0) -> np.ndarray:
    """Return a standard normal series, this share of whose variance has a memory."""
    shocks = rng.normal(size=n) * np.r_[1, np.full(n - 1, np.sqrt(1 - memory**2))]
    return share**0.5 * signal.lfilter([1], [1, -memory], shocks) + (1 - share) ** 0.5 * rng.normal(size=n)


def logged(question: str, n: int, memory: float, share: float, clock: Callable[..., Any]) -> Case:
    return lambda rng: asked(question, STEEL, clock(380 + 20 * wander(rng, n, memory, share), rng))


def seconds(values: np.ndarray, rng: Rng) -> pd.DataFrame:
    return pd.DataFrame({"time_s": 0.5 * np.arange(len(values)), "load": values})


def stamps(values: np.ndarray, rng: Rng) -> pd.DataFrame:
    times = pd.date_range("2024-03-01", periods=len(values), freq="10min").astype(str)
    return pd.DataFrame({"when": times, "load": values}).sample(frac=1, random_state=rng)


def unnamed(values: np.ndarray, rng: Rng) -> np.ndarray:
    return np.column_stack([np.arange(len(values)), values])


def uneven(values: np.ndarray, rng: Rng) -> pd.DataFrame:
    return pd.DataFrame({"Time [s]": rng.exponential(size=len(values)).cumsum(), "load": values})


def serials(values: np.ndarray, rng: Rng) -> pd.DataFrame:
    return pd.DataFrame({"Date": 45_000 + np.arange(len(values)), "load": values}).sort_values("load")


def drifted(size: float) -> Spoil:
    """The law is that of the record's end."""
    return lambda values, rng: values + size * np.linspace(-1, 0, len(values))


def without_top(share: float) -> Spoil:
    return lambda values, rng: np.where(values > np.quantile(values, 1 - share), np.nan, values)


def linear(X: np.ndarray) -> np.ndarray:
    """Of unit variance, on uniform inputs."""
    return 12**0.5 * (X[:, :3] - 0.5) @ np.sqrt([0.6, 0.3, 0.1])


def analysed(analyser: Any, X: Any, y: Any, noise: float = 0.0, **options: Any) -> Outcome:
    fit, shares = analyser.fit(X, y, **options), np.array([0.6, 0.3, 0.1, 0]) / (1 + noise**2)
    for name, truth in (("first_order", shares), ("effects", shares), ("src", shares**0.5)):
        if hasattr(fit, f"{name}_"):
            return judged(
                getattr(fit, f"{name}_"), getattr(fit, f"{name}_interval_"), truth, fit.reliable_, 0.4
            )
    # These have no closed form, but for an idle input's 0. A leading input that is not found is an error too.
    idle = judged(fit.indices_[3], fit.indices_interval_[3], 0, fit.reliable_, 0.4)
    missed = not fit.indices_interval_[0, 1] > 0.05
    return Outcome(
        idle.reliable, idle.right and not missed, idle.covered * (not missed), max(idle.wrong, missed)
    )


def runs(
    kind: Any, n: int, *, repeats: Any = 1, noise: float = 0.0, of_X: Spoil = as_drawn, of_y: Spoil = as_drawn
) -> Case:
    def case(rng: Rng) -> Outcome:
        counts = repeats(n, rng) if callable(repeats) else repeats
        X = rng.permutation(np.repeat(rng.random((n, 4)), counts, axis=0))
        y = linear(X) + noise * rng.normal(size=len(X))
        return analysed(kind(random_state=0), of_X(X, rng), of_y(y, rng), noise)

    return case


def crashed_corner(kind: Any) -> Case:
    def case(rng: Rng) -> Outcome:
        X = rng.random((400, 4))
        return analysed(kind(random_state=0), X, np.where(X[:, 0] > 0.75, np.nan, linear(X)))

    return case


def listed(kind: Any, by: int) -> Case:
    """The runs are numbered, and sorted by one of their columns."""

    def case(rng: Rng) -> Outcome:
        X = rng.random((300, 4))
        table = pd.DataFrame(X, columns=list("abcd")).assign(y=linear(X), eval_id=np.arange(300))
        return analysed(kind(random_state=0), table.sort_values(table.columns[by]), "y")

    return case


def plant_log(kind: Any) -> Case:
    def case(rng: Rng) -> Outcome:
        X = np.column_stack([stats.norm.cdf(wander(rng, 600, 0.97)) for _ in range(4)])
        return analysed(kind(random_state=0), X, linear(X))

    return case


def design(rng: Rng, dim: int, n: int, second: bool, **more: Any) -> np.ndarray:
    spec = {"num_vars": dim, "names": [f"x{k + 1}" for k in range(dim)], "bounds": [[0, 1]] * dim, **more}
    return rng.permutation(
        saltelli.sample(spec, n, calc_second_order=second, seed=int(rng.integers(1, 2**31)))
    )


def product(a: list[float], n: int, second: bool, seen: Spoil = as_drawn, of_y: Spoil = as_drawn) -> Case:
    """Sobol's g-function."""
    parts = 1 / (3 * (1 + np.array(a)) ** 2)
    truth = np.r_[parts, parts * np.prod(1 + parts) / (1 + parts)] / (np.prod(1 + parts) - 1)

    def case(rng: Rng) -> Outcome:
        X = design(rng, len(a), n, second)
        y = np.prod((np.abs(4 * X - 2) + a) / (1 + np.array(a)), axis=1)
        fit = uq.SobolIndices(random_state=0).fit(seen(X, rng), of_y(y, rng))
        intervals = np.vstack([fit.first_order_interval_, fit.total_order_interval_])
        return judged(np.r_[fit.first_order_, fit.total_order_], intervals, truth, fit.reliable_, 0.4)

    return case


def on_design(
    kind: Any, second: bool = False, *, switch: bool = False, kept: float = 1.0, **more: Any
) -> Case:
    def case(rng: Rng) -> Outcome:
        X = design(rng, 4, 128, second, **more)
        X = X[: int(kept * len(X))]
        X[:, 3] = X[:, 3] > 0.5 if switch else X[:, 3]
        return analysed(kind(random_state=0), X, linear(X))

    return case


def inspected(law: Any, family: str, n: int, gap: float, *, own: bool = False, late: float = 0.0) -> Case:
    """Units are looked at six times, after a gap that is their `own` or the same for all."""

    def case(rng: Rng) -> Outcome:
        entry = rng.uniform(0, late, n)
        life, step = law.isf(rng.random(n) * law.sf(entry)), gap * (rng.uniform(0.5, 1.5, n) if own else 1)
        visits = np.minimum((life - entry) // step, 6)
        low, high = entry + visits * step, np.where(visits < 6, entry + (visits + 1) * step, np.inf)
        return fitted(law, uq.fit_marginal(low, family, upper=high, entry=entry if late else None))

    return case


def classes(law: Any, family: str, n: int, edges: list[float]) -> Case:
    def case(rng: Rng) -> Outcome:
        counts = rng.multinomial(n, np.diff(law.cdf(edges)))
        return fitted(law, uq.fit_marginal(edges[:-1], family, upper=edges[1:], counts=counts))

    return case


def fleet(law: Any, family: str, n: int, late: float, watch: float) -> Case:
    """Units enter at some age, are watched for a while, and are listed by age."""

    def case(rng: Rng) -> Outcome:
        entry = rng.uniform(0, late, n)
        life, end = law.isf(rng.random(n) * law.sf(entry)), entry + rng.uniform(0, watch, n)
        table = pd.DataFrame({"age": np.minimum(life, end), "running": life > end, "entry": entry})
        return fitted(
            law, uq.fit_marginal(table.sort_values("age"), family, censored="running", entry="entry")
        )

    return case


def looked_at_once(law: Any, family: str, n: int) -> Case:
    def case(rng: Rng) -> Outcome:
        life, age = law.rvs(n, random_state=rng), rng.uniform(*law.ppf([0.02, 0.98]), n)
        return fitted(law, uq.fit_marginal(age, family, censored=np.where(life > age, 1, -1)))

    return case


def few_or_many(n: int, rng: Rng) -> np.ndarray:
    return rng.integers(1, 12, n)


LIFE, HEAVY = stats.weibull_min(1.6, scale=9), stats.genextreme(-0.2, 100, 20)
SOBOL, SRC = uq.SobolIndices, uq.RegressionSensitivity
CASES: dict[str, dict[str, Case]] = {
    "Years with nothing": {
        "gamma, a quarter dry": level(stats.gamma(1.2, scale=50), 60, 100, 0.25),
        "lognormal, a tenth dry": level(stats.lognorm(0.7, scale=50), 40, 50, 0.1),
        "two kinds of year": level(GUMBEL, 80, 20, 0.4),
        "below the gauge": level(stats.gumbel_r(10, 30), 60, 100),
        "low flows, often none": low_flow(stats.gamma(3), 50, 20, 0.2),
        "heavy, seldom dry": level(HEAVY, 50, 100, 0.04),
        "low flows, seldom none": low_flow(stats.gamma(3), 60, 5, 0.05),
    },
    "Trend in maxima": {
        "strong": level(GUMBEL, 60, 10, shift=lambda t: 50 * t),
        "faint": level(GUMBEL, 60, 10, shift=lambda t: 15 * t),
        "listed by size, 25 years on": level(HEAVY, 60, 50, spoil=dated, shift=lambda t: 40 * t, ahead=25),
        "a step": level(GUMBEL, 80, 10, shift=lambda t: 40.0 * (t > 0.5)),
        "widening": level(GUMBEL, 80, 10, stretch=lambda t: 1 + t),
    },
    "Time and memory": {
        "seconds": logged("mean", 2000, 0.98, 1, seconds),
        "shuffled stamps": logged("quantile", 1000, 0.9, 1, stamps),
        "wander under noise": logged("mean", 3000, 0.995, 0.08, unnamed),
        "a fit": logged("normal", 300, 0.9, 1, serials),
        "drift": sample("mean", STEEL, 200, drifted(30)),
        "a plant's log": plant_log(uq.HSIC),
    },
    "Wild values and codes": {
        "-999": sample("mean", STEEL, 200, put(-999, 4)),
        "9999": sample("peaks", WIDE, 500, put(9999, 3)),
        "a slipped point": sample("normal", STEEL, 50, put(0, 1, factor=10)),
        "maxima with -99": level(GUMBEL, 60, 50, spoil=put(-99, 3)),
        "HSIC, a diverged run": runs(uq.HSIC, 300, of_y=put(1e10, 1)),
        "regression, a code in X": runs(SRC, 300, of_X=put(-999, 5)),
        "maxima, a slipped point": level(GUMBEL, 50, 100, spoil=put(0, 1, factor=10)),
    },
    "Replicates": {
        "Delta": runs(uq.Delta, 100, repeats=10, noise=0.4),
        "HSIC": runs(uq.HSIC, 60, repeats=10, noise=1),
        "Sobol": runs(SOBOL, 80, repeats=10, noise=0.5),
        "regression, uneven": runs(SRC, 60, repeats=few_or_many, noise=0.3),
    },
    "Pick-freeze designs": {
        "g-function": product([0, 1, 4.5, 9, 99, 99], 256, False),
        "three inputs, second order": product([0, 1, 4], 256, True),
        "a switch": on_design(SOBOL, switch=True),
        "Delta": on_design(uq.Delta),
        "regression, half lost": on_design(SRC, kept=0.5),
    },
    "Missing cells and row order": {
        "mean, by chance": sample("mean", STEEL, 300, put(np.nan, 3)),
        "share, the top lost": sample("share", STEEL, 1000, without_top(0.06)),
        "maxima with gaps": level(GUMBEL, 60, 50, spoil=put(np.nan, 4)),
        "regression, by chance": runs(SRC, 300, of_X=put(np.nan, 40)),
        "regression, a crashed corner": crashed_corner(SRC),
        "HSIC, sorted by output": listed(uq.HSIC, 4),
    },
    "Ranges, classes and late entry": {
        "inspections": inspected(LIFE, "weibull", 100, 2.5),
        "sieves": classes(WIDE, "lognormal", 500, [0, 0.25, 0.5, 1, 2, 4, np.inf]),
        "a fleet": fleet(LIFE, "weibull", 200, 10, 10),
    },
    "Clean samples": {
        "mean of 30": sample("mean", STEEL, 30),
        "mean, lognormal": sample("mean", stats.lognorm(0.6), 500, seconds),
        "quantile, Pareto": sample("quantile", stats.pareto(1.5), 300),
        "share, sorted": sample("share", STEEL, 500, lambda values, rng: np.sort(values)),
        "fit": sample("lognormal", WIDE, 100),
        "maxima": level(GUMBEL, 50, 50, spoil=dated),
        "regression": runs(SRC, 200),
        "HSIC": runs(uq.HSIC, 150),
    },
}
LATER: dict[str, dict[str, Case]] = {
    "Years with nothing": {
        "Weibull, half dry": level(stats.weibull_min(0.9, scale=40), 100, 50, 0.5),
        "lognormal, seldom dry": level(stats.lognorm(0.4, scale=80), 70, 50, 0.03),
        "dry and rising": level(GUMBEL, 80, 20, 0.3, shift=lambda t: 50 * t),
        "low flows, a tenth none": low_flow(stats.weibull_min(2), 80, 4, 0.1),
    },
    "Trend in maxima": {
        "falling, bounded": level(stats.genextreme(0.2, 100, 20), 50, 20, shift=lambda t: -40 * t),
        "with gaps": level(GUMBEL, 70, 10, spoil=put(np.nan, 5), shift=lambda t: 40 * t),
        "quickening": level(GUMBEL, 80, 10, shift=lambda t: 50 * t**2),
        "in proportion": level(GUMBEL, 70, 20, shift=lambda t: 43 * t, stretch=lambda t: 1 + 0.4 * t),
    },
    "Time and memory": {
        "uneven clock": logged("mean", 500, 0.9, 1, uneven),
        "short memory": logged("share", 1000, 0.5, 1, seconds),
        "short record": logged("mean", 50, 0.5, 1, as_drawn),
        "drift, a quantile": sample("quantile", STEEL, 500, drifted(-15)),
        "a plant's log": plant_log(SRC),
    },
    "Wild values and codes": {
        "-999.25": sample("quantile", STEEL, 300, put(-999.25, 60)),
        "other units": sample("mean", STEEL, 100, put(0, 3, factor=145)),
        "a dropped digit": sample("normal", STEEL, 60, put(0, 1, factor=0.1)),
        "maxima, other units": level(HEAVY, 60, 50, spoil=put(0, 2, factor=35.3)),
        "HSIC, ten diverged": runs(uq.HSIC, 200, of_y=put(0, 10, factor=1e8)),
        "FAST, a diverged run": runs(uq.FAST, 400, of_y=put(-1e4, 1)),
    },
    "Replicates": {
        "PAWN": runs(uq.PAWN, 120, repeats=5, noise=0.5),
        "FAST, no noise": runs(uq.FAST, 200, repeats=4),
        "Shapley, uneven": runs(uq.ShapleyEffects, 100, repeats=few_or_many, noise=0.3),
        "HSIC, ten points": runs(uq.HSIC, 10, repeats=30, noise=0.5),
    },
    "Pick-freeze designs": {
        "two inputs": product([0, 2], 128, False),
        "four decimals": product([0, 0.5, 3, 9, 99], 256, True, lambda X, rng: X.round(4)),
        "some crashed": product([0, 1, 4, 9], 256, False, of_y=put(np.nan, 30)),
        "HSIC, groups not told": on_design(uq.HSIC, groups=["p", "q", "q", "r"]),
        "FAST": on_design(uq.FAST, True),
    },
    "Missing cells and row order": {
        "mean, the top lost": sample("mean", WIDE, 400, without_top(0.05)),
        "quantile, by chance": sample("quantile", STEEL, 500, put(np.nan, 5)),
        "FAST, a crashed corner": crashed_corner(uq.FAST),
        "Sobol, by chance": runs(SOBOL, 200, of_X=put(np.nan, 20)),
        "FAST, sorted by an input": listed(uq.FAST, 0),
    },
    "Ranges, classes and late entry": {
        "own inspections, late": inspected(WIDE, "lognormal", 150, 0.7, own=True, late=1),
        "open classes": classes(STEEL, "normal", 200, [-np.inf, 350, 370, 390, 410, np.inf]),
        "looked at once": looked_at_once(LIFE, "weibull", 200),
    },
    "Clean samples": {
        "mean, counts": sample("mean", stats.poisson(3), 200),
        "peaks": sample("peaks", stats.gamma(2), 2000),
        "share, dated": sample("share", WIDE, 400, stamps),
        "fit, rounded": sample("weibull", LIFE, 200, lambda values, rng: np.ceil(10 * values) / 10 - 0.05),
        "maxima, 25 heavy": level(HEAVY, 25, 20),
        "maxima, rounded": level(GUMBEL, 60, 50, spoil=lambda values, rng: values.round()),
        "Delta": runs(uq.Delta, 300),
        "FAST": runs(uq.FAST, 300),
    },
}


def _seeded(cases: dict[str, Case]) -> dict[str, Any]:
    def study(place: int, case: Case, seed: int) -> Outcome:
        return case(np.random.default_rng([seed, place]))

    return {name: partial(study, place, case) for place, (name, case) in enumerate(cases.items())}


DATA = {
    f"{kind}{suffix}": (partial(_seeded, cases[kind]), 40)
    for kind in CASES
    for suffix, cases in ((", in view", CASES), (", held back", LATER))
}
