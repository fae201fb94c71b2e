"""Standard models of structural reliability, beyond the catalogue's. Each returns demand less capacity."""

import numpy as np

import uqlearn as uq
from uqlearn.problems import Benchmark


def marginal(family, mean, std):
    return uq.marginal(family, mean=mean, std=std)


def correlated(laws, pairs):
    names, matrix = list(laws), np.eye(len(laws))
    for (first, second), value in pairs.items():
        matrix[names.index(first), names.index(second)] = value
    return uq.Inputs(laws, uq.GaussianCopula(matrix + matrix.T - np.eye(len(laws))))


def _tube():
    """The von Mises stress at the root of a tube under two side forces, a thrust and a torque."""

    def model(wall, diameter, arm1, arm2, force1, force2, thrust, torque, strength):
        bore, (tilt1, tilt2) = diameter - 2 * wall, np.radians([5, 10])
        area, inertia = np.pi / 4 * (diameter**2 - bore**2), np.pi / 64 * (diameter**4 - bore**4)
        axial = (thrust + force1 * np.sin(tilt1) + force2 * np.sin(tilt2)) / area
        bending = (force1 * arm1 * np.cos(tilt1) + force2 * arm2 * np.cos(tilt2)) * diameter / (2 * inertia)
        return np.hypot(axial + bending, np.sqrt(3) * torque * diameter / (4 * inertia)) - strength

    return model, {
        "wall": marginal("normal", 5, 0.1),
        "diameter": marginal("normal", 42, 0.5),
        "arm1": uq.marginal("uniform", low=119.75, high=120.25),
        "arm2": uq.marginal("uniform", low=59.75, high=60.25),
        "force1": marginal("normal", 3000, 300),
        "force2": marginal("normal", 3000, 300),
        "thrust": marginal("gumbel", 12e3, 1200),
        "torque": marginal("normal", 9e4, 9e3),
        "strength": marginal("normal", 220, 22),
    }


def _short_column():
    """A plastic section of 11 by 25 under a thrust and a moment that go together."""

    def model(thrust, moment, strength):
        return 4 * moment / (11 * 25**2 * strength) + (thrust / (11 * 25 * strength)) ** 2 - 1

    laws = {"thrust": marginal("normal", 500, 100), "moment": marginal("normal", 2000, 400)}
    return model, correlated(laws | {"strength": marginal("lognormal", 5, 0.5)}, {("thrust", "moment"): 0.5})


def _steel_column():
    """A bowed column 7.5 m long, whose bow grows as the load nears Euler's."""

    def model(strength, dead, live, snow, width, flange, depth, bow, modulus):
        load, area = dead + live + snow, 2 * width * flange
        euler = np.pi**2 * modulus * area * depth**2 / (4 * 7500**2)
        return load / area * (1 + 2 * bow / depth * euler / (euler - load)) - strength

    return model, {
        "strength": marginal("lognormal", 400, 35),
        "dead": marginal("normal", 5e5, 5e4),
        "live": marginal("gumbel", 6e5, 9e4),
        "snow": marginal("gumbel", 6e5, 9e4),
        "width": marginal("lognormal", 300, 3),
        "flange": marginal("lognormal", 20, 2),
        "depth": marginal("lognormal", 300, 5),
        "bow": marginal("normal", 30, 10),
        "modulus": marginal("weibull", 21e4, 4200),
    }


def _crack():
    """The cycles that grow a crack to 50 mm by Paris's law, whose two constants are strongly correlated."""

    def model(initial, stress, log_c, exponent):
        power = 1 - exponent / 2
        rate = np.exp(log_c) * (np.abs(stress) * np.sqrt(np.pi)) ** exponent
        return 3e5 - (50**power - initial**power) / (power * rate)

    laws = {
        "initial": uq.marginal("exponential", mean=1),
        "stress": marginal("normal", 60, 10),
        "log_c": marginal("normal", -33, 0.47),
        "exponent": marginal("normal", 3.5, 0.1),
    }
    return model, correlated(laws, {("log_c", "exponent"): -0.9})


