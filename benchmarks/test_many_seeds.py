"""Checks of intervals and error bars that need many seeds. Run them with `make test-seeds`."""

import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.contract import diagonal, normal_problem, quietly
from tests.propagation.contract import coverage, over_seeds
from tests.propagation.quantiles.test_quantile import normal_shortfall
from tests.rare.importance.test_cross_entropy import noisy
from tests.rare.pitfalls import coverage as coverage_by
from tests.verdicts.test_kinds import silently_wrong

sf = stats.norm.sf


@pytest.mark.parametrize("func", [lambda X: X[:, 0], noisy], ids=["with a control variate", "noisy"])
def test_cross_entropys_intervals_cover_and_its_errors_average_out(func):
    truth = sf(3 / np.hypot(1, 0.3 * (func is noisy)))
    samplers = [uq.CrossEntropy(budget=800, random_state=seed) for seed in range(25)]
    results = [quietly(sampler, normal_problem(func, above=3)) for sampler in samplers]
    errors = np.array([result.value - truth for result in results])
    assert sum(result.interval[0] <= truth <= result.interval[1] for result in results) >= 20
    assert abs(errors.mean()) < 4 * stats.sem(errors)
    assert 0.4 < errors.std() / np.mean([result.std_error for result in results]) < 2


def test_few_directions_give_a_wide_interval_that_holds():
    problem = normal_problem(diagonal, 12, above=3)
    results = [quietly(uq.DirectionalSampling(random_state=seed), problem) for seed in range(20)]
    assert sum(result.reliable for result in results) >= 12
    assert sum(result.interval[0] <= sf(3) <= result.interval[1] for result in results) >= 17


@pytest.mark.parametrize("beyond", [np.nan, 4.0], ids=["crash", "jump"])
def test_subset_simulation_does_not_drop_a_mode_that_it_has_met(beyond):
    problem = normal_problem(
        lambda X: np.where(X[:, 1] > 3.25, beyond, X[:, 0]), above=3.6, on_error="failure"
    )
    results = [quietly(uq.SubsetSimulation(random_state=seed), problem) for seed in range(25)]
    assert sum(silently_wrong(result, sf(3.25) + sf(3.6)) for result in results) <= 3


def test_a_deep_event_keeps_enough_families_to_judge_by():
    benchmark = uq.problems.load("deep-10")
    results = [quietly(uq.SubsetSimulation(random_state=seed), benchmark.problem) for seed in range(20)]
    spread = np.std(np.log([result.value for result in results]))
    assert 0.5 < np.median([result.relative_error for result in results]) / spread < 1.8
    assert sum(result.reliable for result in results) >= 17


def test_a_branch_that_the_first_levels_do_not_point_at_is_covered():
    problem = normal_problem(lambda X: np.maximum(X[:, 0] - 3.5, 10 * (X[:, 1] - 3.3)), d=4, above=0)
    assert coverage_by(uq.SubsetSimulation(), problem, sf(3.5) + sf(3.3), 40) >= 0.8


@pytest.mark.parametrize("kernel", ["conditional", "metropolis"])
def test_subset_simulations_error_bar_matches_the_spread_between_seeds(kernel):
    problem = normal_problem(diagonal, d=10, above=4)
    results = [quietly(uq.SubsetSimulation(kernel=kernel, random_state=s), problem) for s in range(40)]
    ratios = np.array([result.value for result in results]) / sf(4)
    assert ratios.mean() == pytest.approx(1, abs=4 * ratios.std() / np.sqrt(40))
    assert 0.6 < np.mean([result.relative_error for result in results]) / ratios.std() < 1.6
    assert sum(result.interval[0] <= sf(4) <= result.interval[1] for result in results) >= 33


@pytest.mark.parametrize(
    "method", [uq.LineSampling, uq.DirectionalSampling, uq.AdaptiveDirectionalStratification]
)
def test_the_intervals_of_rays_cover(method):
    benchmark = uq.problems.load("four-branch-2")
    assert coverage_by(method(budget=2000), benchmark.problem, benchmark.probability, 12) >= 0.75


def test_intervals_allow_for_the_unseen_part_of_a_heavy_tail():
    results = over_seeds(uq.Moments(budget=2000), normal_problem(lambda X: np.exp(2 * X[:, 0]), 1), 100)
    assert coverage([result.interval for result in results], np.exp(2)) >= 0.86


@pytest.mark.parametrize(
    ("method", "tail", "n_seeds"), [("empirical", 0.05, 60), ("peaks", 5e-4, 20), ("importance", 1e-6, 15)]
)
def test_intervals_cover_the_quantile_and_the_shortfall(method, tail, n_seeds):
    results = over_seeds(uq.Quantile(1 - tail, method=method, budget=2000), normal_problem(diagonal), n_seeds)
    assert coverage([result.interval for result in results], stats.norm.isf(tail)) >= 0.73
    assert (
        coverage([result.expected_shortfall_interval for result in results], normal_shortfall(tail)) >= 0.73
    )


@pytest.mark.parametrize(("name", "budget", "error"), [("latch-16", 200, 0.15), ("truss-10", 60, 0.1)])
def test_the_pipeline_settles_a_saturated_output_and_a_small_budget(name, budget, error):
    case = uq.problems.load(name)
    pipes = (uq.SurrogatePipeline(budget=budget, random_state=seed) for seed in range(4))
    results = [pipe.fit(case.problem).estimate() for pipe in pipes]
    assert all(result.value == pytest.approx(case.probability, rel=error) for result in results)
