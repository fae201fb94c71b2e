from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern

import uqlearn as uq
from uqlearn.surrogates.kriging._likelihood import Likelihood, Setting

PEERS = {
    "matern12": lambda lengths: Matern(lengths, nu=0.5),
    "matern32": lambda lengths: Matern(lengths, nu=1.5),
    "matern52": lambda lengths: Matern(lengths, nu=2.5),
    "squared_exponential": RBF,
}


def wave(X):
    return np.sin(5 * X[:, 0]) / (1 + X[:, 1])


def points(n, dim=2, seed=0):
    return uq.Inputs([stats.uniform()] * dim).sample(n, "lhs", random_state=seed)


@pytest.mark.parametrize("kernel", PEERS)
def test_with_fixed_lengths_it_is_scikit_learns_process(kernel):
    X, new, lengths = points(15), points(6, seed=1), [0.2, 0.4]
    ours = uq.Kriging(kernel=kernel, length_scale=lengths, optimize=False, noise=0).fit(X, wave(X))
    # A constant of huge variance stands in for the unknown mean.
    peer = GaussianProcessRegressor(PEERS[kernel](lengths) + ConstantKernel(1e6), optimizer=None, alpha=0)
    mean, covariance = ours.predict(new, return_cov=True)
    peer_mean, peer_covariance = peer.fit(X, wave(X)).predict(new, return_cov=True)
    assert ours.length_scale_ == pytest.approx(lengths)
    assert mean == pytest.approx(peer_mean, abs=1e-5)
    assert covariance / covariance.trace() == pytest.approx(
        peer_covariance / peer_covariance.trace(), abs=1e-5
    )
    assert np.sqrt(covariance.diagonal()) == pytest.approx(ours.predict(new, return_std=True)[1])


@pytest.mark.parametrize("kernel", PEERS)
@pytest.mark.parametrize("known_noise", [None, np.linspace(0.01, 0.1, 25)])
def test_the_gradient_of_the_likelihood_matches_finite_differences(kernel, known_noise):
    X = points(25)
    likelihood = Likelihood(X, np.column_stack([np.ones(25), X[:, 1]]), wave(X), known_noise)
    setting = Setting(kernel, np.log([0.3, 0.7]), log_noise=-2.0)

    def loss(position):
        return likelihood.at(replace(setting, log_lengths=position[:2], log_noise=position[2])).loss

    gradient, _ = likelihood._derivatives(likelihood.evaluate(setting))
    assert gradient[:3] == pytest.approx(optimize.approx_fprime(setting.position[:3], loss, 1e-6), abs=1e-3)


def test_the_lengths_of_a_sampled_process_are_recovered():
    X, lengths = points(250), np.array([0.15, 0.6])
    y = np.linalg.cholesky(Matern(lengths, nu=2.5)(X)) @ np.random.default_rng(0).normal(size=len(X))
    kriging = uq.Kriging().fit(X, y)
    assert (kriging.kernel_, kriging.noise_) == ("matern52", 0)
    assert kriging.length_scale_ == pytest.approx(lengths, rel=0.4)


@pytest.mark.parametrize("n", [60, 500])
def test_an_exact_model_is_interpolated_and_an_idle_input_switched_off(n):
    X, new = points(n, 3), points(2000, 3, seed=1)
    kriging = uq.Kriging().fit(X, wave(X))
    assert kriging.predict(X) == pytest.approx(wave(X), abs=1e-4)
    assert kriging.length_scale_[2] > 100 * kriging.length_scale_[0]
    assert kriging.score(new, wave(new)) > 1 - 1e-5


@pytest.mark.parametrize("model", [wave, lambda X: np.abs(X[:, 0] - X[:, 1]) + X[:, 2] ** 2])
def test_bands_cover_over_designs(model):
    new, covered = points(1000, 3, seed=100), []
    for X in (points(50, 3, seed) for seed in range(10)):
        mean, std = uq.Kriging().fit(X, model(X)).predict(new, return_std=True)
        covered.append(np.abs(mean - model(new)) < 1.96 * std)
    assert 0.88 < np.mean(covered) < 0.995


@pytest.mark.parametrize(("n", "dim"), [(35, 3), (60, 6)])
@pytest.mark.parametrize("seed", range(3))
def test_a_ripple_on_a_slope_is_not_taken_for_noise(n, dim, seed):
    def model(X):
        return X[:, 0] + 0.6 * np.sin(2 * X[:, 1]) + 0.3 * X[:, 2]

    X, new = 9 * points(n, dim, seed) - 4.5, 9 * points(500, dim, seed=100) - 4.5
    kriging = uq.Kriging().fit(X, model(X))
    assert kriging.noise_ == 0
    assert kriging.score(new, model(new)) > 1 - 1e-4


def test_a_kink_gets_a_rougher_kernel_than_a_wave():
    X = points(100)
    assert uq.Kriging().fit(X, wave(X)).kernel_ == "squared_exponential"
    assert uq.Kriging().fit(X, np.abs(X[:, 0] - X[:, 1])).kernel_ != "squared_exponential"


