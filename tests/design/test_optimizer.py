import json
import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import uqlearn as uq
from tests.contract import EstimatorContract, diagonal, quietly

LIMIT = stats.norm.sf(3)


def shifted(d):
    return [stats.norm(-d / np.sqrt(2))] * 2


class TestOnSurrogate(EstimatorContract):
    estimator = uq.DesignOptimizer(stats.norm.sf(2), budget=40, surrogate=uq.WarpedKriging())
    truth = 2.0
    whole_batches = 1

    def problem(self, **options):
        model = uq.Model(diagonal, **options)
        return uq.DesignProblem(model, shifted, bounds={"d": (0, 5)}, cost=lambda d: d, above=0)


def bar(**options):
    """The least area at which load/area passes 50 with probability Φ(−3) is 2.6."""
    given = {"bounds": {"area": (1, 5)}, "cost": lambda area: area, "above": 50} | options
    model = given.pop("model", lambda load, area: load / area)
    return uq.DesignProblem(model, given.pop("inputs", {"load": stats.norm(100, 10)}), **given)


def solve(problem, probability=LIMIT, **options):
    return (
        uq.DesignOptimizer(probability, **{"budget": 60, "random_state": 0} | options).fit(problem).estimate()
    )


@pytest.mark.parametrize("name", uq.problems.names("design"))
def test_the_catalogue_by_both_methods(name):
    case = uq.problems.load(name)
    result = solve(case.problem, case.probability, budget=100)
    assert result.reliable and result.feasible
    assert result.value == pytest.approx(case.cost, rel=3e-3)
    assert result.design == pytest.approx(case.design, rel=0.02)
    assert all(each.interval[1] <= 1.02 * case.probability for each in result.probabilities)
    assert result.active == {"short-column": (True,), "cantilever": (True, True)}.get(
        name, (True, True, False)
    )
    sora = quietly(uq.DesignOptimizer(case.probability, method="form"), case.problem)
    assert sora.value == pytest.approx(case.cost, rel=5e-3) and sora.active == result.active
    # On the third, first order is 15% off, and FORM's check must say so.
    assert sora.reliable == (name != "youn-choi") or name == "short-column"


def test_each_constraint_has_its_own_limit_and_the_result_is_plain_data():
    problem = uq.DesignProblem(
        lambda a, b: {"first": a, "kept": a * b, "second": b},
        lambda x, y: {"a": stats.norm(x), "b": stats.gumbel_r(-y)},
        bounds={"x": (0, 9), "y": (0, 30)},
        cost=lambda x, y: x + y,
        below={"first": 0},
        above={"second": 0},
    )
    result = solve(problem, {"first": 1e-2, "second": 1e-7}, budget=80)
    assert result.reliable and result.constraints == ("second", "first")
    assert result.design == pytest.approx(
        {"x": stats.norm.isf(1e-2), "y": stats.gumbel_r.isf(1e-7)}, rel=0.01
    )
    assert result.to_frame().loc["second", "probability"] == pytest.approx(1e-7, rel=0.1)
    assert json.loads(json.dumps(result.to_dict()))["probabilities"][1]["reliable"]
    assert pickle.loads(pickle.dumps(result)) == result and "P(first)" in str(result)


@pytest.mark.parametrize(("system", "tail"), [("any", 1 - np.sqrt(1 - LIMIT)), ("all", np.sqrt(LIMIT))])
def test_a_system_is_one_event(system, tail):
    problem = uq.DesignProblem(
        lambda X: X,
        lambda d: [stats.norm(d), stats.norm(d)],
        bounds={"d": (0, 6)},
        cost=lambda d: d,
        below=0,
        system=system,
    )
    result = solve(problem)
    assert result.reliable and result.constraints == ("system",)
    assert result.value == pytest.approx(stats.norm.isf(tail), rel=5e-3)


def test_one_threshold_makes_a_constraint_of_each_output():
    problem = bar(model=lambda load, area: np.column_stack([load / area, 20 + load / area**2]))
    result = solve(problem)
    assert result.value == pytest.approx(2.6, rel=3e-3) and result.active == (True, False)
    assert result.probabilities[1].interval[0] <= stats.norm.sf(30 * 2.6**2, 100, 10) < LIMIT
    sampled = uq.MonteCarlo(budget=200_000, random_state=0).fit(problem.at(**result.design)).estimate()
    assert sampled.value == pytest.approx(LIMIT, rel=0.25)


def test_the_cheaper_of_two_feasible_islands_is_found():
    def margin(d):
        return 4 * np.exp(-((d - 1.5) ** 2)) + 5 * np.exp(-((d - 6) ** 2) / 4)

    problem = uq.DesignProblem(
        lambda x, d: margin(d) - x, {"x": stats.norm()}, bounds={"d": (0, 10)}, cost=lambda d: d, below=0
    )
    best = optimize.brentq(lambda d: margin(d) - 3, 0, 1.5)
    assert solve(problem, budget=100).value == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize("method", ["surrogate", "form"])
