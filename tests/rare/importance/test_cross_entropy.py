"""The default CrossEntropy: accuracy, true intervals, diagnostics and awkward models."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import uqlearn as uq
from tests.contract import ProbabilityContract, assert_near, diagonal, normal_problem

norm = stats.norm


def fitted(problem, budget=4000, random_state=0, **options):
    return uq.CrossEntropy(budget=budget, random_state=random_state, **options).fit(problem)


def rotation(dim, n_directions):
    return np.linalg.qr(np.random.default_rng(dim).standard_normal((dim, n_directions))).Q


def rotated(func, dim, n_directions, **event):
    basis = rotation(dim, n_directions)
    return normal_problem(lambda X: func(X @ basis), dim, **event)


class TestDefault(ProbabilityContract):
    estimator = uq.CrossEntropy(budget=1500)


@pytest.mark.parametrize(
    ("name", "at_most"),
    [
        ("linear-300", 0.005),
        ("deep-10", 0.005),
        ("needle-rotated-30", 0.015),
        ("four-branch-50", 0.03),
        ("bowl-100", 0.03),
        ("flood-8", 0.025),
        ("ackley-30", 0.1),
    ],
)
def test_the_catalogue_is_solved_precisely(name, at_most):
    benchmark = uq.problems.load(name)
    result = fitted(benchmark.problem, 8000).estimate()
    assert_near(result, benchmark.probability, at_most=at_most)
    assert result.reliable
    assert result.n_calls == 8000


@pytest.mark.parametrize(
    ("name", "at_most"), [("four-branch-2", 0.1), ("linear-30", 0.07), ("oscillator-6", 0.15)]
)
def test_a_small_budget_scales_the_levels_down(name, at_most):
    benchmark = uq.problems.load(name)
    result = fitted(benchmark.problem, 1000).estimate()
    assert_near(result, benchmark.probability, at_most=at_most)
    assert result.diagnostics["learning_calls"] <= 700


def noisy(Z):
    """The last digits of a second coordinate are noise that no regression can learn."""
    return Z[:, 0] + 0.3 * special.ndtri(np.clip(1e6 * Z[:, 1] % 1, 1e-12, None))


BETAS = np.array([3.7, 3.8, 3.9, 4.0, 4.1])
AWKWARD = {
    "series": (rotated(lambda Z: Z - BETAS, 20, 5, above=0, system="any"), 1 - norm.cdf(BETAS).prod(), 0.03),
    "series of few inputs": (
        normal_problem(lambda X: (X - BETAS).max(axis=1), 5, above=0),
        1 - norm.cdf(BETAS).prod(),
        0.02,
    ),
    "parallel": (
        rotated(lambda Z: Z * [1, 1e3, 1e-3], 12, 3, above=[2, 2e3, 2e-3], system="all"),
        norm.sf(2) ** 3,
        0.08,
    ),
    "band": (rotated(lambda Z: Z[:, 0], 30, 1, above=4, below=-4.3), norm.sf([4, 4.3]).sum(), 0.02),
    "saddle": (
        rotated(lambda Z: Z[:, 0] * Z[:, 1], 15, 2, above=7),
        integrate.quad(special.k0, 7, np.inf)[0] / np.pi,
        0.03,
    ),
    "shell": (normal_problem(lambda X: (X**2).sum(axis=1), 40, above=stats.chi2(40).isf(1e-5)), 1e-5, 0.03),
    "noisy": (rotated(noisy, 12, 2, above=3.5), norm.sf(3.5 / np.hypot(1, 0.3)), 0.12),
    "stepped": (normal_problem(lambda X: np.floor(X[:, 0]), 12, above=3), norm.sf(3), 0.05),
    "pass or fail": (normal_problem(lambda X: diagonal(X) > 3.5, 3, above=1), norm.sf(3.5), 0.05),
    "skewed": (normal_problem(lambda X: np.exp(5 * diagonal(X)), 20, above=np.exp(20)), norm.sf(4), 0.05),
    "correlated lognormals": (
        uq.Problem(
            lambda X: X.prod(axis=1),
            uq.Inputs([stats.lognorm(0.2)] * 10, uq.GaussianCopula(0.8 * np.eye(10) + 0.2)),
            above=np.exp(4.5 * 0.2 * np.sqrt(10 + 0.2 * 90)),
        ),
        norm.sf(4.5),
        0.03,
    ),
    "discrete": (
        uq.Problem(lambda X: X.sum(axis=1), [stats.poisson(2)] * 4, above=22),
        stats.poisson(8).sf(21),
        0.08,
    ),
    "one input": (normal_problem(lambda X: X[:, 0], 1, below=-5), norm.sf(5), 0.01),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_problems_unlike_the_catalogue(name):
    problem, truth, at_most = AWKWARD[name]
    assert_near(fitted(problem).estimate(), truth, at_most=at_most)


def test_directions_span_what_drives_failure():
    sampler = fitted(rotated(lambda Z: Z[:, 0] - 3 * Z[:, 1] ** 2, 40, 2, above=3))
    assert np.allclose(sampler.directions_ @ sampler.directions_.T, np.eye(2))
    assert np.allclose(np.abs(sampler.directions_ @ rotation(40, 2)), np.eye(2), atol=0.1)
    assert sampler.directions_[0] @ rotation(40, 2)[:, 0] > 0


def test_directions_have_a_zero_for_a_constant():
    problem = uq.Problem(lambda X: X[:, 0] + X[:, 2], [2.0, norm(), norm()], above=5)
    first = fitted(problem, 1500).directions_[0]
    assert first[0] == 0
    assert first == pytest.approx([0, 0, 1], abs=0.1)


def test_failure_samples_fail_and_follow_the_conditional_law():
    sampler = fitted(normal_problem(lambda X: X[:, 0], 3, above=3))
    sampler.estimate()
    assert sampler.failure_samples_[:, 0].min() >= 3
    mean = sampler.failure_weights_ @ sampler.failure_samples_
    assert mean[0] == pytest.approx(norm.pdf(3) / norm.sf(3), abs=0.03)
    assert mean[1:] == pytest.approx(0, abs=0.15)


def test_history_convergence_and_diagnostics_describe_the_run():
    sampler = fitted(normal_problem(diagonal, 4, above=5))
    result = sampler.estimate()
    history, figures = sampler.history_, result.diagnostics
    assert history[0]["threshold"] < history[-1]["threshold"] == 0
    assert (figures["n_levels"], figures["learning_calls"]) == (len(history), history[-1]["n_calls"])
    assert sampler.convergence_[-1] == {"n_calls": 4000, "value": result.value, "interval": result.interval}
    weights = np.exp(sampler.log_weights_)
    assert figures["effective_sample_size"] == pytest.approx(weights.sum() ** 2 / (weights @ weights))
    assert figures["largest_weight_share"] == pytest.approx(weights.max() / weights.sum())


def test_batch_size_caps_the_calls_and_leaves_the_result_alone():
    sizes = []

    def model(X):
        sizes.append(len(X))
        return diagonal(X)

    result = fitted(normal_problem(model, above=3), 1000, batch_size=32).estimate()
    assert max(sizes) == 32
    assert result == fitted(normal_problem(diagonal, above=3), 1000).estimate()


def test_a_plateau_that_cannot_be_left_is_named():
    sampler = fitted(normal_problem(lambda X: np.minimum(X[:, 0], 1), above=2), 1500)
    with pytest.warns(uq.ReliabilityWarning, match="plateau of the output, 1 short"):
        result = sampler.estimate()
    assert result.value == 0 < result.interval[1] < 0.05
    assert result.diagnostics["n_stalled_levels"] > 0


def test_a_budget_too_small_for_the_dimension_is_named():
    with pytest.warns(uq.ReliabilityWarning, match="too small .* 200 inputs"):
        assert not fitted(normal_problem(diagonal, 200, above=3), 500).estimate().reliable


def test_several_modes_on_a_thin_budget_are_flagged_and_one_mode_is_not():
    with pytest.warns(uq.ReliabilityWarning, match="all the failure modes.*Raise it to 2,500"):
        fitted(uq.problems.load("four-branch-50").problem, 1500).estimate()
    assert fitted(uq.problems.load("parabola-50").problem, 1500).estimate().reliable


def test_levels_that_run_out_are_named():
    with pytest.warns(uq.ReliabilityWarning, match="2 levels did not converge"):
        result = fitted(normal_problem(diagonal, above=30), 1000, max_levels=2).estimate()
    assert result.value == 0 < result.interval[1]
