"""What every analyser keeps to."""

import pickle
from functools import cache

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

import uqlearn as uq
from tests.sensitivity.cases import quietly, runs_of, uniform_problem

ANALYSERS = {
    "sobol": (uq.SobolIndices(budget=200), "total_order"),
    "pick-freeze": (uq.SobolIndices(budget=1000, method="pick-freeze", second_order=True), "total_order"),
    "shapley": (uq.ShapleyEffects(budget=60), "effects"),
    "permutation": (uq.ShapleyEffects(budget=200, method="permutation"), "effects"),
    "morris": (uq.Morris(budget=20), "mu_star"),
    "fast": (uq.FAST(budget=2000), "total_order"),
    "rbd": (uq.FAST(budget=500, method="rbd"), "first_order"),
    "pawn": (uq.PAWN(budget=200, n_slices=2), "indices"),
    "hsic": (uq.HSIC(budget=200, n_permutations=19), "indices"),
    "delta": (uq.Delta(budget=200), "indices"),
    "regression": (uq.RegressionSensitivity(budget=100), "src"),
    "local": (uq.LocalSensitivity(), "importance_factors"),
}
ON_GIVEN_RUNS = ("sobol", "shapley", "permutation", "rbd", "pawn", "hsic", "delta", "regression")
INPUTS = {"weak": stats.uniform(), "fixed": 2.0, "strong": stats.uniform(), "idle": stats.uniform()}


def response(weak, fixed, strong, idle):
    return weak + fixed * strong**2 + strong


def named_problem(func=response, **model_options):
    return uq.Problem(uq.Model(func, **model_options), INPUTS)


def make(key, **params):
    analyser = clone(ANALYSERS[key][0])
    seeded = {"random_state": 0} if "random_state" in analyser.get_params() else {}
    return analyser.set_params(**{**seeded, **params})


@cache
def fitted(key):
    """An analyser of the usual problem, for the tests that only read it."""
    return make(key).fit(named_problem())


def headline(key, analyser):
    return getattr(analyser, f"{ANALYSERS[key][1]}_")


