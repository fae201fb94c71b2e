import dataclasses
import json

import numpy as np
import pytest

import uqlearn as uq

FIELDS = {"confidence": 0.9, "n_calls": 1200, "method": "Method"}


def test_a_probability_stays_in_the_unit_interval_and_prints_what_matters():
    result = uq.ProbabilityEstimate(value=1.35e-3, std_error=1e-3, interval=(-1e-4, 3e-3), **FIELDS)
    assert result.interval == (0, 3e-3)
    assert result.reliability_index == pytest.approx(3, abs=1e-3)
    assert result.relative_error == pytest.approx(1 / 1.35)
    for text in ("1.350e-03", "90% interval", "1,200", "yes"):
        assert text in str(result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 0


def test_a_narrow_interval_prints_enough_digits_to_tell_its_ends_apart():
    result = uq.Estimate(value=1000.0, std_error=5e-4, interval=(999.999, 1000.001), **FIELDS)
    assert "999.999 to 1000.001" in str(result)


def test_a_warning_makes_a_result_unreliable_and_stays_text_in_a_notebook():
    result = uq.Estimate(value=1.0, std_error=0.1, interval=(0.8, 1.2), warnings=("<b>x</b>",), **FIELDS)
    assert not result.reliable
    assert "&lt;b&gt;x" in result._repr_html_()


def test_several_outputs_turn_into_plain_lists():
    value = np.array([1.0, 2.0])
    result = uq.Estimate(value=value, std_error=value / 10, interval=(value - 1, value + 1), **FIELDS)
    assert json.loads(json.dumps(result.to_dict()))["interval"] == [[0, 1], [2, 3]]
    assert "[1 2]" in str(result)


def test_a_method_without_an_interval_says_so():
    result = uq.ProbabilityEstimate(value=0.1, std_error=np.nan, interval=(np.nan, np.nan), **FIELDS)
    assert "does not sample" in str(result)
    assert result == dataclasses.replace(result)
