import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.sensitivity.cases import assert_index, ishigami


def test_coefficients_of_correlated_inputs_with_noise():
    covariance = np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
    rng, slopes = np.random.default_rng(0), np.array([2, -1, 0])
    X = rng.multivariate_normal(np.zeros(3), covariance, size=2000)
    analyser = uq.RegressionSensitivity(random_state=0).fit(
        X * [1e10, 1, 1e-8], X @ slopes + rng.normal(size=2000) / 2
    )
    assert_index(analyser, "src", slopes / np.sqrt(3.25), 0.08)
    assert_index(analyser, "pcc", slopes / np.sqrt(slopes**2 + 0.25 / 0.75), 0.1)
    assert analyser.r2_ == pytest.approx(3 / 3.25, abs=0.02)


def test_ranks_see_through_a_monotone_curve():
    X = np.random.default_rng(0).normal(size=(500, 1))
    y = np.exp(4 * X[:, 0] + np.random.default_rng(1).normal(size=500))
    with pytest.warns(uq.ReliabilityWarning, match="srrc_"):
        analyser = uq.RegressionSensitivity(random_state=0).fit(X, y)
    assert analyser.srrc_[0] == pytest.approx(stats.spearmanr(X[:, 0], y).statistic)
    assert analyser.prcc_[0] == pytest.approx(analyser.srrc_[0])


def test_a_low_r2_is_flagged():
    with pytest.warns(uq.ReliabilityWarning, match=r"R\^2 is only.*SobolIndices"):
        assert not uq.RegressionSensitivity(random_state=0).fit(ishigami()).reliable_


def test_an_exact_fit_leaves_an_unused_input_at_zero():
    X = np.random.default_rng(0).random((50, 2))
    np.testing.assert_allclose(uq.RegressionSensitivity().fit(X, -X[:, 0]).pcc_, [-1, 0], atol=1e-6)


def test_repeated_columns_are_flagged():
    X = np.random.default_rng(0).random((50, 2))[:, [0, 0, 1]]
    with pytest.warns(uq.ReliabilityWarning, match="linear functions of others"):
        uq.RegressionSensitivity().fit(X, X.sum(axis=1))
