"""Named outputs, thresholds by name, whole numbers, and runs that are skipped."""

import pickle
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from numpy.typing import NDArray
from scipy import stats

import uqlearn as uq
from tests.contract import assert_near, quietly

INPUTS = uq.Inputs({"a": stats.norm(), "b": stats.norm()})
Pair = namedtuple("Pair", ["stress", "sag"])


def beam(a, b):
    return {"stress": 100 + 30 * a, "sag": 0.6 * a + 0.8 * b}


@pytest.mark.parametrize(
    "model",
    [
        uq.Model(beam),
        uq.Model(beam, vectorized=False),
        # A copy of `beam`, so that the workers need not import this module and all that it imports.
        uq.Model(lambda a, b: {"stress": 100 + 30 * a, "sag": 0.6 * a + 0.8 * b}, n_jobs=2),
        uq.Model(lambda a, b: pd.DataFrame(beam(a, b))),
        uq.Model(lambda a, b: Pair(**beam(a, b))),
        uq.Model(lambda a, b: pd.Series(beam(a, b)), vectorized=False),
        uq.Model(lambda a, b: dict(sorted(beam(a, b).items(), reverse=a < 0.5)), vectorized=False),
    ],
)
def test_every_way_to_name_outputs(model):
    assert model({"a": [0, 1], "b": [1, 0]}).tolist() == [[100, 0.8], [130, 0.6]]
    assert model.output_names == ("stress", "sag")


@pytest.mark.parametrize(
    "estimator",
    [
        uq.FORM(),
        uq.SORM(),
        uq.MonteCarlo(budget=50_000, random_state=0),
        uq.CrossEntropy(budget=2000, random_state=0),
        uq.SubsetSimulation(random_state=0),
        uq.LineSampling(budget=500, random_state=0),
        uq.DirectionalSampling(budget=1000, random_state=0),
        uq.SurrogatePipeline(budget=40, random_state=0),
    ],
    ids=repr,
)
def test_a_threshold_by_name_judges_that_output_alone(estimator):
    def gradient(a, b):
        return np.broadcast_to([[30, 0], [0.6, 0.8]], (len(a), 2, 2))

    for model in (beam, uq.Model(beam, gradient=gradient)):
        result = quietly(estimator, uq.Problem(model, INPUTS, above={"sag": 2.8}))
        assert_near(result, stats.norm.sf(2.8))
        assert result.output_names == ["sag"] and result.reliable


def test_systems_series_and_numbered_outputs():
    def probability(model, **event):
        return quietly(uq.FORM(), uq.Problem(model, INPUTS, **event)).value

    def history(a, b):
        return {"mass": 9 + a, "drift": np.column_stack([a, b])}

    either = 1 - stats.norm.cdf(3) ** 2
    assert probability(history, above={"drift": 3}, system="any") == pytest.approx(either, rel=0.01)
    assert probability(history, above={"drift[1]": 3}, below={"mass": 6}, system="any") == pytest.approx(
        either, rel=0.01
    )
    assert probability(lambda X: X * [1, 2], above={"y2": 6}) == pytest.approx(stats.norm.sf(3), rel=1e-3)
    with pytest.raises(ValueError, match=r"no output 'sga'.*'stress', 'sag'") as caught:
        probability(beam, above={"sga": 3})
    assert len(caught.value.y)


def test_names_reach_results_frames_and_figures_and_numbers_still_find_them(tmp_path):
    model = uq.Model(beam, store=tmp_path / "runs")
    problem = uq.Problem(model, INPUTS, above={"sag": 3})
    moments = uq.Moments(budget=256, random_state=0).fit(problem)
    frame = moments.estimate().to_frame()
    assert frame.loc["stress", "std"] == frame.loc["y1", "std"] == pytest.approx(30, rel=0.1)
    assert "stress, sag" in str(moments.estimate()) and uq.plot.convergence(moments, output="sag").lines
    sobol = uq.SobolIndices(budget=40, random_state=0).fit(problem)
    indices = pickle.loads(pickle.dumps(sobol.to_frame()))
    assert list(indices.index.unique(0)) == ["stress", "sag", "aggregated"]
    assert indices.loc["y2"].first_order.tolist() == pytest.approx([0.36, 0.64])
    assert uq.plot.cross_validation(sobol, output="sag")
    runs = uq.Model(beam, store=tmp_path / "runs").runs()
    assert list(runs) == ["a", "b", "stress", "sag", "error"]
    assert runs[runs.error.isna()].y2.equals(runs.sag) and list(runs.drop(columns=["y1", "y2", "error"])) == [
        "a",
        "b",
    ]
    pipeline = uq.SurrogatePipeline(budget=30, random_state=0).fit(problem)
    assert pipeline.y_[:, 0] == pytest.approx(100 + 30 * pipeline.X_[:, 0])
    pipeline.estimate()
    assert "sag" in uq.plot.exceedance(pipeline).get_ylabel()
    drivers = uq.SobolIndices(target="event", random_state=0).fit(problem, estimator=pipeline)
    assert drivers.total_order_[1] > drivers.total_order_[0]


