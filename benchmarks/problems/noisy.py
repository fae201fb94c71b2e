"""Simulators with their own randomness. The last four were written after the method was fixed.

Run this file to compute the references of those four again.
"""

from dataclasses import dataclass

import numpy as np
from scipy import signal, stats

import uqlearn as uq
from benchmarks.problems.systems import gumbel, lognormal


@dataclass(frozen=True)
class Case:
    problem: uq.Problem
    budget: int
    probability: float
    relative_error: float = 0.0


def hidden_factors(resistance, load, seed):
    rng = np.random.default_rng(seed)
    spreads = np.sqrt(np.log1p(np.array([[0.028], [0.096]]) ** 2))
    first, second = np.exp(spreads * rng.standard_normal((2, len(load))) - spreads**2 / 2)
    return resistance / first - load * second


def clinic(arrivals, service, seed):
    """The mean wait of 120 patients at three desks."""
    gaps, jobs = np.random.default_rng(seed).exponential(size=(2, 120))
    free, waited = [0.0] * 3, 0.0
    for now, job in zip((np.cumsum(gaps) / arrivals).tolist(), (jobs * service).tolist(), strict=True):
        start = max(now, free[0])
        free, waited = sorted([*free[1:], start + job]), waited + start - now
    return waited / 120


def yielding(period, strength, intensity, seed):
    """The peak of an elastoplastic oscillator under a pulse of forty random harmonics."""
    t, omega = np.arange(200) * 0.04, np.linspace(2, 14, 20)
    cosines, sines = np.random.default_rng(seed).standard_normal((2, 20))
    ground = (
        (cosines @ np.cos(np.outer(omega, t)) + sines @ np.sin(np.outer(omega, t)))
        * t
        / 2
        * np.exp(1 - t / 2)
    )
    k, x, v, spring, peak = (2 * np.pi / period) ** 2, 0.0, 0.0, 0.0, 0.0
    for a in (ground * intensity / np.sqrt(20)).tolist():
        v += 0.04 * (-a - 0.1 * k**0.5 * v - spring)
        x += 0.04 * v
        spring, peak = min(max(spring + k * 0.04 * v, -strength), strength), max(peak, abs(x))
    return peak


STEP = 0.025
SOIL = signal.bilinear([18, 225], [1, 18, 225], 1 / STEP)


def frame(period, yield_g, damping, hardening, pga, seed):
    """The peak drift of a yielding storey under filtered, enveloped white noise."""
    t, white = np.arange(400) * STEP, np.random.default_rng(seed).standard_normal(200)
    ground = signal.lfilter(*SOIL, np.repeat(white, 2)) * (t / 2.5) ** 2 * np.exp(2 - t / 1.25)
    omega, cap, u, v, force, peak = 2 * np.pi / period, 9.81 * yield_g, 0.0, 0.0, 0.0, 0.0
    for a in (ground * 9.81 * pga / np.abs(ground).max()).tolist():
        v -= STEP * (a + 2 * damping * omega * v + hardening * omega**2 * u + (1 - hardening) * force)
        u += STEP * v
        force, peak = min(max(force + omega**2 * STEP * v, -cap), cap), max(peak, abs(u))
    return peak


def seeded(func, inputs, vectorized=False, **event):
    return uq.Problem(uq.Model(func, seed="seed", vectorized=vectorized), inputs, **event)


CLINIC = {"arrivals": stats.lognorm(0.10, scale=0.25), "service": stats.lognorm(0.08, scale=8.0)}
FACTORS = {"resistance": lognormal(5, 0.16), "load": lognormal(2, 0.3)}
OSCILLATOR = {"period": lognormal(1, 0.1), "strength": lognormal(2, 0.1), "intensity": lognormal(1.5, 0.2)}
CASES = {
    "hidden factors, 200 calls": Case(seeded(hidden_factors, FACTORS, True, below=0), 200, 3.1538e-3),
    "clinic at 20 minutes, 200 calls": Case(seeded(clinic, CLINIC, above=20), 200, 1.266e-2, 0.009),
    "clinic at 20 minutes, 1000 calls": Case(seeded(clinic, CLINIC, above=20), 1000, 1.266e-2, 0.009),
    "clinic at 40 minutes, 200 calls": Case(seeded(clinic, CLINIC, above=40), 200, 1.26e-3, 0.028),
    "yielding oscillator, 200 calls": Case(seeded(yielding, OSCILLATOR, above=0.7), 200, 4.951e-4, 0.008),
}
FRAME = seeded(
    frame,
    {
        "period": stats.lognorm(0.10, scale=0.6),
        "yield_g": stats.lognorm(0.15, scale=0.25),
        "damping": stats.lognorm(0.30, scale=0.05),
        "hardening": stats.uniform(0.02, 0.06),
        "pga": 0.3,
    },
    above=0.08,
)
HAZARD, YEARLY = stats.lognorm(1.0, scale=0.02), (1.284e-3, 0.007)
FRAGILITY = {0.3: (0.0576, 0.029), 0.5: (0.646, 0.005), 0.8: (0.984, 0.001)}


