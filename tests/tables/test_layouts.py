"""Files as loggers, agencies and spreadsheets lay them out, and the tables of other libraries."""

import io
import stat
import sys
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import uqlearn as uq
from uqlearn.tables import _delimited, check_points

pytestmark = pytest.mark.filterwarnings("ignore:Left out")
COLUMNS = {"t": [0.0, 0.5, 1.0, 1.5, 2.0, 2.5], "load": [3.25, 4.5, 2.75, 6.0, 5.5, 4.25]}
PROSE = """Creep of a seal

Contents:  1 response (load)
           1 setting (t in hours)
           6 readings

        Guess 1   Guess 2    Best      Error
  a =   100       1          2.1E+02   1.2E+01
  b =   0.75      1          5.4E-01   1.0E-01

Degrees of freedom:     4

"""
CHANNELS = "Channels\t1\t\nSamples\t6\t\nY_Unit\tVolts\t\nX0\t0.0\t\nDelta_X\t0.5\t\n***End***\t\t\n"
STATION = '"TOA5","mast","CR300","1234","OS 8","CPU:a.cr3","77","Hourly"\n'


def rows(separator, before="", after=""):
    return "".join(
        f"{before}{t}{separator}{load}{after}\n" for t, load in zip(*COLUMNS.values(), strict=True)
    )


FILES = {
    "prose and a small table": f"{PROSE}  t   load\n{rows('  ')}",
    "a labelled header": f"{PROSE}Data:  t   load\n{rows('  ')}",
    "prose above commas": f"{PROSE}t,load\n{rows(',')}",
    "pairs": "".join(f"Gain {k}:,{k}.5\n" for k in range(9)) + f"t,load\n{rows(',')}",
    "a long preamble": "".join(f"# remark {k} of 400\n" for k in range(400)) + f"t\tload\n{rows(chr(9))}",
    "channels": f"Version\t2\nSeparator\tTab\n***End***\t\n\n{CHANNELS}t\tload\tComment\n{rows(chr(9))}",
    "widths": "# May be revised\n#\nagency\tt\tload\n5s\t8n\t10n\n" + rows("\t", "ABCD\t"),
    "types": f"t,load\nfloat32,float64\n{rows(',')}",
    "a logger": f'{STATION}"TIMESTAMP","RECORD","t","load"\n"TS","RN","furlongs","arb"\n"","","Min","Avg"\n'
    + rows(",", '"2024-01-01 00:00",7,'),
    "units and remarks": f"t,load\ns,kN\n{rows(',')}".replace("t,", "Rig 2\nt,"),
    "a group": f"t,sensor,\n,load,drift\n{rows(',', after=',0.1')}",
    "a group with an empty column": f"t,sensor,\n,load,drift\n{rows(',', after=',')}",
    "a calibration table": f"raw,true\n0.1,0.0\n\nt,load\n{rows(',')}",
}


def read(text, **options):
    return uq.read_table(io.StringIO(text), **options)


@pytest.mark.parametrize("form", FILES)
@pytest.mark.parametrize("large", [False, True])
def test_the_table_is_found(form, large, monkeypatch):
    monkeypatch.setattr(_delimited, "_LARGE_BYTES", 0 if large else 2**30)
    assert read(FILES[form])[list(COLUMNS)].to_dict("list") == COLUMNS


def test_a_loggers_units_are_kept():
    assert read(FILES["a logger"]).attrs["units"]["load"] == "arb"


def test_data_with_no_header_under_prose():
    assert read(PROSE + rows(" ")).to_numpy().T.tolist() == list(COLUMNS.values())


@pytest.mark.parametrize("again", [f"\n{CHANNELS}t\tload\n", "t\tload\n"])
def test_a_logger_that_restarts_gives_one_table(again):
    table = read(f"{CHANNELS}t\tload\n" + rows("\t") + again + rows("\t") * 2)
    assert table.load.tolist() == 3 * COLUMNS["load"]


def test_a_row_of_words_among_records_starts_no_new_table():
    assert read(f"t,load\n{rows(',')}off,off\n{rows(',') * 5}").load.tolist()[:7] == [*COLUMNS["load"], "off"]


def test_names_that_repeat_take_their_group():
    assert list(read("fy,,E,\nmean,sd,mean,sd\n1.5,2,3,4\n2.5,3,4,5\n")) == [
        "fy mean",
        "fy sd",
        "E mean",
        "E sd",
    ]


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.lists(
        st.lists(st.sampled_from(["rig", "of", "No.", "3", "0.25", "=", "(dry)"]), max_size=7), max_size=8
    ),
    st.sampled_from(",;\t "),
)
def test_any_preamble_that_is_set_apart_leaves_the_table_whole(lines, separator):
    preamble = "".join(f"Note: {' '.join(words)}\n" for words in lines)
    assert read(f"{preamble}\nt{separator}load\n{rows(separator) * 4}").load.tolist() == 4 * COLUMNS["load"]


@pytest.mark.parametrize(
    ("text", "options", "names"),
    [
        ('1 "2\n3 4 5\n' + rows(" "), {"skip": 2}, ["x1", "x2"]),
        (f"junk\n2019,2020\n{rows(',')}", {"skip": 1, "header": 0}, ["2019", "2020"]),
        (f"junk\n2019,2020\ns,kN\n{rows(',')}", {"header": 1}, ["2019", "2020"]),
        (f"a,b\nv,v\n{rows(',')}", {"header": [0, 1]}, ["a v", "b v"]),
        (rows(","), {"header": None, "names": ["p", "q"]}, ["p", "q"]),
        (f"a,a\n{rows(',')}", {"names": ["p", "q"]}, ["p", "q"]),
    ],
)
def test_options_say_where_the_table_is(text, options, names):
    assert read(text, **options).to_dict("list") == dict(zip(names, COLUMNS.values(), strict=True))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"skip": 50}, "reach beyond"),
        ({"header": -1}, "header must be"),
        ({"names": ["a"]}, "2 columns, and names= has 1"),
        ({"names": "ab"}, "names must be a list"),
    ],
)
def test_options_that_cannot_hold_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        read(rows(","), **options)


