"""Categorical inputs, from the marginal to the model, the store, the surrogates and the indices."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

import uqlearn as uq
from tests.contract import assert_near, quietly

CHANCES = {"sand": 0.3, "clay": 0.25, "peat": 0.1, "silt": 0.15, "rock": 0.12, "loam": 0.08}
SHIFTS = {"sand": 0.0, "clay": 1.5, "peat": -2.0, "silt": 2.5, "rock": -1.0, "loam": 1.0}
INPUTS = uq.Inputs({"soil": uq.marginal("categorical", values=CHANCES), "load": stats.norm()})
_P, _S = np.array([list(CHANCES.values()), list(SHIFTS.values())])
MEAN, SOIL_VARIANCE = _P @ _S, _P @ (_S - _P @ _S) ** 2
SHARES = np.array([SOIL_VARIANCE, 1]) / (SOIL_VARIANCE + 1)


def settlement(soil, load):
    return np.array([SHIFTS[label] for label in soil]) + load


def runs(n, seed=0):
    X = INPUTS.sample(n, "lhs", random_state=seed)
    return X, uq.Model(settlement)(X, INPUTS.names)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.dictionaries(st.text(max_size=4), st.integers(1, 10**6), min_size=1, max_size=7))
def test_each_label_has_its_probability_and_maps_back(counts):
    values = {
        label.replace("\0", "0") + str(k): n / sum(counts.values())
        for k, (label, n) in enumerate(counts.items())
    }
    inputs = pickle.loads(pickle.dumps(uq.Inputs({"kind": uq.marginal("categorical", values=values)})))
    drawn = inputs.to_frame(inputs.sample(2048, "lhs", random_state=0))
    assert [np.mean(drawn.kind == label) for label in values] == pytest.approx(
        list(values.values()), abs=1e-3
    )
    assert inputs.to_frame(inputs.from_standard(inputs.to_standard(drawn))).equals(drawn)
    assert np.exp(inputs.logpdf({"kind": list(values)})) == pytest.approx(list(values.values()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": {"a": 70, "b": 30}}, "sum to 100"),
        ({"values": {"a": 0.5, 2: 0.5}}, "all text or all numbers"),
        ({"values": ["a", "a"]}, "distinct"),
        ({"values": "ab"}, "values must"),
        ({}, "values must"),
        ({"values": ["a"], "mean": 1}, "no other keyword"),
    ],
)
def test_bad_values_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        uq.marginal("categorical", **options)


def test_a_copula_cannot_order_labels_and_a_misspelt_one_is_named():
    with pytest.raises(ValueError, match="'soil' is categorical"):
        uq.Inputs(INPUTS.marginals, uq.GaussianCopula(0.5))
    with pytest.raises(ValueError, match="'snad'"):
        INPUTS.to_standard({"soil": ["snad"], "load": [0.0]})


@pytest.mark.parametrize(
    "model",
    [
        uq.Model(settlement),
        uq.Model(lambda soil, load: SHIFTS[soil] + load, vectorized=False),
        uq.Model(lambda X: settlement(X[:, 0], X[:, 1].astype(float))),
        uq.Model(lambda x: SHIFTS[x[0]] + x[1], vectorized=False),
        # It reads nothing from this module, which the workers would have to import.
        uq.Model(lambda soil, load, shifts=SHIFTS: [shifts[label] for label in soil] + load, n_jobs=2),
        uq.Command(
            [sys.executable, "-c", f"print({SHIFTS}['{{{{soil}}}}'] + {{{{load}}}})"], output=r"(\S+)"
        ),
    ],
)
def test_the_model_receives_labels(model):
    frame = pd.DataFrame({"soil": ["silt", "peat", "silt"], "load": [0.5, 0.25, 1.0]})
    assert model(frame, INPUTS.names).tolist() == model(frame).tolist() == [3.0, -1.75, 3.5]


def test_whole_numbers_as_labels_can_index():
    inputs = uq.Inputs({"case": uq.marginal("categorical", values=[2, 0, 1])})
    result = uq.Quadrature().fit(uq.Problem(lambda case: np.array([3.0, 6, 0])[case], inputs)).estimate()
    assert (result.mean, result.variance) == pytest.approx((3, 6))


def test_the_store_shows_labels_and_never_takes_one_for_another(tmp_path):
    model, frame = (
        uq.Model(settlement, store=tmp_path / "runs"),
        {"soil": ["sand", "clay"], "load": [0.0, 0.0]},
    )
    for order in (["sand", "clay"], ["clay", "sand"]):
        inputs = uq.Inputs({"soil": uq.marginal("categorical", values=order), "load": stats.norm()})
        assert model(frame, inputs.names).tolist() == [0, 1.5]
    stored = model.runs()
    assert stored.y.tolist() == [SHIFTS[label] for label in stored.soil]


@pytest.mark.parametrize(
    "regressor",
    [
        uq.PolynomialChaos(INPUTS),
        uq.PolynomialChaos(INPUTS, degree=1),
        uq.PCKriging(INPUTS),
        uq.WarpedKriging(INPUTS),
        uq.MaxAffineRegressor(INPUTS),
        uq.RidgeFunctionRegressor(INPUTS),
        make_pipeline(uq.StandardNormalTransformer(INPUTS), LinearRegression()),
        make_pipeline(uq.PolynomialChaosFeatures(INPUTS, degree=1), LinearRegression()),
    ],
    ids=lambda regressor: type(regressor).__name__,
)
def test_a_model_that_is_linear_but_for_its_labels_is_learned_as_linear(regressor):
    (X, y), (new, truth) = runs(40), runs(100, 1)
    assert regressor.fit(X, y).predict(new) == pytest.approx(truth, abs=0.02)
    assert regressor.fit(INPUTS.to_frame(X), y).predict(INPUTS.to_frame(new)) == pytest.approx(
        truth, abs=0.02
    )


def test_chaos_moments_and_indices_by_regression_and_by_projection():
    projection = uq.PolynomialChaos(INPUTS, degree=2, method="gauss")
    nodes = projection.quadrature_nodes()
    projection.fit(nodes, uq.Model(settlement)(nodes, INPUTS.names))
    for chaos in (projection, uq.PolynomialChaos(INPUTS).fit(*runs(40))):
        assert (chaos.mean_, chaos.variance_) == pytest.approx((MEAN, SOIL_VARIANCE + 1))
        assert chaos.total_order_ == pytest.approx(SHARES)
    with pytest.raises(ValueError, match="categorical"):
        projection.to_chaospy()


@pytest.mark.parametrize("surrogate", ["auto", LinearRegression()])
def test_the_pipeline_shows_any_regressor_indicators(surrogate):
    pipeline = uq.SurrogatePipeline(surrogate, budget=60, random_state=0)
    assert_near(
        quietly(pipeline, uq.Problem(settlement, INPUTS, above=5.5)),
        _P @ stats.norm.sf(5.5 - _S),
        at_most=0.05,
    )
    new, truth = runs(20, 1)
    assert pipeline.surrogate_.predict(new) == pytest.approx(truth, abs=0.02)


def test_every_analyser_gives_a_category_its_share():
    problem = uq.Problem(settlement, INPUTS)
    for analyser, read in (
        (uq.SobolIndices(budget=100, random_state=0), lambda a: a.total_order_),
        (uq.ShapleyEffects(budget=100, random_state=0), lambda a: a.effects_),
        (uq.FAST(random_state=0), lambda a: a.first_order_),
        (uq.RegressionSensitivity(random_state=0), lambda a: a.src_**2),
        (uq.LocalSensitivity(), lambda a: a.importance_factors_),
    ):
        assert read(analyser.fit(problem)) == pytest.approx(SHARES, abs=0.08), analyser
    morris = uq.Morris(random_state=0).fit(problem)
    assert morris.mu_star_[0] > 1 and np.isnan(morris.mu_[0])


def test_a_text_column_of_given_runs_is_a_category():
    X, y = runs(300)
    assert uq.SobolIndices(random_state=0).fit(INPUTS.to_frame(X), y).total_order_ == pytest.approx(
        SHARES, abs=0.04
    )


def test_the_figure_of_the_inputs_shows_labels():
    axes = np.ravel(uq.plot.marginals(INPUTS))
    assert [tick.get_text() for tick in axes[0].get_xticklabels()] == list(CHANCES)


def test_cross_entropy_keeps_its_precision_when_an_uncommon_case_holds_most_failures():
    shares, shifts = np.array([0.6, 0.02, 0.38]), np.array([0, 1.5, -0.4])
    inputs = {"case": stats.rv_discrete(values=(range(3), shares)), "a": stats.norm(), "b": stats.norm()}
    problem = uq.Problem(lambda case, a, b: shifts[case.astype(int)] + 0.6 * a + 0.8 * b, inputs, above=4)
    found = [uq.CrossEntropy(random_state=seed).fit(problem).estimate().value for seed in range(5)]
    assert found == pytest.approx([shares @ stats.norm.sf(4 - shifts)] * 5, rel=0.15)
