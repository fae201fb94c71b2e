"""The regressors of a warped output, and the choice among them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Matern
from sklearn.linear_model import LinearRegression

import uqlearn as uq
from uqlearn.surrogates._points import Points
from uqlearn.surrogates._warp import Warp
from uqlearn.surrogates._warped import without_collapse
from uqlearn.surrogates.kriging._likelihood import Setting
from uqlearn.surrogates.kriging._warped_kriging import trend_features
from uqlearn.surrogates.kriging._warped_likelihood import WarpedLikelihood
from uqlearn.surrogates.selection._candidates import Candidate, Examples
from uqlearn.surrogates.selection._chooser import Chooser

ALL = [
    uq.WarpedKriging(),
    uq.MaxAffineRegressor(),
    uq.RidgeFunctionRegressor(),
    uq.WarpedRegressor(LinearRegression()),
]
every = pytest.mark.parametrize("regressor", ALL, ids=lambda regressor: type(regressor).__name__)


def normal(n, d, seed=0):
    return np.random.default_rng(seed).normal(size=(n, d))


def error(regressor, func, n, d):
    """The root-mean-square error on new points, over the output's deviation."""
    X, new = normal(n, d), normal(500, d, 1)
    return np.sqrt(np.mean((regressor.fit(X, func(X)).predict(new) - func(new)) ** 2)) / func(new).std()


@given(st.floats(-5, 5), st.sampled_from([-3.0, 0.2]), st.floats(-6, 3), st.floats(-6, 3))
def test_a_warp_rises_and_is_undone_by_its_inverse(anchor, unit, log_gap, log_width):
    warp, y = Warp(anchor, unit, log_gap, log_width), np.linspace(-20, 20, 41)
    assert np.all(np.diff(warp(y)) > 0)
    assert warp.inverse(warp(y)) == pytest.approx(y, abs=1e-9)
    assert warp.mirrored()(-y) == pytest.approx(-warp(y))


def test_the_likelihoods_gradient_matches_differences():
    Z = normal(25, 3)
    terms = np.array([Z**2 @ Z.T**2, np.diag(Z[:, 0] ** 2)])
    likelihood = WarpedLikelihood(Z, np.ones((25, 1)), np.exp(np.sin(Z).sum(axis=1)), terms=terms)
    shares, warp = np.array([-1.0, -2, -3]), Warp(0, 2, -1, -0.5)
    start = Setting("matern52", np.array([0.5, 1, 1.5]), -4, log_shares=shares, warp=warp)
    numerical = optimize.approx_fprime(
        start.position, lambda at: likelihood.evaluate(start.at(at)).loss, 1e-6
    )
    assert likelihood._derivatives(likelihood.evaluate(start))[0] == pytest.approx(numerical, abs=1e-3)


def test_the_covariance_of_warped_kriging_is_that_of_its_errors():
    X, new = normal(30, 2), np.array([[3, 3], [3, 3.01], [-3, 2], [0.5, 0]])
    fitted = uq.WarpedKriging().fit(X, np.exp(np.sin(2 * X[:, 0]) + X[:, 1]))
    mean, covariance = fitted.predict(new, return_cov=True)
    std = np.sqrt(covariance.diagonal())
    assert np.array([mean, std]) == pytest.approx(np.array(fitted.predict(new, return_std=True)))

    # The textbook's formula, by scikit-learn's kernel, with the unknown mean as a border of the matrix.
    process, setting = fitted._process, fitted._setting
    scaled = Points(fitted._inputs, new).features / np.exp(setting.log_lengths)
    added = trend_features(fitted._setting, Points(fitted._inputs, new), scaled)
    features = np.vstack([process.features, added])
    prior = Matern(nu=2.5)(np.vstack([process.points, scaled])) + features @ features.T
    prior += np.exp(setting.log_noise) * np.eye(34)
    bordered = np.block([[prior[:30, :30], np.ones((30, 1))], [np.ones((1, 30)), 0]])
    across = np.vstack([prior[:30, 30:], np.ones(4)])
    truth = prior[30:, 30:] - across.T @ np.linalg.solve(bordered, across)
    sizes = np.sqrt(truth.diagonal())
    assert covariance / np.outer(std, std) == pytest.approx(truth / np.outer(sizes, sizes), abs=1e-3)
    with pytest.raises(ValueError, match="not both"):
        fitted.predict(new, return_std=True, return_cov=True)


@every
@pytest.mark.parametrize("sign", [1, -1])
def test_a_logarithm_of_either_sign_is_found(regressor, sign):
    assert error(clone(regressor), lambda X: 7 + sign * np.exp(X.sum(axis=1) / 2), 80, 3) < 0.03


@every
def test_collapsed_runs_do_not_spoil_the_rest(regressor):
    X = np.vstack([normal(60, 2), [[5, 0], [6, 1]]])
    y = np.where(X[:, 0] > 4.5, 1e4, X[:, 0] - X[:, 1])
    fitted = clone(regressor).set_params(threshold=(None, 2)).fit(X, y)
    assert fitted.predict([[1, -1], [5, 0]]) == pytest.approx([2, 5], abs=0.02)


