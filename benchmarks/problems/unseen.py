"""Models of the reliability literature on which nothing was tuned. Each returns demand less capacity.

Run this file to compute their references again.
"""

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

import uqlearn as uq
from benchmarks.problems.literature import correlated, marginal
from uqlearn.problems import Benchmark


def _roof():
    """The sag at the ridge of a roof truss with concrete struts and steel ties."""

    def model(load, span, tie_area, strut_area, steel, concrete):
        return load * span**2 / 2 * (3.81 / (strut_area * concrete) + 1.13 / (tie_area * steel)) - 0.036

    return model, {
        "load": marginal("normal", 2e4, 1400),
        "span": marginal("normal", 12, 0.12),
        "tie_area": marginal("normal", 9.82e-4, 5.9e-5),
        "strut_area": marginal("normal", 0.04, 0.0048),
        "steel": marginal("normal", 1e11, 6e9),
        "concrete": marginal("normal", 2e10, 1.2e9),
    }


def _concrete_beam():
    """A reinforced section in bending, which crushes before its bars yield if the concrete is weak."""

    def model(moment, depth, steel, area, concrete, width):
        force = area * steel
        yielding = force * (depth - 0.59 * force / (width * concrete))
        return 1e6 * moment - np.minimum(yielding, width * depth**2 * concrete / 3)

    return model, {
        "moment": marginal("gumbel", 170, 25),
        "depth": marginal("normal", 500, 12),
        "steel": marginal("lognormal", 460, 35),
        "area": marginal("normal", 2100, 50),
        "concrete": marginal("lognormal", 24, 5),
        "width": marginal("normal", 280, 6),
    }


def _shaft():
    """The shaft of a speed reducer, under bending and torsion."""

    def model(diameter, span, force, torque, strength):
        return 32 / (np.pi * diameter**3) * np.hypot(force * span / 4, 1e3 * torque) - strength

    return model, {
        "diameter": marginal("normal", 39, 0.1),
        "span": marginal("normal", 400, 0.1),
        "force": marginal("gumbel", 1500, 350),
        "torque": marginal("normal", 250, 35),
        "strength": uq.marginal("uniform", low=70, high=80),
    }


def _absorber():
    """The amplitude of a mass with a tuned absorber, which resonates on either side of its tuning."""

    def model(main, tuned):
        ratio, damping, a, b = 0.01, 0.01, main**-2, tuned**-2
        real = 1 - (1 + ratio) * a - b + a * b
        return np.abs(1 - b) / np.hypot(real, 2 * damping * (1 - b) / main) - 42

    return model, {"main": marginal("normal", 1, 0.02), "tuned": marginal("normal", 1, 0.02)}


def _footing():
    """Vesic's bearing capacity of a strip 2 m wide and 1 m deep, on soil whose strengths trade off."""

    def model(cohesion, friction, weight, pressure):
        slope = np.tan(np.radians(friction))
        surcharge = np.exp(np.pi * slope) * np.tan(np.radians(45 + friction / 2)) ** 2
        return (
            pressure - cohesion * (surcharge - 1) / slope - weight * (surcharge + 2 * (surcharge + 1) * slope)
        )

    laws = {
        "cohesion": marginal("lognormal", 15, 4.5),
        "friction": marginal("lognormal", 28, 2.8),
        "weight": marginal("normal", 18, 1),
        "pressure": marginal("gumbel", 280, 45),
    }
    return model, correlated(laws, {("cohesion", "friction"): -0.5, ("friction", "weight"): 0.3})


def _wall():
    """A gravity wall 6 m high, which slides on clay or overturns."""

    def model(friction, roughness, adhesion, weight, surcharge):
        active = np.tan(np.radians(45 - friction / 2)) ** 2
        soil, live, tilt = 18 * active * weight, 6 * active * surcharge, np.radians(roughness)
        sliding = (soil + live) * np.cos(tilt) / (2.4 * adhesion)
        overturning = (2 * soil + 3 * live) * np.cos(tilt) / (300 + 2.4 * (soil + live) * np.sin(tilt))
        return np.maximum(sliding, overturning) - 1

    laws = {
        "friction": marginal("normal", 35, 3.5),
        "roughness": marginal("normal", 20, 2),
        "adhesion": marginal("lognormal", 90, 15),
        "weight": marginal("normal", 18, 1),
        "surcharge": marginal("gumbel", 10, 3),
    }
    return model, correlated(laws, {("friction", "roughness"): 0.8})


