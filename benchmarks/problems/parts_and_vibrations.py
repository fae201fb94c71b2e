"""Grids and plants whose parts fail, and random vibrations, with references that owe nothing to our samplers.

``python -m benchmarks.problems.parts_and_vibrations NAME`` computes a reference again.
"""

import sys
from functools import cache, partial
from itertools import combinations, product

import numpy as np
from scipy import stats

import uqlearn as uq
from uqlearn.problems import Benchmark

# The IEEE 30-bus grid, as in MATPOWER's case30: each line's two buses, reactance and rating in MW.
# fmt: off
_LINES = np.array([
    (0, 1, .06, 130), (0, 2, .19, 130), (1, 3, .17, 65), (2, 3, .04, 130), (1, 4, .2, 130), (1, 5, .18, 65),
    (3, 5, .04, 90), (4, 6, .12, 70), (5, 6, .08, 130), (5, 7, .04, 32), (5, 8, .21, 65), (5, 9, .56, 32),
    (8, 10, .21, 65), (8, 9, .11, 65), (3, 11, .26, 65), (11, 12, .14, 65), (11, 13, .26, 32),
    (11, 14, .13, 32), (11, 15, .2, 32), (13, 14, .2, 16), (15, 16, .19, 16), (14, 17, .22, 16),
    (17, 18, .13, 16), (18, 19, .07, 32), (9, 19, .21, 32), (9, 16, .08, 32), (9, 20, .07, 32),
    (9, 21, .15, 32), (20, 21, .02, 32), (14, 22, .2, 16), (21, 23, .18, 16), (22, 23, .27, 16),
    (23, 24, .33, 16), (24, 25, .38, 16), (24, 26, .21, 16), (27, 26, .4, 65), (26, 28, .42, 16),
    (26, 29, .6, 16), (28, 29, .45, 16), (7, 27, .2, 32), (5, 27, .06, 32),
])
_DEMAND = {
    1: 21.7, 2: 2.4, 3: 7.6, 6: 22.8, 7: 30, 9: 5.8, 11: 11.2, 13: 6.2, 14: 8.2, 15: 3.5, 16: 9, 17: 3.2,
    18: 9.5, 19: 2.2, 20: 17.5, 22: 3.2, 23: 8.7, 25: 3.5, 28: 2.4, 29: 10.6,
}
# fmt: on
_SUPPLY = {1: 60.97, 12: 37, 21: 21.59, 22: 19.2, 26: 26.91}
_INJECTION = np.array([_SUPPLY.get(bus, 0) - _DEMAND.get(bus, 0) for bus in range(30)])
_INCIDENCE = np.eye(30)[_LINES[:, 0].astype(int)] - np.eye(30)[_LINES[:, 1].astype(int)]
# The three radial lines are never out.
_MESHED = np.setdiff1d(np.arange(41), [12, 15, 33])
_LINE_OUT = 0.002
_WEATHER = uq.Inputs(
    {"load": stats.norm(0.85, 0.06)} | dict.fromkeys(["wind1", "wind2"], stats.weibull_min(2, scale=8)),
    uq.BlockCopula({("wind1", "wind2"): uq.GaussianCopula(0.7)}),
)


@cache
def _loading_factors(out):
    """Return each line's loading in per cent for each unit of load, and each MW of the two wind farms."""
    susceptance = 1 / _LINES[:, 2]
    susceptance[_MESHED[list(out)]] = 0
    flows = susceptance[:, np.newaxis] * _INCIDENCE
    admittance = _INCIDENCE.T @ flows
    # What is cut off from bus 0 carries nothing.
    live = np.flatnonzero(np.linalg.matrix_power((admittance != 0) + np.eye(30), 32)[0])[1:]
    sources = np.column_stack([_INJECTION, np.eye(30)[:, [14, 27]]])[live]
    return 100 * flows[:, live] @ np.linalg.solve(admittance[np.ix_(live, live)], sources) / _LINES[:, 3:]


def _sources(weather):
    return np.column_stack([weather[:, 0], 15 * np.clip((weather[:, 1:] ** 3 - 27) / (12**3 - 27), 0, 1)])


def grid_loading(X):
    """The highest line loading of a DC power flow, under a load factor, two winds and 38 outages."""
    factors = np.array([_loading_factors(tuple(np.flatnonzero(row).tolist())) for row in X[:, 3:]])
    return np.abs(np.einsum("nlk,nk->nl", factors, _sources(X[:, :3]))).max(axis=1)


