"""The data sets on which surrogates are compared: a model, its inputs and a number of runs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

import uqlearn as uq

N_TEST = 10_000


@dataclass(frozen=True)
class DataSet:
    model: Callable
    inputs: uq.Inputs
    n: int
    #: The standard deviation of the noise added to every output, in training and in testing.
    noise: float = 0.0

    def split(self, seed):
        """Return a Latin hypercube with its outputs, then fresh random points with theirs."""
        rng = np.random.default_rng(seed)
        X, new = self.inputs.sample(self.n, "lhs", rng), self.inputs.sample(N_TEST, "random", rng)
        y, new_y = (self.model(points) + self.noise * rng.normal(size=len(points)) for points in (X, new))
        return X, y, new, new_y


def unexplained(y, predicted):
    """Return 1 − Q²."""
    return float(np.mean((predicted - y) ** 2) / y.var())


def box(*ranges):
    return uq.Inputs([stats.uniform(low, high - low) for low, high in ranges])


def ishigami(X):
    return np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2


def borehole(X):
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = X.T
    log_ratio = np.log(reach / radius)
    resistance = log_ratio * (1 + upper / lower) + 2 * length * upper / (radius**2 * conductivity)
    return 2 * np.pi * upper * (upper_head - lower_head) / resistance


def friedman(X):
    return 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + 10 * X[:, 3] + 5 * X[:, 4]


def deflection(X):
    load, length, modulus, width, height = X.T
    return 4 * load * length**3 / (modulus * width * height**3)


def g_function(X):
    weights = np.array([0, 1, 4.5, 9, 99, 99])
    return np.prod((np.abs(4 * X - 2) + weights) / (1 + weights), axis=1)


def resonance(X):
    stiffness, mass, damping = X.T
    return 1 / np.hypot(stiffness - mass, damping)


def ripple(X):
    return X[:, 0] + 0.6 * np.sin(2 * X[:, 1]) + 0.3 * X[:, 2]


def step(X):
    return (X[:, 0] + X[:, 1] > 1) + X[:, 2] ** 2


def decay(X):
    return np.exp(-X @ (1 / np.arange(1, X.shape[1] + 1)))


BOREHOLE = box(
    (0.05, 0.15), (100, 50_000), (63_070, 115_600), (990, 1110), (63.1, 116),
    (700, 820), (1120, 1680), (9855, 12_045)
)  # fmt: skip
BEAM = uq.Inputs([uq.marginal("lognormal", mean=mean, cov=0.15) for mean in (1e3, 2, 2e11, 0.05, 0.1)])

STANDARD = {
    "Ishigami, 100": DataSet(ishigami, box(*[(-np.pi, np.pi)] * 3), 100),
    "Borehole, 200": DataSet(borehole, BOREHOLE, 200),
    "Friedman, 300": DataSet(friedman, box(*[(0, 1)] * 20), 300),
    "Borehole, 1000": DataSet(borehole, BOREHOLE, 1000),
}
AWKWARD = {
    "Lognormal beam, 80": DataSet(deflection, BEAM, 80),
    "Ripple, 40": DataSet(ripple, uq.Inputs.standard_normal(3), 40),
    "Resonance, 100": DataSet(resonance, box((0.5, 1.5), (0.5, 1.5), (0.1, 0.3)), 100),
    "Kinks, 150": DataSet(g_function, box(*[(0, 1)] * 6), 150),
    "Step, 100": DataSet(step, box(*[(0, 1)] * 3), 100),
    "Noisy borehole, 150": DataSet(borehole, BOREHOLE, 150, noise=2.0),
    "Decay in 40 inputs, 200": DataSet(decay, box(*[(0, 1)] * 40), 200),
}