def _cantilever():
    """A cantilever under two end loads, which fails by its stress or by the travel of its tip."""

    def model(across, down, strength, modulus):
        width, depth = 2.6, 3.9
        stress = 600 * (down / (width * depth**2) + across / (width**2 * depth))
        travel = 4e6 / (modulus * width * depth) * np.hypot(down / depth**2, across / width**2)
        return np.maximum(stress / strength, travel / 2.2535) - 1

    return model, {
        "across": marginal("normal", 500, 100),
        "down": marginal("normal", 1000, 100),
        "strength": marginal("normal", 4e4, 2e3),
        "modulus": marginal("normal", 2.9e7, 1.45e6),
    }


def _field_beam():
    """The sag of a simply supported beam whose stiffness is a lognormal field of 24 elements."""
    x = (np.arange(24) + 0.5) / 24
    influence = x * (1 - x) * np.minimum(x, 1 - x)
    correlation = np.eye(25)
    correlation[:24, :24] = np.exp(-np.abs(np.subtract.outer(x, x)) / 0.3)
    laws = [marginal("lognormal", 1, 0.25)] * 24 + [marginal("gumbel", 1, 0.12)]

    def model(X):
        return X[:, 24] * (1 / X[:, :24] @ influence) / influence.sum() - 2.8

    return model, uq.Inputs(laws, uq.GaussianCopula(correlation))


def _rock_slope():
    """A block on a plane behind a water-filled crack, in an earthquake, after Hoek's Sau Mau Ping slope."""

    def model(cohesion, friction, crack, filled, shaking):
        dip, face, height = np.radians(35), np.radians(50), 60
        weight = 1.3 * height**2 * ((1 - (crack / height) ** 2) / np.tan(dip) - 1 / np.tan(face))
        area, water = (height - crack) / np.sin(dip), filled * crack
        thrust, uplift = water**2 / 2, water * area / 2
        normal = weight * (np.cos(dip) - shaking * np.sin(dip)) - uplift - thrust * np.sin(dip) + 500
        driving = weight * (np.sin(dip) + shaking * np.cos(dip)) + thrust * np.cos(dip) - 250
        return 1 - (cohesion * area + normal * np.tan(np.radians(friction))) / driving

    laws = {
        "cohesion": marginal("normal", 10, 2),
        "friction": marginal("normal", 35, 5),
        "crack": marginal("normal", 14, 3),
        "filled": stats.truncexpon(2, scale=0.5),
        "shaking": stats.truncexpon(2, scale=0.08),
    }
    return model, correlated(laws, {("cohesion", "friction"): -0.5, ("crack", "filled"): -0.5})


def _parabola():
    """Der Kiureghian and Dakessian's parabola, with two design points at nearly the same distance."""
    return lambda X: X[:, 1] + 0.5 * (X[:, 0] - 0.1) ** 2 - 5, uq.Inputs.standard_normal(2)


# The reference probability, and its own relative standard error.
_PROBLEMS = {
    "roof-6": (_roof, 2.2396e-5, 0.0006),
    "concrete-beam-6": (_concrete_beam, 2.5214e-5, 0.0003),
    "shaft-5": (_shaft, 7.7289e-4, 0.0004),
    "absorber-2": (_absorber, 5.4098e-4, 0.0002),
    "footing-4": (_footing, 1.9535e-5, 0.0003),
    "wall-5": (_wall, 4.7349e-4, 0.0003),
    "cantilever-4": (_cantilever, 4.1207e-5, 0.0002),
    "field-beam-25": (_field_beam, 1.7983e-5, 0.0004),
    "rock-slope-5": (_rock_slope, 1.3726e-5, 0.0009),
    "two-points-2": (_parabola, 3.0165e-3, 0.0002),
}
NAMES = list(_PROBLEMS)


def load(name: str) -> Benchmark:
    build, probability, relative_error = _PROBLEMS[name]
    return Benchmark(name, uq.Problem(*build(), above=0.0), probability, "sampling", relative_error)


def _reference(name: str) -> str:
    """Average independent runs, and take the larger of their own error and of their spread."""
    problem = load(name).problem
    runs = [uq.CrossEntropy(budget=300_000, random_state=seed).fit(problem).estimate() for seed in range(8)]
    values, errors = np.array([(run.value, run.std_error) for run in runs]).T
    error = max(np.sqrt(np.mean(errors**2)), values.std(ddof=1)) / np.sqrt(len(runs)) / values.mean()
    check = uq.SubsetSimulation(budget=100_000, random_state=0).fit(problem).estimate()
    return f"{name} {values.mean():.4e} {error:.4f} subset: {check.value:.4e} ± {check.relative_error:.1%}"


if __name__ == "__main__":
    print(*Parallel(n_jobs=-1)(delayed(_reference)(name) for name in NAMES), sep="\n")
