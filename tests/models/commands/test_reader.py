import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from uqlearn._support.text import read_text
from uqlearn.models._runs import RunFailure
from uqlearn.models.commands._reader import Reader

BY_LABEL_AND_BY_GROUP = pytest.mark.parametrize("pattern", ["stress", r"stress =\s*(\S+)"])


def read(text, *patterns, **options):
    return Reader([re.compile(pattern, re.MULTILINE) for pattern in patterns], **options)(text)


@BY_LABEL_AND_BY_GROUP
@pytest.mark.parametrize(
    ("written", "value"),
    [
        ("1.5D+03", 1500),
        ("-.5d-1", -0.05),
        ("1.5-103", 1.5e-103),
        ("-0.15+104", -1.5e103),
        ("1.5Q0", 1.5),
        ("+7.", 7),
        ("−2.5e−1", -0.25),
        ("1.5 MPa", 1.5),
        ("1.5, strain = 2", 1.5),
        ("1.5.", 1.5),
    ],
)
def test_numbers_as_solvers_write_them(pattern, written, value):
    assert read(f"step 1\nstress = {written}\n2 warnings\n", pattern) == [value]


@BY_LABEL_AND_BY_GROUP
@pytest.mark.parametrize(
    ("written", "cause"),
    [
        ("", "missing"),
        ("********", "overflowed"),
        ("NaN", "not finite"),
        ("-Infinity", "not finite"),
        ("1.#QNAN", "not finite"),
        ("1e999", "not finite"),
        ("n/a", "number was expected"),
        *[(text, "two ways") for text in ["1,5", "1,234", "1,234.5", "1.234,5", "1 234.5", "1'234", "1.2.3"]],
        *[(text, "two ways") for text in ["1.5-10", "15-103", "1.5-103.2", "1.5E", "1.5 E+03", "1.5 x 10^3"]],
        *[(text, "two ways") for text in ["1.5k", "1.5-", "15%", "1/2", "1_000", "0x1F", "1:30", "1.5***"]],
    ],
)
def test_what_cannot_be_read_for_sure_fails(pattern, written, cause):
    with pytest.raises(RunFailure, match=f"line 2.*{cause}"):
        read(f"step 1\nstress = {written}\n2 warnings\n", pattern)


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["{!r}", "{:.17e}", "{:26.16E}"]))
def test_any_float_is_read_back_exactly(value, style):
    text = style.format(value)
    fortran = re.sub(r"E([+-]\d{3})", r"\1", text).replace("E", "D")
    assert read(text) == read(f"y: {fortran}", "y") == read(text.replace(".", ","), decimal=",") == [value]


@given(st.text("0123456789.,+-eED* \n", max_size=12))
def test_any_text_is_read_as_python_would_or_fails_cleanly(text):
    try:
        (value,) = read(f"y = {text}", "y")
    except RunFailure:
        return
    if re.fullmatch(r"[+-]?[\d.]+([eE][+-]?\d+)?", text) and not text.endswith(".") and text.count(".") < 2:
        assert value == float(text)


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        ("y = 1.5D+03", r"y = ([-+.\deE]+)"),
        ("y = 1.5D+03 m", r"y = ([\d.]+).* m"),
        ("y = 1.5-103", r"y = (\d+\.\d+)"),
        ("y = -1.5", r"y.*?([\d.]+)"),
        ("y-1.5", r"y.*?([\d.]+)"),
        ("y = 21.5", r"y.*(\d\.\d)"),
        ("y = 1.5e-3", r"(\d+)$"),
        ("y = 1.5", r"y = (\d+)"),
        ("y = 1,5", r"y = ([\d.]+)"),
        ("y = 1.5 2.5", r"y = (.*)"),
    ],
)
def test_a_group_that_catches_more_or_less_than_a_number_fails(text, pattern):
    with pytest.raises(RunFailure):
        read(text, pattern)


@pytest.mark.parametrize(
    ("text", "pattern", "values"),
    [
        ("y = 12mm", r"y = (\d+)mm", [12]),
        ("y 1.50-2.5011.50", r"y(.{5})(.{5})(.{5})", [1.5, -2.5, 11.5]),
        ("1,5", r"(\d+),(\d+)", [1, 5]),
        ("1\n5", r"\n(\d+)", [5]),
        ("STRESS\n  4.5", r"STRESS\n", [4.5]),
        ('{"max_y": 1, "y2": 2, "y": 3.5}', "y", [3.5]),
        ("y,2.5,1.5", "y", [2.5]),
        ("name,value\ncycles,12000\n", "cycles", [12000]),
        ('"cycles",12000', "cycles", [12000]),
        ("MASS ........ 12.5", "MASS", [12.5]),
        ("MASS . . . . = -.5", "MASS", [-0.5]),
        ("MASS . . . .5", "MASS", [0.5]),
        ("mode 1 = 52.3", "mode 1", [52.3]),
        ("y = 2\ny = 2.0", "y", [2]),
    ],
)
def test_patterns_that_settle_the_reading(text, pattern, values):
    assert read(text, pattern) == values


@pytest.mark.parametrize("text", ["mode 1 = 52.3", "mode 1: 52.3", "mode ,5", "mode....5", "mode,1,5"])
def test_what_follows_a_label_is_not_guessed_at(text):
    with pytest.raises(RunFailure, match="line 1"):
        read(text, "mode")


def test_a_stray_byte_garbles_nothing_else():
    assert read(read_text(b"\xff\x81\n" + "Température = −1.5".encode()), "Température") == [-1.5]


def test_a_windows_dash_before_a_number_is_not_dropped():
    with pytest.raises(RunFailure, match="catches only"):
        read(read_text("y = –1.5".encode("cp1252")), r"y.*?([\d.]+)")


def test_several_matches_need_a_choice():
    log = "residual = 3\nresidual = 2\nresidual = 1\n"
    with pytest.raises(RunFailure, match=r"3 times.*occurrence="):
        read(log, "residual")
    assert [read(log, "residual", occurrence=word) for word in ("first", "last", "all")] == [
        [3],
        [1],
        [3, 2, 1],
    ]
    with pytest.raises(RunFailure, match="overflowed"):
        read(log + "residual = ****", "residual", occurrence="last")


def test_without_a_pattern_the_text_is_all_numbers():
    assert read(" 1.5, 2.5;3\n4 500\n") == [1.5, 2.5, 3, 4, 500]
    for text in ("", "version 2\n1.5", "1,5", "1.5;;2.5"):
        with pytest.raises(RunFailure):
            read(text)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]
)
def test_encodings_and_line_ends(encoding, line_end):
    data = f"Température = 1.5D+01{line_end}écart 2 °C{line_end}".encode(encoding)
    assert read(read_text(data), r"^Température = (\S+)$", "écart") == [15, 2]


def test_a_label_that_was_not_meant_as_a_pattern_is_shown_escaped():
    line = "MAX STRESS (MPa) = 187.5"
    with pytest.raises(RunFailure, match="regular expression") as caught:
        read(line, "MAX STRESS (MPa)")
    assert read(line, str(caught.value).split("write r")[1].strip("'")) == [187.5]
