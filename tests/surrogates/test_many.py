"""Regressors of many outputs, alone and as rivals in the learning loop."""

import pickle

import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from uqlearn.surrogates import Examples, Points, joint_candidates
from uqlearn.surrogates.many._shared import SharedKriging
from uqlearn.surrogates.many._sparse import SparsePolynomials

INPUTS = uq.Inputs({"size": stats.lognorm(0.3), "rate": stats.uniform(0.5, 1), "idle": stats.norm()})
TIMES = np.linspace(0, 4, 60)


def decay(X):
    return X[:, :1] * np.exp(-X[:, 1:2] * TIMES) + 0.2 * X[:, 1:2] ** 2


def missed(regressor, model, inputs):
    X = inputs.sample(500, random_state=1)
    return np.mean((regressor.predict(X) - model(X)) ** 2, axis=0) / model(X).var(axis=0)


def test_every_rival_learns_a_curve_and_can_be_kept():
    X = INPUTS.sample(60, "lhs", random_state=0)
    for candidate in joint_candidates(INPUTS, decay(X)):
        fitted = candidate.fit(Examples.of(INPUTS, X, decay(X))).exported(Points(INPUTS, X))
        assert missed(pickle.loads(pickle.dumps(fitted)), decay, INPUTS).max() < 0.02, candidate.name


def test_shared_deviations_are_of_the_errors_size():
    X, new = INPUTS.sample(40, "lhs", random_state=0), INPUTS.sample(500, random_state=1)
    mean, std = SharedKriging(INPUTS).fit(X, decay(X)).predict(new, return_std=True)
    assert 0.2 < np.median(np.abs(mean - decay(new)) / std) < 1.5


def test_outputs_of_either_sign_or_none_or_constant_stand_side_by_side():
    def model(X):
        grown = np.exp(3 * X[:, 1:2] + X[:, 2:] * np.linspace(0.5, 1, 5))
        return np.hstack([grown, -grown, X[:, 2:], 0 * X[:, :1], 7 + 0 * X[:, :1]])

    X, new = INPUTS.sample(50, "lhs", random_state=0), 2 * INPUTS.sample(200, random_state=1) - 1
    new[:, :2] = INPUTS.sample(200, random_state=2)[:, :2]
    fitted = SharedKriging(INPUTS, space="physical").fit(X, model(X))
    assert np.allclose(fitted.predict(X), model(X), rtol=1e-2, atol=1e-2)
    predicted = fitted.predict(new)
    assert (predicted[:, :5] > 0).all() and (predicted[:, 5:10] < 0).all()
    assert np.allclose(predicted[:, 11:], [0, 7])


def test_a_root_never_keeps_an_output_from_its_threshold():
    inputs = uq.Inputs.standard_normal(1)
    X = np.linspace(-2, 2, 20)[:, None]
    Y = np.exp(X) + np.linspace(-0.1, -0.05, 10)
    assert SharedKriging(inputs).fit(X, Y).root_.signs.all()
    assert not SharedKriging(inputs, limits=(0, np.inf)).fit(X, Y).root_.signs.any()


def test_each_output_finds_its_own_few_terms():
    def model(X):
        return np.roll(X, 1, axis=1) * X - np.roll(X, 2, axis=1) ** 2

    inputs = uq.Inputs([stats.uniform(1, 1)] * 30)
    X = inputs.sample(80, "lhs", random_state=0)
    assert np.median(missed(SparsePolynomials(inputs).fit(X, model(X)), model, inputs)) < 1e-12


def test_a_bend_learns_what_each_output_does_along_its_own_direction():
    inputs, directions = uq.Inputs.standard_normal(20), np.random.default_rng(0).normal(size=(20, 50)) / 4.5

    def model(X):
        return X @ directions + 0.1 * (X @ directions) ** 2

    X = inputs.sample(100, "lhs", random_state=0)
    plain, bent = (SharedKriging(inputs, apart=apart).fit(X, model(X)) for apart in (False, True))
    assert missed(bent, model, inputs).mean() < missed(plain, model, inputs).mean() / 3


def test_unlike_outputs_may_each_have_a_process():
    def model(X):
        return np.hstack([np.exp(2 * X[:, :5]), np.sin(X[:, 5:])])

    inputs = uq.Inputs.standard_normal(10)
    X = inputs.sample(40, "lhs", random_state=0)
    apart = joint_candidates(inputs, model(X), [(-np.inf, 500)] * 10)[-1].fit(
        Examples.of(inputs, X, model(X))
    )
    assert np.median(missed(apart.model, model, inputs)) < 0.01
    near = Points(inputs, inputs.sample(1, random_state=2) + np.array([[0], [1e-3], [0]]))
    assert apart.correlation(near, [7, 7, 8])[0, 2] == 0 < apart.correlation(near, [7, 7, 8])[0, 1]


def test_a_boundary_of_many_outputs_has_one_chooser():
    angles = np.linspace(0, np.pi / 2, 40)
    directions = np.array([np.cos(angles), np.sin(angles)])
    problem = uq.Problem(
        lambda X: np.exp(X @ directions / 2), uq.Inputs.standard_normal(2), above=np.exp(1.75), system="any"
    )
    pipeline = uq.SurrogatePipeline(budget=30, batch_size=10, random_state=0).fit(problem)
    # In polar coordinates, failure lies beyond the nearest of the lines.
    around = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    nearest = np.maximum(np.cos(around[:, None] - angles).max(axis=1), 1e-3)
    assert pipeline.estimate().value == pytest.approx(np.exp(-((3.5 / nearest) ** 2) / 2).mean(), rel=0.03)
    assert len(pipeline.candidates_) < 6
