import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.ensemble import BaggingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

import uqlearn as uq

LINEAR = [
    uq.PolynomialChaos(degree=1),
    uq.RidgeSurrogate(alpha=1e-9),
    uq.LassoSurrogate(alpha=1e-9),
    uq.ElasticNetSurrogate(alpha=1e-9),
    uq.ReducedOutputRegressor(LinearRegression()),
]
TUNED = [
    uq.PolynomialChaos(),
    uq.PolynomialChaos(degree=3, method="lars"),
    uq.Kriging(),
    uq.PCKriging(),
    uq.LassoSurrogate(),
    uq.RidgeSurrogate(),
    uq.WarpedKriging(),
    uq.MaxAffineRegressor(),
    uq.RidgeFunctionRegressor(),
    uq.WarpedRegressor(LinearRegression()),
]


def each(estimators):
    return pytest.mark.parametrize("estimator", estimators, ids=lambda estimator: type(estimator).__name__)


def plane(X):
    return X @ [1.0, -2.0]


def uneven_runs(n=120):
    """A third of the runs are a hundred times as precise as the others."""
    rng = np.random.default_rng(0)
    X, noise = rng.uniform(-1, 1, (n, 2)), np.where(np.arange(n) % 3, 1.0, 0.01)
    return X, plane(X) + noise * rng.standard_normal(n), noise**-2


@each(LINEAR)
def test_a_plane_is_that_of_weighted_least_squares(estimator):
    X, y, weights = uneven_runs()
    roots, F = np.sqrt(weights), np.column_stack([np.ones(len(X)), X])
    expected = F @ np.linalg.lstsq(F * roots[:, None], y * roots)[0]
    assert clone(estimator).fit(X, y, sample_weight=weights).predict(X) == pytest.approx(expected, abs=1e-5)


@each(TUNED)
def test_the_precise_runs_decide(estimator):
    X, y, weights = uneven_runs()
    errors = clone(estimator).fit(X, y, sample_weight=weights).predict(X) - plane(X)
    # Without the weights, least squares is about 0.13 off.
    assert np.sqrt(np.mean(errors**2)) < 0.02


@each(TUNED)
def test_a_run_of_no_weight_has_no_say(estimator):
    X = uneven_runs(40)[0]
    kept = np.arange(40) >= 5
    fitted = clone(estimator).fit(X, np.where(kept, plane(X), 1e6), sample_weight=kept)
    assert fitted.predict(X) == pytest.approx(plane(X), abs=0.02)


def test_a_known_noise_is_divided_by_the_weight():
    X, y, weights = uneven_runs(60)
    weighted = uq.Kriging(noise=1.0).fit(X, y, sample_weight=weights)
    assert weighted.predict(X) == pytest.approx(uq.Kriging(noise=1 / weights).fit(X, y).predict(X), abs=1e-4)


def test_left_out_errors_keep_to_the_rows_as_given():
    X = uneven_runs(30)[0]
    y = np.sin(3 * X[:, 0]) + X[:, 1]
    fitted = uq.Kriging(noise=0).fit(X, y, sample_weight=np.arange(30))
    assert np.isnan(fitted.loo_residuals_[0])
    assert fitted.loo_residuals_[1:] == pytest.approx(
        uq.Kriging(noise=0).fit(X[1:], y[1:]).loo_residuals_, abs=1e-4
    )


def test_bagging_passes_its_weights_on():
    X = uneven_runs(40)[0]
    bagged = BaggingRegressor(uq.PolynomialChaos(), 3, random_state=0).fit(
        X, plane(X), sample_weight=1.0 + np.arange(40)
    )
    assert bagged.predict(X) == pytest.approx(plane(X), abs=1e-8)


@pytest.mark.parametrize(
    ("weights", "cause"),
    [([1, 2], "each of the 30 runs"), (-np.ones(30), "negative"), (np.nan, "finite"), (0, "zero for all")],
)
def test_bad_weights_are_refused(weights, cause):
    with pytest.raises(ValueError, match=cause):
        uq.Kriging().fit(*uneven_runs(30)[:2], sample_weight=weights)


def test_weights_that_would_be_ignored_are_refused():
    X, y, weights = uneven_runs(30)
    with pytest.raises(ValueError, match="takes no sample_weight"):
        uq.WarpedRegressor(KNeighborsRegressor()).fit(X, y, sample_weight=weights)
    rule = uq.PolynomialChaos([stats.uniform()], degree=2, method="gauss")
    nodes = rule.quadrature_nodes()
    with pytest.raises(ValueError, match="rule's own weights"):
        rule.fit(nodes, nodes[:, 0], sample_weight=1 + nodes[:, 0])
