import copy
import pickle

import numpy as np
import pytest
from SALib import ProblemSpec
from SALib.util import scale_samples
from scipy import special

from uqlearn import Inputs

ROWS = [
    ("unif", [-2, 5]),
    ("logunif", [0.1, 30]),
    ("triang", [1, 3, 0.25]),
    ("triang", [3, 0.6]),
    ("norm", [10, 2]),
    ("truncnorm", [1, 9, 3, 2]),
    ("lognorm", [1.5, 0.4]),
    ("weibull", [1.7, 4]),
    ("weibull", [1.7, 4, -1]),
]
PLAIN = {"num_vars": 3, "names": ["a", "b", "c"], "bounds": [[0, 1], [2, 5], [-1, 1]]}


@pytest.mark.filterwarnings("ignore:Two-value format")
def test_every_law_scales_as_in_salib_and_the_dict_is_unchanged():
    dists, bounds = map(list, zip(*ROWS, strict=True))
    problem = {"num_vars": len(ROWS), "names": list("abcdefghi"), "bounds": bounds, "dists": dists}
    before = copy.deepcopy(problem)
    unit = np.random.default_rng(0).random((50, len(ROWS)))
    X = Inputs.from_salib(problem).from_standard(special.ndtri(unit))
    assert problem == before
    np.testing.assert_allclose(X, scale_samples(unit, before), rtol=1e-9)


def test_a_problem_spec_with_array_bounds_is_uniform():
    inputs = Inputs.from_salib(ProblemSpec({**PLAIN, "bounds": np.array(PLAIN["bounds"])}))
    assert inputs.from_standard([0, 0, 0]).tolist() == [[0.5, 3.5, 0]]
    assert inputs.groups is None


def test_groups_are_kept_in_order():
    inputs = Inputs.from_salib({**PLAIN, "groups": ["soil", "load", "soil"]})
    assert list(pickle.loads(pickle.dumps(inputs)).groups.items()) == [("soil", ["a", "c"]), ("load", ["b"])]
    assert Inputs.from_salib({**PLAIN, "groups": PLAIN["names"]}).groups is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": None}, "'bounds'"),
        ({"num_vars": 2}, "'num_vars' is 2"),
        ({"names": ["a", "b", "b"]}, "'b' more than once"),
        ({"groups": ["g"]}, "'groups' has 1"),
        ({"dists": ["unif", "beta", "unif"]}, "input 'b'"),
        ({"dists": ["unif", "truncnorm", "unif"]}, "'b'.*4 numbers"),
        ({"bounds": [[0, 1], [5, 2], [0, 1]]}, "'b'.*reversed"),
    ],
)
def test_bad_dicts_name_the_fault(change, message):
    with pytest.raises(ValueError, match=message):
        Inputs.from_salib({**PLAIN, **change})
