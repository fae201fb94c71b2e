"""An outage is found wherever a solver reports it, and a fault that it got over is none."""

import pytest

import uqlearn as uq
from tests.models.helpers import script
from uqlearn.models.commands._outages import KNOWN_SIGNS, sign_of_outage

REFUSAL = " *** ERROR - solver license not available."
BANNER = "".join(f" Time spent in stage {stage}: 0.0 seconds\n" for stage in range(500))


@pytest.mark.parametrize(
    ("place", "options"),
    [
        ("sys.stdout", {}),
        ("sys.stderr", {}),
        ("open('result.rst', 'w', encoding='utf-16')", {"output_file": "result.rst"}),
        ("open('job.log', 'w')", {}),
    ],
)
def test_a_refusal_far_above_the_end_blames_no_point(place, options, tmp_path):
    code = f"import sys; print('stage\\n' * 999, {REFUSAL!r}, '\\nstage' * 999, file={place}, flush=True)"
    model = script(code, "{{x}}", output="PEAK", store=tmp_path / "runs", workdir=tmp_path, **options)
    with pytest.raises(uq.SetupError, match="license not available"):
        model({"x": [1]})
    assert model.runs().empty


def test_the_files_that_a_run_was_given_are_not_its_words(tmp_path):
    (tmp_path / "case").mkdir()
    (tmp_path / "case" / "old.log").write_text(REFUSAL)
    given = {"files": [tmp_path / "case"], "templates": {"deck.dat": REFUSAL + "{{x}}"}}
    with pytest.raises(uq.ModelError, match="1 of 1 model runs crashed"):
        script("raise SystemExit(1)", workdir=tmp_path / "work", **given)({"x": [1]})


@pytest.mark.parametrize(
    ("text", "is_outage"),
    [
        (f"Warning: all 5 licenses are in use\n{BANNER}", True),
        (f"License checked out\n{BANNER}Error: the license server is down\n{BANNER}", True),
        (f"{REFUSAL}\nThe license was not granted\n{BANNER}", True),
        (f"write: No space left on device\nLicense checked out\n{BANNER}", True),
        (f"{BANNER}Waiting for a license", True),
        (f"License server a is down\nLicense checked out from b\n{BANNER}Diverged", False),
        ("Queued for a license\nLicense granted\nDiverged", False),
        (f"Licensed to Failure Analysis Ltd\n3 of 10 licenses in use\n{BANNER}Diverged", False),
        (f"Warning: No module named 'gpu'\nLicense check: 0 errors\n{BANNER}Diverged", False),
    ],
    ids=range(9),
)
def test_only_a_fault_that_still_stands_counts(text, is_outage, tmp_path):
    (tmp_path / "log").write_text(text)
    assert bool(sign_of_outage(1, [tmp_path / "log"], KNOWN_SIGNS)) == is_outage
