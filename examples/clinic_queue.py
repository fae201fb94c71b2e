"""A clinic's day in SimPy: how likely is a mean wait of 20 minutes, and would faster service help?"""

import numpy as np
import simpy
from scipy import stats

import uqlearn as uq


def day(arrivals, service, seed):
    """Return the mean wait of 120 patients at three desks, in minutes."""
    rng, clinic, waits = np.random.default_rng(seed), simpy.Environment(), []
    desks = simpy.Resource(clinic, capacity=3)

    def visit(minutes):
        came = clinic.now
        with desks.request() as desk:
            yield desk
            waits.append(clinic.now - came)
            yield clinic.timeout(minutes)

    def door():
        for gap, minutes in rng.exponential([1 / arrivals, service], (120, 2)):
            yield clinic.timeout(gap)
            clinic.process(visit(minutes))

    clinic.process(door())
    clinic.run()
    return np.mean(waits)


inputs = {"arrivals": stats.lognorm(0.1, scale=0.25), "service": stats.lognorm(0.08, scale=8)}
study = uq.Study(uq.Problem(uq.Model(day, seed="seed", vectorized=False), inputs, above=20))
base = study.probability(budget=600)
print(base)

faster = study.probability(inputs={"service": stats.lognorm(0.08, scale=7.6)}, budget=0)
print(f"Service that is 5% faster leaves {faster.value / base.value:.0%} of that probability.\n")
print(study.sensitivity(budget=300))