def workbook(cells, merged=(), hidden=(), edit=lambda name, part: part):
    book = openpyxl.Workbook()
    for row in cells:
        book.active.append(row)
    for span in merged:
        book.active.merge_cells(span)
    for line in hidden:
        book.active.row_dimensions[line].hidden = True
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(edited := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, edit(name, old.read(name)))
    return io.BytesIO(edited.getvalue())


def test_merged_cells_name_their_columns_and_fill_their_rows():
    cells = [["batch", "width", "strength"], [None, None, "yield", "ultimate"]]
    cells += [[batch, 25.5, 380.5, 510.5] for batch in ("A", None, "B", None)]
    table = uq.read_table(workbook(cells, ["A1:A2", "B1:B2", "C1:D1", "A3:A4", "A5:A6"]))
    assert list(table) == ["batch", "width", "yield", "ultimate"] and table.batch.tolist() == list("AABB")


@pytest.mark.parametrize("placeholder", [b"<v></v>", b"<v>0</v>"])
def test_a_formula_with_no_saved_value_is_reported_and_never_skipped(placeholder):
    def edit(name, part):
        return (
            part.replace(b"<v></v>", placeholder).replace(b"<v />", placeholder).replace(b"<v/>", placeholder)
        )

    cells = [["fy"], *([300.5 + k] for k in range(8)), ["=500*1.1"], ["=AVERAGE(A2:A10)"]]
    with pytest.warns(UserWarning, match="formulas in A10, A11 have no saved value"):
        table = uq.read_table(workbook(cells, edit=edit))
    assert len(table) == 9
    with pytest.raises(ValueError, match=r"=500\*1.1"):
        uq.fit_marginal(table)


def test_a_saved_formula_is_silent_and_a_hidden_row_is_not():
    def edit(name, part):
        return (
            part.replace(b"<v />", b"<v>4</v>").replace(b"<v></v>", b"<v>4</v>").replace(b"<v/>", b"<v>4</v>")
        )

    cells = [["fy"], [1.5], [2.5], ["=2*2"]]
    with warnings.catch_warnings(action="error"):
        assert uq.read_table(workbook(cells, edit=edit)).fy.tolist() == [1.5, 2.5, 4]
    with pytest.warns(UserWarning, match="rows 3 are hidden"):
        assert len(uq.read_table(workbook(cells, hidden=[3], edit=edit))) == 3


def test_a_strict_workbook_is_read_and_one_cut_short_is_refused():
    def strict(name, part):
        old, new = b"http://schemas.openxmlformats.org/", b"http://purl.oclc.org/ooxml/"
        part = part.replace(old + b"spreadsheetml/2006/", new + b"spreadsheetml/")
        return part.replace(old + b"officeDocument/2006/", new + b"officeDocument/")

    cells = [["fy"], *([k + 0.5] for k in range(20))]
    assert len(uq.read_table(workbook(cells, edit=strict))) == 20
    with pytest.raises(ValueError, match="damaged"):
        uq.read_table(workbook(cells, edit=lambda name, part: part[:-300] if "sheet1" in name else part))


def test_a_written_table_keeps_its_digits_its_permissions_and_its_format(tmp_path):
    frame = pd.DataFrame({"y": np.random.default_rng(0).normal(size=50)})
    uq.write_table(frame, path := tmp_path / "runs.xlsx")
    path.chmod(0o660)
    uq.write_table(frame, path)
    assert uq.read_table(path).y.tolist() == frame.y.tolist()
    assert sys.platform == "win32" or stat.S_IMODE(path.stat().st_mode) == 0o660
    with pytest.raises(ValueError, match=r"ends in \.xlsx or \.csv"):
        uq.write_table(frame, tmp_path / "runs.ods")


def test_points_go_by_name_in_any_case_and_a_bad_cell_is_named():
    table = pd.DataFrame({"WIDTH": [2, "12.25-"], "Load ": [1, 3]})
    assert check_points("X", table, ["load", "width"]).tolist() == [[1, 2], [3, -12.25]]
    with pytest.warns(UserWarning, match="'T' is taken for 't'"):
        check_points("X", {"T": [1.0]}, ["t"])
    with pytest.raises(ValueError, match="row 2 of column 'width' has 'wide'"):
        check_points("X", {"width": [2, "wide"]}, ["width"])


@pytest.mark.parametrize("form", ["polars", "lazy", "pyarrow", "Dataset", "DataArray", "transposed"])
def test_other_libraries_tables_go_by_name(form):
    a, b = np.random.default_rng(0).normal(size=(2, 40))
    columns = {"b": b, "a": a, "y": a - 3 * b}
    library = pytest.importorskip(
        {"lazy": "polars", "polars": "polars", "pyarrow": "pyarrow"}.get(form, "xarray")
    )
    if form == "Dataset":
        table = library.Dataset({name: ("run", column) for name, column in columns.items()})
    elif library.__name__ == "xarray":
        table = library.DataArray(list(columns.values()), {"name": list(columns)}, ("name", "run"))
        table = table if form == "transposed" else table.T
    else:
        table = getattr(library, {"polars": "DataFrame", "lazy": "LazyFrame", "pyarrow": "table"}[form])(
            columns
        )
    assert uq.Model(lambda a, b: a - 3 * b)(table, ["a", "b"]) == pytest.approx(columns["y"])
    assert uq.RegressionSensitivity().fit(table, "y").names_ == ["b", "a"]
