"""Fits to values that lie in ranges, are counted in classes, or entered late."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import uqlearn as uq

LIFE = stats.weibull_min(1.6, scale=9)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    ("family", "law", "fixed"), [("weibull", stats.weibull_min, {"floc": 0}), ("normal", stats.norm, {})]
)
def test_every_kind_of_range_agrees_with_scipy(family, law, fixed, rng):
    life = LIFE.rvs(60, random_state=rng)
    low, high = np.floor(life / 2) * 2, np.floor(life / 2) * 2 + 2
    low[:15] = high[:15] = life[:15]
    low[life < 2], high[life < 2] = -np.inf, 2
    low[life > 14], high[life > 14] = 14, np.inf
    data = stats.CensoredData.interval_censored(low, high)
    expected = law(*law.fit(data, **fixed)).ppf([0.1, 0.9])
    assert uq.fit_marginal(low, family, upper=high).distribution.ppf([0.1, 0.9]) == pytest.approx(
        expected, 1e-3
    )
    assert uq.fit_marginal(data, family).distribution.ppf([0.1, 0.9]) == pytest.approx(expected, 1e-3)


def test_classes_in_any_form_give_one_fit(tmp_path):
    edges, counts = np.array([0, 3, 6, 9, 12, np.inf]), [16, 25, 22, 17, 20]
    data = stats.CensoredData.interval_censored(np.repeat(edges[:-1], counts), np.repeat(edges[1:], counts))
    shape, _, scale = stats.weibull_min.fit(data, floc=0)
    (path := tmp_path / "classes.csv").write_text("life,units\n<3,16\n3-6,25\n6 to 9,22\n9–12,17\n>12,20\n")
    for fit in (
        uq.fit_marginal(edges[:-1], "weibull", upper=edges[1:], counts=counts),
        uq.fit_marginal(pd.Series(counts, pd.IntervalIndex.from_breaks(edges)), "weibull"),
        uq.fit_marginal(path, "weibull", counts="units"),
    ):
        assert fit.parameters == pytest.approx({"c": shape, "scale": scale}, 1e-3)
        assert fit.reliable and len(fit.values) == 100


def test_classes_reject_the_wrong_distribution():
    edges = np.array([0, 3, 6, 9, 12, np.inf])
    classes = {"upper": edges[1:], "counts": np.round(400 * np.diff(LIFE.cdf(edges)))}
    assert not uq.goodness_of_fit(edges[:-1], LIFE, **classes).rejected
    assert uq.goodness_of_fit(edges[:-1], stats.expon(scale=8), **classes).rejected


def test_counts_of_plain_values_are_those_values_repeated():
    fit = uq.fit_marginal([0, 1, 2, 3], "poisson", counts=[37, 37, 18, 8])
    assert fit.parameters["mu"] == pytest.approx(0.97)


def test_late_entry_counts_only_the_time_under_watch(rng):
    entry = rng.uniform(0, 10, 80)
    life, end = entry + rng.exponential(5, 80), entry + rng.uniform(0, 12, 80)
    table = pd.DataFrame({"age": np.minimum(life, end), "running": life > end, "since": entry})
    fit = uq.fit_marginal(table, "exponential", censored="running", entry="since")
    assert fit.parameters["scale"] == pytest.approx((table.age - entry).sum() / (life <= end).sum(), 1e-5)
    assert fit.reliable and fit.censored.tolist() == table.running.tolist()


def test_a_life_table_gives_the_same_fit_and_tests_in_any_order(rng):
    life, age = LIFE.rvs(150, random_state=rng), rng.uniform(0.2, 12, 150)
    hours, running = np.minimum(life, age), life > age
    first, second = (
        uq.fit_marginal(hours[rows], "weibull", censored=running[rows])
        for rows in (np.arange(150), np.argsort(hours))
    )
    assert second.reliable and second.parameters == pytest.approx(first.parameters, 1e-5)
    assert (second.ks_pvalue, second.chi2_pvalue) == pytest.approx((first.ks_pvalue, first.chi2_pvalue))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"upper": [2, 3, 1, 5, 6]}, "Row 3, from 3 to 1, ends below"),
        ({"entry": 1.5}, "Row 1.*before its entry"),
        ({"counts": [0.5] * 5}, "whole numbers"),
        ({"counts": [1, 2]}, "each of the 5 values"),
        ({"counts": "n"}, "must name a column"),
        ({"upper": [9] * 5, "censored": [0] * 5}, "one way only"),
        ({"upper": [9] * 5}, "cannot fix a distribution"),
    ],
)
def test_records_that_cannot_be_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        uq.fit_marginal([1, 2, 3, 4, 5], "weibull", **options)
