"""A script that is started again pays only for what is missing, whatever has changed."""

import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.contract import assert_near
from uqlearn.learning import State

pytestmark = pytest.mark.filterwarnings("ignore::uqlearn.ReliabilityWarning", "error::uqlearn.StoreWarning")
sf = stats.norm.sf


def wave(a, b):
    return a + 0.5 * np.sin(2 * b)


def truth(above=3.5, mean=0.0):
    grid, weights = np.polynomial.hermite_e.hermegauss(80)
    return weights @ sf(above - mean - 0.5 * np.sin(2 * grid)) / weights.sum()


@pytest.fixture
def start(tmp_path):
    """Return what starts a script on the one store, and gives its study and its model."""

    def study(above=3.5, mean=0.0, **options):
        model = uq.Model(wave, store=tmp_path / "runs.sqlite")
        problem = uq.Problem(model, {"a": stats.norm(mean), "b": stats.norm()}, above=above)
        options = {"surrogate": uq.WarpedKriging(), "batch_size": 15, "target_relative_error": 1e-9} | options
        return uq.Study(problem, **options), model

    return study


@pytest.fixture
def elsewhere(monkeypatch):
    """Return what makes all later draws differ, as another processor or version would."""
    rng = State.rng
    return lambda: monkeypatch.setattr(State, "rng", lambda state, purpose: rng(state, f"other {purpose}"))


def test_other_draws_pay_for_nothing_and_a_larger_budget_for_the_difference(start, elsewhere):
    def script(budget):
        study, model = start()
        answers = [
            study.probability(budget=budget),
            study.moments(budget=12),
            study.quantile(0.99, budget=15),
        ]
        assert_near(answers[0], truth(), at_most=0.1)
        return study, model.n_calls, answers

    first, paid, answers = script(45)
    assert script(45)[1:] == (0, answers) and (paid, first.n_reused) == (72, 0)
    elsewhere()
    again, paid, _ = script(45)
    assert paid == 0 and again.runs.equals(first.runs) and "72 of them reused" in repr(again)
    larger, paid, answers = script(55)
    assert (paid, len(larger.runs)) == (10, 82) and script(55)[1:] == (0, answers)
    assert script(30)[1] == 0


def test_a_question_that_stopped_early_stays_closed(start, elsewhere):
    study, _ = start(target_relative_error=0.05)
    assert study.probability(budget=200).n_calls < 200
    elsewhere()
    again, model = start(target_relative_error=0.05)
    assert again.probability(budget=200).n_calls == study.n_calls and model.n_calls == 0


@pytest.mark.parametrize("change", [{"above": 3.6}, {"mean": 0.1}], ids=str)
def test_a_changed_script_uses_the_runs_in_hand_and_says_so(change, start):
    start()[0].probability(budget=60)
    study, model = start(**change)
    result = study.probability(budget=60)
    assert_near(result, truth(**change), at_most=0.03)
    assert result.reliable and model.n_calls == 20 and result.diagnostics["reused_runs"] == 60
    assert "reused" in str(result) and study.answers[0].reused_runs == 60


def test_runs_with_no_log_count_against_the_budget_of_one_seed(start):
    study, model = start()
    X = np.random.default_rng(0).uniform([1, -3.5], [5, 3.5], size=(80, 2))
    model(dict(zip("ab", X.T, strict=True)))
    result = study.probability(budget=80)
    assert_near(result, truth(), at_most=0.05)
    assert result.reliable and model.n_calls == 80
    other, model = start(random_state=1)
    other.probability(budget=30)
    assert model.n_calls == len(other.runs) == 30


def test_runs_in_hand_that_cannot_answer_are_added_to(start):
    study, model = start()
    model({"a": np.linspace(-1, 1, 60), "b": np.zeros(60)})
    result = study.probability(budget=60)
    assert_near(result, truth(), at_most=0.1)
    assert result.reliable and 60 < model.n_calls <= 120


def test_a_correction_a_design_and_a_calibration_go_on_too(tmp_path, elsewhere):
    def stress(load, area):
        return load / area

    def script(extra):
        models = [uq.Model(stress, store=tmp_path / "runs.sqlite", name=name) for name in "pdc"]
        inputs, options = {"load": stats.norm(100, 10)}, {"surrogate": uq.WarpedKriging(), "random_state": 0}
        problem = uq.Problem(models[0], inputs | {"area": 2.6}, above=50)
        uq.SurrogatePipeline(budget=60, correction="always", **options).fit(problem)
        design = uq.DesignProblem(
            models[1], inputs, bounds={"area": (1, 5)}, cost=lambda area: area, above=50
        )
        uq.DesignOptimizer(budget=20 + extra, target_relative_error=1e-9, **options).fit(design)
        data = uq.CalibrationProblem(models[2], inputs | {"area": 2.0}, [55.0], noise=1.0)
        uq.BayesianCalibration(budget=30 + extra, batch_size=14, **options).fit(data)
        return [model.n_calls for model in models]

    assert min(script(0)) == 20
    elsewhere()
    assert (script(0), script(5)) == ([0, 0, 0], [0, 5, 5])
