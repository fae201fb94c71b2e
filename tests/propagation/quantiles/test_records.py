"""Return levels from records with dry years, trends and gaps."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import uqlearn as uq

pytestmark = pytest.mark.filterwarnings("ignore::uqlearn.ReliabilityWarning")
SURGE = stats.gumbel_r(1.2, 0.1)


def even(law, n):
    """Return evenly spaced quantiles in a random order, so that no miss is a sample's bad luck."""
    return np.random.default_rng(0).permutation(law.ppf((np.arange(n) + 0.5) / n))


def maxima(values, level=0.95, **options):
    return uq.Quantile(level, method="maxima", **options).fit(values)


@pytest.mark.parametrize(("wet", "error"), [(stats.gamma(1.2, scale=50), 0.15), (SURGE, 0.02)])
def test_years_with_nothing_do_not_shape_the_tail(wet, error):
    record = maxima(np.insert(even(wet, 45), np.arange(0, 45, 3), 0))
    result, truth = record.return_level(100), wet.isf(0.01 / 0.75)
    assert result.reliable and result.value == pytest.approx(truth, rel=error)
    assert result.interval[0] < truth < result.interval[1] and result.diagnostics["share_at_floor"] == 0.25
    assert record.return_level(1.1).value == 0


def test_a_low_flow_that_is_often_nothing_is_nothing():
    result = maxima(np.insert(even(stats.gamma(3), 45), np.arange(0, 45, 3), 0), 0.1).return_level(20)
    assert result.reliable and result.value == 0


@pytest.mark.parametrize("sign", [1, -1])
def test_a_trend_gives_the_level_of_the_last_year_or_of_a_stated_one(sign):
    years = np.arange(1961, 2021)
    table = pd.DataFrame({"year": years, "sea": sign * (even(SURGE, 60) + 0.008 * (years - 1961))})
    record = maxima(table.sort_values("sea"), 0.5 + 0.4 * sign)
    for year, result in ((2020, record.return_level(10)), (2050, record.return_level(10, year=2050))):
        truth = sign * (SURGE.isf(0.1) + 0.008 * (year - 1961))
        assert result.reliable and result.interval[0] < truth < result.interval[1] < result.interval[0] + 0.3
        assert f"at {year}" in result.method
    assert result.diagnostics["trend"] == pytest.approx(sign * 0.008, rel=0.2)
    assert record.return_level(10, year=2200).causes == ("beyond_runs",)
    assert "trend" in maxima(table, 0.5 + 0.4 * sign, trend=False).estimate().causes


def test_a_growing_scatter_is_followed_too():
    result = maxima(1.2 + even(stats.gumbel_r(0, 0.1), 100) * np.geomspace(1, 5, 100)).return_level(20)
    assert result.reliable and result.value == pytest.approx(stats.gumbel_r.isf(0.05, 1.2, 0.5), rel=0.1)


def test_a_single_dry_year_does_not_bend_the_tail():
    wet = even(SURGE, 50)
    assert maxima(np.insert(wet, 25, 0)).return_level(100).value == pytest.approx(
        maxima(wet).return_level(98).value, 1e-3
    )


def test_a_steady_record_has_no_trend_in_any_order():
    values = even(SURGE, 50)
    drawn, ranked = (maxima(each).return_level(50) for each in (values, np.sort(values)))
    assert drawn.reliable and ranked.reliable and drawn.value == pytest.approx(ranked.value, 1e-5)
    with pytest.raises(ValueError, match="sorted by size"):
        maxima(np.sort(values)).return_level(50, year=60)
    with pytest.raises(ValueError, match="year= follows a trend"):
        uq.Quantile(0.5).fit(values).return_level(5, year=60)


def test_a_missing_day_does_not_shift_the_blocks():
    days = even(SURGE, 600)
    gappy = np.where(np.arange(600) == np.argmin(days[:20]), np.nan, days)
    with pytest.warns(UserWarning, match="1 of 600 rows"):
        assert maxima(gappy, block_size=20).estimate().value == maxima(days, block_size=20).estimate().value


def test_a_fit_that_ends_on_a_bound_says_so():
    assert "fit_on_bound" in maxima(even(stats.pareto(0.4), 40)).estimate().causes
    capped = np.minimum(even(stats.expon(), 2000), 5)
    assert uq.Quantile(0.9995, method="peaks").fit(capped).estimate().causes == ("fit_on_bound",)
