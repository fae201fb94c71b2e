"""Outputs that jump, saturate, round or crash, in every question."""

import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.contract import assert_near, diagonal, normal_problem, quietly

pytestmark = pytest.mark.filterwarnings("ignore::uqlearn.ReliabilityWarning")
sf = stats.norm.sf


def snaps(X):
    """The sag grows gently, and snaps through at a load of 3."""
    load = diagonal(X)
    return np.where(load < 3, 2 + load / 4 + 0.05 * X[:, 0], 10 + X[:, 1])


def cliff(X):
    return np.where(X[:, 1] > 3.2, np.maximum(X[:, 0], 4), X[:, 0])


CASES = {
    "snap": (snaps, {"above": 5}, sf(3)),
    "dry until overtopped": (lambda X: np.maximum(diagonal(X) - 3, 0) ** 2, {"above": 1e-9}, sf(3)),
    "rounded": (lambda X: np.floor(diagonal(X)), {"above": 3}, sf(3)),
    "only crashes": (
        lambda X: np.where(diagonal(X) > 3, np.nan, 0),
        {"above": 1, "on_error": "failure"},
        sf(3),
    ),
    "cliff beside a slope": (cliff, {"above": 3.5}, 1 - (1 - sf(3.2)) * (1 - sf(3.5))),
}


@pytest.mark.parametrize("name", CASES)
def test_the_signs_answer_where_the_values_mislead(name):
    model, event, truth = CASES[name]
    pipe = uq.SurrogatePipeline(
        estimator=uq.CrossEntropy(budget=8000), budget=170, batch_size=15, random_state=0
    )
    result = quietly(pipe, normal_problem(model, **event))
    assert_near(result, truth, std_errors=4, at_most=0.03)
    assert result.reliable and result.diagnostics["surrogate"] == "KrigingClassifier"
    assert pipe.surrogate_.predict([[4, 4], [0, 0]]).tolist() == [True, False]


def test_a_region_of_crashes_joins_a_smooth_boundary():
    problem = normal_problem(lambda X: np.where(X[:, 1] < -3, np.nan, X[:, 0]), above=3, on_error="failure")
    result = quietly(
        uq.SurrogatePipeline(uq.WarpedKriging(), budget=100, batch_size=14, random_state=0), problem
    )
    assert_near(result, 1 - (1 - sf(3)) ** 2, std_errors=4, at_most=0.03)
    assert result.reliable


def test_every_question_of_a_study_on_a_jump():
    study = uq.Study(
        normal_problem(lambda X: np.where(X[:, 0] < 1.5, X[:, 0], 20 + X[:, 0]), above=10), batch_size=15
    )
    assert_near(study.probability(budget=90), sf(1.5), at_most=0.03)
    slopes = study.probability_gradient()
    assert slopes["mean"].to_numpy() == pytest.approx([stats.norm.pdf(1.5), 0], abs=0.01)
    assert study.sensitivity(target="event", budget=0).total_order_ == pytest.approx([1, 0], abs=0.06)
    moments = study.moments(budget=30)
    assert moments.reliable and moments.mean == pytest.approx(20 * sf(1.5), rel=0.05)
    for score, expected in ((1.4, 1.4), (1.7, 21.7)):
        quantile = study.quantile(1 - sf(score), budget=45)
        assert quantile.reliable and abs(quantile.value - expected) < 0.02 + 4.5 * quantile.std_error < 0.3


def test_a_quantile_on_a_plateau_is_that_plateau():
    study = uq.Study(normal_problem(lambda X: 1.0 * (diagonal(X) > 2), above=1), batch_size=15)
    study.probability(budget=60)
    assert [study.quantile(level, budget=0).value for level in (0.9, 0.995)] == [0, 1]


def test_a_design_whose_constraint_only_passes_or_fails():
    problem = uq.DesignProblem(
        lambda load, area: 1.0 * (load / area > 50),
        {"load": stats.norm(100, 10)},
        bounds={"area": (1, 5)},
        cost=lambda area: area,
        above=1,
    )
    result = quietly(uq.DesignOptimizer(sf(3), budget=90, random_state=0), problem)
    assert result.reliable and result.value == pytest.approx(2.6, rel=0.005)
    assert sf((50 * result.value - 100) / 10) < 1.05 * sf(3)


def test_a_poor_surrogate_is_blamed_before_the_bounds():
    def rough(load, area):
        return load / area + 40 * np.sin(1e4 * load * area) ** 2

    problem = uq.DesignProblem(
        rough, {"load": stats.norm(100, 10)}, bounds={"area": (1, 5)}, cost=lambda area: area, above=60
    )
    result = quietly(
        uq.DesignOptimizer(1e-6, surrogate=uq.WarpedKriging(), budget=25, random_state=0), problem
    )
    assert not result.reliable and "infeasible" not in result.causes