@pytest.mark.parametrize("trend", ["constant", "linear", "quadratic"])
def test_leave_one_out_matches_refitting(trend):
    X = points(20)
    kriging = uq.Kriging(kernel="matern32", trend=trend, length_scale=0.3, optimize=False, noise=0)
    residuals, stds = kriging.fit(X, wave(X)).loo_residuals_, kriging.loo_std_
    ratios = []
    for row in range(5):
        rest = np.delete(X, row, axis=0)
        mean, std = kriging.fit(rest, wave(rest)).predict(X[[row]], return_std=True)
        assert residuals[row] == pytest.approx(wave(X)[row] - mean[0], abs=1e-9)
        ratios.append(std[0] / np.sqrt(kriging.process_variance_) / stds[row])
    assert ratios == pytest.approx([ratios[0]] * 5)


def test_a_trend_extrapolates():
    X = points(20)
    kriging = uq.Kriging(trend="quadratic").fit(X, X[:, 0] * X[:, 1] + 2 * X[:, 0])
    assert kriging.predict([[30.0, -10.0]]) == pytest.approx(-240)
    with pytest.raises(ValueError, match="6 terms"):
        kriging.fit(X[:5], X[:5, 0])


def test_crowded_and_repeated_points_and_a_constant_column_fit():
    x = np.concatenate([np.linspace(0, 1, 200), [0.0, 1 + 1e-12]])
    kriging = uq.Kriging().fit(np.column_stack([x, np.full(len(x), 3.3)]), np.sin(x))
    new = np.linspace(0, 1, 777)
    mean, std = kriging.predict(np.column_stack([new, np.full(len(new), 3.3)]), return_std=True)
    assert mean == pytest.approx(np.sin(new), abs=1e-6)
    assert np.all((std >= 0) & (std < 1e-5))
    assert 0 < kriging.nugget_ < 1e-10


@pytest.mark.parametrize("noise", ["auto", "fit"])
def test_noise_is_found(noise):
    X = points(200)
    kriging = uq.Kriging(noise=noise).fit(X, wave(X) + 0.1 * np.random.default_rng(0).normal(size=200))
    assert np.sqrt(kriging.noise_) == pytest.approx(0.1, rel=0.2)
    assert np.std(kriging.predict(X) - wave(X)) < 0.05


def test_given_noise_discounts_the_noisy_runs_and_is_left_out_of_the_error_bar():
    X, variances = points(120), np.tile([1e-4, 1.0], 60)
    y = wave(X) + np.sqrt(variances) * np.random.default_rng(0).normal(size=120)
    mean, std = uq.Kriging(noise=variances).fit(X, y).predict(X, return_std=True)
    assert np.std(mean - wave(X)) < 0.02
    assert 0.4 < np.std((mean - wave(X)) / std) < 1.6


def test_each_output_may_have_its_own_given_noise():
    X = points(30)
    fitted = uq.Kriging(noise=[0, 0.1]).fit(X, np.column_stack([wave(X)] * 2)).predict(X)
    assert fitted[:, 0] == pytest.approx(wave(X), abs=1e-4)
    assert fitted[:, 1] == pytest.approx(uq.Kriging(noise=0.1).fit(X, wave(X)).predict(X))


def test_samples_have_the_predicted_mean_and_covariance():
    X, new = points(8), points(3, seed=1)
    kriging = uq.Kriging().fit(X, wave(X))
    mean, covariance = kriging.predict(new, return_cov=True)
    samples = kriging.sample_y(new, 20_000, random_state=np.random.default_rng(0))
    assert samples.mean(axis=1) == pytest.approx(mean, abs=0.04 * np.sqrt(covariance.max()))
    assert np.cov(samples) == pytest.approx(covariance, abs=0.05 * covariance.max())
    kriging.fit(X, np.column_stack([wave(X), X[:, 0]]))
    assert kriging.sample_y(new, 4).shape == (3, 2, 4)
    assert kriging.predict(new, return_cov=True)[1].shape == (3, 3, 2)
    with pytest.raises(ValueError, match="too large"):
        kriging.sample_y(np.zeros((20_000, 2)))


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_inducing_points_use_every_run(noise):
    X, new, rng = points(3000), points(2000, seed=1), np.random.default_rng(0)
    y, new_y = (wave(part) + noise * rng.normal(size=len(part)) for part in (X, new))
    kriging = uq.Kriging(max_points=100, kernel="matern52", length_scale=[1, 3], optimize=False).fit(X, y)
    mean, std = kriging.predict(new, return_std=True)
    assert np.std(mean - wave(new)) < 1e-3 + noise / 5
    assert np.mean(np.abs(mean - new_y) < 1.96 * std) > 0.88
    assert np.std(kriging.loo_residuals_) == pytest.approx(np.std(mean - new_y), rel=0.5)


def test_pc_kriging_beats_both_its_parts_on_a_polynomial_with_a_bump():
    def model(X):
        return 20 * np.sum((X[:, 1:] - 0.5) ** 3, axis=1) + np.exp(-200 * (X[:, 0] - 0.4) ** 2)

    X, new = points(100, 6), points(1000, 6, seed=1)
    parts = [
        1 - part.fit(X, model(X)).score(new, model(new))
        for part in (uq.Kriging(), uq.PolynomialChaos(degree=3, method="adaptive"))
    ]
    assert 1 - uq.PCKriging(degree=3).fit(X, model(X)).score(new, model(new)) < min(parts)
