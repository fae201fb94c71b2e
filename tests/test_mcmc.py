import numpy as np
import pytest
from scipy import signal, stats

import uqlearn as uq
from uqlearn import mcmc


def standard_normal(X):
    return -(X**2).sum(axis=1) / 2


@pytest.mark.parametrize("memory", [0.0, 0.9, -0.3])
def test_effective_size_of_an_autoregression(memory):
    draws = signal.lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(4, 20_000)))
    truth = draws.size * (1 - memory) / (1 + memory)
    assert mcmc.effective_sample_size(draws) == pytest.approx(truth, rel=0.15)
    assert mcmc.effective_sample_size(np.exp(5 * draws)) == pytest.approx(truth, rel=0.15)


def test_r_hat_sees_location_spread_and_drift():
    noise = np.random.default_rng(0).normal(size=(2, 2000))
    draws = np.stack(
        [noise, noise + np.c_[[0, 1]], noise * np.c_[[1, 4]], noise + np.linspace(0, 3, 2000)], 2
    )
    mixed, *unmixed = mcmc.r_hat(draws)
    assert mixed < 1.01
    assert min(unmixed) > 1.1
    assert np.isnan(mcmc.r_hat(np.ones(10)))
    with pytest.raises(ValueError, match="draws"):
        mcmc.r_hat(np.zeros((100, 2)))


def test_the_random_walk_learns_wild_scales_and_a_strong_correlation():
    scales, centre = np.array([1e-6, 1e6, 1.0]), np.array([1e-5, -3e6, 20])
    law = stats.multivariate_normal(cov=[[1, 0.98, 0], [0.98, 1, 0], [0, 0, 1]])
    chains = mcmc.metropolis_hastings(
        lambda X: law.logpdf((X - centre) / scales), np.zeros(3), random_state=0
    )
    Z = (chains.samples - centre) / scales
    assert chains.reliable
    assert chains.effective_sample_size.min() > 300
    assert np.all(np.abs(Z.mean(axis=0)) < 4.5 / np.sqrt(chains.effective_sample_size))
    assert np.cov(Z.T) == pytest.approx(law.cov, abs=0.25)
    assert "R-hat" in repr(chains)


def test_an_asymmetric_proposal_is_corrected_for():
    def multiply(X, rng):
        log_factor = rng.normal(size=X.shape)
        return X * np.exp(log_factor), log_factor

    chains = mcmc.metropolis_hastings(
        lambda x: 2 * np.log(x[0]) - x[0], 1.0, proposal=multiply, vectorized=False, random_state=0
    )
    assert chains.samples.mean() == pytest.approx(3, abs=0.2)


def test_chains_caught_in_different_modes_are_flagged():
    with pytest.warns(uq.ReliabilityWarning, match="disagree"):
        chains = mcmc.metropolis_hastings(
            lambda X: standard_normal(np.abs(X) - 50), [[-50], [50]], 300, random_state=0
        )
    assert not chains.reliable


@pytest.mark.parametrize(
    ("log_density", "options", "message"),
    [
        (lambda X: np.full(len(X), -np.inf), {}, "start"),
        (lambda X: np.full(len(X), np.nan), {}, "-inf outside"),
        (lambda x: -np.sum(x**2), {}, "vectorized=False"),
        (standard_normal, {"n": 10**12}, "Lower n"),
        (standard_normal, {"proposal": lambda X, rng: X}, "proposal must return"),
    ],
)
def test_bad_arguments_are_named(log_density, options, message):
    with pytest.raises(ValueError, match=message):
        mcmc.metropolis_hastings(log_density, [0.0, 0.0], **options)


def test_gibbs_with_a_block_recovers_a_beta_binomial():
    conditionals = [
        lambda x, rng: rng.binomial(5, x[2], size=2),
        lambda x, rng: rng.beta(2 + x[0] + x[1], 14 - x[0] - x[1]),
    ]
    chains = mcmc.gibbs(conditionals, [0, 0, 0.5], random_state=0)
    assert chains.samples.mean(axis=0) == pytest.approx([5 / 3, 5 / 3, 1 / 3], rel=0.07)
    with pytest.raises(ValueError, match="drew 2 coordinates"):
        mcmc.gibbs(conditionals[:1], [0, 0, 0.5])


@pytest.mark.parametrize("proposal", [stats.cauchy(), uq.Inputs([stats.cauchy()])])
def test_rejection_is_exact_and_checks_its_bound(proposal):
    log_bound = np.log(2 * np.pi) - 0.5
    X = mcmc.rejection(standard_normal, proposal, 5000, log_bound=log_bound, random_state=0)
    assert X.shape == (5000, 1)
    assert stats.kstest(X[:, 0], "norm").pvalue > 1e-4
    with pytest.raises(ValueError, match="too low"):
        mcmc.rejection(standard_normal, proposal, 100, log_bound=0)
    with pytest.raises(ValueError, match="budget=1000"):
        mcmc.rejection(standard_normal, proposal, 100, log_bound=30, budget=1000)
