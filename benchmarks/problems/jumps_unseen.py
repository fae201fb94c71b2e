"""Ten models with jumps, plateaus, rounding or crashes, written after the classifier was tuned.

Each returns its output and a smooth margin with the same failures. Only the reference sees that margin.
"""

from functools import partial

import numpy as np
from scipy import special, stats

import uqlearn as uq
from uqlearn.problems import Benchmark


def lognormal(mean: float, cov: float):
    return uq.marginal("lognormal", mean=mean, cov=cov)


def gumbel(mean: float, cov: float):
    return uq.marginal("gumbel", mean=mean, cov=cov)


def _reactor(X):
    """Semenov's cooled vessel settles a few kelvin above its jacket, or runs away to its adiabatic end."""
    jacket, activation, rate, heat, cooling, capacity = X.T
    number = rate * heat * activation / (cooling * jacket**2) * np.exp(activation * (1 / 350 - 1 / jacket))
    rise = -special.lambertw(-np.minimum(number, 0.36787)).real * jacket**2 / activation
    return jacket + np.where(number < 1 / np.e, rise, heat / capacity), np.log(number) + 1


def _column(X):
    """A bowed column, whose solver diverges at nine tenths of the buckling load."""
    modulus, inertia, length, load, bow = X.T
    ratio = load * length**2 / (np.pi**2 * modulus * inertia)
    sway = bow / np.maximum(1 - ratio, 0.05)
    return np.where(ratio < 0.9, sway, np.nan), np.maximum(ratio - 0.9, bow / 0.05 - 1 + ratio)


def _levee(X):
    """The flow over a crest, which is none until the surge and the waves' run-up reach it."""
    tide, surge, wind, fetch, roughness, crest = X.T
    excess = tide + surge + roughness * 0.0016 * wind * np.sqrt(fetch / 9.81) - crest
    return 1.7 * np.maximum(excess, 0) ** 1.5, excess - (1e-3 / 1.7) ** (2 / 3)


def _pull_in(X):
    """A plate on a spring moves a third of its gap at most, and is then pulled all the way in."""
    voltage, gap, thickness, modulus, width = X.T
    force = 0.06 * voltage**2 * width / (modulus * thickness**3 * gap**3)
    travel = 4 / 3 * np.sin(np.arccos(1 - 13.5 * np.minimum(force, 4 / 27)) / 6) ** 2
    return gap * np.where(force < 4 / 27, travel, 1), np.log(force * 27 / 4)


def _gauge(X):
    """A joist's sag, which the solver prints in whole millimetres."""
    load, span, modulus, depth = X.T
    sag = 5 * load * span**4 / (32 * modulus * 75 * depth**3)
    return np.round(sag), sag - 15.5


def _cable(X):
    """Five brittle strands share a load. The stretch jumps as each snaps, and is the fall when all have."""
    strengths, load, stiffness = np.sort(X[:, :5], axis=1), X[:, 5] * X[:, 6], X[:, 7]
    holding = strengths * np.arange(5, 0, -1) > load[:, np.newaxis]
    stretch = load / (stiffness * (5 - holding.argmax(axis=1)))
    return np.where(holding.any(axis=1), stretch, 500), load - (strengths * np.arange(5, 0, -1)).max(axis=1)


def _amplifier(X):
    """An inverting stage fails when it clips, and then reads its rail."""
    signal, feedback, source, offset, bias, gain, ripple = X.T
    ideal = feedback / source
    out = (signal * ideal + (offset + ripple) * (1 + ideal) + bias * feedback) / (1 + (1 + ideal) / gain)
    return np.minimum(out, 4.8), out - 4.8


def _timing(X):
    """Whether either of two paths through five gates misses the clock."""
    delays = X[:, :10] * (X[:, 10:11] / 0.9) ** -1.3
    late = np.maximum(delays[:, :5].sum(axis=1), delays[:, 5:].sum(axis=1)) + X[:, 11] - 660
    return 1.0 * (late >= 0), late


def _joint(X):
    """A friction joint shears a little until it slips, and then by the clearance of its holes too."""
    preload, friction, shear, tension, clearance, stiffness = X.T
    excess = shear - 4 * friction * (preload - 0.2 * tension)
    return shear / stiffness + clearance * (excess >= 0), excess


def _plate(X):
    """The stress at a hole, where the mesher fails on a thin ligament, and that counts as failure."""
    load, width, hole, thickness, strength = X.T
    share = hole / width
    usage = (2 + (1 - share) ** 3) * load / ((width - hole) * thickness * strength)
    return np.where(share < 0.58, usage, np.nan), np.maximum(usage - 1, share / 0.58 - 1)


