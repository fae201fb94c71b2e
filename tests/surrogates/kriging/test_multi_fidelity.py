import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

import uqlearn as uq

GRID = np.linspace(0, 1, 200)[:, None]


def fine(X):
    return (6 * X[:, 0] - 2) ** 2 * np.sin(12 * X[:, 0] - 4)


def coarse(X):
    return 0.5 * fine(X) + 10 * (X[:, 0] - 0.5) - 5


def at(n):
    return np.linspace(0, 1, n)[:, None]


def test_a_trend_of_ones_own_functions_extrapolates():
    X = at(12)
    y = 3 + 2 * np.exp(2 * X[:, 0]) - np.sin(9 * X[:, 0])
    for trend in (
        [lambda X: np.exp(2 * X), lambda X: np.sin(9 * X), lambda X: 1],
        lambda X: np.hstack([np.exp(2 * X), np.sin(9 * X)]),
    ):
        assert uq.Kriging(trend=trend).fit(X, y).predict([[2.0]]) == pytest.approx(
            3 + 2 * np.exp(4) - np.sin(18)
        )
    with pytest.raises(ValueError, match="trend must return"):
        uq.Kriging(trend=lambda X: X[:3]).fit(X, y)


def test_six_fine_runs_and_cheap_ones_beat_the_fine_alone():
    model = uq.MultiFidelityKriging().fit([at(25), at(6)], [coarse(at(25)), fine(at(6))])
    mean, std = model.predict(GRID, return_std=True)
    alone = uq.Kriging().fit(at(6), fine(at(6))).predict(GRID)
    assert np.std(mean - fine(GRID)) < np.std(alone - fine(GRID)) / 30
    assert model.scale_factors_ == pytest.approx([2], rel=0.02)
    assert np.mean(np.abs(mean - fine(GRID)) < 3 * std) > 0.8


def test_three_fidelities_and_two_outputs_in_one_table():
    X, level = np.vstack([at(7), at(40), at(12)]), np.repeat([2, 0, 1], [7, 40, 12])
    y = np.choose(level, [coarse(X) / 2 + 1, coarse(X), fine(X)])
    model = uq.MultiFidelityKriging().fit(X, np.column_stack([y, -y]), fidelity=level)
    assert model.predict(GRID) == pytest.approx(np.outer(fine(GRID), [1, -1]), abs=0.1)
    with pytest.raises(ValueError, match="needs 3 runs"):
        model.fit([at(9), at(2)], [coarse(at(9)), fine(at(2))])


@parametrize_with_checks([uq.MultiFidelityKriging(kernel="matern52")])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_fidelities_in_the_wrong_order_are_pointed_out():
    few, many = GRID[::40], GRID[::12]
    with pytest.warns(UserWarning, match="cheapest comes first"):
        uq.MultiFidelityKriging().fit([few, many], [fine(few), fine(many) / 2])


def test_the_fewest_fine_runs_warn_that_their_band_is_a_guess():
    X = np.random.default_rng(0).random((30, 1))
    with pytest.warns(uq.ReliabilityWarning, match="only 3 runs"):
        uq.MultiFidelityKriging().fit([X, X[:3]], [np.sin(9 * X[:, 0]), np.sin(9 * X[:3, 0]) + X[:3, 0]])
