import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.contract import assert_near, diagonal, normal_problem, quietly
from tests.rare.pitfalls import SamplerPitfalls, sf
from uqlearn.core._evaluator import Evaluator
from uqlearn.rare.rays._directional import sphere_points
from uqlearn.rare.rays._rays import Rays, scan

ADS = uq.AdaptiveDirectionalStratification


class TestLine(SamplerPitfalls):
    estimator = uq.LineSampling(budget=2000)


class TestDirectional(SamplerPitfalls):
    estimator = uq.DirectionalSampling(budget=2000)


class TestStratified(SamplerPitfalls):
    estimator = ADS(budget=2000)


def along_a_line(func, n=2000):
    """Return the mean and standard error of n scans of the same line."""
    evaluator = Evaluator(normal_problem(lambda X: func(X[:, 0]), d=1, above=0), 10**6)
    rays = Rays(np.zeros((n, 1)), np.ones((n, 1)), np.full(n, -7.0), np.full(n, 7.0))
    found = scan(evaluator, rays, stats.norm(), 1.5, np.random.default_rng(0), None).probabilities
    return found.mean(), found.std() / np.sqrt(n)


@pytest.mark.parametrize(
    ("func", "truth"),
    [
        (lambda t: np.exp(8 * t) - np.exp(24), sf(3)),
        (lambda t: (t + 2) * (t - 0.5) * (t - 3), sf(-2) - sf(0.5) + sf(3)),
        (lambda t: 0.1 - np.abs(t - 2), sf(1.9) - sf(2.1)),
        (lambda t: np.abs(t - 0.5) - 0.2, 1 - sf(0.3) + sf(0.7)),
        (lambda t: np.floor(t) - 3, sf(3)),
    ],
    ids=["steep", "three roots", "thin layer", "thin gap", "flat at zero"],
)
def test_a_scan_is_unbiased(func, truth):
    mean, std_error = along_a_line(func)
    assert mean == pytest.approx(truth, abs=4 * std_error + 2e-4 * truth)


@pytest.mark.parametrize("dim", [1, 2, 3, 4, 7])
@pytest.mark.parametrize("positive", [False, True])
def test_directions_are_uniform_on_the_sphere(dim, positive):
    points = sphere_points(np.random.default_rng(0).random((20_000, dim + 1)), positive=positive)
    assert np.linalg.norm(points, axis=1) == pytest.approx(1)
    assert (points**4).mean(axis=0) == pytest.approx(3 / (dim * (dim + 2)), rel=0.08)
    assert (points > 0).mean(axis=0) == pytest.approx(1 if positive else 0.5, abs=0.02)


@pytest.mark.parametrize("method", [uq.LineSampling, uq.DirectionalSampling, ADS])
@pytest.mark.parametrize("design", ["random", "halton"])
def test_other_designs_and_batched_root_searches(method, design):
    sizes = []
    problem = normal_problem(lambda X: sizes.append(len(X)) or np.abs(X).max(axis=1), above=3)
    result = method(design=design, random_state=0).fit(problem).estimate()
    assert_near(result, 1 - (1 - 2 * sf(3)) ** 2, at_most=0.06)
    assert len(sizes) < result.n_calls / 30


@pytest.mark.parametrize("method", [uq.DirectionalSampling, ADS])
def test_directions_in_a_hundred_dimensions_are_flagged(method):
    with pytest.warns(uq.ReliabilityWarning, match="CrossEntropy"):
        method(random_state=0).fit(uq.problems.load("linear-100").problem).estimate()


def test_lines_follow_every_mode_among_many_inputs():
    benchmark = uq.problems.load("four-branch-50")
    estimator = uq.LineSampling(random_state=0).fit(benchmark.problem)
    assert len(estimator.directions_) == 4
    assert_near(estimator.estimate(), benchmark.probability, at_most=0.03)


def test_lines_that_cannot_follow_every_mode_are_flagged():
    problem = normal_problem(lambda X: np.abs(X[:, :3]).max(axis=1) > 3, d=20, above=1)
    assert not quietly(uq.LineSampling(random_state=0), problem).reliable


