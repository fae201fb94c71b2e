"""Small models with known indices, shared by the tests of the analysers."""

import warnings

import numpy as np
from scipy import stats

import uqlearn as uq

_PARTS = np.array([(1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * np.pi**8 / 22500])
_FIRST, _SECOND, _JOINT = _PARTS / _PARTS.sum()
ISHIGAMI_FIRST = np.array([_FIRST, _SECOND, 0])
ISHIGAMI_TOTAL = np.array([_FIRST + _JOINT, _SECOND, _JOINT])
ISHIGAMI_EFFECTS = (ISHIGAMI_FIRST + ISHIGAMI_TOTAL) / 2


def ishigami():
    return uq.Problem(
        lambda X: np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2,
        [stats.uniform(-np.pi, 2 * np.pi)] * 3,
    )


def uniform_problem(func, d, **options):
    return uq.Problem(func, [stats.uniform()] * d, **options)


def runs_of(problem, n, seed=0):
    X = problem.inputs.sample(n, random_state=seed)
    return X, problem.model(X, problem.inputs.names)


def quietly(analyser, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", uq.ReliabilityWarning)
        analyser.fit(*args, **kwargs)
    assert "unspecified" not in analyser.causes_, analyser
    return analyser


def assert_index(analyser, name, truth, tolerance):
    """The index is within the tolerance, and within its interval stretched to about 4.5 standard errors."""
    value, interval = getattr(analyser, f"{name}_"), getattr(analyser, f"{name}_interval_")
    np.testing.assert_allclose(value, truth, atol=tolerance, rtol=0)
    reach = np.where(truth < value, value - interval[..., 0], interval[..., 1] - value)
    assert np.all((np.abs(value - truth) <= 2.3 * reach + 1e-9) | np.isnan(truth)), analyser
