"""A cheap function between the model and the threshold, in every kind of method."""

import pickle
import sys

import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.contract import assert_near, quietly

sf = stats.norm.sf
INPUTS = {"fy": stats.norm(10, 1), "load": stats.norm(2, 0.5), "wind": stats.norm(1, 1)}
TRUTH = sf(5 / np.sqrt(3))


def solver(load, wind):
    return {"stress": 2 * load + wind, "sag": load - wind}


def reserve(stress, fy):
    return fy - stress


def beam(model=solver, **options):
    return uq.Problem(model, INPUTS, **{"limit_state": reserve, "below": 0} | options)


@pytest.mark.parametrize(
    "kind",
    [uq.CrossEntropy, uq.SubsetSimulation, uq.MonteCarlo, uq.LineSampling, uq.DirectionalSampling, uq.FORM],
)
def test_every_estimator_takes_it(kind):
    assert_near(quietly(kind(random_state=0), beam()), TRUTH)


def test_means_quantiles_and_indices_are_those_of_the_limit_state():
    problem = beam(below=None)
    assert_near(uq.Moments(budget=256, random_state=0).fit(problem).estimate(), 5)
    assert_near(uq.Quantile(0.9, random_state=0).fit(problem).estimate(), 5 + 1.28155 * np.sqrt(3))
    assert uq.SobolIndices(budget=60, random_state=0).fit(problem).first_order_ == pytest.approx(
        1 / 3, abs=0.02
    )


def test_an_input_that_only_it_names_reaches_neither_the_store_nor_the_surrogate(tmp_path):
    model = uq.Model(solver, store=tmp_path / "runs.sqlite")
    pipe = uq.SurrogatePipeline(budget=30, random_state=0).fit(beam(model))
    assert_near(pipe.estimate(), TRUTH, at_most=0.01)
    assert list(model.runs().columns) == ["load", "wind", "stress", "sag", "error"]
    assert pipe.X_.shape[1] == 2 and pipe.surrogate_.predict([[2.5, 1]]) == pytest.approx(6, abs=0.01)
    paid = model.n_calls
    again = uq.SurrogatePipeline(budget=30, random_state=0).fit(beam(model)).estimate()
    assert (again.value, model.n_calls) == (pipe.estimate().value, paid)
    assert pickle.loads(pickle.dumps(pipe)).estimate().value == again.value


@pytest.fixture(scope="module")
def study():
    study = uq.Study(beam(limit_state=lambda stress, fy: fy - stress), surrogate=uq.WarpedKriging())
    study.probability(budget=40)
    return study


def test_another_limit_state_or_another_strength_costs_no_run(study):
    paid, options = study.n_calls, {"budget": 0, "below": 0}
    weaker = study.probability(inputs={"fy": stats.norm(9.5, 1.2)}, budget=0)
    span = {"span": stats.norm(1000, 100)}
    sagging = study.probability(limit_state=lambda sag, span: span / 250 - sag, inputs=span, **options)
    assert_near(weaker, sf(4.5 / np.sqrt(3.44)), at_most=0.02)
    assert_near(sagging, sf(3 / np.sqrt(1.41)), at_most=0.02)
    assert weaker.reliable and sagging.reliable and study.n_calls == paid


def test_limit_states_that_differ_only_in_a_constant_are_not_confused(study):
    def with_factor(factor):
        return lambda stress, fy: factor * fy - stress

    for factor in (0.9, 1.05):
        result = study.probability(limit_state=with_factor(factor), below=0, budget=0)
        assert_near(result, sf((10 * factor - 5) / np.sqrt(2 + factor**2)), at_most=0.02)


@pytest.mark.filterwarnings("ignore::uqlearn.ReliabilityWarning")
def test_a_question_that_the_runs_do_not_reach_is_flagged(study):
    assert not study.probability(limit_state=lambda stress, fy: stress + fy / 2, below=-1, budget=0).reliable


def test_a_study_can_still_ask_about_the_models_own_outputs(study):
    assert study.moments(budget=0).value == pytest.approx(5, abs=0.01)
    assert study.moments(output="sag", budget=0).value == pytest.approx(1, abs=0.01)
    assert study.quantile(0.01, budget=0).value == pytest.approx(5 - 2.3263 * np.sqrt(3), abs=0.03)
    assert_near(study.probability(output="stress", above=8, budget=0), sf(3 / np.sqrt(2)), at_most=0.02)
    drivers = study.sensitivity(target="event", budget=0)
    assert drivers.names_ == list(INPUTS) and np.ptp(drivers.total_order_) < 0.1


