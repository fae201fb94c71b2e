"""Curves and maps: their coordinates, a verdict for each output, and the evidence for a referee."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats
from sklearn.compose import TransformedTargetRegressor

import uqlearn as uq

DAYS = np.linspace(0.5, 6, 24)
NORMALS = uq.Inputs(dict.fromkeys(["start", "growth", "idle"], stats.norm()))


def level(X):
    return np.exp(0.3 * X[:, :1] + 0.1 * X[:, 1:2] * DAYS)


def lognormal_totals(spreads):
    """The total indices of a product of independent lognormal factors, along the last axis."""
    return np.expm1(-(spreads**2)) / np.expm1(-np.sum(spreads**2, axis=-1, keepdims=True))


TOTALS = lognormal_totals(np.column_stack([0.3 + 0 * DAYS, 0.1 * DAYS, 0 * DAYS]))


@pytest.fixture(scope="module")
def curve():
    return uq.SobolIndices(budget=48, random_state=0).fit(uq.Problem(level, NORMALS, coords={"day": DAYS}))


def test_a_curve_takes_few_runs_and_one_surrogate(curve):
    assert curve.method_ == "surrogate" and curve.reliable_ and curve.reliable_outputs_.all()
    assert np.abs(curve.total_order_ - TOTALS).max() < 0.01
    assert curve.surrogate_.components_.shape == (2, len(DAYS))


def test_a_larger_budget_keeps_the_surrogate_while_sampling_would_have_few_rows():
    def kinked(X):
        return np.abs(X[:, :1] + X[:, 1:2] * DAYS[:12])

    assert uq.SobolIndices(budget=70, random_state=0).fit(uq.Problem(kinked, NORMALS)).method_ == "surrogate"


def test_a_skewed_output_gets_the_warped_candidates():
    spreads = np.linspace(0.2, 0.7, 5)
    problem = uq.Problem(lambda X: X.prod(axis=1), [stats.lognorm(each) for each in spreads])
    found = uq.SobolIndices(budget=50, random_state=0).fit(problem)
    assert np.abs(found.total_order_ - lognormal_totals(spreads)).max() < 0.03


def test_coords_reach_the_frame_the_text_and_the_figures(curve):
    frame = curve.to_frame()
    assert (
        frame.xs("growth", level="input").set_index("day").loc[6.0, "total_order"]
        == curve.total_order_[-1, 1]
    )
    lines = repr(pickle.loads(pickle.dumps(curve))).splitlines()
    assert lines[1].startswith("aggregated") and "day=6" in lines
    ax = pytest.importorskip("matplotlib.figure").Figure().add_subplot()
    assert uq.plot.indices_over_time(curve, ax=ax).get_xlabel() == "day"
    assert np.array_equal(ax.lines[0].get_xdata(), DAYS)


def test_a_map_is_taken_as_it_is_and_drawn_the_right_way_up():
    first, coords = np.arange(1.0, 13).reshape(3, 4), {"north": [0, 5, 10], "east": [1, 2, 3, 4]}
    problem = uq.Problem(lambda X: X[:, :1, None] * first + 5 * X[:, 1:2, None], NORMALS, coords=coords)
    sobol = uq.SobolIndices(budget=2560, method="pick-freeze", random_state=0).fit(problem)
    ax = uq.plot.index_map(sobol, "start", ax=pytest.importorskip("matplotlib.figure").Figure().add_subplot())
    assert np.allclose(ax.collections[0].get_array().reshape(3, 4), first**2 / (first**2 + 25), atol=0.04)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("east", "north")
    assert sobol.to_frame().loc[("y7", "start"), ["north", "east"]].tolist() == [5, 3]
    with pytest.raises(ValueError, match="index_map"):
        uq.plot.indices_over_time(sobol)


def test_dates_label_only_the_series_of_their_length():
    dates = np.arange("2024-01-01", "2024-01-04", dtype="datetime64[D]")
    problem = uq.Problem(lambda X: {"peak": X[:, 0], "flow": X * 2}, NORMALS, coords={"date": dates})
    morris = uq.Morris(random_state=0).fit(problem)
    assert "flow at date=2024-01-03" in repr(morris) and "peak" in repr(morris)
    assert "2024-01-02" in json.dumps(morris.to_dict())
    moments = uq.Moments(budget=200, random_state=0).fit(problem).estimate()
    assert moments.to_frame()["date"].isna().tolist() == [True, False, False, False]
    assert "2024-01-02" in json.dumps(moments.to_dict())


@pytest.mark.parametrize(
    "coords", [[1, 2], {"day": [[1, 2]]}, {"day": []}, {"day": ["a"]}, {"day": [np.nan]}]
)
def test_bad_coords_are_refused_at_once(coords):
    with pytest.raises((TypeError, ValueError), match="coords"):
        uq.Problem(level, NORMALS, coords=coords)


def test_coords_of_another_length_lose_no_run():
    with pytest.warns(UserWarning, match="24 entries"):
        morris = uq.Morris(random_state=0).fit(uq.Problem(level, NORMALS, coords={"day": DAYS[1:]}))
    assert morris.mu_star_.shape == (24, 3)


def test_one_bad_day_flags_itself_alone():
    def model(X):
        return np.where(np.arange(24) == 7, 0.3 * np.sin(300 * X[:, 2:]), level(X))

    found = uq.SobolIndices(budget=100, random_state=0).fit(uq.Problem(model, NORMALS, coords={"day": DAYS}))
    assert found.method_ == "surrogate" and found.reliable_
    assert np.flatnonzero(~found.reliable_outputs_).tolist() == [7]
    assert np.abs(found.total_order_ - TOTALS)[found.reliable_outputs_].max() < 0.01
    assert "1 of the 24 outputs are not" in repr(found)
    assert not found.to_frame().loc["y8", "reliable"].any()


def test_among_few_outputs_a_bad_one_flags_the_whole():
    problem = uq.Problem(lambda X: {"sum": X.sum(axis=1), "wild": 1e-6 * np.exp(9 * X[:, 0])}, NORMALS)
    with pytest.warns(uq.ReliabilityWarning, match="'wild'"):
        found = uq.SobolIndices(budget=320, method="pick-freeze", random_state=0).fit(problem)
    assert not found.reliable_ and found.reliable_outputs_.tolist() == [True, False]


def test_outputs_that_a_surrogate_fits_gain_from_it_beside_those_that_it_does_not():
    problem = uq.Problem(lambda X: np.column_stack([X @ [2, 1, 0], np.sin(300 * X[:, 2])]), NORMALS)
    found = uq.SobolIndices(budget=645, surrogate=uq.PolynomialChaos(), random_state=0).fit(problem)
    assert found.method_ == "pick-freeze"
    assert np.allclose(found.total_order_[0], [0.8, 0.2, 0], atol=1e-6)
    assert np.allclose(found.total_order_[1], [0, 0, 1], atol=0.3)


def test_morris_has_an_aggregate():
    problem = uq.Problem(lambda X: X @ [[1, 3], [-2, 0], [0, 0]], [stats.uniform()] * 3)
    morris = uq.Morris(random_state=0).fit(problem)
    assert np.allclose(morris.mu_star_, [[1, 2, 0], [3, 0, 0]])
    assert np.allclose(morris.aggregated_mu_star_, [2, 1, 0])
    assert morris.aggregated_rank_interval_.tolist() == [[1, 1], [2, 2], [3, 3]]


@pytest.fixture(scope="module")
def sampled():
    problem = uq.Problem(lambda X: X @ [3, 1, 1, 0.1, 0], uq.Inputs.standard_normal(5))
    return uq.SobolIndices(budget=1792, method="pick-freeze", random_state=0).fit(problem)


def test_ranks_that_the_runs_cannot_part_share_an_interval(sampled):
    assert sampled.rank_interval_.tolist() == [[1, 1], [2, 3], [2, 3], [4, 4], [5, 5]]


def test_the_error_of_fixing_inputs_is_what_fixing_them_makes(sampled):
    frame = sampled.fixable(0.01)
    assert frame.index[frame["fixable"]].tolist() == ["x5", "x4"]
    X, fixed = np.random.default_rng(0).normal(size=(2, 100_000, 5))
    made = np.mean(((X - fixed)[:, 3:] @ [0.1, 0]) ** 2) / np.var(X @ [3, 1, 1, 0.1, 0])
    assert frame.loc["x4", "error"] == pytest.approx(made, rel=0.2)
    with pytest.raises(ValueError, match="tolerance"):
        sampled.fixable(5)


def test_convergence_comes_from_the_runs_in_hand(sampled, curve):
    frame = sampled.convergence().xs("x1", level="input")
    assert frame.index.tolist() == [448, 896, 1792]
    assert frame["total_order"].iloc[-1] == sampled.total_order_[0]
    assert np.allclose(frame["total_order"], 9 / 11.01, atol=0.15) and frame["total_order"].nunique() == 3

    calls = curve._evaluator.problem.model.n_calls
    frame = curve.convergence("day=6").xs("growth", level="input")
    assert len(frame) == 2 and np.allclose(frame["total_order"], TOTALS[-1, 1], atol=0.02)
    assert curve._evaluator.problem.model.n_calls == calls
    ax = uq.plot.convergence(sampled, ax=pytest.importorskip("matplotlib.figure").Figure().add_subplot())
    assert ax.lines[0].get_label() == "x1"


def test_any_wrapper_of_a_regressor_is_a_model():
    inputs = uq.Inputs([stats.norm()] * 2)
    X = inputs.sample(30, "lhs", random_state=0)
    wrapped = TransformedTargetRegressor(uq.RidgeSurrogate(), func=np.log, inverse_func=np.exp)
    sobol = uq.SobolIndices(budget=8192, random_state=0).fit(
        wrapped.fit(X, np.exp(X @ [0.4, 0.2])), inputs=inputs
    )
    assert np.allclose(sobol.total_order_, lognormal_totals(np.array([0.4, 0.2])), atol=0.02)
    with pytest.raises(ValueError, match="without its runs"):
        sobol.convergence()
