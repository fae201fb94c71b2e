"""Diagnostics and transforms of weights, and the level rules that set them."""

import numpy as np
import pytest
from scipy import stats

from uqlearn import GaussianMixtureProposal, WeightedSample
from uqlearn._support.numerics import effective_sample_size
from uqlearn.sampling._levels import PooledLevels, QuantileLevels, SmoothLevels
from uqlearn.sampling._pareto import tail_index
from uqlearn.sampling._reach import unreached_share
from uqlearn.sampling._weights import clipped, tempered
from uqlearn.sampling.proposals._gaussian import standard_logpdf

LOG_WEIGHTS = np.append(np.random.default_rng(0).normal(0, 4, 500), -np.inf)


def level(func):
    U = np.random.default_rng(0).standard_normal((2000, 1))
    return WeightedSample(U, np.zeros(2000), func(U[:, 0]))


@pytest.mark.parametrize("shape", [-0.3, 0.3, 0.9])
def test_the_tail_index_recovers_a_pareto_shape(shape):
    weights = stats.genpareto(shape).rvs(100_000, random_state=0)
    assert tail_index(np.log(weights)) == pytest.approx(shape, abs=0.2)


def test_the_tail_index_of_few_or_equal_weights():
    assert np.isnan(tail_index(np.arange(10.0)))
    assert tail_index(np.zeros(100)) == 0


def test_clipping_levels_the_largest_weights_only():
    result = clipped(LOG_WEIGHTS, 20)
    assert np.sum(result == result.max()) == 20
    assert np.sum(result != LOG_WEIGHTS) == 19


def test_tempering_reaches_the_effective_size_and_keeps_zeros():
    result = tempered(LOG_WEIGHTS, 100)
    assert effective_sample_size(result) == pytest.approx(100)
    assert result[-1] == -np.inf


@pytest.mark.parametrize("dim", [1, 3, 12])
def test_the_unreached_share_is_a_fair_lower_bound_on_what_a_thin_proposal_misses(dim):
    rng = np.random.default_rng(0)
    failures = rng.standard_normal((2000, dim))
    failures[:, 0] = stats.truncnorm(3, np.inf).rvs(2000, random_state=rng)

    def share(std):
        proposal = GaussianMixtureProposal(3.1 * np.eye(1, dim), np.diag([std**2, *np.ones(dim - 1)]))
        missed = standard_logpdf(failures) - proposal.logpdf(failures) > np.log(0.1)
        return unreached_share(proposal, failures, np.full(2000, 1 / 2000), np.log(0.1)), missed.mean()

    found, missed = share(0.05)
    assert 0.5 * missed < found < 1.25 * missed
    assert share(1.0)[0] == 0


def test_a_quantile_level_keeps_the_elite():
    aim = QuantileLevels(0.1).aim(level(lambda u: u - 4))
    assert aim.sample.effective_size == pytest.approx(200, abs=1.5)
    assert aim.record["threshold"] == pytest.approx(stats.norm.isf(0.1) - 4, abs=0.15)
    assert not aim.reached
    assert QuantileLevels(0.1).aim(level(lambda u: u - 1)).reached


def test_a_smooth_level_has_the_target_variation():
    weights = SmoothLevels(1.5).aim(level(lambda u: u - 4)).sample.weights
    assert stats.variation(weights) == pytest.approx(1.5, rel=0.01)


@pytest.mark.parametrize("smooth", [True, False])
def test_a_pooled_level_ignores_any_rising_transform_of_the_output(smooth):
    rule = PooledLevels(100, smooth)
    plain, warped = rule.aim(level(lambda u: u - 4)), rule.aim(level(lambda u: np.sinh(9 * (u - 4))))
    assert 100 <= plain.sample.effective_size + 1e-6 < 200
    assert warped.sample.weights == pytest.approx(plain.sample.weights, abs=1e-9)


@pytest.mark.parametrize("rule", [QuantileLevels(0.1), SmoothLevels(1.5), PooledLevels(100)])
def test_a_flat_output_stalls_every_rule(rule):
    aim = rule.aim(level(lambda u: 0 * u - 1))
    assert aim.record["stalled"]
    assert not aim.reached