def test_lines_take_a_direction_or_a_fitted_form():
    problem = normal_problem(lambda X: X[:, 0] + 0.3 * X[:, 1], above=3)
    truth = sf(3 / np.hypot(1, 0.3))
    for direction in ([2, 0], [[1, 0], [1, 0], [0, 1]]):
        result = uq.LineSampling(direction=direction, random_state=0).fit(problem).estimate()
        assert_near(result, truth, at_most=0.03)
    form = uq.FORM().fit(problem)
    before = problem.model.n_calls
    result = uq.LineSampling(budget=1000, random_state=0).fit(problem, estimator=form).estimate()
    assert result.value == pytest.approx(truth, rel=1e-3)
    assert result.n_calls == problem.model.n_calls - before <= 1000


def test_stratification_beats_plain_directions_when_one_orthant_fails():
    problem = normal_problem(diagonal, d=4, above=3)
    plain, stratified = (
        np.mean([method(random_state=seed).fit(problem).estimate().std_error for seed in range(3)])
        for method in (uq.DirectionalSampling, ADS)
    )
    assert stratified < 0.8 * plain


@pytest.mark.parametrize("options", [{"recycle": True}, {"n_steps": 4}, {"n_steps": 3, "recycle": True}])
def test_recycling_and_several_learning_steps(options):
    estimator = ADS(random_state=0, **options).fit(normal_problem(lambda X: X @ [1, -1, 1], d=3, above=5))
    assert len(estimator.history_) == estimator.n_steps - 1
    assert estimator.orthants_[estimator.allocation_.argmax()].tolist() == [1, -1, 1]
    result = estimator.estimate()
    assert_near(result, sf(5 / np.sqrt(3)), at_most=0.05)
    assert estimator.recycle == (result.diagnostics["n_rays"] > 1000)


@pytest.mark.parametrize("dim", [6, 12])
def test_the_three_inputs_that_matter_rank_first(dim):
    inputs = uq.Inputs({"fixed": 1.0, **{f"v{k}": stats.norm() for k in range(dim)}})
    estimator = ADS(random_state=0).fit(uq.Problem(lambda X: X[:, 2] - X[:, 4] + X[:, 5], inputs, above=4))
    assert sorted(estimator.ranking_[:3]) == estimator.stratified_inputs_ == ["v1", "v3", "v4"]
    assert estimator.influence_[0] == 0
    assert_near(estimator.estimate(), sf(4 / np.sqrt(3)))


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        (uq.LineSampling, "direction", [0, 0]),
        (uq.LineSampling, "direction", [1, 0, 0]),
        (uq.LineSampling, "design", "lhs"),
        (uq.DirectionalSampling, "search_step", 0),
        (ADS, "n_steps", 1),
        (ADS, "n_stratified", 3),
        (ADS, "learning_share", 1),
    ],
)
def test_bad_options_are_named(method, name, value):
    with pytest.raises(ValueError, match=name):
        method(**{name: value}).fit(normal_problem(diagonal, above=3))


def test_noise_that_hides_roots_is_flagged():
    def model(X):
        return X[:, 0] + 0.3 * stats.norm.ppf(np.clip(1e6 * X.sum(axis=1) % 1, 1e-12, None))

    with pytest.warns(uq.ReliabilityWarning, match="noisy"):
        uq.LineSampling(direction=[1, 0], random_state=0).fit(normal_problem(model, above=4)).estimate()


def test_slight_noise_is_not_flagged():
    problem = normal_problem(lambda X: X[:, 0] + 1e-3 * np.sin(1e6 * X.sum(axis=1)), above=3)
    result = uq.DirectionalSampling(budget=2000, random_state=0).fit(problem).estimate()
    assert result.reliable
    assert_near(result, sf(3), at_most=0.1)


def test_lines_cross_a_stepped_output_of_many_inputs():
    problem = normal_problem(lambda X: np.floor(diagonal(X)), d=20, above=4)
    assert_near(uq.LineSampling(random_state=0).fit(problem).estimate(), sf(4), at_most=0.03)
