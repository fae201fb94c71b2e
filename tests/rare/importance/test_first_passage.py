"""First passage: from the whole response, and from its peak alone."""

import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.contract import assert_near, normal_problem, quietly

sf = stats.norm.sf
# Sixty independent instants, each of which depends on all of eighty inputs.
MIXING = np.linalg.qr(np.random.default_rng(0).standard_normal((80, 60))).Q


def sampled(problem, budget=4000, **options):
    return quietly(uq.CrossEntropy(budget=budget, random_state=0, **options), problem)


@pytest.mark.parametrize(
    ("shape", "limits", "truth"),
    [
        (lambda z: z, {"above": 5, "below": -5}, 120 * sf(5)),
        (lambda z: 7 + z, {"above": 12, "below": 2.3}, 60 * (sf(5) + sf(4.7))),
        (lambda z: 1e-9 * z, {"below": -5e-9}, 60 * sf(5)),
        (lambda z: z + 0.02 * z**3, {"above": 7.5, "below": -7.5}, 120 * sf(5)),
        (lambda z: np.tanh(z / 6), {"above": np.tanh(5 / 6)}, 60 * sf(5)),
    ],
    ids=["band", "uneven band", "one side", "softening", "stiffening"],
)
def test_every_instant_of_a_response_gets_its_share(shape, limits, truth):
    problem = normal_problem(lambda X: shape(X @ MIXING), 80, system="any", **limits)
    result = sampled(problem)
    assert_near(result, truth, at_most=0.15)
    assert result.reliable and result.n_calls == problem.model.n_calls == 4000


def test_a_hardening_oscillator():
    def displacements(U):
        (position, velocity), path = np.zeros((2, len(U))), U.T.copy()
        for row in path:
            for _ in range(4):
                velocity += 0.05 * (row - 0.2 * velocity - position * (1 + 0.3 * position**2))
                position += 0.05 * velocity
            row[:] = position
        return path.T

    result = sampled(normal_problem(displacements, 100, above=2.4, below=-2.4, system="any"), 8000)
    assert_near(result, uq.problems.load("duffing-100").probability, at_most=0.35)
    assert result.method == "CrossEntropy"


def test_outputs_that_no_plane_describes_are_left_to_the_usual_levels():
    problem = normal_problem(lambda X: (X @ MIXING) ** 2, 80, above=16, system="any")
    result = sampled(problem, 8000)
    assert_near(result, 1 - (1 - 2 * sf(4)) ** 60, at_most=0.4)
    assert result.n_calls == problem.model.n_calls == 8000


def test_one_even_output_among_linear_ones_is_not_lost():
    def response(X):
        return np.column_stack([X[:, 1:], (X[:, 0] ** 2 - 1) * 4.2 / (3.4**2 - 1)])

    result = sampled(normal_problem(response, 21, above=4.2, system="any"), 8000)
    assert_near(result, 20 * sf(4.2) + 2 * sf(3.4), at_most=0.3)


def test_crashes_and_a_limit_state_pass_through():
    def response(X):
        return {"sway": np.where(X[:, :1] > 3, np.nan, X[:, 1:] @ MIXING)}

    problem = normal_problem(
        response, 81, limit_state=lambda sway: sway / 5, above=1, below=-1, system="any", on_error="safe"
    )
    assert_near(sampled(problem), 120 * sf(5) * sf(-3), at_most=0.06)


def test_a_peak_in_many_inputs_goes_on_with_markov_moves_and_is_not_zero():
    result = sampled(normal_problem(lambda X: np.abs(X).max(axis=1), 400, above=5.5), 5000)
    assert "Markov moves" in result.method
    assert 1 / 10 < result.value / (800 * sf(5.5)) < 10
