import copy
import pickle
import warnings

import chaospy as cp
import numpy as np
import pandas as pd
import pytest
from joblib import Parallel, delayed
from scipy import special, stats
from scipy.spatial import distance
from sklearn.base import clone

import uqlearn as uq
from uqlearn.inputs._designs import DESIGNS, unit_design

FAR = np.array([-20.0, -9, -2, 0.3, 9, 20])


def new_style_inputs():
    normal = stats.Normal(mu=10, sigma=2)
    mixture = stats.Mixture([normal, stats.Normal(mu=20, sigma=2)])
    made = stats.make_distribution(stats.gamma)(a=1)
    return uq.Inputs([normal, mixture, stats.truncate(normal, lb=10), made, 2 * normal + 1, cp.Normal(3, 1)])


def in_a_worker(inputs):
    return Parallel(n_jobs=2)([delayed(copy.copy)(inputs)])[0]


@pytest.mark.parametrize("trip", [copy.deepcopy, clone, lambda x: pickle.loads(pickle.dumps(x)), in_a_worker])
def test_new_style_laws_survive_every_copy(trip):
    medians = [10, 15, stats.norm(10, 2).ppf(0.75), np.log(2), 21, 3]
    copied = trip(new_style_inputs())
    np.testing.assert_allclose(copied.from_standard(np.zeros(6))[0], medians)
    np.testing.assert_allclose(uq.Inputs(copied.marginals).from_standard(np.zeros(6))[0], medians)


