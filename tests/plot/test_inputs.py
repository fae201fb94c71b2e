"""The figures of marginals and dependence."""

import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.plot.reading import points


def test_each_uncertain_input_gets_a_panel(measured):
    cracks, _, wave = panels = uq.plot.marginals(measured)
    assert [ax.get_xlabel() for ax in panels] == ["cracks", "wind", "wave"]
    counts, masses = cracks.lines[0].get_xydata().T
    assert masses == pytest.approx(stats.poisson(3).pmf(counts), abs=0.05)
    assert wave.get_title() == "lognormal, from 293 values"
    assert sum(bar.get_width() * bar.get_height() for bar in wave.patches) == pytest.approx(1)


@pytest.mark.parametrize("law", [stats.norm(2e11, 1e10), stats.cauchy(), stats.gamma(0.3), stats.uniform()])
def test_a_density_shows_the_bulk_of_its_law(law, ax):
    x, density = uq.plot.marginals(uq.Inputs([law]), ax=ax).lines[0].get_xydata().T
    assert density == pytest.approx(law.pdf(x))
    assert law.cdf(x[-1]) - law.cdf(x[0]) > 0.9 and np.ptp(x) < 15 * np.ptp(law.interval(0.5))
    assert ax.get_ylim()[1] < 30 * law.pdf(law.median())


def test_quantiles_of_one_fitted_column(ax):
    values = stats.norm(5, 2).ppf((np.arange(200) + 0.5) / 200)
    uq.plot.marginals(uq.fit_marginal(values[::-1], "normal"), kind="quantiles", ax=ax)
    fitted, seen = np.asarray(ax.collections[0].get_offsets()).T
    assert fitted == pytest.approx(seen, abs=0.05)


def test_a_grid_of_hundreds_says_what_it_leaves_out():
    panels = uq.plot.marginals(uq.Inputs.standard_normal(300))
    assert len(panels) == 12 and panels[0].figure.get_suptitle() == "The first 12 of 300 inputs"


def test_wrong_requests(measured, ax):
    with pytest.raises(ValueError, match="'span' is the constant 2"):
        uq.plot.marginals(measured, names="span")
    with pytest.raises(ValueError, match="1 axes for 3 inputs"):
        uq.plot.marginals(measured, ax=ax)
    with pytest.raises(ValueError, match=r"needs Inputs\.fit"):
        uq.plot.marginals(uq.Inputs.standard_normal(1), kind="quantiles")
    with pytest.raises(ValueError, match="two inputs that are not constant"):
        uq.plot.dependence(uq.Inputs([stats.norm(), 1.0]))


def test_dependence_finds_the_pair_and_skips_incomplete_rows(measured, ax):
    uq.plot.dependence(measured, ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("wind", "wave")
    assert points(ax, "measured") == pytest.approx(measured.report.data[7:, 2:])
    assert stats.kendalltau(*points(ax, "the law").T).statistic == pytest.approx(0.5, abs=0.12)


def test_normal_scores_leave_the_copula_alone(ax):
    inputs = uq.Inputs([stats.expon(), stats.lognorm(1)], uq.GaussianCopula([[1, -0.7], [-0.7, 1]]))
    scores = points(uq.plot.dependence(inputs, scores=True, ax=ax), "the law")
    assert np.cov(scores.T) == pytest.approx(np.array([[1, -0.7], [-0.7, 1]]), abs=0.1)
