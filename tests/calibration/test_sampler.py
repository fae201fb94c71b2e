"""Posteriors that are thin, curved or in several pieces."""

import numpy as np
import pytest
from scipy import optimize, stats

import uqlearn as uq


def sampled(*arguments, budget=10_000, **options):
    problem = uq.CalibrationProblem(*arguments, **options)
    return uq.BayesianCalibration(surrogate=None, budget=budget, random_state=0).fit(problem)


@pytest.mark.parametrize("noise", [2.0, stats.loguniform(1e-3, 1e3)])
def test_a_needle_under_wide_priors_is_found(noise):
    x, truth = np.linspace(50, 125, 16), np.array([0.005, 6000, 340])

    def model(X):
        return X[:, :1] * np.exp(X[:, 1:2] / (x + X[:, 2:]))

    observed = model(truth[np.newaxis])[0] + 2 * np.random.default_rng(1).standard_normal(16)
    best, covariance = optimize.curve_fit(lambda _, *b: model(np.array([b]))[0], x, observed, truth)
    calibration = sampled(
        model, list(map(stats.uniform, truth / 3, 3 * truth)), observed, noise, budget=20_000
    )
    result, std = calibration.estimate(), np.sqrt(covariance.diagonal())
    assert result.reliable and np.all(np.abs([*calibration.best_fit_.values()] - best) < 0.05 * std)
    assert np.all(np.abs(result.value - best) < 0.3 * std)
    # Now and then one point in Student's tail weighs much, and the reported error must then own up to it.
    tolerance = 0.03 + 2 * np.max(result.std_error / result.std)
    assert noise == 2 or result.std == pytest.approx(std * np.sqrt(13 / 11), rel=tolerance)


def test_a_thin_ridge_is_followed_to_its_ends_and_its_parameters_are_named():
    prior = {"a": stats.uniform(0.5, 4), "c": stats.norm(), "b": stats.uniform(0.5, 4), "idle": stats.norm()}
    calibration = sampled(
        lambda a, b, c, idle: np.column_stack([a * b, c]), prior, [3, 1], 0.001, budget=20_000
    )
    # Along the ridge the density goes as 1/a, from 3/4.5 to 4.5.
    result, span = calibration.estimate(), np.log(6.75)
    assert result.reliable and result.value[[0, 2]] == pytest.approx((4.5 - 2 / 3) / span, abs=0.06)
    assert result.log_evidence == pytest.approx(np.log(span / 16 * stats.norm.pdf(1)), abs=0.04)
    assert result.confounded == (("a", "b"),) and "cannot tell a and b apart" in str(result)
    assert uq.plot.pairs(calibration, names=["a", "b", "c"]).shape == (3, 3)


def test_eight_separate_modes_keep_their_weights():
    roots = np.sqrt([1, 0.5, 2])
    result = sampled(lambda X: X**2, [stats.norm(0.2, 1)] * 3, roots**2, 0.002).estimate()
    assert result.reliable and result.value == pytest.approx(roots * np.tanh(0.2 * roots), abs=0.03)


def test_rounded_outputs_do_not_mislead_the_search():
    result = sampled(
        lambda X: np.round(X @ [[1, 1], [1, -1]], 3), [stats.norm()] * 2, [2, 1], 0.01
    ).estimate()
    assert result.reliable and result.value == pytest.approx([1.5, 0.5], abs=1e-3)
    assert result.std == pytest.approx(0.01 / np.sqrt(2), rel=0.05)


def test_the_best_fit_is_the_mode_in_the_parameters_own_units():
    calibration = sampled(lambda k: np.log(k), {"k": stats.lognorm(1)}, [1.0], 1.0, budget=1000)
    assert calibration.best_fit_ == {"k": pytest.approx(1, abs=0.02)}


@pytest.mark.parametrize("ripple", [1, 0])
def test_a_search_that_may_have_failed_does_not_blame_the_model(ripple):
    def model(X):
        # Only a millionth of the prior explains the measurement, and nothing leads there.
        return ripple * (np.sin(9 * X[:, 0]) + np.cos(7 * X[:, 1])) + 9 * (np.abs(X[:, 0]) < 1e-6)

    with pytest.warns(uq.ReliabilityWarning, match="too unsure"):
        result = sampled(model, [stats.norm()] * 2, [9.0], 0.5, budget=3000).estimate()
    assert "unexplained_data" not in result.causes


def test_a_surrogate_that_fails_its_check_does_not_blame_the_model():
    problem = uq.CalibrationProblem(
        lambda X: np.sin(300 * X * [1, 1.7, 2.9]), [stats.norm()], [0.5, 0.8, 1], 0.01
    )
    with pytest.warns(uq.ReliabilityWarning):
        result = (
            uq.BayesianCalibration(budget=20, surrogate=uq.WarpedKriging(), random_state=0)
            .fit(problem)
            .estimate()
        )
    assert "unexplained_data" not in result.causes
