"""Systems and service lives. The last five were written after the method was fixed, and prompted no change.

Run this file to compute their references again.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats

import uqlearn as uq
from uqlearn.core import Evaluator
from uqlearn.lifetime import Times
from uqlearn.lifetime._times import ByTime


def lognormal(mean, cov):
    return uq.marginal("lognormal", mean=mean, std=cov * mean)


def gumbel(mean, cov):
    return uq.marginal("gumbel", mean=mean, std=cov * mean)


@dataclass(frozen=True)
class Case:
    """`truths` has a probability and its relative error for each time that is scored, or under None."""

    problem: uq.Problem
    budget: int
    truths: dict
    times: object = None
    options: dict = field(default_factory=dict)


def fault_tree(X):
    """Two of four tendons, or the anchor, give way under one storm."""
    storm = X[:, 5] * X[:, 6]
    return {"tendon": X[:, :4] - storm[:, None], "anchor": X[:, 4] - 1.2 * storm}


def drifts(X):
    """Each storey of the catalogue's `storeys-21`."""
    elastic = X[:, 20:] * (X[:, 10:20] @ np.tri(10)) / (X[:, :10] * STIFFNESSES)
    return elastic + 0.05 * elastic**3


def finishing_times(X):
    """Thirty tasks in six stages, each of which waits for two of the stage before."""
    ends = [X[:, :5]]
    for stage in range(1, 6):
        ends.append(
            np.maximum(ends[-1], np.roll(ends[-1], stage % 4 + 1, 1)) + X[:, 5 * stage : 5 * stage + 5]
        )
    return np.hstack(ends)


INSTANTS, YEARS = np.linspace(0, 20, 201), np.arange(1, 51)
BEAM = {
    "fy": lognormal(2.4e8, 0.1),
    "b": lognormal(0.2, 0.05),
    "h": lognormal(0.04, 0.1),
    "load": uq.RandomField(
        lambda s, t: np.exp(-((s - t) ** 2)), INSTANTS, n_components=40, mean=3500, std=700
    ),
}
GIRDER = {
    "r0": lognormal(100, 0.1),
    "rate": lognormal(0.004, 0.4),
    "dead": stats.norm(25, 2.5),
    "live": uq.repeated(stats.gumbel_r(20, 3), 50),
}


def section(fy, b, h):
    """The moments of the rusting beam of Andrieu-Renaud, Sudret and Lemaire (2004)."""
    loss = 1e-4 * INSTANTS
    return {
        "capacity": (b[:, None] - loss) * (h[:, None] - loss) ** 2 * fy[:, None] / 4,
        "own": 78.5e3 * b * h * 25 / 8,
    }


def ratios(capacity, own, load):
    return (1.25 * load + own[:, None]) / capacity


def reserve(r0, rate, dead):
    return r0[:, None] * np.exp(-rate[:, None] * YEARS) - dead[:, None]


def girder():
    return uq.Problem(reserve, GIRDER, limit_state=lambda y, live: y - live, below=0)


def stays(wind, ice, slack, damping):
    """Five stays of a mast, whose tension grows with an iced section and a gust factor."""
    drag = (wind**2 * (1 + 0.8 * ice) * (1 + 0.12 / np.sqrt(damping)))[:, None]
    return {
        "tension": np.hypot(drag * np.cos(0.25 * np.arange(-2, 3)), 0.6 * np.exp(-slack)[:, None]),
        "foot": drag[:, 0] + ice,
    }


def burst(wall, yield_stress, pitting, power):
    depth = np.minimum(pitting[:, None] * YEARS[:30] ** power[:, None] / wall[:, None], 0.95)
    return (2.2 * wall * yield_stress / 600)[:, None] * (1 - depth) / (1 - depth / 1.8)


