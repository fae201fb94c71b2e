"""The distribution of a noisy output, against the one that made the runs."""

import numpy as np
import pytest
from scipy import stats
from sklearn.utils.estimator_checks import parametrize_with_checks

import uqlearn as uq


def test_the_spread_may_follow_an_input_that_the_mean_does_not():
    rng = np.random.default_rng(0)
    X = rng.random((400, 2))
    fit = uq.StochasticKriging().fit(X, 3 * X[:, 0] + 0.1 * 10 ** X[:, 1] * rng.standard_normal(400))
    assert fit.noise_std([[0.5, 0.15], [0.5, 0.85]]) == pytest.approx([0.141, 0.708], rel=0.25)
    assert fit.predict([[0.3, 0.3]]) == pytest.approx(0.9, abs=0.1)


def test_a_skewed_output_from_replicates():
    x = np.repeat([1.0, 2, 3, 4], 150)
    fit = uq.StochasticKriging().fit(x[:, np.newaxis], np.random.default_rng(0).gamma(3, x))
    truth = stats.gamma(3, scale=3)
    assert fit.predict_quantile([[3.0]], [0.1, 0.5, 0.99])[0] == pytest.approx(
        truth.ppf([0.1, 0.5, 0.99]), rel=0.18
    )
    draws = fit.sample_y([[3.0]], 20_000)
    assert (draws.mean(), draws.std()) == pytest.approx(
        np.ravel(fit.predict([[3.0]], return_std=True)), rel=0.03
    )
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit.predict_quantile([[3.0]], 99)


@parametrize_with_checks([uq.StochasticKriging()])
def test_it_is_a_scikit_learn_regressor(estimator, check):
    check(estimator)
