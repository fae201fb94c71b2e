"""The figures of sensitivity indices, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.plot.reading import bars, points

pytestmark = pytest.mark.filterwarnings("ignore::uqlearn.ReliabilityWarning")


def test_bars_are_ranked_and_carry_their_intervals(sobol, ax):
    shown = bars(uq.plot.indices(sobol, output=2, ax=ax))
    assert list(shown) == ["b", "a"] and ax.yaxis_inverted()
    assert [*shown["b"], *shown["a"]] == pytest.approx([0.8, 0.8, 0.2, 0.2], abs=0.05)
    whiskers = np.array(ax.collections[-1].get_segments())[:, :, 0]
    assert whiskers == pytest.approx(sobol.total_order_interval_[2, ::-1])


def test_several_outputs_are_aggregated_by_default(sobol, ax):
    assert bars(uq.plot.indices(sobol, ax=ax))["a"] == pytest.approx(14 / 112, abs=0.05)
    assert "all outputs" in ax.get_title()
    assert bars(uq.plot.indices(sobol, output=-1))["a"] == pytest.approx(0.1, abs=0.05)


def test_pairs_and_wrong_requests(sobol, ax):
    assert list(bars(uq.plot.indices(sobol, index="second_order", ax=ax))) == ["a × b"]
    with pytest.raises(ValueError, match=r"index must be among \['first_order', 'total_order'\]"):
        uq.plot.indices(sobol, index="total")
    with pytest.raises(ValueError, match="undefined"):
        uq.plot.indices(sobol, output=0)
    with pytest.raises(ValueError, match="top must be a whole number"):
        uq.plot.indices(sobol, top=0)


@pytest.mark.parametrize(
    "kind", [uq.ShapleyEffects, uq.FAST, uq.PAWN, uq.Morris, uq.RegressionSensitivity, uq.LocalSensitivity]
)
def test_every_analyser_ranks_by_size_whatever_the_sign(kind, plane, ax):
    analyser = kind() if kind is uq.LocalSensitivity else kind(random_state=0)
    assert list(bars(uq.plot.indices(analyser.fit(plane), ax=ax)))[:2] == ["strength", "load"]


@pytest.mark.parametrize("kind", [uq.FORM, uq.SORM, uq.LocalSensitivity])
def test_importance_factors_are_the_squared_slopes(kind, plane, ax):
    shown = bars(uq.plot.importance_factors(kind().fit(plane), ax=ax))
    expected = {"strength": 0.64, "load": 0.36, "span": 0, "idle": 0}
    assert {name: lengths[0] for name, lengths in shown.items()} == pytest.approx(expected, abs=1e-3)


def test_no_design_point_gives_no_factors():
    problem = uq.Problem(lambda X: np.zeros(len(X)), uq.Inputs.standard_normal(2), above=1)
    with pytest.raises(ValueError, match="found no design point"):
        uq.plot.importance_factors(uq.FORM().fit(problem))


def test_hundreds_of_inputs_with_awkward_names_stay_readable(ax):
    names = [f"$a very long name of the input$ {number}" for number in range(300)]
    problem = uq.Problem(lambda X: X @ np.arange(300.0), uq.Inputs(dict.fromkeys(names, stats.norm())))
    shown = list(bars(uq.plot.indices(uq.LocalSensitivity().fit(problem), top=5, ax=ax)))
    assert [name[-3:] for name in shown] == ["299", "298", "297", "296", "295"]
    assert max(map(len, shown)) < 30 and ax.get_ylabel() == "the top 5 of 300"
    ax.figure.draw_without_rendering()


def test_indices_along_a_curve(sobol, plane, ax):
    times, shares = points(uq.plot.indices_over_time(sobol, [0, 10, 20, 30], ax=ax), "a").T
    assert times.tolist() == [0, 10, 20, 30]
    assert shares == pytest.approx([np.nan, 0.5, 0.2, 0.1], abs=0.05, nan_ok=True)
    with pytest.raises(ValueError, match="each of 4 outputs"):
        uq.plot.indices_over_time(sobol, [0, 1])
    with pytest.raises(ValueError, match="several outputs"):
        uq.plot.indices_over_time(uq.LocalSensitivity().fit(plane))


def test_morris_sets_a_bend_apart_from_a_slope(ax):
    inputs = uq.Inputs(dict.fromkeys(["slope", "bend", "idle", "spare"], stats.uniform(-0.5, 1)))
    problem = uq.Problem(lambda X: 3 * X[:, 0] + 4 * X[:, 1] ** 2, inputs)
    named = {
        text.get_text(): text.xy
        for text in uq.plot.morris(uq.Morris(random_state=0).fit(problem), ax=ax).texts
    }
    assert named["slope"] == pytest.approx((3, 0), abs=1e-6)
    assert named["bend"][1] > named["bend"][0] / 2
    # The two unused inputs coincide, so only one is named.
    assert len(named) == 3
    with pytest.raises(ValueError, match="undefined for a group"):
        uq.plot.morris(uq.Morris(groups={"both": ["slope", "bend"]}, random_state=0).fit(problem))