def crack(a0, growth, stress, toughness):
    """Paris's law with an exponent of 3, over the critical length."""
    root = np.maximum(a0[:, None] ** -0.5 - (growth * stress**3)[:, None] * YEARS[:25], 0.15)
    return root**-2 / (12 * (toughness / stress) ** 2)[:, None]


def temperatures(conductivity, source, cooling):
    """Steady conduction along a heated rod of forty cells, cooled at one end."""
    flux = source[:, None] * np.linspace(1, 0.025, 40)
    return (source / cooling)[:, None] + np.cumsum(flux / conductivity, axis=1) / 40


def dam(friction, weight, silt, drains):
    uplift = (0.2 + 0.3 * (1 - np.exp(-drains[:, None] * YEARS[:40]))) * 10
    thrust, net = silt[:, None] * np.sqrt(YEARS[:40]), weight[:, None] - uplift
    return {"shear": friction[:, None] * net - thrust, "moment": 1.55 * net - 0.4 * thrust}


def dam_margins(shear, moment, level):
    return {"sliding": shear - level**2 / 2, "overturning": moment - level**3 / 4.2}


_STOREYS = uq.problems.load("storeys-21")
STIFFNESSES = np.linspace(10, 1.5, 10)
_BY_YEAR = {10: 2.056e-5, 20: 9.000e-5, 30: 3.710e-4, 40: 1.484e-3, 50: 4.971e-3}
_ROD = uq.RandomField(
    "matern52", np.linspace(0, 1, 40), length_scale=0.3, n_components=8, marginal=lognormal(1, 0.25)
)
CASES = {
    "fault-tree-7": Case(
        uq.Problem(
            fault_tree,
            [*[lognormal(10, 0.2)] * 4, lognormal(13, 0.2), gumbel(4, 0.15), lognormal(1, 0.08)],
            below=0,
            system=uq.any_of("anchor", uq.at_least(2, "tendon")),
        ),
        100,
        {None: (2.765e-4, 0.0022)},
    ),
    "storeys-21": Case(
        uq.Problem(drifts, _STOREYS.problem.inputs, above=4.2, system="any"),
        200,
        {None: (_STOREYS.probability, _STOREYS.relative_error)},
    ),
    "schedule-30": Case(
        uq.Problem(finishing_times, [lognormal(10, 0.35)] * 30, above=112, system="any"),
        200,
        {None: (4.072e-4, 0.0094)},
    ),
    "corroding-43, 201 ratios": Case(
        uq.Problem(
            lambda fy, b, h, load: ratios(**section(fy, b, h), load=load), BEAM, above=1, system="any"
        ),
        200,
        {None: (2.6e-4, 0.005)},
    ),
    "corroding-43, load apart": Case(
        uq.Problem(section, BEAM, limit_state=ratios, above=1),
        40,
        {5: (2.60e-5, 0.02), 10: (6.65e-5, 0.009), 15: (1.364e-4, 0.004), 20: (2.600e-4, 0.005)},
        INSTANTS,
    ),
    "girder-53": Case(girder(), 40, {year: (p, 0.0) for year, p in _BY_YEAR.items()}, YEARS),
    "girder-53, inspected": Case(girder(), 40, {50: (8.420e-3, 0.0)}, YEARS, {"survived": 20}),
}
BLIND = {
    "mast-10": Case(
        uq.Problem(
            stays,
            {
                "wind": gumbel(1, 0.12),
                "ice": stats.expon(scale=0.15),
                "slack": stats.norm(0, 0.3),
                "damping": lognormal(0.05, 0.3),
                "strength": uq.repeated(lognormal(6.5, 0.12), 5),
                "soil": lognormal(7.5, 0.18),
            },
            limit_state=lambda tension, foot, strength, soil: {
                "stay": strength - tension,
                "footing": soil - foot,
            },
            below=0,
            system=uq.any_of("footing", uq.at_least(3, "stay")),
        ),
        60,
        {None: (1.5874e-4, 0.0011)},
    ),
    "rod-10": Case(
        uq.Problem(
            temperatures,
            {"conductivity": _ROD, "source": stats.norm(1, 0.1), "cooling": lognormal(2, 0.15)},
            above=1.9,
            system="any",
        ),
        150,
        {None: (6.0973e-5, 0.0008)},
    ),
    "pipe-34": Case(
        uq.Problem(
            burst,
            {
                "wall": stats.norm(10, 0.4),
                "yield_stress": lognormal(420, 0.07),
                "pitting": lognormal(0.25, 0.3),
                "power": stats.uniform(0.55, 0.2),
                "pressure": uq.repeated(gumbel(8, 0.06), 30),
            },
            limit_state=lambda y, pressure: y - pressure,
            below=0,
        ),
        60,
        {5: (1.5315e-6, 0.0001), 15: (2.1213e-5, 0.0031), 30: (1.5900e-3, 0.0015)},
        YEARS[:30],
    ),
    "crack-4": Case(
        uq.Problem(
            crack,
            {
                "a0": lognormal(0.5, 0.3),
                "growth": lognormal(0.008, 0.3),
                "stress": lognormal(1, 0.08),
                "toughness": stats.norm(1, 0.08),
            },
            above=1,
        ),
        100,
        {15: (1.5157e-7, 0.0005), 20: (3.0860e-6, 0.0004), 25: (2.6282e-5, 0.0004)},
        YEARS[:25],
    ),
    "dam-44": Case(
        uq.Problem(
            dam,
            {
                "friction": lognormal(0.9, 0.1),
                "weight": stats.norm(30, 1.2),
                "silt": lognormal(0.3, 0.4),
                "drains": lognormal(0.03, 0.5),
                "level": uq.repeated(gumbel(3.4, 0.05), 40),
            },
            limit_state=dam_margins,
            below=0,
        ),
        60,
        {10: (3.5087e-7, 0.0), 25: (1.2203e-6, 0.0002), 40: (2.5642e-6, 0.0011)},
        YEARS[:40],
    ),
}


