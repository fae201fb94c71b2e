"""`surrogate=` takes the same things, and treats them alike, wherever it appears."""

import pickle

import numpy as np
import pytest
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVR

import uqlearn as uq
from tests.contract import assert_near, diagonal, normal_problem
from uqlearn.surrogates import Candidate

INPUTS = {"load": stats.uniform(), "span": stats.uniform()}
BY_NAME = make_pipeline(make_column_transformer(("passthrough", ["load", "span"])), uq.PolynomialChaos())
KINDS = ["auto", None, [LinearRegression(), uq.PolynomialChaos()], BY_NAME]


def product():
    return uq.Problem(lambda load, span: load * span, INPUTS)


@pytest.mark.parametrize("surrogate", KINDS, ids=["auto", "None", "list", "by name"])
def test_each_user_of_a_surrogate_takes_each_kind(surrogate):
    moments = uq.Moments(surrogate=surrogate, budget=300, design="random", random_state=0).fit(product())
    assert_near(moments.estimate(), 1 / 4, at_most=0.1 if surrogate is None else 0.01)
    sobol = uq.SobolIndices(surrogate=surrogate, budget=64, random_state=0).fit(product())
    assert sobol.first_order_ == pytest.approx([3 / 7, 3 / 7], abs=0.03)
    shapley = uq.ShapleyEffects(surrogate=surrogate, budget=64, random_state=0).fit(product())
    assert shapley.effects_ == pytest.approx([0.5, 0.5], abs=0.03)
    assert sobol.method_ == shapley.method_ == "surrogate"
    swap = uq.SurrogateSwap(surrogate, budget=40, random_state=0).fit(product())
    for fitted in (swap, sobol):
        assert fitted.surrogate_.predict(np.array([[0.5, 0.4]])) == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("user", [uq.Moments, uq.SobolIndices, uq.ShapleyEffects, uq.SurrogateSwap])
@pytest.mark.parametrize("surrogate", ["kriging", SVR, []])
def test_each_refuses_what_is_no_surrogate_before_any_run(user, surrogate):
    problem = product()
    with pytest.raises(TypeError, match="surrogate must be") as caught:
        user(surrogate=surrogate).fit(problem)
    assert isinstance(caught.value, ValueError)
    assert problem.model.n_calls == 0


def test_moments_seeds_its_surrogate_and_leaves_the_global_state_alone():
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    moments = uq.Moments(surrogate=RandomForestRegressor(5), budget=400, random_state=0)
    first, second = (moments.fit(product()).estimate() for _ in range(2))
    assert first == second
    assert_near(first, 1 / 4)
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


def test_moments_fits_a_regressor_of_one_output_to_each_of_two():
    problem = uq.Problem(lambda X: np.column_stack([X[:, 0] * X[:, 1], X[:, 0] ** 2]), [stats.uniform()] * 2)
    result = uq.Moments(surrogate=SVR(), budget=400, random_state=0).fit(problem).estimate()
    assert result.value == pytest.approx([1 / 4, 1 / 3], abs=0.01)


def test_moments_finds_a_bad_argument_of_its_surrogate_before_any_run():
    problem = product()
    with pytest.raises(ValueError, match="kernel"):
        uq.Moments(surrogate=SVR(kernel="none")).fit(problem)
    assert problem.model.n_calls == 0


@pytest.mark.parametrize(
    "teacher",
    [uq.FORM(), uq.CrossEntropy(budget=2000, random_state=0), uq.SurrogateSwap(budget=60, random_state=0)],
    ids=repr,
)
def test_moments_reuses_what_another_estimator_learned(teacher):
    problem = normal_problem(lambda X: 3 + diagonal(X), d=6, above=6)
    moments = uq.Moments(budget=1200, design="random", random_state=0)
    result = moments.fit(problem, estimator=teacher.fit(problem)).estimate()
    assert_near(result, 3)
    assert result.std_error < 0.5 / np.sqrt(1200)


def unlike_outputs(X):
    """A polynomial, the largest of three planes, and a skewed output."""
    kinked = np.max([X[:, 0], X[:, 1], -X[:, 0] - X[:, 2]], axis=0)
    return np.column_stack([X[:, 0] * X[:, 1], kinked, np.exp(X.sum(axis=1))])


def test_each_of_a_few_outputs_gets_the_surrogate_that_it_would_get_alone():
    problem = normal_problem(unlike_outputs, 3)
    X = problem.inputs.sample(100, "sobol", random_state=0)
    new = problem.inputs.sample(2000, "sobol", random_state=1)
    for fitted in (
        uq.SobolIndices(random_state=0).fit(X, unlike_outputs(X), inputs=problem.inputs).surrogate_,
        uq.Moments(surrogate="auto", budget=400, random_state=0).fit(problem).surrogate_,
        uq.Emulator(problem.inputs).fit(X, unlike_outputs(X)),
    ):
        missed = np.var(fitted.predict(new) - unlike_outputs(new), axis=0) / unlike_outputs(new).var(axis=0)
        # Any one fit of all three misses over a hundredth of one of them.
        assert missed.max() < 2e-3


@pytest.mark.filterwarnings("ignore::uqlearn.ReliabilityWarning")
@pytest.mark.parametrize("width", [1, 12])
def test_auto_tries_the_same_candidates_everywhere(width, monkeypatch):
    def rough(X):
        return np.squeeze(np.abs(np.sin(3 * X[:, :1] * X[:, 1:]) + np.linspace(0, 1, width)) + 1)

    def tried(ask):
        names.clear()
        ask(normal_problem(rough))
        return set(names)

    names, fit = [], Candidate.fit
    monkeypatch.setattr(Candidate, "fit", lambda self, *args: names.append(self.name) or fit(self, *args))
    of_study = tried(lambda problem: uq.Study(problem).moments(budget=30))
    assert len(of_study) >= 3
    assert tried(uq.SobolIndices(budget=30, random_state=0).fit) == of_study
    assert tried(uq.ShapleyEffects(budget=30, method="surrogate", random_state=0).fit) == of_study
    assert tried(uq.Moments(surrogate="auto", budget=120, random_state=0).fit) == of_study
