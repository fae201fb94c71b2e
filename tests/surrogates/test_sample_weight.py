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
    uq.MultiFidelityKriging(),
    uq.Emulator(),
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


def test_the_precise_runs_decide_a_whole_curve():
    X, y, weights = uneven_runs()
    sizes = np.linspace(1, 2, 12)
    emulator = uq.Emulator().fit(X, np.outer(y, sizes), sample_weight=weights)
    assert np.sqrt(np.mean((emulator.predict(X) - np.outer(plane(X), sizes)) ** 2)) < 0.04
    assert emulator.check_.passed


def test_each_fidelity_takes_its_own_weights():
    coarse, (X, y, weights) = np.random.default_rng(1).uniform(-1, 1, (150, 2)), uneven_runs(45)
    runs = [coarse, X], [plane(coarse) / 2, y]
    fitted = uq.MultiFidelityKriging().fit(*runs, sample_weight=[np.ones(150), weights])
    assert fitted.predict(coarse) == pytest.approx(plane(coarse), abs=0.05)


def test_light_labels_give_way_to_heavy_ones():
    rng = np.random.default_rng(0)
    X, is_sure = rng.normal(size=(150, 2)), np.arange(150) % 3 == 0
    labels, new = X[:, 0] > np.where(is_sure, 0, 0.8), rng.normal(size=(2000, 2))
    wrong = [
        np.mean(uq.KrigingClassifier().fit(X, labels, sample_weight=weights).predict(new) != (new[:, 0] > 0))
        for weights in (np.where(is_sure, 1e4, 1), None)
    ]
    assert wrong[0] < 0.7 * wrong[1]


def test_a_tally_of_outcomes_gives_their_mean_and_spread():
    """Each point has a row for each outcome, with the number of times that it was seen."""
    rates = np.linspace(4, 12, 10)
    runs = np.column_stack([np.repeat(rates, 30), np.random.default_rng(0).poisson(np.repeat(rates, 30))])
    rows, seen = np.unique(runs, axis=0, return_counts=True)
    fitted = uq.StochasticKriging().fit(rows[:, :1], rows[:, 1], sample_weight=seen)
    assert fitted.predict([[6], [10]]) == pytest.approx([6, 10], abs=0.8)
    assert fitted.noise_std([[6], [10]]) == pytest.approx(np.sqrt([6, 10]), rel=0.2)
