"""Estimates from values that the user already has."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import uqlearn as uq
from tests.contract import assert_near, normal_problem


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_few_values_get_students_interval():
    y = [-0.9, 0.4, -0.2, 0.9, 0.1]
    result = uq.Moments().fit(y).estimate()
    assert result.interval == pytest.approx(stats.ttest_1samp(y, 0).confidence_interval())
    assert result.variance_interval == pytest.approx(
        4 * np.var(y, ddof=1) / stats.chi2.ppf([0.975, 0.025], 4)
    )
    assert result.n_calls == 0 and "values" in str(result)


def test_the_intervals_of_a_skewed_sample_cover(rng):
    results = [uq.Moments().fit(rng.gamma(4, size=200)).estimate() for _ in range(200)]
    for ends in ([each.interval for each in results], [each.variance_interval for each in results]):
        assert np.mean([low <= 4 <= high for low, high in ends]) > 0.89


def test_a_file_of_several_outputs(tmp_path, rng):
    table = pd.DataFrame({"sag": rng.normal(5, 1, 500), "stress": rng.normal(0, 1e200, 500)})
    table.to_csv(path := tmp_path / "outputs.csv", index=False, sep=";", decimal=",")
    assert uq.Quantile(0.5).fit(path).estimate().to_frame().loc["sag", "quantile"] == pytest.approx(
        5, abs=0.2
    )
    assert uq.Moments().fit(table[["sag"]]).estimate().mean == pytest.approx(table["sag"].mean())
    counted, k = uq.MonteCarlo().fit(path, above={"sag": 6}).estimate(), int((table["sag"] >= 6).sum())
    assert counted.value == k / 500 and counted.interval == pytest.approx(
        stats.binomtest(k, 500).proportion_ci()
    )


def test_order_statistics_and_peaks(rng):
    y = rng.exponential(size=2000)
    assert uq.Quantile(method="wilks").fit(y[:59]).estimate().value == y[:59].max()
    assert uq.Quantile(0.9).fit(y).estimate().value == np.sort(y)[-201]
    beyond = uq.Quantile(1 - 1e-4).fit(y)
    assert_near(beyond.estimate(), np.log(1e4), at_most=0.6)
    assert beyond.method_ == "peaks" and beyond.return_level(1e4).value == pytest.approx(
        beyond.estimate().value
    )
    assert uq.plot.exceedance(beyond).has_data()


@pytest.mark.parametrize("shape", [-0.2, 0.0, 0.25])
def test_return_levels_follow_scipys_fit_and_their_profile_likelihood(shape, rng):
    y = stats.genextreme(-shape, 100, 20).rvs(80, random_state=rng)
    result = uq.Quantile(method="maxima").fit(y).return_level(100)
    fitted = stats.genextreme(*stats.genextreme.fit(y, -shape, loc=100, scale=20))
    assert result.value == pytest.approx(fitted.isf(0.01), rel=2e-3)

    def log_likelihoods(end, c, scale):
        location = end - scale * stats.genextreme.isf(0.01, c[:, None])
        return stats.genextreme.logpdf(y[:, None, None], c[:, None], location, scale).sum(axis=0)

    c, scale = np.linspace(-0.8, 0.6, 281), np.linspace(10, 35, 251)
    for end in result.interval:
        # Every fifth point of the grid, then all of those around the best.
        coarse = log_likelihoods(end, c[::5], scale[::5])
        i, j = 5 * np.array(np.unravel_index(coarse.argmax(), coarse.shape))
        logs = log_likelihoods(end, c[max(i - 25, 0) : i + 25], scale[max(j - 25, 0) : j + 25])
        assert 2 * (fitted.logpdf(y).sum() - logs.max()) == pytest.approx(
            stats.t.isf(0.025, 77) ** 2, abs=0.1
        )


def test_blocks_of_a_series_and_of_a_model(rng):
    # Each day's value is the larger of two shocks, one of which it shares with the day before.
    shocks = rng.gumbel(size=365 * 60 + 1)
    days = np.maximum(shocks[1:], shocks[:-1])
    assert_near(
        uq.Quantile(method="maxima", block_size=365).fit(days).return_level(50),
        stats.gumbel_r.isf(0.02, np.log(365)),
    )
    with pytest.warns(uq.ReliabilityWarning, match="not independent"):
        uq.Moments().fit(days).estimate()
    assert uq.Moments().fit(np.sort(days)).estimate().reliable
    lowest = uq.Quantile(1e-4, method="maxima", random_state=0).fit(normal_problem(lambda X: X[:, 0]))
    assert_near(lowest.estimate(), stats.norm.ppf(1e-4))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_dozen_skewed_values_still_enclose_their_mean(sign, rng):
    samples = sign * rng.lognormal(size=(12, 400))
    low, high = uq.Moments().fit(samples).estimate().interval
    assert 0.92 < np.mean((low < sign * np.exp(0.5)) & (sign * np.exp(0.5) < high)) < 0.995


def test_a_return_period_has_its_unit(rng):
    days = rng.gumbel(size=365 * 40)
    result = uq.Quantile(method="peaks", block_size=365).fit(days).return_level(100)
    assert_near(result, stats.gumbel_r.isf(0.01, np.log(365)))
    assert "100 blocks of 365 values" in str(result)
    with pytest.warns(uq.ReliabilityWarning, match="method='maxima'"):
        uq.Quantile().fit(days[:50]).return_level(100)
    with pytest.raises(TypeError, match="one number"):
        uq.Quantile(0.5).fit(days).return_level([10, 100])


def test_a_short_sample_is_not_told_to_raise_a_budget(rng):
    with pytest.warns(uq.ReliabilityWarning, match="longer sample") as caught:
        uq.MonteCarlo().fit(rng.normal(size=50), above=4).estimate()
    assert "budget" not in str(caught[0].message)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda y: uq.MonteCarlo().fit(y), TypeError, "above="),
        (lambda y: uq.Moments().fit(y[:, None], y), TypeError, "outputs alone"),
        (lambda y: uq.Moments().fit([*y, np.inf]), ValueError, "infinite"),
        (lambda y: uq.Moments().fit([1.0]), ValueError, "two values"),
        (lambda y: uq.Moments(stratify="auto").fit(y), ValueError, "stratify"),
        (lambda y: uq.Moments().fit(y).estimate(extra_calls=5), ValueError, "no model"),
        (lambda y: uq.Quantile(method="wilks").fit(y), ValueError, "59 values"),
        (lambda y: uq.Quantile(method="importance").fit(y), ValueError, "runs the model"),
        (lambda y: uq.Quantile(method="maxima", block_size=5).fit(y), ValueError, "50 values"),
        (lambda y: uq.Quantile(block_size=5).fit(y), ValueError, "block_size"),
        (lambda y: uq.Quantile(0.5).fit(y).return_level(1), ValueError, "period"),
        (lambda y: uq.MonteCarlo().fit(normal_problem(np.sum, above=1), above=2), ValueError, "its own"),
    ],
)
def test_what_a_sample_cannot_do_is_refused(call, error, message, rng):
    with pytest.raises(error, match=message):
        call(rng.normal(size=30))
