"""What holds for every figure."""

import warnings
from functools import partial, update_wrapper

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

import uqlearn as uq

SUBJECTS = {
    "bands": "quantiles",
    "convergence": "pipeline",
    "cross_validation": "pipeline",
    "dependence": "measured",
    "design": "pipeline",
    "design_path": "optimizer",
    "exceedance": "entropy",
    "failure_samples": "subset",
    "front": "with_front",
    "importance_factors": "form",
    "index_map": "mapped",
    "indices": "sobol",
    "indices_over_time": "sobol",
    "interaction": "effects",
    "lifetime": "life",
    "main_effects": "effects",
    "marginals": "one_input",
    "morris": "screening",
    "pairs": "calibration",
    "particle_paths": "splitting",
    "posterior": "calibration",
    "predictions": "calibration",
    "probability_curve": "fragility",
    "weights": "entropy",
}


@pytest.fixture
def form(plane):
    return uq.FORM().fit(plane)


@pytest.fixture
def screening(plane):
    return uq.Morris(random_state=0).fit(plane)


@pytest.fixture
def effects(curve):
    return uq.EffectCurves(budget=32, surrogate=uq.PolynomialChaos(), random_state=0).fit(curve)


@pytest.fixture
def quantiles(curve):
    sampler = uq.Quantile([0.1, 0.5, 0.9], budget=200, random_state=0).fit(curve)
    sampler.estimate()
    return sampler


@pytest.fixture
def mapped(curve):
    problem = uq.Problem(curve.model, curve.inputs, coords={"north": [0, 1], "east": [0, 1]})
    return uq.Morris(random_state=0).fit(problem)


@pytest.fixture
def with_front(optimizer):
    if not hasattr(optimizer, "front_"):
        optimizer.front([2e-3], budget=10)
    return optimizer


SHARED = {"confidence": 0.95, "n_calls": 0, "method": "", "std_error": np.full(2, 0.01)}
CURVE = {
    "value": np.array([0.1, 0.4]),
    "interval": (np.array([0.08, 0.38]), np.array([0.12, 0.42])),
    **SHARED,
}


@pytest.fixture
def life():
    return uq.LifetimeEstimate(times=np.array([1.0, 2.0]), **CURVE)


@pytest.fixture
def fragility():
    levels, draws = np.array([1.0, 2.0]), np.array([CURVE["value"], *CURVE["interval"]])
    return uq.ProbabilityCurve(
        name="pga", levels=levels, grid=levels, draws=draws, errors=np.zeros(2), **CURVE
    )


@pytest.fixture
def one_input():
    return uq.Inputs.standard_normal(1)


@pytest.fixture(params=uq.plot.__all__)
def case(request):
    figure = getattr(uq.plot, request.param)
    if request.param == "main_effects":
        figure = update_wrapper(partial(figure, names="a"), figure)
    if request.param == "index_map":
        figure = update_wrapper(partial(figure, name="a"), figure)
    return figure, request.getfixturevalue(SUBJECTS[request.param])


def test_it_draws_on_the_axes_given_and_touches_nothing_else(case, ax, plane, curve, pipeline, splitting):
    figure, subject = case
    counters = [plane.model, curve.model, pipeline.problem_.model, splitting.problem_]
    calls, settings = [counter.n_calls for counter in counters], matplotlib.rcParams.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert figure(subject, ax=ax) is ax
        ax.figure.draw_without_rendering()
    assert ax.has_data() and ax.get_xlabel()
    assert [counter.n_calls for counter in counters] == calls
    assert matplotlib.rcParams.copy() == settings
    assert not pyplot.get_fignums()


def test_it_makes_one_figure_of_its_own(case):
    figure, subject = case
    assert figure(subject).has_data()
    assert len(pyplot.get_fignums()) == 1


def test_it_names_what_it_takes_and_leaves_no_empty_figure(case, plane):
    figure, subject = case
    with pytest.raises(TypeError, match=rf"plot\.{figure.__name__} takes .*; got Problem"):
        figure(plane)
    with pytest.raises(TypeError, match="ax must be one matplotlib Axes"):
        figure(subject, ax="left")
    if not isinstance(subject, uq.Inputs | uq.Estimate):
        with pytest.raises(NotFittedError, match=r"takes .* call fit first"):
            figure(clone(subject))
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("name", ["convergence", "exceedance", "failure_samples", "weights"])
def test_it_will_not_make_the_estimate_itself(name, plane):
    sampler = uq.ImportanceSampling(proposal=uq.FORM().fit(plane).proposal_, random_state=0).fit(plane)
    calls = plane.model.n_calls
    with pytest.raises(NotFittedError, match=r"call estimate\(\) first"):
        getattr(uq.plot, name)(sampler)
    assert plane.model.n_calls == calls


def test_a_result_is_told_from_its_estimator(subset):
    with pytest.raises(TypeError, match="Pass the estimator, not its result"):
        uq.plot.convergence(subset.estimate())


def test_a_pipeline_stands_for_its_last_step(subset, ax):
    assert uq.plot.exceedance(make_pipeline("passthrough", subset), ax=ax).get_title() == "SubsetSimulation"


@pytest.mark.parametrize("name", ["convergence", "exceedance"])
def test_an_unreliable_result_says_so(name, ax):
    sampler = uq.MonteCarlo(budget=3000, random_state=0).fit(uq.problems.load("deep-2").problem)
    with pytest.warns(uq.ReliabilityWarning):
        sampler.estimate()
    assert "NOT RELIABLE" in getattr(uq.plot, name)(sampler, ax=ax).get_title()
    with pytest.raises(ValueError, match="found no failure"):
        uq.plot.failure_samples(sampler)
