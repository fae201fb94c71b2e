import json

import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from uqlearn.core import quietly


def study_of(model=lambda x1, x2: 5 + x1 + x2, x1=0.0, **event):
    problem = uq.Problem(model, {"x1": x1, "x2": stats.norm()}, **{"below": 0} | event)
    return uq.Study(problem, surrogate=uq.PolynomialChaos(), batch_size=12)


def assert_near(found, truth):
    assert found.reliable and np.all(np.abs(found.value - truth) < 4 * found.std_error)
    np.testing.assert_allclose(found.value, truth, rtol=0.02)


def test_an_end_may_lie_inside_the_box_and_a_parameter_may_be_a_constant(tmp_path):
    study = study_of(lambda x1, x2: 8 - x1**2 + x2)
    found = study.probability_bounds(
        lambda s: {"x2": stats.norm(0, s)}, {"x1": (-1, 2), "s": (1, 2)}, budget=60
    )
    assert_near(found, stats.norm.sf([8, 2]))
    assert found.high_at == {"x1": 2, "s": 2} and found.low_at == pytest.approx({"x1": 0, "s": 1}, abs=0.03)
    assert list(found.to_frame()["s"]) == [1, 2] and found.n_calls == study.n_calls <= 60
    assert json.loads(study.to_json())["answers"][0]["high"]["value"] == found.high.value
    page = study.report(tmp_path / "study.html").read_text("utf-8")
    assert "if x1 is from -1 to 2 and s is from 1 to 2?" in page and "At the high end: The surrogate" in page


def test_random_parameters_give_the_central_interval():
    parameters = {"x1": stats.norm(0, 0.3), "m": stats.norm(-1, 0.4)}
    found = study_of().probability_bounds(lambda m: {"x2": stats.norm(m)}, parameters, budget=50)
    assert_near(found, stats.norm.sf(4 + 0.5 * stats.norm.ppf([0.975, 0.025])))


def test_runs_at_one_value_of_a_constant_cannot_bound_it():
    study = study_of()
    with quietly():
        assert study.probability_bounds(None, {"x1": (-1, 1)}, budget=0).causes == ("too_few_runs",) * 2
        study.moments(budget=20)
        assert "beyond_runs" in study.probability_bounds(None, {"x1": (-1, 1)}, budget=0).causes


@pytest.mark.parametrize(
    ("inputs", "parameters", "message"),
    [
        (None, {}, "parameters must give"),
        (None, {"x1": (1, 0)}, r"parameters\['x1'\]"),
        (None, {"mean": (0, 1)}, "not taken by the function"),
        (lambda s: {}, {"x1": (0, 1), "s": stats.norm()}, "all distributions"),
        (lambda s: {"x3": stats.norm(s)}, {"s": (0, 1)}, "same inputs"),
        (lambda s: {"x2": stats.norm(0, s)}, {"s": (-1, 2)}, "inputs fails at {'s': -"),
    ],
)
def test_a_bad_question_is_refused_before_any_run(inputs, parameters, message):
    study = study_of()
    with pytest.raises(ValueError, match=message):
        study.probability_bounds(inputs, parameters)
    assert study.problem.model.n_calls == 0