@pytest.mark.parametrize("key", ANALYSERS)
class TestEveryAnalyser:
    def test_ranks_the_inputs_within_its_budget(self, key):
        problem, analyser = named_problem(), make(key)
        assert analyser.fit(problem) is analyser
        weak, fixed, strong, idle = headline(key, analyser)
        assert strong > max(weak, idle) and fixed == 0
        assert analyser.reliable_ and analyser.names_ == list(INPUTS)
        assert 0 < analyser.n_calls_ == problem.model.n_calls <= (analyser.budget or np.inf)

    def test_the_frame_and_the_table_show_every_index_with_its_interval(self, key):
        analyser = fitted(key)
        frame = analyser.to_frame()
        assert list(frame.index) == list(INPUTS)
        for name in frame.columns.drop("p_values", errors="ignore")[::3]:
            np.testing.assert_array_equal(frame[name], getattr(analyser, f"{name}_"))
            low, high = getattr(analyser, f"{name}_interval_").T
            np.testing.assert_array_equal(frame[[f"{name}_low", f"{name}_high"]].T, [low, high])
            assert np.all((low <= frame[name]) & (frame[name] <= high))
        for text in (str(analyser), analyser._repr_html_()):
            assert text.index("strong") < text.index("weak") < text.index("fixed")

    def test_init_only_stores_and_a_clone_is_unfitted(self, key):
        analyser = make(key)
        params = analyser.get_params(deep=False)
        assert vars(analyser).keys() == params.keys()
        analyser.fit(named_problem())
        assert all(getattr(analyser, name) is value for name, value in params.items())
        assert repr(clone(analyser)) == repr(make(key))
        with pytest.raises(NotFittedError):
            clone(analyser).to_frame()

    def test_same_seed_same_result_after_pickle_in_a_pipeline_and_on_two_workers(self, key):
        analyser = make(key).fit(named_problem())
        expected = analyser.to_frame()
        pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(analyser)).to_frame(), expected)
        with joblib.parallel_config(backend="threading"):
            pipeline = make_pipeline(analyser).fit(named_problem(n_jobs=2))
        pd.testing.assert_frame_equal(pipeline[-1].to_frame(), expected, check_exact=True)

    def test_takes_any_random_state_and_leaves_the_global_one_alone(self, key):
        if key == "local":
            pytest.skip("the method draws no random number")
        before = pickle.dumps(np.random.get_state())  # noqa: NPY002
        problem = uniform_problem(lambda X: np.sin(3 * X[:, 0] * X[:, 1]) + X[:, 1], 2)
        states = [np.random.default_rng(1), np.random.RandomState(1), None]
        frames = [quietly(make(key, random_state=state), problem).to_frame() for state in states]
        assert not frames[0].equals(frames[1])
        assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002

    @pytest.mark.parametrize("budget", [1, 11, 61, 131, 10**13])
    def test_a_budget_is_kept_or_refused_before_any_call(self, key, budget):
        problem = named_problem()
        try:
            analyser = quietly(make(key, budget=budget), problem)
        except ValueError as error:
            assert "budget" in str(error)
            assert problem.model.n_calls == 0
        else:
            assert analyser.n_calls_ == problem.model.n_calls <= budget

    @pytest.mark.parametrize(
        ("name", "value"),
        [
            *(
                ("budget", 2.5),
                ("confidence", 95),
                ("random_state", "a"),
                ("method", "best"),
                ("target", "y"),
            ),
            *(("surrogate", "kriging"), ("groups", {"g": ["nobody"]}), ("n_levels", 3), ("gradient_step", 0)),
            *(("groups", {"g": ["weak"], "h": ["weak"]}), ("n_slices", 1), ("point", [1, 2])),
        ],
    )
    def test_a_bad_argument_is_named_before_any_call(self, key, name, value):
        if name in make(key).get_params():
            problem = named_problem()
            with pytest.raises(ValueError, match=name):
                make(key, **{name: value}).fit(problem)
            assert problem.model.n_calls == 0

    def test_several_outputs_whose_origin_and_units_do_not_matter(self, key):
        def outputs(**inputs):
            y = response(**inputs)
            return y, y + 1e6, 1e-15 * y, 0 * y + 0.1

        analyser = make(key).fit(named_problem(outputs))
        plain, shifted, scaled, constant = headline(key, analyser)
        np.testing.assert_allclose(shifted, plain, atol=1e-4)
        np.testing.assert_allclose(scaled * (1e15 if key == "morris" else 1), plain, atol=1e-6)
        assert np.isnan(constant).all() and "undefined" in str(analyser)
        assert getattr(analyser, f"{ANALYSERS[key][1]}_interval_").shape == (4, 4, 2)
        assert analyser.to_frame().loc["y2"].shape[0] == 4

    def test_a_constant_output_is_undefined_and_flagged(self, key):
        problem = uniform_problem(lambda X: np.sin(X[:, 0]) ** 2 + np.cos(X[:, 0]) ** 2, 2)
        with pytest.warns(uq.ReliabilityWarning, match="undefined"):
            analyser = make(key).fit(problem)
        assert np.isnan(headline(key, analyser)).all() and not analyser.reliable_

    def test_crashed_runs_are_left_out_and_flagged(self, key):
        def fragile(X):
            return np.where(np.arange(len(X)) == 3, np.nan, X[:, 0] + 3 * X[:, 1])

        with pytest.raises(uq.ModelError):
            make(key).fit(uniform_problem(fragile, 2))
        with pytest.warns(uq.ReliabilityWarning, match="crashed"):
            analyser = make(key).fit(uniform_problem(fragile, 2, above=9, on_error="safe"))
        assert key == "local" or headline(key, analyser).argmax() == 1

    def test_a_fitted_regressor_stands_for_the_model(self, key):
        problem = named_problem()
        X, y = runs_of(problem, 50)
        regressor = LinearRegression().fit(pd.DataFrame(X, columns=list(INPUTS)).iloc[:, ::-1], y)
        assert headline(key, make(key, budget=2000).fit(regressor, inputs=problem.inputs)).argmax() == 2
        with pytest.raises(ValueError, match="inputs"):
            make(key).fit(regressor)

    def test_after_a_swap_it_reports_the_true_calls_and_a_poor_surrogate(self, key):
        problem = uniform_problem(lambda X: np.sin(9 * X[:, 0]) + X[:, 1], 2)
        swap = uq.SurrogateSwap(LinearRegression(), budget=30, random_state=0)
        with pytest.warns(uq.ReliabilityWarning, match="surrogate"):
            analyser = make_pipeline(swap, make(key, budget=1000)).fit(problem)[-1]
        assert analyser.n_calls_ == problem.model.n_calls == 30
        assert np.ptp(getattr(analyser, f"{ANALYSERS[key][1]}_interval_")[0]) > 0.5

    def test_given_runs_are_analysed_or_refused(self, key):
        X, y = runs_of(named_problem(), 200)
        frame = pd.DataFrame(X, columns=list(INPUTS))
        if key not in ON_GIVEN_RUNS:
            if key != "fast":
                with pytest.raises((TypeError, ValueError), match="own points"):
                    make(key).fit(frame, y)
            return
        analyser = make(key).fit(frame.iloc[:, ::-1], pd.Series(y))
        assert analyser.names_[headline(key, analyser).argmax()] == "strong" and analyser.n_calls_ == 0


@pytest.mark.parametrize(
    ("X", "y", "error", "message"),
    [
        (np.eye(20), None, TypeError, "no y"),
        (np.eye(20), np.ones(19), ValueError, "a row for each"),
        (np.eye(5), np.ones(5), ValueError, "at least"),
        (np.eye(20), np.full(20, np.nan), ValueError, "Only 0 rows have every cell"),
        (np.ones((20, 2)), np.arange(20), ValueError, "Vary"),
        (np.arange(20), np.arange(20), ValueError, "a column per input"),
        (pd.DataFrame(np.eye(20)), pd.Series(np.arange(20))[::-1], ValueError, "another order"),
    ],
)
def test_faulty_runs_are_refused(X, y, error, message):
    with pytest.raises(error, match=message):
        uq.SobolIndices().fit(X, y)


def test_a_refit_forgets_the_earlier_result():
    analyser = make("pick-freeze").fit(named_problem())
    analyser.set_params(second_order=False).fit(named_problem())
    assert not hasattr(analyser, "second_order_")
