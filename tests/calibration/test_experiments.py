"""Noise of several parts, tests at their own settings, model error, and a likelihood's own parameters."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import uqlearn as uq
from tests.calibration.test_calibration import assert_matches, exact
from tests.contract import assert_near
from uqlearn.core import quietly

T = np.array([0, 0.3, 0.4, 1, 1.2, 1.9, 2, 2.6, 3.5, 4])
LINE, PLANE = np.column_stack([np.ones(10), T]), {"level": stats.norm(), "slope": stats.norm()}
LOADS = np.array([0.5, 1.25, 1.25, 2, 3, 4.5])
TESTS = {"load": LOADS, "sag": np.array([0.9, 1.4, 1.5, 1.8, 2.7, 3.6])}


def sampled(problem, budget=3000):
    return uq.BayesianCalibration(surrogate=None, budget=budget, random_state=0).fit(problem)


def emulated(problem, budget=46):
    options = {"budget": budget, "batch_size": 11, "random_state": 0}
    return uq.BayesianCalibration(surrogate=uq.WarpedKriging(), **options).fit(problem)


def line(level, slope, load):
    return level + slope * load


def decay(distances, length):
    return np.exp(-np.abs(np.subtract.outer(distances, distances)) / length)


@pytest.mark.parametrize("noise", [uq.Noise(0.2, length=0.7), 0.04 * decay(T, 0.7)])
def test_correlated_series_with_different_gaps(noise):
    observed = LINE @ [0.5, -1] + 0.2 * np.random.default_rng(0).standard_normal((3, 10)) @ decay(T, 0.7) / 2
    observed[0, [0, 4]] = observed[2, 5:7] = np.nan
    problem = uq.CalibrationProblem(lambda X: X @ LINE.T, PLANE, observed, noise, coords={"t": T})
    calibration = sampled(problem, 6000)
    assert_matches(calibration.estimate(), *exact(observed, 0.04 * decay(T, 0.7), LINE))
    errors = calibration.replicates_ - calibration.predictions_
    assert np.cov(errors.T) == pytest.approx(0.04 * decay(T, 0.7), abs=0.008)


def test_noise_is_correlated_along_each_axis_of_a_map_and_within_each_series():
    north, east, rng = np.array([2.0, 0, 1]), T[:4], np.random.default_rng(0)
    slopes, covariance = rng.standard_normal((24, 2)), 0.09 * np.kron(decay(north, 2), decay(east, 2))
    observed = slopes @ [1, -1] + np.ravel(rng.multivariate_normal(np.zeros(12), covariance, 2))

    def model(X):
        return dict(zip("uv", np.hsplit(X @ slopes.T, 2), strict=True))

    coords = {"north": north, "east": east}
    result = sampled(
        uq.CalibrationProblem(model, PLANE, observed, uq.Noise(0.3, length=2), coords=coords)
    ).estimate()
    assert_matches(result, *exact(observed[np.newaxis], np.kron(np.eye(2), covariance), slopes))


def test_with_one_output_noise_is_correlated_from_test_to_test():
    problem = uq.CalibrationProblem(line, PLANE, TESTS, uq.Noise(0.1, length=2), settings="load")
    truth = exact(
        TESTS["sag"][np.newaxis], 0.01 * decay(np.arange(6), 2), np.column_stack([0 * LOADS + 1, LOADS])
    )
    assert_matches(sampled(problem, 20_000).estimate(), *truth)


def test_unknown_proportional_noise_and_length_against_quadrature():
    share, length, rng = stats.lognorm(0.5, scale=0.1), stats.lognorm(0.5), np.random.default_rng(0)
    observed = 2 * (1 + T) * (1 + 0.1 * np.linalg.cholesky(decay(T, 1)) @ rng.standard_normal(10))
    noise, z = uq.Noise(0.05, share, length), np.linspace(-4.5, 4.5, 41)
    a, b, c = (each.reshape(-1, 1) for each in np.meshgrid(np.linspace(1, 4, 61), z, z[::2], indexing="ij"))
    sizes = np.hypot(0.05, 0.1 * np.exp(b / 2) * a * (1 + T))
    covariances = sizes[:, None] * sizes[:, :, None] * decay(T, np.exp(c / 2)[:, None])
    residuals = (observed - a * (1 + T))[:, :, None]
    squares = np.sum(residuals * np.linalg.solve(covariances, residuals), axis=(1, 2))
    logs = -(squares + np.linalg.slogdet(2 * np.pi * covariances)[1]) / 2
    logs += np.ravel(stats.norm.logpdf(a, 2, 0.5) + stats.norm.logpdf(b) + stats.norm.logpdf(c))
    problem = uq.CalibrationProblem(
        lambda a: np.outer(a, 1 + T), {"a": stats.norm(2, 0.5)}, observed, noise, coords={"t": T}
    )
    result, weights = sampled(pickle.loads(pickle.dumps(problem)), 6000).estimate(), special.softmax(logs)
    assert result.log_evidence == pytest.approx(
        special.logsumexp(logs) + np.log(0.05 * 0.225 * 0.45), abs=0.05
    )
    assert result.value == pytest.approx(weights @ a[:, 0], abs=0.1 * result.std)
    assert result.noise == pytest.approx(weights @ np.exp(np.hstack([b, c]) / 2) * [0.1, 1], rel=0.04)


@pytest.mark.parametrize("fit", [emulated, lambda problem: sampled(problem, 20_000)])
def test_a_file_of_tests_and_predictions_at_new_settings(fit, tmp_path):
    pd.DataFrame(TESTS).to_csv(path := tmp_path / "tests.csv", index=False)
    problem = uq.CalibrationProblem(line, PLANE, path, 0.1, settings=["load"])
    calibration, new = fit(problem), np.array([[1, 0.8], [1, 4.0]])
    mean, covariance, _ = truth = exact(
        TESTS["sag"][np.newaxis], 0.01 * np.eye(6), np.column_stack([0 * LOADS + 1, LOADS])
    )
    assert_matches(result := calibration.estimate(), *truth)
    assert result.n_calls == problem.model.n_calls <= calibration.budget and not result.confounded
    assert list(calibration.best_fit_.values()) == pytest.approx(mean, abs=0.005)
    found, std = calibration.predict({"load": new[:, 1]}), np.sqrt(np.diag(new @ covariance @ new.T))
    assert found.reliable and found.n_calls == problem.model.n_calls - result.n_calls == 2000 * (
        fit is not emulated
    )
    assert found.value == pytest.approx(new @ mean, abs=0.01) and found.to_frame()["load"].tolist() == [
        0.8,
        4,
    ]
    assert np.ptp(found.credible_interval, axis=0) == pytest.approx(3.92 * std, rel=0.12)
    assert np.ptp(found.prediction_interval, axis=0) == pytest.approx(3.92 * np.hypot(std, 0.1), rel=0.12)
    if fit is emulated:
        with pytest.warns(uq.ReliabilityWarning, match="no run near"):
            assert calibration.predict({"load": 9}).causes == ("beyond_runs",)
        far = calibration.predict({"load": 9}, budget=100)
        assert far.reliable and far.n_calls == 100 and far.value == pytest.approx(mean @ [1, 9], abs=0.1)


def test_labels_and_whole_numbers_among_the_settings_stay_what_they_are():
    def model(k, bolts: int, steel):
        assert set(steel) <= {"mild", "hard"} and bolts.dtype.kind == "i"
        return {"slip": k * bolts + (steel == "hard"), "turn": k - bolts}

    table = {
        "steel": ["mild", "hard"] * 2,
        "bolts": [2, 4, 6, 6],
        "slip": [1, 3, np.nan, 4],
        "turn": [-1.5, -3.5, -5.5, np.nan],
    }
    calibration = emulated(
        uq.CalibrationProblem(model, {"k": stats.norm()}, table, 0.5, settings=["bolts", "steel"])
    )
    with quietly():
        result, found = calibration.estimate(), calibration.predict({"bolts": [3, 5], "steel": "hard"})
    assert result.value == pytest.approx(0.5 * 236 / 237, abs=0.01) and result.std == pytest.approx(
        237**-0.5, rel=0.1
    )
    assert found.value == pytest.approx(np.array([[2.5, -2.5], [3.5, -4.5]]), abs=0.1)
    assert calibration.predictions_.shape == (1000, 8) and calibration.observed_.shape == (1, 8)


def test_a_discrepancy_gives_honest_predictions_where_a_term_is_left_out():
    def truth(load):
        return 0.5 + 0.7 * load + 0.4 * np.sin(1.5 * load)

    loads, new = np.linspace(0, 5, 16), np.linspace(0.1, 4.9, 25)
    tests = {"load": loads, "sag": truth(loads) + 0.03 * np.random.default_rng(0).standard_normal(16)}
    options = {"noise": stats.lognorm(1, scale=0.1), "settings": ["load"]}
    with pytest.warns(uq.ReliabilityWarning, match="pattern.*discrepancy=True"):
        sampled(uq.CalibrationProblem(line, PLANE, tests, **options), 30_000).estimate()
    calibration = sampled(uq.CalibrationProblem(line, PLANE, tests, discrepancy=True, **options), 100_000)
    found = calibration.predict({"load": new})
    assert found.reliable and "trades off" in str(calibration.estimate())
    assert (
        np.mean((found.credible_interval[0] < truth(new)) & (truth(new) < found.credible_interval[1])) > 0.8
    )
    assert np.ptp(found.credible_interval, axis=0).mean() < 0.2 < np.abs(found.model_value - truth(new)).max()
    with pytest.warns(uq.ReliabilityWarning, match="outside the tested range"):
        assert calibration.predict({"load": 9}).std > 5 * found.std.max()
    assert len(uq.plot.predictions(calibration).collections) == 3


def test_a_discrepancy_along_coords_fills_a_gap():
    t = np.linspace(0, 1, 60)
    observed = (truth := t + 0.3 * np.cos(7 * t)) + 0.02 * np.random.default_rng(0).standard_normal(60)
    observed[25:33] = np.nan
    problem = uq.CalibrationProblem(
        lambda a: np.outer(a, t), {"a": stats.norm()}, observed, 0.02, coords={"t": t}, discrepancy=True
    )
    found = sampled(problem).predict()
    assert found.reliable and np.all(np.abs(found.value - truth) < 4 * found.std) and found.std.max() < 0.05


@pytest.mark.parametrize("fit", [emulated, lambda problem: sampled(problem, 30_000)])
def test_counts_with_a_parameter_that_only_the_likelihood_takes(fit):
    table, law = {"dose": [0.5, 1.5, 2.5, 3.5], "count": [3, 14, 9, 30]}, stats.lognorm(0.7, scale=5)

    def log_likelihood(y, count, shape):
        return stats.nbinom.logpmf(count, shape[:, None], shape[:, None] / (shape[:, None] + y)).sum(axis=1)

    rate, shape = (
        each.ravel() for each in np.meshgrid(np.linspace(0.1, 25, 250), np.geomspace(0.2, 150, 100))
    )
    logs = log_likelihood(np.outer(rate, table["dose"]), np.array(table["count"]), shape)
    weights = special.softmax(logs + law.logpdf(rate) + law.logpdf(shape) + np.log(shape))
    problem = uq.CalibrationProblem(
        lambda rate, dose: rate * dose,
        {"shape": law, "rate": law},
        table,
        settings=["dose"],
        log_likelihood=log_likelihood,
    )
    calibration = fit(problem)
    with quietly():
        result = calibration.estimate()
    assert np.all(np.abs(result.value - [weights @ shape, weights @ rate]) < 0.1 * result.std)
    if fit is not emulated:
        failing = uq.Problem(lambda rate, e: rate + e, {"rate": law, "e": stats.norm()}, above=12)
        assert_near(calibration.probability(failing, budget=10_000), weights @ stats.norm.cdf(rate - 12))


def test_an_array_function_says_which_parameters_it_takes():
    model, prior = (
        uq.Model(lambda X: X @ [1.0, 0], inputs=["b", "a"]),
        dict.fromkeys(["a", "bias", "b"], stats.norm()),
    )
    problem = uq.CalibrationProblem(
        model, prior, log_likelihood=lambda y, bias: stats.norm.logpdf(y + bias, 1, 0.05)
    )
    result = sampled(problem).estimate()
    assert result.value == pytest.approx([0, 0.5, 0.5], abs=0.05) and result.confounded == (("b", "bias"),)


def test_memory_does_not_grow_with_the_points_times_the_measurements():
    t = np.linspace(0, 1, 1200)
    observed = t + 0.1 * np.random.default_rng(0).standard_normal(len(t))
    tracemalloc.start()
    result = emulated(
        uq.CalibrationProblem(lambda a: np.outer(a, t), {"a": stats.norm()}, observed, 0.1)
    ).estimate()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The posterior's 32,768 points would take 310 MB.
    assert peak < 130e6 and result.value == pytest.approx(observed @ t / (t @ t), abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"settings": ["laod"]}, r"settings names \['laod'\]"),
        ({"settings": {"load": [1, 2]}, "observed": [1, 2, 3]}, "settings has 2 rows"),
        ({"observed": TESTS | {"load": [1, 2, np.nan, 3, 4, 5]}}, "'load' needs a finite value"),
        ({"observed": TESTS | {"load": [1, 2, "lost", 3, 4, 5]}}, "text such as 'lost'"),
        ({"observed": {"load": LOADS}}, "no column beside"),
        ({"prior": PLANE | {"load": stats.norm()}}, "both settings and in the prior"),
        ({"observed": TESTS | {"sag": 0 * LOADS}, "noise": uq.Noise(relative=0.1)}, "only relative"),
        ({"noise": None, "log_likelihood": np.sum, "discrepancy": True}, "discrepancy adds"),
        ({"discrepancy": -1}, "discrepancy"),
        ({"coords": {"t": [1, 1]}}, "none repeated"),
    ],
)
def test_a_bad_experiment_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        uq.CalibrationProblem(
            line, **{"prior": PLANE, "observed": TESTS, "noise": 0.1, "settings": ["load"]} | options
        )


@pytest.mark.parametrize(
    "parts", [{}, {"length": 1}, {"std": -1}, {"std": 1, "length": [1, 2]}, {"relative": stats.norm()}]
)
def test_a_bad_noise_is_refused(parts):
    with pytest.raises(ValueError, match=r"noise|Noise|length"):
        uq.Noise(**parts)
