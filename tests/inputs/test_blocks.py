"""Repeated inputs and random fields, each under one name."""

import pickle
import sys

import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.contract import assert_near, quietly

GRID = np.linspace(0, 1, 30)
INPUTS = {"dead": stats.norm(0, 2), "live": uq.repeated(stats.norm(), 12)}


def total(dead, live):
    return dead + live.sum(axis=-1)


def middle(wind):
    return wind[:, 15]


def field(std=2.0):
    return uq.RandomField("squared_exponential", GRID, length_scale=0.3, std=std, n_components=0.9999)


@pytest.mark.parametrize("model", [total, uq.Model(total, vectorized=False), lambda X: X.sum(axis=1)])
def test_a_repeated_input_arrives_as_one_array(model):
    problem = pickle.loads(pickle.dumps(uq.Problem(model, INPUTS, above=12)))
    assert_near(quietly(uq.CrossEntropy(budget=3000, random_state=0), problem), stats.norm.sf(3))


def test_a_field_arrives_on_its_grid():
    problem = uq.Problem(middle, {"wind": field()}, above=6)
    assert quietly(uq.FORM(), problem).value == pytest.approx(stats.norm.sf(3), rel=0.01)


def test_the_store_tells_fields_apart(tmp_path):
    model = uq.Model(middle, store=tmp_path / "runs.sqlite")
    one, other = (
        uq.Moments(budget=64, random_state=0).fit(uq.Problem(model, {"wind": field(std)})).estimate()
        for std in (1, 3)
    )
    assert other.variance == pytest.approx(9 * one.variance) and len(model.runs()) == 64


@pytest.mark.parametrize("kind", [uq.SobolIndices, uq.ShapleyEffects])
def test_it_is_one_group(kind):
    analyser = kind(budget=200, random_state=0).fit(uq.Problem(total, INPUTS))
    assert analyser.names_ == ["dead", "live"]
    assert analyser.to_frame().iloc[:, 0].to_numpy() == pytest.approx([0.25, 0.75], abs=0.03)


def test_it_is_replaced_whole_or_by_the_entry():
    inputs = uq.Inputs(INPUTS | {"snow": 1.0})
    assert (inputs | {"live": uq.repeated(stats.expon(), 2)}).names == ["dead", "live[0]", "live[1]", "snow"]
    assert (inputs | {"live": 3.0}).names == ["dead", "live", "snow"]
    assert (inputs | {"live[4]": 7.0}).from_standard(np.zeros((1, 12)))[0, 5] == 7
    assert "'live': repeated(norm(), 12)" in repr(inputs)


def test_a_program_gets_an_entry_or_a_line_for_each(tmp_path):
    (deck := tmp_path / "deck.py").write_text(
        'print({{dead}} + {{live[1]}} + sum(map(float, """{{live}}""".split())))'
    )
    problem = uq.Problem(uq.Command([sys.executable, "deck.py"], templates=[deck]), INPUTS)
    assert problem.model(np.arange(13.0)[np.newaxis], problem.inputs.names) == pytest.approx(2 + 78)
