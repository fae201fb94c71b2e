"""What takes a fitted pipeline works however it ended, and what scikit-learn users hand it is understood."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GroupKFold, RepeatedKFold, ShuffleSplit, TimeSeriesSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import uqlearn as uq
from tests.contract import assert_near, diagonal, normal_problem, quietly

pytestmark = pytest.mark.filterwarnings("ignore::uqlearn.ReliabilityWarning")
sf = stats.norm.sf
ENDINGS = {
    "measured": (lambda X: X[:, 0], 2.5, {}),
    "corrected": (lambda X: X[:, 0], 2.5, {"correction": "always"}),
    "stepped": (
        lambda X: np.floor(4 * X[:, 0]),
        10,
        {"surrogate": LinearRegression(), "correction": "never"},
    ),
    "classified": (lambda X: X[:, 0] >= 2.5, 1, {"surrogate": "auto"}),
}


def quick(surrogate=None, **options):
    options = {"budget": 40, "batch_size": 12, "random_state": 0, **options}
    return uq.SurrogatePipeline(surrogate or uq.PolynomialChaos(), uq.CrossEntropy(budget=4000), **options)


@pytest.fixture(scope="module", params=ENDINGS)
def ended(request):
    model, threshold, options = ENDINGS[request.param]
    pipe = quick(budget=160, batch_size=24, **options)
    quietly(pipe, normal_problem(model, above=threshold))
    return pipe


def test_event_sensitivity_costs_no_run(ended):
    problem, spent = ended.problem_, ended.problem_.model.n_calls
    analyser = uq.SobolIndices(target="event", random_state=0).fit(problem, estimator=ended)
    assert analyser.total_order_[0] == pytest.approx(1, abs=0.05)
    assert analyser.total_order_[1] < 0.25
    assert problem.model.n_calls == spent
    assert analyser.n_calls_ == (0 if ended.estimate().diagnostics["corrected"] else spent)


@pytest.mark.parametrize("figure", ["convergence", "design", "exceedance", "failure_samples", "weights"])
def test_the_figures_draw(ended, figure):
    assert getattr(uq.plot, figure)(ended).has_data()


def test_the_exceedance_curve_starts_at_the_result(ended):
    thresholds, probabilities = uq.plot.exceedance(ended).lines[0].get_data()
    assert (thresholds[0], probabilities[0]) == pytest.approx((ended.problem_.above, ended.estimate().value))
    if ended.problem_.above == 2.5:
        inside = thresholds < 3.5
        assert probabilities[inside] == pytest.approx(sf(thresholds[inside]), rel=0.25)
        assert inside.sum() > 10


@pytest.mark.parametrize("side", ["above", "below"])
def test_both_lines_of_the_check_agree_on_the_sides(side):
    X = np.array([-9, -7, -5, -3, 0.1, 0.2, 0.3, 0.4, 3, 5, 7, 9])[:, np.newaxis]
    check = quick(budget=0).fit(normal_problem(lambda X: X[:, 0], 1, **{side: 0}), runs=(X, X[:, 0])).check_
    assert check.n_near == (0, 4)
    assert "0 runs lie just below the threshold and 4 just above" in check.reason


def test_collapsed_runs_do_not_widen_a_quantile_far_from_them():
    def sway(X):
        return np.where(X[:, 0] < -4.5, -5e4, 10 + X[:, 0] + 0.1 * X[:, 1])

    X = np.vstack([np.random.default_rng(0).normal(size=(80, 2)), [[-5, 0], [-6, 1]]])
    cheap = uq.SurrogateSwap(budget=0, random_state=0).fit_transform(normal_problem(sway), runs=(X, sway(X)))
    low, high = uq.Quantile(0.2, budget=20_000, random_state=0).fit(cheap).estimate().interval
    assert 8 < low < 10 + np.hypot(1, 0.1) * stats.norm.ppf(0.2) < high < 10.5


@pytest.mark.parametrize("errors", [False, True])
def test_a_collapsed_run_does_not_set_the_axes(errors):
    X = np.arange(50.0)[:, np.newaxis]
    check = uq.check_surrogate(KNeighborsRegressor(2), X, np.append(-1e5, X[1:]), threshold=20)
    ax = uq.plot.cross_validation(check, errors=errors)
    assert max(np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())) < 100
    assert any("off the axes" in text.get_text() for text in ax.get_legend().get_texts())


@pytest.mark.parametrize(("n_given", "reliable"), [(600, True), (12, False)])
def test_given_runs_count_as_training(n_given, reliable):
    X = np.random.default_rng(0).normal(size=(n_given, 2))
    swap = uq.SurrogateSwap(uq.PolynomialChaos(degree=1), budget=0)
    cheap = swap.fit_transform(normal_problem(diagonal), runs=(X, diagonal(X)))
    result = uq.Quantile(0.95, budget=5000, random_state=0).fit(cheap).estimate()
    assert result.reliable == reliable
    assert reliable or "12 runs" in result.warnings[0]


def test_the_order_of_given_runs_does_not_matter_and_a_code_among_them_is_named():
    X = np.random.default_rng(0).uniform(-4, 4, size=(60, 2))
    y, problem = X[:, 0] + np.sin(X[:, 1]), normal_problem(diagonal, above=3)
    first, second = (quick(budget=0).fit(problem, runs=(X[::step], y[::step])).estimate() for step in (1, -1))
    assert first == second
    with pytest.warns(UserWarning, match="-999"):
        quick(budget=0).fit(problem, runs=(X, np.where(X[:, 1] > 3.5, -999, y)))


def test_rows_whose_labels_disagree_are_refused():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["x1", "x2"])
    shuffled, y = X.sort_values("x2"), X.sum(axis=1)
    with pytest.raises(ValueError, match="another order"):
        quick().fit(normal_problem(diagonal, above=3), runs=(shuffled, y))
    with pytest.raises(ValueError, match="another order"):
        uq.check_surrogate(LinearRegression(), shuffled, y)


@pytest.mark.parametrize("routing", [False, True])
def test_a_scikit_learn_pipeline_may_pick_columns_by_name(routing):
    inputs = uq.Inputs({"load": stats.norm(10, 2), "idle": stats.norm()})
    surrogate = make_pipeline(make_column_transformer((StandardScaler(), ["load"])), uq.Kriging())
    with sklearn.config_context(enable_metadata_routing=routing):
        pipe = quick(surrogate).fit(uq.Problem(lambda load, idle: load, inputs, above=16))
        assert_near(pipe.estimate(), sf(3))
    for points in ([[15, 0]], pd.DataFrame({"idle": [0], "load": [15]})):
        assert pipe.surrogate_.predict(points) == pytest.approx(15, abs=0.01)


@pytest.mark.parametrize(
    "cv",
    [ShuffleSplit(3, random_state=0), RepeatedKFold(n_splits=2, n_repeats=2), TimeSeriesSplit(3)],
    ids=repr,
)
def test_splitters_need_not_hold_out_each_run_once(cv):
    assert_near(quietly(quick(LinearRegression(), cv=cv), normal_problem(diagonal, above=3)), sf(3))


def test_a_splitter_that_cannot_work_is_refused_before_any_run():
    problem = normal_problem(diagonal, above=3)
    with pytest.raises(ValueError, match="cv=GroupKFold"):
        quick(cv=GroupKFold(3)).fit(problem)
    assert problem.model.n_calls == 0
