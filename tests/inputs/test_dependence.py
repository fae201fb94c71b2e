import numpy as np
import pandas as pd
import pytest
from scipy import stats

import uqlearn as uq


@pytest.mark.parametrize(
    ("laws", "pearson", "normal"),
    [
        ([stats.lognorm(1)] * 2, 0.5, np.log1p(0.5 * np.expm1(1))),
        ([stats.lognorm(2)] * 2, 0.3, np.log1p(0.3 * np.expm1(4)) / 4),
        ([stats.uniform()] * 2, -0.7, 2 * np.sin(-0.7 * np.pi / 6)),
        ([stats.bernoulli(0.5)] * 2, 0.6, np.sin(0.6 * np.pi / 2)),
        ([stats.norm(), stats.lognorm(0.5)], 0.5, np.sqrt(np.expm1(0.25))),
    ],
)
def test_nataf_matches_closed_forms(laws, pearson, normal):
    inputs = uq.Inputs(laws, uq.GaussianCopula(pearson, kind="pearson"))
    assert inputs.copula.correlation[0, 1] == pytest.approx(normal, abs=1e-5)
    assert uq.correlation_matrix(inputs)[0, 1] == pytest.approx(pearson, abs=1e-9)


@pytest.mark.parametrize("kind", ["pearson", "spearman", "kendall"])
def test_samples_have_the_correlation_asked_for(kind):
    inputs = uq.Inputs([stats.gumbel_r(), stats.expon()], uq.GaussianCopula(-0.5, kind=kind))
    X = inputs.sample(8192, "sobol", random_state=0)
    assert uq.correlation_matrix(X, kind)[0, 1] == pytest.approx(-0.5, abs=0.01)
    assert uq.correlation_matrix(inputs, kind)[0, 1] == pytest.approx(-0.5)


def test_impossible_correlations_name_the_inputs():
    laws = dict.fromkeys("abc", stats.lognorm(1))
    with pytest.raises(ValueError, match=r"'a' and 'b'.*-0\.368"):
        uq.Inputs(laws, uq.GaussianCopula([[1, -0.5, 0], [-0.5, 1, 0], [0, 0, 1]], kind="pearson"))
    with pytest.raises(ValueError, match=r"positive definite.*'c'"):
        uq.GaussianCopula(pd.DataFrame([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], columns=list("abc")))
    with pytest.raises(ValueError, match="covariance"):
        uq.GaussianCopula([[4, 1], [1, 9]])


def test_a_labelled_matrix_is_matched_by_name():
    copula = uq.GaussianCopula(pd.DataFrame([[1, 0.5], [0.5, 1]], columns=["c", "a"]))
    assert uq.Inputs(dict.fromkeys("abc", stats.norm()), copula).copula._independent_blocks(3) == [
        [0, 2],
        [1],
    ]


@pytest.mark.parametrize("kind", ["pearson", "spearman", "kendall"])
def test_data_matrices_match_pandas_with_gaps_ties_and_constants(kind):
    frame = pd.DataFrame(
        np.random.default_rng(0).normal(size=(60, 3)).cumsum(axis=1).round(1), columns=list("abc")
    )
    frame.iloc[::4, 1], frame["d"] = np.nan, 1.0
    pd.testing.assert_frame_equal(uq.correlation_matrix(frame, kind).iloc[:3], frame.corr(kind).iloc[:3])


def test_simulated_matrices_match_a_closed_form():
    # Clayton's copula with theta = 1 has Spearman's rho 4π² − 39, which is Pearson's for uniform inputs.
    inputs = uq.Inputs([stats.uniform()] * 3, uq.BlockCopula({(0, 2): uq.ClaytonCopula(1)}))
    for kind in ("pearson", "spearman"):
        assert uq.correlation_matrix(inputs, kind)[0].tolist() == [
            pytest.approx(1),
            0,
            pytest.approx(4 * np.pi**2 - 39, abs=1e-3),
        ]


@pytest.mark.parametrize(
    "copula",
    [uq.ClaytonCopula(2), uq.GumbelCopula(2), uq.GumbelCopula(2, survival=True), uq.StudentCopula(0.5, 2)],
)
def test_tail_dependence_tends_to_its_limit(copula):
    limit = np.array(uq.tail_dependence(copula))
    X = uq.Inputs([stats.expon()] * 2, copula).sample(20_000, random_state=0)
    for measured in (uq.tail_dependence(copula, level=0.005), uq.tail_dependence(X)):
        np.testing.assert_allclose(np.array(measured)[limit > 0], limit[limit > 0], atol=0.15)
        assert np.all(np.array(measured)[limit == 0] < 0.25)