def _beam_column():
    """A code check with two branches of buckling and two of interaction, under correlated loads."""

    def model(thrust, moment, strength, modulus, length, area):
        euler = np.pi**2 * modulus * (50 / length) ** 2
        critical = np.where(strength <= 2.25 * euler, 0.658 ** (strength / euler) * strength, 0.877 * euler)
        squash, bending = thrust / (critical * area), moment / (strength * 110 * area)
        return np.where(squash >= 0.2, squash + 8 / 9 * bending, squash / 2 + bending) - 1

    laws = {
        "thrust": marginal("lognormal", 1.3e5, 4e4),
        "moment": marginal("gumbel", 9e7, 2.5e7),
        "strength": marginal("lognormal", 380, 27),
        "modulus": marginal("normal", 2.05e5, 6e3),
        "length": marginal("lognormal", 5500, 550),
        "area": marginal("normal", 7000, 210),
    }
    return model, correlated(laws, {("thrust", "moment"): 0.3})


def _bundle():
    """Daniels's bundle of six brittle wires that share a load equally."""

    def model(X):
        return X[:, 6] - (np.sort(X[:, :6], axis=1) * np.arange(6, 0, -1)).max(axis=1)

    return model, [marginal("weibull", 1, 0.15)] * 6 + [marginal("gumbel", 2.2, 0.3)]


def _parallel():
    """Four linear components that must all fail, each sharing an input with the next."""

    def model(X):
        return (X[:, :-1] + X[:, 1:] - [2.677, 2.5, 2.323, 2.25]).min(axis=1)

    return model, uq.Inputs.standard_normal(5)


def _three_regions():
    """A series system whose failures lie in three separate places."""

    def model(X):
        x, y = X.T
        return np.maximum(y - 2 - np.exp(-0.1 * x**2) - (0.2 * x) ** 4, x * y - 4.5)

    return model, uq.Inputs.standard_normal(2)


def _slope():
    """An infinite clay slope, which slides on the weakest of twelve layers of a lognormal field."""
    depths = np.linspace(2.25, 5, 12)
    copula = uq.GaussianCopula(np.exp(-np.abs(np.subtract.outer(depths, depths)) / 1.5))
    shear = 20 * depths * np.sin(np.pi / 6) * np.cos(np.pi / 6)
    return lambda X: (shear / X).max(axis=1) - 1, uq.Inputs([marginal("lognormal", 85, 17)] * 12, copula)


def _diffusion():
    """The peak of a steady diffusion with a unit source, held at both ends, in a field of 40 modes."""
    x = (np.arange(100) + 0.5) / 100
    variances, shapes = np.linalg.eigh(np.exp(-np.abs(np.subtract.outer(x, x)) / 0.2))
    modes = (shapes * np.copysign(np.sqrt(variances), shapes[0])).T[::-1][:40]

    def model(U):
        resistance = np.exp(-0.4 * U @ modes)
        flux = (resistance @ x / resistance.sum(axis=1))[:, np.newaxis] - x
        return np.cumsum(flux * resistance, axis=1).max(axis=1) / 100 - 0.32

    return model, uq.Inputs.standard_normal(40)


# The reference probability, and its own relative standard error: 0 where it comes from a quadrature.
_PROBLEMS = {
    "tube-9": (_tube, 1.7631e-4, 0.0003),
    "short-column-3": (_short_column, 2.9312e-5, 0.0001),
    "steel-column-9": (_steel_column, 3.8727e-6, 0.0005),
    "crack-4": (_crack, 7.6559e-9, 0.0),
    "beam-column-6": (_beam_column, 1.9355e-4, 0.0005),
    "bundle-7": (_bundle, 6.8914e-5, 0.0017),
    "parallel-5": (_parallel, 2.12739e-4, 0.0),
    "three-regions-2": (_three_regions, 3.4787e-3, 0.0002),
    "slope-12": (_slope, 6.1837e-4, 0.0004),
    "diffusion-40": (_diffusion, 2.5265e-5, 0.0006),
}
NAMES = list(_PROBLEMS)


def load(name: str) -> Benchmark:
    build, probability, relative_error = _PROBLEMS[name]
    return Benchmark(name, uq.Problem(*build(), above=0.0), probability, "sampling", relative_error)
