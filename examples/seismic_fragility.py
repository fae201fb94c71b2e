"""The fragility of a yielding storey under random ground motions, and its yearly probability of damage."""

import numpy as np
from scipy import signal, stats

import uqlearn as uq

STEP, G = 0.025, 9.81
TIMES = np.arange(400) * STEP
SOIL = signal.bilinear([18, 225], [1, 18, 225], 1 / STEP)


def drift(period, strength, pga, seed):
    """Draw a record, scale it to the peak ground acceleration in g, and return the largest drift."""
    record = signal.lfilter(*SOIL, np.random.default_rng(seed).standard_normal(len(TIMES)))
    record *= TIMES**2 * np.exp(-TIMES / 1.25)
    omega, position, velocity, spring, largest = 2 * np.pi / period, 0.0, 0.0, 0.0, 0.0
    for ground in record * G * pga / np.abs(record).max():
        velocity -= STEP * (ground + 0.1 * omega * velocity + spring)
        position += STEP * velocity
        spring = min(max(spring + omega**2 * STEP * velocity, -G * strength), G * strength)
        largest = max(largest, abs(position))
    return largest


inputs = {"period": stats.lognorm(0.1, scale=0.6), "strength": stats.lognorm(0.15, scale=0.25), "pga": 0.3}
study = uq.Study(uq.Problem(uq.Model(drift, seed="seed", vectorized=False), inputs, above=0.08))
curve = study.probability_curve("pga", [0.2, 0.3, 0.5, 0.8, 1.2], budget=400)
print(curve)

print("\nIn a year, at a site whose largest acceleration has a median of 0.02 g:")
print(curve.integrate(stats.lognorm(1.0, scale=0.02)))
uq.plot.probability_curve(curve).figure.savefig("fragility.png")