def outbreak(contacts, recovery, seed):
    """The final size of a chain-binomial epidemic among 2000, from five cases. It often dies out."""
    rng, healthy, ill = np.random.default_rng(seed), np.full(len(contacts), 1995), np.full(len(contacts), 5)
    while ill.any():
        new = rng.binomial(healthy, -np.expm1(-contacts * ill / 2000))
        healthy, ill = healthy - new, ill + new - rng.binomial(ill, recovery)
    return 2000 - healthy


def stock(demand, spread, lead, seed):
    """The largest shortfall of a store over twelve deliveries, each of which may be late."""
    rng, shape = np.random.default_rng(seed), (12, len(demand))
    days = 1 + rng.poisson(lead, shape)
    return np.max(rng.gamma(days / spread**2, demand * spread**2), axis=0) - 190


def mast(wind, drag, area, damping, turbulence, capacity, seed):
    """The peak of 200 gusts on a mast, over its capacity."""
    gusts = np.random.default_rng(seed).standard_normal((200, len(wind))).max(axis=0)
    return drag * area * wind**2 * (1 + 2 * turbulence * gusts * np.sqrt(1 + 0.01 / damping)) / capacity


def losses(rate, severity, tail, seed):
    """A year's claims: a Poisson number of lognormal ones."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rate)
    claims = severity * np.exp(tail * rng.standard_normal((counts.max(), len(rate))))
    return np.sum(claims * (np.arange(counts.max())[:, None] < counts), axis=0)


_MAST = [
    gumbel(1, 0.15),
    lognormal(1, 0.08),
    lognormal(1, 0.03),
    lognormal(0.02, 0.3),
    lognormal(0.15, 0.15),
    lognormal(6.5, 0.1),
]
BLIND = {
    "outbreak, 400 calls": Case(
        seeded(
            outbreak, {"contacts": lognormal(0.28, 0.15), "recovery": stats.beta(60, 140)}, True, above=1200
        ),
        400,
        4.475e-3,
        0.0106,
    ),
    "stock, 400 calls": Case(
        seeded(
            stock,
            {"demand": lognormal(10, 0.15), "spread": stats.uniform(0.2, 0.3), "lead": lognormal(4, 0.2)},
            True,
            above=0,
        ),
        400,
        1.3545e-3,
        0.0192,
    ),
    "mast, 200 calls": Case(
        seeded(
            mast,
            dict(zip(["wind", "drag", "area", "damping", "turbulence", "capacity"], _MAST, strict=True)),
            True,
            above=1,
        ),
        200,
        1.3055e-3,
        0.0196,
    ),
    "losses, 400 calls": Case(
        seeded(
            losses,
            {
                "rate": stats.gamma(16, scale=1.25),
                "severity": lognormal(1, 0.2),
                "tail": stats.uniform(0.5, 0.4),
            },
            True,
            above=70,
        ),
        400,
        3.851e-3,
        0.0114,
    ),
}


def _reference(case: Case, batches: int = 40, size: int = 50_000) -> str:
    problem, rng = case.problem, np.random.default_rng(0)
    draws = (
        problem.model.func(*problem.inputs.sample(size, random_state=rng).T, seed=rng) for _ in range(batches)
    )
    failures = sum(np.sum(y >= problem.above) for y in draws)
    return f"{failures / (batches * size):.4e}, {failures**-0.5:.4f}"


if __name__ == "__main__":
    print(*map(_reference, BLIND.values()), sep="\n")