def test_a_collapsed_run_keeps_its_side_where_the_others_would_call_it_safe():
    X = np.vstack([normal(40, 2), [[-5, 0]]])
    fitted = uq.WarpedKriging(threshold=(None, 2)).fit(X, np.append(X[:-1, 0], 1e4))
    assert 2 < fitted.predict([[-5, 0]])[0] < 20


def test_an_honest_heavy_tail_is_no_collapse():
    y = np.exp(stats.norm.ppf(np.arange(1, 200) / 200) * 2)
    assert np.array_equal(without_collapse(y), y)


def test_kriging_learns_a_sum_of_many_skewed_inputs():
    inputs = uq.Inputs([stats.lognorm(0.5)] * 60)
    X, new = inputs.sample(80, random_state=0), inputs.sample(50, random_state=1)
    assert uq.WarpedKriging(inputs).fit(X, X.sum(axis=1)).predict(new) == pytest.approx(
        new.sum(axis=1), rel=1e-3
    )


def test_a_rotation_finds_a_bend_along_no_input():
    def bent(X):
        return X[:, 0] + np.cos(X[:, 1:].sum(axis=1) / 1.5)

    assert error(uq.WarpedKriging(rotate=True), bent, 100, 6) < error(uq.WarpedKriging(), bent, 100, 6) / 3


def test_krigings_deviation_is_larger_at_a_jump_than_elsewhere():
    X = np.linspace(-2, 2, 40)[:, np.newaxis]
    _, (at_jump, elsewhere) = (
        uq.WarpedKriging().fit(X, X[:, 0] + (X[:, 0] > 0)).predict([[0], [4 / 39 * 14]], True)
    )
    assert at_jump > 3 * elsewhere


@pytest.mark.parametrize("lowest", [False, True])
def test_max_affine_is_exact_on_planes_in_physical_units(lowest):
    inputs = uq.Inputs([stats.gumbel_r(5, 2), stats.lognorm(0.3, scale=1e6), stats.uniform()])

    def mechanisms(X):
        planes = X @ np.array([[1, 0, 2], [0, 6e-6, 0]]).T
        return planes.min(axis=1) if lowest else planes.max(axis=1)

    X, new = inputs.sample(80, random_state=0), inputs.sample(50, random_state=1)
    fitted = uq.MaxAffineRegressor(inputs, space="physical", lowest=lowest).fit(X, mechanisms(X))
    assert fitted.predict(new) == pytest.approx(mechanisms(new), rel=1e-3)


def test_a_ridge_function_finds_its_directions():
    axes = stats.ortho_group.rvs(12, random_state=0)[:2]
    fitted = uq.RidgeFunctionRegressor()
    assert error(fitted, lambda X: X @ axes[0] - (X @ axes[1]) ** 2, 200, 12) < 1e-2
    assert np.linalg.norm(fitted.directions_ @ axes.T, axis=0) == pytest.approx(1, abs=1e-3)


def test_gradients_follow_the_columns_of_a_frame():
    inputs = uq.Inputs({"a": stats.norm(), "b": stats.lognorm(0.3), "c": stats.norm(5, 2)})
    frame = pd.DataFrame(inputs.sample(2, random_state=0), columns=inputs.names)[["c", "a", "b"]]
    slopes = np.array([1.0, -2, 3])
    fitted = uq.WarpedKriging(inputs).fit(frame, frame @ slopes, gradients=[slopes, slopes])
    moved = frame + np.array([0.5, -0.5, 0])
    assert fitted.predict(moved) == pytest.approx(moved @ slopes, abs=0.3)


@pytest.mark.parametrize(
    ("options", "gradients", "message"),
    [
        ({"threshold": (3, 1)}, None, "threshold"),
        ({"threshold": "high"}, None, "threshold"),
        ({"space": "polar"}, None, "space"),
        ({}, np.ones(5), "gradients"),
    ],
)
def test_bad_arguments_are_named(options, gradients, message):
    with pytest.raises(ValueError, match=message):
        uq.WarpedKriging(**options).fit(normal(5, 2), np.arange(5), gradients)


def test_forecasts_hand_the_lead_to_a_candidate_that_becomes_exact():
    points = Points(uq.Inputs.standard_normal(2), normal(40, 2))
    examples = Examples(points, points.X[:, 0] * points.X[:, 1])
    candidates = [Candidate(LinearRegression(), "line"), Candidate(uq.PolynomialChaos(degree=2), "bowl")]
    chooser = Chooser.among(candidates, averages=True).refitted(examples[:30])
    assert chooser.best.name == "line"
    scored = chooser.after_forecast(examples[30:], lambda truth, made: (truth - made) ** 2, np.ones(10, bool))
    assert scored.refitted(examples).best.name == "bowl" and chooser.best.name == "line"
    assert scored.recent[0][1][1][0] == pytest.approx(examples.y[30:])


def test_a_warp_that_suited_too_few_runs_is_dropped():
    axes = stats.ortho_group.rvs(12, random_state=0)[:2]
    X = normal(300, 12)
    y = X @ axes[0] - 25 * (X @ axes[1]) ** 2
    ridge = uq.RidgeFunctionRegressor(warm_start=True)
    assert not ridge.fit(X[:15], y[:15]).warp_.identity
    assert ridge.fit(X, y).predict(X) == pytest.approx(y, abs=0.1)
