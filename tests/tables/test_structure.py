"""Samples and runs that are not independent draws, as every estimator, fit and analyser meets them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from SALib.analyze import sobol as salib
from SALib.sample import sobol as saltelli
from scipy import signal, stats
from sklearn.ensemble import HistGradientBoostingRegressor

import uqlearn as uq
from uqlearn.tables import look_at, look_at_runs

pytestmark = pytest.mark.filterwarnings("ignore::uqlearn.ReliabilityWarning", "ignore:These columns")
N = 400
CLOCKS = {
    "time_s": 0.5 * np.arange(N),
    "stamp": pd.date_range("2024-01-01", periods=N, freq="h"),
    "when": pd.date_range("2024-01-01", periods=N, freq="h").astype(str),
    "Date": 45_000 + np.arange(N),
    "tested_on": 40_000 + np.arange(N) ** 1.5 // 1 + np.arange(N),
}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def wander(rng, n=N):
    return signal.lfilter([1], [1, -0.95], rng.normal(size=n))


def causes(values):
    return [concern.cause for concern in look_at(np.reshape(values, (len(values), -1)))]


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_time_column_gives_the_order_and_is_no_output(clock, rng):
    log = pd.DataFrame({clock: CLOCKS[clock], "load": wander(rng)}).sort_values("load")
    result = uq.Moments().fit(log).estimate()
    assert "dependent_runs" in result.causes and result.value == pytest.approx(log.load.mean())
    assert uq.Moments().fit(log.assign(load=rng.normal(size=N))).estimate().reliable


def test_every_user_of_a_sample_sees_its_memory(rng):
    load = wander(rng)
    assert "dependent_runs" in uq.Moments().fit(np.column_stack([np.arange(N), load])).estimate().causes
    assert "dependent_runs" in uq.Quantile(0.5).fit(load).estimate().causes
    assert "dependent_runs" in uq.MonteCarlo().fit(load, above=0).estimate().causes
    assert "dependent_runs" in uq.fit_marginal(load, "empirical").causes
    table = pd.DataFrame({"load": load, "other": rng.normal(size=N)})
    fits = uq.Inputs.fit(table, families="empirical").report.marginals
    assert [fit.reliable for fit in fits.values()] == [False, True]
    assert "dependent_runs" in uq.HSIC(n_permutations=19).fit(table, wander(rng)).causes_


def test_a_time_to_failure_is_a_measurement(rng):
    lives = pd.DataFrame({"time": np.sort(rng.exponential(size=50)), "flow_per_year": rng.normal(size=50)})
    assert uq.Moments().fit(lives).estimate().value == pytest.approx(lives.mean())


def test_a_drift_and_a_slow_wander_under_noise_are_seen(rng):
    assert causes(rng.normal(size=N) + np.linspace(0, 1, N)) == ["trend"]
    assert causes(rng.normal(size=N) * np.linspace(1, 3, N)) == ["trend"]
    assert causes(rng.normal(size=8000) + 0.25 * np.sin(np.linspace(0, 25 * np.pi, 8000))) == [
        "dependent_runs"
    ]


@pytest.mark.parametrize(
    ("odd", "cause"),
    [
        ([-999] * 30, "missing_code"),
        ([9999], "missing_code"),
        ([-1] * 5, "missing_code"),
        ([3850, 3790], "wild_value"),
    ],
)
def test_codes_and_wild_values_are_named(odd, cause, rng):
    assert causes(rng.permutation(np.r_[rng.normal(380, 20, 200), odd])) == [cause]


@pytest.mark.parametrize("law", [stats.norm(), stats.lognorm(2), stats.cauchy(), stats.poisson(3)])
def test_independent_values_are_seldom_doubted(law, rng):
    assert sum(bool(causes(law.rvs(60, random_state=rng))) for _ in range(100)) <= 6


def test_a_missing_value_is_left_out_and_flagged_only_if_it_could_matter(rng):
    y = rng.normal(size=N)
    with pytest.warns(UserWarning, match="1 of 401 rows.*row 401"):
        result = uq.Moments().fit([*y, np.nan]).estimate()
    assert result.reliable and result.value == pytest.approx(y.mean())
    with pytest.warns(UserWarning, match="missing cell"):
        assert "skipped_runs" in uq.MonteCarlo().fit(np.where(y > 1.5, np.nan, y), above=1).estimate().causes


def test_a_missing_cell_drops_its_run_unless_the_surrogate_takes_it(rng):
    X = pd.DataFrame(rng.random((200, 2)), columns=["a", "b"]).assign(soil=rng.choice(["clay", "sand"], 200))
    y = X.a + 0.1 * X.b
    X.loc[:9, "b"], X.loc[10, "soil"] = np.nan, np.nan
    with pytest.warns(UserWarning, match="11 of 200 rows.*row 1 of column 'b'"):
        found = uq.RegressionSensitivity(random_state=0).fit(X, y)
    assert found.reliable_ and found.src_ == pytest.approx(
        uq.RegressionSensitivity().fit(X[11:], y[11:]).src_
    )
    with pytest.warns(UserWarning, match="missing cell"):
        assert "skipped_runs" in uq.RegressionSensitivity().fit(X[["a"]], y.where(X.a < 0.8)).causes_
    trees = HistGradientBoostingRegressor(max_iter=3, min_samples_leaf=200)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*missing cell")
        curves = uq.EffectCurves(surrogate=trees, n_points=5).fit(X[["a", "b"]], y)
    # Trees that cannot split predict the mean of all the runs that they saw.
    assert curves.mean_ == pytest.approx(y.mean())


def test_columns_that_number_or_date_the_runs_are_no_inputs(rng):
    runs = pd.DataFrame(
        {"eval_id": np.arange(40), "cast_on": 45_000 + np.arange(40) // 3, "a": rng.random(40)}
    )
    assert uq.RegressionSensitivity().fit(runs, runs.a).names_ == ["a"]


@pytest.mark.parametrize("kind", [uq.HSIC, uq.Delta, uq.PAWN, uq.FAST, uq.RegressionSensitivity])
def test_no_index_depends_on_the_order_of_the_runs(kind, rng):
    X = rng.random((120, 2)).round(2)
    y = X[:, 0] + 0.3 * X[:, 1]
    first, second = (kind(random_state=0).fit(X[rows], y[rows]) for rows in (np.arange(120), np.argsort(y)))
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame())
    assert first.causes_ == second.causes_


@pytest.mark.parametrize("wild", [1e10, -1e200])
def test_one_wild_run_does_not_blind_hsic(wild, rng):
    X = rng.uniform(1, 2, (200, 3))
    y, hsic = X[:, 0] ** 3 / X[:, 1], uq.HSIC(n_permutations=199, random_state=0)
    clean = hsic.fit(X, y).indices_
    assert hsic.fit(X, np.r_[y[:-1], wild]).indices_ == pytest.approx(clean, abs=0.1)
    assert hsic.reliable_ and hsic.p_values_[0] < 0.01


def test_replicates_count_as_one_point_and_measure_the_noise(rng):
    X = rng.permutation(np.repeat(rng.normal(size=(80, 3)), 20, axis=0))
    y = X[:, 0] + 0.5 * X[:, 1] + 0.5 * rng.normal(size=1600)
    sobol = uq.SobolIndices(random_state=0).fit(X, y, inputs=uq.Inputs.standard_normal(3))
    assert sobol.reliable_ and sobol.first_order_ == pytest.approx([4 / 6, 1 / 6, 0], abs=0.06)
    assert sobol.noise_share_interval_[0] < 1 / 6 < sobol.noise_share_interval_[1] < 0.3
    hsic = uq.HSIC(n_permutations=999, random_state=0).fit(X, y)
    assert hsic.p_values_[0] < 0.005 < hsic.p_values_[2] and "80 of them independent" in repr(hsic)
    few = np.repeat(X[:8], 10, axis=0)
    assert "dependent_runs" in uq.HSIC(n_permutations=19).fit(few, rng.normal(size=80)).causes_


def test_discrete_inputs_that_repeat_by_chance_are_no_replicates(rng):
    X = rng.integers(4, size=(500, 3)).astype(float)
    found = look_at_runs(X, rng.normal(size=(500, 1)), list("abc"))
    assert len(found.independent) == 500 and not found.concerns


@pytest.mark.parametrize(
    ("dim", "second", "groups"),
    [(2, False, None), (3, True, None), (5, True, None), (5, False, list("pqqrs"))],
)
def test_a_saltelli_design_agrees_with_salib_in_any_order(dim, second, groups, rng):
    spec = {"num_vars": dim, "names": list("abcde")[:dim], "bounds": [[0, 1]] * dim}
    spec |= {"groups": groups} if groups else {}
    X = saltelli.sample(spec, 1024, calc_second_order=second, seed=1)
    y = np.abs(X[:, 0] - 0.3) * (1 + 2 * X[:, 1]) + 0.5 * X[:, -1]
    expected, rows = (
        salib.analyze(spec, y, calc_second_order=second, num_resamples=2),
        rng.permutation(len(y)),
    )
    found, again = (
        uq.SobolIndices(second_order=second).fit(X[order], y[order], inputs=uq.Inputs.from_salib(spec))
        for order in (slice(None), rows)
    )
    assert found.reliable_ and found.method_ == "pick-freeze"
    assert found.first_order_ == pytest.approx(expected["S1"], abs=0.01)
    assert found.total_order_ == pytest.approx(expected["ST"], abs=0.01)
    assert not second or found.second_order_[0, 1] == pytest.approx(expected["S2"][0, 1], abs=0.01)
    pd.testing.assert_frame_equal(found.to_frame(), again.to_frame())


def test_other_analysers_take_a_designs_independent_rows_and_flag_a_broken_one(rng):
    spec = {"num_vars": 5, "names": list("abcde"), "bounds": [[0, 1]] * 5}
    X = rng.permutation(saltelli.sample(spec, 64, calc_second_order=False, seed=1))
    whole, broken = (uq.RegressionSensitivity().fit(each, each[:, 0]) for each in (X, X[:250]))
    assert whole.reliable_ and "128 of them independent" in repr(whole)
    assert broken.causes_ == ("dependent_runs",)
