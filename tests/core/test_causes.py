"""Each warning has a code, which the manual lists and which stays with it."""

import ast
import copy
import json
import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import uqlearn as uq
from tests.contract import diagonal, normal_problem, quietly
from uqlearn._support.causes import OUTPUT, Concern, without_advice_to_run

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.filterwarnings("ignore::uqlearn.ReliabilityWarning")


def codes_in_source():
    """Return the words given as a cause: to `Concern`, to `as_concern`, or as any `cause=`."""
    given = []
    for path in (ROOT / "uqlearn").rglob("*.py"):
        for call in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(call, ast.Call):
                place = {"Concern": 0, "as_concern": 1}.get(getattr(call.func, "id", None))
                given += [] if place is None else call.args[place : place + 1]
                given += [keyword.value for keyword in call.keywords if keyword.arg == "cause"]
    given += [side for each in given if isinstance(each, ast.IfExp) for side in (each.body, each.orelse)]
    return {each.value for each in given if isinstance(each, ast.Constant)}


def test_the_manual_lists_the_codes_of_the_source_and_no_other():
    page = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `(\w+)` \|", page.split("## Causes")[1].split("\n## ")[0], flags=re.MULTILINE)
    assert sorted(listed) == sorted(codes_in_source() | {"unspecified"})


@pytest.fixture(scope="module")
def unseen():
    return quietly(uq.MonteCarlo(budget=50, random_state=0), normal_problem(diagonal, above=6))


@pytest.mark.parametrize(
    "again", [copy.copy, copy.deepcopy, replace, lambda r: pickle.loads(pickle.dumps(r))]
)
def test_a_copy_keeps_the_codes(unseen, again):
    assert again(unseen).causes == ("few_failures",)
    assert again(unseen).warnings == unseen.warnings


def test_dicts_and_frames_hold_plain_codes_and_text(unseen):
    constant = uq.PAWN(random_state=0).fit(normal_problem(lambda X: 0 * X[:, 0]))
    assert constant.causes_ == ("constant_output",)
    for result, cause in ((unseen, "few_failures"), (constant, "constant_output")):
        for figures in (result.to_dict(), result.to_frame().attrs):
            assert json.loads(json.dumps(figures))["causes"] == [cause]
            assert not figures["reliable"]
            assert [type(text) for text in figures["warnings"]] == [str]


def test_plain_text_is_unspecified_and_the_result_is_equal(unseen):
    stored = replace(unseen, warnings=tuple(map(str, unseen.warnings)))
    assert stored.causes == ("unspecified",)
    assert stored == unseen


def test_chains_have_codes():
    chains = uq.mcmc.metropolis_hastings(lambda X: -(X[:, 0] ** 2) / 2, [0.0], 20, random_state=0)
    assert chains.causes in (("not_converged",), ("too_few_runs",))


def test_names_and_context_go_into_the_parts_and_not_into_other_words():
    concern = Concern("heavy_tail", f"Unlike output 0, {OUTPUT} is wild.", "Run more.", about=[0, 1, 1])
    assert concern == "Unlike output 0, output 1 (and 1 more) is wild. Run more."
    named = pickle.loads(pickle.dumps(concern.after("At level 2:"))).changed(names=["sag", "tilt", "sway"])
    assert named.finding == "At level 2: Unlike output 0, output 'tilt' (and 1 more) is wild."
    assert (named.cause, named.remedy) == ("heavy_tail", "Run more.")


def test_only_a_remedy_that_takes_runs_is_replaced():
    warnings = Concern("too_few_runs", "Few.", "Pay more."), Concern("overflow", "Huge.", "Scale it."), "Odd."
    assert without_advice_to_run(warnings, "Wait.") == ("Few. Wait.", "Huge. Scale it.", "Odd.")


def test_a_given_sample_keeps_its_codes():
    result = uq.Quantile(0.999).fit(np.random.default_rng(0).normal(size=50)).estimate()
    assert result.causes == ("too_few_runs",)
    assert result.warnings[0].endswith("It takes a longer sample to do better.")