@pytest.mark.parametrize(
    ("given", "exact"),
    [
        (cp.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
        (cp.Gamma(2, 3, 1), stats.gamma(2, 1, 3)),
        (cp.Uniform(1, 3), stats.uniform(1, 2)),
        (cp.Beta(2, 3, 1, 5), stats.beta(2, 3, 1, 4)),
        (cp.Rayleigh(2), stats.rayleigh(0, 2)),
        (2 * cp.Normal(0, 1) + 3, stats.norm(3, 2)),
        (cp.Binomial(5, 0.3), stats.binom(5, 0.3)),
        (cp.DiscreteUniform(1, 6), stats.randint(1, 7)),
    ],
    ids=lambda law: type(law).__name__,
)
def test_chaospy_laws_and_their_copies_keep_their_tails(given, exact):
    expected = np.where(FAR < 0, exact.ppf(special.ndtr(FAR)), exact.isf(special.ndtr(-FAR)))
    with warnings.catch_warnings():
        warnings.simplefilter("error", uq.TailAccuracyWarning)
        X = uq.Inputs([given, copy.deepcopy(given)]).from_standard(np.column_stack([FAR, FAR[::-1]]))
    np.testing.assert_allclose(X, np.column_stack([expected, expected[::-1]]), rtol=1e-9)


@pytest.mark.parametrize(
    "law",
    [
        stats.truncnorm(-0.5, np.inf, 1, 2),
        cp.TruncNormal(0, np.inf, 1, 2),
        cp.Trunc(cp.Normal(1, 2), lower=0),
    ],
    ids=["scipy", "TruncNormal", "Trunc"],
)
def test_a_truncated_normal_keeps_its_bound_and_its_open_tail(law):
    x = uq.Inputs([law]).from_standard(FAR)[:, 0]
    assert x.min() >= 0
    np.testing.assert_allclose(stats.norm.sf(x, 1, 2) / stats.norm.sf(0, 1, 2), special.ndtr(-FAR), rtol=1e-8)


@pytest.mark.parametrize("law", [-cp.Gamma(2), stats.rice(1)])
def test_a_law_that_clips_its_tail_is_named(law):
    with pytest.warns(uq.TailAccuracyWarning, match="'load'"):
        assert np.isfinite(uq.Inputs({"load": law}).from_standard([12])).all()


class WithoutIsf(stats.rv_continuous):
    """An exponential law for which scipy falls back on ppf(1 - q)."""

    def _cdf(self, x):
        return -np.expm1(-x)

    def _sf(self, x):
        return np.exp(-x)

    def _ppf(self, q):
        return -np.log1p(-q)


@pytest.mark.parametrize("high", [np.inf, 500])
def test_a_poor_quantile_is_mended_from_the_survival_function(high):
    u = np.array([6.5, 8, 9, 20])
    x = uq.Inputs([WithoutIsf(a=0, b=high)]).from_standard(u)[:, 0]
    np.testing.assert_allclose(x, -special.log_ndtr(-u), rtol=1e-9)


@pytest.mark.parametrize(
    "law",
    [
        stats.poisson(3),
        stats.poisson(1e8),
        stats.binom(1000, 0.01),
        stats.geom(0.2),
        stats.bernoulli(1e-12),
        stats.randint(1, 7, loc=0.5),
        stats.rv_discrete(values=([0.5, 1.5, 4], [0.2, 0.3, 0.5])),
    ],
)
def test_discrete_laws_give_the_right_step_in_both_tails(law):
    inputs = uq.Inputs([law])
    x = inputs.from_standard(FAR)[:, 0]
    low, tail = FAR < 0, special.ndtr(-np.abs(FAR))
    assert np.all(np.where(low, law.cdf(x) >= tail, law.sf(x) <= tail))
    assert np.all(np.where(low, law.cdf(x - 1) < tail, law.sf(x - 1) > tail))
    np.testing.assert_array_equal(inputs.from_standard(inputs.to_standard(x))[:, 0], x)
    np.testing.assert_allclose(inputs.logpdf(x), law.logpmf(x), atol=1e-15)


def test_constants_have_a_column_in_x_and_none_in_u():
    inputs = uq.Inputs({"g": 9.81, "switch": stats.bernoulli(0.5), "zero": 0, "x": stats.uniform()})
    X = inputs.sample(64, "sobol", random_state=0)
    assert (inputs.dim, inputs.standard_dim, inputs.to_standard(X).shape) == (4, 2, (64, 2))
    assert set(map(tuple, X[:, :3])) == {(9.81, 0, 0), (9.81, 1, 0)}
    assert inputs.logpdf([[9.81, 1, 0, 0.5], [9, 1, 0, 0.5]]).tolist() == [np.log(0.5), -np.inf]


def test_density_under_a_gaussian_copula_is_the_multivariate_normal():
    inputs = uq.Inputs([stats.norm(1, 2), 7, stats.norm(0, 3)], uq.GaussianCopula(0.6))
    X = inputs.sample(10, random_state=0)
    exact = stats.multivariate_normal([1, 0], [[4, 3.6], [3.6, 9]])
    np.testing.assert_allclose(inputs.logpdf(X), exact.logpdf(X[:, [0, 2]]))


def test_density_needs_discrete_inputs_to_be_independent():
    laws = {"a": stats.norm(), "b": stats.norm(), "count": stats.poisson(2)}
    apart = uq.Inputs(laws, uq.BlockCopula({("a", "b"): uq.GaussianCopula(0.0)}))
    assert apart.logpdf([0, 0, 0]).item() == pytest.approx(-np.log(2 * np.pi) - 2)
    with pytest.raises(ValueError, match="'count'"):
        uq.Inputs(laws, uq.ClaytonCopula(1)).logpdf([0, 0, 0])


def test_frames_are_matched_by_name():
    inputs = uq.Inputs({"a": stats.norm(), "b": stats.norm(10)})
    assert inputs.to_standard(pd.DataFrame({"b": [12], "a": [1]})).tolist() == [[1, 2]]
    with pytest.raises(ValueError, match="'b'"):
        inputs.to_standard(pd.DataFrame({"c": [12], "a": [1]}))


@pytest.mark.parametrize(
    "law",
    [
        *(
            stats.uniform(3, -1),
            stats.norm(0, -1),
            stats.norm([0, 1]),
            stats.norm([0.0]),
            stats.gamma,
            stats.Normal,
        ),
        *((0, 1), "normal", None, np.nan, stats.multivariate_normal([0, 0]), cp.Iid(cp.Normal(), 2)),
        cp.Normal() + cp.Uniform(),
    ],
    ids=lambda law: type(law).__name__,
)
def test_a_bad_marginal_is_named(law):
    with pytest.raises((TypeError, ValueError), match="'load'"):
        uq.Inputs({"ok": stats.norm(), "load": law})


@pytest.mark.parametrize("design", DESIGNS)
def test_designs_follow_the_law_and_the_seed(design):
    inputs = uq.Inputs([stats.expon(), 1.0, stats.norm(5, 2)])
    X = inputs.sample(300, design, random_state=0)
    np.testing.assert_array_equal(X, inputs.sample(300, design, random_state=0))
    assert not np.array_equal(X, inputs.sample(300, design, random_state=1))
    assert (
        min(stats.kstest(X[:, 0], "expon").pvalue, stats.kstest(X[:, 2], stats.norm(5, 2).cdf).pvalue) > 1e-4
    )
    assert np.isfinite(inputs.sample(1, design, random_state=0)).all()


@pytest.mark.parametrize("design", ["lhs", "maximin", "sobol"])
def test_stratified_designs_fill_every_slice(design):
    slices = np.floor(64 * unit_design(design, 64, 3, np.random.default_rng(0)))
    assert (np.arange(64) == np.sort(slices, axis=0).T).all()


def test_maximin_parts_the_closest_points():
    def gap(design, seed):
        return distance.pdist(unit_design(design, 40, 4, np.random.default_rng(seed))).min()

    assert gap("maximin", 0) > 1.3 * max(gap("lhs", seed) for seed in range(20))
