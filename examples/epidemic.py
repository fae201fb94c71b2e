"""An epidemic, day by day: how many will be ill, and which unknown matters when?

It writes epidemic.png.
"""

import numpy as np
from matplotlib import pyplot as plt
from scipy import stats
from scipy.integrate import odeint

import uqlearn as uq

DAYS = np.arange(2, 161, 2)


def ill(reproduction, latent, infectious):
    """The percentage who are infectious on each day, by an SEIR model."""

    def rates(state, day):
        susceptible, exposed, sick = state
        infections = reproduction / infectious * susceptible * sick
        return -infections, infections - exposed / latent, exposed / latent - sick / infectious

    return 100 * odeint(rates, [0.999, 0, 0.001], [0, *DAYS])[1:, 2]


inputs = {
    "reproduction": stats.uniform(2, 0.8),
    "latent": stats.uniform(3, 2),
    "infectious": stats.uniform(5, 3),
}
study = uq.Study(uq.Problem(uq.Model(ill, vectorized=False), inputs, coords={"day": DAYS}))
bands = study.quantile([0.05, 0.5, 0.95], budget=150)
indices = study.sensitivity(budget=0)
print(indices)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.7), layout="constrained")
uq.plot.bands(bands, ax=left).set_ylabel("per cent ill")
uq.plot.indices_over_time(indices, ax=right)
figure.savefig("epidemic.png")