def test_a_rough_model_has_its_error_measured_through_it():
    problem = uq.Problem(
        lambda a, b: a + 0.5 * np.sin(200 * b),
        dict.fromkeys("abc", stats.norm()),
        limit_state=lambda y, c: y + c,
        above=4.5,
    )
    options = {"budget": 400, "batch_size": 100, "correction": "never", "random_state": 0}
    result = quietly(uq.SurrogatePipeline(uq.PolynomialChaos(degree=1), **options), problem)
    assert_near(
        result, sf((4.5 - 0.5 * np.sin(np.arange(64) * np.pi / 32)) / np.sqrt(2)).mean(), at_most=0.07
    )
    assert result.relative_error > 0.02


def test_crashes_count_under_it():
    def model(load, wind):
        return {"stress": np.where(wind < -2, np.nan, 2 * load + wind)}

    problem, truth = beam(model, on_error="failure"), TRUTH + sf(3)
    assert_near(quietly(uq.CrossEntropy(random_state=0), problem), truth, at_most=0.05)
    assert_near(
        quietly(uq.SurrogatePipeline(uq.WarpedKriging(), budget=90, batch_size=20, random_state=0), problem),
        truth,
    )


def test_an_array_function_says_which_inputs_it_takes_and_may_give_its_gradient():
    model = uq.Model(lambda X: X @ [1.0, 2.0], inputs=["wind", "load"], gradient=lambda X: X * 0 + [1, 2])
    form = uq.FORM(n_starts=1).fit(beam(model))
    assert form.estimate().value == pytest.approx(TRUTH, rel=1e-4)
    assert model({"fy": [0.0], "load": [1.0], "wind": [3.0]}) == pytest.approx(5)


def test_a_program_gets_only_the_inputs_in_its_templates():
    program = uq.Command([sys.executable, "-c", "print(2 * {{load}} + {{wind}})"])
    assert (
        uq.Moments(budget=12, design="random", random_state=0)
        .fit(beam(program, below=None))
        .estimate()
        .n_calls
        == 12
    )
    assert beam(program).of_model.inputs.names == ["load", "wind"]


def test_a_sampler_tries_many_cheap_draws_on_each_run():
    inputs = {"x": stats.norm(), "load": uq.repeated(stats.norm(), 20)}
    stated = uq.Problem(lambda x: 2 * x, inputs, limit_state=lambda y, load: y + load.max(axis=1), above=7)
    folded, x = (
        uq.Problem(lambda x, load: 2 * x + load.max(axis=1), inputs, above=7),
        np.linspace(-8, 8, 4001),
    )
    truth = stats.norm.pdf(x) @ (1 - stats.norm.cdf(7 - 2 * x) ** 20) * 0.004
    proposal = uq.GaussianMixtureProposal(2.5 * np.eye(21)[0])
    many, one = (
        quietly(uq.ImportanceSampling(proposal, budget=1000, random_state=0), p) for p in (stated, folded)
    )
    assert_near(many, truth, at_most=0.03)
    assert many.std_error < one.std_error / 1.5 and stated.model.n_calls < 1100


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: beam(limit_state=lambda stress: stress),
            r"Neither the model nor limit_state names the inputs \['fy'\]",
        ),
        (lambda: beam(limit_state=lambda fy: fy), "must name an output"),
        (lambda: beam(limit_state=lambda **both: 0), "must name each output and input"),
        (lambda: beam(uq.Model(np.sum, inputs=["lod"])), "takes 'lod'"),
        (lambda: uq.Study(beam()).probability(limit_state=reserve), "needs its own threshold"),
        (lambda: uq.Study(beam()).probability(inputs={"span": 3.0}), "the same inputs"),
    ],
)
def test_bad_input_is_refused_before_any_run(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("limit_state", "message"),
    [
        (lambda stres, fy: fy - stres, "names 'stres', which is neither an output"),
        (lambda stress, fy: np.sum(fy - stress), "must return numbers of shape"),
        (lambda stress, fy: np.where(stress > 5, np.nan, fy), "returned NaN"),
    ],
)
def test_a_faulty_one_is_named_and_loses_no_run(limit_state, message):
    for estimator in (uq.MonteCarlo(budget=50), uq.SurrogatePipeline()):
        problem = beam(limit_state=limit_state)
        with pytest.raises(ValueError, match=message) as caught:
            estimator.fit(problem).estimate()
        assert caught.value.X.shape[1] == 2 and len(caught.value.X) >= 16


def test_a_model_that_has_shown_its_outputs_is_held_to_them_at_once(tmp_path):
    with pytest.raises(ValueError, match="names 'stress', which is neither"):
        beam(uq.OfflineModel(tmp_path / "queue.csv", ["sag"], inputs=["load", "wind"]))
