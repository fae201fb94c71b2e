import numpy as np
import pytest
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.pipeline import make_pipeline

import uqlearn as uq
from tests.contract import normal_problem, quietly
from tests.propagation.contract import growth

MEAN, UPPER_DECILE = np.exp(0.045), np.exp(0.3 * stats.norm.ppf(0.9))
CASES = [
    (uq.Moments(budget=20_000, random_state=0), MEAN),
    (uq.Quantile(0.9, budget=20_000, random_state=0), UPPER_DECILE),
    (uq.AdaptiveImportanceSampling(budget=4000, random_state=0), MEAN),
    (uq.Quadrature(), MEAN),
    (uq.TaylorMoments(order=2), MEAN),
]


@pytest.mark.parametrize(("estimator", "truth"), CASES)
def test_every_estimator_works_after_a_swap(estimator, truth):
    problem = normal_problem(growth)
    swap = uq.SurrogateSwap(uq.PolynomialChaos(degree=4), budget=60, random_state=0)
    result = make_pipeline(swap, estimator).fit(problem)[-1].estimate()
    assert result.value == pytest.approx(truth, rel=0.015)
    assert result.reliable
    assert result.n_calls == problem.model.n_calls == 60


@pytest.mark.parametrize(("estimator", "truth"), CASES)
def test_a_poor_surrogate_is_flagged(estimator, truth):
    with pytest.warns(uq.ReliabilityWarning, match="surrogate"):
        swap = uq.SurrogateSwap(DummyRegressor(), budget=60, random_state=0)
        result = make_pipeline(swap, estimator).fit(normal_problem(growth))[-1].estimate()
    assert any("did not pass" in warning for warning in result.warnings)
    assert not result.interval[0] > truth
    assert not result.interval[1] < truth


@pytest.mark.parametrize(("estimator", "truth"), CASES[:2])
def test_moments_and_quantiles_inside_the_pipeline(estimator, truth):
    problem = normal_problem(growth)
    pipeline = uq.SurrogatePipeline(uq.PolynomialChaos(degree=2), estimator, budget=60, random_state=0)
    result = quietly(pipeline, problem)
    assert result.reliable
    assert result.interval[0] < truth < result.interval[1] < 1.1 * truth
    assert result.n_calls == problem.model.n_calls <= 60
