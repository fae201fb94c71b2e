"""What both the released version and this one run. The stored files name these functions."""

import inspect

import numpy as np
from scipy import stats

import uqlearn as uq


def margin(X):
    return X.sum(axis=1)


def walk(x, rng):
    return x + rng.standard_normal(x.shape)


def stress(load, area):
    return load / area


def weight(area):
    return area


def bell(X):
    return -(X[:, 0] ** 2) / 2


def logs(X):
    return X[:, 0] + 3 * np.log(X[:, 1])


def curved(X):
    return X[:, 0] + np.sin(X[:, 1])


def two_outputs(X):
    return {"sag": curved(X), "tilt": X[:, 0] * X[:, 1]}


def worst(X):
    return np.maximum(X[:, 0] + X[:, 1], 2 * X[:, 0] - X[:, 1])


def crashing(X):
    return np.where(X[:, 1] > 1.8, np.nan, curved(X))


def passes(X):
    return (margin(X) > 3.5).astype(float)


def tie(model):
    return uq.Problem(model, {"load": stats.norm(100, 10), "area": stats.lognorm(0.05, scale=2)}, above=68)


def swapped_figures(problem, X):
    """Return points, what a swapped problem gives there, and an estimate that carries its error."""
    kind = uq.MonteCarlo if problem.has_threshold else uq.Moments
    result = kind(budget=2000, random_state=0).fit(problem).estimate()
    outputs = np.asarray(problem.model.func(X), dtype=float)
    return X, outputs, [result.value, *result.interval, result.n_calls, result.reliable]


def estimators():
    problem = uq.Problem(margin, uq.Inputs.standard_normal(2), above=3)
    kinds = [uq.MonteCarlo, uq.CrossEntropy, uq.SubsetSimulation, uq.LineSampling, uq.DirectionalSampling]
    kinds += [uq.Moments, uq.Quantile, uq.AdaptiveImportanceSampling, uq.FORM]
    pairs = [(kind(budget=500, random_state=0), problem) for kind in kinds]
    return [
        *pairs,
        (uq.CrossEntropy(family="gaussian", budget=500, random_state=0), problem),
        (
            uq.ParticleSplitting(n_particles=200, random_state=0),
            uq.MarkovProblem(0, walk, n_steps=3, above=3),
        ),
    ]


def study(store):
    """Run seeded estimators through a store, and return the model and their values."""
    model = uq.Model(margin, store=store)
    problem = uq.Problem(model, uq.Inputs.standard_normal(2), above=2)
    kinds = uq.MonteCarlo, uq.Moments, uq.Quantile
    return model, [kind(budget=200, random_state=0).fit(problem).estimate().value for kind in kinds]


def signatures():
    """Return each public function's and method's parameters, as "name kind default" in their order."""
    found = {}
    spaces = [getattr(uq, name) for name in ("base", "mcmc", "plot", "problems") if hasattr(uq, name)]
    for space in (uq, *spaces):
        for name in space.__all__:
            thing = getattr(space, name)
            members = inspect.getmembers(thing) if inspect.isclass(thing) else []
            for key, member in [("", thing), *members]:
                ours = (getattr(getattr(member, "fget", member), "__module__", "") or "").startswith(
                    "uqlearn"
                )
                if not key or (ours and not key.startswith(("_", "set_"))):
                    found[f"{space.__name__}.{name}.{key}".rstrip(".")] = _parameters(member)
    return found


def _parameters(member):
    try:
        parameters = inspect.signature(member).parameters.values()
    except (TypeError, ValueError):
        return ""
    return "; ".join(
        f"{p.name} {p.kind.name.lower()} {'' if p.default is p.empty else repr(p.default)}"
        for p in parameters
    )
