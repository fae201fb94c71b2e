import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special, stats

import uqlearn as uq

SHAPE = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])


def normal_inputs(copula, dim=3):
    return uq.Inputs([stats.norm()] * dim, copula)


def pair(family, *parameters, rotation=0):
    pv = pytest.importorskip("pyvinecopulib")
    values = np.array(parameters, dtype=float).reshape(-1, 1)
    return pv.Bicop.from_family(getattr(pv.BicopFamily, family), rotation=rotation, parameters=values)


def library_vine(last):
    pv = pytest.importorskip("pyvinecopulib")
    pairs = [[pair("clayton", 1.5, rotation=90), pair("gumbel", 1.6, rotation=270)], [last]]
    return pv.Vinecop.from_structure(pv.DVineStructure([2, 3, 1]), pair_copulas=pairs)


BUILDERS = {
    "gaussian": lambda: uq.GaussianCopula(SHAPE),
    "student": lambda: uq.StudentCopula(SHAPE, df=3),
    "clayton": lambda: uq.ClaytonCopula(2),
    "survival clayton": lambda: uq.ClaytonCopula(0.7, survival=True),
    "gumbel": lambda: uq.GumbelCopula(2.5),
    "frank": lambda: uq.FrankCopula(6),
    "bernstein": lambda: uq.BernsteinCopula(scores("student")[:203], degree=8),
    "block": lambda: uq.BlockCopula({(2, 0): uq.FrankCopula(-4)}),
    "vine": lambda: uq.VineCopula(library_vine(pair("frank", -3))),
}


@cache
def copula(name):
    return normal_inputs(BUILDERS[name]()).copula


@cache
def scores(name):
    return normal_inputs(copula(name)).sample(4000, random_state=0)


@pytest.mark.parametrize("name", BUILDERS)
@settings(max_examples=15)
@given(U=arrays(float, (8, 3), elements=st.floats(-5, 5)))
def test_round_trip(name, U):
    laws = [uq.marginal("lognormal", mean=3, std=1), stats.gumbel_r(), stats.weibull_min(2)]
    inputs = uq.Inputs(laws, copula(name))
    np.testing.assert_allclose(inputs.to_standard(inputs.from_standard(U)), U, atol=1e-6)


@pytest.mark.parametrize("family", [uq.ClaytonCopula, uq.GumbelCopula, uq.FrankCopula])
@pytest.mark.parametrize("tau", [1e-4, 0.5, 0.95])
def test_archimedean_round_trip_far_out_and_in_many_dimensions(family, tau):
    rng = np.random.default_rng(0)
    for U in (rng.uniform(-12, 12, (50, 2)), 2 * rng.standard_normal((10, 20))):
        np.testing.assert_allclose(
            family(tau=tau).to_standard(family(tau=tau).from_standard(U)), U, atol=1e-6
        )


@pytest.mark.parametrize("name", BUILDERS)
def test_extreme_and_empty_points_are_safe(name):
    U = np.array(np.meshgrid(*[[-50.0, 0, 50]] * 3)).reshape(3, -1).T
    for method in ("from_standard", "to_standard", "logpdf"):
        assert np.isfinite(getattr(copula(name), method)(U)).all()
        assert len(getattr(copula(name), method)(U[:0])) == 0


@pytest.mark.parametrize("name", BUILDERS)
def test_margins_stay_normal_and_pickle_keeps_the_copula(name):
    assert stats.kstest(scores(name), "norm").pvalue.min() > 1e-4
    restored = pickle.loads(pickle.dumps(copula(name)))
    np.testing.assert_array_equal(restored.logpdf(scores(name)[:5]), copula(name).logpdf(scores(name)[:5]))


