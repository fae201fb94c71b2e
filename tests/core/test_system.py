"""Nested systems against the probabilities of independent members."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import uqlearn as uq
from tests.contract import assert_near, quietly

TENDON, ANCHOR = stats.norm.sf([2.2, 3.1])
TWO = stats.binom.sf(1, 4, TENDON)
TRUTH = 1 - (1 - TWO) * (1 - ANCHOR)
SYSTEM = uq.any_of("anchor", uq.at_least(2, "tendon"))


def members(X):
    return {"idle": X[:, 0], "tendon": X[:, :4], "anchor": 1000 * X[:, 4]}


def tree(system=SYSTEM, **options):
    options = options or {"above": {"tendon": 2.2, "anchor": 3100}}
    return uq.Problem(members, uq.Inputs.standard_normal(5), system=system, **options)


@pytest.mark.parametrize(
    "estimator",
    [uq.CrossEntropy(), uq.MonteCarlo(budget=400_000), uq.SurrogatePipeline(uq.PolynomialChaos(), budget=60)],
)
def test_the_probability_and_each_members_share(estimator):
    assert_near(quietly(estimator.set_params(random_state=0), tree()), TRUTH)
    modes = estimator.failure_modes_
    assert modes.share["anchor"] == pytest.approx(ANCHOR / TRUTH, abs=0.05)
    assert modes.share["tendon[2]"] == pytest.approx(TWO / 2 / TRUTH, abs=0.06) and "idle" not in modes.index


def test_form_is_exact_on_planes():
    assert quietly(uq.FORM(random_state=0), tree()).value == pytest.approx(TRUTH, rel=0.005)


def test_one_threshold_serves_the_members_that_the_system_names():
    problem = tree(uq.all_of("tendon[0]", uq.any_of("tendon[1]", "tendon[2]")), above=1)
    assert_near(
        quietly(uq.MonteCarlo(random_state=0), problem), stats.norm.sf(1) * (1 - stats.norm.cdf(1) ** 2)
    )


def test_a_study_reports_how_it_fails(tmp_path):
    study = uq.Study(tree(), surrogate=uq.PolynomialChaos())
    shares = study.probability(budget=40).diagnostics["failure_modes"]
    assert shares["anchor"] == pytest.approx(ANCHOR / TRUTH, abs=0.05)
    assert "How it fails" in study.report(tmp_path / "report.html").read_text(encoding="utf-8")


def gates(children):
    listed = st.lists(children, min_size=1, max_size=3, unique=True)
    return listed.flatmap(lambda own: st.integers(1, len(own)).map(lambda k: uq.at_least(k, *own)))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(gates(st.recursive(st.sampled_from("abcd"), gates, max_leaves=5)))
def test_margins_and_cut_sets_follow_the_logic(gate):
    def fails(node, row):
        if isinstance(node, str):
            return row["abcd".index(node)] >= 0
        return sum(fails(each, row) for each in node.members) >= node.count

    margins, bound = np.random.default_rng(0).standard_normal((100, 4)), gate.over(list("abcd"))
    truth = [fails(gate, row) for row in margins]
    assert list(margins[np.arange(100), bound.deciding(margins)] >= 0) == truth
    assert [any(row[list(each)].min() >= 0 for each in bound.cut_sets()) for row in margins] == truth
    assert [
        not any(row[list(each)].max() < 0 for each in bound.cut_sets(safe=True)) for row in margins
    ] == truth


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: uq.at_least(3, "t[0]", "t[1]"), "3 of 2 members"),
        (lambda: uq.at_least(0, "t"), "k must"),
        (lambda: uq.any_of(["a", "b"]), "one to an argument"),
        (lambda: uq.all_of("a", "a"), "'a' is a member twice"),
        (lambda: tree(above={"tendon": 2}), "'anchor', and no threshold"),
        (lambda: quietly(uq.MonteCarlo(budget=9), tree(uq.at_least(5, "tendon"), above=2)), "5 of 4 members"),
        (lambda: quietly(uq.MonteCarlo(budget=9), tree(uq.any_of("ankor"), above=2)), "no output 'ankor'"),
    ],
)
def test_bad_systems_are_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        build()