def test_side_constraints_bind_and_keep_the_model_off_designs_that_they_rule_out(method):
    def model(load, w, t):
        assert method == "form" or np.all(t <= 2.001 * w)
        return load / (w * t**2)

    options = {"bounds": {"w": (0.5, 5), "t": (0.5, 5)}, "cost": lambda w, t: w * t}
    problem = bar(model=model, constraints=[lambda w, t: 2 * w - t], above=4, **options)
    result = solve(problem, method=method, budget=150)
    w = (130 / 16) ** (1 / 3)
    assert result.reliable and result.design == pytest.approx({"w": w, "t": 2 * w}, rel=5e-3)


@pytest.mark.parametrize("method", ["surrogate", "form"])
def test_it_says_when_no_design_is_feasible(method):
    with pytest.warns(uq.ReliabilityWarning, match="No feasible design"):
        result = solve(bar(bounds={"area": (1, 2.2)}), method=method, budget=100)
    assert not result.feasible and result.design == {"area": 2.2} and "budget" not in str(result)
    assert result.probabilities[0].value == pytest.approx(stats.norm.sf(1), rel=0.05)


def test_a_design_that_no_constraint_holds_back_is_bounded_and_not_flagged():
    result = solve(bar(bounds={"area": (4, 5)}))
    assert result.reliable and result.design == {"area": 4} and result.active == (False,)
    assert result.probabilities[0].interval[1] <= LIMIT


def test_crashes_count_as_told():
    problem = bar(
        model=lambda load, area: np.where(load / area > 52, np.nan, load / area), on_error="failure"
    )
    assert quietly(uq.DesignOptimizer(LIMIT, budget=80, random_state=0), problem).value == pytest.approx(
        2.6, rel=0.01
    )


def test_a_rough_model_is_flagged():
    problem = bar(model=lambda load, area: load / area + 6 * np.sin(1e4 * load * area))
    with pytest.warns(uq.ReliabilityWarning, match="did not pass"):
        assert not solve(problem, budget=30).reliable


def test_sora_uses_the_models_gradient_and_says_when_it_was_cut_short():
    model = uq.Model(
        lambda load, area: load / area,
        gradient=lambda load, area: np.column_stack([1 / area, -load / area**2]),
    )
    with_slopes, without = (
        solve(problem, method="form", budget=None) for problem in (bar(model=model), bar())
    )
    assert with_slopes.value == pytest.approx(2.6, rel=1e-3) == without.value
    assert with_slopes.n_calls == model.n_calls < without.n_calls
    with pytest.warns(uq.ReliabilityWarning, match="did not converge"):
        assert solve(bar(), method="form", budget=10).n_calls <= 10


def test_a_store_replays_the_search_and_progress_shows_the_cost(tmp_path, capsys):
    def stress(load, area):
        return load / area

    first, second = (uq.Model(stress, store=tmp_path / "runs.sqlite") for _ in range(2))
    assert solve(bar(model=first), budget=30) == solve(bar(model=second), budget=30, progress=True)
    assert second.n_calls == 0 and "cost = 2." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {}}, "bounds"),
        ({"bounds": {"area": (5, 1)}}, r"bounds\['area'\]"),
        ({"bounds": {"area": (2, 2)}}, "fixed value"),
        ({"bounds": {"area": (1, np.inf)}}, "finite"),
        ({"cost": lambda area: np.nan if area > 4 else area}, "cost returns nan"),
        ({"cost": lambda area: 1 / (area - 3)}, "cost fails"),
        ({"cost": lambda area: [area, area]}, "one number"),
        ({"constraints": lambda area: -area}, "No design"),
        ({"constraints": lambda area: area > 2}, "must return a number"),
        ({"inputs": lambda area: {"load": stats.norm(0, 3 - area), "area": area}}, "inputs fails"),
        (
            {"inputs": lambda area: {"load": stats.norm(), "area": area if area < 3 else stats.norm(area)}},
            "same",
        ),
        ({"above": None}, "above= or below="),
        ({"above": None, "failure_cost": 9}, "failure_cost needs"),
        ({"model": uq.Model(lambda load, area, seed: load / area, seed="seed")}, "with a seed"),
        ({"cost": None}, "needs an objective"),
        ({"failure_cost": -1}, "failure_cost"),
        ({"choices": {"area": [1, 2]}}, "both bounds and choices"),
        ({"choices": {"n": []}}, r"choices\['n'\] has 0 values"),
        ({"choices": {"n": range(10**9)}}, "or give bounds"),
        ({"choices": {"n": "ab"}}, "must be a list"),
        ({"choices": {"n": [1, "a"]}}, "all finite numbers or all text"),
        ({"choices": [1, 2]}, "choices must go by name"),
    ],
)
def test_a_bad_problem_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        bar(**options)


@pytest.mark.parametrize(
    "options",
    [
        {"probability": 3},
        {"probability": 0.999},
        {"probability": [0.1] * 3},
        {"method": "x"},
        {"progress": 2},
        {"probability": None},
        {"spread": 2},
    ],
)
def test_a_bad_argument_is_refused_before_any_run(options):
    problem = bar(above=[50, 60])
    with pytest.raises(ValueError, match=next(iter(options))):
        uq.DesignOptimizer(**options).fit(problem)
    assert problem.model.n_calls == 0


def test_at_takes_every_design_variable():
    with pytest.raises(ValueError, match="area"):
        bar().at(size=2)