@pytest.mark.filterwarnings("ignore::uqlearn.StoreWarning")
def test_the_store_keeps_names_apart_from_their_order_and_names_old_runs(tmp_path):
    def model(func):
        return uq.Model(func, store=tmp_path / "runs", name="beam")

    X = {"a": [0.0, 1], "b": [1.0, 0]}
    model(lambda a, b: tuple(beam(a, b).values()))(X)
    named = model(beam)
    runs = named.name_outputs(named.run_points(np.array([[0.0, 1]]), ["a", "b"], True), ["a", "b"], True)
    assert runs.names == ("stress", "sag") and named.n_calls <= 3
    model(lambda a, b: dict(reversed(beam(a, b).items())))({"a": [2.0, 3], "b": [0.0, 0]})
    assert model(beam).runs().stress.tolist() == [100, 130, 160, 190]


def test_parameters_annotated_int_get_whole_numbers_and_others_floats():
    def kinds(n: int, m: "int | None", x, y: float):
        return [isinstance(value, int) for value in (n, m, x, y)]

    def picks(n: NDArray[np.int64], x: NDArray[np.float64]):
        return np.array([5, 7])[n] * x**-1

    model = uq.Model(kinds, vectorized=False)
    assert model(dict.fromkeys("nmxy", (2,))).tolist() == [[1, 1, 0, 0]]
    assert uq.Model(picks)({"n": [1, 0, 1], "x": [1, 2, 7]}).tolist() == [7, 2.5, 1]
    with pytest.warns(UserWarning, match="'n' is annotated int"):
        assert model({"n": [2.5], "m": [1], "x": [1], "y": [1]})[0, 0] == 0


def crashing(share):
    return uq.Problem(
        lambda X: np.where(X[:, 0] > 1 - share, np.nan, 2 * X[:, 0] + X[:, 1]),
        [stats.uniform()] * 2,
        on_error="skip",
    )


@pytest.mark.parametrize(("share", "reliable"), [(0.001, True), (0.2, False)])
def test_skipped_runs_are_left_out_counted_and_flagged_if_they_matter(share, reliable):
    for estimator in (uq.Moments(random_state=0), uq.Quantile(0.5, random_state=0)):
        result = quietly(estimator, crashing(share))
        assert_near(result, 1.5 - share)
        assert result.reliable == reliable
        assert result.diagnostics["crashed_share"] == pytest.approx(share, rel=0.1, abs=0.001)
    with pytest.warns(uq.ReliabilityWarning) if not reliable else np.errstate():
        sobol = uq.SobolIndices(method="pick-freeze", budget=8000, random_state=0).fit(crashing(share))
    variance = 4 * (1 - share) ** 2
    assert sobol.first_order_[0] == pytest.approx(variance / (variance + 1), abs=0.04)
    assert sobol.reliable_ == reliable and sobol.crashed_share_ > 0


@pytest.mark.parametrize(
    "estimator",
    [
        uq.Quantile(0.001, budget=2000, random_state=0),
        uq.AdaptiveImportanceSampling(budget=2000, random_state=0),
    ],
    ids=repr,
)
def test_a_proposal_goes_on_past_skipped_runs_and_says_so(estimator):
    assert "left out" in " ".join(quietly(estimator, crashing(0.3)).warnings)


def test_a_probability_with_skipped_runs_is_a_lower_bound():
    problem = uq.Problem(crashing(0.1).model, [stats.uniform()] * 2, above=2, on_error="skip")
    assert "lower bound" in quietly(uq.MonteCarlo(budget=2000, random_state=0), problem).warnings[0]