def _grid(limit):
    lines = {f"line{line}": stats.bernoulli(_LINE_OUT) for line in _MESHED}
    return uq.Problem(grid_loading, _WEATHER | lines, above=limit)


def _grid_reference(limit):
    """Every state with up to three lines out and a sample of those with four, on Sobol points of weather."""
    rng, total = np.random.default_rng(0), 0.0
    fours = [tuple(sorted(rng.choice(38, 4, replace=False).tolist())) for _ in range(4000)]
    for n_out, power in enumerate([20, 20, 16, 12, 10]):
        sources = _sources(
            _WEATHER.from_standard(stats.norm.ppf(stats.qmc.Sobol(3, seed=rng).random(2**power)))
        )
        states = fours if n_out == 4 else combinations(range(38), n_out)
        shares = [np.mean(np.abs(_loading_factors(out) @ sources.T).max(axis=0) >= limit) for out in states]
        total += stats.binom.pmf(n_out, 38, _LINE_OUT) * np.mean(shares)
    return total


_UNITS = np.array([400, 400, 350, 200, 200, 200, 150, 150, 100, 100, 75, 75])


def _farm(wind):
    return 150 * np.clip((wind - 3) / 9, 0, 1) ** 3 * (wind < 25)


def _adequacy():
    """Generating capacity less load: twelve units that may be out, and a wind farm."""
    inputs = {f"unit{unit}": stats.bernoulli(0.97) for unit in range(12)}
    inputs |= {"wind": stats.weibull_min(2, scale=8), "load": stats.norm(1300, 90)}
    return uq.Problem(lambda X: X[:, :12] @ _UNITS + _farm(X[:, 12]) - X[:, 13], inputs, below=0)


def _adequacy_reference():
    states = np.array(list(product([0, 1], repeat=12)))
    winds = _farm(stats.weibull_min(2, scale=8).ppf((np.arange(4000) + 0.5) / 4000))
    shortfalls = stats.norm(1300, 90).sf(np.add.outer(states @ _UNITS, winds)).mean(axis=1)
    return np.where(states, 0.97, 0.03).prod(axis=1) @ shortfalls


@cache
def _harmonics():
    phases = np.outer(np.arange(1500) * 0.01, (np.arange(500) + 0.5) * np.pi / 20)
    return np.sqrt(0.01 * np.pi / 20) * np.hstack([np.cos(phases), np.sin(phases)])


def damper(U):
    """The 1500 displacements of Xian and Wang's oscillator with a nonlinear viscous damper."""
    (position, velocity), path = np.zeros((2, len(U))), _harmonics() @ U.T
    for row in path:
        velocity -= 0.01 * (row + velocity + 100 * position + np.sign(velocity) * abs(velocity) ** 0.3 / 3.75)
        position += 0.01 * velocity
        row[:] = position
    return path.T


def duffing(U):
    """The 100 displacements of the catalogue's hardening oscillator."""
    (position, velocity), path = np.zeros((2, len(U))), U.T.copy()
    for row in path:
        for _ in range(4):
            velocity += 0.05 * (row - 0.2 * velocity - position * (1 + 0.3 * position**2))
            position += 0.05 * velocity
        row[:] = position
    return path.T


# Three stages in series, each of eight pumps in parallel: their flows, and their chances of being out.
_PUMPS = np.array([[30, 30, 20, 20, 10, 10, 10, 10], [25] * 4 + [12] * 4, [45, 45, 15, 15, 10, 10, 5, 5]])
_PUMP_OUT = np.array([0.004, 0.015, 0.002])
_WEAR, _DRAW = stats.beta(40, 2), stats.gumbel_r(48, 3.5)


def _pumping():
    """The flow of the weakest stage, less its wear, against the demand."""

    def surplus(X):
        return (X[:, :24].reshape(-1, 3, 8) * _PUMPS).sum(axis=2).min(axis=1) * X[:, 24] - X[:, 25]

    pumps = [stats.bernoulli(1 - chance) for chance in np.repeat(_PUMP_OUT, 8)]
    return uq.Problem(surplus, [*pumps, _WEAR, _DRAW], below=0)