def folded(case: Case, time=None) -> uq.Problem:
    """Return the problem as one number that fails from 0 up, by that time."""
    problem = case.problem
    if time is not None:
        problem = ByTime.problem(problem, Times.of(case.times, None), int(np.abs(case.times - time).argmin()))
    evaluator = Evaluator(problem, 10**12)
    return uq.Problem(lambda X: evaluator.margin_of(evaluator.run(X)), problem.inputs, above=0)


def _by_survival(case: Case, time: int) -> tuple[float, float]:
    """Given the model's four inputs the years are independent, which leaves a smooth integral."""
    inputs, own = case.problem.inputs, case.problem.of_model.inputs
    load, means = inputs.variables[-1].frozen, []
    for seed in range(8):
        U = 1.5 * stats.norm.ppf(stats.qmc.Sobol(4, rng=seed).random(2**16))
        y = case.problem.model.func(*own.from_standard(U).T)
        if isinstance(y, dict):
            y = np.minimum(np.sqrt(2 * np.maximum(y["shear"], 0)), np.cbrt(4.2 * y["moment"]))
        weights = 1.5**4 * np.exp(np.sum((U / 1.5) ** 2 - U**2, axis=1) / 2)
        means.append(np.mean(weights * -np.expm1(load.logcdf(y[:, :time]).sum(axis=1))))
    return np.mean(means), stats.sem(means) / np.mean(means)


def _by_sampling(case: Case, time: int | None) -> tuple[float, float]:
    result = uq.CrossEntropy(budget=600_000, random_state=0).fit(folded(case, time)).estimate()
    return result.value, result.relative_error


if __name__ == "__main__":
    for name, each in BLIND.items():
        method = _by_survival if each.times is not None and each.problem.limit_state else _by_sampling
        print(name, {time: "({:.4e}, {:.4f})".format(*method(each, time)) for time in each.truths})
