import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.contract import assert_near, diagonal, normal_problem


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"above": 1, "below": 2}, "leaving the band"),
        ({"above": np.nan}, "above must be a finite number"),
        ({"below": np.inf}, "below must be a finite number"),
        ({"above": "high"}, "above must be a finite number"),
        ({"above": [1, 2]}, "system='any'"),
        ({"above": [1, None], "system": "any"}, "Every output needs a threshold"),
        ({"above": [1, 2], "below": [0, 0, 0], "system": "any"}, "one per output"),
        ({"above": 1, "system": "series"}, "system must be one of"),
        ({"on_error": "safe"}, "needs a threshold"),
        ({"above": 1, "on_error": "ignore"}, "on_error must be one of"),
    ],
)
def test_a_failure_event_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        normal_problem(diagonal, **options)


def test_parameters_that_do_not_match_the_inputs_are_named():
    with pytest.raises(ValueError, match=r"\['load', 'strenght'\].*\['load', 'strength'\]"):
        uq.Problem(lambda load, strenght: load, {"load": stats.norm(), "strength": stats.norm()})


def test_both_thresholds_mean_leaving_the_band():
    result = uq.MonteCarlo(random_state=0).fit(normal_problem(diagonal, above=2, below=-1)).estimate()
    assert_near(result, stats.norm.sf(2) + stats.norm.cdf(-1))


@pytest.mark.parametrize("side", ["above", "below"])
def test_reaching_the_threshold_exactly_is_failure(side):
    problem = uq.Problem(lambda X: X[:, 0], [stats.randint(0, 3)], **{side: 1})
    assert_near(uq.MonteCarlo(budget=5000, random_state=0).fit(problem).estimate(), 2 / 3)


def test_several_outputs_need_a_system():
    with pytest.raises(ValueError, match="returns 2 outputs"):
        uq.MonteCarlo(budget=10).fit(normal_problem(lambda X: X, above=1)).estimate()