@pytest.mark.parametrize("name", BUILDERS)
def test_density_is_the_jacobian_of_the_transform(name):
    Z, forward = scores(name)[:20], copula(name).to_standard
    jacobian = np.stack(
        [(forward(Z + step) - forward(Z - step)) / 2e-5 for step in 1e-5 * np.eye(3)], axis=-1
    )
    expected = np.log(np.linalg.det(jacobian)) + (Z**2 - forward(Z) ** 2).sum(axis=1) / 2
    np.testing.assert_allclose(copula(name).logpdf(Z), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("ours", "spec"),
    [
        (uq.ClaytonCopula(2), ("clayton", 0, 2)),
        (uq.GumbelCopula(3, survival=True), ("gumbel", 180, 3)),
        (uq.FrankCopula(5), ("frank", 0, 5)),
        (uq.FrankCopula(-5), ("frank", 0, -5)),
        (uq.StudentCopula(-0.4, df=3.5), ("student", 0, -0.4, 3.5)),
    ],
)
def test_pairs_agree_with_pyvinecopulib(ours, spec):
    theirs = pair(spec[0], *spec[2:], rotation=spec[1])
    unit = np.random.default_rng(0).uniform(0.01, 0.99, (50, 2))
    Z = special.ndtri(unit)
    np.testing.assert_allclose(np.exp(ours.logpdf(Z)), theirs.pdf(unit), rtol=1e-7)
    np.testing.assert_allclose(special.ndtr(ours.to_standard(Z)[:, 1]), theirs.hfunc1(unit), atol=1e-9)
    assert uq.correlation_matrix(ours, "kendall")[0, 1] == pytest.approx(theirs.tau, abs=1e-6)


@pytest.mark.parametrize("last", [("student", 0.3, 4), ("frank", -3), ("tawn", 0.4, 0.9, 2)])
def test_vines_agree_with_pyvinecopulib(last):
    vine, unit = library_vine(pair(*last)), np.random.default_rng(0).uniform(0.1, 0.9, (50, 3))
    ours, Z = uq.VineCopula(vine), special.ndtri(unit)
    np.testing.assert_allclose(np.exp(ours.logpdf(Z)), vine.pdf(unit), rtol=1e-6)
    np.testing.assert_allclose(special.ndtr(ours.to_standard(Z)), vine.rosenblatt(unit), atol=1e-7)
    np.testing.assert_allclose(special.ndtr(ours.from_standard(Z)), vine.inverse_rosenblatt(unit), atol=1e-7)


def test_a_truncated_vine_and_an_independent_one():
    pv = pytest.importorskip("pyvinecopulib")
    vine = uq.VineCopula.fit(np.random.default_rng(0).normal(size=(300, 6)).cumsum(axis=1)).vine
    vine.truncate(2)
    unit = np.random.default_rng(1).uniform(0.1, 0.9, (20, 6))
    Z = uq.VineCopula(vine).from_standard(special.ndtri(unit))
    np.testing.assert_allclose(special.ndtr(Z), vine.inverse_rosenblatt(unit), atol=1e-7)
    assert uq.VineCopula(pv.Vinecop.from_dimension(3))._independent_blocks(3) == [[0], [1], [2]]


def test_a_vine_pair_that_clips_says_so():
    with pytest.warns(uq.TailAccuracyWarning, match="joe"):
        uq.VineCopula(library_vine(pair("joe", 2))).from_standard(np.full((1, 3), 8.0))


@pytest.mark.parametrize("name", [name for name in BUILDERS if name != "vine"])
@pytest.mark.parametrize("known", [[], [1], [2, 0], [0, 1, 2]])
def test_redrawing_some_inputs_keeps_the_joint_law(name, known):
    Z = scores(name)[:2000]
    drawn = copula(name).sample_given(known, Z, np.random.default_rng(1).standard_normal(Z.shape))
    np.testing.assert_array_equal(drawn[:, known], Z[:, known])
    U = copula(name).to_standard(drawn)
    assert stats.kstest(U, "norm").pvalue.min() > 1e-4
    np.testing.assert_allclose(np.corrcoef(U.T), np.eye(3), atol=4.5 / np.sqrt(len(Z)))