def _pumping_reference():
    states, flows = np.array(list(product([0, 1], repeat=8))), np.arange(_PUMPS.sum(axis=1).max() + 2)
    at_least = np.prod(
        [
            np.where(states, 1 - chance, chance).prod(axis=1) @ np.greater_equal.outer(states @ pumps, flows)
            for pumps, chance in zip(_PUMPS, _PUMP_OUT, strict=True)
        ],
        axis=0,
    )
    wear = _WEAR.ppf((np.arange(20_000) + 0.5) / 20_000)
    return -np.diff(at_least) @ _DRAW.sf(np.outer(flows[:-1], wear)).mean(axis=1)


_LINK_OUT, _TRAFFIC = 0.01, stats.lognorm(0.25, scale=0.55)


def _ring():
    """Ten nodes in a ring of doubled links. It carries what its two weakest spans do together."""

    def spare(X):
        spans = X[:, :20].reshape(-1, 10, 2).sum(axis=2)
        return np.sort(spans, axis=1)[:, :2].sum(axis=1) - X[:, 20] * X[:, 21]

    inputs = [stats.bernoulli(1 - _LINK_OUT)] * 20 + [_TRAFFIC, stats.lognorm(0.2)]
    return uq.Problem(spare, inputs, below=0)


def _ring_reference():
    """Sum over the numbers of spans that have no link, one and two."""
    chances = stats.binom.pmf(range(3), 2, 1 - _LINK_OUT)
    traffic, total = stats.lognorm(np.hypot(0.25, 0.2), scale=0.55), 0.0
    for counts in (each for each in product(range(11), repeat=3) if sum(each) == 10):
        total += stats.multinomial.pmf(counts, 10, chances) * traffic.sf(
            np.repeat(range(3), counts)[:2].sum()
        )
    return total


def isolator(U):
    """The 120 displacements of a bilinear hysteretic bearing, under a shaking that rises and dies away."""
    times = 0.1 * np.arange(1, 121)
    (position, velocity, lead), path = (
        np.zeros((3, len(U))),
        U.T * (times / 4 * np.exp(1 - times / 4))[:, None],
    )
    for row in path:
        for _ in range(2):
            velocity += 0.05 * (row - 0.3 * velocity - 4 * position - lead)
            position += 0.05 * velocity
            lead = np.clip(lead + 0.05 * 6 * velocity, -0.25, 0.25)
        row[:] = position
    return path.T


def _isolator_reference():
    """Plain sampling, four million times."""
    rng = np.random.default_rng(0)
    peaks = np.concatenate(
        [np.abs(isolator(rng.standard_normal((4000, 120)))).max(axis=1) for _ in range(1000)]
    )
    return np.mean(peaks >= 0.55)


def _response(model, dim, limit):
    return uq.Problem(model, uq.Inputs.standard_normal(dim), above=limit, below=-limit, system="any")


def _peak(model, dim, limit):
    return uq.Problem(lambda U: np.abs(model(U)).max(axis=1), uq.Inputs.standard_normal(dim), above=limit)


# The problem, its probability, that figure's relative standard error, and what computes it.
_PROBLEMS = {
    "grid-41 at 100%": (partial(_grid, 100), 4.104e-5, 0.002, partial(_grid_reference, 100)),
    "grid-41 at 140%": (partial(_grid, 140), 9.953e-7, 0.005, partial(_grid_reference, 140)),
    "adequacy-14": (_adequacy, 4.9846e-5, 0.0, _adequacy_reference),
    "damper-1000, whole response": (partial(_response, damper, 1000, 0.06), 3.49e-7, 0.02, None),
    "damper-1000, peak": (partial(_peak, damper, 1000, 0.06), 3.49e-7, 0.02, None),
    "duffing-100, whole response": (partial(_response, duffing, 100, 2.4), 3.882e-5, 0.013, None),
    "pumping-26": (_pumping, 5.499e-7, 0.0, _pumping_reference),
    # These two were written after the tuning.
    "ring-22": (_ring, 6.0109e-06, 0.0, _ring_reference),
    "isolator-120, whole response": (
        partial(_response, isolator, 120, 0.55),
        1.593e-4,
        0.04,
        _isolator_reference,
    ),
}
NAMES = list(_PROBLEMS)


@cache
def load(name: str) -> Benchmark:
    build, probability, relative_error, _ = _PROBLEMS[name]
    return Benchmark(
        name, build(), probability, "sampling" if relative_error else "quadrature", relative_error
    )


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print(name, _PROBLEMS[name][3]())
