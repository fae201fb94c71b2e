"""Choices, random costs, losses, fronts and reports."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import uqlearn as uq
from tests.design.test_optimizer import LIMIT, bar
from uqlearn.design._search import Landscape, Solution, descend, rechoose
from uqlearn.design._space import DesignSpace

STRENGTH, PRICE = {"mild": 35.0, "high": 50.0, "best": 60.0}, {"mild": 1.0, "high": 1.2, "best": 1.7}


def fit(problem, probability=LIMIT, **options):
    options = {"budget": 40, "batch_size": 10, "surrogate": uq.WarpedKriging(), "random_state": 0} | options
    return uq.DesignOptimizer(probability, **options).fit(problem)


def holds(result, truth):
    return result.interval[0] - 1e-4 * abs(truth) <= truth <= result.interval[1] + 1e-4 * abs(truth)


def test_a_label_reaches_the_model_beside_a_continuous_variable(tmp_path):
    problem = bar(
        model=lambda load, area, grade: load / area / np.array([STRENGTH[each] for each in grade]),
        choices={"grade": list(STRENGTH)},
        cost=lambda area, grade: PRICE[grade] * area,
        above=1,
    )
    result = (optimizer := fit(problem, budget=50)).estimate()
    assert result.reliable and result.design == {"area": pytest.approx(2.6, rel=5e-3), "grade": "high"}
    assert "grade = high" in str(result) and pickle.loads(pickle.dumps(optimizer)).estimate() == result
    assert problem.at(**result.design).inputs["grade"].pmf("high") == 1
    with pytest.raises(ValueError, match="grade"):
        problem.at(area=2, grade="soft")
    assert "mild, high, best" in optimizer.report(tmp_path / "design.html").read_text("utf-8")


def test_only_listed_sizes_are_run_and_the_limit_that_stops_a_cheaper_one_is_active():
    areas = {10: 0.79, 12: 1.13, 16: 2.01}
    problem = uq.DesignProblem(
        lambda load, area, bars: load / (area * bars),
        lambda size, bars: {"load": stats.norm(100, 10), "area": areas[size], "bars": bars},
        choices={"size": [16, 10, 12], "bars": range(1, 7)},
        cost=lambda size, bars: areas[size] * bars,
        constraints=lambda bars: 5 - bars,
        above=50,
    )
    result = (optimizer := fit(problem)).estimate()
    assert result.reliable and result.design == {"size": 10, "bars": 4} and result.active == (True,)
    assert isinstance(result.design["bars"], int) and set(optimizer.X_[:, 2]) <= {1, 2, 3, 4, 5}
    assert set(optimizer.X_[:, 1].round(9)) <= set(areas.values())


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_best_of_too_many_choices_to_list(seed):
    weights, prices = np.random.default_rng(seed).uniform(1, 3, (2, 4))
    space = DesignSpace(None, dict.fromkeys("abcd", range(1, 13)), lambda a, b: a - b)

    def figures(z, Z):
        sizes = space.places(np.vstack([z, Z])) + 1.0
        return np.column_stack([sizes @ prices, sizes**-2 @ weights + 2 / (sizes[:, 0] * sizes[:, 3]) - 0.4])

    land = Landscape(space, lambda z, Z: figures(z, Z) * [1, 100], np.asarray)
    found = min(rechoose(land, [descend(land, space.trials[0])], 1e-6), key=Solution.rank)
    every = (
        np.array([each for each in itertools.product(range(12), repeat=4) if each[0] >= each[1]]) + 0.5
    ) / 12
    costs, excess = figures(every[0], every).T
    assert found.cost == pytest.approx(costs[excess <= 0].min())


def test_a_robust_design_trades_the_mean_for_the_scatter():
    """With x normal about d, x² + (d - 2)² has the mean d² + 1/4 + (d - 2)², and the variance d² + 1/8."""
    problem = uq.DesignProblem(
        lambda x: {"idle": x, "loss": x**2},
        lambda d: {"x": stats.norm(d, 0.5)},
        bounds={"d": (-3, 3)},
        cost=lambda d, loss: loss + (d - 2) ** 2,
    )
    best = optimize.minimize_scalar(lambda d: d**2 + 0.25 + (d - 2) ** 2 + 3 * np.sqrt(d**2 + 1 / 8))
    result = fit(problem, None, spread=3, surrogate=uq.PolynomialChaos()).estimate()
    assert result.reliable and holds(result, best.fun) and result.value == pytest.approx(best.fun, rel=3e-3)
    assert result.design["d"] == pytest.approx(best.x, abs=0.03) and result.probabilities == ()
    assert result.cost_std == pytest.approx(np.sqrt(result.design["d"] ** 2 + 1 / 8), rel=0.01)


def test_scatter_that_the_surrogate_cannot_follow_is_in_the_cost_and_its_interval():
    problem = uq.DesignProblem(
        lambda x, d: (d - 1) ** 2 + np.sqrt(2) * np.sin(1e5 * x),
        {"x": stats.norm()},
        bounds={"d": (-9, 9)},
        cost=lambda y: y,
    )
    with uq.core.quietly():
        result = fit(
            problem, None, spread=3, budget=100, batch_size=25, surrogate=uq.PolynomialChaos()
        ).estimate()
    assert result.cost_std == pytest.approx(1, abs=0.3) and abs(result.value - 3) < 4 * result.std_error < 4


def test_a_cost_that_names_no_known_output_is_refused_after_one_run():
    problem = bar(cost=lambda size: size)
    with pytest.raises(ValueError, match=r"cost takes \['size'\]"):
        fit(problem)
    assert problem.model.n_calls == 1


@pytest.mark.parametrize("limit", [None, 1e-5])
def test_the_expected_loss_is_added_with_or_without_a_limit(limit):
    def total(area):
        return area + 100 * stats.norm.sf(50 * area, 100, 10)

    area = (
        optimize.minimize_scalar(total, bounds=(2, 5)).x if limit is None else stats.norm.isf(limit, 2, 0.2)
    )
    result = fit(bar(failure_cost=100), limit).estimate()
    assert result.reliable and holds(result, total(area)) and result.active == (limit is not None,)
    assert result.design["area"] == pytest.approx(area, rel=5e-3)
    assert result.expected_loss == pytest.approx(total(result.cost_mean) - result.cost_mean, rel=0.05)


def test_a_limit_state_keeps_its_own_design_variables_from_the_model():
    problem = bar(model=lambda load: {"force": load}, limit_state=lambda force, area: force / area)
    optimizer = fit(problem, budget=30)
    assert optimizer.estimate().value == pytest.approx(2.6, rel=3e-3) and optimizer.X_.shape[1] == 1
    assert optimizer.estimate().reliable and problem.at(area=3).limit_state is problem.limit_state
    assert fit(problem, method="form", budget=99).estimate().value == pytest.approx(2.6, rel=3e-3)


def test_a_front_goes_on_from_the_runs_and_is_in_the_report(tmp_path):
    optimizer = fit(bar(bounds={"area": (1, 3)}))
    result, limits = optimizer.estimate(), stats.norm.sf([2, 6, 4])
    with pytest.warns(uq.ReliabilityWarning, match="No feasible design"):
        front = optimizer.front(limits, budget=30)
    assert list(front.index) == list(limits) and list(front.feasible) == [True, False, True]
    np.testing.assert_allclose(front.cost, [2.4, np.nan, 2.8], rtol=3e-3)
    assert front.attrs["causes"] == ["infeasible"] and optimizer.estimate() is result
    assert result.n_calls < len(optimizer.X_) == optimizer.problem_.model.n_calls <= result.n_calls + 30
    page = optimizer.report(tmp_path / "design.html").read_text("utf-8")
    assert "What does safety cost?" in page and "area = 2.6" in page and page.count("<img") == 4
    with pytest.raises(ValueError, match="limits"):
        optimizer.front([0.9])