def test_three_inputs_have_the_archimedean_distribution_function():
    u = np.array([0.3, 0.5, 0.7])
    exact = {
        "clayton": (np.sum(u**-2.0) - 2) ** -0.5,
        "gumbel": np.exp(-(np.sum((-np.log(u)) ** 2.5) ** 0.4)),
        "frank": -np.log1p(np.prod(np.expm1(-6 * u)) / np.expm1(-6) ** 2) / 6,
    }
    for name, probability in exact.items():
        Z = normal_inputs(copula(name)).sample(4096, "sobol", random_state=0)
        assert np.all(special.ndtr(Z) <= u, axis=1).mean() == pytest.approx(probability, abs=0.004)


def test_failure_probability_under_a_clayton_copula():
    inputs = uq.Inputs([stats.expon()] * 2, uq.ClaytonCopula(2))
    problem = uq.Problem(lambda X: X.max(axis=1), inputs, below=0.01)
    result = uq.MonteCarlo(budget=100_000, random_state=0).fit(problem).estimate()
    assert abs(result.value - (2 * stats.expon.cdf(0.01) ** -2 - 1) ** -0.5) < 4 * result.std_error


@pytest.mark.parametrize("name", ["gaussian", "student", "clayton", "gumbel", "frank", "vine"])
def test_fit_recovers_the_copula_from_ranks(name):
    fitted = type(copula(name)).fit(np.exp(scores(name)[:2000]))
    held_out = scores(name)[2000:]
    assert np.mean(copula(name).logpdf(held_out) - fitted.logpdf(held_out)) < 0.02


def test_bernstein_follows_a_dependence_that_is_not_monotone():
    x, noise = np.random.default_rng(0).normal(size=(2, 600))
    Z = normal_inputs(uq.BernsteinCopula.fit({"x1": x, "x2": x**2 + noise / 3}), 2).sample(
        1000, random_state=0
    )
    assert np.corrcoef(np.abs(Z[:, 0]), Z[:, 1])[0, 1] > 0.65


def test_gaussian_fit_sees_through_ties_and_gaps():
    X = scores("gaussian").copy()
    X[:, 0], X[:, 1] = X[:, 0] > 0.5, np.round(X[:, 1])
    X[::3, 2] = np.nan
    np.testing.assert_allclose(uq.GaussianCopula.fit(X).correlation, SHAPE, atol=0.08)


@pytest.mark.parametrize("family", [uq.GaussianCopula, uq.StudentCopula, uq.BernsteinCopula, uq.VineCopula])
def test_a_copula_fitted_to_a_frame_finds_its_inputs_by_name(family):
    fitted = family.fit(pd.DataFrame(scores("gaussian")[:400], columns=list("abc")))
    X = uq.Inputs(dict.fromkeys("cdab", stats.norm()), fitted).sample(1000, random_state=0)
    np.testing.assert_allclose(np.corrcoef(X[:, [2, 3, 0]].T), SHAPE, atol=0.25)
    with pytest.raises(ValueError, match="names"):
        normal_inputs(fitted)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: uq.ClaytonCopula(-1), "theta=-1"),
        (lambda: uq.GumbelCopula(0.5), "theta > 1"),
        (lambda: uq.FrankCopula(tau=1), "tau=1"),
        (lambda: uq.ClaytonCopula(), "one of theta and tau"),
        (lambda: uq.StudentCopula(0.5, df=0), "df"),
        (lambda: normal_inputs(uq.FrankCopula(-2)), "two inputs only"),
        (lambda: normal_inputs(uq.StudentCopula(0.5, 4)), "joins 2 inputs"),
        (lambda: normal_inputs(uq.ClaytonCopula(1), 1), "two inputs"),
        (lambda: normal_inputs(uq.BlockCopula({("x1", "y"): uq.ClaytonCopula(1)})), "'y'"),
        (lambda: normal_inputs(uq.BlockCopula(dict.fromkeys([(0, 1), (1, 2)], uq.FrankCopula(1)))), "'x2'"),
        (lambda: uq.ClaytonCopula.fit(np.arange(9.0)), "two columns"),
    ],
)
def test_bad_copulas_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