norm = stats.norm
# The model, its inputs and its threshold.
_MODELS = {
    "reactor-6": (
        _reactor,
        [
            norm(350, 2.5),
            norm(9000, 300),
            lognormal(0.006, 0.15),
            lognormal(300, 0.05),
            lognormal(1, 0.12),
            lognormal(2, 0.05),
        ],
        420,
    ),
    "column-5": (
        _column,
        [
            lognormal(2.1e11, 0.05),
            lognormal(8e-6, 0.06),
            norm(4, 0.04),
            gumbel(4.3e5, 0.16),
            lognormal(0.004, 0.3),
        ],
        0.05,
    ),
    "levee-6": (
        _levee,
        [
            stats.uniform(0.4, 0.8),
            gumbel(0.9, 0.3),
            stats.weibull_min(2.5, scale=16),
            lognormal(6000, 0.2),
            lognormal(1.2, 0.15),
            norm(4.8, 0.1),
        ],
        1e-3,
    ),
    "pull-in-5": (
        _pull_in,
        [norm(3, 0.12), norm(2, 0.08), norm(1, 0.04), lognormal(1, 0.06), norm(1, 0.03)],
        1.2,
    ),
    "gauge-4": (_gauge, [gumbel(2, 0.2), norm(3600, 20), lognormal(11_000, 0.13), norm(220, 4)], 16),
    "cable-8": (
        _cable,
        [*[stats.weibull_min(10, scale=100)] * 5, gumbel(190, 0.12), lognormal(1, 0.05), lognormal(10, 0.05)],
        100,
    ),
    "amplifier-7": (
        _amplifier,
        [
            norm(0.4, 0.015),
            norm(1e5, 2e3),
            norm(1e4, 200),
            norm(0, 0.004),
            lognormal(4e-7, 0.5),
            lognormal(2e3, 0.3),
            stats.uniform(-0.005, 0.01),
        ],
        4.8,
    ),
    "timing-12": (_timing, [*[lognormal(100, 0.1)] * 10, norm(0.9, 0.025), norm(20, 10)], 1),
    "joint-6": (
        _joint,
        [
            norm(170, 12),
            lognormal(0.45, 0.12),
            gumbel(130, 0.15),
            gumbel(100, 0.2),
            stats.uniform(1.5, 1),
            lognormal(900, 0.1),
        ],
        1,
    ),
    "plate-5": (
        _plate,
        [gumbel(4.2e4, 0.15), norm(100, 3), norm(50, 1.6), norm(10, 0.3), lognormal(380, 0.07)],
        1,
    ),
}
# The reference probability, and its own relative standard error.
_REFERENCES = {
    "reactor-6": (4.3993e-05, 0.0005),
    "column-5": (1.2523e-04, 0.0006),
    "levee-6": (5.7857e-05, 0.0012),
    "pull-in-5": (7.1360e-05, 0.0005),
    "gauge-4": (1.7283e-04, 0.0002),
    "cable-8": (5.8609e-05, 0.0025),
    "amplifier-7": (7.0699e-05, 0.0014),
    "timing-12": (4.2085e-05, 0.0010),
    "joint-6": (7.5625e-04, 0.0007),
    "plate-5": (5.0216e-04, 0.0004),
}
NAMES = list(_MODELS)


def _part(model, index: int, X):
    return model(X)[index]


def load(name: str) -> Benchmark:
    (model, inputs, threshold), (probability, error) = _MODELS[name], _REFERENCES[name]
    problem = uq.Problem(partial(_part, model, 0), inputs, above=threshold, on_error="failure")
    return Benchmark(name, problem, probability, "sampling", error)


def _reference(name: str) -> str:
    """Sample the smooth margin, and check on both sides of it that the output agrees."""
    model, inputs, threshold = _MODELS[name]
    sampler = uq.CrossEntropy(budget=600_000, random_state=0).fit(
        uq.Problem(partial(_part, model, 1), inputs, above=0)
    )
    result, U = sampler.estimate(), sampler.proposal_.sample(100_000, np.random.default_rng(0))
    output, margin = model(sampler.problem_.inputs.from_standard(U))
    disagree = np.mean(~(output < threshold) != (margin >= 0))
    figures = f"{result.value:.4e}, {result.relative_error:.4f}"
    return f'"{name}": ({figures}),  # {result.reliable}, {disagree:.1e} disagree'


if __name__ == "__main__":
    print(*map(_reference, NAMES), sep="\n")
