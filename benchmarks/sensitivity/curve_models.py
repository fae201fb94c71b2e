"""Models that return a curve, a map or a skewed number, and models with local features."""

import numpy as np
from scipy import stats

import uqlearn as uq


def between(low, high):
    return stats.uniform(low, high - low)


def drug(n_times: int = 96) -> uq.Problem:
    """The concentration of a drug taken by mouth, in two compartments, over two days."""
    hours = np.linspace(0.5, 48, n_times)

    def concentration(X):
        uptake, clearance, central, flow, outer, absorbed = X.T[:, :, np.newaxis]
        out, away, back = clearance / central, flow / central, flow / outer
        half = (out + away + back) / 2
        fast, slow = (half + sign * np.sqrt(half**2 - out * back) for sign in (1, -1))
        rates = [(fast, slow, uptake), (slow, fast, uptake), (uptake, fast, slow)]
        modes = sum((back - k) / ((p - k) * (q - k)) * np.exp(-k * hours) for k, p, q in rates)
        return 500 * absorbed * uptake / central * modes

    medians = {"ka": (0.4, 1.2), "CL": (0.3, 5), "V1": (0.25, 30), "Q": (0.3, 8), "V2": (0.3, 60)}
    inputs = {name: stats.lognorm(spread, scale=median) for name, (spread, median) in medians.items()}
    return uq.Problem(concentration, inputs | {"F": stats.beta(16, 4)}, coords={"hour": hours})


EPIDEMIC = {
    "R0": (2, 3.2),
    "latent": (2.5, 5.5),
    "infectious": (3, 7),
    "log_seed": (-5, -4),
    "young": (0.4, 0.9),
    "old": (0.9, 1.4),
    "mixing": (0.2, 0.6),
    "admitted_young": (0.001, 0.004),
    "admitted_adult": (0.015, 0.035),
    "admitted_old": (0.08, 0.18),
    "stay_young": (3, 6),
    "stay_adult": (6, 11),
    "stay_old": (9, 16),
    "lock_day": (35, 55),
    "lock_length": (40, 70),
    "lock_cut": (0.45, 0.75),
    "after_cut": (0.1, 0.35),
    "shield": (0, 0.4),
    "waning": (200, 600),
    "season": (0, 0.15),
    "vaccine_day": (100, 150),
    "vaccine_rate": (0.002, 0.008),
}


def beds(X):
    """Hospital beds in use on each of 200 days, in three age groups with a lockdown, by the midpoint rule."""
    r0, latent, infectious, log_seed, young, old, mixing = X.T[:7]
    admitted, stay, ages = X.T[7:10], X.T[10:13], np.array([0.22, 0.58, 0.2])
    lock_day, lock_length, lock_cut, after_cut, shield, waning, season, vaccine_day, vaccine_rate = X.T[13:]

    def slope(t, state):
        susceptible, exposed, ill, in_bed = state
        starts = np.array([lock_day, lock_day + lock_length, vaccine_day])
        locked, lifted, vaccinating = (1 + np.tanh((t - starts) / 4)) / 2
        contacts = r0 / infectious * (1 - lock_cut * (locked - lifted) - after_cut * lifted)
        contacts *= 1 + season * np.cos(2 * np.pi * t / 365)
        exposure = np.array([young, 1 + 0 * old, old * (1 - shield * locked)])
        caught = contacts * exposure * (mixing * ill + (1 - mixing) * (ages @ ill)) * susceptible
        renewed = (1 - state.sum(axis=0)) / waning - vaccine_rate * vaccinating * susceptible
        onset, ended = exposed / latent, ill / infectious
        return np.array([renewed - caught, caught - onset, onset - ended, admitted * ended - in_bed / stay])

    state, days = np.zeros((4, 3, len(X))), []
    state[0], state[1] = 1 - 10**log_seed, 10**log_seed
    for day in range(200):
        state = state + slope(day + 0.5, state + slope(day, state) / 2)
        days.append(1e5 * ages @ state[3])
    return np.transpose(days)


def epidemic(peak: bool = False) -> uq.Problem:
    inputs = {name: between(*ends) for name, ends in EPIDEMIC.items()}
    if peak:
        return uq.Problem(lambda X: beds(X).max(axis=1), inputs)
    return uq.Problem(beds, inputs, coords={"day": np.arange(1, 201)})


