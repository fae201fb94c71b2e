"""Every method as the pipeline's inner estimator, and after the plain swap."""

import numpy as np
import pytest
from scipy import integrate, stats
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

import uqlearn as uq
from tests.contract import assert_near, quietly
from tests.rare.pitfalls import sf

METHODS = [
    uq.SubsetSimulation(random_state=0),
    uq.FORM(),
    uq.SORM(),
    uq.ImportanceSampling(uq.GaussianMixtureProposal([3, 0]), budget=8000, random_state=0),
    uq.LineSampling(budget=8000, random_state=0),
    uq.DirectionalSampling(budget=8000, random_state=0),
    uq.AdaptiveDirectionalStratification(budget=8000, random_state=0),
]
TRUTH = integrate.quad(lambda z: stats.norm.pdf(z) * sf(3 + 0.01 * z**2), -9, 9)[0]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)


def beam():
    inputs = uq.Inputs({"load": stats.norm(10, 2), "span": 5.0, "tilt": stats.norm(0, 0.1)})
    return uq.Problem(lambda load, span, tilt: span * (load - 2 * tilt**2), inputs, above=80)


def check(result, n_calls):
    assert result.reliable
    assert result.n_calls == n_calls
    if np.isnan(result.std_error):
        assert result.value == pytest.approx(TRUTH, rel=0.05)
    else:
        assert_near(result, TRUTH, at_most=0.06)


@pytest.fixture(scope="module")
def swapped():
    problem = beam()
    return problem, uq.SurrogateSwap(uq.PolynomialChaos(degree=2), budget=50, random_state=0).fit_transform(
        problem
    )


@pytest.fixture(scope="module")
def badly_swapped():
    problem = uq.problems.load("four-branch-2").problem
    return uq.SurrogateSwap(LinearRegression(), budget=30, random_state=0).fit_transform(problem)


@every_method
def test_inside_the_pipeline(method):
    problem = beam()
    pipe = uq.SurrogatePipeline(uq.PolynomialChaos(degree=2), method, budget=50, random_state=0).fit(problem)
    result = pipe.estimate()
    check(result, problem.model.n_calls)
    assert type(method).__name__ in result.method


@every_method
def test_after_the_swap(method, swapped):
    problem, cheap = swapped
    result = clone(method).fit(cheap).estimate()
    check(result, problem.model.n_calls)
    assert result.diagnostics["surrogate_calls"] > 0


@every_method
def test_a_poor_surrogate_is_flagged(method, badly_swapped):
    concerns = badly_swapped.approximation.probability_concerns
    assert concerns
    assert set(concerns) <= set(quietly(clone(method).set_params(budget=2000), badly_swapped).warnings)


@pytest.mark.parametrize("method", [uq.LineSampling, uq.ImportanceSampling])
def test_a_form_fitted_on_the_surrogate_guides_the_true_model(method, swapped):
    problem = beam()
    form = uq.FORM().fit(swapped[1])
    result = method(budget=1000, random_state=0).fit(problem, estimator=form).estimate()
    assert_near(result, TRUTH, at_most=0.06)
    assert problem.model.n_calls > 950