def plume(rows: int = 30, columns: int = 40) -> uq.Problem:
    """A map of a pollutant in groundwater, a year after a spill."""
    coords = {"north": np.linspace(-35, 35, rows), "east": np.linspace(-20, 110, columns)}
    north, east = np.meshgrid(*coords.values(), indexing="ij")

    def concentration(X):
        mass, speed, angle, along, across, decay, porosity, retardation = X.T[:, :, np.newaxis, np.newaxis]
        travelled, turned = speed / retardation, (east + 1j * north) * np.exp(-1j * angle)
        exponent = ((turned.real - travelled) ** 2 / along + turned.imag**2 / across) / (4 * travelled)
        return mass * np.exp(-decay - exponent) / (4 * np.pi * porosity * speed * np.sqrt(along * across))

    inputs = {"mass": stats.lognorm(0.3, scale=100), "speed": between(30, 60), "angle": stats.norm(0, 0.12)}
    ranges = {"along": (4, 10), "across": (0.8, 2), "decay": (0, 0.6), "porosity": (0.25, 0.35)}
    inputs |= {name: between(*ends) for name, ends in (ranges | {"retardation": (1, 1.4)}).items()}
    return uq.Problem(concentration, inputs, coords=coords)


def product() -> uq.Problem:
    return uq.Problem(lambda X: X.prod(axis=1), [stats.lognorm(s) for s in np.linspace(0.1, 0.6, 9)])


def two_masses() -> uq.Problem:
    """The peak force in the secondary spring: what the catalogue's problem holds against the capacity."""
    whole = uq.problems.load("two-masses-8").problem
    capacity = np.arange(8) == 7
    return uq.Problem(lambda X: whole.model(np.where(capacity, 0.0, X)), whole.inputs)


def resonance() -> uq.Problem:
    """The amplitude of a damped oscillator against the frequency of its forcing: a peak that moves."""
    omega = np.linspace(0.2, 2, 150)

    def amplitude(X):
        mass, stiffness, damping, force = X.T[:, :, np.newaxis]
        return force / np.hypot(stiffness - mass * omega**2, damping * omega)

    inputs = [stats.lognorm(0.1), stats.lognorm(0.15), between(0.15, 0.3), stats.norm(1, 0.1)]
    return uq.Problem(amplitude, inputs, coords={"omega": omega})


def front() -> uq.Problem:
    """A temperature of either sign along a wall, behind a front that travels."""
    place = np.linspace(0, 1, 80)

    def temperature(X):
        cold, hot, reach, width, tilt = X.T[:, :, np.newaxis]
        return cold + (hot - cold) / (1 + np.exp((place - reach) / width)) + tilt * place

    inputs = [stats.norm(-5, 2), between(15, 25), between(0.3, 0.7), between(0.03, 0.08), stats.norm(0, 2)]
    return uq.Problem(temperature, inputs, coords={"place": place})


def _cube(model, dim: int) -> uq.Problem:
    return uq.Problem(model, [stats.uniform()] * dim)


def _bump(X, centre, width):
    return np.exp(-np.sum((X[:, : len(centre)] - centre) ** 2, axis=1) / (2 * width**2))


LOCAL = {
    "bump-2": lambda: _cube(lambda X: X[:, 0] + 2 * _bump(X, [0.3, 0.7], 0.08), 2),
    "corner-3": lambda: _cube(lambda X: 1 / (0.15 + X @ [1, 0.8, 0.6]) ** 2 * np.cos(4 * X[:, 0]), 3),
    "front-3": lambda: _cube(lambda X: np.tanh(15 * (X[:, 0] ** 2 + X[:, 1] - 0.6)) + X[:, 2] / 2, 3),
    "chirp-2": lambda: _cube(lambda X: np.sin(20 * (X[:, 0] - 0.95) ** 4) * (1 + X[:, 1]) + X[:, 1] ** 2, 2),
    "resonance-4": lambda: _cube(
        lambda X: (1 + X[:, 3]) / np.hypot(X[:, 0] + X[:, 1] ** 2 - 0.5, 0.1 + 0.05 * X[:, 2]), 4
    ),
}
